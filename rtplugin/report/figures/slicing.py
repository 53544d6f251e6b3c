"""Cutting images and structures with a plane. Axes are numbered 0, 1, 2 for x, y, z."""

from collections.abc import Sequence

import numpy as np
import shapely
from scipy.ndimage import map_coordinates

from converters.dicom.export.outlines import slab_at
from converters.geometry import Floats, Slab, Volume, voxel_edges_mm


def sample_image(image: Volume, points_mm: Sequence[Floats]) -> Floats:
    """Linear between voxel centres, level out to the outer faces, and NaN beyond."""
    indices = []
    inside = np.True_
    for centres_mm, mm in zip((image.grid.x_mm, image.grid.y_mm, image.grid.z_mm), points_mm, strict=True):
        indices.append(np.interp(mm, centres_mm, np.arange(len(centres_mm))))
        inside = inside & (mm >= voxel_edges_mm(centres_mm)[0]) & (mm <= voxel_edges_mm(centres_mm)[-1])
    indices_zyx = np.broadcast_arrays(*reversed(indices))
    return np.where(inside, map_coordinates(image.values_zyx, indices_zyx, float, 1, "nearest"), np.nan)


def outline(slabs: tuple[Slab, ...], normal: int, at_mm: float) -> list[Floats]:
    """The lines where a structure meets a plane, in the two other coordinates in order."""
    if normal == 2:
        slab = slab_at(slabs, at_mm)
        section = slab.area if slab else shapely.Polygon()
    else:
        section = _upright_section(slabs, normal, at_mm)
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(section))]


def box_of_slabs(slabs: tuple[Slab, ...]) -> Floats:
    """The lowest and highest corner."""
    left, front, right, back = shapely.total_bounds([slab.area for slab in slabs])
    return np.array([[left, front, slabs[0].bottom_mm], [right, back, slabs[-1].top_mm]])


def box_above(image: Volume, level: float) -> Floats:
    """The lowest and highest corner of the voxels that reach `level`, or of all if none does."""
    reached_zyx = image.values_zyx >= min(level, image.values_zyx.max())
    axes = {(0, 1): image.grid.x_mm, (0, 2): image.grid.y_mm, (1, 2): image.grid.z_mm}
    return np.transpose([mm[reached_zyx.any(axis=others)][[0, -1]] for others, mm in axes.items()])


def _upright_section(slabs: tuple[Slab, ...], normal: int, at_mm: float) -> shapely.Geometry:
    """Chords by the even-odd rule, which is far quicker than intersecting each polygon with a line."""
    boxes = []
    for slab in slabs:
        points, ring = shapely.get_coordinates(
            shapely.get_rings(shapely.get_parts(slab.area)), return_index=True
        )
        height, along = points[:, normal] - at_mm, points[:, 1 - normal]
        i = np.flatnonzero((ring[1:] == ring[:-1]) & ((height[1:] > 0) != (height[:-1] > 0)))
        ends = np.sort(along[i] + (along[i + 1] - along[i]) * height[i] / (height[i] - height[i + 1]))
        boxes += list(shapely.box(ends[::2], round(slab.bottom_mm, 3), ends[1::2], round(slab.top_mm, 3)))
    return shapely.union_all([box for box in boxes if box.area > 0])
