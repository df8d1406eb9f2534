"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of this package installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This feature needs {module.partition('.')[0]}, from the optional extra {extra!r}. "
            f'Install it with: pip install "torch-ampd[{extra}]" '
            f'(in a clone: pip install ".[{extra}]").',
            name=error.name,
        ) from error
