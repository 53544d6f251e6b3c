"""Ranked goals, against a chain of solves by an outside solver, and on cases worked out by hand."""

import json
from dataclasses import replace

import cvxpy as cp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtplugin
from rtplugin.output.weighted_sum import as_weighted_sum
from rtplugin.protocol import parse_protocol
from rtplugin.report.method_sections import blockers_section, terms_section, wishlist_section
from rtplugin_solver.run import Run
from tests.rtplugin.methods.goals import goals_at
from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.rtplugin.methods.trial import FLAWS, Trial, least, seeds

FUNCTIONS = {
    "Dmean": lambda dose: cp.sum(dose) / dose.size,
    "Dmax": cp.max,
    "Dmin": cp.min,
    "gEUD(4)": lambda dose: cp.pnorm(dose, 4) / dose.size**0.25,
}
WISHES = [("T", "Dmin", -1, 47), ("O", "Dmean", 1, 14), ("B", "Dmax", 1, 60), ("O", "gEUD(4)", 1, 30)]


def ranked(wishes, **keys):
    structures = {"T": {"limits": "Dmax <= 56 Gy"}}
    for priority, (name, metric, sign, bound) in enumerate(wishes, 1):
        goal = {"goal": f"{metric} {'<=' if sign > 0 else '>='} {bound} Gy", "priority": priority}
        structures.setdefault(name, {}).setdefault("goals", []).append(goal)
    return {"method": "wishlist", "safeguards": False, "structures": structures, **keys}


def chain(trial, wishes, told):
    """The best value of each wish, and its bound. A missed one is held where the first phase left it."""
    functions = [sign * FUNCTIONS[metric](trial.dose[name]) for name, metric, sign, _ in wishes]
    best, held = {}, {}
    for phase in (1, 2):
        for i, (_, _, sign, bound) in enumerate(wishes):
            if phase == 2 and best[i] > sign * bound:
                assert best[i] - 1e-4 <= sign * told[i].held <= held[i] + 1e-4
                held[i] = sign * told[i].held
        for i, (_, _, sign, bound) in enumerate(wishes):
            if phase == 1 or best[i] <= sign * bound:
                others = [functions[j] <= held[j] for j in held if j != i]
                best[i] = least(functions[i], [trial.dose["T"] <= 56, *others], cp.CLARABEL)
                slack = best[i] + max((0.03 if sign > 0 else 0.005) * abs(best[i]), 0.01)
                is_missed = best[i] > sign * bound
                held[i] = slack if is_missed else sign * bound if phase == 1 else min(slack, sign * bound)
    return [(sign * best[i], sign * held[i]) for i, (_, _, sign, _) in enumerate(wishes)]


@settings(max_examples=8)
@given(seed=seeds, others=st.permutations(WISHES[1:]), place=st.integers(0, 1))
def test_a_convex_wishlist_is_a_chain_of_solves(seed, others, place):
    trial, wishes = Trial(seed), [*others[:place], WISHES[0], *others[place:]]
    plan = rtplugin.optimize(trial.case, ranked(wishes))
    assert plan.status == "optimal" and plan.gap <= 1e-6
    for goal, (best, held), (name, metric, sign, _) in zip(
        plan.wishlist, chain(trial, wishes, plan.wishlist), wishes, strict=True
    ):
        assert (goal.best, goal.held) == pytest.approx((best, held), rel=1e-3)
        trial.x.value = 4 * plan.fluence
        assert goal.reached == pytest.approx(FUNCTIONS[metric](trial.dose[name]).value)
        assert sign * (goal.reached - goal.held) <= 1e-6


def test_the_weights_give_a_sum_for_which_the_plan_is_optimal():
    trial = Trial(5)
    plan = rtplugin.optimize(trial.case, ranked(WISHES))
    pairs = zip(plan.wishlist, WISHES, strict=True)
    total = sum(
        goal.weight * sign * FUNCTIONS[metric](trial.dose[name]) for goal, (name, metric, sign, _) in pairs
    )
    optimum = least(total, [trial.dose["T"] <= 56], cp.CLARABEL)
    trial.x.value = 4 * plan.fluence
    assert total.value == pytest.approx(optimum, abs=1e-3) and abs(optimum) > 1


