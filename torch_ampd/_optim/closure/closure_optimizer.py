"""The base of the optimizers that step on all parameters at once, through a closure."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_ampd._autograd.losses import warn_no_gradient, warn_not_finite
from torch_ampd._method.kkt import Residual
from torch_ampd._method.step import Iterate
from torch_ampd._monitoring import exact_residual
from torch_ampd._monitoring.diagnostics import Diagnostics, spread, spread_pairs
from torch_ampd._optim import integrity
from torch_ampd._optim.closure_oracle import LimitReport
from torch_ampd._optim.evaluation import Evaluation
from torch_ampd._optim.multi_task_optimizer import MultiTaskOptimizer
from torch_ampd._parameters.blocks import state_dtype
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._utils.checks import number


class ClosureOptimizer(MultiTaskOptimizer):
    """An optimizer that treats all its parameters as one vector x, and calls a closure.

    One step size serves every group, so how x is split into groups changes nothing.
    """

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, which no constraint may touch."""
        super().add_param_group(param_group)
        # Distributed checkpoints restore only the keys that a new optimizer already has.
        self.param_groups[0].setdefault("start", None)

    def backward(self, losses: Any) -> None:
        """Not available: this optimizer chooses where the losses are evaluated."""
        raise self._needs_closure("backward")

    def combine(self, losses: Any) -> Tensor:
        """Not available: this optimizer chooses where the losses are evaluated."""
        raise self._needs_closure("combine")

    def _needs_closure(self, method: str) -> TypeError:
        return TypeError(
            f"{self._name} has no {method}: call optimizer.step(closure), with a closure that "
            "returns the losses. For minibatch training, use AMPD."
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        if group.get("maximize"):
            raise ValueError(f"{self._name} has no maximize=True. Negate the losses.")
        first = self.param_groups[0]
        shared_settings = self.defaults if group is first else first
        for key in ("lr", "weight_decay", *self.defaults):
            if group.get(key) != shared_settings.get(key):
                raise ValueError(
                    f"{self._name} takes one step for all parameters, so a group cannot set "
                    f"{key}={group[key]!r}. For settings by group, use AMPD."
                )

    def _expected_state(self) -> Callable[[Tensor, tuple[int, ...]], dict[str, integrity.Expected]]:
        return lambda _, shape: {"v": integrity.Expected([shape])}

    def _check_saved_group(self, group: dict[str, Any]) -> None:
        for key in ("gamma", "theta", "mu"):
            number(f"The checkpoint's {key}", group[key], strict=key != "mu")
        exact_residual.require_start(group)

    def _fill_state(self) -> None:
        """Give each parameter the state that a first step would, without taking one."""
        for p in self._flat().params:
            self.state[p]["v"] = p.detach().to(state_dtype(p), copy=True)

    def _asks_for_state(self, closure: Any) -> bool:
        """Whether this step is how distributed checkpoints ask a new optimizer for its keys."""
        gradients = [p.grad for p in self._params() if p.requires_grad]
        fresh = closure is None and not self.state
        return fresh and all(g is not None and not g.any() for g in gradients)

    def _usable(self, evaluation: Evaluation) -> bool:
        """Whether a step can be taken from this evaluation. Warns if not."""
        if evaluation.sound:
            return True
        if evaluation.present:
            warn_not_finite(evaluation.not_finite)
        else:
            warn_no_gradient()
        return False

    def _store(self, layout: FlatParameters, state: Iterate) -> None:
        """Write x to the parameters, and hand each group its part of v, ξ, γ and θ."""
        layout.write(state.x)
        for p, v in zip(layout.params, layout.split(state.v), strict=True):
            self.state[p]["v"] = v.to(state_dtype(p), copy=True).to(p.device)
        for group in self.param_groups:
            group["xi"] = state.xi[layout.rows_of(group["params"])]
            group["gamma"], group["theta"] = state.gamma.item(), state.theta.item()

    def _record(
        self,
        evaluation: Evaluation,
        weights: Tensor,
        alpha: Tensor,
        residual: Callable[[], Residual],
        limit_report: LimitReport | None = None,
    ) -> None:
        """Count a step, and leave what its diagnostics need.

        `weights` `(m,)` are the tasks' λ and `alpha` is the step size. `residual` is called only if
        the diagnostics are read.
        """
        step = self._log.steps + 1
        names, present = evaluation.names, evaluation.present
        values, G = evaluation.values, evaluation.gradients
        gamma, theta = (self.param_groups[0][key] for key in ("gamma", "theta"))
        layout = self._flat()
        start = exact_residual.start(self.param_groups, layout, present, G, weights)

        def by_task(numbers: Tensor, missing: float) -> Tensor:
            return spread(names, dict(zip(present, numbers.tolist(), strict=True)), missing)

        limits = {name: value.cpu() for name, (value, _) in evaluation.limits.items()}
        multipliers, sides, force, miss = limit_report or ({}, {}, None, 0.0)

        def report() -> Diagnostics:
            feasibility, stationarity = (part.item() for part in residual())
            norms = G.norm(dim=1)
            directions = G / norms[:, None]
            relative = exact_residual.relative_kkt(
                start, layout, present, G if force is None else G + force
            )
            return Diagnostics(
                step,
                tuple(names),
                by_task(values, math.nan),
                by_task(weights, 0.0),
                feasibility,
                stationarity,
                alpha.item(),
                gamma,
                theta,
                limits=limits,
                multipliers=multipliers,
                limit_sides=sides,
                relative_kkt=min(math.hypot(relative, miss), 1.0),
                gradient_norms=by_task(norms, math.nan),
                factors=by_task(weights, 0.0),
                cosines=spread_pairs(
                    names, present, (directions @ directions.T).clamp(-1, 1).cpu()
                ),
            )

        self._log.add(report)
