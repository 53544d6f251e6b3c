"""Goals alone: a quick search chooses the points to give up, and the interior-point method ends on the rest.

Each goal has a miss of its own, below `t` and with a small cost, so that a conflict leaves the others met.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from converters.geometry import Floats
from rtplugin.methods.dose_volume import safeguards
from rtplugin.methods.dose_volume.safeguards import ENOUGH_GY, TYPICAL_MISS_GY
from rtplugin.methods.dose_volume.tails import pursued_goals, tail_of
from rtplugin.methods.quantities import DoseQuantity
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.terms import judged
from rtplugin.protocol.model import Criterion
from rtplugin.regions import Region
from solver.arrays import Flags
from solver.descent import Descent
from solver.feasibility import relaxed
from solver.problem import Estimate, Limit, Linear, Problem, Rows, Scalar, SumLimit
from solver.solution import Solution

# Beside a Gy of `t`: a Gy by which every goal is missed, which must not outweigh it, and the preferences.
ALL_MISSES_COST, PREFERENCE_COST = 0.9, 0.02
FIRST_STEPS, STEPS, MOST_ROUNDS = 15, 20, 12
CLEAR_ROUNDS, CLEAR_MISS_GY = 6, 1.5  # after so many rounds, a miss this large is a conflict
GOAL_MARGIN, LIMIT_MARGIN = (
    0.004,
    0.01,
)  # of each bound: the search wanders round its bounds, so it aims this far inside them
SPARE_SHARE = 0.2  # of the volume that a goal may give up: likewise kept back, in the first rounds
# A small miss that is falling fast is worth another choice of points, and weaker preferences.
WITHIN_REACH_GY, GAIN, YIELD = 0.5, 0.7, 0.3
ROUGH = 0.1  # the tolerance until that is decided
CAUSE = 0.01  # the least share of the miss for which a goal or limit is named


@dataclass(eq=False)
class Goal:
    region: Region
    criterion: Criterion
    share: float  # of the volume, which may lie beyond `dose_gy`; 1 if the goal is on the whole
    dose_gy: float

    def __post_init__(self) -> None:
        self.sign, self.miss = 1 if self.criterion.upper else -1, Scalar(TYPICAL_MISS_GY, -ENOUGH_GY)

    @cached_property
    def limit(self) -> Limit:
        rows = self.region.rows
        if self.share < 1:
            limit: Limit = Rows(rows.matrix, self.sign, -self.sign * self.dose_gy)
        elif self.criterion.metric.kind == "geud":
            [limit] = DoseQuantity(rows, self.criterion.metric).bounded(self.sign, self.dose_gy)
        else:
            limit = SumLimit([Linear(self.sign * rows.mean)], self.sign * self.dose_gy)
        return relaxed(limit, self.miss, self.criterion.scale)

    def given_up(self, excess: Floats, part: float = 1.0) -> Flags:
        """The points with the most excess, as far as this part of what the goal allows."""
        shares, worst = self.region.rows.shares, np.zeros(len(excess), bool)
        # The point that completes the hottest share is the one that is read.
        is_read = self.criterion.upper and self.criterion.metric.unit == "Gy"
        allowed = part * self.share * (1 - 1e-9 if is_read else 1 + 1e-12)
        count = math.ceil(4 * allowed * len(excess)) + 100
        while True:  # sorting all points would take as long as several steps
            order = np.argpartition(-excess, min(count, len(excess)) - 1)[:count]
            order = order[np.argsort(-excess[order], kind="stable")]
            fits = shares[order].cumsum() <= allowed
            if not fits[-1] or count >= len(excess):
                worst[order[fits]] = True
                return worst
            count *= 4

    def missed_by(self, x: Floats, dose_gy: Floats) -> float:
        """In units of `t`. `dose_gy` is that of the model's voxels."""
        rows = self.region.rows
        if self.share < 1:
            excess = self.sign * (rows.matrix.operator @ dose_gy - self.dose_gy)
            return float(excess[~self.given_up(excess)].max()) / self.criterion.scale
        is_geud = self.criterion.metric.kind == "geud"
        value = DoseQuantity(rows, self.criterion.metric).value(x) if is_geud else rows.mean @ x
        return float(self.sign * (value - self.dose_gy)) / self.criterion.scale


