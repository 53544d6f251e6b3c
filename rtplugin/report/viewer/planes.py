"""Doses, the CT and the outlines, packed small for `planes.js`."""

import zlib
from base64 import b64encode
from collections.abc import Sequence

import numpy as np
import shapely
from matplotlib import colormaps

from rtplugin.evaluation.dvh import dose_digits
from rtplugin.report.charts.look import Json
from rtplugin.report.scene import (
    ISODOSES_PERCENT,
    WASH_COLOURS,
    WASH_FROM_PERCENT,
    WINDOW_HU,
    Outline,
    Scene,
    cropped,
)
from rtplugin_converters.geometry import Floats, Volume

MOST_VOXELS, MOST_EACH = 7_000_000, 3_500_000  # of all doses on a page, and of one
HOT_POINTS = 3000  # of each plan of a mix, and of their mean, at which the hottest point is sought
CT_STEP_HU, LEAST_HU, MOST_HU = 4, -1024, 4096
MOST_GAMMA, GAMMA_STEP = 2.0, 0.02
OUTLINE_TOLERANCE_MM = 0.15
DIFFERENCE_COLOURS = "RdBu_r"


def planes_data(
    scene: Scene, doses: Sequence[tuple[str, Sequence[Volume]]], gammas: Sequence[Volume | None] = ()
) -> Json:
    """Each dose has a name, and is a mix of its volumes. Each but the first may have a gamma."""
    volumes = [volume for _, own in doses for volume in own]
    top_gy = max(float(volume.values_zyx.max()) for volume in volumes) or 1.0
    digits, most = (
        max(dose_digits(top_gy) + 1, 0),
        min(MOST_VOXELS / (len(volumes) + len(gammas) / 2), MOST_EACH),
    )

    def dose(name: str, own: Sequence[Volume]) -> Json:
        shown = [cropped(volume, scene.box_mm, most) for volume in own]
        is_coarser = shown[0].grid.size < cropped(own[0], scene.box_mm, np.inf).grid.size
        packed = [_volume(each, 0.0, max(10.0**-digits, top_gy / 60_000)) for each in shown]
        return {"name": name, "volumes": packed, "hot": _hot_points(own), "isCoarser": is_coarser}

    def gamma(volume: Volume) -> Json:
        """A point that is not judged is stored below zero, and one that passes is never rounded above 1."""
        shown = cropped(volume, scene.box_mm, most)
        steps = np.ceil(
            np.nan_to_num(shown.values_zyx.clip(max=MOST_GAMMA), nan=-GAMMA_STEP) / GAMMA_STEP - 0.01
        )
        return _volume(Volume(shown.grid, steps * GAMMA_STEP), -GAMMA_STEP, GAMMA_STEP)

    ct = scene.ct and Volume(scene.ct.grid, scene.ct.values_zyx.clip(LEAST_HU, MOST_HU))
    return {
        "box": scene.box_mm.tolist(),
        "centre": scene.centre_mm.tolist(),
        "ct": ct and _volume(ct, LEAST_HU, CT_STEP_HU),
        "doses": [dose(*each) for each in doses],
        "gammas": [each and gamma(each) for each in gammas],
        "structures": [outline_data(each) for each in scene.outlines],
        "topGy": top_gy,
        "digits": digits,
        "referenceGy": scene.reference_gy,
        "isodoses": ISODOSES_PERCENT,
        "washFrom": WASH_FROM_PERCENT,
        "window": WINDOW_HU,
        "colours": {
            kind: colormaps[name](np.arange(256), bytes=True)[:, :3].ravel().tolist()
            for kind, name in (("dose", WASH_COLOURS), ("difference", DIFFERENCE_COLOURS))
        },
    }


def outline_data(outline: Outline) -> Json:
    """A NaN ends each ring, and `starts` says where each slab's points begin."""
    parts, slab_of_part = shapely.get_parts([slab.area for slab in outline.slabs], return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    rings = shapely.simplify(rings, OUTLINE_TOLERANCE_MM, preserve_topology=False)
    counts = shapely.get_num_coordinates(rings)
    points_mm = np.insert(shapely.get_coordinates(rings), counts.cumsum(), np.nan, axis=0)
    slab_of_point = np.repeat(slab_of_part[part_of_ring], counts + 1)
    return {
        "label": outline.label,
        "colour": outline.style.colour,
        "dashed": outline.style.dashed,
        "isTarget": outline.role == "target",
        "ends": [(round(slab.bottom_mm, 3), round(slab.top_mm, 3)) for slab in outline.slabs],
        "starts": np.searchsorted(slab_of_point, np.arange(len(outline.slabs) + 1)).tolist(),
        "points": packed(points_mm, "<f4"),
    }


def packed(values: Floats, dtype: str) -> str:
    return b64encode(zlib.compress(np.ascontiguousarray(values, dtype).tobytes(), 1)).decode()


def _volume(image: Volume, least: float, step: float) -> Json:
    """As differences between neighbours, which deflate well, and may wrap round."""
    steps = np.rint((image.values_zyx.astype(np.float32) - least) / step).astype(np.uint16).ravel()
    values = packed(np.diff(steps, prepend=np.uint16(0)), "<u2")
    return {
        "axes": [axis.round(4).tolist() for axis in image.grid.axes_xyz],
        "least": least,
        "step": step,
        "values": values,
    }


def _hot_points(volumes: Sequence[Volume]) -> Json:
    """Unrounded, and from the whole grid, so that the hottest point reads its true dose."""
    doses_gy, grid = [volume.values_zyx.ravel() for volume in volumes], volumes[0].grid
    count = min(HOT_POINTS if len(volumes) > 1 else 1, grid.size)
    every = [*doses_gy, sum(doses_gy[1:], doses_gy[0].astype(float))]
    voxels = np.unique([np.argpartition(gy, -count)[-count:] for gy in every])
    z, y, x = np.unravel_index(voxels, grid.shape_zyx)
    points_mm = np.column_stack([grid.x_mm[x], grid.y_mm[y], grid.z_mm[z]])
    return {"points": packed(points_mm, "<f8"), "doses": [packed(gy[voxels], "<f4") for gy in doses_gy]}
