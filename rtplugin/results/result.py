"""A plan, and what the methods tell of it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Literal

from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.metrics.indices import Index
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import Criterion
from rtplugin.results.delivery import Delivery
from rtplugin_solver.outcome import Progress, Status


@dataclass(frozen=True)
class Conflict:
    """A limit that cannot hold beside the others of its group, and how far it would have to give."""

    structure: str
    limit: str
    shortfall_gy: float
    unit: str = "Gy"  # of the shortfall, for the few limits that are no dose
    group: int = 1  # which conflict this is a member of; a limit may be in several
    suggested_bound: float | None = None  # with all of these in place, there is a plan

    @property
    def shortfall(self) -> str:
        return f"{self.shortfall_gy:.4g} {self.unit}".strip()

    @property
    def suggestion(self) -> str:
        return "" if self.suggested_bound is None else f"{self.suggested_bound:g} {self.unit}".strip()

    @staticmethod
    def grouped(conflicts: Iterable["Conflict"]) -> list[list["Conflict"]]:
        return [list(members) for _, members in groupby(conflicts, lambda member: member.group)]

    @staticmethod
    def suggested(conflicts: Iterable["Conflict"]) -> list["Conflict"]:
        """Each limit that has a suggested bound, once."""
        return list({(c.structure, c.limit): c for c in conflicts if c.suggested_bound is not None}.values())


@dataclass(frozen=True)
class Binding:
    """A limit that holds the plan back."""

    structure: str
    limit: str
    gain: float  # the rate at which the objective falls as the limit is relaxed
    unit: str = "Gy"  # of that relaxation

    def rate(self, goal: "RankedGoal") -> str:
        """At which that goal's miss falls."""
        unit = "Gy" if goal.unit in ("%", "cc") else goal.unit
        return f"{self.gain:.2g} {unit}".strip() + f" per {self.unit or 'unit'}"


@dataclass(frozen=True)
class RankedGoal:
    """What became of a goal in a wish-list. Its values are in `unit`."""

    priority: int
    structure: str
    goal: str
    unit: str
    asked: float
    best: float | None  # that its own step could reach; None if that step stopped once it was enough
    held: float | None  # the bound that later steps had to keep
    reached: float
    met: bool
    weight: float | None  # in the weighted sum for which this plan is optimal too
    blockers: tuple[Binding, ...] = ()  # of a missed goal; the gain is in its rank's summed miss
    reference: float | None = None  # in the solution that came with the input
    proved: float | None = None  # a value beyond the bound that no plan betters, under the ranks above it


@dataclass(frozen=True)
class GoalProgress(Progress):
    """A step of the solver, under a protocol of goals alone."""

    goals_met: int  # by the best plan so far that keeps the limits
    goals: int


@dataclass(frozen=True)
class TermValue:
    structure: str
    term: str
    weight: float | None  # None for a limit
    unit: str
    value: float
    reference: float | None  # in the solution that came with the input
    exact: float | None = None  # of a smoothed dose-volume term: the share itself
    exact_reference: float | None = None


@dataclass(frozen=True)
class Reference:
    """The solution that came with the input, judged by the problem that came with it."""

    objective: float
    violation: float  # of the worst limit, relative to its bound

    @property
    def sentence(self) -> str:
        limits = (
            f"breaks a limit by {self.violation:.1e} of its bound" if self.violation else "breaks no limit"
        )
        return f"The solution stored in the input has the objective {self.objective:.7g} and {limits}."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Evaluation):
    """A dose, with how it was found. Without one, `fluence`, `objective` and `assessment` are None."""

    protocol: Protocol
    method: str
    status: Status | Literal["mixed"]  # that of the plans of a Pareto surface
    objective: float | None
    gap: float | None  # relative; None when nothing is proved
    iterations: int
    solve_seconds: float
    tolerance: float
    threads: int
    history: tuple[Progress, ...] = ()
    explanation: str = ""  # why the plan is not optimal, as sentences for the planner
    conflicts: tuple[Conflict, ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    terms: tuple[TermValue, ...] = ()  # the objectives, and the limits of a stored problem
    reference: Reference | None = None
    binding: tuple[Binding, ...] = ()
    wishlist: tuple[RankedGoal, ...] = ()  # in rank order
    delivery: Delivery | None = None  # with it, the fluence and the dose are those of its leaves
    ideal: "Plan | None" = None  # the plan that the leaves were fitted to
    # In each round, how far the targets' final dose was from the corrected matrix's: RMS, as a share.
    correction: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        """A method takes unknown dose for 0 Gy, so there its verdict on a ranked goal gives way."""
        goals = self.assessment.goals if self.assessment else ()
        unsure = {(check.structure, check.criterion.text): check for check in goals if check.span}
        wishlist = tuple(
            replace(goal, best=None, reached=check.value, met=check.met)
            if (check := unsure.get((goal.structure, goal.goal)))
            else goal
            for goal in self.wishlist
        )
        object.__setattr__(self, "wishlist", wishlist)

    def save(
        self,
        folder: str | PathLike[str],
        *,
        overwrite: bool = False,
        dose_bits: int = 16,
        ct_planes: bool = False,
        beam_doses: bool = False,
        trots: bool = False,
    ) -> None:
        """Write the result folder, whole or not at all.

        The RTDOSE has `dose_bits` of 16 or 32, and with `ct_planes` is interpolated on the CT's slices.
        `beam_doses` adds one for each beam. `trots` adds a convex wish-list as a weighted sum in that format.
        """
        from rtplugin.output.export import Export
        from rtplugin.output.folder import save_plan

        save_plan(self, Path(folder), overwrite, Export(dose_bits, ct_planes, beam_doses), trots)

    @property
    def is_solved(self) -> bool:
        return self.status in ("optimal", "locally_optimal", "mixed")

    @property
    def is_computed(self) -> bool:
        """Whether the dose is that of our own engine."""
        return bool(self.case.influence and (self.case.influence.generic or self.case.influence.final))

    @property
    def has_generic_beam(self) -> bool:
        return bool(self.case.influence and self.case.influence.generic)

    @property
    def unpursued_goals(self) -> str:
        """A sentence for the verdict, lest "optimal" be read as the best that could be done for the goals."""
        if self.protocol.pursues_goals or not self.goals:
            goals = self.assessment.goals if self.assessment else ()
            names = [f"{c.structure} {c.criterion.text}" for c in goals if not self._pursues(c.criterion)]
            listed = "; ".join(names)
            return (
                f"This method does not pursue these goals, so they were only checked: {listed}."
                if names
                else ""
            )
        return f"`{self.method}` only checks goals. A protocol of goals alone, with no method, pursues them."

    def _pursues(self, goal: Criterion) -> bool:
        return goal.metric.is_pursued or (self.protocol.ranks_goals and isinstance(goal.metric, Index))

    @property
    def _headline(self) -> str:
        caveat = ", which only checks goals" if self.goals and not self.protocol.pursues_goals else ""
        return f"Plan: {self.status.replace('_', ' ')} under {self.method}{caveat}{self._tally}"
