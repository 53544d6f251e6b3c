"""VMAT: the arcs in the RTPLAN keep the machine's speeds, and give the plan's dose."""

from unittest.mock import patch

import numpy as np
import pytest

import rtplugin
from rtplugin.delivery.arcs import Arcs
from rtplugin.delivery.vmat import Rotation
from rtplugin.dose_engine.fluence import Aperture
from rtplugin.dose_engine.geometry import set_up
from rtplugin.dose_engine.view import BeamView
from rtplugin.report.plan_report import plan_report
from tests.converters.dicom.export.specimens import complaints
from tests.end_to_end.command import DICOM, MATRIX
from tests.rtplugin.delivery.linac import (
    ISOCENTRE_MM,
    OFFSETS_MM,
    assert_deliverable,
    boundaries,
    motion,
    phantom,
    planned,
    positions,
    protocol,
    rtplan_of,
)

VMAT = {"technique": "vmat"}


@pytest.fixture(scope="module")
def plan():
    limits = {"max_seconds": 90, "max_mu": 450}
    with patch("rtplugin.methods.goals.preferences.MOST_VOXELS", 1000):  # as if the phantom were large
        return planned(
            VMAT | limits, gantry=None, arcs=[[345, 110], [110, 345]], couch=10, isocentre_mm=ISOCENTRE_MM
        )


@pytest.fixture(scope="module")
def rtplan(plan, tmp_path_factory, tool):
    folder = tmp_path_factory.mktemp("arcs")
    written = rtplan_of(plan, folder)
    assert complaints(tool, folder) == []
    return written


def test_arcs_alternate_and_keep_their_time(plan, rtplan):
    assert_deliverable(rtplan)
    seconds = 0
    for beam, way, ends in zip(rtplan.BeamSequence, ("CW", "CC"), ([345, 110], [110, 345]), strict=True):
        (mu, leaves), points = motion(rtplan, beam), beam.ControlPointSequence
        angles = np.array([point.GantryAngle for point in points], float)
        turns = np.diff(angles) * (1 if way == "CW" else -1) % 360
        assert [point.GantryRotationDirection for point in points] == [way] * len(turns) + ["NONE"]
        assert beam.BeamType == "DYNAMIC" and angles[[0, -1]].tolist() == ends and turns.max() <= 2
        needs = np.diff(mu) / 10, np.abs(np.diff(leaves, axis=0)).max(axis=(1, 2)) / 25, turns / 4.8
        seconds += np.max(needs, axis=0).sum()
    assert (
        seconds == pytest.approx(plan.delivery.seconds, rel=1e-5)
        and seconds <= 90
        and plan.delivery.mu <= 450
    )
    assert (plan.status, plan.gap) == ("locally_optimal", None)
    assert f"ideal fluence of {len(plan.protocol.beams.aims)} fixed beams" in plan.explanation
    assert all(check.met for check in (*plan.assessment.goals, *plan.assessment.limits))
    assert "2 arcs" in plan_report(plan).subtitle


def test_the_dose_is_that_of_the_written_leaves_at_their_own_angles(plan, rtplan):
    """The leaves are read at five moments of each interval, each with the gantry of the interval's middle."""
    geometry, apertures = set_up(phantom(), plan.protocol, plan.protocol.beams), []
    model, tips_mm = geometry.engine.model, np.array([[-1], [1]]) * OFFSETS_MM["Millennium120"]
    for beam in rtplan.BeamSequence:
        (mu, leaves), points = motion(rtplan, beam), beam.ControlPointSequence
        jaws = positions(points[0])
        x_mm, y_mm = (np.arange(*jaws[name]) for name in ("ASYMX", "ASYMY"))
        leaves = (leaves + tips_mm)[..., np.searchsorted(boundaries(beam), y_mm + 0.5) - 1, None]
        moments = np.array(
            [(1 - share) * leaves[:-1] + share * leaves[1:] for share in np.arange(0.1, 1, 0.2)]
        )
        left, right = (moments - x_mm).clip(0, 1).mean(axis=0).swapaxes(0, 1)
        bare = np.abs(np.diff(np.diff((moments - x_mm).clip(0, 1), axis=2)[:, :, 0], axis=2)).mean(axis=0)
        tongues = 0.3 / 2 * (np.pad(bare, [(0, 0), (1, 0), (0, 0)]) + np.pad(bare, [(0, 0), (0, 1), (0, 0)]))
        maps = (0.015 + 0.985 * (right - left - tongues)) * np.diff(mu)[:, None, None] * 25
        angles = np.unwrap([float(point.GantryAngle) for point in points], period=360)
        turns = float(points[0].PatientSupportAngle), "HFS", float(points[0].BeamLimitingDeviceAngle)
        factor, corner_mm = model.jaw_factor(len(x_mm), len(y_mm)), np.array([x_mm[0], y_mm[0]])
        apertures += [
            Aperture(BeamView(tuple(ISOCENTRE_MM), angle, *turns), model, corner_mm, factor * mu_vu)
            for angle, mu_vu in zip((angles[1:] + angles[:-1]) / 2, maps, strict=True)
        ]
    dose_gy = geometry.patient.cone(1).dose(apertures)
    assert np.abs(plan.assessment.dose.values_zyx.ravel() - dose_gy).max() < 0.015 * dose_gy.max()


