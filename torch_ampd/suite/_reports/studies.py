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

# Points on a curve of residuals. Each costs one inner solve a start, for the gap.
_CHECKPOINTS = 30
_FLOW_CHECKPOINTS = 240


class ExampleStudy(NamedTuple):
    """Iterates `(steps + 1, B, n)`, values at three steps, and mean residuals at `steps`."""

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

    def keep(iteration: int, x: Tensor, multipliers: Tensor | None) -> None:
        assert multipliers is not None
        history.append((x.clone(), multipliers.clone()))

    x0 = problem.sample_starts(starts, seed=seed)
    ampd_qp(Trial(problem=problem, x0=x0, tol=0, max_iter=iterations, seed=seed, report=keep))
    x, last = torch.stack([x for x, _ in history]), len(history) - 1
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
    wanted = torch.linspace(0, duration, _FLOW_CHECKPOINTS, dtype=flow.time.dtype)
    kept = torch.searchsorted(flow.time, wanted).unique()
    limit = problem._region.nearest(flow.x[-1])
    lyapunov = flow.lyapunov(
        limit, best_multipliers(problem._region, limit, problem.jacobian(limit))[1]
    )
    gap = objective_gap(problem, flow.x[kept, 0]).abs()
    return FlowStudy(flow, flow.time[kept], lyapunov[kept, 0], flow.feasibility()[kept, 0], gap)
