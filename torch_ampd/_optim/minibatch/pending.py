"""The gradients that `AMPD` holds between `backward` and `step`.

`.grad` always holds the gradient of the weighted sum of the losses, so that clipping and
`GradScaler` work on it as usual. On a refresh step, each shared unit also has one row for each
task, and the rows add up to its `.grad`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._autograd.graph import Gradients, backward_passes, refuse_reentrant_checkpoints
from torch_ampd._optim.minibatch.balance import Balance
from torch_ampd._optim.minibatch.rows import Rows, bundles
from torch_ampd._optim.minibatch.units import Unit, floats, lengths, norms
from torch_ampd._optim.ranks import Ranks, Task

# The task that a plain `loss.backward()` counts as.
PLAIN = "loss"

Pool = dict[tuple[Unit, ...], Rows]


class Pending:
    """What the `backward` calls of one step have gathered. `pool` has the last step's buffers."""

    def __init__(self, units: Sequence[Unit], refresh: bool, balance: Balance, pool: Pool) -> None:
        self.units, self.refresh, self.weights = units, refresh, balance.loss_weights()
        self.params = [p for unit in units for p in unit.params if p.requires_grad]
        self.names: dict[str, None] = {}
        self.losses: dict[str, Tensor] = {}
        self.loss_scale: Tensor | None = None
        self.placeholder = False  # Whether `.grad` holds only zeros of our own making.
        self.plain = False  # Whether it comes from `loss.backward()`, with no loss to report.
        self.shrinkage = 1.0  # How much smaller `.grad` was made from outside.
        self.reach = {unit: list(balance.reach.get(unit.index, ())) for unit in units}
        self.rows: dict[Unit, Rows] = {}  # Of the shared units that have a gradient.
        self._owners = [unit for unit in units for p in unit.params if p.requires_grad]
        self._homes = _reuse(pool, self.reach) if refresh else {}
        self._lengths: dict[Unit, Tensor] = {}

    def gather(
        self, tasks: dict[str, Task | None], loss_scale: Tensor | None, ranks: Ranks
    ) -> None:
        """Run the backward passes of one batch: one for each task, or one for all."""
        present = {name: task for name, task in tasks.items() if task is not None}
        if self.refresh and not all(self.reach.values()):  # A checkpoint may be hiding these.
            refuse_reentrant_checkpoints(t.loss for t in present.values() if t.loss is not None)
        self.names.update(dict.fromkeys(tasks))
        self.loss_scale = loss_scale
        for name, (value, _, _) in present.items():
            self.losses[name] = value + self.losses[name] if name in self.losses else value
        passes: dict[str | None, list[tuple[Tensor, float]]] = {
            name: task.terms(self.weights.get(name, 1.0)) for name, task in present.items()
        }
        if not self.refresh:
            passes = {None: [term for terms in passes.values() for term in terms]}
        names = iter(passes)
        for gradients in backward_passes(list(passes.values()), self.params):
            self._add(next(names), ranks.total(gradients, self.params))
            del gradients  # Or they would stay in memory during the next pass.
        self._publish()

    def adopt(self) -> None:
        """Take what is in `.grad` already as the gradient of a single task."""
        self.names[PLAIN], self.losses[PLAIN], self.plain = None, torch.zeros(()), True
        self.reach, self.weights = {unit: [PLAIN] for unit in self.units}, {}

    def follow_edits(self) -> None:
        """Apply to the rows whatever was done to `.grad`: unscaling, clipping or masking."""
        before, now = self._lengths, _lengths(list(self._lengths))
        for unit in before.keys() - now.keys():
            if unit in self.rows:
                self.rows.pop(unit).follow(unit, None, 0.0)
        sizes = floats([*(before[unit] for unit in now), *now.values()])
        old, new, self._lengths = sizes[: len(now)], sizes[len(now) :], now
        if old == new or not math.isfinite(sum(sizes)) or not any(old):
            return
        overall = sum(new) / sum(old)
        self.shrinkage *= overall
        for unit, was, is_now in zip(now, old, new, strict=True):
            if unit in self.rows and (was != is_now or not was):
                self.rows[unit].follow(unit, unit.gradient(), is_now / was if was else overall)

    def _add(self, name: str | None, gradients: Gradients) -> None:
        """Add one pass: of the named task, or of all tasks together."""
        triples = zip(self._owners, self.params, gradients, strict=True)
        found = [(unit, p, g) for unit, p, g in triples if g is not None]
        if name is not None:
            self._extend_reach(name, [(u, g) for u, _, g in found if name not in self.reach[u]])
        shared: dict[Rows, dict[int, Tensor | None]] = {}
        storages: set[int] = set()
        for unit, p, gradient in found:
            if unit in self._homes and name in self.reach[unit]:
                self.rows[unit] = self._homes[unit]
                shared.setdefault(self._homes[unit], {})[id(p)] = gradient
            else:
                _accumulate(p, gradient, storages)
        for rows, own in shared.items():
            assert name is not None
            most = len({*self.names, *rows.tasks})
            rows.add(name, [own.get(id(p)) for p in rows.params], most)

    def _extend_reach(self, name: str, pairs: list[tuple[Unit, Tensor]]) -> None:
        """Stacked losses and compiled models give zeros where a task reaches nothing."""
        pairs = [(unit, gradient) for unit, gradient in pairs if gradient.numel()]
        sizes = zip(pairs, norms([gradient for _, gradient in pairs], math.inf), strict=True)
        for unit in dict.fromkeys(unit for (unit, _), size in sizes if size != 0):
            self.reach[unit].append(name)
            if len(self.reach[unit]) == 2:  # It has just become shared.
                self._homes[unit] = rows = Rows([unit], 2)
                if any(earlier is not None for earlier in unit.gradients()):
                    rows.add(self.reach[unit][0], unit.gradients(), 2)

    def _publish(self) -> None:
        """Complete `.grad`, and note its size so that later edits show."""
        reached = {id(p) for unit in self.rows for p in unit.params if p.requires_grad}
        for rows in dict.fromkeys(self.rows.values()):
            for p, total in zip(rows.params, rows.split(rows.total()), strict=True):
                if id(p) in reached:
                    p.grad = total if total.dtype == p.dtype else total.to(p.dtype)
        if self.params and all(p.grad is None for p in self.params):
            self.params[0].grad = torch.zeros_like(self.params[0])  # GradScaler insists on one.
            self.placeholder = True
        self._lengths = _lengths(self.units if self.loss_scale is not None else list(self.rows))


def _reuse(pool: Pool, reach: dict[Unit, list[str]]) -> dict[Unit, Rows]:
    """Empty rows for each unit that is known to be shared. Buffers that no longer fit go first."""
    wanted = list(bundles(reach))
    for units in pool.keys() - set(wanted):
        del pool[units]
    for units in wanted:
        if units not in pool:
            pool[units] = Rows(units, len(reach[units[0]]))
        pool[units].tasks = []
    return {unit: rows for units, rows in pool.items() for unit in units}


def _lengths(units: Sequence[Unit]) -> dict[Unit, Tensor]:
    gradients = {unit: g for unit in units if (g := unit.gradient()) is not None}
    return dict(zip(gradients, lengths(list(gradients.values())), strict=True))


def _accumulate(param: Tensor, gradient: Tensor, storages: set[int]) -> None:
    if param.grad is not None:
        param.grad += gradient
        return
    # Autograd may return an expanded tensor, or the same one for two parameters.
    storage = gradient.untyped_storage().data_ptr()
    own = gradient.stride() == param.stride() and storage not in storages
    param.grad = gradient if own else torch.empty_like(param).copy_(gradient)
    storages.add(storage)
