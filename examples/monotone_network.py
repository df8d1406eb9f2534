"""A diabetes model whose predictions cannot fall when a risk factor worsens.

Each factor passes through a learned rising curve (LinearInequality). Each hidden unit is a convex
mixture of those curves (FixedSum and Bounds). Two heads with non-negative weights (Bounds) predict
the disease's progression after a year, and whether it is above the median.

Data: 442 patients from Efron, Hastie, Johnstone and Tibshirani, "Least angle regression" (2004),
as shipped in scikit-learn. This shows the constraints; it is not a clinical model.
"""

from __future__ import annotations

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_diabetes
from torch import Tensor, nn
from tqdm import trange

from torch_ampd import AMPD, Bounds, FixedSum, LinearInequality

# Each sign is the direction in which a factor worsens.
# s3 is HDL, s5 triglycerides and s6 blood sugar.
FACTORS = {"age": 1, "bmi": 1, "bp": 1, "s3": -1, "s5": 1, "s6": 1}
KNOTS = 12  # Each factor's curve is piecewise linear through this many points.
UNITS = 8


class Network(nn.Module):
    """Maps factors `(B, 6)` in [0, 1] to a progression `(B,)` and a logit for "above median"."""

    def __init__(self, progression: Tensor) -> None:
        super().__init__()
        self.mean = progression.mean().item()
        self.spread = progression.std().item()
        self.curves = nn.Parameter(torch.linspace(-1, 1, KNOTS).repeat(len(FACTORS), 1))
        self.mixture = nn.Parameter(torch.randn(UNITS, len(FACTORS)).softmax(dim=1))
        self.offsets = nn.Parameter(torch.linspace(-0.5, 0.5, UNITS))
        self.progression = nn.Linear(UNITS, 1)
        self.above_median = nn.Linear(UNITS, 1)

    def forward(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        position = factors.clamp(0, 1).unsqueeze(-1) * (KNOTS - 1)
        interpolation = (1 - (position - torch.arange(KNOTS)).abs()).relu()
        risks = (interpolation * self.curves).sum(dim=-1)
        hidden = torch.tanh(F.linear(risks, self.mixture, self.offsets))
        progression = self.mean + self.spread * self.progression(hidden)
        return progression.squeeze(1), self.above_median(hidden).squeeze(1)


def monotone_constraints(model: Network) -> list[LinearInequality | FixedSum | Bounds]:
    """Constraints under which no prediction can fall when a factor rises."""
    # Each pair of neighbouring knots has a row that says curve[k] - curve[k + 1] <= 0.
    falls = torch.block_diag(*[-torch.eye(KNOTS).diff(dim=0)] * len(FACTORS))
    return [
        LinearInequality(model.curves, falls, torch.zeros(len(falls))),
        FixedSum(model.mixture, 1.0, dim=1),
        Bounds(model.mixture, lower=0.0),
        Bounds([model.progression.weight, model.above_median.weight], lower=0.0),
    ]


def train(factors: Tensor, progression: Tensor, steps: int, *, monotone: bool) -> Network:
    torch.manual_seed(0)
    model = Network(progression)
    above_median = (progression > progression.median()).float()
    constraints = monotone_constraints(model) if monotone else []
    optimizer = AMPD(model.parameters(), lr=2e-2, constraints=constraints)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc="monotone" if monotone else "unconstrained", disable=None):
        rows = torch.randint(len(factors), (64,))
        predicted, logit = model(factors[rows])
        # The first loss is thousands of times the second, and needs no weight.
        losses = {
            "progression": F.mse_loss(predicted, progression[rows]),
            "above_median": F.binary_cross_entropy_with_logits(logit, above_median[rows]),
        }
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
        scheduler.step()
    return model


@torch.no_grad()
def evaluate(model: Network, factors: Tensor, progression: Tensor, median: Tensor) -> str:
    """The cells of one line of the table."""
    predicted, logit = model(factors)
    worsened = [model(factors + 0.1 * direction)[0] for direction in torch.eye(len(FACTORS))]
    return (
        f"{F.mse_loss(predicted, progression).sqrt():>8.1f}"
        f"{((logit > 0) == (progression > median)).float().mean():>10.1%}"
        f"{(predicted - torch.stack(worsened)).relu().max():>14.1e}"
        f"{(model.mixture.sum(dim=1) - 1).abs().max():>14.1e}"
        f"{model.mixture.min():>14.1e}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    steps = parser.parse_args().steps

    patients = load_diabetes()
    columns = [patients.feature_names.index(name) for name in FACTORS]
    factors = torch.tensor(patients.data[:, columns] * list(FACTORS.values()), dtype=torch.float32)
    progression = torch.tensor(patients.target, dtype=torch.float32)
    order = torch.randperm(len(factors), generator=torch.Generator().manual_seed(0))
    training, held_out = order[:300], order[300:]
    low, high = factors[training].aminmax(dim=0)
    factors = (factors - low) / (high - low)
    median = progression[training].median()

    rows = []
    for name, monotone in [("monotone", True), ("unconstrained", False)]:
        model = train(factors[training], progression[training], steps, monotone=monotone)
        rows.append(
            f"{name:<14}{evaluate(model, factors[held_out], progression[held_out], median)}"
        )
    print("\nOn held-out patients. A fall is a lower prediction after one factor worsens.\n")
    print(
        f"{'':<14}{'RMSE':>8}{'accuracy':>10}{'largest fall':>14}"
        f"{'|row sum - 1|':>14}{'least weight':>14}"
    )
    print(*rows, sep="\n")


if __name__ == "__main__":
    main()
