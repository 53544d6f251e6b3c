"""The patient's outline, found in the CT."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rtplugin_converters.geometry import Grid, Mask, Volume, voxel_edges_mm
from rtplugin_converters.sampling.memo import remembered

Flags = NDArray[np.bool_]

STEP_MM = 3.0
LUNG_HU, SKIN_HU = -850, -500  # the least of any tissue, and halfway from air to water
SHELL_MM, COUCH_MM = 7.0, 32.0  # masks and a couch's shell are thinner than the first, and its top than both
OVERHANG_MM = 60.0  # the least by which a couch is wider than the patient on it
LEAST_LIMB = 0.05  # of the largest part
WHOLE_LENGTH = 0.9  # of the slices


@remembered
def found_body(ct: Volume) -> Mask:
    """All thick tissue, with what it encloses. Its grid is the CT's, thinned to about `STEP_MM`."""
    coarse = thinned(ct)
    x_mm, y_mm, _ = (np.diff(voxel_edges_mm(axis)).mean() for axis in coarse.grid.axes_xyz)

    def thicker_than(mm: float, solid: Flags) -> Flags:
        size = (1, *(2 * round(mm / step_mm / 2) + 1 for step_mm in (y_mm, x_mm)))
        return ndimage.maximum_filter(ndimage.minimum_filter(solid, size), size)

    matter = coarse.values_zyx > LUNG_HU
    core = thicker_than(COUCH_MM, matter)
    if core.any():
        matter &= ~_couch(matter, core, x_mm)
    labels, _ = ndimage.label(thicker_than(SHELL_MM, matter))
    sizes = np.append(0, np.bincount(labels.ravel(), minlength=2)[1:])
    is_limb = (np.bincount(labels[core], minlength=len(sizes)) > 0) & (sizes > LEAST_LIMB * sizes.max())
    body = (is_limb | (np.arange(len(sizes)) == max(sizes.argmax(), 1)))[labels]
    rim = ndimage.maximum_filter(body, (1, 3, 3)) & ~ndimage.minimum_filter(body, (1, 3, 3))
    body = np.where(rim, matter & (coarse.values_zyx > SKIN_HU), body)
    return Mask(coarse.grid, np.flatnonzero([ndimage.binary_fill_holes(plane) for plane in body]))


def thinned(ct: Volume) -> Volume:
    """Every few pixels of each slice."""
    x, y = (
        slice(stride // 2, None, stride) if len(axis) > 8 * stride else slice(None)
        for axis in ct.grid.axes_xyz[:2]
        for stride in [max(int(STEP_MM / np.diff(voxel_edges_mm(axis)).mean()), 1)]
    )
    return Volume(Grid(ct.grid.x_mm[x], ct.grid.y_mm[y], ct.grid.z_mm), ct.values_zyx[:, y, x])


def _couch(matter: Flags, core: Flags, step_mm: float) -> Flags:
    """In one plane: the level runs that every slice has, and that reach far beyond any thick part."""
    is_steady = matter.mean(axis=0) >= WHOLE_LENGTH
    runs, _ = ndimage.label(is_steady, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    overhangs_mm = step_mm * np.bincount(runs.ravel(), (is_steady & ~core.any(axis=0)).ravel())
    return overhangs_mm[runs] > OVERHANG_MM
