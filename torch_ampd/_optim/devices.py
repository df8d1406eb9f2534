"""Which placements of parameters on devices the optimizers accept."""

from collections.abc import Sequence

from torch import Tensor

from torch_ampd._constraints.protocol import Constraint


def require_usable_devices(params: Sequence[Tensor], constraints: Sequence[Constraint]) -> None:
    """Refuse rows that span two devices, and meta tensors whose values would be needed.

    A model that is wholly on the meta device may yet be filled in place, as it may under Adam.
    """
    empty = {p.is_meta for p in params if p.requires_grad}
    if len(empty) > 1 or any(p.is_meta for c in constraints for p in c.params):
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
