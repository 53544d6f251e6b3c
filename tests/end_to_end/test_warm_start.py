import numpy as np
import pytest

import rtplugin
from tests.end_to_end.command import DICOM, MATRIX, PROTOCOL, result_in, run
from tests.rtplugin.methods.tiny import plan_for, tiny_case


def test_an_edited_protocol_reaches_the_same_optimum_in_place(earlier_result, tmp_path):
    edited = tmp_path / "edited.toml"
    edited.write_text(PROTOCOL.read_text().replace("[42, 51, 58]", "[43, 51, 58]"))
    finished = run(
        "plan",
        DICOM,
        MATRIX,
        "-p",
        edited,
        "-o",
        earlier_result,
        "--overwrite",
        "--warm-start",
        earlier_result,
    )
    assert finished.returncode == 0, finished.stderr
    case, protocol, cold_steps, warm_steps = (
        rtplugin.load_case(DICOM, MATRIX),
        rtplugin.load_protocol(edited),
        [],
        [],
    )
    cold = rtplugin.optimize(case, protocol, progress=cold_steps.append)
    assert result_in(earlier_result)["objective"] == pytest.approx(cold.objective, rel=2e-6)
    rtplugin.optimize(case, protocol, warm_start=cold, progress=warm_steps.append)
    assert len(warm_steps) < len(cold_steps) / 2


@pytest.mark.parametrize(
    "protocol", ["structures.T.dose = [40, 50, 60]", 'structures.T.goals = "D95% >= 50 Gy"']
)
@pytest.mark.parametrize("weights", [[0.0, 0.0], [1e9, 0.0]])
def test_a_useless_start_does_no_harm(tmp_path, protocol, weights):
    case = tiny_case(T=[[1, 0.5], [0.4, 1], [1, 1]])
    np.save(tmp_path / "fluence.npy", weights)
    plan = plan_for(case, protocol, warm_start=tmp_path)
    assert plan.is_solved and plan.objective == pytest.approx(plan_for(case, protocol).objective, rel=1e-5)


@pytest.mark.parametrize(
    ("weights", "phrase"),
    [(None, "missing"), ([1.0, 2.0], "2 weights"), ([np.nan], "no numbers"), (np.array([{}]), "damaged")],
)
def test_refusals(tmp_path, weights, phrase):
    if weights is not None:
        np.save(tmp_path / "fluence.npy", weights)
    with pytest.raises(rtplugin.InputError, match=phrase):
        plan_for(tiny_case(T=[1]), "structures.T.dose = [40, 50, 60]", warm_start=tmp_path)
