"""Cheap quasi-Newton steps on an augmented Lagrangian, in rounds. They near an optimum, and prove nothing.

A round uses only the rows of limits that are near their bounds, and ends by revising the multipliers.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import optimize

from rtplugin_solver.arrays import Flags, Vector
from rtplugin_solver.certificate import implied_ceilings
from rtplugin_solver.lagrangian import Elastic, Lagrangian, Penalties, elastics
from rtplugin_solver.problem import Estimate, Limit, Scalar
from rtplugin_solver.standard_form import Point, StandardForm
from rtplugin_solver.start import Sizes, guessed_point

Callback = Callable[[float], bool]  # is told the objective, infinite if infeasible; answers whether to stop

MEMORY, WINDOW, REPORT_EVERY = 8, 10, 3
ZERO = 1e-7  # of a negligible objective
FIRST_SWING = 0.1  # of its size: how far a row may move in the first round
NEAR = 0.25  # of its size: a row that is nearer to its bound takes part in a round
STIFFNESS = 60.0  # of the penalty on a voxel, as a multiple of a typical voxel's curvature
SUM_STIFFNESS = 10.0  # of the penalty on a sum, as a multiple of the curvature along its gradient
DOUBLING = 0.02  # of its size: a limit that is broken by this much at least doubles its multiplier
MOST_GROWTH = 2.0  # of a rounded limit's multiplier in a round, as a multiple of itself
SCALAR_GIVE = 1.0  # of its size: how far its cost pushes a scalar beyond a limit on scalars alone


class Parameters(Protocol):
    """Variables within bounds, of which `x` is a function."""

    values: Vector
    lower: Vector
    upper: Vector

    def weights(self, values: Vector) -> tuple[Vector, Callable[[Vector], Vector], float]:
        """`x`; the map from a gradient in it to that in the variables; and their own cost, which it adds."""

    def scales(self, of_weights: Vector) -> Vector:
        """The natural step in each variable, given those in `x`."""


class Descent:
    """For a problem with smooth terms and no hinges. Its fields describe the whole form."""

    def __init__(self, whole: StandardForm, even: Point, sizes: Sizes, callback: Callback) -> None:
        self.whole, self.sizes, self.callback = whole, sizes, callback
        self.point = guessed_point(whole, even)
        self._fit_rounding()
        self.on_rows, self.on_sums = whole.guessed_multipliers()
        self.row_stiffness, self.sum_stiffness = np.zeros(len(self.on_rows)), np.zeros(len(self.on_sums))
        self.waived: Flags = np.zeros(len(self.on_rows), bool)
        self.margins = np.zeros(len(self.on_rows)), np.zeros(len(self.on_sums))  # of rows and of sums
        self.value, self.gain, self.is_stopped = np.inf, np.inf, False
        self._swings = FIRST_SWING * sizes.inequalities
        self._watch_free_scalars()
        self.elastics = elastics(whole)
        # Rows that take no part in a round would be overrun: by one column alone, or again and again.
        self._upper, self._was_broken = whole.upper.copy(), np.zeros(len(self.on_rows), bool)
        if whole.hard:
            columns = self._upper[: whole.columns]
            np.minimum(columns, implied_ceilings(whole).clip(min=0), out=columns)
        self._least_stiffness = self.row_stiffness, self.sum_stiffness
        self._even = np.zeros(whole.stack.rows)
        for _, term in whole.smooth:
            self._even[whole.stack.rows_of(term.matrix)] += abs(term.weight) / term.matrix.shape[0]

    @staticmethod
    def suits(form: StandardForm) -> bool:
        return any(owner == 0 for owner, _ in form.smooth) and not form.has_own_hinges

    @property
    def x(self) -> Vector:
        return self.point.v[: self.whole.columns]

    def scalar(self, scalar: Scalar) -> float:
        return float(self.point.v[self.whole.columns + self.whole.scalars.index(scalar)])

    def span_of(self, limit: Limit) -> slice:
        return next(
            s for each, s in zip(self.whole.hard, self.whole.hard_spans, strict=True) if each is limit
        )

    def lagrangian(self, form: StandardForm, eliminated: Sequence[Elastic] = ()) -> Lagrangian:
        rows = Penalties(*(each[form.chosen] for each in (self.on_rows, self.row_stiffness, self.margins[0])))
        return Lagrangian(
            form, rows, Penalties(self.on_sums, self.sum_stiffness, self.margins[1]), eliminated
        )

    def estimate(self) -> Estimate:
        return self.whole.estimate(self.point.v, self.on_rows, self.on_sums)

    def multipliers(self) -> dict[Limit, float]:
        return self.whole.by_limit(self.on_rows, self.on_sums)

    def unsettled(self) -> float:
        """What the objective would change by if every limit with a multiplier were just met."""
        rows, sums = self.whole.inequalities(self.point), self.whole.smooth_sums(self.point)[1:]
        return float(self.on_rows @ np.abs(rows) + self.on_sums @ np.abs(sums))

    def pressure(self) -> Vector:
        """How far each row would pass its bound if its multiplier did not hold it back."""
        return self.whole.inequalities(self.point) + self.on_rows / np.maximum(self.row_stiffness, 1e-300)

    def aim_inside(self, soft: float, hard: float) -> None:
        """Tighten each limit by a share of its bound: `soft` if a scalar can relax it, or else `hard`."""
        whole = self.whole
        rows, sums = np.diff(whole.ties.indptr) > 0, whole.costs[1:, whole.columns :].any(axis=1)
        self.margins = (
            np.where(rows, soft, hard) * np.abs(whole.offsets),
            np.where(sums, soft, hard) * np.abs(whole.constants[1:]),
        )

    def curvature(self) -> Vector:
        """Of the smooth terms, on the rows of the stack."""
        whole, multipliers = self.whole, np.append(1.0, self.on_sums)
        on_rows = np.zeros(whole.stack.rows)
        for owner, term in whole.smooth:
            second = term.function.derivatives(whole.argument(term, self.point)).curvature
            on_rows[whole.stack.rows_of(term.matrix)] += multipliers[owner] * term.weight * second
        return on_rows

    def move_to(self, x: Vector) -> None:
        self.point = self.whole.point(np.append(x, self.point.v[self.whole.columns :]), exact=False)

    def stiffen(self, factor: float = 1.0) -> None:
        """Set the penalties by the objective's curvature here. Rows that share voxels share the penalty."""
        whole, stack = self.whole, self.whole.stack
        curvature = self.curvature()
        curvature = curvature if curvature.any() else self._even
        by_voxel = stack.lumped(curvature)
        curvature *= factor
        typical = factor * float(by_voxel @ by_voxel / (by_voxel.sum() or 1.0))
        for span in whole.hard_spans:
            mixes = abs(stack.operator[whole.sources[span]])
            crowds = mixes @ (np.ones(mixes.shape[0]) @ mixes)
            self.row_stiffness[span] = STIFFNESS * typical / np.maximum(crowds, 1)
        if len(self.on_sums):
            squares, gradients = self._diagonal(whole, curvature), whole.expand(self.point).gradients
            in_x, in_scalars = np.hsplit(gradients, [whole.columns])
            give = in_x[1:] ** 2 @ (1 / np.where((squares > 0) & (self.x > 0), squares, np.inf))
            push = np.max(np.abs(in_scalars[0]) / self.sizes.variables[whole.columns :], initial=0)
            self.sum_stiffness = np.maximum(
                np.where(give > 0, SUM_STIFFNESS / give, 0), push / SCALAR_GIVE * in_scalars[1:].any(axis=1)
            )
        self._least_stiffness = self.row_stiffness, self.sum_stiffness
        self._follow_multipliers()

    def round(self, steps: int, least_gain: float = 0.0, parameters: Parameters | None = None) -> None:
        """L-BFGS-B on scaled columns or `parameters`, until `WINDOW` steps gain less than that share."""
        whole, values = self.whole, list[float]()
        before = self._rows(whole, self.point)
        is_near = before + self._swings > -NEAR * self.sizes.inequalities
        chosen = np.flatnonzero(
            (is_near | self._was_broken | (self.on_rows > 0)) & ~self.waived & (self.row_stiffness > 0)
        )
        form = whole if len(chosen) == len(whole.chosen) else whole.restricted(chosen)
        lagrangian, scale = self.lagrangian(form, self.elastics), self._scale(form)
        negligible = ZERO * whole.problem.negligible

        start, lower, upper, columns = self.point.v, whole.lower, self._upper, whole.columns
        if parameters:
            own = parameters.values, parameters.lower, parameters.upper, parameters.scales(scale[:columns])
            start, lower, upper, scale = (
                np.append(new, old[columns:])
                for new, old in zip(own, (start, lower, upper, scale), strict=True)
            )
        count = len(start) - len(whole.scalars)

        def scaled(u: Vector) -> tuple[float, Vector]:
            v = u * scale
            if parameters is None:
                value, gradient = lagrangian(v)
                return value, gradient * scale
            x, pull, cost = parameters.weights(v[:count])
            value, gradient = lagrangian(np.append(x, v[count:]))
            return value + cost, np.append(pull(gradient[:columns]), gradient[columns:]) * scale

        def check(intermediate_result: optimize.OptimizeResult) -> None:
            values.append(intermediate_result.fun)
            self.value, self.gain = values[-1], values[-WINDOW - 1 :][0] - values[-1]
            slow = self.gain < least_gain * abs(self.value) or abs(self.value) < negligible
            self.is_stopped = len(values) % REPORT_EVERY == 1 and self.callback(lagrangian.objective())
            if self.is_stopped or (slow and len(values) > WINDOW):
                raise StopIteration

        self.gain = 0.0
        found = optimize.minimize(
            scaled,
            start / scale,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lower / scale, upper / scale),
            callback=check,
            options={"maxiter": steps, "maxcor": MEMORY, "ftol": 0, "gtol": 0},
        )
        self.value = found.fun
        v = np.clip(found.x * scale, lower, upper)
        if parameters:
            parameters.values = v[:count]
            v = np.append(parameters.weights(v[:count])[0], v[count:])
        self.point = whole.point(lagrangian.evaluate(v)[0].v if self.elastics else v, exact=False)
        self._fit_rounding()
        rows = self._rows(whole, self.point)
        self._swings = np.maximum(self._swings / 2, np.abs(rows - before))
        self._was_broken |= rows > 0
        pushed = np.maximum(self.on_rows + self.row_stiffness * rows, 0)
        self.on_rows = np.zeros(len(rows))
        self.on_rows[chosen] = pushed[chosen]
        sums = whole.smooth_sums(self.point)[1:] + self.margins[1]
        self.on_sums = np.maximum(self.on_sums + self.sum_stiffness * sums, 0)
        self._follow_multipliers()

    def _watch_free_scalars(self) -> None:
        """A scalar with no lower bound runs away unless the rows that will stop it take part."""
        whole, rows = self.whole, self.whole.inequalities(self.point)
        is_tied = abs(whole.ties) @ np.isinf(whole.lower[whole.columns :]) > 0
        for span in whole.hard_spans:
            if is_tied[span].any():
                self._swings[span] -= min(rows[span].max(), 0)

    def _fit_rounding(self) -> None:
        for _, rounded in self.whole.rounded:
            rounded.fit(self.x)

    def _follow_multipliers(self) -> None:
        """A few rows need far larger multipliers than the rest. Stiffer in proportion, they get them soon."""
        rows, sums = self._least_stiffness
        self.row_stiffness = np.maximum(rows, self.on_rows / (DOUBLING * self.sizes.inequalities))
        doubling = DOUBLING * self.sizes.sums
        for owner, _ in self.whole.rounded:  # the steps are slow to lower it, however hard it is pushed
            doubling[owner] = max(doubling[owner], self.whole.smooth_sums(self.point)[owner] / MOST_GROWTH)
        self.sum_stiffness = np.maximum(sums, self.on_sums / doubling[1:])

    def squares(self, form: StandardForm, on_rows: Vector, stiffness: Vector) -> Vector:
        """The diagonal of the Hessian, from the weights on the stack's rows and on the inequalities."""
        squares = np.append(self._diagonal(form, on_rows), stiffness @ form.ties.power(2))
        return squares + self.sum_stiffness @ form.costs[1:] ** 2

    def _rows(self, form: StandardForm, point: Point) -> Vector:
        return form.inequalities(point) + self.margins[0][form.chosen]

    def _scale(self, form: StandardForm) -> Vector:
        curvature = self.curvature()
        if self.row_stiffness.any() or self.sum_stiffness.any() or np.isfinite(self.value):
            curvature += self._even * (curvature.sum() / self._even.sum() or 1.0)
        else:  # at a first guess, curvature says little
            curvature = self._even
        pushes = self.on_rows + self.row_stiffness * self._rows(self.whole, self.point) > 0
        stiffness = (self.row_stiffness * pushes)[form.chosen]
        squares = self.squares(form, form.by_row(stiffness) + curvature[: form.stack.rows], stiffness)
        for place, _, is_sum, number in self.elastics:  # a sum is not stiff while its scalar follows it
            if is_sum and form.lower[place] < self.point.v[place] < form.upper[place]:
                squares -= (1 - 1e-9) * self.sum_stiffness[number] * form.costs[1 + number] ** 2
        return np.where(squares > 0, 1 / np.sqrt(squares), self.sizes.variables)

    def _diagonal(self, form: StandardForm, on_rows: Vector) -> Vector:
        quadratics = (term.matrix.diagonal() for owner, term in form.quadratics if owner == 0)
        multipliers = np.append(1.0, self.on_sums)
        rounded = (multipliers[owner] * term.squares(self.x) for owner, term in form.rounded)
        return sum([*quadratics, *rounded], form.stack.column_squares(on_rows))
