"""Fit the point kernels to pyRadMC, and write `rtplugin/machine/bundled/kernels.toml`. Needs `montecarlo`.

python -m benchmarks.kernel

A thin beam is simulated in water and in two lung slabs. Summed across, it gives the dose in the middle of
endless strips, which the engine's own sweep must match at every depth.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyradmc
from scipy import interpolate, optimize, special

import rtplugin.machine
from benchmarks.simulation import MM_PER_CM, SPECTRA, kept, simulator
from rtplugin.dose_engine.collapsed_cone import OCTANTS, CollapsedCone
from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.kernel import EXPONENTIAL_BEAM
from rtplugin.machine.beam import DEPTHS_MM, BeamModel
from rtplugin_converters.geometry import Floats, Grid, voxel_edges_mm

KERNELS = Path(rtplugin.machine.__file__).parent / "bundled" / "kernels.toml"
HEADER = """\
# The point kernels from which `rtplugin commission` starts, fitted to pyRadMC by benchmarks/kernel.py.
# A row is a share, the flight along the ray and the range in mm, and two moments of the angle.
"""
HISTORIES, LAYER_MM, SIGMA_MM = 16_000_000, 5.0, 1.6  # the last blurs the thin beam, as a source does
# The density of each layer.
PHANTOMS = [np.ones(80), np.repeat([1, 0.26, 1], [6, 20, 14]), np.repeat([1, 0.12, 1], [10, 12, 18])]
SCORED_RADII_MM = np.r_[0:10:0.5, np.geomspace(10, 290, 44)]
SCORED_DEPTHS_MM = np.r_[0:160:2.0, 160:401:5.0]
# The strips' half-widths in mm, and their weights.
HALF_WIDTHS_MM, WEIGHTS = np.transpose(
    [(2, 0.15), (5, 0.6), (10, 1.5), (15, 1.3), (25, 1), (50, 1), (100, 1), (150, 0.7), (200, 0.5)]
)
ONE_SIDE_MM = np.r_[0.5:12:1.0, np.geomspace(12.8, 260, 21)]
ALONG_Y = np.array([0, 1, 0, 0, 1, 0, 0, 0, 0], np.float32)  # as moments
MOST_COSINE = 0.8
# Attenuation, hardening and the kernel. What is 0 stays so.
STARTS = {
    6: (
        *(0.0052, 0.15),
        *(0.18, 0, 0, 0, 0),
        *(0.48, 1.1, 2, 0.5, 0.015),
        *(0.5, 3, 5, 0.58, 0.32),
        *(0.19, 0.35, 83, 0.73, 0.35),
        *(0.8, 79, 320, 0.21, 0.1),
    ),
    10: (
        *(0.0042, 0.19),
        *(0.023, 0, 0, 0, 0),
        *(0.16, 1, 0.3, 0.79, 0.56),
        *(0.49, 2, 3.6, 0.32, 0.01),
        *(0.46, 5, 8.1, 0.79, 0.48),
        *(0.088, 0.5, 64, 0.59, 0.39),
        *(0.56, 82, 220, 0.35, 0.13),
    ),
    18: (
        *(0.0034, 0.17),
        *(0.006, 0, 0, 0, 0),
        *(0.18, 1.2, 0.5, 0.79, 0.79),
        *(0.5, 3.7, 4.9, 0.44, 0.08),
        *(0.46, 8.6, 15, 0.79, 0.57),
        *(0.037, 1, 84, 0.35, 0.31),
        *(0.42, 110, 170, 0.39, 0.11),
    ),
}


@dataclass(frozen=True, eq=False)
class Slab:
    """Both of its doses are by (depth, strip)."""

    layers: Floats
    spectrum: str

    @cached_property
    def edges_mm(self) -> Floats:
        return SCORED_DEPTHS_MM[LAYER_MM * len(self.layers) >= SCORED_DEPTHS_MM]

    @cached_property
    def depths_mm(self) -> Floats:
        return (self.edges_mm[1:] + self.edges_mm[:-1]) / 2

    @cached_property
    def densities(self) -> Floats:
        return self.layers[(self.depths_mm // LAYER_MM).astype(int)]

    @cached_property
    def simulated(self) -> Floats:
        rings = kept(self._thin_beam, self.layers, self.spectrum, HISTORIES, SCORED_RADII_MM, self.edges_mm)
        squares_mm = SCORED_RADII_MM**2
        radii_mm = np.sqrt(squares_mm[:-1, None] + np.diff(squares_mm)[:, None] * (np.arange(6) + 0.5) / 6)
        x_mm = radii_mm[..., None] * np.cos((np.arange(64) + 0.5) / 64 * np.pi)
        within = [
            special.ndtr((mm - x_mm) / SIGMA_MM) - special.ndtr((-mm - x_mm) / SIGMA_MM)
            for mm in HALF_WIDTHS_MM
        ]
        return (rings / self.densities[:, None] * np.diff(squares_mm)) @ np.mean(within, axis=(2, 3)).T

    def computed(self, model: BeamModel) -> Floats:
        grid, thickness_mm = self._cone.grid, self.densities * np.diff(self.edges_mm)
        across_mm, water_mm = voxel_edges_mm(grid.x_mm), thickness_mm.cumsum() - thickness_mm / 2
        fluence, dose = np.diff(special.ndtr(across_mm / SIGMA_MM)) / np.diff(across_mm), np.zeros(grid.size)
        for each in model.components:
            released = np.tile(
                np.outer(np.interp(water_mm, DEPTHS_MM, model.released(each)), fluence).ravel(), 2
            )
            moments = released.astype(np.float32)[:, None] * ALONG_Y
            dose += (
                sum(self._cone.swept(each, moments, signs) for signs in OCTANTS)
                if each.range_mm
                else released
            )
        sums = np.pad((dose.reshape(grid.shape_zyx)[0] * np.diff(across_mm)).cumsum(axis=1), [(0, 0), (1, 0)])
        up_to = interpolate.CubicSpline(across_mm, sums, axis=1)
        return up_to(HALF_WIDTHS_MM) - up_to(-HALF_WIDTHS_MM)

    @cached_property
    def _cone(self) -> CollapsedCone:
        """Two planes, so thick that nothing passes between them."""
        endless_mm = np.array([-1e7, 1e7])
        grid = Grid(np.r_[-ONE_SIDE_MM[::-1], ONE_SIDE_MM], self.depths_mm, endless_mm / 2)
        edges_mm = endless_mm, voxel_edges_mm(self.depths_mm), endless_mm
        return CollapsedCone(
            Density(edges_mm, self.densities[None, :, None].astype(np.float32)), grid, np.arange(grid.size)
        )

    def _thin_beam(self) -> Floats:
        """Along z, by (depth, ring), as if the density were 1."""
        sides_mm = np.array([-300.0, 300])
        slab = Density(
            (sides_mm, sides_mm, LAYER_MM * np.arange(len(self.layers) + 1)), self.layers[:, None, None]
        )
        rings = pyradmc.CylindricalScoringGrid.uniform(
            1.0, (0.0, 0.0), self.edges_mm / MM_PER_CM, SCORED_RADII_MM / MM_PER_CM
        )
        beam = pyradmc.SpectralBeamSource(
            pyradmc.ali_rogers_mv(self.spectrum), (0, 0, -100), (0, 0, 0), 1e-4, 1e-4
        )
        return simulator(slab).run(beam, HISTORIES, 2, 1, scoring_grid=rings, deposit_resolution_cm=0.05).dose


def fitted(energy_mv: int) -> BeamModel:
    """Its shares give 1 in a strip 30 mm wide, 51 mm deep in water."""
    slabs, start = [Slab(layers, SPECTRA[energy_mv]) for layers in PHANTOMS], np.array(STARTS[energy_mv])
    unit, is_free = slabs[0].simulated[25, 3], start > 0
    rows = start[2:].reshape(-1, 5)
    highest = np.r_[2, 2, np.where(np.arange(5) == 3, np.log(MOST_COSINE / rows.clip(1e-9)), 3).ravel()][
        is_free
    ]
    # The long ranges are poorly determined, and are held nearer to their start.
    pulls = np.r_[0.005, 0.005, np.where(rows[:, 2] > 30, 0.04, 0.008).repeat(5)][is_free]

    def model_of(logarithms: Floats) -> BeamModel:
        values = start.copy()
        values[is_free] *= np.exp(logarithms)
        keys = {"attenuation_per_mm": values[0], "hardening": values[1], "gy_per_mu": 1.0}
        return EXPONENTIAL_BEAM.model_copy(update=keys | {"kernel": values[2:].reshape(-1, 5).tolist()})

    def errors(logarithms: Floats) -> list[Floats]:
        return [unit * slab.computed(model_of(logarithms)) / slab.simulated - 1 for slab in slabs]

    def residuals(logarithms: Floats) -> Floats:
        weights = (np.outer(np.where(slab.depths_mm < energy_mv / 1.5, 0.2, 1), WEIGHTS) for slab in slabs)
        weighted = (each * own for each, own in zip(errors(logarithms), weights, strict=True))
        return np.concatenate([*map(np.ravel, weighted), pulls * logarithms])

    best = optimize.least_squares(
        residuals,
        np.zeros(len(pulls)),
        lambda logarithms: optimize.approx_fprime(logarithms, residuals, 3e-3),
        bounds=(-4, highest),
        max_nfev=40,
    ).x
    for slab, each in zip(slabs, errors(best), strict=True):
        percent = 100 * np.sqrt((each[slab.depths_mm > energy_mv] ** 2).mean(axis=0))
        print(
            f"{energy_mv} MV, least density {slab.layers.min():g}: RMS error in % by strip {percent.round(1)}"
        )
    return model_of(best)


def table(energy_mv: int) -> str:
    model = fitted(energy_mv)
    rows = "".join(f"    [{', '.join(f'{each:.4g}' for each in row)}],\n" for row in model.kernel)
    return (
        f"\n[[kernels]]\nenergy_mv = {energy_mv}\nattenuation_per_mm = {model.attenuation_per_mm:.3g}\n"
        f"hardening = {model.hardening:.3g}\nkernel = [\n{rows}]\n"
    )


if __name__ == "__main__":
    KERNELS.write_text(HEADER + "".join(map(table, STARTS)))
