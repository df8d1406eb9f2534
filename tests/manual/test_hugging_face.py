"""The manual's recipe in the real `Trainer`, offline. As a script, this is one of two ranks."""

import copy
import os
import subprocess
import sys
from unittest import mock

import pytest
import torch
from pages import ROOT, page_names
from torch.utils.data import Subset
from training import flat, same
from transformers import TrainingArguments

from torch_ampd import AMPD, Balancer, Limit
from torch_ampd._measuring import side_passes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAGE = ROOT / "docs/hugging-face.md"
# Past the first steps, which all measure the tasks.
STEPS = 22
# transformers has renamed this argument.
CHECKPOINTING = next(
    name
    for name in ("activation_checkpointing", "gradient_checkpointing")
    if hasattr(TrainingArguments, name)
)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return page_names(PAGE, tmp_path_factory.mktemp("page"))


def new_model(page, lora=False, dtype=torch.float64):
    torch.manual_seed(0)
    config = copy.deepcopy(page.config)
    config.hidden_dropout_prob = config.attention_probs_dropout_prob = 0.0
    config.initializer_range = 0.3  # So that the limit is broken from the start.
    model = page.BertForSequenceClassification(config)
    return (page.with_lora(model) if lora else model).to(dtype)


def trainer_for(page, model, directory, balanced=False, upper=1.0, **options):
    defaults = {
        "max_steps": STEPS,
        "lr_scheduler_type": "constant",
        "train_sampling_strategy": "sequential",
        "save_strategy": "no",
        "use_cpu": True,
        "disable_tqdm": True,
    }
    arguments = TrainingArguments(directory, **defaults | options)
    return page.MultiTaskTrainer(
        model,
        arguments,
        train_dataset=page.data,
        eval_dataset=page.data,
        optimizers=(None if balanced else page.make_optimizer(model), None),
        **{"constraints": [Limit("confidence", upper=upper)]} if balanced else {},
    )


def losses(page, model, rows=slice(None)):
    return page.losses_of(model(page.tokens[rows]).logits, page.labels[rows])


def plain_loop(page, model, accumulate=1, clip=1.0, optimizer=None):
    """The parameters at the end, and the mean over the steps of the tasks' summed losses."""
    balancer = optimizer and Balancer(optimizer, constraints=[Limit("confidence", upper=1.0)])
    optimizer, total = optimizer or page.make_optimizer(model), 0.0
    for i in range(STEPS * accumulate):
        own = losses(page, model, slice(8 * (i % 8), 8 * (i % 8 + 1)))
        ((balancer or optimizer).combine(own) / accumulate).backward()
        total += (own["class"] + own["score"]).item()
        if (i + 1) % accumulate == 0:
            torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
    return flat(model), total / (STEPS * accumulate)


def test_trainer_accumulates_and_clips_as_the_plain_loop(page, tmp_path):
    model = new_model(page)
    options = {"gradient_accumulation_steps": 2, "max_grad_norm": 0.2}
    logged = trainer_for(page, model, tmp_path, **options).train().training_loss
    expected, loss = plain_loop(page, new_model(page), accumulate=2, clip=0.2)
    same(flat(model), expected, 1e-8)
    assert logged == pytest.approx(loss, rel=1e-4)
    assert (plain_loop(page, new_model(page), accumulate=2)[0] - expected).abs().max() > 1e-3


@pytest.mark.parametrize("lora", [False, True])
def test_trainer_with_lora_and_gradient_checkpointing(page, lora, tmp_path):
    model = new_model(page, lora)
    before, passes = [p.detach().clone() for p in model.parameters()], []
    model.bert.encoder.layer[0].attention.register_forward_hook(lambda *_: passes.append(1))
    trainer_for(page, model, tmp_path, **{CHECKPOINTING: True}).train()
    assert len(passes) >= 2 * STEPS
    same(flat(model), plain_loop(page, new_model(page, lora))[0], 1e-8)
    for (name, p), start in zip(model.named_parameters(), before, strict=True):
        assert torch.equal(p, start) != p.requires_grad or name.endswith("key.bias")


def test_trainer_with_reentrant_checkpointing(page, tmp_path):
    options = {CHECKPOINTING: True, f"{CHECKPOINTING}_kwargs": {"use_reentrant": True}}
    model, plain = new_model(page), new_model(page)
    trainer_for(page, model, tmp_path, **options).train()
    with mock.patch.object(side_passes, "obstacle", return_value="the test says so"):
        same(flat(model), plain_loop(page, plain)[0], 1e-8)


