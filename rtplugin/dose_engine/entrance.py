"""Whether a plan's beam reaches the patient through matter that is known."""

import numpy as np

from rtplugin.dose_engine.checks import MOST_THROUGH_CUT
from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.fluence import Aperture, of_control_points, view_of
from rtplugin.dose_engine.patient import Patient
from rtplugin.machine.beam import BeamModel
from rtplugin.machine.machine import Machine
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import SOURCE_AXIS_MM, TreatmentBeam

PROBES, FEWEST_PROBES, MOST_DIRECTIONS = 500, 25, 36
OPEN = 0.2  # of the highest fluence
LEAST_DEPTH_MM = 2.0
HEAD_MM = 300.0  # from the source: every linac's head reaches this far
SURFACE_MM = 15.0  # by which a bolus, a mask or a loose outline may move a stated SSD
PLACES = np.linspace(0.1, 6, 600)  # along a ray, in distances from the source to the isocentre plane


def beam_fault(
    patient: Patient, beam: TreatmentBeam, model: BeamModel, machine: Machine, targets_mm: Floats
) -> str:
    """Why its dose cannot be computed, with the remedy; or nothing.

    The rays to the targets within the jaws are checked, or else those to the middle of the patient.
    """
    apertures = [
        each for each in of_control_points(beam, model, machine, patient.position) if each.mu_vu.any()
    ]
    apertures = apertures[:: max(len(apertures) // MOST_DIRECTIONS, 1)]
    targets_mm = np.random.default_rng(0).choice(targets_mm, PROBES) if len(targets_mm) else targets_mm
    faults, weights, is_hit = [], [], not apertures
    for each in apertures:
        ends_mm, uv_mm = (
            np.array([edges[[0, -1]] for edges in each.edges_mm]).T,
            each.view.project(targets_mm),
        )
        probes_mm = targets_mm[(uv_mm == uv_mm.clip(*ends_mm)).all(axis=1)]
        if len(probes_mm) < FEWEST_PROBES:
            probes_mm = _middles_mm(each, patient.matter.density)
        is_hit |= bool(len(probes_mm))
        faults.append(patient.unknowns.crossed(each.view.source_mm, probes_mm) if len(probes_mm) else "")
        weights.append(each.mu_vu.sum())
    if not is_hit or _depths_mm(patient, beam, np.array([HEAD_MM]))[0] > LEAST_DEPTH_MM:
        x, y, z = beam.isocentre_mm
        return (
            f"{'has the linac within' if is_hit else 'misses'} the patient, with its isocentre at "
            f"({x:.0f}, {y:.0f}, {z:.0f}) mm. Give the CT that it was planned on."
        )
    if faults and np.average([bool(each) for each in faults], weights=weights) > MOST_THROUGH_CUT:
        return next(filter(None, faults))
    return ""


def enters_at(patient: Patient, beam: TreatmentBeam, ssd_mm: float) -> bool:
    """Whether its first axis meets a surface about there. A couch farther out does not count."""
    before_mm, within_mm = np.diff(_depths_mm(patient, beam, ssd_mm + SURFACE_MM * np.array([-2, -1, 1])))
    return bool(before_mm < SURFACE_MM / 2 and within_mm > LEAST_DEPTH_MM)


def _depths_mm(patient: Patient, beam: TreatmentBeam, distances_mm: Floats) -> Floats:
    """Along its first axis."""
    source_mm, through_mm = view_of(beam, patient.position).source_mm, np.array([beam.isocentre_mm])
    return patient.matter.density.along(source_mm, through_mm, distances_mm / SOURCE_AXIS_MM)[0]


def _middles_mm(aperture: Aperture, density: Density) -> Floats:
    """On some rays through the opening that meet any matter: the point at half its depth."""
    view, is_open_uv = aperture.view, OPEN * aperture.mu_vu.max() < aperture.mu_vu.T
    uv_mm = np.random.default_rng(0).choice(np.argwhere(is_open_uv), PROBES) + aperture.corner_mm + 0.5
    through_mm = view.isocentre_mm + uv_mm @ view.axes[:2]
    depths_mm = density.along(view.source_mm, through_mm, PLACES)
    places = PLACES[(depths_mm < depths_mm[:, -1:] / 2).sum(axis=1), None]
    return (view.source_mm + places * (through_mm - view.source_mm))[depths_mm[:, -1] > LEAST_DEPTH_MM]
