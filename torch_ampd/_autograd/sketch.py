"""Count sketches: short vectors whose inner products estimate those of long ones.

Entry i of a vector is multiplied by a random sign and added to entry i mod `width` of the sketch.
The signs come from one fixed table, shifted for each chunk of the vector, so nothing as long as
the vector is stored. A sketch as wide as its vector gives exact products.
"""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

# The error of a cosine is about one over the root of the width: 0.016.
_LEAST_WIDTH = 2**12
# All tasks' sketches together may hold this many entries, which keeps small problems exact.
_BUDGET = 2**18
_CHUNK = 2**16
# Odd, so that no two of the first `_CHUNK` chunks get the same shift.
_SHIFT = 40503


def sketch_width(size: int, count: int) -> int:
    """The width, a power of two, for `count` vectors of `size` entries."""
    affordable = max(_LEAST_WIDTH, 1 << max((_BUDGET // count).bit_length() - 1, 0))
    return min(1 << max(size - 1, 0).bit_length(), affordable, _CHUNK)


def sketch(parts: Iterable[tuple[int, Tensor]], width: int) -> Tensor:
    """The sketch `(width,)`, in float64 on the CPU, of a vector that is zero outside its parts.

    Each part is a position in the vector, and a tensor whose entries begin there.
    """
    sums: dict[tuple[torch.device, torch.dtype], Tensor] = {}
    for start, tensor in parts:
        flat, key = tensor.reshape(-1), (tensor.device, tensor.dtype)
        if key not in sums:
            sums[key] = flat.new_zeros(_CHUNK)
        done, signs = 0, _signs(*key)
        while done < len(flat):
            chunk, place = divmod(start + done, _CHUNK)
            length, shift = min(_CHUNK - place, len(flat) - done), chunk * _SHIFT % _CHUNK + place
            piece = flat[done : done + length]
            sums[key][place : place + length].addcmul_(piece, signs[shift : shift + length])
            done += length
    nothing = torch.zeros(width, dtype=torch.float64, device="cpu")
    return sum((narrowed(total, width).cpu().double() for total in sums.values()), nothing)


def narrowed(wide: Tensor, width: int) -> Tensor:
    """The same vector's sketch at a smaller width."""
    return wide if len(wide) <= width else wide.view(-1, width).sum(0)


def cosines(sketches: list[Tensor]) -> Tensor:
    """The matrix of cosines between the sketched vectors. A zero one is orthogonal to the rest."""
    width = min(map(len, sketches))
    rows = torch.stack([narrowed(s, width) for s in sketches]).double()
    rows = (rows / rows.norm(dim=1, keepdim=True)).nan_to_num(nan=0.0)
    return (rows @ rows.T).fill_diagonal_(1)


@functools.lru_cache(maxsize=8)
def _signs(device: torch.device, dtype: torch.dtype) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (2 * _CHUNK,), generator=generator, dtype=torch.int8, device="cpu")
    return (2 * bits - 1).to(device, dtype)
