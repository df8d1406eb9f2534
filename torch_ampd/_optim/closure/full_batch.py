"""The adaptive iteration as an optimizer."""

import contextlib
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_ampd._autograd.running_statistics import SavedStatistics, unrecorded
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._core.checks import number
from torch_ampd._method import adaptive
from torch_ampd._method.kkt import Residual
from torch_ampd._method.step import THETA_FLOOR, Iterate
from torch_ampd._optim.closure.base import ClosureOptimizer
from torch_ampd._optim.evaluation import Closure, Evaluation, evaluate
from torch_ampd._optim.flat_parameters import FlatParameters
from torch_ampd._optim.ranks import Ranks

# Rejected trial points in one step. Each raises L, and the next step goes on from there.
_TRIALS = 20
# Losses at one point that differ by more than this many roundings come from another problem.
_SAME_PROBLEM = 1000
# The α of γ = L.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class FullBatchAMPD(ClosureOptimizer):
    """The method for deterministic losses, where one would use LBFGS. It needs no constants.

    The parameters are moved onto the constraints when the optimizer is built, and every point
    at which the closure is called satisfies them.

    Args:
        params: Tensors, or dicts that define groups.
        L: A first estimate of the gradients' Lipschitz constant. The line search corrects it.
        mu: A strong convexity constant μ of every loss, if one is known.
        constraints: Any constraints.
        process_group: The ranks to average gradients over. Unset, all of them.
    """

    _name = "FullBatchAMPD"

    def __init__(
        self,
        params: ParamsT,
        *,
        L: float | None = None,
        mu: float = 0.0,
        constraints: Iterable[Constraint] = (),
        process_group: Any = None,
    ) -> None:
        defaults = {"L": None if L is None else number("L", L, strict=True), "mu": number("mu", mu)}
        # The iteration's state, with the tasks and the parameters that it belongs to.
        self._search: dict[str, Any] = {}
        super().__init__(params, defaults, constraints, process_group)
        layout = self._layout()
        if (x := layout.feasible()) is not None:
            layout.write(x)

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take one step, and return the closure's losses at the new parameters.

        Args:
            closure: Returns the losses, and calls no `backward`. It is called once in most
                steps, and more often in the first or when the line search rejects a point.
        """
        layout = self._layout()
        x, oracle = layout.read(), _Oracle(closure, layout, self._ranks)
        outcome = None
        try:
            resumed = self._resume(layout, x)
            if resumed is not None:
                oracle.tasks = self._search["tasks"]
                with contextlib.suppress(_ProblemChanged):
                    outcome = self._line_search(resumed, oracle)
            if outcome is None and (resumed is None or oracle.last.sound):
                with contextlib.suppress(_ProblemChanged):
                    outcome = self._begin(x, oracle)
        finally:
            if outcome is None:
                layout.write(x)
                oracle.statistics.restore()
        if outcome is not None:
            self._commit(layout, *outcome, oracle)
        elif self._usable(oracle.last):
            raise ValueError(
                "FullBatchAMPD needs a closure that gives the same losses at the same parameters, "
                "but they changed within one step. For minibatches or dropout, use AMPD."
            )
        return oracle.last.returned

    def _begin(self, x: Tensor, oracle: "_Oracle") -> tuple[adaptive.State, Tensor] | None:
        oracle.tasks = None
        L, region = self.param_groups[0]["L"], oracle.layout.region
        state = adaptive.start(oracle, region, x[None], L=L, dtype=oracle.dtype)
        return self._line_search(state, oracle) if state.finite else None

    def _line_search(
        self, state: adaptive.State, oracle: "_Oracle"
    ) -> tuple[adaptive.State, Tensor]:
        """Advance until a point is accepted. Returns the state and the α that led to it."""
        mu, region, verified = self.param_groups[0]["mu"], oracle.layout.region, None
        for _ in range(_TRIALS):
            old, alpha = state, state.alpha
            state = adaptive.advance(old, oracle, region, mu=mu, dtype=oracle.dtype)
            trial, accepted = oracle.last, torch.equal(state.point, oracle.point)
            # A step that fails or jumps was too long, or else the user's problem has changed.
            if verified is None and (not accepted or _jumps(old, state, oracle.dtype)):
                values, _ = oracle(old.point)
                if not (oracle.last.sound and _close(values, old.values, 0.0, oracle.dtype)):
                    raise _ProblemChanged
                verified = oracle.last
            if accepted:
                oracle.last = trial
                return state, alpha
        assert verified is not None
        oracle.last = verified
        return state, alpha

    def _resume(self, layout: FlatParameters, x: Tensor) -> adaptive.State | None:
        """The last step's state, unless the parameters have been changed since."""
        if self._search.get("trainable") != [p.requires_grad for p in self._params()]:
            return None
        state = adaptive.State(**{k: t.to(x.device) for k, t in self._search["state"].items()})
        expected = zip(layout.split(state.point[0]), layout.params, strict=True)
        return (
            state if all(torch.equal(t.to(p.dtype).to(p.device), p) for t, p in expected) else None
        )

    def _commit(
        self, layout: FlatParameters, state: adaptive.State, alpha: Tensor, oracle: "_Oracle"
    ) -> None:
        trainable = [p.requires_grad for p in self._params()]
        self._search.update(state=state._asdict(), tasks=oracle.tasks, trainable=trainable)
        xi, theta = layout.region.multipliers(state.dual[0]), torch.full_like(alpha, THETA_FLOOR)
        # A restart takes a plain gradient step, as the limit of a huge α and γ. Report the α and γ
        # that take the same step from v = x.
        alpha, gamma = alpha.clamp(max=_GOLDEN_RATIO), state.gamma.clamp(max=1)
        self._store(layout, Iterate(state.point[0], state.v[0], xi, gamma, theta))
        residual = Residual(state.feasibility, state.stationarity)
        self._record(oracle.last, state.weights[0], alpha, lambda: residual)

    def _start_group(self, group: dict[str, Any]) -> None:
        self._check_group(group)
        group.update(xi=torch.zeros(0, dtype=torch.float64), gamma=1.0, theta=THETA_FLOOR)

    def _saved_state(self) -> dict[str, Any]:
        return dict(self._search)

    def _load_state(self, saved: dict[str, Any]) -> None:
        self._search = dict(saved)


