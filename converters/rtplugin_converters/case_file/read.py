"""Recognising a case file, and reading it whole."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import h5py
from pydicom import Dataset

from rtplugin_converters.case import Case, DicomOrigin, Influence, Scattered, Source, Unusable
from rtplugin_converters.case_file.influence import read_beams, read_influence
from rtplugin_converters.case_file.problem import read_problem
from rtplugin_converters.case_file.section import Section
from rtplugin_converters.case_file.space import read_structures, read_volume
from rtplugin_converters.dicom.files import parsing
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.hdf5 import member, open_hdf5, reading
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import Part, listed
from rtplugin_converters.ripple import without_ripple

FORMAT, VERSION = "rtplugin case", 1
SIGNATURE = b"\x89HDF\r\n\x1a\n"
MOST_FRACTIONS = 1000
WORKING_SPACE = 1.5  # of what is stored, for checks and changes of type


def is_case_file(path: Path) -> bool:
    """An HDF5 file that cannot be opened counts if it bears our mark, so that it is reported as damaged."""
    with path.open("rb") as stream:
        head = stream.read(8192)
    if not head.startswith(SIGNATURE):
        return False
    try:
        with open_hdf5(path) as file, reading(path):
            return "format" in file.attrs and Section(path, file).text("format") == FORMAT
    except InputError:
        return FORMAT.encode() in head


def read_case_file(paths: Sequence[Path]) -> Part:
    path, *others = paths
    if others:
        raise InputError(f"There are {len(paths)} case files: {listed(paths)}. Give only one.")
    with open_hdf5(path) as file, reading(path):
        root = Section(path, file)
        root.choice("format", [FORMAT])
        if (version := root.integer("format_version", 1)) > VERSION:
            raise InputError(
                f"{path} has format version {version}, and this rtplugin reads up to version {VERSION}. "
                "Install a newer rtplugin."
            )
        require_memory(WORKING_SPACE * _stored_bytes(file, path, set()), f"Reading {path}")
        return Part(path.name, _case(root))


def _stored_bytes(group: h5py.Group, path: Path, seen: set[object]) -> float:
    """Once unpacked. Meets every member, so a link anywhere is refused before anything is read."""
    seen.add(group.id)
    total = 0.0
    for name in group:
        node = member(group, name, path)
        if isinstance(node, h5py.Dataset):
            total += math.prod(node.shape or ()) * node.dtype.itemsize
        elif node is not None and node.id not in seen:
            total += _stored_bytes(node, path, seen)
    return total


def _case(root: Section) -> Case:
    warnings = list(root.texts("warnings")) if "warnings" in root else []
    influence = read_influence(root.section("influence")) if "influence" in root else None
    structures = read_structures(root, influence.grid if influence else None, warnings)
    numbers, columns = {one.number for one in structures}, influence.factors.shape[1] if influence else None
    if influence and isinstance(influence.layout, Scattered) and not numbers >= set(influence.layout.rows):
        raise root.error("influence/structure_rows", "holds the number of no structure")
    ct, dose = (read_volume(root.section(name)) if name in root else None for name in ("ct", "dose"))
    dose = without_ripple(dose, f"{root.path}: dose/values_zyx", warnings) if dose else None
    return Case(
        structures=structures,
        influence=influence,
        ct=ct,
        beams=read_beams(root, columns) if columns else (),
        fractions=root.integer("fractions", 1, MOST_FRACTIONS) if "fractions" in root else None,
        dicom=_origin(root.section("dicom")) if "dicom" in root else None,
        sources=tuple(Source(one.text("name"), one.text("sha256")) for one in root.sections("sources")),
        problem=read_problem(root.section("problem"), numbers, columns) if "problem" in root else None,
        weights=_weights(root, influence),
        dose=dose,
        dose_is_effective="dose_is_effective" in root and root.flag("dose_is_effective"),
        patient_position=root.text("patient_position") if "patient_position" in root else None,
        unusable=tuple(Unusable(roi.text("name"), roi.text("cause")) for roi in root.sections("unusable")),
        warnings=(*warnings, *_unread(root)),  # last, when all else has been asked for
    )


def _weights(root: Section, influence: Influence | None) -> Floats | None:
    if "weights" not in root or influence is None:
        return None
    weights = root.floats("weights", (influence.factors.shape[1],))
    if weights.min() < -1e-6 * weights.max():  # optimisers end slightly beyond their bounds
        raise root.error("weights", "holds negative values")
    return weights


def _origin(section: Section) -> DicomOrigin:
    text = section.text("header_json")
    with parsing(section.path):
        header = Dataset.from_json(json.loads(text))
    return DicomOrigin(header, section.text("structure_set_uid") if "structure_set_uid" in section else None)


def _unread(root: Section) -> list[str]:
    names = list(root.unread())
    return [f"Parts of {root.path.name} that are not read: {listed(names)}."] if names else []
