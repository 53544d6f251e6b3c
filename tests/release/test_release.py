"""What the manual of release c648a62 shows keeps working, and what releases wrote still opens whole.

Never write `stored/` again: users have files like these. The surfaces and the machines are of c648a62, and
the rest of 4a860fc or an earlier commit. `result/` and the surfaces lack only their large `report.html`.
`robust/` is the numbers of a plan under uncertainty.
"""

import json
import runpy
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pydicom
import pytest
import typer
from typer.testing import CliRunner

import rtplugin
from rtplugin.cli import app
from rtplugin.machine.machine import load_machine
from rtplugin.report.compared import read_result
from rtplugin.report.compared_checks import measured
from rtplugin.report.dose_sections import STATISTICS
from tests.converters.case_file.cases import assert_same, full_case, without_history
from tests.end_to_end.command import result_in
from tests.rtplugin.batch.cohorts import blank_report

STORED = Path(__file__).with_name("stored")
SOLVING = "--tolerance --time-limit --threads --dose-bits --ct-planes --beam-doses -o --output --overwrite"
FLAGS = {
    "demo": "-o --output --overwrite",
    "plan": f"{SOLVING} -p --protocol --select --warm-start --wishlist --trots",
    "pareto": "-o --output --overwrite -p --protocol --select --plans --error --time-limit --threads",
    "mix": "-o --output --overwrite --dose-bits --ct-planes --beam-doses",
    "angles": f"{SOLVING} -p --protocol --select --beams --search --evaluations --seed --step "
    "--uniform-steps",
    "inspect": "--json --protocol --select",
    "dvh": "-o --output --overwrite -p --protocol --select --sum-plans",
    "convert": "-o --output --overwrite --to --no-problem --select",
    "compare": "-o --output --overwrite",
    "batch": f"{SOLVING} --scheduler --timeout --workers",
    "send": "--host --port --ae-title --calling-ae-title --timeout",
}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    Path("result/report.html").write_text("left out")


def command(line):
    finished = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert finished.exit_code == 0, finished.output


def keys(value, place=""):
    if isinstance(value, list):
        return {key for each in value for key in keys(each, place)}
    items = value.items() if isinstance(value, dict) else ()
    return {place} | {key for name, each in items for key in keys(each, f"{place}.{name}")}


def test_the_script_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(STORED.with_name("script.py")))


@pytest.mark.parametrize("name", FLAGS)
def test_every_flag_is_still_there(name):
    options = typer.main.get_command(app).commands[name].params
    assert set(FLAGS[name].split()) <= {flag for option in options for flag in option.opts}


def test_a_case_file_with_every_field_is_read_whole():
    case = rtplugin.load_case(STORED / "every_field.h5")
    assert_same(without_history(case), without_history(full_case("scattered")))


def test_the_dicom_of_a_result_holds_its_dose_and_structures():
    case, exported = rtplugin.load_case(STORED / "case.h5"), rtplugin.load_case(STORED / "result")
    expected_gy = 25 * case.influence.matrix @ np.load(STORED / "result/fluence.npy")
    assert exported.dose.grid.coincides_with(case.influence.grid)
    assert exported.dose.values_zyx.ravel() == pytest.approx(expected_gy, abs=0.005)
    volumes_cc = {each.name: each.shape.volume_cc for each in exported.structures}
    assert volumes_cc == pytest.approx({"PTV": 0.72, "Cord": 0.48, "Body": 13.44})


def test_worst_cases_and_histograms_are_read():
    result = read_result(STORED / "robust", "old")
    goal = result.record.goals[0]
    assert (goal.structure, goal.text, goal.met) == ("PTV", "D95% >= 49 Gy", False)
    assert (goal.value, goal.worst) == pytest.approx((49.30, 48.31), abs=0.005)
    assert measured(result, "PTV", STATISTICS["D95%"]) == pytest.approx(49.30, abs=0.055)


def test_a_result_is_a_warm_start_and_is_replaced_by_one_with_all_its_fields(stored):
    Path("result/notes.txt").write_text("mine")
    command("plan case.h5 -p protocol.toml -o result --warm-start result --overwrite")
    old, new = result_in(STORED / "result"), result_in(Path("result"))
    assert keys(old) <= keys(new) and set(old["files"]) <= set(new["files"])
    assert new["objective"] == pytest.approx(old["objective"], rel=1e-5) and not new["warnings"]
    assert np.load("result/fluence.npy") == pytest.approx(np.load(STORED / "result/fluence.npy"), abs=0.01)
    assert Path("result/notes.txt").read_text() == "mine"
    assert Path("result/report.html").read_bytes() != b"left out"


def test_results_are_compared_in_place_of_a_comparison(stored):
    command("compare result robust -o comparison --overwrite")
    old, new = (json.loads((place / "comparison/comparison.json").read_bytes()) for place in (STORED, Path()))
    assert keys(old) <= keys(new) and new["plans"] == ["result", "robust"]
    assert "48.04 Gy" in Path("comparison/report.html").read_text(encoding="utf-8")


def test_a_surface_is_mixed_as_it_was_and_on_its_patient(stored, monkeypatch):
    monkeypatch.setattr("rtplugin.report.files.write_report", blank_report)
    command("mix pareto 0=0.25 2=0.75 -o mix")
    result, dose = result_in(Path("mix")), pydicom.dcmread("mix/rtdose.dcm")
    means_gy = [result["structures"][name]["mean_gy"] for name in ("PTV", "Cord")]
    assert [*means_gy, result["goals"][0]["value"]] == pytest.approx([49.1908, 2.5701, 19.4634], abs=1e-3)
    image = pydicom.dcmread("result/dicom/ct_0001.dcm")
    assert (dose.PatientID, dose.FrameOfReferenceUID) == (image.PatientID, image.FrameOfReferenceUID)
    assert not Path("mix/dicom").exists()


def test_a_surface_of_computed_beams_keeps_its_beamlets_and_gets_their_final_dose():
    """Its protocol leaves the sizes of beamlets and voxels to the defaults, and it had a pencil-beam dose."""
    surface = rtplugin.load_surface(STORED / "pareto_beams")
    plan = surface.mix({1: 1})
    assert plan.fluence == pytest.approx(np.load(STORED / "pareto_beams/fluences.npy")[1])
    assert plan.dose.GetSpacing() == pytest.approx((4, 4, 4))
    assert surface.values[1, 1] == pytest.approx(plan.metric("Cord", "Dmean"))
    assert plan.metric("PTV", "Dmean") == pytest.approx(50, rel=0.1)
    assert "Compute the surface again" in " ".join(plan.warnings) and "No plan is" not in plan.explanation


@pytest.mark.parametrize(
    ("file", "name", "first_edges_mm", "mu_per_minute"),
    [
        ("machine.toml", "Bunker 2", [-45, -35, -25, -15, -10], 400),
        ("machine_like.toml", "Bunker 3", [-110, -105], 1400),
    ],
)
def test_a_machine_file_is_read_whole(file, name, first_edges_mm, mu_per_minute):
    machine, typed = load_machine(STORED / file), tomllib.loads((STORED / file).read_text())
    assert (machine.name, machine.mu_per_minute) == (name, mu_per_minute)
    assert machine.boundaries_mm[: len(first_edges_mm)].tolist() == first_edges_mm
    assert all(getattr(machine, key) == value for key, value in typed.items() if key != "like")
