"""Keeping a patient's identity out of what is not DICOM."""

import hashlib
import json
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

from rtplugin_converters.case import Case
from rtplugin_converters.dicom.files import parsing

MASK = "[patient]"
_LEAST_INSIDE_A_WORD = 4  # characters: a shorter name is too often part of another word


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


def with_plain_names(case: Case, files: Collection[Path]) -> Case:
    """Results repeat the sources and warnings, and exports name their files and folders after the patient.

    So a path loses its folders, and a name loses what the DICOM header says of the patient.
    """
    identity = _identity_pattern(case)

    def masked(name: str) -> str:
        composed = normalize("NFC", name)
        return identity.sub(MASK, composed) if identity and identity.search(composed) else name

    paths = {path for file in files for path in (file, *file.parents) if path.name}
    plain = {text: masked(path.name) for path in paths for text in (str(path), path.name)}
    told = " ".join(case.warnings)
    found = sorted((text for text in plain if text != plain[text] and text in told), key=len, reverse=True)
    pattern = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, found))})(?!\w)")
    warnings = [pattern.sub(lambda path: plain[path[0]], each) if found else each for each in case.warnings]
    sources = [replace(source, name=masked(source.name)) for source in case.sources]
    return replace(case, sources=tuple(sources), warnings=tuple(warnings))


def _identity_pattern(case: Case) -> re.Pattern[str] | None:
    """In any letter case, and with any punctuation."""
    if case.dicom is None:
        return None
    keywords = ("PatientIdentityRemoved", "PatientName", "PatientID", "PatientBirthDate", "AccessionNumber")
    with parsing(Path("The patient's record")):
        removed, name, *numbers = (normalize("NFC", str(case.dicom.header.get(k) or "")) for k in keywords)
    words = {"".join(filter(str.isalnum, each)) for each in (*re.split(r"\W", name), *numbers)}
    patterns = [
        r"[\W_]?".join(word) if len(word) >= _LEAST_INSIDE_A_WORD else rf"(?<![^\W_]){word}(?![^\W_])"
        for word in sorted(words, key=len, reverse=True)
        if len(word) > 1
    ]
    return re.compile("|".join(patterns), re.IGNORECASE) if patterns and removed != "YES" else None
