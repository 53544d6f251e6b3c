import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtplugin_converters.errors import InputError
from rtplugin_converters.read import read_case
from tests.converters.input_files import (
    CT_X,
    CT_Y,
    CT_Z,
    FRAME,
    box,
    contour,
    hounsfield,
    write_ct,
    write_structures,
)

ORIENTATIONS = [
    *((a, 0, 0, 0, b, 0) for a in (1, -1) for b in (1, -1)),
    *((0, a, 0, b, 0, 0) for a in (1, -1) for b in (1, -1)),
    (1, 1e-16, 0, -1e-16, 1, 0),
]


def read_rois(folder, rois, **ct):
    write_structures(write_ct(folder, **ct) / "rs.dcm", rois)
    return read_case([folder])


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_every_axial_orientation_gives_the_same_ct(tmp_path, orientation):
    ct = read_case([write_ct(tmp_path, orientation)]).ct
    for found, expected in zip(ct.grid.axes_xyz, (CT_X, CT_Y, CT_Z), strict=True):
        np.testing.assert_allclose(found, expected)
    np.testing.assert_array_equal(ct.values_zyx, hounsfield(CT_X, CT_Y[:, None], CT_Z[:, None, None]))


def test_uneven_slices_keep_their_positions_and_thicknesses(tmp_path):
    case = read_rois(tmp_path, [("a", [box(0, 10, 5, 12, z) for z in (3, 9)])], slices_mm=[0, 3, 9, 15])
    assert case.ct.grid.z_mm.tolist() == [0, 3, 9, 15]
    assert [(s.bottom_mm, s.top_mm) for s in case.structures[0].shape.slabs] == [(1.5, 6), (6, 12)]
    assert "3 to 6 mm apart" in case.warnings[0]


def test_origin_keeps_the_study_and_its_text(tmp_path):
    case = read_rois(tmp_path, [("Rückenmark", [box(0, 10, 5, 12, 1)])])
    header = case.dicom.header
    assert (header.PatientName, header.FrameOfReferenceUID, header.PatientPosition) == (
        "Müller^Zoë",
        FRAME,
        "FFS",
    )
    assert case.dicom.structure_set_uid == pydicom.dcmread(tmp_path / "rs.dcm").SOPInstanceUID
    assert case.structures[0].name == "Rückenmark"
    assert case.warnings == ()


def test_rois_join_by_number_and_empty_ones_stay(tmp_path):
    rois = [
        ("none", None),
        ("PTV", [box(0, 10, 5, 12, 1)]),
        ("iso", [contour([(1, 9)], 1, "POINT")]),
        ("ptv", []),
    ]
    case = read_rois(tmp_path, rois)
    assert [(s.name, s.number, s.role, s.colour_rgb, s.shape.volume_cc) for s in case.structures] == [
        ("none", 10, "other", None, 0),
        ("PTV", 20, "target", (2, 2, 3), 0.025),
        ("iso", 30, "other", (3, 2, 3), 0),
        ("ptv (40)", 40, "target", (4, 2, 3), 0),
    ]
    assert "'none', 'iso'" in case.warnings[0]


KEYHOLE = [(0, 0), (9, 0), (9, 8), (0, 8), (0, 0), (2, 2), (2, 5), (4, 5), (4, 2), (2, 2)]


@pytest.mark.parametrize(
    ("contours", "area_mm2", "warns"),
    [
        ([box(0, 0, 9, 8, 1), box(2, 2, 4, 5, 1)], 66, False),
        ([contour(KEYHOLE, 1)], 66, False),
        ([box(0, 0, 9, 8, 1), box(1, 1, 8, 7, 1), box(2, 2, 4, 5, 1.001)], 36, False),
        ([contour([(0, 0), (4, 4), (4, 0), (0, 4)], 1)], 8, False),
        ([box(0, 0, 4, 4, 1), box(3, 0, 7, 4, 1)], 24, True),
    ],
)
def test_even_odd_fill(tmp_path, contours, area_mm2, warns):
    case = read_rois(tmp_path, [("a", contours)])
    assert case.structures[0].shape.volume_cc == pytest.approx(area_mm2 * 2.5 / 1000)
    assert bool(case.warnings) == warns


