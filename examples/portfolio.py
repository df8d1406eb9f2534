"""The efficient front of a long-only portfolio, with a cap on each position and each sector.

The data are daily prices of 20 S&P 500 stocks, 2013 to 2022, which ship inside the skfolio
package. Only its data file is read, so it needs none of its dependencies:

    pip install ".[plot]"
    pip install --no-deps skfolio
    python examples/portfolio.py
"""

import argparse
import csv
import gzip
import importlib.util
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_ampd import ParetoFront, pareto_front

SECTORS = {
    "technology": ["AAPL", "AMD", "MSFT"],
    "finance": ["BAC", "JPM"],
    "retail": ["BBY", "HD"],
    "energy": ["CVX", "RRC", "XOM"],
    "industry": ["GE"],
    "health": ["JNJ", "LLY", "MRK", "PFE", "UNH"],
    "staples": ["KO", "PEP", "PG", "WMT"],
}
TICKERS = [ticker for tickers in SECTORS.values() for ticker in tickers]
POSITION_CAP, SECTOR_CAP = 0.20, 0.35
FIRST_DAY, DAYS_A_YEAR = "2013-01-01", 252
BAD_DAY = -0.02  # Downside risk is the mean square of the losses beyond this.
LABELS = ["variance", "−return", "downside risk"]


def load_returns() -> Tensor:
    """Daily returns `(days, 20)` of `TICKERS`."""
    package = importlib.util.find_spec("skfolio")  # Finds it without importing it.
    folder = Path(package.origin).parent if package and package.origin else None
    path = next(folder.rglob("sp500_dataset.csv.gz"), None) if folder else None
    if path is None:
        raise SystemExit("The prices ship in skfolio. Get them with: pip install --no-deps skfolio")
    with gzip.open(path, "rt") as file:
        days = [day for day in csv.DictReader(file) if day["Date"] >= FIRST_DAY]
    prices = torch.tensor([[float(day[t]) for t in TICKERS] for day in days], dtype=torch.float64)
    return prices[1:] / prices[:-1] - 1


class Portfolio:
    """Annualised objectives of the weights w, and the constraints on them."""

    def __init__(self, returns: Tensor) -> None:
        self.returns = returns
        self.mean, self.covariance = DAYS_A_YEAR * returns.mean(0), DAYS_A_YEAR * returns.T.cov()
        members = [[ticker in sector for ticker in TICKERS] for sector in SECTORS.values()]
        self.sectors = torch.tensor(members, dtype=torch.float64)
        self.equal_weights = torch.full_like(self.mean, 1 / len(TICKERS))
        self.constraints: dict[str, Any] = {
            "A_eq": torch.ones_like(self.mean),
            "b_eq": 1.0,
            "A_ub": self.sectors,
            "b_ub": SECTOR_CAP,
            "bounds": (0.0, POSITION_CAP),
        }

    def mean_variance(self, w: Tensor) -> list[Tensor]:
        return [w @ self.covariance @ w, -self.mean @ w]

    def with_downside(self, w: Tensor) -> list[Tensor]:
        shortfall = (BAD_DAY - self.returns @ w).clamp(min=0)
        return [*self.mean_variance(w), DAYS_A_YEAR * shortfall.square().mean()]

    def violation(self, w: Tensor) -> float:
        """The most by which any row of w breaks any constraint."""
        excesses = [(w.sum(1) - 1).abs(), w @ self.sectors.T - SECTOR_CAP, -w, w - POSITION_CAP]
        return max(float(excess.max()) for excess in excesses)


def show(front: ParetoFront, portfolio: Portfolio) -> None:
    print(f"  {front.message} Largest violation: {portfolio.violation(front.x):.1e}.")
    print("  volatility  return  largest positions")
    for row in torch.linspace(0, len(front.x) - 1, 5).round().long():
        weights, stocks = front.x[row].topk(5)
        held = ", ".join(f"{TICKERS[i]} {w:.0%}" for w, i in zip(weights, stocks, strict=True))
        print(f"  {front.values[row, 0].sqrt():10.1%}  {-front.values[row, 1]:6.1%}  {held}")


def draw(two: ParetoFront, three: ParetoFront, portfolio: Portfolio, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 5), layout="constrained")
    two.plot(LABELS[:2], ax=figure.add_subplot(1, 3, 1)).set_title("Two objectives")
    ax = figure.add_subplot(1, 3, 2)
    ax.stackplot(two.values[:, 0].sqrt(), portfolio.sectors @ two.x.T, labels=list(SECTORS))
    ax.set(title="What they hold", xlabel="volatility", ylabel="share of the portfolio")
    ax.margins(0)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=4, frameon=False)
    three.plot(LABELS, ax=figure.add_subplot(1, 3, 3, projection="3d")).set_title(
        "Three objectives"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=40, help="portfolios on each front")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the plot")
    arguments = parser.parse_args()

    portfolio, fronts = Portfolio(load_returns()), []
    for title, objectives in [
        ("Variance and return", portfolio.mean_variance),
        ("Variance, return and downside risk", portfolio.with_downside),
    ]:
        print(title, flush=True)
        front = pareto_front(
            objectives, portfolio.equal_weights, arguments.points, **portfolio.constraints
        )
        show(front, portfolio)
        fronts.append(front)
    draw(*fronts, portfolio, arguments.out / "portfolio.png")
    print(f"Wrote {arguments.out / 'portfolio.png'}")


if __name__ == "__main__":
    main()
