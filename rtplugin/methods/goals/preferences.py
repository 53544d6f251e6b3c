"""What a planner wants of a dose beyond its goals: an even target, a steep fall-off and a smooth fluence."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from rtplugin.methods.goals.goal import Goal
from rtplugin.methods.goals.safeguards import rows_inside
from rtplugin.methods.task import Task
from rtplugin.methods.tie_break import mean_dose_outside_targets
from rtplugin.metrics.dose import DoseRows
from rtplugin.metrics.fluence import differences
from rtplugin.metrics.statistics import Max, Min
from rtplugin.model.regions import Region
from rtplugin.protocol.prescriptions import COVERAGE
from rtplugin.protocol.requests import Criterion
from rtplugin_converters.geometry import Floats, Integers, voxel_edges_mm
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_solver.functions.fuzzy import ExpectedExcess
from rtplugin_solver.functions.squares import Squares
from rtplugin_solver.linalg.packed import Sampled
from rtplugin_solver.problem import Hinges, Linear, Quadratic, Rows, Smooth, Term

# Beside a Gy of mean stray dose. A square is of a share of the highest prescription, times that.
ORGAN_COST = 0.2  # of a Gy in an organ that has a goal
UNEVEN_COST = 70.0  # of a target's distance from its aim
FALL_OFF_COST = 10.0  # of the excess over the fall-off, in a volume as large as the targets
# Of neighbouring weights that differ by a usual one; and where that costs MU.
ROUGH_COST, SWEPT_COST = 0.07, 12.0
# Of a target's shortfall from its floor, beside a Gy on a goal; and while goals are still to be met.
COLD_COST, EARLY_COLD_COST = 50.0, 0.3
FLOOR = 0.8  # of the isodose that is to cover it
STEEPEST = 0.17  # farther from its aim, the square goes on as a line, so that it cannot outweigh a goal
# A target of at most so many cc may be hot, up to this far below its upper goal. Its middle is drawn up.
STEREOTACTIC_CC, HOT_ROOM, DOME = 125.0, 0.1, 0.6
# The dose is to halve within so many mm plus this share of a lesion's radius, and to level out at a quarter.
HALVING_MM, HALVING_SHARE, FAR_LEVEL = 1.5, 0.35, 0.25
ENTRANCE = 1.5  # of the prescription: what all beams together give where they enter
FAR_MM, HOT, LEAST_REACH = 20.0, 1.07, 0.5  # from the targets; times their aim; of a point that has a floor
FAR_SCALE, COLD_SCALE, HOT_SCALE = 3.0, 1.0, 5.0  # so many Gy at such a point weigh as one of a later goal
FAR_TOP = 0.65  # of the prescription: the hottest point that far away costs nothing below this
IN_A_BEAM = 0.03  # of the highest dose of open fields
CLUSTER_MM, MOST_VOXELS = 6.0, 15_000  # the gap that parts lesions; and the voxels that the fall-off reads
LINEAR_COLD_COST, WARM = 10.0, 1.05  # where only linear costs serve


class SmoothPreferences:
    """They read voxels, not points. Without safeguards they only guide a search, and have no fall-off."""

    def __init__(self, task: Task, smooths: bool = True) -> None:
        self.task, self.whole, self.smooths = task, task.model.packed.whole(), smooths
        self.targets = sorted((r for r in task.regions if r.asked_gy), key=lambda r: (_aim_gy(r), r.label))
        self.top_gy = max(map(_aim_gy, self.targets))
        self.owners, self.volumes_cc = np.full(len(task.model.dosed), -1), np.zeros(len(task.model.dosed))
        for number, target in enumerate(self.targets):
            own_cc = target.rows.volumes_cc @ target.rows.matrix.operator
            is_inside = (own_cc > 0) & np.isin(task.model.dosed, rows_inside(target))
            is_own = is_inside if is_inside.any() else own_cc > 0
            self.owners[is_own], self.volumes_cc[is_own] = number, own_cc[is_own]
        self._background_gy = np.broadcast_to(
            task.model.others.background_gy, task.influence.factors.shape[0]
        )[task.model.dosed]
        self.shares = self.volumes_cc / (self.volumes_cc.sum() or 1.0)
        self.voxels = [np.flatnonzero(self.owners == number) for number in range(len(self.targets))]
        self.matrices = [self.whole[voxels] for voxels in self.voxels]

    def __call__(self, task: Task, weight: float, is_late: bool) -> list[Term]:
        top_gy, offsets_gy = self.top_gy, task.model.voxel_offsets
        terms: list[Term] = [Linear(weight * self._stray)]
        for target, voxels, matrix in zip(self.targets, self.voxels, self.matrices, strict=True):
            if not len(voxels):
                continue
            shares, aim_gy, side_gy = self.shares[voxels] / top_gy, _aim_gy(target), STEEPEST * top_gy
            heat_gy = _heat_gy(target) * task.protocol.safeguards
            band = aim_gy - side_gy, aim_gy, aim_gy, aim_gy + side_gy * (1 + heat_gy / (HOT_ROOM * aim_gy))
            uneven = ExpectedExcess(band, 4 * side_gy * shares)
            dome_gy = DOME * heat_gy * self._depths[voxels] if heat_gy else 0.0
            terms.append(
                Smooth(
                    matrix,
                    uneven,
                    weight * UNEVEN_COST,
                    offsets_gy[voxels] + self._background_gy[voxels] - dome_gy,
                )
            )
        for target, reach in zip(
            self.targets, self._reaches if task.protocol.safeguards else (), strict=False
        ):
            rows, cost = task.model.offset(target.rows), COLD_COST if is_late else EARLY_COLD_COST
            cold = Squares(0.0, np.inf, (rows.shares + rows.shares.mean()) / top_gy)  # the surface is light
            floors_gy = FLOOR * target.prescribed.isodose_gy * reach
            terms.append(Smooth(rows.matrix, cold, cost, rows.offset - floors_gy))
        if task.protocol.safeguards and len(self._fall_off[0]):
            outside, levels_gy, volumes = self._fall_off
            excess = Squares(-np.inf, 0.0, volumes / top_gy)
            terms.append(
                Smooth(self._outside, excess, weight * FALL_OFF_COST, offsets_gy[outside] - levels_gy)
            )
        return (
            [*terms, Quadratic(weight * self._roughness)] if self.smooths and self._roughness.nnz else terms
        )

    def extremes(self) -> list[Goal]:
        """The coldest and hottest points of the targets, and the hottest far from them, as goals for later.

        A hole or a streak has too little volume to count among the squares.
        """
        task, model = self.task, self.task.model
        hot_gy = HOT * max(_aim_gy(target) + _heat_gy(target) for target in self.targets)
        far_gy = max(_far_level(task), FAR_TOP) * max(
            t.prescribed.isodose_gy * t.course_share for t in self.targets
        )
        goals = [
            _later(
                "Far from the targets",
                model.rows(model.voxels(self._far())).with_fixed(0.0),
                Max(),
                far_gy,
                FAR_SCALE,
            )
        ]
        for target, reach in zip(self.targets, self._reaches, strict=True):
            own = target.rows.matrix.mixed(sparse.diags_array(1 / reach.clip(min=1e-9), format="csr"))
            rows = DoseRows(own[reach > LEAST_REACH], target.rows.volumes_cc[reach > LEAST_REACH])
            rows = rows.with_fixed((target.rows.fixed_gy + 0 * reach)[reach > LEAST_REACH])
            goals.append(_later(target.label, rows, Min(), FLOOR * target.prescribed.isodose_gy, COLD_SCALE))
            goals.append(_later(target.label, target.rows, Max(), hot_gy, HOT_SCALE))
        return [goal for goal in goals if len(goal.rows.volumes_cc)]

    def _far(self) -> Integers:
        model, points_mm = self.task.model, np.vstack([each.samples.points_mm for each in self.targets])
        is_lit = self._open_gy > IN_A_BEAM * self._open_gy.max()
        rows = model.dosed[is_lit & (_volumes_cc(self.task)[model.dosed] > 0)]
        tree = KDTree(points_mm, balanced_tree=False)
        return rows[
            np.isinf(
                tree.query(model.positions_mm(rows), distance_upper_bound=FAR_MM, workers=model.threads)[0]
            )
        ]

    @cached_property
    def _stray(self) -> Floats:
        organs = _organs(self.task)
        return mean_dose_outside_targets(self.task) + ORGAN_COST * sum(organ.rows.mean for organ in organs)

    @cached_property
    def _open_gy(self) -> Floats:
        return self.whole @ np.ones(self.task.columns)

    @cached_property
    def _reaches(self) -> list[Floats]:
        """Of each target's points. One that open fields give little, as at the skin, cannot get more."""
        doses_gy = [(t.rows.matrix.operator @ self._open_gy, t.rows.shares) for t in self.targets]
        return [(gy / (shares @ gy or 1.0)).clip(max=1) for gy, shares in doses_gy]

    @cached_property
    def _depths(self) -> Floats:
        """Of each target's voxels under its surface, from 0 to 1."""
        model, depths = self.task.model, np.zeros(len(self.owners))
        outside = KDTree(model.positions_mm(model.dosed[self._fall_off[0]]))
        for voxels in self.voxels if outside.n else ():
            depths_mm = outside.query(model.positions_mm(model.dosed[voxels]))[0]
            depths[voxels] = (depths_mm - depths_mm.min()) / (np.ptp(depths_mm) or 1.0) if len(voxels) else 0
        return depths

    @cached_property
    def _roughness(self) -> sparse.csr_array:
        steps = differences(self.task.case.beams, self.task.columns) * (self.shares @ self._open_gy)
        delivery = self.task.protocol.delivery
        cost = SWEPT_COST if delivery and delivery.technique != "vmat" else ROUGH_COST
        return sparse.csr_array(steps.T @ steps * (2 * cost / self.top_gy / max(steps.shape[0], 1)))

    @cached_property
    def _fall_off(self) -> tuple[Integers, Floats, Floats]:
        return fall_off(self.task, self.targets)

    @cached_property
    def _outside(self) -> Sampled:
        return self.whole[self._fall_off[0]]


