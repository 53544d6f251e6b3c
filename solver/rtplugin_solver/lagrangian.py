"""The augmented Lagrangian that a round of quasi-Newton steps lowers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from rtplugin_solver.arrays import Dense, Indices, Vector
from rtplugin_solver.linalg.compiled import kernel
from rtplugin_solver.standard_form import Point, StandardForm


class Parameters(Protocol):
    """Variables within bounds, of which `x` is a function."""

    values: Vector
    lower: Vector
    upper: Vector

    def weights(self, values: Vector) -> tuple[Vector, Callable[[Vector], Vector], float]:
        """About `x`; the map from a gradient in it to that in the variables; and their own cost."""

    def scales(self, of_weights: Vector) -> Vector:
        """The natural step in each variable, given those in `x`."""

    def move_to(self, values: Vector) -> Vector:
        """Returns the exact `x`."""


class Penalties(NamedTuple):
    """For each of some limited values."""

    multipliers: Vector
    stiffness: Vector
    margins: Vector


class Elastics:
    """Scalars that each have a cost and relax one limit alone. Their best values have a formula.

    As a variable, each would make a narrow valley with its limit, along which the steps only creep.
    Limits are numbered as the groups of rows, then the limited sums.
    """

    def __init__(self, form: StandardForm, eliminates: bool = True) -> None:
        groups = len(form.groups)
        self.ties = np.vstack([form.group_ties, form.costs[1:, form.columns :]])
        is_tied, costs = self.ties != 0, form.costs[0, form.columns :]
        is_alone = (is_tied.sum(axis=0) == 1) & (is_tied.sum(axis=1) == 1)[:, None] & (self.ties < 0)
        is_alone[:groups] &= np.isfinite(form.lower[form.columns :])
        self.limits, scalars = np.nonzero(is_alone & (costs > 0) & eliminates)
        self.places, self.rates = form.columns + scalars, -self.ties[self.limits, scalars]
        self.forces = np.zeros(len(self.ties))  # the sum of multipliers at which a limit gives way
        self.forces[self.limits] = costs[scalars] / self.rates


class Lagrangian:
    """In rounded entries."""

    def __init__(self, form: StandardForm, rows: Penalties, sums: Penalties, elastics: Elastics) -> None:
        self.form, self.rows, self.sums, self.elastics = form, rows, sums, elastics
        multipliers, self._stiffness, margins = map(np.concatenate, zip(rows, sums, strict=True))
        shifts = np.divide(
            multipliers, self._stiffness, out=np.zeros(len(margins)), where=self._stiffness > 0
        )
        self._constant = -float(multipliers @ shifts) / 2
        # The limited sums follow the stack's rows, each as a limit of one row.
        count = np.arange(len(sums.margins))
        self._offsets = np.append(form.offsets, 0.0 * count) + margins + shifts
        self._signs = np.append(form.signs, 1.0 + 0 * count)
        self._sources = np.append(form.sources, form.stack.rows + count).astype(np.uint32)
        self._ends = np.array([0, *(span.stop for span in form.spans), *(len(form.offsets) + 1 + count)])

    def at(self, point: Point) -> "Trial":
        form, elastics, v, x = self.form, self.elastics, point.v.copy(), point.v[: self.form.columns]
        terms = [term.function.with_gradient(form.argument(term, point)) for _, term in form.smooth]
        pulls = [(owner, term.matrix @ x) for owner, term in form.quadratics]
        sums = form.constants + form.costs @ v
        for (owner, term), (value, _) in zip(form.smooth, terms, strict=True):
            sums[owner] += term.weight * value
        for owner, pull in pulls:
            sums[owner] += x @ pull / 2
        for owner, rounded in form.rounded:
            sums[owner] += rounded.value(x)
            pulls.append((owner, rounded.gradient(x)))

        rooms, places = np.zeros((len(elastics.ties), 2)), elastics.places
        rooms[elastics.limits] = (
            elastics.rates * (np.array([form.lower, form.upper])[:, places] - v[places])
        ).T
        tied = np.append(form.group_ties @ v[form.columns :], np.zeros(len(sums) - 1))
        values = np.append(point.rows, sums[1:])
        limits = self._sources, self._signs, self._offsets, self._stiffness, self._ends
        penalty, slopes, forces, reliefs = _penalties(values, *limits, tied, elastics.forces, rooms)
        changes = reliefs[elastics.limits] / elastics.rates
        v[places] += changes

        multipliers, slopes = np.append(1.0, slopes[form.stack.rows :]), slopes[: form.stack.rows]
        for (owner, term), (_, gradient) in zip(form.smooth, terms, strict=True):
            slopes[form.stack.rows_of(term.matrix)] += multipliers[owner] * term.weight * gradient
        direct = multipliers @ form.costs
        direct[: form.columns] += sum(multipliers[owner] * pull for owner, pull in pulls)
        direct[form.columns :] += forces[: len(form.groups)] @ form.group_ties
        direct[places] = 0
        value = sums[0] + form.costs[0, places] @ changes + penalty + self._constant
        return Trial(self, Point(v, point.rows), float(value), slopes, direct)


@dataclass(eq=False)
class Trial:
    lagrangian: Lagrangian
    point: Point  # with the best elastic scalars
    value: float
    slopes: Vector  # in the stack's rows
    direct: Vector  # the rest of the gradient

    @cached_property
    def gradient(self) -> Vector:
        form, gradient = self.lagrangian.form, self.direct.copy()
        gradient[: form.columns] += form.stack.transposed_times(self.slopes, exact=False)
        return gradient

    def slope(self, change: Point) -> float:
        return float(self.slopes @ change.rows + self.direct @ change.v)

    def along(self, direction: Vector) -> Callable[[float], tuple["Trial", float]]:
        change = self.lagrangian.form.point(direction, exact=False)

        def line(step: float) -> tuple[Trial, float]:
            trial = self.lagrangian.at(self.point.moved(step, change))
            return trial, trial.slope(change)

        return line

    def objective(self) -> float:
        """Infinite unless the point is known to keep every limit."""
        form = self.lagrangian.form
        if len(form.chosen) < len(form.whole.chosen) or form.inequalities(self.point).max(initial=0) > 0:
            return np.inf
        objective, *limited = form.smooth_sums(self.point, exact=True)
        return float(objective) if max(limited, default=0) <= 0 else np.inf


class ParametricTrial:
    """Its variables are the parameters, then the scalars."""

    def __init__(self, lagrangian: Lagrangian, parameters: Parameters, v: Vector) -> None:
        self._parameters, self._v, count = parameters, v, len(parameters.lower)
        x, self._pull, self._cost = parameters.weights(v[:count])
        self.inner = lagrangian.at(lagrangian.form.point(np.append(x, v[count:]), exact=False))
        self.point, self.value, self.objective = (
            self.inner.point,
            self.inner.value + self._cost,
            self.inner.objective,
        )

    @cached_property
    def gradient(self) -> Vector:
        in_x, in_scalars = np.split(self.inner.gradient, [self.inner.lagrangian.form.columns])
        return np.append(self._pull(in_x), in_scalars)

    def along(self, direction: Vector) -> Callable[[float], tuple["ParametricTrial", float]]:
        def line(step: float) -> tuple[ParametricTrial, float]:
            """The slope is along the chord of the weights' path."""
            trial = ParametricTrial(self.inner.lagrangian, self._parameters, self._v + step * direction)
            gain = trial.inner.slope(trial.point.moved(-1, self.point)) + trial._cost - self._cost
            return trial, gain / step

        return line


