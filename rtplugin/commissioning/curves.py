"""From a raw scan to the curve that is fitted and judged. Faults raise `ValueError`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtplugin.commissioning.probes import Probe
from rtplugin.dose_engine.tank import HALF_WIDTH_MM
from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans import Kind, Scan

DEEPEST_MM = 310.0  # below that, the floor of a tank takes dose away
NORMAL_DEPTHS_MM = 80.0, 120.0
DEPTH_BINS_MM = np.r_[1:40:2, 42.5:60:5, 60 : DEEPEST_MM + 1 : 10]
EDGE_BINS_MM = np.r_[0.5:8, 9, 11, 14, 18, 23, 30:400:10]  # by the distance from the edge
RADIUS_BINS_MM = np.arange(2.5, 400, 5)
STEP_MM = 10.0  # the penumbra's step is taken from this far inside the edge to this far outside
MOST_SHIFT_MM = 4.0
CORNER_MM = 275.0  # in the isocentre plane; the primary collimator has shut the beam before that


@dataclass(frozen=True, eq=False)
class Curve:
    scan: Scan
    probe: Probe  # at the mean position of each bin
    readings: Floats
    widened_mm: float = 0.0  # by which the measured edges lie beyond the stated ones

    @cached_property
    def on_normal(self) -> Floats:
        """Weights for the mean about a depth of 100 mm, or about the axis, which counts as 1."""
        positions_mm = self.probe.positions_mm
        if self.probe.runs_down:
            is_normal = positions_mm == positions_mm.clip(*NORMAL_DEPTHS_MM)
        else:
            is_normal = np.abs(positions_mm) <= np.clip(self.probe.edge_mm / 3, 2, 15)
        return is_normal / max(is_normal.sum(), 1)

    def normalised(self, doses: Floats) -> Floats:
        return doses / (doses @ self.on_normal)

    @cached_property
    def measured(self) -> Floats:
        return self.normalised(self.readings)

    @cached_property
    def folded(self) -> "Curve":
        """The mean of both sides, with the edge where the jaws put it: the model has no other."""
        if self.probe.runs_down:
            return self
        away_mm = np.abs(self.probe.positions_mm)
        away_mm = away_mm - self.widened_mm * np.minimum(away_mm / (self.probe.edge_mm + self.widened_mm), 1)
        return _binned(self.scan, replace(self.probe, positions_mm=away_mm), self.readings)


def curve_of(scan: Scan, detector_radius_mm: float | None) -> Curve:
    """A profile is centred. Of a round detector's blur, only that of its size is allowed for."""
    radius_mm = scan.detector_radius_mm if detector_radius_mm is None else detector_radius_mm
    blur_mm = radius_mm / 2 if scan.kind == Kind.PROFILE else 0.0
    probe = Probe(scan.kind, scan.sides_mm, scan.ssd_mm, scan.positions_mm, scan.depth_mm, blur_mm)
    if scan.kind != Kind.PROFILE:
        return _binned(scan, probe, scan.readings)

    # Which side of an oblong field was scanned, only the curve can say.
    orders = scan.sides_mm, (scan.sides_mm[1], scan.sides_mm[0])
    turned = [_binned(scan, replace(probe, sides_mm=each), scan.readings) for each in orders]
    shifts = [_edge_shifts_mm(each) for each in turned]
    misses_mm = [max(map(abs, each), default=MOST_SHIFT_MM) for each in shifts]
    best = int(np.argmin(misses_mm))
    if misses_mm[best] > MOST_SHIFT_MM:
        raise ValueError(
            f"{scan} has no edge within {MOST_SHIFT_MM:g} mm of {turned[best].probe.edge_mm:.1f} mm from the "
            f"axis, where that field has it at an SSD of {scan.ssd_mm:g} mm. Check its size, SSD and centring"
        )
    centre_mm = (shifts[best][1] - shifts[best][0]) / 2 if len(shifts[best]) == 2 else 0.0
    centred = replace(turned[best].probe, positions_mm=scan.positions_mm - centre_mm)
    widened_mm = float(np.mean(shifts[best] or 0))
    return replace(_binned(scan, centred, scan.readings), widened_mm=widened_mm)


def sides(curve: Curve) -> list[np.ndarray]:
    """For each side of a profile that crosses the edge, its points from the axis outwards."""
    positions_mm = curve.probe.positions_mm
    halves = np.flatnonzero(positions_mm <= 0)[::-1], np.flatnonzero(positions_mm >= 0)
    return [each for each in halves if len(each) and abs(positions_mm[each[-1]]) > curve.probe.edge_mm + 5]


def penumbra_levels(away_mm: Floats, doses: Floats, edge_mm: float) -> Floats:
    """The doses at 80, 50 and 20 % of the step, which suits an unflattened beam and a deep profile too."""
    inner, outer = np.interp([edge_mm - STEP_MM, edge_mm + STEP_MM], away_mm, doses)
    return outer + np.array([0.8, 0.5, 0.2]) * (inner - outer)


def crossings_mm(away_mm: Floats, doses: Floats, levels: Floats) -> Floats:
    """Where a falling curve last has each level."""
    return np.interp(levels, np.maximum.accumulate(doses[::-1]), away_mm[::-1])


def _edge_shifts_mm(curve: Curve) -> list[float]:
    shifts_mm, edge_mm = [], curve.probe.edge_mm
    for side in sides(curve):
        away_mm, doses = np.abs(curve.probe.positions_mm[side]), curve.measured[side]
        high, half, low = levels = penumbra_levels(away_mm, doses, edge_mm)
        is_edge = high - low > 0.4 * half and half > 0.1
        shifts_mm.append(crossings_mm(away_mm, doses, levels)[1] - edge_mm if is_edge else np.inf)
    return shifts_mm


def _binned(scan: Scan, probe: Probe, readings: Floats) -> Curve:
    """Means over bins that are narrow where the dose is steep, so that dense scans weigh no more."""
    if probe.runs_down:
        bins_mm = DEPTH_BINS_MM
    else:
        around_mm = probe.edge_mm + np.r_[-EDGE_BINS_MM[::-1], EDGE_BINS_MM]
        away_mm = around_mm if probe.kind == Kind.PROFILE else RADIUS_BINS_MM
        reach_mm = HALF_WIDTH_MM - 10 if probe.kind == Kind.PROFILE else CORNER_MM * probe.magnification
        away_mm = away_mm[(away_mm > 0) & (away_mm <= reach_mm)]
        bins_mm = np.r_[-away_mm[::-1], 0, away_mm]
    counts, places_mm, sums = (
        np.histogram(probe.positions_mm, bins_mm, weights=each)[0]
        for each in (None, probe.positions_mm, readings / np.abs(readings).max())
    )
    places_mm, means = (each[counts > 0] / counts[counts > 0] for each in (places_mm, sums))
    curve = Curve(scan, replace(probe, positions_mm=places_mm), means)
    if (
        len(means) < 4
        or curve.readings @ curve.on_normal < 0.05
        or scan.depth_mm != np.clip(scan.depth_mm, 0, 400)
    ):
        place = "round a depth of 100 mm" if probe.runs_down else "on the axis"
        raise ValueError(f"{scan} has no dose {place}. Check that its positions are in mm, or remove it")
    return curve
