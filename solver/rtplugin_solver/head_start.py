"""A head start on a smooth objective: quasi-Newton steps, then an iterate near the central path there.

Far from the optimum a Newton step gains little more than a gradient step, at many times the cost.
"""

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.descent import ZERO, Descent
from rtplugin_solver.iterate import Iterate, Pairs
from rtplugin_solver.lagrangian import Elastics
from rtplugin_solver.standard_form import StandardForm

ROUND_STEPS, MOST_ROUNDS = 40, 8
LEAST_GAIN = 1e-3  # stop once a window of steps gains less than this share
ERROR_PER_GAIN = 30.0  # what is still to be gained, as a multiple of that last gain
FEWEST_ACTIVE = 100  # limits among which that error is shared
CAUTION = 3.0  # neighbouring columns move together, so each meets more than its own curvature
MOST_RISE, LIMITED_RISE = 3.0, 0.3  # what centring may cost, as a multiple of the error
RETREAT, MOST_RETREATS = 10.0, 12
OVERRUN = 0.5  # of its size: a row that is broken by this much shows that the rounds swing, and do not settle
NEAR = 0.01  # of its size: a row that is nearer to its bound is in the first working set


def head_start(descent: Descent) -> tuple[StandardForm, Iterate] | None:
    """None if the steps end at a point that says nothing about the central path."""
    whole = descent.whole
    is_known = descent.on_rows.any() or descent.on_sums.any()
    has_scalars = whole.problem.start and whole.problem.start.scalars
    if (whole.scalars or whole.sum_limits) and not (is_known or has_scalars):
        return None  # from afar, the steps end too far from such limits to be of use
    if not (whole.scalars or is_known):  # the penalties need the curvature, which a first guess does not show
        descent.round(ROUND_STEPS // 2, least_gain=LEAST_GAIN)
    if whole.problem.limits and not descent.curvature().any():
        return None
    for done in range(1, MOST_ROUNDS + 1):
        descent.round(ROUND_STEPS, stiffness=1.0 if done == 1 else None, least_gain=LEAST_GAIN)
        if (whole.inequalities(descent.point) > OVERRUN * descent.sizes.inequalities).any():
            return None
        is_settled = max(descent.gain, descent.unsettled() / ERROR_PER_GAIN) < LEAST_GAIN * abs(descent.value)
        if descent.is_stopped or is_settled:
            break
    return _centred(descent)


def _centred(descent: Descent) -> tuple[StandardForm, Iterate] | None:
    """Move each variable and slack by itself to where its complementarity is the same as all others'."""
    whole, v, sizes = descent.whole, descent.point.v, descent.sizes
    rows = whole.inequalities(descent.point)
    form = whole.restricted(np.flatnonzero((rows > -NEAR * sizes.inequalities) | (descent.on_rows > 0)))
    lagrangian, pairs = descent.lagrangian(form, Elastics(form, eliminates=False)), Pairs(form)
    start = lagrangian.at(form.point(v, exact=False))
    value, gradient = start.value, start.gradient
    least_gain = LEAST_GAIN * max(abs(value), ZERO * form.problem.negligible) / 10
    error = ERROR_PER_GAIN * max(descent.gain, least_gain)
    unsettled = descent.unsettled()
    active = int(np.count_nonzero(descent.on_rows) + np.count_nonzero(descent.on_sums))
    mu = max((error + unsettled) / form.columns, unsettled / max(active, FEWEST_ACTIVE))
    error = mu * form.columns

    stiffness = lagrangian.rows.stiffness * (lagrangian.rows.multipliers > 0)
    on_rows = descent.curvature()[: form.stack.rows] + form.by_row(stiffness)
    curvature = descent.squares(form, on_rows, stiffness)
    curvature = CAUTION * np.maximum(curvature, mu / (np.abs(v) + sizes.variables) ** 2)
    near_top = form.upper - v < v - form.lower
    was, slope = np.where(near_top, form.upper - v, v - form.lower), np.where(near_top, -gradient, gradient)
    for _ in range(MOST_RETREATS):
        room = np.minimum(_slack(was, slope, curvature, mu), (form.upper - form.lower) / 2)
        moved = np.where(np.isfinite(was), np.where(near_top, form.upper - room, form.lower + room), v)
        point = form.point(moved)
        if lagrangian.at(point).value <= value + (LIMITED_RISE if form.problem.limits else MOST_RISE) * error:
            bounds = [
                np.where(near_top, moved - form.lower, room)[pairs.with_lower],
                np.where(near_top, room, form.upper - moved)[pairs.with_upper],
            ]
            values = np.append(form.inequalities(point), form.smooth_sums(point)[1:])
            known = np.append(lagrangian.rows.multipliers, descent.on_sums)
            spare = _slack(-values, known, np.append(lagrangian.rows.stiffness, descent.sum_stiffness), mu)
            # A slack far below what its row must still move would block the steps.
            slacks = np.concatenate([*bounds, np.maximum(spare, values)])
            iterate = Iterate(point, slacks, mu / np.concatenate([*bounds, spare]))
            return (form, iterate) if np.isfinite(iterate.mu) else None
        curvature *= RETREAT  # rows that were flat have begun to cost
    return None


def _slack(slack: Vector, slope: Vector | float, curvature: Vector | float, mu: float) -> Vector:
    """The positive `s` with `s * (slope + curvature * (s - slack)) = mu`."""
    at_zero = slope - curvature * slack
    larger = (np.abs(at_zero) + np.sqrt(at_zero**2 + 4 * curvature * mu)) / 2
    return np.where(at_zero > 0, mu / larger, larger / curvature)
