"""Regression beside classification: with sparse labels, overfitted, and on a transformer."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.quality._tables import load_table, mlp_workload, split_by_group
from benchmarks.quality._tasks import Workload, classification, detection, regression

TOKEN_WIDTH = 16


def movies() -> Workload:
    """Sparse labels: five facts about a film, from its year, length, genres and spread of votes.

    The records are IMDb's, from Wickham's ggplot2movies, where 9% of films have a budget and 8% an
    MPAA rating. Other training labels are hidden at random, so that the five tasks have labels for
    100, 30, 9, 2 and 1% of the training films.
    """
    table = load_table("ggplot2movies", "movies")
    genres = ["Action", "Animation", "Comedy", "Documentary", "Romance", "Short"]
    inputs = table[["year", *genres, *(f"r{score}" for score in range(1, 11))]]
    targets = pd.DataFrame(
        {
            "votes": np.log(table["votes"]),
            "drama": table["Drama"],
            "budget": np.log(table["budget"].where(table["budget"] > 0)),
            "mpaa": table["mpaa"].map({"PG": 0, "PG-13": 1, "R": 2, "NC-17": 2}),
            "rating": table["rating"],
        }
    ).astype(float)
    splits = split_by_group(inputs.assign(length=np.log(table["length"])), targets, table["title"])
    labels = dict(zip(targets, splits[0].targets, strict=True))
    generator = torch.Generator().manual_seed(0)
    for name, kept in {"drama": 0.3, "mpaa": 0.25, "rating": 0.01}.items():
        labels[name][torch.rand(len(labels[name]), generator=generator) > kept] = math.nan
    tasks = [
        regression("votes", "log", labels["votes"]),
        detection("drama"),
        regression("budget", "log $", labels["budget"]),
        classification("MPAA rating", 3),
        regression("score", "stars", labels["rating"]),
    ]
    return replace(mlp_workload(splits, tasks), sparse=True)


def houses() -> Workload:
    """Few enough rows to overfit: a house's price, age, garage and foundation, from its measures.

    The records are De Cock's 2,930 sales in Ames, Iowa, from Kuhn's modeldata. A fifth are for
    training.
    """
    table = load_table("modeldata", "ames")
    units = {"Sale_Price": "$", "Year_Built": "years"}
    classes = {name: pd.factorize(table[name])[0] for name in ("Garage_Finish", "Foundation")}
    inputs = table.select_dtypes("number").drop(columns=[*units, "Year_Remod_Add"])
    targets = table[list(units)].astype(float).assign(**classes)
    splits = split_by_group(inputs, targets, table.index.to_series(), shares=(1, 2, 2))
    tasks = [
        regression("price", "$", splits[0].targets[0]),
        regression("year built", "years", splits[0].targets[1]),
        classification("garage finish", 4),
        classification("foundation", 6),
    ]
    return mlp_workload(splits, tasks)


class _Tokens(nn.Module):
    """Turns each of a row's numbers into a token, by an affine map of its own."""

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(columns, TOKEN_WIDTH))
        self.bias = nn.Parameter(torch.randn(columns, TOKEN_WIDTH))

    def forward(self, rows: Tensor) -> Tensor:
        return rows.unsqueeze(2) * self.weight + self.bias


class _MeanToken(nn.Module):
    def forward(self, tokens: Tensor) -> Tensor:
        return tokens.mean(1)


def _transformer(columns: int) -> nn.Sequential:
    layers = [
        nn.TransformerEncoderLayer(
            TOKEN_WIDTH, 2, 2 * TOKEN_WIDTH, dropout=0.0, batch_first=True, norm_first=True
        )
        for _ in range(2)
    ]
    return nn.Sequential(_Tokens(columns), *layers, _MeanToken())


def loans() -> Workload:
    """A transformer with a token for each of six figures of a loan and its borrower.

    The records are 10,000 of Lending Club's, from OpenIntro's openintro.
    """
    table = load_table("openintro", "loans_full_schema").dropna(subset="debt_to_income")
    known = [
        "annual_income", "debt_to_income", "total_credit_limit", "total_debit_limit",
        "loan_amount", "installment",
    ]  # fmt: skip
    classes = {name: pd.factorize(table[name])[0] for name in ("homeownership", "verified_income")}
    targets = table[["interest_rate", "total_credit_utilized"]].astype(float).assign(**classes)
    splits = split_by_group(np.log1p(table[known]), targets, table.index.to_series())
    train, validation, test = splits
    tasks = [
        regression("interest rate", "%", train.targets[0]),
        regression("credit used", "$", train.targets[1], robust=True),
        classification("home ownership", 3),
        classification("income verified", 3),
    ]
    return Workload(train, validation, test, tasks, partial(_transformer, len(known)), TOKEN_WIDTH)
