import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.transform import Rotation

from rtplugin import InputError, evaluate, load_case, make_case, optimize
from rtplugin.output.conversion import save_case
from rtplugin.output.dicom import write_dicom
from rtplugin.output.export import Export
from rtplugin_converters.images.side_files import labels_in
from tests.end_to_end.command import DICOM, MATRIX, snapshot

SIZE, SPACING, MIDDLE = (24, 20, 16), (3, 4, 5), np.array([30, -20, 100])
PTV_MM, CORD_MM = MIDDLE + np.array([9, -8, 5]), MIDDLE + np.array([-15, 12, -10])
TURNED = np.array([[0, 0, -1], [1, 0, 0], [0, -1, 0]])
TILTED = Rotation.from_euler("xz", [20, -35], degrees=True).as_matrix()
FILE_FIXTURE = settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])


def image(function, direction=TURNED, dtype=np.float32):
    steps = np.indices(SIZE[::-1])[::-1].transpose(1, 2, 3, 0) - (np.array(SIZE) - 1) / 2
    points = MIDDLE + steps * SPACING @ direction.T
    result = sitk.GetImageFromArray(function(points).astype(dtype))
    result.SetOrigin(points[0, 0, 0].tolist())
    result.SetSpacing(SPACING)
    result.SetDirection(direction.astype(float).ravel().tolist())
    assert result.TransformIndexToPhysicalPoint((3, 2, 1)) == pytest.approx(points[1, 2, 3])
    return result


def ball(centre, radius):
    return lambda points: np.linalg.norm(points - centre, axis=-1) < radius


ptv, cord = ball(PTV_MM, 13), ball(CORD_MM, 10)


def ct(points):
    return np.where(ball(MIDDLE, 34)(points), points[..., 0], -1000)


def dose(points):
    return 40 + (points - MIDDLE) @ [0.3, -0.2, 0.1]


def labels(points):
    return ptv(points) + 3 * cord(points)


def write(folder, direction=TURNED, **functions):
    folder.mkdir(exist_ok=True)
    for name, function in functions.items():
        sitk.WriteImage(image(function, direction), folder / (name if "." in name else f"{name}.nii.gz"))
    return folder


def centre(structure):
    axes = zip(structure.shape.grid.axes_xyz, structure.shape.indices_xyz, strict=True)
    return [axis[index].mean() for axis, index in axes]


def assert_anatomy(case, names=("PTV", "Cord")):
    found = {one.name: one for one in case.structures}
    assert sorted(found) == sorted(names)
    assert np.array([centre(found[name]) for name in names]) == pytest.approx(
        np.array([PTV_MM, CORD_MM]), abs=1
    )


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd"])
@pytest.mark.parametrize("direction", [TURNED, TILTED])
def test_every_format_and_direction(tmp_path, suffix, direction):
    folder = write(tmp_path / "p", direction, **{f"scan{suffix}": ct, f"RTDose_1{suffix}": dose})
    write(folder / "masks", direction, **{f"PTV{suffix}": ptv, f"Cord{suffix}": lambda p: 255 * cord(p)})
    for path in [*folder.rglob(f"PTV{suffix}")]:
        path.rename(path.with_name(path.name.upper()))
    case = load_case(shutil.make_archive(tmp_path / "p", "zip", folder))
    assert_anatomy(case)
    assert ["Tilted" in warning for warning in case.warnings] == [True] * (direction is TILTED)
    x, y, z = (np.abs(axis - mm).argmin() for axis, mm in zip(case.ct.grid.axes_xyz, PTV_MM, strict=True))
    assert case.ct.values_zyx[z, y, x] == pytest.approx(case.ct.grid.x_mm[x], abs=1e-3)
    assert case.ct.values_zyx[0, 0, 0] <= -1000
    inside = sitk.GetArrayFromImage(image(ptv, direction)) > 0
    expected_gy = sitk.GetArrayFromImage(image(dose, direction))[inside].mean()
    assert case.structures[1].shape.volume_cc == pytest.approx(0.06 * inside.sum(), rel=0.02)
    assert evaluate(case).metric("PTV", "mean") == pytest.approx(expected_gy, abs=0.1)
    any_name = write(tmp_path, direction, **{f"x{suffix}": lambda p: 2 * dose(p)}) / f"x{suffix}"
    assert evaluate(case, any_name).metric("PTV", "mean") == pytest.approx(2 * expected_gy, abs=0.2)


