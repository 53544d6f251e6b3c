"""Files that go with an image: its voxels, a JSON sidecar, and tables that name labels."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Annotated, NamedTuple
from xml.etree import ElementTree

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_pascal

from rtplugin_converters.case import DENSEST, Role, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.images.files import data_file, stem_of, suffix_of
from rtplugin_converters.patient import Patient, patient_from
from rtplugin_converters.text import read_text

Colour = tuple[int, int, int]
Byte = Annotated[int, Field(ge=0, le=255)]
Density = Annotated[float, Field(ge=0, le=DENSEST)]
TABLE_SUFFIXES = (".json", ".csv", ".tsv", ".txt", ".ctbl", ".label", ".lut")
VOXEL_SUFFIXES = (".raw", ".zraw", ".gz", ".bin", ".dat")
MOST_TABLE_BYTES = 2_000_000
# As keys or column headings, the likeliest first.
VALUE_KEYS = ("labelvalue", "labelid", "value", "label", "index", "idx", "id", "number")
NAME_KEYS = (
    "name",
    "labelname",
    "segmentlabel",
    "segmentdescription",
    "structure",
    "roiname",
    "roi",
    "organ",
    "label",
)
COLOUR_KEYS = (("colorr", "colorg", "colorb"), ("r", "g", "b"), ("red", "green", "blue"))
ITK_SNAP = re.compile(r'(?P<value>\d+)\s+(?P<r>\d+)\s+(?P<g>\d+)\s+(?P<b>\d+)(\s+[\d.]+){3}\s+"(?P<name>.*)"')
SLICER = re.compile(r"(?P<value>\d+)[\s:=]+(?P<name>.+?)(\s+(?P<r>\d+)\s+(?P<g>\d+)\s+(?P<b>\d+)\s+\d+)?")


class Sidecar(BaseModel):
    """What an image's header cannot say. The first three keys are those that dcm2niix writes."""

    model_config = ConfigDict(alias_generator=to_pascal, populate_by_name=True)

    modality: str = ""
    patient_position: str | None = None
    conversion_software: str = ""
    fractions: Annotated[int, Field(ge=1, le=1000)] | None = None
    dose_is_effective: bool = False
    name: str | None = None
    number: Annotated[int, Field(ge=0, lt=2**31)] | None = None
    role: Role | None = None
    colour_rgb: tuple[Byte, Byte, Byte] | None = None
    interpreted_type: str = ""
    density: Density | None = None
    mass_density: Density | None = None


OF_STRUCTURES = {field.name for field in fields(Structure)} & set(Sidecar.model_fields)


class Label(NamedTuple):
    name: str
    values: tuple[int, ...]  # several for a region of nnU-Net
    colour_rgb: Colour | None = None


def is_image_input(path: Path) -> bool:
    if suffix_of(path):
        return True
    if path.suffix.lower() in VOXEL_SUFFIXES:
        return any(data_file(header) == path.name for header in path.parent.iterdir())
    return _is_sidecar(path) or bool(labels_in(path))


def companions(image: Path) -> list[Path]:
    """The files that are read with an image that was named alone."""
    if not suffix_of(image):
        return []
    voxels = data_file(image)
    near = [one for one in sorted(image.parent.iterdir()) if one.name == voxels or is_named_after(one, image)]
    return [one for one in near if one.is_file() and not suffix_of(one) and is_image_input(one)]


def is_named_after(side_file: Path, image: Path) -> bool:
    stem = stem_of(image).casefold()
    endings = ("", "_labels", "_colortable", "-label_colortable")
    return side_file.stem.casefold() in {
        base + end for base in (stem, stem.removesuffix(".seg")) for end in endings
    }


def sidecar_of(image: Path) -> Sidecar:
    path = image.with_name(f"{stem_of(image)}.json")
    if not (path.is_file() and _is_sidecar(path)):
        return Sidecar()
    try:
        return Sidecar.model_validate(_json(path))
    except ValidationError as error:
        raise InputError(
            f"{path} has an impossible {error.errors()[0]['loc'][0]}. Correct or remove it."
        ) from None


def patient_beside(image: Path) -> Patient:
    """dcm2niix can write the patient into a sidecar."""
    path = image.with_name(f"{stem_of(image)}.json")
    content = _json(path) if path.is_file() else None
    return patient_from(content.get) if isinstance(content, dict) else Patient()


