"""Ranked goals, by the two-phase epsilon-constraint method (Breedveld et al. 2007, 2009).

The first phase meets each rank as far as higher ranks allow. The second improves the goals that are met.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from rtplugin.evaluation.assess import is_met
from rtplugin.methods.dose_volume import safeguards, search
from rtplugin.methods.dose_volume.goal import Goal
from rtplugin.methods.dose_volume.rank_step import Part, RankStep, weighs_preferences
from rtplugin.methods.dose_volume.tails import always_holds, pursued_goals
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.tie_break import mean_dose_outside_targets
from rtplugin.metrics.dose_volume import CcAtDose
from rtplugin.model.criteria import Constraint
from rtplugin.model.regions import Region
from rtplugin.protocol.requests import Criterion
from rtplugin.results.result import Binding, RankedGoal
from rtplugin_converters.geometry import Floats
from rtplugin_solver.problem import Estimate, Linear
from rtplugin_solver.solution import Solution

# The paper's 3 % would let a target's lowest dose fall by 2 Gy.
UPPER_SLACK, LOWER_SLACK = 0.03, 0.005
LEAST_SLACK, LEAST_SHARE = 0.01, 1e-3  # in Gy, % or cc; and of the bound, for a metric with no unit
MOST_BLOCKERS = 3  # in the verdict

SERIAL = re.compile(
    r"^(?!.*(vocal|sperm|para.?spinal)).*(cord|spinal|myel|medull|brain.?stem|hirnstamm|optic|chiasm)",
    re.IGNORECASE,
)
SMALL_CC, SMALL_PERCENT = 2.0, 2.0
RULE = (
    "The goals could not all be met, so they were ranked: first the cord, brainstem, optic pathway and any "
    "organ's highest dose, then the targets, then the rest. Give goals a `priority` to rank them yourself."
)


@dataclass(eq=False)
class Entry:
    constraint: Constraint
    priority: int
    sufficient: float | None
    held: Constraint | None = None  # at the bound that no later step may break
    floor: Constraint | None = (
        None  # for a target's missed V goal, whose volume may be 0: the dose it reached
    )
    best: float | None = None
    is_missed: bool = False
    blockers: tuple[Binding, ...] = ()

    def at(self, bound: float) -> Constraint:
        return Constraint(
            self.constraint.structure, replace(self.constraint.asked, bound=bound), self.constraint.rows
        )

    def with_slack(self, value: float) -> float:
        constraint = self.constraint
        least = LEAST_SLACK if constraint.metric.unit else LEAST_SHARE * (abs(constraint.bound) or 1.0)
        worse = constraint.asked.worse
        return value + worse * max((UPPER_SLACK if worse > 0 else LOWER_SLACK) * abs(value), least)

    def floor_at(self, x: Floats) -> Constraint | None:
        constraint, goal = self.constraint, Goal(self.constraint)
        if constraint.sign > 0 or not isinstance(constraint.metric, CcAtDose):
            return None
        dose_gy = goal.dose_gy - goal.missed_by(x) * constraint.asked.scale
        dose_gy -= max(LOWER_SLACK * dose_gy, LEAST_SLACK)
        asked = replace(constraint.asked, metric=replace(constraint.metric, parameter=dose_gy))
        return Constraint(constraint.structure, asked, constraint.rows) if dose_gy > 0 else None

    @property
    def can_improve(self) -> bool:
        return not self.is_missed and self.sufficient != self.constraint.bound


def wishlist(task: Task) -> Outcome:
    constraints = [(Constraint(r.label, goal, r.rows), r.is_target) for r, goal in pursued_goals(task)]
    constraints += [(constraint, False) for constraint in task.stored_goals]
    last = 1 + max((constraint.asked.priority or 0 for constraint, _ in constraints), default=0)
    entries = []
    for constraint, is_target in constraints:
        # The preferences draw a target to its prescription, which is better than as high as can be.
        usual = constraint.bound if is_target and task.protocol.safeguards else None
        sufficient = usual if constraint.asked.sufficient is None else constraint.asked.sufficient
        entries.append(Entry(constraint, constraint.asked.priority or last, sufficient))
    outcome = Wishlist(task, entries).outcome()
    slack = {"upper_slack": UPPER_SLACK, "lower_slack": LOWER_SLACK}
    return replace(outcome, details=slack) if outcome.solution.feasible else outcome


def usual_ranks(task: Task) -> list[Entry]:
    """For goals alone, if they conflict. Empty if the protocol weighs their misses, or all rank alike."""
    protocol, goals = task.protocol, list(pursued_goals(task))
    is_weighed = any(g.scale != 1 or g.penalty for _, g in goals) or (
        _has_costs(task) and not search.suits(task)
    )
    if is_weighed or task.uncertainty or not protocol.ranks_conflicts:
        return []
    entries = [
        Entry(Constraint(r.label, goal, r.rows), _usual_rank(r, goal), goal.bound) for r, goal in goals
    ]
    return entries if len({entry.priority for entry in entries}) > 1 else []


def by_usual_ranks(task: Task, entries: Sequence[Entry]) -> Outcome:
    """Its objective is still `t`, the worst miss, and the protocol's own costs."""
    outcome = Wishlist(task, entries).outcome()
    if not outcome.solution.feasible:
        return outcome
    if _has_costs(task) and outcome.solution.is_solved and not any(entry.is_missed for entry in entries):
        # The goals do not conflict: the costs outweighed them, as the protocol lets them.
        task.start = None
        return search.searched(task, shares_misses=True) or outcome
    x = outcome.solution.x
    t = max(Goal(entry.constraint).missed_by(x) for entry in entries)
    remark = f"{RULE} {outcome.remark}" if outcome.remark else ""
    return replace(
        outcome, solution=search.with_objective(task, outcome.solution, t), details={"t": [t]}, remark=remark
    )


