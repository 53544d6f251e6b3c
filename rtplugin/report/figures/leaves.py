"""Each beam's leaves at one control point, all to one scale."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from rtplugin.report.content import INK, RULE
from rtplugin.report.figures.canvas import Pixels, add_axes, add_title, new_figure, pixels_of
from rtplugin_converters.treatment import TreatmentBeam

_COLUMNS, _ROWS, _CELL, _SIDE = 5, 3, 1.32, 1.0


def draw_leaves(beams: Sequence[TreatmentBeam]) -> list[Pixels]:
    reach_mm = 1.05 * max(
        np.abs([*beam.y_jaws_mm, *beam.points.leaves_mm.ravel()]).max() for beam in beams if beam.points
    )
    pictures = []
    for first in range(0, len(beams), _COLUMNS * _ROWS):
        some = beams[first : first + _COLUMNS * _ROWS]
        rows = -(-len(some) // _COLUMNS)
        figure = new_figure(rows * (_SIDE + 0.45))
        for index, beam in enumerate(some):
            row, column = divmod(index, _COLUMNS)
            box = (0.4 + column * _CELL, (rows - 1 - row) * (_SIDE + 0.45) + 0.2, _SIDE, _SIDE)
            _draw(add_axes(figure, box), first + index + 1, beam, reach_mm)
        pictures.append(pixels_of(figure))
    return pictures


def _draw(axes: Axes, number: int, beam: TreatmentBeam, reach_mm: float) -> None:
    assert beam.points
    points, (first_mm, last_mm) = beam.points, beam.x_jaws_mm or (-reach_mm, reach_mm)
    leaves_mm = points.leaves_mm[middle := np.searchsorted(points.mu, beam.mu / 2)]
    gantry_deg = beam.gantry_deg if points.gantry_deg is None else points.gantry_deg[middle] % 360
    add_title(axes, f"Beam {number} · {gantry_deg:.4g}°")
    ends_mm = points.boundaries_mm.clip(*beam.y_jaws_mm)
    pairs = [pair for pair in zip(*leaves_mm, ends_mm, ends_mm[1:], strict=False) if pair[3] > pair[2]]
    leaves = []
    for left, right, low, high in pairs:
        leaves += [(first_mm, left, low, high), (right, last_mm, low, high)]
    for colour, spans in ((RULE, leaves), ("#f2b705", pairs)):
        boxes = [[(a, low), (b, low), (b, high), (a, high)] for a, b, low, high in spans]
        axes.add_collection(PolyCollection(boxes, facecolors=colour, edgecolors=INK["muted"], lw=0.2))
    axes.set(xlim=(-reach_mm, reach_mm), ylim=(-reach_mm, reach_mm))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 4, 5, 10]))
