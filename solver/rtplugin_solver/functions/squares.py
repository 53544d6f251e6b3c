"""Squared distances from a level."""

from dataclasses import dataclass

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.functions.base import Derivatives, RowFunction
from rtplugin_solver.functions.power_mean import PowerMean


@dataclass(frozen=True, eq=False)
class Squares(RowFunction):
    """`weights @ distance**2` from the interval `[low, high]`, either end of which may be infinite."""

    low: float
    high: float
    weights: Vector

    @property
    def aim(self) -> float:
        return max(self.low, 0.0)

    def value(self, rows: Vector) -> float:
        return float(self.weights @ (rows - np.clip(rows, self.low, self.high)) ** 2)

    def with_gradient(self, rows: Vector) -> tuple[float, Vector]:
        distance = rows - rows.clip(self.low, self.high)
        halves = self.weights * distance
        return float(halves @ distance), 2 * halves

    def derivatives(self, rows: Vector) -> Derivatives:
        distance = rows - np.clip(rows, self.low, self.high)
        return Derivatives(2 * self.weights * distance, 2 * self.weights * (distance != 0))


@dataclass(frozen=True, eq=False)
class SquaredMeanDistance(RowFunction):
    """`(mean - level)**2` for a power mean."""

    mean: PowerMean
    level: float

    @property
    def convex(self) -> bool:
        return self.level <= 0 and self.mean.exponent >= 1

    @property
    def aim(self) -> float:
        return self.level

    def value(self, rows: Vector) -> float:
        return (self.mean.value(rows) - self.level) ** 2

    def derivatives(self, rows: Vector) -> Derivatives:
        slope, inner = 2 * (self.mean.value(rows) - self.level), self.mean.derivatives(rows)
        bending = slope if slope * (self.mean.exponent - 1) > 0 else 0.0
        return Derivatives(
            slope * inner.gradient, bending * inner.curvature, 2 + bending * inner.coupling, inner.gradient
        )
