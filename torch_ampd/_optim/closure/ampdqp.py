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

    The parameters hold x, which satisfies the constraints only in the limit. For convex losses
    ‖Ax − b‖ and the objective gap fall as 1/k, and as 1/k² if `mu` > 0. `FullBatchAMPD` needs no
    constants and is much faster.

    Args:
        params: Tensors, or dicts that define groups.
        L: A Lipschitz constant of every loss's gradient.
        mu: A strong convexity constant μ of every loss, from 0 to `L`.
        gamma0: The initial primal scaling γ₀.
        theta0: The initial dual scaling θ₀.
        v0: The initial v: a number, or a flat tensor over all parameters. Unset, it is x₀.
        xi0: The initial ξ: a number, or a flat tensor over all constraint rows. Unset, it is 0.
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
        for c in self._constraints:
            system = c.linear_system()
            if c.entry_bounds() or c.loss_limits() or (system is not None and system.inequality):
                raise ValueError(
                    f"AMPDQP is the published method, which has only equalities, got {c}. "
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
                parameters moved to y.
        """
        if self._asks_for_state(closure):
            return self._fill_state()
        layout, group = self._flat(), self.param_groups[0]
        region, state = layout.region, self._iterate(layout)
        alpha = explicit_alpha(state, group["L"], region)
        usable = False
        with SavedStatistics() as statistics:
            try:
                layout.write(average(state.x, state.v, alpha))
                found = evaluate(closure, layout, self._ranks, {})
                usable = self._usable(found)
            finally:
                if not usable:
                    layout.write(state.x)
                    statistics.restore()
        if usable:
            G = found.gradients
            state, weights = explicit_step(state, G, alpha, group["mu"], region)
            # Only without constraints, where θ plays no part, does it ever get that low.
            self._store(layout, state._replace(theta=state.theta.clamp(min=THETA_FLOOR)))

            def residual() -> Residual:
                return kkt_residual(region, layout.read(), G, state.xi)

            self._record(found, weights, alpha, residual)
        return found.returned

    def _iterate(self, layout: FlatParameters) -> Iterate:
        if not layout.region.affine:
            raise ValueError(
                "AMPDQP cannot constrain frozen and trainable tensors together. Unfreeze them, "
                "or use FullBatchAMPD."
            )
        x, first = layout.read(), self.param_groups[0]
        kept = ((p, self.state.get(p, {}).get("v", p)) for p in layout.params)
        v = layout.read(v if v.shape == p.shape else p for p, v in kept)
        xi = x.new_zeros(layout.region.rows)
        for group in self.param_groups:
            rows = layout.rows_of(group["params"])
            if len(rows) == len(group["xi"]):  # Else freezing changed the rows, and ξ starts anew.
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
    values = exact(real_tensor(name, value))
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a number or have shape ({size},), one value for each {entry}, "
            f"got shape {tuple(values.shape)}."
        )
    require_finite(name, values)
    return values.expand(size).clone()
