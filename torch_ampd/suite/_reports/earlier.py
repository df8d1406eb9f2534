"""The rows that earlier runs left in a directory, for a new run to keep."""

from __future__ import annotations

import csv
import json
from pathlib import Path
from typing import NamedTuple

import torch

from torch_ampd.suite._names import for_csv
from torch_ampd.suite._reports.files import JSON, POINTS, load_results
from torch_ampd.suite._reports.results import Result, Summary

# The columns of a line of points that come before `start`, and from there to the values.
_NAMES, _FACTS = 3, 4


class Earlier(NamedTuple):
    """The files hold no x, so these results have none."""

    results: list[Result]
    interrupted: bool


def read_earlier(directory: Path) -> Earlier:
    """Files that cannot be read are refused, since writing them again would lose their rows."""
    if not (path := directory / JSON).exists():
        return Earlier([], False)
    try:
        summaries, blocks = load_results(path), _blocks(directory / POINTS)
        results = [_result(summary, blocks) for summary in summaries]
        if blocks and any(len(own.kkt) == 0 for own in results):
            raise ValueError(f"{POINTS} does not match {JSON}")
    except (ValueError, csv.Error, OSError) as error:
        raise ValueError(
            f"The rows in {str(directory)!r} cannot be kept: {str(error).rstrip('.')}. Move its "
            "files, or choose another directory."
        ) from error
    return Earlier(results, json.loads(path.read_bytes()).get("complete") is False)


def _blocks(path: Path) -> list[list[list[str]]]:
    """The lines of each row of the table."""
    blocks: list[list[list[str]]] = []
    if path.exists():
        with path.open(encoding="utf-8-sig", newline="") as file:
            for line in filter(None, list(csv.reader(file))[1:]):
                if not blocks or line[_NAMES : _NAMES + 1] == ["0"]:
                    blocks.append([])
                blocks[-1].append(line)
    return blocks


def _result(summary: Summary, blocks: list[list[list[str]]]) -> Result:
    """A row with the first of the `blocks` that has its names, which is taken out, or with none."""
    names, width = [for_csv(summary.problem), for_csv(summary.method)], _FACTS + summary.m
    lines = next((block for block in blocks if block[0][1:_NAMES] == names), [])
    if lines:
        blocks.remove(lines)
    numbers = [[float(cell) for cell in line[_NAMES : _NAMES + width]] for line in lines]
    if (
        summary.m < 1
        or len(lines) not in (0, summary.starts)
        or any(len(line) != width for line in numbers)
    ):
        raise ValueError(f"{POINTS} lacks some values of {summary.problem!r}")
    table = torch.tensor(numbers, dtype=torch.float64).reshape(-1, width)
    _, converged, iterations, kkt = table[:, :_FACTS].T
    return Result(
        summary=summary,
        x=table[:, :0],
        values=table[:, _FACTS:],
        kkt=kkt,
        converged=converged.bool(),
        iterations=iterations.long(),
    )
