"""The result of planning."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from os import PathLike
from pathlib import Path

from converters.case import Case
from converters.geometry import Floats
from rtplugin.evaluation.assessment import Assessment
from rtplugin.protocol.model import Protocol
from solver.outcome import Progress, Status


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


@dataclass(frozen=True, eq=False)
class Plan:
    """`fluence`, `objective` and `assessment` are None when no plan that keeps the limits was found."""

    case: Case
    protocol: Protocol
    method: str
    status: Status
    fluence: Floats | None  # one weight per column of the input matrix, in its own unit
    objective: float | None
    gap: float | None  # relative; None when nothing is proved
    iterations: int
    solve_seconds: float
    fractions: int | None
    tolerance: float
    threads: int
    assessment: Assessment | None
    history: tuple[Progress, ...] = ()
    explanation: str = ""  # why the plan is not optimal, as sentences for the planner
    conflicts: tuple[Conflict, ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    terms: tuple[TermValue, ...] = ()  # the objectives, and the limits of a stored problem
    reference: Reference | None = None
    binding: tuple[Binding, ...] = ()

    @property
    def is_solved(self) -> bool:
        return self.status in ("optimal", "locally_optimal")

    @property
    def has_generic_beam(self) -> bool:
        return bool(self.case.influence and self.case.influence.generic)

    def save(
        self,
        folder: str | PathLike[str],
        *,
        overwrite: bool = False,
        dose_bits: int = 16,
        ct_planes: bool = False,
        beam_doses: bool = False,
    ) -> None:
        """Write the result folder, whole or not at all.

        The RTDOSE has `dose_bits` of 16 or 32, and with `ct_planes` is interpolated on the CT's slices.
        `beam_doses` adds one for each beam.
        """
        from rtplugin.output.export import Export
        from rtplugin.output.folder import save_plan  # plotting is slow to import

        save_plan(self, Path(folder), overwrite, Export(dose_bits, ct_planes, beam_doses))
