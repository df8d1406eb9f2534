"""The benchmarks' protocol, on what runs without the peer libraries."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks._report import markdown_table
from benchmarks.quality.__main__ import applies
from benchmarks.quality._experiments import keywords
from benchmarks.quality._runner import Runner, _train_and_store, cache_path, discard
from benchmarks.quality._statistics import grid_search, mean_ranks, relative_change
from benchmarks.quality._tables import split_by_group
from benchmarks.quality._training import Run, train

SHORT_RUN = Run("digits", steps=60, batch=64, method="adam")


def test_table_is_aligned_and_rounds_floats():
    table = markdown_table(["method", "ms"], [["a", 1.23456]])
    assert table == "| method | ms   |\n| ------ | ---- |\n| a      | 1.23 |"


@pytest.mark.parametrize("best", [0.125, 1, 2, 4, 64])
def test_grid_widens_until_the_best_is_inside(best):
    def scores(values):
        return [abs(math.log(value / best)) for value in values]

    assert grid_search(scores, [1, 2, 4], ratio=2) == best


def test_grid_widens_downwards_when_everything_diverges():
    def scores(values):
        return [math.inf if value > 0.3 else -value for value in values]

    assert grid_search(scores, [1, 2, 4], ratio=2) == 0.25


def test_search_that_never_leaves_the_edge_says_so():
    with pytest.warns(UserWarning, match="edge"):
        grid_search(lambda values: values, [1, 2, 4], ratio=2)


def test_statistics_match_hand_computation():
    np.testing.assert_allclose(relative_change([[1, 300], [3, 200]], [2, 200]), [0, 25])
    np.testing.assert_allclose(mean_ranks([[1, 5], [2, 5], [math.inf, 4]]), [1.75, 2.25, 2])


def test_splits_share_no_group_and_use_the_training_scale():
    groups = pd.Series(np.arange(200) // 4)
    inputs = pd.DataFrame({"x": np.random.default_rng(0).normal(5, 3, 200)})
    splits = split_by_group(inputs, groups.to_frame(), groups)
    members = [set(split.targets[0].tolist()) for split in splits]
    assert [len(m) for m in members] == [30, 10, 10]
    assert len(set.union(*members)) == 50
    assert splits[0].inputs.mean().item() == pytest.approx(0, abs=1e-6)
    assert splits[0].inputs.std().item() == pytest.approx(1)


def test_held_out_workload_never_informs_the_defaults():
    assert applies("compare", "flights")
    for experiment in ("tune", "ablation"):
        assert applies(experiment, "digits")
        assert not applies(experiment, "flights")


def test_variants_are_read_as_keywords():
    assert keywords("pull=inf, preference=(2, 1)") == {"pull": math.inf, "preference": (2, 1)}
    for text in ("3", "pull=", "pull=high"):
        with pytest.raises(ValueError):
            keywords(text)


@pytest.mark.parametrize("method", ["ampd", "adam"])
@pytest.mark.long(quick=1)
def test_constrained_runs_learn_and_stay_feasible(method):
    outcome = train(replace(SHORT_RUN, method=method, constrained=True))
    assert max(outcome.test[:2]) < 60  # Guessing gets 90% wrong.
    assert 0 < outcome.violation < 1e-4


def test_diverged_run_is_reported_as_infinite_error():
    assert train(replace(SHORT_RUN, lr=1e30)).test == [math.inf] * 3


def test_cache_returns_a_stored_run_until_its_method_is_discarded(tmp_path):
    path = cache_path(tmp_path, SHORT_RUN)
    assert path != cache_path(tmp_path, replace(SHORT_RUN, options={"weighting": "first"}))
    _train_and_store(SHORT_RUN, path)
    stored = path.read_text()
    with closing(Runner(tmp_path, workers=1)) as runner:
        discard(tmp_path, "ampd")
        assert runner.outcomes([SHORT_RUN])[0].test == train(SHORT_RUN).test
        assert path.read_text() == stored
        discard(tmp_path, "adam")
    assert not path.exists()
