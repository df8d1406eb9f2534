"""Random convex problems, and references that share no code with the package."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from hypothesis import strategies as st

DEGENERACIES = ["tight", "duplicate", "opposite", "fixed", "scaled", "open"]


@dataclass
class Polyhedron:
    """Random constraints that hold at `inside`."""

    A_eq: np.ndarray
    b_eq: np.ndarray
    A_ub: np.ndarray
    b_ub: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inside: np.ndarray

    @classmethod
    def random(cls, seed, n, equalities, inequalities, degeneracies=()):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=n)
        A_eq, A_ub = rng.normal(size=(equalities, n)), rng.normal(size=(inequalities, n))
        slack, below, above = rng.random(inequalities), rng.random(n), rng.random(n)
        if "tight" in degeneracies:  # Many constraints meet at x.
            slack[::2], below[::2] = 0, 0
        if "duplicate" in degeneracies:
            A_eq, A_ub, slack = np.tile(A_eq, (2, 1)), np.tile(A_ub, (2, 1)), np.tile(slack, 2)
        if "opposite" in degeneracies and inequalities:  # An equality in disguise.
            slack[0] = 0
            A_ub, slack = np.vstack([A_ub, -A_ub[:1]]), np.append(slack, 0)
        if "fixed" in degeneracies:
            below[-1] = above[-1] = 0
        if "scaled" in degeneracies:
            factors = 10.0 ** rng.integers(-2, 3, len(A_ub))
            A_ub, slack = A_ub * factors[:, None], slack * factors
        if "open" in degeneracies:
            below[1::3], above[::3] = np.inf, np.inf
        return cls(A_eq, A_eq @ x, A_ub, A_ub @ x + slack, x - below, x + above, x)

    @property
    def keywords(self):
        rows = {name: getattr(self, name) for name in ("A_eq", "b_eq", "A_ub", "b_ub")}
        return rows | {"bounds": (self.lower, self.upper)}

    def rules(self, x):
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        eye = np.eye(len(low))
        A = np.vstack([self.A_ub, -eye[low], eye[high]])
        b = np.concatenate([self.b_ub, -self.lower[low], self.upper[high]])
        return [A @ x <= b] + ([self.A_eq @ x == self.b_eq] if len(self.b_eq) else [])

    def kkt(self, x, G, weights, xi):
        """The residual as docs/solving.md defines it."""
        nu = xi[len(self.b_eq) :]
        assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-12 and (nu >= 0).all()
        gradient = weights @ G + xi @ np.vstack([self.A_eq, self.A_ub])
        slack = self.b_ub - self.A_ub @ x
        parts = [
            self.A_eq @ x - self.b_eq,
            np.minimum(slack, 0),
            np.minimum(nu, np.maximum(slack, 0)),
            x - np.clip(x - gradient, self.lower, self.upper),
        ]
        return np.linalg.norm(np.concatenate(parts))


@st.composite
def polyhedra(draw):
    n = draw(st.integers(2, 8))
    counts = draw(st.integers(0, n // 2)), draw(st.integers(0, n + 2))
    kinds = draw(st.sets(st.sampled_from(DEGENERACIES), max_size=3))
    return Polyhedron.random(draw(st.integers(0, 10**6)), n, *counts, kinds)


class Quadratics:
    """f_j(x) = ½ ‖M_j (x − c_j)‖², with curvatures from 1 to `condition`."""

    def __init__(self, m, n, condition=10.0, seed=0):
        rng = np.random.default_rng(seed)
        rotations = np.linalg.qr(rng.normal(size=(m, n, n))).Q
        self.M = np.geomspace(1, condition, n)[:, None] ** 0.5 * rotations
        self.centres, self.L, self.mu = 2 * rng.normal(size=(m, n)), condition, 1.0

    def __call__(self, x):
        M, centres = torch.from_numpy(self.M).to(x), torch.from_numpy(self.centres).to(x)
        return (M @ (x - centres)[:, :, None]).square().sum((1, 2)) / 2

    def gradients(self, x):
        return np.einsum("jki,jkl,jl->ji", self.M, self.M, x - self.centres)

    def expressions(self, x):
        pairs = zip(self.M, self.centres, strict=True)
        return cp.hstack([cp.sum_squares(M @ (x - centre)) / 2 for M, centre in pairs])


def minimum(objective, rules):
    problem = cp.Problem(cp.Minimize(objective), rules)
    problem.solve(solver=cp.CLARABEL)
    assert problem.status.startswith("optimal")
    return problem.value
