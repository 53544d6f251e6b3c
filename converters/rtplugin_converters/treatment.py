"""Beams as a linac is told them. Lengths are IEC 61217 collimator coordinates, in the isocentre plane."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtplugin_converters.case import Beam
from rtplugin_converters.geometry import Floats

SOURCE_AXIS_MM = 1000.0
MOST_JAW_MM = 200.0  # from the axis


@dataclass(frozen=True, eq=False, repr=False)
class ControlPoints:
    """From each point to the next, everything moves linearly with the MU."""

    mu: Floats  # cumulative from 0, for one fraction
    leaves_mm: Floats  # (points, 2, pairs): the bank on the -X side first, and pairs from -Y to +Y, if any
    boundaries_mm: Floats  # of the pairs
    mu_per_minute: float
    machine: str
    is_dynamic: bool  # whether anything moves while the beam is on
    gantry_deg: Floats | None = None  # of an arc: rising if it turns clockwise, with no jump at 360
    # Each of these only if it moves. The beam has its first value.
    collimator_deg: Floats | None = None
    couch_deg: Floats | None = None
    jaws_mm: Floats | None = None  # (points, 2, 2): along X, then along Y; infinite where there are none


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentBeam:
    gantry_deg: float
    couch_deg: float
    isocentre_mm: tuple[float, float, float]
    x_jaws_mm: tuple[float, float] | None  # some machines have none
    y_jaws_mm: tuple[float, float]
    is_photon: bool = False  # false if the input does not say
    energy_mv: float | None = None
    points: ControlPoints | None = None  # an ideal fluence has none
    collimator_deg: float = 0.0
    is_flattened: bool = True
    name: str = ""  # what messages call it, if it was read

    @property
    def mu(self) -> float:
        return float(self.points.mu[-1]) if self.points else 0.0


class Planned(NamedTuple):
    """A beam of one fraction group."""

    beam: TreatmentBeam
    fractions: int | None
    boluses: frozenset[int]  # their ROI numbers


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """All that a plan delivers."""

    beams: tuple[Planned, ...]
    groups: int
    position: str | None  # the patient's
    notes: tuple[str, ...]


def open_field(beam: Beam) -> TreatmentBeam | None:
    """With the jaws round its beamlets. None for particles, or if any of the geometry is unknown."""
    if beam.gantry_deg is None or beam.couch_deg is None or beam.isocentre_mm is None:
        return None
    if beam.positions_mm is None or not (beam.beamlet_mm and len(beam.columns)) or is_particles(beam):
        return None
    low = (beam.positions_mm.min(axis=0) - beam.beamlet_mm / 2).tolist()
    high = (beam.positions_mm.max(axis=0) + beam.beamlet_mm / 2).tolist()
    place = beam.gantry_deg, beam.couch_deg, beam.isocentre_mm
    jaws_mm = (low[0], high[0]), (low[1], high[1])
    is_photon = bool(beam.radiation or beam.energy_mv)
    return TreatmentBeam(
        *place, *jaws_mm, is_photon, beam.energy_mv, None, beam.collimator_deg, beam.is_flattened
    )


def open_fields(beams: Sequence[Beam]) -> list[TreatmentBeam]:
    """Of all beams or of none, so that each keeps its number. No linac has jaws beyond `MOST_JAW_MM`."""
    fields = [field for beam in beams if (field := open_field(beam))]
    jaws_mm = [(*(field.x_jaws_mm or ()), *field.y_jaws_mm) for field in fields]
    return (
        fields if len(fields) == len(beams) and np.abs(jaws_mm).max(initial=0) <= MOST_JAW_MM + 1e-6 else []
    )


def is_particles(beam: Beam) -> bool:
    """By the input's word, or by layers of spots."""
    places = np.empty((0, 2)) if beam.positions_mm is None else beam.positions_mm.round(2)
    return not (beam.radiation or "photon").startswith("photon") or len(np.unique(places, axis=0)) < len(
        places
    )
