"""The built-in methods, behind the interface that a user's own method has."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_ampd._method.published import run_published
from torch_ampd._method.step import Iterate
from torch_ampd._solvers import solve
from torch_ampd.suite._methods.alamo import alamo
from torch_ampd.suite._methods.trial import Method, Outcome, Trial
from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._problems.random import Stream, uniform

# The paper draws γ₀ and θ₀ from (0, 10].
_LARGEST_SCALING = 10.0


def paper_start(problem: Problem, x0: Tensor, seed: int) -> Iterate:
    """The starting state of the paper's section 6: v₀ and ξ₀ all ones, γ₀ and θ₀ random."""
    gamma, theta = uniform(seed, Stream.SCALING, len(x0), 2, low=0, high=_LARGEST_SCALING).T
    return Iterate(x0, torch.ones_like(x0), x0.new_ones(len(x0), problem.r), gamma, theta)


# Inference mode makes small operations a quarter cheaper. A user's objectives run outside it.
@torch.inference_mode()
def ampd_qp(trial: Trial) -> Outcome:
    """Run Algorithm 1 of arXiv 2511.02751 as published."""
    problem = trial.problem
    run = run_published(
        problem.jacobian,
        problem._region,
        paper_start(problem, trial.x0, trial.seed),
        L=problem._require_L("The method ampd-qp"),
        mu=problem.mu,
        tol=trial.tol,
        max_iter=trial.max_iter,
        observe=trial.report,
    )
    return Outcome(
        x=run.x,
        multipliers=run.xi,
        iterations=run.iterations,
        evaluations=run.evaluations,
        iterations_to_feasible=run.iterations_to_feasible,
    )


def adaptive(trial: Trial) -> Outcome:
    """Run `solve` as a user would: with gradients by autograd, and with neither L nor μ."""
    problem = trial.problem
    result = solve(
        problem.objectives,
        trial.x0,
        A_eq=problem.A_eq,
        b_eq=problem.b_eq,
        A_ub=problem.A_ub,
        b_ub=problem.b_ub,
        bounds=problem.bounds,
        tol=trial.tol,
        max_iter=trial.max_iter,
    )
    return Outcome(
        x=result.x,
        multipliers=result.multipliers,
        iterations=result.iterations,
        evaluations=result.evaluations,
    )


METHODS: dict[str, Method] = {"ampd-qp": ampd_qp, "alamo": alamo, "adaptive": adaptive}
