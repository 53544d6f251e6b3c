"""A matRad workspace, whole or in part, saved in one file or in several."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rtplugin_converters.case import Beam, Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.matlab import Value, load
from rtplugin_converters.matlab import is_matlab as is_matlab
from rtplugin_converters.matrad.beams import read_beams
from rtplugin_converters.matrad.grids import stated_grid
from rtplugin_converters.matrad.influence import read_influence
from rtplugin_converters.matrad.options import monitor_unit_limits, prescribed_rbe
from rtplugin_converters.matrad.patient import read_ct, read_patient, read_structures
from rtplugin_converters.matrad.problem import read_problem
from rtplugin_converters.part import Part, listed

VARIABLES = {
    "dij": "dose-influence matrix",
    "ct": "CT",
    "cst": "structure set",
    "stf": "set of beams",
    "pln": "plan",
    "resultGUI": "result",
}
MOST_FRACTIONS = 1000
ROUNDING = 1e-6  # of the largest weight: optimisers end slightly beyond their bounds


def read_workspace(paths: Sequence[Path]) -> Part:
    variables = _pooled(paths)
    dij, ct, cst, stf, pln = map(variables.get, ("dij", "ct", "cst", "stf", "pln"))
    warnings: list[str] = []

    stated = dij.get("ctGrid") if dij else None
    computed_on = stated_grid(stated) if stated else None
    ct_grid, image = read_ct(ct, computed_on, warnings) if ct else (computed_on, None)
    structures: tuple[Structure, ...] = ()
    if cst:
        if ct_grid is None:
            raise cst.error("numbers the voxels of a CT that is not there", "Save ct with it.")
        structures = read_structures(cst, ct_grid, warnings)

    influence, beams, weights = None, tuple[Beam, ...](), None
    if dij:
        influence = read_influence(dij, ct_grid, warnings)
        beams = read_beams(dij, stf, pln, influence.factors.shape[1], warnings)
        weights = _weights(variables.get("resultGUI"), influence.factors.shape[1], warnings)
    stored_fractions = pln.get("numOfFractions") if pln else None
    fractions = int(stored_fractions.integers(1, MOST_FRACTIONS, 1)[0]) if stored_fractions else None
    rbe = prescribed_rbe(dij, pln, warnings) if dij else 1.0
    case = Case(structures, influence, image, beams, fractions, weights=weights)
    problem = read_problem(cst, case, rbe, warnings) if cst else None
    if problem and dij and influence:
        try:
            limits = monitor_unit_limits(dij, pln, influence.factors.shape[1], fractions or 1, warnings)
            problem = replace(problem, terms=(*problem.terms, *limits))
        except InputError as fault:  # obstacles get stored, and a folder may name the patient
            cause = str(fault).replace(str(dij.path), dij.path.name)
            problem = replace(problem, obstacles=(*problem.obstacles, f"boundMU cannot be kept. {cause}"))
    case = replace(case, problem=problem, warnings=tuple(warnings))
    patients = [(ct.path, read_patient(ct))] if ct else []
    return Part(listed([path.name for path in paths]), case, computed_on, patients=patients)


def _weights(result: Value | None, column_count: int, warnings: list[str]) -> Floats | None:
    """A workspace may still hold the result of an earlier matrix, which must not stop a new plan."""
    if not result or not (stored := result.get("w")):
        return None
    try:
        weights = stored.numbers(column_count)
        if weights.min() < -ROUNDING * weights.max():
            raise stored.error("holds negative weights")
    except InputError as fault:
        warnings.append(f"The stored weights are not used. {fault}")
        return None
    return weights.clip(min=0)


def _pooled(paths: Sequence[Path]) -> dict[str, Value]:
    files = []
    for path in paths:
        files.append(
            {name: value for name, value in load(path, list(VARIABLES)).items() if not value.is_empty}
        )
        if not files[-1]:
            raise InputError(
                f"{path} holds no matrix and no patient: it has no variable dij, ct or cst. Save those from "
                "matRad, or leave the file out."
            )
    pooled = {}
    for name, what in VARIABLES.items():
        holders = [file for file in files if name in file]
        if name in ("stf", "pln", "resultGUI"):  # those saved with the matrix describe it
            holders = [file for file in holders if "dij" in file] or holders
        if len(holders) > 1:
            found = listed([file[name].path for file in holders])
            raise InputError(f"There is a {what} ({name}) in each of {found}. Give only one.")
        if holders:
            pooled[name] = holders[0][name]
    return pooled
