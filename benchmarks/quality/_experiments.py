"""Which methods each experiment sets side by side."""

from __future__ import annotations

import ast
import math
from typing import Any

from benchmarks.quality._protocol import Method, Study

ADAM = {
    "Adam, sum": Method("adam", {"weighting": "sum"}),
    "Adam, losses / first values": Method("adam", {"weighting": "first"}),
    "Adam, losses / running means": Method("adam", {"weighting": "running"}),
}
PEERS = {
    **ADAM,
    "TorchJD UPGrad": Method("torchjd", {"aggregator": "UPGrad"}),
    "TorchJD MGDA": Method("torchjd", {"aggregator": "MGDA"}),
}
DEFAULTS = {"AMPD": Method("ampd")}
ABLATIONS = {
    "no QP": Method("ampd", {"pull": math.inf}),
    "no pull": Method("ampd", {"pull": 0}),
    "no normalisation": Method("ampd", {"normalize": False}),
    "no preconditioner": Method("ampd", {"precondition": False}),
    **{f"refresh_every={k}": Method("ampd", {"refresh_every": k}) for k in (1, 5, 20, 50)},
}
# A lower gain leaves nuPI further from feasible; a higher one acts like a higher dual rate.
NUPI_GAIN = 100.0


def constrained_methods(study: Study) -> dict[str, Method]:
    """The peers take one loss, so they get the weighting that validated best for Adam."""
    best = min(ADAM.values(), key=lambda m: study.change(study.evaluate(m), "validation").mean())
    cooper = {**best.options, "dual_factor": 1.0}
    return {
        "AMPD": Method("ampd", constrained=True),
        "Projected Adam": Method("adam", best.options, constrained=True),
        "Cooper, gradient ascent": Method("cooper", cooper, constrained=True),
        "Cooper, nuPI": Method("cooper", {**cooper, "gain": NUPI_GAIN}, constrained=True),
    }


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
