"""Direct aperture optimisation: the engine for goals, with the leaves and the MU as its variables."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from rtplugin.delivery.technique import Modulated
from rtplugin.methods.goals.preferences import ORGAN_COST
from rtplugin.methods.goals.pursuit import Beamlets
from rtplugin.methods.goals.step import Preferences
from rtplugin.methods.task import Bounded, Task
from rtplugin.metrics.base import Metric
from rtplugin.metrics.dose import Distribution, DoseRows
from rtplugin.metrics.statistics import TailMean
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_solver.functions.squares import Squares
from rtplugin_solver.problem import Limit, Quadratic, Smooth, Term

HIGH_DOSE = 0.9  # of the highest: where a problem names no target, this is one
FLASH_COST = 2.0  # among the preferences, of a flash that is shut, as a share of the highest dose
MOST_VOXELS = 15_000  # outside the targets, at which each step reads the dose


class Apertures(Beamlets):
    is_ideal, corrections, least_gain = False, 5, 0.02
    caution = 2.0  # as their final dose moves more between corrections
    # Soft penalties let the leaves travel far, and stiff ones make the goals hold.
    stiffness, stiffening = 0.3, 2.5

    def __init__(
        self, plan: Modulated, rounds: int, steps: int, final_gy: Callable[[Floats], Floats] | None
    ) -> None:
        self.plan, self.rounds, self.steps, self._final_gy = plan, rounds, steps, final_gy
        self._known: dict[Callable[[Floats], Floats], tuple[Floats, Floats]] = {}

    def weights(self, values: Floats) -> Floats:
        return self._remembered(self.plan.delivered, values)

    def scaled(self, values: Floats, factor: float) -> Floats:
        return self.plan.dimmed(values, factor)

    def has_final_dose(self, task: Task) -> bool:
        """Leaves have one even where the ideal fluence's matrix is exact."""
        return self._final_gy is not None

    def final_gy(self, task: Task, values: Floats) -> Floats:
        assert self._final_gy
        return self._remembered(self._final_gy, values)

    def parameters(self, values: Floats) -> Modulated:
        self.plan.move_to(values)
        return self.plan

    def _remembered(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        if function not in self._known or self._known[function][0] is not values:
            self._known[function] = values, function(values)
        return self._known[function][1]


def near_ideal(task: Task, ideal_gy: Floats) -> Preferences:
    """Squares of the change from the ideal dose: any in the targets, and a rise elsewhere."""
    packed = task.model.packed
    shares = np.zeros((2, packed.rows))
    for region in task.regions:
        shares[int(region.is_target)] += region.rows.shares @ region.rows.matrix.operator
    if not shares[1].any():
        shares[1] = ideal_gy >= HIGH_DOSE * ideal_gy.max()
    is_target = shares[1] > 0
    elsewhere = _thinned(~is_target * (shares[0] / max(shares[0].sum(), 1) + 1 / packed.rows))
    parts = [
        (packed.whole()[own], own, Squares(low, 0.0, weights[own]))
        for own, low, weights in [
            (is_target, 0.0, shares[1] / shares[1].sum()),
            (elsewhere > 0, -np.inf, ORGAN_COST * elsewhere),
        ]
        if own.any()
    ]

    def terms(now: Task, weight: float, is_late: bool) -> list[Term]:
        offsets_gy = now.model.voxel_offsets - ideal_gy
        return [Smooth(matrix, squares, weight, offsets_gy[own]) for matrix, own, squares in parts]

    return terms


def with_flash(preferences: Preferences, pairs: Integers, x: Floats, top_gy: float) -> Preferences:
    """Each of its beamlets is drawn to the one that it follows. `x` gives the usual weight of those."""
    weights = sparse.eye_array(len(x), format="csr")
    steps = weights[pairs[:, 0]] - weights[pairs[:, 1]]
    squares = sparse.csr_array(
        steps.T @ steps * (2 * FLASH_COST * top_gy / (np.sum(x[pairs[:, 1]] ** 2) or 1))
    )
    return lambda task, weight, is_late: [*preferences(task, weight, is_late), Quadratic(weight * squares)]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Pointwise(Metric):
    """A tail's mean, which is bounded by letting no point worsen by more than the tail may."""

    whole: TailMean
    levels_gy: Floats = field(repr=False)  # relative to the tail's mean

    def value(self, dose: Distribution) -> float:
        return self.whole.value(dose)

    def is_convex(self, held_down: bool) -> bool:
        return True

    def bounded(self, rows: DoseRows, sign: int, bound: float) -> list[Limit]:
        return [replace(rows.beyond(sign, bound), offset=sign * (rows.offset - bound - self.levels_gy))]


def without_hinges(bounded: Bounded, ideal_gy: Floats) -> Bounded:
    """Quasi-Newton steps cannot take those."""
    metric, rows = bounded.metric, bounded.rows
    if not (isinstance(metric, TailMean) and bounded.asked.is_convex):
        return bounded
    ideal = Distribution(rows.matrix.operator @ ideal_gy + rows.fixed_gy, rows.volumes_cc)
    signed = ideal if metric.side > 0 else ideal.negated()
    levels_gy = np.maximum(
        signed.dose_gy, signed.lowest_in_hottest(metric.parameter / 100 * signed.volume_cc)
    )
    pointwise = _Pointwise(whole=metric, levels_gy=metric.side * levels_gy - metric.value(ideal))
    return bounded.asking(replace(bounded.asked, metric=pointwise))


def _thinned(weights: Floats) -> Floats:
    """Light voxels give their weight to one of their neighbours, so that at most `MOST_VOXELS` have any."""
    if np.count_nonzero(weights) <= MOST_VOXELS:
        return weights
    least = weights.sum() / MOST_VOXELS
    return least * np.diff(weights.cumsum() // least, prepend=0)