def _jumps(old: adaptive.State, new: adaptive.State, dtype: torch.dtype) -> bool:
    """Whether a loss has changed by more than its slopes at both ends can explain."""
    slopes = old.gradients.norm(dim=2) + new.gradients.norm(dim=2)
    return not _close(new.values, old.values, slopes * (new.point - old.point).norm(), dtype)


def _close(new: Tensor, old: Tensor, allowed: Tensor | float, dtype: torch.dtype) -> bool:
    noise = torch.finfo(dtype).eps * (_SAME_PROBLEM * old.abs()).clamp(min=1)
    return bool(((new - old).abs() <= allowed + noise).all())


class _ProblemChanged(Exception):
    """The closure no longer describes the problem that the state belongs to."""


class _Oracle:
    """A closure as a function of a flat vector, for one step."""

    last: Evaluation
    point: Tensor

    def __init__(self, closure: Closure | None, layout: FlatParameters, ranks: Ranks) -> None:
        self._closure, self.layout, self._ranks = closure, layout, ranks
        self.dtype = max((p.dtype for p in layout.params), key=lambda d: torch.finfo(d).eps)
        self.tasks: list[str] | None = None
        self.statistics = SavedStatistics()
        self._calls = 0

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.layout.write(x[0])
        # Only a step's first forward pass counts in the running statistics.
        with unrecorded() if self._calls else self.statistics:
            self.last = evaluate(self._closure, self.layout, self._ranks, (), self.tasks or ())
        self.point, self._calls = x, self._calls + 1
        if not self.last.present or self.tasks not in (None, self.last.present):
            raise _ProblemChanged
        self.tasks = self.last.present
        return self.last.values[None], self.last.gradients[None]
