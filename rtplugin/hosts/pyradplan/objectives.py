"""What each of pyRadPlan's objectives means, as a stored term in one scenario."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyRadPlan.optimization import objectives as host

from rtplugin_converters.stored import StoredMatrix, StoredTerm, TermKind

LINEAR = ("mean_deviation", "geud")  # all other kinds grow with the square of the dose


def meaning(objective: host.Objective, count: int) -> tuple[TermKind, tuple[float, ...]] | None:
    """On so many voxels. By exact class: a subclass may compute something else."""
    match type(objective):
        case host.SquaredDeviation:
            return "squared_deviation", (objective.d_ref,)
        case host.SquaredOverdosing:
            return "squared_overdose", (objective.d_max,)
        case host.SquaredUnderdosing:
            return "squared_underdose", (objective.d_min,)
        case host.SquaredMimicking | host.Variance:
            return "squared_deviation", (0.0,)  # of the dose less its reference, or less its expectation
        case host.MeanDose if objective.f_diff == "linear":
            return "mean_deviation", (objective.d_ref,)
        case host.MeanDose:
            return "squared_mean_deviation", (objective.d_ref,)
        case host.MaxDVH:
            return "max_dvh", (objective.d, objective.v_max, _hottest(objective.v_max, count, math.floor))
        case host.MinDVH:
            return "min_dvh", (objective.d, objective.v_min, _hottest(objective.v_min, count, math.ceil))
        # pyRadPlan raises the dose to 1/k, where matRad raises it to k.
        case host.EUD if objective.f_diff == "quadratic" and objective.k:
            return "squared_geud_deviation", (objective.eud_ref, 1 / objective.k)
        case host.EUD if objective.eud_ref == 0 and 0 < objective.k <= 1:
            return "geud", (1 / objective.k,)
    return None


def stored_term(objective: host.Objective, rows: StoredMatrix, course_gy: float, share: float) -> StoredTerm:
    """It has `share` times the objective's value. One Gy of the objective is `course_gy` of the rows."""
    count = rows.matrix.shape[0]
    found = meaning(objective, count)
    assert found is not None
    kind, parameters = found
    if kind != "geud":
        parameters = (parameters[0] * course_gy, *parameters[1:])
    if type(objective) is host.SquaredMimicking:
        # Its gradient at zero dose is -2 reference / voxels: the one public view of the resampled reference.
        rows = replace(rows, offset=objective.compute_gradient(np.zeros(count)) * count / 2 * course_gy)
    weight = share * objective.priority / course_gy ** (1 if kind in LINEAR else 2)
    return StoredTerm(rows.name, kind, rows, parameters, weight=weight)


def _hottest(percent: float, count: int, inwards: Callable[[float], int]) -> float:
    """The percentage that ends in the last voxel that the host counts. It interpolates its quantile."""
    return 100 * (count - inwards((1 - percent / 100) * (count - 1)) - 0.5) / count
