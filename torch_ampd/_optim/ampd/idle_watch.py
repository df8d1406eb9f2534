"""Noticing that `AMPD` only supplies the weights, while another optimizer moves the parameters."""

from collections.abc import Sequence

from torch import Tensor

from torch_ampd._autograd.torch_private import local_shard
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._core.host import floats
from torch_ampd._core.notices import warn
from torch_ampd._parameters.flat_parameters import can_move

# Loading or swapping weights moves them once or twice. An optimizer does so this often in a row.
_STRIKES = 3
# The entries of each tensor that are compared.
_ENTRIES = 16


class IdleWatch:
    """Looks at the parameters only after gradients that `AMPD` did not move on. Warns once."""

    def __init__(self) -> None:
        self._still_steps = 0  # At a learning rate of 0, in a row.
        self._idle = self._strikes = 0
        self._entries = ""

    def after_step(self, largest_rate: float) -> None:
        self._still_steps = 0 if largest_rate else self._still_steps + 1

    def check(self, params: Sequence[Tensor], constraints: Sequence[Constraint], lost: int) -> None:
        """Call with each batch, given how many gradients in a row had no step at all."""
        idle, before = self._still_steps + lost, self._idle
        self._idle = idle
        if not idle or idle == before or self._strikes >= _STRIKES:
            return
        projected = {p for c in constraints for p in c.params}  # Their rounding changes anyway.
        own = [local_shard(p).detach() for p in params if can_move(p) and p not in projected]
        # As text, a NaN equals itself.
        entries = repr(floats([p.reshape(-1)[:_ENTRIES] for p in own]))
        self._strikes = self._strikes + 1 if before and entries != self._entries else 0
        self._entries = entries
        if self._strikes == _STRIKES:
            warn(
                "Another optimizer is moving these parameters, while AMPD only weighs the losses. "
                "Limits and constraints are then not enforced, and a line search is misled. Keep "
                "that optimizer, and use Balancer(optimizer).combine(losses) in place of AMPD."
            )
