"""The central path: where on it to aim, and two changes without which there may be none.

Both fade with the complementarity. A cost keeps columns that nothing bounds from running away. A little room
keeps the multipliers finite where limits leave none, as when a pair of them pins a mean.
"""

import numpy as np

from rtplugin_solver.arrays import Flags, Vector
from rtplugin_solver.certificate import Certificate
from rtplugin_solver.newton import Newton, Shifts
from rtplugin_solver.settings import Settings
from rtplugin_solver.standard_form import StandardForm
from rtplugin_solver.start import Sizes

MOST_CENTRING = 0.1  # unless the last step was short, which is a sign of having left the path
IMBALANCE_LEAD = 0.01  # on a curved problem, complementarity may not fall below this share of the imbalance
DAMPING, ROOM = 0.01, 1e-3
LEAST_ROOM = 1e-4  # of the tolerance, for sums
GAP_SHARE = 0.2
LEAST_LEVER = 1e-26


class Path:
    def __init__(self, form: StandardForm, sizes: Sizes, unbounded: Flags, settings: Settings) -> None:
        self.form, self.sizes = form, sizes
        self._unit_damping = DAMPING * np.pad(unbounded, (0, len(form.scalars))) / sizes.variables
        self.last_step, self._tolerance = 1.0, settings.tolerance
        self._least_room = min(LEAST_ROOM * settings.tolerance, settings.feasibility / 10)

    def imbalance(self, newton: Newton) -> tuple[Vector, float]:
        """How much an error in each entry of the dual residual moves the gap, and the typical such move."""
        v, sizes = newton.iterate.point.v, self.sizes.variables
        room = np.minimum(v - self.form.lower, self.form.upper - v)
        levers = np.where(
            np.isfinite(room), np.maximum(room, LEAST_LEVER * sizes), np.maximum(np.abs(v), sizes)
        )
        moves = levers * (newton.dual_residual + newton.iterate.mu * self._damping(newton))
        return levers, float(np.sqrt(np.mean(moves**2)))

    def target(
        self, newton: Newton, predicted_mu: float, imbalance: float, certificate: Certificate
    ) -> float:
        mu = newton.iterate.mu
        target = mu * min((predicted_mu / mu) ** 3, max(MOST_CENTRING, (1 - self.last_step) ** 3))
        if not self.form.curved:
            return target
        gap = abs(certificate.stand_in_objective - certificate.bound) / (
            len(newton.form.offsets) + self.form.columns
        )
        lead = min(IMBALANCE_LEAD * imbalance, np.inf if certificate.violation else gap)
        return min(max(target, lead), mu)

    def enough(self, newton: Newton, certificate: Certificate) -> float:
        """The complementarity that the tolerance asks for. Aiming lower would only make the solves harder."""
        size = max(abs(certificate.stand_in_objective), self.form.problem.negligible)
        return GAP_SHARE * self._tolerance * size / newton.pairs.count

    def shifts(self, newton: Newton, target: float, bend: Vector) -> Shifts:
        """`bend` is what each limited sum is expected to gain over its tangent."""
        room = ROOM * target / max(abs(newton.local.sums[0]), self.form.problem.negligible)
        on_rows = -room * self.sizes.inequalities[newton.form.chosen]
        on_rows[self.form.hinges.rows] = 0
        return Shifts(
            target * self._damping(newton), on_rows, bend - max(room, self._least_room) * self.sizes.sums[1:]
        )

    def _damping(self, newton: Newton) -> Vector:
        return self._unit_damping * max(len(newton.form.offsets) / self.form.columns, 1)
