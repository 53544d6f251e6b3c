"""Masks, from images or a DICOM segmentation, that join the structures of a case."""

from collections.abc import Sequence
from dataclasses import replace

from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Mask
from rtplugin_converters.part import listed, with_unique_names


def lacking(case: Case, masks: Sequence[Structure], label: str, warnings: list[str]) -> list[Structure]:
    """What lies among a study's files under the name of one of its structures is likely a copy of that."""
    names = _filled_names(case)
    if copies := [f"'{one.name}'" for one in masks if _spelt(one.name) in names]:
        warnings.append(f"The DICOM structure set is used, not {label}, for {listed(copies)}.")
    return [one for one in masks if _spelt(one.name) not in names]


def with_further(
    case: Case, masks: Sequence[Structure], label: str, remedy: str, warnings: list[str]
) -> Case:
    """A mask takes the place of a namesake that is empty or unusable."""
    if not masks:
        return case
    filled, names = _filled_names(case), {_spelt(one.name) for one in masks}
    if twice := [f"'{one.name}'" for one in masks if one.role == "target" and _spelt(one.name) in filled]:
        raise InputError(f"{label} has a target that another input has too: {listed(twice)}. {remedy}")
    last = max((one.number for one in case.structures), default=None)
    structures = [
        *(one for one in case.structures if _spelt(one.name) not in names - filled),
        *(one if last is None else replace(one, number=last + n) for n, one in enumerate(masks, 1)),
    ]
    return replace(
        case,
        structures=with_unique_names(structures, warnings),
        unusable=tuple(one for one in case.unusable if _spelt(one.name) not in names),
        # Our output cannot cite a structure set that lacks some of its structures.
        dicom=replace(case.dicom, structure_set_uid=None) if case.dicom else None,
    )


def _filled_names(case: Case) -> set[str]:
    shapes = (
        (one, one.shape.voxels if isinstance(one.shape, Mask) else one.shape.slabs) for one in case.structures
    )
    return {_spelt(one.name) for one, parts in shapes if len(parts)}


def _spelt(name: str) -> str:
    """As it may be in a file's name. A sign tells a margin from a subtraction, and is kept."""
    return "".join(letter for letter in name.casefold() if letter.isalnum() or letter == "+")
