"""The learned metric B of the step: a diagonal D, corrected by limited-memory BFGS.

A pair is a move s with the change y that it caused in the Lagrangian's gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._utils.batch import choose, dot

# With this many pairs for each variable, the metric is as good as full BFGS.
_PAIRS_PER_VARIABLE = 3
# Fewer are kept if a batch's moves would take more numbers than this, so memory is linear in n.
_MOST_NUMBERS = 2**21
# Each pair adds to the cost of every step, so there are at most this many.
_MOST_PAIRS = 120
# This many are kept whatever the size of the problem.
_LEAST_PAIRS = 8
# The weight of a pair in the diagonal falls by this factor with each later pair.
_DECAY = 0.7
# An entry that has hardly moved looks stiff by chance, so it rises by at most this factor a pair.
_RISE = 100.0
# An entry with no curvature would take all of each step. So its D_i stops falling where its slope
# would move it this many times as far as it has come.
_LEAP = 1e3
# If the entry has no slope either, D_i stops where D_i travel_i² is this share of the typical one.
_SOFTEST = 1e-6
#: Squares of numbers in this range neither underflow nor overflow.
RANGE = 1e-150, 1e150
# A diagonal whose typical entry is beyond this, or its inverse, is rescaled to stay within `RANGE`.
_DRIFT = 1e40


class Metric(NamedTuple):
    """The matrix B of each member, as a diagonal and the latest pairs, scaled to ⟨s, y⟩ = 1."""

    diagonal: Tensor  # (B, n): D.
    moves: Tensor  # (B, pairs, n): s, the oldest first. Unused places hold zeros.
    changes: Tensor  # (B, pairs, n): y.
    move_squares: Tensor  # (B, n): a decaying sum of s².
    change_squares: Tensor  # (B, n): a decaying sum of y².
    travel: Tensor  # (B, n): how far each entry has moved in all.


def first(like: Tensor, units: Tensor | None) -> Metric:
    """The metric before any move, for points like `like` `(B, n)` whose `units` may be known."""
    zero = torch.zeros_like(like)
    diagonal = zero + (1 if units is None else units**-2)
    no_pairs = zero[:, None][:, :0]
    return Metric(diagonal, no_pairs, no_pairs, zero, zero, zero)


def forget(metric: Metric, members: Tensor) -> Metric:
    """Drop the pairs of the members in the mask `members` `(B,)`, and keep their diagonal."""
    keep = ~members[:, None, None]
    return metric._replace(moves=metric.moves * keep, changes=metric.changes * keep)


def soften(metric: Metric, entries: Tensor) -> Metric:
    """Lower the diagonal on the mask `entries` `(B, n)`, so that those entries move farther."""
    diagonal = (metric.diagonal / _LEAP).clamp(*RANGE).where(entries, metric.diagonal)
    return metric._replace(
        diagonal=diagonal,
        move_squares=metric.move_squares * ~entries,
        change_squares=metric.change_squares * ~entries,
    )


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
    """The metric B / `factor`, for a `factor` `(B, 1)`."""
    root = factor.sqrt()[:, None]
    return Metric(
        diagonal=metric.diagonal / factor,
        moves=metric.moves * root,
        changes=metric.changes / root,
        move_squares=metric.move_squares * factor,
        change_squares=metric.change_squares / factor,
        travel=metric.travel,
    )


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

    s: Tensor  # The move.
    y: Tensor  # The change in the Lagrangian's gradient.
    intended: Tensor  # s before the point was rounded, which can hide the move of a stiff entry.
    slopes: Tensor  # The sizes of the terms of the Lagrangian's gradient.

    def stretched(self, stretch: Tensor) -> "Pair":
        """The pair in the variables x / stretch."""
        s, y, intended, slopes = self
        return Pair(s / stretch, y * stretch, intended / stretch, slopes * stretch)


def learn(metric: Metric, members: Tensor, pair: Pair) -> Metric:
    """The metric with `pair` added for the members in the mask `members` `(B,)`."""
    if not members.any():
        return metric
    s, y, intended, slopes = pair
    travel = metric.travel + intended.abs()
    root = dot(s, y).sqrt()[:, None]
    s, y, intended = s / root, y / root, intended / root
    moved = intended != 0
    move_squares = _DECAY * metric.move_squares + intended.square()
    move_squares = move_squares.where(moved, metric.move_squares)
    change_squares = _DECAY * metric.change_squares + y.square()
    change_squares = change_squares.where(moved, metric.change_squares)
    diagonal = _fit(metric.diagonal, move_squares, change_squares, travel, slopes)
    diagonal = (diagonal / dot(s.square(), diagonal)[:, None]).clamp(*RANGE)

    S, Y = metric.moves, metric.changes
    count, n = s.shape
    room = min(_PAIRS_PER_VARIABLE * n, _MOST_NUMBERS // (count * n), _MOST_PAIRS)
    if S.shape[1] < max(room, _LEAST_PAIRS):
        S, Y = (torch.nn.functional.pad(pairs, (0, 0, 1, 0)) for pairs in (S, Y))
    moves = torch.cat([S[:, 1:], s[:, None]], 1)
    changes = torch.cat([Y[:, 1:], y[:, None]], 1)
    learned = Metric(diagonal, moves, changes, move_squares, change_squares, travel)
    return choose(members, learned, metric._replace(moves=S, changes=Y))


def _fit(
    old: Tensor, move_squares: Tensor, change_squares: Tensor, travel: Tensor, slopes: Tensor
) -> Tensor:
    """The next diagonal `(B, n)`, up to a factor: √(Σ y² / Σ s²) in each entry.

    That minimises Σ ‖√D s − y / √D‖² over the pairs. It is exact for a diagonal Hessian, and
    follows any change of the variables' units. `_RISE`, `_LEAP` and `_SOFTEST` limit the change
    from `old`.
    """
    energy = move_squares.sqrt() * change_squares.sqrt()
    shares = energy / energy.sum(1, keepdim=True)

    def typical(values: Tensor) -> Tensor:
        return torch.xlogy(shares, values.clamp(*RANGE)).sum(1, keepdim=True).exp()

    factor = (change_squares.sqrt() / move_squares.sqrt() / old).where(move_squares > 0, 1)
    factor = (factor / typical(factor)).where(move_squares > 0, 1)
    travel_energy = old * travel.square()
    least_without_slope = _SOFTEST * typical(travel_energy) / travel_energy
    least = (slopes / (_LEAP * old * travel)).where(slopes > 0, least_without_slope)
    return old * factor.clamp(max=_RISE).maximum(least.clamp(max=1))
