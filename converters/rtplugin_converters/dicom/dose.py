"""Which of a study's RTDOSE files make up the dose of the whole course."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from rtplugin_converters.case import Case
from rtplugin_converters.dicom.choice import Candidate, only, preferring, shown
from rtplugin_converters.dicom.dose_sum import (
    course_of,
    group_of,
    plan_dose,
    require_none_lost,
    summation,
    summed,
)
from rtplugin_converters.dicom.files import DicomFile, text_of
from rtplugin_converters.dicom.origin import origin_of
from rtplugin_converters.dicom.references import cited_plan, cited_plans, cited_structure_sets
from rtplugin_converters.errors import InputError
from rtplugin_converters.part import listed

# A dose holds those of its plan that lie at a deeper level.
LEVELS = {"MULTI_PLAN": 0, "PLAN": 1, "FRACTION": 2, "BEAM": 3, "BRACHY": 3}
NOT_USED = "An RTDOSE is not used. "
ADD_PLANS = "If they are plans of one course, `rtplugin dvh --sum-plans` (sum_plans=True) adds them."


def dose_not_used(fault: InputError) -> str:
    return f"{NOT_USED}{fault}"


def dose_candidates(
    files: Sequence[DicomFile], plans: Sequence[DicomFile], warnings: list[str]
) -> list[Candidate]:
    """A plan's beams belong together, and so do its fraction groups, and planes that each have a file."""
    by_uid = {text_of(plan, "SOPInstanceUID"): plan for plan in plans}
    groups: dict[tuple[object, ...], Candidate] = {}
    for file in files:
        try:
            is_piece = (
                _level(file) == LEVELS["BEAM"]
                or text_of(file, "NumberOfFrames") in ("", "1")
                or _is_one_of_several_groups(file, files)
            )
            stated = [text_of(file, word) for word in ("DoseUnits", "DoseType", "FrameOfReferenceUID")]
            key = (cited_plan(file), _level(file), *stated, "PixelData" in file.dataset, is_piece or file)
            empty = Candidate([], text_of(file, "SOPInstanceUID"), by_uid.get(cited_plan(file) or "none"))
        except InputError as fault:
            warnings.append(dose_not_used(fault))
            continue
        group = groups.get(key, empty)
        groups[key] = replace(group, files=[*group.files, file])
    return list(groups.values())


def _is_one_of_several_groups(file: DicomFile, files: Sequence[DicomFile]) -> bool:
    """Doses of one and the same group stay apart, to be chosen from."""
    if summation(file) != "FRACTION" or not cited_plan(file):
        return False
    kin = [
        other for other in files if summation(other) == "FRACTION" and cited_plan(other) == cited_plan(file)
    ]
    return len({group_of(other) for other in kin} - {None}) > 1


def structure_sets_of(dose: Candidate) -> set[str]:
    return cited_structure_sets(dose.plan) or cited_structure_sets(dose.first)


def with_dose(case: Case, doses: Sequence[Candidate], sum_plans: bool, warnings: list[str]) -> Case:
    """Planning needs neither the dose nor its plan's fractions, so faults are only warnings."""
    frame = str(case.dicom.header.get("FrameOfReferenceUID") or "") if case.dicom else ""
    drawn = {case.dicom.structure_set_uid} if case.dicom and case.dicom.structure_set_uid else set()
    usable, notes = [], list[str]()
    is_any_unread = any(warning.startswith(NOT_USED) for warning in warnings)
    for one in doses:
        try:
            _require_usable(one.first, frame)
            usable.append(one)
        except InputError as fault:
            warnings.append(dose_not_used(fault))
    try:
        foreign = [one for one in usable if drawn and structure_sets_of(one) - drawn]
        ours = usable if sum_plans else preferring(usable, lambda one: one not in foreign)
        chosen = [one for one in ours if not any(_holds(other, one, sum_plans) for other in ours)]
        if not chosen:
            return case
        unusable = [one for one in doses if one not in usable]
        if sum_plans:
            _require_each_plan_once(chosen, unusable, is_any_unread)
        else:
            cited = {cited_plan(one.first) or one for one in chosen}
            only(chosen, "doses", ADD_PLANS if len(cited) > 1 else "")
        parts = [([*one.files, *_of_other_groups(one, ours)], course_of(one.plan)) for one in chosen]
        for files, course in parts:
            require_none_lost(files, course, [file for one in unusable for file in one.files])
        volume = summed([plan_dose(files, course, notes) for files, course in parts], notes)
        used = [file for files, _ in parts for file in files]
        origin = case.dicom or origin_of(used[:1], None, warnings)
    except InputError as fault:
        warnings.append(dose_not_used(fault))
        return case
    names = listed([one.first.path.name for one in chosen])
    if len(chosen) > 1:
        warnings.append(f"The dose is the sum of {len(chosen)} plans: {names}.")
    if others := [file.path.name for one in usable for file in one.files if file not in used]:
        warnings.append(
            f"{names} is the dose used. Not added, being parts of it or of other plans: {listed(others)}."
        )
    warnings += [caution for one in chosen for caution in _cautions(one.first, frame, one in foreign)]
    warnings += dict.fromkeys(notes)
    return replace(
        case,
        dicom=origin,
        dose=volume,
        fractions=parts[0][1].fractions if len(parts) == 1 else None,
        dose_is_effective=_is_effective(used[0]),
    )


