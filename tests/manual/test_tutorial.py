"""The tutorial, and the example whose code it quotes."""

import copy
import re
import runpy
import types

import pytest
import torch
from pages import ROOT, python_blocks
from recipes import download
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_ampd import Limit

PAGE, EXAMPLE = ROOT / "docs/tutorial.md", ROOT / "examples/multitask_encoder.py"


def code_lines(source):
    return [line for line in source.splitlines() if line]


def example_lines():
    return code_lines(EXAMPLE.read_text(encoding="utf-8").split('"""', 2)[2])


def test_the_tutorials_blocks_are_the_example():
    assert code_lines("".join(python_blocks(PAGE))) == example_lines()


def test_the_example_needs_under_ten_lines_of_this_package():
    marked = [line for line in example_lines() if "# torch_ampd" in line]
    names = re.compile(r"torch_ampd|Limit|Balance|balancer|TensorBoardLogger|compute_losses")
    assert [line for line in example_lines() if names.search(line)] == marked
    assert len(marked) < 10


def measure(model, data):
    """The drift, the share of media that are right, and the years' root mean square error."""
    batch = torch.utils.data.default_collate([data[i] for i in range(len(data))])
    with torch.no_grad():
        embedding, medium, year = model.eval()(batch["input_ids"], batch["attention_mask"])
    return (
        1 - torch.cosine_similarity(embedding, batch["old_embedding"]).mean().item(),
        (medium.argmax(1) == batch["medium"]).float().mean().item(),
        (year - batch["year"]).square().mean().sqrt().item(),
    )


def outline(report):
    """A report's column headings, and the words with which its remarks begin."""
    headings = [line.split() for line in report.splitlines() if re.match(r"(Limit|Task)  ", line)]
    return headings, re.findall(r"^([A-Z]\w+ \w+ \w+)", report.split("\n\n")[-1], re.M)


@pytest.mark.long
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
def test_minilm_learns_both_tasks_within_the_drift_that_it_would_exceed(
    tmp_path, monkeypatch, capsys
):
    download("sentence-transformers/all-MiniLM-L6-v2")
    monkeypatch.chdir(tmp_path)
    example = types.SimpleNamespace(**runpy.run_path(str(EXAMPLE), run_name="__main__"))
    report = str(example.trainer.balancer.report())
    assert capsys.readouterr().out.endswith(report + "\n")
    (quoted,) = re.findall(r"^```text\n(After .*?)^```", PAGE.read_text("utf-8"), re.M | re.S)

    drift, accuracy, years = measure(example.model, example.validation)
    assert 0.035 < drift < 0.0525
    assert accuracy > 0.65  # The commonest medium has under 0.4.
    assert years < 4  # The years' own spread is over 5.

    events = EventAccumulator("runs/encoder").Reload()
    curves = {"smoothed/drift", "sides/drift/upper", "observed/drift", "share/year", "loss/medium"}
    assert curves <= set(events.Tags()["scalars"])

    arguments = copy.deepcopy(example.arguments)
    vars(arguments).update(max_steps=40, eval_strategy="no")
    loose = [Limit("drift", upper=2.0)]  # No cosine distance is greater.
    free = example.CatalogueTrainer(
        example.Cataloguer(), arguments, train_dataset=example.training, constraints=loose
    )
    free.train()
    assert measure(free.model, example.validation)[0] > 0.15
    assert outline(quoted) == outline(report)
