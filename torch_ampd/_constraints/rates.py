"""Rates of decisions, with a gradient, so that a `Limit` can be put on them."""

import math
import reprlib
from typing import Any

import torch
from torch import Tensor

# This is the smooth step's width, as a share of the masked logits' mean size. A wider one would
# also push on examples far from the threshold, which costs accuracy. A narrower one would push on
# too few examples to carry over to new data.
_WIDTH = 0.5


def positive_rate(logits: Tensor, mask: Tensor | None = None) -> Tensor:
    """The share of the masked logits that are above 0, with the gradient of a smooth stand-in.

    The value counts the real decisions, so a `Limit` on it holds for those. The mask chooses the
    rate. Over the examples of one group it is their approval rate, over the true cases the recall,
    and over the other cases the rate of false alarms. For a threshold other than 0, subtract it
    from the logits.

    Args:
        logits: Floating-point scores of any shape, before the sigmoid.
        mask: Which logits count, as booleans of the same shape. Unset, they all do. The others,
            such as padding, may hold anything.

    Returns:
        A scalar from 0 to 1, in at least float32. It is NaN if the mask selects nothing, which a
            `Limit` takes for an absent value, or if a selected logit is NaN.

    Raises:
        TypeError: If `logits` is not a floating-point tensor, or `mask` not a boolean one.
        ValueError: If their shapes differ in more than dimensions of size 1.
    """
    if not isinstance(logits, Tensor) or not logits.is_floating_point():
        raise TypeError(
            f"logits must be a floating-point tensor, got {_described(logits)}. Pass the scores, "
            "not the decisions."
        )
    mask = torch.ones_like(logits, dtype=torch.bool) if mask is None else _checked(mask, logits)
    scores = logits.to(torch.promote_types(logits.dtype, torch.float32))
    count = mask.sum()
    smooth = _soft_steps(scores, mask & scores.isfinite()).sum()
    # A NaN among the scores is no decision, and makes the rate NaN.
    decisions = scores.detach().where(scores.isnan(), scores > 0)
    positives = decisions.where(mask, 0).sum() + (smooth - smooth.detach())
    return (positives / count.clamp(min=1)).masked_fill(count == 0, math.nan)


def _soft_steps(scores: Tensor, counted: Tensor) -> Tensor:
    """Steps of height 1 at 0, whose tails fall as a power, so that every score keeps a gradient.

    A score that is not `counted` has no gradient, and no effect on the others'.
    """
    scores = scores.where(counted, 0)
    width = _WIDTH * scores.detach().abs().sum() / counted.sum()
    scaled = scores / width.where(width > 0, 1)
    return scaled / (1 + scaled.square()).sqrt() / 2


def _checked(mask: Any, logits: Tensor) -> Tensor:
    """The user's mask, with the shape and on the device of the logits."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(
            f"mask must be a boolean tensor, got {_described(mask)}. Write a comparison, such as "
            "labels == 1."
        )
    if mask.squeeze().shape != logits.squeeze().shape:
        raise ValueError(
            f"mask must have the shape of logits, {tuple(logits.shape)}, got {tuple(mask.shape)}. "
            "Pick one column of the logits, or expand the mask."
        )
    return mask.to(logits.device).reshape(logits.shape)


def _described(value: Any) -> str:
    return f"dtype {value.dtype}" if isinstance(value, Tensor) else reprlib.repr(value)
