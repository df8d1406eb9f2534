"""Algorithm 1 of arXiv 2511.02751, as published."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_ampd._autograd.running_statistics import SavedStatistics
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._method.kkt import Residual, kkt_residual
from torch_ampd._method.step import THETA_FLOOR, Iterate, average, explicit_alpha, explicit_step
from torch_ampd._optim.closure.closure_optimizer import ClosureOptimizer
from torch_ampd._optim.evaluation import Closure, evaluate
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._utils.checks import exact, number, real_tensor, require_finite, require_mu_within


class AMPDQP(ClosureOptimizer):
    """The accelerated multiobjective primal-dual method, exactly as published.

    This is Algorithm 1 of arXiv 2511.02751. The parameters hold its iterate x, which satisfies the
    constraints Ax = b only in the limit. For convex losses, ‖Ax − b‖ and the objective gap fall as
    1/k in k steps, and as 1/k² if `mu` > 0. `FullBatchAMPD` needs no constants and is much faster.

    Args:
        params: Tensors, or dicts that define groups. One step serves all groups, so a group cannot
            have settings of its own.
        L: A Lipschitz constant of every loss's gradient.
        mu: A strong convexity constant μ of every loss, from 0 to `L`.
        gamma0: The initial primal scaling γ₀.
        theta0: The initial dual scaling θ₀.
        v0: The initial look-ahead point v: a number, or a flat tensor over all trainable
            parameters. Unset, it is x₀.
        xi0: The initial multipliers ξ: a number, or a flat tensor over all constraint rows. Unset,
            they are 0.
        constraints: `LinearEquality` and `FixedSum` constraints.
        process_group: The ranks to average gradients over. Unset, all of them.
    """

    _name = "AMPDQP"

    def __init__(
        self,
        params: ParamsT,
        *,
        L: float,
        mu: float = 0.0,
        gamma0: float = 1.0,
        theta0: float = 1.0,
        v0: Any = None,
        xi0: Any = None,
        constraints: Iterable[Constraint] = (),
        process_group: Any = None,
    ) -> None:
        defaults = {
            "L": number("L", L, strict=True),
            "mu": number("mu", mu),
            "gamma0": number("gamma0", gamma0, strict=True),
            "theta0": number("theta0", theta0, strict=True),
        }
        require_mu_within(defaults["mu"], defaults["L"])
        super().__init__(params, defaults, constraints, process_group)
        for constraint in self._constraints:
            system = constraint.linear_system()
            has_inequality = system is not None and system.inequality
            if constraint.entry_bounds() or constraint.loss_limits() or has_inequality:
                raise ValueError(
                    f"AMPDQP is the published method, which has only equalities, got {constraint}. "
                    "Use FullBatchAMPD, or AMPD for minibatches."
                )
        layout = self._flat()
        for part in layout.region.parts:
            part.block.require_nonempty()
        xi = _flat("xi0", 0.0 if xi0 is None else xi0, layout.region.rows, "constraint row")
        for group in self.param_groups:
            group["xi"] = xi.to(layout.device)[layout.rows_of(group["params"])]
        if v0 is not None:
            v = _flat("v0", v0, layout.region.size, "entry of the trainable parameters")
            state = self._iterate(layout)
            self._store(layout, state._replace(v=v.to(layout.device)))

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take one step, and return what the closure returned.

        Args:
            closure: Returns the losses, and calls no `backward`. It is called once, with the
                parameters moved to the method's point y, which lies between x and v.
        """
        if self._asks_for_state(closure):
            return self._fill_state()
        layout = self._flat()
        region = layout.region
        group = self.param_groups[0]
        state = self._iterate(layout)
        alpha = explicit_alpha(state, group["L"], region)
        usable = False
        with SavedStatistics() as statistics:
            try:
                layout.write(average(state.x, state.v, alpha))
                evaluation = evaluate(closure, layout, self._ranks, {})
                usable = self._usable(evaluation)
            finally:
                if not usable:
                    layout.write(state.x)
                    statistics.restore()
        if usable:
            G = evaluation.gradients
            state, weights = explicit_step(state, G, alpha, group["mu"], region)
            # θ reaches its floor only without constraints, where it plays no part.
            self._store(layout, state._replace(theta=state.theta.clamp(min=THETA_FLOOR)))

            def residual() -> Residual:
                return kkt_residual(region, layout.read(), G, state.xi)

            self._record(evaluation, weights, alpha, residual)
        return evaluation.returned

    def _iterate(self, layout: FlatParameters) -> Iterate:
        """The method's state, gathered from the parameters, torch's `state` and the groups."""
        if not layout.region.affine:
            raise ValueError(
                "AMPDQP cannot constrain frozen and trainable tensors together. Unfreeze them, "
                "or use FullBatchAMPD."
            )
        x = layout.read()
        first = self.param_groups[0]
        kept = ((p, self.state.get(p, {}).get("v", p)) for p in layout.params)
        v = layout.read(v if v.shape == p.shape else p for p, v in kept)
        xi = x.new_zeros(layout.region.rows)
        for group in self.param_groups:
            rows = layout.rows_of(group["params"])
            # Freezing a parameter can change the number of rows, and their ξ then starts at zero.
            if len(rows) == len(group["xi"]):
                xi[rows] = group["xi"].to(xi)
        return Iterate(x, v, xi, x.new_tensor(first["gamma"]), x.new_tensor(first["theta"]))

    def _multipliers(self, layout: FlatParameters, x: Tensor, G: Tensor) -> tuple[None, Tensor]:
        return None, self._iterate(layout).xi

    def _start_group(self, group: dict[str, Any]) -> None:
        self._check_group(group)
        first = self.param_groups[0]
        group["gamma"] = first.get("gamma", group["gamma0"])
        group["theta"] = first.get("theta", group["theta0"])
        group["xi"] = torch.zeros(0, dtype=torch.float64, device="cpu")

    def _check_saved_group(self, group: dict[str, Any]) -> None:
        super()._check_saved_group(group)
        for key in ("L", "gamma0", "theta0"):
            number(f"The checkpoint's {key}", group[key], strict=True)

    def _saved_state(self) -> dict[str, Any]:
        return {}

    def _load_state(self, saved: dict[str, Any]) -> None:
        """All of the state is in `state` and `param_groups`."""


def _flat(name: str, value: Any, size: int, entry: str) -> Tensor:
    """The argument `name` as a float64 vector `(size,)`. `entry` says what each value is for."""
    values = exact(real_tensor(name, value))
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a number or have shape ({size},), one value for each {entry}, "
            f"got shape {tuple(values.shape)}."
        )
    require_finite(name, values)
    return values.expand(size).clone()
