"""Whole searches, with real solves inside."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import rtplugin
from benchmarks.angles import PROTOCOL, phantom
from rtplugin.angles.setup import candidates_for
from rtplugin.angles.trial import Trial
from rtplugin.protocol.load import parse_protocol
from tests.end_to_end.command import DICOM, MATRIX, SAMPLE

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
    return replace(protocol, beams=replace(protocol.beams, gantry_deg=tuple(gantry)))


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
    protocol = parse_protocol(PROTOCOL)
    found = rtplugin.search_angles(phantom(), protocol, 3, evaluations=15, threads=1)
    again, even = (
        rtplugin.optimize(phantom(), with_gantry(protocol, gantry), threads=1)
        for gantry in (found.details["gantry"], (0, 120, 240))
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


def test_a_search_that_had_no_time_says_so():
    found = rtplugin.search_angles(phantom(), parse_protocol(PROTOCOL), 3, time_limit=1e-9, threads=1)
    assert found.details["gantry"] == [0, 120, 240] and "The time ran out" in found.warnings[-1]


def test_missing_scenarios_are_refused_before_the_search():
    protocol = parse_protocol(f'method = "cvar"\nuncertainty.scenarios = true\n{BEAMS}{GOALS}')
    with pytest.raises(rtplugin.InputError, match="no scenarios"):
        candidates_for(phantom(), protocol, 3, [])


def test_the_best_subset_of_a_matrix_is_that_of_an_exhaustive_search(tmp_path):
    case = rtplugin.load_case(DICOM, MATRIX)
    case = replace(case, beams=case.beams[1:5])
    protocol = parse_protocol('method = "possibilistic"\n' + (SAMPLE / "minimal.toml").read_text())
    objectives = {}
    for pair in combinations(case.beams, 2):
        is_open = np.isin(np.arange(400), [column for beam in pair for column in beam.columns])
        shut = replace(case.influence, matrix=case.influence.matrix.multiply(is_open).tocsr())
        plan = rtplugin.optimize(replace(case, influence=shut), protocol, tolerance=1e-4, threads=1)
        objectives[tuple(beam.gantry_deg for beam in pair)] = plan.objective

    found = rtplugin.search_angles(case, protocol, 2, threads=1)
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
        ({}, {"gantry_deg": (0, 90), "couch_deg": (0, 20)}, "one `couch` angle"),
    ],
)
def test_what_cannot_be_searched_is_refused(options, keys, message):
    protocol = parse_protocol(PROTOCOL)
    with pytest.raises(rtplugin.InputError, match=message):
        rtplugin.search_angles(
            phantom(), replace(protocol, beams=replace(protocol.beams, **keys)), **{"beams": 3} | options
        )
