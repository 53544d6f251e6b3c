"""One step of a wish-list: the least sum of one rank's misses, while other goals are held."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import numpy as np

from rtplugin.methods.dose_volume import safeguards
from rtplugin.methods.dose_volume.goal import Goal
from rtplugin.methods.dose_volume.safeguards import ENOUGH_GY, TYPICAL_MISS_GY
from rtplugin.methods.dose_volume.search import CAUSE, CLEAR_MISS_GY, GAIN, PREFERENCE_COST, YIELD, Search
from rtplugin.methods.task import Task
from rtplugin.model.criteria import Constraint
from rtplugin_converters.geometry import Floats
from rtplugin_solver.arrays import Flags
from rtplugin_solver.descent import Descent
from rtplugin_solver.problem import Estimate, Linear, Problem, Scalar, Term
from rtplugin_solver.solution import Solution

ROUGH = 3e-3  # the tolerance of a step with preferences, unless it is the last; far below any slack
ROOM = 1e-3  # of its bound: without safeguards, a goal that is met by this much is pushed no further
HELD = 1e-7  # of its bound: the rounding that a held goal is allowed
SPARING_COST = 0.1  # of the preferences, beside a Gy gained on a goal that is met already
LEAST_GAIN = 0.01  # of the miss, for which points are chosen again where that is all that can be done
UNHEEDED = 0.01  # of their cost: what is left to the later goals in the search of a second try


def weighs_preferences(task: Task) -> bool:
    """In every step. They are not linear, so under the simplex method only a last step has their like."""
    return task.protocol.safeguards and task.protocol.solver != "simplex"


@dataclass(frozen=True)
class Part:
    """A goal in a step: `held` at its bound, `pursued` to it, `improved` beyond it, or left for `later`."""

    constraint: Constraint
    role: Literal["held", "pursued", "improved", "later"]
    is_met: bool = False  # if only its sufficient value is pursued


class RankStep(Search):
    """The preferences and the later goals have small costs while it searches, and under safeguards."""

    def __init__(self, task: Task, parts: Sequence[Part], missed_before: int) -> None:
        is_guarded = weighs_preferences(task)
        self.roles = {
            Goal(part.constraint): part.role for part in parts if is_guarded or part.role != "later"
        }
        super().__init__(task, list(self.roles))
        self.preference_cost = PREFERENCE_COST if self.having("pursued") else SPARING_COST
        self.has_preferences, self.parts, self.missed_before = is_guarded, parts, missed_before
        self.later_share = 1.0
        is_open = {part.constraint: part.role in ("pursued", "later") and not part.is_met for part in parts}
        self.is_open = [is_open[goal.constraint] for goal in self.goals]
        self.unseen = sum(part.role == "later" for part in parts) - len(self.having("later"))
        self.closing_costs: list[Term] = []
        self.met: list[Goal] = []  # by the last solve: the next holds them, so their room costs no peer

    def having(self, *roles: str) -> list[Goal]:
        return [goal for goal, role in self.roles.items() if role in roles]

    def score(self, misses: Floats) -> float:
        by_goal = dict(zip(self.goals, misses.tolist(), strict=True))
        if any(by_goal[g] > HELD * max(g.dose_gy, 1) for g in self.having("held", "improved")):
            return math.inf
        pursued = [by_goal[goal] for goal in self.having("pursued")]
        return sum(max(miss, 0) for miss in pursued) or max(pursued, default=-ENOUGH_GY)

    def goals_missed(self, misses: Floats) -> int:
        return self.missed_before + self.unseen + int((misses[self.is_open] > 0).sum())

    def problem(self, waived: dict[Goal, Flags], start: Estimate | None) -> Problem:
        costs, constant = dict[Scalar, float](), 0.0
        for goal, role in self.roles.items():
            goal.miss, cost = self._miss(goal, role)
            if goal.miss:
                costs[goal.miss] = cost
                is_value = role == "improved"  # so that the gap is relative to the values themselves
                constant += cost * (
                    goal.sign * goal.dose_gy / goal.criterion.scale if is_value else -goal.miss.lower
                )
        self.limits = {goal: goal.limits(waived.get(goal)) for goal in self.goals}
        terms = [Linear(constant=constant, scalars=costs), *self.closing_costs]
        if self.has_preferences:
            terms += safeguards.smooth_preferences(self.task, self.preference_cost)
        limits = [*chain(*self.limits.values())]
        if not self.having("pursued", "improved"):
            return replace(self.task.problem(terms, limits), start=start)
        # The protocol's own costs come after every rank.
        limits += [limit for constraint in self.task.constraints for limit in constraint.limits]
        sizes = [abs(goal.dose_gy) or 1.0 for goal in self.having("pursued", "improved")]
        return replace(
            self.task.problem([], (), min(1.0, *sizes)), objective=terms, limits=limits, start=start
        )

    def solved(self, *, is_last: bool) -> Solution | None:
        """None if the search alone has met the rank. `best` must keep the held goals, unless it is None."""
        task, start = self.task, self.task.start
        is_guarded, pursued = weighs_preferences(task), self.having("pursued")
        if (
            pursued
            and self.best_t >= 0
            and (is_guarded or self.on_points)
            and any(r.asked_gy for r in task.regions)
        ):
            self.has_preferences = True
            start = self.search()
            self.has_preferences = is_guarded
        self.later_share = 1.0
        if self.best_t < 0 and pursued and is_guarded and not is_last:
            task.start = start
            return None
        tolerance, earlier = max(ROUGH if is_guarded else 0, task.settings.tolerance), math.inf
        known = {} if self.best is None else self.spots_of(self.best)
        spots = known if self.best_t < 0 else known | self.spots
        if self.missed_before or self.is_far:  # then the search's points might leave no plan
            spots |= {goal: known[goal] for goal in self.having("held") if goal in known}
        for left in reversed(range(task.protocol.steps)):
            problem = self.problem(spots, start)
            solution = task.solve(problem, tolerance)
            if solution.status in ("infeasible", "stalled") and known and spots is not known:
                problem = self.problem(spots := known, start)
                solution = task.solve(problem, tolerance)
            if not (solution.is_solved and left and self._is_hopeful(solution, earlier)):
                break
            self.consider(solution.x)
            start, spots, earlier = solution.estimate, self.spots_of(solution.x), self._missed(solution)
            known, self.preference_cost = spots, YIELD * self.preference_cost
            self.met = [goal for goal, miss in self._misses(solution).items() if miss <= 0]
        if is_last and solution.status == "optimal" and solution.gap > task.settings.tolerance:
            self.consider(solution.x)
            solution = task.solve(replace(problem, resume=solution.checkpoint))
        return solution

    def tried_again(self, solution: Solution) -> tuple["RankStep", Solution | None]:
        """After a miss: later goals may have used up the points that this rank needed to give up.

        A second step searches from open fields without them. The one with the smaller miss is returned.
        """
        later = self.having("later")
        if not (self._missed(solution) and later and set(self.on_points) - set(later)):
            return self, solution
        again = RankStep(self.task, self.parts, self.missed_before)
        again.later_share, self.task.start = UNHEEDED, None
        again.consider(solution.x)
        other = again.solved(is_last=False)
        is_better = other is None or (other.is_solved and again._missed(other) < self._missed(solution))
        return (again, other) if is_better else (self, solution)

    def weight(self, goal: Goal, solution: Solution) -> float:
        return solution.multipliers[self.limits[goal][0]]

    def blockers(self, goal: Goal, solution: Solution) -> list[tuple[Constraint, float]]:
        """What holds its rank back, with the multipliers: the heaviest first, but its peers last."""
        rates = {
            g.constraint: self.weight(g, solution) for g in self.having("held", "pursued") if g is not goal
        }
        rates |= {each: solution.multipliers[each.limits[0]] for each in self.task.constraints}
        rates = {constraint: rate * goal.criterion.scale for constraint, rate in rates.items()}
        peers = [each.constraint for each in self.having("pursued")]
        return sorted(
            ((w, rate) for w, rate in rates.items() if rate > CAUSE),
            key=lambda pair: (pair[0] in peers, -pair[1]),
        )

    def _miss(self, goal: Goal, role: str) -> tuple[Scalar | None, float]:
        """With its cost. Every step with preferences has the same scalars, so that one starts the next."""
        is_dose = goal.criterion.metric.unit == "Gy" or goal.criterion.metric.is_dose_volume
        size = TYPICAL_MISS_GY if is_dose else abs(goal.dose_gy) or 1.0
        room = ENOUGH_GY if is_dose and self.has_preferences else ROOM * (abs(goal.dose_gy) or 1.0)
        match role:
            case "held":
                return Scalar(size, -room, 0.0) if self.has_preferences else None, 0.0
            case "improved":
                return Scalar(size, upper=0.0), 1.0
            case "later":
                return Scalar(size, -room), self.later_share * self.preference_cost
        if goal in self.met:
            return Scalar(size, -room, 0.0), 0.0
        # Once a plan has met the rank, no preference may cost a goal of it.
        return Scalar(size, -room, 0.0 if self.best_t < 0 and self.has_preferences else np.inf), 1.0

    def _misses(self, solution: Solution) -> dict[Goal, float]:
        return {goal: solution.scalars[goal.miss] for goal in self.having("pursued") if goal.miss}

    def _missed(self, solution: Solution) -> float:
        return sum(max(miss, 0) for miss in self._misses(solution).values())

    def _is_hopeful(self, solution: Solution, earlier: float) -> bool:
        """Whether other points, weaker preferences, or the room of its peers are worth another solve."""
        misses = self._misses(solution)
        missed = {goal: miss for goal, miss in misses.items() if miss > 0}
        if not (
            missed and self._missed(solution) < (GAIN if self.has_preferences else 1 - LEAST_GAIN) * earlier
        ):
            return False
        is_near = min(missed.values()) < CLEAR_MISS_GY
        if self.has_preferences:
            return is_near or not all(self.blockers(goal, solution) for goal in missed)
        return bool(self.on_points) or (is_near and len(misses) - len(missed) > len(self.met))

    def _worst_miss(self, descent: Descent) -> float:
        return max(descent.scalar(goal.miss) for goal in self.having("pursued") if goal.miss)
