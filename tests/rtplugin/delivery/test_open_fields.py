"""The beams of an ideal fluence in the RTPLAN."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest

import rtplugin
from rtplugin.dose_engine.aim import misaimed
from rtplugin.output.dicom import write_dicom
from rtplugin.output.export import Export
from rtplugin_converters.case_file import write_case_file
from rtplugin_converters.dicom.format import write_case
from tests.converters.dicom.export.specimens import complaints
from tests.end_to_end.command import DICOM, MATRIX, SAMPLE
from tests.rtplugin.delivery.linac import rtplan_of


@pytest.fixture(scope="module")
def plan():
    return rtplugin.optimize(rtplugin.load_case(DICOM, MATRIX), SAMPLE / "minimal.toml", tolerance=1e-2)


def changed(case, **changes):
    beams = [replace(beam, **{key: change(beam) for key, change in changes.items()}) for beam in case.beams]
    return replace(case, beams=tuple(beams))


def written(plan, case, folder):
    warnings = write_dicom(replace(plan, case=case), plan.assessment, folder, Export())
    return pydicom.dcmread(folder / "rtplan.dcm"), warnings


def test_the_inputs_beams_are_written_with_no_leaves_or_mu(plan, tmp_path, tool):
    case = changed(plan.case, gantry_deg=lambda beam: beam.gantry_deg - 360)
    rtplan, warnings = written(plan, case, tmp_path)
    cited = rtplan.FractionGroupSequence[0].ReferencedBeamSequence
    assert [each.ReferencedBeamNumber for each in cited] == [b.BeamNumber for b in rtplan.BeamSequence]
    assert not any("BeamMeterset" in each for each in cited)
    for beam, ours in zip(rtplan.BeamSequence, plan.case.beams, strict=True):
        first = beam.ControlPointSequence[0]
        assert (first.GantryAngle, beam.RadiationType) == (pytest.approx(ours.gantry_deg), "PHOTON")
        assert first.IsocenterPosition == pytest.approx(ours.isocentre_mm)
        jaws = [each.LeafJawPositions for each in first.BeamLimitingDevicePositionSequence]
        ends = ours.positions_mm.min(axis=0) - 5, ours.positions_mm.max(axis=0) + 5
        np.testing.assert_allclose(jaws, np.transpose(ends))
    assert warnings == [] and complaints(tool, tmp_path) == []


@pytest.mark.parametrize(
    "change",
    [{"isocentre_mm": None}, {"couch_deg": None}, {"positions_mm": None}, {"radiation": "protons"}],
    ids=str,
)
def test_no_geometry_is_invented(plan, tmp_path, change):
    *others, last = plan.case.beams
    rtplan, _ = written(plan, replace(plan.case, beams=(*others, replace(last, **change))), tmp_path)
    assert "BeamSequence" not in rtplan and rtplan.FractionGroupSequence[0].NumberOfBeams == 0


@pytest.mark.parametrize("has_geometry", [True, False])
def test_beam_doses_that_cite_no_beam_get_a_warning(plan, tmp_path, has_geometry):
    case = plan.case if has_geometry else changed(plan.case, isocentre_mm=lambda _: None)
    warnings = write_dicom(replace(plan, case=case), plan.assessment, tmp_path, Export(beam_doses=True))
    assert any("has no beams" in warning for warning in warnings) != has_geometry


@pytest.mark.parametrize(
    "change",
    [
        {"isocentre_mm": lambda beam: tuple(np.add(beam.isocentre_mm, (0, 0, 12)))},
        {"positions_mm": lambda beam: beam.positions_mm * (-1, 1)},
        {"positions_mm": lambda beam: beam.positions_mm[:, ::-1]},
        {"gantry_deg": lambda beam: -beam.gantry_deg},
    ],
)
def test_a_geometry_that_the_matrix_belies_is_noticed(plan, change):
    assert "mm from where its isocentre" in misaimed(changed(plan.case, **change))


def test_an_isocentre_in_other_coordinates_gets_a_warning(plan, tmp_path):
    _, [warning] = written(plan, changed(plan.case, isocentre_mm=lambda _: (148, 106, 54)), tmp_path)
    assert "as the input states them" in warning


def test_the_beams_of_pyradplan_point_where_their_dose_is(outside_data, unpacked):
    case = rtplugin.load_case(unpacked("tg119/dicom.tar.xz"), outside_data / "tg119/dij.mat")
    assert misaimed(case) == ""
    assert misaimed(changed(case, positions_mm=lambda beam: beam.positions_mm * (1, -1)))


def test_matrads_energy_is_written(plan, tmp_path):
    beams = rtplan_of(plan, tmp_path).BeamSequence
    assert {beam.ControlPointSequence[0].NominalBeamEnergy for beam in beams} == {6}


def test_the_radiation_survives_the_case_file(plan, tmp_path):
    write_case_file(replace(plan.case, ct=None), tmp_path / "case.h5")
    beams = rtplugin.load_case(tmp_path / "case.h5").beams
    assert {(beam.radiation, beam.energy_mv, beam.is_flattened) for beam in beams} == {("photons", 6, True)}


def test_a_converted_case_has_its_beams_too(plan, tmp_path, tool):
    write_case(replace(plan.case, dose=plan.assessment.dose), tmp_path, "", [])
    beams = pydicom.dcmread(tmp_path / "rtplan.dcm").BeamSequence
    angles = [beam.ControlPointSequence[0].GantryAngle for beam in beams]
    assert angles == pytest.approx([beam.gantry_deg for beam in plan.case.beams])
    assert complaints(tool, tmp_path) == []
