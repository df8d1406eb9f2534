"""Small limited problems on real data. Each gives its tasks' losses and the limited quantity."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from benchmarks.quality._tables import load_table, split_by_group
from benchmarks.quality._tasks import Split

WIDTH = 32


class Problem(NamedTuple):
    """``measure(model, batch)`` returns the tasks' losses and the quantity ``(groups,)``."""

    train: Split
    test: Split
    model: Callable[[], nn.Module]
    measure: Callable[[nn.Module, Split], tuple[list[Tensor], Tensor]]
    lower: float | None
    upper: float | None
    batch: int = 128


def _network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, outputs))


def _split(inputs: pd.DataFrame, **targets: pd.Series | np.ndarray) -> tuple[Split, Split]:
    """Three quarters of the rows for training, and the rest held out."""
    columns = pd.DataFrame({name: np.asarray(y) for name, y in targets.items()})
    rows = inputs.index.to_series()
    train, _, test = split_by_group(pd.get_dummies(inputs), columns, rows, shares=(3, 0, 1))
    return train, test


def _digits() -> tuple[Split, Split]:
    """Alpaydin and Kaynak's 1,797 digits of 8 × 8 pixels, from scikit-learn."""
    pixels, labels = load_digits(return_X_y=True)
    digits = Split(torch.tensor(pixels / 16, dtype=torch.float32), [torch.tensor(labels)])
    train, test = torch.randperm(1797, generator=torch.Generator().manual_seed(0)).split(1350)
    return digits.select(train), digits.select(test)


def _group_means(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """NaN for an absent group, in a form whose gradient Cooper can use too."""
    members = F.one_hot(groups, count).float()
    sizes = members.sum(0)
    return (values @ members / sizes.clamp(min=1)).masked_fill(sizes == 0, torch.nan)


def fairness() -> Problem:
    """Two tasks, with the gap between men's and women's mean predicted chance of a high income.

    The records are the General Social Survey's, from Miller's stevedata.
    """
    table = load_table("stevedata", "gss_wages").dropna()
    train, test = _split(
        table[["year", "age", "occrecode", "childs", "wrkstat", "educcat", "maritalcat"]],
        income=(table["realrinc"] > table["realrinc"].median()).astype(float),
        prestige=(table["prestg10"] > table["prestg10"].median()).astype(float),
        male=(table["gender"] == "Male").astype("int64"),
    )

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        logits, (*labels, male) = model(batch.inputs).unbind(1), batch.targets
        losses = list(map(F.binary_cross_entropy_with_logits, logits, labels))
        return losses, _group_means(logits[0].sigmoid(), male, 2).diff()

    return Problem(
        train, test, lambda: _network(train.inputs.shape[1], 2), measure, -0.02, 0.02, batch=512
    )


def classes() -> Problem:
    """A diamond's cut, with a cap on each of the five classes' losses (Wickham's ggplot2)."""
    table = load_table("ggplot2", "diamonds")
    train, test = _split(table.drop(columns="cut"), cut=pd.factorize(table["cut"])[0])

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        losses = F.cross_entropy(model(batch.inputs), batch.targets[0], reduction="none")
        return [losses.mean()], _group_means(losses, batch.targets[0], 5)

    return Problem(train, test, lambda: _network(train.inputs.shape[1], 5), measure, None, 1.0)


def vae() -> Problem:
    """A variational autoencoder of digits, with a budget in nats for its KL term."""

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        mean, log_variance = model[0](batch.inputs).chunk(2, dim=1)
        logits = model[1](mean + (log_variance / 2).exp() * torch.randn_like(mean))
        loss = F.binary_cross_entropy_with_logits(logits, batch.inputs, reduction="sum")
        kl = (mean.square() + log_variance.exp() - 1 - log_variance).sum() / 2
        return [loss / len(mean)], kl.view(1) / len(mean)

    def model() -> nn.Module:
        return nn.ModuleList([_network(64, 2 * 8), _network(8, 64)])

    return Problem(*_digits(), model, measure, None, 5.0, batch=64)


def sparsity() -> Problem:
    """A house's log price, with a budget for the weights' L1 norm, which has no sampling noise.

    The records are De Cock's sales in Ames, Iowa, from Kuhn's modeldata.
    """
    table = load_table("modeldata", "ames").select_dtypes("number")
    price = np.log(table.pop("Sale_Price"))
    train, test = _split(table, price=(price - price.mean()) / price.std())

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        norm = model[0].weight.abs().sum() + model[2].weight.abs().sum()
        return [F.mse_loss(model(batch.inputs).squeeze(1), batch.targets[0])], norm.view(1)

    return Problem(train, test, lambda: _network(train.inputs.shape[1], 1), measure, None, 4.0)


def forgetting() -> Problem:
    """A network that names digits learns to name their mirror images, and keeps its old loss."""
    train, test = _digits()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        trained = nn.Sequential(nn.Linear(64, 12), nn.Tanh(), nn.Linear(12, 10))
    optimizer = torch.optim.Adam(trained.parameters(), lr=1e-2)
    for _ in range(100):
        optimizer.zero_grad()
        (before := F.cross_entropy(trained(train.inputs), train.targets[0])).backward()
        optimizer.step()

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        mirrored = batch.inputs.view(-1, 8, 8).flip(2).flatten(1)
        new, old = (F.cross_entropy(model(x), batch.targets[0]) for x in (mirrored, batch.inputs))
        return [new], old.view(1)

    limit = round(before.item(), 2)
    return Problem(train, test, lambda: copy.deepcopy(trained), measure, None, limit)


def recall() -> Problem:
    """Bad loans, with a floor on the share that is caught, which needs a smooth stand-in.

    The records are Belanche's credit data, from Kuhn's modeldata.
    """
    table = load_table("modeldata", "credit_data").dropna()
    train, test = _split(table.drop(columns="Status"), bad=(table["Status"] == "bad").astype(float))

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        logits, bad = model(batch.inputs).squeeze(1), batch.targets[0]
        rate, smooth = (x @ bad / bad.sum() for x in ((logits > 0).float(), logits.sigmoid()))
        loss = F.binary_cross_entropy_with_logits(logits, bad)
        return [loss], (rate + (smooth - smooth.detach())).view(1)

    return Problem(train, test, lambda: _network(train.inputs.shape[1], 1), measure, 0.9, None)


def parity() -> Problem:
    """A hotel room's price, whose mean prediction must be 100 in each of five market segments.

    The records are Antonio, de Almeida and Nunes's bookings, from Kuhn's modeldata.
    """
    table = load_table("modeldata", "hotel_rates")
    train, test = _split(
        table.select_dtypes("number")
        .drop(columns="avg_price_per_room")
        .join(table[["market_segment", "meal", "customer_type"]]),
        price=table["avg_price_per_room"],
        segment=pd.factorize(table["market_segment"])[0],
    )

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        predicted, (price, segment) = 100 + 50 * model(batch.inputs).squeeze(1), batch.targets
        return [F.mse_loss(predicted, price)], _group_means(predicted, segment, 5)

    return Problem(train, test, lambda: _network(train.inputs.shape[1], 1), measure, 100.0, 100.0)


BUILDERS = {
    build.__name__: build
    for build in (fairness, classes, vae, sparsity, forgetting, recall, parity)
}
# These had no part in the choice of the controller's constants.
HELD_OUT = ("recall", "parity")


@cache
def load(name: str) -> Problem:
    return BUILDERS[name]()
