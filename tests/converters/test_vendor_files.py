"""Real exports, against the values in the notes of each data set."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shapely
import SimpleITK as sitk

from rtplugin.metrics.dose_volume import DoseAtPercent
from rtplugin.planning.given_dose import evaluate
from rtplugin_converters.errors import InputError
from rtplugin_converters.read import read_case

MARKERS = {f"M{number}": 0.003 if number == 2 else 0.002 for number in range(1, 8)}
BREAST = {"Borders": 1.293, "Breast": 400.047, "Heart": 439.699, "Lt Lung": 2005.111, "Nodes": 0.672}
BREAST |= {"BODY": 14880.493, "Areola": 0, "Scar": 0.513, "Tumor Bed": 13.159, "Tumor Bed Block": 63.831}
HEAD = {"BODY": 6870.355, "BrainStem": 33.889, "CTV": 121.186, "Beekley": 0.039, **MARKERS}


@pytest.mark.parametrize(
    ("archive", "slices", "volumes_cc"),
    [
        ("eclipse-head-phantom", 177, HEAD),
        ("eclipse-breast", 1, BREAST),
        ("mim-sarcoma-001", 59, {"GTV_Mass_CT": 365.174}),
        ("mim-sarcoma-010", 59, {"GTV_Mass_CT": 182.654}),
    ],
)
def test_volumes(unpacked, archive, slices, volumes_cc):
    case = read_case([unpacked(f"dicom/{archive}.tar.xz")])
    found_cc = {s.name: s.shape.volume_cc for s in case.structures if s.name != "CT_mask"}
    assert found_cc == pytest.approx(volumes_cc, abs=6e-4)
    assert len(case.ct.grid.z_mm) == slices
    assert any("images that the structure set cites" in warning for warning in case.warnings)


@pytest.mark.parametrize(("archive", "voxels"), [("mim-sarcoma-001", 117145), ("mim-sarcoma-010", 58608)])
def test_contours_lie_on_the_publishers_mask(unpacked, archive, voxels):
    folder = unpacked(f"dicom/{archive}.tar.xz")
    case = read_case([folder])
    grid, image = case.ct.grid, sitk.ReadImage(next(folder.rglob("CT_mask.nii.gz")))
    image = sitk.DICOMOrient(image, "LPS")
    assert image.GetOrigin() == pytest.approx([axis[0] for axis in grid.axes_xyz], abs=0.01)
    theirs, ours = sitk.GetArrayFromImage(image) > 0, np.zeros(grid.shape_zyx, bool)
    for slab in case.structures[0].shape.slabs:
        ours[grid.z_mm == slab.z_mm] = shapely.contains_xy(slab.area, grid.x_mm, grid.y_mm[:, None])
    assert theirs.sum() == voxels
    assert (ours != theirs).sum() < 0.002 * voxels


def test_feet_first_and_stripped_doses(unpacked):
    folder = unpacked("dicom/dose-geometry.tar.xz")
    with pytest.raises(InputError, match=r"2 doses: .*feet_in_supine.*non_square"):
        read_case([folder])
    dose = read_case([folder], ["RD.TBB_feet_in_supine.dcm"]).dose
    assert (dose.values_zyx.max(), dose.values_zyx.mean()) == pytest.approx((1.6219, 0.27733), rel=1e-4)
    assert dose.grid.z_mm[[0, -1]].tolist() == [-100, 100]
    assert dose.grid.x_mm[-1] == pytest.approx(99.904, abs=1e-3)

    case = read_case([folder / "rtdose_non_square_pixels.dcm"])
    assert case.dose.values_zyx.max() == pytest.approx(749.4)
    assert case.dose.grid.shape_zyx == (77, 65, 77)
    steps_mm = [np.diff(axis).mean() for axis in case.dose.grid.axes_xyz]
    assert steps_mm == pytest.approx([1.00789, 1.03125, 1.01974], abs=1e-5)
    assert "does not say what it covers" in case.warnings[0]


def test_several_structure_sets_for_two_slices(unpacked):
    folder = unpacked("dicom/mim-two-slices.tar.xz")
    with pytest.raises(InputError, match=r"3 structure sets: .*dummy_rt.*non_existent.*rt\.dcm"):
        read_case([folder])
    with pytest.raises(InputError, match="another frame of reference"):
        read_case([folder], ["rt.dcm"])
    for name in "invalid_reference_rt.dcm", "non_existent_reference_rt.dcm":  # dummy_rt copies the first
        case = read_case([folder], [name])
        assert (case.ct.grid.z_mm.tolist(), len(case.structures)) == ([60, 65], 4)
        assert any("beyond the CT" in warning for warning in case.warnings)


def test_closed_form_histograms_of_nelms_2015(unpacked):
    folder = unpacked("dicom/nelms-dvh.tar.xz")
    errors, read = [], cache(lambda name: read_case([folder / name]))
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        case = replace(read(row["structure_file"]), dose=read(row["dose_file"]).dose)
        [dose] = [entry.distribution for entry in evaluate(case).assessment.structures]
        found = {"mean_gy": dose.mean_gy, "volume_cc": dose.volume_cc}
        found |= {f"d{share}_gy": DoseAtPercent(share).value(dose) for share in (99, 95, 5, 1)}
        errors.append([abs(value / float(row[name]) - 1) for name, value in found.items()])
    errors = np.array(errors)
    assert errors.size == 432
    assert errors[:, 0].max() < 0.005
    assert (errors > 0.03).sum() <= 14
    assert errors.max() < 0.105
