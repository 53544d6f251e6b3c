"""A goal as a limit that a miss relaxes, and the points that it may exclude."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from rtplugin.evaluation.assess import is_met
from rtplugin.methods.task import Task
from rtplugin.metrics.base import Tail
from rtplugin.metrics.dose_volume import CcAtDose, is_share
from rtplugin.metrics.statistics import Extreme, Mean
from rtplugin.model.criteria import Constraint
from rtplugin.model.regions import Region
from rtplugin.protocol.requests import Criterion
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_solver.arrays import Flags
from rtplugin_solver.problem import Limit, Rows

# The paper's 3 % (Breedveld et al. 2007) would let a target's lowest dose fall by 2 Gy.
UPPER_SLACK, LOWER_SLACK = 0.03, 0.005
LEAST_SLACK, LEAST_SHARE = 0.01, 1e-3  # in Gy, % or cc; and of the bound, for a metric with no unit
CLEAR = 1e-6  # of its dose: a point that sits exactly on the dose of a V goal may count against it
ALL_BUT_ONE = 1 - 1e-9  # of the points

# In one step: held at its bound, pursued to it, improved beyond it, or left for a later step.
Role = Literal["held", "pursued", "improved", "later"]


@dataclass(frozen=True, eq=False)
class Goal(Constraint):
    """Its miss is in Gy, or in the unit of a penalty, over the goal's scale."""

    priority: int = 1  # 1 is first
    role: Role = "pursued"
    is_index: bool = False  # whether it stands for a goal on an index
    error: int | None = None  # the number of the set-up error under which it is to hold

    def at(self, bound: float | None = None, role: Role | None = None) -> "Goal":
        asked = self.asked if bound is None else replace(self.asked, bound=bound)
        return replace(self, asked=asked, role=role or self.role)

    def with_slack(self, value: float, share: float = 1.0) -> float:
        least = LEAST_SLACK if self.metric.unit else LEAST_SHARE * (abs(self.bound) or 1.0)
        worse = self.asked.worse
        return value + worse * max(share * (UPPER_SLACK if worse > 0 else LOWER_SLACK) * abs(value), least)

    def is_met(self, x: Floats) -> bool:
        return is_met(self.asked, self.value(x))

    @property
    def always_holds(self) -> bool:
        return always_holds(self.asked, self.rows.volumes_cc.sum())

    @cached_property
    def tail(self) -> Tail | None:
        """The share of the volume that may lie beyond a dose. None if the solver can state the metric."""
        metric = self.metric
        if metric.is_smooth or (self.asked.is_convex and not isinstance(metric, Extreme)):
            return None
        if isinstance(metric, Extreme):
            return Tail(0.0 if self.asked.is_convex else ALL_BUT_ONE, self.bound)
        tail = metric.tail(self.sign > 0, self.bound, self.rows.volumes_cc.sum())
        assert tail
        return Tail(tail.share, tail.dose_gy * (1 - self.sign * CLEAR * isinstance(metric, CcAtDose)))

    @property
    def level(self) -> float:
        """What its miss is measured from."""
        return self.tail.dose_gy if self.tail else self.bound

    @property
    def excludes_points(self) -> bool:
        return bool(self.tail and 0 < self.tail.share < 1)

    @property
    def spares_volume(self) -> bool:
        """Whether it asks for a small volume at a dose, such as V20Gy <= 30 %."""
        return isinstance(self.metric, CcAtDose) and self.sign > 0

    def stated(self, excluded: Flags | None = None) -> list[Limit]:
        """The limit itself, then its ties. Where a tail is the whole, the mean stands in."""
        if self.tail and self.tail.share < 1:
            rows: Rows = self.rows.beyond(self.sign, self.level)
            return [replace(rows, waived=excluded)]
        return (Mean() if self.tail else self.metric).bounded(self.rows, self.sign, self.level)

    def excluded(self, excess: Floats, spare: float = 0.0) -> Flags:
        """The points with the most excess, as many as the goal allows, less a `spare` share of them."""
        assert self.tail
        shares, worst, share = self.rows.shares, np.zeros(len(excess), bool), self.tail.share
        # The point that completes the hottest share is the one that is read.
        is_read = self.sign > 0 and self.metric.unit == "Gy"
        allowed = (share - spare * min(share, 1 - share)) * (1 - 1e-9 if is_read else 1 + 1e-12)
        count = math.ceil(4 * allowed * len(excess)) + 100
        while True:  # sorting all points would take as long as several steps
            order = np.argpartition(-excess, min(count, len(excess)) - 1)[:count]
            order = order[np.argsort(-excess[order], kind="stable")]
            fits = shares[order].cumsum() <= allowed
            if not fits[-1] or count >= len(excess):
                worst[order[fits]] = True
                return worst
            count *= 4

    def excluded_at(self, x: Floats) -> Flags | None:
        return self.excluded(self.sign * self.rows.at(x).dose_gy) if self.excludes_points else None

    def miss(self, x: Floats) -> float:
        dose = self.rows.at(x)
        if self.tail and self.tail.share < 1:
            excess = self.sign * (dose.dose_gy - self.level)
            return float(excess[~self.excluded(excess)].max()) / self.asked.scale
        value = dose.mean_gy if self.tail else self.metric.value(dose)
        return self.sign * (value - self.level) / self.asked.scale

    def eased(self, x: Floats, share: float = 1.0) -> list["Goal"]:
        """What a missed goal is held at. A target's volume may be 0, so the dose that it reached is too."""
        eased = [self.at(self.with_slack(self.value(x), share), "held")]
        if self.sign < 0 and isinstance(self.metric, CcAtDose):
            dose_gy = self.level - self.miss(x) * self.asked.scale
            if (dose_gy := dose_gy - max(LOWER_SLACK * dose_gy, LEAST_SLACK)) > 0:
                asked = replace(self.asked, metric=replace(self.metric, parameter=dose_gy))
                eased.append(replace(self, asked=asked, role="held"))
        return eased


def pursued_goals(task: Task) -> Iterator[tuple[Region, Criterion]]:
    """All that a dose could break. Raises `InputError` for one that no dose can meet."""
    for region in task.regions:
        for goal in region.request.goals:
            if always_holds(goal, region.volume_cc):
                continue
            if _is_too_large(goal, region.volume_cc):
                raise InputError(
                    f'{task.protocol.source}: "{goal.text}" can never be met, as {region.label} has only '
                    f"{region.volume_cc:.4g} cc. Ask for less, or for a percentage."
                )
            yield region, goal


def always_holds(goal: Criterion, volume_cc: float) -> bool:
    """As a tail, such a goal would bound the mean dose, which it does not ask for."""
    if not (goal.metric.is_dose_volume and (tail := goal.metric.tail(goal.upper, goal.bound, volume_cc))):
        return False
    return tail.share >= 1 and (goal.metric.unit != "Gy" or _is_too_large(goal, volume_cc))


def _is_too_large(goal: Criterion, volume_cc: float) -> bool:
    point = goal.metric.on_histogram(goal.bound, volume_cc)
    return point is not None and not is_share(point[1])
