"""The dose-volume histogram, with a marker for each goal and limit that is a point on it."""

from collections.abc import Mapping
from dataclasses import dataclass

from rtplugin.evaluation.assessment import Assessment, Check
from rtplugin.evaluation.dvh import dose_levels_gy, least_percent
from rtplugin.protocol.requests import Criterion
from rtplugin.report.content import LineStyle
from rtplugin.report.figures.canvas import Pixels, add_axes, new_figure, pixels_of

_FAR_BEYOND = 1.5  # times the maximum dose: so slack a bound would only squeeze the curves


@dataclass(frozen=True)
class Marker:
    check: Check
    dose_gy: float
    percent: float
    symbol: str


def draw_dvh(assessment: Assessment, styles: Mapping[str, LineStyle]) -> Pixels:
    figure = new_figure(3.3)
    axes = add_axes(figure, (0.5, 0.4, 6.4, 2.83), grid=True)
    levels_gy = dose_levels_gy(assessment, bands=True)
    for entry in assessment.structures:
        style, percent = styles[entry.label], least_percent(entry.distribution, levels_gy)
        if entry.band:
            low, high = (least_percent(edge, levels_gy) for edge in entry.band)
            axes.fill_between(levels_gy, low, high, color=style.colour, alpha=0.25, lw=0)
        shown = slice((percent > 0).sum() + 1)
        width = 1.8 if entry.target else 1.3
        axes.plot(levels_gy[shown], percent[shown], style.line, color=style.colour, lw=width)
    markers = markers_of(assessment, levels_gy[-1])
    for marker in markers:
        colour = styles[marker.check.structure].colour
        (point,) = axes.plot(marker.dose_gy, marker.percent, marker.symbol, color=colour, ms=6, mew=1.1)
        point.set(mfc=colour if marker.check.met else "white", zorder=3, clip_on=False)
    right_gy = max([levels_gy[-1], *(marker.dose_gy for marker in markers)])
    axes.set(xlim=(0, 1.04 * right_gy), ylim=(0, 103), xlabel="Dose (Gy)", ylabel="Volume (%)")
    return pixels_of(figure)


def markers_of(assessment: Assessment, max_gy: float) -> list[Marker]:
    volumes_cc = {entry.label: entry.distribution.volume_cc for entry in assessment.structures}
    markers = [
        Marker(check, *place)
        for check in assessment.goals + assessment.limits
        if check.structure in volumes_cc
        and (place := marker_of(check.criterion, volumes_cc[check.structure]))
    ]
    return [marker for marker in markers if not marker.check.met or marker.dose_gy <= _FAR_BEYOND * max_gy]


def marker_of(criterion: Criterion, volume_cc: float) -> tuple[float, float, str] | None:
    """Gy, percent and a triangle that points to the allowed side. A mean has no place on the curve."""
    if (point := criterion.metric.on_histogram(criterion.bound, volume_cc)) is None:
        return None
    sideways, upright = ("<", "v") if criterion.upper else (">", "^")
    return point[0], min(max(100 * point[1], 0), 100), sideways if criterion.metric.unit == "Gy" else upright
