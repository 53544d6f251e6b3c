"""Each fault gets exit status 2 and one plain line, and nothing is written."""

import shutil

import numpy as np
import pydicom
import pytest
from scipy import io

from tests.end_to_end.command import DICOM, MATRIX, PROTOCOL, assert_refused, run, snapshot


@pytest.fixture
def inputs(tmp_path):
    """A copy of the sample to damage."""
    shutil.copytree(DICOM, tmp_path / "dicom")
    shutil.copy(MATRIX, tmp_path)
    shutil.copy(PROTOCOL, tmp_path)
    return tmp_path


def assert_plan_refused(inputs, *phrases):
    before = snapshot(inputs)
    assert_refused(run("plan", "dicom", "dij.mat", "-p", "protocol.toml", "-o", "out", cwd=inputs), *phrases)
    assert snapshot(inputs) == before


def read_workspace():
    return {name: value for name, value in io.loadmat(MATRIX).items() if not name.startswith("__")}


@pytest.mark.parametrize("name", ["dij.mat", "protocol.toml"])
def test_a_missing_file(inputs, name):
    (inputs / name).unlink()
    assert_plan_refused(inputs, name)


@pytest.mark.parametrize(
    ("name", "share_kept"),
    [
        ("dij.mat", 0),
        ("protocol.toml", 0),
        ("dij.mat", 0.5),
        ("dicom/rtstruct.dcm", 0.5),
        ("dicom/ct_0017.dcm", 0.5),
    ],
)
def test_an_empty_or_truncated_file(inputs, name, share_kept):
    content = (inputs / name).read_bytes()
    (inputs / name).write_bytes(content[: int(len(content) * share_kept)])
    assert_plan_refused(inputs, (inputs / name).name)


def test_a_matrix_beside_the_patient(inputs):
    workspace = read_workspace()
    workspace["dij"]["doseGrid"][0, 0]["z"][0, 0] += 1000
    io.savemat(inputs / "dij.mat", workspace)
    assert_plan_refused(inputs, "dij.mat", "overlap")


@pytest.mark.parametrize(("entry", "cause"), [(np.nan, "NaN"), (-0.1, "negative")])
def test_a_bad_matrix_entry(inputs, entry, cause):
    workspace = read_workspace()
    workspace["dij"]["physicalDose"][0, 0][0, 0].data[1234] = entry
    io.savemat(inputs / "dij.mat", workspace)
    assert_plan_refused(inputs, "dij.mat", cause)


def test_no_fraction_count(inputs):
    io.savemat(inputs / "dij.mat", {"dij": read_workspace()["dij"]})
    assert_plan_refused(inputs, "fractions")


def test_structures_in_another_frame_of_reference(inputs):
    rtstruct = pydicom.dcmread(DICOM / "rtstruct.dcm")
    for element in rtstruct.iterall():
        if element.keyword.endswith("FrameOfReferenceUID"):
            element.value = "2.25.1234"
    rtstruct.save_as(inputs / "dicom/rtstruct.dcm")
    assert_plan_refused(inputs, "rtstruct.dcm", "frame of reference")


def test_an_empty_structure_that_the_protocol_needs(inputs):
    rtstruct = pydicom.dcmread(DICOM / "rtstruct.dcm")
    del rtstruct.ROIContourSequence[1].ContourSequence
    rtstruct.save_as(inputs / "dicom/rtstruct.dcm")
    assert_plan_refused(inputs, "SpinalCord", "empty")


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("structures.SpinalCord", "structures.SpinalCrod", 'Did you mean "SpinalCord"?'),
        ('["PTV"]', '["PVT"]', 'Did you mean "PTV"?'),
        ("weight", "wieght", 'Did you mean "weight"?'),
        ("[0, 0, 15, 45]", "[0, 0, 45, 15]", "out of order"),
    ],
)
def test_a_fault_in_the_protocol(inputs, old, new, phrase):
    (inputs / "protocol.toml").write_text(PROTOCOL.read_text().replace(old, new))
    assert_plan_refused(inputs, "protocol.toml", phrase)


def test_an_earlier_result_is_noticed_before_the_inputs_are_read(inputs, earlier_result):
    (inputs / "dij.mat").unlink()
    assert_plan_refused(inputs, earlier_result.name, "--overwrite")
