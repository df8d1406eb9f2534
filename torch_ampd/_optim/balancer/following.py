"""Following other optimizers' steps: reading `.grad` before them, and learning after them."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_ampd._autograd import graph
from torch_ampd._autograd.losses import warn_no_gradient
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Reading
from torch_ampd._core.notices import warn
from torch_ampd._monitoring.monitored import StepLog
from torch_ampd._monitoring.reporter import Reporter
from torch_ampd._optim.balancer import traits
from torch_ampd._optim.balancer.gradient_mean import GradientMean, Sampled
from torch_ampd._optim.balancer.held import Held
from torch_ampd._optim.balancer.projection import Projection
from torch_ampd._parameters.blocks import Directions, Norms, ParameterBlock, directions_of
from torch_ampd._parameters.entry_sample import EntrySample
from torch_ampd._parameters.layout import Layout


@dataclass
class _OpenStep:
    """One step of the run, which is a step of each optimizer that has a gradient."""

    reading: Reading
    sample: EntrySample
    waiting: set[Optimizer]
    taken: bool = False  # By any optimizer.
    norms: Norms = field(default_factory=dict)
    allowed: dict[ParameterBlock, Tensor] = field(default_factory=dict)
    entries: list[Sampled] = field(default_factory=list)  # From `.grad`.


@dataclass
class _Move:
    """One optimizer's part in a step."""

    layout: Layout
    blocks: list[ParameterBlock]  # Those to project.
    copies: Directions
    scale: float  # A `GradScaler`'s factor that is still in `.grad`.


