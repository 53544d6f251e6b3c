"""A heap of DICOM files, sorted into one CT series, its structures, its plans and one dose."""

import filecmp
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pydicom import uid

from rtplugin_converters import limits
from rtplugin_converters.case import Case
from rtplugin_converters.dicom.choice import HOW, Candidate, only, preferring, selected
from rtplugin_converters.dicom.ct import read_ct
from rtplugin_converters.dicom.dose import dose_candidates, dose_not_used, structure_sets_of, with_dose
from rtplugin_converters.dicom.files import DicomFile, class_in_head, parsing, read_file, text_of
from rtplugin_converters.dicom.observations import with_observations
from rtplugin_converters.dicom.origin import origin_of, patients_of, take_position
from rtplugin_converters.dicom.pixels import is_copy
from rtplugin_converters.dicom.plan import PLAN_CLASSES, UNREAD, RtPlan
from rtplugin_converters.dicom.planes import Slicing
from rtplugin_converters.dicom.references import cited_series, cited_structure_sets, frames_of_reference
from rtplugin_converters.dicom.segmentation import SEGMENTATION_CLASSES, read_segments
from rtplugin_converters.dicom.structure_set import read_structures
from rtplugin_converters.dicom.voxel_masks import with_masks
from rtplugin_converters.errors import InputError
from rtplugin_converters.further import lacking, with_further
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import Part, listed
from rtplugin_converters.patient import require_one_patient

CT_CLASSES = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)


def read_study(paths: Sequence[Path], select: Sequence[str] = (), sum_plans: bool = False) -> Part:
    warnings: list[str] = []
    kinds = _by_kind(paths, warnings)
    patients = [] if select else patients_of(file for files in kinds.values() for file in files)
    require_one_patient(patients, "Give the files of one patient, or choose among them with --select.")
    all_series = _series(kinds.pop("CT Image", []))
    all_sets, all_segmentations = (
        [Candidate([file], text_of(file, "SOPInstanceUID")) for file in kinds.pop(kind, [])]
        for kind in ("RT Structure Set", "Segmentation")
    )
    plan_files = [*kinds.pop("RT Plan", []), *kinds.pop("RT Ion Plan", [])]
    all_plans = [Candidate([file], text_of(file, "SOPInstanceUID")) for file in plan_files]
    all_doses = dose_candidates(kinds.pop("RT Dose", []), plan_files, warnings)
    if kinds:
        unused = [f"{len(files)} {kind}" for kind, files in kinds.items()]
        warnings.append(f"DICOM files that are not used: {listed(unused)}.")

    # What was selected decides the rest, where the files' own references leave no doubt.
    others = [all_series, all_sets, all_segmentations, all_doses]
    several = [all_segmentations, all_plans, *([all_doses] if sum_plans else [])]
    series, sets, segmentations, doses, plans = selected([*others, all_plans], select, several)
    for selector in select:
        if not any(one.answers_to(selector) for kind in others for one in kind):
            doses = []  # it names a plan that has no dose, for which that of another must not stand
        elif not any(one.answers_to(selector) for one in all_plans):
            cited = [dose.plan for dose in doses if dose.answers_to(selector)]
            plans = [one for one in plans if one.first in cited] or plans
    if series != all_series:
        sets = preferring(sets, lambda one: bool(set(_drawn_on(one, all_series)) & set(series)))
    if doses != all_doses:
        sets = preferring(sets, lambda one: any(one.uid in structure_sets_of(dose) for dose in doses))
    if plans != all_plans:
        sets = preferring(sets, lambda one: any(one.uid in cited_structure_sets(p.first) for p in plans))
        series = series if sets else preferring(series, lambda one: _frame_of(one) in map(_frame_of, plans))
    structure_set = only(sets, "structure sets")
    drawings = [structure_set] if structure_set else segmentations
    ct = only(
        preferring(series, lambda one: any(one in _drawn_on(each, series) for each in drawings)), "CT series"
    )
    for what, chosen, found in ("CT series", ct, all_series), ("structure sets", structure_set, all_sets):
        if chosen and len(found) > 1:
            warnings.append(f"Of the {len(found)} {what}, the one used is {chosen.file_name}.")
    if doses != all_doses:
        names = listed([dose.file_name for dose in doses]) or "none"
        warnings.append(f"Of the {len(all_doses)} doses, selected: {names}.")

    dose_frames = {_frame_of(dose) for dose in doses}
    slices, rois = ct.files if ct else [], structure_set.first if structure_set else None
    frames = {_frame_of(ct)} if ct else frames_of_reference(rois) if rois else dose_frames
    if select:  # the files of another patient may lie among them, but none that is used
        kept = [one for one in (*segmentations, *doses) if _frame_of(one) in (*frames, "") or not frames]
        used = [file for one in (ct, structure_set, *kept) if one for file in (*one.files, one.plan) if file]
        require_one_patient(patients := patients_of(used))
    case, slicing = _anatomy(slices, rois, dose_frames, warnings)
    if case.dicom and rois and not ct:
        take_position(case.dicom, rois, [file for files in kinds.values() for file in files])
    if segmentations and not case.dicom:
        source = preferring(segmentations, lambda one: _frame_of(one) in frames)
        only(
            [*{_frame_of(one): one for one in source}.values()],
            "segmentations in different frames of reference",
        )
        case = replace(case, dicom=origin_of(source[0].files, None, warnings))
    case = with_dose(case, doses, sum_plans, warnings)
    case = with_masks(case, rois) if rois else case
    case = _with_segments(case, segmentations, slicing, warnings)
    case = replace(case, plans=tuple(RtPlan(one) for one in plans))
    label = ct.first.path.parent if ct else rois.path if rois else listed(paths)
    return Part(str(label), replace(case, warnings=tuple(warnings)), original="DICOM", patients=patients)


