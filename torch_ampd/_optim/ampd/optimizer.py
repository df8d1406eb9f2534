"""The optimizer for minibatch training."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_ampd._autograd import graph
from torch_ampd._autograd.losses import Losses, Named, read_batch, warn_no_gradient, warn_not_finite
from torch_ampd._autograd.stamps import Stamps, stamps, written
from torch_ampd._autograd.weighted_sum import is_weighted_sum
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.entries import plain_sum
from torch_ampd._balancing.probing import read_extra_passes
from torch_ampd._balancing.records import Averaging, Batch, Model, Reading
from torch_ampd._compat import torch_private
from torch_ampd._compat.traits import learning_rates
from torch_ampd._constraints.protocol import Constraint, limits_of, read_constraints
from torch_ampd._engine.balanced import Balanced
from torch_ampd._engine.engine import Engine
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._monitoring.reporter import Move
from torch_ampd._optim import integrity
from torch_ampd._optim.ampd import migration, own_backward, plain_gradient, update
from torch_ampd._optim.ampd.own_backward import OwnBackward
from torch_ampd._optim.ampd.path_gradient import PathGradient
from torch_ampd._optim.ampd.settings import read_settings
from torch_ampd._optim.ampd.spike_guard import SpikeGuard
from torch_ampd._optim.ampd.step_meter import StepMeter
from torch_ampd._optim.integrity import Expected
from torch_ampd._optim.multi_task_optimizer import MultiTaskOptimizer
from torch_ampd._parameters.blocks import Directions, ParameterBlock
from torch_ampd._parameters.layout import Layout
from torch_ampd._utils.notices import warn
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.preference import read_preference
from torch_ampd._weighting.task_settings import Settings, Weighting

# `AMPD` sets the step's length itself, so it wants a gradient whose norm is at most about 1.
_SIZE = GradientSize(unit_norm=True)


@dataclass
class _Tally:
    """A counter in an object of its own, since an assignment to Lightning's proxy would be lost."""

    made: int = 0  # The calls of `combine`, differentiated or not.


