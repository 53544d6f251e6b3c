import json

import pydicom
import pytest

import rtplugin
from rtplugin_converters.dicom.export import write_study
from tests.converters.rtplans import beam, write_plan
from tests.end_to_end.command import result_in, snapshot
from tests.rtplugin.cli.test_dvh import invoke
from tests.rtplugin.delivery.linac import phantom


@pytest.fixture
def study(tmp_path):
    header = write_study(phantom(), tmp_path / "in").header
    stated = {key: header[key].value for key in ("FrameOfReferenceUID", "PatientID")}
    write_plan(tmp_path / "in/rp.dcm", fractions=5, SOPInstanceUID="1.2.77", **stated)
    return tmp_path / "in"


def test_dvh_points_to_dose_which_writes_what_dvh_reads(study, tmp_path):
    out, goals = tmp_path / "out", tmp_path / "goals.toml"
    goals.write_text('structures.PTV.goals = ["Dmean >= 9 Gy"]')
    assert "`rtplugin dose`" in invoke("dvh", study, "-o", out).stderr
    assert json.loads(invoke("inspect", study, "--json").stdout)["plans"][0]["beams"][0]["mu"] == 100
    for more in ([], ["--overwrite"]):
        finished = invoke("dose", study, goals, "--machine", "Agility", "--grid-mm", 5, "-o", out, *more)
        assert finished.exit_code == 0, finished.stderr
    result, stored = result_in(out), pydicom.dcmread(out / "rtdose.dcm")
    assert result["files"] == ["dvh.csv", "report.html", "report.pdf", "rtdose.dcm", "scene.bin"]
    assert (result["fractions"], result["details"], result["goals"][0]["met"]) == (
        5,
        {"machine": "Agility"},
        0,
    )
    assert stored.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == "1.2.77"
    assert stored.PixelSpacing == [5, 5] and len(stored.DVHSequence) == 3
    rtplugin.evaluate(rtplugin.load_case(study, out)).save(tmp_path / "again")
    again = result_in(tmp_path / "again")
    assert again["structures"]["PTV"] == pytest.approx(result["structures"]["PTV"], abs=1e-3)
    assert again["fractions"] == 5 and "rtdose.dcm" not in again["files"]
    before = snapshot(out)
    assert "never replaces" in invoke("dvh", study, out, "-o", out, "--overwrite").stderr
    assert snapshot(out) == before


def test_a_refusal_writes_nothing_and_inspect_tells_of_it(study, tmp_path):
    write_plan(study / "rp.dcm", [beam(NumberOfWedges=1)])
    finished = invoke("dose", study, "-o", tmp_path / "out")
    assert finished.exit_code == 2 and "rp.dcm: beam 1 has a wedge" in finished.stderr
    assert not (tmp_path / "out").exists() and "wedge" in invoke("inspect", study).stdout


def test_the_oesophagus_is_covered_evenly_by_its_eclipse_plan(unpacked):
    """The clinic's beam and calibration are not known, so the level is only near the prescription."""
    case = rtplugin.load_case(unpacked("sites/oesophagus.tar.xz") / "dicom")
    computed = rtplugin.compute_dose(case, grid_mm=5)
    least_gy, most_gy = (computed.metric("PTV4140", each) for each in ("D95%", "D2%"))
    assert least_gy == pytest.approx(41.4, rel=0.04) and most_gy < 1.11 * least_gy
