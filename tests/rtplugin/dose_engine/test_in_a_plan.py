"""`[beams]` in a protocol: what is computed, what is said about it, and what is refused."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import rtplugin
from rtplugin.dose_engine.geometry import set_up
from rtplugin.protocol.load import parse_protocol
from rtplugin_converters.sampling import sample
from rtplugin_converters.sampling.interpolation import trilinear
from tests.end_to_end.command import DICOM, MATRIX, SAMPLE

MINIMAL = (SAMPLE / "minimal.toml").read_text()
COARSE = "beamlet_mm = 20\ngrid_mm = 8\n"


def protocol(keys, structures=MINIMAL):
    return parse_protocol(f"{structures}\n[beams]\n{keys}", "mine.toml")


def irradiated(case, asked):
    return set_up(case, asked, asked.beams).irradiated(asked.beams.aims, threads=2)


@pytest.fixture(scope="module")
def case():
    return rtplugin.load_case(DICOM)


def lying(case, position):
    header = deepcopy(case.dicom.header)
    header.PatientPosition = position
    return replace(case, dicom=replace(case.dicom, header=header))


def test_dose_follows_that_of_pyradplan(outside_data, unpacked):
    theirs = rtplugin.load_case(unpacked("tg119/dicom.tar.xz"), outside_data / "tg119/dij.mat")
    keys = "gantry = [0, 72, 144, 216, 288]\nbeamlet_mm = 10\ngrid_mm = 5\n"
    keys += f"isocentre_mm = {list(theirs.beams[0].isocentre_mm)}"
    ours = irradiated(theirs, protocol(keys, "structures.OuterTarget.dose = [40, 50, 60]"))
    body = next(structure for structure in theirs.structures if structure.name == "BODY")
    points = sample(body, theirs.influence.grid)

    def correlation(weights_of):
        doses = [
            trilinear(each.influence.grid, points.points_mm) @ (each.influence.factors @ weights_of(each))
            for each in (ours, theirs)
        ]
        covariance = np.cov(doses, aweights=points.volumes_cc)  # points crowd at the surface
        return covariance[0, 1] / np.sqrt(covariance.diagonal().prod())

    def off_centre_patch(case, beam):
        weights = np.zeros(case.influence.factors.shape[1])
        weights[beam.columns] = (np.abs(beam.positions_mm - (20, 10)) < (15, 25)).all(axis=1)
        return weights

    assert correlation(lambda case: np.ones(case.influence.factors.shape[1])) > 0.97
    for number in range(5):
        assert correlation(lambda case, number=number: off_centre_patch(case, case.beams[number])) > 0.97


def test_every_output_says_that_the_beam_is_generic(case, tmp_path):
    plan = rtplugin.optimize(
        case, protocol(COARSE + "gantry = [20, 130, -110]\ncouch = [0, 10, 0]"), threads=1
    )
    plan.save(tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    assert "generic research beam" in result["warnings"][0]
    assert "generic research beam" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Generic research beam" in pydicom.dcmread(tmp_path / "rtdose.dcm").DoseComment
    assert "not a commissioned machine" in pydicom.dcmread(tmp_path / "rtplan.dcm").RTPlanDescription
    assert [(b["gantry_deg"], b["couch_deg"]) for b in result["beams"]] == [(20, 0), (130, 10), (250, 0)]
    assert sum(len(b["positions_mm"]) for b in result["beams"]) == len(np.load(tmp_path / "fluence.npy"))


def test_a_target_in_air_and_a_derived_one_get_dose(case):
    air = replace(case.ct, values_zyx=np.where(case.ct.grid.x_mm > 20, -1000, case.ct.values_zyx))
    ct = replace(air, values_zyx=np.where(air.grid.x_mm > 100, 0, air.values_zyx))
    structures = 'structures.Wide = { margin = { of = "PTV", mm = 8 }, dose = [40, 50, 60] }'
    lit = irradiated(replace(case, ct=ct), protocol(COARSE + "gantry = 270", structures))
    points = sample(case.structures[0], lit.influence.grid)
    dose = points.operator @ lit.influence.matrix.sum(axis=1)
    assert points.points_mm[:, 0].max() > 35 and dose.min() > 0.5 * dose.max()


def test_a_target_that_juts_out_of_all_matter_is_on_the_grid_with_a_warning(case):
    ct = replace(case.ct, values_zyx=np.where(case.ct.grid.x_mm > 20, -1000, case.ct.values_zyx))
    asked = protocol(COARSE + "gantry = 270")
    room = set_up(replace(case, ct=ct), asked, asked.beams)
    matrix = room.irradiated(asked.beams.aims).influence.matrix
    dose = room.regions[0].samples.operator @ matrix.sum(axis=1)
    assert dose.min() > 0.5 * dose.max()
    [warning] = room.warnings
    assert "of the target PTV lies in air" in warning


def test_a_target_beyond_the_last_slice_is_refused(case):
    kept = case.ct.grid.z_mm < 8
    half = replace(
        case.ct, grid=replace(case.ct.grid, z_mm=case.ct.grid.z_mm[kept]), values_zyx=case.ct.values_zyx[kept]
    )
    with pytest.raises(rtplugin.InputError, match='"PTV" lies outside the CT'):
        rtplugin.optimize(replace(case, ct=half), protocol(COARSE + "gantry = 0"))


def test_a_density_table_that_counts_from_air_is_questioned(case):
    asked = protocol(COARSE + "gantry = 0\ndensity = [[0, 0], [1000, 1], [4000, 2.5]]")
    assert "subtract 1000" in set_up(case, asked, asked.beams).warnings[0]


def test_a_warning_names_a_missing_position(case):
    asked = protocol(COARSE + "gantry = 0")
    [guess] = set_up(lying(case, ""), asked, asked.beams).warnings
    assert "no patient position" in guess


def test_a_given_matrix_wins_with_a_warning():
    plan = rtplugin.optimize(rtplugin.load_case(DICOM, MATRIX), protocol("gantry = 0"), tolerance=0.1)
    assert len(plan.case.beams) == 7 and not plan.has_generic_beam
    assert any(warning.startswith("[beams] is not used") for warning in plan.warnings)


def test_keys_in_any_spelling():
    typed = protocol('Gantry = -90\nIsocenter_mm = [1, 2, 3]\nKERNEL = "6 mv"\nbeamlet_mm = 10').beams
    assert (typed.aims, typed.kernel) == (((270, 0, 0, (1, 2, 3)),), "6MV")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "no angles"),
        ("gantry = [0, 360]", "twice"),
        ("gantry = [0, 400]", "360 or less"),
        ("gantry = [0, 90, 180]\ncouch = [0, 10]", "one for each"),
        ("gantry = 0\nbeamlet_mm = 0.5", "1 or more"),
        ("gantry = 0\nisocentre_mm = [0, 0]", "x, y and z"),
        ("gantry = 0\nisocentre_mm = [0, 0, 900]", "from the isocentre"),
        ("gantry = 0\ndensity = [[0, -1000], [1, 0]]", "relative to water"),
        ("gantry = 0\ndensity = [[0, 1], [-1000, 0]]", "must rise"),
        ("gantry = 0\ndensity = [[5000, 0], [6000, 1]]", "only air"),
        ('gantry = 0\nkernel = "18MV"', "no kernel"),
    ],
)
def test_bad_keys_are_refused(case, keys, message):
    with pytest.raises(rtplugin.InputError, match=message) as refusal:
        rtplugin.optimize(case, protocol(keys))
    assert "mine.toml" in str(refusal.value)


def test_cases_that_cannot_be_irradiated(case, monkeypatch):
    asked = protocol("gantry = 0")
    for faulty, message in [(replace(case, ct=None), "no CT"), (lying(case, "LFP"), "position .* is LFP")]:
        with pytest.raises(rtplugin.InputError, match=message):
            rtplugin.optimize(faulty, asked)
    with pytest.raises(rtplugin.InputError, match="no target"):
        rtplugin.optimize(case, protocol("gantry = 0", "structures.Heart.dose = [0, 0, 5, 9]"))
    monkeypatch.setattr("rtplugin.dose_engine.engine.BYTES_PER_ENTRY", 1e9)
    with pytest.raises(rtplugin.InputError, match="Raise `grid_mm` or `beamlet_mm`"):
        rtplugin.optimize(case, asked)
