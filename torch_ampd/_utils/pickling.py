"""Keeping pickles independent of which file a public class is in."""

import sys
import types
from collections.abc import Iterable

# The private modules that pickles of earlier releases name, by the package that now exports their
# classes.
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
    """Make `package` the `__module__` of the classes among its public `names`.

    Older pickles find the same classes through stand-ins for the modules that they name.
    """
    exported = {name: getattr(sys.modules[package], name) for name in names}
    classes = {name: value for name, value in exported.items() if isinstance(value, type)}
    for public in classes.values():
        public.__module__ = package
    for former in _FORMER_MODULES[package]:
        sys.modules[former] = stand_in = types.ModuleType(former)
        vars(stand_in).update(classes)
