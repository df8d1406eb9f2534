"""What the tests of the Hugging Face recipes share: their pages' code, and models to run it on."""

import types

import huggingface_hub
import pytest
import torch
from pages import python_blocks
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

WORDS = [f"w{i}" for i in range(30)]
VOCABULARY = {word: i for i, word in enumerate(["[PAD]", "[UNK]", "[EOS]", *WORDS])}
# The arguments of a short run that can be repeated exactly.
QUIET = {"use_cpu": True, "bf16": False, "disable_tqdm": True, "save_strategy": "no"}


def trainers_of(page):
    """What a page's blocks with a trainer's class define. Those blocks download nothing."""
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        if "(BalancedTrainer, " in block:
            exec(block, names)
    return types.SimpleNamespace(**names)


def download(name):
    """Put a model in the cache. All else stays offline, so that the trainers report to no hub."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
        huggingface_hub.snapshot_download(
            name,
            allow_patterns=["*.json", "*.txt", "model.safetensors"],
            ignore_patterns=["coreml/*", "onnx/*", "openvino/*"],
        )


def tiny_tokenizer():
    tokenizer = Tokenizer(models.WordLevel(VOCABULARY, unk_token="[UNK]"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = {"pad_token": "[PAD]", "unk_token": "[UNK]", "eos_token": "[EOS]"}
    tokenizer.add_special_tokens(list(special.values()))
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, model_max_length=16, **special)


def random_texts(count, shortest, longest, seed, words=WORDS):
    generator = torch.Generator().manual_seed(seed)
    lengths = torch.randint(shortest, longest + 1, (count,), generator=generator).tolist()
    picks = (torch.randint(len(words), (length,), generator=generator) for length in lengths)
    return [" ".join(words[i] for i in row) for row in picks]


def evaluations(trainer, metric):
    """The values that a metric has had during training."""
    return [row[metric] for row in trainer.state.log_history if metric in row]
