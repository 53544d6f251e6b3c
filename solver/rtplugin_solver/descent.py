"""Cheap quasi-Newton steps on an augmented Lagrangian, in rounds. They near an optimum, and prove nothing.

A round uses only the rows of limits that are near their bounds, and ends by revising the multipliers.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import islice

import numpy as np

from rtplugin_solver.arrays import Flags, Vector
from rtplugin_solver.certificate import implied_ceilings
from rtplugin_solver.lagrangian import Elastics, Lagrangian, Parameters, ParametricTrial, Penalties, Trial
from rtplugin_solver.problem import Estimate, Limit, Scalar
from rtplugin_solver.quasi_newton import QuasiNewton
from rtplugin_solver.standard_form import Point, StandardForm
from rtplugin_solver.start import Sizes, guessed_point

Callback = Callable[[float], bool]  # is told the objective, infinite if infeasible; answers whether to stop
Waiver = Callable[[Vector], Flags]  # from how far each row of a limit presses beyond it, to those it lets go

WINDOW = 10  # steps, whose gain is judged together
ZERO = 1e-7  # of a negligible objective
FIRST_SWING = 0.1  # of its size: how far a row may move in the first round
NEAR = 0.25  # of its size: a row that is nearer to its bound takes part in a round
STIFFNESS = 60.0  # of the penalty on a voxel, as a multiple of a typical voxel's curvature
SUM_STIFFNESS = 10.0  # of the penalty on a sum, as a multiple of the curvature along its gradient
DOUBLING = 0.02  # of its size: a limit that is broken by this much at least doubles its multiplier
MOST_GROWTH = 2.0  # of a rounded limit's multiplier in a round, as a multiple of itself


class Descent:
    """An augmented-Lagrangian method, for a problem with smooth terms and no hinges. Only `round` changes it.

    It aims inside each limit by a share of the bound: the first of `margins` if a scalar can relax it, or
    else the second.
    """

    def __init__(
        self,
        whole: StandardForm,
        even: Point,
        sizes: Sizes,
        callback: Callback,
        margins: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self.whole, self.sizes, self._callback = whole, sizes, callback
        self.point = guessed_point(whole, even)
        self._fit_rounding()
        self.on_rows, self.on_sums = whole.guessed_multipliers()
        self.row_stiffness, self.sum_stiffness = 0 * self.on_rows, 0 * self.on_sums
        rows, sums = np.diff(whole.ties.indptr) > 0, whole.costs[1:, whole.columns :].any(axis=1)
        self._margins = (
            np.where(rows, *margins) * np.abs(whole.offsets),
            np.where(sums, *margins) * np.abs(whole.constants[1:]),
        )
        self._aim({})
        self.value, self.gain, self.is_stopped = np.inf, np.inf, False
        self._swings = FIRST_SWING * sizes.inequalities
        self._watch_free_scalars()
        self._elastics, self._method = Elastics(whole), QuasiNewton()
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

    def lagrangian(self, form: StandardForm, elastics: Elastics) -> Lagrangian:
        rows = (each[form.chosen] for each in (self.on_rows, self.row_stiffness, self._row_margins))
        sums = Penalties(self.on_sums, self.sum_stiffness, self._sum_margins)
        return Lagrangian(form, Penalties(*rows), sums, elastics)

    def estimate(self) -> Estimate:
        return self.whole.estimate(self.point.v, self.on_rows, self.on_sums)

    def multipliers(self) -> dict[Limit, float]:
        return self.whole.by_limit(self.on_rows, self.on_sums)

    def unsettled(self) -> float:
        """What the objective would change by if every limit with a multiplier were just met."""
        rows, sums = self.whole.inequalities(self.point), self.whole.smooth_sums(self.point)[1:]
        return float(self.on_rows @ np.abs(rows) + self.on_sums @ np.abs(sums))

    def curvature(self) -> Vector:
        """Of the smooth terms, on the rows of the stack."""
        whole, multipliers = self.whole, np.append(1.0, self.on_sums)
        on_rows = np.zeros(whole.stack.rows)
        for owner, term in whole.smooth:
            second = term.function.derivatives(whole.argument(term, self.point)).curvature
            on_rows[whole.stack.rows_of(term.matrix)] += multipliers[owner] * term.weight * second
        return on_rows

    def _stiffen(self, factor: float) -> None:
        """Set the penalties by the objective's curvature here. Rows that share voxels share the penalty."""
        whole, stack = self.whole, self.whole.stack
        curvature = self.curvature()
        curvature = curvature if curvature.any() else self._even
        by_voxel = stack.lumped(curvature)
        curvature *= factor
        typical = factor * float(by_voxel @ by_voxel / (by_voxel.sum() or 1.0))
        self.row_stiffness = STIFFNESS * typical / self._crowds
        if len(self.on_sums):
            squares, gradients = self._diagonal(whole, curvature), whole.expand(self.point, first=1).gradients
            in_x, in_scalars = np.hsplit(gradients, [whole.columns])
            give = in_x[1:] ** 2 @ (1 / np.where((squares > 0) & (self.x > 0), squares, np.inf))
            # A limit on scalars alone lets a cost push one beyond it by its size.
            push = np.max(np.abs(in_scalars[0]) / self.sizes.variables[whole.columns :], initial=0)
            self.sum_stiffness = np.maximum(
                np.where(give > 0, SUM_STIFFNESS / give, 0), push * in_scalars[1:].any(axis=1)
            )
        self._least_stiffness = self.row_stiffness, self.sum_stiffness
        self._follow_multipliers()

    def round(
        self,
        steps: int,
        *,
        stiffness: float | None = None,
        waivers: Mapping[Limit, Waiver] | None = None,
        tighter: Mapping[Limit, float] | None = None,
        parameters: Parameters | None = None,
        least_gain: float = 0.0,
    ) -> None:
        """Lower the Lagrangian, in `x` or the `parameters`, and revise the multipliers.

        The penalties stay as they are unless a `stiffness` is given, as a multiple of the usual one.
        The round aims further inside the limits that are `tighter`, by so much.
        """
        whole = self.whole
        if stiffness:
            self._stiffen(stiffness)
        self._aim(tighter or {})
        before = self._rows()
        is_near = before + self._swings > -NEAR * self.sizes.inequalities
        is_chosen = (is_near | self._was_broken | (self.on_rows > 0)) & (self.row_stiffness > 0)
        for limit, span in zip(whole.hard, whole.hard_spans, strict=True):
            if waivers and limit in waivers:
                held_back = self.on_rows[span] / np.maximum(self.row_stiffness[span], 1e-300)
                is_chosen[span] &= ~waivers[limit](before[span] - self._row_margins[span] + held_back)
        form = whole if is_chosen.all() else whole.restricted(np.flatnonzero(is_chosen))
        self.point = whole.point(self._lowered(form, steps, parameters, least_gain), exact=False)
        self._fit_rounding()

        rows = self._rows()
        self._swings = np.maximum(self._swings / 2, np.abs(rows - before))
        self._was_broken |= rows > 0
        self.on_rows = np.maximum(self.on_rows + self.row_stiffness * rows, 0) * is_chosen
        sums = whole.smooth_sums(self.point)[1:] + self._sum_margins
        self.on_sums = np.maximum(self.on_sums + self.sum_stiffness * sums, 0)
        self._follow_multipliers()

    def _aim(self, tighter: Mapping[Limit, float]) -> None:
        whole, (rows, sums) = self.whole, self._margins
        self._row_margins, self._sum_margins = (
            rows.copy(),
            sums + [tighter.get(each, 0.0) for each in whole.sum_limits],
        )
        for limit, span in zip(whole.hard, whole.hard_spans, strict=True):
            self._row_margins[span] += tighter.get(limit, 0.0)

    def _lowered(
        self, form: StandardForm, steps: int, parameters: Parameters | None, least_gain: float
    ) -> Vector:
        """The variables after so many steps, or once `WINDOW` of them gain less than that share."""
        lagrangian, columns = self.lagrangian(form, self._elastics), form.columns
        v, lower, upper, scale = self.point.v, form.lower, self._upper, self._scale(form)
        trial: Trial | ParametricTrial
        if parameters:
            own = parameters.values, parameters.lower, parameters.upper, parameters.scales(scale[:columns])
            v, lower, upper, scale = (
                np.append(new, old[columns:]) for new, old in zip(own, (v, lower, upper, scale), strict=True)
            )
            trial = ParametricTrial(lagrangian, parameters, v := v.clip(lower, upper))
        else:
            trial = lagrangian.at(form.point(v := v.clip(lower, upper), exact=False))
        values, negligible = [trial.value], ZERO * form.problem.negligible
        for trial, v in islice(self._method.steps(trial, v, lower, upper, scale), steps):  # noqa: B007, B020
            values.append(trial.value)
            self.is_stopped = len(values) % 3 == 2 and self._callback(trial.objective())
            gain = values[-WINDOW - 1 :][0] - trial.value
            is_slow = gain < least_gain * abs(trial.value) or abs(trial.value) < negligible
            if self.is_stopped or (is_slow and len(values) > WINDOW + 1):
                break
        self.value, self.gain = trial.value, values[1:][-WINDOW - 1 :][0] - trial.value if values[1:] else 0.0
        x = parameters.move_to(v[: len(parameters.lower)]) if parameters else v[:columns]
        return np.append(x, trial.point.v[columns:].clip(form.lower[columns:], form.upper[columns:]))

    @cached_property
    def _crowds(self) -> Vector:
        """For each row, how many of its limit's rows share its voxels."""
        whole, crowds = self.whole, np.ones(len(self.on_rows))
        for span in whole.hard_spans:
            mixes = abs(whole.stack.operator[whole.sources[span]])
            crowds[span] = np.maximum(mixes @ (np.ones(mixes.shape[0]) @ mixes), 1)
        return crowds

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

    def _rows(self) -> Vector:
        return self.whole.inequalities(self.point) + self._row_margins

    def _scale(self, form: StandardForm) -> Vector:
        curvature = self.curvature()
        if self.row_stiffness.any() or self.sum_stiffness.any() or np.isfinite(self.value):
            curvature += self._even * (curvature.sum() / self._even.sum() or 1.0)
        else:  # at a first guess, curvature says little
            curvature = self._even
        pushes = self.on_rows + self.row_stiffness * self._rows() > 0
        stiffness = (self.row_stiffness * pushes)[form.chosen]
        squares = self.squares(form, form.by_row(stiffness) + curvature[: form.stack.rows], stiffness)
        for place, limit in zip(self._elastics.places, self._elastics.limits, strict=True):
            number = limit - len(form.groups)  # a sum is not stiff while its scalar follows it
            if number >= 0 and form.lower[place] < self.point.v[place] < form.upper[place]:
                squares -= (1 - 1e-9) * self.sum_stiffness[number] * form.costs[1 + number] ** 2
        return np.where(squares > 0, 1 / np.sqrt(squares), self.sizes.variables)

    def _diagonal(self, form: StandardForm, on_rows: Vector) -> Vector:
        quadratics = (term.matrix.diagonal() for owner, term in form.quadratics if owner == 0)
        multipliers = np.append(1.0, self.on_sums)
        rounded = (multipliers[owner] * term.squares(self.x) for owner, term in form.rounded)
        return sum([*quadratics, *rounded], form.stack.column_squares(on_rows))
