"""The `torch-ampd` command."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from torch_ampd.suite._methods.builtin import METHODS
from torch_ampd.suite._problems.catalogue import CATALOGUE
from torch_ampd.suite._problems.from_file import load_problems
from torch_ampd.suite._reports.figures import can_draw
from torch_ampd.suite._reports.files import to_json
from torch_ampd.suite._reports.paper import comparison
from torch_ampd.suite._reports.provenance import release
from torch_ampd.suite._reports.results import Result, Summary
from torch_ampd.suite._reports.tables import result_table
from torch_ampd.suite._running.job import STARTS, TOLERANCE, Job, Settings
from torch_ampd.suite._running.reproduce import reproduce
from torch_ampd.suite._running.runner import plan, require_fit, run_jobs
from torch_ampd.suite._streams import reserved_stdout, tell

# Every method is quick on these problems.
_DEFAULT_PROBLEMS = ("Example1", "BK1", "SPb1")
_METHOD_NOTES = {
    "ampd-qp": "Algorithm 1 of arXiv 2511.02751, as published",
    "alamo": "the paper's baseline, an augmented Lagrangian method",
    "adaptive": "torch_ampd.solve: the implicit step in a learned quasi-Newton metric",
}
# These are exit codes. argparse gives 2 for bad arguments, and a shell gives 130 for Ctrl-C.
_FAILED = 1
_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-ampd", description="The validation suite of torch_ampd.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {release()}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(refuse=command.error, json=False, tensorboard=None, tol=TOLERANCE)
        return command

    add_command("list", "Name the problems and the methods.")
    bench = add_command("bench", "Run methods on problems from the same starts, and tabulate them.")
    paper = add_command("reproduce", "Redo the paper's two result tables and four figures.")
    bench.add_argument(
        "--problem",
        action="append",
        metavar="NAME",
        help="a problem from `list`, or your own as FILE.py:NAME; repeat for more "
        f"(default: {', '.join(_DEFAULT_PROBLEMS)})",
    )
    bench.add_argument(
        "--method",
        action="append",
        metavar="NAME",
        help=f"a method from `list`; repeat for more (default: {', '.join(METHODS)})",
    )
    for command in (bench, paper):
        add = command.add_argument
        add("--starts", type=int, default=STARTS, help="starting points (default: %(default)s)")
        add("--seed", type=int, default=0, help="of the starts and the data (default: 0)")
        add("--out", type=Path, metavar="DIR", help="for the files (default: new, in results/)")
    bench.add_argument(
        "--tol", type=float, default=TOLERANCE, help="KKT residual to reach (default: %(default)s)"
    )
    bench.add_argument(
        "--tensorboard",
        nargs="?",
        const="",
        metavar="DIR",
        help="log the mean KKT residual's curves (default: tensorboard/ in the output directory)",
    )
    bench.add_argument(
        "--json", action="store_true", help="print JSON, and nothing else, on standard output"
    )
    return parser


def _listing() -> str:
    problems = [f"  {name:<17}{entry.about}" for name, entry in CATALOGUE.items()]
    methods = [f"  {name:<17}{_METHOD_NOTES[name]}" for name in METHODS]
    return "\n".join(["Problems:", *problems, "", "Methods:", *methods])


def _new_directory(command: str) -> Path:
    """A path in results/ that is named after the command and the time, and is not yet taken."""
    stem = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    path = Path("results", stem)
    copy = 1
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
    """Check the arguments now, and return an iterator that does the work."""
    if args.command == "reproduce":
        return reproduce(settings)
    problems = load_problems(args.problem or _DEFAULT_PROBLEMS)
    jobs = plan(problems, args.method or list(METHODS), args.seed)
    # A method that the user named is never skipped: if it does not apply, the run is refused.
    return run_jobs([job for job in jobs if args.method or _applies(job)], settings)


def _applies(job: Job) -> bool:
    """Whether the method can take the problem."""
    try:
        require_fit(job)
    except ValueError:
        return False
    return True


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code.

    Args:
        argv: The arguments. Unset, they are the process's, and the command is taken to be the
            whole program: nothing reaches standard output after its result.
    """
    args = _parser().parse_args(argv)
    if args.command == "list":
        print(_listing())
        return 0
    with reserved_stdout(until_exit=argv is None) as stdout:
        return _run(args, stdout)


def _run(args: argparse.Namespace, stdout: TextIO) -> int:
    """Carry out `bench` or `reproduce`, print the result on `stdout`, and return the exit code."""
    settings = _settings(args)
    try:
        rows = _start(args, settings)
    except (ValueError, ModuleNotFoundError) as error:
        args.refuse(str(error))

    summaries: list[Summary] = []
    code = 0
    try:
        for result in rows:
            row = result.summary
            summaries.append(row)
            if not sys.stderr.isatty():  # A log gets a line for each row in place of the bar.
                tell(f"{row.problem}, {row.method}: {row.converged}/{row.starts} converged")
    except KeyboardInterrupt:
        code = _INTERRUPTED
        tell(f"\nInterrupted. Finished rows kept: {len(summaries)}.")
        if args.command == "bench":
            tell(f'To resume, repeat the command with --out "{settings.out}"')
    except OSError as error:
        code = _FAILED
        tell(f"\nStopped with {len(summaries)} rows finished: {error}")

    if args.json:
        print(to_json(summaries, complete=not code), end="", file=stdout)
    elif summaries:
        table = result_table(summaries) if args.command == "bench" else comparison(summaries)
        print(table, file=stdout)
    stdout.flush()
    if summaries and code != _FAILED:
        tell(f"\nThe results are in {settings.out}")
        if not can_draw():
            tell('For plots of the fronts: pip install "torch-ampd[plot]"')
        if settings.tensorboard is not None:
            tell(f'For the curves: tensorboard --logdir "{settings.tensorboard}"')
    return code