def test_reformer_gets_the_gradient_of_the_reported_factors():
    from transformers import ReformerConfig, ReformerModel

    torch.manual_seed(0)
    config = ReformerConfig(
        vocab_size=20,
        hidden_size=16,
        attention_head_size=8,
        num_attention_heads=2,
        feed_forward_size=16,
        attn_layers=["local", "local"],
        axial_pos_embds=False,
        max_position_embeddings=8,
        local_attn_chunk_length=4,
        hidden_dropout_prob=0.0,
        local_attention_probs_dropout_prob=0.0,
    )
    model = ReformerModel(config).double()
    optimizer = AMPD(model.parameters(), 1e-2)

    def two_losses(own, tokens):
        errors = (own(tokens).last_hidden_state[..., :2] - (tokens % 2)[..., None]).square()
        return errors.mean((0, 1)) * torch.tensor([1.0, 1e4])

    for tokens in torch.randint(20, (40, 8, 8)):
        optimizer.zero_grad()
        twin, losses = copy.deepcopy(model), two_losses(model, tokens)
        optimizer.combine(losses).backward()
        optimizer.step()
        (optimizer.diagnostics.factors @ two_losses(twin, tokens)).backward()
        for p, true in zip(model.parameters(), twin.parameters(), strict=True):
            same(p.grad, true.grad, 1e-6)
    assert (losses / torch.tensor([1.0, 1e4])).max() < 0.1


@pytest.mark.parametrize("lora", [False, True])
def test_trainer_evaluates_and_resumes_exactly(page, lora, tmp_path):
    model, resumed = (new_model(page, lora, torch.float32) for _ in range(2))
    options = {"lr_scheduler_type": "linear", "warmup_steps": 4, "max_steps": STEPS + 4}
    options |= {"save_strategy": "steps", "save_steps": STEPS, "eval_strategy": "epoch"}
    trainer_for(page, model, tmp_path, **options).train()
    trainer = trainer_for(page, resumed, tmp_path, **options)
    own = losses(page, resumed)
    assert trainer.evaluate()["eval_loss"] == pytest.approx(
        (own["class"] + own["score"]).item(), 1e-5
    )
    trainer.train(resume_from_checkpoint=str(tmp_path / f"checkpoint-{STEPS}"))
    same(flat(resumed), flat(model))


def test_trainer_learns_within_a_limit_in_bf16(page, tmp_path):
    model, dtypes = new_model(page, dtype=torch.float32), set()
    model.classifier.register_forward_hook(lambda _, __, logits: dtypes.add(logits.dtype))
    options = {"lr_scheduler_type": "linear", "max_steps": 200, "per_device_train_batch_size": 32}
    trainer_for(page, model, tmp_path, bf16=True, **options).train()
    assert dtypes == {torch.bfloat16}
    own = losses(page, model)
    # Within the limit, the best logits are ±1, with a class loss of 0.313.
    assert own["confidence"].item() == pytest.approx(1.0, abs=0.15)
    assert own["class"] < 0.36 and own["score"] < 0.02


def test_a_balancer_follows_the_optimizer_and_rate_that_trainer_is_given(page, tmp_path):
    model, twin = new_model(page), new_model(page)
    options = {"optim": "sgd", "learning_rate": 0.07, "gradient_accumulation_steps": 2}
    logged = trainer_for(page, model, tmp_path, balanced=True, **options).train().training_loss
    # In Trainer's order, on which the sketches' random signs depend: first those that may decay.
    params = sorted(twin.parameters(), key=lambda p: p.ndim == 1)
    expected, loss = plain_loop(page, twin, 2, optimizer=torch.optim.SGD(params, 0.07))
    same(flat(model), expected, 1e-8)
    assert logged == pytest.approx(loss, rel=1e-4)


@pytest.mark.parametrize("optim", ["adamw_torch_fused", "adafactor"])
def test_a_balancer_in_trainer_evaluates_and_resumes_exactly(page, optim, tmp_path):
    model, resumed = (new_model(page, dtype=torch.float32) for _ in range(2))
    options = {"optim": optim, "learning_rate": 1e-2, "warmup_steps": 4, "max_steps": STEPS + 4}
    options |= {"lr_scheduler_type": "linear", "weight_decay": 0.1, "balanced": True}
    trainer_for(page, model, tmp_path, save_strategy="steps", save_steps=STEPS, **options).train()
    trainer = trainer_for(page, resumed, tmp_path, **options)
    assert trainer.evaluate()["eval_loss"] > 0
    trainer.train(resume_from_checkpoint=str(tmp_path / f"checkpoint-{STEPS}"))
    same(flat(resumed), flat(model))
    assert trainer.balancer.diagnostics.step == STEPS + 4


