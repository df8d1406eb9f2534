"""The optimizer for minibatch training."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_ampd._autograd import graph
from torch_ampd._autograd.losses import Losses, read_losses, warn, warn_no_gradient, warn_not_finite
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._core.checks import flag, integer, number
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._optim.base import MultiTaskOptimizer
from torch_ampd._optim.flat_parameters import FlatParameters, linked, signature
from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.balance import Balance, read_preference
from torch_ampd._optim.minibatch.direction import Direction, NotFinite, find_direction
from torch_ampd._optim.minibatch.ledger import Ledger
from torch_ampd._optim.minibatch.pending import PLAIN, Pending
from torch_ampd._optim.minibatch.report import reporter
from torch_ampd._optim.minibatch.units import Unit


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
            flag("normalize", normalize),
            integer("refresh_every", refresh_every),
        )
        self._ledger = Ledger()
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
        tasks, params = self._ranks.tasks(read_losses(losses)), self._params()
        self._balance.check_preference(list(tasks))
        present = [name for name, task in tasks.items() if task is not None]
        with torch.no_grad(), graph.without_autocast(params):
            pending = self._ledger.current()
            if pending is None:
                self._ledger.clear(params)
                refresh = self._balance.due(self._run.steps, present)
                pending = self._ledger.open(self._units(), self._balance, refresh)
            else:
                pending.follow_edits()
            try:
                pending.gather(tasks, graph.common_factor(losses), self._ranks)
            except BaseException:
                self.zero_grad()
                raise
        self._ledger.claim(params)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. If a loss or gradient is not finite, warn and change nothing.

        Args:
            closure: Optional. It returns the losses, or calls `backward` itself.

        Returns:
            What the closure returned.
        """
        returned = None if closure is None else self._call(closure)
        params = self._params()
        with torch.no_grad(), graph.without_autocast(params):
            pending = self._ledger.current() or self._adopt_plain_gradients(params)
            if pending is None:
                return returned
            try:
                direction = find_direction(pending, self._balance, self, self._run.steps)
            except NotFinite as fault:
                warn_not_finite(fault.args)
            else:
                self._apply(pending, direction)
        self._ledger.close()
        self._ledger.claim(params)
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear `.grad` and the task gradients."""
        super().zero_grad(set_to_none)
        self._ledger.close()

    def _call(self, closure: Callable[[], Any]) -> Any:
        """Run a closure, and `backward` on its losses unless it has run one."""
        differentiated = self._ledger.watch(self._params())
        try:
            with torch.enable_grad():
                returned = closure()
        except BaseException:
            self.zero_grad()
            raise
        if returned is not None and not differentiated():
            self.backward(returned)
        return returned

    def _adopt_plain_gradients(self, params: list[Tensor]) -> Pending | None:
        """Treat what `loss.backward()` left in `.grad` as one task."""
        if not self._ledger.foreign(params):
            if any(p.grad is not None and p.grad.any() for p in params):
                warn("optimizer.step did nothing: there was no backward call since the last step.")
            return None
        if self._balance.preference is not None or self._balance.tasks.keys() - {PLAIN}:
            raise ValueError(
                "These gradients come from loss.backward(), which has already mixed the tasks. "
                "Call optimizer.backward(losses) in its place."
            )
        if not self._balance.tasks:
            warn(
                "These gradients come from loss.backward(), so AMPD trains on them as a single "
                "task. To balance several, call optimizer.backward(losses) in its place."
            )
        pending = self._ledger.open(self._units(), self._balance, refresh=True)
        pending.adopt()
        return pending

    def _apply(self, pending: Pending, direction: Direction) -> None:
        if pending.placeholder and not direction.vectors:
            warn_no_gradient()
            return
        reached = [u for u in pending.units if any(p.grad is not None for p in u.params)]
        allowed: dict[Unit, Tensor] = {}
        for i, group in enumerate(self.param_groups):
            units = [unit for unit in reached if unit.group == i]
            allowed |= update.step_group(units, direction.vectors, self.state, group)
        torch.clear_autocast_cache()
        if direction.weights:
            self._run.steps += 1
            schedule = update.schedule(self.param_groups[0]["betas"][0])
            tasks = tuple(self._balance.named)
            self._run.report = reporter(
                self._run.steps, tasks, pending, direction, allowed, schedule
            )

    def _units(self) -> list[Unit]:
        params = self._params()
        return self._cached("units", signature(params), lambda: self._build_units(params))

    def _build_units(self, params: list[Tensor]) -> list[Unit]:
        index = {p: i for i, p in enumerate(params)}
        group = {p: i for i, group in enumerate(self.param_groups) for p in group["params"]}
        constrained = {p for c in self._constraints for p in c.params}
        units = []
        for block in linked(params, self._constraints):
            first, layout = block[0], None
            if first in constrained:
                build = functools.partial(FlatParameters, block, self._constraints, strict=True)
                layout = self._cached(f"layout {index[first]}", signature(block), build)
            units.append(Unit(index[first], group[first], block, layout))
        return units

    def _start_group(self, group: dict[str, Any]) -> None:
        for key in ("constraints", "preference", "pull", "normalize", "refresh_every"):
            if key in group:
                raise ValueError(
                    f"{key} belongs to the whole optimizer: pass it to AMPD, not to a group."
                )
        group.update(_read_settings(group))
        group.update(xi={}, gamma=update.schedule(group["betas"][0])[1], theta=THETA_FLOOR)

    def _saved_state(self) -> dict[str, Any]:
        return self._balance.saved()

    def _load_state(self, saved: dict[str, Any]) -> None:
        self._balance = Balance.loaded(saved)
        self._ledger = Ledger()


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
        "precondition": flag("precondition", given["precondition"]),
    }
