import csv
import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from rtplugin_converters.dicom.export import write_study
from tests.converters.dicom.export.specimens import complaints, run
from tests.rtplugin.output.made_plans import infeasible_plan, made_plan

REPORTS = {"report.html", "report.pdf", "result.json"}
DOSE_FILES = {"scene.bin", "dvh.csv", "fluence.npy", "rtdose.dcm", "rtplan.dcm"}


def names(folder):
    return {path.name for path in folder.iterdir()}


def record(folder):
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "out"
    made_plan(details={"t": np.array([1.5, np.nan]), "steps": np.int64(2)}).save(folder)
    return folder


def test_the_folder_is_complete_and_valid(saved, tool):
    assert names(saved) == REPORTS | DOSE_FILES | {"dicom"}
    assert names(saved.parent) == {"out"}
    np.testing.assert_array_equal(np.load(saved / "fluence.npy"), np.arange(24))
    assert complaints(tool, saved) == []


def test_result_is_strict_json_without_identity_or_paths(saved):
    result = record(saved)
    assert (result["format_version"], result["status"], result["fractions"]) == (1, "optimal", 25)
    assert result["details"] == {"t": [1.5, None], "steps": 2}
    assert [(goal["goal"], goal["met"]) for goal in result["goals"]] == [
        ("D95% >= 20 Gy", True),
        ("V40Gy <= 10%", False),
    ]
    assert result["limits"][0]["value"] == result["structures"]["Wedge"]["max_gy"]
    patient_id = pydicom.dcmread(saved / "rtdose.dcm").PatientID
    for name in ("result.json", "report.html"):
        text = (saved / name).read_text(encoding="utf-8")
        assert not any(secret in text for secret in (patient_id, "/home/someone", str(saved)))


def test_csv_and_dvh_module_agree_with_the_mean_dose(saved):
    table, structures = (
        np.genfromtxt(saved / "dvh.csv", delimiter=",", names=True),
        record(saved)["structures"],
    )
    stored = pydicom.dcmread(saved / "rtdose.dcm").DVHSequence
    assert [dvh.DVHReferencedROISequence[0].ReferencedROINumber for dvh in stored] == [7, 3]
    for name, dvh in zip(("Ring", "Wedge"), stored, strict=True):
        assert (table[name][0], table[name][-1]) == (100, 0)
        area_gy = np.trapezoid(table[name] / 100, table["dose_gy"])
        assert area_gy == pytest.approx(structures[name]["mean_gy"], abs=0.05)
        widths_gy, volumes_cc = np.array(dvh.DVHData, float).reshape(-1, 2).T
        np.testing.assert_allclose(widths_gy.cumsum()[:-1], table["dose_gy"][1:])
        np.testing.assert_allclose(volumes_cc, table[name] / 100 * structures[name]["volume_cc"], rtol=1e-5)


def test_dicom_input_is_referred_to_and_not_copied(tmp_path):
    plan = made_plan()
    origin = write_study(plan.case, tmp_path / "input")
    replace(plan, case=replace(plan.case, dicom=origin)).save(tmp_path / "out")
    assert names(tmp_path / "out") == REPORTS | DOSE_FILES
    dose = pydicom.dcmread(tmp_path / "out/rtdose.dcm")
    assert dose.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == origin.structure_set_uid
    assert dose.FrameOfReferenceUID == origin.header.FrameOfReferenceUID


def test_an_infeasible_plan_is_explained_and_has_no_dose(tmp_path, tool):
    infeasible_plan().save(tmp_path)
    assert names(tmp_path) == REPORTS
    assert record(tmp_path)["conflicts"] == [
        {
            "structure": "Wedge",
            "limit": "Dmax <= 5 Gy",
            "shortfall_gy": 12.5,
            "unit": "Gy",
            "group": 1,
            "suggested_bound": None,
        }
    ]
    text = " ".join(run(tool("pdftotext"), tmp_path / "report.pdf", "-"))
    assert "No plan" in text and "contradict" in text and "12.5 Gy" in text


def test_a_plan_stopped_early_says_so(tmp_path):
    made_plan(status="iteration_limit", gap=np.inf).save(tmp_path)
    assert "NOT OPTIMAL: iteration limit" in pydicom.dcmread(tmp_path / "rtdose.dcm").DoseComment
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Not optimal: stopped at the iteration limit" in html and "proved to" not in html
    assert record(tmp_path)["gap"] is None


def test_names_are_no_formulas_in_the_csv(tmp_path):
    made_plan(("=cmd()", '脊髄, "x";@a', "-")).save(tmp_path)
    text = (tmp_path / "dvh.csv").read_text(encoding="utf-8")
    assert text[0] == "\ufeff"
    assert next(csv.reader(text[1:].splitlines())) == [
        "dose_gy",
        "'=cmd()",
        "Ring minus Wedge",
        '脊髄, "x";\'@a',
    ]
