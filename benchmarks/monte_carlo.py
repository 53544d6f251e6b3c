"""The final dose of the bundled beam against pyRadMC's. Needs the extra `montecarlo`.

python -m benchmarks.monte_carlo slabs     # also writes the tests' references
python -m benchmarks.monte_carlo lung NSCLC_RADIOMICS_STUDY
python -m benchmarks.monte_carlo head OPENKBP_PATIENT
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pymedphys
from scipy.interpolate import RegularGridInterpolator

import rtplugin
from benchmarks import slabs
from benchmarks.phantoms import with_lung_lesion
from benchmarks.simulation import simulated
from rtplugin.dose_engine.depth import AIR, Density
from rtplugin.dose_engine.fluence import Aperture, of_beamlets, of_control_points
from rtplugin.dose_engine.geometry import Geometry, set_up
from rtplugin.dose_engine.matter import centres_mm, is_inside
from rtplugin.dose_engine.tank import open_field, rectangle
from rtplugin.dose_engine.view import BeamView
from rtplugin.machine.machine import load_machine
from rtplugin.protocol import parse_protocol
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Floats, Grid, Volume

MACHINE = load_machine("millennium120")
# The simulation has no electrons from the head and one spectrum for all rays, so ours is made alike.
MODEL = MACHINE.beam().model_copy(
    update={
        "stray_electrons": [[0, 100, 1]],
        "off_axis": [[mm, fluence, 1] for mm, fluence, _ in MACHINE.beam().off_axis],
    }
)
MILLIONS = {"slabs": 16, "lung": 120, "head": 400}  # of photons in each simulation
HEAD = parse_protocol("""
beams.gantry = 40
structures.PTV70.dose = [60, 70, 80]
structures.PTV63 = { dose = [53, 63, 80], optional = true }
structures.PTV56 = { dose = [46, 56, 80], optional = true }
""")
LUNG = parse_protocol("""
fractions = 3
beams.gantry = [0, 40, 80, 120, 160, 200, 320]
delivery.technique = "step_and_shoot"
structures.PTV.goals = ["D95% >= 54 Gy", "Dmax <= 75 Gy"]
structures.Ring = { ring = { of = "PTV", from_mm = 20, to_mm = 30 }, goals = ["Dmax <= 27 Gy"] }
""")
CRITERIA = [(3, 3), (2, 2)]  # per cent of the highest dose, and mm
LOWEST_SHARE, JUDGED_VOXELS = 0.1, 10_000  # gamma is slow, so it judges a sample of those above that dose


def on_slabs(millions: float) -> None:
    def theirs(halves: slice, density: Density, apertures: Sequence[Aperture]) -> Floats:
        return simulated(density, apertures, millions)[halves].mean(axis=0)

    stored, noise = {}, []
    for name, ratios in slabs.CASES.items():
        ours = ratios(slabs.computed, MACHINE.beam())
        stored[name], half = (ratios(partial(theirs, halves), MODEL) for halves in (slice(2), slice(1)))
        noise += [half[place] / ratio - 1 for place, ratio in stored[name].items()]
        for place, ratio in stored[name].items():
            print(f"{name}, {place}: {ratio:.3f} of the dose in water, ours {ours[place] / ratio - 1:+.1%}")
    print(f"Noise of a ratio: {np.sqrt(np.mean(np.square(noise))):.1%}")
    rounded = {name: {place: round(each, 4) for place, each in own.items()} for name, own in stored.items()}
    slabs.STORED.write_text(json.dumps(rounded, indent=2) + "\n")


def in_lung(path: str, millions: float) -> None:
    case = with_lung_lesion(rtplugin.load_case(path), gtv_mm=10)
    painted = case.structures[-2:]
    assert LUNG.beams
    plan = rtplugin.optimize(case, LUNG, threads=1)
    assert plan.delivery and plan.fractions
    print(plan.goals)
    apertures = [
        replace(each, mu_vu=plan.fractions * each.mu_vu)
        for beam in plan.delivery.beams
        for each in of_control_points(beam, MODEL, MACHINE, "HFS")
    ]
    compare(set_up(case, LUNG, LUNG.beams), apertures, painted, millions)


def in_head(path: str, millions: float) -> None:
    """One open field on all targets."""
    assert HEAD.beams
    geometry = set_up(rtplugin.load_case(path), HEAD, HEAD.beams)
    beam, _ = geometry.engine.field(HEAD.beams.aims[0], geometry.patient.dosed_mm[:1])
    aperture = of_beamlets(beam, np.full(len(beam.columns), 100.0), MODEL, geometry.patient.position)
    print("Field: {1} x {0} mm".format(*aperture.mu_vu.shape))
    compare(geometry, [aperture], [region.structure for region in geometry.regions], millions)


def calibration() -> float:
    """Gy for the simulation's unit: they are matched in water, from 30 to 70 mm deep in a field of 100 mm."""
    jaws_mm, across_mm, down_mm = [-50, 50] * 2, np.arange(-300.0, 301, 10), np.arange(0.0, 401, 10)
    tank = Density((across_mm, down_mm, across_mm), np.ones((60, 40, 60), np.float32))
    theirs = simulated(tank, [rectangle(MODEL, jaws_mm, BeamView((0, 50, 0), 0))], 20).mean(axis=0)
    is_middle = np.zeros(theirs.shape, bool)
    is_middle[27:33, 3:7, 27:33] = True
    ours = at(open_field(MODEL, jaws_mm, 950), centres_mm(cells_of(tank), is_middle))
    return float(ours.sum() / theirs[is_middle].sum())


