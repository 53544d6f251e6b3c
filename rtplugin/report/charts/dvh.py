"""The dose-volume histogram, to be read under the pointer."""

from collections.abc import Iterator, Mapping

import numpy as np

from rtplugin.evaluation.assessment import Assessment, StructureDose
from rtplugin.evaluation.dvh import dose_levels_gy, least_percent
from rtplugin.report.charts.look import Json, axis, layout, literal, stroke
from rtplugin.report.checks import amount
from rtplugin.report.content import Cell, Chart, LineStyle
from rtplugin.report.figures.dvh import Marker, markers_of
from rtplugin_converters.geometry import Floats

_TRIANGLES = {"<": "triangle-left", ">": "triangle-right", "^": "triangle-up", "v": "triangle-down"}
_HINT = "Point at a curve or a triangle to read it. Drag to zoom, and double-click to zoom out."


def dvh_chart(assessment: Assessment, styles: Mapping[str, LineStyle]) -> Chart:
    levels_gy = dose_levels_gy(assessment, bands=True)
    markers = markers_of(assessment, levels_gy[-1])
    traces = [
        trace | {"legendgroup": str(index), "name": literal(entry.curve_label)}
        for index, entry in enumerate(assessment.structures)
        for trace in (
            *_curves(entry, levels_gy, styles[entry.label]),
            *(_triangle(m, styles[entry.label]) for m in markers if m.check.structure == entry.label),
        )
    ]
    right_gy = max([levels_gy[-1], *(marker.dose_gy for marker in markers)])
    frame = layout(440, 12, xaxis=axis("Dose (Gy)", 0, 1.04 * right_gy), yaxis=axis("Volume (%)", 0, 103))
    switches = [Cell(entry.curve_label, style=styles[entry.label]) for entry in assessment.structures]
    return Chart({"data": traces, "layout": frame}, switches, _HINT)


def _curves(entry: StructureDose, levels_gy: Floats, style: LineStyle) -> Iterator[Json]:
    line = {"mode": "lines", "x0": 0, "dx": float(levels_gy[1])}
    if entry.band:
        low, high = (least_percent(edge, levels_gy).round(2).tolist() for edge in entry.band)
        edge = line | {"line": {"width": 0}, "hoverinfo": "skip"}
        yield edge | {"y": low}
        yield edge | {"y": high, "fill": "tonexty", "fillcolor": f"{style.colour}40"}
    percent = least_percent(entry.distribution, levels_gy)
    percent = percent[: (percent > 0).sum() + 1]
    yield line | {
        "y": percent.round(6).tolist(),
        "customdata": np.round(percent / 100 * entry.distribution.volume_cc, 6).tolist(),
        "line": stroke(style, 3 if entry.target else 2),
        "hovertemplate": "<b>%{fullData.name}</b><br>%{y:.2f} % (%{customdata:.2f} cc) "
        "at or above %{x:.6~g} Gy<extra></extra>",
    }


def _triangle(marker: Marker, style: LineStyle) -> Json:
    check = marker.check
    reached = f"reached {amount(check, check.value)}"
    if check.worst is not None:
        reached += f", worst case {amount(check, check.worst)}"
    return {
        "mode": "markers",
        "x": [float(marker.dose_gy)],
        "y": [float(marker.percent)],
        "text": [f"{literal(check.criterion.text)}<br>{'Met' if check.met else 'Not met'}: {reached}"],
        "marker": {
            "symbol": _TRIANGLES[marker.symbol],
            "size": 12,
            "color": style.colour if check.met else "white",
            "line": {"color": style.colour, "width": 1.5},
        },
        "cliponaxis": False,
        "hovertemplate": "<b>%{fullData.name}</b><br>%{text}<extra></extra>",
    }
