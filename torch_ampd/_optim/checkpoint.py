"""The checkpoint format, and its migration from earlier ones.

A checkpoint has torch's two entries, `state` and `param_groups`, since torch's distributed
checkpoints keep no other. The first group's entry "torch_ampd" is a JSON text with these keys:

    format       4 from `AMPD` and `Balancer`, and 2 from the closure optimizers
    optimizer    "AMPD", "FullBatchAMPD", "AMPDQP" or "Balancer"
    shapes       for each group, each parameter's shape; null while a parameter is lazy
    constraints  for each, its "kind", the positions of its "params", its "fingerprint" and
                 the names of its "limits"
    steps        the number of steps taken
    moved        the positions of the parameters that have a state from some step
    entries      in a distributed run, the names of the losses so far, each with its size
    xi           each group's multipliers; the groups' own entries "xi" are None
    state        what the optimizer's `_saved_state` returns
    checksum     the CRC-32 of the others, as JSON with sorted keys. Version 1.1 wrote none

A `Balancer` puts the same text into its first optimizer's checkpoint, without "moved" and "xi".

The header is text for two reasons. Its numbers stay exact on a device with no float64, and it may
change its length where a checkpoint is loaded into a template. A tensor in it is written as
{"tensor": [dtype, shape, base64]}.

Bulky data, such as a number for each of a limit's many groups, is kept as NumPy arrays. With those,
the entry is a tuple of the text and the arrays, as tensors, and the text has
{"array": [position, dtype, shape, CRC-32]} for each. Distributed checkpoints keep a tuple whole, as
they do a text.

These formats are read:

    1  The header is a dict beside torch's entries. `ampd/migration.py` converts `AMPD`'s state.
    2  As above, with no arrays. `older_tasks` and `older_limits` convert the statistics.
    3  Format 2 with arrays.
    4  As above, with arrays or without.
"""

import base64
import functools
import json
import reprlib
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_ampd._constraints.protocol import Constraint
from torch_ampd._optim import integrity

KEY = "torch_ampd"
FORMAT = 4  # The newest format, which `AMPD` and `Balancer` write.
_WITH_ARRAYS = 3  # This format was written only with arrays, so one that lacks them is not whole.
_PLAIN = 2  # The closure optimizers need nothing newer, and still write this format.
# Fingerprints agree within this relative error, since a constraint's matrix that is computed again
# on another machine may differ by rounding.
_SAME = 1e-5
_REMEDY = "Build the optimizer as it was saved, or load the model's weights alone."

StateDict = dict[str, Any]
Header = dict[str, Any]
Encoded = str | tuple[Any, ...]


def describe(
    name: str, groups: Sequence[dict[str, Any]], constraints: Sequence[Constraint]
) -> Header:
    """The part of the header that says what a checkpoint was saved from."""
    index = {p: i for i, p in enumerate(p for group in groups for p in group["params"])}
    return {
        "optimizer": name,
        "shapes": [[None if is_lazy(p) else list(p.shape) for p in g["params"]] for g in groups],
        "constraints": [
            {
                "kind": _kind(c),
                "params": [index[p] for p in c.params],
                "fingerprint": c.fingerprint(),
                "limits": [limit.name for limit in c.loss_limits()],
            }
            for c in constraints
        ],
    }


def encoded(header: Header) -> Encoded:
    """The header as the checkpoint's entry: a text, or a tuple of a text and its arrays."""
    arrays: list[Tensor] = []
    plain = json.loads(json.dumps(header, default=functools.partial(_encode, arrays)))
    plain = {"format": FORMAT if "balancer" in header["state"] else _PLAIN} | plain
    text = json.dumps(plain | {"checksum": _checksum(plain)})
    return (text, *arrays) if arrays else text


def decoded(entry: Any, expected: Header, remedy: str) -> Header:
    """The inverse of `encoded`. Refuses a checkpoint that is damaged or does not fit `expected`.

    `expected` comes from `describe`, and `remedy` ends the message for a checkpoint that does not
    fit.
    """
    text, *arrays = entry if isinstance(entry, tuple | list) and entry else [entry]
    faults: list[int] = []
    try:
        header = json.loads(text, object_hook=functools.partial(_decode, arrays, faults))
    except (TypeError, ValueError):
        header = None
    if not isinstance(header, dict):
        raise ValueError(
            f"The checkpoint's entry {KEY!r} must be the text that state_dict() put there, got "
            f"{reprlib.repr(text)}. {remedy}"
        )
    _check(header, expected, remedy, bool(arrays))
    if "checksum" in header and header["checksum"] != _checksum(json.loads(text)):
        raise integrity.damaged(f"the text of its entry {KEY!r} does not match its checksum")
    if faults:
        raise integrity.damaged(f"tensor {faults[0]} of its entry {KEY!r} is missing or changed")
    return header


def pack(state_dict: StateDict, header: Header) -> None:
    """Put the header, and the groups' multipliers, into what torch has saved."""
    groups = state_dict["param_groups"]
    groups[0][KEY] = encoded(header | {"xi": [g["xi"] for g in groups]})
    for group in groups:
        group["xi"] = None


def unpack(
    state_dict: Any, expected: Header, migrate: Callable[[StateDict, Header], None]
) -> tuple[StateDict, Header]:
    """What torch is to load, and the header. Refuses a checkpoint that does not fit `expected`.

    `migrate` turns the optimizer's own state of format 1 into today's, in place.
    """
    header = _header(state_dict, expected)
    saved = {
        "state": {i: dict(state) for i, state in state_dict["state"].items()},
        "param_groups": [dict(group) for group in state_dict["param_groups"]],
    }
    saved["param_groups"][0][KEY] = None  # type: ignore[index]
    integrity.parameter_keys(saved, [len(group) for group in expected["shapes"]])
    if header["format"] == 1:
        migrate(saved, header)
    else:
        for group, xi in zip(saved["param_groups"], header["xi"], strict=True):
            group["xi"] = xi
    return saved, header


