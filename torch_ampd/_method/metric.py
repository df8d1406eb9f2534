"""The learned metric B of the step: a diagonal D, corrected by limited-memory BFGS.

A pair is a move s with the change y that it caused in the Lagrangian's gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._utils.batch import choose, dot

# Pairs kept: a few for each variable, which is as good as full BFGS, while a batch's fit in this
# many numbers, and otherwise within this range.
_PAIRS_PER_VARIABLE = 3
_NUMBERS = 2**21
_PAIRS = 8, 120
# The weight of a pair in the diagonal falls by this factor with each later pair.
_DECAY = 0.7
# An entry that has hardly moved looks stiff by chance, so it rises by at most this factor a pair.
_RISE = 100.0
# An entry with no curvature would take all of each step. Its D_i stops falling where its slope
# would move it this many times as far as it has come; or, with no slope, where D_i travel_i² is
# this share of its typical value.
_LEAP = 1e3
_SOFTEST = 1e-6
#: Squares of numbers in this range neither underflow nor overflow.
RANGE = 1e-150, 1e150
_DRIFT = 1e40


class Metric(NamedTuple):
    """Each field has the batch as its first dimension. Pairs are scaled to ⟨s, y⟩ = 1."""

    diagonal: Tensor  # (B, n): D.
    moves: Tensor  # (B, pairs, n): s, the oldest first. Unused places hold zeros.
    changes: Tensor  # (B, pairs, n): y.
    move_squares: Tensor  # (B, n): a decaying sum of s².
    change_squares: Tensor  # (B, n): a decaying sum of y².
    travel: Tensor  # (B, n): how far each entry has moved in all.


def first(like: Tensor, units: Tensor | None) -> Metric:
    """The metric before any move, for points like `like` `(B, n)` whose `units` may be known."""
    zero = torch.zeros_like(like)
    diagonal, none = zero + (1 if units is None else units**-2), zero[:, None][:, :0]
    return Metric(diagonal, none, none, zero, zero, zero)


def forget(metric: Metric, members: Tensor) -> Metric:
    """Drop the pairs of `members` `(B,)`, and keep their diagonal."""
    keep = ~members[:, None, None]
    return metric._replace(moves=metric.moves * keep, changes=metric.changes * keep)


def soften(metric: Metric, entries: Tensor) -> Metric:
    """Let `entries` `(B, n)` move farther."""
    diagonal = (metric.diagonal / _LEAP).clamp(*RANGE).where(entries, metric.diagonal)
    a, b = (sums * ~entries for sums in (metric.move_squares, metric.change_squares))
    return metric._replace(diagonal=diagonal, move_squares=a, change_squares=b)


def spread(metric: Metric) -> float:
    """The standard deviation of the diagonal's logarithms, on average over the batch."""
    return float(metric.diagonal.log().std(1, correction=0).mean())


def scalar(metric: Metric) -> Metric:
    """The metric with a diagonal `(B, 1)` that has the same curvature along the last move."""
    weights = metric.moves[:, -1:].square().sum(1)
    level = dot(weights, metric.diagonal) / weights.sum(1)
    return metric._replace(diagonal=level.where(level > 0, metric.diagonal.mean(1))[:, None])


def drift(metric: Metric) -> Tensor:
    """The diagonal's typical size `(B, 1)` where that nears the end of `RANGE`, and elsewhere 1."""
    level = metric.diagonal.log().mean(1, keepdim=True)
    return level.where(level.abs() > math.log(_DRIFT), 0).exp()


def divide(metric: Metric, factor: Tensor) -> Metric:
    """B / `factor` `(B, 1)`."""
    (diagonal, S, Y, a, b, travel), root = metric, factor.sqrt()[:, None]
    return Metric(diagonal / factor, S * root, Y / root, a * factor, b / factor, travel)


def solve(metric: Metric, rows: Tensor, base: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """B⁻¹ times each of `rows` `(B, r, n)`. `base` takes the place of D⁻¹.

    This is the two-loop recursion of L-BFGS, with each loop written as a triangular solve.
    """
    base = base or (lambda rows: rows / metric.diagonal[:, None])
    S, Y = metric.moves, metric.changes
    if not S.shape[1]:
        return base(rows)
    R = S @ Y.mT
    down = torch.linalg.solve_triangular(R, S @ rows.mT, upper=True, unitriangular=True)
    middle = base(torch.baddbmm(rows, down.mT, Y, alpha=-1))
    up = torch.linalg.solve_triangular(R.mT, down - Y @ middle.mT, upper=False, unitriangular=True)
    return torch.baddbmm(middle, up.mT, S)


class Pair(NamedTuple):
    """What one move shows. Each field is `(B, n)`, and ⟨s, y⟩ > 0."""

    s: Tensor
    y: Tensor
    intended: Tensor  # s before the point was rounded, which can hide the move of a stiff entry.
    slopes: Tensor  # The sizes of the terms of the Lagrangian's gradient.

    def stretched(self, stretch: Tensor) -> "Pair":
        """The pair in the variables x / stretch."""
        s, y, intended, slopes = self
        return Pair(s / stretch, y * stretch, intended / stretch, slopes * stretch)


def learn(metric: Metric, members: Tensor, pair: Pair) -> Metric:
    """Add a pair for `members` `(B,)`."""
    if not members.any():
        return metric
    s, y, intended, slopes = pair
    travel, root = metric.travel + intended.abs(), dot(s, y).sqrt()[:, None]
    s, y, intended = s / root, y / root, intended / root
    moved = intended != 0
    a = (_DECAY * metric.move_squares + intended.square()).where(moved, metric.move_squares)
    b = (_DECAY * metric.change_squares + y.square()).where(moved, metric.change_squares)
    diagonal = _fit(metric.diagonal, a, b, travel, slopes)
    diagonal = (diagonal / dot(s.square(), diagonal)[:, None]).clamp(*RANGE)

    S, Y, (count, n) = metric.moves, metric.changes, s.shape
    room = min(_PAIRS_PER_VARIABLE * n, _NUMBERS // (count * n), _PAIRS[1])
    if S.shape[1] < max(room, _PAIRS[0]):
        S, Y = (torch.nn.functional.pad(pairs, (0, 0, 1, 0)) for pairs in (S, Y))
    moves, changes = torch.cat([S[:, 1:], s[:, None]], 1), torch.cat([Y[:, 1:], y[:, None]], 1)
    learned = Metric(diagonal, moves, changes, a, b, travel)
    return choose(members, learned, metric._replace(moves=S, changes=Y))


def _fit(old: Tensor, a: Tensor, b: Tensor, travel: Tensor, slopes: Tensor) -> Tensor:
    """The diagonal, up to a factor, that minimises Σ ‖√D s − y / √D‖² over the pairs: √(b / a).

    It is exact for a diagonal Hessian, and follows any change of the variables' units.
    """
    energy = a.sqrt() * b.sqrt()
    shares = energy / energy.sum(1, keepdim=True)

    def typical(values: Tensor) -> Tensor:
        return torch.xlogy(shares, values.clamp(*RANGE)).sum(1, keepdim=True).exp()

    factor = (b.sqrt() / a.sqrt() / old).where(a > 0, 1)
    factor = (factor / typical(factor)).where(a > 0, 1)
    spent = old * travel.square()
    least = (slopes / (_LEAP * old * travel)).where(slopes > 0, _SOFTEST * typical(spent) / spent)
    return old * factor.clamp(max=_RISE).maximum(least.clamp(max=1))
