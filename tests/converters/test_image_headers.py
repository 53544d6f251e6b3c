"""What the header of an image says of its unit, space, size and labels, and where its file lies."""

import gzip
import json
import os
import shutil
import struct
import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from rtplugin import InputError, evaluate, load_case, make_case
from rtplugin.output.conversion import save_case
from rtplugin_converters.images import voxels
from rtplugin_converters.images.header import read_header
from tests.converters.test_images import (
    PTV_MM,
    TILTED,
    assert_anatomy,
    centre,
    cord,
    ct,
    dose,
    image,
    labels,
    ptv,
    write,
)

PTV_CC = 0.06 * sitk.GetArrayFromImage(image(ptv)).sum()
CODES, SFORM_X = 252, 292
NNUNET = json.dumps({"labels": {"background": 0, "GTVp": 1, "GTVn": 2, "Node": 3}})


def patch(path, place, form, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(form, content, place, *values)
    path.write_bytes(content)
    return path


def in_unit(path, unit_mm):
    mask = image(ptv)
    mask.SetOrigin(np.divide(mask.GetOrigin(), unit_mm).tolist())
    mask.SetSpacing(np.divide(mask.GetSpacing(), unit_mm).tolist())
    sitk.WriteImage(mask, path)
    return path


def assert_ptv(*paths):
    [structure] = load_case(*paths).structures
    assert centre(structure) == pytest.approx(PTV_MM, abs=1) and structure.shape.volume_cc == pytest.approx(
        PTV_CC
    )


@pytest.mark.parametrize(
    ("name", "unit_mm", "before", "line"),
    [
        ("PTV.nrrd", 10, b"encoding:", 'space units: "cm" "cm" "cm"'),
        ("PTV.nhdr", 1000, b"encoding:", 'space units: "m" "m" "m"'),
        ("PTV.nrrd", 0.001, b"encoding:", 'space units: "µm" "microns" "um"'),
        ("PTV.nrrd", 1, b"encoding:", 'space units: "Millimeters" "" "mm"'),
        ("PTV.mha", 10, b"DimSize", "DistanceUnits = cm"),
    ],
)
def test_units_of_nrrd_and_metaimage(tmp_path, name, unit_mm, before, line):
    path = in_unit(tmp_path / name, unit_mm)
    path.write_bytes(path.read_bytes().replace(before, f"{line}\n".encode() + before))
    assert_ptv(path)


def test_units_of_the_axes_and_one_that_is_no_length(tmp_path):
    head = 'NRRD0005\ntype: uint8\ndimension: 3\nsizes: 2 3 4\nspacings: 0.2 3 0.4\nunits: "cm" "mm" "{}"\n'
    (path := tmp_path / "PTV.nrrd").write_text(
        head.format("cm") + "encoding: raw\n\n" + "\1" * 24, newline=""
    )
    assert load_case(path).structures[0].shape.volume_cc == pytest.approx(24 * 0.024)
    path.write_bytes(path.read_bytes().replace(b'"mm"', b'"pixel"'))
    with pytest.raises(InputError, match="'pixel', which is no known length"):
        load_case(path)


@pytest.mark.parametrize("codes", [(1, 0), (0, 2), (1, 1)])
@pytest.mark.parametrize(("code", "unit_mm"), [(1, 1000), (3, 0.001)])
def test_units_of_nifti(tmp_path, codes, code, unit_mm):
    assert_ptv(patch(patch(in_unit(tmp_path / "PTV.nii", unit_mm), 123, "B", code), CODES, "<2h", *codes))


@settings(max_examples=20)
@given(st.tuples(*[st.sampled_from([0, 90, 180, -90, 17])] * 3), st.sampled_from([-1, 1]))
def test_a_qform_places_an_image_as_simpleitk_wrote_it(tmp_path_factory, angles_deg, sense):
    direction = sense * Rotation.from_euler("zxz", angles_deg, degrees=True).as_matrix()
    path = write(tmp_path_factory.mktemp("q"), direction, **{"PTV.nii": ptv}) / "PTV.nii"
    by_sform = load_case(path)
    by_qform = load_case(patch(path, CODES, "<2h", 1, 0))
    assert centre(by_qform.structures[0]) == pytest.approx(centre(by_sform.structures[0]), abs=0.05)
    assert by_qform.warnings == by_sform.warnings


def test_a_mask_lies_in_the_space_of_its_ct(tmp_path):
    write(tmp_path, **{"ct.nii": ct, "PTV.nii": ptv})
    scan, mask = tmp_path / "ct.nii", tmp_path / "PTV.nii"
    [x_mm] = struct.unpack_from("<f", mask.read_bytes(), SFORM_X)
    assert_ptv(scan, patch(mask, CODES, "<2h", 0, 4))  # which its place belies
    patch(mask, SFORM_X, "<f", x_mm - 30)
    with pytest.raises(InputError, match=r"PTV\.nii is placed only in a template's space"):
        load_case(scan, mask)
    assert_ptv(scan, patch(mask, CODES, "<2h", 1, 4))
    patch(patch(scan, SFORM_X, "<f", x_mm - 30), CODES, "<2h", 0, 4)
    assert centre(load_case(scan, mask).structures[0]) == pytest.approx(PTV_MM + np.array([30, 0, 0]), abs=1)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mha"])
def test_a_set_with_no_geometry_is_refused(tmp_path, suffix):
    for name, function in ("ct", ct), ("PTV", ptv):
        sitk.WriteImage(
            sitk.GetImageFromArray(sitk.GetArrayFromImage(image(function))), tmp_path / f"{name}{suffix}"
        )
    with pytest.raises(InputError, match="has no geometry"):
        load_case(tmp_path)


@pytest.mark.parametrize(("name", "field"), [("PTV.mhd", "ElementSpacing"), ("PTV.nhdr", "space directions")])
def test_an_origin_is_no_spacing(tmp_path, name, field):
    path = write(tmp_path, **{name: ptv}) / name
    path.write_text("".join(line for line in path.read_text().splitlines(True) if not line.startswith(field)))
    with pytest.raises(InputError, match="has no geometry"):
        load_case(path)


def test_a_mask_that_lost_only_its_origin_is_refused(tmp_path):
    (scan := image(ct, np.eye(3))).SetOrigin((-9, -8, -7))
    (mask := image(ptv, np.eye(3))).SetOrigin((0, 0, 0))
    sitk.WriteImage(scan, tmp_path / "ct.nii")
    sitk.WriteImage(mask, tmp_path / "PTV.nii")
    with pytest.raises(InputError, match=r"'PTV'.*origin"):
        load_case(tmp_path)


def test_one_millimetre_from_zero_is_true_if_we_wrote_it_or_dicom_agrees(tmp_path):
    scan, mask = (sitk.GetImageFromArray(sitk.GetArrayFromImage(image(each))) for each in (ct, ptv))
    save_case(make_case(ct=scan, masks={"PTV": mask}), tmp_path / "nifti", "nifti", False)
    save_case(load_case(tmp_path / "nifti"), tmp_path / "dicom", "dicom", False)
    sitk.WriteImage(mask, tmp_path / "Lung.nrrd")
    case = load_case(tmp_path / "dicom", tmp_path / "Lung.nrrd")
    assert [one.shape.volume_cc for one in case.structures] == pytest.approx([PTV_CC / 60] * 2)


def test_a_mask_of_one_plane_keeps_its_thickness(tmp_path):
    sitk.WriteImage(plane := image(lambda points: points[..., 0] < 99)[:, :, 4:5], tmp_path / "Disc.nrrd")
    [disc] = load_case(tmp_path).structures
    assert disc.shape.volume_cc == pytest.approx(0.06 * 24 * 20)
    assert centre(disc) == pytest.approx(plane.TransformContinuousIndexToPhysicalPoint((11.5, 9.5, 0)))


@pytest.mark.parametrize(("peak", "volume_cc"), [(0.02, 0), (0.49, 0), (0.6, PTV_CC)])
@pytest.mark.parametrize("noise", [0, 0.7])
def test_a_probability_counts_from_a_half(tmp_path, peak, volume_cc, noise):
    case = load_case(write(tmp_path, GTV=lambda points: peak * np.where(ptv(points), 1, noise)))
    assert case.structures[0].shape.volume_cc == pytest.approx(volume_cc)


def test_a_mask_may_overshoot_as_a_spline_leaves_it(tmp_path):
    case = load_case(write(tmp_path, GTV=lambda points: np.where(ptv(points), 1.1, -0.05)))
    assert case.structures[0].shape.volume_cc == pytest.approx(PTV_CC)


def test_metres_with_no_unit_are_refused(tmp_path):
    with pytest.raises(InputError, match="likely in metres"):
        load_case(in_unit(tmp_path / "PTV.nrrd", 1000))


def test_memory_is_not_refused_after_unpacking(tmp_path, monkeypatch):
    def unpacked(header, unpack=voxels._nifti_content):
        content = unpack(header)
        monkeypatch.setattr("rtplugin_converters.memory.free_memory", lambda: 0)
        return content

    monkeypatch.setattr(voxels, "_nifti_content", unpacked)
    assert voxels.read_image(read_header(in_unit(tmp_path / "PTV.nii.gz", 1)), 0, []).GetDimension() == 3


def with_names(path, names):
    """As TotalSegmentator stores them."""
    rows = "".join(
        f'<Label Key="{key}" Red="1.0" Green="0.2" Blue="0"><![CDATA[{name}]]></Label>' for key, name in names
    )
    table = f'<?xml version="1.0"?> <CaretExtension><LabelTable>{rows}</LabelTable></CaretExtension>'.encode()
    table += bytes(-(len(table) + 8) % 16)
    content = path.read_bytes()
    path.write_bytes(content[:348] + struct.pack("<3i", 1, len(table) + 8, 0) + table + content[352:])
    return patch(path, 108, "<f", 360 + len(table))


def test_the_names_within_a_file_win_over_a_table(tmp_path):
    write(tmp_path, **{"total_mr.nii": labels})
    (tmp_path / "dataset.json").write_text(NNUNET)
    with_names(tmp_path / "total_mr.nii", [(1, "heart"), (2, "absent"), (3, "spinal_cord")])
    case = load_case(tmp_path)
    assert_anatomy(case, ("heart", "spinal_cord"))
    assert (case.structures[0].role, case.structures[0].colour_rgb) == ("other", (255, 51, 0))


@pytest.mark.parametrize(
    ("stem", "value", "name"), [("heart", 1, "heart"), ("seg", 1, "spleen"), ("out", 51, "heart")]
)
def test_a_mask_that_inherited_a_table_keeps_its_name(tmp_path, stem, value, name):
    write(tmp_path, **{f"{stem}.nii": lambda points: value * ptv(points)})
    path = with_names(tmp_path / f"{stem}.nii", [(1, "spleen"), (51, "heart")])
    assert [one.name for one in load_case(path).structures] == [name]


def test_a_table_names_the_label_maps_that_it_lies_with(tmp_path):
    (write(tmp_path / "nnunet", case_7=labels) / "dataset.json").write_text(NNUNET)
    case = load_case(write(tmp_path, organs=labels))
    assert [one.name for one in case.structures] == ["GTVp", "Node", "organs_1", "organs_3"]
    write(tmp_path / "nnunet", case_7=lambda points: ptv(points) + 4 * cord(points))
    assert [one.name for one in load_case(tmp_path / "nnunet").structures] == ["case_7_1", "case_7_4"]


@pytest.mark.parametrize(
    ("scan", "stem", "name"),
    [
        ("Ann_0000", "Ann", "GTVp"),
        ("ct", "HN_017", "GTVp"),
        ("ct", "heart", "heart"),
        ("ct", "PTV_7000", "PTV_7000"),
    ],
)
def test_a_prediction_with_one_label(tmp_path, scan, stem, name):
    (write(tmp_path / "predicted", **{stem: ptv}) / "dataset.json").write_text(NNUNET)
    assert [one.name for one in load_case(write(tmp_path, **{scan: ct})).structures] == [name]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.nii.gz", ""),
        ("a.nrrd", "NRRD0005\ntype: short\ndimension: 3\nsizes: 2000 1000 800\nencoding: gzip\n\n"),
        ("a.mha", "NDims = 3\nDimSize = 2000 1000 800\nElementType = MET_SHORT\nElementDataFile = LOCAL\n"),
    ],
)
def test_size_is_refused_before_any_voxel_of_any_image_is_read(tmp_path, name, text):
    first = write(tmp_path, **{"0.nii": ct}) / "0.nii"
    first.write_bytes(first.read_bytes()[:400])
    head = bytearray(first.read_bytes()[:352])
    struct.pack_into("<3h", head, 42, 2000, 1000, 800)
    (tmp_path / name).write_bytes(text.encode() or gzip.compress(head))
    with pytest.raises(InputError, match=f"{name} has over 1,000,000,000 voxels"):
        load_case(tmp_path)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd"])
