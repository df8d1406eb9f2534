"""Values and gradients of a user's function at a batch of points."""

import contextlib
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_ampd._method.problem import Sides
from torch_ampd._solvers.nonlinear_rows import NonlinearRows
from torch_ampd._utils.checks import exact, exact_device, require_few
from torch_ampd._utils.notices import add_note
from torch_ampd._utils.refusals import is_refusal

Objectives = Callable[[Tensor], Any]
_Answer = Callable[[Objectives, Tensor], tuple[Tensor, Tensor]]


class AutogradOracle:
    """Calls `objectives` in the dtype and on the device of `like`, and answers in float64.

    A batch goes through `torch.vmap` until that fails once, and one point at a time from then on.
    With `rejects`, a function that raises at a point outside its domain gives NaN there. In the
    first call the error is always raised, as it is likely to be a mistake in the function.

    Attributes:
        refusal: The latest error that was turned into NaN, as text.
        sides: The nonlinear rows, which follow the objectives in each answer.
        names: What a message should call each value of the nonlinear constraints.
    """

    def __init__(self, objectives: Objectives, like: Tensor, *, rejects: bool = False) -> None:
        if not callable(objectives):
            raise TypeError(
                "objectives must be one function from a tensor (n,) to the m values, got "
                f"{reprlib.repr(objectives)}. For a list fs, pass lambda x: [f(x) for f in fs]."
            )
        self._objectives = objectives
        self._device, self.dtype = like.device, like.dtype
        self._vectorise = True
        self._rejects = rejects
        self._rejecting = False
        self.refusal = ""
        self._rows: Objectives | None = None
        self.sides = Sides.none(exact_device(like.device))
        self.names: tuple[str, ...] = ()
        self._count: int | None = None
        self._counted_by = "its first result"

    def expect(self, count: int, source: str) -> None:
        """Refuse any number of objectives but `count`, the length of the argument `source`."""
        self._count = count
        self._counted_by = source

    def constrain(self, rows: NonlinearRows | None) -> None:
        """Evaluate `rows` along with the objectives."""
        if rows is not None:
            self._rows = rows.fun
            self.sides = Sides(rows.lower, rows.upper)
            self.names = rows.names

    def __call__(self, points: Tensor, *, gradients: bool = True) -> tuple[Tensor, Tensor]:
        """The values `(B, m + k)` and gradients `(B, m + k, n)` at `points` `(B, n)`.

        With `gradients=False` there is no backward pass, and the gradients are `(B, m + k, 0)`.
        """
        answer = _differentiate if gradients else _values_alone
        result = self._evaluate(answer, self._values, points, self._count or 0)
        if self._rows is not None:
            constraints = self._evaluate(answer, self._rows, points, self.sides.entries)
            result = self.sides.append(result, constraints)
        self._rejecting = self._rejects
        return result

    def _evaluate(
        self, answer: _Answer, function: Objectives, points: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        """The answers of one `function` with `size` values, at all the points."""
        with torch.inference_mode(False), torch.enable_grad():
            points = points.to(self.dtype).to(self._device)
            if self._vectorise and len(points) > 1:
                # If the function itself is at fault, its error is raised again without vmap.
                with contextlib.suppress(Exception):
                    return answer(torch.vmap(function), points)
            results = [self._at(answer, function, point) for point in points]
        # If a point was refused, that may be why vmap failed, so it gets another chance.
        self._vectorise &= len(points) == 1 or None in results
        nan = exact(points.new_full((size, points.shape[1]), torch.nan))
        refused = nan[:, 0], nan if answer is _differentiate else nan[:, :0]
        values, G = zip(*(result or refused for result in results), strict=True)
        return torch.stack(values), torch.stack(G)

    def _at(
        self, answer: _Answer, function: Objectives, point: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """The answer at one point `(n,)`, or `None` if the function refuses it."""
        try:
            return answer(function, point)
        except Exception as error:
            if not (self._rejecting and is_refusal(error)):
                raise
            self.refusal = f"{type(error).__name__}: {error}".splitlines()[0]
            return None

    def _values(self, x: Tensor) -> Tensor:
        """The user's objectives at one point `(n,)`, checked and stacked as `(m,)`."""
        try:
            returned = self._objectives(x)
        except (RuntimeError, TypeError) as error:
            add_note(
                error,
                f"objectives was called with a torch tensor of shape {tuple(x.shape)} and dtype "
                f"{x.dtype}, that of x0 (lists become float64). It must use torch operations.",
            )
            raise
        values = list(returned.values()) if isinstance(returned, Mapping) else returned
        if isinstance(values, list | tuple) and values and all(map(_is_scalar, values)):
            values = torch.stack([value.reshape(()) for value in values])
        if not isinstance(values, Tensor) or not values.is_floating_point():
            raise TypeError(
                "objectives must return a floating-point tensor (m,) or a list of scalar tensors, "
                f"computed from x by torch operations, got {reprlib.repr(returned)}."
            )
        if values.ndim > 1 or not values.numel():
            raise ValueError(
                "objectives must return shape (m,), one value for each objective, got shape "
                f"{tuple(values.shape)}. It receives one point (n,) at a time."
            )
        require_few("objectives", values.numel(), "Are these residuals? Sum their squares.")
        if self._count not in (None, values.numel()):
            raise ValueError(
                f"objectives must return one value for each of the {self._count} entries of "
                f"{self._counted_by}, got {values.numel()} values."
            )
        self._count = values.numel()
        return values.reshape(-1)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() == 1


def _values_alone(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The values, and gradients with no entries."""
    values = exact(function(x.clone().requires_grad_()))  # The function may differentiate in x.
    return values, values[..., None][..., :0]


def _differentiate(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The values `(..., m)` and gradients `(..., m, n)` at x `(..., n)`.

    One backward pass for each objective serves all points, as they do not interact.
    """
    x = x.clone().requires_grad_()
    values = function(x)
    m = values.shape[-1]
    rows = []
    for j in range(m):
        row = None
        if values.requires_grad:
            total = values[..., j].sum()
            (row,) = torch.autograd.grad(total, x, retain_graph=j < m - 1, allow_unused=True)
        if row is None and values.isfinite().all():
            raise ValueError(
                "objectives must be differentiable, but its result has no gradient with respect "
                "to x. Join the values with torch.stack, not torch.tensor, and avoid .item(), "
                ".detach() and NumPy."
            )
        rows.append(torch.full_like(x, torch.nan) if row is None else row)
    return exact(values), exact(torch.stack(rows, dim=-2))
