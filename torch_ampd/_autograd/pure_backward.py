"""Telling from its source that a custom function's `backward` can change nothing.

Trying it out would be too late: a kernel that overwrites its saved input has then spoilt the
graph. So only a plain formula is accepted, such as a gradient reversal's. It may read its arguments
and `ctx`, and call those functions of torch that work out of place.
"""

import ast
import builtins
import functools
import inspect
import math
import textwrap
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_ampd._autograd.torch_private import function_names

_STATEMENTS = (ast.Assign, ast.Return, ast.If, ast.For, ast.Expr, ast.Assert, ast.Pass)
_BUILTINS = (abs, bool, float, int, isinstance, len, list, max, min, range, sum, tuple, zip)
_DATA = (Tensor, int, float, str, type(None), torch.dtype, torch.device)
# Names that lead to autograd or to raw memory, or that work in place on a NumPy array.
_UNSAFE = ("grad", "backward", "hook", "storage", "data_ptr", "sort", "put", "fill", "resize")
# Those of `once_differentiable` and `custom_bwd`.
_DECORATORS_MODULES = ("torch.autograd.function", "torch.amp.autocast_mode")


def is_pure(backward: Callable[..., Any], ctx: Any) -> bool:
    """Whether calling `backward` with this `ctx` has no effect but its result."""
    read = _attributes_read(backward)
    return read is not None and all(_is_data(getattr(ctx, name, ctx)) for name in read)


@functools.lru_cache(maxsize=256)
def _attributes_read(function: Any) -> frozenset[str] | None:
    """The attributes of `ctx` that a formula reads. `None` if the function may be anything else."""
    try:
        while hasattr(function, "__wrapped__"):
            if function.__globals__["__name__"] not in _DECORATORS_MODULES:
                return None
            function = function.__wrapped__
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    except (AttributeError, OSError, SyntaxError, TypeError, ValueError):
        return None
    if not isinstance(definition, ast.FunctionDef) or not definition.args.args:
        return None
    nodes = [node for statement in definition.body for node in ast.walk(statement)]
    ctx, read = definition.args.args[0].arg, {}
    for node in nodes:
        match node:
            case ast.Attribute(ast.Name(owner), name, ast.Load()) if owner == ctx:
                read[node] = name
    own = {node.id for node in nodes if isinstance(node, ast.Name) and _is_stored(node)}
    own |= set(inspect.signature(function).parameters)
    outer = vars(builtins) | function.__globals__ | inspect.getclosurevars(function).nonlocals
    outer = {name: value for name, value in outer.items() if name not in own}
    if all(node in read or _is_harmless(node, outer) for node in nodes):
        return frozenset(read.values()) - {"saved_tensors"}
    return None


def _is_harmless(node: ast.AST, outer: dict[str, Any]) -> bool:
    """`outer` holds what the names stand for that are not the function's own."""
    match node:
        case ast.stmt():
            return isinstance(node, _STATEMENTS)
        case ast.Name(name) if name in outer:
            value = outer[name]
            return _is_data(value) or any(value is known for known in (torch, math, *_BUILTINS))
        case ast.Attribute(_, name):
            return not _is_stored(node) and name in _out_of_place_names()
        case ast.Subscript():
            return not _is_stored(node)
        case ast.keyword(name):
            return name not in ("out", None)
    return True


def _is_stored(node: ast.Name | ast.Attribute | ast.Subscript) -> bool:
    return not isinstance(node.ctx, ast.Load)


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return isinstance(value, _DATA)


@functools.cache
def _out_of_place_names() -> frozenset[str]:
    dtypes = [name for name, value in vars(torch).items() if isinstance(value, torch.dtype)]
    return frozenset(
        name
        for name in (*dir(Tensor), *function_names(), *dir(math), *dtypes)
        if not name.endswith("_") and not name.startswith("_")
        if not any(part.startswith(word) for word in _UNSAFE for part in (name, *name.split("_")))
    )
