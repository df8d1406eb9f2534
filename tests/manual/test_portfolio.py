"""The portfolio example, on synthetic returns."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from examples import portfolio as example


def cvxpy_rebalancing(portfolio, months, risk_weight):
    """The weights and the two objectives, from the kinked formulas, with no extra variable."""
    w = cp.Variable(months.shape[1], bounds=[0, example.POSITION_CAP])
    worst = example.TAIL * len(months)
    cvar = cp.sum_largest(-months @ w, worst) / worst
    cost = example.TRADING_COST * cp.norm1(w - portfolio.equal_weights.numpy())
    loss = cost - months.mean(0) @ w
    rules = [cp.sum(w) == 1, portfolio.sectors.numpy() @ w <= example.SECTOR_CAP]
    total = risk_weight * cvar + (1 - risk_weight) * loss
    cp.Problem(cp.Minimize(total), rules).solve(solver="CLARABEL")
    return w.value, [cvar.value, loss.value]


def test_cvar_and_turnover_as_rows_give_the_answer_of_cvxpy():
    rng, days = np.random.default_rng(0), 30 * example.DAYS_A_MONTH
    returns = 0.0005 + 0.01 * (rng.normal(size=(days, 1)) + rng.standard_t(5, size=(days, 20)))
    portfolio, risk_weights = example.Portfolio(torch.tensor(returns)), [0.1, 0.7]
    result = example.Rebalancing(portfolio).best(risk_weights)
    assert result.converged.all(), result.message

    months = (1 + returns).reshape(30, -1, 20).prod(1) - 1
    for x, values, risk_weight in zip(result.x, result.values, risk_weights, strict=True):
        w, expected = cvxpy_rebalancing(portfolio, months, risk_weight)
        assert x[:20].numpy() == pytest.approx(w, abs=1e-4)
        assert values.tolist() == pytest.approx(expected, abs=1e-6)
