"""Where things are. Every position is in mm, in DICOM patient coordinates (LPS)."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from shapely import Geometry

Floats = NDArray[np.floating]
Integers = NDArray[np.integer]

SAME_POSITION_MM = 1e-3
UNSCANNED_HU = -2000  # what a CT holds where it shows nothing: far below air, as many scanners write it


def voxel_edges_mm(centres_mm: Floats) -> Floats:
    """Halfway between centres, and half a step past each end. A lone centre is taken to be 1 mm wide."""
    steps = np.diff(centres_mm) if len(centres_mm) > 1 else np.ones(1)
    between = (centres_mm[:-1] + centres_mm[1:]) / 2
    return np.concatenate([[centres_mm[0] - steps[0] / 2], between, [centres_mm[-1] + steps[-1] / 2]])


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Voxel centres along the patient axes, each rising. Voxels are numbered x fastest, then y, then z."""

    x_mm: Floats
    y_mm: Floats
    z_mm: Floats
    is_reordered: bool = field(default=False, kw_only=True)  # whether the input's own arrays run another way

    @property
    def shape_zyx(self) -> tuple[int, int, int]:
        return len(self.z_mm), len(self.y_mm), len(self.x_mm)

    @property
    def size(self) -> int:
        return len(self.z_mm) * len(self.y_mm) * len(self.x_mm)

    @property
    def axes_xyz(self) -> tuple[Floats, Floats, Floats]:
        return self.x_mm, self.y_mm, self.z_mm

    def coincides_with(self, other: "Grid", tolerance_mm: float = SAME_POSITION_MM) -> bool:
        return self.shape_zyx == other.shape_zyx and all(
            np.abs(ours - theirs).max() <= tolerance_mm
            for ours, theirs in zip(self.axes_xyz, other.axes_xyz, strict=True)
        )

    def __repr__(self) -> str:
        return f"<Grid: {' x '.join(map(str, self.shape_zyx[::-1]))} voxels>"


@dataclass(frozen=True, eq=False, repr=False)
class Volume:
    """An image: CT in Hounsfield units, or dose in Gy."""

    grid: Grid
    values_zyx: NDArray[np.number]
    # Where a dose was resampled beyond the grid of one of its parts, so that it may be higher.
    is_partial_zyx: NDArray[np.bool_] | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return repr(self.grid).replace("Grid", "Volume")


@dataclass(frozen=True, eq=False)
class Slab:
    """One contour plane: an (x, y) area that holds from `bottom_mm` to `top_mm`, drawn at `z_mm`."""

    z_mm: float
    bottom_mm: float
    top_mm: float
    area: Geometry


@dataclass(frozen=True, eq=False, repr=False)
class Contours:
    """A shape as a stack of slabs with rising z. It may have none."""

    slabs: tuple[Slab, ...]

    @cached_property
    def volume_cc(self) -> float:
        return sum(slab.area.area * (slab.top_mm - slab.bottom_mm) for slab in self.slabs) / 1000

    def __repr__(self) -> str:
        return f"<Contours: {len(self.slabs)} planes, {self.volume_cc:.4g} cc>"


@dataclass(frozen=True, eq=False, repr=False)
class Mask:
    """A shape as whole voxels of a grid, by their rising numbers. It may have none."""

    grid: Grid
    voxels: Integers

    @property
    def indices_xyz(self) -> tuple[Integers, Integers, Integers]:
        z, y, x = np.unravel_index(self.voxels, self.grid.shape_zyx)
        return x, y, z

    @property
    def voxel_volumes_cc(self) -> Floats:
        width, height, depth = (np.diff(voxel_edges_mm(axis)) for axis in self.grid.axes_xyz)
        x, y, z = self.indices_xyz
        return width[x] * height[y] * depth[z] / 1000

    @cached_property
    def volume_cc(self) -> float:
        return float(self.voxel_volumes_cc.sum())

    def __repr__(self) -> str:
        return f"<Mask: {len(self.voxels):,} voxels, {self.volume_cc:.4g} cc>"


Shape = Contours | Mask
