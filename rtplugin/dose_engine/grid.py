"""The dose grid, and how fine it and the beamlets must be for the targets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rtplugin.dose_engine.depth import AIR, Density
from rtplugin.structures.shapes import bounds_mm
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Floats, Grid, Shape
from rtplugin_converters.memory import require_memory
from rtplugin_converters.sampling.coverage import plane_shares
from rtplugin_converters.sampling.slabs import as_contours

COARSE_MM, BEAMLET_MM = 4.0, 5.0
FINER_STEPS_MM = {1.0: 15.0, 2.0: 50.0}  # each with the diameter below which a lesion needs it
SMALL_BEAMLET_BELOW_MM = 25.0
EMBEDDED = 2.5  # a target within another has shallow edges, and counts as this much wider
LEAST_PART = 0.02  # of a target's volume: a smaller part of it is a stray voxel, and no lesion
FINE_REACH_MM = 14.0  # beyond a lesion, where its dose has halved
MOST_EVEN = 400_000  # voxels, up to which the whole grid is fine
BYTES_PER_VOXEL = 100


class Lesion(NamedTuple):
    diameter_mm: float  # of a ball of its volume
    box_mm: Floats


def lesions(targets: Sequence[Shape]) -> list[Lesion]:
    """Each target, and each part of their union that lies apart from the rest."""
    boxes = np.hstack([bounds_mm(shape).T for shape in targets])
    step_mm = max(float(np.prod(np.ptp(boxes, axis=1) + 4) / 2e5) ** (1 / 3), 1.0)
    grid = Grid(*(np.arange(row.min() - step_mm, row.max() + 2 * step_mm, step_mm) for row in boxes))
    shares = np.zeros((len(targets), *grid.shape_zyx), np.float32)
    for own, shape in zip(shares, targets, strict=True):
        for plane, parts in zip(own, plane_shares(as_contours(shape), grid), strict=True):
            for window, share in parts:
                plane[window] += share
    union = shares.max(axis=0)
    labels, _ = ndimage.label(union > 0, np.ones((3, 3, 3)))
    found = [Lesion(EMBEDDED * _diameter_mm(1000 * shape.volume_cc), bounds_mm(shape).T) for shape in targets]
    for number, spans in enumerate(ndimage.find_objects(labels), 1):
        is_own = labels == number
        if (shares[:, is_own].sum(axis=1) >= LEAST_PART * shares.sum(axis=(1, 2, 3))).any():
            box = [axis[span][[0, -1]] for axis, span in zip(grid.axes_xyz, spans[::-1], strict=True)]
            found.append(Lesion(_diameter_mm(float(union[is_own].sum()) * step_mm**3), np.array(box)))
    return found


def beamlet_mm(found: Sequence[Lesion]) -> float:
    return BEAMLET_MM / 2 if min(each.diameter_mm for each in found) < SMALL_BEAMLET_BELOW_MM else BEAMLET_MM


def dose_grid(
    density: Density, structures: Sequence[Structure], step_mm: float | None, found: Sequence[Lesion]
) -> Grid:
    """Even if its step is given. Otherwise it is finer along each axis where a small lesion lies."""
    steps_mm = [
        min([mm for mm, below in FINER_STEPS_MM.items() if each.diameter_mm < below], default=COARSE_MM)
        for each in found
    ]
    finest_mm = min(steps_mm, default=COARSE_MM)
    axes = _axes(density, structures, step_mm or finest_mm)
    if not step_mm and Grid(*axes).size > MOST_EVEN:
        for axis, centres_mm in enumerate(axes):
            numbers = np.arange(len(centres_mm))
            # The ends stay fine, so that the grid covers no more than the even one that is exported.
            is_kept = (numbers % round(COARSE_MM / finest_mm) == 0) | (np.minimum(numbers, numbers[::-1]) < 2)
            for (_, box), own_mm in zip(found, steps_mm, strict=True):
                is_near = np.abs(centres_mm - centres_mm.clip(*box[axis])) <= FINE_REACH_MM
                is_kept |= is_near & (numbers % round(own_mm / finest_mm) == 0)
            axes[axis] = centres_mm[is_kept]
    grid = Grid(*axes)
    require_memory(BYTES_PER_VOXEL * grid.size, "The dose grid", "Raise `grid_mm` under [beams].")
    return grid


def _axes(density: Density, structures: Sequence[Structure], step_mm: float) -> list[Floats]:
    """They cover as much of each structure as has a density and, unless one is the body, all matter."""
    solids = [structure for structure in structures if structure.shape.volume_cc > 0]
    boxes, has_body = (
        [bounds_mm(each.shape).T for each in solids],
        any(each.role == "body" for each in solids),
    )
    matter_zyx, axes = density.values_zyx > AIR, []
    for axis, others in enumerate([(0, 1), (0, 2), (1, 2)]):
        edges_mm, filled = density.edges_xyz[axis], np.flatnonzero(matter_zyx.any(axis=others))
        low_mm, high_mm = edges_mm[filled[0]], edges_mm[filled[-1] + 1]
        origin_mm = (low_mm + high_mm - step_mm * np.ceil((high_mm - low_mm) / step_mm - 1e-6)) / 2
        ends_mm = np.concatenate([[] if has_body else [low_mm, high_mm], *(box[axis] for box in boxes)])
        ends = (ends_mm.clip(edges_mm[0], edges_mm[-1]) - origin_mm) / step_mm
        first = np.floor(ends.min() + 1e-6)
        steps = np.arange(first, max(np.ceil(ends.max() - 1e-6), first + 1))
        axes.append(origin_mm + step_mm * (steps + 0.5))
    return axes


def _diameter_mm(volume_mm3: float) -> float:
    return (6 * volume_mm3 / np.pi) ** (1 / 3)
