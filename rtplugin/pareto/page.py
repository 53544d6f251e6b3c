"""The page on which to slide over a surface: every plan's dose at every sample point, and on some planes."""

from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files

import numpy as np
from matplotlib import colormaps

from rtplugin.evaluation.assess import assess
from rtplugin.evaluation.assessment import Assessment
from rtplugin.methods.task import Task
from rtplugin.metrics.base import Metric
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.penalties import PointwisePenalty
from rtplugin.pareto.sandwich import Sandwich
from rtplugin.report.charts.look import Json
from rtplugin.report.charts.viewer import covering, ct_images, outlines
from rtplugin.report.colours import line_styles
from rtplugin.report.figures.scene import WASH_COLOURS, WASH_FROM_PERCENT, WASH_OPACITY, scene_of
from rtplugin.report.html import render
from rtplugin_converters.geometry import Floats, voxel_edges_mm

STEPS = 2**16 - 1  # between no dose and the highest in any plan
TABLE_POINTS, MOST_PLANES, MOST_DOSE_POINTS = 4097, 15, 128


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
            return own | {"kind": "pointwise", "table": _packed(metric.penalties(levels_gy), "<f8")}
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
    structures = [
        {
            "label": entry.curve_label,
            "colour": styles[entry.label].colour,
            "dashed": styles[entry.label].dashed,
            "volumes": _packed(entry.distribution.volumes_cc, "<f4"),
            "doses": [_steps(plan.structures[index].distribution.dose_gy, top_gy) for plan in plans],
        }
        for index, entry in enumerate(middle.structures)
    ]
    data = {
        "points": ((sandwich.values - sandwich.best) / sandwich.ranges).tolist(),
        "stepGy": top_gy / STEPS,
        "objectives": objectives,
        "checks": checks,
        "structures": structures,
        "view": _view(task, plans, middle),
    }
    script = files("rtplugin.pareto").joinpath("page.js").read_text(encoding="utf-8")
    facts = {"data": data, "error_bound": error_bound, "warnings": warnings}
    return render("rtplugin.pareto", "page.html.jinja", [script], **facts)


def _view(task: Task, plans: Sequence[Assessment], middle: Assessment) -> Json:
    """Some of the dose grid's own axial planes, one of them through the target."""
    scene, grid = scene_of(middle, task.case), middle.dose.grid
    columns, rows, planes = (covering(grid.axes_xyz[i], scene.box_mm[:, i]) for i in range(3))
    columns, rows = (
        slice(s.start, s.stop, -((s.start - s.stop) // MOST_DOSE_POINTS)) for s in (columns, rows)
    )
    centre = int(np.abs(grid.z_mm - scene.centre_mm[2]).argmin())
    step = -((planes.start - planes.stop) // MOST_PLANES)
    shown = np.union1d([centre], [k for k in range(planes.start, planes.stop) if (k - centre) % step == 0])
    shown, ct = shown.astype(int), scene.ct
    z_mm, top_gy = grid.z_mm[shown], max(float(plan.dose.values_zyx.max()) for plan in plans) or 1.0
    images: list[Json | None] = [None] * len(shown)
    if ct:
        images = list(ct_images(ct, np.abs(ct.grid.z_mm - z_mm[:, None]).argmin(axis=1), scene.box_mm))
    lines = {middle.structures.index(entry): outlines(slabs, z_mm) for entry, slabs in scene.anatomy.items()}
    x_mm, y_mm = voxel_edges_mm(grid.x_mm[columns]), voxel_edges_mm(grid.y_mm[rows])
    return {
        "box": scene.box_mm[:, :2].ravel().tolist(),
        "doseBox": [x_mm[0], y_mm[0], x_mm[-1], y_mm[-1]],
        "columns": len(x_mm) - 1,
        "stepGy": top_gy / STEPS,
        "colours": colormaps[WASH_COLOURS](np.arange(256), alpha=WASH_OPACITY, bytes=True).ravel().tolist(),
        "washFrom": WASH_FROM_PERCENT / 100,
        "first": shown.tolist().index(centre),
        "planes": [
            {
                "z": z,
                "image": image,
                "doses": [
                    _steps(plan.dose.values_zyx[plane, rows, columns].astype(float), top_gy) for plan in plans
                ],
                "lines": {index: line for index, each in lines.items() if (line := next(each))},
            }
            for plane, z, image in zip(shown, z_mm.tolist(), images, strict=True)
        ],
    }


def _steps(dose_gy: Floats, top_gy: float) -> str:
    return _packed(np.rint(dose_gy.clip(0, top_gy) * (STEPS / top_gy)), "<u2")


def _packed(values: Floats, dtype: str) -> str:
    return b64encode(values.astype(dtype).tobytes()).decode()