def _has_costs(task: Task) -> bool:
    return bool(task.costs or task.protocol.fluence.cost)


def _usual_rank(region: Region, goal: Criterion) -> int:
    if region.is_target:
        return 2
    tail = goal.metric.tail(goal.upper, goal.bound, region.volume_cc)
    is_highest = (
        tail and tail.share <= min(max(SMALL_CC / region.volume_cc, SMALL_PERCENT / 100), 0.2) + 1e-12
    )
    is_serial = any(map(SERIAL.search, (region.structure.name, *region.request.names)))
    return 1 if is_serial or (is_highest and region.structure.role != "body") else 3


class Stopped(Exception):
    """Carries the solve that did not end in an optimum."""


class Wishlist:
    def __init__(self, task: Task, entries: Sequence[Entry]) -> None:
        self.task, self.entries = task, entries
        by_priority = sorted(entries, key=lambda entry: entry.priority)
        self.ranks = [list(rank) for _, rank in groupby(by_priority, lambda entry: entry.priority)]
        self.has_costs = _has_costs(task)
        self.x: Floats | None = None  # keeps the limits and every held goal
        self.last: Solution | None = None  # if that is `x`
        self.weights: dict[Entry, float] = {}
        self._last_rank: list[Entry] = []
        self.is_convex = True

    def outcome(self) -> Outcome:
        try:
            for rank in self.ranks:
                is_last = rank is self.ranks[-1] and not any(e.can_improve for e in self.entries if e.held)
                self._meet(rank, is_last)
            improvable = [rank for each in self.ranks if (rank := [e for e in each if e.can_improve])]
            for rank in improvable:
                self._improve(rank, rank is improvable[-1])
            solution = self.last if self.last and self._is_decided(self.last) else self._closed()
        except Stopped as stopped:
            solution = stopped.args[0]
            if self.x is None:
                return Outcome(solution)
            # `x` refutes any other status.
            status = solution.status if solution.status.endswith("limit") else "stalled"
            objective = solution.objective if math.isfinite(solution.objective) else 0.0
            solution = replace(
                solution,
                status=status,
                feasible=True,
                x=self.x,
                objective=objective,
                gap=math.inf,
                estimate=None,
            )
            self.weights = {}
        if solution.is_solved and not self.is_convex:
            solution = replace(solution, status="locally_optimal", gap=math.inf)
        story = tuple(self._told(entry, solution.x) for rank in self.ranks for entry in rank)
        return Outcome(solution, remark=_misses(story) if solution.is_solved else "", wishlist=story)

    def _meet(self, rank: Sequence[Entry], is_last: bool) -> None:
        """The first phase."""
        step, solution = self._step({entry: Part(entry.constraint, "pursued") for entry in rank}, is_last)
        assert self.x is not None
        for entry in rank:
            value = entry.constraint.value(self.x)
            entry.is_missed = not is_met(entry.constraint.asked, value)
            entry.held = entry.at(entry.with_slack(value)) if entry.is_missed else entry.constraint
            if entry.is_missed and solution:
                [goal] = (goal for goal in step.goals if goal.constraint is entry.constraint)
                entry.best, entry.floor = value, entry.floor_at(self.x)
                rates = defaultdict[tuple[str, str, str], float](float)  # a goal can be held in two ways
                for constraint, rate in step.blockers(goal, solution):
                    rates[constraint.structure, constraint.text, constraint.physical_unit] += rate
                entry.blockers = tuple(
                    Binding(name, text, rate, unit) for (name, text, unit), rate in rates.items()
                )

    def _improve(self, rank: Sequence[Entry], is_last: bool) -> None:
        """The second phase."""
        parts = {
            e: Part(e.constraint, "improved")
            if e.sufficient is None
            else Part(e.at(e.sufficient), "pursued", True)
            for e in rank
        }
        try:
            self._step(parts, is_last)
        except Stopped as stopped:
            if stopped.args[0].status != "unbounded":
                raise
            rising = [entry for entry in rank if entry.constraint.sign < 0 and entry.sufficient is None]
            if not rising:
                raise
            for entry in rising:
                entry.sufficient = entry.constraint.bound
                self.task.warnings.append(
                    f"Nothing holds the dose down, so {entry.constraint.structure} {entry.constraint.text} "
                    "is met but not improved. Give it a `sufficient`, or limit a Dmax."
                )
            if rest := [entry for entry in rank if entry.can_improve]:
                self._improve(rest, is_last)
            return
        assert self.x is not None
        for entry in rank:
            value = entry.constraint.value(self.x)
            if entry.sufficient is not None and is_met(entry.at(entry.sufficient).asked, value):
                entry.held = entry.at(entry.sufficient)
            else:
                entry.best = value
                entry.held = entry.at(
                    min(entry.with_slack(value), entry.constraint.bound, key=entry.constraint.asked.excess)
                )

    def _closed(self) -> Solution:
        """With every goal held, the protocol's own costs decide, or else the stray dose."""
        _, solution = self._step({}, True)
        assert solution
        return solution

    def _is_decided(self, last: Solution) -> bool:
        if self.has_costs or (last.status == "optimal" and last.gap > self.task.settings.tolerance):
            return False
        if self.task.protocol.safeguards:
            return weighs_preferences(self.task)
        return any(entry.best is not None for entry in self._last_rank)

    def _step(self, own: dict[Entry, Part], is_last: bool) -> tuple[RankStep, Solution | None]:
        """Moves `x`. There is no solution if `x` or a quick search meets what is asked."""
        task, parts = self.task, list[tuple[Entry, Part]]()
        for entry in self.entries:
            part = own.get(entry)
            is_idle = entry.held and always_holds(entry.held.asked, entry.held.rows.volumes_cc.sum())
            if entry.held and not is_idle and not (part and part.role == "improved"):
                parts.append((entry, Part(entry.held, "held")))
            if entry.floor:
                parts.append((entry, Part(entry.floor, "held")))
            if part or not entry.held:
                parts.append((entry, part or Part(entry.constraint, "later")))
        step = RankStep(task, [part for _, part in parts], sum(entry.is_missed for entry in self.entries))
        if not (own or self.has_costs or weighs_preferences(task)):
            preferences = safeguards.linear_preferences(task) if task.protocol.safeguards else []
            step.closing_costs = [Linear(mean_dose_outside_targets(task)), *preferences]
        is_last = is_last and not self.has_costs
        if self.x is not None:
            step.consider(self.x)
        is_known = step.best_t < 0 and step.having("pursued") and not step.having("improved")
        if is_known and not (is_last and weighs_preferences(task)):
            return step, None
        solution = step.solved(is_last=is_last or not own)
        if solution and solution.is_solved:
            step, solution = step.tried_again(solution)
        if solution is None or not solution.is_solved:
            if solution and solution.feasible:
                step.consider(solution.x)
            if step.best is not None and not (solution and solution.status == "unbounded"):
                self.x, self.last = step.best, None
            if solution:
                raise Stopped(solution)
            return step, None
        step.consider(solution.x)
        self.x, self.last, self._last_rank = solution.x, solution, list(own)
        self.is_convex &= solution.status == "optimal"
        task.start, owners = solution.estimate or Estimate(solution.x), {p.constraint: e for e, p in parts}
        self.weights = dict.fromkeys(self.entries, 0.0)
        for goal in step.goals:
            self.weights[owners[goal.constraint]] += step.weight(goal, solution)
        return step, solution

    def _told(self, entry: Entry, x: Floats) -> RankedGoal:
        as_typed, case = entry.constraint.asked.as_typed, self.task.case
        constraint = entry.constraint.typed
        reached = constraint.value(x)
        theirs = (
            case.weights * self.task.repeats if self.task.stored_goals and case.weights is not None else None
        )
        is_reached = is_met(constraint.asked, reached)
        return RankedGoal(
            priority=entry.priority,
            structure=constraint.structure,
            goal=constraint.text,
            unit=constraint.metric.unit,
            asked=constraint.bound,
            best=None
            if entry.best is None
            else min(as_typed(entry.best), reached, key=constraint.asked.excess),
            held=as_typed(entry.held.bound) if entry.held else None,
            reached=reached,
            met=is_reached,
            weight=self.weights.get(entry),
            blockers=() if is_reached else entry.blockers,
            reference=None if theirs is None else constraint.value(theirs),
        )


def _misses(story: Sequence[RankedGoal]) -> str:
    sentences = []
    for goal in (goal for goal in story if not goal.met):
        names = "; ".join(f"{each.structure} {each.limit}" for each in goal.blockers[:MOST_BLOCKERS])
        sentences.append(
            f"{goal.structure} {goal.goal} is missed{f', held back by {names}' if names else ''}."
        )
    return " ".join(sentences)
