"""Metrics of EQD2 and BED, by the linear-quadratic model for equal fractions."""

import math
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from rtplugin.metrics.base import TYPICAL_GY, Metric, Stated
from rtplugin.metrics.dose import Distribution, DoseRows, OtherDoses
from rtplugin.metrics.statistics import Extreme, Mean
from rtplugin_converters.geometry import Floats
from rtplugin_solver.functions.power_mean import PowerMean
from rtplugin_solver.problem import Linear, Smooth

Gy = TypeVar("Gy", float, Floats)
LEAST_ALPHA_BETA_GY, MOST_ALPHA_BETA_GY = 0.1, 50.0
USUAL_FRACTIONS = 30  # only to check a protocol by, before its case is known


def checked_alpha_beta(value_gy: float) -> float:
    if not LEAST_ALPHA_BETA_GY <= value_gy <= MOST_ALPHA_BETA_GY:
        raise ValueError(
            f"alpha/beta must be from {LEAST_ALPHA_BETA_GY:g} to {MOST_ALPHA_BETA_GY:g} Gy, such as 3 or 10"
        )
    return value_gy


@dataclass(frozen=True, kw_only=True)
class Equivalent(Metric):
    """Another metric, read once each point's dose is converted. Methods are given `physical` instead."""

    of: Metric
    scale: str  # "EQD2" or "BED"
    alpha_beta_gy: float
    fractions: int = USUAL_FRACTIONS
    kind: str = field(init=False, default="equivalent")

    @property
    def unit(self) -> str:
        return self.of.unit

    @property
    def falls(self) -> bool:  # type: ignore[override]
        return self.of.falls

    @property
    def is_pursued(self) -> bool:  # type: ignore[override]
        return self.of.is_dose_volume or isinstance(self.of, Extreme | Mean)

    @property
    def coefficients(self) -> tuple[float, float]:
        """Of a dose and of its square."""
        linear = 1 / (1 + 2 / self.alpha_beta_gy) if self.scale == "EQD2" else 1.0
        return linear, linear / (self.fractions * self.alpha_beta_gy)

    def converted(self, dose_gy: Gy) -> Gy:
        linear, square = self.coefficients
        return dose_gy * (linear + square * dose_gy)

    def physical_gy(self, converted_gy: Gy) -> Gy:
        """Below zero, where a background alone passes a bound, it goes on as a line."""
        linear, square = self.coefficients
        return (
            2 * converted_gy / (linear + (linear**2 + 2 * square * (converted_gy + abs(converted_gy))) ** 0.5)
        )

    def of_background(self, others: OtherDoses) -> Floats:
        """Each course is converted by its own fractions."""
        own = replace(self, fractions=others.background_fractions or self.fractions)
        return own.converted(np.asarray(others.background_gy))

    def value(self, dose: Distribution) -> float:
        course_gy = dose.dose_gy - dose.others.background_gy
        return self.of.value(
            Distribution(self.converted(course_gy) + self.of_background(dose.others), dose.volumes_cc)
        )

    def is_convex(self, held_down: bool) -> bool:
        return self.is_pursued and self.physical(True).is_convex(held_down)

    def physical(self, held_down: bool) -> Metric:
        """Its like in physical dose. Only a mean that is held up is stricter, by Jensen's inequality."""
        if isinstance(self.of, Mean) and held_down:
            return IsoeffectiveMean(self.fractions * self.alpha_beta_gy / 2)
        return (
            self.of if self.unit == "Gy" else replace(self.of, parameter=self.physical_gy(self.of.parameter))
        )

    def on_histogram(self, value: float, volume_cc: float) -> tuple[float, float] | None:
        point = self.of.on_histogram(value, volume_cc)
        return point and (self.physical_gy(point[0]), point[1])


class IsoeffectiveMean(Metric):
    """The uniform dose with the same mean BED.

    With `c = n alpha/beta / 2` as its parameter, BED is `((D + c)^2 - c^2) / 2c`. So this is the root mean
    square of `D + c`, less `c`.
    """

    kind = "isoeffective_mean"

    def value(self, dose: Distribution) -> float:
        return math.sqrt(dose.mean_of((dose.dose_gy + self.parameter) ** 2)) - self.parameter

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        root = Smooth(rows.matrix, PowerMean(2, rows.shares), weight, rows.offset + self.parameter)
        return Stated([root, Linear(constant=-weight * self.parameter)])
