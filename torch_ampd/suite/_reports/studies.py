"""The data of the figures: the paper's three examples (its section 6.1), and the flow."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.implicit import best_multipliers
from torch_ampd.suite._methods.builtin import ampd_qp
from torch_ampd.suite._methods.flow import Trajectory, integrate_flow
from torch_ampd.suite._methods.gap import objective_gap
from torch_ampd.suite._methods.trial import Trial
from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._reports.judge import residual_at

# A curve has only this many points, because the gap costs an inner solve at each of them.
_CHECKPOINTS = 30
_FLOW_CHECKPOINTS = 240


class ExampleStudy(NamedTuple):
    """K steps of the published method from B starts.

    Attributes:
        problem: The problem that was solved.
        x: The iterates, `(K + 1, B, n)`.
        fronts: The objectives `(B, m)` at three steps, by the step's number.
        true_front: The objectives along the Pareto set, `(points, m)`.
        steps: The steps at which the next three were measured, each as a mean over the starts.
        feasibility: ‖Ax − b‖.
        gap: The absolute value of the objective gap.
        kkt: The KKT residual.
    """

    problem: Problem
    x: Tensor
    fronts: dict[int, Tensor]
    true_front: Tensor
    steps: list[int]
    feasibility: Tensor
    gap: Tensor
    kkt: Tensor


class FlowStudy(NamedTuple):
    """A trajectory from one start, and what decays along it at the times `time`."""

    flow: Trajectory
    time: Tensor
    lyapunov: Tensor
    feasibility: Tensor
    gap: Tensor


def study_example(problem: Problem, starts: int, seed: int, iterations: int) -> ExampleStudy:
    """Take a fixed number of published steps on a problem with a known Pareto set."""
    assert problem.pareto_set is not None
    history: list[tuple[Tensor, Tensor]] = []

    def record(iteration: int, x: Tensor, multipliers: Tensor | None) -> None:
        assert multipliers is not None
        history.append((x.clone(), multipliers.clone()))

    x0 = problem.sample_starts(starts, seed=seed)
    ampd_qp(Trial(problem=problem, x0=x0, tol=0, max_iter=iterations, seed=seed, report=record))
    x = torch.stack([x for x, _ in history])
    last = len(history) - 1
    # The steps are evenly spaced on the figure's logarithmic axis.
    steps = sorted({round(last ** (i / (_CHECKPOINTS - 1))) for i in range(_CHECKPOINTS)})
    residuals = [residual_at(problem, x[k], history[k][1], starts) for k in steps]
    true_front = problem._true_front()
    assert true_front is not None
    return ExampleStudy(
        problem,
        x,
        fronts={k: problem.values(x[k]) for k in (round(last ** (i / 3)) for i in (1, 2, 3))},
        true_front=true_front,
        steps=steps,
        feasibility=torch.stack([residual.feasibility.mean() for residual in residuals]),
        gap=torch.stack([objective_gap(problem, x[k]).abs().mean() for k in steps]),
        kkt=torch.stack([residual.kkt.mean() for residual in residuals]),
    )


def study_flow(
    problem: Problem, x0: list[float], v0: list[float], duration: float, step_size: float
) -> FlowStudy:
    """Integrate, and take the Lyapunov function about the final point's projection."""
    flow = integrate_flow(problem, x0, duration, step_size=step_size, v0=v0)
    even_times = torch.linspace(0, duration, _FLOW_CHECKPOINTS, dtype=flow.time.dtype)
    indices = torch.searchsorted(flow.time, even_times).unique()
    end_point = problem._region.nearest(flow.x[-1])
    _, multipliers = best_multipliers(problem._region, end_point, problem.jacobian(end_point))
    lyapunov = flow.lyapunov(end_point, multipliers)
    gap = objective_gap(problem, flow.x[indices, 0]).abs()
    return FlowStudy(
        flow, flow.time[indices], lyapunov[indices, 0], flow.feasibility()[indices, 0], gap
    )
