"""What a researcher does from Python, checked against the matrix itself and outside tools."""

import dataclasses
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from matplotlib.figure import Figure

import rtplugin
from rtplugin_converters.arrays import image_of
from rtplugin_converters.blocks import renumbered
from rtplugin_converters.geometry import Grid, Volume

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "sample_data"
VALUES = {
    "fractions": 25,
    "structures": {
        "PTV": {"dose": (45, 50, 55), "goals": ["D95% >= 40 Gy", "D2% <= 30 Gy"], "aliases": "<b>$Tumour$"},
        "BODY": {"dose": np.array([0, 0, 30, 70]), "exclude": ["PTV"], "limits": None},
    },
}


@pytest.fixture(scope="module")
def case():
    return rtplugin.load_case(SAMPLE / "dicom", SAMPLE / "dij.mat")


@pytest.fixture(scope="module")
def plan(case):
    return rtplugin.optimize(case, VALUES)


@pytest.fixture(scope="module")
def folder(plan, tmp_path_factory):
    plan.save(folder := tmp_path_factory.mktemp("api") / "out")
    return folder


def bare(shape_zyx):
    return sitk.GetImageFromArray(np.ones(shape_zyx))


def box_phantom(direction=(1, 0, 0, 0, 1, 0, 0, 0, 1)):
    """A CT, and a mask off its centre."""
    ct = sitk.GetImageFromArray(np.pad(np.zeros((6, 8, 10)), 1, constant_values=-1000))
    ct.SetSpacing((5, 5, 5))
    ct.SetDirection(direction)
    inside = np.zeros((8, 10, 12), bool)
    inside[2:4, 2:5, 2:4] = True
    return ct, inside


def test_the_dose_image_lies_where_the_rtdose_does(plan, folder):
    written = pydicom.dcmread(folder / "rtdose.dcm")
    assert plan.dose.GetOrigin() == pytest.approx(written.ImagePositionPatient)
    assert plan.dose.GetSpacing()[1::-1] == pytest.approx(written.PixelSpacing)
    stored_gy = written.pixel_array * float(written.DoseGridScaling)
    np.testing.assert_allclose(sitk.GetArrayFromImage(plan.dose), stored_gy, atol=0.01)


def test_an_uneven_grid_is_interpolated_in_place():
    grid = Grid(np.array([1.0, 3.0]), np.array([5.0, 8.0, 11.0]), np.array([-4.0, -2.0, 4.0]))
    z, y, x = np.meshgrid(grid.z_mm, grid.y_mm, grid.x_mm, indexing="ij")
    image = image_of(Volume(grid, x + 10 * y + 100 * z))
    assert image.GetSize() == (2, 3, 5)
    assert image.EvaluateAtPhysicalPoint((2.0, 9.0, 1.0)) == pytest.approx(192)


def test_metrics_and_histograms_are_those_of_the_structure_matrix(case, plan):
    matrix, volumes_cc, points_mm = rtplugin.Planner(case).structure_matrix("ptv", VALUES)
    dose_gy, dvh = matrix @ plan.fluence, plan.dvh("<b>$tumour$")
    assert points_mm.shape == (len(volumes_cc), 3)
    assert plan.metric("PTV", "Dmean") == pytest.approx(np.average(dose_gy, weights=volumes_cc))
    assert plan.metric("PTV", "Dmax[cGy]") == pytest.approx(100 * dose_gy.max())
    assert plan.metric("PTV", "V50Gy [cc]") == pytest.approx(volumes_cc[dose_gy >= 50].sum())
    assert np.interp(50, dvh.dose_gy, dvh.volume_percent) == pytest.approx(plan.metric("PTV", "V50Gy"))
    assert plan.dvh("BODY").volume_cc > plan.dvh("BODY minus PTV").volume_cc
    axes = dvh.plot(Figure().add_subplot(), color="red")
    np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [dvh.dose_gy, dvh.volume_percent])


def test_goals_are_records_and_tables(plan):
    assert [(goal.structure, goal.goal, goal.met) for goal in plan.goals] == [
        ("PTV", "D95% >= 40 Gy", True),
        ("PTV", "D2% <= 30 Gy", False),
    ]
    assert plan.goals[0].value == plan.metric("PTV", "D95%")
    assert "NOT MET" in repr(plan.goals).splitlines()[2]
    assert "<td>D2% &lt;= 30 Gy</td>" in plan._repr_html_()


