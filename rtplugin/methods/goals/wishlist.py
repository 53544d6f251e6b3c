"""Ranked goals, by the two-phase epsilon-constraint method (Breedveld et al. 2007, 2009).

The first phase meets each rank as far as higher ranks allow. The second improves the goals that are met.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import groupby

from rtplugin.methods.goals.goal import Goal
from rtplugin.methods.goals.pursuit import CLEAR_MISS_GY, FEW_ROUNDS, Pursuit
from rtplugin.methods.goals.step import PREFERENCE_COST, Preferences, Step
from rtplugin.methods.task import Task
from rtplugin.results.result import Binding
from rtplugin_solver.solution import Solution

ROUGH = 3e-3  # the tolerance of a step with preferences, unless it is the last; far below any slack
GAIN = 0.7  # a small miss that falls to this share is worth another choice of points
LEAST_GAIN = 0.01  # of any miss, for which that is done where there are no preferences
# Of the preferences: beside a Gy that is gained on a goal that is met, and on one that cannot be.
SPARING_COST, CLOSING_COST = 0.1, 0.02
HEEDED = 15.0  # times the cost of later goals, in the leaves' first try
LAST_PACE, IMPROVING_ROUNDS = 0.6, 24
FIRM = 20.0  # times the cost of a held goal, while rounds improve others: the floor must not outweigh it
POWERS, POWER_ROUNDS = (4.0, 8.0, 16.0), 4  # of the sigmoids by which a volume is lowered
HOPELESS_GY, HOPELESS_COST = 3.0, 0.2  # a goal that is missed by more; and what a Gy of it then costs
OUTWEIGHED_GY = 0.5  # of the held goals' misses: a correction of the dose alone causes less
MISSED_SHARE = 1 / 3  # of its slack, for a goal that is missed: the rest allows for the luck of the search
TIGHT = 1e-3  # of its value: the slack of a missed goal, while others are only improved


class Stopped(Exception):
    """Carries the solve that did not end in an optimum."""


class Wishlist:
    """The quasi-Newton rounds need some preferences, the `guide`, even where the solves have none."""

    def __init__(
        self,
        pursuit: Pursuit,
        goals: Sequence[Goal],
        guide: Preferences | None,
        preferences: Preferences | None,
        shares_misses: bool = False,
    ) -> None:
        self.pursuit, self.guide, self.preferences = pursuit, guide, preferences
        self.shares_misses = shares_misses
        self.listed = sorted(goals, key=lambda goal: goal.priority)
        # In an order of their own, so that the protocol's changes nothing.
        self.goals = sorted(goals, key=lambda goal: (goal.priority, goal.structure, goal.text))
        ranked = [goal for goal in self.goals if goal.role != "later"]
        self.ranks = [list(rank) for _, rank in groupby(ranked, lambda goal: goal.priority)]
        self.held: dict[Goal, list[Goal]] = {}  # at the bounds that no later step may break
        self.best: dict[Goal, float] = {}
        self.missed: list[Goal] = []
        self.blockers: dict[Goal, tuple[Binding, ...]] = {}
        self.weights: dict[Goal, float] = {}  # the multipliers of the last solve
        self.last: Solution | None = None
        self.is_convex = True
        # Where neither the dose nor the choice of points is exact, a solve would prove nothing of a rank.
        is_rough = preferences and pursuit.task.influence.final and _excludes_points(goals)
        self.solves_ranks = pursuit.variables.is_ideal and not is_rough

    def meet(self) -> None:
        """The first phase. If one search meets every goal, their ranks do not matter."""
        pursuit = self.pursuit
        if self.guide:
            every = {goal: goal for rank in self.ranks for goal in rank}
            pursuit.search(step := self._step(every, self.guide), is_first=True)
            if pursuit.variables.is_ideal and self._missed([*every]):
                pursuit.search(_alone(step))  # taken rank by rank, such a miss could be lost for good
        for rank in self.ranks:
            self._count()
            if not self.is_met(rank):
                self._meet(rank)
            for goal in rank:
                self._hold(goal)
        self._count()

    def improve(self, sufficient: dict[Goal, float | None]) -> None:
        """The second phase, each goal as far as its sufficient value."""
        ranks = [
            own
            for rank in self.ranks
            if (own := [g for g in rank if g not in self.missed and sufficient[g] != g.bound])
        ]
        for goal in self.missed if ranks else ():
            value, (held, *floor) = self._value(goal), self.held[goal]
            bound = value + goal.asked.worse * TIGHT * max(abs(value), 1)
            self.held[goal] = [held.at(min(bound, held.bound, key=goal.asked.excess)), *floor]
        for rank in ranks:
            self._improve(rank, sufficient)

    def settle(self, is_last: bool, is_start: bool) -> None:
        """Rounds on the closing step, which start its solve, or take longer and stand in its place.

        On a corrected dose, a lower goal that is far out of reach is no longer held. It would leave the
        others no room for the correction.
        """
        targets = {region.label for region in self.pursuit.task.regions if region.is_target}
        last = max(
            (goal.priority for goal in self.goals if goal.structure in targets and goal.sign < 0), default=0
        )
        for goal in self.missed if self.pursuit.task.influence.final else ():
            if goal.priority > last and self._miss([goal]) > HOPELESS_GY:
                self.held[goal] = []
        # After a solve they stay few, and so soft: stiff ones would leave multipliers that are a poor start.
        rounds, pace = (None, LAST_PACE) if is_last else (FEW_ROUNDS if self.last else None, 1.0)
        self.pursuit.search(
            self._closing(self.pursuit.task, self.preferences), rounds=rounds, pace=pace, is_start=is_start
        )

    def close(self, task: Task, preferences: Preferences | None, same_points: bool = False) -> Solution:
        """With every goal held, the protocol's own costs and the preferences decide."""
        near = self.pursuit.corrected_at if task.influence.final else None
        step = replace(self._closing(task, preferences), near=near)
        solution = self._holding(step, task.settings.tolerance, same_points)
        self._count()
        return solution

    def _closing(self, task: Task, preferences: Preferences | None) -> Step:
        # A missed goal is still pursued, so that the preferences do not use up its slack.
        own = {goal: goal if self.held[goal] else goal.at(role="later") for goal in self.missed}
        weight = PREFERENCE_COST if self.missed and self.shares_misses else CLOSING_COST
        step = replace(self._step(own, preferences), task=task, weight=weight, later_cost=HOPELESS_COST)
        return replace(step, is_late=True, is_closing=True)

    def _meet(self, rank: Sequence[Goal]) -> None:
        pursuit, step = self.pursuit, self._step({goal: goal for goal in rank}, self.guide)
        is_ideal = pursuit.variables.is_ideal
        if not is_ideal:  # leaves seldom win back what they give up
            pursuit.search(replace(step, later_cost=HEEDED * step.later_cost))
        if self.guide and not self.is_met(rank):
            pursuit.search(step)
        is_local = self.guide and is_ideal and _excludes_points(step.having("held", "pursued"))
        if is_local and not self.is_met(rank) and (self.solves_ranks or self._is_within(rank, HOPELESS_GY)):
            # The points that are excluded may suit other goals, so start again without those.
            alone = _alone(step)
            other = copy(pursuit).restarted(alone)
            if other.meets(step.having("held") if self.solves_ranks else []):  # as a solve must keep those
                pursuit = min(pursuit, other, key=lambda each: replace(alone, task=each.task).cost(each.x))
                self.pursuit = pursuit
        if not (self.preferences and self.is_met(rank)):
            if self.solves_ranks or (
                is_ideal and (self._is_within(rank, CLEAR_MISS_GY) or not self.is_met([]))
            ):
                self._solve(rank)
            else:
                own = step.having("pursued")
                self.blockers |= {goal: step.blockers(goal, pursuit.multipliers, pursuit.x) for goal in own}
        missed, joint = sorted(self._missed(rank), key=lambda goal: self._miss([goal])), copy(self.pursuit)
        for kept in reversed(range(1, len(missed) if self.guide and not self.shares_misses else 0)):
            # Misses add up, so goals that are far out of reach drag their peers down.
            self.pursuit.search(self._step({g: g for g in rank if g not in missed[kept:]}, self.guide))
            if len(left := self._missed(rank)) < len(missed):
                for goal in (goal for goal in rank if goal not in left):
                    self._hold(goal)
                return self._meet(left) if left else None
        self.pursuit = joint
        if self.guide and (volumes := [goal for goal in self._missed(rank) if goal.spares_volume]):
            for goal in rank:
                self._hold(goal)
            self._lower(volumes)
            if self._is_within(volumes, CLEAR_MISS_GY):  # that is near enough for the goal itself to lead
                self.pursuit.search(self._step({goal: goal for goal in volumes}, self.guide))

    def is_met(self, goals: Sequence[Goal]) -> bool:
        """With all that is held, and the limits."""
        return self.pursuit.meets([*(each for own in self.held.values() for each in own), *goals])

    def copied(self) -> "Wishlist":
        """On which to try a closing solve."""
        other = copy(self)
        other.pursuit, other.weights, other.blockers = copy(self.pursuit), {**self.weights}, {**self.blockers}
        return other

    def keeps_all(self, task: Task) -> bool:
        """Whether every goal that was met keeps the bound that it is held at, on that task's dose."""
        kept = [each for goal, own in self.held.items() if goal not in self.missed for each in own]
        return all(task.on_model(goal).is_met(self.pursuit.x) for goal in kept)

    def _solve(self, rank: Sequence[Goal]) -> None:
        """Again and again, while other points or the room of its peers may yet meet a goal."""
        pursuit, earlier, own = self.pursuit, math.inf, {goal: goal for goal in rank}
        for _ in range(pursuit.task.protocol.steps):
            step = self._step(own, self.preferences)
            self._solved(step)
            missed, miss = self._missed(rank), self._miss(rank)
            is_near = self._is_within(rank, CLEAR_MISS_GY)
            is_free = len(missed) < len(step.having("pursued")) and not self.shares_misses
            is_falling = miss < (GAIN if self.preferences else 1 - LEAST_GAIN) * earlier
            has_points = _excludes_points(step.having("pursued", "held")) and (
                is_near or not self.preferences
            )
            if not (missed and is_falling and (has_points or (is_near and is_free))):
                break
            if is_free:
                own = {goal: goal if goal in missed else goal.at(role="held") for goal in rank}
            earlier = miss

    def _improve(self, rank: Sequence[Goal], sufficient: dict[Goal, float | None]) -> None:
        own = {g: g.at(role="improved") if sufficient[g] is None else g.at(sufficient[g]) for g in rank}
        if self.guide and (volumes := [g for g in rank if g.spares_volume and sufficient[g] is None]):
            self._lower(volumes, is_late=True)
            own |= {goal: goal.at(self._value(goal), "improved") for goal in volumes}
        try:
            step = replace(self._step(own, self.preferences), weight=SPARING_COST, is_late=True)
            if self.solves_ranks:
                self._holding(step)
            else:
                self._search_for_better(step)
        except Stopped as stopped:
            rising = [goal for goal in rank if goal.sign < 0 and sufficient[goal] is None]
            if stopped.args[0].status != "unbounded" or not rising:
                raise
            self.pursuit.task.warnings.extend(
                f"Nothing holds the dose down, so {goal.structure} {goal.text} is met but not improved. Give "
                "it a `sufficient`, or limit a Dmax."
                for goal in rising
            )
            if rest := [goal for goal in rank if goal not in rising]:
                self._improve(rest, sufficient)
            return
        for goal in rank:
            if sufficient[goal] is not None and self.pursuit.task.on_model(own[goal]).is_met(self.pursuit.x):
                self.held[goal] = [own[goal].at(role="held")]
            else:
                self.best[goal] = self._value(goal)
                bound = min(goal.with_slack(self.best[goal]), goal.bound, key=goal.asked.excess)
                self.held[goal] = [goal.at(bound, "held")]

    def _search_for_better(self, step: Step) -> None:
        """A solve takes over if no round keeps what is held."""
        self.is_convex, pursuit, before = False, self.pursuit, self.pursuit.values
        pursuit.search(replace(step, held_cost=FIRM * step.held_cost), rounds=IMPROVING_ROUNDS)
        if pursuit.values is before:
            self._holding(step)

    def _lower(self, volumes: Sequence[Goal], is_late: bool = False) -> None:
        """By continuation from a smooth volume. A dose at a fixed volume says little about it."""
        for power in POWERS:
            own = {goal: goal.at(goal.with_slack(self._value(goal)), "improved") for goal in volumes}
            if own := {goal: each for goal, each in own.items() if each.excludes_points}:
                self.pursuit.search(
                    replace(self._step(own, self.guide), power=power, is_late=is_late), rounds=POWER_ROUNDS
                )
                self.last = None

    def _holding(self, step: Step, tolerance: float | None = None, same_points: bool = False) -> Solution:
        """On a corrected dose a held goal is only a cost, which the floor or an objective can outweigh.

        A solve without those then finds how nearly it can be held.
        """
        solution = self._solved(step, tolerance, same_points)
        lost = self._missed(step.having("held")) if step.task.influence.final else []
        if not (lost and ((step.is_closing and step.task.has_costs) or self._miss(lost) > OUTWEIGHED_GY)):
            return solution
        blockers = self.blockers.copy()
        self._solved(replace(step, weight=PREFERENCE_COST, is_late=False, is_closing=False), same_points=True)
        self.blockers = blockers
        return self._solved(replace(step, kept=self.pursuit.x), tolerance, same_points=True)

    def _solved(self, step: Step, tolerance: float | None = None, same_points: bool = False) -> Solution:
        asked = self.pursuit.task.settings.tolerance
        tolerance = tolerance or max(asked, ROUGH if step.preferences else 0)
        solution = self.pursuit.solve(step, tolerance, same_points=same_points)
        if not solution.is_solved:
            raise Stopped(solution)
        self.last, self.is_convex = solution, self.is_convex and solution.status == "optimal"
        found = self.pursuit.multipliers
        for goal in self.goals:
            own = [each for each in step.goals if (each.structure, each.text) == (goal.structure, goal.text)]
            self.weights[goal] = sum(found[each] for each in own)
            if goal in found and not step.is_closing:
                self.blockers[goal] = step.blockers(goal, found, solution.x)
        return solution

    def _step(self, own: dict[Goal, Goal], preferences: Preferences | None) -> Step:
        """The goals that are neither `own` nor held are for later, and count as little as the preferences."""
        goals = []
        for goal in self.goals:
            if goal in own:
                goals.append(own[goal])
            elif goal not in self.held and preferences:
                goals.append(goal.at(role="later"))
            if goal not in own or own[goal].role != "improved" or self.pursuit.task.influence.final:
                goals += self.held.get(goal, [])
        goals = [goal for goal in goals if not goal.always_holds]
        return Step(self.pursuit.task, goals, preferences, shares_misses=self.shares_misses)

    def _hold(self, goal: Goal) -> None:
        own, x = self.pursuit.task.on_model(goal), self.pursuit.x
        self.missed = [each for each in self.missed if each is not goal]
        self.held[goal] = [goal.at(role="held")]
        self.best.pop(goal, None)
        if not own.is_met(x):
            self.held[goal], self.best[goal] = (
                own.eased(x, MISSED_SHARE if self.preferences else 1.0),
                own.value(x),
            )
            self.missed.append(goal)

    def _count(self) -> None:
        asked = {(goal.structure, goal.text) for goal in self.pursuit.task.goals}
        goals = [goal for goal in self.goals if (goal.structure, goal.text) in asked]
        if self.pursuit.variables.is_ideal and self.pursuit.meets([]):
            total = len(self.pursuit.task.goals)  # with those that always hold
            self.pursuit.task.log.count_goals(total - len(self._missed(goals)), total)

    def _value(self, goal: Goal) -> float:
        return self.pursuit.task.on_model(goal).value(self.pursuit.x)

    def _missed(self, goals: Sequence[Goal]) -> list[Goal]:
        return [goal for goal in goals if not self.pursuit.task.on_model(goal).is_met(self.pursuit.x)]

    def _is_within(self, goals: Sequence[Goal], miss_gy: float) -> bool:
        """Whether any that is missed is missed by less."""
        return any(self._miss([goal]) < miss_gy for goal in self._missed(goals))

    def _miss(self, goals: Sequence[Goal]) -> float:
        return sum(max(self.pursuit.task.on_model(goal).miss(self.pursuit.x), 0) for goal in goals)


def _excludes_points(goals: Sequence[Goal]) -> bool:
    return any(goal.excludes_points for goal in goals)


def _alone(step: Step) -> Step:
    return replace(step, goals=[goal for goal in step.goals if goal.role != "later"])
