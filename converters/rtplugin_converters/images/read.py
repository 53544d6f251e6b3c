"""A heap of images, sorted into one CT, structures and one dose."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from rtplugin_converters import limits
from rtplugin_converters.arrays import (
    grids_of,
    is_tilted,
    offset_fault,
    placed,
    tilt_notes,
    values_of,
    volume_of,
)
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.dicom.origin import patient_in
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import UNSCANNED_HU, Grid, Mask, Volume
from rtplugin_converters.images.files import stem_of, suffix_of, words_of
from rtplugin_converters.images.header import common_space, read_header
from rtplugin_converters.images.labels import LABEL_WORDS, Tables
from rtplugin_converters.images.position import Position, position_of, require_positions
from rtplugin_converters.images.side_files import OF_STRUCTURES, Label, patient_beside, sidecar_of
from rtplugin_converters.images.voxels import read_image
from rtplugin_converters.part import GIVEN, Part, listed, role_of, with_unique_names
from rtplugin_converters.patient import TAGS, Patient, patient_from, require_one_patient
from rtplugin_converters.ripple import without_ripple

if TYPE_CHECKING:
    from SimpleITK import Image

Kind = Literal["CT", "dose", "mask", "soft mask", "label map", "other"]
MODALITIES: dict[str, Kind] = {"CT": "CT", "RTDOSE": "dose", "RTSTRUCT": "mask"}
DOSE_WORDS = re.compile(r"dose|\b(rd|c?gy)\b")
OTHER_WORDS = re.compile(r"\b(mri?|pet|suv|spect|flair|adc|dwi|t ?[12] ?[a-z]{0,2})\b")
GAS_HU = -200  # only air and lung are below it
MOST_UNNAMED, FEWEST_SHADES = 255, 32
OVERSHOOT = 0.3  # beyond 0 and 1, of a mask that a spline resampled
UNNUMBERED = -1


def read_images(paths: Sequence[Path], grids: Sequence[Grid] = ()) -> Part:
    """`grids` are those of the other inputs."""
    headers, warnings = [read_header(path) for path in paths if suffix_of(path)], list[str]()
    tables, space = Tables(paths, headers), common_space(headers)
    volumes: dict[Kind, tuple[Path, Volume]] = {}
    masks: dict[Path, list[Structure]] = {}
    label_maps: dict[Path, Volume] = {}
    positions, patients, tilted = list[Position](), list[tuple[object, Patient]](), []
    for header in headers:
        path, image = header.path, read_image(header, space, warnings)
        patients += _patients(image, path)
        if any(map(image.HasMetaDataKey, ("Segment0_ID", "Segment0_Name"))):
            layers = _layers(image, path)
            masks[path], volume = [*_segments(layers, image, path)], layers[0]
        elif (kind := _kind(values := values_of(image, str(path)), path, tables)) == "other":
            warnings.append(f"{path.name} is not used, being no CT, structure or dose.")
            continue
        elif kind in ("CT", "dose"):
            if kind in volumes:
                raise InputError(f"{volumes[kind][0]} and {path} are both a {kind}. Give only one.")
            volume = (_ct if kind == "CT" else _dose)(image, path, warnings)
            volumes[kind] = path, volume
        elif kind == "label map":
            masks[path], label_maps[path] = [], (volume := _placed(values, image, path))
        else:
            inside = _likely(values, path, warnings) if kind == "soft mask" else values != 0
            masks[path] = [_mask(volume := _placed(inside.view(np.uint8), image, path), path)]
        positions.append(position_of(header, image, space, volume.grid))
        if is_tilted(image):
            tilted.append(path.name)
        limits.require_at_most(len(masks), limits.MOST_STRUCTURES, path.parent, "structures", "Give fewer.")
    require_positions(positions, grids)
    for path, labels in label_maps.items():
        masks[path] = _labelled(labels, path, tables, label_maps, warnings)
    structures = [one for some in masks.values() for one in some]
    label = listed([header.path.name for header in headers] or [path.name for path in paths])
    limits.require_at_most(len(structures), limits.MOST_STRUCTURES, label, "structures", "Give fewer.")
    if unused := [path.name for path in tables.unused]:
        warnings.append(f"Not read, there being no label map that they name: {listed(unused)}.")

    sidecars = [sidecar_of(header.path) for header in headers]
    ct, dose = (volumes[kind][1] if kind in volumes else None for kind in ("CT", "dose"))
    case = Case(
        with_unique_names(_numbered(structures), warnings),
        ct=ct,
        dose=dose,
        dose_is_effective=any(each.dose_is_effective for each in sidecars),
        fractions=next((each.fractions for each in sidecars if each.fractions), None),
        patient_position=sidecar_of(volumes["CT"][0]).patient_position if ct else None,
        warnings=(*warnings, *tilt_notes(tilted)),
    )
    return Part(label, case, original=GIVEN, patients=patients)


def read_dose(path: Path, case: Case | None = None) -> Case:
    """An image that is known to be a dose for that case, whatever its name."""
    header, warnings, sidecar = read_header(path), list[str](), sidecar_of(path)
    image = read_image(header, space := common_space([header]), warnings)
    dose = _dose(image, path, warnings)
    require_positions([position_of(header, image, space, dose.grid)], grids_of(case) if case else ())
    if case and case.dicom:
        require_one_patient([("the case", patient_in(case.dicom.header)), *_patients(image, path)])
    return Case(
        dose=dose,
        fractions=sidecar.fractions,
        dose_is_effective=sidecar.dose_is_effective,
        warnings=(*warnings, *tilt_notes([path.name] if is_tilted(image) else [])),
    )


def _patients(image: "Image", path: Path) -> list[tuple[object, Patient]]:
    """ITK copies DICOM's attributes into the header of an image that it converts."""
    stated = {keyword: image.GetMetaData(tag) for keyword, tag in TAGS.items() if image.HasMetaDataKey(tag)}
    return [(path, patient_from(stated.get)), (path, patient_beside(path))]


