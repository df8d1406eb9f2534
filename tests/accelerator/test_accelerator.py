"""Training on a second device: its results, its kernels, the host's waits, and its memory."""

import os
import subprocess
import sys

import pytest
import torch.utils.backend_registration
from pages import ROOT
from training import MINIBATCH, STEPS, batch, build, flat, same, take_step, train

CONTRACT = "tests/optim/test_contract.py"
# Autograd's thread for the strict device would never end, so the process is ended for it.
PROGRAM = """
import os, sys, pytest
if sys.argv[1] == "strict":
    import benchmarks.cost._strict_device
status = pytest.main(["-q", "--tb=short", "-p", "no:cacheprovider", *sys.argv[2:]])
sys.stdout.flush()
os._exit(status)
"""
needs_the_strict_device = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)


def run_apart(kind, *arguments, device="cpu"):
    command, environment = (
        [sys.executable, "-c", PROGRAM, kind, *arguments],
        {"TEST_DEVICE": device},
    )
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@needs_the_strict_device
def test_the_checks_on_a_strict_device_pass(request):
    options = ["--long"] if request.config.option.long else []
    run_apart("strict", "tests/accelerator/on_the_device.py", *options)


@needs_the_strict_device
def test_the_contract_holds_on_a_strict_device(request):
    """That device is slow, so a quick run takes one kind of optimizer and the tests of faults."""
    quick = "lazy and not (lowers or equal or stalls or exception)"
    run_apart("strict", CONTRACT, "-k", "" if request.config.option.long else quick, device="acc:0")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_the_contract_holds_on_cuda():
    run_apart("real", CONTRACT, "-k", "not cuda_equals", device="cuda")


@pytest.mark.skipif(not torch.backends.mps.is_available(), reason="needs an Apple GPU")
@pytest.mark.parametrize("kind", MINIBATCH)
def test_an_apple_gpu_equals_the_cpu(kind):
    """The contract's tests are in float64, which it lacks."""
    model, optimizer = build(kind, torch.float32)
    model.to("mps")
    for i in range(STEPS):
        take_step(optimizer, lambda i=i: model(batch(optimizer, i, torch.float32).to("mps")))
    same(flat(model), train(*build(kind, torch.float32)), 1e-3)