@kernel
def _penalties(
    values: Vector,
    sources: Indices,
    signs: Vector,
    offsets: Vector,
    stiffness: Vector,
    ends: Indices,
    tied: Vector,
    most_forces: Vector,
    rooms: Dense,
) -> tuple[float, Vector, Vector, Vector]:
    """Their sum, and its slope in each value; and each limit's sum of multipliers, and how far it gave way.

    A limit gives way, within its room, until that sum is down to its most (Michelot 1986).
    """
    slopes, forces, reliefs = np.zeros(len(values)), np.zeros(len(tied)), np.zeros(len(tied))
    pushing, heights, penalty = np.empty(len(sources) + 1, np.uint32), np.empty(len(sources) + 1), 0.0
    for limit in range(len(tied)):
        count, level, most = 0, rooms[limit, 0], most_forces[limit]
        for row in range(np.uint64(ends[limit]), np.uint64(ends[limit + 1])):
            pushing[count], heights[count] = (
                row,
                signs[row] * values[sources[row]] + offsets[row] + tied[limit],
            )
            count += heights[count] > level
        earlier = count + 1
        while most > 0 and 0 < count < earlier:
            weight = moment = 0.0
            for k in range(count):
                weight += stiffness[pushing[k]]
                moment += stiffness[pushing[k]] * heights[k]
            level = min(max((moment - most) / weight, level), rooms[limit, 1]) if weight else level
            earlier, count = count, 0
            for k in range(earlier):
                pushing[count], heights[count] = pushing[k], heights[k]
                count += heights[k] > level
        reliefs[limit] = level if level > -np.inf else 0.0
        for k in range(count):
            row, height = pushing[k], heights[k] - reliefs[limit]
            slopes[sources[row]] += signs[row] * stiffness[row] * height
            forces[limit] += stiffness[row] * height
            penalty += stiffness[row] * height * height / 2
    return penalty, slopes, forces, reliefs
