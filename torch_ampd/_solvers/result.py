"""What `solve` returns, and the words for why it stopped."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_ampd._solvers import kinks
from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.oracle import AutogradOracle
from torch_ampd._solvers.stopping import Status


@dataclass(frozen=True, kw_only=True, eq=False)
class SolveResult:
    """The result of `solve`. With B starts or preferences, every tensor has a leading dimension B.

    Attributes:
        x: The solution `(n,)`, in the dtype and on the device of `x0`. If the run did not converge,
            it is the best feasible point that the run saw, or its last point if it saw none.
        values: The objectives at x, `(m,)`.
        weights: The objectives' weights λ `(m,)`, non-negative with sum 1. A converged x is a
            stationary point of the sum with these weights, under the constraints.
        multipliers: The Lagrange multipliers of that sum. There is one for each row of `A_eq`, of
            `A_ub` and of the linear `constraints`, and then one for each value of the nonlinear
            ones. The last are positive at an upper side and negative at a lower one. Bounds have
            none.
        kkt: The KKT residual: how far x, `weights` and `multipliers` are from meeting the
            first-order conditions of a solution.
        iterations: The number of steps tried.
        evaluations: The number of calls of the objectives, those at rejected points included.
        converged: Whether x is a solution. It implies that `kkt` is at most `tol`.
        message: Why the run stopped and what to try, in one text for all starts.
    """

    x: Tensor
    values: Tensor
    weights: Tensor
    multipliers: Tensor
    kkt: Tensor
    iterations: Tensor
    evaluations: Tensor
    converged: Tensor
    message: str


def result_fields(finish: Finish, oracle: AutogradOracle, like: Tensor) -> dict[str, Any]:
    """The tensors of a `SolveResult`, in the dtype and on the device of `like`."""
    fields = finish._asdict()
    fields["converged"] = fields.pop("status") == Status.CONVERGED
    nonlinear = oracle.sides.multipliers(fields.pop("nu"))
    fields["multipliers"] = torch.cat([finish.multipliers, nonlinear], -1)
    del fields["violations"]
    return {
        name: (field.to(like.dtype) if field.is_floating_point() else field).to(like.device)
        for name, field in fields.items()
    }


def describe(finish: Finish, noun: str, tol: float, max_iter: int, oracle: AutogradOracle) -> str:
    """The result's message: a sentence or two for each reason that some member stopped for.

    `noun` is what the message calls the members, such as "starts".
    """
    sentences = []
    for code in finish.status.unique().tolist():
        members = finish.status == code
        text = _reason(Status(code), float(finish.kkt[members].max()), tol, max_iter, oracle.dtype)
        if code == Status.INFEASIBLE:
            miss, row = finish.violations[members].amax(0).max(0)
            text = text.format(name=oracle.names[oracle.sides.index[row]], miss=float(miss))
        if code == Status.NOT_FINITE and oracle.refusal:
            text += f" A trial point raised {oracle.refusal}"
        if len(members) > 1:
            sentences.append(f"{int(members.sum())} of {len(members)} {noun} {text}")
        else:
            sentences.append(text[0].upper() + text[1:])
    return " ".join(sentences)


def _reason(status: Status, kkt: float, tol: float, max_iter: int, dtype: torch.dtype) -> str:
    """The words for one status. They begin with a verb, so that a subject can go before them."""
    precision = str(dtype).removeprefix("torch.")
    remedy = "Raise tol" if dtype == torch.float64 else "Use float64 or raise tol"
    # A run may also be asked for a residual that is small in the problem's own scale.
    too_large = f"above tol={tol:g}"
    if kkt <= tol:
        too_large = f"within tol={tol:g} but not yet small beside the gradients"
    return {
        Status.CONVERGED: f"converged to the tolerance {tol:g}.",
        Status.CAPPED: (
            f"reached the iteration cap max_iter={max_iter} with a KKT residual of {kkt:.2g}, "
            f"{too_large}. Raise max_iter{'' if kkt <= tol else ' or tol'}."
        ),
        Status.STALLED: (
            f"stalled at a KKT residual of {kkt:.2g}, {too_large}: that is what {precision} "
            "precision allows here, unless a function is random or not smooth. "
            f"{remedy}, and state a kink such as max or abs as constraints on extra variables."
        ),
        Status.UNBOUNDED: (
            "diverged: x grew without limit, so the objectives seem unbounded below, at least "
            "off any nonlinear constraints. Add bounds, or check the signs: every objective is "
            "minimised."
        ),
        Status.NOT_FINITE: (
            "stopped where any further step gives a non-finite (NaN or infinite) value or "
            "gradient. Add bounds that keep x in the objectives' domain, and check that they are "
            "not unbounded below."
        ),
        Status.BAD_START: (
            "could not begin: a value or gradient is non-finite (NaN or infinite) at the feasible "
            "point nearest to x0. Start inside the objectives' domain."
        ),
        Status.INFEASIBLE: (
            "could not meet the nonlinear constraints: {name} is still violated by {miss:.2g}, and "
            "no step lessens the violation. They may contradict each other, the linear rows or the "
            "bounds (infeasible). If they do not, try another start."
        ),
        Status.OUTSIDE: (
            "stalled outside the nonlinear constraints, so this is the best feasible point that it "
            "saw. State a kink such as max or abs as constraints on extra variables, or try "
            "another start."
        ),
        Status.KINK: (
            "stalled at a kink, which seems to be a solution. A function is not smooth there, so "
            f"the KKT residual stays at {kkt:.2g}, but the gradients within {kinks.RADIUS:g} of "
            "x's size cancel. For a certificate, state abs or max as constraints on extra "
            "variables."
        ),
        Status.SPENT: (
            f"used up max_evaluations with a KKT residual of {kkt:.2g}. Raise it, or go on from x."
        ),
        Status.CALLED_OFF: f"stopped at the callback's word, with a KKT residual of {kkt:.2g}.",
        Status.BLEW_UP: (
            "diverged to non-finite (NaN or infinite) values. Raise L, or use method='adaptive'."
        ),
    }[status]
