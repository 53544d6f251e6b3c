"""Unions, differences, intersections and margins. Masks on one grid combine to a mask of whole voxels."""

from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np
import shapely
from numpy.typing import NDArray

from rtplugin_converters.geometry import (
    SAME_POSITION_MM,
    Contours,
    Floats,
    Integers,
    Mask,
    Shape,
    Slab,
    voxel_edges_mm,
)
from rtplugin_converters.sampling.scattered import within
from rtplugin_converters.sampling.slabs import OfAreas, as_contours, combined, stacked

OfVoxels = Callable[[Integers, Integers], Integers]


def union(shapes: Sequence[Shape]) -> Shape:
    return _combined(shapes, np.union1d, shapely.union)


def difference(kept: Shape, removed: Sequence[Shape]) -> Shape:
    return _combined([kept, *removed], np.setdiff1d, shapely.difference)


def intersection(one: Shape, other: Shape) -> Shape:
    return _combined([one, other], np.intersect1d, shapely.intersection)


def bounds_mm(shape: Shape) -> Floats:
    """The lowest and the highest corner."""
    if isinstance(shape, Mask):
        axes = zip(map(voxel_edges_mm, shape.grid.axes_xyz), shape.indices_xyz, strict=True)
        return np.transpose([edges_mm[[index.min(), index.max() + 1]] for edges_mm, index in axes])
    across_mm = shapely.total_bounds([slab.area for slab in shape.slabs]).reshape(2, 2)
    return np.column_stack([across_mm, [shape.slabs[0].bottom_mm, shape.slabs[-1].top_mm]])


def cropped(shape: Shape, box_mm: Floats) -> Shape:
    own_mm = bounds_mm(shape)
    if np.abs(own_mm.clip(*box_mm) - own_mm).max() <= SAME_POSITION_MM:
        return shape
    (left, front, bottom), (right, back, top) = box_mm.tolist()
    box = Slab((bottom + top) / 2, bottom, top, shapely.box(left, front, right, back))
    return intersection(shape, Contours((box,)))


def _combined(shapes: Sequence[Shape], of_voxels: OfVoxels, of_areas: OfAreas) -> Shape:
    masks = [shape for shape in shapes if isinstance(shape, Mask)]
    if len(masks) == len(shapes) and all(mask.grid.coincides_with(masks[0].grid) for mask in masks):
        return Mask(masks[0].grid, reduce(of_voxels, (mask.voxels for mask in masks)))
    return combined([as_contours(shape) for shape in shapes], of_areas)


LAYERS_PER_MARGIN = 4
LAYER_MM = (0.25, 2.5)  # but no finer and no coarser than this
FLATTEST_SLOPE = 4  # the width of a step over its height
LEAST_RISE = 0.1  # the area of the step before over that of this one
OUTLINE_MM = 0.01  # how far an outline may move to lose points


def margin(shape: Shape, mm: float) -> Shape:
    """All within `mm` of the shape or, if that is negative, all that lies at least so deep in it.

    A ball of radius r whose centre is h above a slab meets it in a disc of radius sqrt(r² - h²). So a section
    of the grown shape is the union of the slabs in reach, each widened by its disc. Shrinking is the same
    with narrowed slabs and their intersection.
    """
    slabs, radius_mm = as_contours(shape).slabs, abs(mm)
    if not (slabs and mm):
        return shape
    areas = shapely.simplify([slab.area for slab in slabs], OUTLINE_MM)
    bottoms_mm, tops_mm = np.transpose([(slab.bottom_mm, slab.top_mm) for slab in slabs])
    lows_mm, highs_mm, all_areas = bottoms_mm, tops_mm, areas
    if not _is_voxels(slabs):
        lows_mm, highs_mm, all_areas = _without_corners(slabs, areas, mm)

    def section(z_mm: float) -> shapely.Geometry:
        met = (bottoms_mm < z_mm + radius_mm) & (tops_mm > z_mm - radius_mm)
        if mm < 0 and not _fill(bottoms_mm[met], tops_mm[met], z_mm - radius_mm, z_mm + radius_mm):
            return shapely.Polygon()
        heights_mm = np.maximum(np.maximum(lows_mm - z_mm, z_mm - highs_mm), 0)
        near = heights_mm < radius_mm
        near[len(slabs) :] = heights_mm[len(slabs) :] == 0  # beyond its ends, a wall is behind a slab
        discs_mm = np.copysign(np.sqrt(radius_mm**2 - heights_mm[near] ** 2), mm)
        moved = shapely.buffer(all_areas[near], discs_mm, quad_segs=16)
        return (shapely.union_all if mm > 0 else shapely.intersection_all)(moved).simplify(OUTLINE_MM)

    return stacked(_levels_mm(np.append(bottoms_mm, tops_mm), radius_mm), section)


