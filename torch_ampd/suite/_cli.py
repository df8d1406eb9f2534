"""The `torch-ampd` command."""

from __future__ import annotations

import argparse
import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path

from torch_ampd.suite._methods.builtin import METHODS
from torch_ampd.suite._problems.catalogue import CATALOGUE
from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._problems.from_file import is_location, load_problems
from torch_ampd.suite._reports.figures import can_draw
from torch_ampd.suite._reports.files import to_json
from torch_ampd.suite._reports.paper import comparison
from torch_ampd.suite._reports.results import Result, Summary
from torch_ampd.suite._reports.tables import result_table
from torch_ampd.suite._running.reproduce import reproduce
from torch_ampd.suite._running.runner import (
    STARTS,
    TOLERANCE,
    Job,
    Settings,
    plan,
    require_fit,
    run_jobs,
)

# Problems on which every method is quick.
_DEFAULT_PROBLEMS = ("Example1", "BK1", "SPb1")
_METHOD_NOTES = {
    "ampd-qp": "Algorithm 1 of arXiv 2511.02751, as published",
    "alamo": "the paper's baseline, an augmented Lagrangian method",
    "adaptive": "torch_ampd.solve: the implicit step in a learned quasi-Newton metric",
}
# Bad arguments get argparse's code 2. A shell gives 130 for Ctrl-C.
_FAILED, _INTERRUPTED = 1, 130


def _version() -> str:
    try:
        return metadata.version("torch-ampd")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-ampd", description="The validation suite of torch_ampd.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(refuse=sub.error, json=False, tensorboard=None, tol=TOLERANCE)
        return sub

    command("list", "Name the problems and the methods.")
    bench = command("bench", "Run methods on problems from the same starts, and tabulate them.")
    paper = command("reproduce", "Redo the paper's two result tables and four figures.")
    for kind, names in (("problem", _DEFAULT_PROBLEMS), ("method", METHODS)):
        own = ", or your own as FILE.py:NAME" * (kind == "problem")
        text = f"a {kind} from `list`{own}; repeat for more (default: {', '.join(names)})"
        bench.add_argument(f"--{kind}", action="append", metavar="NAME", help=text)
    for sub in (bench, paper):
        add = sub.add_argument
        add("--starts", type=int, default=STARTS, help="starting points (default: %(default)s)")
        add("--seed", type=int, default=0, help="of the starts and the data (default: 0)")
        add("--out", type=Path, metavar="DIR", help="for the files (default: new, in results/)")
    add = bench.add_argument
    add("--tol", type=float, default=TOLERANCE, help="KKT residual to reach (default: %(default)s)")
    text = "log the mean KKT residual's curves (default: tensorboard/ in the output directory)"
    add("--tensorboard", nargs="?", const="", metavar="DIR", help=text)
    add("--json", action="store_true", help="print JSON, and nothing else, on standard output")
    return parser


def _listing() -> str:
    problems = [f"  {name:<17}{entry.about}" for name, entry in CATALOGUE.items()]
    methods = [f"  {name:<17}{_METHOD_NOTES[name]}" for name in METHODS]
    return "\n".join(["Problems:", *problems, "", "Methods:", *methods])


def _new_directory(command: str) -> Path:
    stem = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    path, copy = Path("results", stem), 1
    while path.exists():
        copy += 1
        path = path.with_name(f"{stem}-{copy}")
    return path


def _settings(args: argparse.Namespace) -> Settings:
    out = args.out or _new_directory(args.command)
    logs = out / "tensorboard" if args.tensorboard == "" else args.tensorboard
    return Settings(
        starts=args.starts,
        tol=args.tol,
        seed=args.seed,
        out=out,
        tensorboard=logs,
        keep=args.command == "bench",
    )


def _start(args: argparse.Namespace, settings: Settings) -> Iterator[Result]:
    if args.command == "reproduce":
        return reproduce(settings)
    problems: list[str | Problem] = []
    with contextlib.redirect_stdout(sys.stderr):  # What the user's file prints is no result.
        for text in args.problem or _DEFAULT_PROBLEMS:
            problems += load_problems(text) if is_location(text) else [text]
    jobs = plan(problems, args.method or list(METHODS), args.seed)
    return run_jobs([job for job in jobs if args.method or _applies(job)], settings)


def _applies(job: Job) -> bool:
    """Whether the method can take the problem. One that the user named is refused instead."""
    try:
        require_fit(job)
    except ValueError:
        return False
    return True


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    args = _parser().parse_args(argv)
    if args.command == "list":
        print(_listing())
        return 0
    settings = _settings(args)
    try:
        rows = _start(args, settings)
    except (ValueError, ModuleNotFoundError) as error:
        args.refuse(str(error))

    summaries: list[Summary] = []
    code = 0
    try:
        for result in rows:
            summaries.append(result.summary)
    except KeyboardInterrupt:
        code = _INTERRUPTED
        _tell(f"\nInterrupted. Finished rows kept: {len(summaries)}.")
        if args.command == "bench":
            _tell(f'To resume, repeat the command with --out "{settings.out}"')
    except OSError as error:
        code = _FAILED
        _tell(f"\nStopped with {len(summaries)} rows finished: {error}")

    if args.json:
        print(to_json(summaries, complete=not code), end="")
    elif summaries:
        print(result_table(summaries) if args.command == "bench" else comparison(summaries))
    if summaries and code != _FAILED:
        _tell(f"\nThe results are in {settings.out}")
        if not can_draw():
            _tell('For plots of the fronts: pip install "torch-ampd[plot]"')
        if settings.tensorboard is not None:
            _tell(f'For the curves: tensorboard --logdir "{settings.tensorboard}"')
    return code