class AMPD(torch_private.NoticesGradScaler, Balanced, MultiTaskOptimizer):
    """An optimizer for several losses under constraints, to use where one would use Adam.

    Write `loss = optimizer.combine(losses)` in place of the sum of the losses, and train as usual.
    Each loss is then weighted by the size and direction of its gradient, so by default a loss's
    scale has no effect. The parameters are moved onto the linear constraints when the optimizer is
    built, and satisfy them after every step.

    Args:
        params: The tensors to train, or dicts that define groups of them. A group may set `lr`,
            `weight_decay`, `betas`, `eps`, `precondition` and `maximize`.
        lr: The learning rate: about how far an entry moves in a step, as in Adam.
        constraints: Any number of `Limit`s on entries of the losses, and of linear constraints on
            the parameters: `Bounds`, `FixedSum`, `LinearEquality` and `LinearInequality`.
        preference: How much each task matters, as numbers of at least 0: a dict by task name, or a
            list in the tasks' order. A task that a dict leaves out counts as 1.
        weight_decay: Decoupled weight decay, as in AdamW.
        max_reweight: Set it, to 1 or more, if the losses already carry weights of yours that should
            be kept. No loss's factor is then over this many times another's, apart from any
            `preference`. At 1, the tasks' gradient is that of their plain sum.
        weighting: A rule for the weights of the m tasks, in place of the paper's quadratic program.
            It is a function from the Gramian `(m, m)`, which holds the inner products of the tasks'
            gradients, to their weights `(m,)`. TorchJD's Gramian weightings fit as they are.
        refresh_every: How often each task's gradient is measured, which takes a backward pass for
            each. Given a number k, that happens in the first 20 steps and then in every kth. Unset,
            a budget of passes decides, which is the same for any number of tasks.
        extra_passes: Whether a gradient may be measured by an extra backward pass through the same
            graph. If `False`, the losses now and then take turns to have the ordinary pass alone.
            Unset, extra passes run only through graphs that are known to bear them. `True` skips
            that check, and the gradient may be wrong on a graph that does not.
        betas: The momentum, and the decay of the running mean of the squared gradient, as in Adam.
        eps: Added to the root of that mean before dividing by it, as in Adam.
        pull: How strongly the task weights are drawn to the preference. 0 leaves the quadratic
            program as the paper has it, and `math.inf` fixes the weights at the preference.
        normalize: Whether to divide each task's gradient by a running mean of its norm. If not, the
            losses' scales matter.
        precondition: Whether to divide each entry of the gradient by its running root mean square,
            as Adam does.
        maximize: Whether to raise the losses rather than lower them. It is refused beside a
            `Limit`.
        process_group: The ranks that train this model together. Given one, `combine` measures the
            losses over all of them. Unset, `combine` never communicates, unless `fully_shard` has
            sharded the parameters. `backward` always averages the gradients: over these ranks, or
            over all if this is unset.
    """

    _name = "AMPD"
    _takes_shards = True
    _extra_passes: bool | None = None
    _given = Settings()  # The constructor's settings, which fill in what a checkpoint lacks.

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        constraints: Iterable[Constraint] = (),
        preference: Mapping[str, float] | Sequence[float] | Tensor | None = None,
        weight_decay: float = 0.0,
        max_reweight: float | None = None,
        weighting: Weighting | None = None,
        refresh_every: int | None = None,
        extra_passes: bool | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        pull: float = 3.0,
        normalize: bool = True,
        precondition: bool = True,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        constraints = read_constraints(constraints)
        settings = Settings(read_preference(preference), pull, normalize, max_reweight, weighting)
        core = Core.start(limits_of(constraints), _SIZE, settings, refresh_every)
        self._given = settings
        self._extra_passes = read_extra_passes(extra_passes)
        self._begin(Engine(core), SpikeGuard(), PathGradient([]), OwnBackward())
        defaults = {"lr": lr, "weight_decay": weight_decay, "betas": betas, "eps": eps}
        defaults = read_settings(defaults | {"precondition": precondition, "maximize": maximize})
        super().__init__(params, defaults, constraints, process_group)
        self._layout().move_onto_constraints()

    @torch_private.eager
    def combine(self, losses: Losses) -> Tensor:
        """Turn the losses into one scalar, to use as their sum would be.

        Several calls before one `step` add up. Under `torch.no_grad()` it returns the sum and
        records nothing.

        Args:
            losses: A dict by name, a list, or a 1-D tensor. An entry that a `Limit` names is not a
                task. A task sits this step out if its key is missing, or if its loss is `None`, is
                constant, is a mean over no labels, or has a zero gradient.

        Returns:
            A scalar whose value is the plain sum of the tasks' losses, and whose gradient is the
                balanced one. That gradient's norm is at most about 1, unless `max_reweight` is set
                or `normalize` is off.
        """
        limits = self._engine.core.limits.given
        named = read_batch(losses, limits)
        if not torch.is_grad_enabled():
            return plain_sum(named, limits, self._params()[0])
        return self._combine(named, Averaging.of(self._parameter_set, self.param_groups))[0]

    @torch_private.eager
    def observe(self, values: Mapping[Any, Any]) -> bool:
        """Give limits and tasks their values as measured elsewhere, such as on validation data.

        From then on, a limit is to hold for the observed values, and its entry in `combine`
        supplies the gradient. A task that gets worse on that data is held at its best, and one that
        is not learning is turned down. Call this as often or as rarely as you like. Ranks that
        `combine` together must all call it, and their values are averaged.

        Args:
            values: A dict by name. For a task, give a loss or an error, so that lower is better.
                For a limit, give a number, one number for each group, or `(indices, values)`. NaN
                marks what was not measured.

        Returns:
            Whether every limit in `values` is within its sides, which tells whether this checkpoint
                is one to keep. It is `False` if a limit's values are all NaN, or if the optimizer
                has limits and `values` names none.
        """
        latest_averaging = self._core.averaging
        averaging = latest_averaging or Averaging.of(self._parameter_set, self.param_groups)
        # Before the first batch there is no telling whether `backward` will join the ranks.
        learn = latest_averaging is not None or not averaging.apart
        return self._engine.observe(values, averaging, self._params()[0], self._log, learn=learn)

    @torch_private.eager
    def backward(self, losses: Losses, *, retain_graph: bool = False) -> None:
        """Like `combine(losses).backward()`, but for this optimizer's parameters alone.

        It averages the gradients over the ranks itself, so every rank must call it. It needs no
        `zero_grad` between steps, and accepts losses that a `GradScaler` has scaled.

        Args:
            losses: As for `combine`.
            retain_graph: Whether to keep the graph for another backward pass.

        Raises:
            TypeError: If `fully_shard` has sharded the parameters. Use `combine` there.
        """
        if is_weighted_sum(losses):
            return torch.autograd.backward(losses, retain_graph=retain_graph)  # type: ignore[arg-type]
        self._refuse_shards("backward", "Call optimizer.combine(losses).backward().")
        core, params, ranks = self._core, self._params(), self._ranks
        loss, batch, seed = self._own_backward.combined(losses, core, params, ranks, self._combine)
        if not core.accumulation.current(params):
            own_backward.clear(params, written(params, self._spent))
        try:
            core.accumulation.add(batch, params)
            return own_backward.differentiate(loss, batch, seed, params, ranks, retain_graph)
        except BaseException:
            self.zero_grad()
            raise

    @torch_private.eager
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the parameters by their `.grad`, and put them back on the linear constraints.

        If the gradient is not finite, it warns and changes nothing.

        Args:
            closure: An optional function of no arguments. It either returns the losses, which are
                then differentiated, or runs the backward pass itself.

        Returns:
            What the closure returned, or `None` without one.
        """
        returned = None if closure is None else self._call(closure)
        engine = self._engine
        params = self._params()
        layout = self._layout()
        accumulation = engine.core.accumulation
        with torch.no_grad(), graph.without_autocast(params):
            directions = layout.directions()
            if not accumulation.batches and not self._adopt_plain_gradient(directions):
                return returned
            reading = engine.read(layout, directions, layout)
            reading, factor = self._own_backward.revised(reading, accumulation.scaler_acted)
            move = self._move(layout, directions, reading, factor)
            accumulation.close(stepped=move is not None)
            self._spent.clear()
            self._spent.update(stamps(params))
            if move is not None:
                engine.watch.still_steps = 0 if any(move.rates) else engine.watch.still_steps + 1
                engine.finish(reading, move, self._log)
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear `.grad`, and forget the batches that went into it.

        Args:
            set_to_none: Whether to set each `.grad` to `None`, rather than fill it with zeros.
        """
        super().zero_grad(set_to_none)
        self._engine.core.accumulation.drop()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_extra_passes": self._extra_passes, "_given": self._given}

    def _begin(
        self, engine: Engine, guard: SpikeGuard, path: PathGradient, backward: OwnBackward
    ) -> None:
        """Start from these parts, which are new or come from a checkpoint."""
        self._engine = engine
        self._guard = guard
        self._path = path
        self._own_backward = backward
        self._tally = _Tally()
        self._spent: Stamps = {}  # Each `.grad` as the last step left it.

    def _combine(self, losses: Named | Tensor, averaging: Averaging) -> tuple[Tensor, Batch]:
        self._tally.made += 1
        params = self._params()
        model = Model(
            self._parameter_set,
            params,
            params,
            averaging,
            self._meter,
            self._extra_passes,
            skips_by_gradient=True,
        )
        return self._engine.combine(losses, model)

    def _move(
        self, layout: Layout, directions: Directions, reading: Reading, factor: float
    ) -> Move | None:
        """Step on `factor` times the directions. If that cannot be done, warn and return `None`.

        Whether and how the parameters move depends on `.grad` alone, so replicas stay alike.
        """
        tasks = self._engine.core.tasks
        groups = self.param_groups
        state = layout.state(self.state)
        norm = reading.norm
        if not math.isfinite(norm):
            warn_not_finite(reading.suspects(tasks.history.owners))
            return None
        if reading.empty:
            warn_no_gradient()
            return None
        if tasks.settings.normalize:
            factor *= self._guard.factor(factor * norm)
        moving = {
            block: vectors if factor == 1 else [factor * vector for vector in vectors]
            for block, vectors in directions.items()
            if reading.norms[block]
        }
        allowed: dict[ParameterBlock, Tensor] = {}
        for i, group in enumerate(groups if norm or not reading.only_measured else ()):
            reached = [block for block in directions if block.group == i]
            allowed |= update.step_group(layout, reached, moving, state, group)
        torch.clear_autocast_cache()
        moved = {block for block, length in reading.norms.items() if length}
        steps = self._log.steps + 1
        observe = functools.partial(self._path.observe, layout, moved, state, groups, steps)
        schedule = (*update.steady_state(groups[0]), THETA_FLOOR)
        rates = learning_rates(groups)
        return Move(layout, rates, allowed, observe, capped=factor < 1, schedule=schedule)

    def _meter(self) -> StepMeter:
        return StepMeter(self._layout(), self.state, self.param_groups)

    def _call(self, closure: Callable[[], Any]) -> Any:
        """Run a closure, and differentiate what it returns unless it has run a backward pass."""
        params, accumulation = self._params(), self._core.accumulation
        before = stamps(params)
        batches = set(accumulation.batches)
        made = self._tally.made
        try:
            with torch.enable_grad():
                returned = closure()
        except BaseException:
            self.zero_grad()
            raise
        ran = any(batch not in batches for batch in accumulation.batches)
        if returned is None or ran or self._ranks.on_any_shard(written(params, before)):
            return returned
        if self._tally.made == made or not isinstance(returned, Tensor) or returned.ndim:
            self.backward(returned)
        elif returned.requires_grad:  # It is `combine`'s scalar, unless Lightning has detached it.
            returned.backward()
        return returned

    def _adopt_plain_gradient(self, directions: Directions) -> bool:
        """Treat what `loss.backward()` left in `.grad` as one task. Says whether it left any."""
        if not self._ranks.on_any_shard(written(self._params(), self._spent)):
            if any(vector.any() for vectors in directions.values() for vector in vectors):
                warn("optimizer.step did nothing: there was no backward call since the last step.")
            elif directions:
                self._fill_state()
            return False
        batch = plain_gradient.adopt(directions, self._core, self._meter())
        self._core.accumulation.add(batch, ())
        return True

    def _notice_grad_scaler(self) -> None:
        self._own_backward.scaled = self._core.accumulation.scaler_acted = True

    def _layout(self) -> Layout:
        """The parameters' present layout. If it is new, their state is fitted to it first."""
        layout = self._parameter_set.layout(self.param_groups)
        if self._engine.core.follow(layout):
            update.fit_state(layout.blocks, layout.state(self.state))
        return layout

    def _start_group(self, group: dict[str, Any]) -> None:
        group.update(read_settings(group))
        self._core.limits.require_minimising(group)
        group.update(xi={}, gamma=update.steady_state(group)[1], theta=THETA_FLOOR)

    def _fresh_states(self) -> dict[Tensor, dict[str, Tensor]]:
        layout = self._parameter_set.layout(self.param_groups)
        members = (
            (layout.parameter_of[p], p, block) for block in layout.blocks for p in block.params
        )
        return {key: update.fresh_state(p, b) for key, p, b in members if not self.state.get(key)}

    def _saved_state(self) -> dict[str, Any]:
        saved = self._engine.saved()
        saved["report"]["progress"] |= {"points": self._path.points, "evenly_spaced": True}
        return saved | {"typical_norm": self._guard.typical, "scaled": self._own_backward.scaled}

    def _load_state(self, saved: dict[str, Any]) -> None:
        engine = Engine.loaded(saved, limits_of(self._constraints), _SIZE, self._given)
        self._begin(engine, *_own_parts(saved))

    def _expected_state(self) -> Callable[[Tensor, tuple[int, ...]], dict[str, Expected]]:
        layout = self._parameter_set.layout(self.param_groups)
        has_rows = {
            layout.parameter_of[p]: block.has_rows for block in layout.blocks for p in block.params
        }
        return lambda param, shape: update.expected_state(shape, has_rows.get(param))

    def _check_saved_group(self, group: dict[str, Any]) -> None:
        integrity.require_numbers(group, ("lr", "gamma", "theta"))
        read_settings(group | {"lr": 0.0})  # A schedule that has run out may leave it negative.
        self._core.limits.require_minimising(group)

    def _check_saved_state(self, saved: dict[str, Any]) -> None:
        Engine.require_loadable(saved, limits_of(self._constraints), _SIZE)
        _own_parts(saved)

    def _migrate(self, state_dict: dict[str, Any], header: dict[str, Any]) -> None:
        migration.from_format_1(state_dict, header)


def _own_parts(saved: dict[str, Any]) -> tuple[SpikeGuard, PathGradient, OwnBackward]:
    """The parts of `AMPD` other than its engine, from a checkpoint's state."""
    points: list[Tensor] | None = []  # A checkpoint of format 1 has no report, and so no points.
    if report := saved["report"]:
        points = report["progress"]["points"] if "evenly_spaced" in report["progress"] else None
    return SpikeGuard(saved["typical_norm"]), PathGradient(points), OwnBackward(saved["scaled"])
