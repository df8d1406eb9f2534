"""AMPD under DistributedDataParallel or FSDP: the training loop is the same as in one process.

Two CPU processes on this machine, over the loopback interface (``lo0`` on macOS):

    GLOO_SOCKET_IFNAME=lo torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 \\
        examples/distributed.py [--fsdp]

Data: 1,797 handwritten digits (Alpaydin and Kaynak, UCI), as shipped in scikit-learn.
"""

from __future__ import annotations

import argparse

import torch
import torch.distributed as dist

# This module must be imported before init_process_group. If torch imports it later, it keeps the
# process group alive, and gloo's threads can then abort the process as it exits.
import torch.distributed.nn
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel

from torch_ampd import AMPD, FixedSum


class Network(nn.Module):
    """Maps images `(B, 64)` to the digits' logits `(B, 10)` and a redrawing `(B, 64)`."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Linear(64, 64)
        self.classifier = nn.Linear(64, 10)
        self.decoder = nn.Linear(64, 64)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        features = self.filters(images).relu()
        return self.classifier(features), self.decoder(features)


def shard(network: Network) -> Network:
    """Leave each rank a slice of every parameter."""
    from torch.distributed.fsdp import fully_shard  # This needs torch 2.6 or later.

    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for module in (network.filters, network):
        fully_shard(module, mesh=mesh)
    return network


def train(images: Tensor, labels: Tensor, steps: int, fsdp: bool) -> Network:
    """Train on this rank's images, keeping each filter's sum at zero."""
    network = Network()
    model = shard(network) if fsdp else DistributedDataParallel(network)
    # Sharding replaces the parameters, so the constraint and the optimizer come after it.
    zero_sum = FixedSum(network.filters.weight, 0.0, dim=1)
    optimizer = AMPD(model.parameters(), lr=1e-2, constraints=[zero_sum])
    for _ in range(steps):
        rows = torch.randint(len(images), (32,))
        logits, drawing = model(images[rows])
        losses = {
            "label": F.cross_entropy(logits, labels[rows]),
            "reconstruction": F.mse_loss(drawing, images[rows]),
        }
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
    return network


@torch.no_grad()
def report(trained: Network, images: Tensor, labels: Tensor) -> None:
    """Print the scores on rank 0. Every rank must call this, because it gathers the weights."""
    network = Network()
    whole = StateDictOptions(full_state_dict=True)
    network.load_state_dict(get_model_state_dict(trained, options=whole))
    on_this_rank = sum(
        (parameter.to_local() if hasattr(parameter, "to_local") else parameter).numel()
        for parameter in trained.parameters()
    )
    parameters = nn.utils.parameters_to_vector(network.parameters())
    copies = [torch.empty_like(parameters) for _ in range(dist.get_world_size())]
    dist.all_gather(copies, parameters)
    if dist.get_rank() == 0:
        logits, drawing = network(images)
        print(f"held-out accuracy: {(logits.argmax(1) == labels).float().mean():.1%}")
        print(f"held-out pixel MSE: {F.mse_loss(drawing, images):.4f}")
        print(f"|Ax - b|: {network.filters.weight.sum(dim=1).norm():.1e}")
        print(f"parameters on this rank: {on_this_rank} of {len(parameters)}")
        if on_this_rank == len(parameters):
            print(f"difference between ranks: {(torch.stack(copies) - parameters).abs().max():.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--fsdp", action="store_true", help="shard the model with fully_shard")
    arguments = parser.parse_args()
    if not dist.is_torchelastic_launched():
        parser.error("start this script with torchrun; --help shows the command")

    pixels, classes = load_digits(return_X_y=True)
    images = torch.tensor(pixels, dtype=torch.float32) / 16
    labels = torch.tensor(classes)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    training, held_out = order[:1400], order[1400:]

    dist.init_process_group("gloo")
    try:
        torch.manual_seed(dist.get_rank())
        rank_rows = training[dist.get_rank() :: dist.get_world_size()]
        network = train(images[rank_rows], labels[rank_rows], arguments.steps, arguments.fsdp)
        report(network, images[held_out], labels[held_out])
        dist.barrier()
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
