"""The manual's recipes, in the real frameworks."""

import copy
import csv

import lightning as L
import pytest
import torch
from accelerate import Accelerator
from lightning.pytorch.callbacks import StochasticWeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from pages import ROOT, page_names
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training import flat, optimizer_for, same, take_step

from torch_ampd import AMPD, Balancer, FixedSum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return page_names(ROOT / "docs/frameworks.md", tmp_path_factory.mktemp("page"))


def seeded(make):
    torch.manual_seed(0)
    return make()


def plain_loop(page, epochs, accumulate=1, clip=None, before=lambda optimizer, batch_number: None):
    model = seeded(page.Model)
    optimizer = page.make_optimizer(model)
    for i, batch in enumerate(list(page.loader) * epochs):
        before(optimizer, i)
        (optimizer.combine(model(batch)) / accumulate).backward()
        if (i + 1) % accumulate == 0:
            if clip:
                torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
    return flat(model)


def trainer_for(directory, epochs, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    return L.Trainer(
        max_epochs=epochs, accelerator="cpu", default_root_dir=directory, **quiet, **options
    )


def fit(page, module, directory, epochs, ckpt_path=None, **options):
    trainer = trainer_for(directory, epochs, limit_val_batches=2, **options)
    trainer.fit(module, page.loader, page.loader, ckpt_path=ckpt_path)
    return trainer


@pytest.mark.parametrize("mode", ["Automatic", "Manual"])
def test_lightning_resumes_and_equals_the_plain_loop(page, mode, tmp_path):
    recipe = getattr(page, mode)
    saved = fit(page, seeded(recipe), tmp_path, 2).checkpoint_callback.best_model_path
    resumed = recipe()
    fit(page, resumed, tmp_path, 3, saved)
    same(flat(resumed), plain_loop(page, 3), 1e-5)
    (logged,) = trainer_for(tmp_path, 1).validate(resumed, page.loader, verbose=False)
    losses = resumed.model(page.loader.dataset)
    assert logged == pytest.approx({task: loss.item() for task, loss in losses.items()}, rel=1e-4)


def test_lightning_clips_and_accumulates(page, tmp_path):
    module = seeded(page.Automatic)
    fit(page, module, tmp_path, 3, gradient_clip_val=0.3, accumulate_grad_batches=2)
    same(flat(module), plain_loop(page, 3, accumulate=2, clip=0.3), 1e-5)
    assert (flat(module) - plain_loop(page, 3, accumulate=2)).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("mode", "precision"),
    [("Automatic", "16-mixed"), ("Automatic", "bf16-mixed"), ("Manual", "16-mixed")],
)
def test_lightning_mixed_precision(page, mode, precision, tmp_path):
    scaler = (
        torch.amp.GradScaler("cpu", 2.0**8, growth_interval=8) if precision == "16-mixed" else None
    )
    module = seeded(getattr(page, mode))
    trainer = fit(page, module, tmp_path, 2, plugins=[MixedPrecision(precision, "cpu", scaler)])
    same(flat(module), plain_loop(page, 2), 0.05)
    assert trainer.optimizers[0].diagnostics.losses.max() < 10


def test_lightning_finds_a_learning_rate_and_leaves_no_trace(page, tmp_path):
    class Tuned(page.Automatic):
        lr = 1e-2

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            optimizer.param_groups[0]["lr"] = self.lr
            return optimizer

    module = seeded(Tuned)
    trainer = trainer_for(tmp_path, 2, limit_val_batches=0, callbacks=page.LogOptimizer())
    finder = Tuner(trainer).lr_find(module, page.loader, min_lr=1e-5, num_training=40)
    assert module.lr == finder.suggestion()
    curve = torch.tensor(finder.results["loss"])
    assert curve.min() < 0.8 * curve[:16].mean()
    trainer.fit(module, page.loader)
    tuned = plain_loop(page, 2, before=lambda own, _: own.param_groups[0].update(lr=module.lr))
    same(flat(module), tuned, 1e-4)
    events = EventAccumulator(trainer.log_dir).Reload()
    assert len(events.Scalars("loss/sum")) in (3, 4)  # One step in ten, of 32.


