"""`max_reweight`, which keeps near the user's weights, and `weighting`, which is their own rule."""

import math

import pytest
import torch
from balanced import Run, far_apart
from limited import Fit, both_optimizers, bowl
from training import same, through_a_file

from torch_ampd import AMPD, Balancer, Limit

pytestmark = pytest.mark.filterwarnings("error")
passes = pytest.mark.parametrize("extra_passes", [True, False], ids=["side", "lone"])
# Three tasks' gradients, of which the first two conflict.
JACOBIAN = torch.tensor([[1.0, 0.5, 0, 0], [-20, 4, 10, 0], [0.01, 0.01, 0.03, 0.02]])


def linear(x, _):
    return dict(zip("abc", 1 + JACOBIAN @ (x - x.detach()), strict=True))


def counting(losses, counts):
    """The same losses, with each backward pass through them noted."""

    def counted(x, step):
        x = x.clone()
        x.register_hook(lambda _: counts.append(step))
        return losses(x, step)

    return counted


@pytest.mark.parametrize("kind", ["sgd", "adamw", "soap", "lbfgs"])
def test_at_1_a_balancer_trains_as_the_plain_sum_does(kind):
    plain = Run(kind, balanced=False, double=True).train(range(12))
    same(Run(kind, double=True, max_reweight=1).train(range(12)), plain, 1e-9)


@both_optimizers
@passes
def test_at_1_the_gradient_is_the_sums_and_no_task_is_probed(kind, extra_passes):
    counts = []
    fit = Fit(counting(linear, counts), kind=kind, max_reweight=1, extra_passes=extra_passes)
    for _ in range(30):
        fit.run(1)
        same(fit.x.grad, JACOBIAN.sum(0), 1e-5)
    assert counts == list(range(30))
    assert fit.ours.diagnostics.losses.tolist() == [1, 1, 1]
    assert fit.ours.diagnostics.factors.tolist() == [1, 1, 1]


@both_optimizers
@passes
@pytest.mark.long(quick=1)
def test_at_1_a_limit_is_met_at_the_sums_own_optimum(kind, extra_passes):
    def losses(x, _):
        return {"a": 30 * bowl(x, 3.0), "b": 10 * bowl(x, -1.0), "c": x[0]}

    options = {"kind": kind, "max_reweight": 1, "extra_passes": extra_passes}
    fit = Fit(losses, Limit("c", upper=0.5), **options)
    assert fit.run(600, decay=True).tolist() == pytest.approx([0.5, 2, 2, 2], abs=0.03)


@both_optimizers
@pytest.mark.parametrize("band", [1.5, 3, 100])
def test_no_factor_is_over_the_band_times_another(kind, band):
    fit = Fit(linear, kind=kind, max_reweight=band)
    for _ in range(40):
        fit.run(1)
        a, b, c = fit.ours.diagnostics.factors.tolist()
        assert b <= a <= c
        assert 0.9 * band < c / b < band + 1e-9


def test_a_wide_band_balances_as_none_does():
    ratios = []
    for band in (None, 1e14):
        run = Run("adamw", max_reweight=band)
        run.train(range(1), far_apart)
        first, second, *_ = run.balancer.diagnostics.factors.tolist()
        ratios.append(first / second)
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-6)


@both_optimizers
def test_a_preference_multiplies_the_users_weights(kind):
    fit = Fit(linear, kind=kind, max_reweight=1, preference={"a": 5, "c": 0})
    fit.run(1)
    same(fit.x.grad, 5 * JACOBIAN[0] + JACOBIAN[1], 1e-5)


@both_optimizers
@pytest.mark.parametrize("options", [{"max_reweight": 1}, {"max_reweight": 3}], ids=str)
def test_a_band_goes_through_a_checkpoint(kind, options):
    def losses(x, step):
        return linear(x, step) | {"limit": x[3]}

    first, second = (Fit(losses, Limit("limit", -0.1), kind=kind, **own) for own in (options, {}))
    second.x.data, second.steps = first.run(13), 13
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    same(second.run(30), first.run(30))


