"""Small seeded problems, and the same problems handed to CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse, special

from rtplugin_solver.functions.base import Derivatives, RowFunction
from rtplugin_solver.functions.exponential import Exponential
from rtplugin_solver.functions.fuzzy import Surprise
from rtplugin_solver.functions.power_mean import PowerMean
from rtplugin_solver.functions.squares import SquaredMeanDistance, Squares
from rtplugin_solver.problem import Hinges, Linear, Quadratic, Rows, Smooth


@dataclass(frozen=True, eq=False)
class Huber(RowFunction):
    """A cost with no curvature but near its level, so that Newton's model holds only nearby."""

    level: float
    width: float
    weights: np.ndarray

    @property
    def aim(self):
        return self.level

    def value(self, rows):
        return float(self.weights @ (2 * special.huber(self.width, rows - self.level)))

    def derivatives(self, rows):
        slope = 2 * np.clip(rows - self.level, -self.width, self.width)
        return Derivatives(self.weights * slope, 2 * self.weights * (abs(rows - self.level) < self.width))


@dataclass(frozen=True, eq=False)
class Softplus(RowFunction):
    level: float
    rate: float
    weights: np.ndarray

    def value(self, rows):
        return float(self.weights @ np.logaddexp(0, self.rate * (rows - self.level)))

    def derivatives(self, rows):
        share = special.expit(self.rate * (rows - self.level))
        return Derivatives(
            self.weights * self.rate * share, self.weights * self.rate**2 * share * (1 - share)
        )


class Patient:
    """A target, an organ and a body, for which `plan` gives the target about 50."""

    def __init__(self, seed, columns=12, unit=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.columns = columns
        self.plan = rng.uniform(0.5, 1.5, columns) * unit

        def matrix(rows, density, low, high):
            dense = rng.uniform(0.1, 1, (rows, columns)) * (rng.random((rows, columns)) < density)
            dense[np.arange(rows), rng.integers(columns, size=rows)] += 0.3
            dense /= unit
            return sparse.csr_array(dense * (rng.uniform(low, high, rows) / (dense @ self.plan))[:, None])

        self.target, self.organ = matrix(31, 0.7, 46, 54), matrix(17, 0.4, 8, 30)
        self.body = matrix(43, 0.3, 5, 48)

    def shares(self, matrix):
        weights = self.rng.uniform(0.2, 1, matrix.shape[0])
        return weights / weights.sum()

    def surprise(self):
        corners = [(40, 50, 50, 60), (0, 0, 10, 40), (0, 0, 30, 60)]
        matrices = [self.target, self.organ, self.body]
        return [
            Smooth(matrix, Surprise(four, self.shares(matrix)), self.rng.uniform(0.5, 3))
            for matrix, four in zip(matrices, corners, strict=True)
        ]


def function_in_cvxpy(function, rows):
    match function:
        case Surprise(corners=(a, b, c, e)):
            sides = (
                [1.0] + ([(rows - a) / (b - a)] if b > a else []) + ([(e - rows) / (e - c)] if e > c else [])
            )
            return function.weights @ cp.square(cp.pos(cp.inv_pos(cp.minimum(*sides)) - 1))
        case PowerMean(exponent=a):
            return cp.pnorm(cp.multiply(function.weights ** (1 / a), rows), a)
        case Squares(low=low, high=high):
            sides = [cp.pos(sign * (rows - end)) for sign, end in [(-1, low), (1, high)] if np.isfinite(end)]
            return function.weights @ cp.square(sum(sides))
        case Huber():
            return function.weights @ cp.huber(rows - function.level, function.width)
        case Softplus():
            return function.weights @ cp.logistic(function.rate * (rows - function.level))
        case Exponential():
            return function.weights @ cp.exp(function.rate * (function.level - rows))
        case SquaredMeanDistance(level=0):
            return cp.square(function_in_cvxpy(function.mean, rows))
    raise TypeError(function)


def outside_optimum(problem, solver=cp.CLARABEL):
    """CVXPY's status and optimum."""
    x, scalars = cp.Variable(problem.columns, nonneg=True), {}

    def tied(ties):
        return sum(factor * scalars.setdefault(scalar, cp.Variable()) for scalar, factor in ties.items())

    def rows(affine):
        return affine.sign * (affine.matrix @ x) + affine.offset + tied(affine.scalars)

    def term(t):
        match t:
            case Linear():
                return cp.sum(cp.multiply(t.costs, x)) + t.constant + tied(t.scalars)
            case Smooth():
                return t.weight * function_in_cvxpy(t.function, t.matrix @ x + t.offset)
            case Hinges():
                return t.weights @ cp.pos(rows(t.rows))
            case Quadratic():
                return cp.quad_form(x, cp.psd_wrap(t.matrix.toarray())) / 2

    objective = sum(map(term, problem.objective))
    limits = [
        rows(limit) <= 0 if isinstance(limit, Rows) else sum(map(term, limit.terms)) <= limit.bound
        for limit in problem.limits
    ]
    limits += [x <= problem.upper] if np.isfinite(problem.upper).all() else []
    limits += [variable >= s.lower for s, variable in scalars.items() if np.isfinite(s.lower)]
    limits += [variable <= s.upper for s, variable in scalars.items() if np.isfinite(s.upper)]
    outside = cp.Problem(cp.Minimize(objective), limits)
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10} if solver == cp.CLARABEL else {}
    outside.solve(solver, **tight)
    return outside.status.removesuffix("_inaccurate"), outside.value
