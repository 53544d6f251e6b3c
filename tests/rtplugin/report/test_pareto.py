"""A surface against an outside solver, and its page against the result that it exports."""

import json
import re
import shlex
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.sync_api import expect
from scipy.optimize import linprog
from typer.testing import CliRunner

import rtplugin
from rtplugin.cli import app
from rtplugin.pareto.sandwich import Sandwich
from tests.rtplugin.methods.trial import Trial, least, seeds
from tests.rtplugin.report.on_screen import numbers

SAMPLE = Path(__file__).parents[3] / "sample_data"
TINY = {
    "structures": {
        "T": {"objectives": {"maximize": "Dmin"}, "limits": ["Dmax <= 56 Gy", "Dmean >= 45 Gy"]},
        "O": {"objectives": {"minimize": "gEUD(2)"}},
        "B": {"objectives": [{"minimize": "Dmean"}, {"minimize": "Dmax"}]},
    }
}


def gap_to_mixes(points, point):
    count, size = points.shape
    rows, whole = np.column_stack([points.T, -np.ones(size)]), [[1] * count + [0]]
    return linprog([0] * count + [1], rows, point, whole, [1], [(0, None)] * count + [(None, None)]).fun


@pytest.mark.parametrize("angles", [3, 5, 9])
def test_the_gap_on_a_quarter_circle(angles):
    normals = [np.array([np.cos(a), np.sin(a)]) for a in np.linspace(0, np.pi / 2, angles)]
    sandwich = Sandwich([(1 - n) * [2, 30] for n in normals], [(n / [2, 30], n.sum() - 1) for n in normals])
    half = (
        np.pi / 4 / (angles - 1)
    )  # tangents meet 1 / cos - cos outside their chord, most steeply by an axis
    assert sandwich.widest_gap()[0] == pytest.approx(
        (1 / np.cos(half) - np.cos(half)) / (np.cos(half) + np.sin(half)), rel=1e-6
    )


@settings(max_examples=3)
@given(seed=seeds, plans=st.sampled_from([4, 9, None]))
def test_no_optimum_of_an_outside_solver_is_farther_than_the_error_bound(seed, plans):
    trial = Trial(seed)
    surface, (target, organ, body) = (
        rtplugin.pareto_surface(trial.case, TINY, plans=plans),
        trial.dose.values(),
    )
    assert len(surface.values) == plans if plans else surface.error_bound <= 0.05
    functions = [-cp.min(target), cp.norm(organ) / organ.size**0.5, cp.sum(body) / body.size, cp.max(body)]
    values = surface.values * [-1, 1, 1, 1]
    ranges = np.ptp(values, axis=0)
    for weights in trial.rng.dirichlet(np.ones(4), 6) / ranges:
        least(weights @ cp.hstack(functions), [target <= 56, cp.sum(target) >= 45 * target.size], cp.CLARABEL)
        optimum = np.array([each.value for each in functions])
        assert gap_to_mixes(values / ranges, optimum / ranges) <= surface.error_bound + 1e-6


def test_eight_objectives():
    def terms(*metrics):
        return [{"maximize" if metric == "Dmin" else "minimize": metric} for metric in metrics]

    target = [*terms("Dmin"), {"maximize": "Dmean"}, *terms("Dmax")]
    structures = {
        "T": {"limits": ["Dmin >= 45 Gy", "Dmax <= 58 Gy"], "objectives": target},
        "O": {"objectives": terms("Dmean", "Dmax")},
        "B": {"objectives": terms("Dmean", "Dmax", "gEUD(2)")},
    }
    assert rtplugin.pareto_surface(Trial(3).case, {"structures": structures}, plans=8).values.shape == (8, 8)


