"""Small dose-volume histograms of several plans, with a panel for each structure."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtplugin.metrics.dose import Distribution
from rtplugin.report.content import INK, LineStyle
from rtplugin.report.figures.canvas import FONT_PT, Pixels, add_axes, new_figure, pixels_of
from rtplugin.report.fonts import font_for, spell

_COLUMNS = 3
PANELS = 4 * _COLUMNS  # per picture, so that one always fits on a page
_CELL_WIDTH, _CELL_HEIGHT, _PANEL_WIDTH = 2.2, 1.8, 1.9


def draw_overlay(
    labels: Sequence[str], plans: Sequence[tuple[Mapping[str, Distribution], LineStyle]]
) -> Pixels:
    figure, panels = titled_panels(labels)
    for label, axes in zip(labels, panels, strict=True):
        curves = [(histograms[label], style) for histograms, style in plans if label in histograms]
        for dose, style in curves:
            # A bin's volume is half spent at its middle.
            percent = 100 * (1 - (dose.volumes_cc.cumsum() - dose.volumes_cc / 2) / dose.volume_cc)
            dose_gy = np.r_[0, dose.min_gy, dose.dose_gy, dose.max_gy]
            axes.plot(dose_gy, np.r_[100, 100, percent, 0], style.line, color=style.colour, lw=1.2)
        doses = [dose for dose, _ in curves]
        show_doses(axes, min(dose.min_gy for dose in doses), max(dose.max_gy for dose in doses) or 1.0)
    return pixels_of(figure)


def titled_panels(labels: Sequence[str]) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(len(labels) / _COLUMNS)
    figure, panels = new_figure(rows * _CELL_HEIGHT + 0.1), []
    for index, label in enumerate(labels):
        row, column = divmod(index, _COLUMNS)
        box = (0.55 + column * _CELL_WIDTH, 0.4 + (rows - 1 - row) * _CELL_HEIGHT, _PANEL_WIDTH, 1.2)
        axes = add_axes(figure, box, grid=True)
        axes.set(ylim=(0, 103), xlabel="Dose (Gy)", ylabel="" if column else "Volume (%)")
        name = spell(" ".join(label.split()))
        title = "\n".join(textwrap.wrap(name, 30 if name.isascii() else 19)[:2])
        font = font_for(title, FONT_PT)
        axes.set_title(
            title, fontproperties=font, color=INK["plain"], y=1, pad=3, parse_math=False, usetex=False
        )
        panels.append(axes)
    return figure, panels


def show_doses(axes: Axes, least_gy: float, most_gy: float) -> None:
    """Not always from zero, since a target's curves all fall within a few Gy."""
    axes.set_xlim(max(least_gy - 0.1 * most_gy, 0), 1.03 * most_gy)