def _is_voxels(slabs: Sequence[Slab]) -> bool:
    """Then the faces are the surface, so that a mask has the same margin once it is traced as contours."""
    rings = shapely.get_rings(shapely.get_parts([slab.area for slab in slabs]))
    points_mm, ring = shapely.get_coordinates(rings, return_index=True)
    edges_mm = np.abs(np.diff(points_mm, axis=0))[ring[1:] == ring[:-1]]
    return bool((edges_mm.min(axis=1) <= OUTLINE_MM).all())


def _without_corners(slabs: Sequence[Slab], areas: NDArray, mm: float) -> tuple[Floats, Floats, NDArray]:
    """Bottoms, tops and areas: of the slabs, thinned where they form a slope, then of the walls between them.

    A smooth surface runs through the contours, and the corners of their slabs stick out of it. Balls round
    the contours alone would leave grooves. The two errors cancel if a slab of thickness t reaches t² / 4r
    from its contour. Ends and ledges are no slopes, and stay.
    """
    planes_mm, bottoms_mm, tops_mm = np.transpose(
        [(slab.z_mm, slab.bottom_mm, slab.top_mm) for slab in slabs]
    )
    thicknesses_mm = tops_mm - bottoms_mm
    kept = np.minimum(thicknesses_mm / (2 * abs(mm)), 1)
    touch = bottoms_mm[1:] - tops_mm[:-1] <= SAME_POSITION_MM

    @cache
    def overhang(one: int, other: int) -> shapely.Geometry:
        """What the margin grows from in one slab and not in the next: the inside, or else the outside."""
        inner, outer = (other, one) if mm > 0 else (one, other)
        if not 0 <= min(one, other) < len(touch) or not touch[min(one, other)]:  # `one` is beyond an end
            return shapely.Polygon() if mm > 0 else areas[other]
        return areas[outer].difference(areas[inner])

    def is_slope(before: int, own: int, after: int) -> bool:
        ledge, reach_mm = overhang(own, after), FLATTEST_SLOPE * thicknesses_mm[own]
        if not overhang(before, own).area > LEAST_RISE * ledge.area > 0:
            return False
        corners = shapely.points(shapely.get_coordinates(ledge.segmentize(reach_mm)))
        rim = areas[after].boundary
        shapely.prepare(rim)
        is_attached = shapely.dwithin(rim, shapely.get_parts(ledge), OUTLINE_MM).all()
        return bool(is_attached and shapely.dwithin(rim, corners, reach_mm).all())

    for lower in np.flatnonzero(touch).tolist():
        for own, ends_mm, side in (lower + 1, bottoms_mm, -1), (lower, tops_mm, 1):
            if kept[own] < 1 and is_slope(own - side, own, own + side):
                ends_mm[own] = planes_mm[own] + kept[own] * (ends_mm[own] - planes_mm[own])
    below = np.flatnonzero(touch & (bottoms_mm[1:] - tops_mm[:-1] > SAME_POSITION_MM))
    walls = (shapely.intersection if mm > 0 else shapely.union)(areas[below], areas[below + 1])
    return (
        np.append(bottoms_mm, tops_mm[below]),
        np.append(tops_mm, bottoms_mm[below + 1]),
        np.append(areas, walls),
    )


def _levels_mm(faces_mm: Floats, radius_mm: float) -> Floats:
    """The section jumps where a slab comes into reach, and changes smoothly in between."""
    jumps = np.unique([faces_mm - radius_mm, faces_mm + radius_mm])
    jumps = jumps[np.diff(jumps, prepend=-np.inf) > SAME_POSITION_MM]
    layers = np.ceil(np.diff(jumps) / np.clip(radius_mm / LAYERS_PER_MARGIN, *LAYER_MM)).astype(int)
    return np.interp(np.arange(layers.sum() + 1), np.append(0, layers.cumsum()), jumps)


def _fill(bottoms_mm: Floats, tops_mm: Floats, low_mm: float, high_mm: float) -> bool:
    """Whether the slabs leave no gap between two heights."""
    return bool((np.append(bottoms_mm, high_mm) - np.append(low_mm, tops_mm) <= SAME_POSITION_MM).all())


def inside(shape: Shape, points_mm: Floats) -> NDArray[np.bool_]:
    if not isinstance(shape, Mask):
        return within(points_mm, shape, np.empty((0, 3)))
    filled = np.zeros(shape.grid.shape_zyx, bool)
    filled.flat[shape.voxels] = True
    axes = zip(shape.grid.axes_xyz, points_mm.T, strict=True)
    x, y, z = (np.searchsorted(voxel_edges_mm(axis), mm) for axis, mm in axes)
    return np.pad(filled, 1)[z, y, x]
