import numpy as np
import pydicom
import pytest
from pydicom.uid import RTDoseStorage, RTPlanStorage

from rtplugin.output.conversion import save_case
from rtplugin_converters.read import read_case
from tests.converters.input_files import DOSE_X, DOSE_Y, DOSE_Z, FRAME, dose, item, save, write_ct

EXPECTED = dose(DOSE_X, DOSE_Y[:, None], DOSE_Z[:, None, None])
AXES, STEPS = (DOSE_X, DOSE_Y, DOSE_Z), np.array([4.0, 5.0, 4.0])


def write_dose(path, orientation=(1, 0, 0, 0, 1, 0), sense=1, frames=None, beam=None, **changes):
    """The same dose in any orientation. A `sense` of -1 stacks the frames against the normal."""
    along_row, along_column = np.reshape(orientation, (2, 3))
    directions = np.array([sense * np.cross(along_row, along_column), along_column, along_row])
    shape, steps = np.abs(directions) @ [len(axis) for axis in AXES], np.abs(directions) @ STEPS
    corner = [axis[0 if sign > 0 else -1] for axis, sign in zip(AXES, directions.sum(axis=0), strict=True)]
    positions = (corner + (np.moveaxis(np.indices(shape), 0, -1) * steps) @ directions)[frames or slice(None)]
    group = item(ReferencedBeamSequence=[item(ReferencedBeamNumber=beam)])
    attributes = {
        "FrameOfReferenceUID": FRAME,
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": "BEAM" if beam else "PLAN",
        "ReferencedRTPlanSequence": [
            item(ReferencedSOPInstanceUID="1.5", ReferencedFractionGroupSequence=[group])
        ],
        "ImagePositionPatient": positions[0, 0, 0].tolist(),
        "ImageOrientationPatient": list(orientation),
        "PixelSpacing": steps[1:].tolist(),
        "GridFrameOffsetVector": (sense * steps[0] * np.arange(len(positions))).tolist(),
        "NumberOfFrames": len(positions),
        "Rows": int(shape[1]),
        "Columns": int(shape[2]),
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 32,
        "BitsStored": 32,
        "HighBit": 31,
        "PixelRepresentation": 0,
        "DoseGridScaling": 0.001,
        "PixelData": (1000 * dose(*np.moveaxis(positions, -1, 0))).astype("<u4").tobytes(),
    }
    return save(path, RTDoseStorage, **attributes | changes)


def write_plan(path, beams):
    group = item(
        NumberOfFractionsPlanned=5, ReferencedBeamSequence=[item(ReferencedBeamNumber=n) for n in beams]
    )
    plan = pydicom.dcmread(save(path, RTPlanStorage, FractionGroupSequence=[group]))
    plan.SOPInstanceUID = "1.5"
    plan.save_as(path)


def assert_dose(case, times=1):
    assert [axis.tolist() for axis in case.dose.grid.axes_xyz] == [axis.tolist() for axis in AXES]
    np.testing.assert_allclose(case.dose.values_zyx, times * EXPECTED)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    "orientation",
    [(1, 0, 0, 0, 1, 0), (-1, 0, 0, 0, 1, 0), (-1, 0, 0, 0, -1, 0), (0, -1, 0, 1, 0, 0), (0, 1, 0, 0, 0, -1)],
)
def test_any_orientation(tmp_path, orientation, sense):
    write_dose(write_ct(tmp_path) / "rd.dcm", orientation, sense)
    case = read_case([tmp_path])
    assert_dose(case)
    assert case.warnings == ()


def test_absolute_offsets(tmp_path):
    write_dose(write_ct(tmp_path) / "rd.dcm", GridFrameOffsetVector=DOSE_Z.tolist())
    assert_dose(read_case([tmp_path]))


def test_one_file_for_each_plane(tmp_path):
    for plane in range(4):
        write_dose(tmp_path / f"rd{9 - plane}.dcm", frames=slice(plane, plane + 1))
    assert_dose(read_case([write_ct(tmp_path)]))


