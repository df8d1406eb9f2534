"""Switching off each of the controller's rules, and the problems that should then suffer."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

from torch_ampd._limits import approach, gauge
from torch_ampd._limits.controller import Controller
from torch_ampd._limits.gauge import Gauge
from torch_ampd._limits.series import Series


class Rule(NamedTuple):
    """A rule's owner, its name there, and what stands in for it."""

    owner: Any
    name: str
    replacement: Any


RULES = {
    "the measured step": Rule(Gauge, "stride", lambda *_: 1.0),
    "two batches": Rule(gauge, "_LEAST_SIGNAL", 1.0),
    "bounds on the leverage": Rule(Series, "leverage", lambda _, reach: reach),
    "the rise": Rule(Controller, "_against_rise", lambda *_: 0.0),
    "looking ahead": Rule(Series, "coming", lambda series: series.smooth),
    "the brake": Rule(Controller, "_brake", lambda _, gap: 1 + 0 * gap),
    "settling": Rule(Series, "settled", 1.0),
    "the approach": Rule(approach, "narrowed", lambda grace, *_: 0 * grace),
}


def switched_off(rule: str) -> AbstractContextManager[Any]:
    """A context in which limits lack one of the `RULES`, or none if the name is empty."""
    return patch.object(*RULES[rule]) if rule else nullcontext()
