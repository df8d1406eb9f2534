"""A `Balancer`'s move: other optimizers' steps, with the projections around them."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_ampd._autograd import graph
from torch_ampd._autograd.losses import warn_no_gradient
from torch_ampd._balancing.records import Batch, Reading
from torch_ampd._compat import traits
from torch_ampd._engine.engine import Engine
from torch_ampd._monitoring.monitored import StepLog
from torch_ampd._monitoring.reporter import Move
from torch_ampd._optim.balancer.followed import Followed
from torch_ampd._optim.balancer.gradient_mean import GradientMean
from torch_ampd._optim.balancer.projection import Projection
from torch_ampd._parameters.blocks import (
    Directions,
    Norms,
    ParameterBlock,
    directions_of,
    params_of,
)
from torch_ampd._parameters.entry_sample import EntrySample
from torch_ampd._parameters.layout import Layout
from torch_ampd._utils.notices import warn


@dataclass
class _OpenStep:
    """One step of the run, which is a step of each optimizer that has a gradient."""

    reading: Reading
    sample: EntrySample
    waiting: set[Optimizer]  # The optimizers that have a gradient, and have not stepped yet.
    taken: bool = False  # Whether any optimizer has stepped.
    norms: Norms = field(default_factory=dict)
    allowed: dict[ParameterBlock, Tensor] = field(default_factory=dict)  # As in a `Move`.
    entries: Tensor | None = None  # The sampled entries of `.grad`.

    def add_entries(self, directions: Directions, scale: float) -> None:
        """Copy the sampled entries of some gradients, since the optimizer may change `.grad`.

        They are divided by a `GradScaler`'s `scale`. A sparse gradient's entries are left out.
        """
        dense = {
            p: vector
            for block, vectors in directions.items()
            for p, vector in zip(block.params, vectors, strict=True)
            if vector.shape == p.shape or p.is_complex()
        }
        entries = self.sample.local(dense) if scale == 1 else self.sample.local(dense) / scale
        self.entries = entries if self.entries is None else self.entries + entries


class _Turn(NamedTuple):
    """One optimizer's part in a step."""

    layout: Layout
    blocks: list[ParameterBlock]  # The blocks to project after the step.
    copies: Directions  # Copies of the bounded blocks' gradients.
    scale: float  # A `GradScaler`'s factor that is still in `.grad`.
    hidden: dict[Tensor, Tensor]  # By parameter, each `.grad` that the optimizer must not see.


