"""Small limited problems on real data. Each gives its tasks' losses and the limited quantity."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from benchmarks.quality._tables import load_table, split_by_group
from benchmarks.quality._tasks import Split
from torch_ampd import positive_rate

WIDTH, EXPERTS = 32, 8

Splits = tuple[Split, Split, Split]


class Problem(NamedTuple):
    """``measure(model, batch)`` returns the tasks' losses and the quantity ``(groups,)``.

    If it is ``per_example``, the groups are the rows of the batch. The limit is switched on at step
    ``start``. The learning rate decays along a cosine, or along a line after a ``warm_up``.
    """

    train: Split
    validation: Split
    test: Split
    model: Callable[[], nn.Module]
    measure: Callable[[nn.Module, Split], tuple[list[Tensor], Tensor]]
    lower: float | None
    upper: float | None
    batch: int = 128
    steps: int = 600
    per_example: bool = False
    lr: float = 1e-2
    warm_up: int = 0
    start: int = 0
    seeds: int = 5


def _network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, outputs))


def _split(inputs: pd.DataFrame, **targets: pd.Series | np.ndarray) -> Splits:
    """Half of the rows for training, and a quarter each for validation and test."""
    columns = pd.DataFrame({name: np.asarray(y) for name, y in targets.items()})
    rows = inputs.index.to_series()
    train, validation, test = split_by_group(pd.get_dummies(inputs), columns, rows, (2, 1, 1))
    return train, validation, test


def _on_table(splits: Splits, outputs: int) -> tuple[Split, Split, Split, Callable[[], nn.Module]]:
    return *splits, partial(_network, splits[0].inputs.shape[1], outputs)


def digits(training: int = 900) -> Splits:
    """Alpaydin and Kaynak's 1,797 digits of 8 × 8 pixels, from scikit-learn."""
    pixels, labels = load_digits(return_X_y=True)
    whole = Split(torch.tensor(pixels / 16, dtype=torch.float32), [torch.tensor(labels)])
    rows = torch.randperm(1797, generator=torch.Generator().manual_seed(0))
    validation, test = map(whole.select, rows[training:].chunk(2))
    return whole.select(rows[:training]), validation, test


