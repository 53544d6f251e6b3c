"""One patient planned from every stored orientation, and exported with every option."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest

import rtplugin
from rtplugin.planning.given_dose import evaluate
from rtplugin.protocol.load import parse_protocol
from rtplugin_converters.dicom.export import DoseLayout
from tests.converters.dicom.export.specimens import DOSE_GRID, as_plastimatch_reads, complaints, ramp, run
from tests.end_to_end.command import DICOM, SAMPLE

MINIMAL = (SAMPLE / "minimal.toml").read_text()
PROTOCOL = parse_protocol(MINIMAL)
# The signs of the stored axes, and the gantry angles that meet the patient as 20, 130 and 250 do under HFS.
POSITIONS = {"FFS": (-1, 1, [340, 230, 110]), "HFP": (-1, -1, [200, 310, 70]), "FFP": (1, -1, [160, 50, 290])}


def planned(folder, gantry=(20, 130, 250)):
    """The matrix comes from the CT as it was read, so a flipped CT would give another plan."""
    beams = f"beams = {{ gantry = {list(gantry)}, beamlet_mm = 20, margin_mm = 3, grid_mm = 8 }}\n"
    return rtplugin.optimize(rtplugin.load_case(folder), parse_protocol(beams + MINIMAL), threads=1)


@pytest.fixture(scope="module")
def plan():
    return planned(DICOM)


@pytest.fixture(scope="module")
def usual(plan, tmp_path_factory):
    plan.save(folder := tmp_path_factory.mktemp("usual"), beam_doses=True)
    return folder


@pytest.mark.parametrize("position", POSITIONS)
def test_every_patient_position_gives_the_same_plan(plan, tmp_path, position):
    x_sign, y_sign, gantry = POSITIONS[position]
    files = sorted(DICOM.iterdir())
    for path, number in zip(files, np.random.default_rng(3).permutation(len(files)), strict=True):
        dataset = pydicom.dcmread(path)
        if dataset.Modality == "CT":
            (x, y, z), (height, width) = dataset.ImagePositionPatient, dataset.PixelSpacing
            assert height != width and dataset.Rows != dataset.Columns
            x += (x_sign < 0) * width * (dataset.Columns - 1)
            y += (y_sign < 0) * height * (dataset.Rows - 1)
            dataset.PixelData = dataset.pixel_array[::y_sign, ::x_sign].tobytes()
            dataset.ImagePositionPatient = [round(x, 6), round(y, 6), z]
            dataset.ImageOrientationPatient = [x_sign, 0, 0, 0, y_sign, 0]
            dataset.PatientPosition, dataset.InstanceNumber = position, int(number)
        dataset.save_as(tmp_path / str(number))
    other = planned(tmp_path, gantry)
    assert (other.status, other.objective) == ("optimal", pytest.approx(plan.objective, rel=1e-4))
    np.testing.assert_allclose(other.assessment.dose.values_zyx, plan.assessment.dose.values_zyx, atol=0.02)


def test_beam_doses_are_valid_and_add_up(plan, usual, tool):
    beams = [pydicom.dcmread(path) for path in sorted((usual / "beams").iterdir())]
    groups = [beam.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence[0] for beam in beams]
    assert [group.ReferencedBeamSequence[0].ReferencedBeamNumber for group in groups] == [1, 2, 3]
    doses = [beam.pixel_array * float(beam.DoseGridScaling) for beam in beams]
    np.testing.assert_allclose(sum(doses), plan.assessment.dose.values_zyx, atol=2e-3)
    second = plan.fluence * np.isin(np.arange(len(plan.fluence)), plan.case.beams[1].columns)
    np.testing.assert_allclose(doses[1], evaluate(plan.case, second).assessment.dose.values_zyx, atol=1e-3)
    assert "Beam 2, gantry 130" in beams[1].DoseComment
    assert complaints(tool, usual) == []


def test_dvh_repeats_the_plan_and_counts_no_beam_twice(plan, usual):
    means = {entry.label: entry.distribution.mean_gy for entry in plan.assessment.structures}
    for folder in usual, usual / "beams":
        again = evaluate(rtplugin.load_case(DICOM, folder), protocol=PROTOCOL).assessment
        assert {e.label: e.distribution.mean_gy for e in again.structures} == pytest.approx(means, abs=0.05)


def test_32_bits_on_the_planes_of_the_ct(plan, tmp_path, tool):
    plan.save(tmp_path / "out", dose_bits=32, ct_planes=True)
    assert not [
        line for line in run(tool("drtdump"), tmp_path / "out/rtdose.dcm") if line[:2] in ("W:", "E:")
    ]
    assert pydicom.dcmread(tmp_path / "out/rtdose.dcm").BitsStored == 32
    found = as_plastimatch_reads(tool, tmp_path / "out", tmp_path / "read")["dose"]
    np.testing.assert_allclose(found.grid.z_mm, plan.case.ct.grid.z_mm, atol=1e-4)
    own, planes_mm = plan.assessment.dose.values_zyx, plan.assessment.dose.grid.z_mm
    expected = np.apply_along_axis(lambda line: np.interp(found.grid.z_mm, planes_mm, line), 0, own)
    np.testing.assert_allclose(found.values_zyx, expected, rtol=0, atol=2e-5)


def test_uneven_ct_planes_are_kept_with_a_warning():
    layout = DoseLayout(ct_planes_mm=np.array([-90.0, -70, -68, -62, -35, 0]))
    expected = ramp(replace(DOSE_GRID, z_mm=layout.ct_planes_mm[1:-1]))
    np.testing.assert_allclose(layout.applied(ramp()).values_zyx, expected.values_zyx)
    assert "uneven" in layout.notes(DOSE_GRID)[-1]


@pytest.mark.parametrize(
    ("lacking", "option", "message"),
    [
        ({}, {"dose_bits": 8}, "16 or 32"),
        ({"ct": None}, {"ct_planes": True}, "no CT"),
        ({"beams": ()}, {"beam_doses": True}, "which beam"),
    ],
)
def test_options_that_cannot_be_honoured(plan, tmp_path, lacking, option, message):
    with pytest.raises(rtplugin.InputError, match=message):
        replace(plan, case=replace(plan.case, **lacking)).save(tmp_path / "out", **option)
    assert not list(tmp_path.iterdir())


def test_dicompyler_reads_the_dose_and_its_histograms(plan, usual, monkeypatch):
    monkeypatch.setattr("pydicom.dicomio.read_file", pydicom.dcmread, raising=False)  # gone in pydicom 3
    from dicompylercore import dvh, dvhcalc

    structures, dose = pydicom.dcmread(DICOM / "rtstruct.dcm"), pydicom.dcmread(usual / "rtdose.dcm")
    for entry in plan.assessment.structures:
        if entry.whole:
            stored = dvh.DVH.from_dicom_dvh(dose, entry.structure.number)
            assert stored.volume == pytest.approx(entry.distribution.volume_cc, rel=1e-6)
            assert stored.mean == pytest.approx(entry.distribution.mean_gy, abs=0.06)
        if entry.label in ("PTV", "Heart", "Lung_L", "Lung_R"):
            computed = dvhcalc.get_dvh(structures, dose, entry.structure.number)
            assert computed.mean == pytest.approx(entry.distribution.mean_gy, abs=1)