def test_beams_are_summed_only_if_all_are_there_and_the_plan_dose_is_not(tmp_path):
    write_plan(write_ct(tmp_path) / "rp.dcm", [1, 2])
    write_dose(tmp_path / "beam1.dcm", beam=1)
    case = read_case([tmp_path])
    assert case.dose is None and "lack the plan's beam 2" in case.warnings[0]
    write_dose(tmp_path / "beam2.dcm", beam=2)
    assert_dose(case := read_case([tmp_path]), times=2)
    assert case.fractions == 5
    write_dose(tmp_path / "beam2_again.dcm", beam=2)
    assert read_case([tmp_path]).dose is None
    write_dose(tmp_path / "whole.dcm")
    assert_dose(read_case([tmp_path]))
    write_dose(tmp_path / "whole_again.dcm")
    case = read_case([tmp_path])
    assert case.dose is None and "There are 2 doses" in case.warnings[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"DoseUnits": "RELATIVE"}, "no absolute dose in Gy"),
        ({"DoseType": "ERROR"}, "no absolute dose in Gy"),
        ({"DoseSummationType": "FRACTION_SESSION"}, "whole course"),
        ({"FrameOfReferenceUID": "1.9"}, "frame of reference"),
        ({"DoseGridScaling": None}, "DoseGridScaling"),
        ({"GridFrameOffsetVector": [0, 4, 8]}, "GridFrameOffsetVector"),
        ({"GridFrameOffsetVector": [0, 8, 4, 12]}, "out of order"),
        ({"GridFrameOffsetVector": [3, 7, 11, 15]}, "contradict"),
        ({"ImageOrientationPatient": [0.8, 0.6, 0, 0.6, 0.8, 0]}, "impossible ImageOrientationPatient"),
        ({"Rows": 60}, "damaged"),
    ],
)
def test_a_dose_that_cannot_be_used_is_only_a_warning(tmp_path, change, cause):
    write_dose(write_ct(tmp_path) / "rd.dcm", **change)
    case = read_case([tmp_path])
    [warning] = case.warnings
    assert case.ct and case.dose is None and "rd.dcm" in warning and cause in warning


def test_a_dose_that_is_cut_short_is_only_a_warning(tmp_path):
    path = write_dose(write_ct(tmp_path) / "rd.dcm")
    path.write_bytes(path.read_bytes()[:-9])
    assert "rd.dcm is cut short" in read_case([tmp_path]).warnings[0]


def test_an_effective_dose_stays_one_through_every_conversion(tmp_path):
    write_dose(write_ct(tmp_path / "in") / "rd.dcm", DoseType="EFFECTIVE")
    case = read_case([tmp_path / "in"])
    assert_dose(case)
    assert "effective" in case.warnings[0]
    save_case(case, tmp_path / "case.h5", "hdf5", False)
    save_case(read_case([tmp_path / "case.h5"]), tmp_path / "out", "dicom", False)
    assert pydicom.dcmread(tmp_path / "out/rtdose.dcm").DoseType == "EFFECTIVE"


def test_the_dose_of_one_plan_does_not_hide_the_beams_of_another(tmp_path):
    write_dose(write_ct(tmp_path) / "beam.dcm", beam=1)
    write_dose(tmp_path / "other.dcm", ReferencedRTPlanSequence=[item(ReferencedSOPInstanceUID="1.6")])
    case = read_case([tmp_path])
    assert case.dose is None and "There are 2 doses" in case.warnings[0]


@pytest.mark.parametrize("summation", ["MULTI_PLAN", "PLAN"])
@pytest.mark.parametrize("other_plan", ["1.4", "1.6"])
def test_a_sum_of_plans_is_not_taken_for_one_of_them(tmp_path, summation, other_plan):
    write_plan(write_ct(tmp_path) / "rp.dcm", [1])
    write_dose(tmp_path / "own.dcm", beam=1)
    plans = [item(ReferencedSOPInstanceUID=uid) for uid in ("1.5", other_plan)]
    write_dose(
        tmp_path / "sum.dcm",
        DoseSummationType=summation,
        ReferencedRTPlanSequence=plans,
        DoseGridScaling=0.003,
    )
    assert "There are 2 doses" in read_case([tmp_path]).warnings[0]
    assert_dose(one := read_case([tmp_path], ["rp.dcm"]))
    assert_dose(both := read_case([tmp_path], ["sum.dcm"]), times=3)
    assert (one.fractions, both.fractions) == (5, None)


@pytest.mark.parametrize(("delivery", "is_missed"), [("", True), ("TREATMENT", True), ("SETUP", False)])
def test_only_a_beam_that_does_not_treat_may_lack_a_dose(tmp_path, delivery, is_missed):
    write_plan(write_ct(tmp_path) / "rp.dcm", [1, 2])
    plan = pydicom.dcmread(tmp_path / "rp.dcm")
    plan.BeamSequence = [item(BeamNumber=1), item(BeamNumber=2, TreatmentDeliveryType=delivery)]
    plan.save_as(tmp_path / "rp.dcm")
    write_dose(tmp_path / "beam1.dcm", beam=1)
    assert (read_case([tmp_path]).dose is None) == is_missed


@pytest.mark.parametrize(("lowest_gy", "is_used"), [(-0.8, True), (-40, False)])
def test_signed_pixels_may_hold_a_ripple_but_no_difference(tmp_path, lowest_gy, is_used):
    values_gy = EXPECTED.copy()
    values_gy[1, 2, 3] = lowest_gy
    pixels = (1000 * values_gy).astype("<i4").tobytes()
    write_dose(write_ct(tmp_path) / "rd.dcm", PixelRepresentation=1, PixelData=pixels)
    case = read_case([tmp_path])
    assert ("count as 0 Gy" if is_used else "not a difference") in case.warnings[0]
    if is_used:
        np.testing.assert_allclose(case.dose.values_zyx, values_gy.clip(min=0))
    else:
        assert case.dose is None
