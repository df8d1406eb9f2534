import gc
import sys

import pytest
import torch
from training import optimizer_for

from torch_ampd import LinearEquality


def footprint():
    gc.collect()
    tensors = [o for o in gc.get_objects() if type(o) is torch.Tensor and o.layout == torch.strided]
    return sys.getallocatedblocks(), sum(t.numel() for t in tensors)


@pytest.mark.parametrize("kind", ["lazy", "full batch", "published"])
@pytest.mark.long(quick=1)
def test_a_long_float32_run_neither_underflows_nor_drifts_nor_grows(kind, request):
    steps = {"lazy": 8_000, "full batch": 500, "published": 3_000}[kind]
    steps = 100_000 if request.config.getoption("--long") else steps
    x, centres, A = torch.zeros(8, requires_grad=True), torch.randn(2, 8), torch.randn(3, 8)
    options = {"refresh_every": 50} if kind == "lazy" else {"L": 2.0, "mu": 2.0}
    optimizer = optimizer_for(kind, [x], constraints=[LinearEquality(x, A, 1)], **options)

    def violation_after(count):
        for _ in range(count):
            optimizer.step(lambda: (x - centres).square().sum(1))
        return (A.double() @ x.detach().double() - 1).norm().item()

    early, before = violation_after(steps // 10), footprint()
    late, after = violation_after(steps - steps // 10), footprint()
    record = optimizer.diagnostics
    assert record.step == steps
    assert min(record.theta, record.gamma) > torch.finfo(torch.float32).tiny
    assert late <= (max(early, 1e-5) if kind == "published" else 1e-6)
    assert after[0] - before[0] < 1000
    assert after[1] <= before[1]
