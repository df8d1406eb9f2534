"""`positive_rate` counts the real decisions, and a limit on it holds for those."""

import pytest
import torch
import torch.nn.functional as F
from limited import Fit

from torch_ampd import Limit, positive_rate

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.float, torch.double])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
def test_the_value_is_the_share_above_zero_and_every_masked_logit_raises_it(dtype, scale):
    logits = (scale * torch.randn(3000)).to(dtype).requires_grad_()
    mask = torch.rand(3000) < 0.9
    rate = positive_rate(logits, mask)
    assert rate.item() == pytest.approx((logits[mask] > 0).double().mean().item(), abs=1e-7)
    (rate * scale * 1e3).backward()
    assert (logits.grad[mask] > 0).all()
    assert not logits.grad[~mask].any()


def test_the_gradient_is_that_of_the_rate_in_the_population():
    shift = torch.tensor(0.5, requires_grad=True)
    positive_rate(3 * (torch.randn(100_000) + shift)).backward()
    assert shift.grad.item() == pytest.approx(0.352, rel=0.15)  # The normal density at 0.5.


@pytest.mark.parametrize("padding", [0.0, 7.0, -1e9, torch.finfo().min, -torch.inf, torch.nan])
def test_what_the_mask_leaves_out_has_no_effect(padding):
    logits, mask = torch.randn(8, 10, requires_grad=True), torch.arange(10).expand(8, 10) < 7
    padded, alone = positive_rate(logits.where(mask, padding), mask), positive_rate(logits[mask])
    assert padded == alone
    torch.testing.assert_close(*(torch.autograd.grad(x, logits)[0] for x in (padded, alone)))


@pytest.mark.parametrize(
    ("logits", "mask", "rate"),
    [
        ([0.0, 0.0], [True, True], 0.0),
        ([torch.inf, -torch.inf, 1.0, torch.nan], [True, True, True, False], 2 / 3),
        ([1.0, torch.nan], [True, True], torch.nan),
        ([1.0, -1.0], [False, False], torch.nan),
        ([], [], torch.nan),
        ([[1.0], [-1.0]], [True, False], 1.0),
    ],
)
def test_odd_batches_have_a_finite_gradient(logits, mask, rate):
    logits = torch.tensor(logits, requires_grad=True)
    found = positive_rate(logits, torch.tensor(mask, dtype=torch.bool))
    assert found.item() == pytest.approx(rate, nan_ok=True)
    assert torch.autograd.grad(found, logits)[0].isfinite().all()


@pytest.mark.parametrize(
    ("logits", "mask", "message"),
    [
        (torch.ones(3) > 0, None, "not the decisions"),
        ([1.0], None, "floating-point tensor"),
        (torch.ones(3), torch.tensor([0, 1, 1]), "labels == 1"),
        (torch.ones(3, 3), torch.ones(3) > 0, r"shape of logits, \(3, 3\), got \(3,\)"),
    ],
)
def test_bad_input_is_refused(logits, mask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        positive_rate(logits, mask)


@pytest.mark.long
def test_a_precision_written_as_a_difference_holds():
    def batch(w, count):
        x = torch.randn(count)
        return w[0] * x + w[1], x + torch.randn(count) > 1

    def losses(w, _):
        logits, true = batch(w, 128)
        surplus = true.float().mean() * positive_rate(logits, true) - 0.8 * positive_rate(logits)
        return {"label": F.binary_cross_entropy_with_logits(logits, true.float()), "c": surplus}

    logits, true = batch(Fit(losses, Limit("c", lower=0), size=2).run(800, decay=True), 100_000)
    assert 0.79 < true[logits > 0].float().mean() < 0.87  # With no limit it is 0.72.
