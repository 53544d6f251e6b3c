"""What can be minimised or limited, and its statement in the solver's terms.

`sign` is 1 for a quantity that is held down and -1 for one that is held up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from converters.geometry import Floats
from rtplugin.evaluation.distribution import Distribution
from rtplugin.model import DoseRows
from rtplugin.protocol.model import Metric
from solver.functions.base import RowFunction
from solver.functions.exponential import Exponential
from solver.functions.power_mean import PowerMean
from solver.functions.sigmoid import Sigmoid
from solver.functions.squares import SquaredMeanDistance, Squares
from solver.problem import Hinges, Limit, Linear, Quadratic, Rows, Scalar, Smooth, SumLimit, Term

TYPICAL_GY = 30.0


class Stated(NamedTuple):
    """Terms whose least sum, over their own scalars and within `ties`, is the quantity times a factor."""

    terms: Sequence[Term]
    ties: Sequence[Limit] = ()


@dataclass(frozen=True, eq=False)
class DoseQuantity:
    rows: DoseRows
    metric: Metric

    @property
    def unit(self) -> str:
        return self.metric.unit

    def value(self, x: Floats) -> float:
        return Distribution(self.rows.matrix @ x + self.rows.offset, self.rows.volumes_cc).measure(
            self.metric
        )

    def bounded(self, sign: int, bound: float) -> list[Limit]:
        """The limit itself, then its ties."""
        if self.metric.kind in ("min", "max"):
            return [self._rows(sign, bound)]
        terms, ties = self.stated(sign, 1.0, bound if self.unit == "Gy" and bound > 0 else TYPICAL_GY)
        return [SumLimit(terms, sign * bound), *ties]

    def stated(self, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        rows, number, factor = self.rows, self.metric.parameter, sign * weight
        match self.metric.kind:
            case "mean":
                return Stated([self._mean(factor)])
            case "min" | "max":
                extreme = Scalar(typical_gy)
                return Stated([Linear(scalars={extreme: factor})], [self._rows(sign, 0.0, extreme)])
            case "min_mean" | "max_mean":
                terms, ties = DoseQuantity(rows, Metric("max" if sign > 0 else "min")).stated(
                    sign, weight * number
                )
                return Stated([*terms, self._mean(factor * (1 - number))], ties)
            case "hottest_mean" | "coldest_mean":
                # Rockafellar and Uryasev (2000). No dose is negative, so neither is the threshold.
                threshold = Scalar(typical_gy, lower=0.0)
                tail = Hinges(self._rows(sign, 0.0, threshold), weight * rows.shares * 100 / number)
                return Stated([Linear(scalars={threshold: factor}), tail])
            case "absolute_deviation":
                slopes = zip((-1, 1), self.metric.shape, strict=True)
                return Stated(
                    [Hinges(self._rows(s, number), weight * k * rows.shares) for s, k in slopes if k]
                )
            case "mean_deviation":
                return DoseQuantity(rows.averaged(), Metric("absolute_deviation", number, (1, 1))).stated(
                    1, weight
                )
            case "squared_mean_deviation":
                return DoseQuantity(rows.averaged(), Metric("squared_deviation", number)).stated(1, weight)
            case "smooth_percent_at_dose":  # holding it up is holding down the share below
                counted = Sigmoid(number, sign * self.metric.shape[0], 100 * rows.shares)
                return Stated(
                    [Smooth(rows.matrix, counted, weight, rows.offset), Linear(constant=min(100 * factor, 0))]
                )
        return Stated([Smooth(rows.matrix, self._function(), factor, rows.offset)])

    def _function(self) -> RowFunction:
        number, shape, shares = self.metric.parameter, self.metric.shape, self.rows.shares
        match self.metric.kind:
            case "geud":
                return PowerMean(number, shares)
            case "ltcp":
                return Exponential(number, shape[0], shares)
            case "squared_deviation":
                return Squares(number, number, shares)
            case "squared_overdose":
                return Squares(-np.inf, number, shares)
            case "squared_underdose":
                return Squares(number, np.inf, shares)
            case "squared_geud_deviation":
                return SquaredMeanDistance(PowerMean(shape[0], shares), number)
        raise ValueError(f"{self.metric.kind} cannot be optimised")

    def _mean(self, factor: float) -> Linear:
        return Linear(factor * self.rows.mean, factor * float(np.sum(self.rows.shares * self.rows.offset)))

    def _rows(self, sign: int, level: float, scalar: Scalar | None = None) -> Rows:
        """`sign * (dose - level - scalar)`."""
        return Rows(
            self.rows.matrix, sign, sign * (self.rows.offset - level), {scalar: -sign} if scalar else {}
        )


@dataclass(frozen=True, eq=False)
class FluenceQuantity:
    """`x @ matrix @ x / 2 + costs @ x + constant`."""

    matrix: sparse.csr_array
    costs: Floats | float = 0.0
    constant: float = 0.0
    unit: str = ""

    def value(self, x: Floats) -> float:
        return float(x @ (self.matrix @ x) / 2 + np.sum(self.costs * x) + self.constant)

    def bounded(self, sign: int, bound: float) -> list[Limit]:
        return [SumLimit(self.stated(sign, 1.0).terms, sign * bound)]

    def stated(self, sign: int, weight: float) -> Stated:
        factor = sign * weight
        return Stated([Quadratic(factor * self.matrix), Linear(factor * self.costs, factor * self.constant)])


Quantity = DoseQuantity | FluenceQuantity
