"""Dense equality rows on one tensor or several."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import Projected, Projector, working_dtype
from torch_ampd._constraints.region import Block
from torch_ampd._constraints.region.matrices import DenseMatrix
from torch_ampd._core.checks import exact

# A CPU adds a product's terms in turn, which in float32 loses four digits over a million of them.
# So it takes this many at a time, which is also faster.
_CHUNK = 512
# Residuals below this many roundings of a typical entry are those of storing the parameters.
_RESIDUAL_ROUNDINGS = 4.0
# With fewer entries in the rows than this, correcting them costs no more than asking whether to.
_FEW_ENTRIES = 2**18


class RowProjector(Projector):
    """Keeps tensors on one device on the rows of a block, if `serves` says that it can."""

    has_rows = True

    def __init__(self, params: Sequence[Tensor], block: Block) -> None:
        super().__init__(params)
        assert isinstance(block.working.A, DenseMatrix)
        rows, dtype, device = block.working.A.matrix, working_dtype(*params), params[0].device
        self._block, self._sizes = block, [p.numel() for p in params]
        rank, self._size = rows.shape
        chunks = math.ceil(self._size / _CHUNK) if device.type == "cpu" else 1
        width = math.ceil(self._size / chunks)
        self._padding = chunks * width - self._size
        # Orthonormal rows as (chunks, rank, width), with zeros after the last entry.
        self._basis = torch.empty(chunks, rank, width, dtype=dtype, device=device)
        for i, row in enumerate(rows):
            self._basis[:, i] = self._joined([row.to(dtype).to(device)])
        self._values = block.working.b[0].to(dtype).to(device)

    @staticmethod
    def serves(params: Sequence[Tensor], block: Block) -> bool:
        """Whether a block is dense equalities alone, on tensors that share a device."""
        whole = block.tiling.count == 1 and block.working.b.numel() > 0
        dense = block.affine and block.working.A.orthonormal
        return whole and dense and len({p.device for p in params}) == 1

    def split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        x = self._joined(gradients)
        with _full_precision():
            normal = self._times(x)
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
            residual = self._times(x).sub_(self._values)
            if x.is_cpu and self._basis.numel() >= _FEW_ENTRIES:
                rounding = torch.finfo(x.dtype).eps * math.sqrt(len(residual) / self._size)
                if residual.norm() < _RESIDUAL_ROUNDINGS * rounding * x.norm() < math.inf:
                    return Projected()
            x.sub_(self._combination(residual))
        if x.data_ptr() != self.params[0].data_ptr():
            for p, values in zip(self.params, self._parts(x), strict=True):
                p.copy_(values)
        return Projected()

    def violation(self) -> Tensor:
        x = torch.cat([exact(p).reshape(-1) for p in self.params])
        return torch.linalg.vector_norm(self._block.residual(x))

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        """All entries as `(chunks, width)`: a view of a lone tensor, if that is possible."""
        flat = [t.reshape(-1).to(self._basis.dtype) for t in tensors]
        if self._padding or len(flat) > 1:
            flat = [torch.cat([*flat, self._basis.new_zeros(self._padding)])]
        return flat[0].contiguous().view(len(self._basis), -1)

    def _parts(self, x: Tensor) -> list[Tensor]:
        parts = x.view(-1)[: self._size].split(self._sizes)
        return [part.view(p.shape) for part, p in zip(parts, self.params, strict=True)]

    def _times(self, x: Tensor) -> Tensor:
        """The basis times x. A product with a vector never uses an accelerator's TF32."""
        if len(x) == 1:
            return self._basis[0].mv(x[0])
        return torch.bmm(x[:, None], self._basis.mT).sum((0, 1))

    def _combination(self, weights: Tensor) -> Tensor:
        """The transpose of the basis times `weights`, as `(chunks, width)`."""
        if len(self._basis) == 1:
            return self._basis[0].T.mv(weights)[None]
        return torch.bmm(weights.expand(len(self._basis), 1, -1), self._basis)[:, 0]


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """Keep `torch.set_float32_matmul_precision` from sending a CPU's products to bfloat16."""
    try:
        reduced = torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # The precision was set for one backend alone.
        reduced = True
    if not (reduced and torch.backends.mkldnn.enabled):
        yield
        return
    torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
    try:
        yield
    finally:
        torch.backends.mkldnn.enabled = True  # type: ignore[assignment]
