"""The page on which to slide over a surface: every plan's dose at every sample point, and on the grid."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np

from rtplugin.evaluation.assess import HOT_MARGIN, LEAST_COLD_CC, RUNAWAY, assess, cold_floor_gy
from rtplugin.evaluation.assessment import Assessment
from rtplugin.methods.task import Task
from rtplugin.metrics.base import Metric
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.penalties import PointwisePenalty
from rtplugin.pareto.sandwich import Sandwich
from rtplugin.report.charts.dvh import dvh_frame
from rtplugin.report.charts.look import Json, chart_data, literal, stroke
from rtplugin.report.colours import line_styles
from rtplugin.report.content import Cell
from rtplugin.report.html import live_scripts, render
from rtplugin.report.scene import scene_of
from rtplugin.report.viewer.planes import packed, planes_data
from rtplugin_converters.geometry import Floats

STEPS = 2**16 - 1  # between no dose and the highest in any plan
TABLE_POINTS, DVH_PX = 4097, 225
MOST_VALUES = (
    3_500_000  # of all plans at all points. Beyond that, large structures with no criterion are thinned.
)


def render_page(
    task: Task, sandwich: Sandwich, fluences: Floats, error_bound: float, warnings: Sequence[str]
) -> str:
    def assessed(fluence: Floats) -> Assessment:
        return assess(task.case, task.influence, fluence * task.repeats, task.regions, advises=False)[0]

    plans, middle = list(map(assessed, fluences)), assessed(fluences.mean(axis=0))
    labels, styles = [entry.label for entry in middle.structures], line_styles(middle.structures)
    top_gy = max(entry.distribution.max_gy for plan in plans for entry in plan.structures) or 1.0

    def measured(structure: str, text: str, metric: Metric) -> Json:
        own: Json = {"structure": labels.index(structure), "text": text, "unit": metric.unit}
        levels_gy = np.linspace(0, top_gy, TABLE_POINTS)
        if isinstance(metric, Equivalent):
            own["equivalent"] = linear, square = metric.coefficients
            metric, levels_gy = metric.of, levels_gy * (linear + square * levels_gy)
        if isinstance(metric, PointwisePenalty):
            return own | {"kind": "pointwise", "table": packed(metric.penalties(levels_gy), "<f8")}
        return own | {"kind": metric.kind, "parameter": metric.parameter}

    objectives = [
        measured(cost.structure, cost.text, cost.metric) | {"sign": cost.sign, "best": best, "range": size}
        for cost, best, size in zip(task.costs, sandwich.best.tolist(), sandwich.ranges.tolist(), strict=True)
    ]
    checks = [
        measured(check.structure, check.criterion.text, check.criterion.metric)
        | {"sign": check.criterion.worse, "bound": check.criterion.bound, "isLimit": check in middle.limits}
        | ({"kind": "unknown"} if check.span or not check.decided else {})
        for check in (*middle.goals, *middle.limits)
    ]
    floors_gy = {region.label: cold_floor_gy(region.checked or region.request) for region in task.regions}
    judged = {each["structure"] for each in (*objectives, *checks)}
    counts = [len(entry.distribution.dose_gy) for entry in middle.structures]
    most = MOST_VALUES // len(plans) // len(counts) if len(plans) * sum(counts) > MOST_VALUES else max(counts)
    structures = []
    for index, entry in enumerate(middle.structures):
        volumes_cc = entry.distribution.volumes_cc
        kept = np.arange(counts[index])
        if counts[index] > most and index not in judged and not entry.target:
            kept = np.random.default_rng(0).choice(kept, most, p=volumes_cc / volumes_cc.sum())
            volumes_cc = np.full(most, volumes_cc.sum() / most)
        structures.append(
            {
                "label": entry.curve_label,
                "colour": styles[entry.label].colour,
                "dashed": styles[entry.label].dashed,
                "isTarget": entry.target,
                "floorGy": floors_gy.get(entry.label, 0.0),
                "volumes": packed(volumes_cc, "<f4"),
                "doses": [
                    _steps(plan.structures[index].distribution.dose_gy[kept], top_gy) for plan in plans
                ],
            }
        )
    traces = [
        {
            "meta": [index],
            "mode": "lines",
            "name": literal(entry.curve_label),
            "line": stroke(styles[entry.label], 2),
        }
        | {"hovertemplate": "<b>%{fullData.name}</b><br>%{y:.1f} % at or above %{x:.2f} Gy<extra></extra>"}
        for index, entry in enumerate(middle.structures)
    ]
    switches = [Cell(entry.curve_label, style=styles[entry.label]) for entry in middle.structures]
    asked_gy = max(region.asked_gy for region in task.regions)
    middle_gy = max(entry.distribution.max_gy for entry in middle.structures)
    data = {
        "points": ((sandwich.values - sandwich.best) / sandwich.ranges).tolist(),
        "stepGy": top_gy / STEPS,
        "objectives": objectives,
        "checks": checks,
        "structures": structures,
        "faults": {"hot": 1 + HOT_MARGIN, "runawayGy": RUNAWAY * asked_gy, "coldCc": LEAST_COLD_CC},
    }
    facts = {
        "chart": chart_data(traces, dvh_frame(min(top_gy, 1.3 * middle_gy), DVH_PX), switches),
        "planes": planes_data(scene_of(middle, task.case), [("Dose", [plan.dose for plan in plans])]),
        "error_bound": error_bound,
        "warnings": warnings,
    }
    scripts = [
        *live_scripts(),
        *(
            files("rtplugin.pareto").joinpath(name).read_text(encoding="utf-8")
            for name in ("mixes.js", "page.js")
        ),
    ]
    return render("rtplugin.pareto", "page.html.jinja", scripts, data=data, **facts)


def _steps(dose_gy: Floats, top_gy: float) -> str:
    return packed(np.rint(dose_gy.clip(0, top_gy) * (STEPS / top_gy)), "<u2")
