from pathlib import Path

import pytest

import rtplugin
from rtplugin.model import matrix as model
from rtplugin.protocol.load import parse_protocol
from tests.rtplugin.methods.goals import as_protocol, goals_at
from tests.rtplugin.methods.tiny import tiny_case
from tests.rtplugin.methods.trial import Trial, close

DOSES = "structures.T.dose = [30, 50, 70]\nstructures.O.dose = [0, 0, 10, 70]"
LIMITS = (
    'structures.T.limits = ["Dmin >= 40 Gy", "Dmax <= 60 Gy"]\nstructures.O.objectives.minimize = "Dmean"'
)
PROTOCOLS = {
    "surprise": DOSES,
    "flexible": f'method = "flexible"\n{DOSES}',
    "possibilistic": f'method = "possibilistic"\n{DOSES}',
    "weighted": LIMITS,
    "cvar": as_protocol(goals_at(-10), 'method = "cvar"'),
    "goals": as_protocol(goals_at(10)),
}


@pytest.fixture
def packings(monkeypatch):
    made, packed = [], model.Packed
    monkeypatch.setattr(model, "Packed", lambda *arguments: made.append(packed(*arguments)) or made[-1])
    return made


def test_the_matrix_is_packed_once_and_each_optimum_is_that_of_a_cold_solve(packings):
    case = Trial(2).case
    edits = [(text, text.replace("10,", "11,").replace("40 ", "44 ")) for text in PROTOCOLS.values()]
    protocols = [parse_protocol(text) for pair in edits for text in pair]
    planner = rtplugin.Planner(case)
    plans = [planner.optimize(protocol) for protocol in protocols]
    assert len(packings) == 1 and {plan.status for plan in plans} == {"optimal"}
    cold = [rtplugin.optimize(case, p).objective for p in protocols]
    assert [plan.objective for plan in plans[:-2]] == [*map(close, cold[:-2])]
    # The worst miss of goals is not what their last solve lowers, so it agrees only as the weights do.
    assert [plan.objective for plan in plans[-2:]] == pytest.approx(cold[-2:], abs=1e-4)


def test_a_plan_follows_an_infeasible_one():
    planner = rtplugin.Planner(Trial(2).case)
    texts = [LIMITS, LIMITS.replace("60 Gy", "40.1 Gy"), LIMITS]
    first, second, third = (planner.optimize(parse_protocol(text)) for text in texts)
    assert second.status == "infeasible" and third.objective == close(first.objective)


def test_beams_are_computed_again_only_when_they_or_their_target_change(packings):
    planner = rtplugin.Planner(rtplugin.load_case(Path(__file__).parents[2] / "sample_data/dicom"))
    text = "beams = { gantry = [0, 120], beamlet_mm = 20, grid_mm = 10 }\nstructures.PTV.dose = [1, 50, 99]"
    counts = []
    for edit in [("", ""), ("50", "55"), ("120", "90"), ("PTV", "Heart")]:
        text = text.replace(*edit)
        plan = planner.optimize(parse_protocol(text), tolerance=1e-2)
        counts.append(len(packings))
    assert counts == [1, 1, 2, 3] and [beam.gantry_deg for beam in plan.case.beams] == [0, 90]
    assert sum("generic" in warning for warning in plan.warnings) == 1


def test_the_last_plans_bounds_on_the_weights_do_not_linger():
    planner = rtplugin.Planner(tiny_case(T=[[1, 0.2], [0.2, 1]], O=[0.5, 0.1]))
    statuses = [
        planner.optimize(parse_protocol(f"fluence.max = {top}\n{LIMITS}")).status for top in (1000, 20)
    ]
    assert statuses == ["optimal", "infeasible"]


def test_a_plan_follows_one_that_ran_out_of_time():
    planner, protocol = rtplugin.Planner(Trial(2).case), parse_protocol(PROTOCOLS["goals"])
    assert planner.optimize(protocol, time_limit=0).status == "time_limit"
    assert planner.optimize(protocol).status == "optimal"


@pytest.mark.parametrize("method", ["flexible", "weighted", "cvar"])
def test_a_linear_model_takes_fewer_iterations_from_its_last_optimum(method):
    planner, protocol = rtplugin.Planner(Trial(2).case), parse_protocol(PROTOCOLS[method])
    cold, warm = planner.optimize(protocol), planner.optimize(protocol)
    assert warm.iterations < cold.iterations and warm.objective == close(cold.objective)