def test_simpleitk_gets_only_ascii_paths(tmp_path, monkeypatch, suffix):
    """It opens no other on Windows."""
    folder = write(tmp_path / "Zoë 肺", TILTED, **{f"Rückenmark{suffix}": cord, f"PTV{suffix}": ptv})
    opened, set_name, write_image = [], sitk.ImageFileReader.SetFileName, sitk.WriteImage
    monkeypatch.setattr(
        sitk.ImageFileReader, "SetFileName", lambda own, n: opened.append(n) or set_name(own, n)
    )
    monkeypatch.setattr(sitk, "WriteImage", lambda each, n: opened.append(n) or write_image(each, n))
    save_case(load_case(folder), folder.with_name("größer"), "nifti", False)
    assert_anatomy(load_case(folder.with_name("größer")), ("PTV", "Rückenmark"))
    assert len(opened) == 6 and "".join(opened).isascii()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_temporary_folder_is_named(tmp_path):
    folder = write(tmp_path / "p", ct=ct, **{"PTV.nrrd": ptv})
    archive = shutil.make_archive(tmp_path / "p", "zip", folder)
    code = f"""if True:
        import pathlib, resource, rtplugin
        from rtplugin.output.conversion import save_case
        case = rtplugin.load_case({str(folder)!r})
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
        for work in (
            lambda: rtplugin.load_case({str(folder)!r}),
            lambda: rtplugin.load_case({archive!r}),
            lambda: save_case(case, pathlib.Path({str(tmp_path / "out")!r}), "nifti", False),
        ):
            try:
                work()
            except rtplugin.InputError as error:
                print(error)"""
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    said = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    ).stdout
    assert said.count(f"The temporary folder {tmp_path} cannot be written") == said.count("set TMPDIR") == 3