def fall_off(task: Task, targets: Sequence[Region]) -> tuple[Integers, Floats, Floats]:
    """Some dosed voxels outside the targets, the dose that each should stay under, and the volume that each
    stands for, as a share of the targets'. Near the targets more are kept."""
    model, in_targets = task.model, np.concatenate([*map(rows_inside, targets)])
    volumes_cc = _volumes_cc(task)
    voxels = np.flatnonzero(~np.isin(model.dosed, in_targets) & (volumes_cc[model.dosed] > 0))
    points_mm, own_cc = model.positions_mm(model.dosed[voxels]), volumes_cc[model.dosed[voxels]]
    lesions = [(target, *lesion) for target in targets for lesion in _lesions(target)]
    few_mm = np.vstack([mm[:: len(mm) // 200 + 1] for _, mm, _ in lesions])
    away = KDTree(few_mm).query(points_mm, eps=0.5, workers=model.threads)[0] / max(mm for *_, mm in lesions)
    chances = own_cc / (1 + away) ** 2
    for _ in range(5):  # those that are certain leave more to the others
        chances = (chances * MOST_VOXELS / (chances.sum() or 1.0)).clip(max=1)
    is_kept = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
    levels_gy, far = np.zeros(is_kept.sum()), _far_level(task)
    for target, inside_mm, halving_mm in lesions:
        tree = KDTree(inside_mm, balanced_tree=False)
        distances = tree.query(points_mm[is_kept], eps=0.05, workers=model.threads)[0] / halving_mm
        falling = ((0.5 - FAR_LEVEL) / (1 - FAR_LEVEL)) ** distances
        levels_gy = np.maximum(
            levels_gy, target.prescribed.isodose_gy * target.course_share * (far + (1 - far) * falling)
        )
    whole_cc = max(volumes_cc[np.unique(in_targets)].sum(), *(target.volume_cc for target in targets))
    return voxels[is_kept], levels_gy, (own_cc / chances)[is_kept] / whole_cc


def _later(label: str, rows: DoseRows, metric: Max | Min, dose_gy: float, scale: float) -> Goal:
    asked = Criterion(metric.kind, metric, isinstance(metric, Max), dose_gy, scale)
    return Goal(label, asked, rows, role="later", is_index=True)


def _far_level(task: Task) -> float:
    """Few beams cannot enter with little dose. Opposed ones share their path."""
    axes = {(round(beam.gantry_deg or 0) % 180, beam.couch_deg) for beam in task.case.beams}
    has_angles = task.case.beams and all(beam.gantry_deg is not None for beam in task.case.beams)
    return float(np.clip(ENTRANCE / len(axes) if has_angles else 0, FAR_LEVEL, 1))


def _volumes_cc(task: Task) -> Floats:
    """Of each row of the matrix."""
    if task.influence.layout:
        samples = [sample_rows(structure, task.influence) for structure in task.case.structures]
        return np.max([each.volumes_cc @ each.operator for each in samples], axis=0)
    x_mm, y_mm, z_mm = (np.diff(voxel_edges_mm(axis)) for axis in task.influence.grid.axes_xyz)
    return np.einsum("k,j,i->kji", z_mm, y_mm, x_mm).ravel() / 1000


def halving_mm(volume_cc: float) -> float:
    return HALVING_MM + HALVING_SHARE * 10 * (3 * volume_cc / (4 * np.pi)) ** (1 / 3)


def _lesions(target: Region) -> list[tuple[Floats, float]]:
    """The points of each separate part, and the distance within which its dose is to halve."""
    points_mm = target.samples.points_mm
    cells = tuple(((points_mm - points_mm.min(axis=0)) // CLUSTER_MM).astype(int).T)
    is_filled = np.zeros(np.max(cells, axis=1) + 1, bool)
    is_filled[cells] = True
    labels = ndimage.label(is_filled, np.ones((3, 3, 3)))[0][cells]
    volumes_cc = np.bincount(labels, target.samples.volumes_cc)
    large = np.argsort(-volumes_cc)[:50]  # sparse points fall apart, and the largest parts stand for them
    labels[~np.isin(labels, large)] = large[0]
    return [(points_mm[labels == each], halving_mm(float(volumes_cc[each]))) for each in np.unique(labels)]


def linear_preferences(task: Task, weight: float = 1.0, is_late: bool = True) -> list[Linear | Hinges]:
    """For a last solve, which by the stray dose alone would use all the room that the goals leave."""
    costs: list[Linear | Hinges] = [Linear(mean_dose_outside_targets(task))]
    if not (task.protocol.safeguards and (targets := [each for each in task.regions if each.asked_gy])):
        return costs
    warm_gy = WARM * max(target.asked_gy for target in targets)
    costs += [Linear(ORGAN_COST * organ.rows.mean) for organ in _organs(task)]
    for target in targets:
        costs.append(Hinges(target.rows.beyond(-1, target.asked_gy), LINEAR_COLD_COST * target.rows.shares))
        costs.append(Hinges(target.rows.beyond(1, warm_gy), target.rows.shares))
    voxels, levels_gy, shares = fall_off(task, targets)
    excess = Rows(task.model.packed.whole()[voxels], 1, task.model.voxel_offsets[voxels] - levels_gy)
    return [*costs, Hinges(excess, shares)] if len(voxels) else costs


def _aim_gy(target: Region) -> float:
    """Its prescription, above the isodose that is to cover it, and at most halfway to an upper goal."""
    asked_gy, (dose_gy, isodose_gy, *_) = target.asked_gy, target.prescribed
    upper_gy = _upper_gy(target, (*target.request.goals, *target.request.limits))
    aim_gy = max(dose_gy, isodose_gy * 2 / (1 + COVERAGE))
    return max(min(aim_gy, (asked_gy + upper_gy) / 2), asked_gy)


def _heat_gy(target: Region) -> float:
    """By how much its goals let its centre pass the aim, which buys a steep edge."""
    aim_gy, upper_gy = _aim_gy(target), _upper_gy(target, target.request.goals)
    is_allowed = upper_gy < np.inf and target.volume_cc <= STEREOTACTIC_CC
    spots_gy = [c.bound for c in target.request.goals if c.metric.kind == "max" and not c.upper]
    return max(aim_gy, *spots_gy, upper_gy - HOT_ROOM * aim_gy if is_allowed else 0) - aim_gy


def _upper_gy(target: Region, criteria: Sequence[Criterion]) -> float:
    tails = [c.metric.tail(True, c.bound, target.volume_cc) for c in criteria if c.upper]
    return min((tail.dose_gy for tail in tails if tail), default=np.inf)


def _organs(task: Task) -> list[Region]:
    organs = [region for region in task.regions if region.request.goals and not region.is_target]
    return sorted(organs, key=lambda organ: organ.label)
