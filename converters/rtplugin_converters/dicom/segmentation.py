"""A DICOM segmentation (binary, fractional or a label map), as masks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, uid
from pydicom.pixels import pixel_array

from rtplugin_converters import limits
from rtplugin_converters.case import Structure
from rtplugin_converters.dicom.files import DicomFile, parsing
from rtplugin_converters.dicom.orientation import COSINE_TOLERANCE, resampled, upright
from rtplugin_converters.dicom.pixels import Placement, placement, require_decoder
from rtplugin_converters.dicom.planes import (
    GAP,
    OFF_SLICE_MM,
    ROUNDING_MM,
    SAME_PLANE_MM,
    WIDE_STEP_MM,
    Slicing,
    lie_on,
    usual_step_mm,
)
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Integers, Mask
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import listed, role_of

SEGMENTATION_CLASSES = (uid.SegmentationStorage, "1.2.840.10008.5.1.4.1.1.66.7")  # the second for label maps
GEOMETRY = {
    "PlanePositionSequence": ("ImagePositionPatient",),
    "PlaneOrientationSequence": ("ImageOrientationPatient",),
    "PixelMeasuresSequence": ("PixelSpacing", "SpacingBetweenSlices", "SliceThickness"),
}
BACKGROUND_CODE = "125040"
BYTES_PER_VOXEL = 12  # as planes, turned and numbered


@dataclass(frozen=True, eq=False)
class Stack:
    """The planes of a segmentation, with those that it leaves out for being empty."""

    corner_mm: Floats
    directions: Floats
    distances_mm: Sequence[Floats]
    planes: Integers  # of each frame

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.distances_mm))

    def mask(self, inside: NDArray[np.uint8], path: Path) -> Mask:
        lattice = inside, self.corner_mm, self.directions, self.distances_mm
        volume = upright(*lattice) or resampled(*lattice, beyond=0, subject=path, is_labels=True)
        return Mask(volume.grid, np.flatnonzero(volume.values_zyx.view(bool)))


def read_segments(file: DicomFile, ct: Slicing | None, warnings: list[str]) -> list[Structure]:
    path, dataset = file.path, file.dataset
    with parsing(path):
        frames, kind = dataset.PerFrameFunctionalGroupsSequence, dataset.SegmentationType
        if kind not in ("BINARY", "FRACTIONAL", "LABELMAP") or len(frames) != (dataset.NumberOfFrames or 1):
            raise ValueError
        segments = [one for one in dataset.SegmentSequence if not _is_background(one, dataset)]
        limits.require_at_most(len(segments), limits.MOST_STRUCTURES, path, "segments", "Export fewer.")
        require_decoder(dataset.file_meta.TransferSyntaxUID, path)
        stack = _stack(file, ct)
        require_memory(BYTES_PER_VOXEL * math.prod(stack.shape), f"Reading {path}")
        if kind == "LABELMAP":
            labels = np.zeros(stack.shape, np.uint16)
            labels[stack.planes] = pixel_array(dataset).reshape(len(frames), *stack.shape[1:])
        else:
            least = dataset.MaximumFractionalValue / 2 if kind == "FRACTIONAL" else 1
            owners = np.array(
                [
                    _group(dataset, one, "SegmentIdentificationSequence").ReferencedSegmentNumber
                    for one in frames
                ]
            )
        structures = []
        for segment, name in zip(segments, _names(segments), strict=True):
            number = int(segment.SegmentNumber)
            if kind == "LABELMAP":
                inside = labels == number
            else:
                inside = np.zeros(stack.shape, bool)
                for index in np.flatnonzero(owners == number).tolist():
                    inside[stack.planes[index]] |= pixel_array(dataset, index=index) >= least
            mask = stack.mask(inside.view(np.uint8), path)
            structures.append(Structure(name, number, mask, role_of(name, None)))
    if len({one.number for one in structures}) < len(structures):
        raise InputError(f"{path} has segments that share a number. Export it again.")
    if empty := [f"'{one.name}'" for one in structures if not one.shape.volume_cc]:
        warnings.append(f"Segments with no volume in {path.name}: {listed(empty)}.")
    if upright(np.zeros((1, 1, 1)), np.zeros(3), stack.directions, [np.zeros(1)] * 3) is None:
        warnings.append(f"{path.name} is tilted, and is resampled along the patient's axes.")
    return structures


def _is_background(segment: Dataset, dataset: Dataset) -> bool:
    codes = [code.get("CodeValue") for code in segment.get("SegmentedPropertyTypeCodeSequence") or []]
    return dataset.SegmentationType == "LABELMAP" and (
        BACKGROUND_CODE in codes or segment.SegmentNumber == dataset.get("PixelPaddingValue")
    )


def _names(segments: Sequence[Dataset]) -> list[str]:
    """Some programs label both lungs "Lung", and tell them apart in the description."""
    labels = [str(one.get("SegmentLabel") or "").strip() for one in segments]
    return [
        label if label and labels.count(label) == 1 else str(one.get("SegmentDescription") or label).strip()
        for one, label in zip(segments, labels, strict=True)
    ]


def _group(dataset: Dataset, frame: Dataset, keyword: str) -> Dataset:
    """A frame's own functional group, or else the one that all share."""
    holders = [frame, *(dataset.get("SharedFunctionalGroupsSequence") or [])]
    return next((holder[keyword].value[0] for holder in holders if holder.get(keyword)), Dataset())


