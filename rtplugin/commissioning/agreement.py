"""Computed beside measured doses, with the tolerances of AAPM MPPG 5.b for open fields."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from rtplugin.commissioning.curves import Curve, crossings_mm, penumbra_levels, sides
from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans import Kind

SMALL_MM = 25.0  # a narrower field counts as one in which several parameters have changed
HIGH_DOSE_PERCENT, SMALL_FIELD_PERCENT, PENUMBRA_MM, TAIL_PERCENT = 2.0, 5.0, 2.0, 3.0
TAIL_REACH_MM = 50.0
MARGIN_MM = 4.0  # with the penumbra's width, on either side of the edge
ROUNDED_MM = 220.0  # in the isocentre plane: where the primary collimator rounds the corners


class Region(StrEnum):
    HIGH_DOSE = "High dose"  # as a share of the local dose
    PENUMBRA = "Penumbra"  # as a distance
    TAIL = "Tail"  # as a share of the field's greatest dose


@dataclass(frozen=True)
class Difference:
    """The greatest of computed less measured."""

    region: Region
    value: float
    tolerance: float

    @property
    def is_within(self) -> bool:
        return abs(self.value) <= self.tolerance

    @property
    def unit(self) -> str:
        return "mm" if self.region == Region.PENUMBRA else "%"

    @property
    def limit(self) -> str:
        return f"{self.tolerance:g} {self.unit}"

    def __str__(self) -> str:
        return f"{self.value:+z.2f} {self.unit}"


def high_dose(percent: float, side_mm: float) -> Difference:
    return Difference(
        Region.HIGH_DOSE, percent, SMALL_FIELD_PERCENT if side_mm < SMALL_MM else HIGH_DOSE_PERCENT
    )


@dataclass(frozen=True)
class OutputAgreement:
    side_mm: float
    measured: float
    computed: float

    @property
    def differences(self) -> list[Difference]:
        return [high_dose(100 * (self.computed / self.measured - 1), self.side_mm)]

    def __str__(self) -> str:
        return f"the output of the field of {self.side_mm:g} mm"


@dataclass(frozen=True, eq=False)
class CurveAgreement:
    curve: Curve
    computed: Floats  # normalised as the curve is
    peak: float  # for a profile, the field's greatest dose, likewise

    def __str__(self) -> str:
        return str(self.curve.scan)

    @cached_property
    def is_high(self) -> np.ndarray:
        """Which points have a high dose: those past the build-up, or within the penumbra."""
        probe = self.curve.probe
        if probe.runs_down:
            return np.arange(len(self.computed)) >= max(self.computed.argmax(), self.curve.measured.argmax())
        inner_mm = min(max(probe.edge_mm - self._margin_mm, 2), ROUNDED_MM * probe.magnification)
        return np.abs(probe.positions_mm) <= inner_mm

    @cached_property
    def is_tail(self) -> np.ndarray:
        beyond_mm = np.abs(self.curve.probe.positions_mm) - self.curve.probe.edge_mm
        is_beside = (beyond_mm >= self._margin_mm) & (beyond_mm <= TAIL_REACH_MM)
        return is_beside & (self.curve.probe.kind == Kind.PROFILE)

    @cached_property
    def percent(self) -> Floats:
        """At each point that has a high dose or lies in the tail; elsewhere not a number."""
        measured = self.curve.measured
        whole = np.where(self.is_high, measured.clip(min=1e-3), np.where(self.is_tail, self.peak, np.nan))
        return 100 * (self.computed - measured) / whole

    @cached_property
    def differences(self) -> list[Difference]:
        found = []
        if self.is_high.any():
            found.append(high_dose(_greatest(self.percent[self.is_high]), min(self.curve.probe.sides_mm)))
        if len(self._crossings_mm):
            gaps_mm = np.diff(self._crossings_mm, axis=1)
            found.append(Difference(Region.PENUMBRA, _greatest(gaps_mm.ravel()), PENUMBRA_MM))
        if self.is_tail.any():
            found.append(Difference(Region.TAIL, _greatest(self.percent[self.is_tail]), TAIL_PERCENT))
        return found

    @cached_property
    def _crossings_mm(self) -> Floats:
        """By (side, measured or computed, level)."""
        curve, found = self.curve, []
        for side in sides(curve) if curve.probe.kind == Kind.PROFILE else ():
            away_mm, measured = np.abs(curve.probe.positions_mm[side]), curve.measured[side]
            levels = penumbra_levels(away_mm, measured, curve.probe.edge_mm)
            found.append([crossings_mm(away_mm, each, levels) for each in (measured, self.computed[side])])
        return np.reshape(found, (-1, 2, 3))

    @cached_property
    def _margin_mm(self) -> float:
        widths_mm = np.ptp(self._crossings_mm[:, 0], axis=1)
        return MARGIN_MM + (widths_mm.max() if len(widths_mm) else 4 * MARGIN_MM)


def _greatest(values: Floats) -> float:
    return float(values[np.abs(values).argmax()])
