"""The region that the arrays given to `solve` and `pareto_front` describe."""

from collections.abc import Sequence
from typing import Any

import torch

from torch_ampd._constraints.region.bounds_argument import split_bounds
from torch_ampd._constraints.region.box import read_bounds
from torch_ampd._constraints.region.build import make_block, round_inward
from torch_ampd._constraints.region.input import System, read_system
from torch_ampd._constraints.region.labels import labels_of, warn_of_disorder
from torch_ampd._constraints.region.product import Part, Region
from torch_ampd._utils.checks import exact_device


def region_from_arrays(
    n: int,
    device: torch.device,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    bounds: Any = None,
    dtype: torch.dtype = torch.float64,
    more: Sequence[System] = (),
    x0: Any = None,
) -> Region:
    """The region of n variables with A_eq x = b_eq, A_ub x ≤ b_ub and `bounds`.

    The rows are those of A_eq, A_ub and the systems `more`, in that order. The bounds are rounded
    inward, so that they hold exactly in `dtype`. `x0` is the user's start, of which only the pandas
    labels are read. Raises `EmptyRegionError` if no point satisfies everything.
    """
    systems = []
    for kind, A, b in (("eq", A_eq, b_eq), ("ub", A_ub, b_ub)):
        names = f"A_{kind}", f"b_{kind}"
        if (A is None) != (b is None):
            raise ValueError(
                f"{names[0]} and {names[1]} go together, but {names[b is None]} is None."
            )
        if A is not None:
            systems.append(read_system(names, A, b, n, inequality=kind == "ub"))
    lower, upper = (None, None) if bounds is None else split_bounds(bounds, n)
    box = round_inward(read_bounds(lower, upper, [torch.Size([n])])[0], dtype)
    side = lower if hasattr(lower, "iloc") else upper
    labelled = {"x0": x0, "A_eq": A_eq, "A_ub": A_ub, "bounds": side}
    warn_of_disorder({name: labels_of(value, -1) for name, value in labelled.items()})

    device = exact_device(device)
    block = make_block([*systems, *more], n, box, device)
    block.require_nonempty()
    return Region(n, [Part(block, slice(None), slice(None))], device)
