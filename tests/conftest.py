import collections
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


def pytest_collection_modifyitems(config, items):
    """Of a test that is marked long, a quick run keeps a few cases, from its first to its last."""
    cases = collections.defaultdict(list)
    for item in [] if config.option.long else items:
        if (mark := item.get_closest_marker("long")) is not None:
            cases[item.function, mark.kwargs.get("quick", 0)].append(item)
    for (_, quick), own in cases.items():
        kept = {round(i * (len(own) - 1) / max(quick - 1, 1)) for i in range(quick)}
        for place in set(range(len(own))) - kept:
            own[place].add_marker(pytest.mark.skip(reason="needs --long"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
