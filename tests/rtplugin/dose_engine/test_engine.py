"""The physics and geometry of one beam, against measurements, closed forms and IEC 61217."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from rtplugin.dose_engine.depth import density_of
from rtplugin.dose_engine.engine import Engine, joined
from rtplugin.dose_engine.kernel import EXPONENTIAL, EXPONENTIAL_BEAM, MU_PER_WEIGHT, pencil_kernel
from rtplugin.dose_engine.lattice import covering
from rtplugin.dose_engine.tank import open_field
from rtplugin.dose_engine.view import POSITIONS, BeamView
from rtplugin.machine.machine import load_machine
from rtplugin.protocol.requests import Aim, BeamSetup
from rtplugin_converters.geometry import Grid, Volume

ISOCENTRE = (10.0, -20.0, 5.0)
TABLE = BeamSetup().density
LEFT, BACK, HEAD = np.eye(3)
MODEL = load_machine("millennium120").beam()
KERNELS = {"6MV": (pencil_kernel(MODEL), "HFS", MODEL), "exponential": (EXPONENTIAL, "HFS", EXPONENTIAL_BEAM)}


def water_box():
    """Water from -60 to 80 in x, from -100 to 50 in y and from -35 to 55 in z, in air."""
    grid = Grid(np.arange(-69.0, 90, 2), np.arange(-109.5, 60, 1), np.arange(-52.5, 66, 5))
    z, y, x = np.meshgrid(grid.z_mm, grid.y_mm, grid.x_mm, indexing="ij")
    inside = (x > -60) & (x < 80) & (y > -100) & (y < 50) & (z > -35) & (z < 55)
    return Volume(grid, np.where(inside, 0, -1000))


def depth_mm(ct, point_mm, *angles, table=TABLE):
    return density_of(ct, table).trace(BeamView(ISOCENTRE, *angles).source_mm, np.array([point_mm]))[0]


def in_tank(points_mm, side_mm, isocentre_depth_mm, kernel="6MV"):
    """The dose of an open square field from above, in a tank whose surface is at y = 0."""
    across = np.arange(-195.0, 200, 10)
    tank = Volume(Grid(across, np.arange(5.0, 400, 10), across), np.zeros((40, 40, 40)))
    width_mm = side_mm / 15
    x, z = np.meshgrid(*[width_mm * np.arange(-7, 8)] * 2)
    target_mm = np.column_stack([x.ravel(), np.full(x.size, isocentre_depth_mm), z.ravel()])
    setup = BeamSetup(beamlet_mm=width_mm, margin_mm=0)
    beam, matrix = Engine(density_of(tank, TABLE), target_mm, setup, *KERNELS[kernel]).field(
        Aim(0), np.array(points_mm, float)
    )
    assert len(beam.columns) == 15**2
    return matrix @ np.ones(15**2)


def final_in_tank(points_mm, side_mm, ssd_mm):
    dose = open_field(MODEL, [-side_mm / 2, side_mm / 2] * 2, ssd_mm, sharp=[False] * 4)
    return MU_PER_WEIGHT * RegularGridInterpolator(dose.grid.axes_xyz, dose.values_zyx.T)(points_mm)


@pytest.mark.parametrize(("side_mm", "ssd_mm"), [(30, 900), (100, 1000), (200, 850)])
def test_in_water_the_matrix_is_near_the_final_dose(side_mm, ssd_mm):
    points_mm = [(x, depth, 0) for x in (0, 0.25 * side_mm) for depth in (20, 50, 100, 200)]
    expected = final_in_tank(points_mm, side_mm, ssd_mm)
    assert in_tank(points_mm, side_mm, 1000 - ssd_mm) == pytest.approx(expected, rel=0.04)


def test_percentage_depth_dose_is_that_of_bjr_supplement_25():
    """These figures had no part in the fit."""
    depths_mm = np.arange(1, 201)
    dose = final_in_tank([(0, depth, 0) for depth in depths_mm], 100, 1000)
    assert 13 <= depths_mm[dose.argmax()] <= 18
    assert 100 * dose[[99, 199]] / dose.max() == pytest.approx([67.5, 39.3], rel=0.02)


def test_unit_weights_give_a_gray_at_the_peak_of_the_reference_field():
    assert final_in_tank([(0, 15, 0)], 100, 985) == pytest.approx(1, abs=0.005)


def test_the_edge_of_the_field_diverges_and_has_a_penumbra():
    """100 mm beyond the isocentre, the edge of a field of 100 mm lies at 55 mm."""
    offsets_mm = np.arange(0, 80, 0.1)
    dose = in_tank([(x, 100, 0) for x in offsets_mm], 100, 0)
    high, half, low = np.interp([0.2, 0.5, 0.8], 1 - dose / dose[0], offsets_mm)
    assert half == pytest.approx(55, abs=0.3)
    assert 5 < low - high < 8


def test_the_exponential_kernel_is_valentes_formula():
    points_mm = [
        (0, 30, 0),
        (0, 250, 0),
        (0, 100, 54.9),
        (0, 100, 55.1),
        (55 / 15, 100, 0),
    ]  # the last is on a seam
    expected = np.exp([-0.03, -0.25, -0.1 * np.hypot(1, 54.9 / 1100), -np.inf, -0.1])
    assert in_tank(points_mm, 100, 0, "exponential") == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("gantry", "couch", "position", "source", "u", "v"),
    [
        (0, 0, "HFS", -BACK, LEFT, HEAD),
        (90, 0, "HFS", LEFT, BACK, HEAD),
        (0, 90, "HFS", -BACK, -HEAD, LEFT),
        (90, 90, "HFS", -HEAD, BACK, LEFT),
        (90, 270, "HFS", HEAD, BACK, -LEFT),  # the vertex beam
        (90, 0, "FFS", -LEFT, BACK, -HEAD),
        (0, 0, "HFP", BACK, -LEFT, HEAD),
        (90, 0, "FFP", LEFT, -BACK, -HEAD),
        (0, 0, "HFDL", -LEFT, -BACK, HEAD),
        (0, 0, "FFDR", LEFT, -BACK, -HEAD),
    ],
)
def test_directions_follow_iec_61217(gantry, couch, position, source, u, v):
    view = BeamView(ISOCENTRE, gantry, couch, position)
    assert view.source_mm == pytest.approx(ISOCENTRE + 1000 * source)
    assert view.project(ISOCENTRE + 11 * u - 22 * v - 100 * source) == pytest.approx((10, -20))


@pytest.mark.parametrize(
    ("gantry", "couch", "expected_mm"),
    [
        (0, 0, 80),
        (90, 0, 55),
        (180, 0, 70),
        (270, 0, 75),
        (90, 90, 40),
        (90, 270, 50),
        (30, 0, 80 / 0.75**0.5),
    ],
)
def test_each_beam_crosses_its_own_side_of_an_asymmetric_phantom(gantry, couch, expected_mm):
    """There is lung on the left and bone on the right, and more water above the isocentre than below."""
    ct = water_box()
    ct.values_zyx[:, 60:-20, (ct.grid.x_mm > 40) & (ct.grid.x_mm < 60)] = -750
    ct.values_zyx[:, 60:-20, (ct.grid.x_mm > -40) & (ct.grid.x_mm < -30)] = 1000
    assert depth_mm(ct, ISOCENTRE, gantry, couch) == pytest.approx(expected_mm, abs=1e-4)


def test_the_density_table_can_be_replaced():
    assert depth_mm(water_box(), ISOCENTRE, 0, table=[(-500, 0), (500, 3)]) == pytest.approx(1.5 * 80)


@given(
    st.floats(0, 360),
    st.floats(0, 360),
    st.sampled_from(sorted(POSITIONS)),
    st.tuples(*[st.floats(-60, 60)] * 3),
)
def test_depth_is_the_integral_of_density_along_the_ray(gantry, couch, position, point_mm):
    rng = np.random.default_rng(1)
    grid = Grid(*(np.cumsum(rng.uniform(3, 15, count)) - 50 for count in (9, 11, 13)))
    density = density_of(Volume(grid, rng.uniform(-1000, 1000, grid.shape_zyx)), TABLE)
    source_mm = BeamView(ISOCENTRE, gantry, couch, position).source_mm
    steps_mm = source_mm + np.linspace(0.75, 1, 25_001)[:, None] * (point_mm - source_mm)
    x, y, z = (np.searchsorted(edges, at) for edges, at in zip(density.edges_xyz, steps_mm.T, strict=True))
    expected = np.pad(density.values_zyx, 1)[z, y, x].sum() * np.linalg.norm(steps_mm[1] - steps_mm[0])
    assert density.trace(source_mm, np.array([point_mm]))[0] == pytest.approx(expected, abs=0.1)


@given(st.integers(0, 1000), st.floats(2, 30), st.floats(0, 20))
def test_beamlets_are_the_squares_near_the_target(seed, width_mm, margin_mm):
    target_uv = np.random.default_rng(seed).uniform(-40, 70, (6, 2))
    lattice = width_mm * (np.argwhere(np.ones((101, 101)))[:, ::-1] - 50)
    near = np.abs(lattice[:, None] - target_uv).max(axis=2).min(axis=1) <= width_mm / 2 + margin_mm
    np.testing.assert_allclose(
        covering(target_uv, width_mm, margin_mm).positions_mm, lattice[near], atol=1e-9
    )


def test_each_column_lies_where_its_beam_says():
    x, z = (axis.ravel() for axis in np.meshgrid(np.arange(-30.0, 51, 2), np.arange(-25.0, 46, 2)))
    plane_mm = np.column_stack([x, np.full(len(x), -20), z])
    corner = np.array([(-20, 0, -10), (20, 0, -10), (20, 0, 10)]) + ISOCENTRE
    setup = BeamSetup(beamlet_mm=10, margin_mm=3)
    engine = Engine(density_of(water_box(), TABLE), corner, setup, *KERNELS["6MV"])
    for gantry, left in [(0, 1), (180, -1)]:
        beam, matrix = engine.field(Aim(gantry), plane_mm)
        assert beam.isocentre_mm == ISOCENTRE
        assert beam.positions_mm.tolist() == [[-20, -10], [20, -10], [20 * left, 10]]
        peaks_mm = plane_mm[matrix.product.argmax(axis=0)][:, [0, 2]]
        np.testing.assert_array_equal(peaks_mm, (10, 5) + beam.positions_mm * (left, 1))


def scattered_engine(seed, width_mm, kernel="6MV"):
    """A ragged target, and points in and far round it."""
    rng = np.random.default_rng(seed)
    setup = BeamSetup(beamlet_mm=width_mm, margin_mm=6)
    target_mm = rng.uniform((-30, -60, -20), (70, 10, 40), (12, 3))
    engine = Engine(density_of(water_box(), TABLE), target_mm, setup, KERNELS[kernel][0])
    return engine, rng.uniform((-60, -100, -35), (80, 50, 250), (300, 3))


@given(st.integers(0, 1000), st.floats(3, 20), st.floats(0, 360), st.floats(0, 360))
def test_interpolated_scatter_is_the_sum_over_all_beamlets(seed, width_mm, gantry, couch):
    engine, points_mm = scattered_engine(seed, width_mm)
    flat = replace(engine.kernel, strengths=lambda depth, *_: [0 * depth, 0 * depth + 1, 0 * depth + 3])
    beam, matrix = replace(engine, kernel=flat).field(Aim(gantry, couch, 0, ISOCENTRE), points_mm)
    weights = np.random.default_rng(seed).uniform(0, 1, matrix.shape[1])
    offsets_mm = engine.view(Aim(gantry, couch, 0, ISOCENTRE)).project(points_mm)[:, None] - beam.positions_mm
    expected = 0
    for strength, sigma_mm in zip([1, 3], flat.scatter_sigmas_mm, strict=True):
        high, low = (special.ndtr((offsets_mm + half) / sigma_mm) for half in (width_mm / 2, -width_mm / 2))
        expected += strength * (high - low).prod(axis=2) @ weights
    assert matrix @ weights == pytest.approx(expected, abs=0.04 * expected.max())


@pytest.mark.parametrize("part", range(3))
def test_no_part_of_a_beamlets_dose_is_lost(part):
    only = replace(KERNELS["6MV"][0], strengths=lambda depth, *_: np.outer(np.eye(3)[part], 0 * depth + 1))
    step_mm = [0.25, 2, 5][part]
    x, z = (axis.ravel() for axis in np.meshgrid(*[step_mm * np.arange(-90, 90)] * 2))
    setup = BeamSetup(margin_mm=0)
    engine = Engine(density_of(water_box(), TABLE), np.array([(9.0, 0, -4)]), setup, only)
    _, matrix = engine.field(Aim(0, isocentre_mm=(0, 0, 0)), np.column_stack([x, 0 * x, z]))
    assert (matrix @ np.ones(1)).sum() * step_mm**2 == pytest.approx(5**2, rel=1e-3)


def test_scatter_reaches_far_beyond_a_wide_field():
    """It falls steadily, from a tenth beside the field to about a hundredth at 10 cm."""
    centre, *beyond = in_tank([(x, 100, 0) for x in [0, *range(120, 201, 10)]], 200, 100)
    assert (np.diff(beyond) < 0).all()
    assert 0.06 < beyond[0] / centre < 0.12 and 0.005 < beyond[-1] / centre < 0.02


@pytest.mark.parametrize("kernel", KERNELS)
def test_beams_made_together_in_blocks_are_those_made_alone(kernel, monkeypatch):
    engine, points_mm = scattered_engine(3, 5, kernel)
    aims = [Aim(10), Aim(130, 20), Aim(275, 0, 30)]
    beams, expected = joined([engine.field(aim, points_mm) for aim in aims])
    monkeypatch.setattr("rtplugin.dose_engine.engine.BLOCK_POINTS", 70)
    together, matrix = engine.fields(aims, points_mm, threads=2)
    assert [beam.columns.tolist() for beam in together] == [beam.columns.tolist() for beam in beams]
    for factor, alone in [(matrix.local, expected.local), (matrix.spread, expected.spread)]:
        np.testing.assert_allclose(factor.toarray(), alone.toarray(), atol=1e-7)
        assert factor.dtype == alone.dtype == np.float32 and factor.has_canonical_format
        assert factor.data.min(initial=0) >= 0
    assert np.diff(matrix.local.indptr).max() <= 3 * (16 + 9 + 9)
    assert bool(matrix.spread.shape[0]) == (kernel == "6MV")
    assert np.diff(matrix.spread.indptr).all()
    assert np.diff(matrix.local.tocsc().indptr)[matrix.shape[1] :].all()
