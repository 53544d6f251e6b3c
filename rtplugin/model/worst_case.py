"""The largest of several sums of objectives, one for each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, xlogy

from rtplugin.metrics.base import TYPICAL_GY, Metric, Stated
from rtplugin.metrics.dose import Distribution, DoseRows
from rtplugin.model.criteria import Cost
from rtplugin_solver.problem import Hinges, Limit, Linear, Rows, Scalar, SumLimit, Term

TANGENTS = 3000  # the highest of them is within 0.5 / TANGENTS**2 of the exponential
LEAST_EXCESS = -20.0  # below the last tangent's zero


@dataclass(frozen=True, eq=False, kw_only=True)
class WorstCase(Metric):
    """To be read on `DoseRows.of_weights`. If `is_softened`, it is `log(sum(exp(sums)))`."""

    scenarios: Sequence[Sequence[Cost]]
    is_softened: bool
    of_dose: bool = False
    kind: str = field(init=False, default="worst_case")
    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def name(self) -> str:
        terms = " + ".join(f"{cost.sign * cost.weight:g} {cost.metric.name}" for cost in self.scenarios[0])
        largest = "log-sum-exp" if self.is_softened else "worst"
        return f"{largest} of {terms} in {len(self.scenarios)} scenarios"

    def value(self, dose: Distribution) -> float:
        sums = [sum(c.sign * c.weight * c.value(dose.dose_gy) for c in costs) for costs in self.scenarios]
        return float(logsumexp(sums) if self.is_softened else max(sums))

    def is_convex(self, held_down: bool) -> bool:
        return held_down and all(c.metric.is_convex(c.sign > 0) for costs in self.scenarios for c in costs)

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        """Log-sum-exp is the least `top - 1 + sum(exp(excess))`, if no sum is above `top + excess`."""
        top = Scalar(sum(_span(cost, 2 * typical_gy) for cost in self.scenarios[0]) or 1.0)
        terms: list[Term] = [Linear(constant=-weight if self.is_softened else 0.0, scalars={top: weight})]
        ties: list[Limit] = []
        for costs in self.scenarios:
            above = {top: -1.0}
            if self.is_softened:
                excess = Scalar(lower=LEAST_EXCESS, upper=1.0)
                above[excess] = -1.0
                terms.append(_exponential(excess, weight, rows.matrix.shape[1]))
            ties.append(SumLimit([*(term for c in costs for term in c.stated.terms), Linear(scalars=above)]))
            ties += [tie for cost in costs for tie in cost.stated.ties]
        return Stated(terms, ties)


def _span(cost: Cost, highest_gy: float) -> float:
    """How large it may be at the start. The solver stalls if it takes the largest sum for a small number."""
    volumes_cc = cost.rows.volumes_cc
    evens = (Distribution(np.full(len(volumes_cc), gy), volumes_cc) for gy in (0.0, highest_gy))
    return cost.weight * max(abs(cost.metric.value(dose)) for dose in evens)


def _exponential(of: Scalar, weight: float, columns: int) -> Hinges:
    """By its tangents up to 0, since the solver's smooth terms take no scalars."""
    slopes = np.linspace(0, 1, TANGENTS + 1) ** 2
    intercepts = slopes - xlogy(slopes, slopes)
    rises = np.diff(slopes)
    rows = Rows(sparse.csr_array((TANGENTS, columns)), offset=np.diff(intercepts) / rises, scalars={of: 1.0})
    return Hinges(rows, weight * rises)
