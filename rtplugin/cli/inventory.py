"""What a case holds, for scripts and for people. Patient identity is left out."""

from typing import Any

import numpy as np

from rtplugin.cli.console import results, say, tabulate
from rtplugin_converters.case import Case, Influence, Lookup, Scattered
from rtplugin_converters.dicom.plan import RtPlan
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Grid
from rtplugin_converters.part import counted
from rtplugin_converters.stored import StoredProblem

FORMAT_VERSION = 1


def inventory(case: Case) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "ct": _grid(case.ct.grid) if case.ct else None,
        "matrix": _matrix(case.influence) if case.influence else None,
        "fractions": case.fractions,
        "beams": [
            {"gantry_deg": beam.gantry_deg, "couch_deg": beam.couch_deg, "beamlets": len(beam.columns)}
            for beam in case.beams
        ],
        "structures": {
            structure.name: {"role": structure.role, "volume_cc": structure.shape.volume_cc}
            for structure in case.structures
        },
        "problem": _problem(case.problem) if case.problem else None,
        "has_solution": case.weights is not None,
        "dose": _grid(case.dose.grid) if case.dose else None,
        "plans": [_plan(plan) for plan in case.plans],
        "warnings": list(case.warnings),
    }


def show_inventory(case: Case) -> None:
    influence = case.influence
    gantry = [f"{beam.gantry_deg:g}" for beam in case.beams if beam.gantry_deg is not None]
    facts = {
        "CT": case.ct and _grid_in_words(case.ct.grid),
        "Dose grid": influence and _grid_in_words(influence.grid),
        "Matrix": influence and _matrix_in_words(influence),
        "Rows": influence and _rows_in_words(influence),
        "Scenarios": influence and _scenarios_in_words(influence),
        "Beams": f"{len(case.beams)}, at gantry {', '.join(gantry)} degrees" if gantry else len(case.beams),
        "Fractions": case.fractions,
        "Problem": case.problem and _problem_in_words(case.problem),
        "Solution": case.weights is not None and "stored with the matrix",
        "Dose": case.dose and _grid_in_words(case.dose.grid),
        "Plans": "; ".join(_plan_in_words(plan) for plan in case.plans),
        "Structures": len(case.structures),
    }
    for label, fact in facts.items():
        say(f"{label:12}{fact or 'none found'}", console=results)
    if case.structures:
        rows = [(each.name, each.role, f"{each.shape.volume_cc:.2f}") for each in case.structures]
        tabulate(["Name", "Role", ">Volume (cc)"], rows, results)


def _matrix(influence: Influence) -> dict[str, Any]:
    return {
        "grid": _grid(influence.grid),
        "layout": _layout(influence),
        "rows": influence.factors.shape[0],
        "beamlets": influence.factors.shape[1],
        "scenarios": 1 + len(influence.scenarios),
        "non_zeros": int(influence.matrix.nnz),
        "per_fraction": influence.per_fraction,
    }


def _plan(plan: RtPlan) -> dict[str, Any]:
    try:
        beams = [{"mu": each.beam.mu, "fractions": each.fractions} for each in plan.schedule.beams]
    except InputError as fault:
        return {
            "beams": [],
            "obstacle": str(fault).removeprefix(f"{plan.name}: ").removeprefix(plan.name).strip(),
        }
    return {"beams": beams, "obstacle": None}


def _plan_in_words(plan: RtPlan) -> str:
    beams, obstacle = _plan(plan).values()
    if obstacle:
        return f"one whose dose cannot be computed: {obstacle}"
    return f"one of {counted(len(beams), 'beam')} and {sum(each['mu'] for each in beams):,.1f} MU"


def _layout(influence: Influence) -> str:
    match influence.layout:
        case Lookup():
            return "lookup"
        case Scattered():
            return "scattered"
    return "grid"


def _problem(problem: StoredProblem) -> dict[str, Any]:
    active = [term for term in problem.terms if term.active]
    limits = sum(term.is_limit for term in active)
    return {"objectives": len(active) - limits, "limits": limits, "obstacles": list(problem.obstacles)}


def _grid(grid: Grid) -> dict[str, Any]:
    return {
        "size_xyz": [len(axis) for axis in grid.axes_xyz],
        "spacing_xyz_mm": [_even_spacing_mm(axis) for axis in grid.axes_xyz],
        "first_centre_xyz_mm": [float(axis[0]) for axis in grid.axes_xyz],
    }


def _even_spacing_mm(axis_mm: Floats) -> float | None:
    steps_mm = np.diff(axis_mm)
    return round(float(steps_mm.mean()), 6) if len(steps_mm) and np.ptp(steps_mm) < 0.02 else None


def _grid_in_words(grid: Grid) -> str:
    facts = _grid(grid)
    size = " x ".join(map(str, facts["size_xyz"]))
    spacing = " x ".join(f"{step:g}" if step else "(no even step)" for step in facts["spacing_xyz_mm"])
    first = ", ".join(f"{position:g}" for position in facts["first_centre_xyz_mm"])
    return f"{size} voxels of {spacing} mm, the first at ({first}) mm"


def _matrix_in_words(influence: Influence) -> str:
    unit = "Gy per fraction" if influence.per_fraction else "whole-course Gy"
    return f"{influence.factors.shape[1]:,} beamlets, {influence.matrix.nnz:,} non-zeros, in {unit}"


def _rows_in_words(influence: Influence) -> str:
    meaning = {
        "grid": "one per voxel of the dose grid",
        "lookup": "each shared by voxels of the dose grid",
        "scattered": "at points sampled in the structures",
    }
    return f"{influence.factors.shape[0]:,}, {meaning[_layout(influence)]}"


def _scenarios_in_words(influence: Influence) -> str:
    return f"the nominal one and {len(influence.scenarios)} more" if influence.scenarios else "nominal only"


def _problem_in_words(problem: StoredProblem) -> str:
    if problem.obstacles:
        return f"stored, but cannot be solved: {problem.obstacles[0]}"
    facts = _problem(problem)
    return f"stored, with {counted(facts['objectives'], 'objective')} and {counted(facts['limits'], 'limit')}"
