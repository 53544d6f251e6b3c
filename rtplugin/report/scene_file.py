"""`scene.bin`: a result's dose, anatomy and structures' points, for a comparison."""

from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from io import BytesIO
from pathlib import Path

import h5py
import numpy as np
import shapely
from matplotlib.colors import to_hex

from rtplugin.evaluation.assessment import Assessment
from rtplugin.metrics.dose import Distribution, OtherDoses
from rtplugin.report.content import LineStyle
from rtplugin.report.scene import Outline, Scene
from rtplugin.results.record import REMEDY
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Grid, Slab, Volume
from rtplugin_converters.memory import require_memory
from rtplugin_converters.sampling import sample

FORMAT_VERSION = 1
SCENE = "scene.bin"


@dataclass(frozen=True, eq=False)
class StoredScene:
    scene: Scene
    doses: Mapping[str, Distribution]  # by label
    made: Mapping[str, tuple[Floats, Floats]]  # the points and volumes of those that the protocol made
    frame: str = ""  # a digest of the input's frame of reference, if it had one


def write_scene(scene: Scene, assessment: Assessment, case: Case, folder: Path) -> None:
    uid = str(case.dicom.header.get("FrameOfReferenceUID") or "") if case.dicom else ""
    with h5py.File(content := BytesIO(), "w") as file:  # through memory, so that a full disk is an OSError
        file.attrs.update(format_version=FORMAT_VERSION, frame=uid and sha256(uid.encode()).hexdigest())
        file.attrs.update(centre_mm=scene.centre_mm, box_mm=scene.box_mm, reference_gy=scene.reference_gy)
        for name, image, dtype in ("dose", scene.dose, "f4"), ("ct", scene.ct, "i2"):
            if image:
                group = file.create_group(name)
                values = (
                    image.values_zyx.clip(-(2**15), 2**15 - 1).astype(dtype)
                    if name == "ct"
                    else image.values_zyx.astype(dtype)
                )
                group.create_dataset("values_zyx", data=values, compression="lzf", shuffle=True)
                group.update(zip(("x_mm", "y_mm", "z_mm"), image.grid.axes_xyz, strict=True))
                group.update({} if image.is_partial_zyx is None else {"is_partial_zyx": image.is_partial_zyx})
        for number, each in enumerate(scene.outlines):
            group = file.create_group(f"outlines/{number:04}")
            group.attrs.update(
                label=_bytes(each.label), role=each.role, colour=each.style.colour, dashed=each.style.dashed
            )
            group["z_mm"] = [(slab.z_mm, slab.bottom_mm, slab.top_mm) for slab in each.slabs]
            group["wkb"] = np.frombuffer(
                shapely.GeometryCollection([slab.area for slab in each.slabs]).wkb, "u1"
            )
        for number, entry in enumerate(assessment.structures):
            group, dose = file.create_group(f"points/{number:04}"), entry.distribution
            group.attrs.update(
                label=_bytes(entry.label), background_fractions=dose.others.background_fractions or 0
            )
            group.update(dose_gy=dose.dose_gy, volumes_cc=dose.volumes_cc)
            if not entry.whole:
                own = sample(entry.structure, scene.dose.grid, entry.excluded)
                group.update(points_mm=own.points_mm, points_cc=own.volumes_cc)
            group.update({"is_unknown": dose.is_unknown} if dose.unknown_cc else {})
            group.update({"background_gy": dose.others.background_gy} if dose.others.has_background else {})
    (folder / SCENE).write_bytes(content.getbuffer())


def read_scene(path: Path) -> StoredScene:
    try:
        with h5py.File(path, "r") as file:
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path}: has format_version {version}. Upgrade rtplugin.")
            sizes = list[int]()
            file.visititems(lambda _, each: sizes.append(getattr(each, "nbytes", 0)))
            require_memory(2 * sum(sizes), f"Reading {path}", REMEDY)
            outlines = [*map(_outline, file.get("outlines", {}).values())]
            ct, place = _image(file["ct"]) if "ct" in file else None, file.attrs
            scene = Scene(
                _image(file["dose"]),
                ct,
                outlines,
                place["centre_mm"],
                place["box_mm"],
                float(place["reference_gy"]),
            )
            doses = {_label(group): _distribution(group) for group in file.get("points", {}).values()}
            groups = [group for group in file.get("points", {}).values() if "points_mm" in group]
            made = {_label(group): (group["points_mm"][()], group["points_cc"][()]) for group in groups}
            return StoredScene(scene, doses, made, str(file.attrs["frame"]))
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{path}: is damaged. {REMEDY} Without it, the histograms are still compared."
        ) from error


def _bytes(label: str) -> np.void:
    """HDF5's own text can hold no NUL."""
    return np.void(label.encode(errors="replace") + b".")


def _label(group: h5py.Group) -> str:
    return str(group.attrs["label"].tobytes()[:-1].decode())


def _image(group: h5py.Group) -> Volume:
    grid = Grid(group["x_mm"][()], group["y_mm"][()], group["z_mm"][()])
    is_partial_zyx = group["is_partial_zyx"][()] if "is_partial_zyx" in group else None
    return Volume(grid, group["values_zyx"][()].reshape(grid.shape_zyx), is_partial_zyx=is_partial_zyx)


def _outline(group: h5py.Group) -> Outline:
    areas = shapely.from_wkb(group["wkb"][()].tobytes()).geoms
    slabs = tuple(
        Slab(z, bottom, top, area)
        for (z, bottom, top), area in zip(group["z_mm"][()].tolist(), areas, strict=True)
    )
    style = LineStyle(to_hex(group.attrs["colour"]), bool(group.attrs["dashed"]))
    return Outline(_label(group), style, str(group.attrs["role"]), slabs)


def _distribution(group: h5py.Group) -> Distribution:
    arrays = {name: values[()] for name, values in group.items()}
    others = OtherDoses(arrays.get("background_gy", 0.0), int(group.attrs["background_fractions"]) or None)
    return Distribution(
        arrays["dose_gy"], arrays["volumes_cc"], is_unknown=arrays.get("is_unknown"), others=others
    )
