"""`[delivery]` in a protocol: what holds on the delivered dose, what is said, and what is refused."""

import json
from dataclasses import replace

import numpy as np
import pytest

import rtplugin
from rtplugin.delivery.step_and_shoot import StepAndShoot
from rtplugin.methods.task import Task
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.geometry import Grid, Mask, Volume
from tests.end_to_end.command import DICOM, MATRIX, SAMPLE
from tests.rtplugin.delivery.linac import (
    assert_deliverable,
    motion,
    phantom,
    planned,
    positions,
    protocol,
    rtplan_of,
)


@pytest.fixture(scope="module")
def sample():
    return rtplugin.load_case(DICOM, MATRIX)


def holds(plan):
    return all(check.met for check in (*plan.assessment.goals, *plan.assessment.limits))


def test_the_result_is_that_of_the_leaves_and_says_what_was_proved(tmp_path, monkeypatch):
    monkeypatch.setattr("rtplugin.report.files.render_pdf", lambda report: b"")
    asked = protocol({"technique": "Sliding window", "max_mu": 500})
    asked["structures"]["PTV"]["goals"] = [{"goal": "D95% >= 47.5 Gy", "priority": 1}, "D2% <= 55 Gy"]
    plan = rtplugin.optimize(phantom(), asked, threads=1)
    plan.save(tmp_path / "out")
    record, rtplan = json.loads((tmp_path / "out/result.json").read_bytes()), rtplan_of(plan, tmp_path)
    written = [motion(rtplan, beam)[0] for beam in rtplan.BeamSequence]
    assert [(b["number"], b["mu"], b["control_points"]) for b in record["delivery"]["beams"]] == [
        (number, pytest.approx(mu[-1]), len(mu)) for number, mu in enumerate(written, 1)
    ]
    assert (
        200 < record["delivery"]["mu"] == pytest.approx(sum(mu[-1] for mu in written))
        and plan.delivery.mu <= 500
    )
    rate = rtplan.BeamSequence[0].ControlPointSequence[0].DoseRateSet
    assert record["delivery"]["seconds"] == pytest.approx(60 * plan.delivery.mu / rate)
    assert sum(len(beam["positions_mm"]) for beam in record["beams"]) == len(plan.fluence)
    again = rtplugin.compute_dose(
        rtplugin.load_case(tmp_path / "out/rtplan.dcm", tmp_path / "out/dicom"), asked
    )
    assert again.metric("PTV", "D95%") == pytest.approx(plan.metric("PTV", "D95%"), rel=1e-3)
    assert [goal.reached for goal in plan.wishlist] == pytest.approx([goal.value for goal in plan.goals])
    assert holds(plan) and plan.status == "optimal" and "are not proved optimal" in plan.explanation
    assert plan.ideal.delivery is None and plan.ideal.ideal is None
    assert record["delivery"]["ideal_goals"] == [goal.value for goal in plan.ideal.goals]
    assert rtplan.ApprovalStatus == "UNAPPROVED" and "MU of a generic beam" in rtplan.RTPlanDescription
    page = (tmp_path / "out/report.html").read_text()
    assert (
        "Leaves fitted to an optimal fluence" in page and "Delivered" in page and "ideal fluences" not in page
    )
    again = rtplugin.optimize(phantom(), asked, threads=1, tolerance=1e-2, warm_start=tmp_path / "out")
    assert holds(again)


@pytest.mark.parametrize(
    "delivery",
    [
        {"technique": "sliding_window", "max_seconds": 48},
        {"technique": "step_and_shoot", "max_segments": 8, "max_mu": 400},
        {"technique": "step_and_shoot", "max_seconds": 65},
    ],
    ids=str,
)
def test_the_limits_of_delivery_hold(delivery):
    plan = planned(delivery)
    assert holds(plan) and plan.delivery.mu <= delivery.get("max_mu", np.inf)
    assert plan.delivery.seconds <= delivery.get("max_seconds", np.inf)
    assert sum(plan.delivery.control_points) <= 2 * delivery.get("max_segments", np.inf)


@pytest.mark.parametrize("first", ["PTV", "Body"])
def test_leaves_keep_goals_in_rank_order(first):
    """The ideal dose meets both, and with the leakage of so few segments no plan does."""
    asked = protocol({"technique": "step_and_shoot", "max_segments": 3})
    goals = {"PTV": ["D95% >= 47.5 Gy", "D2% <= 56 Gy"], "Body": ["Dmean <= 5.7 Gy"]}
    asked["structures"] = {
        name: {
            "goals": [
                {"goal": goal, "priority": 1 + (name != first), "sufficient": float(goal.split()[2])}
                for goal in own
            ]
        }
        for name, own in goals.items()
    }
    plan = rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1)
    assert all(goal.met for goal in plan.ideal.goals) and not all(goal.met for goal in plan.goals)
    assert all(goal.met for goal in plan.goals if goal.structure == first)
    assert "The ideal dose meets these goals, and the delivered one does not" in plan.explanation