def test_a_mix_keeps_the_limits_and_any_bounds():
    surface = rtplugin.pareto_surface(Trial(1).case, TINY, plans=7)
    bound = float(np.median(surface.values[:, 0]))
    plan = surface.navigate([bound, None, None, None])
    assert plan.metric("T", "Dmin") >= bound - 1e-6 and all(limit.met for limit in plan.assessment.limits)
    np.testing.assert_allclose(surface.mix({1: 3, 4: 1}).fluence, [0.75, 0.25] @ surface.fluences[[1, 4]])
    for wrong in ({7: 1}, {0: -1, 1: 2}, [1, 2], {}):
        with pytest.raises(rtplugin.InputError):
            surface.mix(wrong)
    with pytest.raises(rtplugin.InputError, match="No mix"):
        surface.navigate([99, None, None, None])


@pytest.mark.parametrize(
    ("structures", "words"),
    [
        ({"T": TINY["structures"]["T"]}, "two to eight objectives, and there are 1"),
        ({"T": {"goals": "D95% >= 50 Gy"}}, "there are 0"),
        (
            {"T": TINY["structures"]["T"], "Gone": {"objectives": {"minimize": "Dmean"}, "optional": True}},
            "there are 1",
        ),
        (TINY["structures"] | {"O": {"limits": "Dmax <= 0.1 Gy"}}, "No plan keeps T Dmean >= 45 Gy"),
    ],
)
def test_there_is_no_surface(structures, words):
    with pytest.raises(rtplugin.InputError, match=words):
        rtplugin.pareto_surface(Trial(1).case, {"structures": structures})


@pytest.mark.parametrize("damage", [np.nan, -1.0, {"planes": []}, {"error_bound": None}])
def test_a_damaged_folder_is_refused(damage, tmp_path):
    rtplugin.pareto_surface(Trial(1).case, TINY, plans=4).save(tmp_path)
    record, fluences = tmp_path / "pareto.json", tmp_path / "fluences.npy"
    if isinstance(damage, dict):
        record.write_text(json.dumps(json.loads(record.read_bytes()) | damage))
    else:
        np.save(fluences, damage * np.load(fluences))
    with pytest.raises(rtplugin.InputError, match="damaged"):
        rtplugin.load_surface(tmp_path)


PROTOCOL = """
fractions = 25
[structures.PTV]
objectives = { minimize = "SqDev(50Gy)" }
limits = "Dmean >= 47 Gy"
goals = ["D95% >= 45 Gy", "V48Gy >= 90 %", "MOC10% >= 44 Gy", "gEUD(-8) >= 45 Gy", "MinMean(0.3) >= 9 Gy",
    "HI <= 0.3", "DC2cc >= 40 Gy"]
[structures.Heart]
alpha_beta_gy = 2
goals = ["Dmean EQD2 <= 5 Gy", "D2% BED <= 20 Gy", "V5Gy EQD2 <= 10 %"]
[structures.SpinalCord]
objectives = { minimize = "gEUD(4)" }
goals = ["D0.5cc <= 20 Gy", "V10Gy <= 3 cc", "MOH5% <= 20 Gy", "Dmax <= 30 Gy", "MaxMean(0.3) <= 9 Gy"]
[structures.Body]
exclude = "PTV"
goals = ["CV10Gy >= 90 %", "CV10Gy >= 500 cc", "DC80% <= 5 Gy"]
objectives = { minimize = "Dmean" }
"""


def opened(page):
    expect(page.locator("main")).to_have_attribute("aria-busy", "false", timeout=20_000)
    return page


