"""The ways to train under a limit. Each gives its optimizers, and a function that takes a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.limits._problems import Problem
from torch_ampd import AMPD, Balancer, Limit

# A run that observes does so this many times, evenly spaced.
OBSERVATIONS = 30
# The adaptive KL coefficient of Ziegler et al. (arXiv 1909.08593) clips its error here.
LARGEST_ERROR = 0.2

# The losses, the quantity and the rows of the next batch.
Forward = Callable[[], tuple[list[Tensor], Tensor, Tensor]]
# The function is given the number of steps so far.
Stepper = tuple[list[Optimizer], Callable[[int], object]]


class Run(NamedTuple):
    """``method`` is a key of `METHODS`. It sees the quantity and its sides times ``scale``.

    Cooper's multipliers ascend at ``rate``, through nuPI if ``proportional``, its K_p over its K_i,
    is not 0. A penalty has the weight ``rate``, and an adaptive one starts there and has the gain
    ``proportional``. A peer is given sides that are tighter by ``margin`` of their size.

    If the run ``observes``, it is told the quantity on the validation data. ``optimizer`` and
    ``lr`` replace Adam and the problem's learning rate. ``without`` names a rule to switch off.
    """

    problem: str
    method: str
    seed: int
    scale: float = 1.0
    rate: float = 0.0
    proportional: float = 0.0
    margin: float = 0.0
    observes: bool = False
    optimizer: str = "Adam"
    lr: float = 0.0
    without: str = ""


def _sides(problem: Problem, run: Run) -> list[float | None]:
    inward = [(1, problem.lower), (-1, problem.upper)]
    return [s and run.scale * (s + sign * run.margin * abs(s)) for sign, s in inward]


def _trained(model: nn.Module) -> list[Tensor]:
    return [p for p in model.parameters() if p.requires_grad]


def _optimizers(model: nn.Module, problem: Problem, run: Run) -> list[Optimizer]:
    params, lr = _trained(model), run.lr or problem.lr
    if run.optimizer == "SGD":
        return [torch.optim.SGD(params, lr, momentum=0.9)]
    if run.optimizer == "SOAP":
        from pytorch_optimizer import SOAP

        return [SOAP(params, lr, weight_decay=0.0, max_precondition_dim=512)]
    if run.optimizer == "Muon":  # It takes matrices alone.
        matrices, others = (
            [p for p in params if (p.ndim == 2) is is_matrix] for is_matrix in (True, False)
        )
        muon = torch.optim.Muon(matrices, lr, weight_decay=0.0, adjust_lr_fn="match_rms_adamw")
        return [muon, torch.optim.AdamW(others, lr)] if others else [muon]
    kind = torch.optim.AdamW if run.optimizer == "AdamW" else torch.optim.Adam
    return [kind(params, lr, fused=True)]


def _descend(optimizers: list[Optimizer], loss: Tensor) -> None:
    for optimizer in optimizers:
        optimizer.zero_grad()
    loss.backward()
    for optimizer in optimizers:
        optimizer.step()


def ours(
    model: nn.Module, forward: Forward, problem: Problem, run: Run
) -> tuple[Stepper, AMPD | Balancer]:
    groups = len(problem.train.inputs) if problem.per_example else None
    limit = Limit("limited", -math.inf, math.inf, groups=groups)
    if run.method == "AMPD":
        balancer = AMPD(_trained(model), lr=run.lr or problem.lr, constraints=[limit])
        optimizers: list[Optimizer] = [balancer]
    else:
        optimizers = _optimizers(model, problem, run)
        balancer = Balancer(optimizers, constraints=[limit])

    def step(count: int) -> None:
        if count == problem.start:
            limit.set(*_sides(problem, run))
        losses, values, rows = forward()
        entry = (rows, values) if groups else values
        _descend(optimizers, balancer.combine({**dict(enumerate(losses)), "limited": entry}))
        if run.observes and (count + 1) % (problem.steps // OBSERVATIONS) == 0:
            with torch.no_grad():
                balancer.observe({"limited": problem.measure(model, problem.validation)[1]})

    return (optimizers, step), balancer


def fixed(
    weights: Mapping[str, Any], model: nn.Module, forward: Forward, problem: Problem, run: Run
) -> Stepper:
    """A plain sum with a report's `weights`. A group that a batch lacks adds nothing."""
    optimizers, on_groups = _optimizers(model, problem, run), torch.tensor(weights["limited"])

    def step(count: int) -> None:
        losses, values, _ = forward()
        total = sum(weights[str(task)] * loss for task, loss in enumerate(losses))
        if count >= problem.start:
            total = total + (on_groups * values)[~values.isnan()].sum()
        _descend(optimizers, total)

    return optimizers, step


