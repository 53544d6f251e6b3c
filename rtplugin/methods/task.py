"""What every method is given, and what it gives back.

The solver's variables are whole-course weights, so that its rows are whole-course Gy.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from rtplugin.evaluation.assess import is_met
from rtplugin.model.criteria import Constraint, Cost, Criteria
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region
from rtplugin.model.uncertainty import UncertaintySet
from rtplugin.protocol import Protocol
from rtplugin.results.result import Binding, GoalProgress, RankedGoal
from rtplugin_converters.case import Case, Influence
from rtplugin_converters.geometry import Floats
from rtplugin_converters.memory import require_memory
from rtplugin_solver.clock import clock
from rtplugin_solver.descent import Descent
from rtplugin_solver.outcome import Progress
from rtplugin_solver.problem import Estimate, Limit, Linear, Problem, Term
from rtplugin_solver.settings import Settings
from rtplugin_solver.simplex import simplex
from rtplugin_solver.solution import Solution
from rtplugin_solver.solve import ProgressCallback, descend, memory_needed, solve


@dataclass(frozen=True, eq=False)
class Outcome:
    solution: Solution
    implied: Sequence[Constraint] = ()  # what the method itself insists on, beside the protocol's limits
    details: Mapping[str, object] = field(default_factory=dict)
    remark: str = ""  # for the verdict
    wishlist: tuple[RankedGoal, ...] = ()
    restart: Estimate | None = None  # where a similar task should start, if not at the solution
    binding: tuple[Binding, ...] = ()
    correction: tuple[float, ...] = ()  # in each round, how far the targets' final dose was from the matrix's

    def judged_on(self, task: "Task") -> "Outcome":
        """With what its ranked goals reach in that task's dose."""
        x, goals = self.solution.x, {(each.structure, each.text): each.typed for each in task.goals}
        wishlist = tuple(
            replace(goal, asked=own.bound, reached=own.value(x), met=is_met(own.asked, own.value(x)))
            if (own := goals.get((goal.structure, goal.goal)))
            else goal
            for goal in self.wishlist
        )
        return replace(self, wishlist=wishlist)


@dataclass(eq=False)
class Task:
    case: Case
    protocol: Protocol
    model: PlanningModel
    regions: Sequence[Region]
    criteria: Criteria  # which hold under every method
    fractions: int | None
    repeats: int  # the times that the input's weights are delivered
    settings: Settings
    on_progress: ProgressCallback | None = None
    warnings: list[str] = field(default_factory=list)
    uncertainty: UncertaintySet | None = None
    stored_goals: Sequence[Constraint] = ()  # the ranked objectives of a stored problem
    start: Estimate | None = None
    breaks_ties: bool = True  # needless where only the objective is wanted
    started: float = field(default_factory=lambda: clock())
    history: list[Progress] = field(default_factory=list)
    margins: Mapping[tuple[str, str], float] = field(default_factory=dict)  # by structure and criterion
    trust_region: Floats | float = np.inf  # further upper bounds on the weights
    _goals_missed: int | None = None
    _tight: dict[Constraint, Constraint] = field(default_factory=dict, init=False)

    @property
    def influence(self) -> Influence:
        return self.model.influence

    @property
    def columns(self) -> int:
        return self.influence.factors.shape[1]

    @property
    def seconds(self) -> float:
        return clock() - self.started

    @property
    def is_out_of_time(self) -> bool:
        return self.seconds >= self.settings.time_limit

    @property
    def upper(self) -> float:
        return (self.protocol.fluence.max or np.inf) * self.repeats

    @property
    def costs(self) -> list[Cost]:
        return [each for each in self.criteria if isinstance(each, Cost)]

    @property
    def stated_constraints(self) -> list[Constraint]:
        return [each for each in self.criteria if isinstance(each, Constraint)]

    @property
    def constraints(self) -> list[Constraint]:
        """As they are solved: tightened by their margins."""
        return [self.tightened(each) for each in self.stated_constraints]

    @property
    def goals(self) -> list[Constraint]:
        goals = [
            Constraint(region.label, goal, region.rows)
            for region in self.regions
            for goal in region.request.goals
        ]
        return [*goals, *self.stored_goals]

    @property
    def bounds(self) -> list[Constraint]:
        """The limits on the dose, and the goals if the method pursues them."""
        limits = [each for each in self.stated_constraints if each.metric.of_dose]
        return limits + (self.goals if self.protocol.pursues_goals else [])

    def tightened(self, constraint: Constraint) -> Constraint:
        if not (margin := self.margins.get((constraint.structure, constraint.text))):
            return constraint
        return self._tight.setdefault(
            constraint, Constraint(constraint.structure, constraint.asked.tightened(margin), constraint.rows)
        )

    def with_offset(self, offset_gy: Floats | None) -> "Task":
        """On the same matrix, plus this constant in each of its rows."""
        model = self.model.with_offset(offset_gy)
        if model is self.model:
            return replace(self)
        regions = [replace(region, model=model) for region in self.regions]
        criteria = [
            replace(each, rows=model.offset(each.rows)) if each.metric.of_dose else each
            for each in self.criteria
        ]
        return replace(self, model=model, regions=regions, criteria=criteria)

    def problem(
        self, terms: Sequence[Term], limits: Sequence[Limit] = (), negligible: float = 1e-3
    ) -> Problem:
        """A method's own terms and limits, with those that hold under every method."""
        terms = [*terms, Linear(self.protocol.fluence.cost / self.repeats)]
        terms += [term for cost in self.costs for term in cost.stated.terms]
        limits = [*limits, *(tie for cost in self.costs for tie in cost.stated.ties)]
        limits += [limit for constraint in self.constraints for limit in constraint.limits]
        upper = np.minimum(self.upper, self.trust_region)
        return Problem(self.columns, terms, limits, upper, negligible, start=self.start)

    def solve(self, problem: Problem, tolerance: float | None = None) -> Solution:
        """Solve in what time is left, and add the iterations to the history."""
        require_memory(memory_needed(problem), f"Solving for {self.columns:,} beamlets")
        solver = simplex if self.protocol.solver == "simplex" else solve
        return solver(problem, self._settings_now(tolerance), self._recorder())

    def descent(self, problem: Problem) -> AbstractContextManager[Descent | None]:
        return descend(problem, self._settings_now(), self._recorder())

    def count_goals(self, missed: int) -> None:
        """Progress says so from now on."""
        self._goals_missed = missed
        last = self.history[-1] if self.history else Progress(0, 0.0, math.inf, math.inf, math.inf)
        self._tell(replace(last, seconds=self.seconds))

    def _settings_now(self, tolerance: float | None = None) -> Settings:
        left = self.settings.time_limit - self.seconds
        return replace(self.settings, time_limit=left, tolerance=tolerance or self.settings.tolerance)

    def _recorder(self) -> ProgressCallback:
        seconds, done = self.seconds, self.history[-1].iteration if self.history else 0
        earlier = len(self.history) if done else 0

        def note(progress: Progress) -> None:
            progress = replace(
                progress, iteration=done + progress.iteration, seconds=seconds + progress.seconds
            )
            if len(self.history) > earlier and self.history[-1].iteration == progress.iteration:
                self.history.pop()
            self.history.append(progress)
            self._tell(progress)

        return note

    def _tell(self, progress: Progress) -> None:
        if self._goals_missed is not None:
            goals = len(self.stored_goals) + sum(len(region.request.goals) for region in self.regions)
            progress = GoalProgress(**asdict(progress), goals_met=goals - self._goals_missed, goals=goals)
        if self.on_progress:
            self.on_progress(progress)