def suits(task: Task) -> bool:
    """Whether the search can steer by everything that the protocol states."""
    criteria = [goal for region in task.regions for goal in region.request.goals]
    pointwise = all(
        c.metric.is_dose_volume or c.metric.kind in ("min", "max", "mean", "geud") for c in criteria
    )
    plain = not (task.uncertainty or task.protocol.solver == "simplex" or any(c.penalty for c in criteria))
    is_free = task.protocol.searches and task.protocol.method == "slpm"
    return is_free and pointwise and plain and any(r.asked_gy > 0 for r in task.regions)


class GoalSearch:
    def __init__(self, task: Task) -> None:
        self.task, self.goals = task, []
        for region, criterion in pursued_goals(task):
            tail = tail_of(criterion, float(region.samples.volumes_cc.sum())) or (1.0, criterion.bound)
            self.goals.append(Goal(region, criterion, *tail))
        self.on_points = [goal for goal in self.goals if 0 < goal.share < 1]
        widest = max((goal.criterion.scale for goal in self.goals), default=1.0)
        self.own_costs = {
            g: ALL_MISSES_COST / len(self.goals) * g.criterion.scale / widest for g in self.goals
        }
        self.preference_cost, self.is_far = PREFERENCE_COST / widest, False
        self.best: Floats | None = None  # the plan within all limits with the least worst miss
        self.best_misses = np.full(len(self.goals), np.inf)
        self.spots: dict[Goal, Flags] = {}  # the points that the next solve gives up
        self._count = sum(len(region.request.goals) for region in task.regions)

    def problem(self, waived: dict[Goal, Flags], start: Estimate | None) -> Problem:
        """Once a plan has met every goal, no preference may cost one. The protocol's own costs may."""
        is_held = self.best_t < 0 and not (self.task.aims or self.task.protocol.fluence.cost)
        self.t = Scalar(TYPICAL_MISS_GY, -ENOUGH_GY, 0.0 if is_held else np.inf)
        costs = {self.t: 1.0, **{goal.miss: cost for goal, cost in self.own_costs.items()}}
        self.limits = {
            goal: replace(goal.limit, waived=waived.get(goal)) if isinstance(goal.limit, Rows) else goal.limit
            for goal in self.goals
        }
        below_t = [SumLimit([Linear(scalars={goal.miss: 1.0, self.t: -1.0})]) for goal in self.goals]
        misses = Linear(constant=ENOUGH_GY * sum(costs.values()), scalars=costs)
        preferences = safeguards.smooth_preferences(self.task, self.preference_cost)
        problem = self.task.problem([misses, *preferences], [*self.limits.values(), *below_t])
        return replace(problem, start=start or problem.start)

    @property
    def best_t(self) -> float:
        return float(self.best_misses.max(initial=-ENOUGH_GY))

    def search(self) -> Estimate | None:
        """Rounds of quasi-Newton steps, until a plan meets every goal or they gain no more."""
        with self.task.descent(self.problem({}, self.task.start or self._open_fields())) as descent:
            if descent is None:
                return self.task.start
            self.consider(descent.x)
            descent.aim_inside(GOAL_MARGIN, LIMIT_MARGIN)
            descent.stiffen()
            for done in range(MOST_ROUNDS):
                self.is_far = done >= CLEAR_ROUNDS and descent.scalar(self.t) > CLEAR_MISS_GY
                if self.best_t < 0 or descent.is_stopped or self.is_far:
                    break
                if done or descent.on_rows.any():
                    self._give_up_worst(descent, 1 - SPARE_SHARE / max(done - 2, 1))
                descent.round(STEPS if done else FIRST_STEPS)
                self.consider(descent.x)
            if self.best_t >= 0 and not descent.is_stopped:
                self._give_up_worst(descent, 1.0)
                self.spots = {
                    goal: descent.waived[descent.span_of(self.limits[goal])] for goal in self.on_points
                }
            return descent.estimate()

    def _open_fields(self) -> Estimate:
        """Equal weights that give the first target its dose, and no misses."""
        target = max(self.task.regions, key=lambda region: region.asked_gy)
        weight = target.asked_gy / (target.rows.mean.sum() or 1.0)
        return Estimate(np.full(self.task.columns, weight), [-ENOUGH_GY] * (len(self.goals) + 1))

    def _give_up_worst(self, descent: Descent, part: float) -> None:
        pressure = descent.pressure()
        for goal in self.on_points:
            span = descent.span_of(self.limits[goal])
            descent.waived[span] = goal.given_up(pressure[span], part)

    def consider(self, x: Floats) -> None:
        """Keep the plan if it is the best so far, once scaled down to any Dmax."""
        task = self.task
        dose_gy = task.model.packed @ x
        values = [(demand, demand.quantity.value(x)) for demand in task.demands]
        factor = min(
            [1.0, *(d.bound / v for d, v in values if d.sign > 0 and d.quantity.unit == "Gy" and v > 0)]
        )
        if factor < 1:
            x, dose_gy = factor * x, factor * dose_gy
        misses = np.array([goal.missed_by(x, dose_gy) for goal in self.goals])
        is_better = self.best is None or misses.max(initial=0) <= self.best_misses.max(initial=0)
        if is_better and all(d.holds(x, task.settings.feasibility) for d in task.demands):
            self.best, self.best_misses = x, misses
            task.count_goals(self._count - int((misses > 0).sum()))

    def spots_of(self, x: Floats) -> dict[Goal, Flags]:
        return {g: g.given_up(g.sign * (g.region.rows.matrix @ x)) for g in self.on_points}

    def causes(self, solution: Solution) -> list[tuple[str, str]]:
        """The goals and limits whose multipliers hold `t` up, the heaviest first."""
        t, shares = solution.scalars[self.t], dict[tuple[str, str], float]()
        for goal, limit in self.limits.items():
            price = solution.prices[limit] * goal.criterion.scale
            shares[goal.region.label, goal.criterion.text] = price - self.own_costs[goal]
        shares |= {(d.structure, d.text): solution.prices[d.limits[0]] for d in self.task.demands}
        return sorted((key for key in shares if t > 0 and shares[key] > CAUSE), key=lambda key: -shares[key])


