"""Volume beyond the dose grid, on blocks in a dose of 30 + x Gy that ends at y = 20 mm."""

import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import shapely
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import rtplugin
from rtplugin.batch.cache import Stamp
from rtplugin.batch.manifest import Entry
from rtplugin.batch.summary import summary_files
from rtplugin.batch.work import Done
from rtplugin.cli.summary import summarise
from rtplugin.evaluation.gamma import Criteria
from rtplugin.metrics.dose import Distribution
from rtplugin.protocol.criteria import parse_quantity
from rtplugin.report.compared import read_result
from rtplugin.report.compared_checks import check_rows
from rtplugin.report.comparison_report import comparison_report, plan_row
from rtplugin.results.dvh_csv import write_dvh_csv
from rtplugin.results.record import record_of, write_record
from rtplugin_converters.case import Case, Influence, Lookup, Structure
from rtplugin_converters.dicom.dose_sum import summed
from rtplugin_converters.geometry import Contours, Grid, Mask, Slab, Volume

GRID = Grid(np.arange(-21.0, 22, 2), np.arange(-18.75, 20, 2.5), np.arange(-10.5, 11, 3))
RAMP = Volume(GRID, np.broadcast_to(30 + GRID.x_mm, GRID.shape_zyx))


def block(y_mm, x_mm=(-10, 10), planes_mm=(-3, 0, 3), thickness_mm=3):
    area = shapely.box(x_mm[0], y_mm[0], x_mm[1], y_mm[1])
    return Contours(tuple(Slab(z, z - thickness_mm / 2, z + thickness_mm / 2, area) for z in planes_mm))


def judged(shape, *goals, **keys):
    case = Case((Structure("Cord", 1, shape),), dose=RAMP)
    return rtplugin.evaluate(case, protocol={"structures": {"Cord": {"goals": goals}}, **keys})


TENTH_OUTSIDE = block((-16, 24))  # the rest gets 20 to 40 Gy, evenly


@pytest.mark.parametrize(
    ("goal", "least", "most", "met", "decided"),
    [
        ("Dmax <= 45 Gy", 40, math.inf, False, False),
        ("Dmax <= 35 Gy", 40, math.inf, False, True),
        ("Dmin >= 15 Gy", 0, 20, False, False),
        ("Dmean <= 50 Gy", 27, math.inf, False, False),
        ("Dmean >= 25 Gy", 27, math.inf, True, True),
        ("V36Gy <= 30 %", 18, 28, True, True),
        ("V36Gy <= 25 %", 18, 28, False, False),
        ("V36Gy <= 15 %", 18, 28, False, True),
        ("CV24Gy >= 1 cc", 0.18 * 7.2, 0.28 * 7.2, True, True),
        ("D55% >= 27 Gy", 40 - 55 / 4.5, 30, True, True),
        ("MOC19% >= 5 Gy", 9 / 19 * 21, 20 + 19 / 9, True, True),
        ("SqDev(30Gy) <= 200 Gy2", 30, math.inf, False, False),
        ("Dmax <= 60 Gy BED10", 40 * 1.4, math.inf, False, False),
    ],
)
def test_a_criterion_is_met_only_if_what_is_known_decides_it(goal, least, most, met, decided):
    given = judged(TENTH_OUTSIDE, goal, fractions=10)
    [check] = given.assessment.goals
    assert (check.met, check.decided) == (met, decided)
    assert check.span == pytest.approx((least, most), rel=0.01)
    assert math.isnan(given.goals[0].value) and math.isnan(given.metric("Cord", goal.split()[0]))
    assert ("1 undefined" in repr(given)) == ("counts as not met" in given.warnings[-1]) == (not decided)


@given(
    st.sampled_from(
        [
            "Dmean",
            "Dmin",
            "D30%",
            "DC1cc",
            "V20Gy",
            "CV20Gy",
            "MOH40%",
            "MOC40%",
            "gEUD(-5)",
            "gEUD(8)",
            "MinMean(0.5)",
            "HI",
            "AbsDev(30Gy, 2, 1)",
            "SqUnder(30Gy)",
            "LTCP(30Gy, 0.1)",
        ]
    ),
    st.lists(st.tuples(st.floats(1, 90), st.booleans()), min_size=2, max_size=9),
)
def test_the_true_value_lies_within_the_span(text, points):
    metric, _ = parse_quantity(text)
    true_gy, is_unknown = map(np.array, zip(*points, strict=True))
    volumes_cc = np.linspace(0.7, 1.9, len(points))
    least, most = metric.span(Distribution(true_gy * ~is_unknown, volumes_cc, is_unknown=is_unknown))
    true = metric.value(Distribution(true_gy, volumes_cc))
    assert not (true < least - 1e-9 or true > most + 1e-9)
    assert text == "HI" or least <= most


