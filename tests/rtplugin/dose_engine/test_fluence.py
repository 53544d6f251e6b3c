from dataclasses import replace

import numpy as np
import pydicom
import pytest
from scipy import ndimage

from rtplugin.dose_engine.depth import overlaps
from rtplugin.dose_engine.fluence import of_control_points, summed
from rtplugin.machine.machine import load_machine
from tests.converters.rtplans import MILLENNIUM, OPEN, arc, beam, beams_in, point, write_plan

MACHINE = load_machine("millennium120")
IDEAL = MACHINE.model_copy(update={"transmission": 0.0, "leaf_offset_mm": 0.0, "tongue_mm": 0.0})
MODEL = MACHINE.beam().model_copy(update={"jaw_factors": [[100, 1]]})


def apertures(folder, made, machine=IDEAL, model=MODEL):
    [read] = beams_in(write_plan(folder / "rp.dcm", [made]))
    return list(of_control_points(read, model, machine, "HFS"))


def averaged(aperture, x_edges_mm, y_edges_mm):
    across, along = aperture.edges_mm
    return overlaps(np.array(y_edges_mm), along) @ aperture.mu_vu @ overlaps(np.array(x_edges_mm), across).T


def assert_as_pymedphys(read):
    """Its axes are the negatives of IEC's, and it gives a pixel to the nearest leaf's centre."""
    from pymedphys import metersetmap

    points, repeats = read.points, np.rint(np.diff(read.points.boundaries_mm) / 2.5).astype(int)
    jaws_mm = np.array([read.y_jaws_mm] * len(points.mu) if points.jaws_mm is None else points.jaws_mm[:, 1])
    leaves_mm = points.leaves_mm.clip(*(read.x_jaws_mm or (-200, 200))).repeat(repeats, axis=2)
    options = {"leaf_pair_widths": (2.5,) * repeats.sum(), "grid_resolution": 0.5, "max_leaf_gap": 400}
    mlc = np.stack([leaves_mm[:, 1, ::-1], -leaves_mm[:, 0, ::-1]], axis=-1)
    theirs = metersetmap.calculate(points.mu, mlc, jaws_mm[:, ::-1] * (1, -1), **options)[::-1, ::-1]
    x_mm, y_mm = (-metersetmap.grid(**options)[axis][::-1] for axis in ("mlc", "jaw"))
    edges_mm = np.arange(-110.0, 111, 5)
    across, along = (overlaps(edges_mm, np.append(mm - 0.25, mm[-1] + 0.25)) for mm in (x_mm, y_mm))
    ours = sum(averaged(each, edges_mm, edges_mm) for each in of_control_points(read, MODEL, IDEAL, "HFS"))
    assert np.abs(ours - along @ theirs @ across.T).max() < 0.005 * ours.max()


def test_wandering_leaves_against_pymedphys(tmp_path):
    made = arc(20, 30, 6, np.random.default_rng(0), (45, 107))
    assert_as_pymedphys(beams_in(write_plan(tmp_path / "rp.dcm", [made]))[0])


def test_a_tongue_shades_each_bare_side_of_a_leaf(tmp_path):
    """Static, so the bare sides are the lengths that only one of two neighbouring pairs leaves open."""
    [read] = beams_in(write_plan(tmp_path / "rp.dcm", [arc(20, 30, 2, np.random.default_rng(0), (45, 107))]))
    leaves_mm = np.zeros((2, 2, 60))
    leaves_mm[:, :, 30], leaves_mm[:, :, 31] = [-10, 20], [5, 40]
    points = replace(read.points, mu=np.array([0, 100.0]), leaves_mm=leaves_mm, gantry_deg=None, jaws_mm=None)
    read = replace(read, points=points, x_jaws_mm=(-50, 50), y_jaws_mm=(-50, 50))
    plain, shaded = (
        next(of_control_points(read, MODEL, IDEAL.model_copy(update={"tongue_mm": mm}), "HFS"))
        for mm in (0, 0.3)
    )
    assert (plain.mu_vu - shaded.mu_vu).sum() == pytest.approx(100 * 0.3 * (30 + 15 + 20 + 35))
    assert shaded.mu_vu[54, [45, 60]] == pytest.approx([70, 100]) and shaded.mu_vu.min() > -1e-9


def test_monacos_moving_jaws_against_pymedphys(outside_data):
    assert_as_pymedphys(beams_in(outside_data / "rtplan/monaco-vmat.dcm")[0])


