"""The optimizers that a `Balancer` follows, the tensors that they step, and those it measures."""

import math
import reprlib
import sys
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_ampd._balancing.records import Reading
from torch_ampd._compat import traits
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._monitoring.monitored import Monitored
from torch_ampd._optim.balancer.reachable import require_reachable
from torch_ampd._parameters.blocks import Groups, ParameterBlock, params_of
from torch_ampd._parameters.layout import Layout
from torch_ampd._parameters.parameter_set import ParameterSet
from torch_ampd._parameters.ranks import Ranks

NAME = "Balancer"


class Followed:
    """The user's optimizers and parameters, checked. Building it changes none of them.

    Attributes:
        optimizers: The optimizers, without any wrappers.
        savers: The optimizers, or wrappers, whose checkpoints carry the balancer's state.
        stepped: The tensors that the optimizers step, with the constraints.
    """

    def __init__(
        self, optimizer: Any, params: Any, constraints: Sequence[Constraint], ranks: Ranks
    ) -> None:
        chains = _read_optimizers(optimizer)
        self.optimizers: list[Optimizer] = [chain[-1] for chain in chains]
        # SAM saves its own state, and not that of the optimizer inside.
        self.savers: list[Optimizer] = [
            link for link in chains[0] if link is chains[0][-1] or _saves_itself(link)
        ]
        self.stepped = ParameterSet(NAME, constraints, ranks, takes_shards=True)
        self._model = ParameterSet(NAME, (), ranks, takes_shards=True)
        self._params = [] if params is None else _read_params(params)
        self._known_layout: Callable[[], Layout | None] = _none
        stepped = params_of(self.groups())
        self.stepped.follow_shards([*stepped, *self._params])
        self.stepped.check(self.groups())
        counts = Counter(stepped)
        for constraint in constraints:
            if any(counts[p] > 1 for p in constraint.params):
                raise ValueError(
                    f"{constraint} is on a tensor that is stepped twice. List it only once."
                )
        for chain in chains:
            require_reachable(chain, constraints)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known_layout": _none}

    @property
    def obstacle(self) -> str:
        """What rules out side passes, although the graph does not show it."""
        under_deepspeed = self._params and "deepspeed" in sys.modules
        return "DeepSpeed takes any backward pass for its own" if under_deepspeed else ""

    def groups(self) -> Groups:
        """All the optimizers' groups, in order."""
        return [group for optimizer in self.optimizers for group in optimizer.param_groups]

    def copies(self) -> bool:
        """Whether the optimizers step master copies. DeepSpeed swaps those in after the start."""
        return bool(self._params) and not set(self._params) <= set(params_of(self.groups()))

    def measured(self) -> tuple[ParameterSet, Groups]:
        """The tensors that the losses' gradients are measured on. Usually the stepped ones."""
        groups = self.groups()
        if self._params and hasattr(self._params[0], "ds_id"):
            raise TypeError(
                "Balancer cannot measure parameters that DeepSpeed's ZeRO stage 3 has partitioned. "
                "Use stage 2 or lower, or torch.distributed.fsdp.fully_shard."
            )
        if self._params and set(self._params) != set(params_of(groups)):
            return self._model, [{"params": self._params}]
        return self.stepped, groups

    def saved_groups(self) -> Groups:
        """The tensors that a checkpoint must agree on. Master copies may be cut up in any way."""
        return [{"params": self._params}] if self._params else self.groups()

    def layout(self) -> Layout:
        """The layout of the stepped tensors.

        Its projectors keep no scratch memory between steps.
        """
        layout = self.stepped.layout(self.groups())
        if not layout.blocks and self.copies():
            raise ValueError(
                "The optimizer's master copies must have requires_grad=True, which marks them as "
                "being trained, but none has. Call requires_grad_() on each."
            )
        if layout is not self._known_layout():
            self._known_layout = weakref.ref(layout)
            for projector in filter(None, (block.projector for block in layout.blocks)):
                projector.release_scratch()
        return layout

    def measured_layout(self, stepped: Layout | None = None) -> Layout:
        """The measured tensors, given the layout of the stepped ones if that is at hand."""
        parameters, groups = self.measured()
        if parameters is self.stepped:
            return stepped or self.layout()
        return parameters.layout(groups)

    def blocks_of(self, optimizer: Optimizer, layout: Layout) -> list[ParameterBlock]:
        """The blocks of the layout that this optimizer steps."""
        if len(self.optimizers) == 1:
            return layout.blocks
        owners = self._group_owners()
        return [block for block in layout.blocks if owners[block.group] is optimizer]

    def owners(self, blocks: Collection[ParameterBlock]) -> set[Optimizer]:
        """The optimizers that step any of these blocks."""
        if len(self.optimizers) == 1 and blocks:
            return set(self.optimizers)
        owners = self._group_owners()
        return {owners[block.group] for block in blocks}

    def scaler_may_skip(self, optimizer: Optimizer, reading: Reading) -> bool:
        """Whether a `GradScaler` may be skipping this overflow, although `optimizer` is stepping.

        A fused optimizer is called all the same, and skips by itself. And among several optimizers,
        a scaler skips only those whose gradients have overflowed.
        """
        spoilt = self.owners([b for b, norm in reading.norms.items() if not math.isfinite(norm)])
        return hasattr(optimizer, "found_inf") or optimizer not in spoilt

    def _group_owners(self) -> list[Optimizer]:
        return [optimizer for optimizer in self.optimizers for _ in optimizer.param_groups]


def _saves_itself(wrapper: Any) -> bool:
    """Whether a wrapper's `state_dict` is of its own state, and not of the optimizer inside."""
    inherited = getattr(type(wrapper), "state_dict", None) is Optimizer.state_dict
    return inherited and "state" in vars(wrapper)


def _none() -> None:
    """Stands in for a dead weak reference. Unlike one, it can be pickled."""


def _read_optimizers(argument: Any) -> list[list[Any]]:
    """For each optimizer that the user gave, a chain: itself, and then each one that it wraps."""
    chains = list(
        map(traits.unwrapped, argument if isinstance(argument, list | tuple) else [argument])
    )
    for chain in chains:
        if isinstance(chain[-1], Monitored):
            raise TypeError(
                f"{type(chain[-1]).__name__} balances its losses itself, and needs no Balancer. "
                "Give it the constraints and the preference."
            )
    if not chains or not all(isinstance(chain[-1], Optimizer) for chain in chains):
        raise TypeError(
            "optimizer must be a torch.optim.Optimizer or a list of them, got "
            f"{reprlib.repr(argument)}. Build yours first, as in "
            "Balancer(torch.optim.SGD(model.parameters(), lr=0.1)). If a wrapper holds it, pass "
            "the one inside."
        )
    if len({chain[-1] for chain in chains}) < len(chains):
        raise ValueError("optimizer lists the same optimizer twice. List each one once.")
    return chains


def _read_params(params: Any) -> list[Tensor]:
    """The argument `params`, checked, as a list in which no tensor comes twice."""
    several = isinstance(params, Iterable) and not isinstance(params, Tensor | set)
    tensors = list(params) if several else [params]
    if not all(isinstance(p, Tensor) for p in tensors):
        raise TypeError(
            "params must be the model's tensors in a fixed order, such as model.parameters(), got "
            f"{reprlib.repr(params)}."
        )
    if not tensors:
        raise ValueError(
            "params is empty. If it was a generator such as model.parameters(), it may have been "
            "used up: make a new one."
        )
    return list(dict.fromkeys(tensors))
