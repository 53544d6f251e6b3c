"""pyRadPlan's live objects as a `Case`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, Plan, SteeringInformation, StructureSet, xp_utils
from pyRadPlan.dij import Dij
from scipy import sparse

from rtplugin.hosts.pyradplan.stored import stored_problem
from rtplugin_converters.arrays import make_case
from rtplugin_converters.case import Beam, Case, Role
from rtplugin_converters.errors import InputError
from rtplugin_converters.limits import likely_cgy
from rtplugin_converters.overlap import SAME_CT_MM
from rtplugin_converters.part import role_of
from rtplugin_converters.stored import checked_for_cgy

ROLES: dict[str, Role] = {"TARGET": "target", "OAR": "organ", "EXTERNAL": "body", "HELPER": "other"}


def to_case(ct: CT, cst: StructureSet, stf: SteeringInformation, dij: Dij, pln: Plan) -> Case:
    """Takes what `fluence_optimization` takes. The objectives in `cst` become the case's stored problem."""
    _require_same_ct(ct, dij)
    matrices, nominal, grid = _matrices(dij), dij.nominal_scenario_index(), _dose_grid(dij)
    phase = 0 if dij.scenarios is None else dij.scenarios.ct_phase(nominal)
    masks: dict[str, sitk.Image] = {}
    for number, voi in enumerate(cst.vois, 1):
        masks[f"{voi.name} ({number})" if voi.name in masks else voi.name] = _in_phase(voi.mask, phase)
    hounsfield, fractions = _in_phase(ct.cube_hu, phase), pln.num_of_fractions
    case = make_case(matrices[nominal], grid, masks, per_fraction=True, ct=hounsfield, fractions=fractions)
    others = [make_case(matrices[n], grid, per_fraction=True) for n in sorted(matrices) if n != nominal]
    scenarios = tuple(each.influence.matrix for each in others if each.influence)
    structures = tuple(
        replace(ours, role=role_of(ours.name, ROLES.get(voi.voi_type)), colour_rgb=voi.color)
        for ours, voi in zip(case.structures, cst.vois, strict=True)
    )
    notes = _rbe_notes(dij)
    problem = checked_for_cgy(stored_problem(ct, cst, stf, dij, pln, matrices), notes, _too_high(pln))
    return replace(
        case,
        structures=structures,
        influence=case.influence and replace(case.influence, scenarios=scenarios),
        beams=_beams(stf, dij),
        problem=problem,
        warnings=(*case.warnings, *notes),
    )


def _matrices(dij: Dij) -> dict[int, sparse.csr_array]:
    """By the number of the scenario. The host holds none for one that it derives from others."""
    matrices = {
        number: sparse.csr_array(matrix if sparse.issparse(matrix) else xp_utils.to_numpy(matrix))
        for number, matrix in enumerate(dij.physical_dose.flat)
        if matrix is not None
    }
    for number, basis in enumerate(() if dij.scenarios is None else dij.scenarios.bases):
        if basis is not None:
            matrices[number] = sum(share * matrices[other] for other, share in basis.coefficients.items())
    return matrices


def _in_phase(image: sitk.Image, phase: int) -> sitk.Image:
    return image[:, :, :, phase] if image.GetDimension() == 4 else image


def _rbe_notes(dij: Dij) -> list[str]:
    if dij.rbe not in (None, 1):
        return [f"All doses are physical. Multiply them by {dij.rbe:g} for pyRadPlan's RBE-weighted dose."]
    return [] if dij.alpha_dose is None else ["The variable RBE of dij is left out: all doses are physical."]


def _too_high(pln: Plan) -> Callable[[float], str]:
    if pln.result_dose_factor == pln.num_of_fractions:
        return likely_cgy
    return lambda dose_gy: (
        f"{pln.num_of_fractions} fractions come to {dose_gy:.0f} Gy, which is more than any course gives. "
        'Objectives are in Gy per fraction, unless you set pln.dose_convention = "total"'
    )


def _require_same_ct(ct: CT, dij: Dij) -> None:
    if dij.ct_grid is not None and np.abs(dij.ct_grid.origin[:3] - ct.grid.origin[:3]).max() > SAME_CT_MM:
        raise InputError(
            f"dij is for a CT that starts at {dij.ct_grid.origin.tolist()} mm, and ct starts at "
            f"{ct.grid.origin.tolist()} mm, so the dose would be misplaced. Compute dij on this CT. If it "
            "came from a matRad file, whose origins pyRadPlan drops, read that with rtplugin.load_case."
        )


def _dose_grid(dij: Dij) -> sitk.Image:
    grid = dij.dose_grid
    image = sitk.Image(grid.dimensions, sitk.sitkUInt8)
    image.SetOrigin(grid.origin.tolist())
    image.SetSpacing(grid.resolution_vector.tolist())
    image.SetDirection(grid.direction_vector.tolist())
    return image


def _beams(stf: SteeringInformation, dij: Dij) -> tuple[Beam, ...]:
    if stf.total_number_of_bixels != dij.total_num_of_bixels:
        raise InputError(
            f"stf has {stf.total_number_of_bixels} beamlets and dij has {dij.total_num_of_bixels}. "
            "Compute dij from this stf."
        )
    beams = []
    for number, beam in enumerate(stf.beams):
        columns = np.flatnonzero(dij.beam_num == number)
        x, y, z = beam.iso_center.tolist()
        # The middle axis of `ray_pos_bev` runs along the beam.
        rays_mm = np.array([ray.ray_pos_bev[::2] for ray in beam.rays])
        positions_mm = rays_mm[dij.ray_num[columns].astype(int)]
        geometry = beam.gantry_angle, beam.couch_angle, (x, y, z), beam.bixel_width, positions_mm
        beams.append(Beam(columns, *geometry, beam.radiation_mode))
    return tuple(beams)
