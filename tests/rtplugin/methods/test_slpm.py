"""`cvar` and `slpm` against the paper's program in CVXPY, and against its three theorems."""

from dataclasses import replace
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtplugin import InputError
from rtplugin.methods.task import Task
from rtplugin_solver.newton import Newton
from tests.rtplugin.methods.goals import as_protocol, goals_at
from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.rtplugin.methods.trial import FLAWS, Trial, close, each_flaw, least, seeds

CVAR, SLPM = 'method = "cvar"', 'method = "slpm"'


@each_flaw
@pytest.mark.parametrize("solver", ["interior_point", "simplex"])
@settings(max_examples=3)
@given(seed=seeds)
def test_cvar(flaw, solver, seed):
    trial, goals, t = Trial(seed, flaw), goals_at(), cp.Variable()
    optimum = least(t, [goal.limit(trial.dose[goal.structure], t) for goal in goals])
    plan = trial.solved(as_protocol(goals, CVAR, f'solver = "{solver}"'))
    assert plan.details["t"] == [close(optimum)]


@pytest.mark.parametrize("seed", range(4))
def test_each_step_leaves_out_the_spots_of_the_one_before(seed):
    """With these seeds each step has only one optimal plan, so the whole sequence is fixed."""
    trial, goals, t = Trial(seed), goals_at(), cp.Variable()
    spots, expected = dict.fromkeys(goals, ()), []
    for _ in range(3):
        expected.append(least(t, [g.limit(trial.dose[g.structure], t, spots[g]) for g in goals]))
        for g in (goal for goal in goals if 0 < goal.tail < 1):
            beyond = g.sign * (trial.dose[g.structure].value - g.dose_gy)
            spots[g] = np.flatnonzero(beyond > g.scale * t.value + 1e-6)
    found = trial.solved(as_protocol(goals, SLPM, "steps = 3")).details["t"]
    assert [*found, *found[-1:] * 2][:3] == pytest.approx(expected, abs=1e-5) and found[-1] < found[0]


@settings(max_examples=25)
@given(seed=seeds, flaw=st.sampled_from(FLAWS), slack_gy=st.integers(-10, 6))
def test_every_step_is_solved_t_never_rises_and_no_goal_is_missed_by_more(seed, flaw, slack_gy):
    trial, goals = Trial(seed, flaw), goals_at(slack_gy)
    plan = trial.solved(as_protocol(goals, SLPM))
    t = plan.details["t"]
    assert all(later <= earlier or later == close(earlier) for earlier, later in pairwise(t))
    assert max(goal.miss(trial.dose[goal.structure].value) for goal in goals) <= t[-1] + 1e-5
    assert t[-1] > 0 or all(check.met for check in plan.assessment.goals)


@pytest.mark.parametrize("line", ["", "uncertainty.scenarios = true"])
def test_no_unknown_of_a_voxel_enters_the_newton_matrix(monkeypatch, line):
    trial, goals, orders, build = Trial(0), goals_at(), [], Newton.matrix

    def noted(*arguments):
        matrix = build(*arguments)
        orders.append(len(matrix.diagonal))
        return matrix

    monkeypatch.setattr(Newton, "matrix", noted)
    trial.add_phases(2)
    trial.solved(as_protocol(goals, SLPM, line))
    assert max(orders) <= trial.x.size + len(goals) + 1  # the beamlets, a threshold for each goal, and t


@settings(max_examples=5)
@given(seed=seeds)
def test_penalties_tail_means_and_other_convex_goals(seed):
    trial, t = Trial(seed), cp.Variable()
    (target, organ, body), goal = trial.dose.values(), goals_at()[0]
    penalty = 2 * cp.mean(cp.pos(51 - target)) + 0.3 * cp.mean(cp.pos(organ - 15))
    limits = [
        goal.limit(target, t),
        goal._replace(sign=1, tail=0.3, dose_gy=15).limit(organ, t),
        cp.pnorm(body, 4) / 43**0.25 <= 25 + 2 * t,
        target <= 58,
    ]
    optimum = least(t + penalty, limits, cp.CLARABEL)
    plan = trial.solved("""
        method = "cvar"
        structures.T.goals = { goal = "D80% >= 49 Gy", penalty = 2, threshold_gy = 51 }
        structures.T.limits = "Dmax <= 58 Gy"
        structures.O.goals = { goal = "MOH30% <= 15 Gy", penalty = 0.3 }
        structures.B.goals = { goal = "gEUD(4) <= 25 Gy", scale = 2 }
    """)
    assert plan.objective == close(optimum)


@pytest.mark.parametrize("solver", ["interior_point", "simplex"])
@pytest.mark.parametrize("goal", ["D80% >= 50 Gy", "Dmin >= 50 Gy"])
def test_with_nothing_to_hold_the_dose_down_there_is_no_optimum(solver, goal):
    plan = Trial(0).plan(f'{SLPM}\nsolver = "{solver}"\nstructures.T.goals = "{goal}"')
    assert plan.status == "unbounded" and "Add an upper limit" in plan.explanation


@pytest.mark.parametrize("goal", ["V5Gy <= 2 cc", "V5Gy <= 100 %", "V90Gy >= 0 %"])
def test_a_goal_that_no_dose_can_break_does_not_steer(goal):
    protocol = (
        f'{SLPM}\nstructures.T.goals = ["Dmin >= 50 Gy", "Dmax <= 54 Gy"]\nstructures.O.goals = "{goal}"'
    )
    plan = plan_for(tiny_case(T=[1], O=[0.5]), protocol)
    assert plan.details["t"] == [close(-2)] and all(check.met for check in plan.assessment.goals)


def test_a_goal_for_more_volume_than_there_is_is_refused():
    with pytest.raises(InputError, match=r'"V50Gy >= 3 cc".* only 1 cc'):
        plan_for(tiny_case(T=[1], O=[1]), 'structures.T.goals = "V50Gy >= 3 cc"')


def test_a_named_slpm_with_safeguards_takes_the_papers_steps():
    protocol = f'{SLPM}\nsafeguards = true\nstructures.T.goals = "Dmin >= 57 Gy"\n'
    guarded = plan_for(tiny_case(T=[1], Skin=[2]), protocol)
    assert guarded.details["t"] == [close(57 - 1.07 * 60 / 2)]
    own = plan_for(tiny_case(T=[1], Skin=[2]), protocol + 'structures.Skin.limits = "Dmax <= 120 Gy"')
    assert own.details["t"] == [close(-0.1)] and own.fluence == pytest.approx([57.1], rel=0.01)


def test_a_tie_break_that_is_cut_short_is_owned_up_to(monkeypatch):
    solve = Task.solve

    def hurried(task, problem, tolerance=None):
        if not problem.needs_proof:
            object.__setattr__(task, "settings", replace(task.settings, time_limit=0))
        return solve(task, problem, tolerance)

    monkeypatch.setattr(Task, "solve", hurried)
    plan = Trial(0).plan(as_protocol(goals_at(), CVAR))
    assert plan.status == "optimal" and "last solve" in plan.explanation
