"""Plan on a matrix plus a constant, until that agrees with the final dose (Siebers et al. 2002).

The constant is the final dose of the last weights, less the matrix's. It keeps each problem convex. Since it
lags by a round, each limit and goal is tightened by what the two doses last disagreed on it.

A linear program can jump between distant optima, and never agree. A trust region then limits how far each
weight may rise. Its radii have a finite sum, and weights are not negative, so the rounds converge.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rtplugin.evaluation.assess import is_met
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.terms import binding_limits
from rtplugin.metrics.dose import Distribution
from rtplugin.model.criteria import Constraint
from rtplugin.model.uncertainty import shifted_labels
from rtplugin_converters.geometry import Floats
from rtplugin_solver.outcome import Status
from rtplugin_solver.problem import Estimate

AGREED, NEARLY = 0.005, 0.01  # root mean square in the targets, as a share of their dose
ROUGH = 3e-3  # the tolerance until the two doses nearly agree
MOST_ROUGH_ROUNDS, MOST_ROUNDS = 4, 9
CAUTION, LEAST_MARGIN = 1.5, 2e-4  # times the last disagreement; and of the bound's dose
LEAST_SHIFTED_GY, MOST_SHIFTED_GY = 0.1, 3.0  # of a margin for a set-up error
SPARE_USED = 0.7
RADIUS = 3.0  # times the last difference, as a share of each weight plus the mean weight
NOT_AGREED = "The final dose and the matrix did not come to agree, so the plan is not proved optimal."
TRUSTED = "To agree with the final dose, no weight was let rise far above that of the round before."
GOAL_LOST = "The final dose misses a goal that the matrix met."
NOT_KEPT = "The final dose and the matrix did not agree closely enough to keep every limit."


@dataclass(frozen=True, eq=False)
class Correction:
    offset_gy: Floats | None = None  # by row of the matrix
    margins: Mapping[tuple[str, str], float] = field(default_factory=dict)  # by structure and criterion


def corrected(
    task: Task, method: Callable[[Task], Outcome], known: Correction | None = None
) -> tuple[Task, Outcome, Correction]:
    """The task that is returned has the final dose at the outcome's weights."""
    correction, differences = known or Correction(), list[float]()
    if task.influence.final is None:
        return task, _solved(task, method), correction
    # The engine for goals has corrected the dose before its solve, unless that has costs to lower.
    is_rough = not (task.protocol.ranks_goals and task.protocol.safeguards) or task.has_costs
    start, radius = task.start, math.inf
    outcome: Outcome | None = None
    said, found = len(task.warnings), list[float]()
    for done in range(1, MOST_ROUNDS + 1):
        tolerance = max(task.settings.tolerance, ROUGH * is_rough)
        x = outcome.solution.x if outcome and radius < math.inf else None
        own = replace(
            task.with_offset(correction.offset_gy),
            start=start,
            margins=correction.margins,
            settings=replace(task.settings, tolerance=tolerance),
            trust_region=np.inf if x is None else x + radius * (x + x.mean()),
        )
        del task.warnings[said:]  # the round before has said the same
        earlier, outcome = outcome, _solved(own, method)
        if outcome.task:
            own, differences = outcome.task, [*outcome.correction]
        if outcome.resumed:
            method, said = outcome.resumed, len(task.warnings)
        solution = outcome.solution
        if not solution.feasible:
            # Only the corrected matrix, with no margin or trust region, can show that there is no plan.
            is_final = correction.offset_gy is not None and not correction.margins and radius == math.inf
            if solution.status == "infeasible" and not is_final and done < MOST_ROUNDS:
                offset_gy = (
                    _offset_gy(task, solution.x) if correction.offset_gy is None else correction.offset_gy
                )
                correction, outcome, radius = Correction(offset_gy), earlier, math.inf
                continue
            if earlier is None or (solution.status == "infeasible" and is_final):
                return replace(own, settings=task.settings), outcome, correction
            status = "stalled" if solution.status == "infeasible" else solution.status
            outcome = replace(earlier, solution=replace(earlier.solution, status=status, gap=math.inf))
            solution = outcome.solution
        offset_gy = _offset_gy(task, solution.x)
        if task.uncertainty and task.protocol.has_goals_alone:
            task = replace(task, uncertainty=task.uncertainty.corrected_at(solution.x))
        final = task.with_offset(offset_gy)
        found.append(gap := difference(own, final, solution.x))
        margins, is_kept = _margins(own, final, solution.x, is_rough)
        for key, gy in () if gap > NEARLY else _shifted_excess(own, outcome):
            margins[key] = min(own.margins.get(key, 0.0) + CAUTION * gy + LEAST_SHIFTED_GY, MOST_SHIFTED_GY)
            is_kept = False
        correction, start = (
            Correction(offset_gy, margins),
            outcome.restart or solution.estimate or Estimate(solution.x),
        )
        is_agreed = gap <= AGREED and tolerance == task.settings.tolerance
        if not solution.is_solved or (is_kept and is_agreed):
            break
        is_slow = done >= MOST_ROUGH_ROUNDS or gap > min(found[:-1], default=math.inf)
        if radius < math.inf or (gap > AGREED and is_slow):
            radius = min(RADIUS * max(gap, AGREED), radius / 2)
        is_rough &= gap > NEARLY and done < MOST_ROUGH_ROUNDS
    assert outcome
    if outcome.solution.is_solved and not is_agreed:
        outcome = _unproved(outcome, "stalled", NOT_AGREED)
    elif outcome.solution.is_solved and not is_kept:
        outcome = _unproved(outcome, "locally_optimal", GOAL_LOST)
    elif outcome.solution.is_solved and np.isfinite(own.trust_region).any():
        outcome = _unproved(outcome, "locally_optimal", TRUSTED)
    return *_within_limits(final, replace(outcome, correction=(*differences, *found))), correction


