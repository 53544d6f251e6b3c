"""An image along the patient's axes: turned where that is exact, and otherwise resampled."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rtplugin_converters import limits
from rtplugin_converters.geometry import Floats, Grid, Volume, voxel_edges_mm
from rtplugin_converters.memory import require_memory

if TYPE_CHECKING:
    from SimpleITK import Image

COSINE_TOLERANCE = 2e-4  # 0.1 mm across a 500 mm image
EVEN_MM = 0.02  # steps that differ by less were rounded when they were written


def upright(
    values: NDArray[np.number], corner_mm: Floats, cosines: Floats, distances_mm: Sequence[Floats]
) -> Volume | None:
    """None if the image is tilted.

    Axis `a` of `values` points along `cosines[a]`, and its voxels lie `distances_mm[a]` from `corner_mm`.
    """
    directions = np.round(cosines)
    is_permutation = np.array_equal(np.abs(directions) @ np.abs(directions).T, np.eye(3))
    if not is_permutation or np.abs(cosines - directions).max() > COSINE_TOLERANCE:
        return None
    array_axes = np.abs(directions).argmax(axis=0)  # for x, y and z
    centres_mm = []
    for axis, array_axis in enumerate(array_axes):
        along_mm = corner_mm[axis] + directions[array_axis, axis] * distances_mm[array_axis]
        if along_mm[0] > along_mm[-1]:
            along_mm, values = along_mm[::-1], np.flip(values, array_axis)
        centres_mm.append(along_mm)
    grid = Grid(*centres_mm, is_reordered=not np.array_equal(directions[::-1], np.eye(3)))
    return Volume(grid, np.ascontiguousarray(values.transpose(array_axes[::-1])))


def evenly(centres_mm: Floats) -> Floats:
    """An uneven axis at its finest step. An even one is returned itself."""
    steps_mm = np.diff(centres_mm)
    if not len(steps_mm) or np.ptp(steps_mm) <= EVEN_MM:
        return centres_mm
    count = int(np.ceil(np.ptp(centres_mm) / steps_mm.min() - 1e-6)) + 1
    return np.linspace(centres_mm[0], centres_mm[-1], count)


def even_image(values: NDArray[np.number], axes_mm: Sequence[Floats]) -> "Image":
    """With its spacing, which SimpleITK needs even: an uneven axis is interpolated. Axes are the array's."""
    import SimpleITK as sitk
    from scipy.interpolate import make_interp_spline  # slow to import, and every reader imports this module

    even_mm = [evenly(centres_mm) for centres_mm in axes_mm]
    limits.require_grid_within_limits([len(each) for each in even_mm], "An unevenly spaced image")
    for axis, (centres_mm, wanted_mm) in enumerate(zip(axes_mm, even_mm, strict=True)):
        if wanted_mm is not centres_mm:
            values = make_interp_spline(centres_mm, values, 1, axis=axis)(wanted_mm)
    image = sitk.GetImageFromArray(values)
    image.SetSpacing([float(np.diff(voxel_edges_mm(each)).mean()) for each in even_mm[::-1]])
    return image


def resampled(
    values: NDArray[np.number],
    corner_mm: Floats,
    directions: Floats,
    distances_mm: Sequence[Floats],
    *,
    beyond: float,
    subject: object,
    refinement: int = 1,
    is_labels: bool = False,
) -> Volume:
    """Voxel (k, j, i) lies at `corner_mm` plus its three rising distances times the rows of `directions`.

    Labels are those of the nearest voxel. Other values are interpolated.
    """
    import SimpleITK as sitk

    corners_mm = corner_mm + np.array(list(product(*(along[[0, -1]] for along in distances_mm)))) @ directions
    own_steps_mm = np.array([np.median(np.diff(voxel_edges_mm(along))) for along in distances_mm])
    own_steps_mm /= np.linalg.norm(np.linalg.inv(directions), axis=0)  # between planes, if it is sheared
    steps_mm = own_steps_mm[np.abs(directions).argmax(axis=0)] / refinement
    more = (refinement - 1) * is_labels  # so that finer voxels divide a label's, and none lies on its face
    first_mm = corners_mm.min(axis=0) - more * steps_mm / 2
    counts = (np.ceil(np.ptp(corners_mm, axis=0) / steps_mm - 1e-6) + 1 + more).astype(int)
    limits.require_grid_within_limits(counts.tolist(), subject)
    require_memory(16 * counts.prod(), f"Resampling {subject}")

    image = even_image(values, distances_mm)
    image.SetOrigin(corner_mm.tolist())
    image.SetDirection(directions[::-1].T.round(12).ravel().tolist())  # it cannot invert entries near 1e-300
    result = sitk.Resample(
        image,
        counts.tolist(),
        sitk.Transform(),
        sitk.sitkNearestNeighbor if is_labels else sitk.sitkLinear,
        first_mm.tolist(),
        steps_mm.tolist(),
        np.eye(3).ravel().tolist(),
        beyond if is_labels else np.nan,
        image.GetPixelID() if is_labels else sitk.sitkFloat32,
    )
    axes = zip(first_mm, steps_mm, counts, strict=True)
    grid = Grid(*(first + step * np.arange(count) for first, step, count in axes), is_reordered=True)
    values_zyx = sitk.GetArrayFromImage(result)
    is_beyond_zyx = np.isnan(values_zyx)
    values_zyx[is_beyond_zyx] = beyond
    return Volume(grid, values_zyx, is_partial_zyx=None if is_labels or beyond else is_beyond_zyx)
