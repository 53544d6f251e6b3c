"""The methods that the engine serves, and what they tell of each goal."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from rtplugin.evaluation.assess import is_met
from rtplugin.methods.correction import on_final_dose, usual_and_spare_margins
from rtplugin.methods.goals.goal import LOWER_SLACK, UPPER_SLACK, Goal, pursued_goals
from rtplugin.methods.goals.indices import index_goals
from rtplugin.methods.goals.preferences import SmoothPreferences, linear_preferences
from rtplugin.methods.goals.pursuit import GOAL_MARGIN, LIMIT_MARGIN, Beamlets, Pursuit, open_fields
from rtplugin.methods.goals.relaxation import proved_bounds
from rtplugin.methods.goals.step import Preferences, Step
from rtplugin.methods.goals.wishlist import Stopped, Wishlist
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.terms import judged
from rtplugin.model.criteria import Constraint
from rtplugin.model.regions import Region
from rtplugin.model.uncertainty import shifted_labels
from rtplugin.protocol.requests import Criterion
from rtplugin.results.result import RankedGoal
from rtplugin_converters.geometry import Floats
from rtplugin_solver.linalg.packed import Packed, Sampled
from rtplugin_solver.solution import Solution

SERIAL = re.compile(
    r"^(?!.*(vocal|sperm|para.?spinal)).*(cord|spinal|myel|medull|brain.?stem|hirnstamm|optic|chiasm)",
    re.IGNORECASE,
)
SMALL_CC, SMALL_PERCENT = 2.0, 2.0
RULE = (
    "The goals could not all be met, so they were ranked: first the cord, brainstem, optic pathway and any "
    "organ's highest dose, then the targets, then the rest. Give goals a `priority` to rank them yourself."
)
MOST_BLOCKERS, MOST_CHOICES = 3, 20  # in the verdict; and of the points that stored limits exclude


def wishlist(task: Task) -> Outcome:
    goals, targets = ranked_goals(task), {region.label for region in task.regions if region.is_target}
    # The preferences draw a target to its prescription, which is better than as high as can be.
    sufficient = {
        goal: goal.bound
        if goal.asked.sufficient is None and task.protocol.safeguards and goal.structure in targets
        else goal.asked.sufficient
        for goal in goals
    }
    outcome = _pursued(task, goals, sufficient)
    slack = {"upper_slack": UPPER_SLACK, "lower_slack": LOWER_SLACK}
    return replace(outcome, details=slack) if outcome.solution.feasible else outcome


def goals_alone(task: Task) -> Outcome:
    """In the usual ranks. The objective is that of `slpm`: the worst miss, and the protocol's own costs."""
    goals = ranked_goals(task)
    return _with_worst_miss(task, goals, _pursued(task, goals, {goal: goal.bound for goal in goals}))


def within_counts(task: Task, counted: Sequence[Constraint]) -> Solution:
    """The least costs under the dose-volume limits of a stored problem, as far as choosing points finds."""
    task = replace(task, criteria=[each for each in task.criteria if each not in counted])
    if not (best := task.solve(task.problem([]))).feasible:
        return best
    goals = [Goal(each.structure, each.asked, each.rows) for each in counted]
    wishes = Wishlist(Pursuit(task, Beamlets(), best.x), goals, None, None)
    try:
        held = Step(task, [goal.at(role="held") for goal in goals], None, is_closing=True)
        if not wishes.pursuit.solve(held).is_solved:
            wishes.meet()
        if wishes.missed:  # which proves nothing about other choices
            return replace(best.disowned(), status="stalled")
        wishes.held = {goal: [goal.at(role="held")] for goal in goals}
        best = wishes.close(task, None)
        for _ in range(MOST_CHOICES):  # the plan suits the points chosen from it, so it can only get better
            earlier, best = best, wishes.close(task, None)
            if earlier.objective - best.objective <= 10 * task.settings.tolerance * abs(best.objective):
                break
    except Stopped as stopped:
        return _told(task, wishes, stopped.args[0], {}).solution
    return replace(best, status="locally_optimal", gap=math.inf)


def ranked_goals(task: Task, indices: bool = True) -> list[Goal]:
    """By their priorities or, if the protocol gives none, as is usual. With a `scale`, all are one rank."""
    asked = [(region, goal, region.rows) for region, goal in pursued_goals(task)]
    criteria = [goal for region in task.regions for goal in (region.checked or region.request).goals]
    last = 1 + max((c.priority or 0 for c in (*criteria, *(g.asked for g in task.stored_goals))), default=0)

    def rank(region: Region, goal: Criterion, is_index: bool = False) -> int:
        if task.protocol.method == "wishlist":
            return goal.priority or last
        return 1 if shares_misses(task) else 3 if is_index else _usual_rank(region, goal)

    goals = [Goal(region.label, goal, rows, rank(region, goal)) for region, goal, rows in asked]
    goals += [
        Goal(each.structure, each.asked, each.rows, each.asked.priority or last) for each in task.stored_goals
    ]
    if task.uncertainty:  # of set-up errors: under each, every goal holds as a whole
        errors = [Packed(each.local, task.model.dosed, each.spread) for each in task.uncertainty.phases[1:]]
        goals += [
            Goal(
                label,
                goal,
                replace(rows, matrix=Sampled(rows.matrix.operator, packed)),
                rank(region, goal),
                error=n,
            )
            for region, goal, rows in asked
            for n, (label, packed) in enumerate(zip(shifted_labels(region.label), errors, strict=True))
        ]
    if indices:
        goals += [
            Goal(r.label, goal, rows, rank(r, goal, True), is_index=True)
            for r, goal, rows in index_goals(task)
        ]
    return goals


