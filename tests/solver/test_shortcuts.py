"""Shortcuts may cost time, but never the optimum."""

import numpy as np
import pytest
from scipy import sparse

from rtplugin_solver import newton_solver, preconditioner, run
from rtplugin_solver.iterate import Iterate
from rtplugin_solver.preconditioner import Preconditioner
from rtplugin_solver.problem import Hinges, Linear, Problem, Rows, Scalar
from rtplugin_solver.settings import Settings
from rtplugin_solver.solve import solve
from tests.solver.random_problems import Patient, outside_optimum

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture
def precisions(monkeypatch):
    """Those of the factors that were used."""
    used, update = [], Preconditioner.update

    def spy(self, matrix, recipe, **options):
        used.append(recipe.precision)
        update(self, matrix, recipe, **options)

    monkeypatch.setattr(Preconditioner, "update", spy)
    return used


def near_twins(seed, closeness, row_scales=1.0):
    """A linear problem whose columns come in almost equal pairs."""
    rng = np.random.default_rng(seed)
    half = rng.random((300, 60)) * (rng.random((300, 60)) < 0.5)
    dense = np.hstack([half, half * (1 + closeness * rng.standard_normal(half.shape))])
    dose, matrix = dense.sum(axis=1) * row_scales, sparse.csr_array((dense.T * row_scales).T)
    costs = dense.sum(axis=0) * np.tile(rng.uniform(0.9, 1.1, 60), 2)
    return Problem(120, [Linear(costs)], [Rows(matrix, -1, 0.99 * dose), Rows(matrix, 1, -1.01 * dose)])


@pytest.mark.parametrize("seed", range(3))
def test_nearly_degenerate_columns_fall_back_to_double_precision(seed, precisions):
    problem = near_twins(seed, 1e-4)
    solution = solve(problem, Settings(1e-9))
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(outside_optimum(problem, "HIGHS")[1], rel=1e-8)
    assert (precisions[0], precisions[-1]) == (np.float32, np.float64)


def test_rows_of_very_different_size():
    solution = solve(near_twins(0, 1e-2, np.logspace(-4, 4, 300)))
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(outside_optimum(near_twins(0, 1e-2), "HIGHS")[1], rel=2e-6)


def test_a_useless_preconditioner_is_replaced(monkeypatch, precisions):
    diagonal_only = newton_solver.RECIPES[1]._replace(least_share=2.0)
    monkeypatch.setattr(newton_solver, "RECIPES", (diagonal_only,) * 3 + newton_solver.RECIPES[3:])
    assert solve(near_twins(1, 1e-2)).status == "optimal" and np.float64 in precisions


@pytest.mark.parametrize("seed", range(3))
def test_a_factor_with_old_weights_exists_beside_a_threshold(monkeypatch, seed):
    amended, factorise = [], Preconditioner._factorise

    def spy(self, *arguments):
        exists = factorise(self, *arguments)
        amended.extend([] if self.is_fresh else [exists])
        return exists

    monkeypatch.setattr(Preconditioner, "_factorise", spy)
    monkeypatch.setattr(preconditioner, "MOST_DRIFTED", 1)
    monkeypatch.setattr(preconditioner, "DRIFT", 10)
    patient, threshold = Patient(seed, 40), Scalar(50.0)
    tail = Hinges(Rows(patient.target, 1, 0.0, {threshold: -1}), 10 * patient.shares(patient.target))
    problem = Problem(40, [Linear(scalars={threshold: 1}), tail], [Rows(patient.target, -1, 45.0)])
    assert solve(problem).objective == pytest.approx(outside_optimum(problem, "HIGHS")[1], rel=2e-6)
    assert amended and all(amended)


def test_a_head_start_that_leads_nowhere_is_abandoned(monkeypatch):
    def stuck(descent):
        return descent.whole, Iterate(descent.point, descent.x, 1e-40 / descent.x)

    monkeypatch.setattr(run, "head_start", stuck)
    problem = Problem(12, Patient(5).surprise())
    solution = solve(problem)
    assert solution.status == "optimal" and solution.objective == pytest.approx(
        outside_optimum(problem)[1], rel=2e-6
    )


def test_a_solve_repeats_exactly():
    matrix = sparse.random_array((3000, 400), density=0.8, format="csr", rng=np.random.default_rng(0))
    problem = Problem(400, [Linear(matrix.sum(axis=0))], [Rows(matrix, -1, 50.0), Rows(matrix, 1, -80.0)])
    first, second = (solve(problem, Settings(threads=2)) for _ in range(2))
    assert first.status == "optimal" and (first.x == second.x).all()
