import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Test processes run side by side, and the tensors are too small to gain from threads.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# bitsandbytes looks for kernels on a hub when it is imported.
os.environ["HF_HUB_OFFLINE"] = "1"


def pytest_addoption(parser):
    parser.addoption(
        "--long", action="store_true", help="add the slow tests, and make the long runs longer"
    )


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