def shares_misses(task: Task) -> bool:
    is_scaled = any(goal.scale != 1 for region in task.regions for goal in region.request.goals)
    return is_scaled and task.protocol.method != "wishlist"


def _usual_rank(region: Region, goal: Criterion) -> int:
    if region.is_target:
        return 2
    tail = goal.metric.tail(goal.upper, goal.bound, region.volume_cc)
    is_highest = (
        tail and tail.share <= min(max(SMALL_CC / region.volume_cc, SMALL_PERCENT / 100), 0.2) + 1e-12
    )
    is_serial = any(map(SERIAL.search, (region.structure.name, *region.request.names)))
    return 1 if is_serial or (is_highest and region.structure.role != "body") else 3


def _pursued(task: Task, goals: Sequence[Goal], sufficient: dict[Goal, float | None]) -> Outcome:
    protocol, has_targets = task.protocol, any(region.asked_gy for region in task.regions)
    is_smooth = protocol.safeguards and protocol.solver != "simplex"
    needs_guide = has_targets and (is_smooth or any(goal.excludes_points for goal in goals))
    guide = SmoothPreferences(task) if needs_guide else None
    pursuit = Pursuit(task, Beamlets(), task.start.x if task.start else open_fields(task))
    goals = [*goals, *(guide.extremes() if guide and is_smooth else ())]
    wishes = Wishlist(pursuit, goals, guide, guide if is_smooth else None, shares_misses(task))
    try:
        wishes.meet()
        bounds = proved_bounds(wishes.pursuit.task, wishes)
        wishes.improve(sufficient)
    except Stopped as stopped:
        return _told(wishes.pursuit.task, wishes, stopped.args[0], {})

    # Without safeguards, a last step that sought a best value has decided the plan, and its weights prove so.
    is_decided = (
        wishes.last and wishes.best and not (protocol.safeguards or task.has_costs or task.influence.final)
    )
    if wishes.last and is_decided and any(goal in wishes.best for goal in _last_rank(wishes, sufficient)):
        return _told(task, wishes, wishes.last, bounds)
    closing = wishes.preferences or (None if task.has_costs else linear_preferences)
    if task.influence.final and wishes.last:
        wishes.pursuit.correct()
    has_arcs = bool(protocol.beams and protocol.beams.arcs)
    may_skip = not (wishes.solves_ranks or task.has_costs)
    if is_smooth and guide:
        is_last = may_skip and bool(wishes.missed or not wishes.is_convex)
        wishes.settle(is_last, is_start=not (is_last or (may_skip and has_arcs)))
    task, x = wishes.pursuit.task, wishes.pursuit.x
    is_local = (
        has_arcs or not wishes.is_convex or not all(task.on_model(goal).is_met(x) for goal in wishes.missed)
    )
    if may_skip and is_local and wishes.is_met([]):
        # Whatever a solve proved of one choice of points would not be claimed.
        found = Solution(
            "locally_optimal", True, x, {}, 0.0, math.inf, {}, (), estimate=wishes.pursuit.estimate
        )
        outcome = replace(
            _told(task, wishes, found, bounds), resumed=partial(_closed, wishes, closing, bounds)
        )
        return replace(outcome, task=task, correction=tuple(wishes.pursuit.differences))
    choices = [task.margins]
    if is_smooth and task.influence.final and not task.has_costs:  # so that one solve does
        choices = usual_and_spare_margins(task, x, GOAL_MARGIN, LIMIT_MARGIN)
    outcomes = []
    for margins in choices:
        trial, own = wishes.copied(), replace(task, margins=margins)
        outcome = _closed(trial, closing, bounds, own)
        outcomes.append(replace(outcome, task=own, correction=tuple(trial.pursuit.differences)))
        if task.is_out_of_time or (outcome.solution.is_solved and trial.keeps_all(own)):
            break
    return max(reversed(outcomes), key=lambda each: each.solution.is_solved)


def _last_rank(wishes: Wishlist, sufficient: dict[Goal, float | None]) -> list[Goal]:
    improved = [
        g for g in wishes.goals if g not in wishes.missed and sufficient[g] != g.bound
    ] or wishes.goals
    return [goal for goal in improved if goal.priority == improved[-1].priority]


