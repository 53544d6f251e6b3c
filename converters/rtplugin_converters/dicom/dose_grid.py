"""The pixels of an RTDOSE, in Gy and in place."""

import math
from collections.abc import Sequence

import numpy as np

from rtplugin_converters import limits
from rtplugin_converters.dicom.files import DicomFile, numbers, parsing
from rtplugin_converters.dicom.orientation import resampled, upright
from rtplugin_converters.dicom.pixels import Placement, declared_shape, placement, stored_pixels
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import SAME_POSITION_MM, Floats, Grid, Volume
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import listed
from rtplugin_converters.ripple import without_ripple

AXIAL = [[0, 1, 0], [1, 0, 0]]
BYTES_PER_VOXEL = 20  # as stored, scaled and turned
PEAKS_GY = (1e-20, 1e6)
MOST_REFINED_VOXELS = 2_000_000  # halving the step loses less to interpolation, for eight times the voxels


def read_dose_grid(files: Sequence[DicomFile], notes: list[str]) -> Volume:
    """From one file, or from one file for each axial plane."""
    return without_ripple(_stacked(files, notes), files[0].path, notes)


def _stacked(files: Sequence[DicomFile], notes: list[str]) -> Volume:
    parts = sorted((_read(file, notes) for file in files), key=lambda part: part.grid.z_mm[0])
    if len(parts) == 1:
        return parts[0]
    x_mm, y_mm, first_z_mm = parts[0].grid.axes_xyz
    z_mm = np.concatenate([part.grid.z_mm for part in parts])
    plane = Grid(x_mm, y_mm, first_z_mm[:1])
    line_up = all(Grid(p.grid.x_mm, p.grid.y_mm, plane.z_mm).coincides_with(plane) for p in parts)
    if len(z_mm) > len(parts) or not line_up or np.diff(z_mm).min() < SAME_POSITION_MM:
        raise InputError(f"There are {len(files)} doses: {listed([f.path for f in files])}. Give only one.")
    if (steps_mm := np.diff(z_mm)).max() > 1.5 * steps_mm.min():
        notes.append(
            f"The dose's planes are {steps_mm.min():g} to {steps_mm.max():g} mm apart. Check that no file is "
            "missing."
        )
    return Volume(Grid(x_mm, y_mm, z_mm), np.concatenate([part.values_zyx for part in parts]))


def _read(file: DicomFile, notes: list[str]) -> Volume:
    place, values_gy = placement(file), _doses_gy(file)
    frames, rows, columns = values_gy.shape
    offsets_mm = _offsets_mm(file, place, frames) if frames > 1 else np.zeros(1)
    sense = -1 if offsets_mm[-1] < 0 else 1
    directions = np.array([sense * place.normal, *place.cosines])
    lattice = place.corner_mm, directions, [sense * offsets_mm, *place.distances_mm(rows, columns)]
    if dose := upright(values_gy, *lattice):
        return dose
    notes.append("The dose grid is tilted, and is interpolated on axial planes.")
    refinement = 2 if values_gy.size <= MOST_REFINED_VOXELS else 1
    return resampled(values_gy, *lattice, beyond=0, subject=file.path, refinement=refinement)


def _offsets_mm(file: DicomFile, place: Placement, frames: int) -> Floats:
    """From the first frame, along the normal."""
    with parsing(file.path):
        offsets_mm = numbers(file.dataset, "GridFrameOffsetVector", file.path, frames)
    is_relative = abs(offsets_mm[0]) <= SAME_POSITION_MM
    is_patient_z = place.cosines.tolist() == AXIAL and abs(offsets_mm[0] - place.corner_mm[2]) <= 0.01
    if not (is_relative or is_patient_z) or np.abs(offsets_mm).max() > limits.FARTHEST_MM:
        raise InputError(f"{file.path} has frame offsets that contradict its position. Export it again.")
    steps_mm = np.diff(offsets_mm)
    if not ((steps_mm > SAME_POSITION_MM).all() or (steps_mm < -SAME_POSITION_MM).all()):
        raise InputError(f"{file.path} has frames out of order. Export it again.")
    return offsets_mm - offsets_mm[0]


def _doses_gy(file: DicomFile) -> Floats:
    """By frame, row and column."""
    path = file.path
    require_memory(BYTES_PER_VOXEL * math.prod(declared_shape(file)), f"Reading {path}")
    with parsing(path):
        values_gy = stored_pixels(file) * numbers(file.dataset, "DoseGridScaling", path, 1)[0]
    if values_gy.any() and not PEAKS_GY[0] < np.abs(values_gy).max() < PEAKS_GY[1]:
        raise InputError(f"{path} has an impossible DoseGridScaling. Export it again.")
    return values_gy
