"""The rows that earlier runs left in a directory, for a new run to keep."""

from __future__ import annotations

import csv
import json
import math
from pathlib import Path
from typing import NamedTuple

import torch

from torch_ampd.suite._names import for_csv
from torch_ampd.suite._reports.files import JSON, POINT_COLUMNS, POINTS, load_results
from torch_ampd.suite._reports.results import Result, Summary

# A spreadsheet that saves the file again keeps only three digits of a small residual.
_KKT_TOLERANCE = 1e-2

#: The lines of `points.csv` for one row of the table. Each maps a column's name to its cell.
_Block = list[dict[str, str]]


class Earlier(NamedTuple):
    """A directory's rows, and whether the last run there was cut short.

    The files do not store the final points, so each result's `x` has no columns. A result whose
    lines are gone from `points.csv` has no starts either.
    """

    results: list[Result]
    interrupted: bool


def read_earlier(directory: Path) -> Earlier:
    """Read a directory's rows. Damaged files are refused, since replacing them would lose rows."""
    path = directory / JSON
    if not path.exists():
        return Earlier([], interrupted=False)
    try:
        summaries = load_results(path)
        blocks = _read_blocks(directory / POINTS)
        results = [_take_result(summary, blocks) for summary in summaries]
        # Spare blocks alone are the trace of an interrupt between the writing of the two files.
        without_points = [result.summary for result in results if not len(result.kkt)]
        if blocks and without_points:
            row = without_points[0]
            raise ValueError(
                f"{POINTS} does not match {JSON} for {row.problem!r} under {row.method!r}"
            )
    except (ValueError, csv.Error, OSError) as error:
        raise ValueError(
            f"The rows in {str(directory)!r} cannot be kept: {str(error).rstrip('.')}. Move its "
            "files, or choose another directory."
        ) from error
    return Earlier(results, interrupted=json.loads(path.read_bytes()).get("complete") is False)


def _read_blocks(path: Path) -> list[_Block]:
    """Split `points.csv` into blocks. Each begins with the line of start 0."""
    if not path.exists():
        return []
    blocks: list[_Block] = []
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader = csv.reader(file)
        header = [name.strip().lower() for name in next(reader, [])]
        if missing := [name for name in POINT_COLUMNS if name not in header]:
            raise ValueError(
                f"{POINTS} must begin with a header that has the column {missing[0]!r}, "
                "with commas between the columns"
            )
        for cells in reader:
            if not "".join(cells).strip():
                continue
            line = dict(zip(header, cells, strict=False))
            start = _number(line, "start")
            if start == 0:
                blocks.append([])
            if not blocks or start != len(blocks[-1]):
                raise ValueError(f"line {reader.line_num} of {POINTS} is out of order")
            blocks[-1].append(line)
    return blocks


def _number(line: dict[str, str], column: str) -> float:
    cell = line.get(column, "")
    try:
        return float(cell)
    except ValueError:
        raise ValueError(
            f"{POINTS} must have a number in the column {column!r} for the problem "
            f"{line.get('problem')!r}, got {cell!r}"
        ) from None


def _take_result(summary: Summary, blocks: list[_Block]) -> Result:
    """Join a row to the first of `blocks` that agrees with it, and remove that block."""
    if summary.m < 1:
        raise ValueError(f'"m" must be at least 1 for {summary.problem!r}, got {summary.m}')
    block = next((block for block in blocks if _agrees(block, summary)), [])
    if block:
        blocks.remove(block)

    def column(name: str) -> torch.Tensor:
        return torch.tensor([_number(line, name) for line in block], dtype=torch.float64)

    values = torch.stack([column(f"f{j + 1}") for j in range(summary.m)], dim=1)
    return Result(
        summary=summary,
        x=values[:, :0],
        values=values,
        kkt=column("kkt"),
        converged=column("converged").bool(),
        iterations=column("iterations").long(),
    )


def _agrees(block: _Block, summary: Summary) -> bool:
    """Whether the lines have the row's names and figures. Rows of two seeds share their names."""
    names = (for_csv(summary.problem), for_csv(summary.method))
    if len(block) != summary.starts:
        return False
    if any((line.get("problem"), line.get("method")) != names for line in block):
        return False
    if sum(_number(line, "converged") for line in block) != summary.converged:
        return False
    worst_kkt = max(_number(line, "kkt") for line in block)
    return summary.worst_kkt is None or math.isclose(
        worst_kkt, summary.worst_kkt, rel_tol=_KKT_TOLERANCE
    )
