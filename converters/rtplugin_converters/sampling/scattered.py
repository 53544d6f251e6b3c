"""Structures whose dose is known at sampled points only."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from rtplugin_converters.case import Influence, Scattered, Structure
from rtplugin_converters.geometry import (
    SAME_POSITION_MM,
    Contours,
    Floats,
    Grid,
    Integers,
    Volume,
    voxel_edges_mm,
)
from rtplugin_converters.sampling.samples import Samples
from rtplugin_converters.sampling.slabs import as_contours, difference

# Points on a lattice make flat tetrahedra, in which SciPy's search falls back to trying them all.
JITTER_MM = 1e-5


def sample(
    structure: Structure, influence: Influence, layout: Scattered, exclude: Sequence[Structure]
) -> Samples:
    """The structure's own rows, which share its volume equally."""
    rows = np.array(layout.rows.get(structure.number, ()), dtype=np.intp)
    volume_cc = structure.shape.volume_cc
    if exclude:
        outlines = [as_contours(other.shape) for other in exclude]
        volume_cc = reduce(difference, outlines, as_contours(structure.shape)).volume_cc
        for other, contours in zip(exclude, outlines, strict=True):
            own_mm = layout.points_mm[np.array(layout.rows.get(other.number, ()), dtype=np.intp)]
            rows = rows[~within(layout.points_mm[rows], contours, own_mm)]
    count = len(rows) if volume_cc > 0 else 0
    index_type = sparse.get_index_dtype(maxval=influence.factors.shape[0])
    operator = sparse.csr_array(
        (np.ones(count), rows[:count].astype(index_type), np.arange(count + 1, dtype=index_type)),
        shape=(count, influence.factors.shape[0]),
    )
    return Samples(operator, np.full(count, volume_cc / max(count, 1)), layout.points_mm[rows[:count]], 0.0)


def rows_of_others_inside(structure: Structure, layout: Scattered, exclude: Sequence[Structure]) -> Integers:
    contours = reduce(
        difference, [as_contours(other.shape) for other in exclude], as_contours(structure.shape)
    )
    inside = within(layout.points_mm, contours, np.empty((0, 3)))
    for known in (structure, *exclude):
        inside[layout.rows.get(known.number, range(0))] = False
    return np.flatnonzero(inside)


def image(grid: Grid, layout: Scattered, row_doses: Floats) -> Volume:
    """Linear over a Delaunay triangulation, falling to zero just beyond the corners of the grid."""
    points_mm, place = np.unique(layout.points_mm, axis=0, return_inverse=True)
    doses = np.bincount(place.ravel(), row_doses) / np.bincount(place.ravel())
    ends_mm = [2 * voxel_edges_mm(axis)[[0, -1]] - axis[[0, -1]] for axis in grid.axes_xyz]
    nodes_mm = np.vstack([points_mm, list(product(*ends_mm))])
    nodes_mm += np.random.default_rng(0).uniform(-JITTER_MM, JITTER_MM, nodes_mm.shape)
    from scipy.interpolate import LinearNDInterpolator  # slow to import, and seldom needed

    interpolate = LinearNDInterpolator(nodes_mm, np.append(doses, np.zeros(8)), fill_value=0.0)

    values_zyx = np.zeros(grid.shape_zyx)
    with threadpool_limits(1):  # SciPy inverts a 3 x 3 matrix per tetrahedron, and threads only slow that
        for plane, inside, z_mm in zip(values_zyx, layout.inside_zyx, grid.z_mm, strict=True):
            y, x = np.nonzero(inside)
            plane[y, x] = interpolate(np.column_stack([grid.x_mm[x], grid.y_mm[y], np.full(len(x), z_mm)]))
    return Volume(grid, np.maximum(values_zyx, 0, out=values_zyx))


def within(points_mm: Floats, contours: Contours, samples_mm: Floats) -> NDArray[np.bool_]:
    """A structure's own samples belong to it, even where its contours just miss them."""
    inside = KDTree(samples_mm).query(points_mm, distance_upper_bound=SAME_POSITION_MM)[0] < np.inf
    x, y, z = points_mm.T
    for slab in contours.slabs:
        level = (slab.bottom_mm <= z) & (z < slab.top_mm)
        inside[level] |= shapely.contains_xy(slab.area, x[level], y[level])
    return inside
