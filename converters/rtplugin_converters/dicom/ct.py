"""A CT series, classic or enhanced, turned so that its axes are the patient's and each rises."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from scipy import ndimage

from rtplugin_converters import limits
from rtplugin_converters.dicom.files import DicomFile, numbers, parsing
from rtplugin_converters.dicom.orientation import COSINE_TOLERANCE, resampled, upright
from rtplugin_converters.dicom.pixels import Placement, declared_shape, placement, stored_pixels
from rtplugin_converters.dicom.planes import Slicing
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import SAME_POSITION_MM, UNSCANNED_HU, Floats, Volume
from rtplugin_converters.memory import require_memory

KEYWORDS = (
    *("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "RescaleSlope", "RescaleIntercept"),
    *("PixelPaddingValue", "PixelPaddingRangeLimit"),
)
ROUNDING_MM = 0.1
AIR_HU, TISSUE_HU = -1000, -500
MOST_HU = 1e7
BYTES_PER_VOXEL = 8  # as slices, stacked and turned


@dataclass(frozen=True, eq=False)
class Frame:
    file: DicomFile
    attributes: DicomFile  # as a slice with a file of its own would have them
    index: int | None = None

    def __str__(self) -> str:
        return f"{self.file.path}" + ("" if self.index is None else f" (frame {self.index + 1})")


def frames_of(file: DicomFile) -> list[Frame]:
    dataset, count = file.dataset, declared_shape(file)[0]
    with parsing(file.path):
        per_frame = dataset.get("PerFrameFunctionalGroupsSequence") or []
        shared = [dataset, *_items(*dataset.get("SharedFunctionalGroupsSequence") or [])]
        if count == 1 and not per_frame:
            return [Frame(file, _joined(file, shared) if shared[1:] else file)]
        if len(per_frame) != count:
            raise InputError(
                f"{file.path} has {count} frames, and places {len(per_frame)}. Export it again, or as one "
                "file for each slice."
            )
        return [Frame(file, _joined(file, shared + _items(own)), i) for i, own in enumerate(per_frame)]


def _items(*groups: Dataset) -> list[Dataset]:
    """Each functional group is a sequence of one item. Vendors' own may repeat attributes differently."""
    public = [group[tag] for group in groups for tag in sorted(group.keys()) if not tag.is_private]
    return [item for element in public if element.VR == "SQ" for item in element.value]


def _joined(file: DicomFile, sources: list[Dataset]) -> DicomFile:
    """Later sources win."""
    attributes = Dataset()
    for source in sources:
        for keyword in KEYWORDS:
            if source.get(keyword) is not None:
                attributes.add(source[keyword])
    return DicomFile(file.path, attributes, file.sop_class)


def read_ct(files: Sequence[DicomFile], warnings: list[str]) -> tuple[Volume, Slicing]:
    frames = [frame for file in files for frame in frames_of(file)]
    places = {frame: placement(frame.attributes) for frame in frames}
    normal = places[frames[0]].normal
    normal = -normal if normal[2] < 0 else normal
    frames = sorted(frames, key=lambda frame: places[frame].corner_mm @ normal)
    first, folder = places[frames[0]], f"The CT in {files[0].path.parent}"
    corners_mm = np.array([places[frame].corner_mm for frame in frames])
    depths_mm = corners_mm @ normal
    rows, columns = _common_shape(frames, places)
    limits.require_grid_within_limits((len(frames), rows, columns), folder)
    require_memory(
        BYTES_PER_VOXEL * len(frames) * rows * columns, f"Reading the CT in {files[0].path.parent}"
    )
    _check_steps(frames, depths_mm, warnings)

    directions = np.array([_stack_direction(frames, corners_mm, normal), *first.cosines])
    distances_mm = [depths_mm - depths_mm[0], *first.distances_mm(rows, columns)]
    enclosed: list[Frame] = []
    values = np.stack([_hounsfield(frame, enclosed) for frame in frames])
    if enclosed:
        warnings.append(
            f"Pixels that are declared as padding lie within tissue in {len(enclosed)} CT slices, and count "
            "as air. Check the PixelPaddingValue."
        )
    ct = upright(values, first.corner_mm, directions, distances_mm)
    if ct is None:
        ct = resampled(values, first.corner_mm, directions, distances_mm, beyond=UNSCANNED_HU, subject=folder)
        warnings.append("The CT is tilted, and is interpolated on axial planes. Contours keep their place.")
    return ct, Slicing(normal, depths_mm)


def _common_shape(frames: Sequence[Frame], places: dict[Frame, Placement]) -> tuple[int, int]:
    first, shape = places[frames[0]], declared_shape(frames[0].file)[1:]
    for frame in frames:
        drift_mm = np.abs(places[frame].spacings_mm - first.spacings_mm) * shape
        turn = np.abs(places[frame].cosines - first.cosines)
        is_sized = declared_shape(frame.file)[1:] == shape
        if not is_sized or drift_mm.max() > ROUNDING_MM or turn.max() > COSINE_TOLERANCE:
            raise _out_of_line(frame, frames[0])
    return shape