def test_against_the_fluence_that_eclipse_stored(unpacked):
    """It has that clinic's transmission and tips, and is scaled to the beam with the most MU."""
    path = unpacked("sites/oesophagus.tar.xz") / "dicom/rtplan.dcm"
    beams = beams_in(path)
    stored = [each.CompensatorSequence[1] for each in pydicom.dcmread(path).BeamSequence[3:10]]
    for read, image in zip(beams, stored, strict=True):
        theirs = np.reshape(image.CompensatorTransmissionData, (image.CompensatorRows, -1))[::-1].astype(
            float
        )
        left_mm, top_mm = np.add(image.CompensatorPosition, (-1.25, 1.25))
        x_mm, y_mm = (2.5 * np.arange(count + 1) for count in theirs.shape[::-1])
        [aperture] = of_control_points(read, MODEL, load_machine("hd120"), "HFS")
        ours = averaged(aperture, left_mm + x_mm, top_mm - y_mm[::-1]) / max(each.mu for each in beams)
        is_within = ndimage.binary_erosion(ours > 0, iterations=2)
        assert np.corrcoef(ours[is_within], theirs[is_within])[0, 1] > 0.995
        assert ours[is_within].sum() == pytest.approx(theirs[is_within].sum(), rel=0.05)


def test_a_sweeping_gap_has_the_tips_and_the_transmission(tmp_path):
    ends = [{"X": [-20, 30], "Y": [-15, 25], "MLCX": np.repeat([mm, mm + 6], 60)} for mm in (-53, 67)]
    [aperture] = apertures(tmp_path, beam([point(0, ends[0]), point(1, ends[1])]), MACHINE)
    opened = (6 + 2 * MACHINE.leaf_offset_mm) / 120
    assert [edges[[0, -1]].tolist() for edges in aperture.edges_mm] == [[-20, 30], [-15, 25]]
    np.testing.assert_allclose(aperture.mu_vu, 100 * (opened + (1 - opened) * MACHINE.transmission), 1e-3)


def test_a_moving_jaw_makes_a_ramp(tmp_path):
    [aperture] = apertures(tmp_path, beam([point(0, OPEN), point(1, {"Y": [25, 25]})]))
    np.testing.assert_allclose(aperture.mu_vu[:, 7], 100 * (np.arange(40) + 0.5) / 40, atol=0.01)


def test_leaves_along_y(tmp_path):
    leaves = {"X": [-8, 30], "MLCY": [[-9, -4, 2], [3, 5, 7]]}
    [aperture] = apertures(tmp_path, beam([point(0, leaves), point(1)], [-12, -2, 1, 8]))
    v, u = np.nonzero(aperture.mu_vu > 50)
    x, _, z = ((np.c_[u, v] + aperture.corner_mm + 0.5) @ aperture.view.axes[:2]).round(1).T
    openings = [(range(-8, -2), range(-9, 3)), (range(-2, 1), range(-4, 5)), (range(1, 8), range(2, 7))]
    assert {*zip(x, z, strict=True)} == {(i + 0.5, j + 0.5) for xs, zs in openings for i in xs for j in zs}


def test_with_no_x_jaws_the_leaves_in_sight_set_the_fields_size(tmp_path):
    leaves = np.where(np.abs(MILLENNIUM[:-1] + 1) < 20, [[-20], [20]], [[150], [154]])
    model = MODEL.model_copy(update={"jaw_factors": [[40, 0.9], [60, 1]]})
    made = beam([point(0, {"Y": [-20, 20], "MLCX": leaves}), point(1)])
    assert apertures(tmp_path, made, model=model)[0].mu_vu.max() == pytest.approx(90)


def test_an_arc_gives_each_angle_its_share_and_only_what_turns_is_rounded(tmp_path):
    points = [point(0, OPEN, GantryAngle=351, GantryRotationDirection="CW"), point(3, GantryAngle=11)]
    points += [point(3, BeamLimitingDeviceAngle=13), point(4)]
    found = apertures(tmp_path, beam(points))
    mu = {(each.view.gantry_deg, each.view.collimator_deg): each.mu_vu.max() for each in found}
    assert mu == pytest.approx({(angle % 360, 0): 7.5 for angle in range(352, 371, 2)} | {(11, 13): 25})


def test_apertures_of_one_direction_add_up_in_place(tmp_path):
    both = [apertures(tmp_path, beam(first={"BeamLimitingDeviceAngle": deg}))[0] for deg in (20, 125)]

    def moments(aperture):
        v, u = np.indices(aperture.mu_vu.shape).reshape(2, -1)
        places_mm = (np.c_[u, v] + aperture.corner_mm + 0.5) @ aperture.view.axes[:2]
        return aperture.mu_vu.ravel() @ np.c_[places_mm, np.ones(len(u))] / 1e5

    np.testing.assert_allclose(moments(summed(both)), sum(map(moments, both)), atol=0.01)
