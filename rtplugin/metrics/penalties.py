"""Penalties on missing a dose. Those without a spelling come only from stored problems."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from rtplugin.metrics.base import DOSE, NUMBER, TYPICAL_GY, Metric, Span, Stated
from rtplugin.metrics.dose import Distribution, DoseRows
from rtplugin.metrics.dose_volume import PercentAtDose
from rtplugin.metrics.statistics import Geud
from rtplugin_converters.geometry import Floats
from rtplugin_solver.functions.base import RowFunction
from rtplugin_solver.functions.exponential import Exponential
from rtplugin_solver.functions.power_mean import PowerMean
from rtplugin_solver.functions.sigmoid import Sigmoid
from rtplugin_solver.functions.squares import SquaredMeanDistance, Squares
from rtplugin_solver.problem import Hinges, Linear, Smooth


class PointwisePenalty(Metric):
    """The mean, over the volume, of a penalty on each point's dose."""

    def penalties(self, dose_gy: Floats) -> Floats:
        raise NotImplementedError

    def function(self, shares: Floats) -> RowFunction:
        raise NotImplementedError

    def checked(self) -> Self:
        if self.shape and not any(self.shape):
            raise ValueError("the metric needs a slope above 0")
        return self

    def value(self, dose: Distribution) -> float:
        with np.errstate(over="ignore", divide="ignore"):
            return dose.mean_of(self.penalties(dose.dose_gy))

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        return Stated([Smooth(rows.matrix, self.function(rows.shares), sign * weight, rows.offset)])


class AbsoluteDeviation(PointwisePenalty):
    """Its shape is the slopes below and above the dose."""

    kind, spelling = "absolute_deviation", rf"absdev ?\( ?{DOSE}(?P<shape>(?: ?, ?{NUMBER}){{2}})? ?\)"
    is_linear = True

    def checked(self) -> Self:
        return super().checked() if self.shape else replace(self, shape=(1.0, 1.0))

    @property
    def draws_up(self) -> bool:
        return self.shape[0] > 0

    def penalties(self, dose_gy: Floats) -> Floats:
        excess = dose_gy - self.parameter
        return np.maximum(-self.shape[0] * excess, self.shape[1] * excess)

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        sides = zip((-1, 1), self.shape, strict=True)
        return Stated(
            [Hinges(rows.beyond(s, self.parameter), weight * k * rows.shares) for s, k in sides if k]
        )


class SquaredDeviation(PointwisePenalty):
    kind, spelling, form = "squared_deviation", rf"sqdev ?\( ?{DOSE} ?\)", "SqDev({:g}Gy)"
    dose_unit = "Gy²"
    free_gy: ClassVar[tuple[float, float]] = 0, 0  # the excess that costs nothing

    @property
    def draws_up(self) -> bool:
        return self.free_gy[0] == 0

    def penalties(self, dose_gy: Floats) -> Floats:
        excess = dose_gy - self.parameter
        return (excess - np.clip(excess, *self.free_gy)) ** 2

    def function(self, shares: Floats) -> RowFunction:
        return Squares(self.parameter + self.free_gy[0], self.parameter + self.free_gy[1], shares)


class SquaredOverdose(SquaredDeviation):
    kind, spelling, form = "squared_overdose", rf"sqover ?\( ?{DOSE} ?\)", "SqOver({:g}Gy)"
    free_gy = -np.inf, 0


class SquaredUnderdose(SquaredDeviation):
    kind, spelling, form = "squared_underdose", rf"squnder ?\( ?{DOSE} ?\)", "SqUnder({:g}Gy)"
    free_gy = 0, np.inf


class ReferenceDeviation(SquaredDeviation):
    """From the protocol's `reference` dose, point by point."""

    kind, spelling, form = "reference_deviation", r"sqdev ?\( ?reference ?\)", "SqDev(reference)"

    def value(self, dose: Distribution) -> float:
        return dose.mean_of(self.penalties(dose.dose_gy - dose.others.reference_gy))

    def span(self, dose: Distribution) -> Span:
        return Span(0.0, np.inf) if dose.unknown_cc else super().span(dose)

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        return super().stated(rows.with_fixed(rows.fixed_gy - rows.others.reference_gy), sign, weight)


class ReferenceOverdose(ReferenceDeviation):
    kind, spelling, form = "reference_overdose", r"sqover ?\( ?reference ?\)", "SqOver(reference)"
    free_gy = -np.inf, 0


class ReferenceUnderdose(ReferenceDeviation):
    kind, spelling, form = "reference_underdose", r"squnder ?\( ?reference ?\)", "SqUnder(reference)"
    free_gy = 0, np.inf


class Ltcp(PointwisePenalty):
    kind, spelling, form = "ltcp", rf"ltcp ?\( ?{DOSE}(?P<shape> ?, ?{NUMBER}) ?\)", "LTCP({:g}Gy, {:g})"
    dose_unit = ""

    @property
    def draws_up(self) -> bool:
        return True

    def penalties(self, dose_gy: Floats) -> Floats:
        return np.exp(self.shape[0] * (self.parameter - dose_gy))

    def function(self, shares: Floats) -> RowFunction:
        return Exponential(self.parameter, self.shape[0], shares)


class SmoothPercentAtDose(PointwisePenalty):
    """Its shape is the steepness, and the dose of the exact share that it stands for."""

    kind, form, dose_unit = "smooth_percent_at_dose", "V{:g}Gy, smoothed by power {:g}", "%"
    is_smooth = True

    def exact(self, dose: Distribution) -> float:
        return PercentAtDose(self.shape[1]).value(dose)

    def is_convex(self, held_down: bool) -> bool:
        return False

    def penalties(self, dose_gy: Floats) -> Floats:
        return 100 / (1 + (self.parameter / np.maximum(dose_gy, 0)) ** self.shape[0])

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        """Holding it up is holding down the share below."""
        counted = Sigmoid(self.parameter, sign * self.shape[0], 100 * rows.shares)
        whole = Linear(constant=min(100 * sign * weight, 0))
        return Stated([Smooth(rows.matrix, counted, weight, rows.offset), whole])


class MeanDeviation(Metric):
    kind, form = "mean_deviation", "|Dmean - {:g} Gy|"

    def value(self, dose: Distribution) -> float:
        return abs(dose.mean_gy - self.parameter)

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        return AbsoluteDeviation(self.parameter, (1, 1)).stated(rows.averaged(), 1, weight)


class SquaredMeanDeviation(Metric):
    kind, form, dose_unit = "squared_mean_deviation", "(Dmean - {:g} Gy)²", "Gy²"

    def value(self, dose: Distribution) -> float:
        return (dose.mean_gy - self.parameter) ** 2

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        return SquaredDeviation(self.parameter).stated(rows.averaged(), 1, weight)


class SquaredGeudDeviation(Metric):
    kind, form, dose_unit = "squared_geud_deviation", "(gEUD({1:g}) - {0:g} Gy)²", "Gy²"
    is_smooth = True

    def value(self, dose: Distribution) -> float:
        return (Geud(self.shape[0]).value(dose) - self.parameter) ** 2

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        distance = SquaredMeanDistance(PowerMean(self.shape[0], rows.shares), self.parameter)
        return Stated([Smooth(rows.matrix, distance, sign * weight, rows.offset)])
