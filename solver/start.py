"""The first iterate, and the natural size of everything, from the problem, so that units never matter."""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags, Vector
from solver.iterate import Iterate, Pairs
from solver.problem import Scalar
from solver.standard_form import Expansion, Point, StandardForm

FIRST_GAP, GUESS_MARGIN = 10.0, 1e-6
MARGIN = 0.3  # the least first slack, as a share of its natural size


@dataclass(frozen=True, eq=False)
class Sizes:
    variables: Vector
    inequalities: Vector
    sums: Vector
    unused: Flags  # columns that appear nowhere


def even_start(form: StandardForm) -> tuple[Point, Sizes]:
    point, unused = _even_point(form)
    return point, _natural_sizes(form, point, form.expand(point), unused)


def _even_point(form: StandardForm) -> tuple[Point, Flags]:
    """Columns that contribute alike, at the level that the problem asks for; and which columns are unused."""
    columns = form.columns
    norms = form.stack.column_maxima(np.ones(form.stack.rows))
    if not norms.any():
        norms = np.abs(form.costs[:, :columns]).max(axis=0)
    appears = (norms > 0) | form.costs[:, :columns].any(axis=0)
    for _, term in form.quadratics:
        appears |= term.matrix.diagonal() != 0
    shape = 1 / np.where(norms > 0, norms, np.median(norms[norms > 0]) if norms.any() else 1.0)
    x = np.minimum(shape * _level(form, shape), form.upper[:columns] / 2)
    # With no upper bound, the barrier would push an unused column out for ever.
    form.upper[:columns][~appears] = 2 * x[~appears]
    return form.point(np.append(x, [inside(scalar) for scalar in form.scalars])), ~appears


def inside(scalar: Scalar) -> float:
    margin = min(scalar.size, scalar.upper - scalar.lower) / 2
    return min(max(scalar.size, scalar.lower + margin), scalar.upper - margin)


def _level(form: StandardForm, shape: Vector) -> float:
    """The multiple of `shape` that brings rows up to what is asked of them, or else half-way to a limit."""
    rows = form.stack.times(shape)
    asked = [
        (term.function.aim - np.mean(term.offset), -rows[form.stack.rows_of(term.matrix)])
        for _, term in form.smooth
    ]
    asked += [(np.mean(g.offset), g.sign * rows[form.stack.rows_of(g.matrix)]) for g in form.groups]
    # Rows of mixed sign, such as differences between columns, say nothing about the level.
    lines = [
        (offset, slopes.mean())
        for offset, slopes in asked
        if len(slopes) and slopes.min() * slopes.max() >= 0
    ]
    scalars = np.zeros(len(form.scalars))
    at_zero, at_shape = (form.smooth_sums(Point(np.append(k * shape, scalars), k * rows)) for k in (0, 1))
    lines += zip(at_zero[1:], (at_shape - at_zero)[1:], strict=True)
    floors = [-offset / slope for offset, slope in lines if offset > 0 > slope]
    ceilings = [-offset / slope for offset, slope in lines if offset < 0 < slope]
    if floors:
        return float(max(floors))
    if ceilings:
        return float(min(ceilings) / 2)
    return float(max((s.size for s in form.scalars), default=1.0) / (np.abs(rows).max(initial=0) or 1.0))


def _natural_sizes(form: StandardForm, point: Point, local: Expansion, unused: Flags) -> Sizes:
    variables = np.append(point.v[: form.columns], [scalar.size for scalar in form.scalars])
    inequalities = np.empty(len(form.offsets))
    moving = np.abs(point.rows[form.sources] * form.signs) + abs(form.ties) @ variables[form.columns :]
    for span in form.spans:
        if span.stop > span.start:
            inequalities[span] = max(moving[span].mean(), np.abs(form.offsets[span]).mean()) or 1.0
    own = np.maximum(
        moving, np.abs(form.offsets)
    )  # a row far smaller than its fellows must be held as tightly
    inequalities = np.where(own > 0, np.minimum(own, inequalities), inequalities)
    sums = np.abs(local.gradients) @ variables + form.hinges.weighted(form.hinges.values(inequalities))
    sums[1:] = np.where(form.constants[1:] != 0, np.abs(form.constants[1:]), sums[1:])
    return Sizes(variables, inequalities, np.where(sums > 0, sums, 1.0), unused)


