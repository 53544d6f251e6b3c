from dataclasses import replace

import numpy as np
import pytest
import shapely

from rtplugin.report.html import render_html
from rtplugin.report.plan_report import plan_report
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Contours, Grid, Slab, Volume
from tests.converters.dicom.export.specimens import coordinates
from tests.rtplugin.output.made_plans import made_plan
from tests.rtplugin.report.on_screen import SLICES, OnScreen, numbers


def large_plan():
    """A noisy 512 x 512 x 200 CT of a trunk, dose throughout on a 2.5 mm grid, and 20 structures."""
    random, plan = np.random.default_rng(1), made_plan()
    grid = Grid(np.arange(512.0) - 250, np.arange(512.0) - 270, 2.0 * np.arange(200))
    trunk = np.hypot(grid.x_mm / 190, grid.y_mm[:, None] / 130) < 1
    hu = np.where(trunk, 40, -1000) + random.normal(0, 20, (10, 512, 512))
    dose_grid = Grid(*(np.arange(mm[0], mm[-1] + 2, 2.5) for mm in grid.axes_xyz))
    x, y, z = coordinates(dose_grid)
    gy = 70 / (1 + ((x - 30) ** 2 + y**2 + (z - 180) ** 2) / 90**2) * random.normal(1, 0.005, x.shape)
    entries = []
    for number in range(20):
        disc = shapely.Point(random.uniform(-70, 70, 2)).buffer(15 + 2 * number, quad_segs=50)
        slabs = tuple(Slab(z, z - 1, z + 1, disc) for z in grid.z_mm[5 * number :][:100].tolist())
        organ = Structure(f"Organ {number}", number, Contours(slabs))
        entries.append(replace(plan.assessment.structures[2], label=organ.name, structure=organ))
    return replace(
        plan,
        case=replace(plan.case, ct=Volume(grid, np.tile(hu.astype(np.int16), (20, 1, 1)))),
        assessment=replace(plan.assessment, dose=Volume(dose_grid, gy), structures=tuple(entries)),
    )


def test_a_full_size_scan_makes_a_modest_page_with_the_true_hottest_dose(visit, tmp_path):
    plan, path = large_plan(), tmp_path / "report.html"
    path.write_text(render_html(plan_report(plan)), encoding="utf-8")
    assert path.stat().st_size < 25e6
    viewer = OnScreen(visit(path), SLICES)
    viewer.section.get_by_role("button", name="Hottest").click()
    assert numbers(viewer.readout.text_content())[0] == pytest.approx(
        plan.assessment.dose.values_zyx.max(), abs=0.0051
    )


def test_a_notebook_shows_goals_histograms_and_planes():
    html = made_plan(names=("<b>", "Wedge", "Empty"))._repr_html_()
    assert html.count("<img") == 2 and "V40Gy &lt;= 10%" in html and "<b>" not in html