@pytest.mark.parametrize(
    ("name", "text", "colour"),
    [
        ("a.json", '{"0": "background", "1": "PTV", "3": "Rückenmark", "4": "Absent"}', None),
        ("dataset.json", '{"labels": {"background": 0, "PTV": 1, "Rückenmark": [3, 4]}, "x": 2}', None),
        (
            "a.json",
            '[{"id": 1, "name": "PTV", "color": [9, 8, 7]}, {"id": 3, "name": "Rückenmark"}]',
            (9, 8, 7),
        ),
        (
            "a.txt",
            '# ITK-SnAP\n0 0 0 0 0 0 0 "Clear Label"\n 1 9 8 7 1 1 1 "PTV"\n3 0 0 0 0.5 1 1 "Rückenmark"',
            (9, 8, 7),
        ),
        ("a.ctbl", "# Color table\n0 Background 0 0 0 0\n1 PTV 9 8 7 255\n3 Rückenmark 0 0 0 255", (9, 8, 7)),
        ("a.csv", "LabelValue,Name,Color_R,Color_G,Color_B\n1,PTV,9,8,7\n3,Rückenmark,0,0,0", (9, 8, 7)),
        ("a.CSV", "PTV;1\r\nRückenmark;3\r\n", None),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_tables_name_labels(tmp_path, name, text, colour, encoding):
    (write(tmp_path, pt7=labels) / name).write_bytes(text.encode(encoding))
    case = load_case(tmp_path / name, tmp_path / "pt7.nii.gz")
    assert_anatomy(case, ("PTV", "Rückenmark"))
    assert (case.structures[0].colour_rgb, case.structures[0].role, case.warnings) == (colour, "target", ())


def test_which_table_names_a_label_map(tmp_path):
    case = load_case(write(tmp_path, seg=labels))
    assert_anatomy(case, ("seg_1", "seg_3"))
    assert "no table names" in case.warnings[0]
    (tmp_path / "a.csv").write_text("1,A\n3,B")
    (tmp_path / "b.csv").write_text("1,B\n3,A")
    with pytest.raises(InputError, match="different names"):
        load_case(tmp_path)
    (tmp_path / "seg.csv").write_text("1,PTV\n3,Cord")
    assert_anatomy(load_case(tmp_path))
    assert_anatomy(load_case(tmp_path / "seg.nii.gz"))


@FILE_FIXTURE
@given(st.text('019 ,;"\n\t{}[]:aN#²'), st.sampled_from(["a.json", "a.csv"]))
def test_any_text_is_a_table_or_none(tmp_path, text, name):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert all(label.name and any(label.values) for label in labels_in(tmp_path / name))


def test_slicer_segments_in_layers(tmp_path):
    layers = sitk.Compose([image(f, dtype=np.uint8) for f in (labels, ball(PTV_MM, 20))])
    for index, (name, layer, value) in enumerate([("PTV", 0, 1), ("Größer", 1, 1), ("Cord", 0, 3)]):
        for key, text in {"Name": name, "Layer": layer, "LabelValue": value, "Color": "1 0.2 0"}.items():
            layers.SetMetaData(f"Segment{index}_{key}", str(text))
    sitk.WriteImage(layers, tmp_path / "S.seg.nrrd", True)
    case = load_case(tmp_path)
    assert_anatomy(replace(case, structures=case.structures[::2]))
    wider = case.structures[1]
    assert (wider.name, wider.colour_rgb, wider.shape.volume_cc) == (
        "Größer",
        (255, 51, 0),
        pytest.approx(33.5, abs=1),
    )


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"plan": dose}, "do not tell what it is"),
        ({"plan": lambda p: dose(p).round()}, "do not tell what it is"),
        ({"ct": lambda p: ct(p) + 1000}, "not in Hounsfield units"),
        ({"ct": ct, "other": ct}, "both a CT"),
        ({"dose_change": lambda p: dose(p) - 40}, "negative"),
        ({"dose": lambda p: np.where(ptv(p), np.nan, 1)}, "NaN"),
    ],
)
def test_doubtful_images_are_refused(tmp_path, files, cause):
    with pytest.raises(InputError, match=cause):
        load_case(write(tmp_path, **files))


def test_names_do_not_overrule_values(tmp_path):
    files = {"low_dose_ct": ct, "Dose 95%": ptv, "CT_Cord": lambda p: cord(p) * (0.9 + p[..., 0] / 1e3)}
    case = load_case(write(tmp_path, **files, mr_t1=dose, plan_cGy=lambda p: 100 * dose(p)))
    assert_anatomy(case, ("Dose 95%", "CT_Cord"))
    assert case.ct and case.dose.values_zyx.mean() == pytest.approx(40) and len(case.warnings) == 3


@pytest.mark.parametrize(("folder", "name"), [("any", "PTV_60Gy"), ("masks", "Boost_HighDose")])
@pytest.mark.parametrize("mask", [lambda p: 3 * ptv(p), lambda p: ptv(p) * (0.9 + p[..., 0] / 1e3)])
def test_a_mask_that_is_named_after_its_dose_is_no_dose(tmp_path, folder, name, mask):
    (tmp_path / folder).mkdir()
    case = load_case(write(tmp_path / folder, **{name: mask}, PTV_dose=dose))
    assert [each.name for each in case.structures] == [name]
    assert case.dose.values_zyx.mean() == pytest.approx(40)