@pytest.fixture
def short_arc(monkeypatch):
    """Plans one with few steps."""
    monkeypatch.setattr("rtplugin.delivery.arcs.ROUNDS", 2)

    def planned_arc(changes, delivery=(), arc=(0, 20), **options):
        asked = protocol(VMAT | dict(delivery), gantry=None, arcs=[arc], beamlet_mm=20)
        asked["structures"] = {"PTV": {"goals": ["Dmean >= 47.5 Gy", "D2% <= 70 Gy"]}}
        return rtplugin.optimize(phantom(), asked | changes, tolerance=1e-2, threads=1, **options)

    return planned_arc


def test_the_first_sweep_is_no_result_though_it_keeps_the_limits():
    structures = {"PTV": {"limits": ["Dmin >= 40 Gy"]}, "Cord": {"objectives": [{"minimize": "Dmean"}]}}
    asked = protocol(VMAT, gantry=None, arcs=[[60, 120]]) | {"method": "weighted", "structures": structures}
    plan = rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1)
    assert plan.metric("Cord", "Dmean") < 3 and plan.status == "locally_optimal"


def test_the_steps_see_each_control_point_at_its_own_mean_angle(short_arc, monkeypatch):
    made = []
    monkeypatch.setattr("rtplugin.delivery.arcs.Rotation", lambda *each: made.append(each) or Rotation(*each))
    short_arc({}, arc=(347, 11))
    [(_, _, mixing, *_)] = made
    np.testing.assert_allclose([340, 350, 360, 370, 380] @ mixing, np.arange(347, 372, 2))


def test_the_default_time_has_room_for_a_large_fraction(short_arc):
    plan = short_arc({"fractions": 3, "safeguards": False})
    assert all(goal.met for goal in plan.goals) and plan.delivery.mu > 1500
    assert not any("`max_seconds`" in warning for warning in plan.warnings)


@pytest.mark.parametrize(("key", "value"), [("max_mu", 100), ("max_seconds", 10)])
def test_a_cap_that_starves_the_arcs_is_named(short_arc, key, value):
    assert any(f"100 MU that `{key}` allows" in each for each in short_arc({}, {key: value}).warnings)


def test_time_is_short_though_the_angles_through_an_organ_leave_some_unused():
    asked = protocol(VMAT | {"max_seconds": 26}, gantry=None, arcs=[[300, 60]])
    asked["structures"]["Cord"]["limits"] = ["Dmax <= 9 Gy"]
    plan = rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1)
    assert plan.delivery.mu < 0.94 * 260 and not plan.goals[0].met
    assert any("260 MU that `max_seconds` allows" in each for each in plan.warnings)


def test_arcs_that_had_no_time_are_not_locally_optimal(short_arc, monkeypatch):
    def late(self, outcome, fitted=Arcs._fitted):
        self.task.log.started -= 1000
        return fitted(self, outcome)

    monkeypatch.setattr(Arcs, "_fitted", late)
    plan = short_arc({}, time_limit=500)
    assert plan.status == "time_limit" and "Allow more time" in plan.explanation


