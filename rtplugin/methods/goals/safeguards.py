"""Ceilings on the dose, which a clinician takes for granted and a list of goals leaves unsaid."""

from collections.abc import Sequence

import numpy as np

from rtplugin.metrics.statistics import Max
from rtplugin.model.criteria import Constraint
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region
from rtplugin.protocol.prescriptions import COVERAGE
from rtplugin.protocol.requests import Criterion, StructureRequest
from rtplugin_converters.case import Scattered
from rtplugin_converters.geometry import Integers
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_converters.sampling.scattered import rows_of_others_inside

OUTSIDE, INSIDE = 1.07, 1.2  # the highest dose, as multiples of the highest prescription
IN_TARGETS, OUTSIDE_TARGETS = "In the targets", "Outside the targets"


def guarded_regions(
    model: PlanningModel, regions: Sequence[Region], rows: Integers
) -> list[tuple[Region, float]]:
    """These rows of the matrix, in parts that each have a Dmax. The first of each label has the lowest."""
    targets = [region for region in regions if region.asked_gy > 0]
    if not targets:
        return []
    top_gy, is_inside = max(map(_top_gy, targets)), np.zeros(model.influence.factors.shape[0], bool)
    for region in targets:
        is_inside[rows_inside(region)] = True
    # An upper goal allows so much, and a hot spot that is asked for needs it.
    goals = [g for region in targets for g in region.request.goals if g.metric.unit == "Gy"]
    upper_gy = [goal.bound for goal in goals if goal.upper or isinstance(goal.metric, Max)]
    ceilings_gy = np.where(
        is_inside, max([INSIDE * top_gy, *(OUTSIDE * gy for gy in upper_gy)]), OUTSIDE * top_gy
    )
    for region in regions:  # where its own Dmax allows more, the ceiling only backs that up
        own_gy = [
            c.bound
            for c in (*region.request.limits, *region.request.goals)
            if c.upper and c.metric.kind == "max"
        ]
        if own_gy:
            read = region.samples.operator.indices
            ceilings_gy[read[ceilings_gy[read] < min(own_gy)]] = OUTSIDE * min(own_gy)

    parts = []
    for label, members in [(IN_TARGETS, rows[is_inside[rows]]), (OUTSIDE_TARGETS, rows[~is_inside[rows]])]:
        for ceiling_gy in np.unique(ceilings_gy[members]).tolist():
            samples = model.voxels(members[ceilings_gy[members] == ceiling_gy])
            parts.append(
                (Region(label, targets[0].structure, StructureRequest(label), samples, model), ceiling_gy)
            )
    return parts


def dose_ceilings(model: PlanningModel, regions: Sequence[Region], warnings: list[str]) -> list[Constraint]:
    """On every voxel that can get dose."""
    ceilings = guarded_regions(model, regions, model.dosed)
    if lowest := {region.label: dose_gy for region, dose_gy in reversed(ceilings)}:
        held = " and ".join(f"{dose_gy:.4g} Gy {label.lower()}" for label, dose_gy in sorted(lowest.items()))
        unless = ", except where a Dmax allows more" if len(ceilings) > len(lowest) else ""
        warnings.append(f"Safeguards hold every voxel to {held}{unless}.")
    # Wherever a background is high, the new course may still add its own ceiling.
    course_gy = OUTSIDE * max((_top_gy(r) * r.course_share for r in regions if r.asked_gy), default=0.0)
    if ceilings and model.others.has_background:
        warnings[-1] += f" The new course may always add {course_gy:.4g} Gy to the background."
    return [
        Constraint(
            part.label,
            Criterion(f"Dmax <= {gy:.4g} Gy (a safeguard)", Max(), True, gy),
            part.rows.with_fixed(np.minimum(part.rows.fixed_gy, gy - course_gy))
            if model.others
            else part.rows,
        )
        for part, gy in ceilings
    ]


def rows_inside(target: Region) -> Integers:
    """The voxels whose centres lie in the whole structure: each of those is a sample by itself."""
    influence = target.model.influence
    operator = (sample_rows(target.structure, influence) if target.excluded else target.samples).operator
    own = operator.indices[operator.data > 1 - 1e-6]
    if isinstance(influence.layout, Scattered):
        return np.append(own, rows_of_others_inside(target.structure, influence.layout, ()))
    return own


def _top_gy(target: Region) -> float:
    """An isodose may stand for 95 % of a prescription that is not stated."""
    dose_gy, isodose_gy, is_stated, _ = target.prescribed
    return max(dose_gy, target.asked_gy, 0 if is_stated else isodose_gy / COVERAGE)