def _closed(
    wishes: Wishlist,
    preferences: Preferences | None,
    bounds: dict[Goal, float | None],
    task: Task,
    is_resumed: bool = False,
) -> Outcome:
    """Further rounds of the correction take only this step again, on the same points, so they converge."""
    wishes.pursuit.task = task
    if is_resumed:
        wishes.pursuit.corrected_at = wishes.pursuit.x
    try:
        solution = wishes.close(task, preferences, is_resumed)
    except Stopped as stopped:
        solution = stopped.args[0]
    outcome = _told(task, wishes, solution, bounds)
    return replace(outcome, resumed=partial(_closed, wishes, preferences, bounds, is_resumed=True))


def _told(task: Task, wishes: Wishlist, solution: Solution, bounds: dict[Goal, float | None]) -> Outcome:
    x = wishes.pursuit.x
    if not solution.is_solved:
        if solution.status == "unbounded" or any(Step(replace(task, margins={}), [], None).score(x)):
            return Outcome(solution)
        status = solution.status if solution.status.endswith("limit") else "stalled"  # `x` refutes any other
        objective = solution.objective if math.isfinite(solution.objective) else 0.0
        solution = replace(
            solution, status=status, feasible=True, x=x, objective=objective, gap=math.inf, estimate=None
        )
        wishes.weights = {}
    goals = [goal for goal in wishes.listed if not goal.is_index]  # an index has its own verdict
    story = tuple(_ranked_goal(task, wishes, goal, x, bounds.get(goal)) for goal in goals)
    missed = [goal for goal, told in zip(goals, story, strict=True) if not told.met]
    missed += [goal for goal in wishes.missed if goal.is_index and not task.on_model(goal).is_met(x)]
    is_local = any(not goal.asked.is_convex for goal in missed) or (missed and not wishes.solves_ranks)
    if solution.is_solved and (is_local or not wishes.is_convex):
        solution = replace(solution, status="locally_optimal", gap=math.inf)
    remark = " ".join(_sentence(told) for told in story if not told.met) if solution.is_solved else ""
    return Outcome(solution, remark=remark, wishlist=story)


def _ranked_goal(task: Task, wishes: Wishlist, goal: Goal, x: Floats, proved: float | None) -> RankedGoal:
    as_typed, typed = goal.asked.as_typed, task.on_model(goal).typed
    reached, best, held = typed.value(x), wishes.best.get(goal), wishes.held.get(goal)
    theirs = task.case.weights * task.repeats if task.stored_goals and task.case.weights is not None else None
    met = is_met(typed.asked, reached)
    if goal.asked.typed and goal.rows.others.has_background:  # each point has a conversion of its own
        best = held = proved = None
    if proved is not None and (met or typed.asked.excess(reached) < typed.asked.excess(as_typed(proved))):
        proved = None  # it was for an earlier correction of the dose
    return RankedGoal(
        priority=goal.priority,
        structure=goal.structure,
        goal=typed.text,
        unit=typed.metric.unit,
        asked=typed.bound,
        best=None if best is None else min(as_typed(best), reached, key=typed.asked.excess),
        held=as_typed(held[0].bound) if held else None,
        reached=reached,
        met=met,
        weight=wishes.weights.get(goal),
        blockers=() if met else wishes.blockers.get(goal, ()),
        reference=None if theirs is None else typed.value(theirs),
        proved=None if proved is None else as_typed(proved),
    )


def _sentence(goal: RankedGoal) -> str:
    names = "; ".join(
        f"{each.structure} {each.limit} ({each.rate(goal)})" for each in goal.blockers[:MOST_BLOCKERS]
    )
    sentence = f"{goal.structure} {goal.goal} is missed{f', held back by {names}' if names else ''}."
    if goal.proved is not None:
        sentence += (
            " It cannot be met: no plan that keeps the limits and the goals above it does better than "
            f"{goal.proved:.4g} {goal.unit}".rstrip()
            + "."
        )
    return sentence


def _with_worst_miss(task: Task, goals: Sequence[Goal], outcome: Outcome) -> Outcome:
    if not outcome.solution.feasible:
        return outcome
    x, resumed = outcome.solution.x, outcome.resumed
    own = on_final_dose(outcome.task or task, task.influence.completed(x))
    t = max((own.on_model(goal).miss(x) for goal in goals if not goal.is_index), default=0.0)
    costs = judged(own.costs, x).objective + task.protocol.fluence.cost / task.repeats * x.sum()
    is_ranked = bool(outcome.remark) and len({goal.priority for goal in outcome.wishlist}) > 1
    return replace(
        outcome,
        solution=replace(outcome.solution, objective=t + float(costs)),
        details={"t": [t]},
        remark=f"{RULE} {outcome.remark}" if is_ranked else outcome.remark,
        wishlist=outcome.wishlist if outcome.remark else (),
        resumed=resumed and (lambda later: _with_worst_miss(later, goals, resumed(later))),
    )
