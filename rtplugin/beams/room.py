"""What `[beams]` makes of a case that came without a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from converters.case import Case, Influence, Structure
from converters.errors import InputError
from converters.geometry import Floats, Integers
from converters.part import named_inputs
from converters.sampling import sample
from rtplugin.beams.depth import AIR, density_of
from rtplugin.beams.dose_grid import grid_round
from rtplugin.beams.doubts import doubts, require_inside
from rtplugin.beams.engine import Engine, on_grid
from rtplugin.beams.kernel import KERNELS
from rtplugin.beams.view import POSITIONS
from rtplugin.derived import with_derived
from rtplugin.model import PlanningModel
from rtplugin.protocol.model import BeamSetup, Protocol
from rtplugin.regions import Region, find_regions

WIDEST_MM = 400.0


@dataclass(frozen=True, eq=False)
class Room:
    """A patient on the couch, ready for beams from any direction."""

    case: Case  # whose matrix has its rows, and no columns yet
    structures: Sequence[Structure]  # the derived ones too
    regions: Sequence[Region]
    engine: Engine

    @property
    def unlit(self) -> Influence:
        assert self.case.influence
        return self.case.influence

    def irradiated(self, angles_deg: list[tuple[float, float]], threads: int = 1) -> Case:
        """The case with the matrix of beams at these gantry and couch angles."""
        voxels, points_mm = self._dosed
        beams, dosed = self.engine.fields(angles_deg, points_mm, threads)
        matrix = on_grid(dosed, voxels, self.unlit.grid)
        return replace(self.case, influence=replace(self.unlit, matrix=matrix), beams=beams)

    def warnings(self, angles_deg: list[tuple[float, float]]) -> list[str]:
        found = []
        if not _stated_position(self.case):
            found.append("The input gives no patient position. Beams are aimed as for head first and supine.")
        return found + doubts(self.engine, self.regions, angles_deg)

    @cached_property
    def _dosed(self) -> tuple[Integers, Floats]:
        """The voxels that get dose, and their centres: all but the air round the patient."""
        density, grid = self.engine.density, self.unlit.grid
        x, y, z = (np.searchsorted(e[1:-1], c) for e, c in zip(density.edges_xyz, grid.axes_xyz, strict=True))
        matter_zyx = density.values_zyx[np.ix_(z, y, x)] > AIR
        filled_zyx = [ndimage.binary_fill_holes(plane) for plane in matter_zyx]
        is_dosed = ndimage.maximum_filter(filled_zyx, 3).ravel()  # the skin is interpolated from both sides
        whole = [region.structure for region in self.regions if not region.excluded]
        others = [sample(s, grid) for s in self.structures if s not in whole and s.role != "body"]
        for samples in [*others, *(region.samples for region in self.regions)]:
            is_dosed[samples.operator.indices] = True
        voxels = np.flatnonzero(is_dosed)
        z, y, x = np.unravel_index(voxels, grid.shape_zyx)
        return voxels, np.column_stack([grid.x_mm[x], grid.y_mm[y], grid.z_mm[z]])


def set_up(case: Case, protocol: Protocol, setup: BeamSetup) -> Room:
    inputs = named_inputs(case)
    if case.ct is None:
        raise InputError(f"There is no CT in {inputs}, and [beams] needs one. Add its folder.")
    position = _stated_position(case) or "HFS"
    if position not in POSITIONS:
        raise InputError(
            f"The patient position in {inputs} is {position}, and [beams] knows only {', '.join(POSITIONS)}. "
            "Give a dose-influence matrix instead."
        )
    density = density_of(case.ct, setup.density)
    if not (density.values_zyx > AIR).any():
        raise InputError(f"The CT in {inputs} holds only air. Check it, and `density` in {protocol.source}.")
    outlined = with_derived(case, protocol)
    grid = grid_round(density, outlined.structures, setup.grid_mm)
    unlit = Influence(sparse.csr_array((grid.size, 0)), grid, per_fraction=False, generic=True)
    regions = find_regions(outlined, PlanningModel(unlit), protocol, [])
    if not (targets := [region.samples.points_mm for region in regions if region.is_target]):
        raise InputError(f"{protocol.source}: nothing asks for dose, so [beams] has no target. Add a `dose`.")
    require_inside(regions, inputs)
    engine = Engine(density, np.concatenate(targets), setup, KERNELS[setup.kernel], position)
    if (away_mm := np.linalg.norm(engine.target_mm - engine.isocentre_mm, axis=1).max()) > WIDEST_MM:
        raise InputError(
            f"{protocol.source}: the targets reach {away_mm:,.0f} mm from the isocentre, beyond any field. "
            "Check them, and `isocentre_mm`, which is in DICOM patient coordinates."
        )
    return Room(
        replace(case, influence=unlit, problem=None, weights=None), outlined.structures, regions, engine
    )


def _stated_position(case: Case) -> str:
    return str(case.dicom.header.get("PatientPosition") or "").strip().upper() if case.dicom else ""
