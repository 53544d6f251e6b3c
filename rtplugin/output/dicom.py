"""A plan's DICOM files."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtplugin.dose_engine.aim import misaimed
from rtplugin.dose_engine.overrides import is_bolus
from rtplugin.evaluation.assessment import Assessment
from rtplugin.evaluation.dvh import dose_levels_gy
from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.evaluation.indices import TargetDose
from rtplugin.output.export import Export
from rtplugin.output.rounding import stored_dose
from rtplugin.protocol.dose_settings import dose_settings
from rtplugin.results.result import Plan
from rtplugin.structures.matching import Derived, find_structure
from rtplugin_converters.case import Case, DicomOrigin, Lookup, Structure
from rtplugin_converters.dicom.export import (
    DoseLayout,
    Histogram,
    study_notes,
    write_rtdose,
    write_rtplan,
    write_study,
)
from rtplugin_converters.geometry import Volume
from rtplugin_converters.part import listed
from rtplugin_converters.sampling.rows import dose_image
from rtplugin_converters.sampling.samples import is_read_by_voxel
from rtplugin_converters.treatment import TreatmentBeam, open_fields

_STUDY, _BEAMS = "dicom", "beams"
_NO_BEAMS = (
    "The RTPLAN has no beams, as the input gives no photon beams with their whole geometry. A program that "
    "follows each beam dose's reference to its beam will refuse the file."
)
_GROSS_MM = 20.0  # a wrong isocentre or angle; with no leaves, nothing depends on less


def write_dicom(plan: Plan, assessment: Assessment, folder: Path, export: Export) -> list[str]:
    """Returns where the files differ from the plan."""
    layout = export.layout(plan.case)
    assessment = _of_course(assessment)
    stored, broken = stored_dose(assessment, layout)
    origin = _input_study(plan.case) or write_study(plan.case, folder / _STUDY)
    status = plan.status.replace("_", " ")
    comment = f"{status.capitalize() if plan.is_solved else f'NOT OPTIMAL: {status}'} ({plan.method})."
    notes = ["Interpolated dose; the DVH comes from the sampled voxels."] * assessment.interpolated
    notes += ["New course alone, planned on a background."] * bool(plan.protocol.background)
    notes += ["Generic research beam, not a commissioned machine."] * plan.has_generic_beam
    if plan.delivery:
        whose = "a generic beam" if plan.has_generic_beam else "the given calibration"
        notes += [f"MU of {whose}. Dose of the leaves, not proved optimal."]
        comment = f"Ideal fluence: {comment}" if plan.is_solved and not plan.delivery.has_arcs else comment
    comment = " ".join([*notes, comment] if plan.is_solved else [comment, *notes])  # the gravest first
    beams, beam_warnings = _beams(plan)
    boluses = _boluses(plan, plan.assessment or assessment)
    beam_warnings += [
        f'The bolus "{each.name}" is in the dose, but the RTPLAN cannot cite it, as no RTSTRUCT holds it.'
        for each in boluses
        if isinstance(each, Derived)
    ]
    plan_uid = write_rtplan(
        origin,
        folder / "rtplan.dcm",
        fractions=plan.fractions,
        description=comment,
        position=plan.case.position or ("HFS" if beams else None),
        beams=beams,
        settings=dose_settings(plan.protocol) if plan.delivery and plan.is_computed else "",
        prescription=_prescription(assessment),
        boluses=[each for each in boluses if not isinstance(each, Derived)],
    )
    write = partial(write_rtdose, origin=origin, plan_uid=plan_uid, layout=layout)
    histograms = histograms_of(assessment)
    write(assessment.dose, path=folder / "rtdose.dcm", comment=comment, histograms=histograms, stored=stored)
    if export.beam_doses:
        (folder / _BEAMS).mkdir()
        beam_warnings += [_NO_BEAMS] * (not beams)
        for number, (name, dose) in enumerate(_beam_doses(plan), 1):
            path = folder / _BEAMS / f"rtdose_{number:03}.dcm"
            write(dose, path=path, beam=number, comment=f"Beam {number}{name}. {comment}")
    redrawn = [] if _input_study(plan.case) else study_notes(plan.case)
    other_points = _other_points(plan.case, assessment)
    return [*layout.notes(assessment.dose.grid), *redrawn, *other_points, *broken, *beam_warnings]


def write_given_dose(given: Evaluation, folder: Path) -> list[str]:
    """A dose that no file holds yet. Returns where the RTDOSE differs from the evaluation."""
    assert given.assessment
    assessment, layout, case = _of_course(given.assessment), DoseLayout(), given.case
    stored, broken = stored_dose(assessment, layout)
    if calculation := given.calculation:
        beam = "a generic research beam" if calculation.is_generic else f"the machine {calculation.machine}"
        origin = case.dicom or replace(calculation.plan.origin, structure_set_uid=None)
        plan_uid, comment = calculation.plan.uid, f"Recomputed with {beam}."
    else:  # an RTDOSE must cite a plan
        origin, comment = _input_study(case) or write_study(case, folder / _STUDY), "A given dose."
        plan_uid = write_rtplan(origin, folder / "rtplan.dcm", fractions=given.fractions, description=comment)
    write_rtdose(
        assessment.dose,
        origin,
        folder / "rtdose.dcm",
        plan_uid=plan_uid,
        comment=comment,
        histograms=histograms_of(assessment),
        stored=stored,
        is_effective=case.dose_is_effective and given.fluence is None,
    )
    return [*layout.notes(assessment.dose.grid), *broken]


def _of_course(assessment: Assessment) -> Assessment:
    """The files hold the new course alone, so they have none of the sum's histograms or prescription."""
    return (
        Assessment(assessment.course, (), (), (), assessment.interpolated)
        if assessment.course
        else assessment
    )


