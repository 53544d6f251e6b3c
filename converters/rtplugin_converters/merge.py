"""The parts that the readers found, joined into one case and checked against each other."""

from collections.abc import Sequence
from dataclasses import replace

from rtplugin_converters.case import Case, DicomOrigin, Scattered
from rtplugin_converters.dicom.origin import patient_in
from rtplugin_converters.errors import InputError
from rtplugin_converters.overlap import (
    check_images,
    check_overlap,
    check_same_anatomy,
    check_same_ct,
)
from rtplugin_converters.part import GIVEN, Part, listed
from rtplugin_converters.patient import require_one_patient
from rtplugin_converters.ripple import without_ripple
from rtplugin_converters.stored import StoredProblem, StoredRegion


def merge(parts: Sequence[Part]) -> Case:
    headers = [(part.label, patient_in(part.case.dicom.header)) for part in parts if part.case.dicom]
    require_one_patient([*(stated for part in parts for stated in part.patients), *headers])
    warnings = [warning for part in parts for warning in part.case.warnings]
    matrix = _choose([part for part in parts if part.case.influence], "dose-influence matrix", warnings)
    ct = _choose([part for part in parts if part.case.ct], "CT", warnings)
    anatomy = _choose_anatomy([part for part in parts if part.case.structures], matrix, warnings)
    dose = _choose([part for part in parts if part.case.dose], "dose", warnings)
    if not (matrix.case.influence or ct.case.ct or anatomy.case.structures or dose.case.dose):
        raise InputError(
            f"There is no CT, structure set or dose-influence matrix in {listed([p.label for p in parts])}. "
            + " ".join(["Add the files that hold them.", *warnings])
        )
    if matrix.case.influence:
        warnings += check_overlap(matrix.case.influence, matrix.label, anatomy, ct)
    warnings += check_same_ct(matrix, ct) + check_same_anatomy(matrix, anatomy)
    masks = anatomy.case.structures if anatomy.original == GIVEN else anatomy.further
    warnings += check_images(ct, masks, dose.case.dose if dose.original == GIVEN else None)
    problem = _problem(matrix, anatomy, warnings)
    origin = _origin([part for part in parts if _is_more_than_a_dose(part)] or parts, anatomy)
    dose_gy = (
        without_ripple(dose.case.dose, f"The dose in {dose.label}", warnings) if dose.case.dose else None
    )
    return Case(
        structures=anatomy.case.structures,
        influence=matrix.case.influence,
        ct=ct.case.ct,
        beams=matrix.case.beams,
        fractions=next((part.case.fractions for part in (matrix, *parts) if part.case.fractions), None),
        dicom=origin,
        warnings=tuple(warnings),
        problem=problem,
        weights=matrix.case.weights,
        dose=dose_gy,
        dose_is_effective=dose.case.dose_is_effective,
        patient_position=ct.case.patient_position or anatomy.case.patient_position,
        unusable=anatomy.case.unusable,
        plans=tuple(plan for part in parts for plan in part.case.plans),
    )


def _choose(holders: Sequence[Part], what: str, warnings: list[str]) -> Part:
    """An original wins, as the others hold a resampled copy of it. No other choice is made for the user."""
    chosen = [part for part in holders if part.original] or holders
    if len(chosen) > 1:
        places = "; ".join(part.label for part in chosen)  # a label may list several files
        raise InputError(f"There is a {what} in each of these inputs: {places}. Give only one.")
    warnings += [
        f"The {chosen[0].original} {what} is used, not the one in {part.label}."
        for part in holders
        if part not in chosen
    ]
    return chosen[0] if chosen else Part("", Case())


def _choose_anatomy(holders: Sequence[Part], matrix: Part, warnings: list[str]) -> Part:
    """Scattered rows belong to the structures that came with them, and to no others."""
    if not (matrix.case.influence and isinstance(matrix.case.influence.layout, Scattered)):
        return _choose(holders, "structure set", warnings)
    warnings += [
        f"The structures in {part.label} are not used: {matrix.label} has dose only at points of its own."
        for part in holders
        if part is not matrix
    ]
    return matrix


def _problem(matrix: Part, anatomy: Part, warnings: list[str]) -> StoredProblem | None:
    """A stored problem knows structures by number, and a number means another one in another file."""
    owner = matrix if matrix.case.problem else anatomy
    problem = owner.case.problem
    if problem is None or owner is anatomy:
        return problem
    if any(isinstance(term.rows, StoredRegion) for term in problem.terms):
        cause = f"The problem stored in {owner.label} is for its own structures, not those in {anatomy.label}"
        warnings.append(f"{cause}, and is left out.")
        return StoredProblem((), obstacles=(f"{cause}. Leave those out, or give a protocol.",))
    if problem.start_doses_gy:
        warnings.append(f"The start doses in {owner.label} are for its own structures, and are left out.")
    return replace(problem, start_doses_gy=())


def _is_more_than_a_dose(part: Part) -> bool:
    return bool(part.case.ct or part.case.structures or part.case.influence)


def _origin(parts: Sequence[Part], anatomy: Part) -> DicomOrigin | None:
    """Our output may cite a structure set only if its structures, and so its numbers, are those in use."""
    for part in parts:
        if origin := part.case.dicom:
            return origin if part is anatomy else replace(origin, structure_set_uid=None)
    return None
