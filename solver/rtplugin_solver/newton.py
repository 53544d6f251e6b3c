"""Newton's equations for the optimality conditions, reduced by formula to the variables `v` alone.

With slack `s` and multiplier `y` on an inequality `r`, hinge value `e` (multiplier `q`, weight `w`), and
slack `t` and multiplier `lam` on a sum `c`, the conditions are

    r - e + s = 0,    c + w @ e + t = 0,    lam * w - y - q = 0,    gradient of the Lagrangian = 0

and `slack * multiplier = target` for every pair. Eliminating all but `v` leaves a weight `theta` on each
inequality and one outer product for each sum, so no per-row unknown ever enters the matrix. Where
several inequalities share a hinge, it also leaves a weight on the difference of each pair of them.
"""

from typing import NamedTuple

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.iterate import Iterate, Pairs
from rtplugin_solver.newton_matrix import NewtonMatrix
from rtplugin_solver.newton_solver import NewtonSolver
from rtplugin_solver.standard_form import StandardForm


class Shifts(NamedTuple):
    """What is added to the problem for one step."""

    costs: Vector | float = 0.0
    inequalities: Vector | float = 0.0
    sums: Vector | float = 0.0


class Newton:
    def __init__(self, form: StandardForm, iterate: Iterate, regularisation: Vector) -> None:
        """A step may break an inequality by that, times the share by which its multiplier grows."""
        pairs, local = Pairs(form), form.expand(iterate.point)
        self.form, self.pairs, self.iterate, self.local = form, pairs, iterate, local
        slack, dual, hinges = pairs.split(iterate.slacks), pairs.split(iterate.multipliers), form.hinges
        self.sum_multipliers = np.append(1.0, dual.sums)
        self.lagrangian_gradient = self.sum_multipliers @ local.gradients + form.gradient(dual.inequalities)

        self.dual_residual = self.lagrangian_gradient - pairs.by_variable(dual.lower, -dual.upper)
        self.row_residual = local.inequalities + slack.inequalities
        self.row_residual[hinges.rows] -= hinges.by_row(slack.hinges)
        self.sum_residual = (local.sums + hinges.weighted(slack.hinges))[1:] + slack.sums
        self.hinge_residual = hinges.costs(dual.sums) - hinges.by_hinge(dual.inequalities) - dual.hinges

        self.give = pairs.split(iterate.slacks / iterate.multipliers)  # slack lost per multiplier gained
        self.extra_give = regularisation / dual.inequalities
        self.theta = 1 / (self.give.inequalities + self.extra_give)
        self.hinge_give = 1 / (hinges.by_hinge(self.theta) + 1 / self.give.hinges)
        # How far a hinge follows each row.
        self.lead = self.theta[hinges.rows] * hinges.by_row(self.hinge_give)
        self.on_differences = self.lead[hinges.first] * self.theta[hinges.second]
        self.theta[hinges.rows] = self.lead / hinges.by_row(self.give.hinges)
        self.sum_gradients, self.sum_give = self._eliminate_hinges()

    def matrix(self, least_theta: Vector) -> NewtonMatrix:
        """Rows with less weight are left out. Their multipliers then ignore the change in their slack."""
        self.stiffness = self.theta * (self.theta >= least_theta)
        if self.form.scalars:  # one that lost all its rows would make the matrix singular
            ties = abs(self.form.ties)
            self.stiffness = np.where(ties @ (self.stiffness @ ties == 0), self.theta, self.stiffness)
        diagonal = self.pairs.by_variable(1 / self.give.lower, 1 / self.give.upper)
        outer = self.sum_gradients / np.sqrt(self.sum_give)[:, None]
        curvatures, multipliers = self.local.curvatures, self.sum_multipliers
        return NewtonMatrix.of(
            self.form, curvatures, multipliers, self.stiffness, self.on_differences, diagonal, outer
        )

    def overrun_of_dropped_rows(self, direction: Iterate) -> float:
        """The most slack that a row left out of the matrix would lose, as a multiple of what it has."""
        losses = (-direction.slacks / self.iterate.slacks)[self.pairs.inequalities]
        return float(losses[self.stiffness == 0].max(initial=0))

    def _eliminate_hinges(self) -> tuple[Vector, Vector]:
        form, hinges = self.form, self.form.hinges
        gradients = self.local.gradients.copy()
        on_inequalities = np.zeros(len(self.theta))
        for owner in np.flatnonzero(hinges.by_sum(hinges.weights)[1 : len(form.sum_limits) + 1]):
            on_inequalities[hinges.rows] = self.lead * hinges.by_row(
                hinges.weights * (hinges.owners == owner + 1)
            )
            gradients[owner + 1] += form.gradient(on_inequalities, exact=False)
        for each in form.epigraphs:
            gradients[each.sums, : form.columns] = each.gradients(self.lead)
        return gradients[1:], self.give.sums + hinges.weighted(hinges.weights * self.hinge_give)[1:]

    def direction(
        self, solver: NewtonSolver, targets: Vector, allowed: Vector, shifts: Shifts
    ) -> tuple[Iterate, float]:
        """The step towards `slacks * multipliers = targets`, and its squared length in the Newton matrix.

        `allowed` is the error that may remain in each entry of the dual residual.
        """
        form, hinges, iterate, pairs = self.form, self.form.hinges, self.iterate, self.pairs
        wanted = pairs.split(targets / iterate.multipliers - iterate.slacks)
        pull = pairs.split(targets / iterate.slacks)

        hinge_shift = wanted.hinges - self.give.hinges * self.hinge_residual
        row_residual = self.row_residual + shifts.inequalities
        row_shift = row_residual + wanted.inequalities
        pair_shift = row_shift[hinges.first] - row_shift[hinges.second]
        row_shift[hinges.rows] -= hinges.by_row(hinge_shift)
        hinge_shift += hinges.by_hinge(self.lead * row_shift[hinges.rows])
        sum_shift = self.sum_residual + shifts.sums + wanted.sums + hinges.weighted(hinge_shift)[1:]
        right = pairs.by_variable(pull.lower, -pull.upper) - self.lagrangian_gradient - shifts.costs
        right -= form.gradient(self.theta * row_shift, self.on_differences * pair_shift, exact=False)
        right -= (sum_shift / self.sum_give) @ self.sum_gradients
        change = form.point(solver.solve(right, allowed), exact=False)

        step = Iterate(change, np.empty_like(targets), np.empty_like(targets))
        slack, dual, moved = (
            pairs.split(step.slacks),
            pairs.split(step.multipliers),
            form.inequality_change(change),
        )
        dual.sums[:] = (self.sum_gradients @ change.v + sum_shift) / self.sum_give
        slack.sums[:] = wanted.sums - self.give.sums * dual.sums
        cost_change = hinges.weights * np.append(0.0, dual.sums)[hinges.owners]
        dual.inequalities[:] = self.stiffness * moved + self.theta * row_shift
        dual.inequalities[hinges.rows] += self.lead * hinges.by_row(cost_change)
        dual.inequalities[hinges.rows] += hinges.spread(
            self.on_differences * (change.rows[form.difference_rows] + pair_shift)
        )
        dual.hinges[:] = self.hinge_residual + cost_change - hinges.by_hinge(dual.inequalities)
        slack.hinges[:] = (
            hinge_shift + hinges.by_hinge(self.lead * moved[hinges.rows]) - self.hinge_give * cost_change
        )
        slack.inequalities[:] = self.extra_give * dual.inequalities - moved - row_residual
        slack.inequalities[hinges.rows] += hinges.by_row(slack.hinges)
        slack.lower[:], slack.upper[:] = change.v[pairs.with_lower], -change.v[pairs.with_upper]
        now = pairs.split(iterate.multipliers)
        dual.lower[:] = pull.lower - now.lower - slack.lower / self.give.lower
        dual.upper[:] = pull.upper - now.upper - slack.upper / self.give.upper
        return step, float(change.v @ right)
