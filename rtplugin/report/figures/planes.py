"""The dose over the CT, in three planes through the target, seen as radiologists see them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from rtplugin.report.figures.canvas import (
    FONT_PT,
    Box,
    Pixels,
    add_axes,
    add_colour_bar,
    new_figure,
    pixels_of,
)
from rtplugin.report.scene import (
    ISODOSES_PERCENT,
    MARGIN_MM,
    WASH_COLOURS,
    WASH_FROM_PERCENT,
    WINDOW_HU,
    Outline,
    Scene,
    outline,
    sample_image,
)
from rtplugin_converters.geometry import Floats

_SAMPLES_PER_INCH = 110


@dataclass(frozen=True)
class View:
    name: str
    normal: int  # 0, 1, 2 for x, y, z
    letters: str  # at the left, right, top and bottom
    box: Box

    @property
    def in_plane(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]


VIEWS = (
    View("Axial", 2, "RLAP", (0, 0.05, 3.8, 3.64)),
    View("Coronal", 1, "RLSI", (3.84, 1.89, 2.55, 1.8)),
    View("Sagittal", 0, "APSI", (3.84, 0.05, 2.55, 1.8)),
)


def draw_planes(scene: Scene, top_gy: float | None = None) -> Pixels:
    colours = ScalarMappable(Normalize(0, top_gy or scene.top_gy), WASH_COLOURS)
    figure = new_figure(3.74)
    for view in VIEWS:
        axes = add_axes(figure, view.box)
        at_mm = scene.centre_mm[view.normal]
        outlines = {entry: outline(entry.slabs, view.normal, at_mm) for entry in scene.outlines}
        _draw_images(axes, view, scene, colours, _window_mm(view, scene, outlines))
        for entry, lines in outlines.items():
            axes.add_collection(LineCollection(lines, colors="white", lw=1.6), autolim=False)
            style = entry.style
            dash = "--" if style.dashed else "-"
            axes.add_collection(LineCollection(lines, colors=style.colour, lw=1.05, ls=dash), autolim=False)
        _annotate(axes, view, scene.centre_mm)
    add_colour_bar(figure, (6.46, 0.05, 0.1, 3.64), colours, "Dose (Gy)")
    return pixels_of(figure)


def _window_mm(view: View, scene: Scene, outlines: Mapping[Outline, list[Floats]]) -> Floats:
    """The patient in this plane, where a body shows that: the shoulders would make a head small."""
    box_mm = scene.box_mm[:, view.in_plane]
    if not any(lines for entry, lines in outlines.items() if entry.role == "body"):
        return box_mm
    points_mm = np.vstack([line for lines in outlines.values() for line in lines])
    return np.clip([points_mm.min(axis=0) - MARGIN_MM, points_mm.max(axis=0) + MARGIN_MM], *box_mm)


def _draw_images(axes: Axes, view: View, scene: Scene, colours: ScalarMappable, window_mm: Floats) -> None:
    dose, ct = scene.dose, scene.ct
    size = np.array(view.box[2:])
    half_mm = size * (np.ptp(window_mm, axis=0) / size).max() / 2  # one scale both ways
    low, high = window_mm.mean(axis=0) - half_mm, window_mm.mean(axis=0) + half_mm
    across, up = (
        np.linspace(low[i], high[i], 2 * int(size[i] * _SAMPLES_PER_INCH) + 1)[1::2] for i in (0, 1)
    )
    points_mm = [across[None, :], up[:, None]]
    points_mm.insert(view.normal, scene.centre_mm[[view.normal]])
    dose_gy = np.nan_to_num(sample_image(dose, points_mm))
    hu = np.nan_to_num(sample_image(ct, points_mm), nan=-np.inf) if ct else np.full_like(dose_gy, -np.inf)
    grey = np.interp(hu, WINDOW_HU, (0, 1))[..., None]
    is_washed = (dose_gy >= scene.reference_gy * WASH_FROM_PERCENT / 100)[..., None]
    rgb = (255 * np.where(is_washed, colours.to_rgba(dose_gy)[..., :3], grey)).astype(np.uint8)
    levels_gy = scene.reference_gy * np.array(ISODOSES_PERCENT) / 100
    inks = (
        colours.to_rgba(levels_gy)[:, :3]
        * np.where(np.less(ISODOSES_PERCENT, WASH_FROM_PERCENT), 1, 0.5)[:, None]
    )
    axes.contour(across, up, dose_gy, levels_gy, colors=inks.tolist(), linewidths=0.5)
    extent = (low[0], high[0], low[1], high[1])
    axes.imshow(rgb, extent=extent, origin="lower", aspect="auto", interpolation="bilinear")
    axes.set(xlim=extent[:2], ylim=extent[2:])
    if view.normal == 2:
        axes.invert_yaxis()  # y grows towards the back


def _annotate(axes: Axes, view: View, centre_mm: Floats) -> None:
    across_mm, up_mm = centre_mm[view.in_plane]
    axes.set(xticks=[across_mm], yticks=[up_mm], xticklabels=[], yticklabels=[])
    axes.tick_params(direction="in", color="white", length=4, top=True, right=True)
    axes.spines[:].set_visible(False)
    axes.set_axisbelow(False)
    title = f"{view.name}\n{'xyz'[view.normal]} = {centre_mm[view.normal]:z.1f} mm"
    places = [(0, 0.5, 9, 0), (1, 0.5, -9, 0), (0.5, 1, 0, -10), (0.5, 0, 0, 9), (0, 1, 4, -12)]
    for text, (x, y, right_pt, up_pt) in zip([*view.letters, title], places, strict=True):
        label = axes.annotate(text, (x, y), (right_pt, up_pt), "axes fraction", "offset points", va="center")
        label.set(ha="left" if text == title else "center", color="white", fontsize=FONT_PT - 0.5)
        label.set_bbox({"facecolor": "black", "alpha": 0.65, "linewidth": 0, "pad": 1.5})
