"""From pending gradients to the one direction that `AMPD` steps along."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.balance import SPIKE, WARM_UP, Balance
from torch_ampd._optim.minibatch.pending import Pending
from torch_ampd._optim.minibatch.rows import Rows, gram
from torch_ampd._optim.minibatch.units import Unit, floats, norms


class Direction(NamedTuple):
    """Gᵀλ on normalised gradients, by unit. A unit with a zero gradient has none."""

    vectors: dict[Unit, Tensor]
    sizes: dict[Unit, float]  # Their norms.
    weights: dict[str, float]
    to_raw: dict[Unit, float]  # Gives each vector as a convex combination of raw gradients.


class NotFinite(Exception):
    """Carries the tasks that may be at fault. Nothing has been changed."""


def find_direction(pending: Pending, balance: Balance, optimizer: Any, step: int) -> Direction:
    """The step's direction. Updates `balance`, unless it raises `NotFinite`."""
    values = floats(list(pending.losses.values()))
    if culprits := [n for n, v in zip(pending.losses, values, strict=True) if not math.isfinite(v)]:
        raise NotFinite(*culprits)
    pending.follow_edits()
    lumped = {
        u: g for u in pending.units if u not in pending.rows and (g := u.gradient()) is not None
    }
    if pending.refresh:
        return _refreshed(pending, balance, lumped, optimizer, step)
    return _carried_on(pending, balance, lumped)


def _carried_on(pending: Pending, balance: Balance, lumped: dict[Unit, Tensor]) -> Direction:
    """Between refreshes: `.grad` already has the running weights."""
    total, owners = balance.total_scale(), _owners(pending, lumped)
    divisors = {name: weight * balance.scale(name) for name, weight in pending.weights.items()}
    factors = {unit: 1 / divisors.get(name, total) for unit, name in owners.items()}
    vectors, sizes = _scaled(lumped, factors)
    if not all(map(math.isfinite, sizes.values())):
        named = {owners[u] for u, size in sizes.items() if not math.isfinite(size)}
        raise NotFinite(*([name for name in pending.losses if name in named] or pending.losses))

    shared = math.hypot(*(size for unit, size in sizes.items() if owners[unit] is None))
    if balance.normalize and shared > SPIKE:
        torch._foreach_mul_(list(vectors.values()), SPIKE / shared)
    surprised = any(size and not pending.reach[unit] for unit, size in sizes.items())
    balance.eager = int(surprised or (balance.normalize and shared > SPIKE))
    if pending.losses.keys() - balance.tasks.keys():
        balance.eager = WARM_UP
    weights = {name: balance.tasks[name].weight for name in pending.losses if name in balance.tasks}
    return _finish(vectors, sizes, weights, {name: balance.scale(name) for name in weights}, owners)


def _refreshed(
    pending: Pending, balance: Balance, lumped: dict[Unit, Tensor], optimizer: Any, step: int
) -> Direction:
    """Measure each task's gradient, and solve the QP."""
    owners = _owners(pending, lumped)
    vectors, sizes = _scaled(lumped, dict.fromkeys(lumped, 1.0))
    shared = [_Shared.measure(rows, optimizer) for rows in dict.fromkeys(pending.rows.values())]
    names = list(pending.losses)
    lengths, H, q = _products(shared, names)
    if not H.isfinite().all():  # Perhaps only the products overflowed, after a jump in scale.
        shared = [_Shared.measure(own.rows, optimizer, wide=True) for own in shared]
        lengths, H, q = _products(shared, names)

    measured = {}
    for name, length in zip(names, lengths.tolist(), strict=True):
        own = math.hypot(*(size for unit, size in sizes.items() if owners[unit] == name))
        size = (length or own) if math.isfinite(own) else own
        measured[name] = size / pending.weights.get(name, 1.0)
    culprits = [name for name, size in measured.items() if not math.isfinite(size)]
    if culprits or not math.isfinite(H.sum().item() + sum(sizes.values())):
        raise NotFinite(*(culprits or names))

    balance.reach.update({unit.index: tasks for unit, tasks in pending.reach.items() if tasks})
    balance.named += [name for name in pending.names if name not in balance.named]
    measured = {name: size for name, size in measured.items() if size > 0}
    if not measured:
        return Direction({}, {}, {}, {})
    divisors = balance.observe(step, measured)
    factors = {name: 1 / (pending.weights.get(name, 1.0) * divisors[name]) for name in measured}
    # A task with no gradient on shared parameters would win the QP, and stall the others.
    rivals = [name for name, length in zip(names, lengths.tolist(), strict=True) if length > 0]
    if len(rivals) < len(names):
        keep = [names.index(name) for name in rivals]
        H, q = H[keep][:, keep], q[keep]
    f = H.new_tensor([factors[name] for name in rivals])
    weights = balance.choose(step, list(measured), rivals, H * f.outer(f), q * f)

    own_factors = [factors.get(name, 0.0) for name in owners.values()]
    if vectors:
        torch._foreach_mul_(list(vectors.values()), own_factors)
    sizes = {
        unit: size * factor for (unit, size), factor in zip(sizes.items(), own_factors, strict=True)
    }
    for rows, matrix, _ in shared:
        mix = [weights.get(name, 0.0) * factors.get(name, 0.0) for name in rows.tasks]
        vectors |= rows.by_unit(matrix.new_tensor(mix) @ matrix)
    mixed = list(vectors)[len(sizes) :]
    sizes.update(zip(mixed, norms([vectors[unit] for unit in mixed]), strict=True))
    return _finish(vectors, sizes, weights, divisors, owners)


