"""The runs that each table needs, and its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks._report import markdown_table
from benchmarks.limits._ablation import RULES
from benchmarks.limits._catalogue import HELD_OUT, load
from benchmarks.limits._methods import Run
from benchmarks.limits._search import (
    GRIDS,
    Outcomes,
    allowance,
    excess,
    mean_excess,
    mean_loss,
    miss,
    peer_at,
    search,
    seeded,
)
from benchmarks.limits._training import Outcome

OURS = {"AMPD": "`AMPD`", "Balancer": "`Balancer` with Adam"}
PEERS = {"Cooper": "Cooper", "Penalty": "Fixed penalty", "Adaptive": "Adaptive KL coefficient"}
SCALES = (1e-3, 1e3)
# The dual rate of the example in Cooper's README.
RECOMMENDED = 1e-2
# For each optimizer, the multiples of a problem's learning rate that are tried with no limit.
RATES = {"AdamW": (1,), "SGD": (10, 30, 100), "Muon": (1, 3), "SOAP": (1, 3)}
# The ablation has this many seeds.
FEW_SEEDS = 2

# The tables by their titles, and the figures behind them.
Report = tuple[dict[str, str], Any]


def beside_cooper(names: Sequence[str], outcomes: Outcomes) -> Report:
    def others(name: str) -> dict[str, Run]:
        return {f"Cooper at {RECOMMENDED:g}": Run(name, "Cooper", 0, rate=RECOMMENDED)}

    return _beside(["Cooper"], {name: others(name) for name in names}, outcomes)


def beside_all_peers(names: Sequence[str], outcomes: Outcomes) -> Report:
    return _beside(list(GRIDS), {name: {} for name in names}, outcomes)


def in_other_units(names: Sequence[str], outcomes: Outcomes) -> Report:
    """`AMPD` with each quantity and its sides multiplied by a constant."""
    columns = {f"× {scale:g}": {"scale": scale} for scale in (1.0, *SCALES)}
    runs = {n: {k: Run(n, "AMPD", 0, **fields) for k, fields in columns.items()} for n in names}
    return _by_problem("In other units", runs, outcomes, FEW_SEEDS)


def under_other_optimizers(names: Sequence[str], outcomes: Outcomes) -> Report:
    """Each optimizer has the learning rate at which it does best with no limit."""

    def tuned(name: str, optimizer: str) -> Run:
        rates = [float(f"{x * load(name).lr:.1e}") for x in RATES[optimizer]]
        tried = [Run(name, "Adam", 0, optimizer=optimizer, lr=rate) for rate in rates]
        losses = [found.loss for found in outcomes(tried)] if len(tried) > 1 else [0.0]
        return tried[int(np.nan_to_num(losses, nan=np.inf).argmin())]._replace(method="Balancer")

    runs = {name: {optimizer: tuned(name, optimizer) for optimizer in RATES} for name in names}
    return _by_problem("Balancer under other optimizers", runs, outcomes, FEW_SEEDS)


def ablation(names: Sequence[str], outcomes: Outcomes) -> Report:
    runs = {
        (rule, name): seeded(Run(name, "Balancer", 0, without=rule), FEW_SEEDS)
        for rule in ("", *RULES)
        for name in names
    }
    outcomes([run for seeds in runs.values() for run in seeds])
    found = {key: outcomes(seeds) for key, seeds in runs.items()}
    rows = [
        [rule or "nothing", *(_figures(name, found[rule, name]) for name in names)]
        for rule in ("", *RULES)
    ]
    raw = {" / ".join(key): [o._asdict() for o in seeds] for key, seeds in found.items()}
    return {"Ablation: excess, loss": markdown_table(["Without", *names], rows)}, raw


def on_test_data(names: Sequence[str], outcomes: Outcomes) -> Report:
    """A limit on each training example says nothing about others, so it is left out."""
    rows, raw = [], {}
    for name in [name for name in names if not load(name).per_example]:
        runs = {"`AMPD`": Run(name, "AMPD", 0)}
        runs |= {f"{label}, observing": Run(name, m, 0, observes=True) for m, label in OURS.items()}
        results = _on_all_seeds(runs, outcomes)
        raw[name] = _raw(results)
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


def _beside(peers: Sequence[str], others: dict[str, dict[str, Run]], outcomes: Outcomes) -> Report:
    """Ours, each peer's best, and the `others` on each of their problems."""
    rows, settings, raw = [], [], {}
    for name, further in others.items():
        tried = {peer: search(name, peer, outcomes) for peer in peers}
        runs = {label: Run(name, method, 0) for method, label in OURS.items()}
        runs |= {f"{PEERS[peer]}, best": searched[0] for peer, searched in tried.items()}
        results = _on_all_seeds(runs | further | {"No limit": Run(name, "Adam", 0)}, outcomes)
        raw[name] = _raw(results)
        for i, (label, found) in enumerate(results.items()):
            mean, loss, ours = mean_excess(name, found), mean_loss(found), ["", ""]
            if label in OURS.values():
                least = min(peer_at(name, mean, searched, outcomes) for searched in tried.values())
                ours = [f"{loss / least - 1:+.1%}", str(sum(bool(o.warnings) for o in found))]
            worst = max(excess(name, o.values).max() for o in found)
            figures = [_met(name, found), f"{mean:+.1%}", f"{worst:+.1%}", f"{loss:.4g}", *ours]
            rows.append([_title(name) * (i == 0), label, *figures])
        widest = np.mean([allowance(name, o.errors).max() for o in results["Cooper, best"]])
        settings.append(
            [name, *(_setting(searched[0]) for searched in tried.values()), f"{widest:.0%}"]
        )
    header = ["Problem", "Method", "Seeds met", "Excess", "Worst excess", "Loss"]
    table = markdown_table([*header, "Against the best peer", "Seeds warned"], rows)
    searched = markdown_table(["Problem", *map(PEERS.get, peers), "Widest allowance"], settings)
    return {"On the training data": table, "Settings": searched}, raw


