"""Limits are met, at no more cost to the tasks than they must have. Any warning is an error."""

import copy
import io

import pytest
import torch
from limited import CURVATURE, Fit, both_optimizers, bowl

from torch_ampd import Bounds, FixedSum, Limit

pytestmark = pytest.mark.filterwarnings("error")

# Under sum(x) = s, the bowl is least at 2 − μ / (2 w), where μ = (8 − s) / SOFTNESS.
SOFTNESS = (0.5 / CURVATURE).sum().item()


def on_the_sum(scale=1.0, noise=0.0, shift=0.0):
    def losses(x, _):
        value = x.sum() + noise * torch.randn(())
        return {"task": bowl(x, 2 + noise * torch.randn(4) / 4), "c": scale * value + shift}

    return losses


def assert_optimal(x, total, tolerance=0.03):
    expected = 2 - (8 - total) / SOFTNESS / (2 * CURVATURE)
    torch.testing.assert_close(x, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("lower", "upper", "scale", "shift", "total"),
    [
        (None, 4.0, 1.0, 0.0, 4),
        (10e-6, None, 1e-6, 0.0, 10),
        (-4e6, 4e6, -1e6, 0.0, 4),
        (-97.0, -97.0, 1.0, -100.0, 3),
    ],
    ids=["upper", "lower", "both", "equal"],
)
@pytest.mark.long(quick=1)
def test_a_convex_problem_reaches_its_optimum_and_its_multiplier(lower, upper, scale, shift, total):
    fit = Fit(on_the_sum(scale, shift=shift), Limit("c", lower, upper), lr=0.03)
    assert_optimal(fit.run(400, decay=True), total)
    assert fit.multipliers().item() == pytest.approx((8 - total) / SOFTNESS / scale, rel=0.1)


def test_a_noise_free_problem_does_not_cycle_at_a_constant_rate():
    fit = Fit(lambda x, _: {"task": -x.sum(), "c": x.square().sum()}, Limit("c", upper=4), lr=0.01)
    fit.run(400)
    values = torch.stack([fit.run(1).square().sum() for _ in range(100)])
    assert (values - 4).abs().max() < 0.08
    assert fit.multipliers().item() == pytest.approx(0.5, rel=0.2)


def test_a_value_that_is_mostly_noise_ends_within_a_fraction_of_it():
    total = Fit(on_the_sum(noise=5.0), Limit("c", upper=1.0)).run(600, decay=True).sum()
    assert -0.5 < total < 1.5


@pytest.mark.long
def test_an_equality_stays_put_while_the_norm_of_its_gradient_drifts():
    """The part that grows is noise in another entry, so the multiplier that it needs is fixed."""

    def losses(x, step):
        _, own, tasks, _ = torch.randn(4).sign() * (x - x.detach())
        value = x[0] + 0.3 * torch.randn(()) + 2 * max(step / 600, 1) ** 3 * own
        return {"task": (x[0] - 2) ** 2 + 10 * tasks, "c": value}

    fit = Fit(losses, Limit("c", 1, 1), lr=0.01, refresh_every=5)
    fit.run(650)
    path = torch.stack([fit.run(10)[0] for _ in range(20)])
    assert abs(path.mean() - 1) < 0.04


def test_rare_events_count_in_full():
    def losses(x, step):
        mean = x.exp().mean()
        return {"task": bowl(x), "c": mean.detach() * (40 * (step % 40 == 0) - 1) + mean}

    fit = Fit(losses, Limit("c", upper=3.0), lr=0.005)
    fit.run(500)
    assert 1 < torch.stack([fit.run(10).exp().mean() for _ in range(40)]).mean() < 3.3


@pytest.mark.parametrize("rarity", [3, 8, 20])
@pytest.mark.long(quick=1)
def test_events_at_random_count_in_full(rarity):
    """Without the limit the mean would be 7.4."""

    def losses(x, _):
        mean, happens = x.exp().mean(), torch.rand(()) < 1 / rarity
        return {"task": bowl(x), "c": mean.detach() * (rarity * happens - 1) + mean}

    fit = Fit(losses, Limit("c", upper=3.0), lr=0.01)
    fit.run(200)
    assert 1.2 < torch.stack([fit.run(10).exp().mean() for _ in range(30)]).mean() < 3.3


def test_one_wild_value_is_soon_forgotten():
    def losses(x, step):
        return {"task": bowl(x), "c": x.sum() + 0.1 * torch.randn(()) + 1e9 * (step == 150)}

    assert_optimal(Fit(losses, Limit("c", upper=4.0)).run(500, decay=True), 4, tolerance=0.06)


