"""The feasible set: reading its description, and projecting onto it. All of it is float64."""

from torch_ampd._constraints.region.arrays import region_from_arrays
from torch_ampd._constraints.region.block import ActiveSet, Block, EmptyRegionError, Projection
from torch_ampd._constraints.region.box import Box, read_bounds, require_ordered
from torch_ampd._constraints.region.build import (
    make_block,
    round_inward,
    with_box,
)
from torch_ampd._constraints.region.input import (
    System,
    read_sums,
    read_system,
)
from torch_ampd._constraints.region.product import Part, Region
from torch_ampd._constraints.region.two_sided import read_sides, read_two_sided

__all__ = [
    "ActiveSet",
    "Block",
    "Box",
    "EmptyRegionError",
    "Part",
    "Projection",
    "Region",
    "System",
    "make_block",
    "read_bounds",
    "read_sides",
    "read_sums",
    "read_system",
    "read_two_sided",
    "region_from_arrays",
    "require_ordered",
    "round_inward",
    "with_box",
]
