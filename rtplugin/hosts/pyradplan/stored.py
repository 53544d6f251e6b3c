"""The objectives of a structure set as a stored problem, which has the host's value for every fluence."""

from collections.abc import Mapping, Sequence, Sized
from functools import cache

import numpy as np
from pyRadPlan import CT, Plan, SteeringInformation, StructureSet
from pyRadPlan.cst import VOI
from pyRadPlan.dij import Dij
from pyRadPlan.optimization.objectives import Objective, SquaredMimicking, get_objective
from pyRadPlan.optimization.robustness import RobustnessOptions, build_robust_terms, voi_phase_masks
from pyRadPlan.quantities import RBExDose, get_quantity
from pyRadPlan.scenarios import NominalScenarioModel
from scipy import sparse

from rtplugin.hosts.pyradplan.objectives import meaning, stored_term
from rtplugin.hosts.pyradplan.robustness import combined, robustness_fault, shares
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.stored import StoredMatrix, StoredProblem, StoredTerm

PHYSICAL, WEIGHTED = "physical_dose", "rbe_x_dose"
IONS = ("protons", "helium", "carbon", "oxygen")
REMEDY = 'Replace it, or give a protocol as pln.prop_opt["protocol"].'

Asked = Sequence[tuple[VOI, list[Objective]]]


def stored_problem(
    ct: CT,
    cst: StructureSet,
    stf: SteeringInformation,
    dij: Dij,
    pln: Plan,
    matrices: Mapping[int, sparse.csr_array],
) -> StoredProblem:
    """What cannot be honoured becomes an obstacle, since a plan with a protocol needs none of it."""
    # The host's own steps, so that each objective gets exactly the voxels that the host would give it.
    trimmed = cst.apply_overlap_priorities() if pln.prop_opt.get("apply_overlap", True) else cst
    vois = trimmed.resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois
    asked = [(voi, _copies(voi.objectives)) for voi in vois]
    if pln.prop_opt.get("convert_dose_objectives", True) and stf.beams[0].radiation_mode in IONS:
        _weight_by_rbe([each for _, objectives in asked for each in objectives], dij)
    asked = [(voi, [each for each in objectives if each.priority]) for voi, objectives in asked]

    options = RobustnessOptions(pln.prop_opt.get("max_approximation", RobustnessOptions.max_approximation))
    faults = [
        f"'{objective.name}' on '{voi.name}' {fault}"
        for voi, objectives in asked
        for objective in objectives
        if (fault := robustness_fault(objective.robustness, options) or _fault(objective, voi, dij))
    ]
    if faults:
        return StoredProblem((), (f"The objective {'; the objective '.join(faults)}. {REMEDY}",))
    if terms := _terms(asked, dij, pln, matrices, options):
        return StoredProblem(tuple(terms))
    return StoredProblem((), ("No structure of cst has an objective. Add one, or give a protocol.",))


def _copies(entries: list[object]) -> list[Objective]:
    """An imported structure may hold empty placeholders."""
    stated = [e for e in entries if e is not None and not (isinstance(e, Sized) and len(e) == 0)]
    return [get_objective(entry).model_copy() for entry in stated]


def _weight_by_rbe(objectives: list[Objective], dij: Dij) -> None:
    """As the host does with physical dose, unless some objective names a biological quantity."""
    if _rbe_path(dij) and not any(get_quantity(each.quantity).biological for each in objectives):
        for each in objectives:
            if each.quantity == PHYSICAL:
                each.quantity = WEIGHTED


def _rbe_path(dij: Dij) -> str | None:
    has_effect = dij.alpha_dose is not None and dij.sqrt_beta_dose is not None
    return RBExDose.choose_path(dij, has_effect, strict=False)


def _fault(objective: Objective, voi: VOI, dij: Dij) -> str | None:
    is_constant = objective.quantity == WEIGHTED and _rbe_path(dij) == "constant"
    if objective.quantity != PHYSICAL and not is_constant:
        return f"is of {objective.quantity}, and rtplugin plans only physical dose and a constant RBE"
    if meaning(objective, 1) is None:
        return "is not one that rtplugin can solve"
    is_robust = objective.scenario_aware or objective.robustness != "none"
    if is_robust and dij.scenarios is None and dij.num_of_scenarios > 1:
        return "is robust, and the scenarios of dij have no weights (see Dij.attach_scenarios)"
    if type(objective) is SquaredMimicking and voi_phase_masks(voi):
        return "has one reference, and a contour that differs between the phases"
    if not all(map(len, voi.scenario_indices())):
        return "has no voxel on the dose grid once overlaps are removed"
    return None


def _terms(
    asked: Asked, dij: Dij, pln: Plan, matrices: Mapping[int, sparse.csr_array], options: RobustnessOptions
) -> list[StoredTerm]:
    scenarios = NominalScenarioModel().scenarios() if dij.scenarios is None else dij.scenarios
    names = {id(each): voi.name for voi, objectives in asked for each in objectives}
    for voi, objectives in asked:
        for each in objectives:
            each.preprocess_image_reference_parameters(dij.dose_grid, voi.scenario_indices(0))
            each.normalize_to_fraction_num(pln.result_dose_factor)

    @cache  # so that terms share their rows
    def rows(name: str, scenario: int, mask: bytes) -> StoredMatrix:
        voxels = np.flatnonzero(np.frombuffer(mask, bool))
        label = name if len(scenarios) == 1 else f"{name}, {scenarios.label(scenario)}"
        return StoredMatrix(label, matrices[scenario][voxels], points_mm=_points_mm(voxels, dij))

    terms = []
    for term in build_robust_terms([each for each in asked if each[1]], scenarios, options):
        by_objective, structures = [], [names[id(item.objective)] for item in term.items]
        for item, name, masks in zip(term.items, structures, term.scenario_masks, strict=True):
            each = [rows(name, s, m.tobytes()) for s, m in zip(term.scenario_indices, masks, strict=True)]
            course_gy = pln.num_of_fractions / (dij.rbe if item.quantity == WEIGHTED else 1)
            read = shares(term.operator, name, each)
            by_objective.append([stored_term(item.objective, r, course_gy, share) for r, share in read])
        terms += combined(term.operator, ", ".join(dict.fromkeys(structures)), by_objective)
    return terms


def _points_mm(voxels: Integers, dij: Dij) -> Floats:
    grid = dij.dose_grid
    indices_xyz = np.column_stack(np.unravel_index(voxels, grid.dimensions, order="F"))
    return grid.origin + (indices_xyz * grid.resolution_vector) @ grid.direction.T