@pytest.mark.parametrize("recipe", ["Automatic", "Balanced"])
def test_lightning_averages_weights_with_batch_norm_and_a_preference(page, recipe, tmp_path):
    """Its last epoch calls the closure with no backward pass, to update the statistics."""

    class Normalised(getattr(page, recipe)):
        def on_train_start(self):
            getattr(self, "balancer", self.optimizers()).preference = {"sum": 3, "product": 1}

        def training_step(self, batch):
            return super().training_step(self.norm(batch))

    module = seeded(Normalised)
    module.norm = torch.nn.BatchNorm1d(4, affine=False)
    trainer = fit(page, module, tmp_path, 2, callbacks=StochasticWeightAveraging(1e-3, 1))
    assert getattr(module, "balancer", trainer.optimizers[0]).diagnostics.step == 32
    assert module.norm.num_batches_tracked == 16


def test_lightning_sets_the_preference_through_its_proxy(page, tmp_path):
    def tilt(optimizer, batch_number):
        if batch_number == 8:
            optimizer.preference = {"sum": 1, "product": 5}

    class Tilted(page.Automatic):
        def on_train_batch_start(self, batch, batch_idx):
            tilt(self.optimizers(), batch_idx)

    module = seeded(Tilted)
    fit(page, module, tmp_path, 1)
    same(flat(module), plain_loop(page, 1, before=tilt), 1e-5)
    assert (flat(module) - plain_loop(page, 1)).abs().max() > 1e-3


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


def prepared(page, model):
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    return accelerator, *accelerator.prepare(model, page.make_optimizer(model), page.loader)


def test_accelerate_resumes_and_equals_the_plain_loop(page, tmp_path):
    first, second = prepared(page, seeded(page.Model)), prepared(page, page.Model())
    for _ in range(3):
        page.train_epoch(*first)
    first[0].save_state(tmp_path)
    second[0].load_state(tmp_path)
    page.train_epoch(*second)
    same(flat(second[1]), plain_loop(page, 4, accumulate=2, clip=1.0), 1e-5)


def test_lightning_with_an_override_of_backward(page, tmp_path):
    class Overriding(page.Automatic):
        def training_step(self, batch):
            losses = self.model(batch)
            self.tasks = list(losses)
            return torch.stack(list(losses.values()))

        def backward(self, losses):
            self.optimizers().backward(dict(zip(self.tasks, losses, strict=True)))

    module, scaled = seeded(Overriding), seeded(Overriding)
    fit(page, module, tmp_path, 3, accumulate_grad_batches=2)
    same(flat(module), plain_loop(page, 3, accumulate=2), 1e-5)
    scaler = torch.amp.GradScaler("cpu", 2.0**8, growth_interval=8)
    trainer = fit(page, scaled, tmp_path, 2, plugins=[MixedPrecision("16-mixed", "cpu", scaler)])
    same(flat(scaled), plain_loop(page, 2), 0.05)
    assert trainer.optimizers[0].diagnostics.losses.max() < 10


def test_manual_lightning_with_the_optimizers_backward(page, tmp_path):
    class OwnBackward(page.Manual):
        def training_step(self, batch):
            optimizer = self.optimizers()
            optimizer.zero_grad()
            optimizer.backward(self.model(batch))
            optimizer.step()

    module = seeded(OwnBackward)
    fit(page, module, tmp_path, 2)
    same(flat(module), plain_loop(page, 2), 1e-5)


def test_accelerate_with_the_optimizers_backward(page):
    accelerator, model, optimizer, loader = prepared(page, seeded(page.Model))
    for _ in range(3):
        for batch in loader:
            with accelerator.accumulate(model):
                optimizer.optimizer.backward(model(batch))
                optimizer.step()
                optimizer.zero_grad()
    same(flat(model), plain_loop(page, 3, accumulate=2), 1e-5)


def balanced_loop(page, epochs, accumulate=1, clip=None):
    model = seeded(page.Model)
    optimizer, balancer = page.make_balanced(model)
    for i, batch in enumerate(list(page.loader) * epochs, 1):
        (balancer.combine(model(batch)) / accumulate).backward()
        if i % accumulate == 0:
            if clip:
                torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
    return flat(model)


def test_a_balancer_in_lightning_resumes_and_equals_the_plain_loop(page, tmp_path):
    options = {"gradient_clip_val": 0.5, "accumulate_grad_batches": 2}
    trainer = fit(page, seeded(page.Balanced), tmp_path, 3, **options)
    resumed = page.Balanced()
    fit(page, resumed, tmp_path, 4, trainer.checkpoint_callback.best_model_path, **options)
    same(flat(resumed), balanced_loop(page, 4, accumulate=2, clip=0.5), 1e-6)
    assert resumed.balancer.diagnostics.step == 32
    assert copy.deepcopy(resumed).balancer.diagnostics.step == 32  # As weight averaging does.


