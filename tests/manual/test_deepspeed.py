"""The manual's recipe under DeepSpeed, on two CPU ranks. It runs where that is installed."""

import importlib.util
import os
from functools import partial

import pytest
import torch
from pages import ROOT, page_names
from ranks import on_two_ranks, part, refusal
from training import flat, same

from torch_ampd import Balancer, Limit

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("deepspeed"), reason="no DeepSpeed")
STEPS = 30


def start():
    """With two groups, which ZeRO steps one after the other."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
    groups = [{"params": layer.parameters()} for layer in model[::2]]
    return model, torch.optim.AdamW(groups, 0.02)


def batches(steps):
    """Two for each step."""
    seeded = (torch.Generator().manual_seed(step) for step in steps)
    return [x for generator in seeded for x in torch.randn(2, 64, 4, generator=generator)]


def run(page, rank, directory, stage, bf16=False):
    """The parameters of an unbroken run, and of one that is resumed."""
    config = {"train_micro_batch_size_per_gpu": 32, "gradient_accumulation_steps": 2}
    config |= {"zero_optimization": {"stage": stage}, "bf16": {"enabled": bf16}}
    results, path = [], directory / f"{stage} {bf16}"
    for resumed in False, True:
        engine, step = page.under_deepspeed(*start(), config | {"gradient_clipping": 0.0})
        for steps in range(0 if resumed else 22), range(22, STEPS):
            if steps.start:
                (engine.load_checkpoint if resumed else engine.save_checkpoint)(str(path))
            for x in batches(steps):
                step(part(x, rank).to(torch.bfloat16 if bf16 else torch.float32))
        results.append(flat(engine.module).float())
    return results


def scenarios(rank, directory):
    os.environ.update(DS_ACCELERATOR="cpu", RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2")
    own = partial(run, page_names(ROOT / "docs/balancer.md", directory), rank, directory)
    jobs = {(s, half): partial(own, s, half) for s in range(3) for half in (False, True)}
    return jobs | {"stage 3": partial(refusal, partial(own, 3))}


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    yield from on_two_ranks(scenarios, tmp_path_factory.mktemp("ranks"))


def alone(directory, primed):
    """One process. A `primed` optimizer has first taken a step on zeros, to make its state."""
    page = page_names(ROOT / "docs/balancer.md", directory)
    model, optimizer = start()
    if primed:
        for p in model.parameters():
            p.grad = torch.zeros_like(p)
        optimizer.step()
    balancer = Balancer(optimizer, constraints=[Limit("size", upper=0.3)], extra_passes=False)
    for step in range(STEPS):
        optimizer.zero_grad()
        for x in batches([step]):
            (balancer.combine(page.losses_of(model, x)) / 2).backward()
        optimizer.step()
    return flat(model)


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("stage", range(3))
def test_deepspeed_equals_one_process_and_resumes_exactly(both, stage, bf16, tmp_path):
    unbroken, resumed = both(stage, bf16)[0]
    # DeepSpeed takes a step on zeros when it makes master copies without ZeRO.
    same(unbroken, alone(tmp_path, primed=bf16 and stage == 0), 0.05 if bf16 else 1e-4)
    same(resumed, unbroken)


def test_zero_stage_three_is_refused(both):
    assert all("stage 3" in message for message in both("stage 3"))