def _by_problem(
    title: str, runs: dict[str, dict[str, Run]], outcomes: Outcomes, seeds: int
) -> Report:
    """A row for each problem, with a column for each of its runs."""
    results = {name: _on_all_seeds(columns, outcomes, seeds) for name, columns in runs.items()}
    rows = [
        [
            _title(name),
            *(f"{_met(name, found)}, {_figures(name, found)}" for found in columns.values()),
        ]
        for name, columns in results.items()
    ]
    table = markdown_table(["Problem", *next(iter(runs.values()))], rows)
    return {f"{title}: seeds met, excess, loss": table}, {n: _raw(x) for n, x in results.items()}


def _on_all_seeds(
    runs: dict[str, Run], outcomes: Outcomes, seeds: int = 0
) -> dict[str, list[Outcome]]:
    outcomes([run for first in runs.values() for run in seeded(first, seeds)])  # All at once.
    return {label: outcomes(seeded(run, seeds)) for label, run in runs.items()}


def _setting(run: Run) -> str:
    if run.method == "Cooper":
        rule = f"nuPI with K_p / K_i = {run.proportional:g}" if run.proportional else "plain ascent"
        return f"{run.rate:g}, {rule}"
    return f"{run.rate:g}" + (f" at first, gain {run.proportional:g}" if run.proportional else "")


def _figures(name: str, found: Sequence[Outcome]) -> str:
    return f"{mean_excess(name, found):+.0%}, {mean_loss(found):.4g}"


def _raw(results: dict[str, list[Outcome]]) -> dict[str, list[dict[str, Any]]]:
    return {label: [o._asdict() for o in found] for label, found in results.items()}


def _met(name: str, found: Sequence[Outcome], *, test: bool = False) -> str:
    return f"{sum(miss(name, o, test=test) <= 0 for o in found)} of {len(found)}"


def _title(name: str) -> str:
    return f"**{name}{' (held out)' * (name in HELD_OUT)}**"
