"""Proof that a goal cannot be met, by a convex relaxation of the dose-volume goals.

If at most a share `s` of the points lies beyond a level, and none beyond an end, then their mean excess over
the level is at most `s` times the distance between the two. That is convex in the dose, the level and `s`.
"""

import math
from dataclasses import replace

import numpy as np

from rtplugin.methods.goals.goal import Goal
from rtplugin.methods.goals.step import TYPICAL_MISS_GY
from rtplugin.methods.goals.wishlist import Wishlist
from rtplugin.methods.task import Task
from rtplugin.metrics.dose_volume import CcAtDose
from rtplugin.metrics.statistics import Max
from rtplugin_solver.feasibility import relaxed
from rtplugin_solver.problem import Hinges, Limit, Linear, Scalar, SumLimit

TOLERANCE = 0.03  # of the miss, or of a Gy
TIME_SHARE, LEAST_SECONDS = 0.15, 10.0  # of the time so far, for the proofs: they change no plan
MOST_COLUMNS = 4000  # with more, a proof takes several times as long as the plan


def proved_bounds(task: Task, wishes: Wishlist) -> dict[Goal, float | None]:
    if task.columns > MOST_COLUMNS:
        return {}
    seconds = min(task.seconds + max(TIME_SHARE * task.seconds, LEAST_SECONDS), task.settings.time_limit)
    task = replace(task, settings=replace(task.settings, time_limit=seconds))
    return {goal: _proved(task, goal, wishes) for goal in wishes.missed if not task.is_out_of_time}


def _proved(task: Task, goal: Goal, wishes: Wishlist) -> float | None:
    """A value beyond its bound that no plan betters, which keeps the limits and the higher ranks."""
    higher = [each for g, held in wishes.held.items() if g.priority < goal.priority for each in held]
    miss = Scalar(TYPICAL_MISS_GY if goal.metric.unit else abs(goal.bound) or 1.0)
    if goal.is_index or not (limits := _relaxed(task, goal, miss)):
        return None
    limits += [limit for each in higher if not each.is_index for limit in _relaxed(task, each)]
    problem = task.problem([Linear(scalars={miss: 1.0})], limits, negligible=1.0, costs=False)
    problem = replace(problem, start=None, cutoff=task.settings.feasibility)
    if (solution := task.solve(problem, TOLERANCE)).status != "infeasible":
        return None  # the relaxation meets it
    solution = task.solve(replace(problem, cutoff=None, start=solution.estimate), TOLERANCE)
    least = solution.objective - solution.gap * max(abs(solution.objective), 1.0)
    return goal.bound + goal.asked.worse * least if solution.status == "optimal" and least > 0 else None


def _relaxed(task: Task, goal: Goal, miss: Scalar | None = None) -> list[Limit]:
    """What the goal implies. `miss` is in the unit of its bound."""
    goal = task.on_model(goal)
    if goal.asked.is_convex:
        limit, *ties = goal.stated()
        return [relaxed(limit, miss) if miss else limit, *ties]
    end_gy = _ceiling_gy(task, goal) if goal.sign > 0 else 0.0
    if not (goal.metric.is_dose_volume and goal.excludes_points and goal.tail and math.isfinite(end_gy)):
        return []
    rows, share, width_gy = goal.rows, goal.tail.share, goal.sign * (end_gy - goal.level)
    beyond, scalars = rows.beyond(goal.sign, goal.level), {}
    if miss and isinstance(goal.metric, CcAtDose):
        scalars = {miss: -width_gy / (100 if goal.metric.unit == "%" else rows.volumes_cc.sum())}
    elif miss:
        beyond, scalars = replace(beyond, scalars={miss: -1.0}), {miss: share}
    return [SumLimit([Hinges(beyond, rows.shares), Linear(scalars=scalars)], share * width_gy)] * (
        width_gy > 0
    )


def _ceiling_gy(task: Task, goal: Goal) -> float:
    """The most that the upper limits on points allow any of the goal's."""
    if goal.rows.others.has_background:  # which the ceilings give way to
        return math.inf
    operator = goal.rows.matrix.operator
    ceilings_gy, own_gy = np.full(operator.shape[1], np.inf), math.inf
    for limit in (c for c in task.constraints if isinstance(c.metric, Max) and c.metric.of_dose):
        if limit.rows.matrix is goal.rows.matrix:
            own_gy = min(own_gy, limit.bound)
        elif limit.rows.matrix.packed is goal.rows.matrix.packed:
            read = limit.rows.matrix.operator
            np.minimum.at(ceilings_gy, read.indices[read.data >= 1], limit.bound)
    return min(own_gy, float(ceilings_gy[operator.indices].max(initial=0)))
