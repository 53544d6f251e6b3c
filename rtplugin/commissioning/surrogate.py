"""The dose of open fields in a few milliseconds, for least squares. It is within about 1 % of the engine.

At each depth, the kernel is written as a sum of Gaussians of fixed widths, which separate over a rectangle.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from rtplugin.commissioning.probes import Probe
from rtplugin.machine.beam import DEPTHS_MM, BeamModel
from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans import Kind
from rtplugin_converters.treatment import SOURCE_AXIS_MM

RADII_MM = np.arange(0.0, 291, 10)  # of the model's off-axis table
SIGMAS_MM = np.append(1e-3, np.geomspace(0.7, 400, 11))  # the first is for what stays on the ray
# The Gaussians' strengths are those that give the kernel's dose in the middle of Gaussian fields.
FIELDS_MM = np.geomspace(0.7, 500, 30)
TO_STRENGTHS = np.linalg.pinv(1 / (1 + (SIGMAS_MM[:, None] / FIELDS_MM) ** 2))
LEVELS_MM = np.linspace(0, 20, 41) ** 2  # the depths at which they are found
COSINES, ON_COSINES = np.polynomial.legendre.leggauss(12)
ENDS = np.append(0, np.geomspace(0.03, 8, 16))  # of the stretches of a leg, in ranges
ON_LENGTHS = -np.diff(np.exp(-ENDS))
LENGTHS = -np.diff((1 + ENDS) * np.exp(-ENDS)) / ON_LENGTHS
QUANTILES = (np.arange(6) + 0.5) / 6


class Surrogate:
    def __init__(self, probes: Sequence[Probe]) -> None:
        def each(values: list) -> Floats:
            return np.repeat(values, [len(probe.positions_mm) for probe in probes], axis=0)

        *across_mm, self._depths_mm = np.hstack([probe.points_mm(probe.positions_mm) for probe in probes])
        is_ratio = each([probe.kind == Kind.TPR for probe in probes])
        self._in_air = each([probe.kind == Kind.FLUENCE for probe in probes]).astype(bool)
        distances_mm = each([probe.ssd_mm for probe in probes]) + np.where(is_ratio, 0, self._depths_mm)
        # From here on, lengths across the beam are in the isocentre plane, by (side, point).
        self._shrunk = SOURCE_AXIS_MM / distances_mm
        self._places_mm = np.array(across_mm) * self._shrunk
        self._halves_mm = each([probe.sides_mm for probe in probes]).T / 2
        self._blurs_mm = np.outer([1, 0], each([probe.blur_mm for probe in probes]) * self._shrunk)
        self._sigmas_mm = np.outer(SIGMAS_MM, self._shrunk)
        self._sides_mm = 4 * self._halves_mm.prod(axis=0) / self._halves_mm.sum(axis=0)
        self._on_levels = _interpolating(self._depths_mm, LEVELS_MM)
        self._on_radii = np.stack([self._origins(sigmas) for sigmas in self._sigmas_mm], axis=1)
        # Most steps of a numerical derivative leave these as they were.
        self._narrow, self._wide = lru_cache(2)(self._narrow_shares), lru_cache(6)(self._share)

    def __call__(self, model: BeamModel) -> Floats:
        """Gy for each MU at all probes' positions. In air, the fluence."""
        fluence, softer = model.radial(RADII_MM)
        slanted_mm = np.outer(LEVELS_MM, softer * np.hypot(1, RADII_MM / SOURCE_AXIS_MM))
        relative = fluence * model.transmitted(slanted_mm) / model.transmitted(LEVELS_MM)[:, None]
        strengths = self._on_levels @ _strengths(model)
        off_axis = (self._on_radii @ (self._on_levels @ relative)[:, :, None])[:, :, 0]
        dose = (strengths * self._narrow(model.source_sigma_mm) * off_axis).sum(axis=1)
        for share, sigma_mm in model.head_scatter:
            dose += share * (strengths * self._wide(sigma_mm)).sum(axis=1)
        for share, sigma_mm, range_mm in model.stray_electrons:
            dose += model.gy_per_mu * share * np.exp(-self._depths_mm / range_mm) * self._wide(sigma_mm)[:, 0]
        dose *= self._shrunk**2 * np.interp(self._sides_mm, *np.transpose(model.jaw_factors))
        dose[self._in_air] = model.radial(np.hypot(*self._places_mm[:, self._in_air]))[0] + sum(
            share * self._wide(sigma_mm)[self._in_air, 0] for share, sigma_mm in model.head_scatter
        )
        return dose

    def _narrow_shares(self, source_sigma_mm: float) -> Floats:
        return self._share(source_sigma_mm)

    def _share(self, sigma_mm: float) -> Floats:
        """By (point, Gaussian): how much of it lies within the field, after this further blur."""
        sigmas_mm = np.sqrt(self._sigmas_mm[:, None] ** 2 + self._blurs_mm**2 + sigma_mm**2)
        low, high = self._bounds(sigmas_mm)
        return (high - low).prod(axis=1).T

    def _bounds(self, sigmas_mm: Floats) -> list[Floats]:
        return [special.ndtr((sign * self._halves_mm - self._places_mm) / sigmas_mm) for sign in (-1, 1)]

    def _origins(self, sigmas_mm: Floats) -> Floats:
        """By (point, radius): where in the field the dose of one Gaussian comes from."""
        low, high = self._bounds(sigmas_mm)
        offsets_mm = sigmas_mm * special.ndtri(low + QUANTILES[:, None, None] * (high - low))
        origins_mm = self._places_mm + np.where(np.isfinite(offsets_mm), offsets_mm, 0)
        u, v = origins_mm.clip(-self._halves_mm, self._halves_mm).swapaxes(0, 1)
        return np.mean([_interpolating(np.hypot(a, b), RADII_MM) for a in u for b in v], axis=0)


def _interpolating(places: Floats, knots: Floats) -> Floats:
    """The matrix of linear interpolation."""
    at = np.interp(places, knots, np.arange(len(knots)))
    return (1 - np.abs(at[:, None] - np.arange(len(knots)))).clip(min=0)


def _strengths(model: BeamModel) -> Floats:
    """By (level, Gaussian), in an even and parallel beam."""
    doses = np.zeros((len(LEVELS_MM), len(FIELDS_MM)))
    for each in model.components:
        angular = np.polynomial.legendre.legval(COSINES, [1, 3 * each.cosine, 5 * each.legendre])
        legs_mm = each.range_mm * LENGTHS[:, None]
        origins_mm = LEVELS_MM[:, None, None] - legs_mm * COSINES
        # Each sample stands for a stretch of depth, which the surface cuts gradually.
        in_water = special.expit(origins_mm / (0.02 + 0.06 * legs_mm))
        released = np.interp(origins_mm, DEPTHS_MM, model.released(each)) * in_water
        released *= np.outer(ON_LENGTHS, angular * ON_COSINES / 2)
        across_mm = (legs_mm * np.sqrt(1 - COSINES**2)).ravel()
        doses += released.reshape(len(LEVELS_MM), -1) @ np.exp(-((across_mm[:, None] / FIELDS_MM) ** 2) / 2)
    return doses @ TO_STRENGTHS