def _unproved(outcome: Outcome, status: Status, why: str) -> Outcome:
    solution = replace(outcome.solution, status=status, gap=math.inf)
    return replace(outcome, solution=solution, remark=f"{outcome.remark} {why}".strip(), binding=())


def on_final_dose(task: Task, x: Floats) -> Task:
    """With the constant that makes the matrix exact for these weights."""
    return task.with_offset(_offset_gy(task, x)) if task.influence.final else task


def _solved(task: Task, method: Callable[[Task], Outcome]) -> Outcome:
    outcome = method(task)
    outcome = replace(
        outcome, solution=replace(outcome.solution, x=task.influence.completed(outcome.solution.x))
    )
    is_optimal = outcome.solution.status == "optimal"
    return (
        replace(outcome, binding=binding_limits(task.constraints, outcome.solution))
        if is_optimal
        else outcome
    )


def _offset_gy(task: Task, x: Floats) -> Floats:
    return task.model.correction_to(task.influence.dose(x), x)


def difference(own: Task, final: Task, x: Floats) -> float:
    """In the target where it is largest; with no target, in the hottest structure."""
    regions = list(zip(own.regions, final.regions, strict=True))
    pairs = [(a.rows.at(x), b.rows.at(x)) for a, b in regions if a.is_target]
    pairs = (
        pairs or sorted(((a.rows.at(x), b.rows.at(x)) for a, b in regions), key=lambda p: p[1].mean_gy)[-1:]
    )
    return max(
        (math.sqrt(a.mean_of((a.dose_gy - b.dose_gy) ** 2)) / (b.mean_gy or 1.0) for a, b in pairs),
        default=0.0,
    )


