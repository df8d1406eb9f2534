"""`pareto_front` among local traps, and its budget, callback and progress bar."""

import math

import numpy as np
import pytest
import torch

from torch_ampd import pareto_front, solve


def trapped(x):
    """The front is f₂ = 1 − f₁², where the other entries are 0.3. Each has ten other basins."""
    off = x[1:] - 0.3
    g = 1 + (off.square() + 1 - (10 * math.pi * off).cos()).sum()
    return [x[0], g - x[0] ** 2]


BOX = {"bounds": [(0, 1), *[(-1, 1)] * 4]}
START = [0.5, -0.7, 0.9, -0.1, 0.7]


def sphere(x, m=5):
    values, rest = [], 1 + (x[m - 1 :] - 0.5).square().sum()
    for angle in x[: m - 1] * math.pi / 2:
        values, rest = [rest * angle.sin(), *values], rest * angle.cos()
    return torch.stack([rest, *values])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long(quick=1)
def test_the_best_basin_is_found_from_a_trap_and_carried_to_every_point(seed):
    front = pareto_front(trapped, START, 12, seed=seed, **BOX)
    assert front.converged.all() and "may remain" in front.message
    np.testing.assert_allclose(front.x[:, 1:], 0.3, atol=1e-5)
    np.testing.assert_allclose(front.x[[0, -1], 0], [0, 1], atol=1e-5)


def test_a_seed_repeats_and_leaves_the_global_generator_alone():
    generator = torch.get_rng_state()
    first, again, other = (pareto_front(trapped, START, 5, seed=s, **BOX) for s in (1, 1, 2))
    assert torch.equal(first.x, again.x) and first.total_evaluations == again.total_evaluations
    assert not torch.equal(first.x, other.x)
    assert torch.equal(generator, torch.get_rng_state())


def test_the_pieces_of_a_broken_front_are_found_from_one_start():
    def waves(x):
        return [x[0], 1 - x[0].sqrt() - x[0] * torch.sin(8 * math.pi * x[0]) / 2 + x[1:].sum()]

    front = pareto_front(waves, [0.02, 0.8, 0.3], 30, bounds=(0, 1))
    line = torch.linspace(0, 1, 2001).double()
    heights = torch.stack([waves(torch.stack([t, 0 * t]))[1] for t in line])
    true = torch.stack([line, heights], 1)[heights == heights.cummin(0).values]
    assert front.nondominated().all()
    assert torch.cdist(true, front.values).amin(1).max() < 0.06


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_over_nearly_all_the_box_is_not_taken_for_a_front_of_one_point(seed):
    def ledge(x):
        height, rest = (100 * x[0] - 99).relu() ** 2, (x[1:] - 0.5).square().sum()
        return [1 - height + rest, height + rest]

    front = pareto_front(ledge, [0.3, 0.9, 0.2], 10, bounds=(0, 1), seed=seed)
    np.testing.assert_allclose(front.values[[0, -1]], [[0, 1], [1, 0]], atol=1e-5)


def test_five_objectives_each_reach_their_whole_range():
    front = pareto_front(sphere, np.linspace(0.1, 0.9, 8), 30, bounds=(0, 1))
    assert front.values.amax(0).min() > 0.95 and front.values.amin(0).max() < 1e-6
    np.testing.assert_allclose(front.values.norm(dim=1), 1, atol=1e-3)


def test_points_on_the_rim_of_a_concave_front_do_not_crawl():
    front = pareto_front(lambda x: sphere(x, 3), np.linspace(0.1, 0.9, 10), 60, bounds=(0, 1))
    assert front.converged.all() and front.iterations.max() < 40
    assert (front.values.amin(1) < 1e-9).sum() > 10


@pytest.mark.long
def test_a_slow_smooth_valley_is_not_taken_for_a_kink():
    def valleys(x):
        bend = 100 * (x[1:] - x[:-1] ** 2).square().sum()
        return [bend + (x[:-1] - 1).square().sum(), bend + (x[:-1] - 0.2).square().sum()]

    front = pareto_front(valleys, [-1.2, 1] * 4, 10, bounds=(-2, 2))
    assert front.converged.all(), front.message
    least = solve(valleys, [0.2] * 8, preference=[0, 1]).values[1]
    np.testing.assert_allclose(front.values.amin(0), [0, least], atol=1e-8)


@pytest.mark.long
def test_kinks_give_a_good_front_that_is_not_called_converged():
    def kinked(x):
        return [x[0], 1 - x[0] ** 2 + (x[1:] - 0.35).abs().sum()]

    front = pareto_front(kinked, [0.5, 0.9, 0.1, 0.7], 10, bounds=(0, 1))
    np.testing.assert_allclose(front.x[:, 1:], 0.35, atol=2e-3)
    assert not front.converged.all() and front.total_evaluations < 10_000


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.long(quick=1)
def test_an_explored_concave_front_is_even_up_to_its_ends(seed):
    outside = {"type": "ineq", "fun": lambda x: x @ x - 1}
    front = pareto_front(lambda x: x, [0.3, 0.4], 40, bounds=(0, 1), constraints=outside, seed=seed)
    gaps = front.values.diff(dim=0).norm(dim=1)
    assert gaps.max() < 2**0.5 * gaps.min()


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.long(quick=1)
def test_the_pieces_of_a_broken_concave_front_are_even_up_to_its_ends(seed):
    outside = {"type": "ineq", "fun": lambda x: [x @ x - 1, (x - 0.7) @ (x - 0.7) - 0.3**2]}
    front = pareto_front(lambda x: x, [0.3, 0.4], 40, bounds=(0, 1), constraints=outside, seed=seed)
    gaps = front.values.diff(dim=0).norm(dim=1)
    within = gaps.sort().values[:-1]
    assert gaps.max() == pytest.approx(0.6, abs=0.01)
    assert within.max() < 3 * within.min()
    assert gaps[[0, -1]].max() < 1.5 * within.mean()


