"""Logs, observations and a report in Lightning. It needs the extra `lightning`."""

from collections.abc import Mapping
from typing import Any

from torch_ampd._advice.report import Report
from torch_ampd._compat.traits import unwrapped
from torch_ampd._optim import AMPD, Balancer
from torch_ampd._optim.balancer.attachment import listener_of
from torch_ampd._utils.extras import require

__all__ = ["BalancerCallback"]

_Callback: Any = require("lightning.pytorch", "lightning").Callback


class BalancerCallback(_Callback):
    """Follows the `AMPD` or the `Balancer` of a `LightningModule`.

    It logs the diagnostics to the trainer's loggers, every `log_every_n_steps`. After each
    validation in `fit`, it observes every task and limit that was logged there under its own name,
    or with "val_" or "val/" before that. At the end it prints the report.

    Args:
        metrics: For a task or a limit that is logged under another name, that name.

    Attributes:
        limits_met: What `observe` last returned, or `None` before that.
        report: The report of the last `fit`.
    """

    def __init__(self, metrics: Mapping[str, str] | None = None) -> None:
        if not isinstance(metrics, Mapping | None):
            raise TypeError(
                f"metrics must be a dict such as {{'kl': 'val_divergence'}}, got {metrics!r}. The "
                "callback finds the Balancer by itself."
            )
        self.limits_met: bool | None = None
        self.report: Report | None = None
        self._metrics = dict(metrics or {})
        self._logged_at = 0  # The balancer's step at the last log.
        self._before: dict[str, Any] = {}  # The trainer's metrics before this validation.

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._logged_at = _balancer(trainer)._log.steps

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        balancer, every = _balancer(trainer), trainer.log_every_n_steps
        steps = balancer._log.steps
        if every and steps % every == 0 and steps != self._logged_at and balancer.diagnostics:
            self._logged_at, scalars = steps, balancer.diagnostics.scalars()
            for logger in trainer.loggers:
                logger.log_metrics(scalars, step=trainer.global_step)

    def on_validation_start(self, trainer: Any, module: Any) -> None:
        self._before = dict(trainer.callback_metrics)

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        # A metric of the same name may have been logged in training.
        new = {k: x for k, x in trainer.callback_metrics.items() if x is not self._before.get(k)}
        if missing := [metric for metric in self._metrics.values() if metric not in new]:
            raise ValueError(
                f"BalancerCallback is to observe {missing[0]!r}, but validation logged only "
                f"{sorted(new)}. Log it there, or correct the name."
            )
        balancer, values = _balancer(trainer), {}
        for name in (*balancer._core.tasks.names, *balancer._core.limits.given):
            for metric in filter(new.__contains__, (name, f"val/{name}", f"val_{name}")):
                values[name] = new[metric]
        values |= {name: new[metric] for name, metric in self._metrics.items()}
        if values:
            self.limits_met = balancer.observe(values)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        balancer = _balancer(trainer)
        self.report = balancer.report()
        if trainer.is_global_zero:
            print(self.report)
        balancer._conclude()


def _balancer(trainer: Any) -> AMPD | Balancer:
    optimizers = [unwrapped(optimizer)[-1] for optimizer in trainer.optimizers]
    candidates = [listener_of(optimizer) or optimizer for optimizer in optimizers]
    balancers = {id(each): each for each in candidates if isinstance(each, AMPD | Balancer)}
    if len(balancers) != 1:
        raise TypeError(
            "BalancerCallback needs one AMPD or Balancer among the optimizers, got "
            f"{len(balancers)}. Build it in configure_optimizers."
        )
    return balancers.popitem()[1]
