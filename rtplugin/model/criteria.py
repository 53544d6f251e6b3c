"""Objectives and hard limits on the model's rows, whether a protocol or a stored problem asks for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

from rtplugin.metrics.base import Metric, Stated
from rtplugin.metrics.complexity import positive_gradients
from rtplugin.metrics.dose import DoseRows
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.fluence import roughness
from rtplugin.metrics.statistics import Max, Min
from rtplugin.model.regions import Region
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import Criterion, Objective
from rtplugin_converters.case import Beam
from rtplugin_converters.geometry import Floats
from rtplugin_solver.problem import Limit

Asked = TypeVar("Asked", Criterion, Objective)


@dataclass(frozen=True, eq=False)
class OnRows(Generic[Asked]):
    structure: str
    asked: Asked
    rows: DoseRows

    @property
    def text(self) -> str:
        return self.asked.text

    @property
    def metric(self) -> Metric:
        return self.asked.metric

    @property
    def sign(self) -> int:
        """1 holds the metric down, and -1 holds it up."""
        return self.asked.sign

    def value(self, x: Floats) -> float:
        return self.metric.value(self.rows.at(x))


class Cost(OnRows[Objective]):
    @property
    def weight(self) -> float:
        return self.asked.weight

    @cached_property
    def stated(self) -> Stated:
        return self.metric.stated(self.rows, self.sign, self.weight)


@dataclass(frozen=True, eq=False)
class Constraint(OnRows[Criterion]):
    def __post_init__(self) -> None:
        """Courses add up in EQD2 or BED. An offset makes each point meet the level when their sum does."""
        typed, others = self.asked.typed, self.rows.others
        if typed and others.has_background and isinstance(metric := typed.metric, Equivalent):
            level_gy = typed.bound if metric.unit == "Gy" else metric.of.parameter
            used_gy = metric.physical_gy(level_gy) - metric.physical_gy(
                level_gy - metric.of_background(others)
            )
            object.__setattr__(
                self, "rows", self.rows.with_fixed(0.0 if metric.of.kind == "mean" else used_gy)
            )

    @property
    def bound(self) -> float:
        return self.asked.bound

    def asking(self, asked: Criterion) -> Self:
        return replace(self, asked=asked)

    @property
    def typed(self) -> "Constraint":
        """What a verdict is on. In EQD2 or BED, methods are given its like in physical dose."""
        if not self.asked.typed:
            return Constraint(self.structure, self.asked, self.rows)
        return Constraint(
            self.structure, self.asked.typed, self.rows.with_fixed(self.rows.others.background_gy)
        )

    @property
    def physical_unit(self) -> str:
        """That of a multiplier, which is not per Gy of EQD2 or BED."""
        unit = "Gy" if self.metric.is_dose_volume else self.metric.unit  # a V goal gives way by its dose
        return "physical Gy" if self.asked.typed else unit

    def excess(self, x: Floats) -> float:
        """Relative to the bound."""
        return self.sign * (self.value(x) - self.bound) / max(abs(self.bound), 1.0)

    @cached_property
    def limits(self) -> list[Limit]:
        """The limit itself, in the metric's unit, then any that tie its scalars."""
        return self.metric.bounded(self.rows, self.sign, self.bound)


Criteria = Sequence[Cost | Constraint]


def region_criteria(region: Region) -> Criteria:
    """The region's `objectives` and `limits`, and the vertical sides of its prescription."""
    request, label = region.request, region.label
    inside = [
        Constraint(
            label,
            Criterion(f"{limit.text} (in the structures inside it)", limit.metric, True, limit.bound),
            region.foreign_rows,
        )
        for limit in request.limits
        if isinstance(limit.metric, Max) and region.foreign_rows
    ]
    return [
        *(Cost(label, objective, region.rows) for objective in request.objectives),
        *(
            Constraint(label, limit, region.rows)
            for limit in request.limits
            if limit.upper or limit.bound > 0
        ),
        *inside,
        *prescription_ends(region, vertical=True),
    ]


def prescription_ends(region: Region, *, vertical: bool) -> list[Constraint]:
    """The outer numbers of a prescription as limits: those of its vertical sides, or those of the others."""
    if (dose := region.request.dose) is None:
        return []
    ends = []
    if dose.lowest > 0 and (dose.lowest == dose.low) == vertical:
        ends.append(
            Criterion(f"Dmin >= {dose.lowest:g} Gy (the low end of its `dose`)", Min(), False, dose.lowest)
        )
    if (dose.high == dose.highest) == vertical:
        ends.append(
            Criterion(f"Dmax <= {dose.highest:g} Gy (the high end of its `dose`)", Max(), True, dose.highest)
        )
    return [Constraint(region.label, end, region.rows) for end in ends]


def fluence_criteria(protocol: Protocol, beams: Sequence[Beam], columns: int, repeats: int) -> Criteria:
    fluence, criteria = protocol.fluence, list[Cost | Constraint]()
    for name, measure, cost, bound in [
        ("roughness", roughness, fluence.smoothness, fluence.max_roughness),
        ("spg", positive_gradients, fluence.spg_cost, fluence.max_spg),
    ]:
        if cost or bound:
            metric, rows = measure(beams, columns, repeats, protocol.source), DoseRows.of_weights(columns)
            if cost:
                criteria.append(Cost("Fluence", Objective(f"minimize {name}", metric, True, cost), rows))
            if bound:
                criteria.append(fluence_limit(f"max_{name} = {bound:g}", metric, bound, columns))
    return criteria


def fluence_limit(text: str, metric: Metric, bound: float, columns: int) -> Constraint:
    """An upper bound on a metric of the weights. Conflicts name it by `text`."""
    return Constraint("Fluence", Criterion(text, metric, True, bound), DoseRows.of_weights(columns))
