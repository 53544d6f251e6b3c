"""The leaves in the RTPLAN, judged by tools and geometry that are not the product's."""

from copy import deepcopy

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import rtplugin
from rtplugin.delivery.field import fields_of
from rtplugin.delivery.fixed_beams import TECHNIQUES
from rtplugin.delivery.technique import Modulated
from rtplugin.delivery.vmat import Rotation as ArcModulation
from rtplugin.delivery.vmat import gantry_angles
from rtplugin.machine.machine import load_machine
from rtplugin.protocol.requests import Aim, Arc, DeliverySetup
from rtplugin.protocol.schema import MACHINES
from rtplugin_converters.case import Beam, DicomOrigin
from rtplugin_converters.dicom.export import write_rtplan
from tests.converters.dicom.export.specimens import complaints
from tests.rtplugin.delivery.linac import (
    ISOCENTRE_MM,
    TARGET_MM,
    assert_deliverable,
    boundaries,
    faults,
    motion,
    mu_map,
    phantom,
    planned,
    positions,
    protocol,
    rtplan_of,
)

FIXED = ("sliding_window", "step_and_shoot")
# PS3.3 C.7.3.1.1.2: what lies to the right seen from the foot of the table, towards the gantry, and up
LYING = {"HFS": "LHA", "HFP": "RHP", "FFS": "RFA", "FFP": "LFP"}
LYING |= {"HFDR": "PHL", "HFDL": "AHR", "FFDR": "AFL", "FFDL": "PFR"}
AXES = dict(zip("LPHRAF", [*np.eye(3), *-np.eye(3)], strict=True))


@pytest.mark.parametrize(
    ("technique", "machine"),
    [("sliding_window", "millennium120"), ("sliding_window", "agility"), ("step_and_shoot", "hd120")],
)
def test_pymedphys_finds_the_plans_fluence_in_its_rtplan(technique, machine, tmp_path, tool):
    plan = planned({"technique": technique, "machine": machine}, isocentre_mm=ISOCENTRE_MM)
    rtplan = rtplan_of(plan, tmp_path)
    assert_deliverable(rtplan)
    assert complaints(tool, tmp_path) == []
    for beam, ours in zip(rtplan.BeamSequence, plan.case.beams, strict=True):
        fluence_mu = 100 * plan.fluence[ours.columns] / 25
        assert np.abs(mu_map(rtplan, beam, ours) - fluence_mu).max() < 0.01 * fluence_mu.max()


@pytest.mark.parametrize("position", LYING)
def test_a_target_off_the_axis_lies_in_the_open_leaves(position, tmp_path):
    beams = {"gantry": [40, 290], "couch": [10, 352], "isocentre_mm": ISOCENTRE_MM, "position": position}
    asked = protocol({"technique": "step_and_shoot", "max_segments": 2}, **beams)
    del asked["structures"]["Cord"]
    plan = rtplugin.optimize(phantom((9, 9, 9)), asked, tolerance=1e-2, threads=1)
    rtplan = rtplan_of(plan, tmp_path)
    table_top = np.array([AXES[letter] for letter in LYING[rtplan.PatientSetupSequence[0].PatientPosition]])
    for beam in rtplan.BeamSequence:
        first = beam.ControlPointSequence[0]
        on_table = table_top @ (TARGET_MM - np.array(first.IsocenterPosition, float))
        turns = [float(first.PatientSupportAngle), -float(first.GantryAngle)]
        x, y, z = Rotation.from_euler("zy", turns, degrees=True).apply(on_table)
        u, v = np.array([x, y]) * 1000 / (1000 - z)
        left, right = motion(rtplan, beam)[1][0, :, np.searchsorted(boundaries(beam), v) - 1]
        jaws = positions(first)
        assert left < u < right and np.hypot(u, v) > 10
        assert [u, v] == pytest.approx([jaws["ASYMX"].mean(), jaws["ASYMY"].mean()], abs=6)


def assert_keeps(plan, values, folder, most_mu, most_seconds, **limits):
    """Dimmed too; and the gradient is right."""
    fields, rng = [part.field for part in plan.parts], np.random.default_rng(0)
    for own in values, plan.dimmed(values, 0.01), plan.dimmed(values, 3):
        pairs = list(zip(fields, plan.control_points(own), strict=True))
        beams = [field.treatment_beam(points) for field, points in pairs]
        write_rtplan(DicomOrigin(pydicom.Dataset(), None), folder / "rp.dcm", fractions=1, beams=beams)
        assert_deliverable(pydicom.dcmread(folder / "rp.dcm"), **limits)
        (folder / "rp.dcm").unlink()
        assert sum(beam.mu for beam in beams) <= most_mu * (1 + 1e-12)
        assert sum(field.seconds(points) for field, points in pairs) <= most_seconds
    weights, pull, _ = plan.weights(values)
    gradient = rng.normal(size=len(weights))
    step = 1e-7 * rng.normal(size=len(values)) * (values > plan.lower) * (values < plan.upper)
    change = gradient @ (plan.weights(values + step)[0] - plan.weights(values - step)[0]) / 2
    assert pull(gradient) @ step == pytest.approx(change, rel=1e-3, abs=1e-11)