def test_a_convex_problem_is_not_explored():
    def distances(x):
        return [x @ x, (x - 1) @ (x - 1)]

    free, boxed = (pareto_front(distances, [3.0, -2], 20, bounds=b) for b in (None, (-5, 5)))
    assert boxed.total_evaluations <= free.total_evaluations + 15
    assert "search was local" in boxed.message


@pytest.mark.parametrize(("centre", "explored"), [((3.0, -3.0), False), ((0.5, 0.51), True)])
def test_a_small_hole_is_explored_for_only_if_the_front_meets_it(centre, explored):
    def distances(x):
        return [x @ x, (x - 1) @ (x - 1)]

    hole = {"type": "ineq", "fun": lambda x: (x - x.new_tensor(centre)).square().sum() - 0.01}
    plain, holed = (
        pareto_front(distances, [-3.0, 2], 20, bounds=(-5, 5), constraints=c) for c in (None, hole)
    )
    assert ("search was local" not in holed.message) == explored
    assert explored or holed.total_evaluations <= 1.5 * plain.total_evaluations
    assert min(map(hole["fun"], holed.x)) > -1e-6


@pytest.mark.parametrize("bounds", [None, (-2, 2)])
def test_a_local_minimum_of_every_objective_is_not_called_the_front(bounds):
    def wells(x):
        return [(x[0] ** 2 - 1) ** 2 * (3 + sign * x[0]) + (x[0] - 1) ** 2 * tilt
                for sign, tilt in ((1, 0.1), (-1, 0.2))]  # fmt: skip

    def deeper(x):
        dip = torch.exp(-8 * (x[0] + 1) ** 2)
        return [
            value - 3 * dip + sign * x[0] * dip
            for value, sign in zip(wells(x), (1, -1), strict=True)
        ]

    front = pareto_front(deeper, [1.1], 5, bounds=bounds)
    if bounds is None:
        assert "local minimum" in front.message and "may lie elsewhere" in front.message
    else:
        assert (front.x < 0).all() and (front.values < -1).all()


def test_exploration_keeps_to_the_bounds_and_rows_and_survives_errors():
    def guarded(x):
        assert x.sum() <= 2.5 + 1e-9 or pytest.fail("A linear row was missed.")
        assert x.abs().max() <= 1 or pytest.fail("A bound was missed.")
        if x[1] > 0.8:
            raise ValueError("Outside the domain.")
        return trapped(x)

    front = pareto_front(guarded, START, 6, A_ub=[1] * 5, b_ub=2.5, **BOX)
    assert front.converged.all()
    np.testing.assert_allclose(front.x[:, 1:], 0.3, atol=1e-5)


@pytest.mark.parametrize("budget", [44, 60, 300, 1500])
def test_a_budget_is_kept_and_gives_the_best_points_so_far(budget):
    seen = []

    def counted(x):
        x[0].item()  # One point at a time.
        seen.append(values := torch.stack(trapped(x)))
        return values

    front = pareto_front(counted, START, 10, max_evaluations=budget, **BOX)
    assert len(seen) == front.total_evaluations <= budget
    assert front.x.shape == (10, 5) and front.nondominated().all()
    assert front.converged.all() or "max_evaluations" in front.message
    torch.testing.assert_close(front.values, torch.vmap(lambda x: torch.stack(trapped(x)))(front.x))
    assert front.values.sum(1).min() <= torch.stack(seen).sum(1).min() + 0.05


def test_a_callback_sees_the_best_points_and_may_stop_the_search():
    records = []

    def enough(intermediate_result):
        records.append(intermediate_result)
        if intermediate_result.evaluations > 200:
            raise StopIteration

    front = pareto_front(trapped, START, 10, callback=enough, **BOX)
    assert "callback" in front.message and not front.converged.any()
    assert front.total_evaluations <= records[-1].evaluations + 20
    assert records[-1].fun.shape == (len(records[-1].x), 2)
    assert front.values[:, 1].min() == records[-1].fun[:, 1].min()


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_the_progress_bar(progress, shown, capsys):
    pareto_front(lambda x: [x @ x, (x - 1) @ (x - 1)], [3.0], 4, progress=progress)
    assert ("evaluations" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("name", "value"),
    [("max_evaluations", 43), ("seed", -1), ("seed", 0.5), ("callback", 3), ("progress", "no")],
)
def test_bad_options_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        pareto_front(trapped, START, 10, **{name: value})