def test_a_mask_that_lost_its_position(tmp_path):
    sitk.WriteImage(sitk.GetImageFromArray(sitk.GetArrayFromImage(image(ptv))), tmp_path / "PTV.nrrd")
    with pytest.raises(InputError, match=r"PTV.nrrd.*origin, spacing"):
        load_case(write(tmp_path, ct=ct, Cord=cord))


@pytest.mark.parametrize("name", ["ct.nii", "ct.nii.gz", "ct.nrrd", "ct.mha"])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("share", [0, 0.01, 0.9])
def test_files_cut_short(tmp_path, name, packed, share):
    sitk.WriteImage(image(dose) - 1000, path := tmp_path / name, packed)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="damaged"):
        load_case(tmp_path)


@pytest.mark.parametrize(("name", "voxels"), [("ct.mha", "mha"), ("ct.mhd", "zraw"), ("ct.nii.gz", "gz")])
def test_packed_voxels_that_are_damaged(tmp_path, name, voxels):
    sitk.WriteImage(image(dose, TILTED) - 1000, tmp_path / name, True)
    assert load_case(tmp_path / name).ct
    [path] = tmp_path.glob(f"*.{voxels}")
    path.write_bytes(path.read_bytes()[:-2000] + bytes(100) + path.read_bytes()[-1900:])
    with pytest.raises(InputError, match="damaged"):
        load_case(tmp_path / name)


def test_voxels_are_read_only_from_the_header_s_folder(tmp_path):
    header = write(tmp_path / "p", **{"ct.mhd": ct}) / "ct.mhd"
    before = load_case(header).sources
    write(tmp_path / "p", **{"ct.mhd": lambda p: ct(p) - 1})
    assert load_case(header).sources != before
    (tmp_path / "p/ct.raw").rename(tmp_path / "ct.raw")
    header.write_text(header.read_text().replace("ct.raw", "../ct.raw"))
    with pytest.raises(InputError, match="no file in its folder"):
        load_case(header)


def test_a_sheared_sform_places_the_image(tmp_path):
    path = write(tmp_path, np.eye(3), **{"PTV.nii": ptv}) / "PTV.nii"
    x, y, z = centre(load_case(path).structures[0])
    content = bytearray(path.read_bytes())
    content[304:308] = np.float32(-1).tobytes()  # each plane lies 1 mm further back
    path.write_bytes(content)
    case = load_case(path)
    assert centre(case.structures[0]) == pytest.approx([x, y + (z - 62.5) / 5, z], abs=0.3)
    assert "sform is used" in case.warnings[0]


@settings(max_examples=15)
@example((0, 1, 1e-297), -1)
@given(st.tuples(*[st.floats(-180, 180)] * 3), st.sampled_from([-1, 1]))
def test_any_direction_keeps_a_mask_in_place(angles_deg, sense):
    mask = image(ptv, sense * Rotation.from_euler("zxz", angles_deg, degrees=True).as_matrix())
    [structure] = make_case(masks={"PTV": mask}).structures
    assert centre(structure) == pytest.approx(PTV_MM, abs=1.5)
    assert structure.shape.volume_cc == pytest.approx(0.06 * sitk.GetArrayFromImage(mask).sum(), rel=0.05)


def test_arrays_as_masks_and_a_tilted_matrix():
    grid = image(dose, TILTED)
    doses_gy, inside = sitk.GetArrayFromImage(grid), sitk.GetArrayFromImage(image(ptv, TILTED)) > 0
    case = make_case(sparse.csr_array(doses_gy.reshape(-1, 1)), grid, {"PTV": inside}, per_fraction=False)
    judged = evaluate(case, np.ones(1))
    assert judged.metric("PTV", "max") == pytest.approx(doses_gy[inside].max())
    assert judged.metric("PTV", "mean") == pytest.approx(doses_gy[inside].mean(), abs=0.1)
    masks = {"PTV": sitk.GetArrayFromImage(image(ptv)), "Cord": image(cord)}
    assert_anatomy(make_case(ct=image(ct), masks=masks))
    with pytest.raises(InputError, match="does not tell its grid"):
        make_case(None, grid, masks, ct=image(ct))
    with pytest.raises(TypeError, match="per_fraction"):
        make_case(np.ones((doses_gy.size, 1)), grid, {})


