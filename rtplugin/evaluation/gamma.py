"""The gamma index of one dose against another (Low et al. 1998), in three dimensions."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Volume
from rtplugin_converters.sampling.interpolation import is_within, values_at

STEPS, NUDGE = 6, 0.02  # of Gauss-Newton; and of the distance, for a slope
MOST = 2.0  # a gamma is sought only below this
# Further starts, in units of the distance, as an interpolated dose has many local minima.
STARTS = np.array([each for each in product((-0.6, 0, 0.6), repeat=3) if any(each)])


@dataclass(frozen=True)
class Criteria:
    """Both percentages are of the first dose's maximum."""

    dose_percent: float = 3.0
    distance_mm: float = 2.0
    threshold_percent: float = 10.0

    def __post_init__(self) -> None:
        if not (
            0 < self.dose_percent <= 100 and 0 < self.distance_mm <= 50 and 0 <= self.threshold_percent < 100
        ):
            raise InputError(
                f"Gamma cannot be judged at {self}. Give up to 100 % and 50 mm, each above 0, and a "
                "threshold under 100 %."
            )

    def __str__(self) -> str:
        return (
            f"{self.dose_percent:g} % global, {self.distance_mm:g} mm, threshold {self.threshold_percent:g} %"
        )


@dataclass(frozen=True, eq=False)
class Gamma:
    image: Volume  # on the first dose's grid; NaN where it is not judged
    pass_percent: float
    points: int  # that are judged
    uncovered: int  # above the threshold, but beyond the other dose's grid


def gamma_of(first: Volume, other: Volume, criteria: Criteria) -> Gamma | None:
    """None if no point can be judged. Each gamma is that of a point that was found, so none is too low."""
    top_gy, grid = float(first.values_zyx.max()), first.grid
    is_high = (first.values_zyx >= criteria.threshold_percent / 100 * top_gy) & (top_gy > 0)
    z, y, x = np.nonzero(is_high if first.is_partial_zyx is None else is_high & ~first.is_partial_zyx)
    points_mm = np.column_stack([grid.x_mm[x], grid.y_mm[y], grid.z_mm[z]])
    is_known = is_within(other.grid, points_mm)
    if other.is_partial_zyx is not None:
        is_known &= values_at(Volume(other.grid, 1.0 * other.is_partial_zyx), points_mm) == 0
    if not is_known.any():
        return None
    where, points_mm = (z[is_known], y[is_known], x[is_known]), points_mm[is_known]
    wanted_gy, unit_gy = first.values_zyx[where], criteria.dose_percent / 100 * top_gy

    def miss(own: np.ndarray, offsets: Floats) -> Floats:
        return (values_at(other, points_mm[own] + criteria.distance_mm * offsets) - wanted_gy[own]) / unit_gy

    def descend(own: np.ndarray, offsets: Floats) -> None:
        """Each step goes to the nearest point of the dose's tangent plane, or by turns halfway there."""
        for step in range(STEPS + 1):
            here = miss(own, offsets)
            squares[own] = np.minimum(squares[own], here**2 + (offsets**2).sum(axis=1))
            if step < STEPS:
                slopes = (
                    np.column_stack([miss(own, offsets + NUDGE * axis) - here for axis in np.eye(3)]) / NUDGE
                )
                at_origin = here - (slopes * offsets).sum(axis=1)
                aim = -slopes * (at_origin / (1 + (slopes**2).sum(axis=1)))[:, None]
                offsets = offsets + (aim - offsets) * (0.5 if step % 3 == 2 else 1)
                is_open = squares[own] > 0.01
                own, offsets = own[is_open], offsets[is_open]

    squares = np.full(len(points_mm), np.inf)
    descend(np.arange(len(squares)), np.zeros_like(points_mm))
    failed = np.flatnonzero(squares > 1)
    tried = np.array([miss(failed, start) ** 2 + start @ start for start in STARTS])
    for starts in STARTS[np.argsort(tried, axis=0)[:2]]:
        is_near = (squares[failed] > 1) & (np.minimum(tried.min(axis=0), squares[failed]) < (2 * MOST) ** 2)
        descend(failed[is_near], starts[is_near])
    values = np.full(grid.shape_zyx, np.nan, np.float32)
    values[where] = np.sqrt(squares)
    return Gamma(
        Volume(grid, values), 100 * float(np.mean(squares <= 1)), len(squares), int((~is_known).sum())
    )
