"""One field on a real patient, by our engine and by pyRadMC. Needs the extra `montecarlo`.

python -m benchmarks.monte_carlo OPENKBP_PATIENT [--histories MILLIONS]
"""

import argparse
from dataclasses import dataclass, replace
from time import process_time

import numpy as np
import pymedphys
import pyradmc
from pyradmc.geometry.collimation import TransmissionMaskSource
from scipy import ndimage
from scipy.spatial import KDTree

import rtplugin
from rtplugin.dose_engine.depth import AIR, Density
from rtplugin.dose_engine.engine import Engine
from rtplugin.dose_engine.geometry import set_up
from rtplugin.dose_engine.view import SOURCE_AXIS_MM
from rtplugin.protocol.load import parse_protocol
from rtplugin_converters.case import Beam
from rtplugin_converters.geometry import Floats, Grid, Integers

GANTRY_DEG = 40.0
# The default model of multiple scattering first builds tables for many minutes.
TRANSPORT = {"msc_model": "gaussian", "ecut": 0.5}  # MeV, a range of under 2 mm in water
PROTOCOL = parse_protocol(f"""
beams.gantry = {GANTRY_DEG}
structures.PTV70.dose = [60, 70, 80]
structures.PTV63 = {{ dose = [53, 63, 80], optional = true }}
structures.PTV56 = {{ dose = [46, 56, 80], optional = true }}
""")
CRITERIA = [(3, 3), (2, 2), (5, 3)]  # per cent of the highest dose, and mm
LOWEST_SHARE, JUDGED_VOXELS = 0.1, 10_000  # gamma is slow, so it judges a sample of those above that dose
BANDS_MM = [(10, 20), (20, 40), (40, 80)]  # outside the field
AIR_DENSITY, MM_PER_CM, PIXELS_PER_BEAMLET = 0.0012, 10, 10


@dataclass(frozen=True, eq=False)
class Comparison:
    """The dose of unit weights in each cell of the density, as arrays by z, y and x."""

    beam: Beam
    grid: Grid
    ours: Floats
    simulated: Floats
    noise: Floats  # half the difference of two runs, which is distributed as the error of their mean


def centres_mm(grid: Grid) -> Floats:
    z, y, x = np.meshgrid(grid.z_mm, grid.y_mm, grid.x_mm, indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])


def source_of(beam: Beam) -> tuple[pyradmc.Source, float]:
    """A point behind an ideal aperture, and the mm2 that it shines on. The patient lies HFS."""
    assert beam.positions_mm is not None and beam.beamlet_mm and beam.gantry_deg is not None
    low_mm, high_mm = beam.positions_mm.min(axis=0), beam.positions_mm.max(axis=0)
    squares = np.rint((beam.positions_mm - low_mm) / beam.beamlet_mm).astype(int)
    is_open_uv = np.zeros(squares.max(axis=0) + 1)
    is_open_uv[tuple(squares.T)] = 1
    sin, cos = np.sin(np.radians(beam.gantry_deg)), np.cos(np.radians(beam.gantry_deg))
    axes_uv, sides_mm = np.array([(cos, sin, 0), (0, 0, 1)]), high_mm - low_mm + beam.beamlet_mm
    focus_cm = tuple((beam.isocentre_mm + SOURCE_AXIS_MM * np.array([sin, -cos, 0])) / MM_PER_CM)
    centre_cm = tuple((beam.isocentre_mm + (low_mm + high_mm) / 2 @ axes_uv) / MM_PER_CM)
    plane = dict(zip(["width_u", "width_v"], sides_mm / MM_PER_CM, strict=True))
    plane |= {"u_axis": tuple(axes_uv[0]), "v_axis": tuple(axes_uv[1])}
    fan = pyradmc.SpectralBeamSource(pyradmc.ali_rogers_mv("siemens-6mv"), focus_cm, centre_cm, **plane)
    mask = np.kron(is_open_uv, np.ones((PIXELS_PER_BEAMLET, PIXELS_PER_BEAMLET)))
    return TransmissionMaskSource(fan, mask=mask, plane_center=centre_cm, **plane), sides_mm.prod()