def test_a_curve_has_bounds():
    curve = judged(TENTH_OUTSIDE).dvh("Cord")
    at = np.searchsorted(curve.dose_gy, 30)
    assert curve.volume_percent[0] == pytest.approx(100) and np.isnan(curve.volume_percent[1:]).all()
    assert (curve.least_percent[at], curve.most_percent[at]) == pytest.approx((45, 55), abs=0.3)


@pytest.mark.parametrize(
    ("shape", "is_known"),
    [
        (block((0, 21.2)), True),  # by less than the next node's distance
        (block((0, 21.3)), False),
        (block((0, 9), x_mm=(-22.9, 0)), True),
        (block((0, 9), planes_mm=(7, 12), thickness_mm=5), True),  # half of the end slice
        (block((0, 9), planes_mm=(10.5, 13.5)), False),  # a whole slice
    ],
)
def test_a_sliver_is_read_on_the_face_of_the_grid(shape, is_known):
    given = judged(shape, "Dmax <= 45 Gy")
    assert given.goals[0].met == is_known == (not given.warnings)


def test_a_sum_is_a_lower_bound_where_one_course_is_cropped(tmp_path):
    cropped = replace(GRID, y_mm=GRID.y_mm[GRID.y_mm < 0])
    dose = summed([RAMP, Volume(cropped, np.full(cropped.shape_zyx, 3.0))], [])
    shapes = {"Both": block((-16, -2)), "One": block((5, 15)), "Across": block((-16, 15))}
    case = Case(tuple(Structure(name, n, shape) for n, (name, shape) in enumerate(shapes.items())), dose=dose)
    given = rtplugin.evaluate(case, protocol={"structures": {n: {"goals": "Dmax <= 45 Gy"} for n in shapes}})
    both, one, _ = given.assessment.goals
    assert (both.value, both.met, one.met) == (pytest.approx(43), True, False)
    assert one.span == pytest.approx((40, math.inf))
    write_record(record_of(given, []), tmp_path / "result.json")
    write_dvh_csv(given.assessment, tmp_path / "dvh.csv")
    stored, v30 = read_result(tmp_path, "sum").doses, parse_quantity("V30Gy")[0]
    for entry in given.assessment.structures:
        assert v30.span(stored[entry.label]) == pytest.approx(v30.span(entry.distribution), abs=0.01)


def test_the_corners_round_a_tilted_dose_are_unknown():
    image = sitk.GetImageFromArray(np.full((9, 21, 21), 20.0))
    image.SetDirection((0.8, -0.6, 0, 0.6, 0.8, 0, 0, 0, 1))
    image.SetOrigin((-2, -14, -4))
    shapes = {"Middle": block((-2, 2), (-3, 3)), "Corner": block((9, 13), (9, 13))}
    case = Case(tuple(Structure(name, n, shape) for n, (name, shape) in enumerate(shapes.items())))
    given = rtplugin.evaluate(case, image)
    assert given.metric("Middle", "Dmax") == pytest.approx(20) and math.isnan(given.metric("Corner", "Dmax"))


def test_voxels_with_no_row():
    rows_zyx = np.zeros(GRID.shape_zyx, int)
    rows_zyx[0, 0, 0] = -1
    influence = Influence(sparse.csr_array([[20.0]]), GRID, False, layout=Lookup(rows_zyx))
    case = Case((Structure("Cord", 1, Mask(GRID, np.arange(4))),), influence)
    given = rtplugin.evaluate(case, np.ones(1), {"structures": {"Cord": {"limits": "Dmean <= 18 Gy"}}})
    assert not given.limits[0].met and given.assessment.limits[0].span == pytest.approx((15, math.inf))


