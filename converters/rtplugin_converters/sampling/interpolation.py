"""Trilinear interpolation as a sparse matrix."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from rtplugin_converters.geometry import Floats, Grid, Integers, Volume, voxel_edges_mm

ROUNDING = 1e-9  # of a grid step: a point this near a node is on it


def trilinear(grid: Grid, points_mm: Floats) -> sparse.csr_array:
    """One row per point. The outermost half voxel takes the edge value; rows beyond it are empty."""
    (x, x_weights), (y, y_weights), (z, z_weights) = (
        _linear(axis, points_mm[:, column]) for column, axis in enumerate(grid.axes_xyz)
    )
    _, ny, nx = grid.shape_zyx
    index_type = sparse.get_index_dtype(maxval=max(grid.size, 8 * len(points_mm)))
    rows, columns, values = [], [], []
    for dz, dy, dx in product((0, 1), repeat=3):
        weights = x_weights[dx] * y_weights[dy] * z_weights[dz]
        used = np.flatnonzero(weights).astype(index_type)
        rows.append(used)
        columns.append((x[used] + dx + nx * (y[used] + dy + ny * (z[used] + dz))).astype(index_type))
        values.append(weights[used])
    return sparse.csr_array(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
        shape=(len(points_mm), grid.size),
    )


def values_at(image: Volume, points_mm: Floats) -> Floats:
    """Beyond the outermost voxels' centres, the edge's value goes on."""
    axes = zip(image.grid.axes_xyz, points_mm.T, strict=True)
    indices = [np.interp(mm, centres_mm, np.arange(len(centres_mm))) for centres_mm, mm in axes]
    return ndimage.map_coordinates(image.values_zyx, indices[::-1], float, 1, "nearest")


def is_within(grid: Grid, points_mm: Floats) -> NDArray[np.bool_]:
    """Out to the outer faces of its voxels."""
    low_mm, high_mm = np.transpose([voxel_edges_mm(axis)[[0, -1]] for axis in grid.axes_xyz])
    return np.asarray(((low_mm - 1e-3 <= points_mm) & (points_mm <= high_mm + 1e-3)).all(axis=1))


def _linear(centres_mm: Floats, positions_mm: Floats) -> tuple[Integers, tuple[Floats, Floats]]:
    """The node at or below each position, and the weights of that node and the next."""
    index = np.interp(positions_mm, centres_mm, np.arange(len(centres_mm)))
    lower = np.floor(index + ROUNDING).astype(np.intp)
    fraction = np.where(index - lower > ROUNDING, index - lower, 0.0)
    edges_mm = voxel_edges_mm(centres_mm)
    within = (edges_mm[0] <= positions_mm) & (positions_mm <= edges_mm[-1])
    return lower, ((1 - fraction) * within, fraction * within)
