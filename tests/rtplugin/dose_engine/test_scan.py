"""What a CT leaves out or gets wrong, against the same patient scanned well."""

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtplugin
from tests.rtplugin.dose_engine.phantoms import coordinates, open_dose, open_fields, phantom

X, Y, Z = coordinates()
BODY = ((X - 6) / 115) ** 2 + ((Y + 8) / 62) ** 2 < 1
PTV = (X - 14) ** 2 + (Y + 3) ** 2 + (Z - 2) ** 2 < 17**2
WATER = np.where(BODY, 0.0, -1000.0)
NOISE = np.random.default_rng(0).normal(0, 6, X.shape).round()
CIRCLE = np.hypot(X, Y) < 90


@pytest.fixture(scope="module")
def whole_gy():
    return open_dose(phantom(WATER, PTV=PTV, Body=BODY), gantry=[90, 270])


@pytest.mark.parametrize("padding", [-3024, -2000, -1024, -1000])
def test_the_body_beyond_the_scan_circle_is_water(whole_gy, padding):
    case = phantom(np.where(CIRCLE, WATER + NOISE, padding), PTV=PTV, Body=BODY)
    assert open_dose(case, gantry=[90, 270]) == pytest.approx(whole_gy, rel=0.004)


@pytest.mark.parametrize(
    "values",
    [
        np.where(CIRCLE, WATER, -1000),
        np.where(CIRCLE & BODY, NOISE, -1024),  # air is clipped to the padding's value
        np.where(np.hypot(X - 10, Y) < 50, NOISE, -1000),  # wholly within the patient
        np.where(abs(Z - 3) < 4, -1000, WATER + NOISE),
    ],
)
def test_what_was_not_scanned_may_look_like_air(whole_gy, values):
    case = phantom(values, PTV=PTV, Body=BODY)
    assert open_dose(case, gantry=[90, 270]) == pytest.approx(whole_gy, rel=0.004)


def test_an_outline_with_room_for_a_bolus_is_no_scan_circle():
    roomy = BODY | (((X - 6) / 70) ** 2 + ((Y + 8) / 80) ** 2 < 1) & (Y < 0)
    doses = [open_dose(phantom(WATER, PTV=PTV, Body=body), gantry=0) for body in (BODY, roomy)]
    assert doses[1] == pytest.approx(doses[0], rel=0.004)


def test_a_dark_streak_is_no_cut_and_a_phantom_may_be_bone():
    streak = (abs(X - 60) < 8) & (abs(Y) < 30)
    assert open_dose(phantom(np.where(streak, -1500, WATER + NOISE), PTV=PTV), gantry=90) > 0.5
    assert open_dose(phantom(np.where(BODY, 1000, -1000), PTV=PTV, Body=BODY), gantry=90) > 0.3


def test_the_body_beyond_the_sides_of_the_image_is_water(whole_gy):
    whole = phantom(WATER, PTV=PTV, Body=BODY)
    cropped = phantom((WATER + NOISE)[..., 16:-16], PTV=PTV[..., 16:-16])
    case = rtplugin.Case(whole.structures, ct=cropped.ct)
    assert open_dose(case, gantry=[90, 270]) == pytest.approx(whole_gy, rel=0.004)


@pytest.mark.parametrize("noise", [0, 1])
def test_air_within_a_generous_outline_stays_air(whole_gy, noise):
    case = phantom(WATER + noise * NOISE, PTV=PTV, Body=(abs(X) < 128) & (abs(Y) < 95))
    assert open_dose(case, gantry=[90, 270]) == pytest.approx(whole_gy, rel=0.004)


@pytest.mark.parametrize("masks", [{}, {"Body": BODY & CIRCLE}])
def test_a_beam_through_a_cut_side_is_refused(masks):
    case = phantom(np.where(CIRCLE, WATER + NOISE, -1024), PTV=PTV, **masks)
    assert open_dose(case, gantry=[0, 180]) > 1
    with pytest.raises(rtplugin.InputError, match="gantry 270, couch 0 enters where the CT ends"):
        open_dose(case, gantry=[0, 270])


@settings(max_examples=6)
@given(st.sampled_from([0, 8, -15, 22]), st.sampled_from([90, 270]), st.booleans())
def test_a_beam_through_a_cut_end_is_refused_tilted_or_not(tilt_deg, couch_deg, has_body):
    case = phantom(WATER, tilt_deg=tilt_deg, PTV=PTV, **({"Body": BODY} if has_body else {}))
    assert open_dose(case, gantry=90) > 0.5
    with pytest.raises(rtplugin.InputError, match=f"gantry 90, couch {couch_deg} enters where the CT ends"):
        open_dose(case, gantry=90, couch=couch_deg)


def test_blank_slices_do_not_hide_the_end_of_a_real_scan_and_a_phantom_may_end():
    is_shown = abs(Z) < 30
    masks = {"PTV": PTV, "Body": BODY & is_shown}
    assert open_dose(phantom(np.where(is_shown, WATER, -1000), **masks), gantry=90, couch=270) > 0.5
    with pytest.raises(rtplugin.InputError, match="CT ends"):
        open_dose(phantom(np.where(is_shown, WATER + NOISE, -1000), **masks), gantry=90, couch=270)


def test_a_tank_may_fill_its_image():
    assert open_dose(phantom(0 * WATER, PTV=PTV), gantry=[0, 90]) > 1


def test_a_search_keeps_to_beams_that_can_be_computed():
    case = phantom(np.where(CIRCLE, WATER + NOISE, -1024), PTV=PTV)
    protocol = open_fields(beamlet_mm=20, grid_mm=10)
    angles = rtplugin.search_angles(case, protocol, 4, evaluations=6).details["gantry"]
    assert len(angles) == 4 and np.abs(np.sin(np.radians(angles))).max() < 0.8


