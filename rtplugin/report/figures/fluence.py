"""One fluence map per beam, all to one scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from rtplugin.report.figures.canvas import Pixels, add_axes, add_colour_bar, add_title, new_figure, pixels_of
from rtplugin_converters.case import Beam
from rtplugin_converters.geometry import Floats

_COLUMNS, _ROWS = 5, 3  # per picture, so that one always fits on a page
_MAPS_WIDTH, _WIDEST_CELL = 6.25, 2.1
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


@dataclass(frozen=True, eq=False)
class FluenceMap:
    title: str
    weights: Floats
    squares_mm: Floats | None  # (weights, 4 corners, 2)


def fluence_map(number: int, beam: Beam, fluence: Floats) -> FluenceMap:
    title = f"Beam {number}" + ("" if beam.gantry_deg is None else f" · {beam.gantry_deg:.4g}°")
    title += f"\ncouch {beam.couch_deg:.4g}°" if beam.couch_deg else ""
    weights = fluence[beam.columns]
    if beam.positions_mm is None or not len(weights):
        return FluenceMap(title, weights, None)
    centres_mm, place = np.unique(np.round(beam.positions_mm, 2), axis=0, return_inverse=True)
    side_mm = beam.beamlet_mm or _usual_distance_mm(centres_mm)
    summed = np.bincount(place.ravel(), weights).astype(float)
    return FluenceMap(title, summed, centres_mm[:, None] + side_mm * _CORNERS)


def draw_fluence(fluence: Floats, beams: Sequence[Beam]) -> list[Pixels]:
    maps = [fluence_map(number, beam, fluence) for number, beam in enumerate(beams, 1)]
    maps = maps or [FluenceMap("All beamlets", fluence, None)]
    colours = ScalarMappable(Normalize(0, max(m.weights.max(initial=0) for m in maps) or 1), "magma")
    corners_mm = [m.squares_mm.ravel() for m in maps if m.squares_mm is not None]
    reach_mm = 1.05 * float(np.abs(np.concatenate(corners_mm)).max()) if corners_mm else 0.0
    columns, each = min(len(maps), _COLUMNS), _COLUMNS * _ROWS
    return [_draw_maps(maps[i : i + each], columns, colours, reach_mm) for i in range(0, len(maps), each)]


def _draw_maps(maps: Sequence[FluenceMap], columns: int, colours: ScalarMappable, reach_mm: float) -> Pixels:
    cell = min(_MAPS_WIDTH / columns, _WIDEST_CELL)
    side = cell - 0.3
    row_height = side + (0.6 if any("\n" in m.title for m in maps) else 0.45)
    rows = -(-len(maps) // columns)
    figure = new_figure(rows * row_height)
    for index, beam in enumerate(maps):
        row, column = divmod(index, columns)
        width = side if reach_mm else _MAPS_WIDTH / columns - 0.3
        left = 0.4 + column * (width + 0.3)
        axes = add_axes(figure, (left, (rows - 1 - row) * row_height + 0.2, width, side))
        add_title(axes, beam.title)
        _draw_map(axes, beam, colours, reach_mm)
    if reach_mm:
        box = (columns * cell + 0.2, (rows - 1) * row_height + 0.2, 0.08, side)
        add_colour_bar(figure, box, colours, "Weight")
    return pixels_of(figure)


def _draw_map(axes: Axes, beam: FluenceMap, colours: ScalarMappable, reach_mm: float) -> None:
    if beam.squares_mm is None:
        axes.fill_between(np.arange(len(beam.weights) + 1), np.r_[beam.weights, 0], step="post", lw=0)
        axes.set(ylim=(0, colours.get_clim()[1]), xlim=(0, max(len(beam.weights), 1)))
    else:
        faces = colours.to_rgba(beam.weights)
        axes.add_collection(PolyCollection(list(beam.squares_mm), facecolors=faces, lw=0, antialiased=False))
        axes.set(xlim=(-reach_mm, reach_mm), ylim=(-reach_mm, reach_mm), facecolor="#e9ecf0")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 4, 5, 10]))


def _usual_distance_mm(centres_mm: Floats) -> float:
    if len(centres_mm) < 2:
        return 5.0
    return float(np.median(KDTree(centres_mm).query(centres_mm, k=2)[0][:, 1]))