@pytest.mark.parametrize(
    ("planes_mm", "ends_mm", "remark"),
    [
        ([1.6, 4.1], (-0.25, 4.75), "moved"),
        ([0, 0.5, 1, 1.5], (-0.25, 1.75), "own spacing"),
        ([3.5, 6, 8.5], (2.25, 9.75), "own spacing"),
        ([-4, 1, 6], (-6.5, 8.5), "skip slices, and keep"),
    ],
)
def test_contours_off_the_slices_are_kept_and_reported(tmp_path, planes_mm, ends_mm, remark):
    case = read_rois(tmp_path, [("a", [box(0, 0, 1, 1, z) for z in planes_mm])])
    slabs = case.structures[0].shape.slabs
    assert (len(slabs), slabs[0].bottom_mm, slabs[-1].top_mm) == (len(planes_mm), *ends_mm)
    assert remark in case.warnings[0]


def test_structure_set_alone_leaves_the_gap_between_islands(tmp_path):
    path = write_structures(tmp_path / "rs", [("a", [box(0, 0, 10, 10, z) for z in (0, 2, 4, 30, 32)])])
    case = read_case([path])
    assert case.structures[0].shape.volume_cc == pytest.approx(1)
    assert case.dicom.header.FrameOfReferenceUID == FRAME


def test_files_with_no_preamble(tmp_path):
    for path in write_ct(tmp_path).iterdir():
        dataset = pydicom.Dataset(pydicom.dcmread(path))
        dataset.save_as(path, implicit_vr=True)
        assert b"DICM" not in path.read_bytes()
    assert read_case([tmp_path]).ct.values_zyx[0, 0, 0] == hounsfield(CT_X[0], CT_Y[0], CT_Z[0])


def test_files_with_no_sop_class_are_known_by_their_modality(tmp_path):
    for path in write_ct(tmp_path).iterdir():
        dataset = pydicom.Dataset(pydicom.dcmread(path))
        del dataset.SOPClassUID
        dataset.Modality = "CT"
        dataset.save_as(path, implicit_vr=True)
    assert read_case([tmp_path]).ct.grid.z_mm.tolist() == CT_Z.tolist()


def test_padding_after_the_pixels_is_no_damage(tmp_path):
    path = write_ct(tmp_path) / "image97"
    path.write_bytes(path.read_bytes() + bytes(2))
    assert read_case([tmp_path]).ct.grid.z_mm.tolist() == CT_Z.tolist()


def test_stripped_dose_is_not_taken_for_a_damaged_file(tmp_path, unpacked):
    stripped = unpacked("dicom/dose-geometry.tar.xz") / "rtdose_non_square_pixels.dcm"
    case = read_case([write_ct(tmp_path), stripped])
    assert case.dose.values_zyx.max() == pytest.approx(749.4, abs=0.05)


def test_other_frame_of_reference(tmp_path):
    write_structures(write_ct(tmp_path) / "rs.dcm", frame="1.2.9")
    with pytest.raises(InputError, match=r"rs\.dcm .* another frame of reference"):
        read_case([tmp_path])


def test_two_series_and_two_structure_sets_are_listed(tmp_path):
    with pytest.raises(InputError, match=r"2 CT series: .*first.*second"):
        read_case([write_ct(tmp_path / "first"), write_ct(tmp_path / "second", series="1.2.8")])
    with pytest.raises(InputError, match=r"2 structure sets: .*a\.dcm.*b\.dcm"):
        read_case([write_structures(tmp_path / "a.dcm"), write_structures(tmp_path / "b.dcm")])


@pytest.mark.parametrize("name", ["image97", "rs.dcm"])
@given(share=st.floats(0, 1, exclude_max=True))
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, name, share):
    folder = write_ct(tmp_path_factory.mktemp("cut"))
    write_structures(folder / "rs.dcm")
    content = (folder / name).read_bytes()
    (folder / name).unlink()
    (folder / "cut.dcm").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"cut\.dcm") as refusal:
        read_case([folder])
    assert "secret" not in str(refusal.value)