class Follower:
    """Has the engine read `.grad` before the optimizers' steps, and learn after them."""

    def __init__(
        self, followed: Followed, engine: Engine, log: StepLog, saved: Mapping[str, Any]
    ) -> None:
        """Start from what `saved` returned, or afresh from an empty dict."""
        self._followed = followed
        self._engine = engine
        self._log = log
        self._projection = Projection(followed.stepped.constraints, dict(saved.get("duals", ())))
        self._mean = GradientMean(saved.get("gradient", {}))
        self._sample: EntrySample | None = None
        self._open: _OpenStep | None = None
        self._turns: dict[Optimizer, _Turn] = {}
        self._only_measured = False  # Whether the latest step's batches trained nothing.

    @torch.no_grad()
    def before_step(self, optimizer: Optimizer) -> None:
        """Read and prepare `.grad`. Call it once that is what the optimizer will step on."""
        followed = self._followed
        begins = bool(self._engine.core.accumulation.batches)  # Waiting batches begin a new step.
        self._turns.pop(optimizer, None)
        # Distributed checkpoints take a step at a rate of 0, only to make the optimizer's state.
        if not begins and not self._open and not any(traits.learning_rates(followed.groups())):
            return
        if begins and self._open:
            self.finish()
        layout = followed.layout()
        blocks = followed.blocks_of(optimizer, layout)
        with graph.without_autocast(layout.parameter_of):
            to_read = layout.blocks if begins else blocks
            directions = directions_of(to_read, layout.gradient, keep_sparse=True)
            if begins:
                norms = self._begin(layout, directions, optimizer)
            else:
                norms = layout.read_norms(directions)[0]
                self._report_plain_gradient(norms)
            if to_read is not blocks:
                directions = {block: directions[block] for block in blocks if block in directions}
            copies = self._projection.before_step(layout, directions, norms)
        # A fused optimizer is called even after an overflow, and unscales the gradient itself.
        grad_scale = getattr(optimizer, "grad_scale", None)
        scale = 1.0 if grad_scale is None else float(grad_scale)
        overflowed = hasattr(optimizer, "found_inf") and not math.isfinite(sum(norms.values()))
        projected = [b for b in blocks if b.projector and math.isfinite(norms.get(b, 0.0))]
        if (step := self._open) is not None:
            step.norms |= {block: norms[block] / scale for block in directions}
            # A bounded block's entries are sampled later, without the part that is blocked.
            unbounded = {b: vectors for b, vectors in directions.items() if b not in copies}
            step.add_entries(unbounded, scale)
        # DeepSpeed steps each group of master copies in turn, and the first ends the open step.
        idle = self._only_measured and (step is not None or followed.copies())
        hidden = _hide_gradients(optimizer) if idle and not any(norms.values()) else {}
        self._turns[optimizer] = _Turn(
            layout, [] if overflowed else projected, copies, scale, hidden
        )

    @torch.no_grad()
    def after_evaluation(self, optimizer: Optimizer) -> None:
        """Call after each further backward pass within the optimizer's step."""
        if (turn := self._turns.get(optimizer)) is not None:
            layout = turn.layout
            with graph.without_autocast(layout.parameter_of):
                directions = directions_of([b for b in turn.blocks if b.has_rows], layout.gradient)
                self._projection.before_step(layout, directions, layout.norms(directions))

    def after_step(self, optimizer: Optimizer) -> None:
        """Project the blocks that the optimizer has stepped, and finish if it was the last one."""
        if (turn := self._turns.pop(optimizer, None)) is None:
            return
        allowed = {}
        if turn.blocks:
            with torch.no_grad(), graph.without_autocast(turn.layout.parameter_of):
                allowed = self._projection.after_step(
                    turn.layout, turn.blocks, turn.copies, optimizer, self._followed.groups()
                )
        for p, gradient in turn.hidden.items():
            p.grad = gradient if p.grad is None else p.grad
        if (step := self._open) is not None:
            if turn.copies:
                if turn.scale != 1:
                    allowed = {block: norm / turn.scale for block, norm in allowed.items()}
                step.allowed |= allowed
                step.add_entries(turn.copies, turn.scale)
            step.taken = True
            step.waiting.discard(optimizer)
            if not step.waiting:
                self.finish()

    def finish(self) -> None:
        """Learn from the open step, if any optimizer has taken it.

        Any others are sitting it out.
        """
        step, self._open = self._open, None
        if step is None or not step.taken or step.entries is None:
            return
        followed, layout, reading = self._followed, step.sample.layout, step.reading
        gain = traits.steady_gain(followed.optimizers) if reading.probes.limits else 0.0
        observe = functools.partial(self._mean.observe, step.sample)
        move = Move(layout, traits.learning_rates(followed.groups()), step.allowed, observe, gain)
        with torch.no_grad(), graph.without_autocast(layout.parameter_of):
            self._mean.add(layout.sum(step.entries))
            self._engine.finish(reading._replace(norms=step.norms), move, self._log)

    @staticmethod
    def require_loadable(saved: Mapping[str, Any]) -> None:
        """Raise unless `saved` has all that the method of that name returns."""
        dict(saved["duals"])
        GradientMean(saved["gradient"])

    def saved(self) -> dict[str, Any]:
        duals = [list(pair) for pair in self._projection.duals.items()]
        return {"duals": duals, "gradient": self._mean.saved()}

    def _begin(self, layout: Layout, directions: Directions, optimizer: Optimizer) -> Norms:
        """Open a step for the waiting batches, unless it is not finite. Returns `.grad`'s norms."""
        core, followed = self._engine.core, self._followed
        measured = followed.measured_layout(layout)
        reading = self._engine.read(layout, directions, measured)
        overflowed = not math.isfinite(reading.norm)
        later = _after_skipped(reading) if measured is not layout and not overflowed else []
        if later:
            core.accumulation.drop()
            for batch in later:
                core.accumulation.add(batch, ())
            reading = self._engine.read(layout, directions, measured)
        finite = not overflowed and not any(map(math.isinf, reading.numbers))
        skipped = overflowed and followed.scaler_may_skip(optimizer, reading)
        core.accumulation.close(stepped=not skipped)
        self._only_measured = reading.only_measured
        if finite and reading.empty:
            warn_no_gradient()
        elif finite:
            if self._sample is None or self._sample.layout is not layout:
                self._sample = EntrySample(layout)
            core.follow(measured)
            self._open = _OpenStep(reading, self._sample, followed.owners(reading.norms))
        elif not skipped:
            names = " or ".join(map(repr, reading.suspects(core.tasks.history.owners)))
            warn(
                f"The loss or gradient of task {names} is NaN or infinite. The balancer learns "
                "nothing from this step, but only a GradScaler or your loop can skip it."
            )
        return reading.norms

    def _report_plain_gradient(self, norms: Norms) -> None:
        """Warn of a step that `combine` had no part in, unless there is nothing to balance."""
        core, followed = self._engine.core, self._followed
        if self._open or core.accumulation.lost or not any(norms.values()):
            return
        tasks = core.tasks
        balances = core.limits.by_name or tasks.settings.preference or len(tasks.names) > 1
        # DeepSpeed steps once for each group of master copies.
        further_group = core.schedule.clock and followed.copies()
        if (balances or not followed.stepped.constraints) and not further_group:
            self._engine.watch.after_plain_gradient()


def _hide_gradients(optimizer: Optimizer) -> dict[Tensor, Tensor]:
    """Make an optimizer skip every tensor, and return the `.grad`s that were taken away.

    Zeros would not do: Adam makes a full step of a zero gradient plus a weight decay.
    """
    hidden = {p: p.grad for p in params_of(optimizer.param_groups) if p.grad is not None}
    for p in hidden:
        p.grad = None
    return hidden


def _after_skipped(reading: Reading) -> list[Batch]:
    """The batches after the last one with an infinite value, or none if no value is infinite.

    With master copies, a loop may have skipped a step and thrown its gradient away unseen. The only
    sign is an infinite loss beside a finite gradient.
    """
    later: list[Batch] = []
    for batch, losses, limited in reading.rows():
        later.append(batch)
        if np.isinf(np.hstack([losses, *limited.values()])).any():
            later.clear()
    return later if len(later) < len(reading.batches) else []
