"""Noticing a training loop in which the losses are not balanced as the user believes."""

from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Model, Reading
from torch_ampd._compat.torch_private import local_shard
from torch_ampd._measuring.measurement import Probes
from torch_ampd._parameters.flat_parameters import can_move
from torch_ampd._utils.host import floats
from torch_ampd._utils.notices import warn

# Loading or swapping weights moves them once or twice. An optimizer does so this often in a row.
_STRIKES = 3
# This many entries of each tensor are compared, to see whether it has moved.
_ENTRIES = 16

_FOREIGN_STEP = {
    "AMPD": "Another optimizer is moving these parameters, while AMPD only weighs the losses. "
    "Limits and constraints are then not enforced, and a line search is misled. Keep that "
    "optimizer, and use Balancer(optimizer).combine(losses) in place of AMPD.",
    "Balancer": "The parameters are moving, but the Balancer's optimizer never calls step(). The "
    "weights then learn nothing, and limits and constraints are not enforced. Build the Balancer "
    "on the optimizer whose step() moves them.",
}


class LoopWatch:
    """Watches the batches and steps, and gives each of its warnings once.

    Attributes:
        still_steps: How many steps in a row have had a learning rate of 0, and so moved nothing.
    """

    def __init__(self) -> None:
        self.still_steps = self._idle = self._strikes = 0
        self._entries = ""
        self._said: set[str] = set()

    def before_batch(self, model: Model, lost: int) -> None:
        """Warn if the parameters move although our steps have been `lost`, or moved nothing.

        One lost gradient is no sign of a fault, since SAM throws away every other one.
        """
        idle, before = self.still_steps + lost, self._idle
        self._idle = idle
        if idle < 2 or idle == before or self._strikes >= _STRIKES:
            return
        # A projected tensor is left out, since projecting changes its rounding.
        projected = {p for c in model.parameters.constraints for p in c.params}
        free = [local_shard(p).detach() for p in model.params if can_move(p) and p not in projected]
        # The entries are compared as text, in which a NaN equals itself.
        entries = repr(floats([p.reshape(-1)[:_ENTRIES] for p in free]))
        self._strikes = self._strikes + 1 if before >= 2 and entries != self._entries else 0
        self._entries = entries
        if self._strikes == _STRIKES:
            warn(_FOREIGN_STEP[model.parameters.owner])

    def after_choosing_lone_passes(self, reason: str, model: Model) -> None:
        if model.extra_passes is not False:
            self._say(
                "lone passes",
                f"The losses are measured by lone passes, because {reason}. Now and then a batch "
                "will train one task or none. If the graph does bear a second backward pass, say "
                "so with extra_passes=True. With extra_passes=False this notice goes.",
            )

    def after_probes(self, core: Core, probes: Probes, reading: Reading) -> None:
        """Warn of a gradient that was put on tensors which no loss leads to."""
        if core.tasks.history.owners or not reading.norm:
            return
        limited = any(limit.scales.values.any() for limit in core.limits.by_name.values())
        if not limited and not any(task.connected for task in probes.tasks.values()):
            self._say(
                "unconnected",
                "The optimizer's tensors have a gradient, but no loss depends on them, so nothing "
                "is balanced or limited. If they are master copies, as under DeepSpeed, name the "
                "model's own: Balancer(optimizer, params=model.parameters()).",
            )

    def after_plain_gradient(self) -> None:
        self._say(
            "plain gradient",
            "The optimizer is stepping on a gradient that did not come from its Balancer, so the "
            "losses are not balanced and no Limit is enforced. Take the loss from "
            "balancer.combine(losses).",
        )

    def _say(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            warn(message)
