"""Whether images say where they lie, and say it of the same space."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Grid
from rtplugin_converters.images.header import PATIENT, SAME_PLACE_MM, Header
from rtplugin_converters.images.side_files import sidecar_of

if TYPE_CHECKING:
    from SimpleITK import Image

FINEST_MM = 0.02  # a voxel's longest side, even in a scan of a mouse


class Position(NamedTuple):
    path: Path
    grid: Grid
    space: int | None  # None if it has the geometry that a bare array is given by default


def position_of(header: Header, image: "Image", space: int, grid: Grid) -> Position:
    if (step_mm := max(image.GetSpacing())) < FINEST_MM:
        raise InputError(
            f"{header.path} has voxels of {step_mm:g} mm, so it is likely in metres. Save it in mm."
        )
    is_default = image.GetSpacing() == (1, 1, 1) and not any(image.GetOrigin())
    if not header.has_spacing or (is_default and sidecar_of(header.path).conversion_software != "rtplugin"):
        return Position(header.path, grid, None)
    return Position(header.path, grid, space if space in header.spaces else min(header.spaces))


def require_positions(images: Sequence[Position], others: Sequence[Grid]) -> None:
    """`others` are the grids of other formats. An image on the grid of one that is placed is placed too."""
    space = (
        PATIENT if others else min((one.space for one in images if one.space is not None), default=PATIENT)
    )
    known = [*others, *(one.grid for one in images if one.space == space)]
    for one in images:
        if one.space == space or any(one.grid.coincides_with(grid, SAME_PLACE_MM) for grid in known):
            continue
        if one.space is None:
            raise InputError(
                f"{one.path} has no geometry: it lacks a spacing, or has the default one of 1 mm from 0. "
                "Save it with its origin, spacing and direction. If 1 mm is true, move the origin off 0."
            )
        raise InputError(
            f"{one.path} is placed only in a template's space, such as MNI, and the other input is not. "
            "Transform it to the CT's space."
        )
