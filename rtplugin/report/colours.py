"""One style per structure, the same in every table and picture."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from rtplugin.evaluation.assessment import StructureDose
from rtplugin.report.content import LineStyle

_PALETTE = ("#d62728", "#1f77b4", "#2ca02c", "#9467bd", "#ff7f0e", "#17becf", "#8c564b", "#e377c2", "#7f7f7f")
_LUMA = (0.299, 0.587, 0.114)
_LIGHTEST = 0.62  # yellow and white contours would vanish on paper
_LEAST_DISTANCE = 0.2  # in the unit RGB cube


def line_styles(entries: Sequence[StructureDose]) -> dict[str, LineStyle]:
    """By label. A structure keeps its own colour unless another is too like it; a part of one is dashed."""
    colours: dict[str, str] = {}
    for entry in entries:
        if entry.structure.colour_rgb:
            rgb = np.array(entry.structure.colour_rgb) / 255
            colour = to_hex(tuple(rgb * _LIGHTEST / max(rgb @ _LUMA, _LIGHTEST)))
            if _is_new(colour, colours.values()):
                colours[entry.structure.name] = colour
    spare = spare_colours(list(colours.values()))
    for entry in sorted(entries, key=lambda entry: not entry.target):
        if entry.structure.name not in colours:
            colours[entry.structure.name] = next(spare)
    return {entry.label: LineStyle(colours[entry.structure.name], not entry.whole) for entry in entries}


def spare_colours(taken: Sequence[str]) -> Iterator[str]:
    palette = [*_PALETTE, *(to_hex(colormaps["tab20b"](index * 7 % 20)) for index in range(20))]
    return cycle([colour for colour in palette if _is_new(colour, taken)] or palette)


def _is_new(colour: str, taken: Iterable[str]) -> bool:
    return all(math.dist(to_rgb(colour), to_rgb(other)) >= _LEAST_DISTANCE for other in taken)
