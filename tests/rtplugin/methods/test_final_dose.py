"""What holds while the matrix is corrected towards the final dose, on a coarse phantom."""

from dataclasses import replace

import numpy as np
import pytest

import rtplugin
from rtplugin.methods import correction
from rtplugin.methods.task import Task
from rtplugin.report.method_sections import blockers_section
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Mask
from tests.end_to_end.command import DICOM
from tests.rtplugin.delivery.linac import GRID, phantom

BEAMS = {"gantry": [10, 80, 130, 200, 250], "beamlet_mm": 10, "grid_mm": 8, "position": "HFS"}
GOALS = {"goals": ["D95% >= 47.5 Gy", "D2% <= 55 Gy"]}


def planned(structures, case=None, **keys):
    asked = {"fractions": 25, "beams": BEAMS, "structures": structures} | keys
    return rtplugin.optimize(case or phantom(), asked, tolerance=1e-3, threads=1)


def with_ball(case, name, role, centre_mm, radius_mm):
    z, y, x = np.meshgrid(GRID.z_mm, GRID.y_mm, GRID.x_mm, indexing="ij")
    is_inside = np.linalg.norm(np.stack([x, y, z], axis=-1) - centre_mm, axis=-1) <= radius_mm
    ball = Structure(name, 9, Mask(GRID, np.flatnonzero(is_inside)), role)
    return replace(case, structures=(*case.structures, ball))


def test_a_heavy_objective_costs_no_goal():
    plan = planned({"PTV": GOALS, "Body": {"objectives": {"minimize": "Dmean", "weight": 1000}}})
    assert all(goal.met for goal in plan.goals)


def test_the_floor_of_a_target_yields_to_an_organ_inside_it():
    case = with_ball(phantom(), "Brainstem", "organ", (30, 2, 14), 14)
    plan = planned({"PTV": GOALS, "Brainstem": {"goals": "Dmax <= 10 Gy"}}, case)
    assert plan.metric("Brainstem", "Dmax") <= 10


def test_a_goal_that_only_the_matrix_meets_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(correction, "_margins", lambda *_: ({}, False))
    plan = planned({"PTV": GOALS})
    assert plan.status == "locally_optimal" and correction.GOAL_LOST in plan.explanation


def test_leaves_keep_the_goals_of_the_exponential_kernel():
    beams = BEAMS | {"kernel": "exponential"}
    plan = planned({"PTV": GOALS}, beams=beams, delivery={"technique": "sliding_window"})
    assert all(goal.met for goal in plan.goals)


def test_the_gaps_of_a_coarse_grid_are_no_air_for_a_flash():
    assert not len(planned({"PTV": GOALS | {"flash_mm": 10}}).case.influence.followers)


def test_a_surface_takes_plans_that_needed_a_trust_region(monkeypatch):
    monkeypatch.setattr(correction, "MOST_ROUGH_ROUNDS", 1)
    objectives = {"PTV": "SqDev(50Gy)", "Cord": "Dmean"}
    structures = {name: {"objectives": {"minimize": text}} for name, text in objectives.items()}
    surface = rtplugin.pareto_surface(
        phantom(), {"beams": BEAMS, "structures": structures}, plans=2, threads=1
    )
    assert surface.mix({0: 1}).metric("PTV", "Dmean") == pytest.approx(50, rel=0.05)


def test_an_index_that_holds_a_goal_back_is_not_called_a_limit():
    plan = planned({"PTV": {"goals": [*GOALS["goals"], "R50% <= 2"]}, "Body": {"goals": "Dmean <= 1 Gy"}})
    ranks = {row[1].text.split(", as ")[0]: row[2].text for row in blockers_section(plan).blocks[0].rows}
    assert ranks["PTV R50% <= 2"] == "index"


@pytest.mark.parametrize("cord_gy", [30, 38])
def test_a_time_limit_at_the_closing_solve_leaves_the_plan_of_the_search(cord_gy, monkeypatch):
    solve = Task.solve

    def late(task, problem, tolerance=None):
        task.log.started -= 1e6
        return solve(task, problem, tolerance)

    monkeypatch.setattr(Task, "solve", late)
    asked = {
        "fractions": 25,
        "beams": {"gantry": [0, 72, 144, 216, 288], "beamlet_mm": 10, "grid_mm": 8},
        "structures": {
            "PTV": {"goals": ["D95% >= 48 Gy", "D2% <= 55 Gy"]},
            "SpinalCord": {"limits": f"Dmax <= {cord_gy} Gy"},
        },
    }
    plan = rtplugin.optimize(rtplugin.load_case(DICOM), asked, time_limit=1000, threads=1)
    assert plan.status == "time_limit" and plan.limits[0].met and plan.goals[0].value > 47.8
