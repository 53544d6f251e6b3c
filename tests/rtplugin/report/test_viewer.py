from dataclasses import replace

import numpy as np
import shapely
from rtplugin.report.charts.viewer import slice_viewer

from rtplugin.report.colours import line_styles
from rtplugin.report.html import render_html
from rtplugin.report.plan_report import plan_report
from rtplugin.report.scene import Scene, scene_of
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Contours, Grid, Slab, Volume
from tests.converters.dicom.export.specimens import coordinates, ramp
from tests.rtplugin.output.made_plans import made_plan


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


def test_a_full_size_scan_keeps_every_slice_in_a_modest_file():
    html = render_html(plan_report(large_plan()))
    print(f"{len(html) / 1e6:.1f} MB")
    assert "200 of 200" in html and len(html) < 20e6


def test_many_slices_and_a_fine_dose_are_thinned_and_the_page_says_so():
    grid = Grid(0.1 * np.arange(450), 0.2 * np.arange(30), 0.5 * np.arange(300))
    ct = Volume(grid, np.zeros(grid.shape_zyx, np.int16))
    chart = slice_viewer(
        Scene(ramp(grid), ct, {}, np.array([0, 0, 70.2]), np.array([[-9] * 3, [99] * 3]), 110), {}
    )
    assert chart.slices[chart.first_slice]["label"] == "z = 70.00 mm, 71 of 150"
    assert chart.figure["data"][0]["x"] == grid.x_mm[::3].tolist()
    assert "one slice in 2" in chart.hint and "coarser grid" in chart.hint


def test_a_ct_that_misses_the_dose_gives_the_doses_own_planes():
    plan = made_plan()
    ct = replace(plan.case.ct, grid=replace(plan.case.ct.grid, z_mm=plan.case.ct.grid.z_mm + 500))
    scene = scene_of(plan.assessment, replace(plan.case, ct=ct))
    chart = slice_viewer(scene, line_styles(plan.assessment.structures))
    assert [one["images"] for one in chart.slices] == [[]] * 15
    assert "small" not in chart.hint and "coarser" not in chart.hint


def test_a_derived_structure_is_outlined_in_dashes_and_an_excluded_part_is_not():
    plan = made_plan()
    ring, part, wedge = plan.assessment.structures
    assessment = replace(plan.assessment, structures=(ring, part, replace(wedge, whole=False)))
    chart = slice_viewer(scene_of(assessment, plan.case), line_styles(assessment.structures))
    assert [cell.text for cell in chart.switches] == ["Dose", "Ring", "Wedge"]
    assert [trace["line"]["dash"] for trace in chart.figure["data"][2::2]] == ["solid", "dash"]
