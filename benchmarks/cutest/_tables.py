"""Verdicts on stored runs, as tables."""

import statistics
from collections.abc import Mapping

from benchmarks._report import markdown_table
from benchmarks.cutest._judge import LENIENCY, Quality, is_higher, is_solved
from benchmarks.cutest._runner import Record

# For each problem, the record of each solver.
Results = Mapping[str, Mapping[str, Record]]


def add_verdicts(records: Mapping[str, Record]) -> None:
    """Mark each solver's record of one problem: solved, false_claim and higher."""
    quality = {solver: Quality(**record["quality"]) for solver, record in records.items()}
    solutions = [result for result in quality.values() if is_solved(result, quality.values())]
    for solver, record in records.items():
        of_solver = quality[solver]
        record["solved"] = of_solver in solutions
        record["false_claim"] = record["claimed"] and not is_solved(
            of_solver, quality.values(), LENIENCY
        )
        record["higher"] = record["solved"] and any(
            is_higher(of_solver, best) for best in solutions
        )


def summary(results: Results, solvers: list[str]) -> str:
    """Counts on all problems, and costs on those that every solver solved."""
    common = [runs for runs in results.values() if all(r["solved"] for r in runs.values())]

    def mean(solver: str, key: str) -> float | str:
        costs = [runs[solver][key] for runs in common]
        return statistics.geometric_mean(costs) if costs and min(costs) > 0 else "-"

    header = ["Solver", f"Solved of {len(results)}", "At a higher minimum", "False claims"]
    rows = [
        [solver]
        + [
            sum(runs[solver][key] for runs in results.values())
            for key in ("solved", "higher", "false_claim")
        ]
        + [mean(solver, key) for key in ("evaluations", "derivatives", "seconds")]
        for solver in solvers
    ]
    table = markdown_table([*header, "Evaluations", "With derivatives", "Seconds"], rows)
    return f"{table}\n\nCosts are geometric means over the {len(common)} problems that all solved."


def failures(results: Results, solver: str) -> str:
    """The problems that one solver did not solve."""
    header = ["Problem", "Verdict", "Solved by", "Violation", "Stationarity", "Evaluations", "Said"]
    rows = [
        [
            name,
            "false claim" if record["false_claim"] else "unsolved",
            sum(other["solved"] for other in runs.values()),
            record["quality"]["violation"],
            record["quality"]["stationarity"],
            record["evaluations"],
            record["message"][:60].replace("|", "/"),
        ]
        for name, runs in results.items()
        if not (record := runs[solver])["solved"]
    ]
    return markdown_table(header, rows) if rows else "None."
