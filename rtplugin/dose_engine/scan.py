"""What a CT does not show, and whether its values are Hounsfield units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rtplugin.structures.body import SKIN_HU, Flags, thinned
from rtplugin_converters.geometry import Floats, Volume, voxel_edges_mm

PADDING_HU = -1200  # no material is lower
CEILINGS_HU = (2976, 3071, 3095)  # of the scales of 12 bits
LEAST_SECTION_MM2 = 2500.0  # of a patient who goes on; the top of a head is smaller
ROUND_WITHIN = 1.5  # pixels
LEAST_ARC, OUTLINE_MM = 20, 6.0  # pixels that show a circle; how loosely a body is drawn round the skin
GAS, DENSEST_PATIENT = 0.15, 1.35  # densities
MOST_SHIFT = 0.075  # of air and tissue alike, as a share of the step between them


class Circle(NamedTuple):
    x: float
    y: float
    radius: float


@dataclass(frozen=True, eq=False)
class Scan:
    ct: Volume
    in_body: Callable[[Floats], Flags]  # whether points lie in a contoured body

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

    def fault(self, table: Floats) -> str:
        """Why the values cannot be those of the table, if they cannot."""
        is_scanned = ~self.unscanned(self.coarse, self._few)
        if not is_scanned.any():
            return ""
        if (np.interp(self._values[is_scanned], *table) < GAS).mean() > 0.002:
            return self._too_dense(table) or self._shifted(table)
        return self._without_air(table, is_scanned)

    def _without_air(self, table: Floats, is_scanned: Flags) -> str:
        """A tank of water may show none."""
        values, has_body = self._values, self._body_zyx.any()
        rim = is_scanned & ~ndimage.minimum_filter(is_scanned, (1, 3, 3), mode="constant")
        inner, outer = self._inner, np.percentile(values[rim], 50 if has_body else 75)
        if inner <= outer + 0.02 * np.ptp(values[is_scanned]) and np.interp(inner, *table) < DENSEST_PATIENT:
            return ""
        return f"it has about {outer:.4g} round the patient and {inner:.4g} within, and so no air"

    def _too_dense(self, table: Floats) -> str:
        """Padding can pass for air. Only a digital phantom that lies in air may be all bone."""
        values, body = self._values, self._body_zyx
        if np.interp(self._inner, *table) < DENSEST_PATIENT:
            return ""
        if body.any():
            around = ndimage.maximum_filter(body, (1, 5, 5)) & ~body
        else:  # within the largest scan circle
            y, x = np.meshgrid(*(np.linspace(-1, 1, count) for count in values.shape[1:]), indexing="ij")
            around = np.broadcast_to(np.hypot(x, y) < 0.9, values.shape)
        is_gas = np.interp(values[around], *table) < GAS
        if is_gas.sum() > 0.02 * len(is_gas) and self.is_noiseless:
            return ""
        return f"it has about {self._inner:.4g} within the patient, as only bone has"

    def _shifted(self, table: Floats) -> str:
        """Fat, plastic or lung moves one of the two levels, and only an offset moves both."""
        numbers, densities = table
        air, water = numbers[densities <= densities[0]][-1], np.interp(1, densities, numbers)
        values, step = self._values, water - air
        bands = [values[np.abs(values - level) < 0.45 * step] for level in (air, water)]
        if not all(map(len, bands)):
            return ""
        outer, inner = map(np.median, bands)
        shifts = np.array([outer - air, inner - water]) / step
        if shifts.min() < MOST_SHIFT and shifts.max() > -MOST_SHIFT:
            return ""
        return f"it has air at about {outer:.4g} and tissue at {inner:.4g}"

    @cached_property
    def _body_zyx(self) -> Flags:
        """In a few slices of `coarse`, as far as it was scanned."""
        is_body, (x_mm, y_mm, z_mm) = ~self.unscanned(self.coarse, self._few), self.coarse.grid.axes_xyz
        z, y, x = np.nonzero(is_body)
        is_body[z, y, x] = self.in_body(np.column_stack([x_mm[x], y_mm[y], z_mm[self._few][z]]))
        return is_body

    @cached_property
    def _inner(self) -> float:
        """The usual value in the patient."""
        values = self._values
        if self._body_zyx.any():
            return float(np.median(values[self._body_zyx]))
        _, rows, columns = values.shape
        middle = values[:, rows // 4 : rows - rows // 4, columns // 4 : columns - columns // 4]
        return float(np.percentile(middle, 75))

    @cached_property
    def _values(self) -> Floats:
        return self.coarse.values_zyx[self._few].astype(float)

    @property
    def _few(self) -> slice:
        return slice(None, None, max(len(self.ct.values_zyx) // 16, 1))

    @cached_property
    def _circle_mm(self) -> Circle | None:
        """A disc, outside which every slice has the value of the corners."""
        values, (x_mm, y_mm, _) = self.ct.values_zyx, self.ct.grid.axes_xyz
        some = values[self._few]
        if (corner := some[len(some) // 2, 0, 0]) > SKIN_HU:
            return None
        is_seen = ndimage.binary_fill_holes(((some != corner) & (some >= PADDING_HU)).any(axis=0))
        rows, columns = np.nonzero(is_seen & ~ndimage.minimum_filter(is_seen, 3, mode="nearest"))
        if len(rows) < LEAST_ARC:
            return None
        x, y, pixel_mm = x_mm[columns], y_mm[rows], np.diff(voxel_edges_mm(x_mm)).mean()
        whole = _fitted(x, y, pixel_mm)
        shows_air = (some[:, rows, columns] < SKIN_HU) & (some[:, rows, columns] != corner)
        if whole and shows_air.any(axis=0).mean() > 0.2 and whole.radius > np.ptp(x_mm) / 4:
            return whole  # it is not the outline of a round phantom
        a, b = x_mm[[0, -1]].mean(), y_mm[[0, -1]].mean()
        inscribed_mm = max(np.ptp(x_mm), np.ptp(y_mm)) / 2 + pixel_mm / 2
        farthest_mm = np.hypot(x - a, y - b).max()
        if abs(farthest_mm - inscribed_mm) < 2 * pixel_mm and not self.is_noiseless:
            return Circle(a, b, farthest_mm + 1e-6)
        arc = None if whole and self.is_noiseless else self._across_body(x, y, pixel_mm)
        is_central = arc and np.hypot(arc.x - a, arc.y - b) < inscribed_mm / 4
        return arc if is_central else None

    def _across_body(self, x_mm: Floats, y_mm: Floats, pixel_mm: float) -> Circle | None:
        """Where air has the value of the corners, a circle shows only as it cuts the contoured body."""
        rim_mm = np.column_stack([x_mm, y_mm])
        outward = rim_mm - rim_mm.mean(axis=0)
        beyond_mm = rim_mm + (OUTLINE_MM + pixel_mm) * outward / np.hypot(*outward.T)[:, None].clip(pixel_mm)
        planes_mm = self.ct.grid.z_mm[self._few]
        is_cut = np.any([self.in_body(np.insert(beyond_mm, 2, z, axis=1)) for z in planes_mm], axis=0)
        if not (arc := _fitted(x_mm[is_cut], y_mm[is_cut], pixel_mm)):
            return None
        farthest_mm = np.hypot(x_mm - arc.x, y_mm - arc.y).max() + 1e-6
        return (
            arc._replace(radius=farthest_mm) if farthest_mm < arc.radius + ROUND_WITHIN * pixel_mm else None
        )

    @cached_property
    def _added(self) -> Flags:
        """The blank slices of a real CT: within it, and at an end if the patient stops short beside them."""
        values, (x_mm, y_mm, _) = self.coarse.values_zyx, self.coarse.grid.axes_xyz
        is_added = np.zeros(len(values), bool)
        shown = np.flatnonzero(np.ptp(values, axis=(1, 2)) > 0)
        if len(shown) and not self.is_noiseless:
            is_added[np.setdiff1d(np.arange(shown[0], shown[-1]), shown)] = True
            pixel_mm2 = np.diff(voxel_edges_mm(x_mm)).mean() * np.diff(voxel_edges_mm(y_mm)).mean()
            for last, beyond in (shown[0], np.s_[: shown[0]]), (shown[-1], np.s_[shown[-1] + 1 :]):
                is_added[beyond] = pixel_mm2 * np.count_nonzero(values[last] > SKIN_HU) > LEAST_SECTION_MM2
        return is_added


def _fitted(x_mm: Floats, y_mm: Floats, pixel_mm: float) -> Circle | None:
    """The circle round these points, if they lie on one."""
    if len(x_mm) < LEAST_ARC:
        return None
    a, b, c = np.linalg.lstsq(np.column_stack([2 * x_mm, 2 * y_mm, np.ones(len(x_mm))]), x_mm**2 + y_mm**2)[0]
    radii_mm = np.hypot(x_mm - a, y_mm - b)
    is_round = np.percentile(np.abs(radii_mm - np.sqrt(c + a * a + b * b)), 95) < ROUND_WITHIN * pixel_mm
    return Circle(a, b, radii_mm.max() + 1e-6) if is_round else None