def test_as_a_trots_file_it_solves_to_the_same_values_by_weights_and_by_ranks(tmp_path):
    plan = rtplugin.optimize(Trial(5).case, ranked(WISHES))
    plan.save(tmp_path, trots=True)
    stored = rtplugin.load_case(tmp_path / "wishlist.mat")
    reached = [goal.reached for goal in plan.wishlist]
    by_weights = rtplugin.optimize(stored)
    assert [term.value for term in by_weights.terms if term.weight] == pytest.approx(reached, rel=1e-3)
    terms = tuple(term for term in stored.problem.terms if not term.is_limit or term.bound == 56)
    by_ranks = rtplugin.optimize(
        replace(stored, problem=replace(stored.problem, terms=terms)), {"method": "wishlist"}
    )
    assert [goal.reached for goal in by_ranks.wishlist] == pytest.approx(reached, rel=1e-3)
    assert [goal.reference for goal in by_ranks.wishlist] == pytest.approx(reached)
    [table] = terms_section(by_ranks).blocks
    assert {len(row) for row in table.rows} == {len(table.header)}
    assert json.loads((tmp_path / "result.json").read_bytes())["wishlist"][0]["priority"] == 1


def test_the_stored_wishlist_of_a_trots_case(outside_data):
    case = rtplugin.load_case(outside_data / "trots/standin_head_and_neck.mat")
    plan = rtplugin.optimize(case, {"method": "wishlist"}, tolerance=1e-4)
    assert plan.status == "optimal" and len(plan.wishlist) > 1
    again = rtplugin.optimize(as_weighted_sum(plan))
    values = {
        (term.structure, term.term.partition(" ")[2]): term.value for term in again.terms if term.weight
    }
    for goal in (goal for goal in plan.wishlist if goal.weight > 1e-3):
        assert values[goal.structure, goal.goal.rpartition(" <=")[0]] == pytest.approx(goal.reached, rel=5e-3)


@settings(max_examples=8)
@given(
    seed=seeds,
    flaw=st.sampled_from(FLAWS),
    slack_gy=st.integers(-8, 6),
    priorities=st.lists(st.integers(1, 4), min_size=6, max_size=6),
    safeguards=st.booleans(),
)
def test_dose_volume_goals_keep_what_their_steps_gained(seed, flaw, slack_gy, priorities, safeguards):
    trial, goals, structures = Trial(seed, flaw), goals_at(slack_gy), {}
    for goal, priority in zip(goals, priorities, strict=True):
        structures.setdefault(goal.structure, {"goals": []})["goals"].append(
            {"goal": goal.text, "priority": priority}
        )
    plan = rtplugin.optimize(trial.case, {"structures": structures, "safeguards": safeguards})
    told, x = {goal.goal: goal for goal in plan.wishlist}, 4 * trial.unit * plan.fluence
    is_proved = all(told[goal.text].met for goal in goals if 0 < goal.tail < 1)
    assert (plan.method, plan.status) == ("wishlist", "optimal" if is_proved else "locally_optimal")
    for goal in goals:
        own = told[goal.text]
        assert goal.sign * (own.reached - own.held) <= 1e-5
        assert own.met or goal.sign * (own.held - own.asked) > 0
        assert own.met or goal.miss(trial.rows[goal.structure] @ x) > 0


CONFLICT = tiny_case(T=[1, 1], Cord=[1, 0], Gland=[0, 0.5])
EXACT = 'method = "wishlist"\nsafeguards = false'


def conflict(target=", priority = 2", cord=", priority = 1", gland="", top=""):
    return f"""{top}
        structures.T.goals = {{ goal = "Dmin >= 50 Gy"{target} }}
        structures.Cord.goals = {{ goal = "Dmax <= 20 Gy"{cord} }}
        structures.Gland.goals = {{ goal = "Dmean <= 10 Gy"{gland} }}
    """


def test_a_miss_falls_on_the_last_rank_and_the_report_says_at_what_rate():
    plan = plan_for(CONFLICT, conflict(top=EXACT))
    assert [(goal.priority, goal.met) for goal in plan.wishlist] == [(1, True), (2, True), (3, False)]
    gland = plan.wishlist[-1]
    assert gland.best == pytest.approx(15) and gland.reached <= 15 * 1.03 + 1e-6
    assert {each.structure: each.gain for each in gland.blockers} == pytest.approx(
        {"T": 0.5, "Cord": 0.5}, rel=1e-4
    )
    assert [cell.text for cell in wishlist_section(plan).blocks[0].rows[-1][:4]] == [
        "3",
        "Gland",
        "Dmean <= 10 Gy",
        "15.00 Gy",
    ]
    assert gland.proved == pytest.approx(15, rel=0.02) and gland.proved <= 15
    assert "(0.5 Gy per Gy)" in plan.explanation and "It cannot be met" in plan.explanation
    assert {row[3].text for row in blockers_section(plan).blocks[0].rows} == {"0.5 per Gy"}


