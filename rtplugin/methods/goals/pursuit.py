"""Moves a plan, step by step: by quasi-Newton rounds on any variables, and by interior points on beamlets.

The rounds choose the points that each dose-volume goal excludes. With those fixed, a step is convex.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rtplugin.methods.correction import NEARLY, difference
from rtplugin.methods.goals.goal import Goal
from rtplugin.methods.goals.step import Step
from rtplugin.methods.task import Task
from rtplugin.model.criteria import Constraint
from rtplugin_converters.geometry import Floats
from rtplugin_solver.arrays import Flags
from rtplugin_solver.lagrangian import Parameters
from rtplugin_solver.problem import Estimate
from rtplugin_solver.solution import Solution

# Of each bound: the rounds wander round their bounds, so they aim this far inside them.
GOAL_MARGIN, LIMIT_MARGIN = 0.003, 0.007
SPARE, SPARE_FALL = 0.2, 0.8  # of the volume that a goal may exclude: likewise kept back, less in each round
CLEAR_ROUNDS, CLEAR_MISS_GY = 6, 1.5  # after so many rounds, a miss this large is a conflict
FEW_ROUNDS = 4  # before the first correction of the dose, and after each later one
CLOSE = 0.01  # the gap at which a solve that stalls on a corrected dose still serves
KEPT_GY, LEFT_GY = 0.1, 1.0  # what a correction may add to the misses; and if a solve follows
EARLY_GAIN = 0.1  # of the objective in a round: enough while beamlets only seek to meet the goals
AIMING_STAGE, AIMING = 3, 0.7  # from then on, the rounds aim this share of a goal's miss further inside it
STIFFEST, SCALINGS = 100.0, 4


class Beamlets:
    """The variables of an ideal fluence. A subclass has others, of which the weights are a function."""

    is_ideal = True  # then the interior-point method can take a step
    rounds, steps, corrections = 12, 20, 3
    stiffness, stiffening = 1.0, 1.8  # of the penalties at first, and in each round
    caution = 1.0  # times the margins
    least_gain = 0.03  # of the objective in a round, once all goals are met

    def weights(self, values: Floats) -> Floats:
        return values

    def scaled(self, values: Floats, factor: float) -> Floats:
        return factor * values

    def has_final_dose(self, task: Task) -> bool:
        return task.influence.final is not None

    def final_gy(self, task: Task, values: Floats) -> Floats:
        return task.influence.dose(task.influence.completed(values))

    def parameters(self, values: Floats) -> Parameters | None:
        """At these values, for the solver. None if they are the weights themselves."""
        return None


class Pursuit:
    """`values` are the best so far, and `task` has the latest correction of the dose."""

    def __init__(self, task: Task, variables: Beamlets, values: Floats) -> None:
        self.task, self.variables, self.values = task, variables, values
        self.estimate = task.start  # with multipliers, which make the next step quick
        self.corrected_at: Floats | None = None  # weights
        self.differences: list[float] = []
        self.multipliers: dict[Constraint, float] = {}  # of the last step
        self._stage = 0.0  # with each round the penalties stiffen, and less volume is kept spare
        self._tighter: dict[Goal, float] = {}  # in this search
        self._excluded: list[Flags | None] = []  # by each goal of the last solve

    @property
    def x(self) -> Floats:
        return self.variables.weights(self.values)

    def meets(self, goals: Sequence[Goal]) -> bool:
        """And keeps the limits."""
        return not any(Step(self.task, goals, None).score(self.x))

    def search(
        self,
        step: Step,
        *,
        is_first: bool = False,
        rounds: int | None = None,
        pace: float = 1.0,
        is_start: bool = False,
    ) -> None:
        """The values that it starts from stay unless it finds better ones, or they are only a first guess.

        At a lower `pace` the penalties stay soft for longer, which lets the preferences settle. A search that
        `is_start` of a solve leaves it the small misses of goals that a correction of the dose causes.
        """
        variables, x = self.variables, self.x
        step, rounds = replace(step, task=self.task), rounds or variables.rounds
        tried = [] if is_first else [(step.score(x), self.values, self.task)]
        self._tighter = dict.fromkeys(step.having("held", "pursued"), 0.0)
        self._stage = 0 if step.is_closing else min(self._stage, FEW_ROUNDS)
        if is_first and variables.has_final_dose(self.task) and self.task.model.offset_gy is None:
            self._rounds(step, FEW_ROUNDS, is_first)  # the matrix is off by several percent
            self.correct()
            step = replace(step, task=self.task)
        for done in range(variables.corrections):
            before = self.values
            expected = self._rounds(
                step,
                FEW_ROUNDS if done else round(rounds / pace),
                is_first and not done,
                1.0 if done else pace,
            )
            if expected is None or step.power or not variables.has_final_dose(self.task):
                return
            if self.values is before and self.differences:  # whose dose is corrected already
                break
            is_agreed = self.correct() <= NEARLY
            step = replace(step, task=self.task)
            found = step.score(self.x)
            if is_start and is_agreed and not found[0] and sum(found) <= sum(expected) + LEFT_GY:
                return
            tried.append(self.normalised(step))
            is_kept = np.count_nonzero(found) <= np.count_nonzero(expected)
            if self.task.is_out_of_time or (is_agreed and is_kept and sum(found) <= sum(expected) + KEPT_GY):
                break
        if tried:
            _, self.values, self.task = min(reversed(tried), key=lambda each: each[0])

    def restarted(self, step: Step) -> "Pursuit":
        self.values, self.estimate, self._stage = open_fields(self.task), None, 0
        self.search(step, is_first=True, rounds=self.variables.rounds + FEW_ROUNDS)
        self.estimate = Estimate(self.values)  # its multipliers are those of other goals
        return self

    def solve(self, step: Step, tolerance: float | None = None, *, same_points: bool = False) -> Solution:
        """On the points that the rounds have chosen or, if those leave no plan, on those of `values`."""
        choices = [[*step.excluded_at(self.values).values()]]
        if same_points:
            choices.insert(0, self._excluded)
        elif (
            self.estimate
            and any(g.excludes_points for g in step.goals)
            and not self.meets(step.having("pursued"))
        ):
            choices.insert(0, [*step.excluded_at(self.estimate.x).values()])
        for excluded in choices:
            self._excluded = excluded
            problem, limits = step.problem(dict(zip(step.goals, self._excluded, strict=True)))
            # A corrected dose is known to a few tenths of a percent, so a close plan is worth no restart.
            is_exact = step.task.influence.final is None
            solution = step.task.solve(replace(problem, start=self.estimate, restarts=is_exact), tolerance)
            if solution.status == "stalled" and solution.feasible and solution.gap < CLOSE and not is_exact:
                solution = replace(solution, status="locally_optimal")
            if solution.status not in ("infeasible", "stalled"):
                break
        if solution.is_solved:
            self.values, self.estimate = solution.x, solution.estimate or Estimate(solution.x)
        elif solution.feasible:
            self.values = min(self.values, solution.x, key=step.score)
        self.multipliers = step.by_bound(limits, solution.multipliers)
        return solution

    def correct(self) -> float:
        """Returns how far the targets' final dose was from that of the matrix."""
        earlier, values = self.task, self.values
        x = self.corrected_at = self.variables.weights(values)
        self.task = earlier.with_offset(
            earlier.model.correction_to(self.variables.final_gy(earlier, values), x)
        )
        if earlier.uncertainty:
            self.task = replace(self.task, uncertainty=earlier.uncertainty.corrected_at(x))
        self.differences.append(difference(earlier, self.task, x))
        return self.differences[-1]

    def normalised(self, step: Step) -> tuple[tuple[float, ...], Floats, Task]:
        """The best score that scaling gives, with its values, and the task with its correction scaled."""
        task, x, found = self.task, self.x, []
        factors = {1.0, *replace(step, task=task).mending_factors(x)}
        for factor in sorted(factors, key=lambda each: abs(each - 1)):
            values = self.values if factor == 1 else self.variables.scaled(self.values, factor)
            is_moved = factor != 1 and task.model.offset_gy is not None
            own = task.with_offset(factor * np.asarray(task.model.offset_gy)) if is_moved else task
            found.append((replace(step, task=own).score(self.variables.weights(values)), values, own))
        return min(found, key=lambda each: each[0])

    def within_limits(self, values: Floats) -> Floats:
        """Scaled to just under any upper limit on a dose or on the MU."""
        limits = [
            each
            for each in self.task.constraints
            if each.sign > 0 and (each.metric.unit == "Gy" or each.metric.kind == "spg")
        ]
        for _ in range(SCALINGS):  # leakage and the correction do not fall in proportion
            x = self.variables.weights(values)
            factors = [each.bound / value for each in limits if (value := each.value(x)) > each.bound > 0]
            if not factors:
                break
            values = self.variables.scaled(values, (min(factors) * (1 - 1e-4)) ** 1.2)
        return values

    def _rounds(self, step: Step, rounds: int, is_first: bool, pace: float = 1.0) -> tuple[float, ...] | None:
        """Returns the best score, or None if such steps do not suit the problem."""
        variables, x = self.variables, self.x
        if not variables.is_ideal or self.estimate is None:
            self.estimate = replace(
                self.estimate or Estimate(x, [m.lower for m in step.misses.values()]), x=x
            )
        problem, limits = step.problem({})
        gives_up = variables.is_ideal and step.task.influence.final and not step.is_closing
        least_gain = variables.least_gain if step.is_late or not variables.is_ideal else EARLY_GAIN
        least_gain /= 2 if step.having("improved") else 1
        fewest = CLEAR_ROUNDS / pace if step.is_late and rounds > FEW_ROUNDS else 0
        best = (math.inf,) if is_first else step.score(x)
        margins = variables.caution * GOAL_MARGIN, variables.caution * LIMIT_MARGIN
        with self.task.descent(replace(problem, start=self.estimate), margins) as descent:
            if descent is None:
                return None
            parameters = variables.parameters(self.values)
            for done in range(rounds):
                spare, earlier, aims = SPARE * SPARE_FALL**self._stage, descent.value, self._tighter.copy()
                descent.round(
                    variables.steps,
                    stiffness=min(variables.stiffness * variables.stiffening**self._stage, STIFFEST),
                    waivers={
                        limits[g]: partial(g.excluded, spare=spare) for g in step.goals if g.excludes_points
                    },
                    tighter={limits[goal]: by for goal, by in aims.items()},
                    parameters=parameters,
                )
                self._stage += pace
                values = self.within_limits(parameters.values if parameters else descent.x)
                if (score := step.score(variables.weights(values))) <= best:
                    best, self.values = score, values
                if self._stage > AIMING_STAGE and not step.shares_misses:
                    self._aim(step, descent.x, margins[0] / 2)
                misses = [
                    descent.scalar(step.misses[g]) - aims[g] / g.asked.scale for g in step.having("pursued")
                ]
                is_far = gives_up and done >= CLEAR_ROUNDS and max(misses, default=0) > CLEAR_MISS_GY
                is_slow = abs(earlier - descent.value) < least_gain * abs(descent.value or 1.0)
                if is_far or (step.is_met(score) and is_slow and done >= fewest) or self.task.is_out_of_time:
                    break
            self.estimate, self.multipliers = descent.estimate(), step.by_bound(limits, descent.multipliers())
        return best

    def _aim(self, step: Step, x: Floats, room: float) -> None:
        """Multipliers alone are slow to make a goal hold, since each point that is excluded loses its own."""
        for goal, earlier in self._tighter.items():
            if goal.tail or goal.metric.unit == "Gy":
                over_gy = step.miss(goal, x) * goal.asked.scale + room * abs(goal.level)
                aim_gy = min(max(earlier + AIMING * over_gy, 0.0), CLEAR_MISS_GY)
                self._tighter[goal] = aim_gy if goal.role == "held" or over_gy < CLEAR_MISS_GY else 0.0


def open_fields(task: Task) -> Floats:
    """Equal weights that give the first target its dose."""
    target = max(task.regions, key=lambda region: region.asked_gy, default=None)
    weight = target.asked_gy * target.course_share / (target.rows.mean.sum() or 1.0) if target else 0.0
    return np.full(task.columns, min(weight or 1.0, task.upper / 2))
