"""Each kind of term, as objective and as limit, against Clarabel."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rtplugin_solver.functions.exponential import Exponential
from rtplugin_solver.functions.power_mean import PowerMean
from rtplugin_solver.functions.squares import SquaredMeanDistance
from rtplugin_solver.problem import Hinges, Linear, Problem, Quadratic, Rows, Scalar, Smooth, SumLimit
from rtplugin_solver.settings import Settings
from rtplugin_solver.solve import solve
from tests.solver.random_problems import Huber, Patient, Softplus, outside_optimum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")


def window(p):
    return [Rows(p.target, -1, 44.0), Rows(p.target, 1, -57.0)]


def tail(p, matrix, sign, share):
    threshold = Scalar(30.0)
    beyond = Rows(matrix, sign, scalars={threshold: -sign})
    return [Linear(scalars={threshold: sign}), Hinges(beyond, p.shares(matrix) / share)]


def mean(p, matrix):
    return Linear(p.shares(matrix) @ matrix)


def roughness(p):
    differences = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(p.columns - 1, p.columns))
    return Quadratic(sparse.csr_array(differences.T @ differences))


def geud(p, matrix, exponent):
    return Smooth(matrix, PowerMean(exponent, p.shares(matrix)), 1 if exponent >= 1 else -1)


def huber(p, matrix, level, width):
    return Smooth(matrix, Huber(level, width, p.shares(matrix)))


def softplus(p, matrix, level, rate):
    return Smooth(matrix, Softplus(level, rate, p.shares(matrix)))


def maximum(p):
    top = Scalar(30.0)
    return [Linear(scalars={top: 1})], [*window(p), Rows(p.organ, scalars={top: -1})]


MODELS = {
    "surprise": lambda p: (p.surprise(), []),
    "surprise with a cost and a bound": lambda p: ([*p.surprise(), Linear(0.02)], [], 1.5),
    "surprise with limits": lambda p: (
        p.surprise(),
        [Rows(p.target, -1, 45.9), Rows(p.organ, 1, -30.1), SumLimit([mean(p, p.body)], 33)],
    ),
    "mean": lambda p: ([mean(p, p.organ)], window(p)),
    "maximum": maximum,
    "hottest mean": lambda p: (tail(p, p.organ, 1, 0.2), window(p)),
    "coldest mean as a limit": lambda p: ([mean(p, p.body)], [SumLimit(tail(p, p.target, -1, 0.1), -47)]),
    "power mean": lambda p: ([geud(p, p.organ, 4)], window(p)),
    "power mean as a limit": lambda p: ([geud(p, p.target, -4)], [SumLimit([geud(p, p.organ, 8)], 22)]),
    "concave power mean as a limit": lambda p: ([mean(p, p.body)], [SumLimit([geud(p, p.target, -8)], -48)]),
    "exponential": lambda p: (
        [Smooth(p.target, Exponential(50, 0.75, p.shares(p.target)))],
        [Rows(p.target, 1, -52.0)],
    ),
    "squared power mean": lambda p: (
        [Smooth(p.organ, SquaredMeanDistance(PowerMean(3, p.shares(p.organ)), 0))],
        window(p),
    ),
    "a pinned mean": lambda p: (
        p.surprise(),
        [SumLimit([Linear(sign * p.target.mean(axis=0))], sign * 50) for sign in (1, -1)],
    ),
    "Huber": lambda p: ([huber(p, p.target, 50, 0.3), huber(p, p.body, 0, 1)], []),
    "Huber with limits": lambda p: ([huber(p, p.target, 50, 0.5)], [Rows(p.organ, 1, -22.0)]),
    "Huber as a limit": lambda p: ([huber(p, p.target, 50, 2)], [SumLimit([huber(p, p.organ, 0, 5)], 130)]),
    "narrow Huber as a limit": lambda p: ([mean(p, p.organ)], [SumLimit([huber(p, p.target, 50, 0.2)], 1.5)]),
    "softplus": lambda p: ([softplus(p, p.target, 50, -5), softplus(p, p.organ, 15, 3)], []),
    "softplus as a limit": lambda p: (
        [softplus(p, p.target, 50, -2)],
        [SumLimit([softplus(p, p.body, 30, 4)], 5)],
    ),
    "quadratic": lambda p: ([roughness(p), mean(p, p.organ)], window(p)),
    "quadratic as a limit": lambda p: ([mean(p, p.organ)], [*window(p), SumLimit([roughness(p)], 0.8)]),
}


def assert_agrees(problem):
    status, optimum = outside_optimum(problem)
    for shortcuts in (True, False):
        solution = solve(problem, Settings(shortcuts=shortcuts))
        assert solution.status == status
        if status == "optimal":
            assert solution.objective == pytest.approx(optimum, rel=2e-6, abs=1e-7)


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_the_optimum_is_clarabels(model, seed):
    patient = Patient(seed)
    assert_agrees(Problem(patient.columns, *MODELS[model](patient)))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("tolerance", [1e-1, 1e-3])
def test_the_claimed_gap_is_never_below_the_true_one(model, tolerance):
    patient = Patient(7)
    problem = Problem(patient.columns, *MODELS[model](patient))
    _, optimum = outside_optimum(problem)
    solution = solve(problem, Settings(tolerance, shortcuts=False))
    assert solution.gap <= tolerance
    for progress in solution.history:
        if np.isfinite(progress.gap):
            assert progress.objective - optimum <= progress.gap * abs(progress.objective) + 1e-7