def test_a_balancer_in_lightning_with_a_scaler(page, tmp_path):
    module, scaler = seeded(page.Balanced), torch.amp.GradScaler("cpu", 2.0**8, growth_interval=8)
    fit(page, module, tmp_path, 2, plugins=[MixedPrecision("16-mixed", "cpu", scaler)])
    same(flat(module), balanced_loop(page, 2), 0.02)
    assert module.balancer.diagnostics.step == 32


def test_a_balancer_in_fabric_resumes_and_equals_the_plain_loop(page, tmp_path):
    fabric, model = L.Fabric(accelerator="cpu"), seeded(page.Model)
    optimizer, balancer = page.make_balanced(model)
    model, optimizer = fabric.setup(model, optimizer)
    for _ in range(2):
        page.fabric_epoch(fabric, model, optimizer, balancer, page.loader)
    fabric.save(tmp_path / "run.pt", {"model": model, "optimizer": optimizer})

    model = page.Model()
    rows = FixedSum(model.trunk.weight, 1, dim=1)
    model, optimizer = fabric.setup(model, torch.optim.SGD(model.parameters(), lr=1.0))
    balancer = Balancer(optimizer, constraints=[rows])
    fabric.load(tmp_path / "run.pt", {"model": model, "optimizer": optimizer})
    page.fabric_epoch(fabric, model, optimizer, balancer, page.loader)
    same(flat(model), balanced_loop(page, 3))


def test_a_balancer_in_accelerate_resumes_and_equals_the_plain_loop(page, tmp_path):
    def start(model):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        optimizer, balancer = page.make_balanced(model)
        return accelerator, *accelerator.prepare(model, optimizer, page.loader), balancer

    first, second = start(seeded(page.Model)), start(page.Model())
    for _ in range(3):
        page.train_epoch(*first)
    first[0].save_state(tmp_path)
    second[0].load_state(tmp_path)
    page.train_epoch(*second)
    same(flat(second[1]), balanced_loop(page, 4, accumulate=2, clip=1.0), 1e-6)


@pytest.mark.parametrize("balanced", [False, True])
def test_fabrics_mixed_precision_balances_losses_far_apart(balanced):
    fabric = L.Fabric(accelerator="cpu", precision="bf16-mixed")
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
    optimizer = (torch.optim.Adam if balanced else AMPD)(net.parameters(), lr=1e-2)
    owner = Balancer(optimizer) if balanced else optimizer
    model, optimizer = fabric.setup(net, optimizer)
    for x in torch.randn(250, 64, 4):
        errors = (model(x) - x[:, :2].sin()).square().mean(0)
        optimizer.zero_grad()
        fabric.backward(owner.combine(errors * torch.tensor([1.0, 1e4])))
        optimizer.step()
    assert errors.max() < 0.04


@pytest.mark.parametrize("kind", ["AMPD", "Balancer"])
def test_the_callback_logs_observes_validation_alone_and_reports(page, tmp_path, kind, capsys):
    class Module(page.Automatic):
        def training_step(self, batch):
            self.log_dict(losses := self.model(batch))
            return self.ours.combine(losses)

        def validation_step(self, batch):
            self.log("val_sum", 7.0, batch_size=1)

        def configure_optimizers(self):
            made = (
                page.make_balanced(self.model)
                if kind == "Balancer"
                else [page.make_optimizer(self.model)] * 2
            )
            optimizer, self.ours = made
            return optimizer

    logger, callback, module = (
        page.L.pytorch.loggers.CSVLogger(tmp_path),
        page.BalancerCallback(),
        Module(),
    )
    options = {"logger": logger, "callbacks": callback, "log_every_n_steps": 8, "devices": 1}
    page.L.Trainer(max_epochs=1, enable_checkpointing=False, **options).fit(
        module, page.loader, page.loader
    )
    assert {name: x.item() for name, x in module.ours.diagnostics.observed.items()} == {"sum": 7}
    assert str(callback.report) in capsys.readouterr().out and callback.report.steps == 16
    with open(logger.experiment.metrics_file_path) as file:
        assert [row["step"] for row in csv.DictReader(file) if row["share/sum"]] == ["8", "16"]
