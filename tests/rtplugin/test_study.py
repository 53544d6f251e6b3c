"""Normalising, a background, a reference and set-up errors."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st

import rtplugin
from rtplugin_converters.arrays import image_of
from rtplugin_converters.geometry import Grid, Mask, Volume
from tests.converters.dicom.export.specimens import coordinates
from tests.end_to_end.command import DICOM, MATRIX
from tests.rtplugin.delivery.linac import GRID, assert_deliverable, phantom, protocol, rtplan_of
from tests.rtplugin.methods.trial import Trial, least, seeds


def ideal(**top):
    asked = protocol(None) | top
    asked["beams"]["gantry"] = [10, 80, 150, 220, 290]
    return asked


def written(dose, path):
    sitk.WriteImage(image_of(dose), path)
    return str(path)


def slope(gy=20.0, grid=GRID):
    x, y, z = coordinates(grid)
    return Volume(grid, gy * (1 + 0.004 * x - 0.003 * y + 0.002 * z))


@settings(max_examples=6)
@given(seed=seeds, text=st.sampled_from(["D95% = 51 Gy", "Dmean=5100 cGy", "V51Gy = 80 %", "Dmax = 102 %"]))
def test_a_plan_is_scaled_and_then_judged(seed, text):
    target = {"dose": [40, 48, 60], "goals": "Dmin >= 1 Gy", "prescription_gy": 50}
    plain = rtplugin.optimize(Trial(seed).case, {"structures": {"T": target}})
    plan = rtplugin.optimize(Trial(seed).case, {"structures": {"T": target | {"normalize": text}}})
    factor = plan.details["normalization"]
    assert plan.metric("T", text.split("=")[0].replace("V51Gy", "D80%")) == pytest.approx(51)
    assert plan.fluence == pytest.approx(factor * plain.fluence)
    assert plan.goals[0].value == pytest.approx(factor * plain.goals[0].value)


@pytest.mark.parametrize(("technique", "gy"), [("sliding_window", 44), ("step_and_shoot", 60)])
def test_normalised_leaves_give_that_dose_and_stay_deliverable(technique, gy, tmp_path):
    asked = protocol({"technique": technique})
    asked["structures"]["PTV"]["normalize"] = f"D95% = {gy} Gy"
    asked["structures"]["PTV"]["limits"] = "Dmax <= 58 Gy"
    plan = rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1)
    assert_deliverable(rtplan_of(plan, tmp_path))
    again = rtplugin.compute_dose(rtplugin.load_case(tmp_path / "rtplan.dcm", tmp_path / "dicom"), asked)
    assert [each.metric("PTV", "D95%") for each in (plan, again)] == pytest.approx([gy, gy], rel=1e-3)
    assert plan.limits[0].met == (gy < 58)


def test_scaled_weights_are_saved_with_their_dose(tmp_path):
    case = rtplugin.load_case(DICOM, MATRIX)
    weights = np.linspace(0.5, 1.5, case.influence.factors.shape[1])
    judged = rtplugin.evaluate(case, weights)
    for _ in range(2):
        judged.save(tmp_path, overwrite=True)
    again = rtplugin.evaluate(case, tmp_path / "rtdose.dcm")
    assert again.metric("Heart", "Dmean") == pytest.approx(judged.metric("Heart", "Dmean"), rel=1e-4)
    assert (np.load(tmp_path / "fluence.npy") == weights).all()


@pytest.mark.parametrize("delivery", [None, {"technique": "step_and_shoot"}], ids=["ideal", "leaves"])
def test_goals_apply_to_the_sum_and_the_rtdose_holds_the_new_course(delivery, tmp_path):
    asked = ideal(background=written(slope(), tmp_path / "earlier.nii.gz"), delivery=delivery)
    asked["structures"]["Cord"]["limits"] = "Dmax <= 26 Gy"
    plan = rtplugin.optimize(phantom(), asked, threads=1)
    assert plan.is_solved and all(each.met for each in (*plan.goals, *plan.limits))
    plan.save(tmp_path / "out")
    course_gy = rtplugin.load_case(tmp_path / "out/rtdose.dcm").dose.values_zyx
    assert course_gy == pytest.approx(sitk.GetArrayFromImage(plan.dose), abs=1e-3) and course_gy.max() < 36
    summed = rtplugin.evaluate(phantom(), course_gy + slope().values_zyx, asked | {"background": None})
    for other in summed, rtplugin.evaluate(phantom(), plan, asked):
        assert [g.value for g in other.goals] == pytest.approx([g.value for g in plan.goals], abs=2e-3)


def test_an_earlier_target_elsewhere_breaks_no_safeguard(tmp_path):
    earlier = Volume(GRID, 70.0 * (coordinates(GRID)[0] < -40))
    plan = rtplugin.optimize(phantom(), ideal(background=written(earlier, tmp_path / "a.nii")), threads=1)
    assert plan.is_solved and all(goal.met for goal in plan.goals) and plan.metric("Body", "Dmax") > 70


def eqd2(gy, fractions):
    return gy * (gy / fractions + 2) / 4


@pytest.mark.parametrize("metric", ["Dmax", "Dmean"])
def test_each_course_is_converted_by_its_own_fractions(metric, tmp_path):
    trial = Trial(4)
    grid, planner = trial.case.influence.grid, rtplugin.Planner(trial.case)
    earlier = Volume(grid, trial.rng.uniform(2, 9, grid.shape_zyx))
    organ_gy = earlier.values_zyx.ravel()[trial.case.structures[1].shape.voxels]
    asked = {"fractions": 10, "background": written(earlier, tmp_path / "a.nrrd"), "background_fractions": 2}
    asked["structures"] = {
        "T": {"objectives": {"maximize": "Dmean"}, "limits": "Dmax <= 150 Gy"},
        "O": {"limits": f"{metric} <= 25 Gy EQD2_2"},
    }
    plan = planner.optimize(asked)
    course = trial.dose["O"]
    total = (cp.square(course) / 10 + 2 * course) / 4 + eqd2(organ_gy, 2)
    target = trial.dose["T"] + earlier.values_zyx.ravel()[trial.case.structures[0].shape.voxels]
    limit = cp.max(total) if metric == "Dmax" else cp.sum(total) / total.size
    best = least(-cp.sum(target) / target.size, [limit <= 25, target <= 150], cp.CLARABEL)
    assert plan.objective == pytest.approx(best, rel=1e-4) and plan.limits[-1].value == pytest.approx(
        25, rel=1e-4
    )
    with pytest.raises(rtplugin.InputError, match="background_fractions"):
        planner.optimize(asked | {"background_fractions": None})


@pytest.mark.parametrize("seed", range(3))
def test_mimicking_reaches_the_optimum_of_an_outside_solver(seed, tmp_path):
    trial = Trial(seed)
    grid = trial.case.influence.grid
    reference = Volume(grid, trial.rng.uniform(10, 55, grid.shape_zyx))
    terms = {"T": "SqUnder", "O": "SqOver", "B": "SqDev"}
    structures = {name: {"objectives": {"minimize": f"{term}(reference)"}} for name, term in terms.items()}
    structures["T"]["limits"] = "Dmean >= 45 Gy"
    plan = rtplugin.optimize(
        trial.case, {"reference": written(reference, tmp_path / "r.nii"), "structures": structures}
    )
    t, o, b = (
        trial.dose[each.name] - reference.values_zyx.ravel()[each.shape.voxels]
        for each in trial.case.structures
    )
    objective = sum(cp.sum_squares(each) / each.size for each in (cp.neg(t), cp.pos(o), b))
    best = least(objective, [cp.sum(trial.dose["T"]) >= 45 * t.size], cp.CLARABEL)
    assert plan.status == "optimal" and plan.objective == pytest.approx(best, rel=1e-5)
    assert sum(plan.metric(name, f"{term}(reference)") for name, term in terms.items()) == pytest.approx(
        best, rel=1e-5
    )


@pytest.mark.parametrize(
    ("dose", "words"),
    [
        (slope(2000), "not in Gy"),
        (slope(1), "reaches only"),
        (slope(grid=replace(GRID, z_mm=GRID.z_mm[:6])), "does not cover .* cc of PTV"),
    ],
)
def test_a_reference_in_another_unit_or_too_small_is_refused(dose, words, tmp_path):
    asked = ideal(reference=written(dose, tmp_path / "r.nii"))
    asked["structures"]["PTV"]["objectives"] = {"minimize": "SqDev(reference)"}
    with pytest.raises(rtplugin.InputError, match=f"r.nii: .*{words}"):
        rtplugin.optimize(phantom(), asked)


def test_the_background_of_another_patient_is_refused(tmp_path):
    rtplugin.evaluate(phantom(), slope().values_zyx).save(tmp_path)
    asked = {"background": tmp_path / "rtdose.dcm", "structures": {"PTV": {"dose": [40, 50, 60]}}}
    with pytest.raises(rtplugin.InputError, match=r"`background`.*(patient|frame of reference)"):
        rtplugin.optimize(rtplugin.load_case(DICOM, MATRIX), asked)


def moved(case, shift_mm):
    grid = Grid(*(axis + mm for axis, mm in zip(GRID.axes_xyz, shift_mm, strict=True)))
    structures = tuple(replace(each, shape=Mask(grid, each.shape.voxels)) for each in case.structures)
    return replace(case, structures=structures, ct=Volume(grid, case.ct.values_zyx))


def test_the_worst_case_is_that_of_a_shifted_phantom(tmp_path):
    asked = protocol({"technique": "step_and_shoot", "max_segments": 6})
    asked["structures"]["Cord"] = {"goals": "Dmean <= 15 Gy"}
    rtplan_of(rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1), tmp_path)
    case = replace(phantom(), plans=rtplugin.load_case(tmp_path / "rtplan.dcm", tmp_path / "dicom").plans)
    shifted = rtplugin.compute_dose(case, asked, shift_mm=8)
    doses = [rtplugin.compute_dose(moved(case, mm), asked) for mm in 8 * np.vstack([np.eye(3), -np.eye(3)])]
    cold, hot, cord = np.transpose([[goal.value for goal in each.goals] for each in (shifted, *doses)])
    assert [goal.worst for goal in shifted.goals] == pytest.approx(
        [cold.min(), hot.max(), cord.max()], rel=2e-3
    )
    assert not shifted.goals[0].met and shifted.goals[0].value > 47.4
    low, high = shifted.assessment.structures[1].band
    assert low.mean_gy < cord.min() * 1.01 and high.mean_gy > cord.max() * 0.99


@pytest.mark.parametrize("method", [None, "cvar"])
def test_a_plan_for_set_up_errors_keeps_its_coverage_under_them(method):
    asked = ideal(uncertainty={"shift_mm": 4}, method=method)
    asked["structures"] = {
        "PTV": {"goals": ["D95% >= 47.5 Gy", "D2% <= 58 Gy"]},
        "Cord": {"goals": "Dmean <= 20 Gy"},
    }
    asked["beams"] |= {"margin_mm": 14, "isocentre_mm": [22, -2, 14]}
    robust = rtplugin.optimize(phantom(), asked, tolerance=1e-3)
    nominal = rtplugin.optimize(phantom(), asked | {"uncertainty": None, "method": None}, tolerance=1e-3)
    assert all(goal.met for goal in robust.goals) and robust.goals[0].worst < robust.goals[0].value
    assert method or robust.details["t"][-1] <= 0
    assert rtplugin.evaluate(phantom(), nominal.fluence, asked).goals[0].worst < 47
    with pytest.raises(rtplugin.InputError, match="cannot move the matrix"):
        rtplugin.optimize(
            rtplugin.load_case(DICOM, MATRIX),
            {"uncertainty": {"shift_mm": 3}, "structures": {"PTV": asked["structures"]["PTV"]}},
        )


def test_a_fine_background_is_read_on_its_own_grid(tmp_path):
    fine = Grid(*(np.arange(axis[0] - 4, axis[-1] + 5, 1.0) for axis in GRID.axes_xyz))
    x, y, z = coordinates(fine)
    spot = Volume(fine, 30 * np.exp(-((x - 10) ** 2 + (y - 34) ** 2 + (z - 6) ** 2) / 32))
    case = moved(phantom(), [0.5, 0.5, 0.5])  # so that its masks are not read voxel by voxel
    asked = {
        "background": written(spot, tmp_path / "a.nii"),
        "structures": {"Cord": {"limits": "Dmax <= 25 Gy"}},
    }
    judged = rtplugin.evaluate(case, image_of(slope(1e-3)), asked)
    assert 28 < judged.limits[0].value < 30.1 and any("alone misses Cord" in each for each in judged.warnings)


def test_a_third_course_counts_both_before_it(tmp_path):
    asked = {"structures": {"PTV": {"goals": "Dmean <= 99 Gy"}}}
    case, means_gy = phantom(), []
    for course in range(3):
        judged = rtplugin.evaluate(case, slope().values_zyx, asked)
        judged.save(tmp_path / str(course))
        asked["background"] = tmp_path / str(course)
        means_gy.append(judged.goals[0].value)
    assert means_gy == pytest.approx(means_gy[0] * np.arange(1, 4), rel=1e-4)
