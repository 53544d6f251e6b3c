"""What the fit may change in a beam model, and how far. It starts from a typical beam of the same quality."""

import math
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from itertools import count
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from rtplugin.commissioning.probes import Probe
from rtplugin.commissioning.surrogate import RADII_MM, Surrogate
from rtplugin.dose_engine.kernel import LONGEST_ELECTRON_MM
from rtplugin.machine.beam import BeamModel, Component, Rows
from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans import Kind
from rtplugin_converters.treatment import SOURCE_AXIS_MM

MOST_SPREADS = 3.5  # by which a parameter may leave its start
SIDES_MM = np.array([10.0, 20, 30, 50, 100, 200, 300, 400])  # of the jaws' factors
JAW_SPREADS = 0.1, 0.03, 0.004, 0.004, 0.004, 0.004, 0.004  # from each side to the next
HORNS = [0, 20, 60, 140, 200, 220, 240, 250, 260, 290], [1, 1.01, 1.035, 1.06, 1.05, 1.0, 0.8, 0.5, 0.1, 0.03]
ELECTRON_SIGMA_MM = 1.3  # what the kernel adds to the source's penumbra at 6 MV
# Scattered photons by quality, with shares of the electrons' energy, from fits to pyRadMC's open fields.
# Those scattered many times are fewer near the ray than any sum of falling terms allows: hence the negative.
PHOTONS = {
    0.62: [[0.28, 14, 80, 0.38, 0.23], [-0.27, 200, 42, 0.3, 0.1], [1.03, 106, 220, 0.11, 0.11]],
    0.78: [[0.105, 33, 54, 0.43, 0.22], [-0.12, 240, 43, 0.3, 0.1], [0.57, 200, 155, 0.22, 0.19]],
}
Near = Callable[[float, float], float]  # takes the next parameter, for a start and its spread


def quality(model: BeamModel) -> float:
    """The tissue-phantom ratio of 200 to 100 mm, in a field of 100 mm."""
    shallow, deep = Surrogate([Probe(Kind.TPR, (100, 100), SOURCE_AXIS_MM, np.array([100.0, 200]))])(model)
    return float(deep / shallow)


@cache
def simulated() -> list[tuple[float, BeamModel]]:
    """The bundled Monte Carlo kernels, each with its quality, in a beam that is even and clean."""
    text = files("rtplugin.machine").joinpath("bundled/kernels.toml").read_text(encoding="utf-8")
    plain = {"gy_per_mu": 0.01, "ssd_mm": 900, "depth_mm": 100, "source_sigma_mm": 1}
    rows = {"jaw_factors": [[100, 1]], "off_axis": [[0, 1, 1]], "head_scatter": [[0, 100]]}
    models = [
        BeamModel.model_validate(plain | rows | {"stray_electrons": [[0, 100, 1]]} | each)
        for each in tomllib.loads(text)["kernels"]
    ]
    return [(quality(model), model) for model in models]


def _electrons(model: BeamModel) -> list[Component]:
    return [each for each in model.components if each.range_mm < LONGEST_ELECTRON_MM]


def _reach_mm(model: BeamModel) -> float:
    """The mean of the electrons' two legs."""
    shares, flights_mm, ranges_mm, *_ = np.transpose(_electrons(model))
    return float(np.average(flights_mm + ranges_mm, weights=shares))


