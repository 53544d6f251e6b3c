"""An RTSTRUCT, as structures made of slabs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from pydicom import Dataset

from rtplugin_converters import limits
from rtplugin_converters.case import Role, Structure, Unusable
from rtplugin_converters.dicom.files import PARSER_ERRORS, DicomFile, parsing
from rtplugin_converters.dicom.outlines import Outlines, UnusableError, read_outlines
from rtplugin_converters.dicom.planes import (
    OFF_SLICE_MM,
    SCATTER,
    WIDE_STEP_MM,
    Slicing,
    by_spacing,
    irregular_steps,
    joined_planes,
    lie_on,
    on_slices,
    uses_neighbours,
)
from rtplugin_converters.dicom.spacing import Spacing
from rtplugin_converters.dicom.tilted_contours import AXIAL, axial_slabs
from rtplugin_converters.dicom.voxel_masks import is_marked
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Contours, Slab
from rtplugin_converters.part import listed, role_of, with_unique_names
from rtplugin_converters.sampling.slabs import combined

ROLES: dict[str, Role] = {
    **dict.fromkeys(("PTV", "CTV", "GTV", "ITV"), "target"),
    **dict.fromkeys(("ORGAN", "OAR", "AVOIDANCE"), "organ"),
    "EXTERNAL": "body",
}
AGAIN = "Export the structure set again."


def read_structures(
    file: DicomFile, slicing: Slicing | None, frame: str, warnings: list[str]
) -> tuple[tuple[Structure, ...], tuple[Unusable, ...]]:
    """The structures in that frame of reference and the ROIs that are left out."""
    path, dataset = file.path, file.dataset
    with parsing(path):
        rois = dataset.get("StructureSetROISequence")
        if not rois or "ROIContourSequence" not in dataset:
            raise InputError(f"{path} holds no structures; it may be cut short. Export it again.")
        limits.require_at_most(len(rois), limits.MOST_STRUCTURES, path, "structures", "Export fewer.")
        listing, contours = _listed(file, warnings)
        _require_within_limits([contour for own in contours for contour in own], path)
        renamed: list[str] = []
        listing = with_unique_names(listing, renamed)
        numbers = Counter(structure.number for structure in listing)
        outlines: dict[int, Outlines | None] = {}
        causes: dict[int, str] = {}
        for index, roi in enumerate(rois):
            with _leaving_out(index, causes):
                if _number(roi, "ROINumber") is None or numbers[listing[index].number] > 1:
                    raise UnusableError("has no ROI number of its own")
                if frame and (roi.get("ReferencedFrameOfReferenceUID") or frame) != frame:
                    raise UnusableError("lies in another frame of reference")
                outlines[index] = read_outlines(contours[index], slicing.normal if slicing else AXIAL, file)

        spacing = Spacing([one for one in outlines.values() if one], slicing)
        structures: list[Structure] = []
        remarks: dict[str, list[str]] = {}
        for index, own in outlines.items():
            with _leaving_out(index, causes):
                is_mask = is_marked(rois[index])
                drawn_on, step_mm = spacing.of(own, is_mask) if own else (None, None)
                shape, notes = _shape(own, contours[index], drawn_on, step_mm, is_mask)
                structures.append(replace(listing[index], shape=shape))
                for note in notes:
                    remarks.setdefault(note, []).append(f"'{listing[index].name}'")

    left_out = tuple(Unusable(listing[index].name, cause) for index, cause in sorted(causes.items()))
    if left_out and not any(structure.shape.volume_cc for structure in structures):
        faults = [f"'{roi.name}' {roi.cause}" for roi in left_out]
        raise InputError(f"{path} has no usable structure: {listed(faults)}. {AGAIN}")
    warnings += [f"The structure '{roi.name}' is left out, as it {roi.cause}." for roi in left_out]
    warnings += [f"{note}: {listed(affected)}." for note, affected in remarks.items()]
    warnings += renamed
    return tuple(structures), left_out


@contextmanager
def _leaving_out(index: int, causes: dict[int, str]) -> Iterator[None]:
    try:
        yield
    except UnusableError as cause:
        causes[index] = str(cause)
    except PARSER_ERRORS:
        causes[index] = "has damaged contours"


def _listed(file: DicomFile, warnings: list[str]) -> tuple[tuple[Structure, ...], list[Sequence[Dataset]]]:
    """Every ROI as a structure with no shape yet, and its contours."""
    dataset = file.dataset
    types = {
        _number(item, "ReferencedROINumber"): str(item.get("RTROIInterpretedType") or "").upper()
        for item in dataset.get("RTROIObservationsSequence", [])
    }
    numbers = [_number(roi, "ROINumber") for roi in dataset.StructureSetROISequence]
    contours: dict[int | None, list[Dataset]] = {number: [] for number in numbers}
    colours = {}
    for item in dataset.ROIContourSequence:
        if (number := _number(item, "ReferencedROINumber")) in contours:
            contours[number] += item.get("ContourSequence") or []
            colours[number] = _colour(item)
        else:
            roi = "an ROI" if number is None else f"ROI {number}"
            warnings.append(
                f"{file.path.name} has contours for {roi} but does not list it; they are not read."
            )
    structures = []
    for number, item in zip(numbers, dataset.StructureSetROISequence, strict=True):
        name = _text(item.get("ROIName") or "")
        role = role_of(name, ROLES.get(types[number], "other") if types.get(number) else None)
        structures.append(
            Structure(name, -1 if number is None else number, Contours(()), role, colours.get(number))
        )
    return tuple(structures), [contours[number] for number in numbers]


def _number(item: Dataset, keyword: str) -> int | None:
    with suppress(*PARSER_ERRORS):
        return int(item[keyword].value)
    return None


def _require_within_limits(contours: list[Dataset], path: Path) -> None:
    """Points are counted by their separators, before any is parsed."""
    limits.require_at_most(len(contours), limits.MOST_CONTOURS, path, "contours", AGAIN)
    texts = (contour.get_item("ContourData").value for contour in contours if "ContourData" in contour)
    values = sum(text.count(b"\\") + 1 for text in texts if isinstance(text, bytes))
    limits.require_at_most(values / 3, limits.MOST_POINTS, path, "contour points", AGAIN)


def _text(value: str | list[str]) -> str:
    """pydicom splits text at each backslash."""
    return (value if isinstance(value, str) else "\\".join(value)).strip()


def _colour(item: Dataset) -> tuple[int, int, int] | None:
    with suppress(*PARSER_ERRORS):
        red, green, blue = (min(max(int(value), 0), 255) for value in item.ROIDisplayColor)
        return red, green, blue
    return None


def _shape(
    outlines: Outlines | None,
    contours: Sequence[Dataset],
    slicing: Slicing | None,
    step_mm: float | None,
    is_mask: bool,
) -> tuple[Contours, list[str]]:
    """The shape, and what the user should know about it."""
    if outlines is None:
        return Contours(()), ["Structures with no volume, being empty or only points or lines"]
    if step_mm is None:
        raise UnusableError("has one contour plane, so its thickness is unknown without the whole CT")
    if (scatter_mm := SCATTER * step_mm) < outlines.scatter_mm:
        outlines = replace(outlines, scatter_mm=scatter_mm).with_holes_on_planes()
    notes = []
    if len(outlines.areas) < len(contours):
        notes.append("Contours that enclose no area are left out of")
    if not outlines.is_xor and outlines.is_ambiguous:
        notes.append("Contours overlap within a plane, and the overlap counts as outside, in")
    if outlines.normal[:2].any():
        notes.append("Contours on tilted planes were cut into thin axial layers in")
    parts = [outlines] if is_mask else outlines.parts(step_mm)
    shape = combined([_stack(part, slicing, step_mm, is_mask, notes) for part in parts], shapely.union)
    if not shape.slabs:
        notes.append("Structures with no volume, as their contours cancel each other")
    return shape, list(dict.fromkeys(notes))


def _stack(
    outlines: Outlines, slicing: Slicing | None, step_mm: float, is_mask: bool, notes: list[str]
) -> Contours:
    planes_mm, areas = outlines.planes_mm, outlines.plane_areas
    slices_mm = slicing.depths_mm if slicing and np.array_equal(slicing.normal, outlines.normal) else None
    # The slices that a mask of ours skips are empty, however evenly it skips them.
    joined = np.diff(planes_mm) < 1.5 * step_mm if is_mask else joined_planes(planes_mm, areas, step_mm)
    # So are those that an ROI skips among neighbours that it uses, however uneven the slices are.
    if not is_mask and not (slices_mm is not None and uses_neighbours(planes_mm, slices_mm)):
        joined |= irregular_steps(planes_mm, areas)
    levels_mm = None if slices_mm is None else on_slices(planes_mm, slices_mm, joined)
    if levels_mm is None:
        levels_mm = by_spacing(planes_mm, joined, step_mm)
        if slices_mm is not None:
            how = "skip slices" if lie_on(planes_mm, slices_mm) else "lie between or beyond the CT slices"
            notes.append(f"Contours {how}, and keep their own spacing, in")
    elif np.abs(levels_mm[:, 0] - planes_mm).max() > OFF_SLICE_MM:
        notes.append("Contours were moved to the nearest CT slice in")
    gaps = levels_mm[1:, 1] > levels_mm[:-1, 2] + OFF_SLICE_MM
    is_broken = (np.diff(np.flatnonzero(gaps)) <= 2).any()  # round one plane, or round a pair
    narrow = np.flatnonzero(gaps & (np.diff(planes_mm) <= WIDE_STEP_MM)).tolist()
    is_broken |= any(areas[below].intersects(areas[below + 1]) for below in narrow)
    if not is_mask and (is_broken or gaps.tolist() == [True] or outlines.has_broken_part):
        notes.append("Contours skip slices, and the gaps are not filled, in")
    if not is_mask and outlines.may_have_stray_holes:
        notes.append("Contours that may be holes lie on planes of their own, and count as solid, in")
    planes = zip(levels_mm.tolist(), areas, strict=True)
    slabs = tuple(Slab(z, bottom, top, area) for (z, bottom, top), area in planes if not area.is_empty)
    return Contours(axial_slabs(slabs, outlines.normal))
