"""A dose judged against a protocol: all that the report and the exports say about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

from rtplugin.evaluation.indices import Indices, indices_of
from rtplugin.metrics.base import Span
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.indices import TargetDose
from rtplugin.protocol.requests import Criterion
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Volume


@dataclass(frozen=True, eq=False)
class StructureDose:
    label: str  # the structure's name, or such as "BODY minus PTV" when the protocol excludes parts of it
    structure: Structure
    distribution: Distribution
    whole: bool = True  # whether it is an ROI of the RTSTRUCT: not derived, and with no part excluded
    target: bool = False
    band: tuple[Distribution, Distribution] | None = None  # each point at its lowest, and at its highest
    excluded: tuple[Structure, ...] = ()
    shifted: tuple[Distribution, ...] = ()  # under each set-up error; the band then just holds their curves

    @property
    def has_outline(self) -> bool:
        """Whether `structure.shape` is just what was measured."""
        return self.label == self.structure.name

    @property
    def curve_label(self) -> str:
        """In a legend, where its curve may be only a lower bound."""
        return f"{self.label} (at least)" if self.distribution.unknown_cc else self.label


@dataclass(frozen=True)
class Check:
    """A goal or limit beside the value reached, in the criterion's unit."""

    structure: str  # a `StructureDose.label`
    criterion: Criterion
    value: float  # NaN if undefined
    met: bool
    worst: float | None = None  # under the protocol's uncertainty; `met` then refers to this
    span: Span | None = None  # if unknown dose leaves them undefined: it holds the value and the worst case
    decided: bool = True  # or else it is not met only because its value is undefined
    within_variation: bool = False  # not met, but within the acceptable variation


@dataclass(frozen=True)
class Unchecked:
    """A goal or limit of an optional structure that the case lacks."""

    structure: str
    kind: Literal["goal", "limit"]
    criterion: str


class Judged(Protocol):
    @property
    def met(self) -> bool: ...
    @property
    def decided(self) -> bool: ...
    @property
    def within_variation(self) -> bool: ...


class Tally(NamedTuple):
    """The goals or the limits of a verdict."""

    checks: Sequence[Judged]
    unchecked: Sequence[Unchecked]

    @classmethod
    def of(cls, kind: str, checks: Sequence[Judged], unchecked: Sequence[Unchecked]) -> "Tally":
        return cls(checks, [each for each in unchecked if each.kind == kind])

    @property
    def met(self) -> int:
        return sum(check.met for check in self.checks)

    @property
    def asked(self) -> int:
        return len(self.checks) + len(self.unchecked)

    @property
    def caveat(self) -> str:
        """Such as " (1 undefined, 2 not checked)", on those that are not met."""
        counts = {
            "within the variation": sum(check.within_variation for check in self.checks),
            "undefined": sum(not check.decided for check in self.checks),
            "not checked": len(self.unchecked),
        }
        parts = [f"{count} {words}" for words, count in counts.items() if count]
        return f" ({', '.join(parts)})" if parts else ""

    def __str__(self) -> str:
        return f"{self.met} of {self.asked}{self.caveat}"


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    dose: Volume  # whole-course Gy
    structures: tuple[StructureDose, ...]  # those that have volume, in the case's order
    goals: tuple[Check, ...]
    limits: tuple[Check, ...]
    interpolated: bool = False  # whether `dose` only approximates the rows that `structures` come from
    requested: frozenset[str] = frozenset()  # the protocol's names for the structures that were found
    course: Volume | None = None  # where `dose` holds a background: the new course alone

    @cached_property
    def indices(self) -> dict[str, Indices]:
        """Of each target with a prescription, by its label."""
        return {
            entry.label: indices_of(entry.distribution, self.interpolated)
            for entry in self.structures
            if isinstance(entry.distribution, TargetDose)
        }

    def __repr__(self) -> str:
        return f"<Assessment: {len(self.structures)} structures, {len(self.goals)} goals>"
