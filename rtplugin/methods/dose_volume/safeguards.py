"""What a clinician takes for granted, and a list of goals leaves unsaid."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rtplugin.methods.task import Task
from rtplugin.methods.tie_break import mean_dose_outside_targets
from rtplugin.metrics.fluence import differences
from rtplugin.metrics.statistics import Max
from rtplugin.model.criteria import Constraint
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region
from rtplugin.protocol.requests import Criterion, StructureRequest
from rtplugin_converters.case import Scattered
from rtplugin_converters.geometry import Integers
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_converters.sampling.scattered import rows_of_others_inside
from rtplugin_solver.functions.fuzzy import ExpectedExcess
from rtplugin_solver.problem import Hinges, Linear, Quadratic, Rows, Smooth, Term

OUTSIDE, INSIDE = 1.07, 1.2  # the highest dose, as multiples of the highest prescription
COVERAGE, MOST_PERCENT, NEARLY_ALL_PERCENT = 0.95, 90, 98  # most of a target is asked to get 95 % (ICRU 50)
ENOUGH_GY = 0.1  # goals that are met by this much are pushed no further
TYPICAL_MISS_GY = 10.0
WARM = 1.05  # times the highest dose asked for: a target is overdosed from here on
# Beside a Gy of mean stray dose: a Gy missing from a target, a Gy too much in it, and a Gy in an organ.
COLD_COST, HOT_COST, ORGAN_COST = 10.0, 1.0, 0.2
# Likewise: a squared Gy off a target's aim, and neighbouring weights that differ by a usual weight.
UNEVEN_COST, ROUGH_COST = 1.0, 5.0
STEEPEST_GY = 12.0  # farther off, the square goes on as a line, so that it cannot outweigh a goal
IN_TARGETS, OUTSIDE_TARGETS = "In the targets", "Outside the targets"


def prescription_gy(request: StructureRequest) -> float:
    """The highest prescription that a target's lower bounds may stand for."""
    covering = [c for c in (*request.goals, *request.limits) if _percent_covered(c) >= MOST_PERCENT]
    return max(
        [
            request.asked_gy,
            *(c.prescription_gy or request.prescription_gy or _dose_gy(c) / COVERAGE for c in covering),
        ]
    )


def aim_gy(request: StructureRequest) -> float:
    """The dose to draw a target to. A D95 is often the prescription itself, so it counts half."""
    criteria, asked_gy = (*request.goals, *request.limits), request.asked_gy
    is_known = request.prescription_gy or any(_percent_covered(c) >= NEARLY_ALL_PERCENT for c in criteria)
    share = 1.0 if is_known else 0.5
    halfway_gy = [(asked_gy + c.bound) / 2 for c in criteria if c.upper and c.metric.unit == "Gy"]
    return max(min([asked_gy + share * (prescription_gy(request) - asked_gy), *halfway_gy]), asked_gy)


def guarded_regions(
    model: PlanningModel, regions: Sequence[Region], rows: Integers
) -> list[tuple[Region, float]]:
    """These rows of the matrix, in parts that each have a Dmax. The first of each label has the lowest."""
    targets = [region for region in regions if region.asked_gy > 0]
    if not targets:
        return []
    top_gy, height = (
        max(prescription_gy(region.request) for region in targets),
        model.influence.factors.shape[0],
    )
    is_inside = np.zeros(height, bool)
    for region in targets:
        is_inside[_rows_inside(region)] = True
    upper_gy = [g.bound for r in targets for g in r.request.goals if g.upper and g.metric.unit == "Gy"]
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


