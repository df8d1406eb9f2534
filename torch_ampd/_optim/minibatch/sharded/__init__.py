"""`AMPD` under `fully_shard`: the same step on each rank's slices, with sums over the ranks."""

from torch_ampd._optim.minibatch.sharded.layout import ShardedBlocks
from torch_ampd._optim.minibatch.sharded.probing import ShardedProber
from torch_ampd._optim.minibatch.sharded.sampling import ShardedSampler

__all__ = ["ShardedBlocks", "ShardedProber", "ShardedSampler"]
