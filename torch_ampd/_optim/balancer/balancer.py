"""`AMPD`'s weights and constraints for any torch optimizer."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_ampd._autograd.losses import Losses, Named, read_batch
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.entries import plain_sum
from torch_ampd._balancing.probing import read_extra_passes
from torch_ampd._balancing.records import Averaging, Model
from torch_ampd._compat import torch_private, traits
from torch_ampd._constraints.protocol import Constraint, limits_of, read_constraints
from torch_ampd._engine.balanced import Balanced
from torch_ampd._engine.engine import Engine
from torch_ampd._measuring.meter import Meter
from torch_ampd._monitoring.monitored import StepLog
from torch_ampd._optim import checkpoint, integrity
from torch_ampd._optim.balancer.attachment import Attachment, Closure
from torch_ampd._optim.balancer.followed import NAME, Followed
from torch_ampd._optim.balancer.following import Follower
from torch_ampd._optim.balancer.repeated_closure import (
    Evaluations,
    weighted_value,
    weighted_value_alone,
)
from torch_ampd._parameters.blocks import params_of
from torch_ampd._parameters.ranks import Ranks
from torch_ampd._utils.checks import flag
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.preference import read_preference
from torch_ampd._weighting.task_settings import Settings, Weighting

_REMEDY = (
    "Build the Balancer as it was saved. To start its weights afresh, delete the entry "
    f"{checkpoint.KEY!r} of the checkpoint's first parameter group."
)


class Balancer(Balanced):
    """Balanced losses, limits and linear constraints, for the optimizer that you already have.

    Write `loss = balancer.combine(losses)` in place of the sum of the losses, and change nothing
    else. A `Balancer` has no `step`: it follows the optimizer's, and its state is saved and loaded
    with the optimizer's `state_dict`. The parameters are moved onto the linear constraints when it
    is built, and satisfy them after every step.

    Args:
        optimizer: Any torch optimizer, or a list of those that train one model together.
        constraints: Any number of `Limit`s on entries of the losses, and of linear constraints on
            the parameters: `Bounds`, `FixedSum`, `LinearEquality` and `LinearInequality`. A linear
            one is refused if the optimizer would stop at the wrong point under it.
        preference: How much each task matters, as numbers of at least 0: a dict by task name, or a
            list in the tasks' order. A task that a dict leaves out counts as 1.
        params: The model's parameters. Give them only if the optimizer steps master copies in their
            place, as under DeepSpeed.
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
        adaptive: Whether the optimizer divides by the gradient's size, as Adam does and SGD does
            not. If it does not, the factors change less, to keep its steps stable. Unset, the
            optimizer's class decides, and a class that is not known is tried on a small matrix.
        pull: How strongly the task weights are drawn to the preference. 0 leaves the quadratic
            program as the paper has it, and `math.inf` fixes the weights at the preference.
        normalize: Whether to make up for the sizes of the tasks' gradients. If not, the losses'
            scales matter.
        process_group: The ranks that train this model together. Given one, `combine` measures the
            losses over all of them. Unset, it never communicates, unless `fully_shard` has sharded
            the parameters.
    """

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        constraints: Iterable[Constraint] = (),
        preference: Mapping[str, float] | Sequence[float] | Tensor | None = None,
        params: Iterable[Tensor] | None = None,
        max_reweight: float | None = None,
        weighting: Weighting | None = None,
        refresh_every: int | None = None,
        extra_passes: bool | None = None,
        adaptive: bool | None = None,
        pull: float = 3.0,
        normalize: bool = True,
        process_group: Any = None,
    ) -> None:
        self._extra_passes = read_extra_passes(extra_passes)
        followed = Followed(optimizer, params, read_constraints(constraints), Ranks(process_group))
        self._follow(followed, adaptive)
        self._built_with = Settings(
            read_preference(preference), pull, normalize, max_reweight, weighting
        )
        self._begin(Engine(Core.start(self._limits, self._size, self._built_with, refresh_every)))
        for group in followed.groups():
            self._core.limits.require_minimising(group)
        # The optimizer may have loaded a checkpoint already.
        header = self._open(followed.savers[0].param_groups[0].get(checkpoint.KEY))
        followed.layout().move_onto_constraints()
        self._attachment = Attachment(followed.optimizers, followed.savers, self)
        if header is not None:
            self._load(header)

    @property
    def adaptive(self) -> bool:
        """Whether the optimizer is taken to divide by the gradient's size, as Adam does."""
        return self._size.adaptive

    @torch_private.eager
    def combine(self, losses: Losses) -> Tensor:
        """Turn the losses into one scalar, to use as their sum would be.

        Several calls before one step add up. Under `torch.no_grad()` it records nothing.

        Args:
            losses: A dict by name, a list, or a 1-D tensor. An entry that a `Limit` names is not a
                task. A task sits this step out if its key is missing, or if its loss is `None`, is
                constant, is a mean over no labels, or has a zero gradient.

        Returns:
            A scalar whose value is the plain sum of the tasks' losses, and whose gradient is the
                balanced one. That gradient is about as long as that of a sum of losses of like
                scale, and a lone task keeps its own. Inside the closure of LBFGS, the value is the
                weighted sum, whose factors stay fixed throughout the step.

        Raises:
            RuntimeError: If a newer `Balancer` has been built for the same optimizer.
        """
        followed, evaluations = self._followed, self._evaluations
        limits = self._engine.core.limits.given
        named = read_batch(losses, limits)
        parameters, groups = followed.measured()
        first = evaluations.repeated() if evaluations else None
        params = params_of(groups)
        if not torch.is_grad_enabled():
            if evaluations and evaluations.weighted and first:
                evaluations.note(first)
                return weighted_value_alone(Named.of(named), first)
            return plain_sum(named, limits, params[0])
        if not self._attachment.attached:
            raise RuntimeError(
                "This Balancer no longer follows its optimizer, since a newer one was built for "
                "that. Use the newer one, and give it all the losses."
            )
        if first is None:
            self._follower.finish()
        # Beside master copies, the model's own `.grad` may be freed before a step.
        watched = () if followed.copies() else params
        averaging = Averaging.of(parameters, groups)
        model = Model(
            parameters,
            params,
            watched,
            averaging,
            self._meter,
            self._extra_passes,
            followed.obstacle,
        )
        searching = evaluations is not None and evaluations.weighted
        value_of = functools.partial(weighted_value, first=first) if searching else None
        scalar, batch = self._engine.combine(named, model, first, value_of)
        if evaluations is not None:
            evaluations.note(batch)
        return scalar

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
                is one to keep. It is `False` if a limit's values are all NaN, or if the balancer
                has limits and `values` names none.
        """
        self._follower.finish()
        parameters, groups = self._followed.measured()
        averaging = Averaging.of(parameters, groups)
        return self._engine.observe(values, averaging, params_of(groups)[0], self._log)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "followed": self._followed,
            "extra_passes": self._extra_passes,
            "given": self._built_with,
            "saved": self._save(),
            "latest": self.diagnostics,
            "adaptive": self.adaptive,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._extra_passes = state["extra_passes"]
        self._built_with = state.get("given", Settings())
        self._follow(state["followed"], state["adaptive"])
        self._load(self._open(state["saved"]))
        self._log.resume(self._log.steps, state["latest"])
        self._attachment = Attachment(self._followed.optimizers, self._followed.savers, self)

    def _follow(self, followed: Followed, adaptive: bool | None) -> None:
        """Take on the optimizers, and find out what kind they are unless `adaptive` says."""
        self._followed = followed
        self._parameter_set = followed.stepped
        self._log = StepLog()
        self._limits = limits_of(followed.stepped.constraints)
        if adaptive is None:
            adaptive = all(map(traits.is_adaptive, followed.optimizers))
        line_search = any(map(traits.searches_a_line, followed.optimizers))
        self._size = GradientSize(False, flag("adaptive", adaptive), line_search)
        self._evaluations: Evaluations | None = None  # It is set while a step's closure is running.

    def _begin(self, engine: Engine, saved: Mapping[str, Any] | None = None) -> None:
        self._engine = engine
        self._follower = Follower(self._followed, engine, self._log, saved or {})

    def _meter(self) -> Meter:
        layout = self._followed.measured_layout()
        self._core.follow(layout)
        return Meter(layout)

    def _before_step(self, optimizer: Optimizer, closure: Closure | None) -> Closure | None:
        if closure is None:
            self._follower.before_step(optimizer)
        # A subclass's step may hand the closure on to its parent's, which calls the hooks again.
        if closure is None or getattr(closure, "func", None) == self._evaluate:
            return None
        evaluations = Evaluations(traits.searches_a_line(optimizer))
        return functools.partial(self._evaluate, optimizer, closure, evaluations)

    def _evaluate(
        self,
        optimizer: Optimizer,
        closure: Any,
        evaluations: Evaluations,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Run the user's closure for the optimizer, and then read the `.grad` that it left."""
        self._evaluations = evaluations
        accumulation = self._core.accumulation
        try:
            measured = accumulation.lone_probes.count
            result = closure(*args, **kwargs)
            # A line search must not follow one loss, so the lone passes all run before it begins.
            while evaluations.weighted and accumulation.lone_probes.count > measured:
                accumulation.close(stepped=True)
                evaluations.restart()
                measured = accumulation.lone_probes.count
                result = closure(*args, **kwargs)
        finally:
            self._evaluations = None
        if evaluations.count:
            self._follower.after_evaluation(optimizer)
        else:
            self._follower.before_step(optimizer)
        evaluations.end()
        return result

    def _after_step(self, optimizer: Optimizer) -> None:
        self._follower.after_step(optimizer)

    def _header(self) -> checkpoint.Header:
        """What a checkpoint must agree on: the model's shapes, and the constraints."""
        followed = self._followed
        shapes = checkpoint.describe(NAME, followed.saved_groups(), ())["shapes"]
        description = checkpoint.describe(NAME, followed.groups(), followed.stepped.constraints)
        return description | {"shapes": shapes}

    def _save(self) -> checkpoint.Encoded:
        self._follower.finish()
        state = self._engine.saved() | self._follower.saved()
        progress = {"steps": self._log.steps, "entries": self._parameter_set.ranks.saved()}
        return checkpoint.encoded(self._header() | progress | {"state": state})

    def _open(self, text: Any) -> checkpoint.Header | None:
        if text is None:
            return None
        expected = self._header()
        with integrity.reading():
            header = checkpoint.decoded(text, expected, _REMEDY)
            Engine.require_loadable(header["state"], self._limits, self._size)
            Follower.require_loadable(header["state"])
            integrity.require_numbers(header, ["steps"])
            Ranks(None).load(header["entries"])
        return header

    def _load(self, header: checkpoint.Header | None) -> None:
        self._log.resume(header["steps"] if header else 0)
        self._parameter_set.ranks.load(header["entries"] if header else ())
        if header is None:
            self._begin(Engine(self._core.restarted()))
        else:
            state = header["state"]
            self._begin(Engine.loaded(state, self._limits, self._size, self._built_with), state)
