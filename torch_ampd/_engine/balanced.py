"""The part of the public interface that `AMPD` and `Balancer` have in common."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from torch_ampd._advice.report import Report, make_report
from torch_ampd._balancing.core import Core
from torch_ampd._engine.engine import Engine
from torch_ampd._monitoring.monitored import Monitored
from torch_ampd._weighting.preference import Preference, read_preference


class Balanced(Monitored):
    """The base of `AMPD` and `Balancer`, whose steps an `Engine` takes."""

    _engine: Engine
    _estimates_limits = True

    @property
    def preference(self) -> Preference:
        """How much each task matters. It can be assigned during a run, and acts at once."""
        return self._core.tasks.settings.preference

    @preference.setter
    def preference(self, value: Mapping[str, float] | Sequence[float] | Tensor | None) -> None:
        tasks = self._core.tasks
        tasks.settings = tasks.settings._replace(preference=read_preference(value))

    def report(self) -> Report:
        """How the run has gone so far: whether each limit holds, and how the tasks have fared.

        It can be called at any time, on any one rank, and changes nothing.
        """
        return make_report(self._core, self._engine.record, self._log.steps)

    def _summary(self) -> str:
        return str(self.report()) if self._log.steps else ""

    @property
    def _core(self) -> Core:
        return self._engine.core

    def _conclude(self) -> None:
        self._core.limits.conclude(self._core.schedule.clock)
