"""The optimizer for minibatch training."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_ampd._autograd import graph, torch_private
from torch_ampd._autograd.losses import Losses, read_losses
from torch_ampd._autograd.weighted_sum import is_weighted_sum
from torch_ampd._constraints.protocol import Constraint, limits_of, read_constraints
from torch_ampd._core.checks import exact_device, flag, integer, number
from torch_ampd._core.notices import warn
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._optim.base import MultiTaskOptimizer
from torch_ampd._optim.flat_parameters import can_move, signature
from torch_ampd._optim.minibatch import combination, migration, own_backward, plain_gradient, update
from torch_ampd._optim.minibatch.accumulation import Accumulation, Batch, stamps, written
from torch_ampd._optim.minibatch.balancer import Balancer
from torch_ampd._optim.minibatch.blocks import (
    Directions,
    ParameterBlock,
    directions_of,
    make_blocks,
)
from torch_ampd._optim.minibatch.preference import Preference, read_preference
from torch_ampd._optim.minibatch.probing import Prober
from torch_ampd._optim.minibatch.report import Reporter
from torch_ampd._optim.minibatch.scales import SpikeGuard
from torch_ampd._optim.minibatch.schedule import RefreshSchedule
from torch_ampd._optim.minibatch.settings import read_settings
from torch_ampd._optim.minibatch.sharded import ShardedBlocks, ShardedProber
from torch_ampd._optim.minibatch.stepping import take_step
from torch_ampd._optim.ranks import Ranks, local_entries


@dataclass
class _Parts:
    """The owners of `AMPD`'s state, apart from torch's `state` and `param_groups`."""

    balancer: Balancer
    guard: SpikeGuard = field(default_factory=SpikeGuard)
    reporter: Reporter = field(default_factory=Reporter)
    accumulation: Accumulation = field(default_factory=Accumulation)
    bystanders: own_backward.Bystanders = field(default_factory=own_backward.Bystanders)
    scaled: bool | None = None  # Whether a `GradScaler` drives the steps. Unknown at first.


class AMPD(torch_private.NoticesGradScaler, MultiTaskOptimizer):
    """Multi-task minibatch training under constraints, where one would use Adam.

    Write `loss = optimizer.combine(losses)` in place of the sum of the losses, and train as
    usual. The scale of a loss has no effect. The parameters are moved onto the linear constraints
    when the optimizer is built, and satisfy them after every step.

    Args:
        params: Tensors, or dicts that define groups. A group may set `lr`, `weight_decay`,
            `betas`, `eps`, `precondition` and `maximize`.
        lr: About how far an entry moves in a step, as in Adam.
        constraints: Any constraints: limits on losses, and linear ones on parameters.
        preference: How much each task matters: a dict by task name, or a list. Unset, equally.
        weight_decay: Decoupled weight decay, as in AdamW.
        refresh_every: Each task's gradient is measured, by a backward pass of its own, in the
            first 20 steps and then in one step out of this many. Unset, the interval grows as
            the run settles.
        betas: The momentum, which sets α, and the decay of the second moment.
        eps: Added to the root of the second moment, as in Adam.
        pull: How strongly the weights are drawn to the preference. 0 is the paper's QP, and
            `math.inf` fixes them.
        normalize: Whether to divide each task's gradient by a running mean of its norm.
        precondition: Whether to scale each entry by its second moment, as Adam does.
        maximize: Whether to raise the losses rather than lower them.
        process_group: The ranks that train this model together. Given one, `combine` measures
            the losses over all of them; unset, it never communicates, unless `fully_shard` has
            sharded the parameters. `backward` always averages over these ranks, or over all.
    """

    _name = "AMPD"
    _takes_shards = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        constraints: Iterable[Constraint] = (),
        preference: Mapping[str, float] | Sequence[float] | Tensor | None = None,
        weight_decay: float = 0.0,
        refresh_every: int | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        pull: float = 3.0,
        normalize: bool = True,
        precondition: bool = True,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        constraints = read_constraints(constraints)
        every = None if refresh_every is None else integer("refresh_every", refresh_every)
        balancer = Balancer(
            read_preference(preference),
            number("pull", pull, finite=False),
            flag("normalize", normalize),
            RefreshSchedule(every),
            limits_of(constraints),
        )
        self._parts = _Parts(balancer)
        defaults = {"lr": lr, "weight_decay": weight_decay, "betas": betas, "eps": eps}
        defaults = read_settings(defaults | {"precondition": precondition, "maximize": maximize})
        super().__init__(params, defaults, constraints, process_group)
        projectors = [block.projector for block in self._blocks() if block.projector is not None]
        for projector, point in [(projector, projector.start()) for projector in projectors]:
            if point is not None:
                projector.move_to(point)

    @property
    def preference(self) -> Preference:
        """How much each task matters. It can be assigned during a run, and acts at once."""
        return self._parts.balancer.preference

    @preference.setter
    def preference(self, value: Mapping[str, float] | Sequence[float] | Tensor | None) -> None:
        self._parts.balancer.preference = read_preference(value)

    @torch_private.eager
    def combine(self, losses: Losses) -> Tensor:
        """One scalar, to use as the sum of the losses would be.

        Its value is the plain sum of the tasks' losses. Its gradient is the balanced one, whose
        norm is at most about 1. Several calls before one `step` add up. Under `torch.no_grad()`
        it returns the sum and records nothing.

        Args:
            losses: A dict by name, a list, or a 1-D tensor. An entry that a `Limit` names is not
                a task. A task sits this step out if its key is missing, or its loss is `None`,
                constant, a mean over no labels, or has a zero gradient.
        """
        named = read_losses(losses, self._parts.balancer.limits)
        if not torch.is_grad_enabled():
            return combination.plain_sum(named, self._parts.balancer.limits)
        together, count = self._sharded() or self._ranks.given, self._ranks.count
        loss, batch = self._combine(named, together, count if together else 1, count > 1)
        batch.local = count > 1 and not together
        return loss

    @torch_private.eager
    def backward(self, losses: Losses, *, retain_graph: bool = False) -> None:
        """Like `combine(losses).backward()`, for this optimizer's parameters alone.

        It averages the gradients over the ranks itself, so every rank must call it. It needs no
        `zero_grad` between steps, and accepts losses that a `GradScaler` has scaled.

        Args:
            losses: As for `combine`.
            retain_graph: Whether to keep the graph for another backward pass.
        """
        parts, params = self._parts, self._params()
        if is_weighted_sum(losses):
            return torch.autograd.backward(losses, retain_graph=retain_graph)  # type: ignore[arg-type]
        self._refuse_shards("backward", "Call optimizer.combine(losses).backward().")
        with torch.enable_grad():
            named = read_losses(losses, parts.balancer.limits)
            scale = own_backward.loss_scale(named, parts.scaled, self._ranks, params[0].device)
            if scale is not None:
                named = {name: x if x is None else x / scale for name, x in named.items()}
            loss, batch = self._combine(named, together=True, replicas=1, distributed=False)
        batch.source, batch.loss_scale = "backward", None if parts.scaled else scale
        if not parts.accumulation.current(params):
            own_backward.clear(params, parts.accumulation.foreign(params))
        parts.bystanders.watch(loss, params, self._run.steps)
        # Where a scaler's factor cannot be told from the losses, `.grad` keeps their size.
        seed = parts.balancer.total_scale() if parts.scaled else 1.0
        trainable = [p for p in params if can_move(p)]
        try:
            parts.accumulation.add(batch, params)
            own_backward.differentiate(
                loss, seed if scale is None else scale, trainable, self._ranks, retain_graph
            )
        except BaseException:
            self.zero_grad()
            raise
        return None if batch.sizes else combination.give_a_gradient(trainable)

    @torch_private.eager
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. If the gradient is not finite, warn and change nothing.

        Args:
            closure: Optional. It returns the losses, or runs the backward pass itself.

        Returns:
            What the closure returned.
        """
        returned = None if closure is None else self._call(closure)
        parts, params, blocks = self._parts, self._params(), self._blocks()
        sharded, state = blocks if isinstance(blocks, ShardedBlocks) else None, self._state(blocks)
        with torch.no_grad(), graph.without_autocast(params):
            directions = directions_of(blocks, sharded.gradient if sharded else lambda p: p.grad)
            if not parts.accumulation.batches and not self._adopt_plain_gradient(directions):
                return returned
            count, clock = self._run.steps + 1, parts.balancer.schedule.clock
            owners = parts.accumulation, parts.balancer, parts.guard
            step = take_step(count, blocks, directions, *owners, state, self.param_groups)
            if step is not None:
                if sharded:
                    sharded.settle(step.allowed)
                record = parts.reporter.record(step, parts.balancer, state, self.param_groups)
                self._run.steps, self._run.report = count, record
        parts.scaled = parts.accumulation.scaler_acted
        parts.accumulation.close(params, stepped=parts.balancer.schedule.clock > clock)
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear `.grad`, and forget the batches that went into it."""
        super().zero_grad(set_to_none)
        self._parts.accumulation.drop()

    def _combine(
        self, losses: dict[str, Tensor | None], together: bool, replicas: int, distributed: bool
    ) -> tuple[Tensor, Batch]:
        parts, params = self._parts, self._params()
        ranks = self._ranks if together else None
        if ranks is None:
            agreed = local_entries(losses)
        else:
            agreed = ranks.entries(losses, parts.balancer.limits, exact_device(params[0].device))

        prober = functools.partial(self._prober, ranks, losses.values())
        with graph.without_autocast(params):
            return combination.combine(
                losses,
                agreed,
                parts.balancer,
                parts.accumulation,
                prober,
                params,
                replicas,
                distributed=distributed,
            )

    def _prober(self, ranks: Ranks | None, losses: Collection[Tensor | None]) -> Prober:
        if isinstance(blocks := self._blocks(), ShardedBlocks):
            return ShardedProber(blocks, self._state(blocks), self.param_groups, losses)
        return Prober(blocks, self.state, self.param_groups, ranks)

    def _call(self, closure: Callable[[], Any]) -> Any:
        """Run a closure, and `backward` on its losses unless it has run a backward pass."""
        params, accumulation = self._params(), self._parts.accumulation
        before, batches = stamps(params), list(accumulation.batches)
        try:
            with torch.enable_grad():
                returned = closure()
        except BaseException:
            self.zero_grad()
            raise
        ran = any(batch not in batches for batch in accumulation.batches)
        if (
            returned is not None
            and not ran
            and not self._ranks.on_any_shard(written(params, before))
        ):
            self.backward(returned)
        return returned

    def _adopt_plain_gradient(self, directions: Directions) -> bool:
        """Treat what `loss.backward()` left in `.grad` as one task. Says whether it left any."""
        balancer, accumulation = self._parts.balancer, self._parts.accumulation
        if not self._ranks.on_any_shard(accumulation.foreign(self._params())):
            if any(vector.any() for own in directions.values() for vector in own):
                warn("optimizer.step did nothing: there was no backward call since the last step.")
            elif directions:
                self._fill_state()
            return False
        prober = functools.partial(self._prober, None, ())
        accumulation.batches.append(plain_gradient.adopt(directions, balancer, prober))
        return True

    def _notice_grad_scaler(self) -> None:
        self._parts.scaled = self._parts.accumulation.scaler_acted = True

    def _blocks(self) -> list[ParameterBlock]:
        def build() -> list[ParameterBlock]:
            # Parameters that have been thawed, added or resized change the tasks' gradients.
            self._parts.balancer.schedule.requested |= "blocks" in self._run.cache
            self._check_constraints_are_held()
            given = self.param_groups, self._constraints, self._cached
            blocks = ShardedBlocks(*given, self._ranks) if self._sharded() else make_blocks(*given)
            update.fit_state(blocks, self._state(blocks))
            return blocks

        blocks = self._cached("blocks", signature(self._params()), build)
        if isinstance(blocks, ShardedBlocks):
            blocks.follow()
        return blocks

    def _state(self, blocks: list[ParameterBlock]) -> update.State:
        """The state, by the blocks' tensors."""
        return blocks.state(self.state) if isinstance(blocks, ShardedBlocks) else self.state

    def _start_group(self, group: dict[str, Any]) -> None:
        group.update(read_settings(group))
        if group["maximize"] and self._parts.balancer.limits:
            raise ValueError(
                "maximize=True would turn a Limit's gradient round too. Negate the tasks' losses."
            )
        group.update(xi={}, gamma=update.steady_state(group)[1], theta=THETA_FLOOR)

    def _fresh_states(self) -> dict[Tensor, dict[str, Tensor]]:
        blocks = self._blocks()
        held = blocks.held if isinstance(blocks, ShardedBlocks) else {}
        found = ((held.get(p, p), p, block) for block in blocks for p in block.params)
        return {key: update.fresh_state(p, b) for key, p, b in found if not self.state.get(key)}

    def _saved_state(self) -> dict[str, Any]:
        return {
            "balancer": self._parts.balancer.saved(),
            "typical_norm": self._parts.guard.typical,
            "scaled": self._parts.scaled,
            "report": self._parts.reporter.saved(),
        }

    def _load_state(self, saved: dict[str, Any]) -> None:
        balancer = Balancer.loaded(saved["balancer"], limits_of(self._constraints))
        self._parts = _Parts(balancer, SpikeGuard(saved["typical_norm"]), scaled=saved["scaled"])
        self._parts.reporter.load(saved["report"])

    def _migrate(self, state_dict: dict[str, Any], header: dict[str, Any]) -> None:
        migration.from_format_1(state_dict, header)
