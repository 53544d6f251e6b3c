"""Objectives and hard limits that remember what the planner called them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from converters.case import Beam
from converters.geometry import Floats
from rtplugin.methods.quantities import DoseQuantity, Quantity, Stated
from rtplugin.methods.roughness import roughness
from rtplugin.protocol.model import Metric, Protocol
from rtplugin.regions import Region
from solver.problem import Limit


@dataclass(frozen=True, eq=False)
class Wish:
    structure: str
    text: str
    quantity: Quantity
    sign: int  # 1 holds the quantity down, -1 holds it up


@dataclass(frozen=True, eq=False)
class Aim(Wish):
    weight: float

    @cached_property
    def stated(self) -> Stated:
        return self.quantity.stated(self.sign, self.weight)


@dataclass(frozen=True, eq=False)
class Demand(Wish):
    bound: float

    def holds(self, x: Floats, tolerance: float) -> bool:
        return self.sign * (self.quantity.value(x) - self.bound) <= tolerance * max(abs(self.bound), 1.0)

    @cached_property
    def limits(self) -> list[Limit]:
        """The limit itself, in the quantity's unit, then any that tie its scalars."""
        return self.quantity.bounded(self.sign, self.bound)


def region_wishes(region: Region) -> list[Wish]:
    """The region's `objectives` and `limits`, and the vertical sides of its prescription."""
    request, label = region.request, region.label
    aims = [
        Aim(label, o.text, DoseQuantity(region.rows, o.metric), 1 if o.minimise else -1, o.weight)
        for o in request.objectives
    ]
    demands = [
        Demand(label, c.text, DoseQuantity(region.rows, c.metric), 1 if c.upper else -1, c.bound)
        for c in request.limits
        if c.upper or c.bound > 0
    ]
    demands += [
        Demand(
            label,
            f"{c.text} (in the structures inside it)",
            DoseQuantity(region.foreign_rows, c.metric),
            1,
            c.bound,
        )
        for c in request.limits
        if c.metric.kind == "max" and region.foreign_rows
    ]
    return [*aims, *demands, *prescription_ends(region, vertical=True)]


def prescription_ends(region: Region, *, vertical: bool) -> list[Demand]:
    """The outer numbers of a prescription as limits: those of its vertical sides, or those of the others."""
    if (dose := region.request.dose) is None:
        return []
    ends = []
    if dose.lowest > 0 and (dose.lowest == dose.low) == vertical:
        text = f"Dmin >= {dose.lowest:g} Gy (the low end of its `dose`)"
        ends.append(Demand(region.label, text, DoseQuantity(region.rows, Metric("min")), -1, dose.lowest))
    if (dose.high == dose.highest) == vertical:
        text = f"Dmax <= {dose.highest:g} Gy (the high end of its `dose`)"
        ends.append(Demand(region.label, text, DoseQuantity(region.rows, Metric("max")), 1, dose.highest))
    return ends


def fluence_wishes(protocol: Protocol, beams: Sequence[Beam], columns: int, repeats: int) -> list[Wish]:
    fluence, wishes = protocol.fluence, list[Wish]()
    if fluence.smoothness or fluence.max_roughness:
        quantity = roughness(beams, columns, repeats, protocol.source)
        if fluence.smoothness:
            wishes.append(Aim("Fluence", "minimize roughness", quantity, 1, fluence.smoothness))
        if bound := fluence.max_roughness:
            wishes.append(Demand("Fluence", f"max_roughness = {bound:g}", quantity, 1, bound))
    return wishes
