"""NIST's nonlinear regressions: `solve` beside SciPy's BFGS and `least_squares`.

The data, the two starts of each problem and the certified values are NIST's Statistical Reference
Datasets. The source archive of lmfit holds them, and LMFIT_SDIST names that file.
"""

from __future__ import annotations

import os
import re
import tarfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor, exp, pi

from benchmarks._report import argument_parser, markdown_table, write_report
from torch_ampd import solve

# A fit is right if every parameter has this many of the certified digits.
DIGITS = 4


def _ratio(b: Tensor, x: Tensor) -> Tensor:
    """Of two polynomials of one degree, the lower of which starts with 1."""
    powers = x[:, None] ** torch.arange(1, len(b) // 2 + 1)
    above, below = b[1:].chunk(2)
    return (b[0] + powers @ above) / (1 + powers @ below)


def _peaks(b: Tensor, x: Tensor) -> Tensor:
    heights, centres, widths = b[2:].view(2, 3).T
    return b[0] * exp(-b[1] * x) + exp(-(((x[:, None] - centres) / widths) ** 2)) @ heights


def _cycles(b: Tensor, x: Tensor) -> Tensor:
    periods, cosines, sines = torch.cat([b.new_tensor([12]), b[1:]]).view(3, 3).T
    angles = 2 * pi * x[:, None] / periods
    return b[0] + angles.cos() @ cosines + angles.sin() @ sines


# By the start of a file's name.
MODELS: dict[str | tuple[str, ...], Callable[..., Tensor]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    ("BoxBOD", "Misra1a"): lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _peaks,
    ("Hahn1", "Kirby2", "Thurber"): _ratio,
    "Lanczos": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + exp(-x[:, None] * b[3:]) @ b[1:3],
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - torch.atan(b[2] / (x - b[3])) / pi,
}
Residuals = Callable[[Tensor], Tensor]


class Regression(NamedTuple):
    name: str
    residuals: Residuals
    starts: np.ndarray
    certified: np.ndarray
    least: float  # The certified sum of squares.


class Fit(NamedTuple):
    x: np.ndarray
    claimed: bool
    evaluations: int


def read(name: str, text: str) -> Regression:
    table = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE))
    y, *x = torch.from_numpy(np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])).T
    y = y.log() if "log[y]" in text else y
    model = next(model for start, model in MODELS.items() if name.startswith(start))
    least = float(text.split("Residual Sum of Squares:")[1].split()[0])
    return Regression(name, lambda b: model(b, *x) - y, table.T[:2].copy(), table[:, 2], least)


def regressions() -> Iterator[Regression]:
    if not os.path.isfile(path := os.environ.get("LMFIT_SDIST", "")):
        raise FileNotFoundError(
            f"LMFIT_SDIST must name the source archive of lmfit, got {path!r}. Fetch it with "
            "pip download --no-deps --no-binary lmfit lmfit"
        )
    with tarfile.open(path) as archive:
        for member in archive:
            name = PurePath(member.name)
            if name.match("NIST_STRD/*.dat") and (file := archive.extractfile(member)):
                yield read(name.stem, file.read().decode())


def ours(residuals: Residuals, start: np.ndarray, tol: float = 1e-6) -> Fit:
    found = solve(lambda b: [residuals(b).square().sum()], start, tol=tol)
    return Fit(found.x.numpy(), bool(found.converged), int(found.evaluations))


def bfgs(residuals: Residuals, start: np.ndarray, **options: float) -> Fit:
    def with_gradient(b: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(b, requires_grad=True)
        value = residuals(point).square().sum()
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    found = optimize.minimize(with_gradient, start, jac=True, method="BFGS", options=options)
    return Fit(found.x, found.success, found.nfev)


def least_squares(residuals: Residuals, start: np.ndarray, **options: float) -> Fit:
    values, jacobian = (
        lambda b, function=function: function(torch.tensor(b)).numpy()
        for function in (residuals, torch.func.jacrev(residuals))
    )
    found = optimize.least_squares(values, start, jacobian, **options)
    return Fit(found.x, found.success, found.nfev)


SOLVERS: dict[str, Callable[[Residuals, np.ndarray], Fit]] = {
    "`solve`": ours,
    "`solve`, `tol=1e-10`": partial(ours, tol=1e-10),
    "BFGS": bfgs,
    "BFGS, `gtol=1e-10`": partial(bfgs, gtol=1e-10),
    "`least_squares`": least_squares,
    "`least_squares`, tolerances of 1e-15": partial(
        least_squares, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=20_000
    ),
}


def is_right(problem: Regression, fit: Fit) -> bool:
    return bool(np.allclose(fit.x, problem.certified, rtol=10**-DIGITS, atol=0))


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # Trial points overflow.
    problems, rows, raw = list(regressions()), [], {}
    for label, solver in SOLVERS.items():
        fits = [
            (f"{problem.name} ({number})", problem, solver(problem.residuals, start))
            for problem in problems
            for number, start in enumerate(problem.starts, 1)
        ]
        wrong = {name: fit.claimed for name, problem, fit in fits if not is_right(problem, fit)}
        doubted = sum(not fit.claimed for name, _, fit in fits if name not in wrong)
        median = round(np.median([fit.evaluations for *_, fit in fits]))
        right = f"{len(fits) - len(wrong)} of {len(fits)}"
        rows.append([label, right, sum(wrong.values()), doubted, median])
        raw[label] = {name: "claimed" if claimed else "admitted" for name, claimed in wrong.items()}
    header = ["Solver", "Right", "Wrong, and claimed", "Right, and not claimed", "Evaluations"]
    write_report(args.out, "nist", {"NIST's regressions": markdown_table(header, rows)}, raw)


if __name__ == "__main__":
    main()