def train_in_parts(page, directory, batch_size):
    model = new_model(page)
    options = {"gradient_accumulation_steps": 2, CHECKPOINTING: True}
    options |= {"per_device_train_batch_size": batch_size, "eval_strategy": "epoch"}
    trainer = trainer_for(page, model, directory, **options)
    trainer.train()
    return flat(model), trainer.args.world_size


@pytest.mark.long
def test_trainer_on_two_processes_equals_one(page, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    options = ["--local-addr", "127.0.0.1", "--nproc-per-node", "2"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment = (
        os.environ | loopback | {"ACCELERATE_USE_CPU": "1", "PYTHONPATH": str(ROOT / "tests")}
    )
    subprocess.run([*torchrun, *options, __file__], cwd=tmp_path, env=environment, check=True)
    (first, ranks), (second, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert ranks == 2
    same(first, second)
    same(first, train_in_parts(page, tmp_path, 8)[0], 1e-6)


def test_it_logs_evaluates_and_keeps_the_best_checkpoint_that_meets_the_limit(
    page, tmp_path, capsys
):
    every = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 4, "save_steps": 4}
    best = {
        "load_best_model_at_end": True,
        "metric_for_best_model": "confidence",
        "greater_is_better": True,
    }
    options = every | best | {"learning_rate": 3e-3, "logging_steps": 11, "upper": 0.3}
    trainer = trainer_for(page, model := new_model(page), tmp_path, balanced=True, **options)
    trainer.train()
    history = trainer.state.log_history
    values = [row["eval_confidence"] for row in history if "eval_loss" in row]
    assert max(values) > 0.3
    found = {name: loss.item() for name, loss in losses(page, model).items()}
    assert found["confidence"] == pytest.approx(max(x for x in values if x <= 0.3))
    assert trainer.balancer.diagnostics.observed["confidence"].item() == pytest.approx(values[-1])
    assert {"loss/class", "weights/score", "limits/confidence"} <= next(
        row for row in history if "loss" in row
    ).keys()
    assert str(trainer.balancer.report()) in capsys.readouterr().out

    trainer.compute_metrics = lambda found: {"rows": len(found.predictions)}
    metrics = trainer.evaluate()
    assert {name: metrics[f"eval_{name}"] for name in found} == pytest.approx(found)
    assert (metrics["eval_rows"], metrics["eval_limits_met"]) == (64, 1)


def test_a_models_loss_dict_needs_no_code(page, tmp_path):
    class Model(torch.nn.Linear):
        def forward(self, x):
            first, second = (super().forward(x) - 1).square().mean(0)
            return {"loss": first + second, "loss_dict": {"first": first, "second": 1e3 * second}}

    data = torch.utils.data.StackDataset(x=torch.randn(16, 3))
    arguments = TrainingArguments(tmp_path, max_steps=2, save_strategy="no", use_cpu=True)
    trainer = page.BalancedTrainer(Model(3, 2), arguments, train_dataset=data, max_reweight=4)
    trainer.train()
    assert trainer.balancer.diagnostics.factors.tolist() == pytest.approx([2, 0.5])
    assert {"eval_first", "eval_second"} <= trainer.evaluate(data).keys()


def test_several_data_sets_are_observed_and_judged_as_one(page, tmp_path):
    options = {"balanced": True, "learning_rate": 0.0, "max_steps": 2, "eval_strategy": "epoch"}
    with torch.no_grad():
        few, others, whole = (
            losses(page, new_model(page), rows)["confidence"].item()
            for rows in (slice(4), slice(4, None), slice(None))
        )
    # One set misses this side, and the two together meet it.
    upper = (whole + max(few, others)) / 2
    trainer = trainer_for(page, new_model(page), tmp_path, upper=upper, **options)
    parts = {"few": range(4), "others": range(4, 64)}
    trainer.eval_dataset = {name: Subset(page.data, rows) for name, rows in parts.items()}
    trainer.train()
    assert trainer.balancer.diagnostics.observed["confidence"].item() == pytest.approx(whole)
    metrics = trainer.evaluate(metric_key_prefix="test")
    names = ["test_few_confidence", "test_others_confidence", "test_confidence", "test_limits_met"]
    assert [metrics[name] for name in names] == pytest.approx([few, others, whole, 1])


def test_it_warns_if_a_tasks_highest_loss_would_count_as_the_best(page, tmp_path):
    options = {"max_steps": 2, "eval_strategy": "epoch", "metric_for_best_model": "eval_score"}
    with pytest.warns(RuntimeWarning, match="Set greater_is_better=False"):
        trainer_for(page, new_model(page), tmp_path, balanced=True, **options).train()


if __name__ == "__main__":
    result = train_in_parts(page_names(PAGE, "."), "out", 4)
    torch.save(result, f"{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
    os._exit(0)  # The trainers keep the group alive, and gloo's threads can abort an orderly exit.
