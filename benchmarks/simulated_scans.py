"""Scans of six made-up linacs, for energies that we have no scans of. Needs the extra `montecarlo`.

python -m benchmarks.simulated_scans FOLDER && python -m benchmarks.commission FOLDER/*.toml

The dose is a sum of pyRadMC's pencil beams, each along its own ray. The head is of another form than the
engine's, and its jaws leak. The scans have noise, and more blur than the fit allows a chamber.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyradmc
import tomli_w
from pyradmc.geometry.spectrum import AliRogersMV
from scipy import interpolate, ndimage, special

from rtplugin_converters.geometry import Floats

BEAMS = {  # by energy and filter. The unflattened spectra are the flattened ones with less filtration.
    (6, True): "varian-6mv",
    (6, False): AliRogersMV(5.9, 1.0, 3.3, -1.186, 0),
    (10, True): "varian-10mv",
    (10, False): AliRogersMV(10.2, 0.7, 4.5, -1.285, 0),
    (15, True): "varian-15mv",
    (18, True): "varian-18mv",
}
HISTORIES = 1_500_000
RINGS_MM, LAYERS_MM = np.r_[0:10:0.5, np.geomspace(10, 450, 48)], np.r_[0:160:2, 160:451:5]
FINE_RINGS_MM = np.interp(np.arange(0, len(RINGS_MM) - 0.9, 1 / 3), np.arange(len(RINGS_MM)), RINGS_MM)
SIDES_MM, MORE_OUTPUTS_MM = (30, 40, 60, 80, 100, 200, 300, 400), (50, 150)
CHAMBER_SIGMA_MM, NOISE, LEAKAGE = 2.1, 0.0015, 0.002


def pencil(spectrum: object, energy_mv: float) -> Floats:
    """The energy by (mm of depth, fine ring), smoothed along the depth."""
    water = pyradmc.VoxelGrid.uniform_water((1, 1, 90), spacing=(92, 92, 0.5), origin=(-46, -46, 0))
    rings = pyradmc.CylindricalScoringGrid.uniform(1.0, (0.0, 0.0), LAYERS_MM / 10, RINGS_MM / 10)
    source = pyradmc.SpectralBeamSource(pyradmc.ali_rogers_mv(spectrum), (0, 0, -100), (0, 0, 0), 1e-4, 1e-4)
    physics = pyradmc.AnalyticCrossSections(geometry_densities=water.max_density_by_material())
    engine = pyradmc.WarpEngine(water, physics, device="cpu")
    run = engine.run(source, HISTORIES, 2, 7, scoring_grid=rings, msc_model="gs", deposit_resolution_cm=0.05)
    middles_mm, within = (
        (LAYERS_MM[1:] + LAYERS_MM[:-1]) / 2,
        (run.dose * np.diff(RINGS_MM**2)).cumsum(axis=1),
    )
    knots_mm = np.r_[[1] * 4, np.array([4, 8, 14, 25, 45, 90]) * (energy_mv / 6) ** 0.6, 220, [450] * 4]
    weights = np.sqrt(np.diff(LAYERS_MM))
    smooth = interpolate.make_lsq_spline(middles_mm, np.log(within), knots_mm, w=weights)(np.arange(450))
    return np.diff([np.interp(FINE_RINGS_MM, RINGS_MM, np.r_[0, np.exp(row)]) for row in smooth])


@dataclass(frozen=True, eq=False)
class Linac:
    energy_mv: int
    flattened: bool
    energies: Floats

    def fluence(self, side_mm: float, u: Floats, v: Floats, depths_mm: Floats) -> Floats:
        """With the attenuation of each part, relative to that of the primary beam on the axis."""
        radii_mm = np.hypot(u, v)
        if self.flattened:
            radial = 1 + 0.065 * np.tanh(radii_mm / 90) + 0.0008 * self.energy_mv * np.sin(radii_mm / 22) ** 2
        else:
            radial = (1 + (radii_mm * self.energy_mv / 650) ** 2) ** -0.43
        radial *= 0.01 + 0.99 * special.ndtr((247 - radii_mm) / 7)
        # Tailor et al. (1998), by the angle in degrees
        softer = np.polyval([-0.0000942, 0.00202, 0.00181, 0], np.degrees(radii_mm.clip(max=250) / 1000))
        per_mm = np.log(self.energies[100, :60].sum() / self.energies[200, :60].sum()) / 100
        radial *= np.exp(-per_mm * depths_mm * softer * (0.9 if self.flattened else 0.2))
        both = np.array([u, v])
        opened = (0.85 * _slit(side_mm, both, 1) + 0.15 * _slit(side_mm, both, 2.5)).prod(axis=0)
        scattered = (np.arctan((side_mm / 2 + np.array([both, -both])) / 16).sum(axis=0) / np.pi).prod(axis=0)
        scattered *= (0.11 if self.flattened else 0.045) * np.exp(-0.0003 * depths_mm)
        return radial * (opened + LEAKAGE * (1 - opened) * np.exp(0.001 * depths_mm)) + scattered

    def dose(self, side_mm: float, ssd_mm: float, x: float, y: float, depth_mm: float) -> float:
        """By the rays that pass the point at each ring's distance."""
        point = np.array([x, y, ssd_mm + depth_mm])
        distance, rings = np.linalg.norm(point), np.arange(len(FINE_RINGS_MM) - 1)[:, None]
        first = np.cross(point, [0, 1, 0]) / np.hypot(x, point[2])
        sine = (FINE_RINGS_MM[1:] + FINE_RINGS_MM[:-1])[:, None] / 2 / distance
        cosine, turns = np.sqrt(1 - sine**2), (np.arange(48) + 0.381 * rings) * np.pi / 24
        frame = np.array([first, np.cross(point / distance, first), point / distance])
        ray = (np.dstack([sine * np.cos(turns), sine * np.sin(turns), cosine + 0 * turns]) @ frame).T
        depths_mm = (distance * cosine.T - ssd_mm / ray[2]).clip(min=0)
        energies = ndimage.map_coordinates(
            self.energies, [depths_mm, rings.T + 0 * depths_mm], order=1, mode="nearest"
        )
        fluence = self.fluence(side_mm, 1000 * ray[0] / ray[2], 1000 * ray[1] / ray[2], depths_mm)
        photons = (energies * fluence / (cosine.T * ray[2] ** 3)).mean(axis=0).sum()
        electrons = (0.33 if self.flattened else 0.17) * _slit(
            side_mm, 1000 * point[:2] / point[2], 70
        ).prod()
        electrons *= self.energies.sum(axis=1).max() * np.exp(
            -((depth_mm / (2 + 0.65 * self.energy_mv)) ** 1.15)
        )
        return float((photons + electrons) / distance**2 * (1 + 4e-5 * side_mm))

    def scan(self, side_mm: int, kind: str, depth_mm: float, rng: np.random.Generator) -> str:
        """In w2CAD. The dose is computed where it bends, and interpolated."""
        edge_mm = side_mm / 2 * (1 + depth_mm / 1000)
        if kind == "OPD":
            way, known_mm, places_mm = (
                np.array([0, 0, 1]),
                np.r_[0:40:2, 40:100:6, 100:351:25],
                np.r_[0:310:0.25],
            )
        elif kind == "OPP":
            near_mm = np.r_[-12, -9, -7:8, 9, 12, 16, 22, 30, 40, 55]
            known_mm = np.unique(np.r_[0 : edge_mm - 12 : 8, edge_mm + near_mm])
            way, places_mm = np.array([1, 0, 0]), np.r_[-edge_mm - 50 : edge_mm + 50 : 0.25]
        else:
            way, known_mm, places_mm = (
                np.array([1, 1, 0]) / np.sqrt(2),
                np.r_[0:200:8, 200:404:4],
                np.r_[-390:390:0.25],
            )
        start = np.array([0, 0, depth_mm])
        known = [self.dose(side_mm, 1000, *(start + mm * way)) for mm in known_mm]
        doses = interpolate.PchipInterpolator(known_mm, known)(np.abs(places_mm))
        if kind != "OPD":
            doses = ndimage.gaussian_filter1d(doses, CHAMBER_SIGMA_MM / 0.25, mode="nearest")
        doses *= 100 / doses.max() * rng.normal(1, NOISE, len(doses))
        rows = np.column_stack([start + np.outer(places_mm, way), doses])[::4]
        lines = "".join("<{:+06.1f} {:+06.1f} {:+06.1f} {:+07.2f}>\n".format(*row) for row in rows)
        return f"$STOM\n%DETY CHA\n%FLSZ {side_mm}*{side_mm}\n%TYPE {kind}\n%SSD 1000\n{lines}$ENOM\n"


