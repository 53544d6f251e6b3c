"""The grid and precision with which a dose is stored."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtplugin_converters.dicom.export.values import POSITION_TOLERANCE_MM, decimal, is_even, step_mm
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Grid, Volume, voxel_edges_mm

_FINEST_REFINEMENT = 4  # of the mean step, so that one thin slice cannot make the file huge
# A little short of the most, as the scaling is rounded, and as some programs read 32 bits as signed.
_LARGEST_PIXEL = {16: 65_530, 32: 2_000_000_000}
_LAST_DIGIT = 1e-8  # of a decimal string, at most


@dataclass(frozen=True, eq=False)
class StoredDose:
    grid: Grid
    pixels_zyx: NDArray[np.unsignedinteger]
    step_gy: float


@dataclass(frozen=True, eq=False)
class DoseLayout:
    bits: int = 16
    ct_planes_mm: Floats | None = None  # by default, the dose keeps its own planes

    def grid_for(self, own: Grid) -> Grid:
        x_mm, y_mm, z_mm = (axis if is_even(axis) else _even_axis(axis) for axis in own.axes_xyz)
        if self.ct_planes_mm is not None:
            bottom_mm, top_mm = voxel_edges_mm(own.z_mm)[[0, -1]]
            z_mm = self.ct_planes_mm[(bottom_mm <= self.ct_planes_mm) & (self.ct_planes_mm <= top_mm)]
            if not len(z_mm):
                raise InputError("No CT slice lies within the dose grid. Leave out --ct-planes.")
        grid = Grid(x_mm, y_mm, z_mm)
        return own if own.coincides_with(grid, 0) else grid

    def applied(self, dose: Volume) -> Volume:
        """Linear between voxel centres and level beyond them, as structures are sampled."""
        if not (np.isfinite(dose.values_zyx).all() and dose.values_zyx.min() >= 0):
            raise InputError("The dose is negative or not finite. Check the matrix and the weights.")
        values_zyx, grid = dose.values_zyx, self.grid_for(dose.grid)
        for axis, own_mm, new_mm in zip((2, 1, 0), dose.grid.axes_xyz, grid.axes_xyz, strict=True):
            if len(own_mm) == 1:
                values_zyx = values_zyx.repeat(len(new_mm), axis)
            elif not _same(own_mm, new_mm):
                from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

                line = make_interp_spline(own_mm, values_zyx, k=1, axis=axis)
                values_zyx = line(new_mm.clip(own_mm[0], own_mm[-1]))
        return Volume(grid, values_zyx)

    def rounded(self, dose: Volume) -> StoredDose:
        """To the nearest step, but never above the highest dose."""
        top_gy = float(dose.values_zyx.max())
        step_gy = float(decimal((1 - _LAST_DIGIT) * top_gy / _LARGEST_PIXEL[self.bits] or 1.0))
        pixels = np.rint(dose.values_zyx.astype(float) / step_gy).clip(0, top_gy // step_gy)
        return StoredDose(dose.grid, pixels.astype(f"uint{self.bits}"), step_gy)

    def notes(self, own: Grid) -> list[str]:
        """Where the stored dose differs from one on this grid."""
        grid, notes = self.grid_for(own), []
        for name, own_mm, new_mm in zip("xyz", own.axes_xyz, grid.axes_xyz, strict=True):
            if _same(own_mm, new_mm):
                continue
            if name == "z" and self.ct_planes_mm is not None:
                notes.append(
                    f"The RTDOSE is interpolated linearly on {len(new_mm)} planes of the CT, from z = "
                    f"{new_mm[0]:g} to {new_mm[-1]:g} mm. Its stored DVH is that of the dose grid."
                )
            else:
                notes.append(
                    f"The dose grid is unevenly spaced along {name}: "
                    f"the RTDOSE is interpolated linearly to steps of {step_mm(new_mm):.3g} mm."
                )
        if notes:
            notes[-1] += " A DVH computed from it differs from the plan's."
        if not is_even(grid.z_mm):
            notes.append("The RTDOSE's planes are as uneven as the CT's, which some programs misplace.")
        return notes


USUAL = DoseLayout()


def _same(first_mm: Floats, second_mm: Floats) -> bool:
    return len(first_mm) == len(second_mm) and np.abs(first_mm - second_mm).max() <= POSITION_TOLERANCE_MM


def _even_axis(centres_mm: Floats) -> Floats:
    finest_mm = max(float(np.diff(centres_mm).min()), step_mm(centres_mm) / _FINEST_REFINEMENT)
    return np.linspace(centres_mm[0], centres_mm[-1], round(float(np.ptp(centres_mm)) / finest_mm) + 1)