def cells_of(density: Density) -> Grid:
    return Grid(*((edges[1:] + edges[:-1]) / 2 for edges in density.edges_xyz))


def at(dose: Volume, points_mm: Floats) -> Floats:
    line = RegularGridInterpolator(dose.grid.axes_xyz, dose.values_zyx.T, bounds_error=False, fill_value=0)
    return line(points_mm)


def compare(
    geometry: Geometry, apertures: Sequence[Aperture], targets: Sequence[Structure], millions: float
) -> None:
    """In each cell of the densities, with ours interpolated from the grid on which a plan reports it."""
    patient, density = geometry.patient, Density(*geometry.patient.matter.density.cropped)
    runs_gy = calibration() * simulated(density, apertures, millions)
    dose = Volume(patient.grid, patient.cone(1).dose(apertures).reshape(patient.grid.shape_zyx))
    is_matter = density.values_zyx > AIR
    points_mm = centres_mm(cells_of(density), is_matter)
    is_dosed = at(replace(dose, values_zyx=1.0 * (dose.values_zyx > 0)), points_mm) > 0.999
    points_mm, runs_gy = points_mm[is_dosed], runs_gy[:, is_matter][:, is_dosed]
    ours, theirs = at(dose, points_mm), runs_gy.mean(axis=0)
    noise = (runs_gy[0] - runs_gy[1]) / 2  # distributed as the error of their mean
    highest = ours.max()
    print(f"Noise above half of the highest dose: {noise[ours > highest / 2].std() / highest:.1%} of it")
    for target in targets:
        own = is_inside([target.shape], points_mm)
        for name, metric in ("mean", np.mean), ("D95", partial(np.percentile, q=5)):
            computed, noisy, true = (float(metric(each[own])) for each in (ours, ours + noise, theirs))
            print(
                f"{target.name} {name}: ours {computed:.4g} Gy, simulated {true:.4g} Gy, "
                f"{computed / true - 1:+.1%}; with the same noise in ours {noisy / true - 1:+.1%}"
            )
    judged = np.random.default_rng(0).permutation(np.flatnonzero(ours > LOWEST_SHARE * highest))
    print(f"Gamma in a sample of {len(judged):,} cells (a perfect match with this noise):")
    judged = judged[:JUDGED_VOXELS]
    cells = np.flatnonzero(is_matter)[is_dosed][judged]
    for percent, mm in CRITERIA:
        rate, best = (
            pass_rate(dose, cells_of(density), cells, each[judged], highest, percent, mm)
            for each in (theirs, ours + noise)
        )
        print(f"  {percent} %, {mm} mm: {rate:.1%} ({best:.1%})")


def pass_rate(
    ours: Volume, grid: Grid, cells: np.ndarray, reference_gy: Floats, highest: float, *limits: float
) -> float:
    """Noise in the dose that is searched would raise the rate, so that dose is ours."""
    sampled = np.zeros(grid.shape_zyx)
    sampled.flat[cells] = reference_gy.clip(1e-6 * highest)
    gamma = pymedphys.gamma(
        *(grid.axes_xyz[::-1], sampled, ours.grid.axes_xyz[::-1], ours.values_zyx, *limits),
        lower_percent_dose_cutoff=1e-5,
        global_normalisation=highest,
        max_gamma=1.1,
        skip_once_passed=True,
    )
    return float(np.mean(gamma.flat[cells] <= 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=MILLIONS)
    parser.add_argument("patient", nargs="?")
    parser.add_argument("--histories", type=float, help="in millions")
    arguments = parser.parse_args()
    millions = arguments.histories or MILLIONS[arguments.case]
    if arguments.case == "slabs":
        on_slabs(millions)
    else:
        {"lung": in_lung, "head": in_head}[arguments.case](arguments.patient, millions)


if __name__ == "__main__":
    main()
