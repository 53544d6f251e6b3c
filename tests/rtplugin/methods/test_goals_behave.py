"""What must not change a plan of goals, and what is proved of a goal that is missed."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtplugin
from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.rtplugin.methods.trial import Trial, least, seeds

PAIRS, EXCEPTIONS = 200, 0.02


def random_slice(rng):
    """A target, an organ beside it and the rest of a round body, under five fans of broad beamlets."""
    points = np.argwhere(np.ones((27, 27))) - 13.0
    points = points[np.hypot(*points.T) < 13]
    angles = rng.uniform(0, 2 * np.pi) + 2 * np.pi / 5 * np.arange(5)
    along, across = points @ [np.cos(angles), np.sin(angles)], points @ [-np.sin(angles), np.cos(angles)]
    offsets = across[..., None] - np.arange(-7.5, 8, 1.5)
    matrix = (np.exp(0.03 * along[..., None] - offsets**2 / 2) + 0.004).reshape(len(points), -1)
    centre, way = rng.uniform(-1.5, 1.5, 2), rng.uniform(0, 2 * np.pi)
    in_organ = np.hypot(*(points - centre - 7.5 * np.array([np.cos(way), np.sin(way)])).T) < 4.5
    in_target = (np.hypot(*((points - centre) / [5.5, 4.5]).T) < 1) & ~in_organ
    rows = {"T": matrix[in_target], "O": matrix[in_organ], "B": matrix[~in_target & ~in_organ]}
    return tiny_case(**rows)


def random_goals(rng):
    """Each is a structure, a text with a place for its bound, that bound, 1 if it is an upper one, a rank."""
    goals = [
        ("T", "D95% >= {:.2f} Gy", rng.uniform(47, 49), -1),
        ("T", "D5% <= {:.2f} Gy", rng.uniform(51, 56), 1),
        ("O", "Dmean <= {:.2f} Gy", rng.uniform(7, 17), 1),
        ("O", "D30% <= {:.2f} Gy", rng.uniform(8, 22), 1),
        ("B", "D20% <= {:.2f} Gy", rng.uniform(24, 34), 1),
    ]
    return [(*goal, rank) for goal, rank in zip(goals, [1, *rng.integers(1, 4, 4).tolist()], strict=True)]


def planned(case, goals):
    structures = {}
    for name, text, bound, _, rank in goals:
        own = {"goal": text.format(bound), "priority": rank, "sufficient": round(bound, 2)}
        structures.setdefault(name, {"goals": []})["goals"].append(own)
    plan = rtplugin.optimize(case, {"structures": structures}, tolerance=1e-3, threads=1)
    told = {(goal.structure, goal.goal): goal for goal in plan.goals}
    return [told[name, text.format(bound)] for name, text, bound, *_ in goals]


@settings(max_examples=8)
@given(seed=seeds, order=st.permutations(range(5)))
def test_the_order_of_structures_and_goals_changes_nothing(seed, order):
    case, goals = random_slice(rng := np.random.default_rng(seed)), random_goals(rng)
    values = [goal.value for goal in planned(case, goals)]
    shuffled = [goal.value for goal in planned(case, [goals[index] for index in order])]
    assert shuffled == pytest.approx([values[index] for index in order], rel=1e-3)


def test_loosening_a_bound_costs_no_goal_more_than_its_slack():
    """Down to the first rank that gains: a gain there may rightly cost those below it, or its peers."""
    exceptions = []
    for seed in range(PAIRS // 4):
        case, goals = random_slice(rng := np.random.default_rng(seed)), random_goals(rng)
        before = planned(case, goals)
        for index in rng.choice(5, 4, replace=False):
            name, text, bound, sign, rank = goals[index]
            looser = [
                *goals[:index],
                (name, text, bound + sign * rng.uniform(0.5, 2), sign, rank),
                *goals[index + 1 :],
            ]
            changes = []
            for (_, _, bound, sign, rank), old, new in zip(
                looser, before, planned(case, looser), strict=True
            ):
                worse = max(sign * new.value, sign * bound) - max(sign * old.value, sign * bound)
                changes.append((rank, worse, old.value * (0.03 if sign > 0 else 0.005)))
            gaining = min((rank for rank, change, _ in changes if change < -0.05), default=np.inf)
            if any(change > slack for rank, change, slack in changes if rank < gaining):
                exceptions.append((seed, index))
    assert len(exceptions) <= EXCEPTIONS * PAIRS, exceptions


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
