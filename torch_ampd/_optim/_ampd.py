"""The optimizer for minibatch training."""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_ampd._checks import integer, number
from torch_ampd._constraints import Constraint
from torch_ampd._optim import _graph, _update
from torch_ampd._optim._balance import Balance, read_preference
from torch_ampd._optim._base import MultiTaskOptimizer, spread
from torch_ampd._optim._diagnostics import Diagnostics
from torch_ampd._optim._direction import Direction, NotFinite, find_direction
from torch_ampd._optim._layout import Layout, linked, signature
from torch_ampd._optim._losses import Losses, read_losses, warn, warn_no_gradient, warn_not_finite
from torch_ampd._optim._pending import Pending
from torch_ampd._optim._units import Unit, floats, norms
from torch_ampd._step import THETA_FLOOR

# The task that a plain `loss.backward()` counts as.
_PLAIN = "loss"

Stamps = dict[int, tuple[weakref.ref[Tensor], int]]


class AMPD(MultiTaskOptimizer):
    """Multi-task minibatch training under linear constraints, where one would use Adam.

    Call `backward(losses)` in place of `sum(losses).backward()`, then `step()`. The scale of a
    loss has no effect. The parameters are moved onto the constraints when the optimizer is
    built, and satisfy them after every step.

    Args:
        params: Tensors, or dicts that define groups. A group may set `lr`, `weight_decay`,
            `betas`, `eps` and `precondition`.
        lr: About how far an entry moves in a step, as in Adam.
        constraints: Any constraints.
        preference: How much each task matters: a dict by task name, or a list. Unset, equally.
        weight_decay: Decoupled weight decay, as in AdamW.
        refresh_every: Each task gets its own backward pass in one step out of this many, and in
            the first 20. The other steps take a single pass, with the weights found so far.
        betas: The momentum, which sets α, and the decay of the second moment.
        eps: Added to the root of the second moment, as in Adam.
        pull: How strongly the weights are drawn to the preference. 0 is the paper's QP, and
            `math.inf` fixes them.
        normalize: Whether to divide each task's gradient by a running mean of its norm.
        precondition: Whether to scale each entry by its second moment, as Adam does.
        process_group: The ranks to average gradients over. Unset, all of them.
    """

    _name = "AMPD"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        constraints: Iterable[Constraint] = (),
        preference: Mapping[str, float] | Sequence[float] | Tensor | None = None,
        weight_decay: float = 0.0,
        refresh_every: int = 10,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        pull: float = 3.0,
        normalize: bool = True,
        precondition: bool = True,
        process_group: Any = None,
    ) -> None:
        self._balance = Balance(
            read_preference(preference),
            number("pull", pull, finite=False),
            _flag("normalize", normalize),
            integer("refresh_every", refresh_every),
        )
        defaults = {"lr": lr, "weight_decay": weight_decay, "betas": betas, "eps": eps}
        defaults = _read_settings(defaults | {"precondition": precondition})
        super().__init__(params, defaults, constraints, process_group)
        layouts = [unit.layout for unit in self._units() if unit.layout is not None]
        for layout, x in [(layout, layout.feasible()) for layout in layouts]:
            if x is not None:
                layout.write(x)

    def backward(self, losses: Losses) -> None:
        """Differentiate the losses. Several calls before one `step` add up, task by task.

        Afterwards `.grad` holds the gradient of a weighted sum of the losses, which may be
        clipped or unscaled as usual.

        Args:
            losses: A dict by task name, a list, or a 1-D tensor. A task sits this step out if
                its key is missing, or its loss is `None`, constant or has a zero gradient.
        """
        tasks = self._ranks.tasks(read_losses(losses))
        self._balance.check_preference(list(tasks))
        present = {name: task for name, task in tasks.items() if task is not None}
        if self._run.steps == 0:
            _graph.refuse_reentrant_checkpoints(
                t.loss for t in present.values() if t.loss is not None
            )
        with torch.no_grad(), _graph.without_autocast(self._params()):
            pending = self._open(list(present))
            pending.names.update(dict.fromkeys(tasks))
            pending.loss_scale = _graph.common_factor(losses)
            for name, task in present.items():
                pending.losses[name] = task.value + pending.losses.get(name, 0.0)

            passes: dict[Any, Any] = {
                name: task.terms(pending.weights.get(name, 1.0)) for name, task in present.items()
            }
            if not pending.refresh:
                passes = {None: [term for terms in passes.values() for term in terms]}
            found = _graph.backward_passes(list(passes.values()), pending.params)
            try:
                for name, gradients in zip(passes, found, strict=True):
                    pending.add(name, self._ranks.total(gradients, pending.params))
                    del gradients  # Or they would stay in memory during the next pass.
                pending.publish()
            except BaseException:
                self.zero_grad()
                raise
            if pending.params and all(p.grad is None for p in pending.params):
                pending.params[0].grad = torch.zeros_like(
                    pending.params[0]
                )  # GradScaler needs one.
                pending.placeholder = True
        self._run.cache["own"] = _stamps(pending.params)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take one step. If a loss or gradient is not finite, warn and change nothing.

        Args:
            closure: Optional. It returns the losses, or calls `backward` itself.

        Returns:
            What the closure returned.
        """
        returned = None if closure is None else self._call(closure)
        with torch.no_grad(), _graph.without_autocast(self._params()):
            pending = self._current() or self._adopt_plain_gradients()
            if pending is None:
                return returned
            try:
                direction = find_direction(pending, self._balance, self, self._run.steps)
            except NotFinite as fault:
                warn_not_finite(fault.args)
            else:
                self._apply(pending, direction)
            self._close()
            self._run.cache["own"] = _stamps(pending.params)
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear `.grad` and the task gradients."""
        super().zero_grad(set_to_none)
        self._close()

    def _call(self, closure: Callable[[], Any]) -> Any:
        """Run a closure, and `backward` on its losses unless it has run one."""
        params = self._params()
        before, own = _stamps(params), self._run.cache.get("own")
        try:
            with torch.enable_grad():
                returned = closure()
        except BaseException:
            self.zero_grad()
            raise
        differentiated = self._run.cache.get("own") is not own or _written(params, before)
        if returned is not None and not differentiated:
            self.backward(returned)
        return returned

    def _open(self, present: list[str]) -> Pending:
        """The gradients gathered so far for this step, or a new start."""
        pending = self._current()
        if pending is not None:
            pending.follow_edits()
            return pending
        params = self._params()
        if _written(params, self._run.cache.get("own", {})):
            warn(
                "optimizer.backward is discarding gradients from another backward call. Pass every "
                "loss to optimizer.backward, and call optimizer.zero_grad() before it."
            )
        for p in params:
            p.grad = None
        return self._start(
            self._balance.due(self._run.steps, present), self._balance.loss_weights()
        )

    def _start(self, refresh: bool, weights: dict[str, float]) -> Pending:
        units = self._units()
        buffers = self._cached("buffers", units, dict)
        pending = Pending(units, refresh, weights, self._balance.reach, buffers)
        self._run.cache["pending"] = pending
        return pending

    def _current(self) -> Pending | None:
        """The pending gradients, unless `.grad` was cleared behind our back, as by the model."""
        pending: Pending | None = self._run.cache.get("pending")
        if pending is not None and any(_changed(p, self._run.cache["own"]) for p in pending.params):
            grads = (p.grad for p in pending.params if p.grad is not None)
            if not any(g.any() for g in grads):
                self._close()
                return None
        return pending

    def _close(self) -> None:
        if (pending := self._run.cache.pop("pending", None)) is not None:
            pending.release()

    def _adopt_plain_gradients(self) -> Pending | None:
        """Treat what `loss.backward()` left in `.grad` as one task."""
        params = self._params()
        if not _written(params, self._run.cache.get("own", {})):
            if any(p.grad is not None and p.grad.any() for p in params):
                warn("optimizer.step did nothing: there was no backward call since the last step.")
            return None
        if self._balance.preference is not None or self._balance.tasks.keys() - {_PLAIN}:
            raise ValueError(
                "These gradients come from loss.backward(), which has already mixed the tasks. "
                "Call optimizer.backward(losses) in its place."
            )
        if not self._balance.tasks:
            warn(
                "These gradients come from loss.backward(), so AMPD trains on them as a single "
                "task. To balance several, call optimizer.backward(losses) in its place."
            )
        pending = self._start(True, {})
        pending.names[_PLAIN], pending.losses[_PLAIN], pending.plain = None, torch.zeros(()), True
        pending.reach = {unit: [_PLAIN] for unit in pending.units}
        return pending

    def _apply(self, pending: Pending, direction: Direction) -> None:
        reached = [u for u in pending.units if any(p.grad is not None for p in u.params)]
        if pending.placeholder and not direction.vectors:
            warn_no_gradient()
            return
        # The update overwrites the directions, and the blocked part of these is still needed.
        kept = {
            unit: vector.clone()
            for unit, vector in direction.vectors.items()
            if unit.layout is not None and not unit.layout.region.affine
        }
        allowed = {}
        for i, group in enumerate(self.param_groups):
            units = [unit for unit in reached if unit.group == i]
            moving = {unit: direction.vectors[unit] for unit in units if unit in direction.vectors}
            _update.decay_weights(units, group)
            _update.move(moving, self.state, group)
            for unit in units:
                if unit.layout is not None and (unit in moving or group["weight_decay"]):
                    part = _update.dual_update(unit, kept.get(unit), self.state, group)
                    allowed |= {} if part is None else {unit: part.norm()}
            group["gamma"] = _update.schedule(group["betas"][0])[1]
        torch.clear_autocast_cache()
        if direction.weights:
            self._run.steps += 1
            self._run.report = self._reporter(pending, direction, allowed)

    def _reporter(
        self, pending: Pending, direction: Direction, allowed: dict[Unit, Tensor]
    ) -> Callable[[], Diagnostics]:
        """Keep the few numbers that the diagnostics need, and no gradient."""
        step, names, beta = (
            self._run.steps,
            tuple(self._balance.named),
            self.param_groups[0]["betas"][0],
        )
        losses = {} if pending.plain else {n: pending.losses[n] for n in direction.weights}
        units, scale, shrinkage = pending.units, pending.loss_scale, pending.shrinkage
        _, sizes, weights, to_raw = direction

        def report() -> Diagnostics:
            # A common factor was a GradScaler's if the gradients were later divided by it.
            factor = 1.0 if scale is None else scale.item()
            factor = factor if shrinkage != 1 and shrinkage * factor <= 1.001 else 1.0
            values = dict(zip(losses, floats(list(losses.values())), strict=True))
            parts = sizes | dict(zip(allowed, floats(list(allowed.values())), strict=True))
            violations = [u.layout.region.violation(u.layout.read()) for u in units if u.layout]
            return Diagnostics(
                step,
                names,
                spread(names, values, math.nan) / factor,
                spread(names, weights, 0.0) / (sum(weights.values()) or 1.0),
                math.hypot(*floats(violations)),
                math.hypot(*(parts[unit] * to_raw[unit] for unit in to_raw)),
                *_update.schedule(beta),
                THETA_FLOOR,
            )

        return report

    def _units(self) -> list[Unit]:
        params = self._params()
        return self._cached("units", signature(params), lambda: self._build_units(params))

    def _build_units(self, params: list[Tensor]) -> list[Unit]:
        index = {p: i for i, p in enumerate(params)}
        group = {p: i for i, group in enumerate(self.param_groups) for p in group["params"]}
        constrained = {p for c in self._constraints for p in c.params}

        def unit(block: list[Tensor]) -> Unit:
            first, layout = block[0], None
            if first in constrained:
                build = lambda: Layout(block, self._constraints)  # noqa: E731
                layout = self._cached(f"layout {index[first]}", signature(block), build)
            return Unit(index[first], group[first], block, layout)

        return [unit(block) for block in linked(params, self._constraints)]

    def _start_group(self, group: dict[str, Any]) -> None:
        for key in ("constraints", "preference", "pull", "normalize", "refresh_every"):
            if key in group:
                raise ValueError(
                    f"{key} belongs to the whole optimizer: pass it to AMPD, not to a group."
                )
        group.update(_read_settings(group))
        group.update(xi={}, gamma=_update.schedule(group["betas"][0])[1], theta=THETA_FLOOR)

    def _saved_state(self) -> dict[str, Any]:
        return self._balance.saved()

    def _load_state(self, saved: dict[str, Any]) -> None:
        self._balance = Balance.loaded(saved)
        self._close()


