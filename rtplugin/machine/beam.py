"""The model of one photon beam: its fluence, and the kernel by which that becomes dose."""

from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field
from scipy import linalg

from rtplugin.protocol.table import Table
from rtplugin_converters.geometry import Floats

DEPTH_STEP_MM = 0.5
DEPTHS_MM = np.arange(0, 2000, DEPTH_STEP_MM)


class Component(NamedTuple):
    """A part of the point kernel. Its energy flies on along the ray, and then spreads from there."""

    share: float  # if negative, it reshapes another component
    flight_mm: float  # the mean length of the first leg, in water
    range_mm: float  # likewise of the second; 0 if it stays on the ray
    cosine: float  # the mean of the second leg's, against the ray
    legendre: float  # the mean of the second Legendre polynomial of that cosine


def _rows(what: str, lows: tuple[float, ...], highs: tuple[float, ...], *, rising: bool) -> AfterValidator:
    def checked(rows: list[list[float]]) -> list[list[float]]:
        is_table = 0 < len(rows) <= 200 and all(len(row) == len(lows) for row in rows)
        if not (is_table and (np.clip(rows, lows, highs) == rows).all()):
            raise ValueError(f"give rows of {what}, from {list(lows)} to {list(highs)}")
        if rising and any(first[0] >= second[0] for first, second in pairwise(rows)):
            raise ValueError("the first number must rise from each row to the next")
        return rows

    return AfterValidator(checked)


def beam_name(energy_mv: float, flattened: bool) -> str:
    return f"{energy_mv:g} MV{'' if flattened else ' FFF'}"


Rows = list[list[float]]


class BeamModel(Table):
    """`rtplugin commission` fits one. Lengths across the beam are in the isocentre plane."""

    energy_mv: Annotated[float, Field(ge=1, le=30)]
    flattened: bool = True
    # In a field of 100 mm. The kernel's shares are scaled to give 1 there.
    gy_per_mu: Annotated[float, Field(ge=1e-3, le=0.1)]
    ssd_mm: Annotated[float, Field(ge=500, le=1500)]
    depth_mm: Annotated[float, Field(ge=0, le=300)]
    jaw_factors: Annotated[Rows, _rows("side and factor", (1, 0.3), (600, 2), rising=True)]
    off_axis: Annotated[
        Rows, _rows("radius, fluence and relative attenuation", (0, 0, 0.5), (600, 2, 2), rising=True)
    ]
    source_sigma_mm: Annotated[float, Field(ge=0, le=10)]
    head_scatter: Annotated[Rows, _rows("share and sigma", (0, 8), (0.5, 400), rising=False)]
    stray_electrons: Annotated[
        Rows, _rows("share, sigma and range", (0, 8, 0.5), (50, 400, 60), rising=False)
    ]
    attenuation_per_mm: Annotated[float, Field(gt=0, le=0.02)]  # at the surface
    hardening: Annotated[float, Field(ge=1e-6, le=2)]  # the relative variance of that over the spectrum
    kernel: Annotated[
        Rows, _rows(", ".join(Component._fields), (-50, 0, 0, -1, -0.5), (50, 1000, 2000, 1, 1), rising=False)
    ]

    @property
    def name(self) -> str:
        return beam_name(self.energy_mv, self.flattened)

    @property
    def components(self) -> list[Component]:
        return [Component(*row) for row in self.kernel]

    def transmitted(self, depths_mm: Floats) -> Floats:
        return (1 + self.hardening * self.attenuation_per_mm * depths_mm) ** (-1 / self.hardening)

    def released(self, component: Component) -> Floats:
        """Gy for each MU of fluence, at each of `DEPTHS_MM`: the energy that ends its first leg there."""
        left = self.transmitted(DEPTHS_MM)
        if component.flight_mm > 0:
            # Exact for an attenuation that is linear over each step.
            kept = np.exp(-DEPTH_STEP_MM / component.flight_mm)
            mean = component.flight_mm / DEPTH_STEP_MM * (1 - kept)
            gained = np.append(0.0, (1 - mean) * left[1:] + (mean - kept) * left[:-1])
            left = linalg.solve_banded((1, 0), np.outer([1, -kept], np.ones(len(left))), gained)
        return self.gy_per_mu * component.share * left

    def jaw_factor(self, across_mm: float, along_mm: float) -> float:
        """By the side of the equivalent square. It holds the backscatter into the monitor chamber."""
        side_mm = 2 * across_mm * along_mm / max(across_mm + along_mm, 1e-9)
        return float(np.interp(side_mm, *np.transpose(self.jaw_factors)))

    def radial(self, radii_mm: Floats) -> tuple[Floats, Floats]:
        """The fluence and the attenuation, each relative to that on the axis."""
        known_mm, fluence, attenuation = np.transpose(self.off_axis)
        return np.interp(radii_mm, known_mm, fluence), np.interp(radii_mm, known_mm, attenuation)
