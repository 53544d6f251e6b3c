"""How far a step may go before the curved terms leave Newton's model of them."""

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.iterate import Iterate
from rtplugin_solver.newton import Newton
from rtplugin_solver.start import Sizes

MOST_BEND, BACKTRACK, MOST_BACKTRACKS = 0.8, 0.7, 60
LIMIT_BEND = 0.03  # of its size, beyond its slack and its residual
ROUNDING = 1e-13
FLAT = 1e-3  # of the barrier parameter
HARMLESS_BEND = 0.1  # of the complementarity


def bend(newton: Newton, direction: Iterate, step: float) -> Vector:
    """What each sum gains over its tangent."""
    if not newton.form.curved:
        return np.zeros_like(newton.local.sums)
    reached = newton.form.smooth_sums(newton.iterate.point.moved(step, direction.point))
    return reached - newton.local.sums - step * (newton.local.gradients @ direction.point.v)


def backtrack(newton: Newton, direction: Iterate, step: float, length: float, sizes: Sizes) -> float:
    """A limit with a small multiplier hardly shows in the Lagrangian, so each is also watched by itself."""
    noise = ROUNDING * (newton.sum_multipliers @ np.abs(newton.local.sums))
    room = newton.pairs.split(newton.iterate.slacks).sums + np.abs(newton.sum_residual)
    room += LIMIT_BEND * sizes.sums[1:]
    for _ in range(MOST_BACKTRACKS if newton.form.curved else 0):
        gains = bend(newton, direction, step)
        if newton.sum_multipliers @ gains <= MOST_BEND * step * length + noise and all(gains[1:] <= room):
            break
        step *= BACKTRACK
    return step


class Merit:
    """The barrier function along a direction, plus an exact penalty on each residual, less its first value.

    Newton's direction to a point of the central path lowers it (Nocedal and Wright 2006, section 19.3).
    """

    def __init__(self, newton: Newton, direction: Iterate, mu: float) -> None:
        self.newton, self.direction, self.mu = newton, direction, mu
        pairs, hinges = newton.pairs, newton.form.hinges
        penalties = pairs.split(newton.iterate.multipliers + np.maximum(direction.multipliers, 0))
        self._on_sums = penalties.sums
        self._slope = (
            newton.local.gradients[0] @ direction.point.v
            + hinges.weighted(pairs.split(direction.slacks).hinges)[0]
            - penalties.inequalities @ np.abs(newton.row_residual)
        )

    def __call__(self, step: float) -> float:
        bends, residuals = bend(self.newton, self.direction, step), self.newton.sum_residual
        penalty = self._on_sums @ (np.abs((1 - step) * residuals + bends[1:]) - np.abs(residuals))
        barrier = np.log1p(step * self.direction.slacks / self.newton.iterate.slacks).sum()
        return float(step * self._slope + bends[0] + penalty - self.mu * barrier)

    def rejects(self, step: float) -> bool:
        """Whether the step raises it because the curved terms leave Newton's model."""
        bends, iterate = bend(self.newton, self.direction, step), self.newton.iterate
        harmless = HARMLESS_BEND * iterate.slacks @ iterate.multipliers
        return bends[0] + self._on_sums @ bends[1:] > harmless and self(step) > 0

    def least(self, step: float) -> float:
        """The best of the backtracked steps. It lands on a kink, whose curvature the next step then knows."""
        best = self(step)
        for _ in range(MOST_BACKTRACKS):
            if (shorter := self(BACKTRACK * step)) >= best - FLAT * self.mu:
                break
            step, best = BACKTRACK * step, shorter
        return step
