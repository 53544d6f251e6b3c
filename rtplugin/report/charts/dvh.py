"""The dose-volume histogram, to be read under the pointer."""

from collections.abc import Iterator, Mapping

import numpy as np

from rtplugin.evaluation.assessment import Assessment, StructureDose
from rtplugin.evaluation.dvh import dose_levels_gy, least_percent, levels_past
from rtplugin.metrics.dose import Distribution
from rtplugin.report.charts.look import Json, axis, chart_data, layout, literal, stroke
from rtplugin.report.checks import amount
from rtplugin.report.content import Cell, LineStyle, Live
from rtplugin.report.figures.dvh import Marker, markers_of
from rtplugin_converters.geometry import Floats

_TRIANGLES = {"<": "triangle-left", ">": "triangle-right", "^": "triangle-up", "v": "triangle-down"}
_DASHES = {
    "solid": "solid",
    "dash": "dashed",
    "dot": "dotted",
    "dashdot": "dash and dot",
    "longdash": "long dashes",
    "longdashdot": "long dash and dot",
}
_HINT = "Point at a curve or a triangle to read it. Drag to zoom, and double-click to zoom out."


def dvh_chart(assessment: Assessment, styles: Mapping[str, LineStyle]) -> Live:
    levels_gy = dose_levels_gy(assessment, bands=True)
    markers = markers_of(assessment, levels_gy[-1])
    traces = [
        trace | {"meta": [index], "name": literal(entry.curve_label)}
        for index, entry in enumerate(assessment.structures)
        for trace in (
            *_curves(entry, levels_gy, styles[entry.label]),
            *(_triangle(m, styles[entry.label]) for m in markers if m.check.structure == entry.label),
        )
    ]
    right_gy = max([levels_gy[-1], *(marker.dose_gy for marker in markers)])
    switches = [Cell(entry.curve_label, style=styles[entry.label]) for entry in assessment.structures]
    return Live("chart", chart_data(traces, dvh_frame(right_gy), switches), _HINT)


def overlay_chart(plans: Mapping[str, Mapping[str, Distribution]], styles: Mapping[str, LineStyle]) -> Live:
    """By each plan's letter, then by label. A structure has a colour, and a plan a kind of line."""
    levels_gy = levels_past(dose.max_gy for doses in plans.values() for dose in doses.values())
    traces = [
        _curve(doses[label], levels_gy)
        | {"meta": [number, index], "name": literal(f"{label}, plan {letter}")}
        | {"line": {"color": style.colour, "width": 2, "dash": dash}}
        for number, ((letter, doses), dash) in enumerate(zip(plans.items(), _DASHES, strict=False))
        for index, (label, style) in enumerate(styles.items(), len(plans))
        if label in doses
    ]
    switches = [
        Cell(f"Plan {letter} ({words})") for letter, words in zip(plans, _DASHES.values(), strict=False)
    ]
    switches += [Cell(label, style=LineStyle(style.colour)) for label, style in styles.items()]
    return Live("chart", chart_data(traces, dvh_frame(levels_gy[-1]), switches, len(plans)), _HINT)


def dvh_frame(right_gy: float, height_px: int = 440) -> Json:
    return layout(
        height_px, 12, xaxis=axis("Dose (Gy)", 0, 1.04 * right_gy), yaxis=axis("Volume (%)", 0, 103)
    )


def _curves(entry: StructureDose, levels_gy: Floats, style: LineStyle) -> Iterator[Json]:
    line = {"mode": "lines", "x0": 0, "dx": float(levels_gy[1])}
    if entry.band:
        low, high = (least_percent(edge, levels_gy).round(2).tolist() for edge in entry.band)
        edge = line | {"line": {"width": 0}, "hoverinfo": "skip"}
        yield edge | {"y": low}
        yield edge | {"y": high, "fill": "tonexty", "fillcolor": f"{style.colour}40"}
    yield _curve(entry.distribution, levels_gy) | {"line": stroke(style, 3 if entry.target else 2)}


def _curve(dose: Distribution, levels_gy: Floats) -> Json:
    percent = least_percent(dose, levels_gy)
    percent = percent[: (percent > 0).sum() + 1]
    return {
        "mode": "lines",
        "x0": 0,
        "dx": float(levels_gy[1]),
        "y": percent.round(6).tolist(),
        "customdata": np.round(percent / 100 * dose.volume_cc, 6).tolist(),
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
