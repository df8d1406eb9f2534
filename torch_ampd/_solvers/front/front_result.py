"""What `pareto_front` returns, with its measures of quality."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_ampd._solvers import SolveResult
from torch_ampd._solvers.front.plot import plot_front
from torch_ampd._utils.checks import exact, real_tensor, require_finite

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

# The default reference lies this share of each range beyond the worst value, so the ends count.
_MARGIN = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class ParetoFront(SolveResult):
    """The result of `pareto_front`: a `SolveResult` with one row for each point.

    `x` is `(points, n)` and `values` is `(points, m)`, sorted by the first objective. `weights`,
    `multipliers` and `kkt` are for the objectives as given. `converged` tests the residual of the
    objectives rescaled to the front's extent, so it means the same in any units, and `kkt` can be
    above `tol` at a converged point. `iterations` and `evaluations` are those of each point's last
    solve.

    Attributes:
        total_evaluations: All evaluations, those for the ends and for discarded points included.
    """

    total_evaluations: int

    def nondominated(self) -> Tensor:
        """A mask `(points,)` of the rows that no other row dominates. Equal rows all count."""
        return nondominated(self.values)

    def hypervolume(self, reference: Any = None) -> float:
        """The volume of objective space that the points dominate. A larger volume is better.

        Args:
            reference: The upper limit of the volume in each objective, `(m,)`. By default it is a
                tenth of each range beyond the worst value. To compare two fronts, give both the
                same one.
        """
        import moocore

        values = exact(self.values).cpu()
        require_finite("The front's values", values)
        if reference is None:
            reference = values.amax(0) + _MARGIN * (values.amax(0) - values.amin(0))
        reference = exact(real_tensor("reference", reference)).cpu()
        if reference.shape != values.shape[1:]:
            raise ValueError(
                f"reference must have shape ({values.shape[1]},), one upper limit for each "
                f"objective, got {tuple(reference.shape)}."
            )
        require_finite("reference", reference)
        return float(moocore.hypervolume(values.numpy(), ref=reference.numpy()))

    def plot(self, labels: "Sequence[str] | None" = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the front: in the plane, in space, or in parallel coordinates for m > 3.

        Points that did not converge are marked in red. This needs matplotlib, from the extra
        `plot`.

        Args:
            labels: A name for each objective.
            ax: The axes to draw on, three-dimensional for m = 3. By default, a new figure's.

        Returns:
            The axes. Save the picture with `ax.figure.savefig(path)`.
        """
        return plot_front(
            exact(self.values).cpu().numpy(), self.converged.cpu().numpy(), labels, ax
        )


def nondominated(values: Tensor) -> Tensor:
    """A mask `(points,)` of the finite rows of `values` `(points, m)` that no other dominates."""
    import moocore

    finite = values.isfinite().all(1)
    rows = exact(values[finite]).cpu()
    if not len(rows):
        return finite
    rows = rows.expand(-1, max(rows.shape[1], 2))  # moocore wants two columns at least.
    mask = moocore.is_nondominated(rows.contiguous().numpy(), keep_weakly=True)
    return finite.masked_scatter(finite, torch.from_numpy(mask).to(finite.device))
