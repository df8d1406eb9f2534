"""Where constrained parameters must lie: in which groups, and on which devices."""

from collections.abc import Sequence

from torch import Tensor

from torch_ampd._constraints.protocol import Constraint
from torch_ampd._parameters.blocks import Groups


def require_in_groups(groups: Groups, constraints: Sequence[Constraint]) -> None:
    """Refuse a constraint on a tensor that is in no group, and rows that span two groups."""
    group_of = {p: i for i, group in enumerate(groups) for p in group["params"]}
    for i, c in enumerate(constraints):
        if any(p not in group_of for p in c.params):
            raise ValueError(
                f"constraints[{i}], {c}, is on a tensor that the optimizer does not hold. Give "
                "it the parameter itself, as passed in params: not a slice, .data or a copy. "
                "With fully_shard, state the constraints after sharding."
            )
        spanned = sorted({group_of[p] for p in c.params})
        if len(spanned) > 1 and c.linear_system() is not None:
            raise ValueError(
                f"The tensors of constraints[{i}], {c}, must lie in one parameter group, but "
                f"are in groups {spanned}. Move them into one."
            )


def require_usable_devices(params: Sequence[Tensor], constraints: Sequence[Constraint]) -> None:
    """Refuse rows that span two devices, and meta tensors whose values would be needed.

    A model that is wholly on the meta device may yet be filled in place, as it may under Adam.
    """
    meta_or_not = {p.is_meta for p in params if p.requires_grad}
    if len(meta_or_not) > 1 or any(p.is_meta for c in constraints for p in c.params):
        raise ValueError(
            "A parameter that is trained or constrained must have values, but one is on the meta "
            "device. Load the model's weights first, and then build the optimizer."
        )
    for i, c in enumerate(constraints):
        devices = sorted({str(p.device) for p in c.params})
        if len(devices) > 1 and c.linear_system() is not None:
            raise ValueError(
                f"The tensors of constraints[{i}], {c}, must lie on one device, but are on "
                f"{' and '.join(devices)}. Move them to one, or constrain each on its own."
            )
