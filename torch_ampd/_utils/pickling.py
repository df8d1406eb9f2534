"""Keeping pickles independent of which file a public class is in."""

import sys
import types
from collections.abc import Iterable

# The modules that the releases' pickles name, by the package that exports their classes.
_FORMER_MODULES = {
    "torch_ampd": (
        "torch_ampd._front",
        "torch_ampd._front._result",
        "torch_ampd._optim._diagnostics",
        "torch_ampd._optim.diagnostics",
        "torch_ampd._solve",
        "torch_ampd._solve._result",
        "torch_ampd._solvers.front.result",
    ),
    "torch_ampd.suite": ("torch_ampd.suite._problems.problem",),
}


def publish(package: str, names: Iterable[str]) -> None:
    """Make a package the module of its public classes, and let older pickles find them there."""
    exported = {name: getattr(sys.modules[package], name) for name in names}
    classes = {name: value for name, value in exported.items() if isinstance(value, type)}
    for public in classes.values():
        public.__module__ = package
    for former in _FORMER_MODULES[package]:
        sys.modules[former] = stand_in = types.ModuleType(former)
        vars(stand_in).update(classes)
