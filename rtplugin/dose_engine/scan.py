"""What a CT does not show, and whether its values are Hounsfield units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from rtplugin.structures.body import SKIN_HU, Flags, thinned
from rtplugin_converters.geometry import Floats, Volume, voxel_edges_mm

PADDING_HU = -1200  # no material is lower
CEILINGS_HU = (2976, 3071, 3095)  # of the scales of 12 bits
LEAST_SECTION_MM2 = 2500.0  # of a patient who goes on; the top of a head is smaller
ROUND_WITHIN = 1.5  # pixels
GAS, DENSEST_PATIENT = 0.15, 1.35  # densities


@dataclass(frozen=True, eq=False)
class Scan:
    ct: Volume

    @cached_property
    def coarse(self) -> Volume:
        return thinned(self.ct)

    @cached_property
    def is_noiseless(self) -> bool:
        """As a digital phantom is."""
        left, right = self.coarse.values_zyx[..., :-1], self.coarse.values_zyx[..., 1:]
        is_tissue = left > SKIN_HU
        return bool(np.count_nonzero((left == right) & is_tissue) >= np.count_nonzero(is_tissue) / 2)

    def unscanned(self, part: Volume, slices: slice = slice(None)) -> Flags:
        """In those slices of the CT or of its `coarse` form: padding, the corners, and added slices."""
        is_unscanned = part.values_zyx[slices] < PADDING_HU
        if self._circle_mm is not None:
            x_mm, y_mm, radius_mm = self._circle_mm
            is_unscanned |= np.hypot(part.grid.x_mm - x_mm, part.grid.y_mm[:, None] - y_mm) > radius_mm
        return is_unscanned | self._added[slices, None, None]

    @cached_property
    def saturated(self) -> Flags:
        """The voxels of `coarse` at the end of the CT's scale, where metals cannot be told apart."""
        values = self.coarse.values_zyx
        return (values == values.max()) & (values.max() in CEILINGS_HU)

    def fault(self, table: Floats, body_zyx: Callable[[], Flags]) -> str:
        """Why the values cannot be those of the table, if they show no air, and are no tank of water either.

        `body_zyx` gives the contoured body in `coarse`.
        """
        values = self.coarse.values_zyx
        is_scanned = ~self.unscanned(self.coarse)
        if not is_scanned.any() or (np.interp(values[is_scanned].astype(float), *table) < GAS).mean() > 0.002:
            return ""
        _, rows, columns = values.shape
        rim = is_scanned & ~ndimage.minimum_filter(is_scanned, (1, 3, 3), mode="constant")
        middle = values[:, rows // 4 : rows - rows // 4, columns // 4 : columns - columns // 4]
        has_body = (is_body_zyx := body_zyx()).any()
        inner = np.median(values[is_body_zyx]) if has_body else np.percentile(middle, 75)
        outer = np.percentile(values[rim], 50 if has_body else 75)
        if inner <= outer + 0.02 * np.ptp(values[is_scanned]) and np.interp(inner, *table) < DENSEST_PATIENT:
            return ""
        return f"it has about {outer:.4g} round the patient and {inner:.4g} within, and so no air"

    @cached_property
    def _circle_mm(self) -> tuple[float, float, float] | None:
        """The centre and radius of a disc, outside which every slice has the value of the corners."""
        values, (x_mm, y_mm, _) = self.ct.values_zyx, self.ct.grid.axes_xyz
        some = values[:: max(len(values) // 16, 1)]
        if (corner := some[len(some) // 2, 0, 0]) > SKIN_HU:
            return None
        is_seen = ndimage.binary_fill_holes(((some != corner) & (some >= PADDING_HU)).any(axis=0))
        rows, columns = np.nonzero(is_seen & ~ndimage.minimum_filter(is_seen, 3, mode="nearest"))
        if len(rows) < 20:
            return None
        x, y, pixel_mm = x_mm[columns], y_mm[rows], np.diff(voxel_edges_mm(x_mm)).mean()
        a, b, c = np.linalg.lstsq(np.column_stack([2 * x, 2 * y, np.ones(len(x))]), x**2 + y**2)[0]
        radii_mm = np.hypot(x - a, y - b)
        shows_air = (some[:, rows, columns] < SKIN_HU) & (some[:, rows, columns] != corner)
        is_round = np.percentile(np.abs(radii_mm - np.sqrt(c + a * a + b * b)), 95) < ROUND_WITHIN * pixel_mm
        if is_round and shows_air.any(axis=0).mean() > 0.2 and radii_mm.max() > np.ptp(x_mm) / 4:
            return a, b, radii_mm.max() + 1e-6  # it is not the outline of a round phantom
        a, b = x_mm[[0, -1]].mean(), y_mm[[0, -1]].mean()
        inscribed_mm = max(np.ptp(x_mm), np.ptp(y_mm)) / 2 + pixel_mm / 2
        farthest_mm = np.hypot(x - a, y - b).max()
        is_clipped = abs(farthest_mm - inscribed_mm) < 2 * pixel_mm and not self.is_noiseless
        return (a, b, farthest_mm + 1e-6) if is_clipped else None

    @cached_property
    def _added(self) -> Flags:
        """The blank slices at each end of a real CT, if the patient stops short beside them."""
        values, (x_mm, y_mm, _) = self.coarse.values_zyx, self.coarse.grid.axes_xyz
        is_added = np.zeros(len(values), bool)
        shown = np.flatnonzero(np.ptp(values, axis=(1, 2)) > 0)
        if len(shown) and not self.is_noiseless:
            pixel_mm2 = np.diff(voxel_edges_mm(x_mm)).mean() * np.diff(voxel_edges_mm(y_mm)).mean()
            for last, beyond in (shown[0], np.s_[: shown[0]]), (shown[-1], np.s_[shown[-1] + 1 :]):
                is_added[beyond] = pixel_mm2 * np.count_nonzero(values[last] > SKIN_HU) > LEAST_SECTION_MM2
        return is_added