def test_an_organ_that_is_missed_anyway_costs_no_higher_goal():
    grid = Grid(4.0 * np.arange(40) - 70, 5.0 * np.arange(26) - 40, 6.0 * np.arange(20) + 100)
    z, y, x = np.meshgrid(grid.z_mm, grid.y_mm, grid.x_mm, indexing="ij")
    body = np.hypot((x - 8) / 72, (y - 22) / 56) < 1
    shapes = [
        ("Body", body, "body"),
        ("PTV", np.linalg.norm([(x - 30) / 16, (y - 10) / 13, (z - 165) / 17], axis=0) < 1, "target"),
        ("Cord", (x - 5) ** 2 + (y - 35) ** 2 < 70, "organ"),
        ("Parotid", (x - 45) ** 2 + (y - 32) ** 2 + (z - 155) ** 2 < 230, "organ"),
    ]
    case = Case(
        tuple(
            Structure(name, n, Mask(grid, np.flatnonzero(inside)), role)
            for n, (name, inside, role) in enumerate(shapes, 1)
        ),
        ct=Volume(grid, np.where(body, 0, -1000).astype(np.int16)),
    )
    asked = protocol({"technique": "step_and_shoot"}, gantry=[0, 70, 150, 220, 290], grid_mm=6, beamlet_mm=5)
    asked["structures"] = {
        "Cord": {"goals": [{"goal": "Dmax <= 12 Gy", "priority": 1}], "limits": "Dmax <= 15 Gy"},
        "PTV": {"goals": [{"goal": "D98% >= 48 Gy", "priority": 2}, {"goal": "D2% <= 53 Gy", "priority": 3}]},
        "Parotid": {"goals": "Dmean <= 3 Gy"},
    }
    plan = rtplugin.optimize(case, asked, threads=1)
    assert [goal.met for goal in plan.ideal.goals] == [True, True, True, False]
    assert [goal.met for goal in plan.goals] == [True, True, True, False]


def test_a_hot_spot_cannot_hide_between_the_voxels_that_the_steps_read(monkeypatch):
    monkeypatch.setattr("rtplugin.methods.goals.preferences.MOST_VOXELS", 20)
    assert holds(planned({"technique": "step_and_shoot", "max_segments": 8}))


def test_a_mean_in_bed_is_told_as_it_is_checked(monkeypatch):
    monkeypatch.setattr(StepAndShoot, "rounds", 0)
    asked = protocol({"technique": "step_and_shoot", "max_segments": 3})
    asked["structures"]["PTV"]["goals"] = [{"goal": "Dmean >= 80 Gy BED3", "priority": 1}]
    plan = rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1)
    [told], [checked] = plan.wishlist, plan.goals
    assert (told.reached, told.met) == (pytest.approx(checked.value), checked.met)


def test_leaves_that_break_a_limit_are_not_given_out(monkeypatch, tmp_path):
    monkeypatch.setattr(StepAndShoot, "rounds", 2)
    asked = protocol({"technique": "step_and_shoot", "max_segments": 3}) | {"method": "weighted"}
    asked["structures"] = {
        "PTV": {"limits": ["Dmin >= 50 Gy", "Dmax <= 53 Gy"]},
        "Body": {"objectives": [{"minimize": "Dmean"}]},
    }
    plan = rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1)
    assert (plan.status, plan.delivery) == ("stalled", None) and holds(plan)
    assert "No leaves were found that keep PTV Dmin >= 50 Gy" in plan.explanation
    assert not any(
        "MLCX" in positions(beam.ControlPointSequence[0]) for beam in rtplan_of(plan, tmp_path).BeamSequence
    )


def test_limits_on_tails_hold_under_a_linear_method():
    asked = protocol({"technique": "sliding_window"}) | {"method": "weighted"}
    asked["structures"] = {
        "PTV": {"limits": ["MOC10% >= 48 Gy", "MOH10% <= 54 Gy"]},
        "Body": {"objectives": [{"minimize": "Dmean"}]},
    }
    assert holds(rtplugin.optimize(phantom(), asked, tolerance=1e-3, threads=1))


@pytest.mark.parametrize(("mu_per_weight", "is_likely"), [(130, True), (0.1, False), (10_000, False)])
def test_a_calibration_is_named_and_checked(monkeypatch, mu_per_weight, is_likely):
    monkeypatch.setattr(StepAndShoot, "rounds", 0)
    delivery = {"technique": "step_and_shoot", "max_segments": 3, "mu_per_weight": mu_per_weight}
    plan = planned(delivery, beamlet_mm=20)
    said = " ".join(plan.warnings)
    assert ("where a linac gives about 1" not in said) == is_likely
    if mu_per_weight < 1:  # then the least MU of a segment break every limit
        assert plan.delivery is None and "No leaves were found" in plan.explanation
    else:
        assert "The MU belong to the given `mu_per_weight`" in said


