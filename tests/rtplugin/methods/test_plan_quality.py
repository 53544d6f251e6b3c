"""What a physicist expects of a plan from goals alone, on a phantom with its target off the axis."""

from functools import cache

import numpy as np
import pytest

import rtplugin
from benchmarks.phantoms import Space
from rtplugin_converters.geometry import Grid
from tests.end_to_end.command import DICOM, MATRIX
from tests.rtplugin.delivery.linac import assert_deliverable, boundaries, motion, rtplan_of

SPACE = Space(Grid(np.arange(-84.0, 85, 4), np.arange(-68.0, 69, 4), np.arange(-48.0, 49, 4)))
CENTRE_MM = (14, -6, 2)
BEAMS = {"gantry": [0, 51, 103, 154, 206, 257, 309], "grid_mm": 4, "beamlet_mm": 5}


@cache
def phantom(centre_mm=CENTRE_MM):
    masks = {
        "Body": SPACE.ellipsoid((0, 0, 0), (80, 64, 1e4)),
        "PTV": SPACE.ellipsoid(centre_mm, (19, 16, 15)),
        "Gland": SPACE.ellipsoid((-12, -4, 0), 14),
        "Far": SPACE.ellipsoid((0, 0, 0), (80, 64, 1e4)) & ~SPACE.ellipsoid(centre_mm, (39, 36, 35)),
    }
    return SPACE.case(masks, np.zeros((1, 1, 1), bool))


def planned(target, others=(), **keys):
    structures = {"PTV": {"goals": target}, **dict(others)}
    asked = {"prescription_gy": 50, "beams": BEAMS, "structures": structures} | keys
    return rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1)


@cache
def conventional():
    return planned(["D98% >= 95 %", "D2% <= 107 %"])


def test_the_dose_falls_off_with_no_ring():
    plan = conventional()
    assert all(goal.met for goal in plan.goals) and plan.correction[-1] <= 0.005
    assert plan.metric("PTV", "CI") > 0.85 and plan.metric("Far", "Dmax") < 0.6 * 50
    assert plan.assessment.indices["PTV"].prescribed_gy == 50


def test_a_hot_centre_that_is_allowed_lies_in_the_middle_and_steepens_the_edge():
    flat, hot = (planned(["D95% >= 100 %", f"Dmax <= {percent} %"]) for percent in (110, 150))
    dose = hot.assessment.dose
    z, y, x = np.unravel_index(dose.values_zyx.argmax(), dose.values_zyx.shape)
    assert (
        np.linalg.norm(np.subtract((dose.grid.x_mm[x], dose.grid.y_mm[y], dose.grid.z_mm[z]), CENTRE_MM)) < 10
    )
    assert hot.metric("PTV", "Dmax") > 57 and hot.metric("PTV", "R50%") < flat.metric("PTV", "R50%")


def test_a_lower_bound_on_dmax_asks_for_one_hot_spot():
    plan = planned(["D95% >= 100 %", "Dmax >= 135 %", "Dmax <= 160 %"])
    assert all(goal.met for goal in plan.goals) and "53.5 Gy outside" in " ".join(plan.warnings)
    assert plan.metric("PTV", "D95%") < 52 and plan.metric("PTV", "CI_RTOG") < 1.2


@pytest.mark.parametrize(("index", "change"), [("R50% <=", 0.97), ("HI <=", 0.8)])
def test_an_index_is_pursued(index, change):
    bound = change * conventional().metric("PTV", index.split()[0])
    plan = planned(["D98% >= 95 %", "D2% <= 107 %", f"{index} {bound:.3f}"])
    assert all(goal.met for goal in plan.goals)


def test_an_index_counts_a_boost_that_its_target_excludes():
    radii_mm = {"Body": (80, 64, 1e4), "PTV": 22, "Boost": 16}
    masks = {name: SPACE.ellipsoid((0, 0, 0), mm) for name, mm in radii_mm.items()}
    around = {"goals": ["D95% >= 47.5 Gy", "CI_RTOG <= 1.03"], "exclude": ["Boost"]}
    asked = {"beams": BEAMS, "structures": {"PTV": around, "Boost": {"goals": "D95% >= 57 Gy"}}}
    plan = rtplugin.optimize(SPACE.case(masks, np.zeros((1, 1, 1), bool)), asked, tolerance=1e-3, threads=1)
    assert all(goal.met for goal in plan.goals) and plan.status == "optimal"


@pytest.mark.parametrize("method", [{}, {"method": "wishlist"}])
def test_what_a_target_excludes_does_not_go_cold(method):
    gland = {"Gland": {"goals": {"goal": "Dmean <= 40 Gy", "priority": 2}}}
    plan = planned([{"goal": "D90% >= 95 %", "priority": 1}], gland, **method)
    assert plan.metric("PTV", "Dmin") > 0.7 * 47.5 and plan.metric("Gland", "Dmean") < 20


def test_a_surface_has_ceilings():
    objectives = {"PTV": "SqDev(50Gy)", "SpinalCord": "Dmean"}
    asked = {"structures": {name: {"objectives": {"minimize": text}} for name, text in objectives.items()}}
    case = rtplugin.load_case(DICOM, MATRIX)
    guarded, free = (
        rtplugin.pareto_surface(case, asked | keys, plans=2)
        for keys in ({}, {"method": "weighted", "safeguards": False})
    )
    hottest_gy = [surface.mix({1: 1}).assessment.dose.values_zyx.max() for surface in (guarded, free)]
    assert hottest_gy[0] <= 1.2 * 50 + 1e-3 < hottest_gy[1]


@pytest.mark.parametrize("flash_mm", [0, 10])
def test_fields_stay_open_beyond_the_skin(flash_mm, tmp_path):
    """From above, the skin's edge is at x = 80 mm, which is 24 mm from the isocentre."""
    asked = {
        "fractions": 25,
        "beams": BEAMS | {"gantry": [0, 180], "isocentre_mm": [56, 0, 2]},
        "delivery": {"technique": "sliding_window"},
        "structures": {"PTV": {"goals": "D95% >= 47.5 Gy", "flash_mm": flash_mm}},
    }
    plan = rtplugin.optimize(phantom((56, 0, 2)), asked, tolerance=1e-3, threads=1)
    assert_deliverable(rtplan := rtplan_of(plan, tmp_path))
    mu, leaves = motion(rtplan, beam := rtplan.BeamSequence[0])
    left, right = leaves[:-1, :, np.searchsorted(boundaries(beam), 1) - 1].T
    edge, flash = (np.diff(mu) @ ((left < mm) & (mm < right)) for mm in (14, 24 + 9))
    assert plan.goals[0].met and (0.7 < flash / edge < 1.3 if flash_mm else flash < 0.1 * edge)


def test_a_given_matrix_has_no_flash():
    asked = {"structures": {"PTV": {"goals": "D95% >= 47.5 Gy", "flash_mm": 10}}}
    with pytest.raises(rtplugin.InputError, match="needs beamlets in air"):
        rtplugin.optimize(rtplugin.load_case(DICOM, MATRIX), asked)