def _anatomy(
    slices: Sequence[DicomFile], structure_set: DicomFile | None, dose_frames: set[str], warnings: list[str]
) -> tuple[Case, Slicing | None]:
    if not slices and not structure_set:
        return Case(), None
    origin = origin_of(slices, structure_set, warnings, dose_frames)
    ct, slicing = read_ct(slices, warnings) if slices else (None, None)
    if not structure_set:
        return Case(ct=ct, dicom=origin), slicing
    frame = str(origin.header.get("FrameOfReferenceUID") or "")
    structures, unusable = read_structures(structure_set, slicing, frame, warnings)
    structures = with_observations(structures, structure_set, warnings)
    return Case(structures, ct=ct, dicom=origin, unusable=unusable), slicing


def _with_segments(
    case: Case, segmentations: Sequence[Candidate], slicing: Slicing | None, warnings: list[str]
) -> Case:
    """They add what the structure set lacks. Beside one, a segmentation that cannot be read stops nothing."""
    frame = str(case.dicom.header.get("FrameOfReferenceUID") or "") if case.dicom else ""
    in_frame, contoured = preferring([*segmentations], lambda one: _frame_of(one) == frame), case
    for one in segmentations:
        path = one.first.path
        try:
            if frame and _frame_of(one) not in (frame, ""):
                raise InputError(
                    f"{path} lies in another frame of reference than the rest, so their positions cannot be "
                    "compared. Give the CT on which it was drawn."
                )
            masks = lacking(contoured, read_segments(one.first, slicing, warnings), path.name, warnings)
        except InputError as fault:
            if not contoured.structures and one in in_frame:
                raise
            warnings.append(f"A segmentation is not used. {str(fault).replace(str(path), path.name)}")
            continue
        case = with_further(case, masks, str(path), HOW, warnings)
    return case


def _frame_of(candidate: Candidate) -> str:
    return text_of(candidate.first, "FrameOfReferenceUID")


def _by_kind(paths: Sequence[Path], warnings: list[str]) -> dict[str, list[DicomFile]]:
    size = sum(size for path in paths if (size := path.stat().st_size) <= limits.MOST_DICOM_BYTES)
    require_memory(size, f"Reading {len(paths):,} DICOM files", "Give only the files of one study.")
    kinds: dict[str, list[DicomFile]] = {}
    seen: dict[str, DicomFile] = {}
    for path in paths:
        try:
            file = read_file(path)
        except InputError as fault:
            if (stated := class_in_head(path)) not in (uid.RTDoseStorage, *PLAN_CLASSES):
                raise
            warnings.append(dose_not_used(fault) if stated == uid.RTDoseStorage else f"{UNREAD}{fault}")
            continue
        twin = seen.setdefault(text_of(file, "SOPInstanceUID"), file)
        if twin is not file and (filecmp.cmp(twin.path, path, shallow=False) or is_copy(twin, file)):
            twin.copies.append(path)
            continue
        with parsing(path):
            kind = file.sop_class.name.removesuffix(" Storage")
            if file.sop_class in CT_CLASSES:
                kind = "CT localizer" if "LOCALIZER" in (file.dataset.get("ImageType") or ()) else "CT Image"
            elif file.sop_class in SEGMENTATION_CLASSES:
                kind = "Segmentation"
        kinds.setdefault(kind, []).append(file)
    return kinds


def _series(slices: Sequence[DicomFile]) -> list[Candidate]:
    series: dict[tuple[str, str], list[DicomFile]] = {}
    for file in slices:
        # A slice that is cut short must be called that, and not a series of its own.
        if "PixelData" not in file.dataset:
            raise InputError(f"{file.path} has no pixels; it may be cut short. Copy or export it again.")
        key = text_of(file, "SeriesInstanceUID"), text_of(file, "FrameOfReferenceUID")
        series.setdefault(key, []).append(file)
    return [Candidate(files, key[0]) for key, files in series.items()]


def _drawn_on(structure_set: Candidate, series: list[Candidate]) -> list[Candidate]:
    """The series that it may have been drawn on."""
    frames, uids = frames_of_reference(structure_set.first), cited_series(structure_set.first)
    in_frame = preferring(series, lambda one: _frame_of(one) in frames)
    return preferring(in_frame, lambda one: one.uid in uids)
