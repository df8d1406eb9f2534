"""One step of `AMPD`, from `.grad` to the new parameters.

Whether and how the parameters move depends on `.grad` alone, so replicas cannot drift apart.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_ampd._autograd.losses import warn_no_gradient, warn_not_finite
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Reading
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._monitoring.diagnostics import Diagnostics
from torch_ampd._monitoring.reporter import Reporter
from torch_ampd._optim.ampd import update
from torch_ampd._optim.ampd.path_gradient import PathGradient
from torch_ampd._optim.ampd.spike_guard import SpikeGuard
from torch_ampd._parameters.blocks import Directions, Groups, ParameterBlock
from torch_ampd._parameters.layout import Layout, State


class Stepper:
    """Takes the steps, and owns the state that they need beside torch's and the core's."""

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        """Start afresh, or from what `saved` returned."""
        report = saved["report"] if saved else {}
        self._guard = SpikeGuard(saved["typical_norm"] if saved else 0.0)
        self._reporter = Reporter(report)
        self._path = PathGradient(report["progress"]["points"] if report else [])

    def step(
        self,
        count: int,
        core: Core,
        layout: Layout,
        directions: Directions,
        reading: Reading,
        factor: float,
        state: State,
        groups: Groups,
    ) -> Callable[[], Diagnostics] | None:
        """Take step number `count` on `factor` times the directions, and learn from its batches.

        Returns what makes its diagnostics, or `None` if there was no step.
        """
        norms, norm, state = reading.norms, reading.norm, layout.state(state)
        if not math.isfinite(norm):
            warn_not_finite(reading.suspects(core.tasks.history.owners))
            return None
        if not directions or not (norm or reading.numbers):
            warn_no_gradient()
            return None
        if core.tasks.settings.normalize:
            factor *= self._guard.factor(factor * norm)
        moving = {
            block: own if factor == 1 else [factor * vector for vector in own]
            for block, own in directions.items()
            if norms[block]
        }
        allowed: dict[ParameterBlock, Tensor] = {}
        # If `.grad` is zero, a rank with no labels has returned, so the others must not decay.
        for i, group in enumerate(
            groups if norm or not reading.batches[-1].averaging.apart else ()
        ):
            reached = [block for block in directions if block.group == i]
            allowed |= update.step_group(layout, reached, moving, state, group)
        torch.clear_autocast_cache()

        rates = update.learning_rates(groups)
        step = core.commit(reading, max(rates))
        core.schedule.requested |= factor < 1
        # Gradients that cancel exactly mark a solution, which is a step like any other.
        if not moving and not step.active:
            return None
        layout.settle(allowed)
        moved = {block for block, own in norms.items() if own}
        observe = functools.partial(self._path.observe, layout, moved, state, groups, count)
        schedule = (*update.steady_state(groups[0]), THETA_FLOOR)
        return self._reporter.record(count, core, step, layout, allowed, rates, observe, schedule)

    def saved(self) -> dict[str, Any]:
        report = self._reporter.saved()
        report["progress"]["points"] = self._path.points
        return {"typical_norm": self._guard.typical, "report": report}
