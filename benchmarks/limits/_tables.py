"""The runs that each table needs, and its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks._report import markdown_table
from benchmarks.limits._problems import HELD_OUT, load
from benchmarks.limits._search import (
    Outcomes,
    allowance,
    cooper_at,
    excess,
    mean_excess,
    mean_loss,
    miss,
    search_cooper,
    seeded,
)
from benchmarks.limits._training import Outcome, Run

OURS = {"AMPD": "`AMPD`", "Balancer": "`Balancer` with Adam"}
SCALES = (1e-3, 1e3)
# The dual rate of the example in Cooper's README.
RECOMMENDED = 1e-2

# The tables by their titles, and the figures behind them.
Report = tuple[dict[str, str], Any]


def beside_cooper(names: Sequence[str], outcomes: Outcomes) -> Report:
    rows, settings, raw = [], [], {}
    for name in names:
        tried = search_cooper(name, outcomes)
        runs = {label: Run(name, method, 0) for method, label in OURS.items()} | {
            "Cooper's best": tried[0],
            f"Cooper at {RECOMMENDED:g}": Run(name, "Cooper", 0, rate=RECOMMENDED),
            "No limit": Run(name, "Adam", 0),
        }
        runs |= {f"`AMPD`, quantity × {scale:g}": Run(name, "AMPD", 0, scale) for scale in SCALES}
        results = _on_all_seeds(runs, outcomes)
        raw[name] = {label: [o._asdict() for o in found] for label, found in results.items()}
        for i, (label, found) in enumerate(results.items()):
            mean, loss, price = mean_excess(name, found), mean_loss(found), ""
            if label in OURS.values():
                price = f"{loss / cooper_at(name, mean, tried, outcomes) - 1:+.1%}"
            worst = max(excess(name, o.values).max() for o in found)
            figures = [_met(name, found), f"{mean:+.1%}", f"{worst:+.1%}", f"{loss:.4g}", price]
            rows.append([_title(name) * (i == 0), label, *figures])
        best = tried[0]
        rule = (
            f"nuPI with K_p / K_i = {best.proportional:g}" if best.proportional else "plain ascent"
        )
        widest = np.mean([allowance(name, o.errors).max() for o in results["Cooper's best"]])
        settings.append([name, f"{best.rate:g}, {rule}", f"{widest:.0%}"])
    header = ["Problem", "Method", "Seeds met", "Excess", "Worst excess", "Loss", "Against Cooper"]
    searched = markdown_table(["Problem", "Cooper's best dual rate", "Widest allowance"], settings)
    return {"On the training data": markdown_table(header, rows), "Settings": searched}, raw


def on_test_data(names: Sequence[str], outcomes: Outcomes) -> Report:
    """A limit on each training example says nothing about others, so it is left out."""
    rows, raw = [], {}
    for name in [name for name in names if not load(name).per_example]:
        runs = {"`AMPD`": Run(name, "AMPD", 0)}
        runs |= {f"{label}, observing": Run(name, m, 0, observes=True) for m, label in OURS.items()}
        results = _on_all_seeds(runs, outcomes)
        raw[name] = {label: [o._asdict() for o in found] for label, found in results.items()}
        widest = np.mean([allowance(name, o.test_errors).max() for o in results["`AMPD`"]])
        cells = [
            f"{_met(name, found, test=True)}, "
            f"{np.mean([excess(name, o.test_values).max() for o in found]):+.1%}, "
            f"{np.mean([o.test_loss for o in found]):.4g}"
            for found in results.values()
        ]
        rows.append([_title(name), f"{widest:.0%}", *cells])
    header = ["Problem", "Widest allowance", "`AMPD`", *(f"{x}, observing" for x in OURS.values())]
    return {"On the test data: seeds met, excess, loss": markdown_table(header, rows)}, raw


def _on_all_seeds(runs: dict[str, Run], outcomes: Outcomes) -> dict[str, list[Outcome]]:
    outcomes([run for first in runs.values() for run in seeded(first)])  # All workers at once.
    return {label: outcomes(seeded(run)) for label, run in runs.items()}


def _met(name: str, found: Sequence[Outcome], *, test: bool = False) -> str:
    return f"{sum(miss(name, o, test=test) <= 0 for o in found)} of {len(found)}"


def _title(name: str) -> str:
    return f"**{name}{' (held out)' * (name in HELD_OUT)}**"