def test_a_slack_limit_changes_nothing():
    def losses(x, _):
        return {"a": bowl(x), "b": bowl(x, torch.randn(4)), "c": x + torch.randn(4)}

    def tasks(x, step):
        return {name: loss for name, loss in losses(x, step).items() if name != "c"}

    limited = Fit(losses, Limit("c", -20, 20)).run(80)
    torch.manual_seed(0)
    assert torch.equal(limited, Fit(tasks).run(80))


def test_sides_can_tighten_and_loosen_after_the_task_has_converged():
    limit = Limit("c", upper=100.0)
    fit = Fit(on_the_sum(), limit, lr=0.03)
    assert_optimal(fit.run(300), 8)
    limit.upper = 4.0
    assert_optimal(fit.run(300), 4, tolerance=0.1)
    limit.upper = None
    assert_optimal(fit.run(200), 8, tolerance=0.1)
    assert fit.multipliers().item() == 0


@pytest.mark.parametrize(("lower", "upper", "norm"), [(None, 1.0, 1.0), (25.0, None, 25.0)])
def test_a_value_may_start_with_no_gradient(lower, upper, norm):
    fit = Fit(lambda x, _: {"task": bowl(x), "c": x.square().sum()}, Limit("c", lower, upper))
    assert fit.run(400, decay=True).square().sum().item() == pytest.approx(norm, rel=0.02)


def test_a_value_may_fall_by_orders_of_magnitude():
    def losses(x, _):
        return {"task": bowl(x), "c": (4 * x).exp().mean()}

    x = Fit(losses, Limit("c", upper=1.0), start=3.0, lr=0.05).run(700, decay=True)
    assert (4 * x).exp().mean().item() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("groups", [4, 1000, 1004])
