"""A problem of the suite: objectives, constraints, and where the starts are drawn."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, SupportsIndex

import torch
from torch import Tensor

from torch_ampd._constraints.region import region_from_arrays
from torch_ampd._solvers.oracle import AutogradOracle
from torch_ampd._utils.checks import (
    exact,
    flag,
    integer,
    number,
    real_tensor,
    require_finite,
    require_mu_within,
)
from torch_ampd.suite._names import check_name
from torch_ampd.suite._problems.objectives import Analytic
from torch_ampd.suite._problems.origin import Origin
from torch_ampd.suite._problems.random import Stream, uniform

#: The most entries in one batch of Jacobians or one stored trajectory: 400 MB in float64.
MAX_ENTRIES = 50_000_000
#: Every start has a line in points.csv and a mark in a figure, so more would swamp both.
MAX_STARTS = 100_000
# A true front that is drawn through this many points looks smooth.
_FRONT_POINTS = 200


def check_seed(seed: Any) -> int:
    """Return `seed` as the non-negative integer that NumPy's generator needs."""
    return integer("seed", seed, minimum=0)


def check_problem(problem: Any) -> Problem:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {reprlib.repr(problem)}. "
            "Make one with get_problem(name) or Problem(...)."
        )
    return problem


class Problem:
    """Minimise m objectives of n variables under linear constraints, on the CPU in float64.

    Args:
        name: One line of text, for tables and figures.
        objectives: Maps a tensor `(n,)` to `(m,)`, differentiably, as for `solve`.
        n: The number of variables.
        A_eq: The constraint matrix `(r, n)`. Without it there is no constraint.
        b_eq: Its right-hand side `(r,)`.
        A_ub: With `b_ub`, the constraints `A_ub @ x <= b_ub`. The paper's methods take none.
        b_ub: Their right-hand side.
        bounds: As for `solve`. The paper's methods take none.
        L: A Lipschitz constant of all the gradients. Only `ampd-qp` and the flow need it.
        mu: A strong convexity constant of all the objectives.
        convex: Whether all the objectives are convex, which saves ALAMO trial steps.
        start_range: `(low, high)`, from which every entry of a start is drawn uniformly. Unset, it
            is (−1, 1), or an entry's bounds if it has both. Starts are clipped to the bounds.
        pareto_set: The two ends `(2, n)` of the Pareto set, where it is a known segment.

    Attributes:
        m: The number of objectives.
        r: The number of constraints.
    """

    # These two are set only on a problem that the command line loaded from a user's code.
    _origin: Origin | None = None
    _load_again: Callable[[], Problem] | None = None

    def __init__(
        self,
        name: str,
        objectives: Callable[[Tensor], Any],
        n: int,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        bounds: Any = None,
        L: float | None = None,
        mu: float = 0.0,
        convex: bool = False,
        start_range: tuple[float, float] | None = None,
        pareto_set: Any = None,
    ) -> None:
        self.name = check_name("problem", name)
        self.objectives = objectives
        self._oracle = AutogradOracle(objectives, torch.zeros(0, dtype=torch.float64))
        self.n = integer("n", n)
        if self.n > MAX_ENTRIES:
            raise ValueError(f"n must be at most {MAX_ENTRIES:,}, got {n:,}.")
        self.L = None if L is None else number("L", L, strict=True)
        self.mu = number("mu", mu)
        require_mu_within(self.mu, self.L)
        self.convex = flag("convex", convex)
        self._starts_fill_bounds = start_range is None
        self.start_range = (-1.0, 1.0) if start_range is None else _interval(start_range)
        self.pareto_set = None if pareto_set is None else self._points("pareto_set", pareto_set)
        if self.pareto_set is not None and len(self.pareto_set) != 2:
            raise ValueError(f"pareto_set must hold two ends, got {len(self.pareto_set)} points.")

        rows = {"A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub}
        self._region = region_from_arrays(self.n, torch.device("cpu"), **rows, bounds=bounds)
        self.bounds = None if bounds is None else (self._region.lower, self._region.upper)
        self.A_eq, self.b_eq, self.A_ub, self.b_ub = (
            _copied(argument, array) for argument, array in rows.items()
        )
        self.r = self._region.rows
        self.m = self.values(self._draw(1, seed=0)).shape[1]

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n={self.n}, m={self.m}, r={self.r})"

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # Pickle finds a function by its module's name, which two users' files may share.
        if self._load_again is not None:
            return self._load_again, ()
        return super().__reduce_ex__(protocol)

    def sample_starts(self, count: int, *, seed: int = 0) -> Tensor:
        """Draw starting points `(count, n)`. A larger count extends the same sequence."""
        self._require_room(count, "count")
        return self._draw(count, check_seed(seed))

    def values(self, x: Tensor) -> Tensor:
        """The objectives `(B, m)` at float64 points `(B, n)`."""
        return self.objectives(x) if isinstance(self.objectives, Analytic) else self._oracle(x)[0]

    def jacobian(self, x: Tensor) -> Tensor:
        """The gradients `(B, m, n)` at float64 points `(B, n)`."""
        if isinstance(self.objectives, Analytic):
            return self.objectives.jacobian(x)
        return self._oracle(x)[1]

    def _values_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.objectives, Analytic):
            return self.objectives(x), self.objectives.jacobian(x)
        return self._oracle(x)

    def _in_its_origin(self) -> AbstractContextManager[None]:
        """The context in which to call the objectives, so that they import their own modules."""
        return nullcontext() if self._origin is None else self._origin.active()

    def _draw(self, count: int, seed: int) -> Tensor:
        """Starting points `(count, n)`, with no check of the arguments."""
        low, high = self.start_range
        starts = uniform(seed, Stream.STARTS, count, self.n, low=low, high=high)
        if self.bounds is None:
            return starts
        lower, upper = self.bounds
        if self._starts_fill_bounds:
            in_box = lower.lerp(upper, (starts + 1) / 2)
            starts = in_box.where((upper - lower).isfinite(), starts)
        return starts.clamp(lower, upper)

    def _true_front(self) -> Tensor | None:
        """The objectives `(points, m)` along the Pareto set, or `None` if it is unknown."""
        if self.pareto_set is None:
            return None
        shares = torch.linspace(0, 1, _FRONT_POINTS, dtype=torch.float64)[:, None]
        with self._in_its_origin():
            return self.values(self.pareto_set[0].lerp(self.pareto_set[1], shares))

    def _require_equalities(self, caller: str) -> None:
        """Refuse bounds and inequalities. `caller` names what cannot take them."""
        if not self._region.affine:
            raise ValueError(
                f"{caller} takes only equalities, but the problem {self.name!r} has bounds or "
                "inequalities. Use the method adaptive."
            )

    def _require_room(self, starts: Any, name: str = "starts") -> None:
        """Refuse a number of starts that one batch cannot hold. `name` is the argument's."""
        max_starts = min(MAX_STARTS, MAX_ENTRIES // (self.m * self.n))
        if integer(name, starts) > max_starts:
            raise ValueError(
                f"{name} must be at most {max_starts:,} for {self.name}, got {starts:,}: they form "
                f"one batch, of at most {MAX_STARTS:,} points and {MAX_ENTRIES:,} gradient "
                "entries. Split them over several runs."
            )

    def _require_L(self, caller: str) -> float:
        """Return L, or refuse a problem without it. `caller` names what needs it."""
        if self.L is None:
            raise ValueError(
                f"{caller} needs a Lipschitz constant, but the problem {self.name!r} has L=None. "
                "Pass L to Problem. The methods adaptive and alamo need none."
            )
        return self.L

    def _points(self, name: str, x: Any) -> Tensor:
        """Check one point `(n,)` or a batch `(B, n)`, and return a float64 batch."""
        points = exact(real_tensor(name, x)).cpu()
        if points.ndim not in (1, 2) or points.shape[-1] != self.n or not points.numel():
            raise ValueError(
                f"{name} must have shape ({self.n},) or (points, {self.n}), "
                f"got {tuple(points.shape)}."
            )
        require_finite(name, points)
        return points.reshape(-1, self.n)


def _copied(name: str, array: Any) -> Any:
    """A constraint's array as a new tensor. `None` and SciPy's sparse matrices stay as they are."""
    if array is None or hasattr(array, "tocoo"):
        return array
    return real_tensor(name, array).clone()


def _interval(ends: Any) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise TypeError(f"start_range must be a pair (low, high), got {reprlib.repr(ends)}.")
    low = number("start_range's low end", ends[0], minimum=-math.inf)
    return low, number("start_range's high end", ends[1], minimum=low)