@settings(max_examples=12)
@given(
    st.integers(0, 999), st.sampled_from(MACHINES), st.sampled_from([-41, 20]), st.sampled_from([9, 60, 900])
)
def test_any_values_of_an_arcs_variables_can_be_delivered(tmp_path_factory, seed, name, turn_deg, most_mu):
    rng = np.random.default_rng(seed)
    limits = {"least_mu_per_deg": 0.2, "mu_per_deg_ratio": rng.choice([1.2, 3])}
    machine, arc = load_machine(name).model_copy(update=limits), Arc(Aim(10.0), turn_deg)
    corner_mm = rng.choice([-120, 40]), 20 if name == "hd120" else rng.choice([-170, 130])
    beam = Beam(
        np.arange(12), 10.0, 0.0, (0, 0, 0), 10.0, 10 * np.argwhere(np.ones((6, 2))) + 5.0 + corner_mm
    )
    points = len(gantry_angles(arc))
    part = ArcModulation(arc, fields_of(beam, machine, "it", True), np.ones((1, points)), 1.0, most_mu)
    plan = Modulated([part], 12, 1.0)
    values = plan.lower + (plan.upper - plan.lower) * rng.uniform(-2, 1.5, len(plan.values)).clip(0, 1)
    assert_keeps(plan, values, tmp_path_factory.mktemp("any"), most_mu, points - 1 + 1e-9, **limits)


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from(FIXED),
    st.sampled_from(MACHINES),
    st.sampled_from([2.5, 5.0, 10.0]),
    st.tuples(st.integers(2, 22), st.integers(1, 4)),
)
def test_any_values_of_the_variables_can_be_delivered(
    tmp_path_factory, seed, technique, name, cell_mm, shape
):
    rng, machine = np.random.default_rng(seed), load_machine(name).model_copy(update={"least_segment_mu": 8})
    positions_mm = cell_mm * (np.argwhere(np.ones(shape)) + 0.5) + (-110, 60 if name == "hd120" else 130)
    positions_mm = positions_mm[np.append([True, True], rng.random(len(positions_mm) - 2) < 0.85)]
    count = len(positions_mm)
    beam = Beam(np.arange(count), 0.0, 0.0, (0, 0, 0), cell_mm, positions_mm)
    if np.ptp(positions_mm[:, 0]) == 0:
        return
    fields, wanted_mu = fields_of(beam, machine, "it", False), 60 * rng.random(count) ** 3
    setup = DeliverySetup(technique, max_mu=150, max_seconds=60)
    maps = [field.by_strip(field.rows.fluence_yx(wanted_mu)) for field in fields]
    plan = Modulated(TECHNIQUES[technique](fields, setup).modulations(maps), count, 1.0)
    values = (plan.values * rng.uniform(0, 3, len(plan.values))).clip(plan.lower, plan.upper)
    assert_keeps(plan, values, tmp_path_factory.mktemp("any"), 150, 60, least_segment_mu=8)


def test_the_checker_passes_real_plans_and_fails_damaged_ones(outside_data, unpacked):
    files = (
        pydicom.dcmread(path, force=True)
        for path in unpacked("dicom/eclipse-breast.tar.xz").rglob("*plan*.dcm")
    )
    [eclipse] = (each for each in files if each.Modality == "RTPLAN")
    monaco = pydicom.dcmread(outside_data / "rtplan/monaco-vmat.dcm", force=True)
    assert faults(eclipse) == faults(monaco) == []

    def damaged(change):
        copy = deepcopy(monaco)
        change(copy.BeamSequence[0].ControlPointSequence)
        return faults(copy)

    def leaves(points):
        devices = points[3].BeamLimitingDevicePositionSequence
        return next(each for each in devices if each.RTBeamLimitingDeviceType == "MLCX").LeafJawPositions

    assert damaged(lambda points: leaves(points).__setitem__(5, 199)) == ["crossed leaves"]
    assert damaged(lambda points: leaves(points).pop()) == ["leaf count"]
    assert damaged(lambda points: points.pop(2)) == ["point count"]
    assert damaged(lambda points: setattr(points[4], "CumulativeMetersetWeight", 0)) == ["falling weights"]
