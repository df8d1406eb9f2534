"""The recipes of docs/sentence-transformers.md in its trainers: with a tiny model, and whole."""

import copy

import pytest
import torch
from datasets import Dataset
from pages import ROOT, page_names
from recipes import (
    QUIET,
    VOCABULARY,
    download,
    evaluations,
    random_texts,
    tiny_tokenizer,
    trainers_of,
)
from sentence_transformers import (
    SentenceTransformer,
    SentenceTransformerTrainer,
    SentenceTransformerTrainingArguments,
    SparseEncoder,
    SparseEncoderTrainingArguments,
)
from sentence_transformers.sentence_transformer.losses import (
    CachedMultipleNegativesRankingLoss,
    CosineSimilarityLoss,
    MultipleNegativesRankingLoss,
)
from sentence_transformers.sparse_encoder.losses import SparseMultipleNegativesRankingLoss
from training import flat, same
from transformers import BertConfig, BertForMaskedLM, TrainerCallback

from torch_ampd import Limit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAGE = ROOT / "docs/sentence-transformers.md"
recipes = trainers_of(PAGE)
QUERIES, OTHERS = random_texts(64, 2, 4, 0), random_texts(64, 1, 3, 1)
ANSWERS = [f"{query} {other}" for query, other in zip(QUERIES, OTHERS, strict=True)]
DATA = {
    "ranking": Dataset.from_dict({"query": QUERIES, "answer": ANSWERS}),
    "similarity": Dataset.from_dict({"first": QUERIES, "second": OTHERS, "score": [0.1] * 64}),
}
LONE_PASSES = {"extra_passes": False}


@pytest.fixture(scope="module")
def tiny_bert(tmp_path_factory):
    directory = tmp_path_factory.mktemp("bert")
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "max_position_embeddings": 16}
    sizes |= {"num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": len(VOCABULARY)}
    no_dropout = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    config = BertConfig(**sizes, **no_dropout, initializer_range=0.3)
    BertForMaskedLM(config).save_pretrained(directory)
    tiny_tokenizer().save_pretrained(directory)
    return str(directory)


def dense_trainer(
    bert, directory, balancing, kind=recipes.MultiLossTrainer, cached=True, **options
):
    torch.manual_seed(0)
    model = SentenceTransformer(bert, device="cpu")
    ranking = MultipleNegativesRankingLoss(model)
    if cached:
        ranking = CachedMultipleNegativesRankingLoss(model, mini_batch_size=3)
    defaults = {"max_steps": 14, "optim": "sgd", "learning_rate": 0.02, "max_grad_norm": 0.0}
    defaults |= {"multi_dataset_batch_sampler": "round_robin", "gradient_accumulation_steps": 2}
    defaults |= {"lr_scheduler_type": "constant"}
    return kind(
        model,
        SentenceTransformerTrainingArguments(str(directory), **QUIET | defaults | options),
        train_dataset=DATA,
        eval_dataset=DATA,
        loss={"ranking": ranking, "similarity": CosineSimilarityLoss(model)},
        **balancing,
    )


def sparse_trainer(bert, directory, upper=8.0, **options):
    model = SparseEncoder(bert, device="cpu")
    return recipes.SparsityTrainer(
        model,
        SparseEncoderTrainingArguments(str(directory), **QUIET | options),
        train_dataset=DATA["ranking"],
        eval_dataset=DATA["ranking"],
        loss=SparseMultipleNegativesRankingLoss(model),
        constraints=[Limit("active", upper=upper)],
    )


def parameters_after(trainer):
    start = flat(trainer.model).clone()
    trainer.train()
    assert (flat(trainer.model) - start).abs().max() > 0.01
    return flat(trainer.model)


def test_each_step_has_the_gradient_of_the_reported_factors(tiny_bert, tmp_path):
    trainer = dense_trainer(tiny_bert, tmp_path, {}, gradient_accumulation_steps=1)
    compute_losses, batches, factors = trainer.compute_losses, [], []
    trainer.compute_losses = lambda model, inputs: (
        batches.append(copy.deepcopy(inputs)) or compute_losses(model, inputs)
    )

    class NoteFactor(TrainerCallback):
        def on_step_end(self, *_, **__):
            scalars = trainer.balancer.diagnostics.scalars()
            factors.append(scalars[f"factors/{batches[-1]['dataset_name']}"])

    trainer.add_callback(NoteFactor())
    with pytest.warns(RuntimeWarning, match="as a cached loss is"):
        balanced = parameters_after(trainer)
    assert factors[-1] > 2 * factors[-2] > 0

    twin = dense_trainer(tiny_bert, tmp_path, {}, SentenceTransformerTrainer, cached=False)
    optimizer = torch.optim.SGD(twin.model.parameters(), twin.args.learning_rate)
    for inputs, factor in zip(batches, factors, strict=True):
        optimizer.zero_grad()
        (factor * twin.compute_loss(twin.model, inputs)).backward()
        optimizer.step()
    same(balanced, flat(twin.model), 1e-4)


def test_under_accumulation_a_cached_loss_trains_as_its_plain_twin(tiny_bert, tmp_path):
    cached = dense_trainer(tiny_bert, tmp_path, LONE_PASSES)
    plain = dense_trainer(tiny_bert, tmp_path, LONE_PASSES, cached=False)
    same(parameters_after(cached), parameters_after(plain), 1e-4)
    assert cached.balancer.report().skipped == 0


