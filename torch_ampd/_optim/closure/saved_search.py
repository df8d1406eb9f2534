"""The adaptive iteration's state in a checkpoint of `FullBatchAMPD`.

The optimizer's own entry is empty before the first step, and then has these keys:

    tasks       the names of the tasks present
    trainable   for each parameter, whether it required a gradient
    groups      for each limit, which of its groups were present
    sides       the limits' rows, as (entry, sign, equality, side) in a tensor (4, k)
    state       tensors by name, each with a leading dimension of 1
    pursued     the preference that the state belongs to
    rested      whether a task has been found at its own minimum

The last two may be missing. With a preference there is also the key "preference", from the start.
The names are the paths of the fields of `State`, such as "here.point". A state migrated
from format 1 has only those in `_SEEDS`, and its metric is learned afresh.
"""

import operator
from typing import Any

import torch
from torch import Tensor

from torch_ampd._method import adaptive
from torch_ampd._method.problem import Problem, Sample, Sides
from torch_ampd._method.state import State

# These are the fields that `adaptive.begin` needs, each with its name in format 1.
_SEEDS = {
    "here.point": "point",
    "here.values": "values",
    "here.gradients": "gradients",
    "merit.L": "L",
    "singular": "singular",
    "regular": "regular",
}


def migrate(saved: dict[str, Any]) -> dict[str, Any]:
    """Convert the optimizer's entry from format 1 to the present format."""
    if not saved:
        return {}
    state = {name: saved["state"][old] for name, old in _SEEDS.items()}
    no_rows = torch.zeros(4, 0, dtype=torch.float64, device="cpu")
    return saved | {"groups": [], "sides": no_rows, "state": state}


def describe(sides: Sides) -> Tensor:
    """The checkpoint's entry "sides", `(4, k)`."""
    return torch.stack(
        [row.double() for row in (sides.index, sides.sign, sides.equality, sides.side)]
    )


def flatten(record: Any, prefix: str = "") -> dict[str, Tensor]:
    """The checkpoint's entry "state": the tensors of a nested record, by their paths."""
    if isinstance(record, Tensor):
        return {prefix[:-1]: record}
    parts = (flatten(field, f"{prefix}{name}.") for name, field in record._asdict().items())
    return {name: tensor for part in parts for name, tensor in part.items()}


def require_whole(saved: dict[str, Any]) -> None:
    """Raise a `KeyError` for any entry that `restore` and its caller would miss."""
    if saved.keys() - {"preference"}:
        operator.itemgetter("tasks", "trainable", "groups", "sides")(saved)
        if saved["state"].keys() != _SEEDS.keys():
            _unflatten(State, saved["state"], "")


def restore(saved: dict[str, Any], problem: Problem) -> State | None:
    """The state, under the limits' present sides. `None` if it does not carry over."""
    sides = describe(problem.sides)
    old_sides = saved["sides"].to(sides.device)
    if not torch.equal(old_sides[:3], sides[:3]):
        return None
    tensors = {name: tensor.to(sides.device) for name, tensor in saved["state"].items()}
    if tensors.keys() == _SEEDS.keys():
        point, values, gradients, L, singular, regular = (tensors[name] for name in _SEEDS)
        return adaptive.begin(problem, Sample(point, values, gradients), L, singular, regular)
    state = _unflatten(State, tensors, "")
    if torch.equal(old_sides, sides):
        return state
    return adaptive.shift_rows(state, problem, problem.sides.sign * (old_sides[3] - sides[3]))


def _unflatten(kind: Any, tensors: dict[str, Tensor], prefix: str) -> Any:
    """The record of type `kind` that `flatten` turned into `tensors`."""
    if kind is Tensor:
        return tensors[prefix[:-1]]
    fields = kind.__annotations__.items()
    return kind(*(_unflatten(field, tensors, f"{prefix}{name}.") for name, field in fields))
