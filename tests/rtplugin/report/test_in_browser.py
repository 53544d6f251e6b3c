from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps
from playwright.sync_api import expect

import rtplugin
from rtplugin.metrics.dose import Distribution
from rtplugin.report.html import render_html
from rtplugin.report.plan_report import plan_report
from rtplugin_converters.geometry import Grid, Volume
from tests.converters.dicom.export.specimens import CT_GRID, coordinates, ramp
from tests.rtplugin.delivery.linac import boundaries, motion, phantom, positions, protocol, rtplan_of
from tests.rtplugin.output.made_plans import infeasible_plan, made_plan
from tests.rtplugin.report.on_screen import (
    DVH,
    PATIENCE_MS,
    SLICES,
    OnScreen,
    Plane,
    numbers,
    pixels,
    position,
)

RED, BLUE = (220, 40, 40), (31, 119, 180)  # the ring and the wedge


def written(plan, folder):
    (folder / "report.html").write_text(render_html(plan_report(plan)), encoding="utf-8")
    return folder / "report.html"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The CT is black but for a block of bone at the left and front of slice 9, at z = -47.5 mm."""
    plan, (x, y, z) = made_plan(), coordinates(CT_GRID)
    bone = (x > 28) & (x < 40) & (y > 19.5) & (y < 34.5) & (z == -47.5)
    case = replace(plan.case, ct=Volume(CT_GRID, np.where(bone, 900, -1000).astype(np.int16)))
    return written(replace(plan, case=case), tmp_path_factory.mktemp("report"))


def ramp_gy(x, y, z):
    return 40 + 0.3 * x + 0.2 * y + 0.35 * z


def shows(patch, rgb):
    return np.abs(patch - rgb).max(axis=1).min() < 45


def test_the_planes_are_linked_and_give_the_dose_under_the_pointer(visit, report):
    viewer = OnScreen(visit(report), SLICES)
    axial, coronal, sagittal = (Plane(viewer, name) for name in ("Axial", "Coronal", "Sagittal"))
    assert position(viewer.readout.text_content())[2] == -57.5  # the middle of the target
    axial.slider.fill("12")
    axial.slider.press("ArrowLeft")
    assert position(viewer.readout.text_content())[2] == -42.5
    axial.canvas.click(position=dict(zip("xy", axial.pixel_of(30, 27), strict=True)))
    for plane, mm, expected in [
        (axial, (-22, 74), (-22, 74, -42.5)),
        (coronal, (-10, -60), (-10, 27, -60)),
        (sagittal, (66, -50), (30, 66, -50)),
    ]:
        gy, *place = numbers(plane.read(*mm))[:4]
        assert place == pytest.approx(expected, abs=0.4) and gy == pytest.approx(ramp_gy(*place), abs=0.06)
    axial.at_pixel(50, 50)
    viewer.page.mouse.wheel(0, 100)
    expect(viewer.readout).to_contain_text("z = -45.0", timeout=PATIENCE_MS)


def test_the_keys_move_the_cross_and_the_hottest_point_reads_its_true_dose(visit, report):
    viewer = OnScreen(visit(report), SLICES)
    before = position(viewer.readout.text_content())
    for key in ("ArrowRight", "ArrowUp", "PageDown"):
        Plane(viewer, "Coronal").canvas.press(key)
    assert np.sign(np.subtract(position(viewer.readout.text_content()), before)).tolist() == [1, -1, 1]
    viewer.section.get_by_role("button", name="Hottest").press("Enter")
    corner = [axis[-1] for axis in ramp().grid.axes_xyz]
    assert numbers(viewer.readout.text_content())[:4] == pytest.approx([ramp_gy(*corner), *corner], abs=0.051)
    assert viewer.section.locator("[data-kind]").bounding_box()["height"] < 657


def test_ct_dose_and_outlines_lie_where_the_readout_says(visit, report):
    viewer = OnScreen(visit(report), SLICES)
    axial, coronal = Plane(viewer, "Axial"), Plane(viewer, "Coronal")
    axial.slider.fill("9")
    viewer.switch("Isodose lines")
    for x, y in (-14, 70), (34, 27):  # over air, and over bone
        share = ramp_gy(x, y, -47.5) / ramp().values_zyx.max()
        np.testing.assert_allclose(
            axial.colours((x, y))[0][12], 255 * np.array(colormaps["turbo"](share)[:3]), atol=12
        )

    viewer.section.get_by_label("Threshold").fill("110")
    inside, outside = (
        [(29.2, 27), (38.8, 27), (34, 21), (34, 33)],
        [(26.8, 27), (41.2, 27), (34, 18), (34, 36)],
    )
    assert [patch[12].mean() > 128 for patch in axial.colours(*inside, *outside)] == [True] * 4 + [False] * 4
    viewer.section.get_by_label("CT window").select_option(label="Bone")
    assert axial.colours((34, 27))[0][12].mean() == pytest.approx(255 * 1300 / 1900, abs=2)
    edges = [(26.15, 59.75), (12.5, 71.25), (28.65, 72.5)]
    assert [shows(patch, BLUE) for patch in axial.colours(*edges, (20, 68))] == [True] * 3 + [False]
    axial.canvas.click(position=dict(zip("xy", axial.pixel_of(0, 59.75), strict=True)))
    assert [shows(patch, BLUE) for patch in coronal.colours((26.15, -47.5), (34, -47.5))] == [True, False]

    axial.slider.fill("5")  # below the wedge and the bone, and through the ring's edge, hole and island
    bone, wedge, *ring = axial.colours((34, 27), edges[0], (-22, 40), (-18, 33), (-14, 36))
    assert bone.max() < 20 and not shows(wedge, BLUE) and all(shows(patch, RED) for patch in ring)
    viewer.switch("Ring")
    assert axial.colours((-22, 40))[0].max() < 20

    (left, top), (right, bottom) = axial.pixel_of(0, 30), axial.pixel_of(40, 70)
    assert right - left == pytest.approx(bottom - top, abs=2) and right > left
    assert coronal.pixel_of(0, -45)[1] < coronal.pixel_of(0, -60)[1]  # the head is up
    viewer.section.get_by_label("Zoom").fill("2")
    assert axial.pixel_of(40, 70)[0] - axial.pixel_of(0, 30)[0] == pytest.approx(2 * (right - left), abs=4)


def test_the_leaves_are_those_of_the_rtplan(visit, tmp_path):
    asked = protocol({"technique": "vmat"})
    asked["beams"] = {"arcs": [[200, 100]], "beamlet_mm": 10, "grid_mm": 8, "position": "HFS"}
    plan = rtplugin.optimize(phantom(), asked, threads=1)
    rtplan = rtplan_of(plan, tmp_path)
    [beam] = rtplan.BeamSequence
    (mu, leaves_mm), edges_mm, jaws = (
        motion(rtplan, beam),
        boundaries(beam),
        positions(beam.ControlPointSequence[0]),
    )
    viewer = OnScreen(visit(written(plan, tmp_path)), "Delivery")
    viewer.section.get_by_label("Control point").fill("40")
    said = numbers(viewer.readout.text_content())
    assert said[3:6] == pytest.approx([mu[40], mu[-1], beam.ControlPointSequence[40].GantryAngle], abs=0.051)
    assert said[-4:] == pytest.approx([*jaws["ASYMX"], *jaws["ASYMY"]], abs=0.051)
    rate = (mu[41] - mu[40]) / abs(
        beam.ControlPointSequence[41].GantryAngle - beam.ControlPointSequence[40].GantryAngle
    )
    meter = viewer.section.get_by_role("img", name="MU").get_attribute("aria-description")
    assert numbers(meter)[0] == pytest.approx(rate, abs=0.006)

    image = pixels(viewer.section.get_by_role("img", name="Leaves"))
    height, width, _ = image.shape
    scale = min(height, width) / 2 / (12 + np.abs([*jaws["ASYMX"], *jaws["ASYMY"]]).max())
    x_mm, y_mm = (np.arange(width) + 0.5 - width / 2) / scale, (height / 2 - np.arange(height) - 0.5) / scale
    left_mm, right_mm = leaves_mm[40][
        :, (np.searchsorted(edges_mm, y_mm) - 1).clip(0, len(edges_mm) - 2), None
    ]
    is_open = (
        (left_mm < x_mm)
        & (x_mm < right_mm)
        & (np.abs(y_mm - np.mean(jaws["ASYMY"])) < np.ptp(jaws["ASYMY"]) / 2)[:, None]
    )
    is_yellow = np.abs(image - (242, 183, 5)).max(axis=2) < 30
    assert (is_open & is_yellow).sum() > 0.85 * (is_open | is_yellow).sum() > 0
    rows, columns = np.nonzero(np.abs(image - (214, 39, 40)).max(axis=2) < 10)  # the target's outline
    assert np.hypot(x_mm[columns].mean(), y_mm[rows].mean()) < 5 and 26 < np.ptp(x_mm[columns]) < 56


def test_the_histogram_is_read_under_the_pointer_and_structures_are_switched(visit, report):
    dvh = OnScreen(visit(report), DVH)
    assert not dvh.section.locator("img").is_visible()
    doses_gy = made_plan().assessment.structures[2].distribution.dose_gy
    place = (42, 100 * np.mean(doses_gy >= 42))
    said = dvh.read(*place)
    percent, cc, gy = numbers(said)
    assert said.startswith("Wedge") and gy == pytest.approx(42, abs=0.35)
    hot = doses_gy >= gy
    assert (percent, cc) == pytest.approx((100 * hot.mean(), 0.015 * hot.sum()), abs=0.0051)
    assert dvh.read(40, 10).startswith("WedgeV40Gy <= 10%Not met")

    assert all(shows(patch, BLUE) for patch in dvh.colours(place, (55, 1)))
    dvh.switch("Wedge")
    assert not any(shows(patch, BLUE) for patch in dvh.colours(place, (55, 1)))
    for button, curves in (("None", 0), ("All", 3)):
        dvh.press(button)
        assert dvh.section.locator(".js-line").count() == curves
    tools = dvh.section.locator(".modebar-btn").evaluate_all("all => all.map(one => one.dataset.title)")
    assert tools == ["Zoom", "Pan", "Reset axes"]  # and none that uploads


def test_without_scripts_and_on_paper_the_still_pictures_stand(visit, report):
    printed = visit(report)
    OnScreen(printed, SLICES)
    printed.emulate_media(media="print")
    for page in (visit(report, java_script_enabled=False), printed):
        assert page.get_by_role("img", name=DVH).is_visible()
        assert page.get_by_role("img", name=SLICES).is_visible()
        assert page.locator(".key:visible").first.inner_text().split("\n") == [
            "Ring",
            "Ring minus Wedge",
            "Wedge",
        ]
        assert page.locator("input:visible").count() == 0


def test_a_band_and_a_dose_of_one_plane_with_no_ct(visit, tmp_path):
    plan = made_plan()
    ring = plan.assessment.structures[0]
    band = [Distribution(ring.distribution.dose_gy + gy, ring.distribution.volumes_cc) for gy in (-8, 8)]
    dose = ramp(Grid(np.array([-20.0, -16, -8, 4, 10]), np.array([25.0, 30, 45]), np.array([-60.0])))
    assessment = replace(plan.assessment, dose=dose, structures=(replace(ring, band=tuple(band)),))
    page = visit(written(replace(plan, assessment=assessment, case=replace(plan.case, ct=None)), tmp_path))
    assert numbers(Plane(OnScreen(page, SLICES), "Axial").read(-8, 30))[:3] == pytest.approx(
        [22.6, -8, 30], abs=0.3
    )
    middle_gy = np.median(ring.distribution.dose_gy)
    within, beyond = OnScreen(page, DVH).colours((middle_gy + 6, 50), (middle_gy + 10, 50))
    assert shows(within, (246, 201, 201)) and np.ptp(within, axis=1).min() > 30 > np.ptp(beyond, axis=1).max()


def test_a_report_with_no_dose_carries_no_script(tmp_path):
    assert "<script" not in written(infeasible_plan(), tmp_path).read_text(encoding="utf-8")
