"""The augmented Lagrangian that a round of quasi-Newton steps lowers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.standard_form import Point, StandardForm


class Penalties(NamedTuple):
    """For each of some limited values."""

    multipliers: Vector
    stiffness: Vector
    margins: Vector

    def at(self, values: Vector) -> tuple[float, Vector]:
        """Their sum, and its slope in each."""
        slopes = np.maximum(self.multipliers + self.stiffness * values, 0)
        halves = (slopes + self.multipliers) / np.maximum(2 * self.stiffness, 1e-300)
        return float((slopes - self.multipliers) @ halves), slopes


class Elastic(NamedTuple):
    """A scalar that has a cost and relaxes one limit alone. Its best value has a formula.

    As a variable, it would make a narrow valley with its limit, along which the steps only creep.
    """

    place: int  # among the variables
    rate: float
    is_sum: bool
    number: int  # of that sum among the limited ones, or else of that group of rows


class Lagrangian:
    """The augmented Lagrangian of one round, and its gradient, in rounded entries."""

    def __init__(
        self, form: StandardForm, rows: Penalties, sums: Penalties, eliminated: Sequence[Elastic]
    ) -> None:
        self.form, self.rows, self.sums, self.eliminated = form, rows, sums, eliminated

    def evaluate(self, v: Vector) -> tuple[Point, float, Vector, Vector]:
        """The point with the best eliminated scalars; its objective; and its rows and sums, with margins."""
        form, point = self.form, self.form.point(v.copy(), exact=False)
        sums, rows = form.smooth_sums(point), form.inequalities(point) + self.rows.margins
        objective, sums = float(sums[0]), sums[1:] + self.sums.margins
        for place, rate, is_sum, index in self.eliminated:
            own = slice(index, index + 1) if is_sum else form.spans[index]
            values, (multipliers, stiffness, _) = (sums, self.sums) if is_sum else (rows, self.rows)
            if len(stiffness[own]) and stiffness[own].all():
                cost, room = (
                    form.costs[0, place],
                    (form.lower[place] - v[place], form.upper[place] - v[place]),
                )
                level = _water_level(
                    values[own] + multipliers[own] / stiffness[own], stiffness[own], cost / rate
                )
                change = min(max(level / rate, room[0]), room[1])
                values[own] -= rate * change
                point.v[place] += change
                objective += cost * change
        return point, objective, rows, sums

    def __call__(self, v: Vector) -> tuple[float, Vector]:
        form, x = self.form, v[: self.form.columns]
        self._point, objective, rows, sums = self.evaluate(v)
        point = self._point
        row_cost, on_rows = self.rows.at(rows)
        sum_cost, on_sums = self.sums.at(sums)
        multipliers, slopes = np.append(1.0, on_sums), form.by_row(form.signs * on_rows)
        for owner, term in form.smooth:
            first = term.function.derivatives(form.argument(term, point)).gradient
            slopes[form.stack.rows_of(term.matrix)] += multipliers[owner] * term.weight * first
        in_x = form.stack.transposed_times(slopes, exact=False)
        in_x += sum(multipliers[owner] * (term.matrix @ x) for owner, term in form.quadratics)
        in_x += sum(multipliers[owner] * term.gradient(x) for owner, term in form.rounded)
        gradient = multipliers @ form.costs + np.append(in_x, form.in_scalars(on_rows))
        gradient[[each.place for each in self.eliminated]] = 0
        return objective + row_cost + sum_cost, gradient

    def objective(self) -> float:
        """At the last point. Infinite unless that is known to keep every limit."""
        form = self.form
        if len(form.chosen) < len(form.whole.chosen) or form.inequalities(self._point).max(initial=0) > 0:
            return np.inf
        objective, *limited = form.smooth_sums(self._point, exact=True)
        return float(objective) if max(limited, default=0) <= 0 else np.inf


def elastics(form: StandardForm) -> list[Elastic]:
    of_groups = [[group.scalars.get(scalar, 0.0) for scalar in form.scalars] for group in form.groups]
    ties = np.vstack(
        [np.reshape(of_groups, (len(form.groups), len(form.scalars))), form.costs[1:, form.columns :]]
    )
    found = []
    for place, own in enumerate(ties.T, form.columns):
        limit = int(own.argmin()) if len(own) else 0
        is_alone = np.count_nonzero(own) == 1 == np.count_nonzero(ties[limit])
        is_sum = limit >= len(form.groups)
        if is_alone and own[limit] < 0 < form.costs[0, place] and (is_sum or form.lower[place] > -np.inf):
            found.append(Elastic(place, -own[limit], is_sum, limit - is_sum * len(form.groups)))
    return found


def _water_level(heights: Vector, weights: Vector, total: float) -> float:
    """The level above which the weighted heights add up to `total` (Michelot 1986)."""
    level = float((heights - total / weights).max())
    while not (is_above := heights >= level).all() and is_above.any():
        heights, weights = heights[is_above], weights[is_above]
        level = float((heights @ weights - total) / weights.sum())
    return float((heights @ weights - total) / weights.sum())
