"""Minimise `t`, the dose by which the worst goal is missed; give up its worst points; and again."""

from dataclasses import replace
from functools import cache

import numpy as np

from rtplugin.methods.goals.goal import pursued_goals
from rtplugin.methods.goals.preferences import linear_preferences
from rtplugin.methods.goals.step import TYPICAL_MISS_GY
from rtplugin.methods.slpm.tails import TailGoal
from rtplugin.methods.slpm.worst_rows import WorstRows
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.tie_break import finished, tighter
from rtplugin.model.criteria import Constraint
from rtplugin_solver.feasibility import relaxed
from rtplugin_solver.problem import Limit, Linear, Problem, Scalar, Term
from rtplugin_solver.solution import Solution

LOOSE = 1e-2  # the tolerance while worst cases are still being collected
ENOUGH_GY = 0.1  # under safeguards, goals that are met by this much are pushed no further


def cvar(task: Task) -> Outcome:
    return _successive(task, 1)


def slpm(task: Task) -> Outcome:
    return _successive(task, task.protocol.steps)


class Goals:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.t = Scalar(TYPICAL_MISS_GY, -ENOUGH_GY if task.protocol.safeguards else -np.inf)
        self.tails: list[TailGoal] = []
        self.convex: list[Limit] = []
        worst_rows = cache(lambda region, sign: WorstRows(region, sign, task.uncertainty))
        for region, asked in pursued_goals(task):
            goal = task.tightened(Constraint(region.label, asked, region.rows)).asked
            if tail := goal.metric.tail(goal.upper, goal.bound, region.volume_cc):
                self.tails.append(TailGoal(goal, worst_rows(region, goal.sign), *tail))
            else:
                limit, *ties = goal.metric.bounded(region.rows, goal.sign, goal.bound)
                self.convex += [relaxed(limit, self.t, goal.scale), *ties]

    def problem(self) -> Problem:
        terms: list[Term] = [Linear(scalars={self.t: 1.0})]
        terms += [tail.penalty() for tail in self.tails if tail.goal.penalty]
        return self.task.problem(
            terms, [*(tail.limit(self.t) for tail in self.tails), *self.convex], negligible=1.0
        )

    def solve(self, problem: Problem, tolerance: float) -> Solution:
        """Solve, add the worst cases that were overlooked, and repeat until there are none."""
        added = problem.objective[len(self.problem().objective) :]
        generating = any(len(tail.rows.phases) > 1 for tail in self.tails)
        for accuracy in [LOOSE, tolerance] if generating and not added else [tolerance]:
            while True:
                solution = self.task.solve(problem, accuracy)
                allowed_gy = max(accuracy, tighter(self.task))
                if not (
                    solution.feasible
                    and sum(tail.add_missing_rows(solution, allowed_gy) for tail in self.tails)
                ):
                    break
                if solution.status == "time_limit":
                    return solution.disowned()
                problem = self.problem()
                problem = replace(problem, objective=[*problem.objective, *added])
        return solution


def _successive(task: Task, steps: int) -> Outcome:
    goals = Goals(task)
    solution = goals.solve(goals.problem(), tighter(task))
    misses, first = [solution.scalars[goals.t]], solution.estimate
    if solution.feasible and any(tail.has_run_away(misses[0]) for tail in goals.tails):
        return Outcome(replace(solution.disowned(), status="unbounded"))
    while len(misses) < steps and solution.status == "optimal" and misses[-1] > goals.t.lower + tighter(task):
        if not sum(tail.give_up_spots(solution.x, misses[-1]) for tail in goals.tails):
            break
        following = goals.solve(replace(goals.problem(), start=solution.estimate), tighter(task))
        if following.status != "optimal" and not (
            following.feasible and following.objective < solution.objective
        ):
            solution = replace(solution, status=following.status, gap=np.inf)
            break
        solution = following
        misses.append(solution.scalars[goals.t])

    outcome = finished(task, goals.problem(), solution, linear_preferences, goals.solve)
    if not outcome.solution.feasible:
        return outcome
    return replace(outcome, details={"t": [*misses[:-1], outcome.solution.scalars[goals.t]]}, restart=first)