def test_goals_alone_are_ranked_when_they_conflict_and_a_named_slpm_shares_the_miss():
    plan = plan_for(CONFLICT, conflict("", ""))
    assert (plan.method, [goal.met for goal in plan.goals]) == ("slpm", [True, True, False])
    assert plan.objective == plan.details["t"][-1] == pytest.approx(5, abs=1e-3)
    assert "so they were ranked" in plan.explanation and "held back by" in plan.explanation
    assert not any(goal.met for goal in plan_for(CONFLICT, conflict("", "", top='method = "slpm"')).goals)


@pytest.mark.parametrize(("sufficient", "held"), [("8", 8), ('"800 cGy"', 8), ("20", 20)])
def test_a_sufficient_value_leaves_room_for_lower_ranks(sufficient, held):
    protocol = conflict(
        ", priority = 2, sufficient = 50",
        f", priority = 1, sufficient = {sufficient}",
        top=EXACT,
    )
    plan = plan_for(CONFLICT, protocol.replace("10 Gy", "30 Gy"))
    assert [goal.reached for goal in plan.wishlist] == pytest.approx([held, 50, (50 - held) / 2], rel=1e-4)


def test_a_dose_that_nothing_holds_down_is_not_raised_for_ever():
    plan = plan_for(tiny_case(T=[1], O=[0.1]), f'{EXACT}\nstructures.T.goals = "Dmin >= 50 Gy"')
    assert plan.status == "optimal" and plan.goals[0].value == pytest.approx(50, abs=0.11)


def test_the_protocols_own_objectives_come_last():
    protocol = conflict(
        ", priority = 1, sufficient = 50", ", priority = 1, sufficient = 20", ", sufficient = 30"
    )
    protocol = (
        protocol.replace("10 Gy", "30 Gy")
        + 'structures.Cord.objectives = { minimize = "Dmean", weight = 100 }'
    )
    plan = plan_for(CONFLICT, 'method = "wishlist"' + protocol)
    assert all(goal.met for goal in plan.goals) and plan.metric("Cord", "Dmean") == pytest.approx(0, abs=1e-4)


def test_a_stall_or_no_time_leaves_a_plan_within_the_limits(monkeypatch):
    protocol = conflict() + 'structures.Gland.limits = "Dmax <= 18 Gy"'
    late = plan_for(CONFLICT, protocol, time_limit=0)
    monkeypatch.setattr(Run, "verdict", "stalled")
    for plan, status in ((late, "time_limit"), (plan_for(CONFLICT, protocol), "stalled")):
        assert (plan.status, plan.gap, plan.assessment.limits[0].met) == (status, None, True)


def test_limits_in_conflict_are_named():
    plan = plan_for(CONFLICT, conflict() + 'structures.T.limits = ["Dmin >= 50 Gy", "Dmax <= 40 Gy"]')
    assert plan.status == "infeasible" and len(plan.conflicts) == 2


def test_a_table_has_columns_for_both():
    protocol = parse_protocol(
        "Structure;Goal;Priority;Sufficient\nT;Dmin >= 5000 cGy;2;5100\n"
        "O;V20Gy <= 30 %;1,0;10 %\nO;Dmean <= 9 Gy;;"
    )
    goals = [(goal.priority, goal.sufficient) for each in protocol.structures for goal in each.goals]
    assert (protocol.method, goals) == ("wishlist", [(2, 51), (1, 10), (None, None)])


@pytest.mark.parametrize("priority", ["0", "-1", "1.5", '"high"', "true", "nan", "inf"])
def test_a_priority_is_a_positive_whole_number(priority):
    for text in (conflict(f", priority = {priority}"), f"Structure,Goal,Priority\nT,Dmin >= 5 Gy,{priority}"):
        with pytest.raises(rtplugin.InputError, match=r"(?i)priority.* must be a whole number"):
            parse_protocol(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (conflict(", sufficient = 40"), "at least as strict"),
        (conflict(', sufficient = "5 cc"'), "needs the unit"),
        (conflict(top='method = "slpm"'), "no use for `priority`"),
    ],
)
def test_keys_that_would_have_no_effect_are_refused(text, words):
    with pytest.raises(rtplugin.InputError, match=words):
        parse_protocol(text)


@pytest.mark.parametrize("goal", ["V10Gy <= 30 %", "CV10Gy >= 70 %"])
def test_a_goal_that_is_wholly_lost_stands_in_no_ones_way(goal):
    protocol = conflict(", priority = 1", ", priority = 3", ", priority = 2").replace("Dmean <= 10 Gy", goal)
    plan = plan_for(tiny_case(T=[1, 1], Cord=[1, 0], Gland=[0.5, 0.5]), protocol)
    assert plan.status == "locally_optimal" and [goal.met for goal in plan.wishlist] == [True, False, True]


