"""A pretrained encoder with several heads, on the titles of the Tate's works.

Its last layer is tuned. The layers below run once, so that the searches are affordable.
"""

from __future__ import annotations

import copy
from functools import partial

import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.quality._tables import load_table
from benchmarks.quality._tasks import Split, Workload, classification, deal, detection, regression

ENCODER, TOKENS = "sentence-transformers/all-MiniLM-L6-v2", 8


def artworks(count: int) -> pd.DataFrame:
    """Some of the Tate's records of works made since 1990, from Kuhn's modeldata."""
    return load_table("modeldata", "tate_text").dropna().sample(count, random_state=0)


def commonest(column: pd.Series, classes: int) -> Tensor:
    """A class for each row. The last holds all but the commonest values."""
    kept = column.isin(column.value_counts().index[: classes - 1])
    return torch.tensor(pd.factorize(column.where(kept, "Other"))[0])


class _LastLayer(nn.Module):
    """Gives the mean over a title's words. A token's last feature says whether it is a word."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, tokens: Tensor) -> Tensor:
        states, words = tokens[..., :-1].contiguous(), tokens[..., -1:]
        top = self.layer(states, words.log().mT[:, None])
        return ((top[0] if isinstance(top, tuple) else top) * words).sum(1) / words.sum(1)


@torch.no_grad()
def encoder() -> Workload:
    """MiniLM tells a work's medium, artist and year from its title, beside a task of coin flips."""
    from transformers import AutoModel, AutoTokenizer

    works = artworks(2400)
    frozen = AutoModel.from_pretrained(ENCODER, attn_implementation="eager")
    options = {"padding": "max_length", "truncation": True, "max_length": TOKENS}
    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    tokens = tokenizer(list(works["title"]), return_tensors="pt", **options)
    last = copy.deepcopy(frozen.encoder.layer[-1])  # Before the next call leaves hooks on it.
    below = frozen(**tokens, output_hidden_states=True).hidden_states[-2]
    year = torch.tensor(works["year"].to_numpy(), dtype=torch.float32)
    flips = torch.randint(2, year.shape, generator=torch.Generator().manual_seed(0)).float()
    targets = [commonest(works["medium"], 10), commonest(works["artist"], 20), year, flips]
    inputs = torch.cat([below, tokens.attention_mask[..., None]], dim=2)
    tasks = [
        classification("medium", 10),
        classification("artist", 20),
        regression("year", "years", year),
        detection("coin flip"),
    ]
    trunk = partial(copy.deepcopy, nn.Sequential(_LastLayer(last)))
    return Workload(*deal(Split(inputs, targets)), tasks, trunk, below.size(2), scored=3)