class Follower:
    """Owns what a `Balancer` learns from the steps. The host waits once before each."""

    def __init__(self, held: Held, core: Core, log: StepLog, saved: Mapping[str, Any]) -> None:
        """Start from what `saved` returned, or afresh from an empty dict."""
        self._held, self._core, self._log = held, core, log
        self._projection = Projection(held.stepped.constraints, dict(saved.get("duals", ())))
        self._reporter = Reporter(saved.get("report", {}))
        self._mean = GradientMean(saved.get("gradient", {}))
        self._sample: EntrySample | None = None
        self._open: _OpenStep | None = None
        self._moves: dict[Optimizer, _Move] = {}
        self._warned = False

    @torch.no_grad()
    def before_step(self, optimizer: Optimizer) -> None:
        """Call once `.grad` is what the optimizer will step on."""
        held, core = self._held, self._core
        self._moves.pop(optimizer, None)
        begins = bool(core.accumulation.batches)
        # Distributed checkpoints take a step at a rate of 0, only to make the optimizer's state.
        if not begins and not any(held.learning_rates()) and not self._open:
            return
        if begins:
            self.finish()
        layout = held.layout()
        blocks = held.blocks_of(optimizer, layout)
        with graph.without_autocast(layout.held):
            directions = _gradients(layout, layout.blocks if begins else blocks)
            if begins:
                measured = held.measured_layout(layout)
                norms = self._begin(
                    core.read(layout, directions, measured), layout, measured, optimizer
                )
            else:
                norms = layout.read_norms(directions)[0]
                self._report_plain_gradient(norms)
            directions = {block: directions[block] for block in blocks if block in directions}
            copies = self._projection.before_step(layout, directions, norms)
        # A fused optimizer is called even after an overflow, and unscales the gradient itself.
        scale = float(s) if (s := getattr(optimizer, "grad_scale", None)) is not None else 1.0
        overflowed = hasattr(optimizer, "found_inf") and not math.isfinite(sum(norms.values()))
        projected = [b for b in blocks if b.projector and math.isfinite(norms.get(b, 0.0))]
        self._moves[optimizer] = _Move(layout, [] if overflowed else projected, copies, scale)
        if (step := self._open) is not None:
            step.norms |= {block: norms[block] / scale for block in directions}
            _sample(step, directions, scale)

    @torch.no_grad()
    def after_evaluation(self, optimizer: Optimizer) -> None:
        """Call after each further backward pass within the optimizer's step."""
        if (move := self._moves.get(optimizer)) is not None:
            layout = move.layout
            with graph.without_autocast(layout.held):
                directions = _gradients(layout, [b for b in move.blocks if b.has_rows])
                self._projection.before_step(layout, directions, layout.norms(directions))

    def after_step(self, optimizer: Optimizer) -> None:
        if (move := self._moves.pop(optimizer, None)) is None:
            return
        allowed = {}
        if move.blocks:
            with torch.no_grad(), graph.without_autocast(move.layout.held):
                allowed = self._projection.after_step(
                    move.layout, move.blocks, move.copies, optimizer, self._held.groups()
                )
        if (step := self._open) is not None:
            step.allowed |= {block: norm / move.scale for block, norm in allowed.items()}
            _sample(step, move.copies, move.scale)
            step.taken = True
            step.waiting.discard(optimizer)
            if not step.waiting:
                self.finish()

    def finish(self) -> None:
        """Learn from the open step, if any optimizer has taken it. The others are sitting out."""
        step, self._open = self._open, None
        if step is None or not step.taken:
            return
        core, sample = self._core, step.sample
        rates = self._held.learning_rates()
        with torch.no_grad(), graph.without_autocast(sample.tensors):
            reading, probed = step.reading._replace(norms=step.norms), step.reading.probes.limits
            gain = traits.steady_gain(self._held.optimizers) if probed else 0.0
            learned = core.commit(reading, max(rates), gain)
            if not learned.active and not any(step.norms.values()):
                return
            sample.layout.settle(step.allowed)
            self._mean.add(sample, step.entries)
            count = self._log.steps + 1
            observe = functools.partial(self._mean.observe, sample)
            report = self._reporter.record(
                count, core, learned, sample.layout, step.allowed, rates, observe
            )
        self._log.add(report)

    @staticmethod
    def require_loadable(saved: Mapping[str, Any]) -> None:
        """Raise unless this is all that `saved` returned."""
        dict(saved["duals"]), Reporter(saved["report"]), GradientMean(saved["gradient"])

    def saved(self) -> dict[str, Any]:
        return {
            "duals": [list(pair) for pair in self._projection.duals.items()],
            "report": self._reporter.saved(),
            "gradient": self._mean.saved(),
        }

    def _begin(
        self, reading: Reading, layout: Layout, measured: Layout, optimizer: Optimizer
    ) -> Norms:
        """Open a step for the waiting batches, unless it is not finite."""
        core, held, overflowed = self._core, self._held, not math.isfinite(reading.norm)
        finite = not overflowed and not any(map(math.isinf, reading.numbers))
        core.accumulation.close(stepped=finite)
        if finite and not (reading.norms and (reading.norm or reading.numbers)):
            warn_no_gradient()
        elif finite:
            if self._sample is None or self._sample.layout is not layout:
                self._sample = EntrySample(layout)
            core.follow(measured)
            self._open = _OpenStep(reading, self._sample, held.owners(reading.norms))
        elif not (overflowed and held.scaler_may_skip(optimizer, reading)):
            names = " or ".join(map(repr, reading.suspects(core.tasks.history.owners)))
            warn(
                f"The loss or gradient of task {names} is NaN or infinite. The balancer learns "
                "nothing from this step, but only a GradScaler or your loop can skip it."
            )
        return reading.norms

    def _report_plain_gradient(self, norms: Norms) -> None:
        """Warn once of a step that `combine` had no part in, unless there is nothing to balance."""
        core, held = self._core, self._held
        if self._warned or self._open or core.accumulation.lost or not any(norms.values()):
            return
        balances = (
            core.limits.by_name or core.tasks.settings.preference or len(core.tasks.names) > 1
        )
        # DeepSpeed steps once for each group of master copies.
        further_group = core.schedule.clock and held.copies()
        if (balances or not held.stepped.constraints) and not further_group:
            self._warned = True
            warn(
                "The optimizer is stepping on a gradient that did not come from its Balancer, so "
                "the losses are not balanced and no Limit is enforced. Take the loss from "
                "balancer.combine(losses)."
            )


def _gradients(layout: Layout, blocks: Iterable[ParameterBlock]) -> Directions:
    """`.grad` as the equalities allow it. Only a constrained block's is copied or made dense."""
    directions: Directions = {}
    for block in blocks:
        if block.projector is not None:
            directions |= directions_of([block], layout.gradient)
        elif (gradient := layout.gradient(block.params[0])) is not None:
            directions[block] = [gradient.coalesce().values() if gradient.is_sparse else gradient]
    return directions


def _sample(step: _OpenStep, directions: Directions, scale: float) -> None:
    """Keep the sampled entries of some gradients. A sparse one's values are not sampled."""
    entries = {
        p: step.sample.entries(p, vector)
        for block, own in directions.items()
        for p, vector in zip(block.params, own, strict=True)
        if vector.shape == p.shape
    }
    if entries:  # One copy of them all, since the optimizer may change `.grad`.
        joined = torch.cat(list(entries.values()))
        step.entries.append((list(entries), joined if scale == 1 else joined.div_(scale)))