@pytest.mark.parametrize(
    ("arcs", "turns_deg"),
    [
        ([[181, 179], [179, 181], [181, 179]], [358, -358, 358]),
        ([[30, 300], [300, 30], [150, 210], [-40, 40]], [-90, 90, -300, 80]),
        ([[0, 180], [180, 0], [180, 360], [180, 270], [200, 180]], [180, -180, 180, 90, -20]),
        ([[180, 179], [181, 180], [180, -180]], [359, 359, -360]),
    ],
)
def test_an_arc_avoids_180_degrees_and_has_a_collimator_angle_of_its_own(arcs, turns_deg):
    def parsed(**keys):
        return rtplugin.Protocol.from_dict(protocol(VMAT, gantry=None, arcs=arcs, **keys)).beams.arcs

    assert [arc.turn_deg for arc in parsed()] == turns_deg
    assert len({arc.start.collimator_deg for arc in parsed()} - {0}) == len(arcs)
    assert {arc.start.collimator_deg for arc in parsed(collimator=0)} == {0}


@pytest.mark.parametrize("machine", ["millennium120", "agility"])
def test_each_arc_has_its_own_field(monkeypatch, tmp_path, machine):
    monkeypatch.setattr("rtplugin.delivery.arcs.ROUNDS", 2)
    isocentres = [[-60.0, -2, 14], [22.0, -2, 14]]
    beams = {
        "arcs": [[350, 10], [20, 0]],
        "collimator": [0, 90],
        "couch": [0, 10],
        "isocentre_mm": isocentres,
    }
    asked = protocol(VMAT | {"machine": machine}, gantry=None, **beams)
    asked["structures"] = {"PTV": {"goals": ["Dmean >= 47.5 Gy", "D2% <= 70 Gy"]}}
    plan = rtplugin.optimize(phantom((30, 10, 10)), asked, tolerance=1e-2, threads=1)
    assert_deliverable(rtplan_of(plan, tmp_path))
    aside, turned = plan.delivery.beams
    assert [(b.collimator_deg, b.couch_deg, list(b.isocentre_mm)) for b in (aside, turned)] == [
        (0, 0, isocentres[0]),
        (90, 10, isocentres[1]),
    ]
    assert np.ptp(aside.y_jaws_mm) <= 50 and np.ptp(turned.y_jaws_mm) >= 70
    assert aside.points.leaves_mm.min() >= 30 and np.abs(turned.points.leaves_mm).max() <= 30
    assert machine == "agility" or aside.x_jaws_mm[0] == 20
    assert plan.metric("PTV", "Dmean") > 45


def test_what_is_not_known_of_the_arcs_is_said(short_arc):
    structures = {"PTV": {"dose": [45, 50, 55]}}
    plan = short_arc({"structures": structures, "fluence": {"max": 1}}, arc=(160, 180))
    assert plan.status == "infeasible" and "fixed beams along the arcs" in plan.explanation
    assert any("not for the arcs" in warning for warning in plan.warnings)


def test_arcs_take_no_warm_start(short_arc, plan):
    with pytest.raises(rtplugin.InputError, match="takes no warm start"):
        short_arc({}, warm_start=plan)


@pytest.mark.parametrize(
    ("asked", "phrase"),
    [
        (protocol(VMAT), "needs `arcs`"),
        (protocol(VMAT, arcs=[[181, 179]]), "both `gantry` angles and `arcs`"),
        (protocol({}, gantry=None, arcs=[[181, 179]]), 'technique = "vmat"'),
        (protocol(VMAT, gantry=None, arcs=[[181, 179], [0, 360]]), "arc 2 turns only 0 degrees"),
        (protocol(VMAT | {"max_mu": 30}, gantry=None, arcs=[181, 179]), "the arcs need 36 MU"),
        (protocol(VMAT, gantry=None, arcs=[[181, 179, 3]]), "start and stop"),
        (protocol(VMAT | {"max_seconds": 60}, gantry=None, arcs=[181, 179]), "the gantry needs 74.6 s"),
    ],
)
def test_arcs_that_cannot_be_delivered_are_refused(asked, phrase):
    with pytest.raises(rtplugin.InputError, match=phrase):
        rtplugin.optimize(phantom(), asked)


def test_a_given_matrix_has_no_arcs():
    asked = protocol(VMAT | {"mu_per_weight": 100}, gantry=None, arcs=[[181, 179]])
    del asked["structures"]["Cord"]
    with pytest.raises(rtplugin.InputError, match="dose at every angle"):
        rtplugin.optimize(rtplugin.load_case(DICOM, MATRIX), asked)
