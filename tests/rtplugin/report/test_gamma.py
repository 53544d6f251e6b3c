"""Gamma against PyMedPhys and a closed form, and a comparison's page against its RTDOSEs."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import rtplugin
from rtplugin.cli import app
from rtplugin.evaluation.gamma import Criteria, gamma_of
from rtplugin_converters.geometry import Grid, Volume
from rtplugin_converters.sampling.interpolation import values_at
from tests.converters.dicom.export.specimens import coordinates
from tests.rtplugin.delivery.linac import GRID, phantom
from tests.rtplugin.report.on_screen import DVH, SLICES, OnScreen, Plane, numbers, position


def blob(grid, centre_mm=(22, -2, 14), gy=60.0, ripple=0.0):
    x, y, z = coordinates(grid)
    away = np.linalg.norm([(x - centre_mm[0]) / 30, (y - centre_mm[1]) / 22, (z - centre_mm[2]) / 17], axis=0)
    return Volume(grid, gy / (1 + away**6) * (1 + ripple * np.sin(x / 5 + y / 7 - z / 4)))


@pytest.mark.parametrize("criteria", [Criteria(), Criteria(2, 1, 30)], ids=str)
def test_gamma_agrees_with_pymedphys(criteria):
    pymedphys = pytest.importorskip("pymedphys")
    first = blob(Grid(np.arange(-30.0, 76, 4), np.arange(-42.0, 40, 3.5), np.arange(-18.0, 48, 3)))
    other = blob(
        Grid(np.arange(-35.0, 80, 2.5), np.arange(-47.0, 45, 3), np.arange(-23.0, 52, 2)),
        (23.5, -1, 12.6),
        61,
        0.05,
    )
    theirs = pymedphys.gamma(
        *(each for image in (first, other) for each in (image.grid.axes_xyz[::-1], image.values_zyx)),
        criteria.dose_percent,
        criteria.distance_mm,
        lower_percent_dose_cutoff=criteria.threshold_percent,
        interp_fraction=20,
        max_gamma=1.1,
        interp_algo="scipy",
    )
    ours, is_judged = gamma_of(first, other, criteria), np.isfinite(theirs)
    assert (np.isfinite(ours.image.values_zyx) == is_judged).all() and 30 < ours.pass_percent < 95
    assert ours.pass_percent == pytest.approx(100 * np.mean(theirs[is_judged] <= 1), abs=1)
    assert np.quantile(np.abs(ours.image.values_zyx.clip(max=1.1) - theirs)[is_judged], 0.99) < 0.08


def test_gamma_of_a_shifted_slope_has_a_closed_form():
    x, y, z = coordinates(GRID)
    dose_gy = 100 + 0.6 * x - 0.3 * y + 0.2 * z
    gamma = gamma_of(Volume(GRID, dose_gy), Volume(GRID, dose_gy + 4), Criteria())
    inner = gamma.image.values_zyx[1:-1, 1:-1, 1:-1]
    assert inner == pytest.approx(4 / np.hypot(0.03 * dose_gy.max(), 2 * 0.7), rel=1e-4)


def test_a_comparison_shows_where_and_which(visit, tmp_path):
    case, doses = phantom(), {"a": blob(GRID), "b": blob(GRID, (25, -2, 14), 57)}
    goals = {
        "a": {"PTV": {"goals": "D95% >= 44 Gy"}},
        "b": {"Cord": {"goals": "Dmax <= 15 Gy"}, "Body": {"exclude": "PTV", "goals": "D1% <= 9 Gy"}},
    }
    judged = {
        name: rtplugin.evaluate(case, doses[name].values_zyx, {"structures": goals[name]}) for name in doses
    }
    for name, each in judged.items():
        each.save(tmp_path / name)
    compared = CliRunner().invoke(
        app, ["compare", *(str(tmp_path / name) for name in doses), "-o", str(tmp_path / "c")]
    )
    assert compared.exit_code == 0, compared.output
    [gamma] = json.loads((tmp_path / "c/comparison.json").read_bytes())["gamma"]
    expected = gamma_of(*doses.values(), Criteria())
    assert gamma["pass_percent"] == pytest.approx(expected.pass_percent) and gamma["distance_mm"] == 2

    page = visit(tmp_path / "c/report.html")
    viewer = OnScreen(page, SLICES)
    pane = Plane(viewer, "Axial, A")
    pane.slider.fill("5")
    said = pane.read(46, 6)
    where = tuple(
        np.abs(axis - mm).argmin() for axis, mm in zip(GRID.axes_xyz[::-1], position(said)[::-1], strict=True)
    )
    a, b = (rtplugin.load_case(tmp_path / name / "rtdose.dcm").dose for name in doses)
    a, b = (values_at(dose, np.array([position(said)]))[0] for dose in (a, b))
    assert numbers(said)[:3] == pytest.approx([a, b, b - a], abs=0.1)
    assert numbers(said)[3] == pytest.approx(min(expected.image.values_zyx[where], 2), abs=0.021)

    for structure, metric, best in ("PTV", "D95%", max), ("Cord", "Dmax", min):
        values = {
            letter: each.metric(structure, metric) for letter, each in zip("AB", judged.values(), strict=True)
        }
        *_, first, second, better = (
            page.locator("tr", has_text=f"{metric} ").first.locator("td").all_text_contents()
        )
        assert numbers(first + second) == pytest.approx(list(values.values()), abs=0.0051)
        assert better == best(values, key=values.get) and all(
            {"✓", "✗"} & set(cell) for cell in (first, second)
        )
    own = rtplugin.evaluate(case, doses["a"].values_zyx, {"structures": goals["b"]}).goals[-1].value
    assert f"{own:.2f} Gy)" in page.locator("tr", has_text="D1% <=").first.text_content()
    dvh = OnScreen(page, DVH)
    dvh.switch("Plan B (dashed)")
    assert dvh.section.locator(".js-line").count() == 3


def test_a_dose_on_another_anatomy_gets_no_gamma_and_a_damaged_scene_is_named(tmp_path):
    other = replace(phantom(), structures=phantom(radii_mm=(40, 30, 20)).structures[:1])
    for name, case in {"a": phantom(), "b": other}.items():
        rtplugin.evaluate(case, blob(GRID).values_zyx).save(tmp_path / name)
    command = ["compare", str(tmp_path / "a"), str(tmp_path / "b"), "-o", str(tmp_path / "c"), "--overwrite"]
    assert "different patients" in CliRunner().invoke(app, command).output
    assert json.loads((tmp_path / "c/comparison.json").read_bytes())["gamma"][0]["pass_percent"] is None
    (tmp_path / "b/scene.bin").write_bytes((tmp_path / "b/scene.bin").read_bytes()[:3000])
    failed = CliRunner().invoke(app, command)
    assert failed.exit_code == 2 and "scene.bin: is damaged" in failed.output
