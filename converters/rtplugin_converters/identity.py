"""Keeping a patient's identity out of what is not DICOM."""

import hashlib
import json
from dataclasses import replace

from rtplugin_converters.case import Case


def without_identity(case: Case) -> Case:
    """The UIDs go too, as they lead to the patient. DICOM written from it is a new, anonymous study."""
    return replace(case, dicom=None, patient_position=case.position)


def study_sha256(case: Case) -> str | None:
    """Tells whether a study is the case's. Without the UIDs, no guess at the patient's ID can be checked."""
    if case.dicom is None:
        return None
    keywords = ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID")
    values = [*(str(case.dicom.header.get(each) or "") for each in keywords), case.dicom.structure_set_uid]
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()