def test_at_equal_weights_the_mix_accumulates_as_the_plain_trainer(tiny_bert, tmp_path):
    mixed = dense_trainer(tiny_bert, tmp_path, {"max_reweight": 1})
    plain = dense_trainer(tiny_bert, tmp_path, {}, SentenceTransformerTrainer)
    same(parameters_after(mixed), parameters_after(plain), 1e-5)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_mix_observes_its_evaluations_and_resumes_exactly(tiny_bert, kind, tmp_path):
    options = {"optim": "adamw_torch", "learning_rate": 0.01, "max_steps": 14}
    options |= {"save_strategy": "steps", "save_steps": 10}
    options |= {"eval_strategy": "steps", "eval_steps": 7}
    if kind == "dense":
        whole, resumed = (dense_trainer(tiny_bert, tmp_path, LONE_PASSES, **options) for _ in "12")
    else:
        whole, resumed = (sparse_trainer(tiny_bert, tmp_path, **options) for _ in "12")
    whole.train()
    observed = whole.balancer.diagnostics.observed
    assert observed.keys() == {"ranking", "similarity" if kind == "dense" else "active"}
    for name, value in observed.items():
        assert value.item() == pytest.approx(evaluations(whole, f"eval_{name}")[-1])
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-10"))
    same(flat(resumed.model), flat(whole.model))


def test_an_evaluation_gives_each_data_sets_own_loss(tiny_bert, tmp_path):
    mixed = dense_trainer(tiny_bert, tmp_path, {}).evaluate()
    plain = dense_trainer(tiny_bert, tmp_path, {}, SentenceTransformerTrainer).evaluate()
    for name in DATA:
        assert mixed[f"eval_{name}"] == pytest.approx(plain[f"eval_{name}_loss"])


def test_a_limit_on_one_data_sets_loss_can_choose_the_best_checkpoint(tiny_bert, tmp_path):
    options = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 4, "save_steps": 4}
    options |= {"load_best_model_at_end": True, "metric_for_best_model": "eval_ranking"}
    options |= {"greater_is_better": False}
    balancing = LONE_PASSES | {"constraints": [Limit("similarity", upper=10.0)]}
    trainer = dense_trainer(tiny_bert, tmp_path, balancing, **options)
    trainer.train()
    assert set(evaluations(trainer, "eval_limits_met")) == {1}
    assert trainer.state.best_metric == min(evaluations(trainer, "eval_ranking"))


def active_terms(model, data):
    embeddings = model.encode([*data["query"], *data["answer"]], convert_to_sparse_tensor=False)
    return (embeddings != 0).sum(1).float().mean().item()


def test_the_sparsity_target_counts_the_terms_that_encode_gives(tiny_bert, tmp_path):
    trainer = sparse_trainer(tiny_bert, tmp_path)
    metrics = trainer.evaluate()
    assert metrics["eval_active"] == pytest.approx(active_terms(trainer.model, DATA["ranking"]))
    assert metrics["eval_limits_met"] == 0


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    download("sentence-transformers/all-MiniLM-L6-v2")
    download("google/bert_uncased_L-2_H-128_A-2")
    return page_names(PAGE, tmp_path_factory.mktemp("page"))


@pytest.mark.long
def test_minilm_improves_on_both_losses_with_equal_shares(page):
    before = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    before.max_seq_length = page.dense.model.max_seq_length
    losses = {
        "medium": MultipleNegativesRankingLoss(before),
        "century": page.BatchAllTripletLoss(before, margin=0.5),
    }
    unseen = {name: rows.select(range(3000, 3256)) for name, rows in page.data.items()}
    untrained = page.MultiLossTrainer(before, page.dense.args, eval_dataset=unseen, loss=losses)
    first, last = untrained.evaluate(), page.dense.evaluate(unseen)
    report = page.dense.balancer.report()
    for name in losses:
        assert last[f"eval_{name}"] < 0.97 * first[f"eval_{name}"]
        assert report.tasks[name].share > 0.4
    assert report.weights["century"] > 3 * report.weights["medium"]


@pytest.mark.long
def test_splade_ranks_within_the_target_that_it_would_miss_alone(page, tmp_path):
    model, arguments = page.splade(), copy.deepcopy(page.sparse.args)
    vars(arguments).update(output_dir=str(tmp_path), eval_strategy="no")
    loss = SparseMultipleNegativesRankingLoss(model)
    loose = [Limit("active", upper=1e6)]  # Above the size of the vocabulary.
    data = page.sparse.train_dataset
    page.SparsityTrainer(model, arguments, data, loss=loss, constraints=loose).train()
    unseen = page.pairs[3000:3256]
    limited, unlimited = active_terms(page.sparse.model, unseen), active_terms(model, unseen)

    def accuracy(model):
        scores = model.similarity(model.encode(unseen["query"]), model.encode(unseen["answer"]))
        return (scores.argmax(1) == torch.arange(len(scores))).float().mean().item()

    assert limited < 64 * 1.1
    assert unlimited > 64 * 2
    assert accuracy(page.sparse.model) > 0.45  # By chance it would be 1 in 256.
