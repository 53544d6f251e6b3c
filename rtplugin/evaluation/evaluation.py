"""A dose as Python users see it, whoever planned it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rtplugin.evaluation.assessment import Assessment, Check, StructureDose, Tally, Unchecked
from rtplugin.evaluation.dvh import Dvh, cumulative_percent, dose_levels_gy, least_percent, most_percent
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.indices import IsodoseIndex, TargetDose
from rtplugin.metrics.penalties import ReferenceDeviation
from rtplugin.protocol import Protocol
from rtplugin.protocol.criteria import parse_quantity
from rtplugin.protocol.names import find_name, suggest
from rtplugin.protocol.requests import in_fractions
from rtplugin_converters.arrays import image_of
from rtplugin_converters.case import Case
from rtplugin_converters.dicom.plan import RtPlan
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats

if TYPE_CHECKING:
    from SimpleITK import Image


class Goal(NamedTuple):
    structure: str
    goal: str
    value: float
    met: bool
    unit: str = "Gy"
    worst: float | None = None  # under the protocol's uncertainty; `met` then refers to this


class Goals(tuple[Goal, ...]):
    """Shows as a table, in a terminal and in a notebook."""

    _rows: list[tuple[str, ...]]

    @classmethod
    def of(cls, checks: Sequence[Check], unchecked: Sequence[Unchecked]) -> "Goals":
        goals = cls(
            Goal(c.structure, c.criterion.text, float(c.value), bool(c.met), c.criterion.metric.unit, c.worst)
            for c in checks
        )
        goals._rows = [("Structure", "Goal", "Value", "Result"), *map(_row, checks)]
        goals._rows += [(each.structure, each.criterion, "", "not checked") for each in unchecked]
        return goals

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in self._rows)

    def _repr_html_(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

        header, *rows = self._rows
        body = "".join(line("td", row) for row in rows)
        # These classes keep a notebook from reading a name with dollars as a formula.
        return f'<table class="tex2jax_ignore mathjax_ignore">{line("th", header)}{body}</table>'


def _row(check: Check) -> tuple[str, ...]:
    unit = check.criterion.metric.unit
    if check.span:
        value = check.span.shown(unit)
    elif math.isnan(check.value):
        value = "undefined"
    else:
        worst = "" if check.worst is None else f" (worst case {check.worst:.2f})"
        value = f"{check.value:.2f} {unit}{worst}"
    return check.structure, check.criterion.text, value, "met" if check.met else "NOT MET"


class Calculation(NamedTuple):
    """How a dose was computed from an RTPLAN."""

    plan: RtPlan
    machine: str
    is_generic: bool  # whether the beam is that of no commissioned machine
    shift_mm: float = 0.0  # of the set-up errors


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A dose on a case's structures, with the goals of a protocol if there is one."""

    case: Case
    protocol: Protocol | None
    assessment: Assessment | None  # None if no plan was found
    warnings: tuple[str, ...] = ()
    fractions: int | None = None
    calculation: Calculation | None = None
    fluence: Floats | None = None  # one weight per column of the input matrix, in its own unit
    is_in_case: bool = False  # whether the dose is the input's own, and so needs no saving

    def __repr__(self) -> str:
        return f"<{self._headline}>"

    def _repr_html_(self) -> str:
        from rtplugin.report.notebook import pictures_html  # plotting is slow to import

        goals = self.goals._repr_html_() if self.goals else ""
        return f"<p>{escape(self._headline)}</p>{goals}{pictures_html(self.assessment, self.case)}"

    @property
    def dose(self) -> "Image":
        """In Gy over the whole course, without any background, in the patient's coordinates."""
        return image_of(self._assessed.course or self._assessed.dose)

    @property
    def goals(self) -> Goals:
        """Empty if there is no dose."""
        return Goals.of(self.assessment.goals if self.assessment else (), self.goal_tally.unchecked)

    @property
    def limits(self) -> Goals:
        """The hard limits, in the same form."""
        return Goals.of(self.assessment.limits if self.assessment else (), self.limit_tally.unchecked)

    @property
    def unchecked(self) -> tuple[Unchecked, ...]:
        """The goals and limits of the optional structures that the case lacks."""
        if not (self.protocol and self.assessment):
            return ()
        missing = [each for each in self.protocol.structures if each.name not in self.assessment.requested]
        return (
            *(Unchecked(each.name, "goal", goal.text) for each in missing for goal in each.goals),
            *(Unchecked(each.name, "limit", limit.text) for each in missing for limit in each.limits),
        )

    @property
    def goal_tally(self) -> Tally:
        return Tally.of("goal", self.assessment.goals if self.assessment else (), self.unchecked)

    @property
    def limit_tally(self) -> Tally:
        return Tally.of("limit", self.assessment.limits if self.assessment else (), self.unchecked)

    def dvh(self, structure: str) -> Dvh:
        entry, levels_gy = self._entry(structure), dose_levels_gy(self._assessed)
        dose = entry.distribution
        bounds = least_percent(dose, levels_gy), most_percent(dose, levels_gy)
        return Dvh(entry.label, levels_gy, cumulative_percent(dose, levels_gy), dose.volume_cc, *bounds)

    def metric(self, structure: str, metric: str) -> float:
        """Such as "D95%" in Gy, "V20Gy" in %, "V20Gy[cc]", "CI" or "Dmax EQD2". NaN if undefined."""
        entry = self._entry(structure)
        if not isinstance(metric, str):
            raise TypeError(f'The metric is a {type(metric).__name__}. Give text, such as "D95%".')
        alpha_beta_gy = (
            self.protocol.request_for(entry.structure.name).alpha_beta_gy if self.protocol else None
        )
        try:
            parsed, factor = parse_quantity(metric, alpha_beta_gy)
        except ValueError as error:
            raise InputError(f'In "{metric}", {error}.') from None
        try:
            parsed = in_fractions(parsed, self.fractions, metric)
        except ValueError as error:
            raise InputError(f"{error}.") from None
        if isinstance(parsed, IsodoseIndex) and not isinstance(entry.distribution, TargetDose):
            having = suggest("", self._assessed.indices)
            raise InputError(
                f'"{metric}" needs a target with a `prescription_gy`, and {entry.label} is none. {having}'
            )
        if isinstance(parsed, ReferenceDeviation) and not (self.protocol and self.protocol.reference):
            raise InputError(f'"{metric}" needs a protocol with a `reference`.')
        others = entry.distribution.others
        if isinstance(parsed, Equivalent) and others.has_background and not others.background_fractions:
            raise InputError(f'"{metric}" needs `background_fractions` in the protocol.')
        return factor * float(parsed.span(entry.distribution).value)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the reports, `dvh.csv`, `result.json` and a new dose's RTDOSE, whole or not at all."""
        from rtplugin.output.folder import save_evaluation

        save_evaluation(self, Path(folder), overwrite)

    @property
    def _headline(self) -> str:
        return f"Evaluation: {len(self._assessed.structures)} structures{self._tally}"

    @property
    def _tally(self) -> str:
        goals, limits = self.goal_tally, self.limit_tally
        text = f", {goals.met} of {goals.asked} goals met{goals.caveat}" if goals.asked else ""
        if limits.met < limits.asked:
            text += f", {limits.met} of {limits.asked} limits kept{limits.caveat}"
        return text

    @property
    def _assessed(self) -> Assessment:
        if self.assessment is None:
            raise InputError(
                "There is no dose, as no plan was found. Its `status` and `explanation` say why."
            )
        return self.assessment

    def _entry(self, structure: str) -> StructureDose:
        entries = {entry.label: entry for entry in self._assessed.structures}
        aliases = self.protocol.request_for(str(structure)).names if self.protocol else ()
        return entries[find_name(structure, entries, aliases)]
