"""A goal as a bound on the mean of a tail of the dose, leaving out the points already given up."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from converters.errors import InputError
from converters.geometry import Floats
from rtplugin.methods.dose_volume.worst_rows import WorstRows
from rtplugin.methods.task import Task
from rtplugin.protocol.model import Criterion
from rtplugin.regions import Region
from solver.problem import Hinges, Linear, Rows, Scalar, SumLimit
from solver.solution import Solution

ROUNDING = 1e-7  # of a dose or a volume
THRESHOLD_RANGE = 100.0  # times the goal's dose; a bound makes the proof rigorous
NEAR_GY = 1.0


def tail_of(goal: Criterion, volume_cc: float) -> tuple[float, float] | None:
    """The share of the volume whose mean is bounded, and the bound in Gy. None if the metric has no tail."""
    number, dose_gy = goal.metric.parameter, goal.bound
    match goal.metric.kind:
        case "mean":
            return 1.0, dose_gy
        case "hottest_mean" | "coldest_mean":
            # In the direction that is not convex, the whole mean is a safe stand-in.
            return (number / 100 if goal.upper == (goal.metric.kind == "hottest_mean") else 1.0), dose_gy
        case "max" | "min":
            hottest = float(goal.metric.kind == "min")
        case "dose_at_percent" | "dose_at_cc":
            hottest = number / (100 if goal.metric.kind == "dose_at_percent" else volume_cc)
        case "percent_at_dose" | "cc_at_dose":
            hottest, dose_gy = (
                goal.bound / (100 if goal.metric.kind == "percent_at_dose" else volume_cc),
                number,
            )
        case _:
            return None
    return (min(hottest, 1.0) if goal.upper else max(1 - hottest, 0.0)), dose_gy


def pursued_goals(task: Task) -> Iterator[tuple[Region, Criterion]]:
    """All that a dose could break. Raises `InputError` for one that no dose can meet."""
    for region in task.regions:
        volume_cc = float(region.samples.volumes_cc.sum())
        for goal in region.request.goals:
            if _never_holds(goal, volume_cc):
                raise InputError(
                    f'{task.protocol.source}: "{goal.text}" can never be met, as {region.label} has only '
                    f"{volume_cc:.4g} cc. Ask for less, or for a percentage."
                )
            if not _always_holds(goal, volume_cc):
                yield region, goal


def _always_holds(goal: Criterion, volume_cc: float) -> bool:
    """As a tail, such a goal would bound the mean dose, which it does not ask for."""
    whole = {"percent_at_dose": 100.0, "cc_at_dose": volume_cc}.get(goal.metric.kind)
    return whole is not None and (goal.bound >= whole if goal.upper else goal.bound == 0)


def _never_holds(goal: Criterion, volume_cc: float) -> bool:
    return goal.metric.kind == "cc_at_dose" and not goal.upper and goal.bound > volume_cc * (1 + ROUNDING)


@dataclass(eq=False)
class Tail:
    goal: Criterion
    rows: WorstRows
    share: float
    dose_gy: float

    def __post_init__(self) -> None:
        self.sign, size = self.rows.sign, max(self.dose_gy, 1.0)
        self.kept = np.ones(len(self.rows.shares), bool)
        self.threshold = Scalar(size, -THRESHOLD_RANGE * size, THRESHOLD_RANGE * size)

    def limit(self, t: Scalar) -> Rows | SumLimit:
        sign, rows = self.sign, self.rows
        if self.share == 0 and len(rows.phases) == 1:
            return Rows(rows.matrix, sign, -sign * self.dose_gy, {t: -self.goal.scale})
        if self.share == 1 and self.kept.all() and len(rows.phases) == 1:
            return SumLimit(
                [Linear(sign * rows.matrix.transposed_times(rows.shares), scalars={t: -self.goal.scale})],
                sign * self.dose_gy,
            )
        beyond = Hinges(
            Rows(rows.matrix, sign, scalars={self.threshold: -sign}), self._weights(), rows.points
        )
        return SumLimit(
            [Linear(scalars={self.threshold: sign, t: -self.goal.scale}), beyond], sign * self.dose_gy
        )

    def penalty(self) -> Hinges:
        """Equation 10 of the paper."""
        shares = self.rows.shares * self.kept
        beyond = Rows(self.rows.matrix, self.sign, -self.sign * self._penalty_gy)
        return Hinges(beyond, self.goal.penalty * shares / shares.sum(), self.rows.points)

    def has_run_away(self, t: float) -> bool:
        """Whether only the bound on the threshold, which is no part of the model, stopped the dose."""
        return self.sign < 0 and self.dose_gy - self.goal.scale * t >= 0.99 * self.threshold.upper

    def give_up_spots(self, x: Floats, t: float) -> bool:
        """Leave out the points beyond the relaxed goal. Returns whether that changes anything."""
        if not self.goal.metric.is_dose_volume:
            return False
        excess = self.sign * (self.rows.doses(x) - self.dose_gy) - self.goal.scale * t
        kept = excess <= ROUNDING * max(self.dose_gy, 1.0)
        # Only rounding can make the spots fill the tail, and the goal would then be lost.
        if self.rows.shares[~kept].sum() >= self.share or (kept == self.kept).all():
            return False
        self.kept = kept
        return True

    def add_missing_rows(self, solution: Solution, tolerance_gy: float) -> bool:
        """Add worst cases that the solution has overlooked. Returns whether any mattered."""
        if len(self.rows.phases) == 1:
            return False
        doses, hidden = self.sign * self.rows.doses(solution.x), self.rows.hidden(solution.x)
        level = self.sign * solution.scalars[self.threshold]
        level = min(level, self.sign * self._penalty_gy) if self.goal.penalty else level
        overlooked = self._weights() @ np.clip(doses - level, 0, np.maximum(hidden, 0))
        if overlooked <= tolerance_gy:
            return False
        self.rows.add(
            np.flatnonzero(self.kept & (hidden > tolerance_gy / 1e3) & (doses > level - NEAR_GY)), solution.x
        )
        return True

    @property
    def _penalty_gy(self) -> float:
        return self.dose_gy if self.goal.threshold_gy is None else self.goal.threshold_gy

    def _weights(self) -> Floats:
        shares = self.rows.shares
        left = self.share - shares[~self.kept].sum()
        return self.kept * shares / np.maximum(left, shares)  # a weight above 1 would change nothing
