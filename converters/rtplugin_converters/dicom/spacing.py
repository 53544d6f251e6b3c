"""The slices on which an ROI was drawn, as the CT and the other ROIs of its structure set show them."""

from collections.abc import Sequence

import numpy as np
import shapely

from rtplugin_converters.dicom.outlines import Outlines
from rtplugin_converters.dicom.planes import (
    GAP,
    ROUNDING_MM,
    SCATTER,
    THICKEST_SLICE_MM,
    Slicing,
    alike,
    irregular_steps,
    joined_planes,
    lie_on,
    lower_median,
    usual_step_mm,
)


class Spacing:
    """A structure set may mix steps, so an ROI goes by those that share its step or its planes."""

    def __init__(self, rois: Sequence[Outlines], ct: Slicing | None) -> None:
        self._ct = ct
        self._ct_step_mm = usual_step_mm([ct.depths_mm] if ct else [])
        self._usual_mm = self._ct_step_mm or usual_step_mm([one.planes_mm for one in rois])
        self._steps_mm = {one: lower_median(np.diff(one.planes_mm)) for one in rois if self._is_unbroken(one)}
        self._pairs_mm = {one: _overlap_step_mm(one) for one in rois if len(one.planes_mm) == 2}

    def of(self, roi: Outlines, is_mask: bool) -> tuple[Slicing | None, float | None]:
        """Its slices, if they are known, and their usual step."""
        if is_mask:
            return self._ct, self._usual_mm
        own_mm = _overlap_step_mm(roi)
        others_mm = np.array([step_mm for one, step_mm in self._steps_mm.items() if one is not roi])
        is_shared = alike(others_mm, own_mm).any()
        if self._ct_step_mm:
            return self._ct, own_mm if is_shared and own_mm >= GAP * self._ct_step_mm else self._ct_step_mm
        hosts = [one for one in self._steps_mm if lie_on(roi.planes_mm, one.planes_mm)]
        host = max(hosts, key=lambda one: np.ptp(one.planes_mm), default=None)
        if host and not self._ct and _is_uneven(host):
            return Slicing(host.normal, host.planes_mm), self._steps_mm[host]
        # Two ROIs on two planes each are unlikely to skip the same number of slices.
        is_paired = any(
            one is not roi and abs(mm - own_mm) <= ROUNDING_MM for one, mm in self._pairs_mm.items()
        )
        if is_shared or ((is_paired or not host) and own_mm <= THICKEST_SLICE_MM):
            return self._ct, own_mm
        return self._ct, self._steps_mm[host] if host else self._usual_mm

    def _is_unbroken(self, roi: Outlines) -> bool:
        if len(roi.planes_mm) < 3 or not self._usual_mm:
            return False
        planes = roi.planes_mm, roi.plane_areas
        return bool((joined_planes(*planes, self._usual_mm) | irregular_steps(*planes)).all())


def _overlap_step_mm(roi: Outlines) -> float:
    """The usual distance between its planes that lie over each other."""
    areas = roi.plane_areas
    gaps_mm = np.diff(roi.planes_mm)[shapely.intersects(areas[:-1], areas[1:])]
    return lower_median(gaps_mm) if len(gaps_mm) else np.inf


def _is_uneven(roi: Outlines) -> bool:
    steps_mm = np.diff(roi.planes_mm)
    return bool(np.ptp(steps_mm) > SCATTER * steps_mm.min() + ROUNDING_MM)
