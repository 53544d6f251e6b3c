"""ROIs that we traced from voxel masks. Read back as masks, they are sampled as they were."""

from dataclasses import replace

import numpy as np

from converters.case import Case, Structure
from converters.dicom.files import DicomFile, parsing
from converters.geometry import Contours, Floats, Grid, Mask, Shape, voxel_edges_mm
from converters.sampling.coverage import coverage
from converters.sampling.slabs import as_contours

# As the ROI Generation Description.
OF_DOSE = "rtplugin: whole voxels of the dose grid"
OF_IMAGES = "rtplugin: whole voxels of the images"
ROUNDING = 1e-3  # of a voxel's volume


def mask_mark(shape: Shape, images: Grid, dose: Grid | None) -> str | None:
    if not isinstance(shape, Mask):
        return None
    if dose and shape.grid.coincides_with(dose):
        return OF_DOSE
    return OF_IMAGES if shape.grid.coincides_with(images) else None


def with_masks(case: Case, structure_set: DicomFile) -> Case:
    """A marked ROI that is no longer whole voxels, having been edited, stays contours."""
    with parsing(structure_set.path):
        marks = {
            int(roi.ROINumber): str(roi.get("ROIGenerationDescription"))
            for roi in structure_set.dataset.StructureSetROISequence
        }
    volumes = {OF_DOSE: (case.dose, case.ct), OF_IMAGES: (case.ct,)}

    def restored(structure: Structure) -> Structure:
        for volume in filter(None, volumes.get(marks[structure.number], ())):
            if mask := whole_voxels(as_contours(structure.shape), volume.grid):
                return replace(structure, shape=mask)
        return structure

    return replace(case, structures=tuple(map(restored, case.structures)))


def whole_voxels(shape: Contours, grid: Grid) -> Mask | None:
    """The same shape as a mask, if it can be one."""
    x_edges, y_edges, z_edges = map(voxel_edges_mm, grid.axes_xyz)
    filled_zyx = np.zeros(grid.shape_zyx, np.float32)
    for slab in shape.slabs:
        left, front, right, back = slab.area.bounds
        (x0, x1), (y0, y1) = _span(x_edges, left, right), _span(y_edges, front, back)
        shares_yx, _, _ = coverage(slab.area, x_edges[x0 : x1 + 1], y_edges[y0 : y1 + 1])
        heights = np.diff(z_edges.clip(slab.bottom_mm, slab.top_mm)) / np.diff(z_edges)
        for z in np.flatnonzero(heights):
            filled_zyx[z, y0:y1, x0:x1] += heights[z] * shares_yx
    mask = Mask(grid, np.flatnonzero(filled_zyx > ROUNDING))
    is_whole = (np.abs(filled_zyx.ravel()[mask.voxels] - 1) < ROUNDING).all()
    return mask if is_whole and np.isclose(mask.volume_cc, shape.volume_cc, rtol=ROUNDING) else None


def _span(edges_mm: Floats, low_mm: float, high_mm: float) -> tuple[int, int]:
    first, last = np.searchsorted(edges_mm[1:-1], [low_mm, high_mm])
    return int(first), int(last) + 1
