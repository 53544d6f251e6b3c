"""The dose of a thin ray: Gaussians across it, whose strengths change with depth.

This is the collapsed cone's own kernel in a uniform medium, so that the matrix needs little correction.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, special

from rtplugin.dose_engine.lattice import Profile, gaussian
from rtplugin.machine.beam import DEPTHS_MM, BeamModel
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import SOURCE_AXIS_MM

MU_PER_WEIGHT = 100.0
SCATTER_SIGMAS_MM = (22.0, 75.0)
HALF_WIDTHS_MM = np.array(
    [2.5, 5, 7.5, 10, 15, 22, 32, 45, 65, 90, 130, 180]
)  # of the strips that are matched
ROOT_DEPTHS, DENSITIES = np.linspace(0, 30, 46), np.linspace(0.1, 1, 7)  # of the table of strengths
LONGEST_ELECTRON_MM = (
    25.0  # a component of a longer range is of photons, and hardly follows the local density
)
PRIMARY_WIDTH, PRIMARY_REACH = 0.6, 2.9  # of the electrons' mean range; and in sigmas
SHARP_MM = 1e-6


@dataclass(frozen=True)
class Kernel:
    """Widths are measured in the isocentre plane, and diverge with the beam."""

    primary: Profile
    scatter_sigmas_mm: tuple[float, ...]
    strengths: Callable[[Floats, Floats, Floats], Sequence[Floats]]  # by depth, source distance and density


def strips(model: BeamModel, depths_mm: Floats, half_widths_mm: Floats, density: float = 1.0) -> Floats:
    """Gy for each MU, by (depth, strip), in the middle of endless strips of even, parallel fluence."""
    cosines, on_cosines = np.polynomial.legendre.leggauss(12)
    ends = np.append(0, np.geomspace(0.03, 8, 28))
    on_lengths = -np.diff(np.exp(-ends))
    lengths = -np.diff((1 + ends) * np.exp(-ends)) / on_lengths
    turns = np.cos(np.pi / 2 * (np.arange(6) + 0.5) / 6)

    def within(sigma_mm: Floats | float, offsets_mm: Floats | float = 0.0) -> Floats:
        offsets_mm = np.expand_dims(offsets_mm, -1)
        return special.ndtr((half_widths_mm - offsets_mm) / sigma_mm) - special.ndtr(
            (-half_widths_mm - offsets_mm) / sigma_mm
        )

    dose, whole = np.zeros((len(depths_mm), len(half_widths_mm))), np.zeros(len(depths_mm))
    for each in model.components:
        weights = (
            on_cosines / 2 * np.polynomial.legendre.legval(cosines, [1, 3 * each.cosine, 5 * each.legendre])
        )
        weights, legs_mm = np.outer(on_lengths, weights).ravel(), each.range_mm * lengths[:, None]
        across_mm = (legs_mm * np.sqrt(1 - cosines**2)).ravel() / (
            density if each.range_mm < LONGEST_ELECTRON_MM else 1
        )
        # Each sample stands for a stretch of depth, which the surface cuts gradually.
        origins_mm, stretches_mm = (
            depths_mm[:, None] - (legs_mm * cosines).ravel(),
            0.1 + 0.25 * np.repeat(legs_mm, len(cosines)),
        )
        released = np.interp(origins_mm, DEPTHS_MM, model.released(each)) * weights
        released *= np.clip(0.5 + origins_mm / stretches_mm, 0, 1) if each.range_mm else 1
        dose += released @ within(max(model.source_sigma_mm, SHARP_MM), across_mm[:, None] * turns).mean(
            axis=1
        )
        whole += released.sum(axis=1)
    for share, sigma_mm in model.head_scatter:
        dose += share * np.outer(whole, within(sigma_mm))
    for share, sigma_mm, range_mm in model.stray_electrons:
        dose += model.gy_per_mu * share * np.outer(np.exp(-depths_mm / range_mm), within(sigma_mm))
    return dose


def pencil_kernel(model: BeamModel) -> Kernel:
    """Three Gaussians that come nearest to the model, at each depth and for the density round a point."""
    electrons = np.array(
        [(c.share, c.range_mm) for c in model.components if c.range_mm < LONGEST_ELECTRON_MM]
    )
    sigma_mm = math.hypot(
        model.source_sigma_mm, PRIMARY_WIDTH * np.average(electrons[:, 1], weights=electrons[:, 0])
    )
    basis = special.erf(HALF_WIDTHS_MM[:, None] / np.array([sigma_mm, *SCATTER_SIGMAS_MM]) / math.sqrt(2))
    table = MU_PER_WEIGHT * np.array(
        [
            [optimize.nnls(basis, row)[0] for row in strips(model, ROOT_DEPTHS**2, HALF_WIDTHS_MM, density)]
            for density in DENSITIES
        ]
    )

    def strengths(depth_mm: Floats, distance_mm: Floats, density: Floats) -> list[Floats]:
        places = [
            (density - DENSITIES[0]) / (DENSITIES[1] - DENSITIES[0]),
            np.sqrt(depth_mm) / ROOT_DEPTHS[1],
        ]
        falling = (SOURCE_AXIS_MM / distance_mm) ** 2
        return [
            falling * ndimage.map_coordinates(part, places, order=1, mode="nearest")
            for part in np.moveaxis(table, 2, 0)
        ]

    # Just short of a multiple of 2.5 mm, so that a point reaches no more beamlets than it must.
    return Kernel(
        gaussian(sigma_mm, 2.5 * round(PRIMARY_REACH * sigma_mm / 2.5) - 0.01), SCATTER_SIGMAS_MM, strengths
    )


# Valente (2018): 1 % less for each cm, and nothing else. A beam with no source size has no inverse square.
EXPONENTIAL = Kernel(gaussian(SHARP_MM, SHARP_MM), (), lambda depth_mm, *_: [np.exp(-0.001 * depth_mm)])
EXPONENTIAL_BEAM = BeamModel(
    energy_mv=6,
    gy_per_mu=1 / MU_PER_WEIGHT,
    ssd_mm=SOURCE_AXIS_MM,
    depth_mm=0,
    jaw_factors=[[100, 1]],
    off_axis=[[0, 1, 1]],
    source_sigma_mm=0,
    head_scatter=[[0, 100]],
    stray_electrons=[[0, 100, 1]],
    attenuation_per_mm=0.001,
    hardening=1e-6,
    kernel=[[1, 0, 0, 0, 0]],
)
