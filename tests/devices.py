"""Accelerators simulated on the CPU, with the rules that real ones enforce."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CPU = torch.device("cpu")
# These accept tensors on several devices, and answer on the device of the first.
MIXING = {"copy_", "backward", "view_as", "expand_as", "reshape_as"}
# These accept indices on the CPU.
INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}


class SimulatedDevices(TorchFunctionMode):
    """Within it, a CPU tensor can be labelled as on any device, by `.to` or `device=`.

    Labels pass to results. Operands on two devices, and float64 on "mps", raise as in torch.
    What runs inside a backward pass is not checked.
    """

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name in ("__get__", "__set__"):
            return attribute(function, *args)
        if name in ("to", "cpu", "type_as"):
            return moved(name, *args, **kwargs)
        if name == "numpy" and device_of(args[0]) != CPU:
            raise TypeError(f"can't convert {device_of(args[0])} device type tensor to numpy")
        if function is torch.autograd.grad:
            return tuple(map(labelled, function(*args, **kwargs), map(device_of, args[1])))
        old = torch.__version__ < "2.5"
        if old and name == "_fused_adamw_" and any(device_of(t).type == "mps" for t in args[0]):
            raise NotImplementedError("aten::_fused_adamw_ is not implemented for the MPS device")
        if name.startswith(("_foreach_", "_fused_")):
            lists = [a for a in args if isinstance(a, list | tuple) and a]
            devices = [common_device(name, row) for row in zip(*lists, strict=True)]
            result = function(*args, **kwargs)
            return result if name.endswith("_") else list(map(labelled, result, devices))

        operands = tensors_in([*args, *kwargs.values()])
        if kwargs.get("device") is not None:
            device, kwargs["device"] = torch.device(kwargs["device"]), CPU
        else:
            device = common_device(name, operands)
        result = function(*args, **kwargs)
        if isinstance(result, Tensor) and any(result is t for t in operands):
            return result if "device" not in kwargs else moved("to", result, device)
        for tensor in tensors_in(result):
            labelled(tensor, device)
        return result


def tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def device_of(tensor):
    return getattr(tensor, "simulated_device", CPU)


def labelled(tensor, device):
    if isinstance(tensor, Tensor):
        if device.type == "mps" and tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        tensor.simulated_device = device
    return tensor


def common_device(name, operands):
    tensors = tensors_in(operands)
    if name in MIXING:
        return device_of(tensors[0])
    if name in INDEXING:
        tensors[1:] = [t for t in tensors[1:] if t.is_floating_point() or device_of(t) != CPU]
    # A scalar on the CPU may join in arithmetic on any device, unless it is written to.
    strict = name in ("stack", "cat")
    written = tensors[:1] if name in INDEXING or name.endswith("_") != name.endswith("__") else []
    devices = {device_of(t) for t in tensors if strict or t.ndim or device_of(t) != CPU}
    devices |= set(map(device_of, written))
    if len(devices) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}: {devices}")
    return devices.pop() if devices else CPU


def attribute(function, tensor, *value):
    name, device = function.__self__.__name__, device_of(tensor)
    if name == "device":
        return device
    if name in ("is_cpu", "is_cuda", "is_mps"):
        return name == f"is_{device.type}"
    if value and isinstance(value[0], Tensor):
        common_device("cat", [tensor, *value])
    return labelled(function(tensor, *value), device)


def moved(name, tensor, *args, copy=False, **kwargs):
    device, dtype = CPU if name == "cpu" else device_of(tensor), tensor.dtype
    for target in (*args, kwargs.get("device"), kwargs.get("dtype")):
        if isinstance(target, Tensor):
            device, dtype = device_of(target), target.dtype
        elif isinstance(target, torch.dtype):
            dtype = target
        elif isinstance(target, str | torch.device):
            device = torch.device(target)
    if device_of(tensor).type == "mps" and dtype == torch.float64:
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
    return labelled(tensor.to(dtype, copy=copy or device != device_of(tensor)), device)
