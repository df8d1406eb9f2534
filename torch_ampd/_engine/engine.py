"""One step of training, from the losses to the step's record. Read it from top to bottom.

combine    chooses a factor for each loss, and returns a scalar with the weighted gradient
backward   is torch's own. On its way through that scalar, the batch joins the coming step
read       brings the losses and the norms of `.grad` to the host, which waits only here
the move   is `AMPD`'s update, or the step of the user's optimizer
finish     learns from the step, and tells those who listen
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_ampd._advice.loop_watch import LoopWatch
from torch_ampd._advice.run_record import RunRecord
from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.group_values import require_groups
from torch_ampd._autograd.losses import Named
from torch_ampd._autograd.weighted_sum import weighted_sum
from torch_ampd._balancing import observing
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.entries import Entries, batch_entries
from torch_ampd._balancing.lone_pass import LonePass, gives_way
from torch_ampd._balancing.probing import probe
from torch_ampd._balancing.records import Averaging, Batch, Model, Reading, Step
from torch_ampd._constraints.limit import Limit
from torch_ampd._measuring.measurement import Probes
from torch_ampd._monitoring.monitored import StepLog
from torch_ampd._monitoring.reporter import Move, Reporter, record_observation
from torch_ampd._parameters.blocks import Directions
from torch_ampd._parameters.flat_parameters import can_move
from torch_ampd._parameters.layout import Layout
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.task_settings import Settings


class Engine:
    """Does all of a step except moving the parameters.

    Attributes:
        core: The state that decides the factors.
        record: What the report needs.
        watch: Gives the warnings about the user's loop.
    """

    def __init__(self, core: Core, report: Mapping[str, Any] | None = None) -> None:
        self.core = core
        self.watch = LoopWatch()
        self._reporter = Reporter(report or {})
        self.record = RunRecord.loaded(report["run"]) if report and "run" in report else RunRecord()

    def combine(
        self,
        losses: Named | Tensor,
        model: Model,
        first: Batch | None = None,
        value_of: Callable[[Batch], Tensor] | None = None,
    ) -> tuple[Tensor, Batch]:
        """The scalar to differentiate, and the batch's record. Only a probe reads from a device.

        A line search gives the `first` evaluation of the same batch in this step, whose factors are
        then repeated, and asks for the `value_of` the batch in place of the plain sum.
        """
        core, params, averaging = self.core, model.params, model.averaging
        clock = core.schedule.clock
        core.averaging = averaging
        if first is None:
            core.accumulation.current(model.watched)
            self.watch.before_batch(model, core.accumulation.lost)
        with graph.without_autocast(params):
            entries = batch_entries(losses, core.limits.given, averaging.ranks, params[0].device)
            roster = core.tasks.roster(entries.named, entries.constant)
            limited = core.limits.batches(entries.limits) if entries.limits else {}
            if first is None:
                earlier = core.accumulation.probes(clock)
                probes, lone_request = probe(core, entries, roster, earlier, model)
                step_probes = earlier.merged(probes) if lone_request is None else Probes()
            else:
                probes, lone_request, step_probes = Probes(), None, first.step_probes
                limited = first.repeated(limited)
            weights = core.weigh(roster, limited, step_probes)
            batch = Batch(
                clock=clock,
                tasks=entries.tasks,
                sizes=entries.sizes,
                values=entries.values,
                probes=probes,
                step_probes=step_probes,
                weights=weights,
                averaging=averaging,
                limits=limited,
                unchecked=losses.unchecked if isinstance(losses, Named) else {},
            )
            lone = None
            if lone_request is not None:
                lone = LonePass(core, lone_request, weights, model)
                batch.applied = lone.applied
                self.watch.after_choosing_lone_passes(core.lone_pass_reason, model)
            value = value_of(batch).to(entries.local) if value_of else entries.plain_sum(losses)

        local = entries.local
        if not local.requires_grad and averaging != Averaging():
            # A rank with no gradient of its own must still join DDP's mean, or a lone pass's.
            local = passes.visiting(local, [p for p in params if can_move(p)])
        backward = functools.partial(self._backward, batch, entries.detached(), lone, model, first)
        scalar = weighted_sum(local, value + math.nan if probes.not_finite else value, backward)
        if lone is not None:
            lone.announce(scalar.grad_fn)
        return scalar, batch

    def _backward(
        self,
        batch: Batch,
        entries: Entries,
        lone: LonePass | None,
        model: Model,
        first: Batch | None,
        node: Any,
        gradient: Tensor,
    ) -> Tensor:
        """The factors on the entries, for the backward pass that has reached the scalar's node."""
        accumulation, weights = self.core.accumulation, batch.weights
        if batch in accumulation.batches or not graph.reaches_no_parameter(node, model.params):
            if first is None:
                accumulation.add(batch, model.watched)
            if not entries.differentiable:
                passes.give_a_gradient(model.params)
            if gives_way(node, model.params):
                batch.applied, weights = 0 * weights.factors, weights.silenced()
            elif lone is not None:
                lone.begin(node, gradient)
                weights = lone.weights
        factors = entries.factors(weights, batch.averaging.replicas)
        if model.skips_by_gradient:
            return factors.masked_fill(entries.local.isinf(), math.nan)
        return factors

    def read(self, layout: Layout, directions: Directions, measured: Layout) -> Reading:
        """The waiting batches and the norms of their gradient.

        `measured` holds the model's own parameters, of which `layout` may hold copies.
        """
        core, limits = self.core, self.core.limits
        batches = list(core.accumulation.batches)
        probes = core.accumulation.probes(core.schedule.clock)
        points = limits.gauge.read(measured, bool(probes.limits)) if limits.by_name else None
        unchecked = [pair for batch in batches for pair in batch.unchecked.items()]
        ranks = core.averaging.ranks if core.averaging else None
        news = [ranks.news] if ranks and ranks.news is not None else []

        # All that the host needs comes in one transfer, and is taken off its end in reverse.
        vectors = [batch.values for batch in batches] + [ends for _, ends in unchecked] + news
        norms, numbers = layout.read_norms(directions, vectors)
        if ranks and news:
            ranks.learn_late_names(numbers.pop(), news[0].device)
        for name, _ in reversed(unchecked):
            require_groups(limits.given[name], [numbers.pop(), numbers.pop()])
        return Reading(batches, probes, numbers, norms, points)

    def finish(self, reading: Reading, move: Move, log: StepLog) -> None:
        """Learn from a step that has been taken, and count it if anything came of it."""
        core, tasks = self.core, self.core.tasks
        earlier_names, rate = tasks.names, max(move.rates)

        # Lone passes' measurements count together, in the first step that has no such pass.
        lone_batches = sum([batch.applied is not None for batch in reading.batches])
        lone_passes = core.accumulation.lone_probes.count
        core.accumulation.lone_probes = reading.probes.compact() if lone_batches else Probes()
        probes = Probes() if lone_batches else reading.probes
        repeated = core.measured_again(probes) if probes.tasks or probes.limits else 0

        roster = Roster.merged(earlier_names, [batch.weights.roster for batch in reading.batches])
        losses, logged_losses = reading.losses(roster)
        weights = reading.weights(roster)
        present = tasks.commit(roster, probes, losses, core.schedule.clock, moved=rate > 0)
        limited = {}
        if core.limits.by_name:
            steady = move.steady_gain * weights.tasks.length
            new_tasks = roster.names[len(earlier_names) :]
            limited = core.commit_limits(reading, probes, rate, steady, new_tasks)
        core.schedule.tick(probes.refresh, repeated, lone_passes)
        core.schedule.requested |= move.capped

        self.record.side_passes += reading.probes.side_passes
        self.record.lone_passes += lone_batches
        self.record.add(core, None if lone_batches else weights, probes, rate)
        if probes.tasks:
            self.watch.after_probes(core, probes, reading)
        # Gradients that cancel exactly mark a solution, which is a step like any other.
        if reading.norm or lone_batches or (tasks.any_measured and np.any(present)):
            last = reading.batches[-1]
            applied = last.applied
            if applied is not None:
                applied = roster.spread(last.weights.roster.names, applied, 0)
            step = Step(reading.norms, logged_losses, present, limited, probes, weights, applied)
            move.layout.settle(move.allowed)
            log.add(self._reporter.record(log.steps + 1, core, step, move))

    def observe(
        self, values: Any, averaging: Averaging, like: Tensor, log: StepLog, *, learn: bool = True
    ) -> bool:
        """Take in values that were measured elsewhere. Ranks meet on the device of `like`."""
        observation = observing.observe(self.core, values, averaging, like.device, learn=learn)
        record_observation(log, self.core, observation)
        return observation.met

    def saved(self) -> dict[str, Any]:
        """The engine's part of a checkpoint's entry "state"."""
        report = self._reporter.saved() | {"run": self.record.saved()}
        return {"balancer": self.core.saved(), "report": report}

    @staticmethod
    def loaded(
        saved: Mapping[str, Any], limits: Sequence[Limit], size: GradientSize, given: Settings
    ) -> "Engine":
        """The inverse of `saved`. The `given` settings fill in what a checkpoint lacks."""
        return Engine(Core.loaded(saved["balancer"], limits, size, given), saved["report"])

    @staticmethod
    def require_loadable(
        saved: Mapping[str, Any], limits: Sequence[Limit], size: GradientSize
    ) -> None:
        """Raise what `loaded` would. Loading sets the limits' sides, so copies are loaded."""
        engine = Engine.loaded(saved, [copy.copy(limit) for limit in limits], size, Settings())
        engine.core.restarted()  # Starting a core checks its settings.
