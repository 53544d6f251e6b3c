"""The report on a dose that was given, not planned."""

from datetime import datetime

from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.report.checks import is_all_met, tally
from rtplugin.report.content import Paragraph, Report
from rtplugin.report.dose_sections import dose_sections, goals_section, provenance_sections, warnings_section
from rtplugin.report.scene import Scene, scene_of
from rtplugin_converters.part import counted


def given_dose_report(given: Evaluation, scene: Scene | None = None) -> Report:
    case, protocol, assessment = given.case, given.protocol, given.assessment
    assert assessment
    sections = [
        *([goals_section(assessment, given.unchecked)] if protocol else []),
        warnings_section(given.warnings),
        *dose_sections(assessment, scene or scene_of(assessment, case)),
        *provenance_sections(given),
    ]
    subtitle = [
        "Effective dose" if case.dose_is_effective else "Physical dose",
        *([counted(case.fractions, "fraction")] if case.fractions else []),
        f"{datetime.now():%Y-%m-%d %H:%M}",
    ]
    summary = (
        "The histograms are computed from the input's dose and contours; any that it stores are not read."
    )
    if given.calculation:
        summary = (
            f"The dose is computed from the input's RTPLAN, for the machine {given.calculation.machine}."
        )
        if shift_mm := given.calculation.shift_mm:
            summary += f" A worst case is that of the patient lying {shift_mm:g} mm off, along any one axis."
    elif protocol:
        summary += " Of the protocol, only goals and limits are checked."
    return Report("Dose report", " · ".join(subtitle), _verdict(given), summary, sections)


def _verdict(given: Evaluation) -> Paragraph:
    assessment = given.assessment
    assert assessment
    if not tally(given):
        return Paragraph(f"Dose in {counted(len(assessment.structures), 'structure')}")
    text = " · ".join(tally(given))
    if not all(check.met for check in assessment.limits):
        return Paragraph(text, "bad")
    return Paragraph(text, "good" if is_all_met(given) else "warn")
