"""The manual's pairing of `AMPD` with `SparseAdam`."""

import pytest
import torch
from pages import ROOT, page_names
from torch.utils._python_dispatch import TorchDispatchMode
from training import flat, same

from benchmarks import sparse_embeddings


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return page_names(ROOT / "docs/sparse-embeddings.md", tmp_path_factory.mktemp("page"))


def trained(page, steps, losses_of):
    """Only the first hundred rows are ever looked up."""
    torch.manual_seed(0)
    table, network = (module.double() for module in page.make_model())
    page.train(table, network, torch.randint(100, (steps, 64)), losses_of)
    return table, network


def test_a_table_under_sparse_adam_learns_and_other_rows_stay(page):
    table, network = trained(page, 100, page.losses_of)
    start, _ = trained(page, 0, page.losses_of)
    assert max(page.losses_of(table, network, torch.arange(100)).values()) < 0.02
    assert (table.weight != start.weight)[:100].all()
    same(table.weight[100:], start.weight[100:])


def test_nothing_makes_the_gradient_of_the_table_dense(page):
    table, network = page.make_model()
    gradients, made = [], []
    table.weight.register_hook(gradients.append)

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if torch.is_tensor(result) and result.shape == (1000, 8) and not result.is_sparse:
                made.append(result.untyped_storage())
            return result

    with Watch():
        page.train(table, network, torch.randint(1000, (3, 64)))
    assert [g.is_sparse for g in gradients] == [True] * 3
    # The table itself, and SparseAdam's two moments.
    assert len({storage.data_ptr() for storage in made}) == 3


@pytest.mark.parametrize("task", ["rating", "table alone"])
@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_the_scale_of_a_loss_has_no_effect_on_the_table(page, task, scale):
    def scaled_by(factor):
        def losses_of(table, network, ids):
            losses = page.losses_of(table, network, ids)
            if task == "table alone":  # As in a matrix factorisation.
                losses[task] = ((table(ids) * table(99 - ids)).sum(1) - 1).square().mean()
            return losses | {task: losses[task] * factor}

        return torch.cat([flat(module) for module in trained(page, 30, losses_of)])

    same(scaled_by(scale), scaled_by(1.0), 1e-6)


def test_the_benchmark_times_each_method(tmp_path):
    sparse_embeddings.main(
        ["--rows", "50", "--steps", "2", "--warm-up", "1", "--out", str(tmp_path)]
    )
    report = (tmp_path / "sparse_embeddings.md").read_text(encoding="utf-8")
    assert all(name in report for name in sparse_embeddings.METHODS)
