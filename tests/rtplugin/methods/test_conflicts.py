"""Conflicts and multipliers, against HiGHS and against solving again."""

import json
import re
from dataclasses import replace
from unittest.mock import ANY

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rtplugin.cli.summary import summarise
from rtplugin.methods.task import Task
from rtplugin.report.plan_report import plan_report
from rtplugin.results.result import Conflict
from rtplugin_solver.problem import Linear, Problem, Rows, Scalar
from rtplugin_solver.solve import solve
from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.rtplugin.methods.trial import FLAWS, Trial, least, seeds

DOSE, MEAN = "structures.T.dose = [35, 50, 70]", 'structures.O.objectives = { minimize = "Dmean" }'
GOALS = 'structures.T.goals = ["D80% >= 50 Gy", "D20% <= 51 Gy"]'
METHODS = {
    "surprise": DOSE,
    "flexible": f'method = "flexible"\n{DOSE}',
    "possibilistic": f'method = "possibilistic"\n{DOSE}',
    "weighted": MEAN,
    "simplex": f'solver = "simplex"\n{MEAN}',
    "super-pixels": f"super_pixels.size = 4\n{MEAN}",
    "cvar": f'method = "cvar"\n{GOALS}',
    "slpm with safeguards": GOALS,
}
MEASURES = {"Dmin": cp.min, "Dmax": cp.max, "Dmean": cp.mean}


def with_limits(lines, limits):
    names = dict.fromkeys(name for name, _ in limits)
    return "\n".join([lines, *(f"structures.{n}.limits = {[t for s, t in limits if s == n]}" for n in names)])


def excess(trial, conflict):
    metric, relation, bound = conflict.limit.split()[:3]
    difference = MEASURES[metric](trial.dose[conflict.structure[0]]) - float(bound)
    return difference if relation == "<=" else -difference


def as_suggested(protocol, conflicts):
    """What a planner would type. The text of each limit must be unique in its line."""
    lines = protocol.splitlines()
    for each in Conflict.suggested(conflicts):
        metric, relation, bound = each.limit.split()[:3]
        key, old, new = "limits", each.limit, f"{metric} {relation} {each.suggestion}"
        if "`dose`" in each.limit:
            key, old, new = "dose", bound, f"{each.suggested_bound:g}"
        start = f"structures.{each.structure}.{key}"
        lines = [line.replace(old, new) if line.startswith(start) else line for line in lines]
    return "\n".join(lines)


def named(plan):
    groups = Conflict.grouped(plan.conflicts)
    assert [members[0].group for members in groups] == list(range(1, len(groups) + 1))
    return sorted(
        " ".join(f"{m.structure}:{m.limit.split()[2]}+{m.shortfall_gy:.3g}" for m in members)
        for members in groups
    )


def assert_sound(trial, protocol, plan, most=np.inf):
    box = [trial.x <= most] if most < np.inf else []
    for members in Conflict.grouped(plan.conflicts):
        for member in members:
            others = [excess(trial, other) <= 0 for other in members if other is not member]
            shortfall_gy = least(excess(trial, member), others + box)
            assert 0 < shortfall_gy < np.inf  # all of them cannot hold, and the others can
            assert member.shortfall_gy == pytest.approx(shortfall_gy, rel=1e-3, abs=1e-3)
            assert f"{member.structure} {member.limit}" in plan.explanation
    assert len(set(named(plan))) == len(named(plan))
    assert trial.plan(as_suggested(protocol, plan.conflicts)).is_solved


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=2)
@given(seed=seeds, flaw=st.sampled_from(FLAWS), organ_gy=st.integers(3, 9))
def test_each_conflict_is_irreducible_and_the_suggestions_end_them_all(method, seed, flaw, organ_gy):
    trial = Trial(seed, flaw)
    limits = [("T", "Dmin >= 45 Gy"), ("T", "Dmax <= 56 Gy"), ("T", "Dmean >= 49 Gy"), ("B", "Dmax <= 45 Gy")]
    limits += [("O", f"Dmean <= {organ_gy} Gy"), ("O", f"Dmax <= {2 * organ_gy} Gy"), ("B", "Dmean <= 90 Gy")]
    plan = trial.plan(protocol := with_limits(METHODS[method], limits))
    assert plan.status == "infeasible" and plan.fluence is None and plan.conflicts[-1].group > 1
    assert_sound(trial, protocol, plan)