def _header(state_dict: Any, expected: Header) -> Header:
    """The checked header of a checkpoint of any format."""
    whole = isinstance(state_dict, Mapping) and {"state", "param_groups"} <= set(state_dict)
    first = state_dict["param_groups"][0] if whole and state_dict["param_groups"] else {}
    if whole and isinstance(state_dict.get(KEY), Mapping):  # Format 1 kept it at the top.
        header = dict(state_dict[KEY])
        header["constraints"] = [c | {"fingerprint": c["sketch"]} for c in header["constraints"]]
        _check(header, expected, _REMEDY, False)
        return header
    if isinstance(first.get(KEY), str | tuple | list):
        return decoded(first[KEY], expected, _REMEDY)
    raise ValueError(
        f"This is not a checkpoint of {expected['optimizer']}: it needs the entries 'state' and "
        f"'param_groups', with {KEY!r} in the first group. Pass what optimizer.state_dict() "
        "returned. The state of another optimizer does not carry over: load the model's "
        "weights alone."
    )


def _check(saved: Header, expected: Header, remedy: str, has_arrays: bool) -> None:
    """Refuse a header of an unknown format, or from another optimizer, model or constraints."""
    version = saved.get("format")
    if version not in range(1, FORMAT + 1) or (version == _WITH_ARRAYS and not has_arrays):
        raise ValueError(
            f"The checkpoint has format version {version!r}, and this torch_ampd "
            f"reads versions up to {FORMAT}, of which {_WITH_ARRAYS} needs its tensors. "
            "Upgrade torch_ampd."
        )
    if saved["optimizer"] != expected["optimizer"]:
        raise ValueError(
            f"The checkpoint is of {saved['optimizer']}, not {expected['optimizer']}. {remedy}"
        )
    counts = [[len(group) for group in header["shapes"]] for header in (saved, expected)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"The checkpoint's parameter groups hold {counts[0]} tensors, and this optimizer's "
            f"hold {counts[1]}. {remedy}"
        )
    shapes = (
        [shape if shape is None else tuple(shape) for group in header["shapes"] for shape in group]
        for header in (saved, expected)
    )
    for i, (old, new) in enumerate(zip(*shapes, strict=True)):
        if old != new and None not in (old, new):
            raise ValueError(
                f"Parameter {i} has shape {old} in the checkpoint, {new} here. {remedy}"
            )
    kinds = [[c["kind"] for c in header["constraints"]] for header in (saved, expected)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"The checkpoint's constraints are {kinds[0]}, this optimizer's {kinds[1]}. {remedy}"
        )
    for i, (was, now) in enumerate(zip(saved["constraints"], expected["constraints"], strict=True)):
        if was.get("limits", []) != now["limits"]:
            raise ValueError(
                f"constraints[{i}] limits {was['limits']} in the checkpoint, and {now['limits']} "
                f"here. {remedy}"
            )
        same_params = was["params"] == now["params"]
        if not (same_params and _close(was["fingerprint"].cpu(), now["fingerprint"])):
            raise ValueError(
                f"constraints[{i}], a {now['kind']}, has other tensors or numbers than in the "
                f"checkpoint. {remedy}"
            )


def _checksum(plain: dict[str, Any]) -> int:
    others = {key: value for key, value in plain.items() if key != "checksum"}
    return zlib.crc32(json.dumps(others, sort_keys=True).encode())


def _kind(constraint: Constraint) -> str:
    """The name of the public class, also for a user's subclass of it."""
    ours = (c for c in type(constraint).__mro__ if c.__module__.split(".")[0] == "torch_ampd")
    return next(ours).__name__


def _close(old: Tensor, new: Tensor) -> bool:
    return old.shape == new.shape and torch.allclose(old, new, rtol=_SAME, atol=0)


def _encode(arrays: list[Tensor], value: Any) -> dict[str, Any]:
    """What JSON holds in place of a tensor, or of an array, which is appended to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(torch.from_numpy(value))
        return {"array": [len(arrays), *_description(value)]}
    if not isinstance(value, Tensor):
        raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")
    array = value.detach().cpu().numpy()
    data = base64.b64encode(array.tobytes()).decode()
    return {"tensor": [array.dtype.str, array.shape, data]}


def _description(array: np.ndarray) -> list[Any]:
    """An array's dtype, shape and checksum, which are the same on any machine."""
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return [array.dtype.name, list(array.shape), zlib.crc32(little.reshape(-1).view(np.uint8).data)]


def _decode(arrays: Sequence[Any], faults: list[int], item: dict[str, Any]) -> Any:
    """The tensor or array that an object of the JSON stands for, or else that object.

    The position of an array that is missing or changed is appended to `faults`. No other object of
    the header has a list under the one key "tensor" or "array".
    """
    if item.keys() == {"array"} and isinstance(item["array"], list):
        position, *description = item["array"]
        tensor = arrays[position - 1] if 0 < position <= len(arrays) else None
        array = tensor.cpu().numpy() if isinstance(tensor, Tensor) else None
        if array is None or _description(array) != description:
            faults.append(position)
        return array
    if item.keys() != {"tensor"} or not isinstance(item["tensor"], list):
        return item
    dtype, shape, data = item["tensor"]
    array = np.frombuffer(base64.b64decode(data), dtype).reshape(shape)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
