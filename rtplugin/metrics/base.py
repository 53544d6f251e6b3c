"""What a metric is: its spelling, its value, its convexity and its statement to the solver.

`sign` is 1 for a metric that is held down, and -1 for one that is held up.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import ClassVar, NamedTuple, Self

from rtplugin.metrics.dose import Distribution, DoseRows
from rtplugin_solver.problem import Limit, SumLimit, Term

NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]{1,3})?"
PARAMETER = rf"(?P<number>{NUMBER})"
DOSE = rf"{PARAMETER} ?(?P<unit>c?gy)"
TYPICAL_GY = 30.0
BOUNDLESS_GY = 1e100  # stands for infinity, which would make NaN of a difference


def number(text: str, unit: str | None = None) -> float:
    # Decimal, so that 5040 cGy is exactly the number that 50.4 Gy is.
    value = float(Decimal(text) / (100 if unit == "cgy" else 1))
    if not math.isfinite(value):
        raise ValueError("a number is too large")
    return value


class Stated(NamedTuple):
    """Terms whose least sum, over their own scalars and within `ties`, is the metric times a factor."""

    terms: Sequence[Term]
    ties: Sequence[Limit] = ()


class Span(NamedTuple):
    """The least and the most that a metric can be, whatever the dose where it is unknown."""

    least: float
    most: float

    @property
    def value(self) -> float:
        """NaN unless they agree."""
        return self.least if self.least == self.most else math.nan

    def shown(self, unit: str = "", digits: int = 2) -> str:
        least, most = (f"{end:z.{digits}f}" for end in self)
        if math.isnan(self.least) or (self.least <= 0 and self.most == math.inf):
            return "undefined"
        text = least if least == most else f">= {least}" if self.most == math.inf else f"{least} to {most}"
        return f"{text} {unit}".strip()


class Tail(NamedTuple):
    """The share of a volume that may lie beyond a dose. With 1, the mean must not."""

    share: float
    dose_gy: float


@dataclass(frozen=True)
class Metric:
    kind: str = field(init=False, default="")
    parameter: float = 0.0  # the first number in the metric's name: percent, cc, Gy, a share or an exponent
    shape: tuple[float, ...] = ()  # the numbers after it
    of_dose: bool = True  # a stored problem can also take the maximum, say, of differences between weights

    spelling: ClassVar[str] = ""  # in lower case, with groups for the numbers; only stored metrics have none
    form: ClassVar[str] = ""  # of its name, where nobody typed one
    dose_unit: ClassVar[str] = "Gy"
    is_linear: ClassVar[bool] = False  # whether a linear program can state it
    is_homogeneous: ClassVar[bool] = False  # whether twice the dose gives twice the value
    is_smooth: ClassVar[bool] = False  # then a local optimum can be found even if it is not convex
    is_dose_volume: ClassVar[bool] = False
    is_pursued: ClassVar[bool] = True  # or else a goal on it is only checked
    falls: ClassVar[bool] = False  # whether more dose makes it smaller, as it does a cold volume

    @classmethod
    def parsed(cls, text: str) -> Self | None:
        """`text` is in lower case, with single spaces. Numbers out of range raise `ValueError`."""
        if not (cls.spelling and (found := re.fullmatch(cls.spelling, text))):
            return None
        parts = found.groupdict()
        shape = tuple(number(part) for part in re.findall(NUMBER, parts.get("shape") or ""))
        return cls(number(parts.get("number") or "0", parts.get("unit")), shape).checked()

    def checked(self) -> Self:
        return self

    @property
    def name(self) -> str:
        return self.form.format(self.parameter, *self.shape)

    @property
    def unit(self) -> str:
        return self.dose_unit if self.of_dose else ""

    @property
    def draws_up(self) -> bool:
        """Whether `parameter` is a dose that this metric, as a penalty or a lower bound, asks for."""
        return False

    def value(self, dose: Distribution) -> float:
        """NaN where it is undefined."""
        raise NotImplementedError

    def span(self, dose: Distribution) -> Span:
        """A metric rises or falls with each point's dose, or is a penalty that is least at `parameter`."""
        if not dose.unknown_cc:
            return Span(value := self.value(dose), value)
        values = [self.value(dose.filled(dose_gy)) for dose_gy in (0.0, abs(self.parameter), BOUNDLESS_GY)]
        if any(map(math.isnan, values)):
            return Span(math.nan, math.nan)
        return Span(min(values), max(values) if max(values) < math.sqrt(BOUNDLESS_GY) else math.inf)

    def is_convex(self, held_down: bool) -> bool:
        """Whether it can be minimised or bounded above if `held_down`, or else maximised or bounded below."""
        return held_down

    def stated(self, rows: DoseRows, sign: int, weight: float, typical_gy: float = TYPICAL_GY) -> Stated:
        raise NotImplementedError

    def bounded(self, rows: DoseRows, sign: int, bound: float) -> list[Limit]:
        """The limit itself, then its ties."""
        terms, ties = self.stated(rows, sign, 1.0, bound if self.unit == "Gy" and bound > 0 else TYPICAL_GY)
        return [SumLimit(terms, sign * bound), *ties]

    def on_histogram(self, value: float, volume_cc: float) -> tuple[float, float] | None:
        """The dose, and the share that gets it, if this value is a point of the cumulative histogram."""
        return None

    def tail(self, held_down: bool, bound: float, volume_cc: float) -> Tail | None:
        if (point := self.on_histogram(bound, volume_cc)) is None:
            return None
        dose_gy, hottest = point
        return Tail(min(max(hottest if held_down else 1 - hottest, 0.0), 1.0), dose_gy)
