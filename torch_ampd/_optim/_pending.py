"""The gradients that `AMPD` holds between `backward` and `step`.

`.grad` always holds the gradient of the weighted sum of the losses, so that clipping and
`GradScaler` work on it as usual. On a refresh step, each shared unit also has one row for each
task, and the rows add up to its `.grad`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_ampd._optim._balance import Balance
from torch_ampd._optim._graph import Gradients, backward_passes, refuse_reentrant_checkpoints
from torch_ampd._optim._ranks import Ranks, Task
from torch_ampd._optim._units import Unit, norms

# The task that a plain `loss.backward()` counts as.
PLAIN = "loss"
# An edited `.grad` within this many roundings of a multiple of the old one was only rescaled.
_RESCALED = 16


@dataclass
class Rows:
    """Task gradients of one unit. The buffer lives on from step to step."""

    buffer: Tensor
    tasks: list[str] = field(default_factory=list)

    @property
    def matrix(self) -> Tensor:
        return self.buffer[: len(self.tasks)]

    def add(self, name: str, gradient: Tensor, most: int) -> None:
        """Add to a task's row. `most` is how many tasks there are."""
        if name in self.tasks:
            self.buffer[self.tasks.index(name)] += gradient
            return
        if len(self.tasks) == len(self.buffer):
            old, self.buffer = self.buffer, self.buffer.new_empty(most, len(gradient))
            self.buffer[: len(old)] = old
        self.buffer[len(self.tasks)] = gradient
        self.tasks.append(name)


class Pending:
    """What the `backward` calls of one step have gathered."""

    def __init__(
        self, units: Sequence[Unit], refresh: bool, balance: Balance, buffers: dict[Unit, Tensor]
    ) -> None:
        self.units, self.refresh, self.weights = units, refresh, balance.loss_weights()
        self.params = [p for unit in units for p in unit.params if p.requires_grad]
        self.names: dict[str, None] = {}
        self.losses: dict[str, Tensor] = {}
        self.loss_scale: Tensor | None = None
        self.placeholder = False  # Whether `.grad` holds only zeros of our own making.
        self.plain = False  # Whether it comes from `loss.backward()`, with no loss to report.
        self.shrinkage = 1.0  # How much smaller `.grad` was made from outside.
        self.reach = {unit: list(balance.reach.get(unit.index, ())) for unit in units}
        self.rows: dict[Unit, Rows] = {}
        self._buffers = buffers
        self._norms: dict[Unit, Tensor] = {}

    def gather(
        self, tasks: dict[str, Task | None], loss_scale: Tensor | None, ranks: Ranks
    ) -> None:
        """Run the backward passes of one batch: one for each task, or one for all."""
        present = {name: task for name, task in tasks.items() if task is not None}
        if self.refresh and not all(self.reach.values()):  # A checkpoint may be hiding these.
            refuse_reentrant_checkpoints(t.loss for t in present.values() if t.loss is not None)
        self.names.update(dict.fromkeys(tasks))
        self.loss_scale = loss_scale
        for name, task in present.items():
            self.losses[name] = (
                task.value + self.losses[name] if name in self.losses else task.value
            )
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

    def _add(self, name: str | None, gradients: Gradients) -> None:
        """Add one pass: of the named task, or of all tasks together."""
        found = {p: g for p, g in zip(self.params, gradients, strict=True) if g is not None}
        units = [unit for unit in self.units if any(p in found for p in unit.params)]
        if name is not None:
            self._extend_reach(
                name, [unit for unit in units if name not in self.reach[unit]], found
            )
        storages: set[int] = set()
        for unit in units:
            if name is not None and len(self.reach[unit]) > 1 and name in self.reach[unit]:
                flat = unit.join([found.get(p) for p in unit.params])
                assert flat is not None
                self._rows(unit).add(name, flat, len({*self.names, *self.reach[unit]}))
            else:
                for p in unit.params:
                    if p in found:
                        _accumulate(p, found[p], storages)

    def _publish(self) -> None:
        """Complete `.grad`, and note its size so that later edits show."""
        for unit, rows in self.rows.items():
            for p, total in zip(unit.params, unit.split(rows.matrix.sum(0)), strict=True):
                if p.requires_grad:
                    p.grad = total.to(p.dtype)
        if self.params and all(p.grad is None for p in self.params):
            self.params[0].grad = torch.zeros_like(self.params[0])  # GradScaler insists on one.
            self.placeholder = True
        watched = self.units if self.loss_scale is not None else list(self.rows)
        self._norms = {unit: _norm(g) for unit in watched if (g := unit.gradient()) is not None}

    def follow_edits(self) -> None:
        """Apply to the rows whatever was done to `.grad`: unscaling, clipping or masking."""
        now = {unit: g for unit in self._norms if (g := unit.gradient()) is not None}
        for unit in self._norms.keys() - now.keys():
            self.rows.pop(unit, None)
        sizes = norms([self._norms[unit] for unit in now] + [_norm(g) for g in now.values()])
        old, new = sizes[: len(now)], sizes[len(now) :]
        if old == new or not math.isfinite(sum(sizes)) or not any(old):
            return
        overall = sum(new) / sum(old)
        self.shrinkage *= overall
        for (unit, gradient), before, after in zip(now.items(), old, new, strict=True):
            if unit in self.rows and (before != after or not before):
                _follow(self.rows[unit].matrix, gradient, after / before if before else overall)
        self._norms = {unit: _norm(g) for unit, g in now.items()}

    def _extend_reach(self, name: str, units: list[Unit], found: dict[Tensor, Tensor]) -> None:
        """Stacked losses and compiled models give zeros where a task reaches nothing."""
        pairs = [
            (unit, found[p]) for unit in units for p in unit.params if p in found and p.numel()
        ]
        sizes = norms([g for _, g in pairs], math.inf)
        for unit in dict.fromkeys(
            u for (u, _), size in zip(pairs, sizes, strict=True) if size != 0
        ):
            self.reach[unit].append(name)
            earlier = unit.gradient() if len(self.reach[unit]) == 2 else None
            if earlier is not None:  # It has just become shared.
                self._rows(unit).add(self.reach[unit][0], earlier, 2)

    def _rows(self, unit: Unit) -> Rows:
        if unit not in self.rows:
            buffer = self._buffers.pop(unit, None)
            if buffer is None:
                shape = len(self.reach[unit]), sum(p.numel() for p in unit.params)
                buffer = unit.params[0].new_empty(shape, dtype=unit.dtype)
            self.rows[unit] = Rows(buffer)
        return self.rows[unit]


