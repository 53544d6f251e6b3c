"""From a structure and a dose grid to weighted sample points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import sparse

from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import SAME_POSITION_MM, Contours, Floats, Grid, Mask, Shape, voxel_edges_mm
from rtplugin_converters.sampling.extremes import extreme_points
from rtplugin_converters.sampling.interpolation import trilinear
from rtplugin_converters.sampling.memo import remembered
from rtplugin_converters.sampling.points import weighted_points
from rtplugin_converters.sampling.slabs import as_contours, difference
from rtplugin_converters.sampling.tips import with_tips

FEWEST_CELLS = 2000  # in a structure's volume; cells cut by its surface come on top
EXTREMES_SHARE = 1e-4  # of the volume, for all the points that are there to find the highest and lowest dose
THICKEST_SLIVER_MM = 2.501  # half of the thickest usual slice


@dataclass(frozen=True, eq=False)
class Samples:
    """`operator @ dose` is the dose at each point, for a dose in the voxel order of the grid."""

    operator: sparse.csr_array
    volumes_cc: Floats
    points_mm: Floats  # (samples, 3), as x, y, z
    outside_cc: float  # the part of `volumes_cc` beyond the dose grid, whose dose is unknown

    @property
    def is_outside(self) -> NDArray[np.bool_]:
        """For each point, whether its row is empty."""
        return np.diff(self.operator.indptr) == 0


def sample(structure: Structure, grid: Grid, exclude: Sequence[Structure] = ()) -> Samples:
    """Sample the part of `structure` that lies in none of `exclude`.

    The same input gives the same points. They are shared between callers, and must not be changed.
    """
    return _sample(grid, structure.shape, *(other.shape for other in exclude), fewest_cells=FEWEST_CELLS)


def filling_points(structure: Structure, grid: Grid, exclude: Sequence[Structure]) -> tuple[Floats, Floats]:
    """Points and their volumes for a dose that is level within each voxel: none lies on the surface."""
    shape = _remainder(grid, structure.shape, [other.shape for other in exclude])
    return _centres(shape) if isinstance(shape, Mask) else weighted_points(shape, grid, FEWEST_CELLS)


def is_read_by_voxel(shape: Shape, grid: Grid) -> bool:
    """Whether it is a mask on the dose grid, or on a grid from which that was cut."""
    if not isinstance(shape, Mask):
        return False
    pairs = zip(grid.axes_xyz, shape.grid.axes_xyz, strict=True)
    return grid.coincides_with(
        Grid(*(own[np.abs(own - cut[0]).argmin() :][: len(cut)] for cut, own in pairs))
    )


@remembered
def _sample(grid: Grid, whole: Shape, *excluded: Shape, fewest_cells: int) -> Samples:
    shape = _remainder(grid, whole, excluded)
    if isinstance(shape, Mask):
        points_mm, volumes_cc = _centres(shape)
        operator = _selection(grid, points_mm)
    else:
        points_mm, volumes_cc = weighted_points(shape, grid, fewest_cells)
        if len(volumes_cc) and len(extremes_mm := extreme_points(shape, grid, points_mm)):
            each_cc = EXTREMES_SHARE * volumes_cc.sum() / len(extremes_mm)
            points_mm = np.concatenate([points_mm, extremes_mm])
            volumes_cc = np.append((1 - EXTREMES_SHARE) * volumes_cc, np.full(len(extremes_mm), each_cc))
        operator = trilinear(grid, _slivers_pulled_in(points_mm, shape, grid))
    return Samples(operator, volumes_cc, points_mm, float(volumes_cc[np.diff(operator.indptr) == 0].sum()))


def _slivers_pulled_in(points_mm: Floats, shape: Contours, grid: Grid) -> Floats:
    """A grid that was laid over a shape can end short of it by the rounding to its own step.

    No plane of dose is missing there, so the points beyond such a face are read on it.
    """
    if not len(points_mm):
        return points_mm
    first, last = shape.slabs[0], shape.slabs[-1]
    across_mm = shapely.total_bounds([slab.area for slab in shape.slabs]).reshape(2, 2)
    drawn_mm = np.column_stack([across_mm, [first.z_mm, last.z_mm]])
    ends_mm = np.column_stack([across_mm, [first.bottom_mm, last.top_mm]])
    faces_mm = np.transpose([voxel_edges_mm(axis)[[0, -1]] for axis in grid.axes_xyz])
    half_steps_mm = np.abs(faces_mm - np.transpose([axis[[0, -1]] for axis in grid.axes_xyz]))
    outwards = np.array([[-1], [1]])
    is_sliver = outwards * (drawn_mm - faces_mm) < half_steps_mm - SAME_POSITION_MM
    is_sliver &= outwards * (ends_mm - faces_mm) < THICKEST_SLIVER_MM
    return points_mm.clip(*np.where(is_sliver, faces_mm, outwards * np.inf))


def _remainder(grid: Grid, shape: Shape, excluded: Sequence[Shape]) -> Shape:
    """A mask only if its voxels are the dose's own."""
    others = []
    for other in excluded:
        if isinstance(shape, Mask) and isinstance(other, Mask) and other.grid.coincides_with(shape.grid):
            shape = Mask(shape.grid, np.setdiff1d(shape.voxels, other.voxels, assume_unique=True))
        else:
            others.append(_solid(other))
    if not others and is_read_by_voxel(shape, grid):
        return shape
    contours = reduce(difference, others, _solid(shape))
    return Contours(tuple(slab for slab in contours.slabs if slab.area.area > 0))


def _solid(shape: Shape) -> Contours:
    return with_tips(shape) if isinstance(shape, Contours) else as_contours(shape)


def _centres(mask: Mask) -> tuple[Floats, Floats]:
    axes = zip(mask.grid.axes_xyz, mask.indices_xyz, strict=True)
    return np.column_stack([axis[i] for axis, i in axes]), mask.voxel_volumes_cc


def _selection(grid: Grid, centres_mm: Floats) -> sparse.csr_array:
    """Picks the voxel of each point. Rows beyond the grid are empty."""
    axes = zip(map(voxel_edges_mm, grid.axes_xyz), centres_mm.T, strict=True)
    indices_zyx = np.column_stack([np.searchsorted(edges_mm, mm) - 1 for edges_mm, mm in axes][::-1])
    within = ((indices_zyx >= 0) & (indices_zyx < grid.shape_zyx)).all(axis=1)
    index_type = sparse.get_index_dtype(maxval=max(grid.size, len(centres_mm)))
    voxels = np.ravel_multi_index(tuple(indices_zyx[within].T), grid.shape_zyx).astype(index_type)
    starts = np.append(0, within.cumsum()).astype(index_type)
    return sparse.csr_array((np.ones(len(voxels)), voxels, starts), shape=(len(centres_mm), grid.size))
