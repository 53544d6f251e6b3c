"""What the pictures of a dose show: the images, the outlines, and where to look."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import shapely

from converters.case import Case
from converters.dicom.export.outlines import slabs_of
from converters.geometry import Floats, Slab, Volume
from rtplugin.evaluation.assessment import Assessment, StructureDose
from rtplugin.report.figures.slicing import box_above, box_of_slabs

WASH_COLOURS = "turbo"
WASH_FROM_PERCENT = 10
WASH_OPACITY = 0.62
WINDOW_HU = (-300, 400)
_TISSUE_HU = -500
MARGIN_MM = 16
_INSET_MM = 2

Anatomy = Mapping[StructureDose, tuple[Slab, ...]]


@dataclass(frozen=True, eq=False)
class Scene:
    dose: Volume
    ct: Volume | None
    anatomy: Anatomy
    centre_mm: Floats
    box_mm: Floats  # the lowest and highest corner
    top_gy: float  # of the colour scale


def scene_of(assessment: Assessment, case: Case) -> Scene:
    dose = assessment.dose
    anatomy = {
        e: slabs for e in assessment.structures if e.has_outline and (slabs := slabs_of(e.structure.shape))
    }
    centre_mm, box_mm = _centre_mm(dose, anatomy), _patient_box_mm(dose, case.ct, anatomy)
    return Scene(dose, case.ct, anatomy, centre_mm, box_mm, float(dose.values_zyx.max()) or 1.0)


def _centre_mm(dose: Volume, anatomy: Anatomy) -> Floats:
    """A point inside the hottest target and near its centroid, or else the hottest voxel."""
    targets = [entry for entry in anatomy if entry.target or entry.structure.role == "target"]
    if not targets:
        k, j, i = np.unravel_index(dose.values_zyx.argmax(), dose.values_zyx.shape)
        return np.array([dose.grid.x_mm[i], dose.grid.y_mm[j], dose.grid.z_mm[k]])
    slabs = anatomy[max(targets, key=lambda entry: entry.distribution.mean_gy)]
    middle_mm = np.average([slab.z_mm for slab in slabs], weights=[slab.area.area for slab in slabs])
    slab = min(slabs, key=lambda slab: abs(slab.z_mm - middle_mm))
    inside = slab.area.buffer(-_INSET_MM) or slab.area  # the centroid of a C shape lies outside it
    return np.r_[shapely.get_coordinates(shapely.shortest_line(inside, slab.area.centroid))[0], slab.z_mm]


def _patient_box_mm(dose: Volume, ct: Volume | None, anatomy: Anatomy) -> Floats:
    """The patient's whole width and depth, over the length that is irradiated."""
    irradiated = box_above(dose, float(dose.values_zyx.max()) * WASH_FROM_PERCENT / 100)
    boxes = [box_of_slabs(slabs) for slabs in anatomy.values()]
    if not any(entry.structure.role == "body" for entry in anatomy):
        boxes.append(box_above(ct, _TISSUE_HU) if ct else irradiated)
    corners = np.vstack(boxes)
    low, high = corners.min(axis=0), corners.max(axis=0)
    low[2], high[2] = np.clip(irradiated[:, 2], low[2], high[2])
    return np.array([low - MARGIN_MM, high + MARGIN_MM])
