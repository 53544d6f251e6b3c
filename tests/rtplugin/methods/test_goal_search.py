"""A protocol of goals alone: what `t`, the verdict and the safeguards promise, whatever the path."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtplugin_solver.run import Run
from tests.rtplugin.methods.goals import as_protocol, goals_at
from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.rtplugin.methods.trial import FLAWS, Trial, close, seeds


@settings(max_examples=20)
@given(seed=seeds, flaw=st.sampled_from(FLAWS), slack_gy=st.integers(-10, 6))
def test_no_goal_is_missed_by_more_than_t_and_none_that_was_met_on_the_way(seed, flaw, slack_gy):
    trial, goals, seen = Trial(seed, flaw), goals_at(slack_gy), []
    plan = plan_for(trial.case, as_protocol(goals), progress=seen.append)
    assert plan.method == "slpm" and plan.is_solved
    assert plan.status == "optimal" or not all(goal.met for goal in plan.goals)
    x, t = 4 * trial.unit * plan.fluence, plan.details["t"][-1]
    assert max(goal.miss(trial.rows[goal.structure] @ x) for goal in goals) <= t + 1e-5
    assert plan.objective == t and seen[-1].goals == len(goals)
    assert (t <= 0) == (seen[-1].goals_met == len(goals)) == all(c.met for c in plan.assessment.goals)


@pytest.mark.parametrize("seed", range(4))
def test_goals_that_the_papers_steps_meet_are_met(seed):
    trial, protocol = Trial(seed), as_protocol(goals_at(6))
    assert trial.plan('method = "slpm"\nsafeguards = true\n' + protocol).details["t"][-1] < 0
    assert all(check.met for check in trial.plan(protocol).assessment.goals)


def test_goals_with_a_scale_share_the_miss_and_are_named_without_the_others():
    case = tiny_case(T=[1, 0], O=[1, 0], U=[0, 1], Cord=[0, 0.5])
    plan = plan_for(
        case,
        """
        structures.T.goals = "Dmin >= 50 Gy"
        structures.O.goals = "Dmean <= 40 Gy"
        structures.U.goals = "Dmin >= 50 Gy"
        structures.Cord.goals = { goal = "Dmax <= 26 Gy", scale = 2 }
        """,
    )
    assert plan.details["t"] == [close(5)]
    assert [check.met for check in plan.assessment.goals] == [False, False, True, True]
    named = {goal.structure: [each.structure for each in goal.blockers] for goal in plan.wishlist}
    assert named == {"T": ["O"], "O": ["T"], "U": [], "Cord": []}


def test_the_ceiling_holds_in_a_voxel_that_no_structure_covers_and_is_named_if_it_causes_a_miss():
    case = tiny_case(T=[1], Nothing=[2])
    plan = plan_for(replace(case, structures=case.structures[:1]), 'structures.T.goals = "D99% >= 66.5 Gy"')
    assert plan.assessment.dose.values_zyx.max() == close(74.9)
    assert "Dmax <= 74.9 Gy (a safeguard)" in plan.explanation
    assert (
        plan.warnings[0]
        == "Safeguards hold every voxel to 84 Gy in the targets and 74.9 Gy outside the targets."
    )


@pytest.mark.parametrize(
    ("goal", "ceiling"),
    [
        ('"D50% >= 60 Gy"', "64.2"),
        ('"V57Gy >= 95 %"', "64.2"),
        ('"D95% >= 100 %"\nprescription_gy = 60', "64.2"),
    ],
)
def test_the_ceiling_follows_the_prescription_that_a_goal_stands_for(goal, ceiling):
    plan = plan_for(tiny_case(T=[1], O=[0.1]), f"structures.T.goals = {goal}")
    assert f"{ceiling} Gy outside" in plan.warnings[0]


def test_a_dmax_that_allows_more_lifts_the_ceiling():
    protocol = 'structures.T.goals = "Dmin >= 50 Gy"\nstructures.Skin.limits = "Dmax <= 110 Gy"'
    assert plan_for(tiny_case(T=[1], Skin=[2]), protocol).goals[0].met


def test_a_cold_spot_that_the_goals_allow_is_warned_of():
    case, goal = tiny_case(T=[[1]] * 9 + [[0.5]]), '"D80% >= 50 Gy"'
    assert "1 cc of T get less than 40 Gy" in plan_for(case, f"structures.T.goals = {goal}").warnings[-1]
    assert len(plan_for(case, f'structures.T.goals = [{goal}, "Dmin >= 20 Gy"]').warnings) == 1


def test_with_no_time_the_plan_still_keeps_its_limits():
    protocol = as_protocol(goals_at(6), 'structures.O.limits = "Dmax <= 12 Gy"')
    plan = plan_for(Trial(0).case, protocol, time_limit=0)
    assert (plan.status, plan.gap) == ("time_limit", None) and "best plan found" in plan.explanation
    assert [check.met for check in plan.assessment.limits] == [True]


def test_a_stall_returns_the_plan_that_the_search_found(monkeypatch):
    monkeypatch.setattr(Run, "verdict", "stalled")
    plan = Trial(0).plan(as_protocol(goals_at(6)))
    assert plan.status == "stalled" and all(check.met for check in plan.assessment.goals)


@pytest.mark.parametrize(
    "line",
    [
        'structures.O.limits = "MOH20% <= 45 Gy"',
        'structures.O.limits = "gEUD(4) <= 30 Gy"',
        'structures.O.objectives = { minimize = "Dmax", weight = 0.01 }',
        'structures.O.goals = "gEUD(3) <= 30 Gy"',
        'structures.O.goals = "MOH20% <= 45 Gy"',
        "fluence.max = 1000",
    ],
)
def test_goals_beside_other_terms(line):
    plan = Trial(0).plan(f'structures.T.goals = "D90% >= 48 Gy"\n{line}')
    checks = [*plan.assessment.goals, *plan.assessment.limits]
    assert plan.status == "optimal" and all(check.met for check in checks) and np.isfinite(plan.objective)


@pytest.mark.parametrize(
    ("target", "goals"),
    [
        ([[1, 0], [0, 1]], ('"D40% >= 70 Gy"', '"Dmax <= 5 Gy"')),
        ([[1, 0]] * 3 + [[0, 1]], ('"D70% >= 70 Gy"', '{ goal = "Dmax <= 20 Gy", scale = 5 }')),
    ],
)
def test_an_even_target_dose_costs_no_goal(target, goals):
    protocol = "structures.T.goals = {}\nstructures.O.goals = {}".format(*goals)
    assert plan_for(tiny_case(T=target, O=[0, 1]), protocol).details["t"][-1] <= 0


@pytest.mark.parametrize(("organs", "scale", "t"), [(8, 1, 5), (1, 0.1, 10 / 1.1)])
def test_neither_many_goals_nor_a_small_scale_outweigh_t(organs, scale, t):
    names = [f"O{number}" for number in range(organs)]
    lines = [f'structures.{name}.goals = {{ goal = "Dmean <= 40 Gy", scale = {scale} }}' for name in names]
    case = tiny_case(T=[1], **dict.fromkeys(names, (1,)))
    lines.append('structures.T.goals = ["Dmin >= 50 Gy", { goal = "Dmax <= 99 Gy", scale = 0.99 }]')
    plan = plan_for(case, "\n".join(lines))
    assert plan.details["t"][-1] == pytest.approx(t, abs=1e-3)
    assert all(f"{name} D" in plan.explanation for name in ["T", *names])
