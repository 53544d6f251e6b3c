"""OpenKBP's patient 305 at full size, from its files to the report, read back by pydicom and by `dvh`."""

from pathlib import Path

import pydicom
import pytest

from tests.end_to_end.command import result_in, run

PROTOCOL = Path(__file__).parents[2] / "examples/head_and_neck_goals.toml"


def test_every_goal_is_met_with_a_proof_and_no_hot_spot(unpacked, tmp_path):
    finished = run("plan", unpacked("openkbp/pt_305.tar.xz"), "-p", PROTOCOL, "-o", tmp_path / "out")
    assert finished.returncode == 0 and "of 10 goals met" in finished.stderr, finished.stderr
    plan, dose = result_in(tmp_path / "out"), pydicom.dcmread(tmp_path / "out/rtdose.dcm")
    assert (plan["method"], plan["status"]) == ("slpm", "optimal") and plan["gap"] <= 1e-6
    assert [goal["met"] for goal in plan["goals"]] == [True] * 10 and plan["details"]["t"][-1] <= 0
    assert 70 < dose.pixel_array.max() * dose.DoseGridScaling <= 84
    assert plan["structures"]["PTV70"]["mean_gy"] == pytest.approx(70, abs=1)

    assert run("dvh", tmp_path / "out", "-p", PROTOCOL, "-o", tmp_path / "read").returncode == 0
    read = result_in(tmp_path / "read")
    assert [goal["met"] for goal in read["goals"]] == [True] * 10
    assert [g["value"] for g in read["goals"]] == pytest.approx([g["value"] for g in plan["goals"]], abs=0.05)
    for name, statistics in plan["structures"].items():
        assert read["structures"][name] == pytest.approx(statistics, abs=0.05)


def test_the_means_of_a_later_rank_are_lowered_while_the_earlier_rank_keeps_its_gain(unpacked, tmp_path):
    ranked = PROTOCOL.with_name("head_and_neck_wishlist.toml")
    finished = run("plan", unpacked("openkbp/pt_305.tar.xz"), "-p", ranked, "-o", tmp_path)
    assert finished.returncode == 0, finished.stderr
    goals = result_in(tmp_path)["goals"]
    assert [goal["met"] for goal in goals] == [True] * 10
    values = {goal["structure"]: goal["value"] for goal in goals}
    assert max(values["Brainstem"], values["SpinalCord"]) < 16
    assert max(values["Larynx"], values["LeftParotid"]) < 14  # both have 18 Gy before their rank's turn
