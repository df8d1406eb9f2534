"""The efficient front of a long-only portfolio, with a cap on each position and each sector.

It then rebalances under two terms with kinks, CVaR and a cost on turnover, which become linear
rows on extra variables.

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

from torch_ampd import ParetoFront, SolveResult, pareto_front, solve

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
POSITION_CAP = 0.20
SECTOR_CAP = 0.35
FIRST_DAY = "2013-01-01"
DAYS_A_YEAR = 252
BAD_DAY = -0.02  # Downside risk is the mean square of the losses beyond this.
DAYS_A_MONTH = 21
TAIL = 0.10  # CVaR is the mean loss over the worst months, which are this share of all.
TRADING_COST = 0.005  # This is paid on each unit of weight bought or sold.
RISK_WEIGHTS = [0.1, 0.3, 0.9]
LABELS = ["variance", "−return", "downside risk"]


def load_returns() -> Tensor:
    """Daily returns `(days, 20)` of `TICKERS`."""
    package = importlib.util.find_spec("skfolio")  # This does not import the package.
    folder = Path(package.origin).parent if package and package.origin else None
    path = next(folder.rglob("sp500_dataset.csv.gz"), None) if folder else None
    if path is None:
        raise SystemExit("The prices ship in skfolio. Get them with: pip install --no-deps skfolio")
    with gzip.open(path, "rt") as file:
        days = [day for day in csv.DictReader(file) if day["Date"] >= FIRST_DAY]
    table = [[float(day[ticker]) for ticker in TICKERS] for day in days]
    prices = torch.tensor(table, dtype=torch.float64)
    return prices[1:] / prices[:-1] - 1


class Portfolio:
    """Annualised objectives of the weights w, and the constraints on them."""

    def __init__(self, returns: Tensor) -> None:
        self.returns = returns
        self.mean = DAYS_A_YEAR * returns.mean(0)
        self.covariance = DAYS_A_YEAR * returns.T.cov()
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
        """The variance, and the return with its sign changed, since objectives are minimised."""
        return [w @ self.covariance @ w, -self.mean @ w]

    def with_downside(self, w: Tensor) -> list[Tensor]:
        """The objectives of `mean_variance`, and the downside risk."""
        shortfall = (BAD_DAY - self.returns @ w).clamp(min=0)
        return [*self.mean_variance(w), DAYS_A_YEAR * shortfall.square().mean()]

    def violation(self, w: Tensor) -> float:
        """The most by which any row of w breaks any constraint."""
        excesses = [(w.sum(1) - 1).abs(), w @ self.sectors.T - SECTOR_CAP, -w, w - POSITION_CAP]
        return max(float(excess.max()) for excess in excesses)


class Rebalancing:
    """A month's CVaR, and its mean return less the cost of trading away from equal weights.

    Both have kinks in w, but are linear in x = (w, threshold, excess, trades). The rows say that
    excess ≥ loss − threshold in each month, and trades ≥ |w − holdings| for each stock. At a
    minimum, both equal the kinked terms. The form of CVaR is Rockafellar and Uryasev's.
    """

    def __init__(self, portfolio: Portfolio) -> None:
        months = (1 + portfolio.returns).unfold(0, DAYS_A_MONTH, DAYS_A_MONTH)
        self.returns = months.prod(2) - 1
        self.holdings = portfolio.equal_weights
        month_count, stocks = self.returns.shape
        self.sizes = [stocks, 1, month_count, stocks]
        # Each of these matrices picks its part out of x, so the rows read as the formulas do.
        w, threshold, excess, trades = torch.eye(sum(self.sizes)).double().split(self.sizes)
        rows = [
            (portfolio.sectors @ w, SECTOR_CAP),
            (-self.returns @ w - threshold - excess, 0.0),
            (w - trades, self.holdings),
            (-w - trades, -self.holdings),
        ]
        self.start = self.holdings @ w
        self.constraints: dict[str, Any] = {
            "A_eq": w.sum(0),
            "b_eq": 1.0,
            "A_ub": torch.cat([A for A, _ in rows]),
            "b_ub": torch.cat([b + A.new_zeros(len(A)) for A, b in rows]),
            "bounds": [(0, POSITION_CAP)] * stocks
            + [(None, None)]
            + [(0, None)] * (month_count + stocks),
        }

    def objectives(self, x: Tensor) -> list[Tensor]:
        """CVaR, and the net return with its sign changed."""
        w, threshold, excess, trades = x.split(self.sizes)
        cvar = threshold[0] + excess.mean() / TAIL
        return [cvar, TRADING_COST * trades.sum() - self.returns.mean(0) @ w]

    def best(self, risk_weights: list[float]) -> SolveResult:
        """For each weight r, the minimiser of r · CVaR − (1 − r) · net return."""
        preference = [[r, 1 - r] for r in risk_weights]
        return solve(self.objectives, self.start, preference=preference, **self.constraints)


def show_rebalanced(problem: Rebalancing) -> None:
    """Print the best rebalancing for each of `RISK_WEIGHTS`."""
    result = problem.best(RISK_WEIGHTS)
    turnovers = (result.x[:, : len(TICKERS)] - problem.holdings).abs().sum(1)
    print(f"  {result.message}")
    print("  weight on risk   CVaR  net return  turnover")
    for r, (cvar, loss), turnover in zip(RISK_WEIGHTS, result.values, turnovers, strict=True):
        print(f"  {r:14.1f}  {cvar:5.2%}  {-loss:10.2%}  {turnover:8.0%}")


def show(front: ParetoFront, portfolio: Portfolio) -> None:
    """Print five portfolios from along a front."""
    print(f"  {front.message} Largest violation: {portfolio.violation(front.x):.1e}.")
    print("  volatility  return  largest positions")
    for row in torch.linspace(0, len(front.x) - 1, 5).round().long():
        weights, stocks = front.x[row].topk(5)
        largest = ", ".join(f"{TICKERS[i]} {w:.0%}" for w, i in zip(weights, stocks, strict=True))
        print(f"  {front.values[row, 0].sqrt():10.1%}  {-front.values[row, 1]:6.1%}  {largest}")


def draw(two: ParetoFront, three: ParetoFront, portfolio: Portfolio, path: Path) -> None:
    """Save the fronts of `two` and of `three` objectives, and the sectors along the first."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 5), layout="constrained")
    two.plot(LABELS[:2], ax=figure.add_subplot(1, 3, 1)).set_title("Two objectives")
    ax = figure.add_subplot(1, 3, 2)
    ax.stackplot(two.values[:, 0].sqrt(), portfolio.sectors @ two.x.T, labels=list(SECTORS))
    ax.set(title="What they hold", xlabel="volatility", ylabel="share of the portfolio")
    ax.margins(0)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=4, frameon=False)
    ax = figure.add_subplot(1, 3, 3, projection="3d")
    three.plot(LABELS, ax=ax).set_title("Three objectives")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=40, help="portfolios on each front")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the plot")
    arguments = parser.parse_args()

    portfolio = Portfolio(load_returns())
    fronts = []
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
    print("Monthly CVaR, and return after trading costs", flush=True)
    show_rebalanced(Rebalancing(portfolio))
    draw(*fronts, portfolio, arguments.out / "portfolio.png")
    print(f"Wrote {arguments.out / 'portfolio.png'}")


if __name__ == "__main__":
    main()
