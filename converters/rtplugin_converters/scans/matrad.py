"""The four tables from which matRad's photon kernels are made: tpr, of, primflu and params.dat."""

import numpy as np

from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans.scan import BeamData, Block, Kind, Lines, Scan, is_number, table
from rtplugin_converters.treatment import SOURCE_AXIS_MM

PARAMETERS = ("SAD", "PHOTON_ENERGY", "FWHM_GAUSS", "DOSE_REFERENCE_SSD", "DOSE_REFERENCE_DEPTH")
WIDEST_MM = 400.0  # the field along whose diagonal the fluence runs


def is_matrad(lines: Lines) -> bool:
    rows = [line.split() for _, line in _uncommented(lines)]
    return any(row[0] in PARAMETERS for row in rows) or any(len(r) > 1 and is_number(r[0]) for r in rows[:1])


def read_matrad(name: str, lines: Lines) -> BeamData:
    rows = _uncommented(lines)
    first = rows[0][1].split()
    if not is_number(first[0]):
        return BeamData(parameters=_parameters(rows))
    values = table(rows, len(first))
    if len(first) > 2:
        return BeamData(_ratios(name, values))
    radii_mm, fluence = values.T
    if radii_mm.min() > 0:  # no field has a side of 0, and the fluence starts on the axis
        return BeamData(factors=values.tolist())
    return BeamData([Scan(name, Kind.FLUENCE, (WIDEST_MM, WIDEST_MM), SOURCE_AXIS_MM, radii_mm, fluence)])


def _uncommented(lines: Lines) -> Lines:
    return [(place, row) for place, line in lines if (row := line.partition("#")[0].strip())]


def _parameters(rows: Lines) -> dict[str, float]:
    block = Block({}, [])
    for place, row in rows:
        key, *value = row.split()
        block.add(key, " ".join(value), place)
    if block.number("SAD", SOURCE_AXIS_MM) != SOURCE_AXIS_MM:
        raise ValueError(f"its SAD is {block.number('SAD'):g} mm, and only {SOURCE_AXIS_MM:g} mm is modelled")
    return {key.lower(): block.number(key) for key in PARAMETERS if key in block.keys}


def _ratios(name: str, values: Floats) -> list[Scan]:
    """The corner is a dummy, and a column for size 0 is extrapolated."""
    sides_mm, depths_mm = values[0, 1:], values[1:, 0]
    if (np.diff(sides_mm) <= 0).any():
        raise ValueError("its first row must hold a dummy, and then rising field sizes")
    return [
        Scan(name, Kind.TPR, (side_mm, side_mm), SOURCE_AXIS_MM, depths_mm, ratios)
        for side_mm, ratios in zip(sides_mm.tolist(), values[1:, 1:].T, strict=True)
        if side_mm
    ]
