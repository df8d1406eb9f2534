"""The constraints of `solve` and `pareto_front`, in SciPy's spellings, without importing SciPy."""

import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from torch_ampd._constraints.region import Region, read_two_sided, region_from_arrays
from torch_ampd._solvers.arguments import read_starts
from torch_ampd._solvers.nonlinear_rows import NonlinearRows, read_nonlinear
from torch_ampd._utils.checks import exact

__all__ = ["NonlinearRows", "read_problem"]


def read_problem(
    x0: Any,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    dtype: torch.dtype | None = None,
) -> tuple[Region, NonlinearRows | None]:
    """The linear rows and bounds as a region, and the nonlinear rows if there are any.

    The region's rows, and so their multipliers, come in this order: `A_eq`, `A_ub`, and then for
    each `LinearConstraint` its rows with equal sides, its other finite upper sides, and its other
    finite lower sides, as −A x ≤ −lb. The nonlinear rows keep the order given, one for each value.

    Args:
        x0: The start as the user gave it, so that pandas labels can be compared.
        constraints: One or several of SciPy's `LinearConstraint`, `NonlinearConstraint` and
            `{"type", "fun", "args"}` dicts. Each function is called once, at the point of the
            region nearest to the first start.
        dtype: The dtype in which the bounds hold exactly. By default that of `x0`.
    """
    like = read_starts(x0)
    n = like.shape[-1]
    dtype = dtype or like.dtype
    systems, nonlinear = [], {}
    for name, constraint in _named(constraints).items():
        if _has(constraint, "A", "lb", "ub"):
            systems += read_two_sided(name, constraint.A, constraint.lb, constraint.ub, n)
        elif isinstance(constraint, Mapping) or _has(constraint, "fun", "lb", "ub"):
            nonlinear[name] = constraint
        else:
            hint = " Pass bounds as bounds=." if _has(constraint, "lb", "ub") else ""
            raise TypeError(
                f"{name} must be SciPy's LinearConstraint or NonlinearConstraint, or a dict such "
                f"as {{'type': 'ineq', 'fun': f}} for f(x) >= 0, got {reprlib.repr(constraint)}."
                + hint
            )
    arrays = {"A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub, "bounds": bounds}
    region = region_from_arrays(n, like.device, **arrays, dtype=dtype, more=systems, x0=x0)
    if not nonlinear:
        return region, None
    start = region.nearest(exact(like).reshape(-1, n)[0])
    return region, read_nonlinear(nonlinear, start.to(dtype).to(like.device))


def _named(constraints: Any) -> dict[str, Any]:
    """Each constraint under the name that errors call it by."""
    if constraints is None:
        return {}
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return {"constraints": constraints}
    return {f"constraints[{i}]": constraint for i, constraint in enumerate(constraints)}


def _has(constraint: Any, *attributes: str) -> bool:
    return all(hasattr(constraint, attribute) for attribute in attributes)
