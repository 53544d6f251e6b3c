"""The three fuzzy models of Lodwick and Bachman (2005). Huaccha Neyra (2021) takes up `surprise`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.tie_break import finished, tighter
from rtplugin.model.criteria import Constraint, prescription_ends
from rtplugin.model.regions import Region
from rtplugin.protocol.requests import Prescription
from rtplugin_converters.geometry import Floats
from rtplugin_solver.functions.fuzzy import ExpectedExcess, Surprise
from rtplugin_solver.problem import Linear, Problem, Rows, Scalar, Smooth


def surprise(task: Task) -> Outcome:
    terms = []
    for region, dose in _prescribed(task):
        offset, weights = _without_unreached(task, region, dose), _weights(task, region)
        if offset.any():
            weights[-1] = 0
            weights /= 1.0 if task.protocol.voxel_sum else weights.sum() or 1.0
        terms.append(
            Smooth(
                region.rows.matrix,
                Surprise(dose, weights),
                region.request.weight,
                offset + region.rows.offset,
            )
        )
    return Outcome(task.solve(task.problem(terms)), _outer_ends(task))


def possibilistic(task: Task) -> Outcome:
    terms = [
        Smooth(
            region.rows.matrix,
            ExpectedExcess(dose, _weights(task, region)),
            region.request.weight,
            region.rows.offset,
        )
        for region, dose in _prescribed(task)
    ]
    return Outcome(task.solve(task.problem(terms)))


def flexible(task: Task) -> Outcome:
    parts = [(region, dose, _without_unreached(task, region, dose)) for region, dose in _prescribed(task)]

    def problem(alpha: Scalar) -> Problem:
        sides = [
            Rows(region.rows.matrix, sign, sign * (offset + region.rows.offset - end), {alpha: width})
            for region, (a, b, c, e), offset in parts
            for sign, end, width in [(-1, a, b - a), (1, e, e - c)]
            if width > 0
        ]
        return task.problem([Linear(scalars={alpha: -1.0})], sides, negligible=1.0)

    # Left free below, alpha makes any start feasible; its bound seldom binds.
    for lower in (-np.inf, 0.0):
        alpha = Scalar(0.5, lower, 1.0)
        stated = problem(alpha)
        solution = task.solve(stated, tighter(task))
        if solution.status != "optimal" or solution.scalars[alpha] >= 0:
            break
    if solution.feasible and solution.scalars[alpha] < -task.settings.feasibility:
        solution = solution.disowned()
    outcome = finished(task, stated, solution)
    details = {"alpha": outcome.solution.scalars[alpha]} if outcome.solution.feasible else {}
    return replace(outcome, implied=_outer_ends(task), details=details)


def _prescribed(task: Task) -> Iterator[tuple[Region, Prescription]]:
    for region in task.regions:
        if dose := region.request.dose:
            if dose.lowest == 0 < dose.low:
                task.warnings.append(
                    f"The prescription of {region.label} rewards dose up to {dose.low:g} Gy. For an organ, "
                    f"write [0, 0, {dose.high:g}, {dose.highest:g}]."
                )
            yield region, dose


def _weights(task: Task, region: Region) -> Floats:
    return region.rows.volumes_cc / region.voxel_cc if task.protocol.voxel_sum else region.rows.shares


def _without_unreached(task: Task, region: Region, dose: Prescription) -> Floats:
    """An offset that makes the points which no beamlet reaches acceptable, if zero is the support's end."""
    offset = np.zeros(len(region.rows.volumes_cc))
    if dose.lowest == 0 < dose.low and region.rows.unreached_cc:
        task.warnings.append(
            f"No beamlet reaches {region.rows.unreached_cc:,.4g} cc of {region.label}. That part is left "
            "out, as its dose of zero would be unacceptable."
        )
        offset[-1] = dose.low
    return offset


def _outer_ends(task: Task) -> list[Constraint]:
    return [end for region in task.regions for end in prescription_ends(region, vertical=False)]
