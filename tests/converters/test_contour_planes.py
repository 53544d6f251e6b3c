"""Volumes under rounding, tilt and other steps than the CT's, and ROIs that cannot be used."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import rtplugin
from rtplugin_converters.case import Structure
from rtplugin_converters.case_file import write_case_file
from rtplugin_converters.dicom.export.study import study_notes, write_study
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Mask
from rtplugin_converters.read import read_case
from tests.converters.input_files import box, contour, item, write_ct, write_structures
from tests.converters.test_read_rtdose import write_dose

SLICES_MM = 3.0 * np.arange(-1, 14)
RING_AND_BOX = [(-110, 0, -70, 30), (-100, 8, -88, 18), (80, 40, 105, 60)]  # 1580 mm2


@pytest.fixture(scope="module")
def ct(tmp_path_factory):
    return write_ct(tmp_path_factory.mktemp("ct"), slices_mm=SLICES_MM)


@pytest.fixture(scope="module")
def volume_cc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rs")

    def read(contours, *images, others=()):
        path = write_structures(folder / "rs.dcm", [("a", contours), *others])
        return read_case([path, *images]).structures[0].shape.volume_cc

    return read


def turned(sides, depth_mm, axes, decimals):
    left, front, right, back = sides
    corners = [(x, y, depth_mm) for x, y in ((left, front), (right, front), (right, back), (left, back))]
    return item(ContourGeometricType="CLOSED_PLANAR", ContourData=[*(corners @ axes).round(decimals).ravel()])


@settings(max_examples=15)
@given(st.floats(-5, 0.2), st.floats(0, 6.3), st.integers(1, 4), st.sampled_from(["none", "axial", "tilted"]))
def test_no_tilt_or_rounding_changes_a_volume(
    volume_cc, ct, tmp_path_factory, power, heading, decimals, images
):
    axes = Rotation.from_rotvec(10**power * np.array([np.cos(heading), np.sin(heading), 0])).as_matrix().T
    folders = [ct] if images == "axial" else []
    if images == "tilted":
        folders = [write_ct(tmp_path_factory.mktemp("tilted"), slices_mm=SLICES_MM[:9])]
        for path in folders[0].iterdir():
            image = pydicom.dcmread(path)
            image.ImagePositionPatient = [*(image.ImagePositionPatient @ axes).round(4)]
            image.ImageOrientationPatient = [*axes[:2].round(6).ravel()]
            image.save_as(path)
    contours = [turned(sides, z, axes, decimals) for sides in RING_AND_BOX for z in (0, 3, 6, 15, 18)]
    assert volume_cc(contours, *folders) == pytest.approx(1.58 * 15, rel=0.02 if decimals == 1 else 0.005)


def test_a_tilted_ct_may_have_positions_with_one_decimal(volume_cc, tmp_path):
    axes = Rotation.from_rotvec([0.08, 0.19, 0]).as_matrix().T
    for path in write_ct(tmp_path, slices_mm=SLICES_MM).iterdir():
        image = pydicom.dcmread(path)
        image.ImagePositionPatient = [*(image.ImagePositionPatient @ axes).round(1)]
        image.ImageOrientationPatient = [*axes[:2].round(6).ravel()]
        image.save_as(path)
    contours = [turned(sides, z, axes, 2) for sides in RING_AND_BOX for z in (0, 3, 6, 9, 12)]
    assert volume_cc(contours, tmp_path) == pytest.approx(1.58 * 15, rel=0.01)


@settings(max_examples=10)
@given(st.lists(st.floats(-0.2, 0.2), min_size=15, max_size=15), st.booleans())
def test_scatter_within_a_plane_keeps_holes_and_thickness(volume_cc, ct, shifts_mm, with_ct):
    shifts = iter(np.round(shifts_mm, 2))
    contours = [box(*sides, z + next(shifts)) for sides in RING_AND_BOX for z in (0, 3, 6, 9, 12)]
    assert volume_cc(contours, *[ct] * with_ct) == pytest.approx(1.58 * 15, rel=0.04)


def test_rounding_does_not_choose_where_a_pairs_plane_lies(volume_cc):
    left = [box(0, 0, 10, 20 + more, z) for z, more in ((0, 0.01), (2, 0), (4, -0.01))]
    right = [box(50, 0, 60, 20, z + 0.3) for z in (0, 2, 4)]
    assert volume_cc(left + right) == pytest.approx(0.4 * 6, rel=1e-3)


@pytest.mark.parametrize("shift_mm", [0.44, 0.5, 1, 1.5, 2.3])
@pytest.mark.parametrize("with_ct", [True, False])
def test_parts_side_by_side_may_have_their_own_planes(volume_cc, ct, shift_mm, with_ct):
    contours = [box(x, 0, x + 10, 20, z + dz) for x, dz in ((0, 0), (50, shift_mm)) for z in (0, 3, 6)]
    assert volume_cc(contours, *[ct] * with_ct) == pytest.approx(0.4 * 9)


@settings(max_examples=25)
@given(
    st.sampled_from([0.5, 1, 2, 2.5, 2.8, 3, 3.3, 4, 5, 6, 9]),
    st.sampled_from([0, 0.7, 1.5]),
    st.integers(3, 5),
    st.sampled_from([0, 2, 3]),
    st.sampled_from([2, 2.4, 7]),
    st.booleans(),
)
def test_an_even_step_counts_and_a_gap_stays(volume_cc, ct, step_mm, start_mm, first, second, gap, with_ct):
    planes_mm = start_mm + step_mm * np.append(np.arange(first), first - 1 + gap + np.arange(second))
    other = ("on every slice", [box(0, 0, 5, 5, z) for z in SLICES_MM])
    found_cc = volume_cc([box(0, 0, 20, 12, z) for z in planes_mm.round(3)], *[ct] * with_ct, others=[other])
    assert found_cc == pytest.approx(0.24 * step_mm * (first + second))


@pytest.mark.parametrize("with_ct", [True, False])
@pytest.mark.parametrize(
    ("places", "filled_mm"),
    [
        ([(0, 0), (0, 30)], 6),
        ([(0, 0), (0, 6)], 6),
        ([(0, 0), (0, 5)], 10),
        ([(0, 0), (20, 6), (40, 12)], 9),  # seeds
        ([(0, z) for z in (0, 3, 12, 21, 24)], 15),
        ([(0, z) for z in (0, 12, 24, 36)], 48),
        ([(0, z) for z in (0, 6, 12, 18, 21)], 25.5),
    ],
)
def test_steps_and_gaps_with_few_planes(volume_cc, ct, places, filled_mm, with_ct):
    other = ("on every slice", [box(0, 0, 5, 5, z) for z in SLICES_MM])
    found_cc = volume_cc([box(x, 0, x + 10, 10, z) for x, z in places], *[ct] * with_ct, others=[other])
    assert found_cc == pytest.approx(0.1 * filled_mm)


def raw(text):
    def spoil(roi, contours):
        contours[0]["ContourData"] = pydicom.dataelem.RawDataElement(
            0x30060050, "DS", len(text), text, 0, False, True
        )

    return spoil


FAULTS = [
    ("another frame", lambda roi, _: roi.update({"ReferencedFrameOfReferenceUID": "1.9"})),
    ("no ROI number", lambda roi, _: roi.pop("ROINumber")),
    ("not flat", raw(b"0\\0\\0\\9\\0\\0\\9\\9\\5\\0\\9\\0 ")),
    ("100 m away", raw(b"0\\0\\0\\9\\0\\0\\9\\1e9\\0 ")),
    *(("no valid ContourData", raw(text)) for text in (b"1\\2\\3\\4 ", b"1\\x\\3 ", b"1\\nan\\3 ", b"")),
    (
        "as long as wide",
        lambda _, own: own.append(contour(np.random.default_rng(0).random((2000, 2)).round(3), 1)),
    ),
]


def spoilt(folder, spoil):
    rois = [(name, [box(-4, 10, 2, 20, z) for z in (-1.5, 1)]) for name in ("Odd", "PTV")]
    dataset = pydicom.dcmread(write_structures(folder / "rs.dcm", rois))
    spoil(dataset.StructureSetROISequence[0], dataset.ROIContourSequence[1].ContourSequence)
    dataset.save_as(folder / "rs.dcm")
    write_dose(folder / "rd.dcm")
    return folder


@pytest.mark.parametrize(("cause", "spoil"), FAULTS)
def test_an_unusable_roi_stops_only_a_protocol_that_needs_it(tmp_path, cause, spoil):
    case = read_case([spoilt(tmp_path, spoil)])
    assert [(each.name, each.shape.volume_cc) for each in case.structures] == [("PTV", pytest.approx(0.3))]
    assert any("'Odd' is left out" in warning and cause in warning for warning in case.warnings)
    goals = {"goals": ["Dmean >= 1 Gy"]}
    for needing in (
        {"odd": goals},
        {"Rectum": goals | {"aliases": ["Odd"]}},
        {"PTV": goals | {"exclude": ["Odd"]}},
        {"Grown": goals | {"margin": {"of": "Odd", "mm": 2}}},
    ):
        with pytest.raises(InputError, match=f'"Odd" cannot be used, as .*{cause}'):
            rtplugin.evaluate(case, protocol={"structures": needing})


def test_an_unusable_roi_may_be_optional_and_survives_the_case_file(tmp_path):
    case = read_case([spoilt(write_ct(tmp_path / "study"), FAULTS[0][1])])
    goals = {"goals": ["Dmean >= 1 Gy"]}
    result = rtplugin.evaluate(
        case, protocol={"structures": {"PTV": goals, "Odd": goals | {"optional": True}}}
    )
    assert [goal.structure for goal in result.goals] == ["PTV"]
    write_case_file(case, tmp_path / "case.h5")
    assert read_case([tmp_path / "case.h5"]).unusable == case.unusable != ()


def test_rois_that_share_a_number_are_both_left_out(tmp_path):
    dataset = pydicom.dcmread(
        write_structures(
            tmp_path / "rs.dcm", [(name, [box(0, 0, 4, 5, z) for z in (0, 2)]) for name in "abc"]
        )
    )
    dataset.StructureSetROISequence[1].ROINumber = 10
    dataset.save_as(tmp_path / "rs.dcm")
    case = read_case([tmp_path])
    assert ([each.name for each in case.structures], [each.name for each in case.unusable]) == (
        ["c"],
        ["a", "b"],
    )


def test_without_a_ct_the_dose_tells_which_frame_counts(tmp_path):
    rois = [(name, [box(0, 10, 4, 15, z) for z in (0, 2)]) for name in "abc"]
    dataset = pydicom.dcmread(write_structures(tmp_path / "rs.dcm", rois))
    for roi in dataset.StructureSetROISequence[:2]:
        roi.ReferencedFrameOfReferenceUID = "1.9"
    dataset.save_as(tmp_path / "rs.dcm")
    assert [each.name for each in read_case([tmp_path]).structures] == ["a", "b"]
    write_dose(tmp_path / "rd.dcm")
    assert [each.name for each in read_case([tmp_path]).structures] == ["c"]


def test_an_export_keeps_a_masks_even_gaps_and_names_what_it_redraws(ct, tmp_path):
    path = write_structures(tmp_path / "rs.dcm", [("coarse", [box(0, 10, 4, 15, z) for z in (0, 6, 12)])])
    case = read_case([ct, path])
    assert "redrawn on them in the RTSTRUCT: coarse" in study_notes(case)[0]
    mask = Mask(case.ct.grid, np.ravel_multi_index(([1, 3, 5, 7], 2, 4), case.ct.grid.shape_zyx))
    write_study(replace(case, structures=(Structure("mask", 1, mask),)), tmp_path / "out")
    assert read_case([tmp_path / "out"]).structures[0].shape.voxels.tolist() == mask.voxels.tolist()


def test_planes_in_close_pairs_get_a_warning(tmp_path):
    outer, hole = RING_AND_BOX[:2]
    pairs = [
        turned(sides, z + up, np.eye(3), 2) for z in (0, 3, 6) for sides, up in ((outer, 0), (hole, 1.05))
    ]
    case = read_case([write_structures(tmp_path / "rs.dcm", [("a", pairs)])])
    assert any("the gaps are not filled" in warning for warning in case.warnings)


def test_a_contour_that_was_exported_twice_counts_once(volume_cc, ct):
    contours = [turned(sides, z_mm, np.eye(3), 2) for z_mm in (3, 6, 9) for sides in RING_AND_BOX]
    assert volume_cc(contours + contours[:4], ct) == pytest.approx(1.58 * 9)


@pytest.mark.parametrize("with_ct", [True, False])
@pytest.mark.parametrize("up_mm", [0.5, 0.8])
def test_holes_that_were_rounded_to_whole_millimetres_stay_holes(volume_cc, ct, up_mm, with_ct):
    outer, hole = RING_AND_BOX[:2]
    pairs = [box(*sides, z + up) for z in (0, 3, 6, 9) for sides, up in ((outer, 0), (hole, up_mm))]
    assert volume_cc(pairs, *[ct] * with_ct) == pytest.approx(1.08 * 12)


def test_a_cap_close_to_each_end_is_no_hole(volume_cc, ct):
    assert volume_cc([box(0, 0, 10, 10, z) for z in (-0.6, 0, 3, 6, 9, 9.6)], ct) > 0.1 * 10.2


def test_a_copy_counts_once_whatever_its_direction_and_rounding(ct, tmp_path):
    corners = [(0, 0), (10, 0), (10, 20), (0, 20)]
    twice = [contour(line, z + up) for z in (3, 6) for line, up in ((corners, 0), (corners[::-1], 0.01))]
    case = read_case([ct, write_structures(tmp_path / "rs.dcm", [("a", twice)])])
    assert (case.structures[0].shape.volume_cc, case.warnings) == (pytest.approx(0.2 * 6), ())


def test_two_planes_with_a_gap_between_get_a_warning(ct, tmp_path):
    path = write_structures(tmp_path / "rs.dcm", [("a", [box(0, 0, 10, 10, z) for z in (0, 6)])])
    assert "the gaps are not filled" in read_case([ct, path]).warnings[0]


@settings(max_examples=20)
@given(st.sampled_from([2, 3]), st.integers(0, 4), st.integers(3, 4), st.integers(3, 9), st.booleans())
def test_parts_side_by_side_may_have_their_own_steps(volume_cc, ct, every, first, coarse, fine, with_ct):
    contours = [box(0, 0, 10, 10, 3 * (first + i)) for i in range(fine)]
    contours += [box(50, 0, 60, 20, 3 * every * i) for i in range(coarse)]
    other = ("on every slice", [box(0, 0, 5, 5, z) for z in SLICES_MM])
    found_cc = volume_cc(contours, *[ct] * with_ct, others=[other])
    assert found_cc == pytest.approx(0.3 * fine + 0.6 * every * coarse)


def test_a_part_whose_gaps_stay_gets_a_warning_beside_another(ct, tmp_path):
    contours = [box(0, 0, 10, 10, z) for z in range(0, 15, 3)] + [box(50, 0, 60, 10, z) for z in (3, 9)]
    case = read_case([ct, write_structures(tmp_path / "rs.dcm", [("a", contours)])])
    assert case.structures[0].shape.volume_cc == pytest.approx(0.3 * 7)
    assert "the gaps are not filled" in case.warnings[0]


@settings(max_examples=30)
@given(st.integers(-90, 90), st.sampled_from([range(6), range(1, 4)]))
@example(50, range(6))
@example(-50, range(6))
@example(47, range(1, 4))
def test_holes_off_close_planes_stay_holes(tmp_path_factory, hundredths, holed):
    outer, hole = RING_AND_BOX[:2]
    contours = [box(*outer, z) for z in range(6)]
    contours += [box(*hole, round(z + hundredths / 100, 2)) for z in holed]
    case = read_case([write_structures(tmp_path_factory.mktemp("rs") / "rs.dcm", [("a", contours)])])
    assert case.structures[0].shape.volume_cc == pytest.approx(1.2 * 6 - 0.12 * len(holed))


def test_a_slight_ripple_is_no_row_of_holes(tmp_path):
    contours = [box(-r, -r, r, r, z / 2) for z, r in enumerate([10, 9, 10, 9, 10, 9, 10])]
    case = read_case([write_structures(tmp_path / "rs.dcm", [("a", contours)])])
    assert case.structures[0].shape.volume_cc == pytest.approx(1.286)
    assert "may be holes" in case.warnings[0]


@pytest.mark.parametrize("with_ct", [True, False])
@pytest.mark.parametrize("step_mm", [24, 25, 40])
def test_a_step_may_be_as_wide_as_its_contours(volume_cc, ct, step_mm, with_ct):
    other = ("on every slice", [box(0, 0, 5, 5, z) for z in SLICES_MM])
    for width_mm, thickness_mm in (60, step_mm), (4, 3):  # an organ; a row of markers
        contours = [box(0, 0, width_mm, 10, step_mm * i) for i in range(4)]
        assert volume_cc(contours, *[ct] * with_ct, others=[other]) == pytest.approx(
            0.04 * width_mm * thickness_mm
        )


@settings(max_examples=15)
@given(st.sampled_from([3, 5, 6, 9]), st.floats(0, 1), st.integers(3, 5), st.booleans())
def test_a_thin_oblique_tube_keeps_its_step(volume_cc, ct, step_mm, slope, count, with_ct):
    other = ("on every slice", [box(0, 0, 5, 5, z) for z in SLICES_MM])
    contours = [box(x := round(slope * z, 2), 0, x + 2, 3, z) for z in step_mm * np.arange(count)]
    assert volume_cc(contours, *[ct] * with_ct, others=[other]) == pytest.approx(0.006 * step_mm * count)


def test_a_waist_is_no_hole(tmp_path):
    contours = [box(-r, -r, r, r, z / 2) for z, r in enumerate([9, 9, 5, 9, 9, 5, 9])]
    case = read_case([write_structures(tmp_path / "rs.dcm", [("a", contours)])])
    assert (case.structures[0].shape.volume_cc, case.warnings) == (pytest.approx(0.91), ())


def test_a_copy_that_was_rounded_otherwise_is_no_hole_but_a_thin_wall_has_one(volume_cc, ct):
    turn = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    oval = np.column_stack([7.31 + 90 * np.cos(turn), 50 * np.sin(turn)])
    whole_cc = volume_cc([contour(oval.round(3), z) for z in (0, 3)], ct)
    twice = [contour(oval.round(decimals), z) for z in (0, 3) for decimals in (3, 1)]
    assert volume_cc(twice, ct) == pytest.approx(whole_cc, rel=1e-3)
    wall = [contour((share * oval).round(3), z) for z in (0, 3) for share in (1, 0.995)]
    assert volume_cc(wall, ct) == pytest.approx(0.01 * whole_cc, rel=0.01)


def test_without_the_ct_its_uneven_slices_are_known_from_the_body(volume_cc):
    slices_mm = [0, 6, 12, 18, 20, 22, 24, 26, 28, 33, 38, 43]
    body = ("Body", [box(-9, -9, 50, 40, z) for z in slices_mm])
    organ = [box(0, 0, 20, 10, z) for z in slices_mm[2:-2]]
    assert volume_cc(organ, others=[body]) == pytest.approx(0.2 * (35.5 - 9))


def test_heights_in_whole_millimetres_go_to_their_slices(volume_cc, tmp_path):
    slices_mm = 1.25 * np.arange(-1, 14)
    contours = [box(0, 0, 20, 10, z) for z in (slices_mm[1:-1] + 0.01).round()]
    assert volume_cc(contours, write_ct(tmp_path, slices_mm=slices_mm)) == pytest.approx(0.2 * 16.25)


@pytest.mark.parametrize(("shift_mm", "warnings"), [(0, 1), (30, 0)])
def test_a_slice_that_is_missing_within_a_part_gets_a_warning(ct, tmp_path, shift_mm, warnings):
    contours = [box(x := shift_mm * (z > 9), 0, x + 20, 10, z) for z in (0, 3, 6, 12, 15, 18, 21)]
    case = read_case([ct, write_structures(tmp_path / "rs.dcm", [("a", contours)])])
    assert (case.structures[0].shape.volume_cc, len(case.warnings)) == (pytest.approx(4.2), warnings)


def test_three_wide_contours_make_a_step(volume_cc, ct):
    assert volume_cc([box(0, 0, 60, 10, z) for z in (0, 15, 30)], ct) == pytest.approx(27)


@pytest.mark.parametrize(
    ("planes_mm", "fine_from_mm", "with_ptv"),
    [([6, 9], 0, True), ([6, 9, 24], 0, True), ([6], 0, True), ([66, 69], 0, True), ([6, 9], 0.5, False)],
)
def test_an_unrelated_fine_roi_thins_no_other(volume_cc, planes_mm, fine_from_mm, with_ptv):
    fine = ("Fine", [box(40, 0, 45, 5, fine_from_mm + z) for z in range(30)])
    ptv = ("PTV", [box(0, 30, 9, 35, z) for z in SLICES_MM])
    found_cc = volume_cc([box(0, 0, 20, 12, z) for z in planes_mm], others=[fine, *[ptv] * with_ptv])
    assert found_cc == pytest.approx(0.72 * len(planes_mm))


def test_two_rois_on_two_planes_show_each_others_step(volume_cc):
    fine = ("Fine", [box(40, 0, 45, 5, z) for z in range(30)])
    other = ("Other", [box(0, 30, 9, 35, z) for z in (6, 9)])
    assert volume_cc([box(0, 0, 20, 12, z) for z in (6, 9)], others=[fine, other]) == pytest.approx(1.44)


def test_two_planes_keep_the_step_of_the_other_rois_on_a_finer_ct(volume_cc, ct):
    ptv = ("PTV", [box(0, 30, 9, 35, z) for z in SLICES_MM[::2]])
    assert volume_cc([box(0, 0, 20, 12, z) for z in (3, 9)], ct, others=[ptv]) == pytest.approx(2.88)


@pytest.mark.parametrize("with_ct", [True, False])
@pytest.mark.parametrize(
    "planes_mm", [(0, 6, 15, 21, 33), (0, 1, 2, 3, 7, 12, 15.5), (0, 2, 4, 9, 11, 18, 20)]
)
def test_the_slabs_of_irregular_planes_meet(volume_cc, ct, planes_mm, with_ct):
    first, *_, last = np.diff(planes_mm)
    found_cc = volume_cc([box(0, 0, 20, 12, z) for z in planes_mm], *[ct] * with_ct)
    assert found_cc == pytest.approx(0.24 * (planes_mm[-1] + (first + last) / 2))


def test_a_slice_that_is_skipped_in_an_uneven_ct_stays_empty(volume_cc, tmp_path):
    ct = write_ct(tmp_path, slices_mm=[-2, 0, 2, 5, 7, 10, 15, 20])
    found_cc = volume_cc([box(0, 0, 20, 12, z) for z in (0, 2, 7, 10, 15)], ct)
    assert found_cc == pytest.approx(0.24 * (18.5 - 2.5))


@settings(max_examples=25)
@example(0.31, 0)
@given(st.floats(0.28, 0.7), st.integers(0, 1000))
def test_a_fine_step_with_one_noisy_decimal_keeps_its_holes(volume_cc, step_mm, seed):
    random = np.random.default_rng(seed)
    contours = [
        box(*sides, round(z + random.uniform(-0.04, 0.04), 1))
        for z in 7.03 + step_mm * np.arange(20)
        for sides in ((0, 0, 20, 12), (1, 2, 19, 11))
    ]
    assert volume_cc(contours) == pytest.approx(0.078 * 20 * step_mm, rel=0.03)


@pytest.mark.parametrize("planes_mm", [(0, 0.3), (0, 0.2, 0.4)])
def test_a_very_thin_stack_is_not_one_plane(volume_cc, planes_mm):
    other = ("on every slice", [box(0, 0, 5, 5, z) for z in SLICES_MM])
    found_cc = volume_cc([box(0, 0, 20, 12, z) for z in planes_mm], others=[other])
    assert found_cc == pytest.approx(0.24 * planes_mm[1] * len(planes_mm))