def _stamps(params: Iterable[Tensor]) -> Stamps:
    """Identifies each `.grad` and its contents, without keeping it alive."""
    return {id(p): (weakref.ref(p.grad), p.grad._version) for p in params if p.grad is not None}


def _changed(param: Tensor, stamps: Stamps) -> bool:
    if param.grad is None or id(param) not in stamps:
        return param.grad is not None or id(param) in stamps
    known, version = stamps[id(param)]
    return known() is not param.grad or version != param.grad._version


def _written(params: Iterable[Tensor], stamps: Stamps) -> bool:
    """Whether any `.grad` has become something new, other than zero, since `stamps`."""
    grads = [p.grad.to_dense() for p in params if p.grad is not None and _changed(p, stamps)]
    return any(norms(grads, 1))


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return value


def _read_settings(given: dict[str, Any]) -> dict[str, Any]:
    betas = given["betas"]
    if not isinstance(betas, Sequence) or len(betas) != 2:
        raise TypeError(f"betas must be a pair of numbers, such as (0.9, 0.99), got {betas!r}.")
    betas = tuple(number(f"betas[{i}]", beta) for i, beta in enumerate(betas))
    if max(betas) >= 1:
        raise ValueError(f"betas must both be below 1, got {betas}.")
    return {
        "lr": number("lr", given["lr"]),
        "weight_decay": number("weight_decay", given["weight_decay"]),
        "betas": betas,
        "eps": number("eps", given["eps"], strict=True),
        "precondition": _flag("precondition", given["precondition"]),
    }