def _kind(values: NDArray[np.number], path: Path, tables: Tables) -> Kind:
    """By its sidecar, or else by its values. Its name decides only what they leave open."""
    modality, words = sidecar_of(path).modality.upper(), words_of(path)
    if modality and modality != "SEG":
        return MODALITIES.get(modality, "other")
    lowest, highest = values.min(), values.max()
    says_dose = bool(DOSE_WORDS.search(words)) or path.parent.name.lower() in ("dose", "doses")
    if words in ("dose", "rtdose"):
        return "dose"
    if words == "ct" or (lowest < GAS_HU and (not says_dose or "ct" in words.split())):
        return "CT"
    filled = values[values != 0]
    levels, counts = np.unique(filled, return_counts=True)
    is_whole = lowest >= 0 and not (levels % 1).any()
    says_labels = bool(LABEL_WORDS.search(words)) or tables.is_for(path, levels.tolist() if is_whole else ())
    is_binary = lowest >= 0 and len(levels) <= 1
    if role_of(words, None) == "target" or LABEL_WORDS.match(path.parent.name.lower()):
        says_dose &= not is_binary and highest > 1  # a target is often named after its dose
    if is_binary:
        if highest > 0 and is_whole and tables.names_lone_label(path, int(highest)):
            return "label map"
        if says_dose and not says_labels and highest not in (0, 1, 255):
            return "dose"
        return "soft mask" if 0 < highest < 1 else "mask"
    if says_dose and not says_labels:
        return "dose"
    if OTHER_WORDS.search(words) and not says_labels:
        return "other"
    if lowest >= -OVERSHOOT and 0 < highest <= 1 + OVERSHOOT:
        return "soft mask"
    if lowest >= 0:
        if highest == 255 and len(levels) >= FEWEST_SHADES and counts.argmax() == len(levels) - 1:
            return "soft mask"
        is_flat = 2 * np.count_nonzero((values[..., 1:] == values[..., :-1]) & (values[..., 1:] != 0)) >= len(
            filled
        )
        is_few = len(levels) <= (MOST_UNNAMED if is_flat and "ct" not in words.split() else 0)
        if is_whole and (says_labels or is_few or tables.names_all(path, levels.tolist())):
            limits.require_at_most(len(levels), limits.MOST_STRUCTURES, path, "labels", "Give fewer.")
            return "label map"
    raise InputError(
        f"{path} holds values from {lowest:g} to {highest:g}, which do not tell what it is. Name a dose "
        "in Gy 'dose', a CT in Hounsfield units 'ct' and a label map 'labels', or leave it out."
    )


def _ct(image: "Image", path: Path, warnings: list[str]) -> Volume:
    values = values_of(image, str(path))
    if fault := offset_fault(values):
        raise InputError(f"{path} {fault}")
    if values.min() >= GAS_HU:
        warnings.append(f"{path.name} holds no air. Check that it is in Hounsfield units.")
    return volume_of(image, str(path), UNSCANNED_HU)


def _dose(image: "Image", path: Path, warnings: list[str]) -> Volume:
    dose = volume_of(image, str(path))
    if is_cgy := "cgy" in words_of(path).split():
        warnings.append(f"{path.name} is in cGy by its name, and is divided by 100.")
    values_gy = dose.values_zyx.astype(float) / (100 if is_cgy else 1)
    return without_ripple(replace(dose, values_zyx=values_gy), path, warnings)