def compared(engine: Engine, gantry_deg: float, histories: int) -> Comparison:
    """Both see water of the same densities. The simulated dose is that of a photon in each mm2."""
    edges_xyz, values_xyz = engine.density.edges_xyz, engine.density.values_zyx.T
    grid = Grid(*((edges[1:] + edges[:-1]) / 2 for edges in edges_xyz))
    beam, matrix = engine.field(gantry_deg, 0, centres_mm(grid))
    ours = (matrix @ np.ones(matrix.shape[1])).reshape(grid.shape_zyx)
    water = pyradmc.VoxelGrid.uniform_water(
        values_xyz.shape,
        spacing=tuple(np.diff(edges).mean() / MM_PER_CM for edges in edges_xyz),
        origin=tuple(edges[0] / MM_PER_CM for edges in edges_xyz),
    )
    voxels = replace(water, density=np.ascontiguousarray(values_xyz.clip(AIR_DENSITY), float))
    sections = pyradmc.AnalyticCrossSections(geometry_densities=voxels.max_density_by_material())
    source, area_mm2 = source_of(beam)
    simulator = pyradmc.WarpEngine(voxels, sections, device="cpu")
    one, other = (
        area_mm2 * simulator.run(source, histories // 2, 2, seed, **TRANSPORT).dose.T for seed in (1, 2)
    )
    return Comparison(beam, grid, ours, (one + other) / 2, (one - other) / 2)


def calibration(engine: Engine, histories: int) -> float:
    """What makes the two agree in water: in the middle of a field of 10 x 10 cm, round 5 cm of depth."""
    across_mm, down_mm = np.arange(-150.0, 151, 10), np.arange(0.0, 201, 10)
    tank = Density((across_mm, down_mm, across_mm), np.ones((30, 20, 30), np.float32))
    x, z = (axis.ravel() for axis in np.meshgrid(*[np.arange(-40.0, 41, 20)] * 2))
    setup = replace(engine.setup, beamlet_mm=20, margin_mm=0, isocentre_mm=None)
    square = Engine(tank, np.column_stack([x, np.full(len(x), 50), z]), setup, engine.kernel)
    both, middle = compared(square, 0, histories), np.s_[12:18, 3:7, 12:18]
    return float(both.ours[middle].sum() / both.simulated[middle].sum())


def averaged(both: Comparison, density_zyx: Floats, scale: float) -> Comparison:
    """Against noise, each voxel takes the mean by mass of a block of 2 x 2 x 2, in both doses alike."""
    mass = density_zyx.clip(AIR_DENSITY).astype(float)
    doses = [both.ours, scale * both.simulated, scale * both.noise]
    means = [ndimage.uniform_filter(mass * dose, 2) / ndimage.uniform_filter(mass, 2) for dose in doses]
    return Comparison(both.beam, both.grid, *means)


def pass_rate(both: Comparison, reference: Floats, judged: Integers, highest: float, *limits: float) -> float:
    """Noise in the dose that is searched would raise the rate, so that dose is ours."""
    axes, sampled = both.grid.axes_xyz[::-1], np.zeros(reference.shape)
    sampled.flat[judged] = reference.flat[judged].clip(1e-6)
    gamma = pymedphys.gamma(
        *(axes, sampled, axes, both.ours, *limits),
        lower_percent_dose_cutoff=1e-6,
        global_normalisation=highest,
        max_gamma=1.1,
        skip_once_passed=True,
    )
    return float(np.mean(gamma.flat[judged] <= 1))


def report(both: Comparison, engine: Engine) -> None:
    assert both.beam.positions_mm is not None and both.beam.beamlet_mm
    width_mm, height_mm = np.ptp(both.beam.positions_mm, axis=0) + both.beam.beamlet_mm
    print(f"Field: {width_mm:.0f} x {height_mm:.0f} mm, {len(both.beam.columns)} beamlets")
    is_tissue = engine.density.values_zyx > AIR
    highest = both.ours[is_tissue].max()  # the simulation's is raised by noise
    is_high, is_dosed = (is_tissue & (both.ours > share * highest) for share in (0.5, LOWEST_SHARE))
    print(f"Noise above half of the highest dose: {both.noise[is_high].std() / highest:.1%} of that dose")
    is_light = ndimage.minimum_filter(engine.density.values_zyx, 3) < 0.5
    for place, where in {
        "In or beside air and lung": is_dosed & is_light,
        "Elsewhere": is_dosed & ~is_light,
    }.items():
        ratio = both.ours[where].sum() / both.simulated[where].sum()
        print(f"{place}, {where.sum() / is_dosed.sum():.0%} of the voxels: ours over simulated {ratio:.3f}")
    judged = np.random.default_rng(0).permutation(np.flatnonzero(is_dosed))[:JUDGED_VOXELS]
    print(f"Gamma in {len(judged):,} of {is_dosed.sum():,} voxels (a perfect match with this noise):")
    for percent, mm in CRITERIA:
        rate, best = (
            pass_rate(both, reference, judged, highest, percent, mm)
            for reference in (both.simulated, both.ours + both.noise)
        )
        print(f"  {percent} %, {mm} mm: {rate:.1%} ({best:.1%})")

    points_uv = engine.view(GANTRY_DEG, 0).project(centres_mm(both.grid)[is_tissue.ravel()])
    outside_mm = KDTree(both.beam.positions_mm).query(points_uv)[0] - both.beam.beamlet_mm / 2
    for near_mm, far_mm in BANDS_MM:
        band = (outside_mm >= near_mm) & (outside_mm < far_mm)
        ours, simulated = (dose[is_tissue][band].mean() / highest for dose in (both.ours, both.simulated))
        print(f"{near_mm} to {far_mm} mm outside the field: ours {ours:.1%}, simulated {simulated:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patient")
    parser.add_argument("--histories", type=float, default=30, help="in millions")
    arguments = parser.parse_args()
    histories = 1000 * round(1000 * arguments.histories)
    assert PROTOCOL.beams
    engine = set_up(rtplugin.load_case(arguments.patient), PROTOCOL, PROTOCOL.beams).engine
    engine = replace(engine, density=Density(*engine.density.cropped))

    started = process_time()
    scale, both = calibration(engine, histories // 10), compared(engine, GANTRY_DEG, histories)
    print(f"{histories:,} histories, and calibration, in {process_time() - started:.0f} processor seconds")
    report(averaged(both, engine.density.values_zyx, scale), engine)


if __name__ == "__main__":
    main()