def dose_ceilings(task: Task) -> list[Constraint]:
    """On every voxel that can get dose."""
    ceilings = guarded_regions(task.model, task.regions, task.model.dosed)
    if lowest := {region.label: dose_gy for region, dose_gy in reversed(ceilings)}:
        held = " and ".join(f"{dose_gy:.4g} Gy {label.lower()}" for label, dose_gy in sorted(lowest.items()))
        unless = ", except where a Dmax allows more" if len(ceilings) > len(lowest) else ""
        task.warnings.append(f"Safeguards hold every voxel to {held}{unless}.")
    return [
        Constraint(part.label, Criterion(f"Dmax <= {gy:.4g} Gy (a safeguard)", Max(), True, gy), part.rows)
        for part, gy in ceilings
    ]


def linear_preferences(task: Task) -> list[Hinges]:
    """Costs for the tie-break, which by itself would use all the room that the goals leave.

    It would starve the part of a target that they give up, overdose the rest, and fill organs to their goals.
    """
    warm_gy = WARM * max(region.asked_gy for region in task.regions)
    costs = [Hinges(Rows(organ.rows.averaged().matrix), np.array([ORGAN_COST])) for organ in _organs(task)]
    for region in task.regions:
        if region.asked_gy > 0:
            rows = region.rows
            costs.append(Hinges(rows.beyond(-1, region.asked_gy), COLD_COST * rows.shares))
            costs.append(Hinges(rows.beyond(1, warm_gy), HOT_COST * rows.shares))
    return costs


def smooth_preferences(task: Task, weight: float) -> list[Term]:
    """The same preferences as smooth costs, and a smooth fluence. They read voxels, not points."""
    packed = task.model.packed
    volumes_cc, aims_gy = np.zeros((2, packed.rows))
    for region in sorted((r for r in task.regions if r.asked_gy > 0), key=lambda r: aim_gy(r.request)):
        own_cc = region.rows.volumes_cc @ region.rows.matrix.operator
        aims_gy[(own_cc > 0) & (2 * own_cc >= volumes_cc)] = aim_gy(region.request)
        volumes_cc = np.maximum(volumes_cc, own_cc)
    voxels = np.flatnonzero(volumes_cc)
    costs = mean_dose_outside_targets(task) + ORGAN_COST * sum(organ.rows.mean for organ in _organs(task))
    if not len(voxels):
        return [Linear(weight * costs)]
    matrix, shares, top_gy = packed.whole()[voxels], volumes_cc[voxels] / volumes_cc.sum(), aims_gy.max()
    squares = ExpectedExcess(
        (top_gy - STEEPEST_GY, top_gy, top_gy, top_gy + STEEPEST_GY), 4 * STEEPEST_GY * shares
    )
    uneven = Smooth(
        matrix, squares, weight * UNEVEN_COST, top_gy + (task.model.voxel_offsets - aims_gy)[voxels]
    )
    steps = differences(task.case.beams, task.columns) * matrix.transposed_times(shares).sum() / top_gy
    rough = sparse.csr_array(steps.T @ steps * (2 * weight * ROUGH_COST / max(steps.shape[0], 1)))
    return [Linear(weight * costs), uneven, *([Quadratic(rough)] if rough.nnz else [])]


def _organs(task: Task) -> list[Region]:
    return [region for region in task.regions if region.request.goals and not region.is_target]


def _rows_inside(target: Region) -> Integers:
    """The voxels whose centres lie in the whole structure: each of those is a sample by itself."""
    influence = target.model.influence
    operator = (sample_rows(target.structure, influence) if target.excluded else target.samples).operator
    own = operator.indices[operator.data > 1 - 1e-6]
    if isinstance(influence.layout, Scattered):
        return np.append(own, rows_of_others_inside(target.structure, influence.layout, ()))
    return own


def _percent_covered(criterion: Criterion) -> float:
    """By a lower bound. One in cc counts for nothing, as it does not say how large the target is."""
    point = criterion.metric.on_histogram(criterion.bound, np.inf)
    return round(100 * point[1], 9) if point and not criterion.upper else 0.0


def _dose_gy(criterion: Criterion) -> float:
    return criterion.bound if criterion.metric.unit == "Gy" else criterion.metric.parameter
