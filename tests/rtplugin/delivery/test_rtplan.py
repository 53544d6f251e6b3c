"""What vendors write in an RTPLAN beside the leaves."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import rtplugin
from rtplugin.delivery.field import fields_of
from rtplugin.machine.machine import load_machine
from rtplugin_converters.case import Beam, Structure
from rtplugin_converters.geometry import Mask
from tests.converters.dicom.export.specimens import complaints
from tests.rtplugin.delivery.linac import GRID, phantom, protocol, rtplan_of


def test_the_prescription_and_the_boluses_that_are_in_the_dose(tmp_path, tool):
    case, voxels = phantom(), np.arange(GRID.size).reshape(GRID.shape_zyx)
    boluses = (
        Structure("Flab", 7, Mask(GRID, voxels[:, 0].ravel()), interpreted_type="BOLUS", density=1.5),
        Structure("Bolus typed", 8, Mask(GRID, voxels[:, 1].ravel())),
        Structure("Bolus unused", 9, Mask(GRID, voxels[:, 2].ravel())),
    )
    asked = protocol({"technique": "step_and_shoot", "max_segments": 3}, beamlet_mm=20)
    asked["structures"] = {
        "PTV": {"prescription_gy": 50, "goals": ["Dmean >= 50 Gy"]},
        "Bolus typed": {"density": 1.2},
    }
    case = replace(case, structures=case.structures + boluses)
    rtplan = rtplan_of(rtplugin.optimize(case, asked, tolerance=1e-2, threads=1), tmp_path)
    assert complaints(tool, tmp_path) == []
    [site], cited = rtplan.DoseReferenceSequence, rtplan.FractionGroupSequence[0].ReferencedBeamSequence
    assert (site.DoseReferenceDescription, site.TargetPrescriptionDose) == ("PTV", 50)
    assert sum(each.BeamDose for each in cited) == pytest.approx(2)
    assert rtplan.PatientSetupSequence[0].SetupTechnique == "ISOCENTRIC"
    for beam in rtplan.BeamSequence:
        assert beam.NumberOfBoli == 2
        assert [each.ReferencedROINumber for each in beam.ReferencedBolusSequence] == [7, 8]

    stored = pydicom.dcmread(tmp_path / "rtdose.dcm")
    planned_gy = stored.pixel_array * stored.DoseGridScaling
    again = rtplugin.compute_dose(rtplugin.load_case(tmp_path / "dicom", tmp_path / "rtplan.dcm"))
    assert np.abs(sitk.GetArrayFromImage(again.dose) - planned_gy).max() < 1e-3 * planned_gy.max()


@pytest.mark.parametrize(("is_generic", "energy_mv"), [(True, None), (False, 6)])
def test_a_given_matrix_has_the_energy_of_a_machines_only_beam(is_generic, energy_mv):
    machine = load_machine("hd120").model_copy(update={"generic": is_generic})
    beam = Beam(np.arange(1), 0.0, 0.0, (0, 0, 0), 10.0, np.array([[0.0, 5]]))
    [field] = fields_of(beam, machine, "it", False)
    points = field.control_points(np.array([0, 9.0]), np.zeros((2, 2, 1)), 600)
    assert field.treatment_beam(points).energy_mv == energy_mv