@pytest.mark.long(quick=1)
def test_groups_have_their_own_sides_and_scales_and_may_be_absent(groups):
    scales = 10 ** torch.linspace(-4, 4, groups)
    sides = torch.tensor([0.5, 3.0, 1.0, -1.0]).repeat(groups // 4)

    def losses(x, _):
        present = (torch.rand(groups) < 0.7).float()
        values = scales * (x + 0.05 * torch.randn(groups))
        return {"task": (x - 2).square().sum(), "c": values * present / present}

    fit = Fit(losses, Limit("c", upper=scales * sides), size=groups)
    x = fit.run(600, decay=True)
    errors = (x - sides.clamp(max=2)).abs()
    assert errors.mean() < 0.03
    assert errors.max() < 0.2
    assert not fit.multipliers()[1::4].any()


def test_one_binding_group_among_many_gets_the_weight_it_needs():
    fit = Fit(lambda x, _: {"task": (x[0] - 2).square(), "c": x}, Limit("c", upper=1.0), size=1000)
    assert fit.run(400, decay=True)[0].item() == pytest.approx(1, abs=0.02)


def test_limits_hold_beside_several_tasks_and_linear_constraints():
    def losses(x, _):
        tasks = {"a": bowl(x), "b": 1e4 * bowl(x, 3.0)}
        return tasks | {"first": 1e3 * x[0], "ball": x[1:3].square().sum()}

    limits = Limit("first", lower=1500), Limit("ball", upper=0.5)
    linear = (lambda x: FixedSum(x, 4.0)), (lambda x: Bounds(x, lower=0.0))
    x = Fit(losses, *limits, *linear).run(400, decay=True)
    assert x.sum().item() == pytest.approx(4, abs=1e-5)
    assert x[0].item() == pytest.approx(1.5, rel=0.02)
    assert x[1:3].square().sum().item() == pytest.approx(0.5, rel=0.03)


def test_an_error_rate_is_limited_through_a_smooth_stand_in():
    def losses(x, _):
        scores = x[0] + torch.randn(64)
        rate, smooth = (scores > 0).float().mean(), scores.sigmoid().mean()
        return {"task": bowl(x), "c": rate + (smooth - smooth.detach())}

    x = Fit(losses, Limit("c", upper=0.1)).run(600, decay=True)
    assert torch.special.ndtr(x[0]).item() == pytest.approx(0.1, abs=0.012)


def test_a_limit_may_come_in_some_batches_only():
    def losses(x, step):
        return {"task": bowl(x)} | ({"c": x.sum()} if step % 4 == 3 else {})

    assert_optimal(Fit(losses, Limit("c", upper=4.0)).run(700, decay=True), 4, tolerance=0.06)


class Accumulated(Fit):
    def step(self):
        self.optimizer.zero_grad()
        for name, loss in self.losses(self.x, self.steps).items():
            (self.optimizer.combine({name: loss}) / 2).backward()
        self.optimizer.step()


class OwnBackward(Fit):
    def step(self):
        self.optimizer.backward(self.losses(self.x, self.steps))
        self.optimizer.step()


class Scaled(Fit):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.scaler = torch.amp.GradScaler("cpu", growth_interval=50)

    def differentiate(self, losses):
        self.scaler.scale(self.optimizer.combine(losses)).backward()

    def step(self):
        self.optimizer.zero_grad()
        self.differentiate(self.losses(self.x, self.steps))
        self.scaler.step(self.optimizer)
        self.scaler.update()


class ScaledOwnBackward(Scaled):
    def differentiate(self, losses):
        self.optimizer.backward({name: self.scaler.scale(x) for name, x in losses.items()})


@pytest.mark.parametrize("loop", [Accumulated, OwnBackward, Scaled, ScaledOwnBackward])
@pytest.mark.long(quick=1)
def test_every_kind_of_loop_meets_a_limit(loop):
    assert_optimal(loop(on_the_sum(), Limit("c", upper=4.0), lr=0.04).run(250, decay=True), 4)


class InParts(Fit):
    def step(self):
        for _ in range(4):
            self.optimizer.backward({n: x / 4 for n, x in self.losses(self.x, self.steps).items()})
        self.optimizer.step()


def test_parts_that_go_to_backward_add_up_and_the_user_is_told_once():
    fit = InParts(on_the_sum(), Limit("c", upper=4.0), lr=0.04)
    with pytest.warns(RuntimeWarning, match="'c' came in 4 calls .* their sum") as caught:
        assert_optimal(fit.run(250, decay=True), 4)
    assert len(caught) == 1


@both_optimizers
@pytest.mark.parametrize("extra_passes", [True, False])
@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.long(quick=1)
def test_an_active_limit_leaves_the_preference_as_it_is(kind, extra_passes, groups):
    """The tasks disagree about x[0] alone, and the limit holds back the rest."""

    def losses(x, _):
        a, b = torch.ones(2, 1 + groups) + 0.01 * torch.randn(2, 1 + groups)
        b[0] -= 2
        return {"a": (x - a).square().sum(), "b": (x - b).square().sum(), "c": x[1:]}

    options = {"preference": {"a": 3}, "extra_passes": extra_passes, "kind": kind, "lr": 0.03}
    x = Fit(losses, Limit("c", upper=0.5), size=1 + groups, **options).run(500, decay=True)
    assert x.tolist() == pytest.approx([0.5] * (1 + groups), abs=0.08)


def test_a_resumed_run_equals_an_unbroken_one():
    def losses(x, step):
        noise = torch.randn(4, generator=torch.Generator().manual_seed(step))
        return {"task": bowl(x), "c": (x + noise / 5).masked_fill(noise > 1, torch.nan)}

    unbroken, resumed = (Fit(losses, Limit("c", upper=[0.5, 1, 9, side])) for side in (0.2, 7))
    unbroken.run(70, decay=True)
    torch.save(unbroken.optimizer.state_dict(), file := io.BytesIO())
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed.x.data.copy_(unbroken.x)
    resumed.steps, copied = unbroken.steps, copy.deepcopy(unbroken)
    expected = unbroken.run(70)
    assert torch.equal(resumed.run(70), expected)
    assert torch.equal(copied.run(70), expected)
    assert (
        resumed.optimizer.state_dict()["param_groups"]
        == (unbroken.optimizer.state_dict()["param_groups"])
    )


def test_an_entry_must_keep_its_groups():
    fit = Fit(lambda x, step: {"task": bowl(x), "c": x[step:]}, Limit("c", upper=1.0))
    with pytest.raises(ValueError, match="must keep its 4 groups, got 3"):
        fit.run(2)


def test_tasks_sit_out_a_step_that_has_only_a_limit():
    fit = Fit(
        lambda x, step: {"c": x.sum()} | ({} if step > 4 else {"task": bowl(x)}),
        Limit("c", upper=-1.0),
    )
    fit.run(6)
    assert fit.ours.diagnostics.step == 6
    assert not fit.ours.diagnostics.weights.any()
