"""A weighted sum of objectives under hard limits."""

import numpy as np

from rtplugin.methods.goals.methods import within_counts
from rtplugin.methods.super_pixels import solve_with_super_pixels
from rtplugin.methods.task import Outcome, Task
from rtplugin_converters.geometry import Floats

ZERO = 1e-4  # of the largest weight


def weighted(task: Task) -> Outcome:
    details: dict[str, object] = {}
    if task.protocol.super_pixels:
        solution, details = solve_with_super_pixels(task, task.protocol.super_pixels)
    elif counted := [each for each in task.constraints if each.metric.is_dose_volume]:
        solution = within_counts(task, counted)
    else:
        solution = task.solve(task.problem([]))
    return Outcome(solution, details=details | (_figures(task, solution.x) if solution.feasible else {}))


def _figures(task: Task, x: Floats) -> dict[str, object]:
    """Those by which, with the objective, Volkov (2005) tells a vertex from an interior solution."""
    used = x > ZERO * x.max()
    figures: dict[str, object] = {
        "zero_beamlet_share": 1 - used.mean(),
        "mean_nonzero_weight": x[used].sum() / max(used.sum(), 1) / task.repeats,
    }
    planned = [region for region in task.regions if region.request.limits or region.request.objectives]
    if targets := [region for region in planned if region.is_target]:
        target = max(targets, key=lambda region: region.asked_gy)
        dose_gy = target.rows.at(x).dose_gy
        figures["total_dose_gy_cc"] = sum(r.rows.at(x).mean_gy * r.rows.volumes_cc.sum() for r in planned)
        figures["target_dose_gy"] = target.rows.shares @ dose_gy
        ends_gy = {c.metric.kind: c.bound for c in target.request.limits if c.metric.kind in ("min", "max")}
        if len(ends_gy) == 2:
            figures["target_deviation_gy"] = target.rows.shares @ np.abs(dose_gy - sum(ends_gy.values()) / 2)
    return figures
