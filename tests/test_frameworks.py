"""The manual's recipes, in the real frameworks."""

import contextlib
import types

import lightning as L
import pytest
import torch
from accelerate import Accelerator
from lightning.pytorch.plugins import MixedPrecision
from pages import ROOT, run_page
from training import flat, optimizer_for, same, take_step

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("page")):
        return types.SimpleNamespace(**run_page(ROOT / "docs/frameworks.md"))


def seeded(make):
    torch.manual_seed(0)
    return make()


def plain_loop(page, epochs, accumulate=1, clip=None):
    model = seeded(page.Model)
    optimizer = page.make_optimizer(model)
    for i, batch in enumerate(list(page.loader) * epochs, 1):
        optimizer.backward({task: loss / accumulate for task, loss in model(batch).items()})
        if i % accumulate == 0:
            if clip:
                torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
    return flat(model)


def fit(page, module, directory, epochs, ckpt_path=None, **options):
    trainer = L.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        default_root_dir=directory,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module, page.loader, ckpt_path=ckpt_path)
    return trainer


@pytest.mark.parametrize("mode", ["Automatic", "Manual"])
def test_lightning_resumes_and_equals_the_plain_loop(page, mode, tmp_path):
    recipe = getattr(page, mode)
    saved = fit(page, seeded(recipe), tmp_path, 2).checkpoint_callback.best_model_path
    resumed = recipe()
    fit(page, resumed, tmp_path, 3, saved)
    same(flat(resumed), plain_loop(page, 3), 1e-5)


def test_lightning_clips_and_accumulates(page, tmp_path):
    module = seeded(page.Automatic)
    fit(page, module, tmp_path, 4, gradient_clip_val=0.5, accumulate_grad_batches=2)
    same(flat(module), plain_loop(page, 4, accumulate=2, clip=0.5), 1e-5)


@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed"])
def test_lightning_mixed_precision(page, precision, tmp_path):
    scaler = (
        torch.amp.GradScaler("cpu", 2.0**8, growth_interval=8) if precision == "16-mixed" else None
    )
    module = seeded(page.Automatic)
    trainer = fit(page, module, tmp_path, 2, plugins=[MixedPrecision(precision, "cpu", scaler)])
    same(flat(module), plain_loop(page, 2), 0.05)
    assert trainer.optimizers[0].diagnostics.losses.max() < 10


@pytest.mark.parametrize("kind", ["full batch", "published"])
def test_closure_optimizers_in_both_frameworks(page, kind, tmp_path):
    batch = next(iter(page.loader))

    class Whole(page.Manual):
        def training_step(self, _):
            self.optimizers().step(closure=lambda: self.model(batch))

        def configure_optimizers(self):
            return optimizer_for(kind, self.parameters())

    saved = fit(page, seeded(Whole), tmp_path, 1).checkpoint_callback.best_model_path
    resumed = Whole()
    fit(page, resumed, tmp_path, 2, saved)
    model = seeded(page.Model)
    model, optimizer = Accelerator(cpu=True).prepare(model, optimizer_for(kind, model.parameters()))
    for _ in range(2 * len(page.loader)):
        take_step(optimizer, lambda: model(batch))
    same(flat(resumed), flat(model))


def test_accelerate_resumes_and_equals_the_plain_loop(page, tmp_path):
    def prepared(model):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        return accelerator, *accelerator.prepare(model, page.make_optimizer(model), page.loader)

    first, second = prepared(seeded(page.Model)), prepared(page.Model())
    for _ in range(3):
        page.train_epoch(*first)
    first[0].save_state(tmp_path)
    second[0].load_state(tmp_path)
    page.train_epoch(*second)
    same(flat(second[1]), plain_loop(page, 4, accumulate=2), 1e-5)