def _level(file: DicomFile) -> int:
    return LEVELS.get(summation(file), -1)


def _is_effective(file: DicomFile) -> bool:
    return text_of(file, "DoseType").upper() == "EFFECTIVE"


def _require_usable(file: DicomFile, frame: str) -> None:
    path = file.path
    if "PixelData" not in file.dataset:
        raise InputError(f"{path} has no dose grid. Export it with one.")
    if frame and text_of(file, "FrameOfReferenceUID") not in (frame, ""):
        raise InputError(f"{path} is not in the patient's frame of reference. Give this study's dose.")
    units, kind = (text_of(file, keyword).upper() for keyword in ("DoseUnits", "DoseType"))
    if units != "GY" or kind not in ("PHYSICAL", "EFFECTIVE", ""):
        raise InputError(f"{path} is no absolute dose in Gy. Export it as one.")
    if summation(file) not in LEVELS:
        raise InputError(f"{path} does not say that it covers a whole course. Export the plan's dose.")


def _holds(whole: Candidate, part: Candidate, sum_plans: bool) -> bool:
    """A sum of plans holds each of them only if a sum is wanted: otherwise the user may mean either."""
    large, small = whole.first, part.first
    if _is_effective(large) != _is_effective(small):
        return False
    if sum_plans and set() < cited_plans(small) < cited_plans(large):
        return True
    return LEVELS["PLAN"] <= _level(large) < _level(small) and cited_plan(large) == cited_plan(small)


def _of_other_groups(dose: Candidate, doses: Sequence[Candidate]) -> list[DicomFile]:
    """One fraction group of a plan may come whole, and another beam by beam."""
    groups = {group_of(file) for file in dose.files}
    if summation(dose.first) != "FRACTION" or None in groups:
        return []
    held = [file for other in doses if _holds(dose, other, sum_plans=False) for file in other.files]
    return [file for file in held if group_of(file) not in (None, *groups)]


def _require_each_plan_once(
    chosen: Sequence[Candidate], unusable: Sequence[Candidate], is_any_unread: bool
) -> None:
    def plans(dose: Candidate) -> set[str]:
        return cited_plans(dose.first) or {dose.uid}

    def may_overlap(one: Candidate, other: Candidate) -> bool:
        is_unknown_sum = summation(one.first) == "MULTI_PLAN" and len(plans(one)) < 2
        may_be_part = _level(one.first) < _level(other.first) and summation(other.first) != "BRACHY"
        is_uncited = not (cited_plans(one.first) and cited_plans(other.first))
        return is_unknown_sum or (may_be_part and is_uncited) or bool(plans(one) & plans(other))

    for pair in combinations(chosen, 2):
        if may_overlap(*pair) or may_overlap(*pair[::-1]):
            cause = "may hold the same plan, which would count twice"
        elif len({_is_effective(one.first) for one in pair}) > 1:
            cause = "are a physical and an effective dose"
        elif len({text_of(one.first, "FrameOfReferenceUID") for one in pair} - {""}) > 1:
            cause = "lie in different frames of reference"
        else:
            continue
        raise InputError(f"The plans are not added: {shown(pair)} {cause}. Name those to add with --select.")
    added = {plan for one in chosen for plan in plans(one)}
    if is_any_unread or any(plans(one) - added for one in unusable):
        raise InputError(
            "The plans are not added, as one may be missing. Leave out the dose that is not used."
        )


def _cautions(file: DicomFile, frame: str, is_foreign: bool) -> list[str]:
    applies = {
        "is the sum of several plans.": summation(file) == "MULTI_PLAN",
        "does not say what it covers, and is taken as the whole course. Check its level.": (
            not text_of(file, "DoseSummationType")
        ),
        "is an effective dose, such as an RBE-weighted one: its Gy are not physical.": _is_effective(file),
        "names no frame of reference; check that it is this patient's.": (
            frame and not text_of(file, "FrameOfReferenceUID")
        ),
        "was planned on another structure set than the one used.": is_foreign,
    }
    return [f"{file.path.name} {caution}" for caution, holds in applies.items() if holds]