def test_a_margin_ends_with_the_scan():
    cord = Structure("Cord", 1, block((0, 9), planes_mm=GRID.z_mm))
    asked = {"structures": {"PRV": {"margin": {"of": "Cord", "mm": 5}, "limits": "Dmax <= 46 Gy"}}}
    scanned = Case((cord,), ct=RAMP, dose=RAMP)
    assert rtplugin.evaluate(scanned, protocol=asked).limits[0][2:4] == (pytest.approx(45, abs=0.05), True)
    assert not rtplugin.evaluate(replace(scanned, ct=None), protocol=asked).limits[0].met


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A wish-list, with a hard limit on a cord that lies wholly outside the matrix."""
    shapes = {"PTV": block((-9, 0), (8, 12)), "Lung": TENTH_OUTSIDE, "Cord": block((30, 40))}
    structures = tuple(Structure(name, n, shape) for n, (name, shape) in enumerate(shapes.items(), 1))
    case = Case(structures, Influence(sparse.csr_array(RAMP.values_zyx.reshape(-1, 1)), GRID, False))
    asked = {
        "PTV": {"goals": [{"goal": "Dmin >= 38 Gy", "priority": 1, "sufficient": 38}]},
        "Lung": {"goals": ["Dmean <= 50 Gy", "V36Gy <= 30 %"]},
        "Cord": {"limits": "Dmax <= 45 Gy"},
    }
    plan = rtplugin.optimize(case, {"structures": asked, "safeguards": False})
    plan.save(folder := tmp_path_factory.mktemp("unknown") / "plan")
    return plan, folder


def test_a_plan_does_not_claim_what_it_cannot_know(saved, capsys):
    plan, folder = saved
    assert [goal.met for goal in plan.wishlist] == [goal.met for goal in plan.goals] == [True, False, True]
    assert "0 of 1 limits kept (1 undefined)" in repr(plan)
    summarise(plan, folder)
    shown = capsys.readouterr().err
    assert "Goals met: 2 of 3 (1 undefined)" in shown and "Limits met: 0 of 1 (1 undefined)" in shown
    assert "0 of 1 limit kept (1 undefined)" in (folder / "report.html").read_text(encoding="utf-8")


def test_the_files_hold_bounds_in_place_of_values(saved):
    result = json.loads((saved[1] / "result.json").read_bytes())
    lung, cord = result["structures"]["Lung"], result["structures"]["Cord"]
    assert [cord[key] for key in ("min_gy", "mean_gy", "max_gy", "known")] == [None] * 4
    assert (lung["mean_gy"], lung["unknown_cc"]) == (None, pytest.approx(0.72, rel=1e-3))
    scale = saved[0].fluence[0]
    assert lung["known"]["mean_gy"] == pytest.approx(30 * scale, rel=1e-3)
    [limit] = result["limits"]
    assert [limit[key] for key in ("value", "least", "most", "met")] == [None, 0, None, False]
    with (saved[1] / "dvh.csv").open() as file:
        row = list(csv.DictReader(file))[100]
    assert (row["PTV"], row["Lung"], row["Cord"]) == ("100", "nan", "nan")
    bounds = [row[f"{name} (at {end})"] for name in ("Lung", "Cord") for end in ("least", "most")]
    assert list(map(float, bounds)) == pytest.approx([90, 100, 0, 100], abs=0.02)


def test_a_comparison_reads_the_bounds_back(saved):
    stored = read_result(saved[1], "plan")
    other = replace(stored, record=replace(stored.record, goals=[], limits=[]))
    assert plan_row(stored)[-2:] == ["2 of 3 (1 undefined)", "0 of 1 (1 undefined)"]
    assert [cell.text for cell in check_rows([stored, other], "limits")[0][2:-1]] == [
        "✗ undefined",
        "(✗ undefined)",
    ]
    own, read = (cell.text for cell in check_rows([stored, other], "goals")[1][2:-1])
    least_gy = 27 * saved[0].fluence[0]
    assert own == f"✗ undefined, >= {least_gy:.2f} Gy"
    assert float(read.split()[-2]) == pytest.approx(least_gy, abs=0.1) and read.startswith("(✗ undefined, >=")
    statistics = next(
        s for s in comparison_report([stored, other], [], Criteria()).sections if "statistics" in s.title
    )
    assert {cell.text for cell in statistics.blocks[0].rows[-1][3:]} == {"undefined"}


def test_a_cohort_counts_them_and_pools_only_whole_curves(saved):
    outcomes = {"a": Done(read_result(saved[1], "a"), Stamp("", ""))}
    files = summary_files([Entry("a", (), (), saved[0].protocol, "p")], outcomes)
    [row] = csv.DictReader(files["summary.csv"].decode().splitlines())
    assert [row[key] for key in ("limits", "limits_met", "limits_undefined")] == ["1", "0", "1"]
    assert row["Cord: max_gy"] == row["Cord: Dmax <= 45 Gy [Gy]"] == ""
    pooled = csv.DictReader(files["cohort_dvh.csv"].decode().splitlines())
    assert {each["structure"] for each in pooled} == {"PTV"}