def _likely(values: NDArray[np.number], path: Path, warnings: list[str]) -> NDArray[np.bool_]:
    half = 0.5 if values.max() <= 1 + OVERSHOOT else 255 / 2
    inside = values >= half
    empty = "" if inside.any() else " It never is, so the structure is empty."
    warnings.append(f"{path.name} has shades, and is a mask where it is {half:g} or more.{empty}")
    return inside


def _placed(labels: NDArray[np.number], image: "Image", path: Path) -> Volume:
    """A lone plane gets empty neighbours, as a grid has no other way to keep its thickness."""
    import SimpleITK as sitk

    if 1 not in labels.shape:
        return placed(labels, image, str(path))
    lone, frame = [int(count == 1) for count in labels.shape], sitk.Image([1] * 3, sitk.sitkUInt8)
    frame.SetOrigin(image.TransformIndexToPhysicalPoint([-one for one in lone[::-1]]))
    frame.SetSpacing(image.GetSpacing())
    frame.SetDirection(image.GetDirection())
    return placed(np.pad(labels, np.column_stack([lone, lone])), frame, str(path))


def _structure(labels: Volume, label: Label, number: int = UNNUMBERED) -> Structure:
    inside = np.logical_or.reduce([labels.values_zyx == value for value in label.values if value])
    name = label.name.encode(errors="surrogateescape").decode(errors="replace").strip()
    return Structure(
        name, number, Mask(labels.grid, np.flatnonzero(inside)), role_of(name, None), label.colour_rgb
    )


def _mask(inside: Volume, path: Path) -> Structure:
    known = sidecar_of(path).model_dump(include=OF_STRUCTURES, exclude_none=True)
    name = known.pop("name", re.sub(r"(?i)\.seg$", "", stem_of(path)))
    return replace(_structure(inside, Label(name, (1,))), **known)


def _labelled(
    labels: Volume, path: Path, tables: Tables, label_maps: Collection[Path], warnings: list[str]
) -> list[Structure]:
    present = [int(value) for value in np.unique(labels.values_zyx[labels.values_zyx != 0])]
    known = tables.labels_of(path, present, label_maps)
    missing = sorted(set(present) - {value for one in known for value in one.values})
    unnamed = [Label(f"{stem_of(path)}_{value}", (value,)) for value in missing]
    if unnamed:
        warnings.append(
            f"{path.name} is read as a label map, and no table names its labels {listed(missing)}. They are "
            f"called {unnamed[0].name} and so on."
        )
    return [_structure(labels, one, max(one.values)) for one in known + unnamed]


def _layers(image: "Image", path: Path) -> list[Volume]:
    """3D Slicer puts segments that overlap in layers. Before version 4.11, each had a layer of its own."""
    import SimpleITK as sitk

    values = sitk.GetArrayViewFromImage(image).reshape(*image.GetSize()[::-1], -1)
    return [_placed(np.array(values[..., layer]), image, path) for layer in range(values.shape[-1])]


def _segments(layers: Sequence[Volume], image: "Image", path: Path) -> Iterator[Structure]:
    fields: dict[int, dict[str, str]] = {}
    for key in image.GetMetaDataKeys():
        if match := re.fullmatch(r"Segment(\d{1,9})_(\w+)", key):
            fields.setdefault(int(match[1]), {})[match[2]] = image.GetMetaData(key)
    limits.require_at_most(len(fields), limits.MOST_STRUCTURES, path, "segments", "Give fewer.")
    for index, segment in sorted(fields.items()):
        try:
            layer = dict(enumerate(layers))[int(segment.get("Layer", index if len(layers) > 1 else 0))]
            value = int(segment.get("LabelValue", layer.values_zyx.max() or 1))
            shades = [round(255 * min(max(float(shade), 0), 1)) for shade in segment.get("Color", "").split()]
            colour = (shades[0], shades[1], shades[2]) if shades else None
            if not value or ("LabelValue" not in segment and len(fields) > len(layers)):
                raise ValueError
        except (ValueError, LookupError):
            raise InputError(f"{path} has a damaged segment {index}. Save it again from 3D Slicer.") from None
        yield _structure(layer, Label(segment.get("Name", segment.get("ID", "")), (value,), colour))


def _numbered(structures: Sequence[Structure]) -> list[Structure]:
    """Their own numbers hold if each has one."""
    if len({one.number for one in structures} - {UNNUMBERED}) == len(structures):
        return sorted(structures, key=lambda one: one.number)
    return [replace(one, number=number) for number, one in enumerate(structures, 1)]
