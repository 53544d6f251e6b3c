"""Skin flash: beamlets beyond the skin, which no dose asks for, follow the last one on the target."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rtplugin.dose_engine.view import BeamView
from rtplugin_converters.factored import Factored
from rtplugin_converters.geometry import Floats, Integers

UNDER_SKIN_MM = 10.0  # a target that is no deeper lies at the skin
IN_AIR_MM, IN_AIR_STEPS = 3.0, 0.75  # the least `in_air_mm`; and in steps of the grid, over half a diagonal


@dataclass(frozen=True, eq=False)
class Flash:
    target_mm: Floats
    body_mm: Floats  # points of the patient round it
    reach_mm: float
    in_air_mm: float  # a ray that passes every dosed voxel's centre by more misses the patient

    @classmethod
    def of(cls, target_mm: Floats, dosed_mm: Floats, reach_mm: float, step_mm: float) -> "Flash":
        away_mm = KDTree(target_mm).query(
            dosed_mm, eps=0.2, distance_upper_bound=3 * (UNDER_SKIN_MM + reach_mm)
        )
        return cls(
            target_mm, dosed_mm[np.isfinite(away_mm[0])], reach_mm, max(IN_AIR_MM, IN_AIR_STEPS * step_mm)
        )

    def seen_uv(self, view: BeamView, width_mm: float, margin_mm: float) -> Floats:
        """Points that the field must cover as it does a target, with this margin."""
        target_uv, beyond_mm = view.project(self.target_mm), UNDER_SKIN_MM + self.reach_mm
        ends = zip(target_uv.min(axis=0) - beyond_mm, target_uv.max(axis=0) + beyond_mm, strict=True)
        points_uv = np.dstack(np.meshgrid(*(np.arange(*each, min(width_mm, 2)) for each in ends))).reshape(
            -1, 2
        )
        return points_uv[self._is_flash(view, points_uv, max(self.reach_mm - margin_mm, self.in_air_mm + 2))]

    def pairs(self, view: BeamView, beamlets_uv: Floats, width_mm: float) -> Integers:
        """Each beamlet of the flash, and the nearest that is on the target."""
        is_on = KDTree(view.project(self.target_mm)).query(beamlets_uv)[0] <= width_mm / 2
        followers = np.flatnonzero(self._is_flash(view, beamlets_uv, self.reach_mm + width_mm / 2) & ~is_on)
        if not is_on.any():
            return np.empty((0, 2), int)
        nearest = KDTree(beamlets_uv[is_on]).query(beamlets_uv[followers])[1]
        return np.column_stack([followers, np.flatnonzero(is_on)[nearest]])

    def _is_flash(self, view: BeamView, points_uv: Floats, reach_mm: float) -> np.ndarray:
        """In the air over the target, or between that and the target."""
        to_target, to_body = (
            KDTree(view.project(mm)).query(points_uv)[0] for mm in (self.target_mm, self.body_mm)
        )
        is_air = (to_body > self.in_air_mm) & (to_body <= reach_mm) & (to_target <= to_body + UNDER_SKIN_MM)
        to_air = KDTree(points_uv[is_air]).query(points_uv)[0]
        return is_air | (to_target + to_air <= UNDER_SKIN_MM + 2 * self.in_air_mm)


def merged(matrix: Factored, pairs: Integers) -> Factored:
    """Each follower's column is emptied into that of the beamlet that it follows."""
    if not len(pairs):
        return matrix
    owners = np.arange(matrix.local.shape[1])
    owners[pairs[:, 0]] = pairs[:, 1]
    moving = sparse.eye_array(len(owners), format="csr", dtype=np.float32)[owners]
    beamlets = slice(matrix.shape[1])
    parts = matrix.local @ moving, matrix.spread @ moving[beamlets, beamlets]
    return Factored(*(sparse.csr_array(each).sorted_indices() for each in parts))
