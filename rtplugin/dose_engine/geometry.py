"""What `[beams]` makes of a case that came without a matrix: the dose grid, the isocentre and the beams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from rtplugin.dose_engine.checks import beam_warnings, require_inside
from rtplugin.dose_engine.depth import AIR, Density
from rtplugin.dose_engine.engine import Engine, on_grid
from rtplugin.dose_engine.kernel import KERNELS
from rtplugin.dose_engine.lattice import Lattice
from rtplugin.dose_engine.matter import Matter, box_mm, matter_of
from rtplugin.dose_engine.view import POSITIONS
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import BeamSetup
from rtplugin.structures.derived import with_derived
from rtplugin_converters.case import Beam, Case, Influence, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Grid, Integers
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import named_inputs
from rtplugin_converters.sampling import sample

WIDEST_MM = 400.0


@dataclass(frozen=True, eq=False)
class Geometry:
    """A patient on the couch, ready for beams from any direction."""

    case: Case  # whose matrix has its rows, and no columns yet
    structures: Sequence[Structure]  # the derived ones too
    regions: Sequence[Region]
    engine: Engine
    matter: Matter

    @property
    def unlit(self) -> Influence:
        assert self.case.influence
        return self.case.influence

    def irradiated(
        self, angles_deg: list[tuple[float, float]], threads: int = 1, beamlets: Sequence[Lattice] = ()
    ) -> Case:
        """The case with the matrix of beams at these gantry and couch angles."""
        voxels, points_mm = self._dosed
        beams, dosed = self.engine.fields(angles_deg, points_mm, threads, beamlets)
        matrix = on_grid(dosed, voxels, self.unlit.grid)
        return replace(self.case, influence=replace(self.unlit, held=matrix), beams=beams)

    def shadow_mm(self, beam: Beam) -> tuple[float, float]:
        """The ends of the patient's projection along the gantry's X."""
        u_mm = self.engine.view(beam.gantry_deg or 0, beam.couch_deg or 0).project(self._dosed[1])[:, 0]
        return u_mm.min(), u_mm.max()

    def matrix_size(self, angles_deg: list[tuple[float, float]]) -> tuple[float, int]:
        """About how many entries that matrix has, by a sample of its rows, and how many columns."""
        points_mm = self._dosed[1]
        few_mm = np.random.default_rng(0).choice(points_mm, min(len(points_mm), 2000), replace=False)
        matrix = self.engine.fields(angles_deg, few_mm)[1]
        return matrix.local.nnz * len(points_mm) / len(few_mm), matrix.shape[1]

    def warnings(self, angles_deg: list[tuple[float, float]]) -> list[str]:
        found = list(self.matter.notes)
        if not self.case.position:
            found.append(
                "The input gives no patient position. Beams are aimed as for head first and supine: if that "
                'is right, put position = "HFS" under [beams].'
            )
        return found + beam_warnings(self.engine, self.matter, self.regions, angles_deg)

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


def set_up(case: Case, protocol: Protocol, setup: BeamSetup) -> Geometry:
    inputs = named_inputs(case)
    if setup.position and case.position not in (None, setup.position):
        raise InputError(
            f"{protocol.source}: [beams] has the position {setup.position}, and the patient in {inputs} lies "
            f"{case.position}. Correct the key, or remove it."
        )
    position = setup.position or case.position or "HFS"
    if position not in POSITIONS:
        raise InputError(
            f"The patient position in {inputs} is {position}, and [beams] knows only {', '.join(POSITIONS)}. "
            "Give a dose-influence matrix instead."
        )
    outlined = with_derived(case, protocol)
    matter = matter_of(outlined, protocol, setup)
    grid = grid_round(matter.density, outlined.structures, setup.grid_mm)
    unlit = Influence(sparse.csr_array((grid.size, 0)), grid, per_fraction=False, generic=True)
    regions = find_regions(outlined, PlanningModel(unlit), protocol, [])
    if not (targets := [region.samples.points_mm for region in regions if region.is_target]):
        raise InputError(f"{protocol.source}: nothing asks for dose, so [beams] has no target. Add a `dose`.")
    require_inside(regions, matter, inputs)
    engine = Engine(matter.density, np.concatenate(targets), setup, KERNELS[setup.kernel], position)
    if (away_mm := np.linalg.norm(engine.target_mm - engine.isocentre_mm, axis=1).max()) > WIDEST_MM:
        raise InputError(
            f"{protocol.source}: the targets reach {away_mm:,.0f} mm from the isocentre, beyond any field. "
            "Check them, and `isocentre_mm`, which is in DICOM patient coordinates."
        )
    case = replace(case, patient_position=setup.position or case.patient_position)
    return Geometry(
        replace(case, influence=unlit, problem=None, weights=None),
        outlined.structures,
        regions,
        engine,
        matter,
    )


BYTES_PER_VOXEL = 100


def grid_round(density: Density, structures: Sequence[Structure], step_mm: float) -> Grid:
    """It covers as much of each structure as lies in the CT and, unless one is the body, all matter."""
    solids = [structure for structure in structures if structure.shape.volume_cc > 0]
    boxes, has_body = [box_mm(each.shape) for each in solids], any(each.role == "body" for each in solids)
    matter_zyx, axes = density.values_zyx > AIR, []
    for axis, others in enumerate([(0, 1), (0, 2), (1, 2)]):
        edges_mm, filled = density.edges_xyz[axis], np.flatnonzero(matter_zyx.any(axis=others))
        low_mm, high_mm = edges_mm[filled[0]], edges_mm[filled[-1] + 1]
        origin_mm = (low_mm + high_mm - step_mm * np.ceil((high_mm - low_mm) / step_mm - 1e-6)) / 2
        ends_mm = np.concatenate([[] if has_body else [low_mm, high_mm], *(box[axis] for box in boxes)])
        ends = (ends_mm.clip(edges_mm[0], edges_mm[-1]) - origin_mm) / step_mm
        first = np.floor(ends.min() + 1e-6)
        steps = np.arange(first, max(np.ceil(ends.max() - 1e-6), first + 1))
        axes.append(origin_mm + step_mm * (steps + 0.5))
    grid = Grid(*axes)
    require_memory(BYTES_PER_VOXEL * grid.size, "The dose grid", "Raise `grid_mm` under [beams].")
    return grid