@settings(max_examples=6)
@given(seed=seeds, flaw=st.sampled_from(FLAWS), boxed=st.booleans())
def test_random_limits(seed, flaw, boxed):
    trial = Trial(seed, flaw)
    ranges = {
        ("T", "Dmin >="): (40, 50),
        ("T", "Dmax <="): (48, 56),
        ("T", "Dmean >="): (45, 52),
        ("O", "Dmax <="): (10, 40),
        ("O", "Dmean <="): (8, 25),
        ("B", "Dmax <="): (30, 50),
        ("B", "Dmean >="): (10, 30),
    }
    limits = [(name, f"{text} {trial.rng.uniform(*gy):.2f} Gy") for (name, text), gy in ranges.items()]
    most = 50 / trial.rows["T"].sum(axis=1).mean() * trial.rng.uniform(0.9, 3) if boxed else np.inf
    protocol = with_limits(MEAN + f"\nfluence.max = {most / 4 / trial.unit}" * boxed, limits)
    if (plan := trial.plan(protocol)).status != "optimal":
        assert plan.status == "infeasible"
        assert_sound(trial, protocol, plan, most)


@pytest.mark.parametrize(
    ("rows", "limits", "conflicts"),
    [
        pytest.param(
            {"T": [1], "O": [0.5], "P": [0.8], "Q": [0.1]},
            "T>=50 O<=20 P<=24 Q<=20",
            ["T:50+10 O:20+5", "T:50+20 P:24+16"],
            id="one target against two organs",
        ),
        pytest.param(
            {"T": [1, 0], "U": [0, 1], "O": [[1.25, 0], [0, 2]]},
            "T>=50 U>=40 O<=60",
            ["T:50+2 O:60+2.5", "U:40+10 O:60+20"],
            id="two targets against one organ",
        ),
        pytest.param(
            {"T": [1, 0], "U": [0, 1], "O": [0.5, 0], "P": [0, 0.5]},
            "T>=50 U>=40 O<=20 P<=10",
            ["T:50+10 O:20+5", "U:40+20 P:10+10"],
            id="disjoint",
        ),
        pytest.param(
            {"T": [1, 0], "U": [0, 1], "O": np.eye(2) / 2, "P": np.eye(2) / 4},
            "T>=50 U>=40 O<=10 P<=8",
            ["T:50+18 P:8+4.5", "T:50+30 O:10+15", "U:40+20 O:10+10", "U:40+8 P:8+2"],
            id="each target against each organ",
        ),
        pytest.param(
            {"T": [[1, 1], [1, 3]], "O": [1, 0], "P": [0.5, 0]},
            "T>=50 T<=60 O<=30 P<=20",
            ["T:50+10 O:30+15 T:60+30", "T:50+3.33 T:60+10 P:20+2.5"],
            id="two that share two members",
        ),
        pytest.param(
            {"T": [1, 0, 0], "U": [0, 1, 0], "V": [0, 0, 1], "O": [[0.5, 0.5, 0], [0, 0, 1]]},
            "T>=50 U>=40 V>=45 O<=40",
            ["T:50+10 U:40+10 O:40+5", "V:45+5 O:40+5"],
            id="two targets at once, beside a third",
        ),
        pytest.param(
            {"T": [[1], [0]], "U": [1], "O": [0.5]},
            "T>=50 U>=40 O<=10",
            ["T:50+50", "U:40+20 O:10+10"],
            id="a target out of reach",
        ),
    ],
)
def test_every_independent_conflict_is_named(rows, limits, conflicts):
    limits = [(t[0], f"{'Dmin' if t[1] == '>' else 'Dmax'} {t[1:3]} {t[3:]} Gy") for t in limits.split()]
    case, protocol = tiny_case(**rows), with_limits(MEAN, limits)
    plan = plan_for(case, protocol)
    assert named(plan) == conflicts and f"{len(conflicts)} conflicts" in plan.explanation
    assert plan_for(case, as_suggested(protocol, plan.conflicts)).status == "optimal"


TWO_ORGANS = tiny_case(T=[1], O=[0.5], P=[0.8])
TWO_CONFLICTS = with_limits(MEAN, [("T", "Dmin >= 50 Gy"), ("O", "Dmax <= 20 Gy"), ("P", "Dmax <= 24 Gy")])


