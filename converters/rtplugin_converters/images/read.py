"""A heap of images, sorted into one CT, structures and one dose."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from rtplugin_converters import limits
from rtplugin_converters.arrays import (
    is_tilted,
    offset_fault,
    placed,
    tilt_notes,
    values_of,
    volume_of,
)
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import UNSCANNED_HU, Mask, Volume
from rtplugin_converters.images.files import read_image, stem_of, suffix_of
from rtplugin_converters.images.side_files import OF_STRUCTURES, Label, is_named_after, labels_in, sidecar_of
from rtplugin_converters.part import GIVEN, Part, listed, role_of, with_unique_names

if TYPE_CHECKING:
    from SimpleITK import Image

Kind = Literal["CT", "dose", "mask", "soft mask", "label map", "other"]
Tables = Mapping[Path, list[Label]]
MODALITIES: dict[str, Kind] = {"CT": "CT", "RTDOSE": "dose", "RTSTRUCT": "mask"}
LABEL_WORDS = re.compile(r"\b(label|seg|mask|struct|contour|roi)")
DOSE_WORDS = re.compile(r"dose|\b(rd|c?gy)\b")
OTHER_WORDS = re.compile(r"\b(mri?|pet|suv|spect|flair|adc|dwi|t ?[12] ?[a-z]{0,2})\b")
GAS_HU = -200  # only air and lung are below it
MOST_UNNAMED, FEWEST_SHADES = 255, 32
UNNUMBERED = -1


def read_images(paths: Sequence[Path]) -> Part:
    files, warnings = [path for path in paths if suffix_of(path)], list[str]()
    tables = {path: labels for path in paths if (labels := labels_in(path))}
    volumes: dict[Kind, tuple[Path, Volume]] = {}
    structures, used, tilted = list[Structure](), set[Path](), []
    for path in files:
        image = read_image(path, warnings)
        if any(map(image.HasMetaDataKey, ("Segment0_ID", "Segment0_Name"))):
            structures += _segments(image, path)
        elif (kind := _kind(values := values_of(image, str(path)), path, tables)) == "other":
            warnings.append(f"{path.name} is not used, being no CT, structure or dose.")
            continue
        elif kind in ("CT", "dose"):
            if kind in volumes:
                raise InputError(f"{volumes[kind][0]} and {path} are both a {kind}. Give only one.")
            volumes[kind] = path, (_ct if kind == "CT" else _dose)(image, path, warnings)
        elif kind == "label map":
            structures += _labelled(placed(values, image, str(path)), path, tables, used, warnings)
        else:
            if kind == "soft mask":
                warnings.append(
                    f"{path.name} has shades, and is a mask where it is half its highest or more."
                )
            inside = values >= values.max() / 2 if kind == "soft mask" else values != 0
            structures.append(_mask(placed(inside.view(np.uint8), image, str(path)), path))
        tilted += [path.name] * is_tilted(image)
        limits.require_at_most(
            len(structures), limits.MOST_STRUCTURES, path.parent, "structures", "Give fewer."
        )
    if unused := [path.name for path in tables if path not in used]:
        warnings.append(f"Not read, there being no label map that they name: {listed(unused)}.")

    sidecars = [sidecar_of(path) for path in files]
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
    return Part(listed([path.name for path in files or paths]), case, original=GIVEN)


def read_dose(path: Path) -> Case:
    """An image that is known to be a dose, whatever its name."""
    warnings, sidecar = list[str](), sidecar_of(path)
    image = read_image(path, warnings)
    return Case(
        dose=_dose(image, path, warnings),
        fractions=sidecar.fractions,
        dose_is_effective=sidecar.dose_is_effective,
        warnings=(*warnings, *tilt_notes([path.name] * is_tilted(image))),
    )


def _words(path: Path) -> str:
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])(?!Gy)|(?<=[^\W\d])(?=\d)|(?<=\d)(?=[^\W\d])|[\W_]+", " ", stem_of(path)
    )
    return spaced.lower().strip()


def _kind(values: NDArray[np.number], path: Path, tables: Tables) -> Kind:
    """By its sidecar, or else by its values. Its name decides only what they leave open."""
    modality, words = sidecar_of(path).modality.upper(), _words(path)
    if modality and modality != "SEG":
        return MODALITIES.get(modality, "other")
    lowest, highest = values.min(), values.max()
    says_labels = bool(LABEL_WORDS.search(words)) or any(is_named_after(table, path) for table in tables)
    says_dose = bool(DOSE_WORDS.search(words)) or path.parent.name.lower() in ("dose", "doses")
    if words in ("dose", "rtdose"):
        return "dose"
    if words == "ct" or (lowest < GAS_HU and (not says_dose or "ct" in words.split())):
        return "CT"
    filled = values[values != 0]
    is_binary = lowest >= 0 and (filled == highest).all()
    if role_of(words, None) == "target" or LABEL_WORDS.match(path.parent.name.lower()):
        says_dose &= not is_binary and highest > 1  # a target is often named after its dose
    if is_binary:
        if highest > 0 and highest % 1 == 0 and _is_named_label(path, int(highest), tables):
            return "label map"
        return "dose" if says_dose and not says_labels and highest not in (0, 1, 255) else "mask"
    if says_dose and not says_labels:
        return "dose"
    if OTHER_WORDS.search(words) and not says_labels:
        return "other"
    if lowest >= 0:
        levels, counts = np.unique(filled, return_counts=True)
        if highest <= 1 or (
            highest == 255 and len(levels) >= FEWEST_SHADES and counts.argmax() == len(levels) - 1
        ):
            return "soft mask"
        is_flat = 2 * np.count_nonzero((values[..., 1:] == values[..., :-1]) & (values[..., 1:] != 0)) >= len(
            filled
        )
        is_few = len(levels) <= (MOST_UNNAMED if is_flat and "ct" not in words.split() else 0)
        if not (levels % 1).any() and (says_labels or is_few or _naming(levels.tolist(), tables)):
            limits.require_at_most(len(levels), limits.MOST_STRUCTURES, path, "labels", "Give fewer.")
            return "label map"
    raise InputError(
        f"{path} holds values from {lowest:g} to {highest:g}, which do not tell what it is. Name a dose "
        "in Gy 'dose', a CT in Hounsfield units 'ct' and a label map 'labels', or leave it out."
    )


def _is_named_label(path: Path, value: int, tables: Tables) -> bool:
    """Whether an image with one label takes its name from a table, and not from its file."""
    is_general = all(LABEL_WORDS.match(word) or word.isdecimal() for word in _words(path).split())
    is_general |= path.parent.name.lower().startswith("labels")
    return any(is_general or is_named_after(table, path) for table in _naming([value], tables))


def _naming(values: Sequence[int], tables: Tables) -> list[Path]:
    """The tables that name all these labels."""
    return [
        path for path, labels in tables.items() if {v for one in labels for v in one.values} >= set(values)
    ]


def _ct(image: "Image", path: Path, warnings: list[str]) -> Volume:
    values = values_of(image, str(path))
    if fault := offset_fault(values):
        raise InputError(f"{path} {fault}")
    if values.min() >= GAS_HU:
        warnings.append(f"{path.name} holds no air. Check that it is in Hounsfield units.")
    return volume_of(image, str(path), UNSCANNED_HU)


def _dose(image: "Image", path: Path, warnings: list[str]) -> Volume:
    dose = volume_of(image, str(path))
    if (lowest := dose.values_zyx.min()) < 0:
        raise InputError(f"{path} holds negative values, down to {lowest:g}. Give a dose, not a difference.")
    if is_cgy := "cgy" in _words(path).split():
        warnings.append(f"{path.name} is in cGy by its name, and is divided by 100.")
    return replace(dose, values_zyx=dose.values_zyx.astype(float) / (100 if is_cgy else 1))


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
    labels: Volume, path: Path, tables: Tables, used: set[Path], warnings: list[str]
) -> list[Structure]:
    """A table that is named after the image wins, then one that names all its labels."""
    present = [int(value) for value in np.unique(labels.values_zyx[labels.values_zyx != 0])]
    chosen = (
        [table for table in tables if is_named_after(table, path)] or _naming(present, tables) or list(tables)
    )
    named = [[one for one in tables[table] if set(one.values) & set(present)] for table in chosen]
    if len({frozenset((one.name, one.values) for one in each) for each in named if each}) > 1:
        raise InputError(
            f"The labels of {path} have different names in {listed(chosen)}. Give only one table."
        )
    used.update(table for table, each in zip(chosen, named, strict=True) if each)
    known = next(filter(None, named), [])
    missing = sorted(set(present) - {value for one in known for value in one.values})
    unnamed = [Label(f"{stem_of(path)}_{value}", (value,)) for value in missing]
    if unnamed:
        warnings.append(
            f"{path.name} is read as a label map, and no table names its labels {listed(missing)}. They are "
            f"called {unnamed[0].name} and so on."
        )
    return [_structure(labels, one, max(one.values)) for one in known + unnamed]


def _segments(image: "Image", path: Path) -> Iterator[Structure]:
    """3D Slicer puts segments that overlap in layers. Before version 4.11, each had a layer of its own."""
    import SimpleITK as sitk

    values = sitk.GetArrayViewFromImage(image).reshape(*image.GetSize()[::-1], -1)
    layers = [placed(np.array(values[..., layer]), image, str(path)) for layer in range(values.shape[-1])]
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
