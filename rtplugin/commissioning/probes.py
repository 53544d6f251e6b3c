"""Lines along which the dose of an open field is wanted, and the engine's dose along them."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import interpn

from rtplugin.dose_engine.tank import open_field
from rtplugin.machine.beam import BeamModel
from rtplugin_converters.geometry import Floats, Volume
from rtplugin_converters.scans import Kind
from rtplugin_converters.treatment import SOURCE_AXIS_MM

OFFSETS, ON_OFFSETS = np.polynomial.hermite_e.hermegauss(9)  # of a Gaussian blur
MOST_THREADS = 8  # each holds a tank


@dataclass(frozen=True, eq=False)
class Probe:
    """As a `Scan`, but a profile runs along the first side. The model is the same either side of the axis."""

    kind: Kind
    sides_mm: tuple[float, float]
    ssd_mm: float
    positions_mm: Floats
    depth_mm: float = 0.0
    blur_mm: float = 0.0  # the sigma of the detector's response along a profile

    @property
    def runs_down(self) -> bool:
        return self.kind in (Kind.DEPTH_DOSE, Kind.TPR)

    @property
    def magnification(self) -> float:
        return (self.ssd_mm + self.depth_mm) / SOURCE_AXIS_MM

    @property
    def edge_mm(self) -> float:
        """Where it leaves the field."""
        return self.sides_mm[0] / 2 * self.magnification * (1 if self.kind == Kind.PROFILE else np.sqrt(2))

    def points_mm(self, positions_mm: Floats) -> tuple[Floats, Floats, Floats]:
        """Along the first side, along the second, and down."""
        zeros, away_mm = np.zeros(positions_mm.shape), np.abs(positions_mm)
        if self.runs_down:
            return zeros, zeros, positions_mm
        if self.kind == Kind.PROFILE:
            return away_mm, zeros, zeros + self.depth_mm
        return away_mm / np.sqrt(2), away_mm / np.sqrt(2), zeros + self.depth_mm


def in_tank(model: BeamModel, probes: Sequence[Probe], threads: int) -> list[Floats]:
    """Gy for each MU, along depth doses, profiles and diagonals. Each field is computed once."""
    fields = defaultdict(list)
    for probe in probes:
        fields[probe.sides_mm, probe.ssd_mm].append(probe)

    def doses(own: list[Probe]) -> dict[Probe, Floats]:
        (across_mm, along_mm), kinds = own[0].sides_mm, {each.kind for each in own}
        jaws_mm = [-across_mm / 2, across_mm / 2, -along_mm / 2, along_mm / 2]
        sharp = [False, kinds != {Kind.DEPTH_DOSE}, False, Kind.DIAGONAL in kinds]
        dose = open_field(model, jaws_mm, own[0].ssd_mm, sharp=sharp)
        return {probe: _along(probe, dose) for probe in own}

    with ThreadPoolExecutor(min(threads, MOST_THREADS)) as pool:
        found = {probe: dose for own in pool.map(doses, fields.values()) for probe, dose in own.items()}
    return [found[probe] for probe in probes]


def _along(probe: Probe, dose: Volume) -> Floats:
    x, z, y = probe.points_mm(probe.positions_mm[:, None] + probe.blur_mm * OFFSETS)
    axes = dose.grid.axes_xyz[::-1]
    values = interpn(axes, dose.values_zyx, np.dstack([z, y, x]), bounds_error=False, fill_value=None)
    return values @ ON_OFFSETS / ON_OFFSETS.sum()
