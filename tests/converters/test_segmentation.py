"""DICOM segmentations, written by highdicom, and masks that join a structure set."""

import shutil

import highdicom as hd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.sr.codedict import codes
from scipy.spatial.transform import Rotation

from rtplugin import InputError, load_case
from rtplugin.output.conversion import save_case
from tests.converters.input_files import CT_X, CT_Y, CT_Z, box, write_ct, write_structures
from tests.converters.test_containers import change
from tests.converters.test_images import centre

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
LABELS = np.zeros((len(CT_Z), len(CT_Y), len(CT_X)), np.uint8)  # a frame's bits do not fill whole bytes
LABELS[[0, 3], 1:3, 2:7] = 1  # the frames between are empty, and are left out
LABELS[3, 5:8, 9] = 2
VOXEL_CC = 0.015


def study(folder, **options):
    """A CT with all that highdicom asks of one."""
    blank = ("PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime")
    for path in write_ct(folder, **options).iterdir():
        change(path, Modality="CT", SliceThickness=2.5, **dict.fromkeys(blank, ""))
    return folder


def write_segmentation(path, ct, pixels=LABELS, names=("GTV", "Cord"), kind="BINARY", **options):
    images = [pydicom.dcmread(each) for each in sorted(ct.glob("image*"), reverse=True)]
    segments = [
        hd.seg.SegmentDescription(number, name, codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL")
        for number, name in enumerate(names, 1)
    ]
    made = hd.seg.Segmentation(
        images, pixels, kind, segments, hd.UID(), 2, hd.UID(), 1, "maker", "model", "1", "1", **options
    )
    made.save_as(path)
    return path


def assert_masks(case):
    found = {one.name: one for one in case.structures}
    assert found["GTV"].role == "target"
    assert [found[name].shape.volume_cc for name in ("GTV", "Cord")] == pytest.approx(
        [20 * VOXEL_CC, 3 * VOXEL_CC]
    )
    assert centre(found["GTV"]) == pytest.approx([-2, 9.5, -0.25])
    assert centre(found["Cord"]) == pytest.approx([8, 23, 3.5])


@pytest.mark.parametrize(
    ("kind", "syntax"),
    [
        ("BINARY", uid.ExplicitVRLittleEndian),
        ("FRACTIONAL", uid.RLELossless),
        ("LABELMAP", uid.ImplicitVRLittleEndian),
        ("LABELMAP", uid.JPEGLSLossless),
    ],
)
def test_each_kind_with_and_without_its_ct(tmp_path, kind, syntax):
    shades = np.stack([np.where(value == LABELS, 0.55, 0.45 * (LABELS > 0)) for value in (1, 2)], axis=-1)
    pixels = shades if kind == "FRACTIONAL" else LABELS
    path = write_segmentation(
        tmp_path / "seg", study(tmp_path), pixels, kind=kind, transfer_syntax_uid=syntax
    )
    case = load_case(tmp_path)
    assert_masks(case)
    assert (len(case.structures), case.warnings) == (2, ())
    assert case.structures[0].shape.grid.coincides_with(case.ct.grid)
    assert_masks(load_case(path))


def test_a_patient_who_lies_otherwise(tmp_path):
    ct = study(tmp_path, orientation=(0, -1, 0, -1, 0, 0))
    write_segmentation(tmp_path / "seg", ct, LABELS[:, ::-1, ::-1].transpose(0, 2, 1).copy())
    assert_masks(load_case(tmp_path))


def test_uneven_slices_give_the_thickness(tmp_path):
    write_segmentation(tmp_path / "seg", study(tmp_path, slices_mm=[0, 2, 4, 9, 16]))
    assert [one.shape.volume_cc for one in load_case(tmp_path).structures] == pytest.approx(
        [0.06 * 8, 0.018 * 6]
    )


@pytest.mark.parametrize("degrees", [0, 25])
def test_a_grid_of_its_own(tmp_path, degrees):
    axes = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    inside = np.zeros((12, 30, 40), np.uint8)
    inside[2:8, 3:23, 5:35] = 1
    affine = np.vstack([np.column_stack([axes[:, ::-1] * [-5, 0.7, 0.4], [3, 8, 21]]), [0, 0, 0, 1]])
    ct = study(tmp_path)
    volume = hd.Volume(inside, affine, "PATIENT", frame_of_reference_uid="1.2.3.4")
    write_segmentation(tmp_path / "seg", ct, volume, ["Lung"])
    [lung] = load_case(tmp_path).structures
    assert lung.shape.volume_cc == pytest.approx(3600 * 0.0014, rel=0.02)
    assert centre(lung) == pytest.approx((affine @ [4.5, 12.5, 19.5, 1])[:3], abs=0.3)


def test_segments_add_what_the_structure_set_lacks(tmp_path):
    write_segmentation(tmp_path / "seg", study(tmp_path), names=("GTV", "ptv"))
    write_structures(tmp_path / "rs.dcm")
    case = load_case(tmp_path)
    assert [(one.name, one.number) for one in case.structures] == [("PTV", 10), ("GTV", 11)]
    assert case.dicom.structure_set_uid is None and "not seg, for 'ptv'" in case.warnings[0]


def test_two_segmentations_of_one_target_need_a_choice(tmp_path):
    ct = study(tmp_path)
    write_segmentation(tmp_path / "a.dcm", ct, 1 * (LABELS == 1).astype(np.uint8), ["GTV"])
    write_segmentation(tmp_path / "b.dcm", ct, 1 * (LABELS == 2).astype(np.uint8), ["Cord"])
    assert_masks(load_case(tmp_path))
    write_segmentation(tmp_path / "c.dcm", ct, np.ones_like(LABELS), ["gtv"])
    with pytest.raises(InputError, match=r"c\.dcm has a target .*'gtv'.*--select"):
        load_case(tmp_path)
    assert_masks(load_case(tmp_path, select=["a.dcm", "b.dcm"]))


def test_a_segmentation_picks_its_series(tmp_path):
    write_segmentation(tmp_path / "seg", study(tmp_path / "drawn on"))
    write_ct(tmp_path / "other", series="1.2.9", slices_mm=[0, 9])
    assert load_case(tmp_path).ct.grid.z_mm.tolist() == CT_Z.tolist()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"FrameOfReferenceUID": "1.9"}, "another frame of reference"),
        ({"PixelData": bytes(4)}, "damaged"),
        ({"NumberOfFrames": 9}, "damaged"),
        ({"Rows": 60_000}, "which is the limit"),
    ],
)
def test_one_that_cannot_be_used_is_refused_unless_there_are_contours(tmp_path, changes, cause):
    change(write_segmentation(tmp_path / "seg", study(tmp_path)), **changes)
    with pytest.raises(InputError, match=cause):
        load_case(tmp_path)
    write_structures(tmp_path / "rs.dcm")
    case = load_case(tmp_path)
    assert case.dicom.structure_set_uid and cause in case.warnings[0]


