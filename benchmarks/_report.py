"""Write a benchmark's results as Markdown tables, raw JSON and PNG plots."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the ``--out`` option that every benchmark has."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the results")
    return parser


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format an aligned table. Floats get three significant digits."""
    body = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def write_report(out: Path, name: str, sections: dict[str, str], raw: object) -> None:
    """Print the titled sections, and write them to ``NAME.md`` and ``raw`` to ``NAME.json``."""
    text = "\n".join(f"## {title}\n\n{body}\n" for title, body in sections.items())
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text, encoding="utf-8")
    (out / f"{name}.json").write_text(json.dumps(raw, indent=1) + "\n", encoding="utf-8")
    print(text)


def save_figure(out: Path, name: str, figure: Figure) -> None:
    """Write ``figure`` to ``NAME.png``."""
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=130, bbox_inches="tight")