def _owners(pending: Pending, lumped: dict[Unit, Tensor]) -> dict[Unit, Any]:
    """The one task that reaches each unit, or `None`."""
    return {u: pending.reach[u][0] if len(pending.reach[u]) == 1 else None for u in lumped}


def _scaled(
    gradients: dict[Unit, Tensor], factors: dict[Unit, float]
) -> tuple[dict[Unit, Tensor], dict[Unit, float]]:
    """Scaled copies that respect the equalities, and their norms."""
    wide = [g if g.dtype == u.dtype else g.to(u.dtype) for u, g in gradients.items()]
    scaled = torch._foreach_mul(wide, list(factors.values())) if wide else ()
    vectors = {unit: g.contiguous() for unit, g in zip(gradients, scaled, strict=True)}
    for unit in vectors:
        if unit.has_rows:
            vectors[unit] = unit.along_equalities(vectors[unit][None])[0]
    return vectors, dict(zip(vectors, norms(list(vectors.values())), strict=True))


class _Shared(NamedTuple):
    """The task gradients that the equalities allow, and their products."""

    rows: Rows
    matrix: Tensor
    products: Tensor  # The rows' squared norms, then G p, then G P Gᵀ.

    @classmethod
    def measure(cls, rows: Rows, optimizer: Any, *, wide: bool = False) -> "_Shared":
        group = optimizer.param_groups[rows.units[0].group]
        fastest = max(float(other["lr"]) for other in optimizer.param_groups)
        speed = float(group["lr"]) / fastest if fastest else 1.0
        matrix = rows.units[0].along_equalities(rows.matrix)
        wider = matrix.double() if wide else matrix
        inner = gram(wider)
        push = update.push(rows.units, wider, optimizer.state, group)
        metric = update.metric(rows.units, optimizer.state, group)
        products = [inner.diagonal()[None], speed * push[None], speed * metric * inner]
        return cls(rows, matrix, torch.cat(products))


def _products(shared: list[_Shared], names: list[str]) -> tuple[Tensor, Tensor, Tensor]:
    """The tasks' norms over all shared units, and the QP's terms G P Gᵀ and G p, on the CPU."""
    sums: dict[tuple[Any, ...], Tensor] = {}
    for rows, _, products in shared:
        key = products.device, *rows.tasks
        sums[key] = sums[key] + products if key in sums else products
    result = torch.zeros(len(names) + 2, len(names), dtype=torch.float64)
    for (_, *tasks), products in sums.items():
        if tasks == names:
            result += products.cpu()
        else:
            where = torch.tensor([names.index(name) for name in tasks])
            result[torch.cat([torch.arange(2), where + 2])[:, None], where] += products.cpu()
    return result[0].sqrt(), result[2:], result[1]


def _finish(
    vectors: dict[Unit, Tensor],
    sizes: dict[Unit, float],
    weights: dict[str, float],
    divisors: dict[str, float],
    owners: dict[Unit, Any],
) -> Direction:
    total = sum(weight / divisors[name] for name, weight in weights.items()) or 1.0
    vectors = {unit: vector for unit, vector in vectors.items() if sizes[unit] > 0}
    own = {unit: weights[name] for unit, name in owners.items() if name in weights}
    to_raw = {unit: own.get(unit, 1.0) / total for unit in vectors}
    return Direction(vectors, sizes, weights, to_raw)
