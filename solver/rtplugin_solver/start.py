"""The first iterate, and the natural size of everything, from the problem, so that units never matter."""

from dataclasses import dataclass

import numpy as np

from rtplugin_solver.arrays import Flags, Vector
from rtplugin_solver.iterate import Iterate, Pairs
from rtplugin_solver.problem import Estimate, LargestSums, Scalar
from rtplugin_solver.standard_form import Expansion, Point, StandardForm

FIRST_GAP, GUESS_MARGIN = 10.0, 1e-6
MARGIN = 0.3  # the least first slack, as a share of its natural size
HINGE_ROOM, TOP_STEPS = 1.3, 8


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
    for _, rounded in form.rounded:
        appears[rounded.term.matrix.indices] = True
    shape = 1 / np.where(norms > 0, norms, np.median(norms[norms > 0]) if norms.any() else 1.0)
    x = np.minimum(shape * _level(form, shape), form.upper[:columns] / 2)
    # With no upper bound, the barrier would push an unused column out for ever.
    form.upper[:columns][~appears] = 2 * x[~appears]
    scalars = [inside(scalar) for scalar in form.scalars[: form.own_variables - columns]]
    return form.point(form.with_tops(np.append(x, scalars))), ~appears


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
    variables[form.own_variables :] = point.v[form.own_variables :]
    inequalities = np.empty(len(form.offsets))
    moving = np.abs(point.rows[form.sources] * form.signs) + abs(form.ties) @ variables[form.columns :]
    for span in form.spans:
        if span.stop > span.start:
            inequalities[span] = max(moving[span].mean(), np.abs(form.offsets[span]).mean()) or 1.0
    # A row far smaller than its fellows must be held as tightly.
    own = np.maximum(moving, np.abs(form.offsets))
    inequalities = np.where(own > 0, np.minimum(own, inequalities), inequalities)
    sums = np.abs(local.gradients) @ variables + form.hinges.weighted(form.hinges.values(inequalities))
    sums[1:] = np.where(form.constants[1:] != 0, np.abs(form.constants[1:]), sums[1:])
    return Sizes(variables, inequalities, np.where(sums > 0, sums, 1.0), unused)


def guessed_point(form: StandardForm, even: Point) -> Point:
    """The problem's own guess, moved just inside the bounds."""
    if (guess := form.problem.start) is None:
        return even
    x, scalars = np.split(even.v[: form.own_variables], [form.columns])
    x = np.clip(guess.x, GUESS_MARGIN * x, (1 - GUESS_MARGIN) * form.upper[: form.columns])
    if len(guess.scalars) == len(scalars):
        own = slice(form.columns, form.own_variables)
        known = np.clip(guess.scalars, form.lower[own], form.upper[own])
        scalars = known + GUESS_MARGIN * (scalars - known)
    return form.point(form.with_tops(np.append(x, scalars)))


def _with_room(form: StandardForm, point: Point, sizes: Sizes, hinges: Vector) -> Point:
    """Move each scalar that eases every limit it is in, such as a maximum, until those limits hold."""
    v, hinged = point.v.copy(), form.hinges.rows
    for index, scalar in enumerate(form.scalars):
        point = Point(v, point.rows)
        rows = form.inequalities(point) + MARGIN * sizes.inequalities[form.chosen]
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
    inequalities = np.maximum(np.abs(values), MARGIN * sizes.inequalities[form.chosen])
    inequalities[table.rows] = table.by_row(hinges) - values[table.rows]
    sums = np.maximum(np.abs(form.smooth_sums(point) + table.weighted(hinges)), MARGIN * sizes.sums)[1:]
    bounds = [(point.v - form.lower)[pairs.with_lower], (form.upper - point.v)[pairs.with_upper]]
    slacks = np.concatenate([*bounds, inequalities, hinges, sums])
    multipliers = mu / slacks
    pairs.split(multipliers).sums[has_hinges[1:]] = on_sums[1:][has_hinges[1:]]  # which must pay for them
    return Iterate(point, slacks, multipliers)


def is_near(form: StandardForm) -> bool:
    """Whether the guess is an optimum for nearly the same costs, with a multiplier for everything."""
    guess = form.problem.start
    if guess is None or form.epigraphs:
        return False
    return guess.error < Estimate.error and len(guess.on_hinges) + len(guess.on_rows) == len(form.groups)