@dataclass(frozen=True)
class Parameters:
    """Each is the logarithm of a value over its start, in units of its spread among linacs."""

    stated: dict[str, Any]  # the keys that are not fitted
    quality: float
    widest_mm: float  # the radius up to which the fluence was measured
    penumbra_fwhm_mm: float | None = None

    @cached_property
    def count(self) -> int:
        taken = count()
        self._model(lambda start, _: start + 0 * next(taken))
        return next(taken)

    def model(self, x: Floats) -> BeamModel:
        values = iter(x.tolist())
        return self._model(lambda start, spread: start * math.exp(spread * next(values)))

    @cached_property
    def _start(self) -> tuple[BeamModel, Floats, float, float]:
        """The nearest simulation; and the photons, attenuation and electrons' reach at this quality."""
        qualities, models = zip(*simulated(), strict=True)
        nearest = models[np.abs(np.subtract(qualities, self.quality)).argmin()]
        photons = make_interp_spline(list(PHOTONS), list(PHOTONS.values()), k=1)(self.quality)
        logs = np.log([(each.attenuation_per_mm, _reach_mm(each), each.energy_mv) for each in models])
        attenuation_per_mm, reach_mm, usual_mv = np.exp(
            make_interp_spline(qualities, logs, k=1)(self.quality)
        )
        # Of two spectra of one quality, that with the higher energy has the faster electrons.
        return nearest, photons, attenuation_per_mm, reach_mm * (self.stated["energy_mv"] / usual_mv) ** 0.25

    def _model(self, near: Near) -> BeamModel:
        nearest, _, attenuation_per_mm, reach_mm = self._start
        is_flat, stray_mm = self.stated["flattened"], near(65, 0.4)
        kernel = self._kernel(near)
        jaws = np.cumprod([1, *(near(1.001, spread) for spread in JAW_SPREADS)])
        source_mm, spread = 1.4, 0.4
        if self.penumbra_fwhm_mm:
            source_mm, spread = (
                max((self.penumbra_fwhm_mm / 2.355) ** 2 - ELECTRON_SIGMA_MM**2, 0.5) ** 0.5,
                0.1,
            )
        return BeamModel.model_construct(
            **self.stated,
            jaw_factors=np.column_stack([SIDES_MM, jaws / np.interp(100, SIDES_MM, jaws)]).tolist(),
            off_axis=self._off_axis(near),
            source_sigma_mm=near(source_mm, spread),
            head_scatter=[
                [near(0.045 if is_flat else 0.018, 0.5), near(20, 0.25)],
                [near(0.05 if is_flat else 0.018, 0.45), near(75, 0.4)],
            ],
            stray_electrons=[
                [near(0.27 if is_flat else 0.12, 0.5), stray_mm, near(0.8 * reach_mm, 0.3)],
                [near(0.08 if is_flat else 0.035, 0.8), stray_mm, min(near(1.6 * reach_mm, 0.3), 60)],
            ],
            attenuation_per_mm=near(attenuation_per_mm, 0.1),
            hardening=near(nearest.hardening, 0.55),
            kernel=kernel,
        )

    def _kernel(self, near: Near) -> Rows:
        """Electrons decide the dose in lung, and scans in water hardly see them: they stay near the start."""
        nearest, photons, _, reach_mm = self._start
        longer = near(reach_mm / _reach_mm(nearest), 0.08)
        farther, whole = near(longer, 0.07), sum(each.share for each in _electrons(nearest))
        return [
            [share / whole, farther * flight_mm, longer * range_mm, *angles]
            for share, flight_mm, range_mm, *angles in _electrons(nearest)
        ] + [
            [
                near(share, 0.35),
                near(flight_mm, 0.35),
                max(near(range_mm, 0.25), LONGEST_ELECTRON_MM),
                near(1 + cosine, 0.06) - 1,
                near(1 + legendre, 0.06) - 1,
            ]
            for share, flight_mm, range_mm, cosine, legendre in photons.tolist()
        ]

    def _off_axis(self, near: Near) -> Rows:
        """Each step to the next radius is a parameter, so beyond the scans the typical shape holds."""
        fluence, is_flat = np.interp(RADII_MM, *HORNS), self.stated["flattened"]
        if not is_flat:
            width_mm = near(700 / (self.stated["energy_mv"] + 0.5), 0.3)
            corner = np.where(RADII_MM > 200, fluence / np.interp(200, *HORNS), 1)
            fluence = corner * (1 + (RADII_MM / width_mm) ** 2) ** near(-0.44, 0.3)
        measured_mm = RADII_MM[1:][RADII_MM[:-1] < self.widest_mm]
        steps = [near(1, spread) for spread in np.interp(measured_mm, [160, 200, 240], [0.012, 0.06, 0.5])]
        fluence *= np.cumprod([1, *steps, *[1] * (len(RADII_MM) - 1 - len(steps))])
        softer = 1 + near(0.085 if is_flat else 0.025, 0.4) * (RADII_MM.clip(max=250) / 150) ** near(
            1.4, 0.15
        )
        return np.column_stack([RADII_MM, fluence.clip(max=2), softer.clip(max=2)]).tolist()