def is_ours(folder: Path, name: str) -> bool:
    is_usual = re.fullmatch(r"(ct|dose|masks/[^/]+)\.(nii\.gz|json)", name)
    return bool(is_usual) and sidecar_of(folder / name).conversion_software == "rtplugin"


def labels_in(path: Path) -> list[Label]:
    """Empty if it is no table of labels. The background is left out."""
    if (
        path.suffix.lower() not in TABLE_SUFFIXES
        or path.stat().st_size > MOST_TABLE_BYTES
        or _is_sidecar(path)
    ):
        return []
    try:
        rows = _json_rows(_json(path)) if path.suffix.lower() == ".json" else _text_rows(read_text(path))
        return [label for label in map(_label, rows) if any(label.values)]
    except (ValueError, csv.Error, RecursionError):
        return []


def labels_within(extensions: bytes) -> list[Label]:
    """Caret's table, which TotalSegmentator writes into a NIfTI header."""
    start, end = extensions.find(b"<LabelTable"), extensions.find(closing := b"</LabelTable>")
    labels = []
    with suppress(ElementTree.ParseError):
        for entry in ElementTree.fromstring(extensions[start : end + len(closing)] if start >= 0 else b""):
            row: dict[str, object] = {"name": entry.text, "value": entry.get("Key")}
            with suppress(KeyError, ValueError, OverflowError):
                row["color"] = [round(255 * float(entry.attrib[key])) for key in ("Red", "Green", "Blue")]
            with suppress(ValueError):
                labels.append(_label(row))
    return [label for label in labels if any(label.values)]


def _is_sidecar(path: Path) -> bool:
    content = _json(path) if path.suffix.lower() == ".json" else None
    return isinstance(content, dict) and "Modality" in content and "labels" not in content


def _json(path: Path) -> object:
    try:
        return json.loads(read_text(path, MOST_TABLE_BYTES))
    except (ValueError, RecursionError):
        return None


def _json_rows(content: object) -> Iterator[dict]:
    if isinstance(content, list):
        for entry in content:
            yield from [entry] if isinstance(entry, dict) else _json_rows(entry)
    elif not isinstance(content, dict):
        raise ValueError
    elif key := next((k for k in ("labels", "segments", "segmentAttributes") if k in content), None):
        yield from _json_rows(content[key])
    else:
        for key, entry in content.items():
            own, other = (
                ("value", "name") if key.isdecimal() and not isinstance(entry, int) else ("name", "value")
            )
            yield {own: key} | (entry if isinstance(entry, dict) else {other: entry})


def _text_rows(text: str) -> Iterator[dict]:
    lines = [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
    matches = [match for line in lines if (match := ITK_SNAP.fullmatch(line) or SLICER.fullmatch(line))]
    if len(matches) == len(lines):
        yield from (match.groupdict() for match in matches)
        return
    rows = list(csv.reader(lines, delimiter=max(",;\t", key=lines[0].count), skipinitialspace=True))
    numbered = [cell.strip().isdecimal() for cell in rows[0]]
    if not any(numbered):
        headings = rows.pop(0)
    elif len(numbered) in (2, 5, 6):
        headings = [*(("value", "name") if numbered[0] else ("name", "value")), "r", "g", "b"]
    else:
        raise ValueError
    yield from (dict(zip(headings, row, strict=False)) for row in rows if any(row))


def _label(row: dict) -> Label:
    """Raises `ValueError` unless the row has a name and a whole number."""
    cells = {re.sub("[^a-z]", "", key.lower()): cell for key, cell in row.items()}
    names = [c.strip() for key in NAME_KEYS if isinstance(c := cells.get(key), str) and _has_letter(c)]
    values = [found for key in VALUE_KEYS if (found := _whole_numbers(cells.get(key)))]
    if not (names and values):
        raise ValueError
    colours = [_whole_numbers([cells.get(key) for key in keys]) for keys in COLOUR_KEYS]
    colours += [_whole_numbers(cells.get(key)) for key in ("color", "recommendeddisplayrgbvalue")]
    colour = next(((c[0], c[1], c[2]) for c in colours if len(c) >= 3 and max(c) <= 255), None)
    return Label(names[0], values[0], colour)


def _has_letter(text: str) -> bool:
    return any(map(str.isalpha, text))


def _whole_numbers(cell: object) -> tuple[int, ...]:
    texts = [str(each).strip() for each in (cell if isinstance(cell, list) else [cell])]
    return tuple(map(int, texts)) if all(map(str.isdecimal, texts)) else ()