def write_mask(path, inside):
    image = sitk.GetImageFromArray(inside.astype(np.uint8))
    image.SetOrigin([CT_X[0], CT_Y[0], CT_Z[0]])
    image.SetSpacing([2, 3, 2.5])
    path.parent.mkdir(exist_ok=True)
    sitk.WriteImage(image, path)


@pytest.mark.parametrize("folder", ["study", "masks"])
def test_masks_as_images_join_a_structure_set_and_its_export(tmp_path, folder):
    rois = [("PTV", [box(-4, 10, 2, 20, z) for z in CT_Z[1:3]]), ("Cord", None)]
    write_structures(write_ct(tmp_path / "study") / "rs.dcm", rois)
    for name, inside in ("BODY.nrrd", LABELS >= 0), ("GTV.nii", LABELS == 1), ("Cord.mha", LABELS == 2):
        write_mask(tmp_path / folder / name, inside)
    case = load_case(*{tmp_path / "study", tmp_path / folder})
    save_case(case, tmp_path / "out", "dicom", False)
    for each in case, load_case(tmp_path / "out"):
        assert_masks(each)
        roles = {"PTV": "target", "BODY": "body", "Cord": "other", "GTV": "target"}
        assert {one.name: one.role for one in each.structures} == roles
        assert each.structures[0].shape.volume_cc == pytest.approx(0.3)


def test_a_mask_given_apart_keeps_its_namesake(tmp_path):
    write_structures(write_ct(tmp_path / "study") / "rs.dcm", [("Heart", [box(-4, 10, 2, 20, CT_Z[1])])])
    write_mask(tmp_path / "heart.nii", LABELS == 1)
    case = load_case(tmp_path / "study", tmp_path / "heart.nii")
    assert {one.name: one.shape.volume_cc for one in case.structures} == pytest.approx(
        {"Heart": 0.15, "heart (11)": 0.3}
    )
    shutil.move(tmp_path / "heart.nii", tmp_path / "study")
    case = load_case(tmp_path / "study")
    assert len(case.structures) == 1 and case.dicom.structure_set_uid


def test_a_real_structure_set_with_its_body_as_an_image(unpacked):
    case = load_case(unpacked("sites/oesophagus.tar.xz"))
    [body] = [one for one in case.structures if one.role == "body"]
    assert body.name == "BODY" and body.shape.grid.coincides_with(case.ct.grid)
    assert any(one.role == "target" for one in case.structures)