@pytest.mark.parametrize("has_body", [False, True])
@pytest.mark.parametrize(
    "values",
    [
        WATER + 1024,
        np.where(np.hypot(X, Y) < 125, WATER + NOISE + 1000, -2000),
        WATER + 250,
        (WATER + 1000) / 1000,
        np.clip(WATER, -160, 240),
        WATER - 1024,
        np.where(np.hypot(X, Y) < 125, WATER + 1024, -1024),
        np.where(BODY, 1000 + NOISE, -1000),
        WATER + NOISE + 100,
        WATER - 150,
    ],
)
def test_what_is_not_in_hounsfield_units_is_refused(values, has_body):
    with pytest.raises(rtplugin.InputError, match="Hounsfield units"):
        open_dose(phantom(values, PTV=PTV, **({"Body": BODY} if has_body else {})), gantry=0)


def test_a_table_may_be_for_the_scanners_own_numbers(whole_gy):
    case = phantom(WATER + 400, PTV=PTV, Body=BODY)
    assert open_dose(case, gantry=[90, 270], density=[[-600, 0], [400, 1]]) == pytest.approx(whole_gy)


ROD = (abs(X - 70) < 15) & (abs(Y + 3) < 30)


@pytest.mark.parametrize(("hounsfield", "density"), [(8000, 3.75), (14_000, 6.7)])
def test_the_default_table_reaches_titanium_and_steel(hounsfield, density):
    scanned = phantom(np.where(ROD, hounsfield, WATER), PTV=PTV, Body=BODY)
    drawn = phantom(WATER, PTV=PTV, Body=BODY, Rod=ROD)
    expected_gy = open_dose(drawn, {"Rod": {"density": density}}, gantry=90)
    assert open_dose(scanned, gantry=90) == pytest.approx(expected_gy, rel=1e-3)


def test_metal_at_the_end_of_the_scale_needs_a_density():
    case = phantom(np.where(ROD, 3071, WATER), PTV=PTV, Body=BODY, Rod=ROD)
    with pytest.raises(rtplugin.InputError, match="gantry 90, couch 0 crosses 30 mm of metal"):
        open_dose(case, gantry=90)
    assert open_dose(case, {"Rod": {"density": 6.7}}, gantry=90) < open_dose(case, gantry=270)


@pytest.mark.parametrize(
    ("top_mm", "thickness_mm", "hounsfield"), [(53, 20, 200), (62, 5, 500), (53, 12, -600)]
)
def test_the_body_is_found_without_the_couch(top_mm, thickness_mm, hounsfield):
    couch = (top_mm <= Y) & (top_mm + thickness_mm > Y) & (abs(X) < 128) & ~BODY
    lung = ((X + 50) / 35) ** 2 + ((Y + 10) / 35) ** 2 < 1
    case = phantom(np.select([couch, lung], [hounsfield, -860], WATER) + NOISE, PTV=PTV)
    plan = rtplugin.optimize(case, open_fields({"Body": {}}, gantry=180))
    assert plan.dvh("Body").volume_cc == pytest.approx(BODY.sum() * 0.03, rel=0.02)
    low_mm = plan.dose.TransformIndexToPhysicalPoint([n - 1 for n in plan.dose.GetSize()])[1]
    assert low_mm < top_mm + 6


def test_a_field_longer_than_any_linacs_is_refused():
    x, y, z = coordinates((20, 20, 60), steps_mm := (8, 8, 10))
    body, target = np.hypot(x, y) < 70, (np.hypot(x - 8, y) < 20) & (abs(z) < 220)
    with pytest.raises(rtplugin.InputError, match=r"field of \d+ x 4\d\d mm .* jaws open to 200 mm"):
        open_dose(phantom(np.where(body, 0, -1000), steps_mm, PTV=target, Body=body), gantry=0)


@pytest.mark.parametrize("second_mm", [0, 18])
def test_the_default_grid_and_beamlets_follow_the_smallest_target(tmp_path, second_mm):
    x, y, z = coordinates((100, 90, 80), steps_mm := (1.1, 1.05, 1.2))
    body = (x / 48) ** 2 + (y / 43) ** 2 + (z / 38) ** 2 < 1
    small = (x - 21) ** 2 + (y + 6) ** 2 + (z - 9) ** 2 < 3.5**2
    target = small | ((x + 15) ** 2 + y**2 + (z + 8) ** 2 < (second_mm / 2) ** 2)
    case = phantom(np.where(body, 0, -1000), steps_mm, PTV=target, Body=body, Small=small)
    protocol = open_fields(gantry=[20, 140], beamlet_mm=None, grid_mm=None)
    plan = rtplugin.optimize(case, protocol, tolerance=1e-3)
    assert plan.case.beams[0].beamlet_mm == 2.5
    fine = rtplugin.evaluate(case, plan.fluence, open_fields(gantry=[20, 140], beamlet_mm=None, grid_mm=1))
    plan.save(tmp_path)
    exported = rtplugin.evaluate(case, tmp_path / "rtdose.dcm")
    assert list(pydicom.dcmread(tmp_path / "rtdose.dcm").PixelSpacing) == [1, 1]
    for metric in ("Dmin", "Dmean", "Dmax"):
        assert plan.metric("Small", metric) == pytest.approx(fine.metric("Small", metric), rel=0.005)
        assert plan.metric("Small", metric) == pytest.approx(exported.metric("Small", metric), rel=0.005)