def _group_means(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """NaN for an absent group, in a form whose gradient Cooper can use too."""
    members = F.one_hot(groups, count).float()
    sizes = members.sum(0)
    return (values @ members / sizes.clamp(min=1)).masked_fill(sizes == 0, torch.nan)


def fairness() -> Problem:
    """Two tasks, with the gap between men's and women's rates of a predicted high income.

    The records are the General Social Survey's, from Miller's stevedata.
    """
    table = load_table("stevedata", "gss_wages").dropna()
    splits = _split(
        table[["year", "age", "occrecode", "childs", "wrkstat", "educcat", "maritalcat"]],
        income=(table["realrinc"] > table["realrinc"].median()).astype(float),
        prestige=(table["prestg10"] > table["prestg10"].median()).astype(float),
        male=table["gender"] == "Male",
    )

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        logits, (*labels, male) = model(batch.inputs).unbind(1), batch.targets
        losses = list(map(F.binary_cross_entropy_with_logits, logits, labels))
        return losses, (positive_rate(logits[0], male) - positive_rate(logits[0], ~male)).view(1)

    return Problem(*_on_table(splits, 2), measure, -0.02, 0.02, batch=512)


def classes() -> Problem:
    """A diamond's cut, with a cap on each of the five classes' losses (Wickham's ggplot2)."""
    table = load_table("ggplot2", "diamonds")
    splits = _split(table.drop(columns="cut"), cut=pd.factorize(table["cut"])[0])

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        losses = F.cross_entropy(model(batch.inputs), batch.targets[0], reduction="none")
        return [losses.mean()], _group_means(losses, batch.targets[0], 5)

    return Problem(*_on_table(splits, 5), measure, None, 1.0)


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

    return Problem(*digits(), model, measure, None, 5.0, batch=64)


def sparsity() -> Problem:
    """A house's log price, with a budget for the weights' L1 norm, which has no sampling noise.

    The records are De Cock's sales in Ames, Iowa, from Kuhn's modeldata.
    """
    table = load_table("modeldata", "ames").select_dtypes("number")
    price = np.log(table.pop("Sale_Price"))
    splits = _split(table, price=(price - price.mean()) / price.std())

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        norm = model[0].weight.abs().sum() + model[2].weight.abs().sum()
        return [F.mse_loss(model(batch.inputs).squeeze(1), batch.targets[0])], norm.view(1)

    return Problem(*_on_table(splits, 1), measure, None, 4.0)


def digit_reader(train: Split) -> nn.Module:
    """A small network that has learnt to name these digits."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        trained = nn.Sequential(nn.Linear(64, 12), nn.Tanh(), nn.Linear(12, 10))
    optimizer = torch.optim.Adam(trained.parameters(), lr=1e-2)
    for _ in range(100):
        optimizer.zero_grad()
        F.cross_entropy(trained(train.inputs), train.targets[0]).backward()
        optimizer.step()
    return trained


def forgetting() -> Problem:
    """A network that names digits learns to name their mirror images, and keeps its old loss."""
    train, validation, test = digits()
    trained = digit_reader(train)

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        mirrored = batch.inputs.view(-1, 8, 8).flip(2).flatten(1)
        new, old = (F.cross_entropy(model(x), batch.targets[0]) for x in (mirrored, batch.inputs))
        return [new], old.view(1)

    limit = round(measure(trained, validation)[1].item(), 2)
    return Problem(train, validation, test, lambda: copy.deepcopy(trained), measure, None, limit)


def _catching(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
    """A classifier's loss and its recall."""
    logits, true = model(batch.inputs).squeeze(1), batch.targets[0]
    loss = F.binary_cross_entropy_with_logits(logits, true.float())
    return [loss], positive_rate(logits, true).view(1)


def recall() -> Problem:
    """Bad loans, with a floor on the share that is caught.

    The records are Belanche's credit data, from Kuhn's modeldata.
    """
    table = load_table("modeldata", "credit_data").dropna()
    splits = _split(table.drop(columns="Status"), bad=table["Status"] == "bad")
    return Problem(*_on_table(splits, 1), _catching, 0.9, None)


def misses() -> Problem:
    """A high income, learnt from so few of the General Social Survey's records that it overfits."""
    table = load_table("stevedata", "gss_wages").dropna()
    known = table.drop(columns=["realrinc", "occ10"])
    train, *others = _split(known, high=table["realrinc"] > table["realrinc"].quantile(0.75))
    rows = torch.randperm(len(train.inputs), generator=torch.Generator().manual_seed(0))[:1500]

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        losses, caught = _catching(model, batch)
        return losses, 1 - caught

    return Problem(*_on_table((train.select(rows), *others), 1), measure, None, 0.2)


def parity() -> Problem:
    """A hotel room's price, whose mean prediction must be 100 in each of five market segments.

    The records are Antonio, de Almeida and Nunes's bookings, from Kuhn's modeldata.
    """
    table = load_table("modeldata", "hotel_rates")
    splits = _split(
        table.select_dtypes("number")
        .drop(columns="avg_price_per_room")
        .join(table[["market_segment", "meal", "customer_type"]]),
        price=table["avg_price_per_room"],
        segment=pd.factorize(table["market_segment"])[0],
    )

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        predicted, (price, segment) = 100 + 50 * model(batch.inputs).squeeze(1), batch.targets
        return [F.mse_loss(predicted, price)], _group_means(predicted, segment, 5)

    return Problem(*_on_table(splits, 1), measure, 100.0, 100.0)


def experts() -> Problem:
    """Digits, each of which a router sends to one linear expert. None may idle or take over."""

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        chances = model[0](batch.inputs).softmax(1)
        gate, chosen = chances.max(1)
        answers = model[1](batch.inputs).view(-1, EXPERTS, 10)[torch.arange(len(gate)), chosen]
        load, smooth = F.one_hot(chosen, EXPERTS).float().mean(0), chances.mean(0)
        loss = F.cross_entropy(answers * gate.unsqueeze(1), batch.targets[0])
        return [loss], load + (smooth - smooth.detach())

    def model() -> nn.Module:
        return nn.ModuleList([nn.Linear(64, EXPERTS), nn.Linear(64, EXPERTS * 10)])

    return Problem(*digits(), model, measure, 0.08, 0.17, batch=64)


def examples() -> Problem:
    """The smallest weights that keep the loss on every one of 1,400 digits under a cap."""

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        size = sum(p.square().sum() for p in model.parameters()) / 2000
        return [size], F.cross_entropy(model(batch.inputs), batch.targets[0], reduction="none")

    options = {"batch": 64, "steps": 1200, "per_example": True}
    return Problem(*_on_table(digits(1400), 10), measure, None, 0.5, **options)


def alarms() -> Problem:
    """Customers who will leave, with a cap on false alarms for each of four ways to pay.

    The records are IBM's sample of a telephone company's, from Kuhn's modeldata.
    """
    table = load_table("modeldata", "wa_churn").dropna()
    splits = _split(
        table.drop(columns="churn"),
        leaves=table["churn"] == "Yes",
        payment=pd.factorize(table["payment_method"])[0],
    )

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        logits, (leaves, payment) = model(batch.inputs).squeeze(1), batch.targets
        rates = [positive_rate(logits, ~leaves & (payment == way)) for way in range(4)]
        return [F.binary_cross_entropy_with_logits(logits, leaves.float())], torch.stack(rates)

    return Problem(*_on_table(splits, 1), measure, None, 0.1, batch=256)


def coverage() -> Problem:
    """The narrowest intervals that cover nine in ten of the diamonds' log prices (ggplot2)."""
    table = load_table("ggplot2", "diamonds")
    price = np.log(table.pop("price"))
    splits = _split(table, price=(price - price.mean()) / price.std())

    def measure(model: nn.Module, batch: Split) -> tuple[list[Tensor], Tensor]:
        centre, width = model(batch.inputs).unbind(1)
        error, width = (centre - batch.targets[0]).abs(), F.softplus(width)
        return [(error + width).mean()], positive_rate(width - error).view(1)

    return Problem(*_on_table(splits, 2), measure, 0.9, None)