@pytest.mark.parametrize("goal", ["V47.5Gy >= 95 %", "CV47.5Gy <= 0.1 cc"])
@pytest.mark.parametrize("keys", [{"method": "wishlist"}, {"safeguards": True}, None])
def test_a_target_that_misses_a_volume_keeps_the_dose_that_it_reached(goal, keys):
    goals = {"Cord": "Dmax <= 23 Gy", "T": goal, "Gland": "Dmean <= 5 Gy"}
    structures = {
        name: {"goals": {"goal": text, "priority": rank} if keys else text}
        for rank, (name, text) in enumerate(goals.items(), 1)
    }
    plan = rtplugin.optimize(
        tiny_case(T=[[1], [1]], Cord=[0.5], Gland=[0.5]), {"structures": structures, **(keys or {})}
    )
    assert plan.status == "locally_optimal" and plan.metric("T", "Dmin") >= 46 * 0.995 - 0.01
    assert plan.wishlist[-1].blockers[0].structure == "T"


@pytest.mark.parametrize("safeguards", [False, True])
def test_the_room_of_one_goal_costs_no_goal_of_its_rank(safeguards):
    goals = {"T": ("Dmin >= 50 Gy", 1), "O": ("Dmean <= 25.01 Gy", 1), "P": ("Dmean <= 1 Gy", 2)}
    structures = {name: {"goals": {"goal": text, "priority": rank}} for name, (text, rank) in goals.items()}
    plan = rtplugin.optimize(
        tiny_case(T=[1], O=[0.5], P=[0.1]), {"structures": structures, "safeguards": safeguards}
    )
    assert [goal.met for goal in plan.wishlist] == [True, True, False] and plan.wishlist[1].held <= 25.01
    assert ("a weighted sum has" in wishlist_section(plan).blocks[1].text) != safeguards


@pytest.mark.parametrize(("other_row", "reached_gy"), [([0, 1], 50), ([1, 0], 20)])
def test_a_lower_rank_cannot_use_up_the_points_that_a_target_needs(other_row, reached_gy):
    case = tiny_case(T=[[1, 0], other_row], Cord=[1, 0], Gland=[0, 1])
    plan = plan_for(case, conflict(top="safeguards = true").replace("Dmin", "D45%"))
    assert plan.is_solved and plan.metric("Cord", "Dmax") <= 20 + 1e-6
    assert plan.metric("T", "D45%") == pytest.approx(reached_gy, abs=0.2)


@pytest.mark.parametrize(("name", "rank"), [("VocalCords", 3), ("Musc_Paraspinal", 3), ("PRV_SpinalCord", 1)])
def test_only_the_spinal_cord_outranks_a_target(name, rank):
    structures = {"T": {"goals": "Dmin >= 50 Gy"}, name: {"goals": "Dmean <= 5 Gy"}}
    plan = rtplugin.optimize(tiny_case(T=[1], **{name: [0.5]}), {"structures": structures})
    assert {goal.structure: goal.priority for goal in plan.wishlist} == {"T": 2, name: rank}


@pytest.mark.parametrize("ranks", [(), ("", "")])
def test_the_simplex_method_ranks_goals_under_safeguards_too(ranks):
    plan = plan_for(CONFLICT, conflict(*ranks, top='solver = "simplex"'))
    assert plan.status == "optimal" and [goal.met for goal in plan.wishlist] == [True, True, False]
    assert plan.wishlist[-1].best == pytest.approx(15)


@pytest.mark.parametrize(
    ("line", "own"),
    [
        ("fluence.cost = 0.001", 0.05),
        ('structures.T.objectives = { minimize = "Dmean", weight = 0.01 }', 0.5),
    ],
)
def test_a_cost_beside_goals_that_conflict_does_not_cost_the_cord_and_the_target(line, own):
    plan = plan_for(CONFLICT, conflict("", "") + line)
    assert [goal.met for goal in plan.goals] == [True, True, False] and "were ranked" in plan.explanation
    assert plan.objective == pytest.approx(plan.details["t"][-1] + own, abs=0.03)


def test_a_heavy_cost_takes_only_the_room_that_the_goals_leave():
    heavy = 'structures.Gland.objectives = { minimize = "Dmean", weight = 5 }'
    plan = plan_for(CONFLICT, conflict("", "").replace("10 Gy", "30 Gy") + heavy)
    assert plan.status == "optimal" and all(goal.met for goal in plan.goals) and not plan.wishlist
    assert plan.metric("Gland", "Dmean") == pytest.approx(15, abs=0.1)


def test_progress_counts_the_goals_that_are_met_and_not_their_sufficient_values():
    seen = []
    protocol = conflict(cord=", priority = 1, sufficient = 1", top=EXACT)
    plan_for(CONFLICT, protocol, progress=seen.append)
    counts = [each.goals_met for each in seen if hasattr(each, "goals_met")]
    assert counts == sorted(counts) and counts[-1] == 2
