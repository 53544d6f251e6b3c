"""Only DICOM, and a case file that was asked for, say who the patient is."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
from typer.testing import CliRunner

import rtplugin
from rtplugin.cli import app
from tests.end_to_end.command import result_in
from tests.release.test_release import STORED
from tests.rtplugin.batch.cohorts import blank_report

IDENTITY = {
    "PatientName": "Quillfeather^Odalys",
    "PatientID": "ZX-90417",
    "PatientBirthDate": "19470329",
    "AccessionNumber": "AC558203",
    "ReferringPhysicianName": "Brackwater^Ivorine",
    "StudyID": "ST77310",
}
PROTOCOL = """
[structures.PTV]
objectives = { minimize = "SqDev(50Gy)" }
limits = "Dmean >= 49 Gy"
[structures.Cord]
objectives = { minimize = "Dmean" }
"""


def write_study(folder, **changes):
    for path in shutil.copytree(STORED / "result/dicom", folder).iterdir():
        dataset = pydicom.dcmread(path)
        dataset.update(IDENTITY | {"PatientPosition": "FFP"} | changes)
        dataset.save_as(path)


def command(line, status=0):
    finished = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert finished.exit_code == status, finished.output
    return finished.output


def identity_in(content):
    image = pydicom.dcmread(STORED / "result/dicom/ct_0001.dcm")
    words = [*"^".join(IDENTITY.values()).split("^"), image.StudyInstanceUID, image.FrameOfReferenceUID]
    return [word for word in words if any(word.encode(code) in content for code in ("ascii", "utf-16-le"))]


def identifying_files(folder):
    contents = {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
    assert contents
    return [
        path.name
        for path, content in contents.items()
        if identity_in(gzip.decompress(content) if path.suffix == ".gz" else content)
    ]


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("identity")
    write_study(folder / "study")
    (folder / "p.toml").write_text(PROTOCOL)
    case = rtplugin.load_case(folder / "study", STORED / "case.h5")
    rtplugin.pareto_surface(case, folder / "p.toml", plans=3).save(folder / "surface")
    return folder


@pytest.fixture
def here(planned, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(planned, tmp_path / "here"))
    monkeypatch.setattr("rtplugin.report.files.write_report", blank_report)


def test_a_surface_names_nobody_and_nor_does_its_mix(here):
    assert "--study" in command("mix surface 0=1 1=1 -o mix")
    assert identifying_files("surface") == identifying_files("mix") == []
    mixed = rtplugin.load_case("mix")
    assert mixed.ct and mixed.dose and mixed.position == "FFP"


def test_a_mix_joins_the_study_that_it_is_given(here):
    command("mix surface 0=1 1=1 -o anonymous")
    assert "--study" not in command("mix surface 0=1 1=1 -o mix --study study")
    assert sorted(identifying_files("mix")) == ["rtdose.dcm", "rtplan.dcm"] and not Path("mix/dicom").exists()
    dose, plan, drawn = map(pydicom.dcmread, ("mix/rtdose.dcm", "mix/rtplan.dcm", "study/rtstruct.dcm"))
    assert {key: str(dose.get(key)) for key in IDENTITY} == IDENTITY
    assert dose.FrameOfReferenceUID == pydicom.dcmread("study/ct_0001.dcm").FrameOfReferenceUID
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == drawn.SOPInstanceUID
    np.testing.assert_array_equal(dose.pixel_array, pydicom.dcmread("anonymous/rtdose.dcm").pixel_array)
    assert result_in(Path("mix"))["structures"] == result_in(Path("anonymous"))["structures"]


@pytest.mark.parametrize("change", [{"PatientID": "ZX-90418"}, {"StudyInstanceUID": "1.2.3"}])
def test_another_study_is_refused(here, change):
    write_study(Path("other"), **change)
    message = command("mix surface 0=1 -o mix --study other", status=2)
    assert "another patient, study" in message and not identity_in(message.encode())
    assert not Path("mix").exists()


def test_a_surface_that_is_saved_again_names_nobody_and_still_knows_its_study(here):
    study = rtplugin.load_case("study")
    rtplugin.load_surface("surface", study=study).save("again")
    assert identifying_files("again") == []
    assert rtplugin.load_surface("again", study=study).mix({0: 1}).case.dicom is study.dicom


def test_of_the_conversions_only_dicom_and_the_case_file_name_the_patient(here):
    shutil.copy(STORED / "case.h5", "case.h5")
    for target in ("nifti --to nifti", "trots.mat --no-problem", "case.h5", "dicom"):
        assert not identity_in(command(f"convert study case.h5 -o out/{target}").encode())
    assert {name for name in identifying_files("out") if not name.endswith(".dcm")} == {"case.h5"}


@pytest.mark.parametrize("packed", [False, True])
def test_files_and_folders_that_are_named_after_the_patient(here, packed):
    study = Path("Brackwater's cases/quillfeather_ODALYS 1947-03-29").absolute()
    write_study(study)
    (study / "rtstruct.dcm").rename(study / "RS.ZX90417.Plan 1.dcm")
    (study / "Letter OQuillfeather.txt").write_text("notes")
    shutil.copy(STORED / "case.h5", matrix := study.with_name("ZX-90417_dij.h5"))
    study.with_name("p.toml").write_text(PROTOCOL + 'goals = "Dmax <= 4500 Gy"')
    study = shutil.make_archive(study, "zip", study) if packed else study
    plan = rtplugin.optimize(rtplugin.load_case(study, matrix), matrix.with_name("p.toml"))
    plan.save("out")
    result = result_in(Path("out"))
    names = [each["name"] for each in result["inputs"]]
    assert names == ["[patient]_[patient] [patient]" + ".zip" * packed, "[patient]_dij.h5"]
    told = " ".join(result["warnings"])
    assert "Letter O[patient].txt" in told and "those in [patient]_" in told and "p.toml: " in told
    assert sorted(identifying_files("out")) == ["rtdose.dcm", "rtplan.dcm"] and "ODALYS" not in told


def test_a_pseudonym_is_kept(here):
    write_study(Path("ZX-90417"), PatientIdentityRemoved="YES")
    assert rtplugin.load_case("ZX-90417").sources[0].name == "ZX-90417"
