"""A second device, "acc", on the CPU's memory, which is as strict about mixing devices as CUDA.

Its tensors are ordinary ones, and its backward passes run on autograd's device thread. Importing
this module registers it for good, so only a process of its own should.
"""

import collections
import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("acc")
torch.acc.get_rng_state = torch.acc.set_rng_state = lambda *_: None
ACC, aten = torch.device("acc:0"), torch.ops.aten
ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
SET = aten.set_.source_Storage_storage_offset
# These take indices on the CPU, and those refuse even a scalar from there.
INDEXING, JOINING = (
    ("index", "index_put", "index_put_", "_index_put_impl_"),
    ("cat", "stack", "dot"),
)
READS = ("_local_scalar_dense", "nonzero", "equal", "is_nonzero", "_unique2")


def tensors_in(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def share_memory(tensor: Tensor, host: Tensor) -> Tensor:
    """Make a tensor on the device a view of a CPU tensor's memory."""
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), ACC, memory.nbytes())
    storage.host = memory
    return SET.redispatch(ON_CPU, tensor, storage, host.storage_offset(), host.shape, host.stride())


def as_device(host: Tensor) -> Tensor:
    return share_memory(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def as_host(tensor: Tensor) -> Tensor:
    if tensor.device.type != "acc":
        return tensor
    place = tensor.storage_offset(), tensor.shape, tensor.stride()
    return torch.empty(0, dtype=tensor.dtype).set_(tensor.untyped_storage().host, *place)


def require_one_device(op: Any, args: Any, operands: list[Tensor], written: list[Tensor]) -> None:
    name = op.__name__.partition(".")[0]

    def exempt(t: Tensor) -> bool:
        index = name in INDEXING and not t.is_floating_point()
        return t.is_cpu and (index or (not t.ndim and name not in JOINING))

    bound = [*written, *args[: name in INDEXING], *(t for t in operands if not exempt(t))]
    if len(devices := {t.device for t in bound}) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device in {op}: {devices}")


def with_numbers_wrapped(op: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments, with a tensor on the CPU for each number that stands for a tensor.

    torch hands such a tensor to Python as a number, and only a few operations take that back.
    """
    if torch._C._should_allow_numbers_as_tensors(op.__name__.partition(".")[0]):
        return args
    return tuple(
        torch.tensor(x, dtype=torch.result_type(tensors_in(args)[0], x), device="cpu")
        if isinstance(x, int | float) and isinstance(parameter.type, torch.TensorType)
        else x
        for parameter, x in zip(op._schema.arguments, args, strict=False)
    )


def run_on_the_cpu(op: Any, *args: Any, **kwargs: Any) -> Any:
    args = with_numbers_wrapped(op, args)
    parameters, operands = op._schema.arguments, tensors_in((args, kwargs))
    given = dict(zip((p.name for p in parameters), args, strict=False)) | kwargs
    outputs = (p.name for p in parameters if p.alias_info and p.alias_info.is_write)
    written = tensors_in([given.get(name) for name in outputs])
    require_one_device(op, args, operands, written)
    hosts = {id(t): as_host(t) for t in operands}

    def swapped(x: Any) -> Any:
        return torch.device("cpu") if isinstance(x, torch.device) else hosts.get(id(x), x)

    result = op(*tree_map(swapped, args), **tree_map(swapped, kwargs))
    for t in written:
        if (host := hosts[id(t)]).shape != t.shape or host.data_ptr() != t.data_ptr():
            share_memory(t, host)
    originals = {id(hosts[id(t)]): t for t in written}

    def returned(x: Any) -> Any:
        if not isinstance(x, Tensor):
            return x
        return originals[id(x)] if id(x) in originals else as_device(x)

    return tree_map(returned, result)


def empty(size: Any, dtype: Any = None, memory_format: Any = None, **_: Any) -> Tensor:
    return as_device(torch.empty(size, dtype=dtype, device="cpu", memory_format=memory_format))


def empty_strided(size: Any, stride: Any, dtype: Any = None, **_: Any) -> Tensor:
    return as_device(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def copy(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
    as_host(target).copy_(as_host(source))
    return target


def resize(tensor: Tensor, size: Any, memory_format: Any = None) -> Tensor:
    return share_memory(tensor, as_host(tensor).resize_(size))


EVERYTHING, ATEN = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
EVERYTHING.fallback(run_on_the_cpu, "PrivateUse1")
ATEN.impl("empty.memory_format", empty, "PrivateUse1")
ATEN.impl("empty_strided", empty_strided, "PrivateUse1")
ATEN.impl("_copy_from", copy, "PrivateUse1")
ATEN.impl("resize_", resize, "PrivateUse1")
VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
for view in (SET, *(getattr(aten, name).default for name in VIEWS)):
    ATEN.impl(view, lambda *a, view=view, **k: view.redispatch(ON_CPU, *a, **k), "PrivateUse1")


def one_kernel_serves(lists: list[list[Tensor]]) -> bool:
    """CUDA's test of a foreach operation, which otherwise takes a kernel for each tensor."""

    def layout(t: Tensor) -> Any:
        return t.shape, [step for step, size in zip(t.stride(), t.shape, strict=True) if size != 1]

    alike = len({(t.device, t.dtype) for tensors in lists for t in tensors}) == 1
    return alike and all(
        layout(t) == layout(row[0]) for row in zip(*lists, strict=True) for t in row
    )


class Work(TorchDispatchMode):
    """Counts the kernels that CUDA would be given, the host's waits, and the peak of new bytes."""

    def __init__(self) -> None:
        super().__init__()
        self.counts, self._alive = collections.Counter(), {}

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.__name__.partition(".")[0]
        given, made = tensors_in((args, kwargs)), tensors_in(result)
        self._weigh(given, made)
        idle = op.is_view or "empty" in name or name == "_unsafe_view" or op.namespace != "aten"
        if idle or all(t.is_cpu for t in given + made):
            return result
        if (
            name in ("_to_copy", "copy_")
            and (source := given[name == "copy_"]).device != made[0].device
        ):
            self.counts["uploads" if source.is_cpu else "waits"] += 1
        elif name in READS:
            self.counts["waits"] += 1
        elif name.startswith("_foreach_"):
            lists = [
                argument for argument in args if isinstance(argument, list) and tensors_in(argument)
            ]
            self.counts["kernels"] += 1 if one_kernel_serves(lists) else len(lists[0])
        else:
            self.counts["kernels"] += 1
        return result

    def _weigh(self, given: list[Tensor], made: list[Tensor]) -> None:
        known = {id(t.untyped_storage()) for t in given} | self._alive.keys()
        for storage in (t.untyped_storage() for t in made if not t.is_cpu):
            if id(storage) not in known:
                self._alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, id(storage), None)
        self.counts["bytes"] = max(self.counts["bytes"], sum(self._alive.values()))
