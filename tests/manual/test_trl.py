"""The recipes of docs/trl.md in TRL's trainers: with a tiny random model, and as they stand."""

import copy
import dataclasses

import pytest
import torch
from datasets import Dataset
from pages import ROOT, page_names
from peft import LoraConfig, get_peft_model
from recipes import (
    QUIET,
    VOCABULARY,
    WORDS,
    download,
    evaluations,
    random_texts,
    tiny_tokenizer,
    trainers_of,
)
from training import flat, same
from transformers import GPT2Config, GPT2LMHeadModel
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from torch_ampd import Balancer, Limit
from torch_ampd.huggingface import BalancedTrainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*lone passes")
PAGE = ROOT / "docs/trl.md"
recipes = trainers_of(PAGE)
# The random model has something to learn: the texts and the chosen answers use only a few words.
TEXTS = Dataset.from_dict({"text": random_texts(32, 2, 7, 0, WORDS[:5])})
PAIRS = Dataset.from_dict(
    {
        "prompt": random_texts(32, 2, 4, 1),
        "chosen": [f" {text}" for text in random_texts(32, 1, 3, 2, WORDS[:5])],
        "rejected": [f" {text}" for text in random_texts(32, 1, 3, 3)],
    }
)


class PlainSFT(BalancedTrainer, SFTTrainer):
    pass


def tiny_model():
    torch.manual_seed(0)
    sizes = {"n_positions": 16, "n_embd": 16, "n_layer": 1, "n_head": 2, "initializer_range": 0.3}
    no_dropout = {"attn_pdrop": 0.0, "embd_pdrop": 0.0, "resid_pdrop": 0.0}
    tokens = {"vocab_size": len(VOCABULARY), "bos_token_id": 2, "eos_token_id": 2}
    model = GPT2LMHeadModel(GPT2Config(**sizes, **no_dropout, **tokens))
    lora = LoraConfig(task_type="CAUSAL_LM", target_modules=["c_attn"], fan_in_fan_out=True)
    return get_peft_model(model, lora)


def tiny_trainer(kind, directory, balancing=None, **options):
    is_dpo = issubclass(kind, DPOTrainer)
    data = PAIRS if is_dpo else TEXTS
    defaults = {"max_steps": 12, "optim": "sgd", "learning_rate": 0.1, "max_grad_norm": 0.0}
    defaults |= {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2}
    defaults |= {"train_sampling_strategy": "sequential", "lr_scheduler_type": "constant"}
    return kind(
        tiny_model(),
        args=(DPOConfig if is_dpo else SFTConfig)(str(directory), **QUIET | defaults | options),
        train_dataset=data,
        eval_dataset=data,
        processing_class=tiny_tokenizer(),
        **balancing or {},
    )


def trained(*args, **kwargs):
    trainer = tiny_trainer(*args, **kwargs)
    trainer.train()
    return trainer


def text_and_kl(model, rows):
    """The means over the tokens, from one unpadded row at a time."""
    losses, divergences = [], []
    for row in rows:
        tokens = torch.tensor([row])
        with torch.no_grad(), model.disable_adapter():
            before = torch.distributions.Categorical(logits=model(tokens).logits[0, :-1])
        now = torch.distributions.Categorical(logits=model(tokens).logits[0, :-1])
        losses.append(-now.log_prob(tokens[0, 1:]))
        divergences.append((before.probs * (before.logits - now.logits)).sum(-1))
    return {"text": torch.cat(losses).mean(), "kl": torch.cat(divergences).mean()}


def kl_limit(upper=0.002):
    return {"constraints": [Limit("kl", upper=upper)]}


def test_sft_accumulates_under_a_limit_as_a_plain_loop_does(tmp_path):
    trainer = trained(recipes.KLTrainer, tmp_path, balancing=kl_limit())
    model, rows = tiny_model(), list(trainer.train_dataset["input_ids"])
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 0.1)
    balancer = Balancer(optimizer, **kl_limit())
    for i in range(24):
        start = 4 * i % len(rows)
        (balancer.combine(text_and_kl(model, rows[start : start + 4])) / 2).backward()
        if i % 2:
            optimizer.step()
            optimizer.zero_grad()
    assert balancer.diagnostics.multipliers["kl"] > 0
    same(flat(trainer.model), flat(model), 1e-3)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_with_no_code_the_mix_trains_as_sft_does_and_with_as_many_passes(tmp_path):
    results = []
    for kind in (PlainSFT, SFTTrainer):
        trainer, passes = tiny_trainer(kind, tmp_path, max_steps=4), []
        trainer.model_accepts_loss_kwargs = False  # Batches count alike, whatever their tokens.
        trainer.model.transformer.register_forward_hook(lambda *_, seen=passes: seen.append(1))
        trainer.train()
        results.append((flat(trainer.model), len(passes)))
    (mixed, mixed_passes), (plain, plain_passes) = results
    same(mixed, plain, 1e-5)
    assert mixed_passes == plain_passes
    assert (mixed - flat(tiny_model())).abs().max() > 0.01