def _geometry(file: DicomFile, frame: Dataset) -> DicomFile:
    """As an image with a file of its own would state it."""
    attributes = Dataset()
    for sequence, keywords in GEOMETRY.items():
        group = _group(file.dataset, frame, sequence)
        for keyword in filter(group.__contains__, keywords):
            attributes.add(group[keyword])
    return DicomFile(file.path, attributes, file.sop_class)


def _stack(file: DicomFile, ct: Slicing | None) -> Stack:
    frames = [_geometry(file, frame) for frame in file.dataset.PerFrameFunctionalGroupsSequence]
    places, size = [*map(placement, frames)], (int(file.dataset.Rows), int(file.dataset.Columns))
    first = places[0]
    normal = -first.normal if first.normal[2] < 0 else first.normal
    corners_mm = np.array([place.corner_mm for place in places])
    depths_mm = corners_mm @ normal
    lowest, highest = corners_mm[depths_mm.argmin()], corners_mm[depths_mm.argmax()]
    # A tilted gantry shears the stack.
    is_sheared = np.abs(highest - lowest - np.ptp(depths_mm) * normal).max() > ROUNDING_MM
    direction = (highest - lowest) / max(np.ptp(depths_mm), SAME_PLANE_MM) if is_sheared else normal
    strays_mm = corners_mm - lowest - np.outer(depths_mm - depths_mm.min(), direction)
    is_in_line = np.abs(strays_mm).max() <= OFF_SLICE_MM and np.linalg.norm(direction) <= 2
    if not (is_in_line and all(_is_alike(place, first, size) for place in places)):
        raise InputError(f"{file.path} has frames that do not line up. Export it on one grid.")

    is_parallel = ct and np.abs(ct.normal - normal).max() <= COSINE_TOLERANCE
    slices_mm = _slices_mm(depths_mm, frames[0], ct.depths_mm if ct and is_parallel else None)
    limits.require_grid_within_limits((len(slices_mm), *size), file.path)
    return Stack(
        lowest + (slices_mm[0] - depths_mm.min()) * direction,
        np.array([direction, *first.cosines]),
        [slices_mm - slices_mm[0], *first.distances_mm(*size)],
        np.searchsorted((slices_mm[:-1] + slices_mm[1:]) / 2, depths_mm),
    )


def _is_alike(one: Placement, other: Placement, size: tuple[int, int]) -> bool:
    drift_mm = np.abs(one.spacings_mm - other.spacings_mm) * size
    return bool(
        drift_mm.max() <= ROUNDING_MM and np.abs(one.cosines - other.cosines).max() <= COSINE_TOLERANCE
    )


def _slices_mm(depths_mm: Floats, frame: DicomFile, ct_mm: Floats | None) -> Floats:
    """The CT's, unless the frames have a step of their own."""
    rising_mm = np.sort(depths_mm)
    planes_mm = rising_mm[np.diff(rising_mm, prepend=-np.inf) > SAME_PLANE_MM]
    gaps_mm = np.diff(planes_mm)
    spacing_mm, thickness_mm = (
        abs(float(frame.dataset.get(keyword) or 0)) for keyword in ("SpacingBetweenSlices", "SliceThickness")
    )

    def divides(step_mm: float) -> bool:
        if not SAME_PLANE_MM < step_mm < limits.FARTHEST_MM:
            return False
        counts = np.round(gaps_mm / step_mm)
        return bool(counts.all() and (np.abs(gaps_mm - counts * step_mm) <= ROUNDING_MM).all())

    if ct_mm is not None and (ct_step_mm := usual_step_mm([ct_mm])) and lie_on(planes_mm, ct_mm):
        skips = np.diff(np.searchsorted(ct_mm, planes_mm - OFF_SLICE_MM))
        is_coarser = spacing_mm >= GAP * ct_step_mm and divides(spacing_mm) and 1 not in skips
        if skips.all() and not is_coarser:
            return ct_mm
    finest_mm = gaps_mm.min(initial=limits.FARTHEST_MM)
    narrow_mm = finest_mm if finest_mm <= WIDE_STEP_MM else 0.0
    step_mm = next(filter(divides, (spacing_mm, narrow_mm, thickness_mm)), None)
    if step_mm is None:
        raise InputError(
            f"{frame.path} has no even step between its frames, so their thickness is unknown. Give the CT "
            "on which it was drawn."
        )
    steps = int(np.round(gaps_mm / step_mm).sum())
    # With an empty plane at each end, so that a lone one has its thickness.
    return planes_mm[0] + (np.ptp(planes_mm) / steps if steps else step_mm) * np.arange(-1, steps + 2)
