import json

import numpy as np
import pytest
from typer.testing import CliRunner

from rtplugin.cli import app
from rtplugin.report.compared import read_result
from rtplugin.report.compared_checks import check_rows
from tests.converters.input_files import CT_Z, box, dose, write_ct, write_structures
from tests.converters.test_read_rtdose import write_dose
from tests.end_to_end.command import result_in, snapshot

GOALS = """
[structures.PTV]
goals = ["D95% <= 150 Gy", "Dmean <= 120 Gy"]  # nothing could be planned from these
"""


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def study(tmp_path):
    write_dose(tmp_path / "in/rd.dcm", (-1, 0, 0, 0, 1, 0))
    rois = [("PTV", (-4, 10, 2, 20)), ("=Skin<b>", (5, 10, 25, 20))]
    write_structures(tmp_path / "in/rs.dcm", [(n, [box(*sides, z) for z in CT_Z[1:3]]) for n, sides in rois])
    return tmp_path / "in"


def test_with_and_without_a_ct(study, tmp_path):
    (tmp_path / "goals.toml").write_text(GOALS)
    for name, more in ("bare", []), ("full", [write_ct(tmp_path / "ct"), "-p", tmp_path / "goals.toml"]):
        finished = invoke("dvh", study, *more, "-o", tmp_path / name)
        assert finished.exit_code == 0, finished.stderr
        result = result_in(tmp_path / name)
        assert result["structures"]["PTV"]["volume_cc"] == pytest.approx(0.3)
        assert result["structures"]["PTV"]["mean_gy"] == pytest.approx(dose(-1, 15, -0.25), abs=0.02)
        assert result["warnings"] == [
            "0.50 cc of =Skin<b> lie outside the dose grid, so their dose is unknown."
        ]
        assert result["files"] == ["dvh.csv", "report.html", "report.pdf", "scene.bin"]
        html = (tmp_path / name / "report.html").read_text()
        assert "Skin<b>" not in html and "secret" not in html + json.dumps(result) + finished.stderr
    assert [goal["met"] for goal in result["goals"]] == [True, False]
    levels, ptv, *_ = np.loadtxt(tmp_path / "full/dvh.csv", delimiter=",", skiprows=1).T
    assert np.interp(dose(-1, 15, -0.25), levels, ptv) == pytest.approx(50, abs=1)
    compared = invoke("compare", tmp_path / "bare", tmp_path / "full", "-o", tmp_path / "both")
    assert compared.exit_code == 0 and "Warning" not in compared.stderr


def test_a_protocol_needs_no_flag_and_an_undefined_limit_is_never_met(study, tmp_path):
    (tmp_path / "goals.csv").write_text("Structure,Goal,Kind\nPTV,D5cc >= 1 Gy,limit\nPTV,D50% >= 1 Gy,limit")
    finished = invoke("dvh", tmp_path / "goals.csv", study, "-o", tmp_path / "out")
    assert finished.exit_code == 0, finished.stderr
    undefined, defined = result_in(tmp_path / "out")["limits"]
    assert (undefined["value"], undefined["met"], defined["met"]) == (None, False, True)
    assert "undefined" in finished.output and "only 0.3 cc" in finished.stderr
    rows = check_rows([read_result(tmp_path / "out", "a")], "limits")
    assert rows[0][2].text == "✗ undefined"


@pytest.mark.parametrize("command", [["plan"], ["dvh"], ["angles", "--beams", 3]])
def test_every_command_finds_the_protocol_among_its_inputs(study, tmp_path, command):
    for name in ("a.toml", "b.txt"):
        (tmp_path / name).write_text("[structures.PTV]\ndose = [4000, 5000, 6000]")
    arguments = [*command, study, tmp_path / "b.txt", "-o", tmp_path / "out"]
    assert "cGy" in invoke(*arguments).stderr
    assert "both protocols" in " ".join(invoke(*arguments, "-p", tmp_path / "a.toml").stderr.split())


def test_a_good_file_of_another_kind_is_not_called_damaged(study, tmp_path):
    (tmp_path / "notes.txt").write_text("Planned on Monday")
    np.savez(tmp_path / "other.npz", a=[1])
    for name in ("notes.txt", "other.npz"):
        message = invoke("inspect", study, tmp_path / name).stderr
        assert name in message and "damaged" not in message


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda study: (study / "rd.dcm").unlink(), "Add the RTDOSE"),
        (lambda study: (study / "rs.dcm").unlink(), "Add the RTSTRUCT"),
        (lambda study: write_dose(study / "rd.dcm", DoseUnits="RELATIVE"), "rd.dcm is no absolute dose"),
        (lambda study: write_dose(study / "rd.dcm", FrameOfReferenceUID="1.9"), "frame of reference"),
        (lambda study: write_dose(study / "other.dcm"), "--select"),
    ],
)
def test_refusals(study, tmp_path, spoil, message):
    spoil(study)
    finished = invoke("dvh", study, "-o", tmp_path / "out")
    assert finished.exit_code == 2 and message in finished.stderr
    assert not (tmp_path / "out").exists()


def test_a_plan_is_not_replaced_by_its_own_report(study):
    (study / "rd.dcm").rename(study / "rtdose.dcm")
    (study / "result.json").write_text('{"files": ["rtdose.dcm"], "versions": {"rtplugin": "1"}}')
    before = snapshot(study)
    finished = invoke("dvh", study, "-o", study, "--overwrite")
    assert finished.exit_code == 2 and "holds a plan" in finished.stderr
    assert snapshot(study) == before


def test_select_on_the_command_line(study):
    write_structures(study / "other.dcm", [("Other", [box(0, 10, 2, 20, z) for z in CT_Z])])
    assert invoke("inspect", study).exit_code == 2
    assert list(
        json.loads(invoke("inspect", study, "--json", "--select", "other.dcm").stdout)["structures"]
    ) == ["Other"]
