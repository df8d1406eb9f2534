"""The judges of the hard fronts and of NIST's regressions, on cases whose answers are known."""

import io
import tarfile

import numpy as np
import pytest
import torch
from pymoo.problems import get_problem

from benchmarks import hard_fronts, nist

X = np.linspace(100, 800, 8)
# In the layout of NIST's files, for the model y = b1 (1 − exp(−b2 x)).
FILE = """
Data:          1 Response
  b1 =   500         250         2.4E+02  2.7E+00
  b2 =   0.0001      0.0005      5.5E-04  7.2E-06
Residual Sum of Squares:                    0.0E+00
Data:   y               x
""" + "\n".join(f"{240 * (1 - np.exp(-5.5e-4 * x)):.17g} {x}" for x in X)


def test_a_front_is_charged_for_each_backward_pass_and_gets_the_right_gradients():
    charged = hard_fronts.Charged(get_problem("zdt1", n_var=3), np.s_[:2])
    x = torch.tensor([0.25, 0.0, 0.0], dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(charged.function, x)
    np.testing.assert_allclose(jacobian, [[1, 0, 0], [-1, 3.375, 3.375]], atol=1e-5)
    assert charged.passes == 2


def test_the_share_of_the_hypervolume_is_in_units_of_the_true_ranges():
    truth = np.array([[0.0, 100.0], [1.0, 0.0]])
    assert hard_fronts.share(truth[:1], truth) == pytest.approx(0.11 / 0.21)
    assert hard_fronts.share(truth[:0], truth) == hard_fronts.share(truth + 200, truth) == 0


def test_infeasible_points_do_not_count():
    x = np.array([[1.0, 1.0], [0.1, 0.1]])
    np.testing.assert_array_equal(hard_fronts.feasible_values(get_problem("tnk"), x), x[:1])


@pytest.mark.parametrize("solver", nist.SOLVERS)
def test_a_regression_is_read_from_the_archive_fitted_and_judged(solver, tmp_path, monkeypatch):
    member = tarfile.TarInfo("lmfit/NIST_STRD/Misra1a.dat")
    member.size = len(FILE)
    with tarfile.open(tmp_path / "lmfit.tar.gz", "w:gz") as archive:
        archive.addfile(member, io.BytesIO(FILE.encode()))
    monkeypatch.setenv("LMFIT_SDIST", str(tmp_path / "lmfit.tar.gz"))
    (problem,) = nist.regressions()
    assert problem.starts.tolist() == [[500, 1e-4], [250, 5e-4]]
    fit = nist.SOLVERS[solver](problem.residuals, problem.starts[1])
    assert nist.is_right(problem, fit)
    assert not nist.is_right(problem, fit._replace(x=fit.x * [1, 1.001]))


def test_a_missing_archive_says_how_to_fetch_it(monkeypatch):
    monkeypatch.delenv("LMFIT_SDIST", raising=False)
    with pytest.raises(FileNotFoundError, match="pip download"):
        next(nist.regressions())