def test_the_verdict_says_that_goals_were_only_checked(plan, folder):
    assert "only checks goals" in repr(plan) and "only checks goals" in plan._repr_html_()
    assert "only checks goals" in (folder / "report.html").read_text(encoding="utf-8")


def test_reprs_are_short(case, plan):
    parts = [case, plan, plan.protocol, plan.assessment, plan.dvh("PTV"), case.ct, case.influence, case.dicom]
    assert max(len(repr(each)) for each in [*parts, *case.structures, rtplugin.Planner(case)]) < 200


def test_every_form_of_a_dose_is_judged_alike(case, plan, folder):
    flipped = sitk.DICOMOrient(plan.dose, "IRA")
    forms = [plan, plan.dose, flipped, sitk.GetArrayFromImage(plan.dose), plan.fluence, folder / "rtdose.dcm"]
    for dose in forms:
        given = rtplugin.evaluate(case, dose, VALUES)
        assert [goal.value for goal in given.goals] == pytest.approx([g.value for g in plan.goals], abs=0.01)
    with_dose = rtplugin.load_case(SAMPLE / "dicom", folder / "rtdose.dcm")
    organs_only = rtplugin.Protocol.from_dict({"structures": {"BODY": {"goals": "Dmax <= 10 Gy"}}})
    [goal] = rtplugin.evaluate(with_dose, protocol=organs_only).goals
    assert goal.value == pytest.approx(plan.metric("BODY", "Dmax"), abs=0.01)
    with pytest.raises(rtplugin.InputError, match="nothing asks for dose"):
        rtplugin.optimize(case, organs_only)


def test_a_dose_file_keeps_its_warnings_and_its_kind(case, folder, tmp_path):
    written = pydicom.dcmread(folder / "rtdose.dcm")
    written.DoseSummationType, written.DoseType = "FRACTION", "EFFECTIVE"
    written.save_as(tmp_path / "part.dcm")
    given = rtplugin.evaluate(case, tmp_path / "part.dcm")
    assert "a single fraction" in str(given.warnings) and "not physical" in str(given.warnings)
    assert given.case.dose_is_effective and rtplugin.evaluate(case, given).case.dose_is_effective


def test_a_dose_file_is_converted_with_its_own_fractions(case, plan, folder, tmp_path):
    sitk.WriteImage(plan.dose, tmp_path / "other.nrrd")
    (tmp_path / "other.json").write_text('{"Modality": "RTDOSE", "Fractions": 25}')
    metric = "Dmax EQD2 (alpha/beta 3 Gy)"
    for path in (folder, tmp_path / "other.nrrd"):
        given = rtplugin.evaluate(dataclasses.replace(case, fractions=5), path)
        assert given.metric("PTV", metric) == pytest.approx(plan.metric("PTV", metric), abs=0.01)


def test_the_plan_of_another_frame_of_reference_is_refused(case, plan):
    (header := pydicom.Dataset()).FrameOfReferenceUID = "1.2.3"
    other = dataclasses.replace(case, dicom=dataclasses.replace(case.dicom, header=header))
    with pytest.raises(rtplugin.InputError, match="another frame of reference"):
        rtplugin.evaluate(other, plan)


@pytest.mark.parametrize("direction", [(-1, 0, 0, 0, -1, 0, 0, 0, 1), (1, 0, 0, 0, 1, 0, 0, 0, -1)])
def test_an_array_is_not_mirrored_on_a_flipped_grid(direction):
    ct, inside = box_phantom(direction)
    case = rtplugin.make_case(ct=ct, masks={"PTV": inside})
    with pytest.raises(rtplugin.InputError, match="CopyInformation"):
        rtplugin.evaluate(case, 50.0 * inside)
    (image := sitk.GetImageFromArray(50.0 * inside)).CopyInformation(ct)
    assert rtplugin.evaluate(case, image).metric("PTV", "Dmin") == pytest.approx(50)


