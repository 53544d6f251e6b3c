"""The dose of a beam model's fluence by pyRadMC, in water of any density."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyradmc

from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.fluence import Aperture
from rtplugin_converters.geometry import Floats

SPECTRA = {6: "siemens-6mv", 10: "varian-10mv", 18: "varian-18mv"}
AIR_DENSITY, MM_PER_CM, PHOTON = 0.0012, 10, 1
RUN = 10_000_000  # histories
KEPT = Path(__file__).parent / "cases" / "simulations"


class Photons(pyradmc.Source):
    """From a point, through the apertures. They have the model's blurs and one spectrum, and no electrons."""

    def __init__(self, apertures: Sequence[Aperture]) -> None:
        self.spectrum = pyradmc.ali_rogers_mv(SPECTRA[round(apertures[0].model.energy_mv)])
        pixels = []
        for number, each in enumerate(apertures):
            v, u = np.nonzero(each.mu_vu)
            corners_mm, mu, model = each.corner_mm + np.c_[u, v], each.mu_vu[v, u], each.model
            off_axis = model.radial(np.hypot(*(corners_mm + 0.5).T))[0]
            for share, sigma_mm in (off_axis, model.source_sigma_mm), *model.head_scatter:
                pixels.append(np.c_[share * mu, corners_mm, np.tile([sigma_mm, number], (len(mu), 1))])
        self.pixels = np.vstack(pixels)
        self.cumulative = self.pixels[:, 0].cumsum()
        self.frames = np.array([[*each.view.axes[:2], each.view.isocentre_mm] for each in apertures])
        self.sources_mm = np.array([each.view.source_mm for each in apertures])

    @property
    def max_energy(self) -> float:
        return float(self.spectrum.max_energy)

    def emit(self, rng_state: object) -> None:
        raise NotImplementedError("Warp takes whole batches.")

    def sample_batch(self, seed: int, history_offset: int, n: int) -> dict[str, np.ndarray]:
        """Energies are drawn by the energy that they carry, which lowers the noise."""
        rng, edges_mev = np.random.default_rng([seed, history_offset]), self.spectrum.edges
        drawn = np.searchsorted(self.cumulative, (np.arange(n) + rng.random(n)) / n * self.cumulative[-1])
        _, u_mm, v_mm, sigmas_mm, numbers = self.pixels[drawn].T
        uv_mm = np.c_[u_mm, v_mm] + rng.random((n, 2)) + sigmas_mm[:, None] * rng.normal(size=(n, 2))
        frames, sources_mm = self.frames[numbers.astype(int)], self.sources_mm[numbers.astype(int)]
        ways = np.einsum("ni,nij->nj", np.c_[uv_mm, np.ones(n)], frames) - sources_mm
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        middles_mev = (edges_mev[1:] + edges_mev[:-1]) / 2
        carried = self.spectrum.bin_probabilities * middles_mev
        bins = rng.choice(len(carried), n, p=carried / carried.sum())
        energies_mev, weights = rng.uniform(edges_mev[bins], edges_mev[bins + 1]), 1 / middles_mev[bins]
        names = "energy", "weight", "x", "y", "z", "ux", "uy", "uz"
        columns = np.array([energies_mev, weights, *sources_mm.T / MM_PER_CM, *ways.T], np.float32)
        return {"particle_type": np.full(n, PHOTON, np.int32), **dict(zip(names, columns, strict=True))}


def simulator(density: Density) -> pyradmc.WarpEngine:
    """The cells must be even along each axis."""
    water = pyradmc.VoxelGrid.uniform_water(
        density.values_zyx.T.shape,
        spacing=tuple(np.diff(edges).mean() / MM_PER_CM for edges in density.edges_xyz),
        origin=tuple(edges[0] / MM_PER_CM for edges in density.edges_xyz),
    )
    voxels = replace(water, density=np.ascontiguousarray(density.values_zyx.T.clip(AIR_DENSITY), float))
    sections = pyradmc.AnalyticCrossSections(geometry_densities=voxels.max_density_by_material())
    return pyradmc.WarpEngine(voxels, sections, device="cpu")


def kept(make: Callable[[], Floats], *inputs: object) -> Floats:
    """A simulation is made once for the same inputs."""
    content = b"".join(
        each.tobytes() if isinstance(each, np.ndarray) else repr(each).encode() for each in inputs
    )
    path = KEPT / f"{hashlib.sha256(content).hexdigest()[:16]}.npy"
    if not path.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        np.save(path, make().astype(np.float32))
    return np.load(path).astype(float)


def simulated(density: Density, apertures: Sequence[Aperture], millions: float) -> Floats:
    """By (half of the histories, z, y, x), in one arbitrary unit."""
    photons, runs = Photons(apertures), 2 * int(np.ceil(1e6 * millions / RUN / 2))
    histories = 2 * round(1e6 * millions / runs / 2)
    inputs = *density.edges_xyz, density.values_zyx, photons.pixels, photons.frames, histories

    def run(seed: int) -> Floats:
        return kept(lambda: simulator(density).run(photons, histories, 2, seed).dose.T, *inputs, seed)

    halves = [sum(map(run, range(first, runs + 1, 2))) for first in (1, 2)]
    return 2 / runs * photons.cumulative[-1] * np.array(halves)