def test_at_equal_weights_the_dpo_recipe_is_trls_own_sum(tmp_path):
    mixed = trained(recipes.AnchoredDPOTrainer, tmp_path, {"max_reweight": 1}, max_steps=4)
    plain = trained(DPOTrainer, tmp_path, max_steps=4, loss_type=["sigmoid", "sft"])
    same(flat(mixed.model), flat(plain.model), 1e-4)
    dpo_alone = trained(DPOTrainer, tmp_path, max_steps=4)
    assert (flat(mixed.model) - flat(dpo_alone.model)).abs().max() > 0.01


def test_balanced_dpo_gets_the_gradient_of_the_reported_factors(tmp_path):
    options = {"max_steps": 13, "save_strategy": "steps", "save_steps": 12}
    mixed = trained(recipes.AnchoredDPOTrainer, tmp_path, **options)
    factors = mixed.balancer.diagnostics.factors.tolist()
    assert factors[0] > 2 * factors[1] > 0
    # TRL's own trainer repeats the last step, with those factors as its weights.
    options |= {"loss_type": ["sigmoid", "sft"], "loss_weights": factors}
    plain = tiny_trainer(DPOTrainer, tmp_path, **options)
    plain.train(resume_from_checkpoint=str(tmp_path / "checkpoint-12"))
    same(flat(mixed.model), flat(plain.model), 1e-6)


@pytest.mark.parametrize("kind", ["KLTrainer", "AnchoredDPOTrainer"])
def test_a_mix_observes_its_evaluations_and_resumes_exactly(kind, tmp_path):
    balancing, name = (kl_limit, "kl") if kind == "KLTrainer" else (dict, "sft")
    options = {"optim": "adamw_torch", "learning_rate": 0.01, "save_strategy": "steps"}
    options |= {"save_steps": 8, "eval_strategy": "steps", "eval_steps": 3}
    whole = trained(getattr(recipes, kind), tmp_path, balancing=balancing(), **options)
    observed = whole.balancer.diagnostics.observed[name].item()
    assert observed == pytest.approx(evaluations(whole, f"eval_{name}")[-1])
    resumed = tiny_trainer(getattr(recipes, kind), tmp_path, balancing=balancing(), **options)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-8"))
    same(flat(resumed.model), flat(whole.model))
    assert str(resumed.balancer.report()) == str(whole.balancer.report())


class SFTWithBaseLoss(BalancedTrainer, SFTTrainer):
    def compute_losses(self, model, inputs):
        return {"text": self.base_loss(model, inputs)}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "kind", [PlainSFT, SFTWithBaseLoss, recipes.KLTrainer, recipes.AnchoredDPOTrainer]
)
def test_compute_metrics_gets_what_it_would_from_trl_alone(kind, tmp_path):
    def predictions(trainer_class):
        trainer, seen = tiny_trainer(trainer_class, tmp_path), []
        trainer.compute_metrics = lambda prediction: seen.append(prediction) or {}
        trainer.evaluate()
        return torch.tensor(seen[0].predictions), torch.tensor(seen[0].label_ids)

    for mixed, plain in zip(predictions(kind), predictions(kind.__bases__[1]), strict=True):
        same(mixed, plain, 1e-5)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    download("distilbert/distilgpt2")
    return page_names(PAGE, tmp_path_factory.mktemp("page"))


def rerun(page, trainer, kind, directory, **options):
    """Another kind of trainer, trained on the same data and with nearly the same arguments."""
    arguments = copy.deepcopy(trainer.args)
    vars(arguments).update(output_dir=str(directory), eval_strategy="no", **options)
    data = page.captions if kind is SFTTrainer else page.pairs
    other = kind(
        page.distilgpt2(),
        args=arguments,
        train_dataset=data.select(range(400)),
        peft_config=dataclasses.replace(page.lora),
    )
    other.train()
    return other


@pytest.mark.long
def test_distilgpt2_learns_within_the_kl_budget_that_sft_alone_breaks(page, tmp_path):
    texts = page.captions[1000:1064]["text"]  # Neither trained on nor observed.
    tokenizer = page.sft.processing_class
    rows = [tokenizer(text + tokenizer.eos_token).input_ids[:16] for text in texts]
    free = rerun(page, page.sft, SFTTrainer, tmp_path, max_steps=15)
    with torch.no_grad():
        limited, unlimited = text_and_kl(page.sft.model, rows), text_and_kl(free.model, rows[:16])
        with page.sft.model.disable_adapter():
            before = text_and_kl(page.sft.model, rows)
    assert 0.035 < limited["kl"] < 0.055
    assert unlimited["kl"] > 0.15
    assert limited["text"] < before["text"] - 0.5
    assert evaluations(page.sft, "eval_limits_met")[-1] == 1
    assert page.sft.balancer.report().limits["kl"].basis == "observations"


@pytest.mark.long
def test_distilgpt2_learns_the_preference_and_the_chosen_answers(page, tmp_path):
    unseen = page.pairs.select(range(1000, 1032))
    anchored = page.dpo.evaluate(unseen)
    alone = rerun(page, page.dpo, DPOTrainer, tmp_path).evaluate(unseen)
    assert anchored["eval_rewards/accuracies"] > 0.8
    assert anchored["eval_logps/chosen"] > alone["eval_logps/chosen"] + 2
    assert min(task.share for task in page.dpo.balancer.report().tasks.values()) > 0.3
