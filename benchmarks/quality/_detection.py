"""A small DETR from ``transformers``, which finds one or two coloured boxes in a noisy image."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk
from benchmarks.quality._tasks import Losses, Split, Workload

SIDE, COLOURS, MOST_BOXES = 32, 3, 2
# DETR's own recipe: the weights of its losses, and the norm that its gradient is clipped to.
WEIGHTS, CLIP = {"loss_ce": 1, "loss_bbox": 5, "loss_giou": 2}, 0.1
NO_BOX = -1


class Detection(Workload):
    """The entries of the model's ``loss_dict``, for both decoder layers, times DETR's weights.

    So their plain sum is the loss that DETR trains on.
    """

    @property
    def metrics(self) -> list[str]:
        return ["class (cross-entropy)", "box (100 − IoU %)"]

    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        output = model.trunk[0](batch.inputs, labels=_labels(batch))
        names = [(name + layer, w) for layer in ("", "_0") for name, w in WEIGHTS.items()]
        return [weight * output.loss_dict[name] for name, weight in names], output.logits

    def errors(self, model: SharedTrunk, split: Split) -> list[float]:
        """Each box is judged by the query that overlaps it most."""
        output = model.eval().trunk[0](split.inputs, labels=_labels(split))
        colours, boxes = split.targets
        true, found = boxes.unsqueeze(2), output.pred_boxes.unsqueeze(1)
        (a, b), (c, d) = map(_corners, (true, found))
        common = (b.minimum(d) - a.maximum(c)).relu().prod(-1)
        union = true[..., 2:].prod(-1) + found[..., 2:].prod(-1) - common
        overlap = (common / union).amax(2)[colours != NO_BOX].mean()
        return [float(output.loss_dict["loss_ce"]), 100 * (1 - float(overlap))]


def _corners(boxes: Tensor) -> tuple[Tensor, Tensor]:
    centres, sizes = boxes.chunk(2, dim=-1)
    return centres - sizes / 2, centres + sizes / 2


def _labels(split: Split) -> list[dict[str, Tensor]]:
    return [
        {"class_labels": colours[colours != NO_BOX], "boxes": boxes[colours != NO_BOX]}
        for colours, boxes in zip(*split.targets, strict=True)
    ]


def _detr() -> nn.Sequential:
    from transformers import DetrConfig, DetrForObjectDetection, ResNetConfig

    backbone = ResNetConfig(
        embedding_size=16,
        hidden_sizes=[16, 32],
        depths=[1, 1],
        layer_type="basic",
        out_features=["stage2"],
    )
    sizes = {"layers": 2, "ffn_dim": 64, "attention_heads": 2}
    settings = {f"{part}_{k}": v for part in ("encoder", "decoder") for k, v in sizes.items()}
    config = DetrConfig(
        backbone_config=backbone,
        d_model=32,
        num_queries=4,
        num_labels=COLOURS,
        auxiliary_loss=True,
        dropout=0.0,
        **settings | {"encoder_layers": 1},
    )
    return nn.Sequential(DetrForObjectDetection(config).requires_grad_())


def _images(count: int, generator: torch.Generator) -> Split:
    shape = (count, MOST_BOXES)
    colours = torch.randint(COLOURS, shape, generator=generator)
    colours[torch.rand(count, generator=generator) < 0.5, -1] = NO_BOX
    low = torch.randint(18, (*shape, 2), generator=generator)
    sizes = torch.randint(7, 15, (*shape, 2), generator=generator)
    offsets = torch.arange(SIDE) - low.unsqueeze(3)
    across, down = ((offsets >= 0) & (offsets < sizes.unsqueeze(3))).float().unbind(2)
    channels = (colours.unsqueeze(2) == torch.arange(COLOURS)).float()
    images = torch.einsum("nbc,nby,nbx->ncyx", channels, down, across)
    images += 0.1 * torch.randn(images.shape, generator=generator)
    return Split(images, [colours, torch.cat([low + sizes / 2, sizes], dim=2) / SIDE])


def detr() -> Workload:
    generator = torch.Generator().manual_seed(0)
    train, validation, test = (_images(count, generator) for count in (8000, 300, 300))
    return Detection(train, validation, test, [], _detr, features=0, clip=CLIP)
