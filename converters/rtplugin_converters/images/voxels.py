"""One image, read whole and placed in mm. SimpleITK is imported only here, and only to read."""

import locale
import math
import shutil
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.images.files import DATA_FILE, HEADER_BYTES, PACKED, data_file, suffix_of
from rtplugin_converters.images.header import (
    NIFTI_HEADER_BYTES,
    Header,
    byte_order,
    decoding,
    open_nifti,
    require_room,
)
from rtplugin_converters.scratch import writing_temporarily

if TYPE_CHECKING:
    from SimpleITK import Image

NIFTI_LIBRARY = "NiftiImageIO"
NIFTI_FLOATS = {16: "f4", 64: "f8"}
WIDEST_BITS = 256


def read_image(header: Header, space: int, warnings: list[str]) -> "Image":
    """With three axes. It may have several values a voxel."""
    path, is_nifti = header.path, suffix_of(header.path).startswith(".nii")
    form = header.form_in(space, warnings)
    with decoding(path):
        image = _nifti(header) if is_nifti else _nrrd_or_metaimage(path)
    if form:
        _place(image, form.affine)
        return image
    if is_nifti:
        warnings.append(f"{path.name} has no qform or sform, so no position. Check its left and right.")
    if (header.unit_mm != 1).any():
        steps = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
        _place(image, header.unit_mm[:, None] * np.column_stack([steps, image.GetOrigin()]))
    return image


@contextmanager
def plain_folder() -> Iterator[Path]:
    """A temporary folder in which SimpleITK can open ASCII names.

    On Windows it passes a path's UTF-8 bytes to the C library, which reads them in the locale's code page.
    The temporary folder lies under the user's name there, so the locale must be UTF-8 if that is not ASCII.
    """
    with writing_temporarily():
        temporary = TemporaryDirectory(prefix="rtplugin-", ignore_cleanup_errors=True)
    with temporary as name:
        if sys.platform != "win32" or name.isascii():
            yield Path(name)
            return
        before = locale.setlocale(locale.LC_CTYPE)
        locale.setlocale(locale.LC_CTYPE, ".UTF-8")
        try:
            yield Path(name)
        finally:
            locale.setlocale(locale.LC_CTYPE, before)


def _place(image: "Image", affine: Floats) -> None:
    spacing_mm = np.linalg.norm(affine[:, :3], axis=0)
    image.SetOrigin(affine[:, 3].tolist())
    image.SetSpacing(spacing_mm.tolist())
    image.SetDirection((affine[:, :3] / spacing_mm).ravel().tolist())


def _read(file: Path, path: Path, library: str) -> "Image":
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetImageIO(library)
    reader.SetFileName(str(file).encode().decode())  # SimpleITK aborts on a name that is not Unicode
    reader.ReadImageInformation()
    size = reader.GetSize()
    if len(size) < 3 or math.prod(size[3:]) != 1:
        raise InputError(f"{path} has {len(size)} axes. Save each volume as an image with three.")
    if library != NIFTI_LIBRARY:  # that is unpacked by now, and would be counted twice
        require_room([*size, reader.GetNumberOfComponents()], path)
    image = reader.Execute()
    return image if len(size) == 3 else image[(*[slice(None)] * 3, *[0] * (len(size) - 3))]


def _nrrd_or_metaimage(path: Path) -> "Image":
    if name := data_file(path):
        parts = PureWindowsPath(name)
        if parts.anchor or ".." in parts.parts or not (path.parent / name).is_file():
            raise InputError(
                f"{path} keeps its voxels in '{name}', which is no file in its folder. Put that beside "
                "it, or save the image as one file."
            )
    is_meta = suffix_of(path).startswith(".m")
    with _in_ascii(path, name) as file:
        image = _read(file, path, "MetaImageIO" if is_meta else "NrrdImageIO")
    if is_meta:
        _check_packed_voxels(path, image)
    return image


@contextmanager
def _in_ascii(path: Path, voxels: str | None) -> Iterator[Path]:
    """The file or, if its path or the name of its voxels' file is not ASCII, a copy."""
    if f"{path.absolute()}{voxels}".isascii():
        yield path
        return
    content = path.read_bytes()
    with plain_folder() as folder:
        with writing_temporarily():
            if voxels and (line := DATA_FILE.search(content)):
                content = content[: line.start(1)] + b"voxels" + content[line.end(1) :]
                shutil.copyfile(path.parent / voxels, folder / "voxels")
            (copy := folder / f"image{suffix_of(path)}").write_bytes(content)
        yield copy


def _check_packed_voxels(header: Path, image: "Image") -> None:
    """SimpleITK goes on with whatever memory held if a MetaImage fails to unpack."""
    content = header.read_bytes()
    last_line = DATA_FILE.search(content)
    if last_line and PACKED.search(content, 0, last_line.start()):
        name, start = data_file(header), content.find(b"\n", last_line.end(1)) + 1
        packed = (header.parent / name).read_bytes() if name else content[start:]
        size = (
            image.GetNumberOfPixels()
            * image.GetNumberOfComponentsPerPixel()
            * image.GetSizeOfPixelComponent()
        )
        if len(zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(packed, size + 1)) != size:
            raise EOFError


def _nifti(header: Header) -> "Image":
    """From a checked copy: SimpleITK reads lost voxels and NaN as 0, and mishandles some units and forms."""
    content = _nifti_content(header)
    with plain_folder() as folder:
        with writing_temporarily(), (copy := folder / "image.nii").open("wb") as stream:
            stream.writelines(
                [content[:123], bytes(1), content[124:252], bytes(4), memoryview(content)[256:]]
            )
        del content
        return _read(copy, header.path, NIFTI_LIBRARY)


def _nifti_content(header: Header) -> bytes:
    path, voxels = header.path, math.prod(header.size)
    if math.prod(header.size[3:]) != 1:
        raise InputError(f"{path} has {len(header.size)} axes. Save each volume as an image with three.")
    require_room(header.size, path)  # again, as earlier images have taken their share
    with open_nifti(path) as stream:
        head = stream.read(NIFTI_HEADER_BYTES)
        order = byte_order(head)
        datatype, bits = struct.unpack_from(f"{order}2h", head, 70)
        if not 0 < bits <= WIDEST_BITS:
            raise EOFError
        start = max(int(struct.unpack_from(f"{order}f", head, 108)[0]), NIFTI_HEADER_BYTES)
        end = start + voxels * bits // 8
        content = head + stream.read(end + HEADER_BYTES)  # to the end, where the checksum is
    if len(content) < end or (datatype in NIFTI_FLOATS and bits != 8 * int(NIFTI_FLOATS[datatype][1])):
        raise EOFError
    if (kind := NIFTI_FLOATS.get(datatype)) and not np.isfinite(
        np.frombuffer(content, order + kind, voxels, start)
    ).all():
        raise InputError(f"{path} holds NaN or infinite values. Replace them.")
    return content