def solves(monkeypatch, in_time=np.inf):
    """The problems solved from now on. Time is up after so many."""
    original, problems = Task.solve, []

    def counted(task, problem, tolerance=None):
        problems.append(problem)
        solution = original(task, problem, tolerance)
        if len(problems) >= in_time:
            object.__setattr__(task, "settings", replace(task.settings, time_limit=0))
        return solution

    monkeypatch.setattr(Task, "solve", counted)
    return problems


def test_a_pair_takes_one_solve_and_the_low_end_of_a_prescription_none(monkeypatch):
    problems = solves(monkeypatch)
    plan = plan_for(TWO_ORGANS, TWO_CONFLICTS + "\nstructures.T.dose = [45, 55, 70]")
    assert len(named(plan)) == 4 and len(problems) == 4  # with the method's own, and that for suggestions


def test_when_time_runs_out_the_conflicts_so_far_are_named(monkeypatch):
    solves(monkeypatch, in_time=3)
    plan = plan_for(TWO_ORGANS, TWO_CONFLICTS)
    assert named(plan) == ["T:50+20 P:24+16"] and not Conflict.suggested(plan.conflicts)
    assert "There may be more conflicts, as time ran out" in plan.explanation


def test_the_record_the_terminal_and_the_report_group_them(tmp_path, capsys):
    plan = plan_for(TWO_ORGANS, TWO_CONFLICTS)
    plan.save(folder := tmp_path / "result")
    record = json.loads((folder / "result.json").read_text())["conflicts"]
    assert [(c["group"], c["structure"]) for c in record] == [(1, "T"), (1, "P"), (2, "T"), (2, "O")]
    assert [c["suggested_bound"] for c in record] == [None, pytest.approx(40.5, abs=0.5), None, ANY]
    summarise(plan, folder)
    assert re.search(r"\n +2 +T +Dmin >= 50 Gy +10 Gy *\n +O +Dmax <= 20 Gy +5 Gy", capsys.readouterr().err)
    conflicts, relaxations = (section.blocks[0].rows for section in plan_report(plan).sections[:2])
    assert [row[0].text for row in conflicts] == ["1", "", "2", ""]
    assert [row[0].text for row in relaxations] == ["P", "O"]


@pytest.mark.parametrize(("cutoff", "status"), [(5.0, "infeasible"), (200.0, "optimal")])
def test_a_cutoff_ends_a_solve_early(cutoff, status):
    rows, top = sparse.csr_array(Trial(0).rows["T"]), Scalar(50.0)
    limits = [Rows(rows, -1, 50.0), Rows(rows, 1, 0.0, {top: -1.0})]
    problem = Problem(rows.shape[1], [Linear(scalars={top: 1.0})], limits)
    early = solve(replace(problem, cutoff=cutoff))
    assert early.status == status and early.iterations < solve(problem).iterations


def test_a_safeguard_in_a_conflict_is_named_as_one():
    protocol = 'structures.T = { goals = "D95% >= 50 Gy", limits = "Dmin >= 45 Gy" }'
    plan = plan_for(tiny_case(T=[1], Skin=[2]), protocol)
    assert {conflict.limit: conflict.shortfall_gy for conflict in plan.conflicts} == {
        "Dmin >= 45 Gy": pytest.approx(16.84, abs=0.02),
        "Dmax <= 56.32 Gy (a safeguard)": pytest.approx(33.68, abs=0.02),
    }


@pytest.mark.parametrize("method", [name for name in METHODS if "slpm" not in name])
@pytest.mark.parametrize("seed", range(2))
def test_a_price_lies_between_the_slopes_that_solving_again_finds(method, seed):
    trial, step = Trial(seed), 0.02
    bounds = {("T", "Dmin >="): 45, ("T", "Dmax <="): 55, ("O", "MOH30% <="): 28, ("B", "Dmax <="): 48}

    def solved(eased=None, by=0):
        moved = {key: gy + (key == eased) * by * (1 if "<" in key[1] else -1) for key, gy in bounds.items()}
        limits = [(name, f"{text} {gy} Gy") for (name, text), gy in moved.items()]
        return trial.solved(with_limits(METHODS[method], limits))

    plan = solved()
    gains = {(b.structure, b.limit.rsplit(" ", 2)[0]): b.gain for b in plan.binding}
    assert gains and list(gains.values()) == sorted(gains.values(), reverse=True)
    noise = 3e-6 * max(abs(plan.objective), 1) / step
    for key in bounds:
        assert (plan.objective - solved(key, step).objective) / step <= gains.get(key, 0) + noise
        if key in gains:
            assert (solved(key, -step).objective - plan.objective) / step >= gains[key] - noise
