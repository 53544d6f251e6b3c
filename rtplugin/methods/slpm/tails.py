"""A goal as a bound on the mean of a tail of the dose, leaving out the points already given up."""

from dataclasses import dataclass

import numpy as np

from rtplugin.methods.slpm.worst_rows import WorstRows
from rtplugin.protocol.requests import Criterion
from rtplugin_converters.geometry import Floats
from rtplugin_solver.problem import Hinges, Linear, Rows, Scalar, SumLimit
from rtplugin_solver.solution import Solution

ROUNDING = 1e-7  # of a dose or a volume
THRESHOLD_RANGE = 100.0  # times the goal's dose; a bound makes the proof rigorous
NEAR_GY = 1.0


@dataclass(eq=False)
class TailGoal:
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
            return Rows(rows.matrix, sign, sign * (rows.offset - self.dose_gy), {t: -self.goal.scale})
        if self.share == 1 and self.kept.all() and len(rows.phases) == 1:
            return SumLimit(
                [Linear(sign * rows.matrix.transposed_times(rows.shares), scalars={t: -self.goal.scale})],
                sign * (self.dose_gy - float(rows.shares @ rows.offset)),
            )
        beyond = Hinges(
            Rows(rows.matrix, sign, sign * rows.offset, scalars={self.threshold: -sign}),
            self._weights(),
            rows.points,
        )
        return SumLimit(
            [Linear(scalars={self.threshold: sign, t: -self.goal.scale}), beyond], sign * self.dose_gy
        )

    def penalty(self) -> Hinges:
        """Equation 10 of the paper."""
        shares = self.rows.shares * self.kept
        beyond = Rows(self.rows.matrix, self.sign, self.sign * (self.rows.offset - self._penalty_gy))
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
