"""Moving numbers between the host and a device. Each read makes the host wait for the device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def floats(*groups: Sequence[Tensor]) -> list[float]:
    """The entries of some groups of tensors, in order, read in one transfer.

    The tensors of one group are all scalars or all vectors.
    """
    devices = [t.device for group in groups for t in group if not t.is_cpu]
    device = devices[0] if devices else None
    parts: list[Tensor] = []
    for group in filter(None, groups):
        if device is not None:
            group = [t if t.device == device else on_device(t, device) for t in group]
        parts += group if group[0].ndim else [torch.stack(list(group))]
    if not parts:
        return []
    return (torch.cat(parts) if len(parts) > 1 else parts[0]).tolist()


def on_device(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on `device`, copied without waiting. Float64 becomes float32 on an Apple GPU."""
    if tensor.device == device:
        return tensor
    if device.type == "mps" and tensor.dtype == torch.float64:
        tensor = tensor.float()
    return tensor.to(device, non_blocking=device.type == "cuda")


def cpu_vector(values: Sequence[float] | np.ndarray) -> Tensor:
    """Numbers as a float64 tensor on the CPU, whatever torch's defaults are."""
    return torch.from_numpy(np.array(values, dtype=np.float64))