def test_a_wide_beam_is_split(tmp_path):
    plan = planned({}, phantom((84, 10, 10), (2, -2, 6)), gantry=[0, 90, 170])
    assert [beam.gantry_deg for beam in plan.case.beams] == [0, 0, 90, 170, 170]
    assert_deliverable(rtplan_of(plan, tmp_path))
    assert any("split" in warning for warning in plan.warnings)


def test_a_given_matrix_on_the_users_own_machine(sample, tmp_path):
    (tmp_path / "linac.toml").write_text('Like = "HD120"\nname = "Bunker 2"\n', encoding="utf-16")
    keys = '[delivery]\nmachine = "linac.toml"\nmu_per_weight = 100\n'
    (tmp_path / "mine.toml").write_text(f"{(SAMPLE / 'protocol.toml').read_text()}\n{keys}")
    asked = rtplugin.load_protocol(tmp_path / "mine.toml")
    assert rtplugin.Protocol.from_dict(asked.to_dict()) == asked
    plan = rtplugin.optimize(sample, asked, tolerance=1e-3, threads=1)
    assert (
        holds(plan) and plan.case.influence is sample.influence and plan.case.sources[-1].name == "linac.toml"
    )
    for beam, written in zip(plan.case.beams, plan.delivery.beams, strict=True):
        assert written.points.machine == "Bunker 2"
        assert (
            0.012 * written.mu
            <= 100 * plan.fluence[beam.columns].min()
            < 100 * plan.fluence[beam.columns].max()
            < written.mu
        )


@pytest.fixture
def no_solving(monkeypatch):
    for name in ("solve", "descent"):
        monkeypatch.setattr(Task, name, lambda *_: pytest.fail("it began to solve"))


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda beam: beam, "no calibration in monitor units"),
        (lambda beam: replace(beam, radiation="protons"), "protons"),
        (lambda beam: replace(beam, positions_mm=beam.positions_mm * (1, 0)), "protons"),
        (lambda beam: replace(beam, isocentre_mm=None), "lacks some angles, isocentre"),
        (lambda beam: replace(beam, positions_mm=beam.positions_mm * (-1, 1)), "mm from where its isocentre"),
        (lambda beam: replace(beam, positions_mm=np.add(beam.positions_mm, (0, 2))), "do not fit the leaves"),
    ],
)
def test_an_unsuitable_matrix_is_refused(sample, no_solving, change, phrase):
    asked = rtplugin.load_protocol(SAMPLE / "minimal.toml").to_dict() | {"delivery": {}}
    with pytest.raises(rtplugin.InputError, match=phrase):
        rtplugin.optimize(replace(sample, beams=tuple(map(change, sample.beams))), asked)


@pytest.mark.parametrize(
    ("asked", "phrase"),
    [
        (protocol({}, beamlet_mm=7), "do not fit the leaves of Millennium120"),
        (protocol({"machine": "HD 120"}, isocentre_mm=[0, 0, -100]), "too wide for HD120"),
        (protocol({"machine": "agility"}, isocentre_mm=[-125, 0, 0]), "too wide for Agility"),
        (protocol({"machine": "agilty"}), 'Did you mean "agility"'),
        (protocol({"machine": "none.toml"}), "none.toml: cannot be read"),
        (protocol({"max_mu": 5}), "cannot even cross"),
        (protocol({"max_segments": 5}), "`max_segments` has no effect"),
        (protocol({"technique": "step_and_shoot", "max_segments": 2}), "3 fields need as many segments"),
        (protocol({}) | {"fractions": None}, "MU are for one fraction"),
        (protocol({}) | {"uncertainty": {"delta": 0.1}}, "nominal dose"),
    ],
)
def test_what_cannot_be_delivered_is_refused(no_solving, asked, phrase):
    with pytest.raises(rtplugin.InputError, match=phrase):
        rtplugin.optimize(phantom(), asked)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ('name = "Mine"', "`leaves` is missing"),
        ('like = "hd120"\ntransmission = 1.5', "transmission"),
        ('like = "hd120"\nname = "A name that is far too long"', "16"),
        ('like = "hd120"\nleaves = [[60.5, 5]]', "numbers of pairs"),
        ('like = "hd120"\nspan = 100', 'Did you mean "span_mm"'),
        ("name = ", "linac.toml"),
    ],
)
def test_a_bad_machine_is_refused(tmp_path, no_solving, text, phrase):
    (tmp_path / "linac.toml").write_text(text)
    with pytest.raises(rtplugin.InputError, match=phrase):
        planned({"machine": tmp_path / "linac.toml"})


def test_searches_of_ideal_fluences_refuse_it():
    with pytest.raises(rtplugin.InputError, match=r"Remove \[delivery\]"):
        rtplugin.search_angles(phantom(), protocol({}), 3)


def test_delivered_weights_are_not_put_on_the_ideal_matrix():
    with pytest.raises(rtplugin.InputError, match="Give the plan or its RTDOSE"):
        rtplugin.evaluate(phantom(), np.ones(60), protocol({}))
    with pytest.raises(rtplugin.InputError, match="the leaves' own matrix"):
        rtplugin.Planner(phantom()).structure_matrix("PTV", protocol({}))
