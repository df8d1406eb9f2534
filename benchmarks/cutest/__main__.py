"""`solve` beside SciPy's SLSQP on CUTEst problems: python -m benchmarks.cutest

Problems are chosen by type and size alone: every one with an objective and linear constraints, with
at most 20 variables and 20 constraints, and every one with nonlinear constraints, with at most 10
of each. Each solver gets the published start, analytic derivatives, 500 iterations and 30 seconds.

An evaluation is a distinct point at which a solver asked for anything. A judge that uses neither
solver's multipliers decides whether a problem was solved and whether a claim of convergence was
false. Runs are stored under OUT/cutest-runs, so a stopped benchmark resumes. SLSQP's are kept for
each version of SciPy, and ours until the solver's source changes.
"""

import math

from benchmarks._report import argument_parser, write_report
from benchmarks.cutest._problems import SETS, select
from benchmarks.cutest._runner import run_missing, stored
from benchmarks.cutest._solvers import SOLVERS
from benchmarks.cutest._tables import add_verdicts, failures, summary


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+", help="only these problems of the sets")
    parser.add_argument(
        "--seconds", type=float, default=math.inf, help="begin no run after this long"
    )
    args = parser.parse_args()
    sets = {kind: select(kind) for kind in args.sets}
    if args.problems:
        if unknown := set(args.problems).difference(*sets.values()):
            parser.error(f"--problems must be in the chosen sets, got {sorted(unknown)}.")
        sets = {kind: sorted({*names} & {*args.problems}) for kind, names in sets.items()}

    cache = args.out / "cutest-runs"
    jobs = [(solver, name) for names in sets.values() for name in names for solver in args.solvers]
    if left := run_missing(cache, jobs, args.seconds):
        raise SystemExit(f"{left} of {len(jobs)} runs remain. Repeat the command to resume.")

    sections, raw = {}, {}
    for kind, names in sets.items():
        raw[kind] = {name: {s: stored(cache, s, name) for s in args.solvers} for name in names}
        for records in raw[kind].values():
            add_verdicts(records)
        sections[f"{kind.capitalize()} constraints"] = summary(raw[kind], args.solvers)
        first = args.solvers[0]
        sections[f"Not solved by {first}: {kind}"] = failures(raw[kind], first)
    write_report(args.out, "cutest", sections, raw)


if __name__ == "__main__":
    main()