def test_the_position_aims_the_beam_and_reaches_dicom(tmp_path):
    case = load_case(write(tmp_path / "p", ct=lambda points: np.minimum(ct(points), 0), PTV=ptv, Cord=cord))

    def planned(case, gantry, **keys):
        beams = {"gantry": gantry, "beamlet_mm": 15, "grid_mm": 8, **keys}
        return optimize(case, {"beams": beams, "structures": {"PTV": {"dose": [1, 50, 200]}}}, threads=1)

    prone, supine = planned(case, 30, position="hfp"), planned(case, 210)
    assert prone.assessment.dose.values_zyx == pytest.approx(supine.assessment.dose.values_zyx, abs=0.01)
    assert ["no patient position" in " ".join(plan.warnings) for plan in (prone, supine)] == [False, True]
    write_dicom(prone, prone.assessment, tmp_path, Export())
    assert pydicom.dcmread(tmp_path / "rtplan.dcm").PatientSetupSequence[0].PatientPosition == "HFP"
    for to in ("hdf5", "nifti"):
        save_case(replace(prone.case, influence=None, beams=()), tmp_path / to, to, False)
    for name in ("dicom", "hdf5", "nifti"):
        with pytest.raises(InputError, match=r"position FFS.*lies HFP"):
            planned(load_case(tmp_path / name), 0, position="FFS")


def test_nifti_reads_back_as_the_same_case(tmp_path):
    case = load_case(write(tmp_path / "p", ct=ct, PTV=ptv, dose=dose))
    names = ["PTV 70/35", "ptv 70:35", "../up", ".", "ct", "dose", "NUL", "Größe 95%", "x" * 300, "a.nii.gz"]
    structures = [
        replace(
            case.structures[0], name=name, number=3 * n, role="organ", density=n / 4, colour_rgb=(n, 2, 3)
        )
        for n, name in enumerate(names)
    ]
    case = replace(case, structures=tuple(structures), fractions=7, dose_is_effective=True)
    out = tmp_path / "out"
    assert save_case(case, out, "nifti", False) == []
    for back in load_case(out), load_case(out / "masks", out / "dose.nii.gz", out / "ct.nii.gz"):
        assert (back.fractions, back.dose_is_effective, back.warnings) == (7, True, ())
        for ours, theirs in (case.ct, back.ct), (case.dose, back.dose):
            assert ours.grid.coincides_with(theirs.grid) and np.array_equal(
                ours.values_zyx, theirs.values_zyx
            )
        for ours, theirs in zip(case.structures, back.structures, strict=True):
            assert vars(ours) | {"shape": 0} == vars(theirs) | {"shape": 0}
            assert np.array_equal(ours.shape.voxels, theirs.shape.voxels)
    with pytest.raises(InputError, match="--overwrite"):
        save_case(case, out, "nifti", False)
    save_case(replace(case, structures=case.structures[:1]), out, "nifti", True)
    assert sorted(path.name for path in (out / "masks").iterdir()) == ["PTV 70_35.json", "PTV 70_35.nii.gz"]
    shutil.copy(out / "ct.nii.gz", out / "masks/mine.nii.gz")
    before = snapshot(out)
    with pytest.raises(InputError, match="not an earlier conversion"):
        save_case(case, out, "nifti", True)
    assert snapshot(out) == before


def test_nifti_lies_where_plastimatch_puts_it(tool, tmp_path):
    save_case(load_case(DICOM), tmp_path / "ours", "nifti", False)
    theirs = ["--output-img", tmp_path / "ct.nrrd", "--output-prefix", tmp_path / "masks"]
    subprocess.run(
        [tool("plastimatch"), "convert", "--input", DICOM, *theirs], check=True, capture_output=True
    )
    ours, other = load_case(tmp_path / "ours", MATRIX), load_case(tmp_path / "ct.nrrd", tmp_path / "masks")
    assert ours.ct.grid.coincides_with(other.ct.grid) and np.array_equal(
        ours.ct.values_zyx, other.ct.values_zyx
    )
    found, expected = ({s.name: s for s in case.structures}["PTV"].shape.voxels for case in (ours, other))
    assert len(np.setxor1d(found, expected)) < 0.01 * len(found)


def test_images_among_dicom_files_give_way(tmp_path):
    folder = write(Path(shutil.copytree(DICOM, tmp_path / "p")), PTV=ptv)
    assert "DICOM structure set is used" in " ".join(load_case(folder).warnings)
    assert "are not used" in " ".join(load_case(write(folder, unknown=dose)).warnings)
    with pytest.raises(InputError, match="has a target that another input has too: 'PTV'"):
        load_case(DICOM, folder / "PTV.nii.gz")


def test_dicom_needs_no_simpleitk():
    code = f"import sys, rtplugin.cli; assert 'numpy' not in sys.modules; rtplugin.load_case({str(DICOM)!r})"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'SimpleITK' not in sys.modules"], check=True)