def guessed_point(form: StandardForm, even: Point) -> Point:
    """The problem's own guess, moved just inside the bounds."""
    if (guess := form.problem.start) is None:
        return even
    x, scalars = np.split(even.v, [form.columns])
    x = np.clip(guess.x, GUESS_MARGIN * x, (1 - GUESS_MARGIN) * form.upper[: form.columns])
    if len(guess.scalars) == len(scalars):
        known = np.clip(guess.scalars, form.lower[form.columns :], form.upper[form.columns :])
        scalars = known + GUESS_MARGIN * (scalars - known)
    return form.point(np.append(x, scalars))


def _with_room(form: StandardForm, point: Point, sizes: Sizes, hinges: Vector) -> Point:
    """Move each scalar that eases every limit it is in, such as a maximum, until those limits hold."""
    v, hinged = point.v.copy(), form.hinges.rows
    for index, scalar in enumerate(form.scalars):
        point = Point(v, point.rows)
        rows = form.inequalities(point) + MARGIN * sizes.inequalities
        sums = form.smooth_sums(point) + form.hinges.weighted(hinges) + MARGIN * sizes.sums
        ties = form.ties[:, [index]].toarray().ravel()
        rates = np.append(ties, form.costs[1:, form.columns + index])
        if not ties[hinged].any() and rates.any() and rates.min() * rates.max() >= 0:
            moves = -np.append(rows, sums[1:])[rates != 0] / rates[rates != 0]
            move = max(moves.max(), 0) if rates.min() < 0 else min(moves.min(), 0)
            if scalar.lower < v[form.columns + index] + move < scalar.upper:
                v[form.columns + index] += move
    return Point(v, point.rows)


def first_iterate(form: StandardForm, point: Point, sizes: Sizes, gap: float = FIRST_GAP) -> Iterate:
    """Slacks of a natural size, whether or not the point is feasible, each with the same complementarity.

    Those add up to `gap` times the size of the objective.
    """
    pairs = Pairs(form)
    mu, table = gap * sizes.sums[0] / pairs.count, form.hinges
    has_hinges = table.by_sum(table.weights) > 0
    on_sums = sizes.sums[0] / sizes.sums
    hinges = _centred_hinges(form, form.inequalities(point), mu / (on_sums[table.owners] * table.weights))
    point = _with_room(form, point, sizes, hinges)

    values = form.inequalities(point)
    inequalities = np.maximum(np.abs(values), MARGIN * sizes.inequalities)
    inequalities[table.rows] = table.by_row(hinges) - values[table.rows]
    sums = np.maximum(np.abs(form.smooth_sums(point) + table.weighted(hinges)), MARGIN * sizes.sums)[1:]
    bounds = [(point.v - form.lower)[pairs.with_lower], (form.upper - point.v)[pairs.with_upper]]
    slacks = np.concatenate([*bounds, inequalities, hinges, sums])
    multipliers = mu / slacks
    pairs.split(multipliers).sums[has_hinges[1:]] = on_sums[1:][has_hinges[1:]]  # which must pay for them
    return Iterate(point, slacks, multipliers)


def _centred_hinges(form: StandardForm, inequalities: Vector, ease: Vector) -> Vector:
    """The values at which each hinge's two multipliers add up to its cost, which is `mu / ease`."""
    rows = form.hinges.largest(inequalities)
    return np.maximum(rows, 0) + ease + 2 * ease**2 / (np.hypot(rows, 2 * ease) + np.abs(rows))
