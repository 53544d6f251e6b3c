"""Which beam each column of `dij` belongs to, and from `stf` or `pln`, where it points."""

from dataclasses import replace

import numpy as np

from rtplugin_converters.case import Beam
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.matlab import Value

MOST = 1_000_000  # beams, or rays in a beam
MOST_MV = 100  # any other energy is a placeholder


def read_beams(
    dij: Value, stf: Value | None, pln: Value | None, column_count: int, warnings: list[str]
) -> tuple[Beam, ...]:
    beam_numbers = dij.get("beamNum")
    if not beam_numbers:
        return ()
    steering = stf.elements() if stf else []
    first = 0 if beam_numbers.numbers().min() == 0 else 1
    if first == 0:
        warnings.append(
            f"{dij.path.name} counts beams from 0, so matRad did not write it. Its rows are taken to be in "
            "matRad's order; check where the dose lies."
        )
    beam_of = (
        beam_numbers.integers(first, len(steering) + first - 1 if steering else MOST, column_count) - first
    )
    ray_numbers = dij.get("rayNum")
    ray_of = ray_numbers.integers(first, MOST, column_count) - first if ray_numbers else None

    beams = []
    for number in np.unique(beam_of).tolist():
        columns = np.flatnonzero(beam_of == number)
        if not steering:
            beams.append(_from_plan(columns, pln, number))
            continue
        beam, rays = _from_steering(columns, steering[number]), steering[number].get("ray")
        if rays and ray_of is not None:
            beam = replace(beam, positions_mm=_positions_mm(rays, ray_of[columns]))
            if (
                beam.radiation == "photons"
                and 0 < (mv := _entry(rays.elements()[0].get("energy")) or 0) < MOST_MV
            ):
                beam = replace(beam, energy_mv=mv)
        beams.append(beam)
    return tuple(beams)


def _from_steering(columns: Integers, beam: Value) -> Beam:
    isocentre_mm = None
    if isocentre := beam.get("isoCenter"):
        x, y, z = isocentre.numbers(3).tolist()
        isocentre_mm = x, y, z
    gantry, couch, width = (_entry(beam.get(name)) for name in ("gantryAngle", "couchAngle", "bixelWidth"))
    mode = beam.get("radiationMode")
    radiation = mode.text().strip().lower() if mode and mode.is_text else None
    return Beam(columns, gantry, couch, isocentre_mm, width, radiation=radiation or None)


def _from_plan(columns: Integers, pln: Value | None, number: int) -> Beam:
    setup = pln.get("propStf") if pln else None
    if not setup:
        return Beam(columns)
    gantry, couch = (_entry(setup.get(name), number) for name in ("gantryAngles", "couchAngles"))
    return Beam(columns, gantry, couch, beamlet_mm=_entry(setup.get("bixelWidth")))


def _entry(value: Value | None, index: int = 0) -> float | None:
    """A label that planning can do without. bixelWidth is the word 'field' for imported fields."""
    if not value or value.is_text or index >= len(value.numbers()):
        return None
    return float(value.numbers()[index])


def _positions_mm(rays: Value, ray_of_column: Integers) -> Floats:
    """rayPos_bev is [u, 0, v], with the beam along the middle axis."""
    positions_mm = np.array([ray.field("rayPos_bev").numbers(3)[::2] for ray in rays.elements()])
    if ray_of_column.max() >= len(positions_mm):
        raise rays.error(
            f"has {len(positions_mm)} rays, so dij.rayNum is out of range",
            "Save stf and dij of the same plan.",
        )
    return positions_mm[ray_of_column]
