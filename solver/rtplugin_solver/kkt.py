"""The KKT system, as the interior-point loop sees it: `update`, `solve`, and `observe` the step taken.

Behind that lie the rows that are dropped from its matrix, and the choice of a preconditioner.
"""

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.iterate import Iterate
from rtplugin_solver.linalg.stack import Stack
from rtplugin_solver.newton import Newton, Shifts
from rtplugin_solver.newton_solver import NewtonSolver

QUIET = 0.1  # a row that the last step moved by less than this share of its slack is dropped from the next
OVERRUN = 10.0  # times its slack: once a step would move a dropped row so far, none is dropped again


class KktSystem:
    _newton: Newton

    def __init__(self, stack: Stack, inequalities: int, shortcuts: bool) -> None:
        self._solver, self._drops = NewtonSolver(stack, shortcuts), shortcuts
        self._least_theta = np.zeros(inequalities)  # of each in the whole form, below which it is dropped

    def update(self, newton: Newton) -> None:
        self._newton, self._recipe = newton, self._solver.recipe
        self._solver.factorise(newton.matrix(self._least_theta[newton.form.chosen]))

    def solve(self, targets: Vector, allowed: Vector, shifts: Shifts) -> tuple[Iterate, float]:
        return self._newton.direction(self._solver, targets, allowed, shifts)

    def observe(self, direction: Iterate, mu: float) -> None:
        """`mu` is the complementarity after the step."""
        newton, form = self._newton, self._newton.form
        # Among many optima, dropped rows are all that holds the weights. Without them, any recipe fails.
        if self._drops and newton.overrun_of_dropped_rows(direction) > OVERRUN:
            self._drops, self._least_theta[:], self._solver.recipe = False, 0.0, self._recipe
        if self._drops:
            squares = form.inequality_change(direction.point) ** 2
            for span in form.spans:  # a row may next move as it just did, or as its fellows did
                squares[span] += squares[span].sum() / max(span.stop - span.start, 1)
            self._least_theta[form.chosen] = QUIET**2 * mu / np.maximum(squares, np.finfo(float).tiny)
