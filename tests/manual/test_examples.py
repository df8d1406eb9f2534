"""Run the training examples briefly, and check what they print."""

import math
import os
import re
import subprocess
import sys

import pytest

from examples import distributed, helmholtz, monotone_network, multitask_digits


def numbers_after(label, output):
    """Return the numbers on each line that starts with ``label``."""
    lines = [line.removeprefix(label) for line in output.splitlines() if line.startswith(label)]
    return [list(map(float, re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", line))) for line in lines]


@pytest.mark.long
def test_digits_are_learned_feasibly_at_either_scale(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["example", "--steps", "60", "--log-dir", str(tmp_path)])
    multitask_digits.main()
    output = capsys.readouterr().out
    plain, scaled = numbers_after("AMPD", output)
    for _, left, right, _, violation in (plain, scaled):
        assert min(left, right) > 50
        assert violation <= 1e-4
    assert scaled[1:4] == pytest.approx(plain[1:4], rel=0.05)
    assert numbers_after("Adam on the sum", output)[1][2] < scaled[2] - 10
    assert f"tensorboard --logdir {tmp_path}" in output
    assert len(list(tmp_path.glob("*/events.out.tfevents.*"))) == 4
    for _, left, right, _, violation in numbers_after("SGD, Balancer", output):
        assert min(left, right) > numbers_after("SGD on the sum", output)[1][1] + 10
        assert violation <= 1e-4


@pytest.mark.long
def test_the_balancer_meets_the_boundary_that_soap_alone_neglects(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(helmholtz, "WAVES", helmholtz.WAVES.new_tensor([1, 2]) * math.pi)
    monkeypatch.setattr(sys, "argv", ["example", "--steps", "300", "--out", f"{tmp_path}/u.png"])
    helmholtz.main()
    output = capsys.readouterr().out
    [[balanced]], [[alone]] = (numbers_after(f"SOAP {s}", output) for s in ("with", "on the"))
    assert balanced < min(5, alone / 3)
    assert (tmp_path / "u.png").stat().st_size > 10_000


def test_only_the_constrained_network_is_monotone(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example", "--steps", "100"])
    monotone_network.main()
    output = capsys.readouterr().out
    [(error, _, fall, row_sum_error, least_weight)] = numbers_after("monotone", output)
    assert error < 65  # Predicting the mean gives about 77.
    assert fall < 1e-2
    assert row_sum_error < 1e-5
    assert least_weight >= 0
    assert numbers_after("unconstrained", output)[0][2] > 1


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize("flags", [[], ["--fsdp"]], ids=["ddp", "fsdp"])
@pytest.mark.long
def test_two_ranks_learn_the_same_feasible_network(flags):
    if flags and not hasattr(pytest.importorskip("torch.distributed.fsdp"), "fully_shard"):
        pytest.skip("fully_shard needs torch 2.6")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    options = ["--local-addr", "127.0.0.1", "--nproc-per-node", "2"]
    finished = subprocess.run(
        [*torchrun, *options, distributed.__file__, "--steps", "60", *flags],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert finished.returncode == 0, finished.stderr
    assert numbers_after("held-out accuracy", finished.stdout)[0][0] > 75
    assert numbers_after("|Ax - b|", finished.stdout)[0][0] <= 1e-4
    [(held, total)] = numbers_after("parameters on this rank", finished.stdout)
    assert held == (total / 2 if flags else total)
    assert numbers_after("difference between ranks", finished.stdout) == ([] if flags else [[0.0]])
