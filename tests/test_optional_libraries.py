"""The trainers' libraries are imported only on request, and a missing one is named."""

import subprocess
import sys

import pytest

LIBRARIES = ["accelerate", "lightning", "sentence_transformers", "transformers", "trl"]


def test_importing_the_package_does_not_even_look_for_them():
    """So this holds whether or not they are installed, and for an import that is only tried."""
    code = """if True:
        import sys

        class Listener:
            def find_spec(self, name, *_):
                print(name)

        sys.meta_path.insert(0, Listener())
        from torch_ampd import *
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    sought = set(run.stdout.split())
    assert {"torch", "torch_ampd"} <= sought
    assert sought.isdisjoint(LIBRARIES)


@pytest.mark.parametrize(
    ("extra", "library"),
    [("huggingface", "transformers"), ("huggingface", "accelerate"), ("lightning", "lightning")],
)
def test_a_missing_library_is_named_with_its_extra(extra, library):
    if library == "accelerate":
        pytest.importorskip("transformers")
    code = f"import sys; sys.modules[{library!r}] = None; import torch_ampd.{extra}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    error = run.stderr.splitlines()[-1]
    assert error.startswith(f"ModuleNotFoundError: This feature needs {library}, ")
    assert f'pip install "torch-ampd[{extra}]"' in error
