"""Indices of a target's dose. The engine for goals pursues dose-volume goals in their place."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from rtplugin.metrics.base import Metric, Span
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.dose_volume import CcAtDose, DoseAtPercent

REACHED = 1 - 1e-9  # of an isodose: interpolation must not round a level dose to just below it
_CONFORMITY = r"(?:ci|conformity(?: index)?)"


@dataclass(frozen=True, eq=False, repr=False)
class TargetDose(Distribution):
    """With what the indices need to know of the dose round it."""

    prescription_gy: float
    isodose_gy: float  # that is to cover it
    nested: Distribution  # in this target and its boosts
    isodose_cc: Callable[[float], float]  # its own part of the patient at or above a dose; NaN if unknown

    def covered_cc(self, level_gy: float) -> float:
        """Of `nested`."""
        return CcAtDose(REACHED * level_gy).value(self.nested)

    def enclosed_cc(self, level_gy: float) -> float:
        """By that isodose. It is sampled apart from the target, but cannot be less than what it covers."""
        cc = self.isodose_cc(REACHED * level_gy)
        return cc if math.isnan(cc) else max(cc, self.covered_cc(level_gy))


class Index(Metric):
    dose_unit, is_pursued = "", False
    title: ClassVar[str]

    def is_convex(self, held_down: bool) -> bool:
        return False

    def check_bound(self, held_down: bool, bound: float) -> None:
        """Raises `ValueError` for a bound that was meant for another index of the same name."""


class Homogeneity(Index):
    """ICRU Report 83."""

    kind, title = "homogeneity", "HI (ICRU 83)"
    spelling = r"(?:icru[ _-]?(?:83)?[ _]?)?(?:hi|homogeneity(?: index)?)(?:[ _]?\(?icru[ _-]?(?:83)?\)?)?"

    def value(self, dose: Distribution) -> float:
        hot, median, cold = (DoseAtPercent(percent).value(dose) for percent in (2, 50, 98))
        return (hot - cold) / median if median else math.nan

    def span(self, dose: Distribution) -> Span:
        if not dose.unknown_cc:
            return super().span(dose)
        hot, median, cold = (DoseAtPercent(percent).span(dose) for percent in (2, 50, 98))
        if not median.least:
            return Span(math.nan, math.nan)
        return Span(max(hot.least - cold.most, 0) / median.most, (hot.most - cold.least) / median.least)

    def check_bound(self, held_down: bool, bound: float) -> None:
        if bound >= 1 or not held_down:
            raise ValueError('HI is (D2% - D98%) / D50%, which is best at 0. Write, say, "HI <= 0.1"')


class IsodoseIndex(Index):
    def value(self, dose: Distribution) -> float:
        return self.of(dose) if isinstance(dose, TargetDose) and not dose.nested.unknown_cc else math.nan

    def of(self, target: TargetDose) -> float:
        raise NotImplementedError


class PaddickConformity(IsodoseIndex):
    """Paddick (2000), which is the conformation number of van 't Riet et al. (1997)."""

    kind, title = "conformity_paddick", "CI (Paddick)"
    spelling = (
        rf"{_CONFORMITY}(?:[ _]?\(?paddick\)?)?|paddick(?:[ _]?{_CONFORMITY}| index)?|pci|cn"
        r"|conform(?:ation|ity) number"
    )

    def of(self, target: TargetDose) -> float:
        covered_cc, enclosed_cc = target.covered_cc(target.isodose_gy), target.enclosed_cc(target.isodose_gy)
        return enclosed_cc and covered_cc**2 / (target.nested.volume_cc * enclosed_cc)

    def check_bound(self, held_down: bool, bound: float) -> None:
        if bound > 1 or held_down:
            raise ValueError(
                'CI is Paddick\'s index, which is best at its most, 1. Write "CI >= 0.8" or, for the isodose '
                'volume over the target\'s, "CI_RTOG <= 1.2"'
            )


class RtogConformity(IsodoseIndex):
    """Shaw et al. (1993)."""

    kind, title = "conformity_rtog", "CI (RTOG)"
    spelling = rf"{_CONFORMITY}[ _]?\(?rtog\)?|rtog[ _]?{_CONFORMITY}|pitv|r ?100 ?%?"

    def of(self, target: TargetDose) -> float:
        return target.enclosed_cc(target.isodose_gy) / target.nested.volume_cc


class Gradient(IsodoseIndex):
    """Paddick and Lippitz (2006)."""

    kind, title = "gradient", "GI"
    spelling = r"(?:paddick[ _]?)?(?:gi|gradient(?: index)?)(?:[ _]?\(?paddick\)?)?"

    def of(self, target: TargetDose) -> float:
        return target.enclosed_cc(target.isodose_gy / 2) / (target.enclosed_cc(target.isodose_gy) or math.nan)


class R50(IsodoseIndex):
    kind, title, spelling = "r50", "R50%", r"r ?50 ?%?"

    def of(self, target: TargetDose) -> float:
        return target.enclosed_cc(target.prescription_gy / 2) / target.nested.volume_cc


INDICES = (PaddickConformity(), RtogConformity(), Homogeneity(), Gradient(), R50())