@pytest.mark.parametrize("name", ["dose.nii", "RD_cGy.nrrd"])
def test_the_ripple_of_a_spline_is_no_dose(tmp_path, name):
    unit = 100 if "cGy" in name else 1
    field = image(lambda points: unit * 60 * (np.abs(points - PTV_MM).max(axis=-1) < 24))
    moved = sitk.Resample(field, sitk.TranslationTransform(3, (1, 1.5, 1)), sitk.sitkBSpline)
    sitk.WriteImage(moved, write(tmp_path, PTV=ptv) / name)
    case = load_case(tmp_path)
    assert sitk.GetArrayFromImage(moved).min() < -5 * unit and case.dose.values_zyx.min() == 0
    assert evaluate(case).metric("PTV", "mean") == pytest.approx(60, abs=0.3) and "0 Gy" in case.warnings[-1]


@pytest.mark.parametrize("difference", [lambda p: 60 * ptv(p) - 1, lambda p: dose(p) * (1 - 1.5 * cord(p))])
def test_a_difference_of_doses_is_no_ripple_if_it_is_wide_or_deep(tmp_path, difference):
    with pytest.raises(InputError, match="not a difference"):
        load_case(write(tmp_path, dose=difference))


def test_a_dose_in_memory_may_hold_a_ripple(tmp_path):
    judged = evaluate(load_case(write(tmp_path, Cord=cord)), image(lambda p: 60 * ptv(p) - 0.2 * cord(p)))
    assert judged.metric("Cord", "min") == 0 and "0 Gy" in judged.warnings[0]
