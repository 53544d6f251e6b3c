"""Penalties on leaving a fuzzy interval."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.functions.base import Derivatives, RowFunction

FLOOR_STEP = 0.3


@dataclass(frozen=True, eq=False)
class FuzzyPenalty(RowFunction):
    """Membership rises from 0 to 1 over `[a, b]` and falls over `[c, e]`. A vertical side costs nothing."""

    corners: tuple[float, float, float, float]
    weights: Vector

    @property
    def aim(self) -> float:
        return self.corners[1]

    def shortfall(self, rows: Vector) -> tuple[Vector, Vector]:
        """One minus the membership, not clipped at 1, and its slope."""
        a, b, c, e = self.corners
        rising = 1 / (b - a) if b > a else 0.0
        falling = 1 / (e - c) if e > c else 0.0
        slope = (rows > c) * falling - (rows < b) * rising
        return slope * (rows - np.clip(rows, b, c)), slope


@dataclass(frozen=True, eq=False)
class Surprise(FuzzyPenalty):
    """`weights @ (1 / membership - 1)**2`, continued by its Taylor parabola below a membership of `floor`."""

    floor: float = 0.03

    def value(self, rows: Vector) -> float:
        shortfall, _ = self.shortfall(rows)
        inverse, beyond = self._split(shortfall)
        odds = inverse - 1
        tail = beyond * inverse**2 * (2 * odds + beyond * inverse * (3 * inverse - 2))
        return float(self.weights @ (odds**2 + tail))

    def derivatives(self, rows: Vector) -> Derivatives:
        shortfall, slope = self.shortfall(rows)
        inverse, beyond = self._split(shortfall)
        square = inverse**2
        second = 2 * square * inverse * (3 * inverse - 2)
        first = 2 * square * (inverse - 1) + beyond * second
        return Derivatives(self.weights * slope * first, self.weights * slope**2 * second)

    def exact(self, rows: Vector) -> float:
        shortfall, _ = self.shortfall(rows)
        if shortfall.max(initial=0) >= 1:
            return np.inf
        return float(self.weights @ (shortfall / (1 - shortfall)) ** 2)

    def refined(self, rows: Vector) -> Self:
        if 1 - self.shortfall(rows)[0].max(initial=0) >= self.floor:
            return self
        return replace(self, floor=self.floor * FLOOR_STEP)

    @property
    def support(self) -> tuple[float, float]:
        a, b, c, e = self.corners
        return (a if b > a else -np.inf), (e if e > c else np.inf)

    def _split(self, shortfall: Vector) -> tuple[Vector, Vector]:
        """The inverse of the membership as far as the floor, and the distance beyond the floor."""
        held = np.minimum(shortfall, 1 - self.floor)
        return 1 / (1 - held), shortfall - held


@dataclass(frozen=True, eq=False)
class ExpectedExcess(FuzzyPenalty):
    """`weights @ r`: at a distance `u` along a side `s` wide, `r` is `u**2 / 4s`, then `(u - s/2) / 2`."""

    def value(self, rows: Vector) -> float:
        return self.with_gradient(rows)[0]

    def with_gradient(self, rows: Vector) -> tuple[float, Vector]:
        a, b, c, e = self.corners
        distance = rows - rows.clip(b, c)
        along = distance.clip(a - b, e - c)
        gradient = self.weights * along / np.where(along > 0, 2 * (e - c), 2 * (b - a) or 1.0)
        return float(gradient @ (distance - along / 2)), gradient

    def derivatives(self, rows: Vector) -> Derivatives:
        shortfall, slope = self.shortfall(rows)
        return Derivatives(self.with_gradient(rows)[1], self.weights * np.abs(slope) * (shortfall < 1) / 2)