def _ours(model: nn.Module, forward: Forward, problem: Problem, run: Run) -> Stepper:
    return ours(model, forward, problem, run)[0]


def _no_limit(model: nn.Module, forward: Forward, problem: Problem, run: Run) -> Stepper:
    optimizers = _optimizers(model, problem, run)
    return optimizers, lambda _: _descend(optimizers, sum(forward()[0]))


def _penalty(model: nn.Module, forward: Forward, problem: Problem, run: Run) -> Stepper:
    """For one value, which pushes at its upper side if it has one. A gain of 0 fixes the weight."""
    optimizers, weight = _optimizers(model, problem, run), run.rate
    lower, upper = _sides(problem, run)
    outward, side = (-1, lower) if upper is None else (1, upper)

    def step(count: int) -> None:
        nonlocal weight
        losses, value, _ = forward()
        if count >= problem.start and not value.isnan():
            losses = [*losses, weight * outward * value.squeeze()]
            error = outward * (value.item() - side) / abs(side)
            weight *= 1 + run.proportional * min(max(error, -LARGEST_ERROR), LARGEST_ERROR)
        _descend(optimizers, sum(losses))

    return optimizers, step


def _cooper(model: nn.Module, forward: Forward, problem: Problem, run: Run) -> Stepper:
    import cooper

    lower, upper = _sides(problem, run)
    multipliers = cooper.multipliers
    kind = multipliers.IndexedMultiplier if problem.per_example else multipliers.DenseMultiplier

    def violations(values: Tensor) -> Tensor:
        sides = [(1, upper)] if lower == upper else [(1, upper), (-1, lower)]
        parts = [sign * (values - side) for sign, side in sides if side is not None]
        return torch.cat(parts).nan_to_num(nan=0.0)  # An absent group leaves its multiplier alone.

    class Limited(cooper.ConstrainedMinimizationProblem):
        def __init__(self, count: int) -> None:
            super().__init__()
            kinds = cooper.ConstraintType
            self.limit = cooper.Constraint(
                kinds.EQUALITY if lower == upper else kinds.INEQUALITY,
                multiplier=kind(num_constraints=count),
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            losses, values, rows = forward()
            features = rows if problem.per_example else None
            state = cooper.ConstraintState(violations(values), constraint_features=features)
            return cooper.CMPState(loss=sum(losses), observed_constraints={self.limit: state})

    with torch.no_grad(), torch.random.fork_rng():
        rows = torch.arange(len(problem.train.inputs) if problem.per_example else problem.batch)
        limited = Limited(len(violations(problem.measure(model, problem.train.select(rows))[1])))
    (primal, unlimited), duals = _no_limit(model, forward, problem, run), limited.dual_parameters()
    dual = (
        cooper.optim.nuPI(duals, lr=run.rate, Kp=run.proportional, ema_nu=0.8, maximize=True)
        if run.proportional
        else torch.optim.SGD(duals, lr=run.rate, maximize=True)
    )
    both = cooper.optim.SimultaneousOptimizer(
        cmp=limited, primal_optimizers=primal, dual_optimizers=dual
    )
    return primal, lambda count: both.roll() if count >= problem.start else unlimited(count)


METHODS = {
    "AMPD": _ours,
    "Balancer": _ours,
    "Cooper": _cooper,
    "Penalty": _penalty,
    "Adaptive": _penalty,
    "Adam": _no_limit,
}
