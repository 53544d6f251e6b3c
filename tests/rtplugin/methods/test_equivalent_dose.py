"""Goals and limits in EQD2 and BED, against the textbook formula."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtplugin
from rtplugin.protocol.criteria import parse_goal
from rtplugin.protocol.load import parse_protocol
from rtplugin_converters.geometry import Volume
from tests.rtplugin.methods.tiny import plan_for, tiny_case

ORGAN = np.array([[0.9, 0.1], [0.1, 0.5], [0.0, 0.2]])
CASE = tiny_case(T=[[1, 1]], O=ORGAN)
TOP = "fractions = 5\nstructures.O.alpha_beta_gy = 3\nstructures.T.alpha_beta_gy = 10\n"


def eqd2(dose_gy, alpha_beta_gy=3, fractions=5):
    return dose_gy * (dose_gy / fractions + alpha_beta_gy) / (2 + alpha_beta_gy)


def least_mean(target_gy):
    x = cp.Variable(2, nonneg=True)
    mean = cp.sum(cp.square(ORGAN @ x) / 5 + 3 * ORGAN @ x) / 5 / 3
    return cp.Problem(cp.Minimize(mean), [cp.sum(x) >= target_gy]).solve()


def test_each_point_is_converted_before_any_mean():
    case = replace(tiny_case(O=[[60], [0]]), fractions=20)
    dose = rtplugin.evaluate(case, np.ones(1), {"structures": {"O": {"alpha_beta_gy": 1.5}}})
    exact = {
        "Dmax BED": 180,
        "Dmax EQD2": 540 / 7,
        "Dmean EQD2": 270 / 7,
        "Dmean BED10": 39,
        "V77Gy EQD2": 50,
    }
    exact |= {"V78Gy EQD2": 0, "V77EQD2Gy[cc]": 1, "gEUD(2) BED": 180 / 2**0.5}
    assert {text: dose.metric("O", text) for text in exact} == pytest.approx(exact)


@pytest.mark.parametrize(
    "text",
    [
        "Dmax <= 50 Gy (EQD2)",
        "EQD2 Dmax ≤ 5000 cGy",
        "EQD2(Dmax) < 50 Gy",
        "Dmax_EQD2 <= 50 Gy",
        "Dmax (EQD₂) <= 50 Gy",
        "Max[EQD2Gy] <= 50",
        "Max[EQD2Gy(3)] <= 50",
        "Dmax <= 50 GyEQD2",
        "Dmax <= 50 Gy EQD2_3",
        "Dmax <= 50 Gy in EQD2, a/b = 3",
        "Dmax <= 50 Gy (EQD2, \N{GREEK SMALL LETTER ALPHA}/β = 3 Gy)",
    ],
)
def test_spellings_keep_their_meaning_in_a_result(text):
    goal, usual = parse_goal(text, None, 3), parse_goal("Dmax <= 50 Gy EQD2 (alpha/beta 3 Gy)")
    assert (goal.metric, goal.bound) == (usual.metric, 50)
    assert parse_goal(goal.text) == goal


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0, 300), st.floats(0.5, 20), st.integers(1, 45))
def test_the_physical_bound_converts_back(bound_gy, alpha_beta_gy, fractions):
    goal = parse_goal(f"D2cc <= {bound_gy} Gy EQD2", None, alpha_beta_gy).in_fractions(fractions)
    assert eqd2(goal.physical.bound, alpha_beta_gy, fractions) == pytest.approx(bound_gy)


@pytest.mark.parametrize("method", ["", 'method = "slpm"', 'method = "cvar"', 'method = "wishlist"'])
def test_goals_that_leave_little_room_are_met(method):
    plan = plan_for(
        CASE,
        f"""{method}\n{TOP}
        structures.T.goals = ["Dmin >= {eqd2(40, 10)} Gy EQD2", "Dmean >= 72 Gy BED"]
        structures.O.goals = ["Dmean <= {least_mean(40.3)} Gy EQD2", "V30Gy EQD2 <= 10 %"]""",
    )
    organ_gy = ORGAN @ plan.fluence
    assert plan.is_solved
    assert [goal.met for goal in plan.goals] == [True] * 4
    assert 40 - 1e-4 <= plan.fluence.sum() <= 40.3 + 1e-4
    assert plan.goals[2].value == pytest.approx(eqd2(organ_gy).mean())


def test_a_wish_list_finds_the_least_mean_and_tells_it_in_eqd2():
    plan = plan_for(
        CASE,
        f"""safeguards = false\n{TOP}
        structures.T.goals = {{ goal = "Dmin >= 50 Gy EQD2", priority = 1, sufficient = "60 Gy" }}
        structures.O.goals = {{ goal = "Dmean <= 5 Gy EQD2", priority = 2 }}""",
    )
    target, organ = plan.wishlist
    assert organ.best == pytest.approx(least_mean(np.sqrt(25**2 + 50 * 60) - 25), rel=1e-4)
    assert (organ.asked, organ.held) == (5, pytest.approx(organ.best, rel=0.05))
    assert [target.reached, organ.reached] == pytest.approx([goal.value for goal in plan.goals])
    assert target.reached == pytest.approx(eqd2(plan.fluence.sum(), 10))


@pytest.mark.parametrize("limit", ["Dmean", "Dmax"])
def test_a_limit_binds_and_a_conflict_is_told_in_eqd2(limit):
    lines = TOP + 'structures.T.objectives = { maximize = "Dmin" }\n'
    lines += f'structures.O.limits = "{limit} <= %s Gy EQD2"\n'
    reached = eqd2(ORGAN @ plan_for(CASE, lines % 20).fluence)
    assert (reached.mean() if limit == "Dmean" else reached.max()) == pytest.approx(20, rel=1e-4)
    floor = 'structures.T.limits = "Dmin >= 80 Gy"'
    [conflict] = (each for each in plan_for(CASE, lines % 20 + floor).conflicts if each.structure == "O")
    least = least_mean(80) if limit == "Dmean" else eqd2(80 * (0.9 + 0.1 * 2) / 3)
    assert 20 + conflict.shortfall_gy == pytest.approx(least, rel=0.02)


def test_a_given_dose_is_converted_with_its_own_fractions():
    grid = CASE.influence.grid
    case = replace(CASE, influence=None, dose=Volume(grid, np.full(grid.shape_zyx, 30.0)), fractions=3)
    protocol = {"fractions": 15, "structures": {"O": {"goals": "Dmax <= 50 Gy EQD2", "alpha_beta_gy": 3}}}
    for own, value_gy in [(3, 78), (None, 30)]:
        dose = rtplugin.evaluate(replace(case, fractions=own), protocol=protocol)
        assert dose.goals[0].value == pytest.approx(value_gy)
        assert any("given in 15 equal ones" in warning for warning in dose.warnings) == (own is None)


def test_a_goals_table_has_a_column_for_it():
    table = "Structure;Goal;\N{GREEK SMALL LETTER ALPHA}/β (Gy)\nT;Dmin >= 250 Gy BED;1,5\n"
    protocol = parse_protocol(table, "goals.csv")
    assert protocol.structures[0].goals[0].text == "Dmin >= 250 Gy BED (alpha/beta 1.5 Gy)"
    assert rtplugin.Protocol.from_dict(protocol.to_dict()) == protocol


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('structures.O.goals = "Dmax <= 9 Gy BED3"', "needs the number of fractions.*`fractions = 25`"),
        ('structures.O.goals = "Dmax <= 9 Gy EQD2"', "`alpha_beta_gy = 3`"),
        ("structures.O.alpha_beta_gy = 300", "from 0.1 to 50 Gy"),
        ('structures.O.goals = "EQD2 Dmax <= 9 Gy BED3"', "either EQD2 or BED"),
        ('structures.O.goals = "Dmin >= 9000 Gy BED3"', "cGy"),
        ('structures.O.goals = "HI <= 0.1 BED3"', "has no BED"),
        ('structures.O.objectives = { minimize = "Dmean EQD2_3" }', "physical dose. Leave out EQD2"),
        ('structures.O.limits = "Dmean >= 9 Gy BED3"', "not convex"),
        ('prescription_gy = 50\nstructures.O.goals = "Dmax <= 90 % BED3"', "ambiguous"),
    ],
)
def test_refusals(lines, message):
    with pytest.raises(rtplugin.InputError, match=message):
        plan_for(CASE, f'{lines}\nstructures.T.goals = "Dmin >= 5 Gy"')