def guessed_iterate(form: StandardForm, even: Point, sizes: Sizes) -> tuple[StandardForm, Iterate]:
    """Most of the way from the even start to the problem's guess (Skajaa et al. 2013).

    At the guess itself, so many slacks and multipliers are near zero that the first steps would be tiny.
    """
    point, (on_rows, on_sums) = guessed_point(form, even), form.guessed_multipliers()
    share = 1 - (form.problem.start.error if form.problem.start and is_near(form) else Estimate.error)
    if not is_near(form) and (form.curved or form.epigraphs or not on_rows.any()):
        return form, first_iterate(form, even.moved(1 - Estimate.error, point.moved(-1, even)), sizes)
    if is_near(form):  # with the guess's working set
        is_chosen = (on_rows > 0) | (form.inequalities(point) > 0)
        is_chosen[form.hinges.rows] = True
        form, on_rows = form.restricted(np.flatnonzero(is_chosen)), on_rows[is_chosen]
        point, even = form.point(point.v), form.point(even.v)
    pairs, table, local = Pairs(form), form.hinges, form.expand(point)
    hinges, spare = table.values(local.inequalities), -local.inequalities
    spare[table.rows] += table.by_row(hinges)
    slope = np.append(1.0, on_sums) @ local.gradients + form.gradient(on_rows)
    bounds = (point.v - form.lower)[pairs.with_lower], (form.upper - point.v)[pairs.with_upper]
    slacks = np.concatenate([*bounds, spare, hinges, -(local.sums + table.weighted(hinges))[1:]])
    on_hinges = table.costs(on_sums) - table.by_hinge(on_rows)
    multipliers = np.concatenate(
        [slope[pairs.with_lower], -slope[pairs.with_upper], on_rows, on_hinges, on_sums]
    )
    cold = first_iterate(form, even, sizes)
    way = Iterate(
        point.moved(-1, cold.point),
        slacks.clip(min=0) - cold.slacks,
        multipliers.clip(min=0) - cold.multipliers,
    )
    return form, cold.moved(share, share, way)


def unrounded(whole: StandardForm, rounded: StandardForm, iterate: Iterate) -> tuple[StandardForm, Iterate]:
    """An iterate of the rounded form, with the tops, hinges and sums that it lacks on the central path."""
    count, mu, x = whole.hinges.rows.stop, iterate.mu, iterate.point.v[: whole.columns]
    form = whole.restricted(np.append(np.arange(count), count + rounded.chosen))
    slack, dual = map(Pairs(rounded).split, (iterate.slacks, iterate.multipliers))
    centred = [
        _centred_tops(each.term, x, mu, np.append(1.0, dual.sums)[each.owner]) for each in form.epigraphs
    ]
    tops, on_groups = map(np.concatenate, zip(*centred, strict=True))
    point = form.point(np.append(iterate.point.v, tops))
    rows, on_sums = form.inequalities(point), np.concatenate([[1.0], dual.sums, on_groups])
    hinges = _centred_hinges(form, rows, mu / on_sums[form.hinges.owners])
    spare = hinges - rows[:count]
    slacks = [slack.lower, tops, slack.upper, spare, slack.inequalities, hinges, slack.sums, mu / on_groups]
    multipliers = [dual.lower, mu / tops, dual.upper, mu / spare, dual.inequalities, mu / hinges, on_sums[1:]]
    return form, Iterate(point, np.concatenate(slacks), np.concatenate(multipliers))


def _centred_tops(term: LargestSums, x: Vector, mu: float, multiplier: float) -> tuple[Vector, Vector]:
    """The tops at which their groups' multipliers add up to their cost; and those multipliers.

    A group lies `room / multiplier` below its top, as the barrier lifts a hinge by about `mu / multiplier`.
    """
    sums, cost = term.sums(x), multiplier * term.weight
    room = mu * (1 + HINGE_ROOM * np.bincount(term.groups))
    tops = term.by_block(sums + room / cost)
    for _ in range(TOP_STEPS):  # Newton's, on the reciprocal of the total, which is concave
        on_groups = room / (tops[term.blocks] - sums)
        totals = np.bincount(term.blocks, on_groups)
        tops = tops + totals * (totals / cost - 1) / np.bincount(term.blocks, on_groups**2 / room)
    return tops, room / (tops[term.blocks] - sums)


def _centred_hinges(form: StandardForm, inequalities: Vector, ease: Vector) -> Vector:
    """The values at which each hinge's two multipliers add up to its cost, which is `mu / ease`."""
    rows = form.hinges.largest(inequalities)
    return np.maximum(rows, 0) + ease + 2 * ease**2 / (np.hypot(rows, 2 * ease) + np.abs(rows))
