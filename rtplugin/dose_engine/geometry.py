"""What `[beams]` makes of a case that came without a matrix: the dose grid, the isocentre and the beams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from rtplugin.dose_engine.checks import Unknowns, matter_warnings, require_inside
from rtplugin.dose_engine.engine import Engine, on_grid
from rtplugin.dose_engine.grid import COARSE_MM, beamlet_mm, dose_grid, lesions
from rtplugin.dose_engine.kernel import KERNELS
from rtplugin.dose_engine.lattice import Lattice
from rtplugin.dose_engine.matter import Matter, centres_mm, is_inside, matter_of
from rtplugin.dose_engine.view import POSITIONS
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import BeamSetup
from rtplugin.structures.body import found_body
from rtplugin.structures.derived import with_derived
from rtplugin.structures.matching import find_structure
from rtplugin_converters.case import Beam, Case, Influence, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.part import named_inputs
from rtplugin_converters.sampling import sample
from rtplugin_converters.treatment import MOST_JAW_MM

WIDEST_MM = 400.0
PROBES = 500  # points in the targets, whose rays are checked


@dataclass(frozen=True, eq=False)
class Geometry:
    """A patient on the couch, ready for beams from any direction."""

    case: Case  # whose matrix has its rows, and no columns yet
    structures: Sequence[Structure]  # the derived ones too
    regions: Sequence[Region]
    engine: Engine
    matter: Matter
    source: str  # the protocol's name

    @property
    def unlit(self) -> Influence:
        assert self.case.influence
        return self.case.influence

    def irradiated(
        self, angles_deg: list[tuple[float, float]], threads: int = 1, beamlets: Sequence[Lattice] = ()
    ) -> Case:
        """The case with the matrix of beams at these gantry and couch angles."""
        for angles in angles_deg:
            if fault := self.fault(*angles):
                raise InputError(
                    f"{self.source}: the beam at gantry {angles[0]:g}, couch {angles[1]:g} {fault}"
                )
        voxels, points_mm = self._dosed
        beams, dosed = self.engine.fields(angles_deg, points_mm, threads, beamlets)
        matrix = on_grid(dosed, voxels, self.unlit.grid)
        return replace(self.case, influence=replace(self.unlit, held=matrix), beams=beams)

    def fault(self, gantry_deg: float, couch_deg: float) -> str:
        """Why no such beam can be given or computed, with the remedy; or nothing."""
        view = self.engine.view(gantry_deg, couch_deg)
        beamlets = self.engine.covering(view)
        if (far_mm := np.abs(beamlets.positions_mm).max() + beamlets.width_mm / 2) > MOST_JAW_MM + 1e-6:
            across_mm, along_mm = np.ptp(beamlets.positions_mm, axis=0) + beamlets.width_mm
            return (
                f"needs a field of {across_mm:g} x {along_mm:g} mm that reaches {far_mm:g} mm from its "
                f"axis, and jaws open to {MOST_JAW_MM:g} mm. Move `isocentre_mm`, or plan the "
                "target in parts."
            )
        return self._unknowns.crossed(view.source_mm, self._probes_mm)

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

    @property
    def warnings(self) -> list[str]:
        found = matter_warnings(self.matter, np.array(self.engine.setup.density).T, self.regions)
        if not self.case.position:
            found.append(
                "The input gives no patient position. Beams are aimed as for head first and supine: if that "
                'is right, put position = "HFS" under [beams].'
            )
        return found

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self.matter)

    @cached_property
    def _probes_mm(self) -> Floats:
        return np.random.default_rng(0).choice(self.engine.target_mm, PROBES)

    @cached_property
    def _dosed(self) -> tuple[Integers, Floats]:
        """The voxels that get dose, and their centres: those of the patient and of every structure."""
        grid, scan = self.unlit.grid, self.matter.scan
        is_dosed = np.zeros(grid.shape_zyx, bool)
        if scan:
            inside = is_inside([found_body(scan.ct)], centres_mm(grid, ~is_dosed)).reshape(grid.shape_zyx)
            is_dosed = ndimage.maximum_filter(inside, 3)  # the skin is interpolated from both sides
        whole = [region.structure for region in self.regions if not region.excluded]
        others = [sample(s, grid) for s in self.structures if s not in whole]
        for samples in [*others, *(region.samples for region in self.regions)]:
            is_dosed.ravel()[samples.operator.indices] = True
        return np.flatnonzero(is_dosed), centres_mm(grid, is_dosed)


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
    aimed_at = [
        find_structure(each.name, outlined, protocol) for each in protocol.structures if each.is_target
    ]
    shapes = [each.shape for each in aimed_at if each and each.shape.volume_cc > 0]
    found = lesions(shapes) if shapes and not (setup.grid_mm and setup.beamlet_mm) else []
    grid = dose_grid(matter.density, outlined.structures, setup.grid_mm, found)
    unlit = Influence(sparse.csr_array((grid.size, 0)), grid, per_fraction=False, generic=True)
    regions = find_regions(outlined, PlanningModel(unlit), protocol, [])
    # The beamlets must not depend on the grid, so that a plan can be computed again on another.
    usual = dose_grid(matter.density, outlined.structures, COARSE_MM, [])
    usual = grid if grid.coincides_with(usual) else usual
    if not (targets := [sample(r.structure, usual, r.excluded).points_mm for r in regions if r.is_target]):
        raise InputError(f"{protocol.source}: nothing asks for dose, so [beams] has no target. Add a `dose`.")
    require_inside(regions, matter, inputs)
    setup = replace(setup, beamlet_mm=setup.beamlet_mm or beamlet_mm(found))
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
        protocol.source,
    )
