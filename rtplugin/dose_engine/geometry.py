"""What `[beams]` makes of a case that came without a matrix: the isocentre, the beamlets and their dose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from rtplugin.dose_engine.checks import matter_warnings, require_inside
from rtplugin.dose_engine.engine import Engine, on_grid
from rtplugin.dose_engine.final import IdealDose
from rtplugin.dose_engine.flash import Flash, merged
from rtplugin.dose_engine.fluence import view_of
from rtplugin.dose_engine.grid import COARSE_MM, beamlet_mm, dose_grid
from rtplugin.dose_engine.kernel import EXPONENTIAL, EXPONENTIAL_BEAM, pencil_kernel
from rtplugin.dose_engine.lattice import Lattice
from rtplugin.dose_engine.patient import Patient, patient_of
from rtplugin.machine.machine import Machine, load_machine
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.protocol import Protocol
from rtplugin.protocol.messages import blaming
from rtplugin.protocol.requests import Aim, BeamSetup
from rtplugin_converters.case import Beam, Case, Influence, Source
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.part import named_inputs
from rtplugin_converters.read import sha256
from rtplugin_converters.sampling import sample
from rtplugin_converters.treatment import MOST_JAW_MM

PROBES = 500  # points in the targets, whose rays are checked


@dataclass(frozen=True, eq=False)
class Geometry:
    """A patient on the couch, ready for beams from any direction."""

    case: Case  # whose matrix has its rows, and no columns yet
    patient: Patient
    regions: Sequence[Region]
    engine: Engine
    machine: Machine
    source: str  # the protocol's name

    @property
    def empty(self) -> Influence:
        assert self.case.influence
        return self.case.influence

    def irradiated(
        self,
        aims: Sequence[Aim],
        threads: int = 1,
        beamlets: Sequence[Lattice] = (),
        scatter_of: Sequence[int] = (),
    ) -> Case:
        """The case with the matrix of these beams."""
        engine, patient = self.engine, self.patient
        for aim in aims:
            if fault := self.fault(aim):
                raise InputError(f"{self.source}: the beam at {aim} {fault}")
        if not np.any([self._is_seen(aim) for aim in aims], axis=0).all():
            raise InputError(
                f"{self.source}: a part of the targets lies beyond every field. Add an isocentre."
            )
        beams, dosed = engine.fields(aims, patient.dosed_mm, threads, beamlets, scatter_of)
        pairs = self.flash_pairs(() if beamlets else beams)  # leaves need every column as it is
        held = on_grid(merged(dosed, pairs), patient.dosed, patient.grid)
        influence = replace(self.empty, held=held, followers=pairs)
        if engine.model is not EXPONENTIAL_BEAM:  # whose matrix is exact
            energy_mv, is_flattened = engine.model.energy_mv, engine.model.flattened
            beams = tuple(replace(beam, energy_mv=energy_mv, is_flattened=is_flattened) for beam in beams)
            influence = replace(
                influence, final=IdealDose(patient.cone(threads), beams, engine.model, patient.position)
            )
        return replace(self.case, influence=influence, beams=beams)

    def shifted(self, beams: Sequence[Beam], shift_mm: Floats, voxels: Integers, threads: int) -> Influence:
        """The same beamlets on a patient who lies so far off. With a final dose, only `voxels` get rows."""
        engine, patient = self.engine, self.patient
        aims = [Aim(b.gantry_deg or 0.0, b.couch_deg or 0.0, b.collimator_deg, b.isocentre_mm) for b in beams]
        beamlets = [engine.covering(engine.view(aim)) for aim in aims]
        aims = [
            aim._replace(isocentre_mm=tuple(np.subtract(engine.view(aim).isocentre_mm, shift_mm).tolist()))
            for aim in aims
        ]
        is_exact = engine.model is EXPONENTIAL_BEAM
        is_kept = is_exact | np.isin(patient.dosed, voxels) | (patient.dosed == patient.dosed[0])
        matrix = engine.fields(aims, patient.dosed_mm[is_kept], threads, beamlets)[1]
        held = on_grid(merged(matrix, self.flash_pairs(beams)), patient.dosed[is_kept], patient.grid)
        moved = [replace(beam, isocentre_mm=aim.isocentre_mm) for beam, aim in zip(beams, aims, strict=True)]
        final = None if is_exact else IdealDose(patient.cone(threads), moved, engine.model, patient.position)
        return replace(self.empty, held=held, final=final)

    def fault(self, aim: Aim) -> str:
        """Why no such beam can be given or computed, with the remedy; or nothing."""
        view = self.engine.view(aim)
        if (away_mm := np.linalg.norm(self._probes_mm - view.isocentre_mm, axis=1).min()) > 2 * MOST_JAW_MM:
            return (
                f"has the targets {away_mm:,.0f} mm from the isocentre, beyond any field. Check them, and "
                "`isocentre_mm`, which is in DICOM patient coordinates."
            )
        beamlets = self.engine.covering(view)
        if (far_mm := np.abs(beamlets.positions_mm).max() + beamlets.width_mm / 2) > MOST_JAW_MM + 1e-6:
            across_mm, along_mm = np.ptp(beamlets.positions_mm, axis=0) + beamlets.width_mm
            return (
                f"needs a field of {across_mm:g} x {along_mm:g} mm that reaches {far_mm:g} mm from its axis, "
                f"and jaws open to {MOST_JAW_MM:g} mm. Move `isocentre_mm`, or give one for each beam."
            )
        return self.patient.unknowns.crossed(view.source_mm, self._probes_mm[self._is_seen(aim)])

    def flash_pairs(self, beams: Sequence[Beam]) -> Integers:
        """The columns of the beamlets in any flash, each with the one that it follows."""
        pairs = [
            beam.columns[
                flash.pairs(view_of(beam, self.patient.position), beam.positions_mm, beam.beamlet_mm)
            ]
            for flash in self.engine.flashes
            for beam in beams
            if beam.positions_mm is not None and beam.beamlet_mm
        ]
        both = np.vstack([np.empty((0, 2), int), *pairs])
        return both[np.unique(both[:, 0], return_index=True)[1]]

    def shadow_mm(self, beam: Beam) -> tuple[float, float]:
        """The ends of the patient's projection along the collimator's X."""
        u_mm = view_of(beam, self.patient.position).project(self.patient.dosed_mm)[:, 0]
        return u_mm.min(), u_mm.max()

    def matrix_size(self, aims: Sequence[Aim]) -> tuple[float, int]:
        """About how many entries that matrix has, by a sample of its rows, and how many columns."""
        points_mm = self.patient.dosed_mm
        few_mm = np.random.default_rng(0).choice(points_mm, min(len(points_mm), 2000), replace=False)
        matrix = self.engine.fields(aims, few_mm)[1]
        return matrix.local.nnz * len(points_mm) / len(few_mm), matrix.shape[1]

    @property
    def warnings(self) -> list[str]:
        table = np.array(self.engine.setup.density).T
        return self.patient.warnings + matter_warnings(self.patient.matter, table, self.regions)

    def _is_seen(self, aim: Aim) -> np.ndarray:
        return np.abs(self.engine.view(aim).project(self._probes_mm)).max(axis=1) <= MOST_JAW_MM

    @cached_property
    def _probes_mm(self) -> Floats:
        return np.random.default_rng(0).choice(self.engine.target_mm, PROBES)


def set_up(case: Case, protocol: Protocol, setup: BeamSetup) -> Geometry:
    machine = load_machine(protocol.machine)
    with blaming(protocol.source):
        model = (
            EXPONENTIAL_BEAM
            if setup.kernel == "exponential"
            else machine.beam(setup.energy_mv, setup.flattened)
        )
    patient = patient_of(case, protocol, setup)
    grid, is_exact = patient.grid, model is EXPONENTIAL_BEAM
    empty = Influence(sparse.csr_array((grid.size, 0)), grid, False, generic=machine.generic or is_exact)
    regions = find_regions(patient.case, PlanningModel(empty), protocol, [])
    # The beamlets must not depend on the grid, so that a plan can be computed again on another.
    usual = dose_grid(patient.matter.density, patient.case.structures, COARSE_MM, [])
    usual = grid if grid.coincides_with(usual) else usual
    targets = [sample(r.structure, usual, r.excluded).points_mm for r in regions if r.is_target]
    if protocol.reference and not targets:  # which may ask for dose through the body alone
        targets = [sample(each, usual).points_mm for each in case.structures if each.role == "target"]
    if not sum(map(len, targets)):
        raise InputError(f"{protocol.source}: nothing asks for dose, so [beams] has no target. Add a `dose`.")
    require_inside(regions, patient.matter, named_inputs(case))
    setup = replace(setup, beamlet_mm=setup.beamlet_mm or beamlet_mm(patient.lesions))
    kernel = EXPONENTIAL if is_exact else pencil_kernel(model)
    reaches_mm = [region.request.flash_mm for region in regions if region.is_target]
    step_mm = max(np.diff(axis).max(initial=0) for axis in grid.axes_xyz)
    flashes = [
        Flash.of(own, patient.dosed_mm, mm, step_mm)
        for own, mm in zip(targets, reaches_mm, strict=False)
        if mm
    ]
    density = patient.matter.density
    engine = Engine(density, np.concatenate(targets), setup, kernel, patient.position, model, flashes)
    case = replace(with_machine(case, protocol.machine), patient_position=patient.case.patient_position)
    return Geometry(
        replace(case, influence=empty, problem=None, weights=None),
        patient,
        regions,
        engine,
        machine,
        protocol.source,
    )


def with_machine(case: Case, machine: str | Path) -> Case:
    """A machine's file is among the inputs of a result."""
    source = isinstance(machine, Path) and Source(machine.name, sha256(machine))
    return replace(case, sources=(*case.sources, source)) if source and source not in case.sources else case
