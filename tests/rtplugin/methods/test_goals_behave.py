"""What must not change a plan of goals, and what is proved of a goal that is missed."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtplugin
from benchmarks.loosening import planned, random_goals, random_slice
from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.rtplugin.methods.trial import Trial, least, seeds


@settings(max_examples=8)
@given(seed=seeds, order=st.permutations(range(5)))
def test_the_order_of_structures_and_goals_changes_nothing(seed, order):
    case, goals = random_slice(rng := np.random.default_rng(seed)), random_goals(rng)
    values = planned(case, goals)
    shuffled = planned(case, [goals[index] for index in order])
    assert shuffled == pytest.approx([values[index] for index in order], rel=1e-3)


def test_improving_a_met_goal_costs_no_missed_one():
    case = tiny_case(T=[1, 1], A=[1, 0], B=[[0, 1], [0, 1]], C=[0.4, 0.5])
    goals = {"T": ("Dmin >= 50 Gy", 1), "A": ("Dmean <= 45 Gy", 2), "C": ("Dmean <= 15 Gy", 3)}
    structures = {name: {"goals": {"goal": text, "priority": rank}} for name, (text, rank) in goals.items()}
    plan = rtplugin.optimize(case, {"structures": structures, "safeguards": False})
    assert plan.metric("C", "Dmean") == pytest.approx(0.4 * 45 + 0.5 * 5, rel=2e-3)


def test_a_goal_that_is_out_of_reach_drags_no_peer_down():
    case = tiny_case(T=[1, 1], Far=[0.9, 0.3], Near=[0.1, 0.3])
    goals = {"T": "Dmin >= 50 Gy", "Far": "Dmean <= 5 Gy", "Near": "Dmean <= 10 Gy"}
    plan = rtplugin.optimize(case, {"structures": {name: {"goals": text} for name, text in goals.items()}})
    assert [goal.met for goal in plan.goals] == [True, False, True]


@pytest.mark.parametrize("seed", range(3))
def test_a_proved_bound_is_that_of_the_convex_relaxation(seed):
    trial = Trial(seed)
    plan = trial.plan(
        """
        safeguards = false
        structures.T.goals = { goal = "D90% >= 48 Gy", priority = 1, sufficient = 48 }
        structures.O.goals = { goal = "Dmean <= 1 Gy", priority = 2 }
        """
    )
    covered = cp.sum(cp.pos(48 - trial.dose["T"])) / 31 <= 0.1 * 48
    expected = least(cp.sum(trial.dose["O"]) / 17, [covered])
    organ = plan.wishlist[-1]
    assert 1 < 0.96 * expected <= organ.proved <= expected + 1e-6 <= organ.reached + 1e-6


@pytest.mark.parametrize(("goal", "proved"), [("V20Gy <= 10 %", 100 * 20 / 25), ("D50% <= 20 Gy", 35)])
def test_a_dose_volume_goal_is_proved_out_of_reach_and_its_plan_is_local(goal, proved):
    """The organ's points get 40 Gy, and may get 45."""
    plan = plan_for(
        tiny_case(T=[1], O=[[0.8]] * 4),
        f"""
        safeguards = false
        structures.T.goals = {{ goal = "Dmin >= 50 Gy", priority = 1, sufficient = 50 }}
        structures.O = {{ goals = {{ goal = "{goal}", priority = 2 }}, limits = "Dmax <= 45 Gy" }}
        """,
    )
    assert plan.status == "locally_optimal" and 0.95 * proved <= plan.wishlist[-1].proved <= proved + 1e-3


def test_nothing_is_claimed_where_the_relaxation_meets_the_goal():
    plan = plan_for(
        tiny_case(T=[[1]] * 4, O=[0.5]),
        'structures.T.goals = "D60% >= 50 Gy"\nstructures.O.goals = "Dmean <= 20 Gy"',
    )
    assert not plan.wishlist[-1].met and plan.wishlist[-1].proved is None and "cannot" not in plan.explanation