@both_optimizers
@passes
@pytest.mark.parametrize("normalize", [True, False])
def test_a_rule_gets_the_gramian_in_refreshes_and_its_weights_are_used(
    kind, normalize, extra_passes
):
    seen, weights = [], torch.tensor([3.0, -1.0, 2.0])

    def rule(gramian):
        seen.append(gramian)
        return weights

    options = {"normalize": normalize, "extra_passes": extra_passes}
    fit = Fit(linear, kind=kind, weighting=rule, **options)
    fit.run(200)
    rows = JACOBIAN / JACOBIAN.norm(dim=1, keepdim=True) if normalize else JACOBIAN
    assert 2 <= len(seen) < 40
    same(seen[-1].float(), rows @ rows.T, 1e-3)
    same(fit.ours.diagnostics.weights.float(), weights / 6, 1e-6)
    assert fit.ours.diagnostics.factors.sign().tolist() == [1, -1, 1]


RULES = {
    "UPGrad": {},
    "CAGrad": {"c": 0.4},
    "MGDA": {},
    "DualProj": {},
    "AlignedMTL": {},
    "IMTLG": {},
}


@both_optimizers
@pytest.mark.parametrize("name", RULES)
def test_torchjds_weightings_give_the_direction_of_its_aggregators(kind, name):
    aggregation = pytest.importorskip("torchjd.aggregation")
    rule = getattr(aggregation, f"{name}Weighting")(**RULES[name])
    fit = Fit(linear, kind=kind, weighting=rule, normalize=False)
    fit.run(30)
    expected = getattr(aggregation, name)(**RULES[name])(JACOBIAN.double()).float()
    same(fit.x.grad / fit.x.grad.norm(), expected / expected.norm(), 2e-3)


@both_optimizers
def test_a_rule_sees_a_task_that_the_batch_lacks(kind):
    shapes = set()

    def losses(x, step):
        return linear(x, step) | ({"c": None} if step % 2 else {})

    def rule(gramian):
        shapes.add(gramian.shape)
        return gramian.diagonal()

    Fit(losses, kind=kind, weighting=rule, refresh_every=1).run(10)
    assert shapes == {(3, 3)}


@both_optimizers
def test_a_resumed_run_keeps_the_rule_that_it_was_built_with(kind):
    def rule(gramian):
        return 1 / gramian.abs().sum(0)

    first, second = (Fit(linear, kind=kind, weighting=rule, refresh_every=3) for _ in "12")
    second.x.data, second.steps = first.run(25), 25
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    same(second.run(20), first.run(20))


@pytest.mark.parametrize("result", [[1.0, 1.0], [1.0, math.nan, 1.0], torch.ones(3, 3)], ids=str)
def test_a_bad_result_of_a_rule_is_refused_before_anything_moves(result):
    fit = Fit(linear, weighting=lambda _: result)
    with pytest.raises(ValueError, match="weighting must return a finite weight for each of the 3"):
        fit.run(1)
    assert not fit.x.any()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_reweight": 0.5}, ValueError, "max_reweight must be.*>= 1.*0.5"),
        ({"max_reweight": math.nan}, ValueError, "max_reweight"),
        ({"max_reweight": "3"}, TypeError, "max_reweight"),
        ({"weighting": "UPGrad"}, TypeError, "weighting must be a function.*'UPGrad'"),
        ({"weighting": torch.nn.Identity}, TypeError, "pass an object"),
    ],
)
def test_bad_settings_are_refused(options, error, message):
    x = torch.zeros(1, requires_grad=True)
    with pytest.raises(error, match=message):
        AMPD([x], **options)
    with pytest.raises(error, match=message):
        Balancer(torch.optim.SGD([x]), **options)