def _beams(plan: Plan) -> tuple[list[TreatmentBeam], list[str]]:
    """All, or none if the input lacks any of their geometry; and a warning if the matrix belies it."""
    if plan.delivery:
        return list(plan.delivery.beams), []
    if not (fields := open_fields(plan.case.beams)):
        return [], []
    if plan.is_computed:
        return [replace(field, is_photon=True) for field in fields], []
    fault = misaimed(plan.case, _GROSS_MM)
    return fields, [f"The RTPLAN's beams are as the input states them, but {fault}"] * bool(fault)


def _prescription(assessment: Assessment) -> tuple[str, float] | None:
    """The highest, with its target's name."""
    doses_gy = {
        entry.label: entry.distribution.prescription_gy
        for entry in assessment.structures
        if isinstance(entry.distribution, TargetDose)
    }
    return max(doses_gy.items(), key=lambda each: each[1], default=None)


def _boluses(plan: Plan, assessment: Assessment) -> list[Structure]:
    """Those that our engine's dose is known to have: with a density, which may be "ct"."""
    every = dict.fromkeys((*plan.case.structures, *(entry.structure for entry in assessment.structures)))
    boluses = [each for each in every if is_bolus(each) and each.shape.volume_cc]
    if not (plan.is_computed and boluses):
        return []
    case = replace(plan.case, structures=tuple(every))
    typed = [
        find_structure(r.name, case, plan.protocol) for r in plan.protocol.structures if r.density is not None
    ]
    return [each for each in boluses if each in typed or each.density or each.mass_density]


def _beam_doses(plan: Plan) -> Iterator[tuple[str, Volume]]:
    """Over the whole course, each with its angles in words."""
    influence = plan.case.influence
    assert influence and plan.fluence is not None
    repeats = influence.repeats(plan.fractions)
    for beam in plan.case.beams:
        weights = np.zeros(len(plan.fluence))
        weights[beam.columns] = repeats * plan.fluence[beam.columns]
        angles = {"gantry": beam.gantry_deg, "couch": beam.couch_deg}
        name = "".join(f", {part} {angle:g}" for part, angle in angles.items() if angle is not None)
        yield name, dose_image(influence, influence.dose(weights))


def _other_points(case: Case, assessment: Assessment) -> list[str]:
    """Where the RTDOSE cannot be read at the plan's own points."""
    consequence = "A DVH computed from the RTDOSE differs from the plan's"
    if assessment.interpolated:
        return [f"{consequence}: the matrix has dose only at sampled points, and the rest is interpolated."]
    if not (case.influence and isinstance(case.influence.layout, Lookup)):
        return []
    labels = [
        entry.label
        for entry in assessment.structures
        if not all(
            is_read_by_voxel(s.shape, assessment.dose.grid) for s in (entry.structure, *entry.excluded)
        )
    ]
    return [f"{consequence}, which is not interpolated, in: {listed(labels)}."] if labels else []


def study_in_use(case: Case, folder: Path) -> list[str]:
    """The CT and RTSTRUCT of an earlier result in `folder`, if they were this case's input."""
    uid = case.dicom.structure_set_uid if case.dicom else None
    try:
        in_use = uid and uid.encode() in (folder / _STUDY / "rtstruct.dcm").read_bytes()
    except OSError:
        return []
    return [f"{_STUDY}/{path.name}" for path in (folder / _STUDY).iterdir()] if in_use else []


def _input_study(case: Case) -> DicomOrigin | None:
    return case.dicom if case.dicom and case.dicom.structure_set_uid else None


def histograms_of(assessment: Assessment) -> list[Histogram]:
    levels_gy = dose_levels_gy(assessment)
    known = (entry for entry in assessment.structures if not entry.distribution.unknown_cc)
    rois = {entry.structure.number: entry.distribution for entry in known if entry.whole}
    return [
        Histogram(number, levels_gy[1], dose.cumulative_cc(levels_gy), dose.min_gy, dose.mean_gy, dose.max_gy)
        for number, dose in rois.items()
    ]