def _norm(gradient: Tensor) -> Tensor:
    return gradient.norm(dtype=torch.promote_types(gradient.dtype, torch.float32))


def _accumulate(param: Tensor, gradient: Tensor, storages: set[int]) -> None:
    if param.grad is not None:
        param.grad += gradient
        return
    # Autograd may return an expanded tensor, or the same one for two parameters.
    storage = gradient.untyped_storage().data_ptr()
    own = gradient.stride() == param.stride() and storage not in storages
    param.grad = gradient if own else torch.empty_like(param).copy_(gradient)
    storages.add(storage)


def _follow(matrix: Tensor, gradient: Tensor, factor: float) -> None:
    """Change the rows so that they add up to `gradient` again."""
    old, new = matrix.sum(0).to(gradient.dtype).to(matrix.dtype), gradient.to(matrix.dtype)
    rounding = _RESCALED * torch.finfo(gradient.dtype).eps
    # A sum of n squares has up to √n roundings, so the factor is fitted to a few more digits.
    misfit = new - factor * old
    factor += ((misfit @ old) / (old @ old)).nan_to_num(0.0).item()
    if (new - factor * old).norm() <= rounding * new.norm():
        matrix.mul_(factor)
        return
    ratio = (new / old).where(new != old, 1)
    if not ((ratio >= 0) & (ratio <= 1 + rounding)).all():
        raise ValueError(
            "A .grad was changed between optimizer.backward and optimizer.step in a way that "
            "cannot be shared among the tasks. Scaling, clipping and masking are fine. Add any "
            "other term, such as a regulariser, to one of the losses or as a task of its own."
        )
    matrix.mul_(ratio)
