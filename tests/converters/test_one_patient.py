"""Files of two patients never meet in a case, and no message says who they are."""

import json

import pytest
import SimpleITK as sitk

from rtplugin import InputError, evaluate, load_case
from rtplugin.output.conversion import save_case
from tests.converters.input_files import workspace, write_ct, write_mat, write_structures
from tests.converters.test_containers import change
from tests.converters.test_read_rtdose import write_dose, write_plan
from tests.converters.test_segmentation import LABELS, write_mask


@pytest.fixture
def study(tmp_path):
    folder = write_ct(tmp_path / "study")
    write_structures(folder / "rs.dcm")
    write_dose(folder / "rd.dcm")
    write_plan(folder / "rp.dcm", [1])
    return folder


def assert_refused(name, *paths, **options):
    with pytest.raises(InputError, match="another patient") as refusal:
        load_case(*paths, **options)
    said = str(refusal.value).lower()
    assert name in said and not any(word in said for word in ("hidden", "secret", "ller", "1961"))


@pytest.mark.parametrize("name", ["image97", "rs.dcm", "rd.dcm", "rp.dcm"])
@pytest.mark.parametrize("changes", [{"PatientID": "hidden"}, {"PatientName": "Müller^Hidden"}])
def test_any_dicom_file(study, name, changes):
    change(study / name, **changes)
    assert_refused(name, study)


def test_a_dose_that_could_not_be_used_either(study):
    change(study / "rd.dcm", PatientID="hidden", FrameOfReferenceUID="1.9")
    assert_refused("rd.dcm", study)


def test_what_the_ct_leaves_blank_must_agree_among_the_rest(study):
    change(study / "rs.dcm", PatientBirthDate="19610203")
    change(study / "rd.dcm", PatientBirthDate="19610204")
    assert_refused("birth dates", study)


@pytest.mark.parametrize(
    "changes",
    [
        {"PatientID": "", "PatientName": "", "PatientSex": "O"},
        {"PatientID": "ANONYMIZED", "PatientName": "Anonymous^", "PatientBirthDate": "19000101"},
        {"PatientID": "SECRET ID", "PatientName": "MUELLER^ZOE^Ann^^"},
        {"PatientName": "Zoë Müller"},
        {"PatientName": "Müller^Z.^^Dr"},
    ],
)
def test_blanks_and_spellings_are_the_same_patient(study, changes):
    change(study / "rs.dcm", PatientBirthDate="19610203")
    change(study / "rd.dcm", **changes)
    assert load_case(study).dose


def test_a_choice_may_leave_the_other_patient_out(study):
    change(write_structures(study / "other.dcm"), PatientID="hidden")
    assert_refused("--select", study)
    assert_refused("other.dcm", study, select=["other.dcm"])
    assert load_case(study, select=["rs.dcm"]).dose


def test_a_case_file_and_our_own_export(study, tmp_path):
    save_case(load_case(study), tmp_path / "case.h5", "hdf5", False)
    save_case(load_case(study), tmp_path / "out", "dicom", False)
    assert load_case(study, tmp_path / "case.h5", tmp_path / "out/rtdose.dcm", select=["rtdose.dcm"]).dose
    change(tmp_path / "out/rtstruct.dcm", PatientID="hidden")
    assert_refused("case.h5", tmp_path / "case.h5", tmp_path / "out/rtstruct.dcm")


def test_the_header_that_matrad_keeps(study, tmp_path):
    variables = workspace()
    variables["ct"]["dicomMeta"] = {
        "PatientName": {"FamilyName": "Muller", "GivenName": "Zoe"},
        "PatientID": "",
    }
    assert load_case(study, write_mat(tmp_path / "w.mat", variables)).influence
    variables["ct"]["dicomMeta"]["PatientName"]["GivenName"] = "Hidden"
    assert_refused("w.mat", study, write_mat(tmp_path / "w.mat", variables))


def test_the_sidecar_or_header_of_an_image(study, tmp_path):
    write_mask(path := tmp_path / "Lung.nrrd", LABELS == 1)
    path.with_suffix(".json").write_text(json.dumps({"Modality": "RTSTRUCT", "PatientID": "hidden"}))
    assert_refused("lung.nrrd", study, path)
    image = sitk.ReadImage(path)
    image.SetMetaData("0010|0020", "hidden")
    sitk.WriteImage(image, study / "Liver.mha")
    assert_refused("liver.mha", study)


def test_a_dose_that_is_given_to_evaluate(study, tmp_path):
    change(write_dose(tmp_path / "rd.dcm"), PatientID="hidden")
    write_mask(tmp_path / "dose.nrrd", 9 * LABELS)
    (tmp_path / "dose.json").write_text(json.dumps({"Modality": "RTDOSE", "PatientID": "hidden"}))
    for name in ("rd.dcm", "dose.nrrd"):
        with pytest.raises(InputError, match=f"{name} is of another patient"):
            evaluate(load_case(study), tmp_path / name)