def _margins(own: Task, final: Task, x: Floats, is_rough: bool) -> tuple[dict[tuple[str, str], float], bool]:
    """For the next round; and whether the final dose keeps all that the matrix's does."""
    margins, is_kept = dict(own.margins), True
    for planned, given in zip(own.bounds, final.bounds, strict=True):
        key, asked = (planned.structure, planned.text), planned.asked
        expected, found = planned.rows.at(x), given.rows.at(x)
        is_lost = is_met(asked, asked.metric.value(expected)) and not is_met(asked, asked.metric.value(found))
        difference = abs(_excess(planned, found) - _excess(planned, expected))
        earlier = 0.0 if is_rough else own.margins.get(key, 0.0)
        # A difference is smaller in each round than in the one before, but a lost bound shows that it is not.
        margin = max(difference * (CAUTION if is_lost and not is_rough else 0.7), earlier * (1 + is_lost))
        margins[key], is_kept = max(margin, LEAST_MARGIN * abs(asked.level)), is_kept and not is_lost
    return margins, is_kept


def _shifted_excess(task: Task, outcome: Outcome) -> list[tuple[tuple[str, str], float]]:
    """The goals that a set-up error's final dose misses by more than the method's `t`, and by how much.

    The method knows those doses only nearly.
    """
    if not (task.uncertainty and task.uncertainty.shifted):
        return []
    allowed = max(float(np.ravel(np.asarray(outcome.details["t"]))[-1]), 0.0)
    doses_gy, found = [dose(outcome.solution.x) for dose in task.uncertainty.shifted], []
    for region in task.regions:
        samples, earlier_gy = region.samples, task.model.others.at(region.samples).background_gy
        for label, gy in zip(shifted_labels(region.label), doses_gy, strict=True):
            dose = Distribution(samples.operator @ gy + earlier_gy, samples.volumes_cc)
            for goal in region.request.goals:
                excess = goal.sign * (_excess(Constraint(label, goal, region.rows), dose) - goal.level)
                if (gy_over := excess - allowed * goal.scale) > 0:
                    found.append(
                        ((label if task.protocol.has_goals_alone else region.label, goal.text), gy_over)
                    )
    return sorted(found)


def usual_and_spare_margins(
    task: Task, x: Floats, of_goals: float, of_limits: float
) -> list[Mapping[tuple[str, str], float]]:
    """These shares of each bound; and, should those leave no plan, what the weights spare of them."""
    usual, spare, limits = {}, {}, set(task.stated_constraints)
    for each in task.bounds:
        key, room = (
            (each.structure, each.text),
            each.sign * (each.asked.level - _excess(each, each.rows.at(x))),
        )
        most = (of_limits if each in limits else of_goals) * abs(each.asked.level)
        usual[key] = most if room > -most else 0.0  # or it is missed
        spare[key] = float(np.clip(room * SPARE_USED, 0, usual[key]))
    return [usual, spare]


def _excess(constraint: Constraint, dose: Distribution) -> float:
    """In the unit of the criterion's `level`."""
    asked = constraint.asked
    if asked.metric.is_dose_volume and (point := asked.metric.on_histogram(asked.bound, dose.volume_cc)):
        return dose.lowest_in_hottest(float(np.clip(point[1], 0, 1)) * dose.volume_cc)
    return asked.metric.value(dose)


def _within_limits(task: Task, outcome: Outcome) -> tuple[Task, Outcome]:
    """A plan that still breaks a limit is scaled down to it, or else is none."""
    solution, limits = outcome.solution, [each for each in task.stated_constraints if each.metric.of_dose]
    if task.protocol.method == "elastic" or task.protocol.super_pixels:  # whose limits may give
        limits = []
    broken = [each for each in limits if not is_met(each.asked, each.value(solution.x))]
    if broken:
        x = solution.x * min(each.bound / each.value(solution.x) if each.sign > 0 else 1.0 for each in broken)
        task, status = on_final_dose(task, x), "stalled" if solution.is_solved else solution.status
        solution = replace(solution, x=x, status=status, gap=math.inf)
        if not all(is_met(each.asked, each.value(x)) for each in task.stated_constraints):
            solution = solution.disowned()
        outcome = replace(outcome, solution=solution, remark=NOT_KEPT if status == "stalled" else "")
    return task, outcome.judged_on(task)
