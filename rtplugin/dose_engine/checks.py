"""What would make a computed dose wrong, though it could be computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import ndimage

from rtplugin.dose_engine.depth import AIR, Density
from rtplugin.dose_engine.matter import Matter, centres_mm, filled, is_inside
from rtplugin.dose_engine.scan import LEAST_SECTION_MM2, Scan
from rtplugin.model.regions import Region
from rtplugin.structures.body import LUNG_HU, Flags, found_body
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import SAME_POSITION_MM, Floats, Grid, voxel_edges_mm
from rtplugin_converters.sampling.slabs import as_contours

MOST_OUTSIDE, MOST_IN_AIR, MOSTLY, MOST_THROUGH_CUT = 0.001, 0.1, 0.5, 0.02  # shares of a target
WATER_WITHIN = 0.15
SHORTEST_CUT_MM = 40.0  # in a slice; a shorter one hides a millimetre or two
MOST_METAL_MM = 3.0  # on the mean ray; steel would take 5 % more of the beam than the CT says
IN_SLICE = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])


def require_inside(regions: Sequence[Region], matter: Matter, inputs: str) -> None:
    """Beyond the CT, only the body beside it and what has a density of its own are known."""
    for region in (region for region in regions if region.is_target):
        samples = region.samples
        is_unknown = matter.density.at(samples.points_mm) <= AIR
        if matter.scan:
            ends_mm = np.array([voxel_edges_mm(axis)[[0, -1]] for axis in matter.scan.ct.grid.axes_xyz]).T
            is_beyond = np.abs(samples.points_mm - samples.points_mm.clip(*ends_mm)) > SAME_POSITION_MM
            is_unknown &= is_beyond.any(axis=1)
            is_unknown[is_beyond[:, 2]] = ~is_inside(matter.dense, samples.points_mm[is_beyond[:, 2]])
        is_unknown |= np.diff(samples.operator.indptr) == 0
        share = np.average(is_unknown, weights=samples.volumes_cc)
        if not matter.scan and (share > MOSTLY or samples.outside_cc > MOST_OUTSIDE * region.volume_cc):
            raise InputError(
                f'There is no CT in {inputs}, and {100 * share:.3g} % of the target "{region.label}" lies '
                "in no structure with a `density`. Give the body one, or crop the target to it."
            )
        if matter.scan and share > MOST_OUTSIDE:
            raise InputError(
                f'The target "{region.label}" lies outside the CT in {inputs}, with {100 * share:.3g} % of '
                "its volume, so [beams] cannot compute its dose. Add the missing slices, or crop the target."
            )


def matter_warnings(matter: Matter, table: Floats, regions: Sequence[Region]) -> list[str]:
    found = []
    if abs((water := np.interp(0, *table)) - 1) > WATER_WITHIN:
        found.append(
            f"The `density` table gives 0 HU, which is water, a density of {water:.2g}. If its numbers put "
            "air at 0, subtract 1000 from them."
        )
    for region in (region for region in regions if region.is_target):
        is_air = matter.density.at(region.samples.points_mm) <= AIR
        if (share := np.average(is_air, weights=region.samples.volumes_cc)) > MOST_IN_AIR:
            found.append(
                f"{100 * share:.0f} % of the target {region.label} lies in air, where the computed dose "
                "means little and can drive weights up. Check its position, or crop it to the body."
            )
    return found


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The places that a beam must not cross, as their density is not known."""

    matter: Matter

    def crossed(self, source_mm: Floats, points_mm: Floats) -> str:
        """What the rays to the points cross, and the remedy; or nothing."""
        if any((cut.trace(source_mm, points_mm) > 0).mean() > MOST_THROUGH_CUT for cut in self._cuts):
            ends = "the CT ends" if self.matter.scan else "the contours end"
            return (
                f"enters where {ends} within the patient, so the tissue before it is missing. Choose another "
                "angle, add the missing slices, or draw the body there, which then counts as water."
            )
        if self._metal and (mean_mm := self._metal.trace(source_mm, points_mm).mean()) > MOST_METAL_MM:
            return (
                f"crosses {mean_mm:.0f} mm of metal at the end of the CT's scale, where titanium and steel "
                "look alike. Choose another angle, or give a structure round the metal its `density`."
            )
        return ""

    @cached_property
    def _cuts(self) -> list[Density]:
        """A layer over each surface at which the known patient ends, and the true one goes on."""
        scan, cuts = self.matter.scan, []
        first_mm, last_mm = voxel_edges_mm(scan.ct.grid.z_mm)[[0, -1]] if scan else (np.inf, -np.inf)
        for body in self.matter.bodies:
            slabs = as_contours(body).slabs
            for slab, z_mm, way in (slabs[0], slabs[0].bottom_mm, -1), (slabs[-1], slabs[-1].top_mm, 1):
                if not first_mm - 1 < z_mm < last_mm + 1 and slab.area.area > LEAST_SECTION_MM2:
                    x_mm, y_mm = np.linspace(slab.area.bounds[:2], slab.area.bounds[2:], 64).T
                    is_cut = shapely.intersects_xy(slab.area, x_mm, y_mm[:, None])[None]
                    cuts.append(_marked(Grid(x_mm, y_mm, np.array([z_mm + way / 2])), is_cut))
        return [each for each in (*cuts, scan and self._cuts_of_scan(scan)) if each]

    def _cuts_of_scan(self, scan: Scan) -> Density | None:
        grid, is_unknown = (
            _padded(scan.coarse.grid),
            np.pad(scan.unscanned(scan.coarse), 1, constant_values=1),
        )
        # Streaks beside metal can be as low as padding, but the patient encloses them.
        is_unknown &= ~ndimage.binary_fill_holes(~is_unknown, IN_SLICE)
        is_patient = np.pad(filled(found_body(scan.ct)), 1) & ~is_unknown
        # Its outline may have lost a voxel of lung.
        is_patient |= ndimage.maximum_filter(is_patient, (1, 3, 3)) & np.pad(
            scan.coarse.values_zyx > LUNG_HU, 1
        )
        if self.matter.bodies or scan.is_noiseless:  # a cropped image, or a phantom that fills it
            is_unknown[1:-1, [0, -1]] = is_unknown[1:-1, :, [0, -1]] = False
        is_cut = is_unknown & ndimage.binary_dilation(is_patient)
        is_cut[is_cut] = ~is_inside([*self.matter.bodies, *self.matter.dense], centres_mm(grid, is_cut))
        labels, _ = ndimage.label(is_cut, IN_SLICE)
        lengths_mm = np.bincount(labels.ravel()) * np.diff(grid.x_mm).mean()
        return _marked(grid, is_cut & (lengths_mm[labels] >= SHORTEST_CUT_MM))

    @cached_property
    def _metal(self) -> Density | None:
        if (scan := self.matter.scan) is None:
            return None
        is_metal = scan.saturated.copy()
        is_metal[is_metal] = ~is_inside(self.matter.dense, centres_mm(scan.coarse.grid, is_metal))
        return _marked(scan.coarse.grid, is_metal)


def _padded(grid: Grid) -> Grid:
    edges = map(voxel_edges_mm, grid.axes_xyz)
    return Grid(
        *(np.r_[2 * e[0] - c[0], c, 2 * e[-1] - c[-1]] for e, c in zip(edges, grid.axes_xyz, strict=True))
    )


def _marked(grid: Grid, flags_zyx: Flags) -> Density | None:
    """The depth of a point behind these voxels is the length of its ray within them."""
    return (
        Density(tuple(map(voxel_edges_mm, grid.axes_xyz)), flags_zyx.astype(np.float32))
        if flags_zyx.any()
        else None
    )