def searched(task: Task) -> Outcome:
    search = GoalSearch(task)
    start, misses = search.search(), list[float]()
    while True:
        if search.best is not None and search.best_t < 0:
            search.spots = search.spots_of(search.best)
        problem = search.problem(search.spots, start)
        is_last = search.best_t < 0 or search.is_far or len(misses) + 1 >= task.protocol.steps
        solution = task.solve(problem, None if is_last else max(ROUGH, task.settings.tolerance))
        if solution.status == "optimal" and not is_last:
            t = solution.scalars[search.t]
            # With a single cause, nothing but the preferences stands in its way.
            is_hopeful = t < WITHIN_REACH_GY or not search.spots or len(search.causes(solution)) < 2
            if t > 0 and is_hopeful and all(t < GAIN * miss for miss in misses):
                misses.append(t)
                search.consider(solution.x)
                start, search.spots = solution.estimate, search.spots_of(solution.x)
                search.preference_cost *= YIELD
                continue
            if solution.gap > task.settings.tolerance:
                search.consider(solution.x)
                solution = task.solve(replace(problem, resume=solution.checkpoint))
        break
    if solution.feasible:
        search.consider(solution.x)
    if solution.status != "optimal":
        return _cut_short(task, search, solution, misses)
    t = solution.scalars[search.t]
    remark = _conflict(search.causes(solution), t)
    if remark and (task.aims or task.protocol.fluence.cost):
        remark += " The protocol's own costs compete with them."
    return Outcome(_with_objective(task, solution, t), details={"t": [*misses, t]}, remark=remark)


def _cut_short(task: Task, search: GoalSearch, solution: Solution, misses: list[float]) -> Outcome:
    if search.best is None or solution.status == "unbounded":
        return Outcome(solution)
    status = "stalled" if solution.status == "infeasible" else solution.status  # the best plan refutes that
    best = replace(solution, status=status, feasible=True, x=search.best, gap=math.inf, estimate=None)
    return Outcome(_with_objective(task, best, search.best_t), details={"t": [*misses, search.best_t]})


def _with_objective(task: Task, solution: Solution, t: float) -> Solution:
    """As under the paper's model: `t` and the protocol's own costs, without the preferences."""
    own = (
        judged(task.aims, solution.x).objective + task.protocol.fluence.cost / task.repeats * solution.x.sum()
    )
    return replace(solution, objective=t + float(own))


def _conflict(causes: list[tuple[str, str]], t: float) -> str:
    if not causes:
        return ""
    names = "; ".join(f"{structure} {text}" for structure, text in causes)
    return f"Not every goal was met: t is {t:.2f} Gy. These cause the miss, the heaviest first: {names}."
