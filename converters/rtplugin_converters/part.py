"""What a reader hands back, and the rules that all readers share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rtplugin_converters.case import Case, Role, Structure
from rtplugin_converters.geometry import Grid
from rtplugin_converters.patient import Patient

BODY_NAMES = {"body", "external", "outercontour", "patient", "patientoutline", "possibledosemask"}
SURROUNDINGS = {"shell", "ring"}  # named after the target that they surround
MOST_LISTED = 6
GIVEN = "given"  # what messages call images as the `original`


@dataclass(frozen=True, eq=False)
class Part:
    """As much of a case as some files hold."""

    label: str  # the files, as messages name them
    case: Case
    computed_on: Grid | None = None  # the CT grid on which the matrix is said to have been computed
    original: str = ""  # if it is no copy, what messages call it: the "DICOM" CT, the "subject's" CT
    unread: tuple[Path, ...] = ()  # files of this format that were not needed
    patients: Sequence[tuple[object, Patient]] = ()  # as its files state them, each with the file
    further: Sequence[Structure] = ()  # masks from images that have joined its structures


def role_of(name: str, declared: Role | None) -> Role:
    """The file's word holds, except that many call the body an organ or say nothing."""
    letters = re.sub(r"[\s_-]", "", name).casefold()
    if letters in BODY_NAMES and declared != "target":
        return "body"
    words = set(re.findall("[a-z]+", name.casefold()))
    is_target = letters.startswith(("ptv", "ctv", "gtv", "itv")) and not words & SURROUNDINGS
    return declared or ("target" if is_target else "other")


def with_unique_names(structures: Sequence[Structure], warnings: list[str]) -> tuple[Structure, ...]:
    """A name that is blank, or that an earlier structure has, gets the structure's number."""
    reserved = {structure.name.casefold() for structure in structures}
    taken, result = {""}, []
    for structure in structures:
        name = structure.name
        if name.casefold() in taken:
            while name.casefold() in taken | reserved:
                name = f"{name or 'ROI'} ({structure.number})"
            warnings.append(f"Structure {structure.number} has no name of its own and is called '{name}'.")
        taken.add(name.casefold())
        result.append(replace(structure, name=name))
    return tuple(result)


def listed(names: Sequence[object]) -> str:
    shown = ", ".join(map(str, names[:MOST_LISTED]))
    return shown if len(names) <= MOST_LISTED else f"{shown} and {len(names) - MOST_LISTED} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def named_inputs(case: Case) -> str:
    return listed([source.name for source in case.sources]) or "the case"
