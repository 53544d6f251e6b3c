"""A case as a folder of NIfTI files, each with a sidecar for what its header cannot hold."""

import errno
import gzip
import re
from pathlib import Path

import numpy as np
import shapely

from rtplugin_converters.arrays import image_of
from rtplugin_converters.case import Case
from rtplugin_converters.dicom.export.ct import placeholder_image
from rtplugin_converters.dicom.export.outlines import slab_at, slabs_of
from rtplugin_converters.dicom.orientation import evenly
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Grid, Mask, Shape, Volume
from rtplugin_converters.images.side_files import OF_STRUCTURES, Sidecar
from rtplugin_converters.images.voxels import plain_folder
from rtplugin_converters.part import listed
from rtplugin_converters.scratch import writing_temporarily

LONGEST_STEM = 50
DEVICES = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\..*)?")  # no file on Windows has such a name


def write_nifti(case: Case, folder: Path, *_: object) -> list[str]:
    """Returns where the files differ from the case."""
    if not (case.ct or case.structures or case.dose):
        raise InputError("There is no CT, structure or dose to write as NIfTI. Add the files that hold them.")
    notes = ["The matrix is not written: NIfTI has no place for it."] if case.influence else []
    common = Sidecar(conversion_software="rtplugin", fractions=case.fractions)

    def save(volume: Volume, stem: str, **facts: object) -> None:
        if not _even(volume.grid).coincides_with(volume.grid):
            notes.append(f"{stem}.nii.gz is interpolated at the finest step: NIfTI's spacing is even.")
        _save(volume, folder / f"{stem}.nii.gz")
        text = common.model_copy(update=facts).model_dump_json(indent=2, by_alias=True, exclude_defaults=True)
        (folder / f"{stem}.json").write_text(text + "\n", encoding="utf-8")

    if case.ct:
        save(case.ct, "ct", modality="CT", patient_position=case.position)
    if case.dose:
        dose = Volume(case.dose.grid, case.dose.values_zyx.astype(np.float32))
        save(dose, "dose", modality="RTDOSE", dose_is_effective=case.dose_is_effective)
    taken, changes = set[str](), []
    for one in case.structures:
        grid = _even(
            one.shape.grid if isinstance(one.shape, Mask) else (case.ct or placeholder_image(case)).grid
        )
        inside = _inside(one.shape, grid)
        if not (isinstance(one.shape, Mask) and grid.coincides_with(one.shape.grid)) and one.shape.volume_cc:
            changes.append(
                (Mask(grid, np.flatnonzero(inside.values_zyx)).volume_cc / one.shape.volume_cc - 1, one.name)
            )
        facts = {key: getattr(one, key) for key in OF_STRUCTURES}
        save(inside, f"masks/{_file_stem(one.name, taken)}", modality="RTSTRUCT", **facts)
    if changes:
        changes.sort(key=lambda change: -abs(change[0]))
        notes.append(
            "Outlines become the voxels whose centres they enclose, which changes volumes: "
            f"{listed([f'{name} {100 * change:+.1f} %' for change, name in changes])}."
        )
    return notes


def _even(grid: Grid) -> Grid:
    return Grid(*map(evenly, grid.axes_xyz))


def _inside(shape: Shape, grid: Grid) -> Volume:
    values_zyx = np.zeros(grid.shape_zyx, np.uint8)
    if isinstance(shape, Mask) and shape.grid.coincides_with(grid):
        values_zyx.flat[shape.voxels] = 1
        return Volume(grid, values_zyx)
    slabs = slabs_of(shape)
    for plane, z_mm in zip(values_zyx, grid.z_mm, strict=True):
        if slab := slab_at(slabs, z_mm):
            left, front, right, back = slab.area.bounds
            x, y = (
                slice(*np.searchsorted(grid.x_mm, [left, right])),
                slice(*np.searchsorted(grid.y_mm, [front, back])),
            )
            # A little aside, so that a centre on the outline counts on one side only.
            plane[y, x] = shapely.contains_xy(slab.area, grid.x_mm[x] + 1e-6, grid.y_mm[y, None] + 2e-6)
    return Volume(grid, values_zyx)


def _file_stem(name: str, taken: set[str]) -> str:
    """One that every file system takes, and keeps apart from the others."""
    base = re.sub(r"[^\w .+()-]", "_", name)[:LONGEST_STEM].strip(" .") or "ROI"
    base = stem = f"_{base}" if DEVICES.fullmatch(base) else base
    count = 1
    while stem.casefold() in taken:
        stem = f"{base}_{(count := count + 1)}"
    taken.add(stem.casefold())
    return stem


def _save(volume: Volume, path: Path) -> None:
    """By way of a plain name, and checked: SimpleITK does not always report a full disk."""
    import SimpleITK as sitk

    image = image_of(volume, volume.values_zyx.dtype)
    with plain_folder() as folder, writing_temporarily():
        plain = folder / "image.nii"
        try:
            sitk.WriteImage(image, str(plain))
        except RuntimeError as error:
            raise OSError(errno.EIO, "It takes no image") from error
        content = plain.read_bytes()
        if len(content) < 352 + sitk.GetArrayViewFromImage(image).nbytes:
            raise OSError(errno.ENOSPC, "It is full")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(gzip.compress(content, 3, mtime=0))