def test_the_exported_mix_is_what_the_page_showed(visit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PROTOCOL)
    folder, inputs = tmp_path / "it's a $surface", [str(SAMPLE / "dicom"), str(SAMPLE / "dij.mat")]
    made = CliRunner().invoke(app, ["pareto", *inputs, "-p", "p.toml", "-o", str(folder), "--plans", "6"])
    assert made.exit_code == 0, made.output
    record = json.loads((folder / "pareto.json").read_bytes())
    assert [each["term"] for each in record["objectives"]][::2] == ["minimize SqDev(50Gy)", "minimize Dmean"]
    assert np.shape([plan["values"] for plan in record["plans"]]) == (6, 3) and 0 < record["error_bound"] < 1

    page = opened(visit(folder / "report.html"))
    sliders, locks = page.locator("#objectives [type=range]"), page.locator("#objectives [type=checkbox]")

    def shown(table):
        return [float(text.split()[0]) for text in page.locator(f"#{table} output").all_text_contents()]

    def pictures():
        return page.evaluate("[...document.querySelectorAll('canvas')].map(canvas => canvas.toDataURL())")

    before, drawn, locked = shown("objectives"), pictures(), float(sliders.nth(0).input_value())
    locks.nth(0).check()
    sliders.nth(1).fill("0")
    after = shown("objectives")
    assert (
        after[1] < before[1] and after[2] > before[2] and float(sliders.nth(0).input_value()) <= locked + 1e-5
    )
    assert all(map(str.__ne__, drawn, pictures()))

    assert "held by the lock on PTV minimize SqDev(50Gy)" in page.text_content("#stop")
    assert page.locator("#pictures").bounding_box()["height"] < 657
    page.wait_for_timeout(500)
    page.reload()
    assert opened(page) and shown("objectives") == after and locks.nth(0).is_checked()

    command = shlex.split(page.text_content("#command"))
    exported, mix = CliRunner().invoke(app, command[1:]), tmp_path / command[-1]
    assert exported.exit_code == 0, exported.output
    result = json.loads((mix / "result.json").read_bytes())
    assert [term["value"] for term in result["terms"]] == pytest.approx(after, abs=0.01)
    checks = [check["value"] for check in result["goals"] + result["limits"]]
    assert checks == pytest.approx(shown("checks"), abs=0.02, rel=1e-3)  # a steep V feels the 16 bits
    assert page.locator("#checks .bad").count() == sum(not goal["met"] for goal in result["goals"])
    assert result["status"] == "mixed" and "on the page" not in " ".join(result["warnings"])
    assert re.fullmatch(r"mix-\d{8}-\d{6}", mix.name) and result["inputs"][1]["name"] == "dij.mat"
    [cold] = (warning for warning in result["warnings"] if "get less than" in warning)
    assert numbers(page.text_content("#faults"))[-3:] == pytest.approx(numbers(cold)[:3], rel=0.01)
    hottest = page.get_by_role("button", name="Hottest").text_content()
    assert numbers(hottest) == pytest.approx(
        [rtplugin.load_case(mix / "rtdose.dcm").dose.values_zyx.max()], abs=0.011
    )

    locks.nth(0).uncheck()
    low, high = numbers(
        " ".join(page.locator("#objectives > div").nth(1).locator("small").all_text_contents())
    )
    values = [plan["values"][1] for plan in record["plans"]]
    assert (low, high) == pytest.approx((min(values), max(values)), abs=0.011)
    page.locator("#objectives [type=number]").nth(1).fill(str(typed := round(low + 0.5, 2)))
    page.keyboard.press("Enter")
    assert low - 0.01 <= shown("objectives")[1] <= typed + 0.01


def test_a_lock_holds_the_value_that_is_shown(visit, tmp_path):
    structures = TINY["structures"] | {"B": {"objectives": {"minimize": "SqOver(20Gy)"}}}
    rtplugin.pareto_surface(Trial(1).case, {"structures": structures}, plans=5).save(tmp_path)
    page = opened(visit(tmp_path / "report.html"))
    value = page.locator("#objectives output").nth(2)
    page.locator("#objectives [type=checkbox]").nth(2).check()
    locked = float(value.text_content().split()[0])
    for slider, position in [(0, "0"), (0, "1"), (1, "0")]:
        page.locator("#objectives [type=range]").nth(slider).fill(position)
        assert float(value.text_content().split()[0]) <= locked + 0.01


def test_a_maximised_dose_needs_an_upper_limit():
    structures = {"T": {"objectives": {"maximize": "Dmin"}}, "O": {"objectives": {"minimize": "Dmean"}}}
    with pytest.raises(rtplugin.InputError, match="an upper limit, such as a Dmax"):
        rtplugin.pareto_surface(Trial(1).case, {"structures": structures})
