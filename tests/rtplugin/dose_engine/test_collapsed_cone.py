import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from benchmarks import slabs
from rtplugin.dose_engine.collapsed_cone import CollapsedCone
from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.tank import rectangle
from rtplugin.dose_engine.view import BeamView
from rtplugin.machine.machine import load_machine
from rtplugin_converters.geometry import Grid

MODEL = load_machine("millennium120").beam()
EDGES_MM = np.arange(-72.0, 73, 1.5)
RADII_MM = np.sqrt(sum(each**2 for each in np.ix_(*[EDGES_MM[1:] - 0.75] * 3)))
AXIS_MM, JAWS_MM = np.arange(-70.5, 71, 3), [-25, 15, -12, 30]


def ball(inner=1.0):
    """Of water, with another density in its middle."""
    shell = np.clip(0.5 + (70 - RADII_MM) / 1.5, 0, 1)
    return Density((EDGES_MM,) * 3, np.where(RADII_MM < 40, inner, shell).astype(np.float32))


def field(*angles, jaws_mm=JAWS_MM, model=MODEL):
    gantry_deg, couch_deg, collimator_deg = (*angles, 0, 0, 0)[:3]
    return rectangle(model, jaws_mm, BeamView((0, 0, 0), gantry_deg, couch_deg, "HFS", collimator_deg))


def dose(density, apertures, axis_mm=AXIS_MM, threads=1):
    grid = Grid(axis_mm, axis_mm, axis_mm)
    values = CollapsedCone(density, grid, np.arange(grid.size), threads).dose(apertures)
    return RegularGridInterpolator(grid.axes_xyz, values.reshape(grid.shape_zyx).T)


def probes(aperture):
    """Along the beam, within it and beside it."""
    places = [(u, v, w) for u, v in [(-5, 9), (-12, 0), (35, 9), (-5, -32)] for w in (-45, -20, 0, 20, 45)]
    return places @ aperture.view.axes


@pytest.mark.parametrize("inner", [1.0, 0.25])
def test_the_dose_in_a_ball_turns_with_the_beam(inner):
    fields = [field(0), field(45), field(125, 35, 20), field(270, 90, 45)]
    first, *others = (dose(ball(inner), [each])(probes(each)) for each in fields)
    np.testing.assert_allclose(others, [first] * 3, atol=0.015 * first.max())


def test_the_dose_hardly_depends_on_the_grid():
    uneven_mm = np.r_[-70:-30:5, -30:30:2, 30:71:5].astype(float)
    axes_mm, oblique = (np.arange(-71.0, 72, 2), np.arange(-70.0, 71, 4), uneven_mm), field(30, 10)
    fine, *others = (dose(ball(0.25), [oblique], each)(probes(oblique)) for each in axes_mm)
    np.testing.assert_allclose(others, [fine] * 2, atol=0.015 * fine.max())


def test_doses_add_up_on_any_number_of_threads():
    one, other = field(10), field(18, jaws_mm=[0, 40, -30, 5])
    both = dose(ball(0.25), [replace(one, mu_vu=3 * one.mu_vu), other], threads=2).values
    apart = [dose(ball(0.25), [each]).values for each in (one, other)]
    np.testing.assert_allclose(both, 3 * apart[0] + apart[1], atol=1e-4 * both.max())


def test_an_arc_is_the_sum_of_its_directions():
    fields = [field(angle, 0, 30, jaws_mm=[-25, angle - 10, -12, 30]) for angle in range(0, 20, 2)]
    whole, apart = dose(ball(0.25), fields), sum(dose(ball(0.25), [each]).values for each in fields)
    is_inside = sum(each**2 for each in np.ix_(*whole.grid)) < 65**2
    assert np.abs(whole.values - apart)[is_inside].max() < 0.01 * apart.max()


@pytest.mark.parametrize("inner", [1.0, 0.25])
def test_spreading_keeps_the_energy(inner):
    """In a box so large that none escapes, against the same release with no spreading."""
    edges_mm = np.array([-60.0, -21, 15, 60])
    values = np.ones((3, 3, 3), np.float32)
    values[1, 1, 1] = inner
    density, energies = Density((edges_mm,) * 3, values), []
    for range_mm in (0, 3):
        steep = {"attenuation_per_mm": 0.02, "hardening": 1e-6, "stray_electrons": [[0, 100, 1]]}
        model = MODEL.model_copy(update=steep | {"kernel": [[1, 30, range_mm, 0, 0.3]]})
        found = dose(density, [field(20, model=model)], axis_mm := np.arange(-58.5, 60, 3))
        energies.append((found.values.T * density.on(Grid(axis_mm, axis_mm, axis_mm))).sum())
    assert energies[1] == pytest.approx(energies[0], rel=0.01)


@pytest.mark.parametrize("name", slabs.CASES)
def test_lung_against_monte_carlo(name):
    """`python -m benchmarks.monte_carlo slabs` makes the references."""
    simulated = json.loads(slabs.STORED.read_text())[name]
    assert slabs.CASES[name](slabs.computed, MODEL) == pytest.approx(simulated, rel=0.03)