def test_an_array_is_refused_where_a_file_orders_its_voxels_otherwise():
    axis_mm = np.arange(3.0)
    grid, _ = renumbered(axis_mm, axis_mm, axis_mm, slowest_first="yxz")
    with pytest.raises(rtplugin.InputError, match="exchanged"):
        rtplugin.evaluate(rtplugin.Case(ct=Volume(grid, np.zeros((3, 3, 3)))), np.ones((3, 3, 3)))


def test_weights_and_matrices_are_those_of_the_protocols_beams():
    ct, inside = box_phantom()
    case = rtplugin.make_case(ct=ct, masks={"PTV": inside})
    protocol = {"beams": {"gantry": [20, 130]}, "structures": {"PTV": {"dose": [45, 50, 55]}}}
    plan = (planner := rtplugin.Planner(case)).optimize(protocol)
    mean_gy = plan.metric("PTV", "Dmean")
    assert rtplugin.evaluate(case, plan.fluence / 2, protocol).metric("PTV", "Dmean") == pytest.approx(
        mean_gy / 2
    )
    matrix, volumes_cc, _ = planner.structure_matrix("PTV")
    assert np.average(matrix @ plan.fluence, weights=volumes_cc) == pytest.approx(mean_gy)


def test_a_structure_matrix_has_the_fractions_of_the_last_plan():
    grid = bare((1, 1, 2))
    case = rtplugin.make_case(np.eye(2), grid, {"PTV": grid}, per_fraction=True, fractions=25)
    planner = rtplugin.Planner(case)
    plan = planner.optimize({"fractions": 5, "structures": {"PTV": {"dose": [45, 50, 55]}}})
    assert planner.structure_matrix("PTV").matrix @ plan.fluence == pytest.approx([50, 50], abs=0.1)


def test_weights_are_judged_under_the_protocols_uncertainty():
    grid = bare((1, 1, 2))
    case = rtplugin.make_case(np.eye(2), grid, {"PTV": grid}, per_fraction=False)
    protocol = {"uncertainty": {"delta": 0.1}, "structures": {"PTV": {"goals": "D95% >= 48 Gy"}}}
    [goal] = rtplugin.evaluate(case, np.full(2, 50), protocol).goals
    assert (goal.value, goal.worst, goal.met) == (50, pytest.approx(45), False)


def test_make_case_notices_an_offset_ct_and_a_label_map():
    ct, inside = box_phantom()
    with pytest.raises(rtplugin.InputError, match="Hounsfield"):
        rtplugin.make_case(ct=ct + 1000, masks={"PTV": inside})
    masks = {"PTV": 255 * inside, "Labels": inside + 2 * inside[::-1]}
    [warning] = rtplugin.make_case(ct=ct, masks=masks).warnings
    assert warning.endswith("count as inside: Labels.")


def test_a_path_selects():
    assert rtplugin.load_case(SAMPLE / "dicom", select=SAMPLE / "dicom").structures


def test_a_dict_can_name_a_goals_table(tmp_path):
    (path := tmp_path / "goals.csv").write_text("Structure,Goal\nCord,Dmax <= 9 Gy")
    protocol = rtplugin.Protocol.from_dict(VALUES | {"goals_table": path})
    path.unlink()
    assert protocol.to_dict()["structures"]["Cord"] == {"goals": ["Dmax <= 9 Gy"]}
    assert rtplugin.Protocol.from_dict(protocol.to_dict()) == protocol
    assert "Cord,Dmax <= 9 Gy" in protocol.text


def test_a_protocol_from_code_is_recorded_as_a_file_that_repeats_it(plan, folder):
    text = json.loads((folder / "result.json").read_bytes())["protocol"]["text"]
    assert rtplugin.Protocol.from_dict(tomllib.loads(text)) == plan.protocol


@pytest.mark.parametrize(
    "path", [*ROOT.glob("examples/*.toml"), *SAMPLE.glob("*.toml")], ids=lambda p: p.name
)
def test_to_dict_loses_nothing(path):
    protocol = rtplugin.load_protocol(path)
    values = protocol.to_dict()
    assert rtplugin.Protocol.from_dict(json.loads(json.dumps(values))) == protocol
    values["structures"].clear()
    assert protocol.to_dict()["structures"]