def _check_steps(frames: Sequence[Frame], depths_mm: Floats, warnings: list[str]) -> None:
    steps_mm = np.diff(depths_mm)
    if not len(steps_mm):
        return
    nearest, widest = int(steps_mm.argmin()), steps_mm.argmax()
    if steps_mm[nearest] < SAME_POSITION_MM:
        raise InputError(
            f"{frames[nearest]} and {frames[nearest + 1]} are both the CT slice at "
            f"{depths_mm[nearest]:g} mm. Keep one image for each position."
        )
    if np.ptp(steps_mm) > 1.5 * ROUNDING_MM:
        warnings.append(
            f"The CT slices are {steps_mm.min():g} to {steps_mm.max():g} mm apart, most between those at "
            f"{depths_mm[widest]:g} and {depths_mm[widest + 1]:g} mm. Check that none is missing."
        )


def _stack_direction(frames: Sequence[Frame], corners_mm: Floats, normal: Floats) -> Floats:
    """How the corner moves for each mm along the normal. A tilted gantry shears the stack."""
    moves_mm = corners_mm - corners_mm[0]
    depths_mm = moves_mm @ normal
    if np.abs(moves_mm - np.outer(depths_mm, normal)).max() <= ROUNDING_MM:
        return normal
    direction = moves_mm[-1] / depths_mm[-1]
    strays_mm = np.abs(moves_mm - np.outer(depths_mm, direction)).max(axis=1)
    # The line through the ends is itself rounded.
    if strays_mm.max() > 2 * ROUNDING_MM or np.linalg.norm(direction) > 2:
        raise _out_of_line(frames[int(strays_mm.argmax()) or -1], frames[0])
    return direction


def _out_of_line(frame: Frame, first: Frame) -> InputError:
    return InputError(
        f"{frame} does not line up with {first}: their size, spacing, orientation or position in "
        "the plane differ. Resample the CT to one grid."
    )


def _hounsfield(frame: Frame, enclosed: list[Frame]) -> NDArray[np.number]:
    """As int16 where that is exact, which halves the memory. Notes a frame that has padding in its midst."""
    path, dataset = frame.file.path, frame.attributes.dataset
    with parsing(path):
        slope, intercept = (
            default if dataset.get(keyword) is None else numbers(dataset, keyword, path, 1)[0]
            for keyword, default in (("RescaleSlope", 1.0), ("RescaleIntercept", 0.0))
        )
        stored = stored_pixels(frame.file, frame.index)[0]
        values = stored.astype(np.float32) * np.float32(slope) + np.float32(intercept)
        is_padding = _is_padding(stored, frame) & (values > UNSCANNED_HU)
    if is_padding.any():
        # Some scanners pad with their lowest value, which the air in the image has too.
        is_within = is_padding & _between(~is_padding, 0) & _between(~is_padding, 1)
        is_changed = is_within & (values > AIR_HU)
        values[is_changed], values[is_padding & ~is_within] = AIR_HU, UNSCANNED_HU
        if is_changed.any() and (is_changed & ndimage.binary_fill_holes(values > TISSUE_HU)).any():
            enclosed.append(frame)
    if not np.abs(values).max() <= MOST_HU:
        raise InputError(f"{path} has an impossible RescaleSlope or RescaleIntercept. Export it again.")
    compact = np.clip(values, -32768, 32767).astype(np.int16)
    return compact if np.array_equal(compact, values) else values


def _between(flags: NDArray[np.bool_], axis: int) -> NDArray[np.bool_]:
    """From the first that is set along the axis to the last."""
    onwards = np.logical_or.accumulate
    return onwards(flags, axis) & np.flip(onwards(np.flip(flags, axis), axis), axis)


def _is_padding(stored: NDArray[np.number], frame: Frame) -> NDArray[np.bool_]:
    """The pixels that are declared to be no part of the image."""
    dataset = frame.attributes.dataset
    stated = [dataset.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    if stated[0] is None:
        return np.zeros(stored.shape, bool)
    ends = [int.from_bytes(v, "little") if isinstance(v, bytes) else v for v in stated if v is not None]
    # Writers confuse the signed and the unsigned form of these two.
    low, high = np.sort(np.array(ends).astype(np.int16 if stored.dtype.kind == "i" else np.uint16))[[0, -1]]
    is_padding = (low <= stored) & (stored <= high)
    if frame.file.dataset.BitsStored < frame.file.dataset.BitsAllocated:  # padding may use the spare bits
        words = stored_pixels(frame.file, frame.index, all_bits=True)[0]
        is_padding |= (low <= words) & (words <= high)
    return is_padding
