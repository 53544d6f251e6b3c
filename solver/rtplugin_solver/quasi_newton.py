"""Limited-memory BFGS within bounds, by two-metric projection (Gafni and Bertsekas 1984).

Its line search needs no gradients. Where the rows are linear in the variables, it then needs no product with
the matrix either, so a step costs one product and one with the transpose. L-BFGS-B needs nearly twice that.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from rtplugin_solver.arrays import Flags, Vector

MEMORY, TRIALS = 20, 12
DECREASE, FLATTENING = 1e-4, 0.9  # Wolfe's conditions
FIRST_LENGTH = 0.01  # in variables that are scaled by the Hessian's diagonal


class Trial(Protocol):
    """A function at one point."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Vector: ...

    def along(self, direction: Vector) -> Callable[[float], tuple[Self, float]]:
        """For a step in that direction, the function there and its slope."""


T = TypeVar("T", bound=Trial)


class _End(NamedTuple):
    step: float
    value: float
    slope: float


class QuasiNewton:
    """It remembers the curvature from one function to the next, so those should be much alike."""

    def __init__(self) -> None:
        self._pairs = deque[tuple[Vector, Vector]](maxlen=MEMORY)  # a step, and the gradient's change
        self._length = FIRST_LENGTH

    def steps(
        self, here: T, v: Vector, lower: Vector, upper: Vector, scale: Vector
    ) -> Iterator[tuple[T, Vector]]:
        """Each lowers the function. They end where none can."""
        while True:
            gradient, diagonal = here.gradient, self._length * scale**2
            steepest = (v - diagonal * gradient).clip(lower, upper)
            is_free = (lower < steepest) & (steepest < upper)
            newton = (v - self._inverse_hessian(diagonal, is_free, gradient)).clip(lower, upper)
            direction = np.where(is_free, newton, steepest) - v
            if not gradient @ direction < 0:
                direction = steepest - v
            if found := _line_search(here, direction):
                here, step = found
                v = (v + step * direction).clip(lower, upper)
                yield here, v
                self._learn(step * direction, gradient, here.gradient, scale)
            elif self._pairs:
                self._pairs.clear()
            else:
                return

    def _learn(self, moved: Vector, before: Vector, after: Vector, scale: Vector) -> None:
        turned = after - before
        if (curvature := moved @ turned) > DECREASE * -(moved @ before):
            self._pairs.append((moved, turned))
            self._length = float(curvature / np.sum((scale * turned)[moved != 0] ** 2))
        else:  # the function is straight here
            self._length *= 10

    def _inverse_hessian(self, diagonal: Vector, is_free: Flags, gradient: Vector) -> Vector:
        """Times the gradient, in the free variables alone: the two loops of Nocedal (1980)."""
        free = is_free.astype(float)
        product, used = gradient * free, []
        for moved, turned in reversed(self._pairs):
            turned = turned * free
            if (curvature := moved @ turned) > 0:
                share = moved @ product / curvature
                product -= share * turned
                used.append((moved, turned, curvature, share))
        product *= diagonal
        for moved, turned, curvature, share in reversed(used):
            product += (share - turned @ product / curvature) * moved
        return product


def _line_search(here: T, direction: Vector) -> tuple[T, float] | None:
    """A step of at most 1, since the bounds may end there."""
    start = low = high = _End(0.0, here.value, float(here.gradient @ direction))
    if not start.slope < 0:
        return None
    line, step, best = here.along(direction), 1.0, None
    for _ in range(TRIALS):
        trial, slope = line(step)
        end = _End(step, trial.value, slope)
        if end.value <= start.value + DECREASE * step * start.slope and end.value < low.value:
            best = trial, step
            if abs(slope) <= -FLATTENING * start.slope or (step == 1 and slope < 0):
                break
            low, high = end, low if slope * (step - low.step) > 0 else high
        else:
            high = end
        if (step := _interpolated(low, high)) == low.step:
            break
    return best


def _interpolated(low: _End, high: _End) -> float:
    """The minimum of the cubic through both, away from either."""
    width = np.float64(high.step - low.step)  # which may have shrunk to nothing
    bend = low.slope + high.slope - 3 * (high.value - low.value) / width
    root = np.sign(width) * np.sqrt(bend**2 - low.slope * high.slope)
    share = 1 - (high.slope + root - bend) / (high.slope - low.slope + 2 * root)
    return float(low.step + width * (np.clip(share, 0.02, 0.9) if np.isfinite(share) else 0.1))
