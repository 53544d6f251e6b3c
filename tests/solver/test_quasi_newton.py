"""The quasi-Newton steps and their rounds, against SciPy's bounded least squares and Clarabel."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from rtplugin_solver.functions.squares import Squares
from rtplugin_solver.problem import Linear, Problem, Quadratic, Rows, Scalar, Smooth, SumLimit
from rtplugin_solver.quasi_newton import QuasiNewton
from rtplugin_solver.settings import Settings
from rtplugin_solver.solve import descend, solve
from tests.solver.random_problems import outside_optimum


@dataclass
class LeastSquares:
    matrix: np.ndarray
    residual: np.ndarray

    @property
    def value(self):
        return self.residual @ self.residual / 2

    @property
    def gradient(self):
        return self.residual @ self.matrix

    def along(self, direction):
        change = self.matrix @ direction
        return lambda step: (
            LeastSquares(self.matrix, moved := self.residual + step * change),
            moved @ change,
        )


@given(st.integers(0, 10**6), st.integers(1, 25))
def test_steps_fall_within_the_bounds_to_the_least_squares(seed, columns):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.random((40, columns)) * 10 ** rng.uniform(-2, 2, columns), rng.normal(5, 5, 40)
    lower, upper = (
        np.zeros(columns),
        np.where(rng.random(columns) < 0.5, np.inf, rng.uniform(0.1, 2, columns)),
    )
    start, scale = LeastSquares(matrix, -wanted), 1 / np.linalg.norm(matrix, axis=0)
    with np.errstate(all="ignore"):
        steps = list(islice(QuasiNewton().steps(start, lower, lower, upper, scale), 300))
    values = [start.value, *(trial.value for trial, _ in steps)]
    assert all(np.diff(values) < 0) and all(((lower <= v) & (v <= upper)).all() for _, v in steps)
    assert values[-1] == pytest.approx(
        optimize.lsq_linear(matrix, wanted, (lower, upper), "bvls").cost, rel=1e-7
    )


def with_misses(seed, proximal=0.0):
    """A floor that cannot be reached, a cap on a mean that can give way, and a hard ceiling."""
    rng = np.random.default_rng(seed)
    target, organ = (sparse.csr_array(rng.random((count, 30)) ** 3) for count in (60, 45))
    under, over = Scalar(10.0, 0.0), Scalar(10.0, 0.0)
    objective = [
        Smooth(target, Squares(50, 50, np.full(60, 1 / 60))),
        Linear(scalars={under: 2.0, over: 0.5}),
    ]
    objective += [Quadratic(proximal * sparse.eye_array(30, format="csr"))]
    ceiling, mean = Rows(organ, 1, -60.0), SumLimit([Linear(organ.mean(axis=0), scalars={over: -1.0})], 30.0)
    return Problem(30, objective, [Rows(target, -1, 52.0, {under: -1.0}), ceiling, mean]), ceiling


@pytest.mark.parametrize("seed", range(3))
def test_rounds_reach_the_optimum_with_scalars_that_relax_limits(seed):
    problem, _ = with_misses(seed)
    with descend(problem, Settings()) as descent:
        for _ in range(25):
            descent.round(40, stiffness=1.0)
    assert descent.value == pytest.approx(outside_optimum(problem)[1], rel=1e-4)


def test_a_round_aims_inside_a_limit_and_lets_waived_rows_go():
    problem, ceiling = with_misses(0)
    with descend(problem, Settings()) as descent:
        for _ in range(25):
            descent.round(
                40, stiffness=1.0, tighter={ceiling: 15.0}, waivers={ceiling: lambda _: np.arange(45) < 9}
            )
    doses = ceiling.matrix @ descent.x
    assert doses[9:].max() == pytest.approx(45, abs=0.01) and doses[:9].max() > 45.3


@pytest.mark.parametrize("proximal", [1e-9, 1e-3, 1.0])
def test_a_proximal_term_of_any_size_is_solved(proximal):
    problem, _ = with_misses(1, proximal)
    solution = solve(problem)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(outside_optimum(problem)[1], rel=2e-6)
