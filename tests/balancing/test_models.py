"""Models that break multi-loss optimizers."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from training import (
    MINIBATCH,
    STEP_KINDS,
    STEPS,
    batch,
    build,
    differentiate,
    flat,
    optimizer_for,
    same,
    take_step,
    train,
)

from torch_ampd import FixedSum

every_optimizer = pytest.mark.parametrize("kind", STEP_KINDS)


class Tagger(nn.Module):
    """Two heads on a sequence encoder. The second is tied to the embedding if asked."""

    def __init__(self, encoder, sparse=False, tied=False):
        super().__init__()
        self.embedding, self.encoder = nn.Embedding(6, 8, sparse=sparse), encoder
        self.heads = nn.ModuleList(nn.Linear(8, 6) for _ in range(2))
        if tied:
            self.heads[1].weight = self.embedding.weight
        self.register_buffer("tokens", torch.randint(6, (8, 5)))
        self.double()

    def forward(self):
        hidden = self.encoder(self.embedding(self.tokens))
        hidden = hidden[0] if isinstance(hidden, tuple) else hidden
        return [
            nn.functional.cross_entropy(head(hidden).mT, (self.tokens + shift) % 6)
            for shift, head in enumerate(self.heads)
        ]


class Square(torch.autograd.Function):
    """Uses NumPy, so that vmap cannot trace it."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.square()

    @staticmethod
    def backward(ctx, g):
        return torch.tensor(2 * g.numpy() * ctx.saved_tensors[0].detach().numpy())


def fit(kind, model, closure=None, **options):
    optimizer = optimizer_for(kind, model.parameters(), **options)
    for _ in range(STEPS):
        take_step(optimizer, closure or model)
    return flat(model)


@every_optimizer
@pytest.mark.parametrize(
    "make",
    [
        lambda: Tagger(nn.LSTM(8, 8, batch_first=True)),
        lambda: Tagger(nn.GRU(8, 8, batch_first=True)).float(),
        lambda: Tagger(nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)),
        lambda: Tagger(nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(5))),
        lambda: Tagger(nn.Linear(8, 8), tied=True),
    ],
    ids=["lstm", "gru", "transformer", "batch norm", "tied"],
)
@pytest.mark.long(quick=5)
def test_learns(kind, make):
    model = make()
    before = model()
    fit(kind, model)
    assert all(new < 0.9 * old for new, old in zip(model(), before, strict=True))


@every_optimizer
@pytest.mark.long(quick=2)
def test_custom_functions(kind):
    custom = train(*build(kind), edit=lambda x, _: [Square.apply(v) for v in x.values()])
    same(custom, train(*build(kind), edit=lambda x, _: [v.square() for v in x.values()]), 1e-10)


@every_optimizer
def test_sparse_embeddings_equal_dense_ones(kind):
    sparse = Tagger(nn.Linear(8, 8), sparse=True)
    dense = copy.deepcopy(sparse)
    dense.embedding.sparse = False
    same(fit(kind, sparse), fit(kind, dense), 1e-9)


@every_optimizer
def test_channels_last_equals_contiguous(kind):
    images = torch.randn(4, 3, 6, 6).double()
    plain = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Tanh(), nn.Conv2d(4, 2, 3)).double()
    last = copy.deepcopy(plain).to(memory_format=torch.channels_last)

    def result(model):
        def closure():
            return (model(images) - 1).square().mean((0, 2, 3))

        return fit(kind, model, closure, constraints=[FixedSum(model[0].weight, 0, (1, 2, 3))])

    same(result(last), result(plain), 1e-7)
    assert last[2].weight.is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize("kind", MINIBATCH)
def test_parameters_that_autograd_gives_one_gradient_tensor(kind):
    a, b = (torch.zeros(3, requires_grad=True) for _ in range(2))
    optimizer = optimizer_for(kind, [a, b], normalize=False)
    for _ in range(2):
        differentiate(optimizer, [(a + b - 1).square().sum()])
    assert a.grad.tolist() == b.grad.tolist() == [-4, -4, -4]


@every_optimizer
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.long(quick=4)
def test_activation_checkpointing(kind, reentrant):
    model, optimizer = build(kind)
    plain = model.trunk.forward
    model.trunk.forward = lambda x: checkpoint(plain, x.requires_grad_(), use_reentrant=reentrant)
    if reentrant and kind in MINIBATCH:
        same(train(model, optimizer), train(*build(kind, extra_passes=False)), 1e-12)
    elif reentrant:
        with pytest.raises(ValueError, match="use_reentrant=False"):
            train(model, optimizer)
    else:
        same(train(model, optimizer), train(*build(kind)), 1e-12)


@pytest.mark.parametrize("kind", ["own backward", "lazy", "full batch", "published"])
@pytest.mark.long(quick=1)
def test_torch_compile_equals_eager(kind, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "inductor"))
    torch.compiler.reset()

    def result(wrap):
        model, optimizer = build(kind, norm=True)
        forward = wrap(model)
        for i in range(STEPS):
            # A short batch late in the run makes it compile again, in a step with one pass.
            x = batch(optimizer, i)[: 9 if i > 26 else 16]
            take_step(optimizer, lambda x=x: forward(x))
        return torch.cat([loss[None] for loss in model(x).values()]), list(model.buffers())[-1]

    backend = "inductor" if kind == "lazy" else "aot_eager"
    same(result(lambda model: torch.compile(model, backend=backend)), result(lambda m: m), 1e-6)
