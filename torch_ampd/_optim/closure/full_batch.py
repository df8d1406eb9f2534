"""The adaptive iteration as an optimizer."""

import contextlib
import copy
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_ampd._autograd.losses import warn_not_finite
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._method import adaptive
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._method.state import State
from torch_ampd._method.step import THETA_FLOOR, Iterate
from torch_ampd._monitoring import exact_residual
from torch_ampd._optim.closure import lone_minimum, saved_search
from torch_ampd._optim.closure.closure_optimizer import ClosureOptimizer
from torch_ampd._optim.closure_oracle import ClosureOracle, ProblemChanged
from torch_ampd._optim.evaluation import Closure
from torch_ampd._utils.checks import number
from torch_ampd._utils.names import OVERDUE
from torch_ampd._utils.notices import warn
from torch_ampd._weighting.preference import Preference, read_preference, report_unknown

# A step tries at most this many points. Each is nearer than the last, and if all are rejected the
# next step goes on from there.
_TRIALS = 20
# If the losses at one point change by more than this many roundings, the user has changed the
# problem.
_SAME_PROBLEM = 1000

# The state after a step, and the share of the proposed step that was taken.
_Outcome = tuple[State, Tensor]


class FullBatchAMPD(ClosureOptimizer):
    """An optimizer for deterministic losses, where one would use LBFGS. It needs no learning rate.

    It runs the iteration of `solve` on a model's parameters. The parameters are moved onto the
    linear constraints and bounds when the optimizer is built, and every point at which the closure
    is called satisfies them. A `Limit` holds at the solution, but may be missed on the way. The
    optimizer has no stop of its own: test `diagnostics.kkt`.

    Args:
        params: Tensors, or dicts that define groups. One step serves all groups, so a group cannot
            have settings of its own.
        L: A first estimate of the gradients' Lipschitz constant. The line search corrects it.
        mu: A strong convexity constant μ of every loss, or 0 if none is known.
        constraints: Any of `Limit`, `LinearEquality`, `LinearInequality`, `FixedSum` and `Bounds`.
        preference: Weights by task name, or in the tasks' order. The run then minimises the
            weighted sum of the losses. A task that a dict leaves out counts as 1. Without a
            preference the run lowers all the tasks together, and stops at the first point where no
            direction improves them all.
        process_group: The ranks to average gradients over. Unset, all of them.
    """

    _name = "FullBatchAMPD"
    _preference: list[Preference]

    def __init__(
        self,
        params: ParamsT,
        *,
        L: float | None = None,
        mu: float = 0.0,
        constraints: Iterable[Constraint] = (),
        preference: Any = None,
        process_group: Any = None,
    ) -> None:
        defaults = {"L": None if L is None else number("L", L, strict=True), "mu": number("mu", mu)}
        # The iteration's state, and the problem that it belongs to: see `saved_search`.
        self._search: dict[str, Any] = {}
        self.preference = preference
        super().__init__(params, defaults, constraints, process_group)
        layout = self._flat()
        x = layout.feasible()
        if x is not None:
            layout.write(x)

    @property
    def preference(self) -> Preference:
        """The tasks' weights, or `None`. It can be assigned between steps."""
        return self._preference[0]

    @preference.setter
    def preference(self, value: Any) -> None:
        # The value is kept inside a list, since Lightning's proxy loses an assignment to `self`.
        self.__dict__.setdefault("_preference", [None])[0] = read_preference(value)

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take one step, and return the closure's losses at the new parameters.

        Args:
            closure: Returns the losses, and calls no `backward`. It is called once in most
                steps, and more often in the first or when the line search rejects a point.
        """
        if self._asks_for_state(closure):
            return self._fill_state()
        oracle = self._oracle(closure)
        oracle.preference = read_preference(self.preference)
        x = oracle.layout.read()
        outcome = None
        try:
            resumed = self._resume(oracle)
            if resumed is not None:
                with contextlib.suppress(ProblemChanged):
                    outcome = self._line_search(*resumed, oracle)
            if outcome is None and (resumed is None or oracle.last.sound):
                with contextlib.suppress(ProblemChanged):
                    outcome = self._begin(x, oracle)
        finally:
            if outcome is None:
                oracle.layout.write(x)
                oracle.statistics.restore()
        if outcome is not None:
            self._commit(*outcome, oracle)
        elif faults := oracle.not_finite():
            warn_not_finite(faults)
        elif self._usable(oracle.last):
            raise ValueError(
                "FullBatchAMPD needs a closure that gives the same losses at the same parameters, "
                "but they changed within one step. For minibatches or dropout, use AMPD."
            )
        return oracle.last.returned

    def _begin(self, x: Tensor, oracle: ClosureOracle) -> _Outcome | None:
        """Start the iteration afresh at x `(n,)`, and take a step. `None` if x is not finite."""
        oracle.tasks = None
        first_answer = oracle(x[None])  # Only a call shows how many rows the limits have.

        def answer(point: Tensor) -> tuple[Tensor, Tensor]:
            return first_answer if torch.equal(point[0], x) else oracle(point)

        problem = oracle.problem(self.param_groups[0]["mu"])
        state = adaptive.start(answer, problem, x[None], L=self.param_groups[0]["L"])
        return self._line_search(state, problem, oracle) if state.finite else None

    def _line_search(self, state: State, problem: Problem, oracle: ClosureOracle) -> _Outcome:
        """Advance until a point is accepted or the trials run out.

        Afterwards `oracle.last` is the evaluation at the state's point.
        """
        verified = None
        for _ in range(_TRIALS):
            old = state
            state = adaptive.advance(old, partial(oracle.trial, like=old.here), problem)
            trial = getattr(oracle, "last", None)
            accepted = not state.rejections
            # A step that fails or jumps was too long, or else the user's problem has changed.
            # Evaluating the old point again tells which.
            if verified is None and (not accepted or _jumps(old.here, state.here, problem.eps)):
                values, _ = oracle(old.here.point)
                if oracle.not_finite() or not _close(values, old.here.values, 0.0, problem.eps):
                    raise ProblemChanged
                verified = oracle.last
            if accepted and trial:
                oracle.last = trial
                return state, old.share
        assert verified is not None
        oracle.last = verified
        return state, state.share

    def _resume(self, oracle: ClosureOracle) -> tuple[State, Problem] | None:
        """The last step's state and problem, or `None` if the user has since changed either."""
        saved = self._search
        layout = oracle.layout
        if saved.get("trainable") != [p.requires_grad for p in self._params()]:
            return None
        if saved.get("pursued") != oracle.preference:
            return None
        point = saved["state"]["here.point"][0]
        if len(point) != layout.region.size:
            return None
        expected = zip(layout.split(point), layout.params, strict=True)
        if not all(torch.equal(t.to(p.dtype).to(p.device), p) for t, p in expected):
            return None
        oracle.expect(saved["tasks"], saved["groups"])
        problem = oracle.problem(self.param_groups[0]["mu"])
        state = saved_search.restore(saved, problem)
        return None if state is None else (state, problem)

    def _commit(self, state: State, share: Tensor, oracle: ClosureOracle) -> None:
        """Keep `state` for the next step, move the parameters to it, and record the step."""
        evaluation = oracle.last
        layout = oracle.layout
        if isinstance(oracle.preference, dict) and oracle.preference != self._search.get("pursued"):
            # The tasks do not change from step to step, so an unknown name is overdue at once.
            awaited = dict.fromkeys(oracle.preference, OVERDUE - 1)
            report_unknown(oracle.preference, evaluation.names, [], awaited)
        self._search.update(
            pursued=oracle.preference,
            tasks=oracle.tasks,
            trainable=[p.requires_grad for p in self._params()],
            groups=oracle.groups,
            sides=saved_search.describe(oracle.sides),
            state=saved_search.flatten(state),
        )
        # The metric holds the step's scale, so γ is 1. v is where the next step aims.
        x, v = state.here.point[0], state.step.target[0]
        one = torch.ones_like(share)
        self._store(layout, Iterate(x, v, state.multipliers[0], one, THETA_FLOOR * one))
        weights, nu = state.weights[0].split([state.merit.L.shape[1], len(oracle.sides)])
        preferred = oracle.weights(evaluation.names, evaluation.present)
        residual = state.residual
        weights = weights if preferred is None else preferred
        self._record(evaluation, weights, share, lambda: residual, oracle.report(state.here, nu))
        if preferred is None and not len(nu) and not self._search.get("rested"):
            self._look_for_lone_minimum(state, oracle)

    def _look_for_lone_minimum(self, state: State, oracle: ClosureOracle) -> None:
        """Warn if one task's minimum has stopped the run while the others could still fall.

        The test takes a few more calls of the closure, so it is made only once in a run.
        """
        evaluation = oracle.last
        tasks, G = evaluation.present, evaluation.gradients
        problem = oracle.problem()
        x = state.here.point[0]
        first_norms = exact_residual.first_norms(self.param_groups, tasks).to(x.device)
        task = lone_minimum.resting_task(problem, G, state.weights[0], first_norms)
        if task is None:
            return

        def gradients(point: Tensor) -> Tensor:
            return oracle.trial(point[None], state.here)[1][0]

        self._search["rested"] = True
        try:
            with contextlib.suppress(ProblemChanged):
                if lone_minimum.leaves_room(problem, x, G, task, gradients):
                    warn(
                        f"FullBatchAMPD has stopped because task {tasks[task]!r} is at its "
                        "own minimum, though the others could still improve. To minimise the sum, "
                        f"pass preference={dict.fromkeys(tasks, 1)}."
                    )
        finally:
            oracle.layout.write(x)
            oracle.last = evaluation

    def _start_group(self, group: dict[str, Any]) -> None:
        self._check_group(group)
        group.update(
            xi=torch.zeros(0, dtype=torch.float64, device="cpu"), gamma=1.0, theta=THETA_FLOOR
        )

    def _check_saved_group(self, group: dict[str, Any]) -> None:
        super()._check_saved_group(group)
        if group["L"] is not None:
            number("The checkpoint's L", group["L"], strict=True)

    def _check_saved_state(self, saved: dict[str, Any]) -> None:
        read_preference(saved.get("preference"))
        saved_search.require_whole(saved)

    def _saved_state(self) -> dict[str, Any]:
        return self._search | (
            {} if self.preference is None else {"preference": copy.copy(self.preference)}
        )

    def _load_state(self, saved: dict[str, Any]) -> None:
        self._search = dict(saved)
        # If the checkpoint has no preference the constructor's stays, so a run can gain one later.
        self.preference = self._search.pop("preference", getattr(self, "preference", None))

    def _migrate(self, state_dict: dict[str, Any], header: dict[str, Any]) -> None:
        header["state"] = saved_search.migrate(header["state"])


def _jumps(old: Sample, new: Sample, eps: float) -> bool:
    """Whether a value has changed by more than its slopes at both ends can explain."""
    slopes = old.gradients.norm(dim=2) + new.gradients.norm(dim=2)
    return not _close(new.values, old.values, slopes * (new.point - old.point).norm(), eps)


def _close(new: Tensor, old: Tensor, allowed: Tensor | float, eps: float) -> bool:
    """Whether all values differ by no more than `allowed` and their rounding."""
    noise = eps * (_SAME_PROBLEM * old.abs()).clamp(min=1)
    return bool(((new - old).abs() <= allowed + noise).all())
