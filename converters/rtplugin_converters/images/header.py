"""What the header of an image says: read at once, and before any voxel is unpacked."""

import gzip
import math
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from rtplugin_converters import limits
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.images.files import HEADER_BYTES, suffix_of
from rtplugin_converters.memory import require_memory

BYTES_PER_VOXEL = 24  # as read, as an array and turned
NIFTI_HEADER_BYTES = 348
NIFTI_UNITS_MM = {1: 1000, 3: 0.001}
PATIENT = 0  # the space of NIfTI's codes for scanner and aligned positions; each later code is a template's
LAST_PATIENT_CODE = 2
UNITS_MM = {
    **dict.fromkeys(("", "?", "???", "mm", "millimeter", "millimetre"), 1),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10),
    **dict.fromkeys(("m", "meter", "metre"), 1000),
    **dict.fromkeys(("um", "\u03bcm", "micron", "micrometer", "micrometre"), 0.001),
    **dict.fromkeys(("in", "inch", "inche"), 25.4),
}
SAME_PLACE_MM = 0.1


@dataclass(frozen=True, eq=False)
class Form:
    """A NIfTI file's qform or sform."""

    name: str
    space: int
    affine: Floats  # (3, 4): from a voxel's indices to mm in LPS


@dataclass(frozen=True, eq=False)
class Header:
    path: Path
    size: Sequence[int]
    has_spacing: bool
    unit_mm: Floats = field(default_factory=lambda: np.ones(3))  # along x, y and z
    forms: Sequence[Form] = ()  # the sform first
    extensions: bytes = b""

    @property
    def spaces(self) -> set[int]:
        return {form.space for form in self.forms} or {PATIENT}

    def form_in(self, space: int, warnings: list[str]) -> Form | None:
        """Failing one in that space, any."""
        fitting = [form for form in self.forms if form.space == space] or self.forms
        if not fitting:
            return None
        form = fitting[0]
        if not (np.isfinite(form.affine).all() and np.linalg.det(form.affine[:, :3])):
            raise InputError(
                f"{self.path} has an impossible {form.name}, so its position is unknown. Export it again."
            )
        ends = np.column_stack([[(0, 0, 0), *np.diag([*self.size, 1, 1][:3])], np.ones(4)])
        if any(np.abs(ends @ (one.affine - form.affine).T).max() > SAME_PLACE_MM for one in self.forms):
            warnings.append(
                f"The qform and the sform of {self.path.name} place it differently. The {form.name} is used."
            )
        return form


def common_space(headers: Sequence[Header]) -> int:
    """The patient's, unless only a template holds them all."""
    return min(set.intersection(*(one.spaces for one in headers)) if headers else (), default=PATIENT)


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, EOFError, UnicodeError, gzip.BadGzipFile, zlib.error, struct.error) as error:
        raise InputError(f"{path} is cut short or damaged. Copy or export it again.") from error


def read_header(path: Path) -> Header:
    with decoding(path):
        header = _nifti(path) if suffix_of(path).startswith(".nii") else _text(path)
    require_room(header.size, path)
    return header


def require_room(size: Sequence[int], path: Path) -> None:
    """Beyond three axes there are layers."""
    *layers, x, y, z = sorted([1, 1, 1, *size])
    limits.require_grid_within_limits((x, y, z), path)
    require_memory((BYTES_PER_VOXEL + 2 * math.prod(layers)) * x * y * z, f"Reading {path}")


def open_nifti(path: Path) -> BufferedIOBase:
    with path.open("rb") as stream:
        is_packed = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def byte_order(head: bytes) -> str:
    return "<" if head.startswith(struct.pack("<i", NIFTI_HEADER_BYTES)) else ">"


def _nifti(path: Path) -> Header:
    with open_nifti(path) as stream:
        head = stream.read(NIFTI_HEADER_BYTES)
        if head[344:347] != b"n+1":
            raise InputError(f"{path} is damaged, or no NIfTI-1 file. Export it again as one.")
        order = byte_order(head)
        axes, *size = struct.unpack_from(f"{order}8h", head, 40)
        sense, *steps, start = struct.unpack_from(f"{order}9f", head, 76)
        if not (1 <= axes <= 7 and min(size[:axes]) > 0 and 0 <= start < limits.MOST_DICOM_BYTES):
            raise EOFError
        extensions = stream.read(min(max(int(start) - NIFTI_HEADER_BYTES, 0), HEADER_BYTES))
    qform_code, sform_code, *numbers = struct.unpack_from(f"{order}2h18f", head, 252)
    unit_mm = np.full(3, NIFTI_UNITS_MM.get(head[123] & 7, 1.0))
    with np.errstate(all="ignore"):  # a damaged form is refused if it is used
        spacing = np.abs(steps[:3]) * [1, 1, -1 if sense < 0 else 1]
        qform = np.column_stack([_rotation(np.array(numbers[:3])) * spacing, numbers[3:6]])
        stated = ("sform", sform_code, np.reshape(numbers[6:], (3, 4))), ("qform", qform_code, qform)
        forms = [
            Form(
                name, code if code > LAST_PATIENT_CODE else PATIENT, (unit_mm * [-1, -1, 1])[:, None] * affine
            )
            for name, code, affine in stated
            if code > 0
        ]
    return Header(path, size[:axes], bool(forms or spacing.all()), unit_mm, forms, extensions)


def _rotation(vector: Floats) -> Floats:
    """Of a unit quaternion, from its last three parts in single precision."""
    rest = 1 - vector @ vector
    scalar, vector = (0, vector / np.linalg.norm(vector)) if rest < 1e-7 else (np.sqrt(rest), vector)
    cross = np.cross(np.eye(3), vector)
    return np.eye(3) + 2 * scalar * cross + 2 * cross @ cross


def _text(path: Path) -> Header:
    """Of NRRD or MetaImage. SimpleITK ignores their units, and makes up a spacing that they lack."""
    with path.open("rb") as stream:
        head = stream.read(HEADER_BYTES)
    is_nrrd = suffix_of(path).startswith(".n")
    lines = re.split(rb"\r?\n\r?\n" if is_nrrd else rb"ElementDataFile", head, maxsplit=1)[0]
    pattern = r"^([a-z ]+):(?!=)(.*)" if is_nrrd else r"^\s*(\w+)\s*[=:](.*)"
    fields = {
        key.replace(" ", ""): value.strip()
        for key, value in re.findall(pattern, lines.decode(errors="replace").casefold(), re.M)
    }
    size = [
        int(count) for count in re.findall(r"[0-9]{1,18}", fields.get("sizes" if is_nrrd else "dimsize", ""))
    ]
    spacing = "".join(
        fields.get(key, "") for key in ("spacedirections", "spacings", "elementspacing", "elementsize")
    )
    units = fields.get("spaceunits") or fields.get("units") or fields.get("distanceunits", "")
    names = [name.strip() for name in re.findall(r'"([^"]*)"', units) or [units]]
    names = (names if len(names) == 3 else [*filter(None, names)][:1] * 3) or [""] * 3
    if unknown := [name for name in names if name.removesuffix("s") not in UNITS_MM]:
        raise InputError(
            f"{path} is in the unit '{unknown[0]:.20}', which is no known length. Save it in mm."
        )
    unit_mm = np.array([UNITS_MM[name.removesuffix("s")] for name in names], float)
    return Header(path, size[:16], bool(re.search("[1-9]", spacing)), unit_mm)
