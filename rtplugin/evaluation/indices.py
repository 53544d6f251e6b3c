"""What the indices of a target need beyond its own dose: the targets round it, and volumes of isodoses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rtplugin.evaluation.lesions import Flags, Lesion, Territory
from rtplugin.evaluation.row_doses import RowDoses
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.indices import INDICES, TargetDose
from rtplugin.model.regions import Region
from rtplugin.protocol.organs import reading_of, says_target
from rtplugin.structures.body import found_body
from rtplugin.structures.shapes import inside
from rtplugin_converters.case import Case, Influence, Lookup, Scattered, Structure
from rtplugin_converters.geometry import Floats, Shape, Volume, voxel_edges_mm
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_converters.sampling.samples import is_read_by_voxel

CORNERS = np.array(list(product((0, 1), repeat=3)))
# Points in a cell, by the R3 sequence: in planes, they would round a flat isodose to the nearest plane.
_POINTS = (0.5 + np.arange(128)[:, None] * 1.2207440846057595 ** -np.arange(1.0, 4)) % 1
TRILINEAR = np.where(CORNERS[:, None], _POINTS, 1 - _POINTS).prod(axis=2).astype(np.float32)
CELLS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Indices:
    """An index that is undefined is None, and `note` says why."""

    prescription_gy: float  # the reference isodose
    conformity_paddick: float | None
    conformity_rtog: float | None
    homogeneity: float | None
    gradient: float | None
    r50: float | None
    note: str = ""
    r50_gy: float | None = None  # the isodose of R50%
    prescribed_gy: float | None = None  # the target's 100 %, as stated or inferred


def indices_of(target: TargetDose, is_sampled: bool) -> Indices:
    values = {
        index.kind: None if math.isnan(value := index.span(target).value) else value for index in INDICES
    }
    note = why_undefined(target, is_sampled) if None in values.values() else ""
    whole_gy = target.prescription_gy
    return Indices(target.isodose_gy, **values, note=note, r50_gy=whole_gy / 2, prescribed_gy=whole_gy)


def why_undefined(dose: Distribution, is_sampled: bool) -> str:
    if (dose.nested if isinstance(dose, TargetDose) else dose).unknown_cc:
        return "part of the target has an unknown dose"
    if not isinstance(dose, TargetDose):
        return "half of it gets no dose"
    if is_sampled:
        return "the matrix has dose at sampled points only"
    level_gy = dose.isodose_gy
    for cut_gy in (level_gy, dose.prescription_gy / 2, level_gy / 2):
        if math.isnan(dose.enclosed_cc(cut_gy)):
            return f"the dose grid cuts off the isodose of {cut_gy:.4g} Gy"
    return "half of it gets no dose" if dose.enclosed_cc(level_gy) else f"nothing gets {level_gy:.4g} Gy"


def target_doses(
    case: Case, influence: Influence, row_doses: RowDoses, image: Volume, regions: Sequence[Region]
) -> dict[Region, TargetDose]:
    targets = {region.structure: region for region in regions if region.prescribed.dose_gy}
    bodies = [each.shape for each in case.structures if each.role == "body" and each.shape.volume_cc]
    if case.ct and targets and not bodies:
        bodies = [outline for outline in [found_body(case.ct)] if outline.volume_cc]
    patient = [max(bodies, key=lambda shape: shape.volume_cc)] if bodies else []
    patient += [each.shape for each in targets if patient]  # a margin can reach into air
    lesions = {
        each: Lesion(each, samples, image.grid, targets[each].prescribed.dose_gy if each in targets else 0.0)
        for each in dict.fromkeys([*targets, *filter(_is_lesion, case.structures if targets else ())])
        if len((samples := sample_rows(each, influence)).volumes_cc)
    }
    found = {}
    for structure, target in targets.items():
        territory = Territory(lesions[structure], list(lesions.values()))
        boosts = [boost.structure for boost in territory.boosts]
        parts = [sample_rows(each, influence, boosts[:index]) for index, each in enumerate(boosts)]
        parts.append(sample_rows(structure, influence, [*target.excluded, *boosts]))
        by_voxel = isinstance(influence.layout, Lookup) or is_read_by_voxel(structure.shape, image.grid)
        known = None if isinstance(influence.layout, Scattered) else image
        own = row_doses.at(target.samples)
        found[target] = TargetDose(
            own.dose_gy,
            own.volumes_cc,
            target.prescribed.dose_gy,
            target.prescribed.isodose_gy,
            row_doses.at(*parts),
            Isodoses(known, patient, territory, by_voxel).volume_cc,
            is_unknown=own.is_unknown,
            others=own.others,
        )
    return found


def _is_lesion(structure: Structure) -> bool:
    """The protocol may leave one out, and the input may type it as an organ or not at all."""
    is_named = says_target(structure.name) and not reading_of(structure.name).is_made
    return structure.role == "target" or (is_named and structure.role != "body")


@dataclass(frozen=True, eq=False)
class Isodoses:
    """A target's own. They are read as it is: by whole voxels, or with the dose interpolated between them."""

    dose: Volume | None  # None if it is known at sampled points only
    patient: Sequence[Shape]  # with none, the whole grid counts
    territory: Territory
    by_voxel: bool
    _known: dict[float, float] = field(default_factory=dict)

    def volume_cc(self, level_gy: float) -> float:
        if self.dose and level_gy not in self._known:
            is_own_zyx = self.territory.own_part(self.dose.values_zyx >= level_gy, level_gy)
            is_cut = self._is_cut_off(self.dose, is_own_zyx)
            self._known[level_gy] = math.nan if is_cut else self._enclosed_cc(self.dose, is_own_zyx, level_gy)
        return self._known.get(level_gy, math.nan)

    def _is_cut_off(self, dose: Volume, is_own_zyx: Flags) -> bool:
        """Whether it reaches a face of the grid beyond which the patient goes on, or a partial dose."""
        axes_zyx = dose.grid.axes_xyz[::-1]
        if dose.is_partial_zyx is not None:
            beside = np.nonzero(ndimage.binary_dilation(is_own_zyx) & dose.is_partial_zyx)
            if self._in_patient(axes_zyx, beside).any():
                return True
        for axis, end in product(range(3), (0, -1)):
            beyond = list(axes_zyx)
            beyond[axis] = 2 * voxel_edges_mm(axes_zyx[axis])[[end]] - axes_zyx[axis][[end]]
            if self._in_patient(beyond, np.nonzero(is_own_zyx.take([end], axis))).any():
                return True
        return False

    def _enclosed_cc(self, dose: Volume, is_own_zyx: Flags, level_gy: float) -> float:
        axes_zyx = dose.grid.axes_xyz[::-1]
        edges = [voxel_edges_mm(axis) for axis in axes_zyx]
        if self.by_voxel:
            cells = np.nonzero(is_own_zyx)
            shares: Floats = np.ones(len(cells[0]))
        else:  # cells lie between the voxels' centres, and the outermost half voxel is level
            edges = [np.r_[ends[0], axis, ends[-1]] for axis, ends in zip(axes_zyx, edges, strict=True)]
            nodes, is_own = np.pad(dose.values_zyx, 1, mode="edge"), np.pad(is_own_zyx, 1, mode="edge")
            cells, shares = _shares_of_cells(nodes, is_own, level_gy)
        cells_mm3 = np.prod([np.diff(ends)[index] for ends, index in zip(edges, cells, strict=True)], axis=0)
        centres = [(ends[:-1] + ends[1:]) / 2 for ends in edges]
        return float((shares * cells_mm3) @ self._in_patient(centres, cells)) / 1000

    def _in_patient(
        self, axes_zyx: Sequence[Floats], places: Sequence[NDArray[np.intp]]
    ) -> NDArray[np.bool_]:
        points_mm = np.column_stack([axis[index] for axis, index in zip(axes_zyx, places, strict=True)][::-1])
        is_in = np.full(len(points_mm), not self.patient)
        for shape in self.patient:
            is_in[~is_in] = inside(shape, points_mm[~is_in])
        return is_in


def _shares_of_cells(
    nodes: NDArray[np.number], is_own: Flags, level_gy: float
) -> tuple[tuple[NDArray[np.intp], ...], Floats]:
    """The cells with a corner in the target's own isodose, and the share of each that is."""
    own_corners = _corners(is_own)
    cells = np.nonzero(own_corners)
    hot_corners = _corners(nodes >= level_gy)[cells]
    shares, cut = np.ones(len(cells[0])), np.flatnonzero(hot_corners < len(CORNERS))
    for part in np.array_split(cut, len(cut) // CELLS_AT_ONCE + 1):
        corners = nodes[tuple(index[part, None] + step for index, step in zip(cells, CORNERS.T, strict=True))]
        shares[part] = ((corners - level_gy).astype(np.float32) @ TRILINEAR >= 0).mean(axis=1)
    return cells, shares * own_corners[cells] / hot_corners


def _corners(is_marked: Flags) -> NDArray[np.uint8]:
    """How many of each cell's are marked."""
    depth, height, width = np.array(is_marked.shape) - 1
    counts = np.zeros((depth, height, width), np.uint8)
    for z, y, x in CORNERS:
        counts += is_marked[z : z + depth, y : y + height, x : x + width]
    return counts
