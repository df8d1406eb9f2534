"""Count sketches: short vectors whose inner products estimate those of long ones.

Entry i of a vector is multiplied by a random sign and added to entry i mod `width` of the sketch.
The signs come from one fixed table, shifted for each chunk of the vector, so nothing as long as
the vector is stored. A sketch as wide as its vector gives exact products.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._parameters.runs import run_length
from torch_ampd._utils.tensor_kinds import by_kind

# The error of a cosine is about one over the root of the width, which is 0.016 at this width.
_LEAST_WIDTH = 2**12
# Sketches are exact if all tasks' together then hold at most this many entries.
_BUDGET = 2**18
# A vector is folded in chunks of this length, which is also the greatest width.
_CHUNK = 2**16
# Each chunk reads the table of signs this much further on. The number is odd, so that no two of the
# first `_CHUNK` chunks get the same signs.
_SHIFT = 40503
# `cosines` leaves about this share of a removed direction. Otherwise the cosine of two vectors that
# lay along that direction would be decided by rounding.
_TRACE = 0.01


def sketch_width(size: int, count: int) -> int:
    """The width, a power of two, for `count` vectors of `size` entries."""
    whole = 1 << max(size - 1, 0).bit_length()
    return whole if whole <= min(_BUDGET // max(count, 1), _CHUNK) else min(whole, _LEAST_WIDTH)


def sketch(parts: Sequence[tuple[int, Tensor]], width: int) -> Tensor:
    """The sketch `(width,)`, in float64 on the CPU, of a vector that is zero outside its parts.

    Each part is a pair: a position in the vector, and a 1-D tensor whose entries begin there. The
    positions must rise.
    """
    total = torch.zeros(width, dtype=torch.float64, device="cpu")
    for alike in by_kind(parts, [part for _, part in parts]):
        total += narrowed(_folded(alike), width).cpu()
    return total


def _folded(parts: Sequence[tuple[int, Tensor]]) -> Tensor:
    """The sketch `(_CHUNK,)` of parts that have one device and dtype.

    One kernel serves a run of chunks. It must not add to an entry twice, so each chunk of a run
    adds to a row of its own, and the rows are summed at the end.
    """
    first_start, like = parts[0]
    last_start, last_part = parts[-1]
    span = last_start + len(last_part) - first_start
    count = max(math.ceil(run_length(span, like) / _CHUNK), 1)
    sums = like.new_zeros(count, _CHUNK, dtype=torch.promote_types(like.dtype, torch.float32))
    rows = sums.unbind()
    signs = _signs(sums.device, sums.dtype)
    runs: dict[int, list[tuple[Tensor, Tensor, Tensor]]] = {}
    for start, part in parts:
        chunk, place = divmod(start, _CHUNK)
        head = min(_CHUNK - place, len(part))
        whole, tail = divmod(len(part) - head, _CHUNK)
        sizes = [head, *[_CHUNK] * whole, *[tail] * bool(tail)]
        for size, piece in zip(sizes, part.split_with_sizes(sizes), strict=True):
            row = rows[chunk % count]
            shift = chunk * _SHIFT % _CHUNK + place
            target = row if size == _CHUNK else row[place : place + size]
            runs.setdefault(chunk // count, []).append((target, piece, signs[shift : shift + size]))
            chunk += 1
            place = 0
    for run in runs.values():
        targets, pieces, factors = zip(*run, strict=True)
        if like.dtype != sums.dtype:
            pieces = torch.cat(pieces).float().split([len(piece) for piece in pieces])
        torch._foreach_addcmul_(targets, pieces, factors)
    return sums.sum(0) if count > 1 else rows[0]


def narrowed(wide: Tensor, width: int) -> Tensor:
    """The sketch of the same vector at a smaller `width`, which must divide the present one."""
    return wide if len(wide) <= width else wide.view(-1, width).sum(0)


def cosines(sketches: Sequence[Tensor], without: Sequence[Tensor] = ()) -> Tensor:
    """The cosines `(m, m)` between m sketched vectors. A zero vector is orthogonal to the others.

    `without` holds sketches of unit vectors. The parts along those are first taken out, all but a
    trace.
    """
    width = min(map(len, [*sketches, *without]))
    count = len(sketches)
    rows = torch.stack([narrowed(s, width) for s in (*sketches, *without)]).double()
    products = rows @ rows.T
    if without:
        across, among = products[count:, :count], products[count:, count:]
        among.diagonal().add_(_TRACE)
        products = products[:count, :count] - across.T @ torch.linalg.solve(among, across)
    lengths = products.diagonal().sqrt()
    return (products / lengths / lengths[:, None]).nan_to_num_(0, 0, 0).fill_diagonal_(1)


@functools.lru_cache(maxsize=8)
def _signs(device: torch.device, dtype: torch.dtype) -> Tensor:
    """The fixed table `(2 * _CHUNK,)` of random signs, the same on every rank and in every run."""
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (2 * _CHUNK,), generator=generator, dtype=torch.int8, device="cpu")
    return (2 * bits - 1).to(device, dtype)
