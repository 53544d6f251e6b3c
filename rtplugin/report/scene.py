"""What the pictures of a dose show, and how planes cut it. Axes are numbered 0, 1, 2 for x, y, z."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.ndimage import map_coordinates

from rtplugin.evaluation.assessment import Assessment, StructureDose
from rtplugin.metrics.indices import TargetDose
from rtplugin.report.colours import line_styles
from rtplugin.report.content import LineStyle
from rtplugin_converters.case import Case
from rtplugin_converters.dicom.export.outlines import slab_at, slabs_of
from rtplugin_converters.geometry import Floats, Grid, Slab, Volume, voxel_edges_mm

WASH_COLOURS = "turbo"
WASH_FROM_PERCENT = 50  # of the reference dose. It is opaque, so that a colour is one dose on any tissue.
ISODOSES_PERCENT = (10, 30, 50, 70, 80, 90, 95, 100, 107)
WINDOW_HU = (-300, 400)
_TISSUE_HU = -500
MARGIN_MM = 16
_INSET_MM = 2
MOST_CT_VOXELS = 6_000_000

Anatomy = Mapping[StructureDose, tuple[Slab, ...]]


@dataclass(frozen=True, eq=False)
class Outline:
    label: str
    style: LineStyle
    role: str  # "target", "body" or neither
    slabs: tuple[Slab, ...]


@dataclass(frozen=True, eq=False)
class Scene:
    dose: Volume
    ct: Volume | None  # as much as is shown
    outlines: Sequence[Outline]
    centre_mm: Floats
    box_mm: Floats  # the lowest and highest corner
    reference_gy: float  # of the isodoses: the highest prescription, or else the highest dose

    @property
    def top_gy(self) -> float:
        """Of the colour scale."""
        return float(self.dose.values_zyx.max()) or 1.0


def scene_of(assessment: Assessment, case: Case) -> Scene:
    dose, styles = assessment.dose, line_styles(assessment.structures)
    anatomy = {
        e: slabs for e in assessment.structures if e.has_outline and (slabs := slabs_of(e.structure.shape))
    }
    outlines = [
        Outline(e.label, styles[e.label], "target" if e.target else e.structure.role, slabs)
        for e, slabs in anatomy.items()
    ]
    doses_gy = [e.distribution.prescription_gy for e in anatomy if isinstance(e.distribution, TargetDose)]
    box_mm, reference_gy = (
        _patient_box_mm(dose, case.ct, anatomy),
        max(doses_gy, default=dose.values_zyx.max()),
    )
    ct = case.ct and cropped(case.ct, box_mm, MOST_CT_VOXELS)
    return Scene(dose, ct, outlines, _centre_mm(dose, anatomy), box_mm, float(reference_gy) or 1.0)


def bare_scene(dose: Volume) -> Scene:
    top_gy = float(dose.values_zyx.max()) or 1.0
    return Scene(dose, None, (), _centre_mm(dose, {}), _patient_box_mm(dose, None, {}), top_gy)


def cropped(image: Volume, box_mm: Floats, most_voxels: float) -> Volume:
    """The voxels that reach into the box. If they are too many, the finest axes keep only every few."""
    axes, strides = image.grid.axes_xyz, np.ones(3, int)
    ends = np.array([np.searchsorted(voxel_edges_mm(a)[1:-1], box_mm[:, i]) for i, a in enumerate(axes)])
    counts, steps_mm = np.ptp(ends, axis=1) + 1, np.array([np.diff(voxel_edges_mm(a)).mean() for a in axes])
    while np.ceil(counts / strides).prod() > most_voxels:
        spacings_mm = np.where(strides < counts, strides * steps_mm, np.inf)
        strides[spacings_mm <= 1.01 * spacings_mm.min()] += 1
    x, y, z = (slice(first, last + 1, stride) for (first, last), stride in zip(ends, strides, strict=True))
    return Volume(Grid(axes[0][x], axes[1][y], axes[2][z]), image.values_zyx[z, y, x])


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
    irradiated = _box_above(dose, float(dose.values_zyx.max()) * ISODOSES_PERCENT[0] / 100)
    boxes = [_box_of_slabs(slabs) for slabs in anatomy.values()]
    if not any(entry.structure.role == "body" for entry in anatomy):
        boxes.append(_box_above(ct, _TISSUE_HU) if ct else irradiated)
    corners = np.vstack(boxes)
    low, high = corners.min(axis=0), corners.max(axis=0)
    low[2], high[2] = np.clip(irradiated[:, 2], low[2], high[2])
    return np.array([low - MARGIN_MM, high + MARGIN_MM])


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


def _box_of_slabs(slabs: tuple[Slab, ...]) -> Floats:
    """The lowest and highest corner."""
    left, front, right, back = shapely.total_bounds([slab.area for slab in slabs])
    return np.array([[left, front, slabs[0].bottom_mm], [right, back, slabs[-1].top_mm]])


def _box_above(image: Volume, level: float) -> Floats:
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
