"""Training on a second device: its results, its kernels, the host's waits, and its memory."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch.utils.backend_registration
from pages import ROOT


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_the_checks_on_a_strict_device_pass():
    script = Path(__file__).with_name("on_the_device.py")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "tests"]))}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
