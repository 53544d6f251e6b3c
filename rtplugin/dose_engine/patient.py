"""A patient as the dose engine sees them: densities, a dose grid, and the dose of any beams there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from rtplugin.dose_engine.checks import Unknowns
from rtplugin.dose_engine.collapsed_cone import CollapsedCone
from rtplugin.dose_engine.grid import Lesion, dose_grid, lesions
from rtplugin.dose_engine.matter import Matter, centres_mm, is_inside, matter_of
from rtplugin.dose_engine.view import POSITIONS
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import BeamSetup
from rtplugin.structures.body import found_body
from rtplugin.structures.derived import with_derived
from rtplugin.structures.matching import find_structure
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Grid, Integers
from rtplugin_converters.part import named_inputs
from rtplugin_converters.sampling import sample

NO_POSITION = (
    "The input gives no patient position. Beams are aimed as for head first and supine: if that is right, "
    'put position = "HFS" under [beams].'
)


@dataclass(frozen=True, eq=False)
class Patient:
    case: Case  # with the derived structures
    position: str
    matter: Matter
    lesions: Sequence[Lesion]
    grid: Grid
    cut: Sequence[
        tuple[Structure, Sequence[Structure]]
    ] = ()  # structures, and what a protocol cuts out of each

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.matter)

    @cached_property
    def dosed(self) -> Integers:
        """The voxels that get dose: those of the patient and of every structure."""
        grid, scan = self.grid, self.matter.scan
        is_dosed = np.zeros(grid.shape_zyx, bool)
        if scan:
            inside = is_inside([found_body(scan.ct)], centres_mm(grid, ~is_dosed)).reshape(grid.shape_zyx)
            is_dosed = ndimage.maximum_filter(inside, 3)  # the skin is interpolated from both sides
        for structure, excluded in [*((each, ()) for each in self.case.structures), *self.cut]:
            is_dosed.ravel()[sample(structure, grid, excluded).operator.indices] = True
        return np.flatnonzero(is_dosed)

    @cached_property
    def dosed_mm(self) -> Floats:
        z, y, x = np.unravel_index(self.dosed, self.grid.shape_zyx)
        return np.column_stack([self.grid.x_mm[x], self.grid.y_mm[y], self.grid.z_mm[z]])

    def cone(self, threads: int) -> CollapsedCone:
        return CollapsedCone(self.matter.density, self.grid, self.dosed, threads)

    @property
    def warnings(self) -> list[str]:
        return self.matter.notes + ([] if self.case.position else [NO_POSITION])


def patient_of(case: Case, protocol: Protocol, setup: BeamSetup) -> Patient:
    """The grid follows the protocol's targets or, if it has none, those of the input."""
    inputs = named_inputs(case)
    if setup.position and case.position not in (None, setup.position):
        raise InputError(
            f"{protocol.source}: [beams] has the position {setup.position}, and the patient in {inputs} lies "
            f"{case.position}. Correct the key, or remove it."
        )
    position = setup.position or case.position or "HFS"
    if position not in POSITIONS:
        raise InputError(
            f"The patient position in {inputs} is {position}, and the dose engine knows only "
            f"{', '.join(POSITIONS)}. Give a dose-influence matrix instead."
        )
    case = with_derived(replace(case, patient_position=setup.position or case.patient_position), protocol)

    def found(names: Sequence[str]) -> list[Structure]:
        return [each for name in names if (each := find_structure(name, case, protocol))]

    matter = matter_of(case, protocol, setup)
    targets = found([request.name for request in protocol.structures if request.is_target])
    targets = targets or [each for each in case.structures if each.role == "target"]
    shapes = [each.shape for each in targets if each.shape.volume_cc > 0]
    small = lesions(shapes) if shapes and not (setup.grid_mm and setup.beamlet_mm) else []
    cut = [(own, found(r.exclude)) for r in protocol.structures if r.exclude for own in found([r.name])]
    return Patient(
        case, position, matter, small, dose_grid(matter.density, case.structures, setup.grid_mm, small), cut
    )