def test_a_goals_table_becomes_a_dict(tmp_path):
    (path := tmp_path / "goals.csv").write_text(
        "Structure,Goal,Rx\nPTV,D95% >= 95 %,50 Gy\nCord,Dmax <= 9 Gy,50 Gy"
    )
    values = rtplugin.load_protocol(path).to_dict()
    assert values["structures"]["Cord"] == {"goals": ["Dmax <= 9 Gy"]}
    assert rtplugin.Protocol.from_dict(values).structures[0].goals[0].bound == 47.5


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda c, p: rtplugin.optimize("study/", VALUES), TypeError, "load_case"),
        (lambda c, p: rtplugin.optimize(c, 3), TypeError, "a path or a dict"),
        (lambda c, p: rtplugin.optimize(c, "missing.toml"), rtplugin.InputError, "missing.toml"),
        (lambda c, p: rtplugin.optimize(c, VALUES, tolerance="1e-3"), TypeError, "numbers"),
        (lambda c, p: rtplugin.optimize(c, VALUES, tolerance=2), rtplugin.InputError, "between 0 and 1"),
        (lambda c, p: rtplugin.optimize(c, VALUES, warm_start=p.fluence), TypeError, "Plan"),
        (lambda c, p: rtplugin.load_case(["a", "b"]), TypeError, "paths"),
        (
            lambda c, p: rtplugin.Protocol.from_dict({"structures": {"A": {1, 2}}}),
            rtplugin.InputError,
            "structures.A",
        ),
        (lambda c, p: rtplugin.Protocol.from_dict({"structure": {}}), rtplugin.InputError, "Did you mean"),
        (lambda c, p: rtplugin.optimize(c, {"structures": {"\udc80": {}}}), rtplugin.InputError, "Unicode"),
        (
            lambda c, p: rtplugin.optimize(c, VALUES | {"fluence": {"max": np.nan}}),
            rtplugin.InputError,
            "finite",
        ),
        (lambda c, p: rtplugin.load_case(SAMPLE / "dicom", select=3), TypeError, "a label"),
        (lambda c, p: p.dvh("PTV").plot("red"), TypeError, "axes"),
        (lambda c, p: p.metric("PTV", "V95%"), rtplugin.InputError, "in Gy"),
        (lambda c, p: rtplugin.evaluate(c, bare(c.ct.grid.shape_zyx)), rtplugin.InputError, "origin"),
        (lambda c, p: rtplugin.evaluate(c, bare(c.influence.grid.shape_zyx)), rtplugin.InputError, "origin"),
        (lambda c, p: rtplugin.make_case(masks={1: p.dose}), TypeError, "names"),
        (lambda c, p: rtplugin.make_case(ct=p.dose, fractions=np.nan), rtplugin.InputError, "whole"),
        (lambda c, p: rtplugin.make_case("dij.npz", p.dose, per_fraction=True), TypeError, "SciPy"),
        (lambda c, p: rtplugin.make_case(np.ones((1, 1)), p.dose, per_fraction="no"), TypeError, "False"),
        (lambda c, p: p.dvh("PVT"), rtplugin.InputError, "Did you mean"),
        (lambda c, p: p.metric("PTV", "D95"), rtplugin.InputError, "D95%"),
        (lambda c, p: p.metric("PTV", "D95%[cc]"), rtplugin.InputError, "cc"),
        (lambda c, p: rtplugin.evaluate(c), rtplugin.InputError, "no dose"),
        (lambda c, p: rtplugin.evaluate(c, VALUES), TypeError, "protocol="),
        (lambda c, p: rtplugin.evaluate(c, np.ones((2, 3, 4))), rtplugin.InputError, "shape"),
        (lambda c, p: rtplugin.evaluate(c, -p.fluence), rtplugin.InputError, "negative"),
        (lambda c, p: dataclasses.replace(p, assessment=None).dose, rtplugin.InputError, "no plan"),
    ],
)
def test_wrong_arguments_say_what_is_wanted(case, plan, call, error, words):
    with pytest.raises(error, match=words):
        call(case, plan)


def test_a_users_own_modules_shadow_nothing(tmp_path):
    for name in ("solver", "converters"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('shadowed')")
    script = "import rtplugin; print(rtplugin.optimize.__name__, rtplugin.evaluate.__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split() == [
        b"optimize",
        b"evaluate",
    ]
