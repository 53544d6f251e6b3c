"""Conformity, homogeneity and gradient, on spheres in a dose that falls linearly with the distance."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import sparse

import rtplugin
from rtplugin.evaluation.gamma import Criteria
from rtplugin.protocol.criteria import parse_goal
from rtplugin.report.compared import Compared
from rtplugin.report.compared_checks import check_rows
from rtplugin.report.comparison_report import comparison_report
from rtplugin.results.record import read_record, record_of, write_record
from rtplugin_converters.case import Case, Influence, Scattered, Structure
from rtplugin_converters.geometry import Contours, Grid, Mask, Slab, Volume

GRID = Grid(np.arange(-50, 56, 2.0), np.arange(-55, 50, 2.5), np.arange(-51, 54, 3.0))
CENTRE = (3.3, -2.1, 0.7)


def distance_mm(grid, centre=CENTRE):
    z, y, x = np.meshgrid(*grid.axes_xyz[::-1], indexing="ij")
    return np.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2)


def cone(grid=GRID):
    """50 Gy at 25 mm, and 25 Gy at 45 mm."""
    return Volume(grid, np.maximum(81.25 - 1.25 * distance_mm(grid), 0))


def sphere(radius_mm, shift_mm=0.0):
    heights = np.arange(-radius_mm + 0.5, radius_mm)
    middle = shapely.Point(CENTRE[0] + shift_mm, CENTRE[1])
    circles = (middle.buffer(math.sqrt(radius_mm**2 - h**2), quad_segs=32) for h in heights)
    return Contours(
        tuple(Slab(z, z - 0.5, z + 0.5, c) for z, c in zip(heights + CENTRE[2], circles, strict=True))
    )


def judged(shapes, structures, dose=None, **keys):
    roles = {"Body": "body"}
    parts = (
        Structure(name, i, shape, roles.get(name, "other")) for i, (name, shape) in enumerate(shapes.items())
    )
    return rtplugin.evaluate(
        Case(tuple(parts), dose=dose or cone()), protocol={"structures": structures, **keys}
    )


@pytest.fixture(scope="module")
def ball():
    return {"T": sphere(20)}


def test_a_sphere_within_its_isodose(ball):
    given = judged(ball, {"T": {"prescription_gy": 50}})
    cold, median, hot = (81.25 - 1.25 * 20 * share ** (1 / 3) for share in (0.98, 0.5, 0.02))
    exact = {
        "CI": (20 / 25) ** 3,
        "CI_RTOG": (25 / 20) ** 3,
        "HI": (hot - cold) / median,
        "GI": (45 / 25) ** 3,
        "R50%": (45 / 20) ** 3,
    }
    assert {name: given.metric("T", name) for name in exact} == pytest.approx(exact, rel=0.01)


def test_a_miss_lowers_only_paddicks_index():
    given = judged({"T": sphere(25, shift_mm=10)}, {"T": {"prescription_gy": 50}})
    lens = (4 * 25 + 10) * (2 * 25 - 10) ** 2 / (16 * 25**3)
    assert [given.metric("T", "CI"), given.metric("T", "RTOG CI")] == pytest.approx([lens**2, 1], rel=0.01)


def test_masks_on_the_dose_grid_count_whole_voxels():
    inside, dose = distance_mm(GRID, (9, 0, 0)) < 21, cone().values_zyx
    given = judged({"T": Mask(GRID, np.flatnonzero(inside))}, {"T": {"prescription_gy": 50}})
    paddick = (inside & (dose >= 50)).sum() ** 2 / (inside.sum() * (dose >= 50).sum())
    assert given.metric("T", "CI") == pytest.approx(paddick)
    assert given.metric("T", "GI") == pytest.approx((dose >= 25).sum() / (dose >= 50).sum())


@pytest.mark.parametrize("outer", ["whole", "shell", "excluding"])
def test_a_boost_counts_with_the_target_round_it(outer):
    inner, whole = (distance_mm(GRID) <= radius for radius in (15, 25))
    shapes = {"Boost": inner, "T": whole & ~inner if outer == "shell" else whole}
    asked = {"prescription_gy": 50, "exclude": ["Boost"] * (outer == "excluding")}
    masks = {name: Mask(GRID, np.flatnonzero(inside)) for name, inside in shapes.items()}
    indices = judged(masks, {"Boost": {"prescription_gy": 62.5}, "T": asked}).assessment.indices
    assert [each.conformity_paddick for each in indices.values()] == pytest.approx([1, 1])


FINE = Grid(np.arange(-45, 46, 1.0), np.arange(-25, 22, 1.25), np.arange(-20, 24, 1.0))


def lesions(shifts_mm, peaks_gy, grid=FINE):
    """Spheres of 6 mm. Each has half its peak at the surface, and a quarter at 12 mm."""
    centres = [(CENTRE[0] + shift, *CENTRE[1:]) for shift in shifts_mm]
    cones = [peak * (0.75 - distance_mm(grid, c) / 24) for c, peak in zip(centres, peaks_gy, strict=True)]
    shapes = {f"T{index}": sphere(6, shift) for index, shift in enumerate(shifts_mm)}
    return shapes, Volume(grid, np.max(cones, axis=0).clip(min=0))


def indices_of(given, name):
    return [given.metric(name, index) for index in ("CI", "CI_RTOG", "GI", "R50%")]


@pytest.mark.parametrize("peaks_gy", [(40, 40, 40), (40, 48, 30)])
def test_each_lesion_has_its_own_isodose(peaks_gy):
    shapes, dose = lesions((-30, -2, 26), peaks_gy)
    given = judged(shapes, {f"T{n}": {"prescription_gy": gy / 2} for n, gy in enumerate(peaks_gy)}, dose)
    shape, dose = lesions([-30], [40])
    alone = indices_of(judged(shape, {"T0": {"prescription_gy": 20}}, dose), "T0")
    assert alone[1:] == pytest.approx([1, 8, 8], rel=0.04)
    for name in shapes:
        assert indices_of(given, name) == pytest.approx(alone, rel=0.005)


@pytest.mark.parametrize("goal", ["D95% >= 90 %", "V18Gy >= 0.85 cc"])
def test_coverage_is_judged_where_it_is_asked_and_r50_at_half_the_prescription(goal):
    shapes, dose = lesions([0], [40])
    given = judged(shapes, {"T0": {"goals": goal}}, dose, prescription_gy=20)
    exact = [(6 / 7.2) ** 3, (7.2 / 6) ** 3, (12.6 / 7.2) ** 3, 8]
    assert indices_of(given, "T0") == pytest.approx(exact, rel=0.02)


def test_half_isodoses_that_merge_are_parted_halfway_and_a_union_takes_both():
    shapes, dose = lesions((-9, 7), (40, 40))
    asked = {"T0": {}, "T1": {}, "All": {"union": ["T0", "T1"]}}
    given = judged(shapes, {name: keys | {"prescription_gy": 20} for name, keys in asked.items()}, dose)
    cap = 4**2 * (3 * 12 - 4) / (4 * 6**3)
    assert [given.metric(name, "R50%") for name in asked] == pytest.approx([8 - cap] * 3, rel=0.02)


@pytest.mark.parametrize(("name", "role"), [("T1", "target"), ("Met 2", "organ")])
def test_a_lesion_that_the_protocol_leaves_out_keeps_its_isodose_but_a_stray_hot_spot_counts(name, role):
    shapes, dose = lesions((-30, -2, 26), (40, 40, 40))
    parts = (Structure("T0", 1, shapes["T0"]), Structure(name, 2, shapes["T1"], role))
    given = rtplugin.evaluate(
        Case(parts, dose=dose), protocol={"structures": {"T0": {"prescription_gy": 20}}}
    )
    assert given.metric("T0", "CI_RTOG") == pytest.approx(2, rel=0.02)


def test_a_boost_is_charged_with_hot_spots_in_the_target_round_it():
    shapes, dose = lesions((-20, 10), (40, 40))
    whole = Mask(FINE, np.arange(FINE.size))
    asked = {"T0": {"prescription_gy": 20}, "Low": {"prescription_gy": 12}}
    given = judged({"T0": shapes["T0"], "Low": whole}, asked, dose)
    assert indices_of(given, "T0")[1::2] == pytest.approx([2, 16], rel=0.02)


def test_only_the_lesion_that_the_grid_cuts_loses_its_indices():
    shapes, dose = lesions((-20, 10), (40, 40), replace(FINE, x_mm=FINE.x_mm[FINE.x_mm < 15]))
    given = judged(shapes, {name: {"prescription_gy": 20} for name in shapes}, dose)
    assert given.metric("T0", "R50%") == pytest.approx(8, rel=0.02)
    assert np.isnan([*indices_of(given, "T1"), given.metric("T1", "HI")]).all()
    assert "unknown dose" in given.assessment.indices["T1"].note


def test_dose_in_air_does_not_count_nor_does_a_grid_that_ends_with_the_body(ball):
    grid = replace(GRID, z_mm=GRID.z_mm[np.abs(GRID.z_mm) < 38])
    given = judged(ball | {"Body": sphere(35)}, {"T": {"prescription_gy": 50}}, cone(grid))
    assert given.metric("T", "GI") == pytest.approx((35 / 25) ** 3, rel=0.01)


@pytest.mark.parametrize("body", [{}, {"Body": sphere(48)}])
def test_an_isodose_that_the_grid_cuts_off_is_undefined(ball, body):
    grid = replace(GRID, y_mm=GRID.y_mm[GRID.y_mm < 35])
    given = judged(ball | body, {"T": {"goals": ["GI <= 9", "CI >= 0.5"], "prescription_gy": 50}}, cone(grid))
    assert [goal.met for goal in given.goals] == [False, True]
    assert given.assessment.indices["T"].gradient is None
    assert "cuts off the isodose of 25 Gy" in " ".join(given.warnings)


def test_sampled_points_give_homogeneity_alone(ball):
    points_mm = np.random.default_rng(0).uniform(-5, 5, (50, 3))
    grid = Grid(*[np.array([-9.0, 0, 9])] * 3)
    layout = Scattered(points_mm, {1: range(50)}, np.ones(grid.shape_zyx, bool))
    influence = Influence(sparse.csr_array(np.arange(26.0, 76)[:, None]), grid, False, layout=layout)
    case = Case((Structure("T", 1, ball["T"]),), influence)
    given = rtplugin.evaluate(case, np.ones(1), {"structures": {"T": {"prescription_gy": 50}}})
    indices = given.assessment.indices["T"]
    assert (indices.conformity_paddick, indices.homogeneity) == (None, pytest.approx((75 - 27) / 51))
    assert "sampled points" in indices.note


@pytest.mark.parametrize(
    ("asked", "common_gy", "expected_gy"),
    [
        ({"T": {"goals": "D95% >= 47.5 Gy"}}, None, {"T": 47.5}),
        ({"T": {"dose": [45, 50, 52, 55]}}, None, {"T": 47.5}),
        ({"T": {"dose": [42, 51, 58], "goals": "V49Gy >= 90 %"}}, None, {"T": 49}),
        ({"T": {"goals": "Dmin >= 40 Gy"}, "O": {"goals": "Dmax <= 50 %"}}, 50, {"T": 50}),
        ({"T": {"goals": "D95% >= 57 Gy"}, "O": {"goals": "D95% >= 47.5 Gy"}}, 60, {"T": 57, "O": 47.5}),
        ({"T": {"goals": ["V95% >= 98 %", "D50% >= 100 %"]}}, 60, {"T": 57}),
        ({"T": {"goals": ["D95% >= 100 %", "D99% >= 90 %"]}}, 60, {"T": 60}),
        ({"T": {"limits": "Dmin >= 95 %"}}, 60, {"T": 57}),
        (
            {"T": {"goals": "CI >= 0.5"}, "O": {"goals": "V95% >= 9 %", "prescription_gy": 40}},
            60,
            {"T": 60, "O": 40},
        ),
    ],
)
def test_where_the_isodose_comes_from(asked, common_gy, expected_gy):
    masks = {name: Mask(GRID, np.arange(9)) for name in asked}
    indices = judged(masks, asked, prescription_gy=common_gy).assessment.indices
    assert {name: each.prescription_gy for name, each in indices.items()} == expected_gy


@pytest.mark.parametrize(
    ("kind", "texts"),
    [
        (
            "conformity_paddick",
            "CI ≥ 0.8|Paddick CI > .8|CI (Paddick) >= 0.8|conformity index >= 0.8|CN >= 0.8",
        ),
        ("conformity_rtog", "CI_RTOG <= 1.2|RTOG conformity index < 1.2|CI(RTOG) >= 1|PITV <= 2"),
        ("homogeneity", "HI <= 0.1|HI (ICRU 83) <= 0.1|Homogeneity index < 0.1|HI_ICRU83 <= 0.1"),
        ("gradient", "GI <= 3|gradient index <= 3"),
        ("r50", "R50% <= 4|R50 < 4"),
    ],
)
def test_spellings(kind, texts):
    assert {parse_goal(text).metric.kind for text in texts.split("|")} == {kind}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"goals": "CI <= 1.2"}, "CI_RTOG"),
        ({"goals": "HI <= 1.1"}, "best at 0"),
        ({"goals": "GI <= 3 Gy"}, "no unit"),
        ({"goals": "CI >= 80 %"}, "Leave out %, as in 0.8"),
        ({"goals": "CI >= 0.8"}, "needs a prescription"),
        ({"goals": "Dmin >= 5 Gy", "limits": "CI >= 0.8"}, "Move it to `goals`"),
        ({"goals": "CI >= 0.8", "prescription_gy": 50}, "nothing to optimise"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(rtplugin.InputError, match=message):
        rtplugin.Protocol.from_dict({"structures": {"T": asked}}).plannable()


@pytest.mark.parametrize("method", ["slpm", "cvar"])
def test_the_papers_models_only_check_an_index_and_the_verdict_says_so(method):
    grid = Grid(*[np.arange(-15.0, 16, 5)] * 3)
    inside = distance_mm(grid, (0, 0, 0)) < 6
    matrix = sparse.csr_array(
        np.column_stack([inside.ravel(), distance_mm(grid, (0, 0, 0)).ravel() < 9]) * 1.0
    )
    case = Case((Structure("T", 1, Mask(grid, np.flatnonzero(inside))),), Influence(matrix, grid, False))
    goals = ["Dmin >= 50 Gy", "Dmax <= 52 Gy"]
    plain, plan = (
        rtplugin.optimize(case, {"method": method, "structures": {"T": {"goals": goals + more}}})
        for more in ([], ["CI >= 0.9"])
    )
    assert plan.fluence == pytest.approx(plain.fluence)
    assert (plan.goals[-1].value, plan.goals[-1].met) == (pytest.approx(1), True)
    assert "only checked: T CI >= 0.9" in plan.unpursued_goals
    assert not plain.unpursued_goals


def test_stored_results_carry_them_to_a_comparison(ball, tmp_path):
    results = []
    for goals in (["CI >= 0.8"], []):
        given = judged(ball, {"T": {"prescription_gy": 50, "goals": goals}})
        write_record(record_of(given, []), tmp_path / "result.json")
        results.append(
            Compared("plan", read_record(tmp_path), {"T": given.assessment.structures[0].distribution})
        )
    stored = json.loads((tmp_path / "result.json").read_text())["indices"]["T"]
    assert stored["conformity_paddick"] == pytest.approx(0.512, rel=0.01)
    assert [cell.text for cell in check_rows(results, "goals")[0][2:-1]] == [
        f"✗ {stored['conformity_paddick']:.2f}",
        f"(✗ {stored['conformity_paddick']:.2f})",
    ]
    section = next(
        s for s in comparison_report(results, [], Criteria()).sections if s.title == "Target indices"
    )
    assert [row[3].text for row in section.blocks[0].rows] == [f"{stored['conformity_paddick']:.3f}"] * 2


@pytest.mark.parametrize(
    ("goals", "prescribed_gy"),
    [
        ("D98% >= 57 Gy", 60),
        ("Dmean >= 60 Gy", 60),
        ("D50% >= 60 Gy|Dmin >= 50 Gy", 60),
        ("CV57Gy <= 10 %", 57),
    ],
)
def test_a_prescription_that_is_not_stated_follows_from_the_goals(goals, prescribed_gy):
    indices = judged({"T": sphere(25)}, {"T": {"goals": goals.split("|")}}).assessment.indices["T"]
    assert (indices.prescription_gy, indices.prescribed_gy) == pytest.approx((57, prescribed_gy))
    assert indices.r50_gy == pytest.approx(prescribed_gy / 2)
