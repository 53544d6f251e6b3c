"""A goal as a limit that a miss relaxes, and the points that it may give up."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rtplugin.methods.dose_volume.safeguards import ENOUGH_GY, TYPICAL_MISS_GY
from rtplugin.metrics.statistics import Extreme
from rtplugin.model.criteria import Constraint
from rtplugin_converters.geometry import Floats
from rtplugin_solver.arrays import Flags
from rtplugin_solver.feasibility import relaxed
from rtplugin_solver.problem import Limit, Linear, Rows, Scalar, SumLimit

CLEAR = 1e-6  # of its dose: a point that sits exactly on the dose of a V goal may count against it


class Goal:
    """Its miss is in Gy, or in the unit of a penalty, over the goal's scale. With no `miss`, it is hard."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint, self.rows, self.criterion, self.sign = (
            constraint,
            constraint.rows,
            constraint.asked,
            constraint.sign,
        )
        self.miss: Scalar | None = Scalar(TYPICAL_MISS_GY, -ENOUGH_GY)
        metric, is_convex = constraint.metric, constraint.asked.is_convex
        self.is_exact = (is_convex and not isinstance(metric, Extreme)) or metric.is_smooth
        tail = (
            None
            if self.is_exact
            else metric.tail(self.sign > 0, constraint.bound, self.rows.volumes_cc.sum())
        )
        # The share of the volume that may lie beyond the dose; 1 if the goal is on the whole.
        self.share, self.dose_gy = tail or (1.0, constraint.bound)
        if metric.is_dose_volume and metric.unit != "Gy":
            self.dose_gy *= 1 - self.sign * CLEAR

    @property
    def is_on_points(self) -> bool:
        return 0 < self.share < 1

    def limits(self, waived: Flags | None = None) -> list[Limit]:
        """The limit itself, then its ties."""
        limit, *ties = self._stated
        limit = replace(limit, waived=waived) if isinstance(limit, Rows) else limit
        return [relaxed(limit, self.miss, self.criterion.scale) if self.miss else limit, *ties]

    def given_up(self, excess: Floats, part: float = 1.0) -> Flags:
        """The points with the most excess, as far as this part of what the goal allows."""
        shares, worst = self.rows.shares, np.zeros(len(excess), bool)
        # The point that completes the hottest share is the one that is read.
        is_read = self.criterion.upper and self.criterion.metric.unit == "Gy"
        allowed = part * self.share * (1 - 1e-9 if is_read else 1 + 1e-12)
        count = math.ceil(4 * allowed * len(excess)) + 100
        while True:  # sorting all points would take as long as several steps
            order = np.argpartition(-excess, min(count, len(excess)) - 1)[:count]
            order = order[np.argsort(-excess[order], kind="stable")]
            fits = shares[order].cumsum() <= allowed
            if not fits[-1] or count >= len(excess):
                worst[order[fits]] = True
                return worst
            count *= 4

    def missed_by(self, x: Floats) -> float:
        if self.share < 1:
            excess = self.sign * (self.rows.at(x).dose_gy - self.dose_gy)
            return float(excess[~self.given_up(excess)].max()) / self.criterion.scale
        value = self.constraint.value(x) if self.is_exact else self.rows.mean @ x + self.rows.mean_offset
        return float(self.sign * (value - self.dose_gy)) / self.criterion.scale

    @cached_property
    def _stated(self) -> list[Limit]:
        if self.share < 1:
            return [self.rows.beyond(self.sign, self.dose_gy)]
        if self.is_exact:
            return self.criterion.metric.bounded(self.rows, self.sign, self.dose_gy)
        return [
            SumLimit([Linear(self.sign * self.rows.mean)], self.sign * (self.dose_gy - self.rows.mean_offset))
        ]
