"""What each row of `bench` was computed from, so that a later run can tell if that has changed.

There are two kinds of evidence, since neither is enough alone. The files that a problem read show
any edit to its code or data. Its values at a few points show a change that came by another way,
such as an environment variable, a database or an upgraded library.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import astuple
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._problems.files_read import Digests
from torch_ampd.suite._problems.objectives import Analytic
from torch_ampd.suite._reports.files import write_text
from torch_ampd.suite._reports.results import Result, Summary

# It has a file of its own, so that results which are passed on name none of the user's paths.
_FILE = ".provenance.json"
# The objectives are compared at this many of a row's starts, and as many of its final points.
_POINTS = 4
# The final points are stored as text, so a very large problem keeps fewer of them, or none.
_MAX_STORED_ENTRIES = 20_000


class Provenance(NamedTuple):
    """The evidence for one row. The fields are the keys of its entry in the file."""

    release: str
    files: Digests
    final_points: list[list[float]]
    fingerprint: str


def release() -> str:
    """The installed version of torch-ampd."""
    try:
        return metadata.version("torch-ampd")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def provenance_of(problem: Problem, result: Result) -> Provenance | None:
    """The evidence for a row that has just finished, or `None` if its code cannot be traced."""
    if problem._origin is None and not isinstance(problem.objectives, Analytic):
        return None
    count = min(_POINTS, _MAX_STORED_ENTRIES // problem.n)
    final_points = result.x[result.x.isfinite().all(1)][:count].tolist()
    fingerprint = _fingerprint(problem, result.summary, final_points)
    if fingerprint is None:
        return None
    files = {} if problem._origin is None else dict(problem._origin.files.digests)
    return Provenance(release(), files, final_points, fingerprint)


def files_changed(provenance: Provenance, digest_of: Callable[[str], str | None]) -> bool:
    """Whether a file that the row's problem read has since been edited, made or removed."""
    return any(digest_of(path) != digest for path, digest in provenance.files.items())


def describes(provenance: Provenance, row: Summary, problem: Problem) -> bool:
    """Whether `problem` loads no other files than the row's problem did, and behaves as it did."""
    loaded = {} if problem._origin is None else problem._origin.files_at_load
    if not loaded.items() <= provenance.files.items():
        return False
    return _fingerprint(problem, row, provenance.final_points) == provenance.fingerprint


def _fingerprint(problem: Problem, row: Summary, final_points: list[list[float]]) -> str | None:
    """A digest of the problem's constants and constraints, and of its objectives at some points."""
    constants = (problem.n, problem.m, problem.r, problem.L, problem.mu, problem.convex)
    digest = hashlib.sha256(repr(constants).encode())
    starts = problem._draw(min(_POINTS, row.starts), row.seed)
    arrays = [problem.A_eq, problem.b_eq, problem.A_ub, problem.b_ub, starts]
    arrays += problem.bounds or (None, None)
    try:
        with problem._in_its_origin():
            # One point at a time is rounded alike whether or not the objectives can be batched.
            for point in [*starts.tolist(), *final_points]:
                arrays += problem._values_and_jacobian(starts.new_tensor([point]))
    except Exception:  # An edited problem need not be defined at its former points.
        return None
    for array in arrays:
        digest.update(_as_bytes(array))
    return digest.hexdigest()


def _as_bytes(array: Any) -> bytes:
    """The content of `None`, a dense or sparse tensor, or a SciPy sparse matrix."""
    if array is None:
        return b"none"
    if hasattr(array, "tocoo"):
        matrix = array.tocoo()
        return b"".join(part.tobytes() for part in (matrix.row, matrix.col, matrix.data))
    if array.layout != torch.strided:
        matrix = array.to_sparse_coo().coalesce()
        return _as_bytes(matrix.indices()) + _as_bytes(matrix.values())
    return array.detach().cpu().double().numpy().tobytes()


def row_id(row: Summary) -> str:
    """A digest of the whole row. It covers the seconds, so no other run's row has the same."""
    return hashlib.sha256(repr(astuple(row)).encode()).hexdigest()


def write_provenance(directory: Path, by_row_id: Mapping[str, Provenance]) -> None:
    """Save the evidence beside the result files."""
    entries = {key: provenance._asdict() for key, provenance in by_row_id.items()}
    write_text(directory / _FILE, json.dumps(entries))


def read_provenance(directory: Path) -> dict[str, Provenance]:
    """The evidence by `row_id`. A missing or damaged file gives none, so no row is resumed."""
    try:
        entries = json.loads((directory / _FILE).read_bytes())
        return {
            key: Provenance(**{**entry, "files": dict(entry["files"])})
            for key, entry in entries.items()
        }
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return {}
