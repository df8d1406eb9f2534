"""Which methods each experiment sets side by side."""

from __future__ import annotations

import ast
import math
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from benchmarks.quality._ablation import PARTS
from benchmarks.quality._protocol import Method, Study, concurrently
from benchmarks.quality._weightings import LOG_FLOOR

FLOOR = f"{LOG_FLOOR:g} added to each loss"
FLOAT64 = "float64 Jacobian"
SUM, SEARCH = "Adam, sum", "Adam, searched weights"
# A balancing method may rescale the losses if its balance depends on their units.
WEIGHTINGS = {
    SUM: Method("adam", {"weighting": "sum"}),
    "Adam, losses / first values": Method("adam", {"weighting": "first"}),
    "Adam, losses / running means": Method("adam", {"weighting": "running"}),
    "Adam, sum of logs": Method("adam", {"weighting": "log"}, given=FLOOR),
    "Geometric mean": Method("adam", {"weighting": "geometric"}, given=FLOOR),
    "Uncertainty weighting": Method("adam", {"weighting": "uncertainty"}, may_rescale=True),
    "FAMO": Method("adam", {"weighting": "famo"}),
}
SCALAR_PEERS = {
    SUM: WEIGHTINGS[SUM],
    SEARCH: Method("fixed"),
    "Uncertainty weighting": WEIGHTINGS["Uncertainty weighting"],
}
PEERS = SCALAR_PEERS | {
    "UPGrad": Method("torchjd", {"aggregator": "UPGrad"}, may_rescale=True, given=FLOAT64),
    "FairGrad": Method(
        "torchjd", {"aggregator": "FairGrad"}, given=f"α = 1; {FLOAT64} of unit rows"
    ),
}
# The sum, and the two peers that rank best with Adam, also get SOAP's step.
SOAP_PEERS = {
    name: replace(PEERS[plain], options=PEERS[plain].options | {"soap": True})
    for name, plain in [
        ("SOAP, sum", SUM),
        ("SOAP, uncertainty weighting", "Uncertainty weighting"),
        ("SOAP, FairGrad", "FairGrad"),
    ]
}
LEADING_PEERS = {name: PEERS[name] for name in (SUM, "Uncertainty weighting", "FairGrad")}

DEFAULT, OBSERVING, OBSERVATIONS = "AMPD", "AMPD, observing", 25
DEFAULTS = {DEFAULT: Method("ampd")}
BALANCER = {"Balancer, Adam": Method("balancer")}
RERUN = {"Adam, reported weights": Method("fixed", weights_of=BALANCER["Balancer, Adam"])}
SOAP_BALANCER = {"Balancer, SOAP": Method("balancer", {"soap": True})}
OBSERVERS = {OBSERVING: Method("ampd", {"observations": OBSERVATIONS})}
BANDS = {
    f"Balancer, max_reweight={band}": Method("balancer", {"max_reweight": band}) for band in (1, 3)
}


def _variant(**options: Any) -> Method:
    return Method("ampd", options, rate_of=DEFAULTS[DEFAULT])


RULES = {f"AMPD, {name}'s weights": _variant(weighting=name) for name in ("UPGrad", "CAGrad")}
SAME_RATE_OBSERVER = {"observing, at the same rate": _variant(observations=OBSERVATIONS)}
PASSES = {
    "AMPD, lone passes": _variant(extra_passes=False),
    "AMPD, refresh_every=10": _variant(refresh_every=10),
}
ABLATIONS = {
    **{f"no {part}": _variant(without=part) for part in PARTS},
    "no QP": _variant(pull=math.inf),
    "no normalisation": _variant(normalize=False),
}
# A lower gain leaves nuPI further from feasible; a higher one acts like a higher dual rate.
NUPI_GAIN = 100.0
# These take one loss, so ``with_best_weighting`` completes them.
CONSTRAINED_PEERS = {
    "Projected Adam": Method("adam"),
    "Cooper, gradient ascent": Method("cooper", {"dual_factor": 1.0}),
    "Cooper, nuPI": Method("cooper", {"dual_factor": 1.0, "gain": NUPI_GAIN}),
}


def with_best_weighting(method: Method, study: Study) -> Method:
    """Give a method the weighting that validated best for Adam without constraints."""
    weightings = list(WEIGHTINGS.values())
    results = concurrently(study.evaluate, weightings)
    best = weightings[np.argmin([study.change(r, "validation").mean() for r in results])]
    return replace(best, builder=method.builder, options=best.options | method.options)


def matches(name: str, pattern: str) -> bool:
    """Say whether a method's name fits a glob pattern, in any case. "peers" fits every peer."""
    if pattern == "peers":
        return name in PEERS | SOAP_PEERS | CONSTRAINED_PEERS
    return fnmatchcase(name.lower(), pattern.lower())


def keywords(text: str) -> dict[str, Any]:
    """Read AMPD's keywords from text such as ``pull=inf, preference=(2, 1, 1)``."""
    try:
        call = ast.parse(f"AMPD({text})", mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"expected name=value pairs, got {text!r}") from error
    if not isinstance(call, ast.Call) or call.args:
        raise ValueError(f"expected name=value pairs, got {text!r}")
    return {
        str(item.arg): math.inf
        if ast.unparse(item.value) == "inf"
        else ast.literal_eval(item.value)
        for item in call.keywords
    }
