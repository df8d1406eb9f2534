"""Dense equality rows on one tensor or several."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import Projected, Projector, joint_norm, working_dtype
from torch_ampd._constraints.region import Block
from torch_ampd._constraints.region.matrices import DenseMatrix
from torch_ampd._utils.checks import exact

# A CPU adds a product's terms in turn, which in float32 loses four digits over a million of them.
# So a product there is taken in chunks of this many terms, which is also faster.
_CHUNK = 512
# A few random combinations of the rows tell whether any row needs correcting. The chance that they
# all miss a residual a hundred times the tolerance is about one in a million.
_WITNESSES = 3
# The tolerance, in roundings of a typical entry. Spread over many entries, a smaller correction is
# mostly lost when they are stored. All rows together never get more than one rounding of x.
_RESIDUAL_ROUNDINGS = 32.0
# With fewer entries in the rows than this, correcting them costs no more than asking whether to.
_FEW_ENTRIES = 2**18


class RowProjector(Projector):
    """Keeps some tensors on the dense equalities of a block. Ask `serves` whether it can.

    With V the block's orthonormal rows and b their values, x moves to x − Vᵀ(V x − b).
    """

    has_rows = True

    def __init__(self, params: Sequence[Tensor], block: Block) -> None:
        super().__init__(params)
        assert isinstance(block.working.A, DenseMatrix)
        rows = block.working.A.matrix
        dtype = working_dtype(*params)
        device = params[0].device
        self._block = block
        self._sizes = [p.numel() for p in params]
        rank, self._size = rows.shape
        self._chunks = math.ceil(self._size / _CHUNK) if device.type == "cpu" else 1
        self._padding = -self._size % self._chunks
        self._dtype = dtype
        values = block.working.b[0]
        self._basis = self._chunked(rows)
        self._values = values.to(dtype).to(device)
        self._witnesses = None
        if device.type == "cpu" and rows.numel() >= _FEW_ENTRIES:
            seeded = torch.Generator().manual_seed(0)
            mix = torch.randn(rank, _WITNESSES, generator=seeded, dtype=rows.dtype, device="cpu")
            mix = torch.linalg.qr(mix).Q.T
            self._witnesses = self._chunked(mix @ rows), (mix @ values).to(dtype)

    @staticmethod
    def serves(params: Sequence[Tensor], block: Block) -> bool:
        """Whether a block is dense equalities alone, on tensors that share a device."""
        whole = block.tiling.count == 1 and block.working.b.numel() > 0
        dense = block.affine and block.working.A.orthonormal
        return whole and dense and len({p.device for p in params}) == 1

    def split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        x = self._joined(gradients)
        with _full_precision():
            normal = _times(self._basis, x)
            along = self._combination(normal)
        return self._parts(torch.sub(x, along, out=along)), normal

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        x = self._joined(self.params)
        with _full_precision():
            if self._holds(x):
                return Projected()
            x.sub_(self._combination(_times(self._basis, x).sub_(self._values)))
        if x.data_ptr() != self.params[0].data_ptr():
            for p, values in zip(self.params, self._parts(x), strict=True):
                p.copy_(values)
        return Projected()

    def violation(self) -> Tensor:
        x = torch.cat([exact(p).reshape(-1) for p in self.params])
        return torch.linalg.vector_norm(self._block.residual(x.to(self._block.working.b.device)))

    def _holds(self, x: Tensor) -> bool:
        """Whether the witnesses show that the rows hold to rounding, which is cheap to check.

        A step along the rows leaves no more than rounding, so most steps need no correction.
        """
        if self._witnesses is None:
            return False
        rows, values = self._witnesses
        residual = _times(rows, x).sub_(values).abs_().max().item()
        typical = joint_norm([x]).item() / math.sqrt(self._size)
        roundings = min(_RESIDUAL_ROUNDINGS, math.sqrt(self._size / len(self._values)))
        return residual < roundings * torch.finfo(x.dtype).eps * typical < math.inf

    def _chunked(self, rows: Tensor) -> Tensor:
        """A matrix as `(chunks, rows, width)`, in the working dtype and on the device."""
        width = (self._size + self._padding) // self._chunks
        device = self.params[0].device
        chunked = torch.empty(self._chunks, len(rows), width, dtype=self._dtype, device=device)
        for i, row in enumerate(rows):
            chunked[:, i] = self._joined([row]).to(device)
        return chunked

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        """All entries as `(chunks, width)`, padded with zeros: a view, if that is possible."""
        flat = [t.reshape(-1).to(self._dtype) for t in tensors]
        if self._padding or len(flat) > 1:
            flat = [torch.cat([*flat, flat[0].new_zeros(self._padding)])]
        return flat[0].contiguous().view(self._chunks, -1)

    def _parts(self, x: Tensor) -> list[Tensor]:
        """The inverse of `_joined`: views of x that are shaped like the parameters."""
        if len(self.params) == 1 and not self._padding:
            return [x.view(self.params[0].shape)]
        parts = x.view(-1)[: self._size].split(self._sizes)
        return [part.view(p.shape) for part, p in zip(parts, self.params, strict=True)]

    def _combination(self, weights: Tensor) -> Tensor:
        """The transpose of the basis times `weights`, as `(chunks, width)`."""
        if self._chunks == 1:
            return self._basis[0].T.mv(weights)[None]
        return torch.bmm(weights.expand(self._chunks, 1, -1), self._basis)[:, 0]


def _times(rows: Tensor, x: Tensor) -> Tensor:
    """The product `(rows,)` of a matrix `(chunks, rows, width)` and x `(chunks, width)`.

    An accelerator has one chunk, and its product with a vector never uses TF32.
    """
    return rows[0].mv(x[0]) if len(x) == 1 else torch.bmm(x[:, None], rows.mT).sum((0, 1))


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """Keep `torch.set_float32_matmul_precision` from sending a CPU's products to bfloat16."""
    try:
        reduced = torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # torch raises this if the precision was set for one backend alone.
        reduced = True
    if not (reduced and torch.backends.mkldnn.enabled):
        yield
        return
    torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
    try:
        yield
    finally:
        torch.backends.mkldnn.enabled = True  # type: ignore[assignment]
