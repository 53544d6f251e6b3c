"""The cumulative histogram that Python, the report, `dvh.csv` and the RTDOSE share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rtplugin.evaluation.assessment import Assessment
from rtplugin.metrics.dose import Distribution
from rtplugin_converters.geometry import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 1900  # more would not fit if an archive turned the RTDOSE into explicit VR


@dataclass(frozen=True, eq=False, repr=False)
class Dvh:
    """The share of a structure that gets at least each dose."""

    structure: str
    dose_gy: Floats
    volume_percent: Floats  # NaN above 0 Gy if the dose in any part is unknown
    volume_cc: float  # of the whole structure
    least_percent: Floats  # whatever the dose in that part
    most_percent: Floats

    def __repr__(self) -> str:
        return f"<DVH of {self.structure}: {self.volume_cc:.4g} cc, in steps of {self.dose_gy[1]:g} Gy>"

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curve on these matplotlib axes, or on the current ones. `style` goes to `Axes.plot`."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        elif not hasattr(ax, "plot"):
            raise TypeError(f'ax is a {type(ax).__name__}. Give matplotlib axes, and a style as color="red".')
        # In a legend, a dollar starts a formula and a leading underscore hides the entry.
        label = (" " if self.structure.startswith("_") else "") + self.structure.replace("$", r"\$")
        [line] = ax.plot(self.dose_gy, self.least_percent, **{"label": label, **style})
        if (self.most_percent > self.least_percent).any():
            band = self.least_percent, self.most_percent
            ax.fill_between(self.dose_gy, *band, color=line.get_color(), alpha=0.15, lw=0)
        ax.set(xlabel="Dose (Gy)", ylabel="Volume (%)")
        return ax


def dose_levels_gy(assessment: Assessment, *, bands: bool = False) -> Floats:
    hottest = (
        entry.band[1] if bands and entry.band else entry.distribution for entry in assessment.structures
    )
    return levels_past(dose.max_gy for dose in hottest)


def levels_past(maxima_gy: Iterable[float]) -> Floats:
    """From zero to just past the highest, in steps of a power of ten: 0.1 Gy for a usual course."""
    max_gy = max(maxima_gy, default=0.0) or 1.0
    digits = dose_digits(max_gy)
    return np.round(np.arange(int(max_gy * 10.0**digits) + 2) * 10.0**-digits, digits)


def dose_digits(max_gy: float) -> int:
    """The decimal places of one step."""
    return -math.ceil(math.log10(max_gy / (_MOST_BINS - 2)))


def cumulative_percent(distribution: Distribution, levels_gy: Floats) -> Floats:
    """NaN where unknown dose leaves it undefined."""
    least = least_percent(distribution, levels_gy)
    return np.where(levels_gy > 0, np.nan, least) if distribution.unknown_cc else least


def least_percent(distribution: Distribution, levels_gy: Floats) -> Floats:
    """The volume that is known to get each dose."""
    return 100 * distribution.cumulative_cc(levels_gy) / distribution.volume_cc


def most_percent(distribution: Distribution, levels_gy: Floats) -> Floats:
    return least_percent(distribution.filled(math.inf), levels_gy)
