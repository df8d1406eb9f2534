"""How the limit benchmark judges a run, and compares losses at equal violation."""

import math

import pytest

from benchmarks.limits._search import least_at, miss
from benchmarks.limits._training import Outcome
from benchmarks.limits._verdicts import Check, verdict_row


@pytest.mark.parametrize(("target", "loss"), [(0.01, 9), (0.02, 8), (0.5, 6), (-0.1, 10)])
def test_a_peer_gets_the_best_mix_of_its_settings(target, loss):
    points = [(0.0, 10), (0.02, 9.5), (0.04, 6), (0.0, math.nan)]
    assert least_at(target, points) == pytest.approx(loss)


def test_a_verdict_is_counted_against_the_truth():
    truths = {"met": [-0.2, 0.04, 0.06, math.nan], "missed": [0.5, 0.0]}
    checks = [Check(1.0, verdict, excess) for verdict in truths for excess in truths[verdict]]
    assert verdict_row(checks) == ["2 of 4", "0 of 0", "1 of 2"]


def test_each_split_is_judged_with_its_own_sampling_error():
    """The side of this problem is 5."""
    outcome = Outcome(1.0, [5.3], [0.01], 1.0, [5.3], [0.2])
    assert miss("vae", outcome) == pytest.approx(0.06 - 0.05)
    assert miss("vae", outcome, test=True) == pytest.approx(0.06 - 0.08)
