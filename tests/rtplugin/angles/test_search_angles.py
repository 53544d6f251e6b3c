"""Whole searches, with real solves inside."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest

import rtplugin
from benchmarks import angles
from benchmarks.angles import PROTOCOL
from rtplugin.angles.candidates import candidates_for
from rtplugin.angles.trial import Trial
from rtplugin.methods.task import Task
from rtplugin.protocol.load import parse_protocol
from rtplugin.protocol.requests import Aim
from tests.end_to_end.command import DICOM, MATRIX
from tests.rtplugin.batch.cohorts import blank_report

phantom = cache(angles.phantom)
BEAMS = 'beams = { kernel = "exponential", beamlet_mm = 40, margin_mm = 0, grid_mm = 10 }\n'
DOSES = "structures.Tumour.dose = [30, 50, 60]\nstructures.Tissue.dose = [0, 0, 10, 70]\n"
GOALS = 'structures.Tumour.goals = "D95% >= 50 Gy"\nstructures.Tissue.goals = "D20% <= 15 Gy"\n'
LIMITS = 'structures.Tumour.limits = "Dmin >= 50 Gy"\nstructures.Tissue.limits = "Dmax <= 40 Gy"\n'
PROTOCOLS = {
    "surprise": BEAMS + DOSES + "fluence.smoothness = 1e-5",
    "possibilistic": f'method = "possibilistic"\n{BEAMS}{DOSES}',
    "flexible": f'method = "flexible"\n{BEAMS}{DOSES}',
    "weighted": PROTOCOL,
    "elastic": f'method = "elastic"\n{BEAMS}{LIMITS}',
    "cvar": f'method = "cvar"\nuncertainty.delta = 0.05\n{BEAMS}{GOALS}',
    "slpm": f'method = "slpm"\nsafeguards = true\nsteps = 2\n{BEAMS}{GOALS}',
}


def with_gantry(protocol, gantry):
    return replace(protocol, beams=replace(protocol.beams, aims=tuple(map(Aim, gantry))))


@pytest.mark.parametrize("method", PROTOCOLS)
def test_the_estimate_is_near_the_full_optimum_under_every_method(method):
    protocol = parse_protocol(PROTOCOLS[method])
    candidates, [even] = candidates_for(phantom(), protocol, 3, [])
    trial = Trial(candidates, protocol, even)
    trial(even)  # so that the next has a warm start
    full = rtplugin.optimize(phantom(), with_gantry(protocol, (10, 120, 255)), tolerance=1e-3, threads=1)
    assert (full.method, full.status) == (method, "optimal")
    assert trial((10, 120, 255)) == pytest.approx(full.objective, rel=0.06)


def test_the_result_beats_equispaced_beams_and_is_the_plan_of_its_angles():
    protocol = parse_protocol(PROTOCOLS["possibilistic"])
    found = rtplugin.search_angles(phantom(), protocol, 2, evaluations=15, threads=1)
    again, even = (
        rtplugin.optimize(phantom(), with_gantry(protocol, gantry), threads=1)
        for gantry in (found.details["gantry"], (0, 180))
    )
    assert found.status == "optimal" and found.gap <= 1e-6 and found.details["evaluations"] == 15
    assert found.objective == again.objective < even.objective == found.details["equispaced_objective"]


def test_a_misled_search_still_returns_the_best_start(monkeypatch):
    monkeypatch.setattr(Trial, "__call__", lambda self, choice, seconds: np.ptp(choice))  # wants them bunched
    protocol = parse_protocol(PROTOCOLS["possibilistic"])
    found = rtplugin.search_angles(phantom(), protocol, 3, evaluations=200, threads=1)
    assert found.details["gantry"] == [0, 120, 240]


def test_a_search_that_finds_no_plan_says_so():
    protocol = parse_protocol(PROTOCOL + 'structures.Tissue.limits = "Dmax <= 5 Gy"')
    found = rtplugin.search_angles(phantom(), protocol, 2, evaluations=2, threads=1)
    assert found.status == "infeasible" and found.conflicts and "nothing to go by" in found.warnings[-1]


def test_goals_alone_are_judged_by_the_quick_search(monkeypatch):
    protocol = parse_protocol(
        BEAMS + GOALS.replace('"D20% <= 15 Gy"', '{ goal = "D20% <= 15 Gy", scale = 1.01 }')
    )  # to share
    sets = [(10, 120, 255), (0, 10, 20)]
    full = [rtplugin.optimize(phantom(), with_gantry(protocol, s), tolerance=1e-2, threads=1) for s in sets]
    candidates, [even] = candidates_for(phantom(), protocol, 3, [])
    trial = Trial(candidates, protocol, even)
    monkeypatch.setattr(Task, "solve", lambda *_: pytest.fail("an interior-point solve"))
    trial(even)
    assert [trial(each) for each in sets] == pytest.approx([plan.objective for plan in full], rel=0.15)


@pytest.mark.parametrize(("limit", "solves"), [(100, 4), (30, 2), (11, 1)])
def test_the_time_limit_covers_the_closing_solves(monkeypatch, limit, solves):
    """On a clock by which a trial takes 1 s, and a full solve 10."""
    protocol, clock, spent = parse_protocol(PROTOCOLS["possibilistic"]), [0.0], []
    plan = rtplugin.optimize(phantom(), with_gantry(protocol, (0, 120, 240)), threads=1)

    def trial(self, choice, seconds):
        clock[0] += min(1, seconds)
        return -len(spent) - clock[0]

    def optimize(self, protocol, time_limit, **_):
        spent.append(min(8, time_limit))
        clock[0] += 2 + spent[-1]
        return replace(plan, solve_seconds=spent[-1])

    for module in ("search", "cache"):
        monkeypatch.setattr(f"rtplugin.angles.{module}.clock", lambda: clock[0])
    monkeypatch.setattr(Trial, "__call__", trial)
    monkeypatch.setattr(rtplugin.Planner, "optimize", optimize)
    found = rtplugin.search_angles(phantom(), protocol, 3, time_limit=limit, threads=1)
    assert 0.7 * limit < clock[0] <= limit and len(spent) == solves and found.fluence is not None


def test_a_plan_that_was_cut_short_does_not_win_a_tie(monkeypatch):
    protocol = parse_protocol(PROTOCOLS["possibilistic"])
    plan = rtplugin.optimize(phantom(), with_gantry(protocol, (0, 120, 240)), threads=1)
    first, later = [plan], replace(plan, status="time_limit", objective=plan.objective * (1 - 1e-7))
    monkeypatch.setattr(Trial, "__call__", lambda _, choice, seconds: -sum(choice))
    monkeypatch.setattr(rtplugin.Planner, "optimize", lambda *_, **__: first.pop() if first else later)
    assert rtplugin.search_angles(phantom(), protocol, 3, evaluations=5, threads=1).is_solved


def test_a_limit_too_short_for_any_plan_gives_way(monkeypatch):
    monkeypatch.setattr("rtplugin.angles.search.LEAST_SOLVE_SECONDS", 0.002)
    found = rtplugin.search_angles(phantom(), parse_protocol(PROTOCOL), 3, time_limit=1e-9, threads=1)
    assert found.fluence is not None and all(check.met for check in found.assessment.limits)
    assert found.details["gantry"] == [0, 120, 240] and "hardly searched" in found.warnings[-1]


@pytest.mark.parametrize("options", [{"beams": "3"}, {"beams": 2.5}, {"beams": [0, 90]}, {"time_limit": "9"}])
def test_an_argument_of_the_wrong_kind_is_named(options):
    with pytest.raises(TypeError, match="must be whole numbers"):
        rtplugin.search_angles(phantom(), parse_protocol(PROTOCOL), **{"beams": 3} | options)


def test_missing_scenarios_are_refused_before_the_search():
    protocol = parse_protocol(f'method = "cvar"\nuncertainty.scenarios = true\n{BEAMS}{GOALS}')
    with pytest.raises(rtplugin.InputError, match="no scenarios"):
        candidates_for(phantom(), protocol, 3, [])


def test_the_best_subset_of_a_matrix_is_that_of_an_exhaustive_search(tmp_path, monkeypatch):
    monkeypatch.setattr("rtplugin.report.files.write_report", blank_report)
    case = rtplugin.load_case(DICOM, MATRIX)
    doses = {"PTV": {"dose": [40, 50, 60]}, "SpinalCord": {"dose": [0, 0, 15, 45]}}
    case = replace(
        case, beams=case.beams[1:5], structures=tuple(s for s in case.structures if s.name in doses)
    )
    protocol = {"method": "possibilistic", "structures": doses}
    objectives = {}
    for pair in combinations(case.beams, 2):
        is_open = np.isin(np.arange(400), [column for beam in pair for column in beam.columns])
        shut = replace(case.influence, held=case.influence.matrix.multiply(is_open).tocsr())
        plan = rtplugin.optimize(replace(case, influence=shut), protocol, tolerance=1e-4, threads=1)
        objectives[tuple(beam.gantry_deg for beam in pair)] = plan.objective

    found = rtplugin.search_angles(case, protocol, 2, tolerance=1e-4, threads=1)
    assert tuple(found.details["gantry"]) == min(objectives, key=objectives.get)
    assert found.objective == pytest.approx(min(objectives.values()), rel=1e-3)
    dose = 25 * case.influence.matrix @ found.fluence
    np.testing.assert_allclose(found.assessment.dose.values_zyx.ravel(), dose, atol=1e-6)
    found.save(tmp_path, beam_doses=True)
    assert len(list((tmp_path / "beams").iterdir())) == 2


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        ({"beams": 0}, {}, "1 to 72"),
        ({"search": "asad"}, {}, "Did you mean"),
        ({"step_deg": 10}, {}, "no steps to set"),
        ({"time_limit": 0}, {}, "above 0"),
        ({"search": "SA", "step_deg": np.inf}, {}, "finite"),
        ({"seed": -1}, {}, "0 or more"),
        ({}, {"aims": (Aim(0), Aim(90, 20))}, "turns only the gantry"),
    ],
)
def test_what_cannot_be_searched_is_refused(options, keys, message):
    protocol = parse_protocol(PROTOCOL)
    with pytest.raises(rtplugin.InputError, match=message):
        rtplugin.search_angles(
            phantom(), replace(protocol, beams=replace(protocol.beams, **keys)), **{"beams": 3} | options
        )


def test_ranked_goals_keep_their_order_in_the_plan_of_a_search():
    ranked = GOALS.replace('"D95% >= 50 Gy"', '{ goal = "D95% >= 50 Gy", priority = 1 }')
    found = rtplugin.search_angles(phantom(), parse_protocol(BEAMS + ranked), 3, evaluations=3, threads=1)
    assert (found.method, found.status, found.wishlist[0].met) == ("wishlist", "locally_optimal", True)
    even = rtplugin.optimize(phantom(), with_gantry(found.protocol, (0, 120, 240)), threads=1)
    assert found.wishlist[1].reached <= even.wishlist[1].reached
