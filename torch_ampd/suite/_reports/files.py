"""Result files: versioned JSON and CSV, each replaced whole so that an interrupt breaks none."""

from __future__ import annotations

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import get_args, get_type_hints

from torch_ampd.suite._names import for_csv, for_path
from torch_ampd.suite._reports.results import Result, Summary

#: It rises when a field is removed or changes its meaning. Readers skip unknown fields.
FORMAT_VERSION = 1

#: A row takes under 1 kB, so a larger file is something else.
MAX_FILE_BYTES = 64 * 2**20

JSON = "results.json"
POINTS = "points.csv"
#: The columns of `points.csv` between the format's version and the objectives' values.
POINT_COLUMNS = ("problem", "method", "start", "converged", "iterations", "kkt")
_TABLE = "results.csv"
_VERSION_KEY = "format_version"
# The suite writes that key within this many bytes of the start of a file's first or second line.
_HEAD_BYTES = 100
_FIELD_TYPES = {name: get_args(kind) or (kind,) for name, kind in get_type_hints(Summary).items()}


def make_directory(out: str | os.PathLike[str]) -> Path:
    """Make `out`, and refuse it now if writing there would fail later."""
    if not isinstance(out, str | os.PathLike):
        raise TypeError(f"A directory must be given as a path, got {out!r}.")
    directory = Path(out)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"Cannot make the directory {str(directory)!r}: {error.strerror}. Choose another."
        ) from error
    if not os.access(directory, os.W_OK):
        raise ValueError(f"Cannot write in the directory {str(directory)!r}. Choose another.")
    return directory


def prepare_directory(out: str | os.PathLike[str]) -> Path:
    """Make `out` for result files, unless they would replace files that are not the suite's."""
    directory = make_directory(out)
    for path in (directory / name for name in (JSON, _TABLE, POINTS)):
        if path.exists() and not _is_ours(path):
            raise ValueError(
                f"{str(path)!r} was not written by the suite and would be replaced. "
                "Move it, or choose another directory."
            )
    return directory


def _is_ours(path: Path) -> bool:
    """Whether a file begins with the key of the format's version, or else loads as results."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.readline(_HEAD_BYTES) + file.readline(_HEAD_BYTES)
    if _VERSION_KEY.encode() in head.lower():
        return True
    try:
        load_results(path)  # Another tool may have reordered the keys of results.json.
    except ValueError:
        return False
    return True


def front_path(directory: Path, problem: str) -> Path:
    """Where the figure of a problem's front goes."""
    return directory / f"front-{for_path(problem)}.png"


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """Replace `path` in one step, so that an interrupt never leaves half a file."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        unfinished.write_text(text, encoding=encoding, newline="")
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def to_json(summaries: Iterable[Summary], *, complete: bool) -> str:
    """The text of `results.json`."""
    rows = [asdict(summary) for summary in summaries]
    document = {_VERSION_KEY: FORMAT_VERSION, "complete": complete, "results": rows}
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table after a column with the format's version. Short rows get empty cells."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([_VERSION_KEY, *header])
    for row in rows:
        cells = [for_csv(cell) if isinstance(cell, str) else cell for cell in row]
        padding = [None] * (len(header) - len(cells))
        writer.writerow([FORMAT_VERSION, *cells, *padding])
    # Without a byte-order mark, Excel reads names in the local code page.
    write_text(path, text.getvalue(), "utf-8-sig")


def _points(result: Result) -> Iterable[list[object]]:
    """The lines of `points.csv` for one row of the table."""
    names = [result.summary.problem, result.summary.method]
    tensors = (result.converged.int(), result.iterations, result.kkt, result.values)
    lines = zip(*(tensor.tolist() for tensor in tensors), strict=True)
    for start, (converged, iterations, kkt, values) in enumerate(lines):
        yield [*names, start, converged, iterations, kkt, *values]


def write_results(directory: Path, results: Sequence[Result], *, complete: bool) -> None:
    """Write the table as JSON and CSV, and every start's final values as CSV."""
    summaries = [result.summary for result in results]
    field_names = [field.name for field in fields(Summary)]
    _write_csv(directory / _TABLE, field_names, map(astuple, summaries))
    objectives = max((summary.m for summary in summaries), default=0)
    header = [*POINT_COLUMNS, *(f"f{j + 1}" for j in range(objectives))]
    _write_csv(directory / POINTS, header, (line for result in results for line in _points(result)))
    # The JSON comes last, so that each row which it lists has its points, even after an interrupt.
    write_text(directory / JSON, to_json(summaries, complete=complete))


def load_results(path: str | os.PathLike[str]) -> list[Summary]:
    """Read the rows that this release or an earlier one wrote.

    Args:
        path: A `results.json`, its directory, or the saved output of `bench --json`.
    """
    file = Path(path) / JSON if Path(path).is_dir() else Path(path)
    where = repr(str(file))
    with file.open("rb") as stream:
        content = stream.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(f"{where} is over {MAX_FILE_BYTES // 2**20} MB, so it is no result file.")
    try:
        document = json.loads(content, parse_constant=str)  # Detects UTF-8, -16 and -32.
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{where} is not JSON in Unicode ({error}). Pass a {JSON}.") from error
    version = document.get(_VERSION_KEY) if isinstance(document, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{where} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch-ampd."
        )
    if version != FORMAT_VERSION or not isinstance(document.get("results"), list):
        raise ValueError(f'{where} needs a "{_VERSION_KEY}" and a "results" list. Pass a {JSON}.')
    return [_summary(row, f"{where}, row {i}") for i, row in enumerate(document["results"], 1)]


def _summary(row: object, where: str) -> Summary:
    """Check and convert one row of the JSON. `where` names it in an error."""
    if not isinstance(row, dict):
        raise ValueError(f"{where} must be an object, got {row!r}.")
    values = {}
    for name, kinds in _FIELD_TYPES.items():
        if name not in row:
            raise ValueError(f'{where} lacks "{name}".')
        value = row[name]
        # JSON has one type of number, and other tools rewrite 2.0 as 2 or 2 as 2.0.
        if type(value) in (int, float) and -math.inf < value < math.inf:
            value = int(value) if int in kinds and value == int(value) else value
            value = float(value) if float in kinds else value
        if type(value) not in kinds:
            raise ValueError(f'{where}: "{name}" must be {kinds[0].__name__}, got {value!r}.')
        values[name] = value
    return Summary(**values)
