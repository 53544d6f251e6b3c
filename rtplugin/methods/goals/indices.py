"""Goals on a target's indices, as dose-volume goals that suffice for them once the target is covered."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from rtplugin.methods.goals.preferences import halving_mm
from rtplugin.methods.task import Task
from rtplugin.metrics.dose import DoseRows
from rtplugin.metrics.dose_volume import CcAtDose, DoseAtPercent
from rtplugin.metrics.indices import R50, Gradient, Homogeneity, Index, PaddickConformity
from rtplugin.model.regions import Region
from rtplugin.protocol.requests import Criterion
from rtplugin_converters.sampling import Samples
from rtplugin_converters.sampling.interpolation import trilinear
from rtplugin_converters.sampling.rows import sample_rows

POINTS, REACH = 2**15, 2.5  # round a target; and how far, in distances within which the dose is to halve
TOUCHING_MM = 4.0  # between the points of two targets
CAUTION = 0.985  # of a volume, as the verdict samples it otherwise
BELOW = 1 / 6  # of the spread that a homogeneity goal allows: how far D98% may lie below the isodose


def index_goals(task: Task) -> Iterator[tuple[Region, Criterion, DoseRows]]:
    targets, around = [region for region in task.regions if region.asked_gy], cache(_around)
    for target in targets:
        dose_gy, isodose_gy, _, covered = target.prescribed
        for goal in (target.checked or target.request).goals:
            index, bound = goal.metric, goal.bound
            if isinstance(index, Homogeneity):
                low_gy = isodose_gy * (1 - BELOW * bound)
                for percent, is_upper, gy in (98, False, low_gy), (2, True, low_gy * (1 + bound)):
                    text = f"{goal.text}, as D{percent}% {'<=' if is_upper else '>='} {gy:.4g} Gy"
                    yield target, _as(goal, text, DoseAtPercent(percent), is_upper, gy), target.rows
            elif isinstance(index, Index) and not task.influence.layout:
                if isinstance(index, PaddickConformity):
                    level_gy, share = isodose_gy, covered**2 / max(bound, 0.01)
                elif not goal.upper:
                    continue
                elif isinstance(index, Gradient):
                    level_gy, share = isodose_gy / 2, bound * covered
                else:
                    level_gy, share = dose_gy / 2 if isinstance(index, R50) else isodose_gy, bound
                samples, nested_cc = around(target, tuple(targets))
                most_cc = CAUTION * share * nested_cc
                text = f"{goal.text}, as V{level_gy:.4g}Gy <= {most_cc:.4g} cc round it"
                yield target, _as(goal, text, CcAtDose(level_gy), True, most_cc), task.model.rows(samples)


def _as(goal: Criterion, text: str, metric: DoseAtPercent | CcAtDose, upper: bool, bound: float) -> Criterion:
    return replace(goal, text=text, metric=metric, upper=upper, bound=bound, sufficient=bound, variation=None)


def _around(target: Region, targets: tuple[Region, ...]) -> tuple[Samples, float]:
    """Even points in and near it, and no nearer to another lesion; and its volume with its boosts."""
    from scipy.stats import qmc  # which is slow to import

    influence, tree = target.model.influence, KDTree(target.samples.points_mm)
    reach_mm, dose_gy = REACH * halving_mm(target.volume_cc), target.prescribed.dose_gy
    apart = [
        other
        for other in targets
        if tree.query(other.samples.points_mm, eps=0.1, distance_upper_bound=reach_mm)[0].min() > TOUCHING_MM
    ]
    boosts = [
        other.structure for other in targets if other not in apart and other.prescribed.dose_gy > dose_gy
    ]
    parts = [sample_rows(each, influence, boosts[:index]) for index, each in enumerate(boosts)]
    parts.append(
        sample_rows(target.structure, influence, [*target.excluded, *boosts]) if boosts else target.samples
    )
    own_mm, nested_cc = np.vstack([p.points_mm for p in parts]), sum(p.volumes_cc.sum() for p in parts)
    low_mm, high_mm = own_mm.min(axis=0) - reach_mm, own_mm.max(axis=0) + reach_mm
    few = min(8, max(1, round(np.prod(high_mm - low_mm) / 1000 / nested_cc / 20)))
    points_mm = qmc.scale(qmc.Halton(3, scramble=False).random(few * POINTS), low_mm, high_mm)
    each_cc = np.prod(high_mm - low_mm) / 1000 / len(points_mm)
    away_mm = KDTree(own_mm).query(points_mm, eps=0.1, distance_upper_bound=reach_mm)[0]
    for other in apart:
        if other.prescribed.dose_gy >= dose_gy / 2:
            away_mm[KDTree(other.samples.points_mm).query(points_mm, eps=0.1)[0] < away_mm] = np.inf
    points_mm = points_mm[np.isfinite(away_mm)]
    operator = trilinear(influence.grid, points_mm)
    return Samples(operator, np.full(len(points_mm), each_cc), points_mm, 0.0), float(nested_cc)
