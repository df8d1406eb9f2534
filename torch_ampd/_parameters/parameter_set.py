"""An optimizer's constraints and ranks, and the views of its parameters that depend on them."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_ampd._constraints.protocol import Constraint
from torch_ampd._parameters import requirements, shards
from torch_ampd._parameters.blocks import Groups, make_blocks, params_of
from torch_ampd._parameters.flat_parameters import FlatParameters, linked, signature
from torch_ampd._parameters.layout import Layout
from torch_ampd._parameters.ranks import Ranks
from torch_ampd._parameters.sharded_layout import ShardedLayout


class ParameterSet:
    """Views of an optimizer's parameters: as blocks, or as one vector.

    Each view is built when it is asked for, and again whenever the parameters have changed. The
    methods take the parameter groups, since torch replaces those when it loads a checkpoint.

    Args:
        owner: The name of the public class, for errors.
        constraints: The optimizer's constraints.
        ranks: The processes that it works with.
        takes_shards: Whether it can train parameters under `fully_shard`.
    """

    def __init__(
        self, owner: str, constraints: Sequence[Constraint], ranks: Ranks, *, takes_shards: bool
    ) -> None:
        self.constraints = constraints
        self.ranks = ranks
        self.owner = owner
        self._takes_shards = takes_shards
        self._cache: dict[str, tuple[Any, Any]] = {}

    def check(self, groups: Groups) -> None:
        """Refuse constraints that these parameters cannot be kept on."""
        requirements.require_in_groups(groups, self.constraints)
        requirements.require_usable_devices(params_of(groups), self.constraints)

    def follow_shards(self, params: Sequence[Tensor]) -> None:
        """Adopt the ranks that `params` are sharded over, or refuse a sharding that is unfit."""
        for mesh in shards.meshes_of(params, self.owner, self._takes_shards):
            self.ranks.follow(mesh)

    def sharded(self, groups: Groups) -> bool:
        """Whether some parameters are sharded.

        It looks again each time, since Accelerate swaps sharded ones into a built optimizer.
        """
        if not self.ranks.sharded and self.ranks.running:
            self.follow_shards(params_of(groups))
        return self.ranks.sharded

    def layout(self, groups: Groups) -> Layout:
        """The parameters that can move, as blocks."""

        def build() -> Layout:
            requirements.require_in_groups(groups, self.constraints)
            if self.sharded(groups):
                return ShardedLayout(groups, self.constraints, self._cached, self.ranks)
            return Layout(make_blocks(groups, self.constraints, self._cached))

        layout: Layout = self._cached("layout", signature(params_of(groups)), build)
        layout.follow()
        return layout

    def flat(self, groups: Groups) -> FlatParameters:
        """The parameters that can move, as one vector."""
        params = params_of(groups)
        moving = {p for block in linked(params, self.constraints) for p in block}
        if not moving:
            raise ValueError(
                "Every parameter is frozen or lazy. Set requires_grad=True on at least one, and "
                "run a model with lazy modules once before building this optimizer."
            )
        params = [p for p in params if p in moving]
        return self._cached(
            "flat", signature(params), lambda: FlatParameters(params, self.constraints)
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}

    def _cached(self, name: str, key: Any, build: Callable[[], Any]) -> Any:
        """The result of `build`, which is kept under `name` until `key` changes."""
        if name not in self._cache or self._cache[name][0] != key:
            self._cache[name] = key, build()
        return self._cache[name][1]
