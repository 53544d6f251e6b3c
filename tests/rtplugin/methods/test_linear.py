"""Volkov's models: simplex, super-pixels and `elastic`, against models written separately in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings

from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.rtplugin.methods.trial import Trial, close, each_flaw, least, seeds

each_solver = pytest.mark.parametrize("solver", ["interior_point", "simplex"])
SPARING = """
structures.T.limits = ["Dmin >= 42 Gy", "Dmax <= 60 Gy"]
structures.O.objectives = [{ minimize = "Dmean" }, { minimize = "Dmax", weight = 0.5 }]
structures.B = { limits = "Dmax <= 58 Gy", objectives = { minimize = "MOH30%" } }
"""
TOO_TIGHT = """
method = "elastic"
structures.T = { limits = ["Dmin >= 50 Gy", "Dmax <= 52 Gy"], weight = 3 }
structures.O.limits = ["Dmax <= 15 Gy", "Dmean <= 8 Gy"]
structures.B = { limits = "MOH30% <= 25 Gy", weight = 0.5 }
"""


def hottest_mean(dose, share):
    level = cp.Variable()
    return level + cp.mean(cp.pos(dose - level)) / share


@each_flaw
@pytest.mark.parametrize("line", ["", 'solver = "simplex"', "super_pixels.size = 6"])
@settings(max_examples=3)
@given(seed=seeds)
def test_every_route_ends_at_the_same_optimum(flaw, line, seed):
    trial = Trial(seed, flaw)
    target, organ, body = trial.dose.values()
    limits = [target >= 42, target <= 60, body <= 58]
    optimum = least(cp.mean(organ) + cp.max(organ) / 2 + hottest_mean(body, 0.3), limits)
    assert trial.solved(line + SPARING).objective == close(optimum)
    assert max(np.max(limit.violation()) for limit in limits) <= 1e-5


def test_one_round_of_super_pixels_bounds_only_means_and_says_so():
    protocol = 'structures.T = { limits = "Dmin >= 60 Gy", objectives = { minimize = "Dmean" } }\n'
    case = tiny_case(T=[[1], [2]])
    rough = plan_for(case, protocol + "super_pixels = { size = 2, rounds = 1 }")
    exact = plan_for(case, protocol + "super_pixels.size = 2")
    assert (rough.objective, exact.objective) == (close(60), close(90))
    assert (rough.details["super_pixel_rows"], exact.details["super_pixel_rows"]) == ([1], [1, 2])
    assert not rough.assessment.limits[0].met and "hide broken limits" in rough.warnings[0]


def test_a_vertex_uses_fewer_beamlets_than_the_interior_solution():
    protocol = """
        structures.T.limits = ["Dmin >= 50 Gy", "Dmax <= 80 Gy"]
        structures.O.objectives = { minimize = "Dmean" }
    """
    case = tiny_case(T=[[1, 1, 1, 1], [1.2, 1.2, 1.2, 1.2]], O=[0.3, 0.3, 0.3, 0.9])
    for solver, used in [("simplex", 1), ("interior_point", 3)]:
        figures = {
            "zero_beamlet_share": 1 - used / 4,
            "mean_nonzero_weight": 50 / used,
            "total_dose_gy_cc": 50 + 60 + 15,
            "target_dose_gy": 55,
            "target_deviation_gy": 10,
        }
        assert plan_for(case, f'solver = "{solver}"{protocol}').details == pytest.approx(figures, rel=1e-4)


@each_solver
def test_no_interior_and_no_bound(solver):
    case, line = tiny_case(T=[[1, 2], [3, 1]], O=[1, 1]), f'solver = "{solver}"\n'
    pinned = 'structures.T.limits = ["Dmin >= 50 Gy", "Dmax <= 50 Gy"]\n'
    plan = plan_for(case, line + pinned + 'structures.O.objectives = { minimize = "Dmean" }')
    assert plan.status == "optimal" and plan.fluence == close([10, 20])
    plan = plan_for(case, line + 'structures.T.objectives = { maximize = "Dmin" }')
    assert plan.status == "unbounded" and "Add an upper limit" in plan.explanation


@each_flaw
@each_solver
@pytest.mark.parametrize("analysis", ["average", "absolute"])
@settings(max_examples=2)
@given(seed=seeds)
def test_elastic(flaw, solver, analysis, seed):
    trial = Trial(seed, flaw)
    target, organ, body = trial.dose.values()
    hottest = (cp.sum_largest(body, 12) * 0.1 + cp.sum_largest(body, 13) * 0.9) / 12.9  # 30 % of 43 voxels
    stretches = [3 * (50 - target), 3 * (target - 52), organ - 15, cp.mean(organ) - 8, (hottest - 25) / 2]
    if analysis == "average":
        objective = sum(cp.sum(cp.pos(stretch)) / stretch.size for stretch in stretches)
    else:
        objective = cp.maximum(*(cp.max(stretch) for stretch in stretches), 0)
    optimum = least(objective, solver=cp.CLARABEL)
    plan = trial.solved(f'solver = "{solver}"\nanalysis = "{analysis}"{TOO_TIGHT}')
    assert plan.objective == close(optimum) and objective.value == close(optimum)
    assert not all(check.met for check in plan.assessment.limits)


@each_flaw
@pytest.mark.parametrize("analysis", ["average", "absolute"])
def test_elastic_stretches_nothing_that_can_hold(flaw, analysis):
    trial = Trial(3, flaw)
    limits = 'structures.T.limits = ["Dmin >= 42 Gy", "Dmax <= 60 Gy"]'
    plan = trial.solved(f'method = "elastic"\nanalysis = "{analysis}"\n{limits}')
    assert plan.objective == close(0) and np.abs(trial.dose["T"].value - 51).max() <= 9 + 1e-5
    assert all(check.met for check in plan.assessment.limits)
