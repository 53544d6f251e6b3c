"""What every method is given, and what it gives back.

The solver's variables are whole-course weights, so that its rows are whole-course Gy.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from rtplugin.evaluation.assess import is_met
from rtplugin.methods.log import Log
from rtplugin.model.criteria import Constraint, Cost, Criteria
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region
from rtplugin.model.uncertainty import UncertaintySet
from rtplugin.protocol import Protocol
from rtplugin.results.result import Binding, RankedGoal
from rtplugin_converters.case import Case, Influence
from rtplugin_converters.geometry import Floats
from rtplugin_converters.memory import require_memory
from rtplugin_solver.descent import Descent
from rtplugin_solver.problem import Estimate, Limit, Linear, Problem, Term
from rtplugin_solver.settings import Settings
from rtplugin_solver.simplex import simplex
from rtplugin_solver.solution import Solution
from rtplugin_solver.solve import descend, memory_needed, solve

Bounded = TypeVar("Bounded", bound=Constraint)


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
    # Of a method that corrects the dose as it goes: its last task, and what further rounds are to solve.
    task: "Task | None" = None
    resumed: "Callable[[Task], Outcome] | None" = None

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


@dataclass(frozen=True, eq=False)
class Task:
    case: Case
    protocol: Protocol
    model: PlanningModel
    regions: Sequence[Region]
    criteria: Criteria  # which hold under every method
    fractions: int | None
    repeats: int  # the times that the input's weights are delivered
    settings: Settings
    log: Log = field(default_factory=Log)
    uncertainty: UncertaintySet | None = None
    stored_goals: Sequence[Constraint] = ()  # the ranked objectives of a stored problem
    start: Estimate | None = None
    breaks_ties: bool = True  # needless where only the objective is wanted
    margins: Mapping[tuple[str, str], float] = field(default_factory=dict)  # by structure and criterion
    trust_region: Floats | float = np.inf  # further upper bounds on the weights

    @property
    def influence(self) -> Influence:
        return self.model.influence

    @property
    def columns(self) -> int:
        return self.influence.factors.shape[1]

    @property
    def seconds(self) -> float:
        return self.log.seconds

    @property
    def warnings(self) -> list[str]:
        return self.log.warnings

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
    def has_costs(self) -> bool:
        return bool(self.costs or self.protocol.fluence.cost)

    @property
    def stated_constraints(self) -> list[Constraint]:
        return [each for each in self.criteria if isinstance(each, Constraint)]

    @cached_property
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

    def tightened(self, bounded: Bounded) -> Bounded:
        margin = self.margins.get((bounded.structure, bounded.text))
        return bounded.asking(bounded.asked.tightened(margin)) if margin else bounded

    def on_model(self, bounded: Bounded) -> Bounded:
        """With this task's constant in its rows."""
        error = getattr(bounded, "error", None)
        if error is not None and self.uncertainty and self.uncertainty.offsets_gy:
            offset_gy = self.uncertainty.offsets_gy[error][self.model.dosed]
            return replace(bounded, rows=bounded.rows.corrected(bounded.rows.matrix.operator @ offset_gy))
        is_moved = self.model.offset_gy is not None and bounded.metric.of_dose
        return replace(bounded, rows=self.model.offset(bounded.rows)) if is_moved else bounded

    def with_offset(self, offset_gy: Floats | None) -> "Task":
        """On the same matrix, plus this constant in each of its rows."""
        model = self.model.with_offset(offset_gy)
        if model is self.model:
            return self
        regions = [replace(region, model=model) for region in self.regions]
        criteria = [
            replace(each, rows=model.offset(each.rows)) if each.metric.of_dose else each
            for each in self.criteria
        ]
        return replace(self, model=model, regions=regions, criteria=criteria)

    def problem(
        self,
        terms: Sequence[Term],
        limits: Sequence[Limit] = (),
        negligible: float = 1e-3,
        costs: bool = True,
    ) -> Problem:
        """A method's own terms and limits, with the limits and `costs` that hold under every method."""
        if costs:
            terms = [*terms, Linear(self.protocol.fluence.cost / self.repeats)]
            terms += [term for cost in self.costs for term in cost.stated.terms]
            limits = [*limits, *(tie for cost in self.costs for tie in cost.stated.ties)]
        limits = [*limits, *(limit for constraint in self.constraints for limit in constraint.limits)]
        upper = np.minimum(self.upper, self.trust_region)
        return Problem(self.columns, terms, limits, upper, negligible, start=self.start)

    def solve(self, problem: Problem, tolerance: float | None = None) -> Solution:
        """Solve in what time is left, and add the iterations to the history."""
        require_memory(memory_needed(problem), f"Solving for {self.columns:,} beamlets")
        solver = simplex if self.protocol.solver == "simplex" else solve
        return solver(problem, self._settings_now(tolerance), self.log.recorder())

    def descent(
        self, problem: Problem, margins: tuple[float, float]
    ) -> AbstractContextManager[Descent | None]:
        return descend(problem, self._settings_now(), self.log.recorder(), margins)

    def _settings_now(self, tolerance: float | None = None) -> Settings:
        left = self.settings.time_limit - self.seconds
        return replace(self.settings, time_limit=left, tolerance=tolerance or self.settings.tolerance)
