"""A case with any number of rows, made from one whose structures are disjoint masks on its dose grid."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rtplugin.model.matrix import spatial_order
from rtplugin_converters.case import Case
from rtplugin_converters.geometry import Grid, Mask

NEIGHBOURS = 6


def resampled(case: Case, rows: int) -> Case:
    """Each row lies a random way, up to half, from a voxel to a near one of the same structure.

    Structures keep their shares of the rows. The new voxels stand in a line, with neighbours kept together.
    """
    assert case.influence
    rng, matrix = np.random.default_rng(0), case.influence.matrix
    masks = [structure.shape for structure in case.structures if isinstance(structure.shape, Mask)]
    ends = np.cumsum([0, *(len(mask.voxels) for mask in masks)])
    ends = ends * rows // ends[-1]
    blocks = [_between(mask, matrix, count, rng) for mask, count in zip(masks, np.diff(ends), strict=True)]
    line = Grid(np.arange(float(rows)), np.zeros(1), np.zeros(1))
    return replace(
        case,
        structures=tuple(
            replace(structure, shape=Mask(line, np.arange(start, end)))
            for structure, start, end in zip(case.structures, ends[:-1], ends[1:], strict=True)
        ),
        influence=replace(case.influence, held=sparse.vstack(blocks, format="csr"), grid=line),
        ct=None,
    )


def _between(mask: Mask, matrix: sparse.csr_array, count: int, rng: np.random.Generator) -> sparse.csr_array:
    points_mm = np.column_stack([a[i] for a, i in zip(mask.grid.axes_xyz, mask.indices_xyz, strict=True)])
    _, nearest = KDTree(points_mm).query(points_mm, NEIGHBOURS + 1)
    first = spatial_order(points_mm)[np.arange(count) * len(points_mm) // count]
    second = nearest[first, rng.integers(1, NEIGHBOURS + 1, count)]
    way = rng.uniform(0, 0.5, count)
    mixing = sparse.csr_array(
        (np.append(1 - way, way), (np.tile(np.arange(count), 2), np.append(first, second))),
        (count, len(points_mm)),
    )
    return mixing @ matrix[mask.voxels]