def _slit(side_mm: float, places_mm: Floats, sigma_mm: float) -> Floats:
    return special.ndtr((side_mm / 2 - places_mm) / sigma_mm) - special.ndtr(
        (-side_mm / 2 - places_mm) / sigma_mm
    )


def write(linac: Linac, folder: Path) -> None:
    name, rng = f"{linac.energy_mv}MV{'' if linac.flattened else '_FFF'}", np.random.default_rng(1)
    depths_mm = (round(8 + 1.4 * linac.energy_mv), 50, 100, 200, 300)
    wanted = [(side, "OPD", 0) for side in SIDES_MM] + [(400, "DPR", depth) for depth in depths_mm]
    wanted += [(side, "OPP", depth) for side in SIDES_MM for depth in depths_mm]
    (folder / f"{name}.asc").write_text("".join(linac.scan(*each, rng) for each in wanted) + "$ENOF\n")
    doses = {side: linac.dose(side, 950, 0, 0, 50) for side in sorted(SIDES_MM + MORE_OUTPUTS_MM)}
    factors = [[side, round(dose / doses[100], 4)] for side, dose in doses.items()]
    keys = {
        "like": "hd120",
        "energy_mv": linac.energy_mv,
        "flattened": linac.flattened,
        "scans": [f"{name}.asc"],
    }
    output = {"ssd_mm": 950, "depth_mm": 50, "gy_per_mu": 0.0095, "factors": factors}
    (folder / f"{name}.toml").write_text(tomli_w.dumps(keys | {"output": output}))


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(exist_ok=True)
    for (energy_mv, flattened), spectrum in BEAMS.items():
        write(Linac(energy_mv, flattened, pencil(spectrum, energy_mv)), Path(sys.argv[1]))
