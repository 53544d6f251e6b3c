"""DICOM as a format: a whole case, read from a heap of files or written to a folder."""

import re
from collections.abc import Sequence
from pathlib import Path

from rtplugin_converters.case import Case
from rtplugin_converters.dicom.export import DoseLayout, study_notes, write_rtdose, write_rtplan, write_study
from rtplugin_converters.dicom.export.rtdose import Histogram
from rtplugin_converters.dicom.files import is_dicom as is_dicom
from rtplugin_converters.dicom.study import read_study as read_study
from rtplugin_converters.errors import InputError
from rtplugin_converters.treatment import open_fields


def write_case(case: Case, folder: Path, comment: str, histograms: Sequence[Histogram]) -> list[str]:
    if not (case.ct or case.structures):
        raise InputError("There is no CT or structure to write as DICOM. Add the files that hold them.")
    origin, notes = write_study(case, folder), study_notes(case)
    if case.plans:
        notes.append("The input's RTPLAN is not copied. To compute its dose, give it beside these files.")
    if case.dose is None:
        return [*notes, "No RTDOSE is written: the input has no dose or weights that can be used."]
    beams = open_fields(case.beams)
    plan_uid = write_rtplan(
        origin,
        folder / "rtplan.dcm",
        fractions=case.fractions,
        description=comment,
        position=(case.position or "HFS") if beams else None,
        beams=beams,
    )
    write_rtdose(
        case.dose,
        origin,
        folder / "rtdose.dcm",
        plan_uid=plan_uid,
        comment=comment,
        histograms=histograms,
        is_effective=case.dose_is_effective,
    )
    return notes + DoseLayout().notes(case.dose.grid)


def is_ours(folder: Path, name: str) -> bool:
    with (folder / name).open("rb") as stream:
        is_signed = b"rtplugin" in stream.read(2048)  # as its manufacturer
    return is_signed and bool(re.fullmatch(r"(ct_\d+|rtstruct|rtplan|rtdose)\.dcm", name))
