import subprocess
import weakref
from itertools import product
from unittest.mock import patch

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.dose_volume import DoseAtPercent
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Contours, Grid, Mask, Slab
from rtplugin_converters.read import read_case
from rtplugin_converters.sampling import sample
from rtplugin_converters.sampling.coverage import coverage
from tests.converters.input_files import contour, write_structures

GRID = Grid(-21 + 4.0 * np.arange(12), -16 + 3.0 * np.arange(13), np.array([-9.0, -4, 1, 3, 8, 14]))
D95, D5 = DoseAtPercent(95), DoseAtPercent(5)


def structure(shape):
    return Structure("a", 1, shape)


def prism(area, bottom, top):
    return structure(Contours((Slab((bottom + top) / 2, bottom, top, area),)))


def nodes_mm(grid):
    z, y, x = np.meshgrid(grid.z_mm, grid.y_mm, grid.x_mm, indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])


def centroid_mm(samples):
    return samples.volumes_cc @ samples.points_mm / samples.volumes_cc.sum()


@st.composite
def areas(draw):
    """Concave, with holes and islands."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    polygons = [shapely.MultiPoint(rng.integers(-30, 30, (5, 2)) / 2).convex_hull for _ in range(3)]
    return polygons[0].symmetric_difference(polygons[1]).symmetric_difference(polygons[2])


@given(areas())
def test_coverage_agrees_with_clipping_each_cell(area):
    x, y = np.array([-15, -9.5, -2, 0, 7, 15]), np.array([-16, -4, 1, 2.5, 15])
    cells = shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None])
    clipped = shapely.intersection(cells, area)
    share, centroid_x, centroid_y = coverage(area, x, y)
    np.testing.assert_allclose(share, shapely.area(clipped) / shapely.area(cells), atol=1e-8)
    used = share > 1e-6
    expected = shapely.get_coordinates(shapely.centroid(clipped[used]))
    np.testing.assert_allclose(np.column_stack([centroid_x[used], centroid_y[used]]), expected, atol=1e-6)


@given(areas(), areas(), st.floats(-8, 0), st.floats(0.5, 12))
def test_samples_fill_a_difference_and_interpolate(area, hole, bottom, top):
    samples = sample(prism(area, bottom, top), GRID, [prism(hole, 0, 30)])
    expected_mm3 = area.area * -bottom + area.difference(hole).area * top
    assert samples.volumes_cc.sum() == pytest.approx(expected_mm3 / 1000, abs=1e-6)
    x, y, z = samples.points_mm.T
    assert shapely.contains_xy(area.buffer(1e-6), x, y).all()
    assert not (shapely.contains_xy(hole.buffer(-1e-6), x, y) & (z > 1e-6)).any()
    assert ((bottom - 1e-6 <= z) & (z <= top + 1e-6)).all()
    dose_zyx = np.random.default_rng(0).random(GRID.shape_zyx)
    expected = RegularGridInterpolator(GRID.axes_xyz[::-1], dose_zyx)(samples.points_mm[:, ::-1])
    np.testing.assert_allclose(samples.operator @ dose_zyx.ravel(), expected, atol=1e-8)
    assert samples.operator.data.all() and samples.volumes_cc.all()


@pytest.fixture(scope="module")
def sphere(tmp_path_factory):
    """Of radius 12 mm, read from an RTSTRUCT whose planes are 0.2 mm apart."""
    circle = shapely.get_coordinates(shapely.Point(0, 0).buffer(1, quad_segs=32))[:-1]
    planes_mm = np.arange(-11.9, 12, 0.2).round(1)
    contours = [contour((circle * np.sqrt(144 - z * z)).round(4), z) for z in planes_mm]
    path = write_structures(tmp_path_factory.mktemp("sphere") / "rs.dcm", [("sphere", contours)])
    return read_case([path]).structures[0]


@pytest.mark.parametrize(("step_mm", "shift"), list(product([1, 2, 3], [0, 0.5])))
def test_sphere_in_a_gradient(sphere, step_mm, shift):
    grid = Grid(*[np.arange(-18, 19, step_mm) + shift * step_mm] * 3)
    samples = sample(sphere, grid)
    levels_gy = np.linspace(4, 28, 2401)
    exact_cc = np.pi * (28 - levels_gy) ** 2 * (8 + levels_gy) / 3000
    for axis, sign in product(range(3), (1, -1)):
        found = Distribution(samples.operator @ (16 + sign * nodes_mm(grid)[:, axis]), samples.volumes_cc)
        assert np.abs(found.cumulative_cc(levels_gy) - exact_cc).max() < 0.01 * 7.238
        metrics_gy = found.mean_gy, D95.value(found), D5.value(found)
        assert metrics_gy == pytest.approx((16, 7.25, 24.75), abs=0.1)
    assert 2000 <= len(samples.volumes_cc) <= 21_000


def test_every_node_inside_is_sampled_so_no_peak_is_missed():
    area = shapely.Point(1, 2).buffer(9.5)
    x, y, z = nodes_mm(GRID).T
    inside = shapely.contains_xy(area, x, y) & (z > -5) & (z < 4)
    peaks = sample(prism(area, -5, 4), GRID).operator.max(axis=0).toarray()
    assert inside.sum() > 50 and (peaks[inside] == 1).all()


def test_volume_beyond_the_grid_stays_with_no_dose():
    samples = sample(prism(shapely.box(15, 0, 35, 10), -20, 0), GRID)  # the grid ends at x = 25, z = -11.5
    dose = samples.operator @ np.ones(GRID.size)
    assert (samples.volumes_cc.sum(), samples.outside_cc) == pytest.approx((4, 4 - 1.15), rel=1e-3)
    assert samples.volumes_cc @ dose == pytest.approx(1.15, rel=1e-3)
    far = sample(prism(shapely.box(900, 0, 910, 10), 0, 10), GRID)
    assert (far.operator.nnz, far.outside_cc) == (0, pytest.approx(1))


def test_tiny_and_scattered_shapes():
    specks = shapely.MultiPolygon([shapely.box(-20, -15, -19.9, -14.9), shapely.box(20, 15, 20.1, 15.1)])
    samples = sample(prism(specks, 0, 1), GRID)
    assert samples.volumes_cc.sum() == pytest.approx(2e-5)
    assert centroid_mm(samples) == pytest.approx([0.05, 0.05, 0.5], abs=0.05)


def test_empty_shapes():
    solid = prism(shapely.box(0, 0, 5, 5), 0, 5)
    nothing = np.empty(0, dtype=int)
    shapes = Contours(()), Mask(GRID, nothing), Mask(Grid(*[np.arange(3.0)] * 3), nothing)
    for samples in [sample(solid, GRID, [solid]), *(sample(structure(shape), GRID) for shape in shapes)]:
        assert (samples.operator.shape, samples.points_mm.shape, samples.outside_cc) == (
            (0, GRID.size),
            (0, 3),
            0,
        )


def test_mask_on_the_dose_grid_selects_rows():
    samples = sample(
        structure(Mask(GRID, np.array([3, 40, 41]))), GRID, [structure(Mask(GRID, np.array([40])))]
    )
    assert (samples.operator @ np.arange(GRID.size)).tolist() == [3, 41]
    assert samples.volumes_cc.tolist() == [0.06, 0.06]


@given(st.sets(st.integers(0, 59), min_size=1))
def test_mask_on_another_grid_is_matched_by_coordinates(voxels):
    other = Grid(1 + 2.0 * np.arange(5), -7 + 1.5 * np.arange(4), 2.5 * np.arange(3))
    mask = Mask(other, np.array(sorted(voxels)))
    samples = sample(structure(mask), GRID)
    assert samples.volumes_cc.sum() == pytest.approx(len(voxels) * 0.0075)
    assert centroid_mm(samples) == pytest.approx(nodes_mm(other)[mask.voxels].mean(axis=0), abs=0.05)


@pytest.fixture(scope="module")
def tg119(unpacked, outside_data):
    return read_case([unpacked("tg119/dicom.tar.xz"), outside_data / "tg119/dij.mat"])


def test_tg119_volumes_and_centroids(tg119):
    core, target, body = (sample(one, tg119.influence.grid) for one in tg119.structures)
    assert [s.volumes_cc.sum() for s in (core, target, body)] == pytest.approx(
        [29.25, 167.43, 13540], rel=1e-3
    )
    assert centroid_mm(core) == pytest.approx([-1.55, -1.55, 1.25], abs=0.05)
    assert centroid_mm(target) == pytest.approx([-1.69, -16.61, 0.14], abs=0.05)
    assert [s.role for s in tg119.structures] == ["organ", "target", "body"]
    assert tg119.warnings == ()


def test_tg119_body_without_the_structures_in_it(tg119):
    core, target, body = tg119.structures
    rest = sample(body, tg119.influence.grid, [core, target])
    assert body.shape.volume_cc - rest.volumes_cc.sum() == pytest.approx(29.25 + 167.43, abs=0.01)


def test_tg119_dose_agrees_with_plastimatch(tg119, unpacked, tool, tmp_path):
    """plastimatch rasterises the contours on the CT grid, and interpolates the dose there."""
    grid, matrix = tg119.influence.grid, tg119.influence.matrix
    dose_gy = matrix @ np.linspace(0.5, 1.5, matrix.shape[1]) ** 2
    samples = {one.name: sample(one, grid) for one in tg119.structures}
    dose_gy *= 50 / np.mean(samples["OuterTarget"].operator @ dose_gy)
    dose_gy.astype("<f4").tofile(tmp_path / "dose.raw")
    (tmp_path / "dose.mhd").write_text(
        "ObjectType = Image\nNDims = 3\nOffset = -252 -252 -161.25\nElementSpacing = 5 5 5\n"
        "DimSize = 101 101 65\nElementType = MET_FLOAT\nElementDataFile = dose.raw\n"
    )
    images = ["--output-ss-img", "s.nrrd", "--output-ss-list", "s.txt", "--output-img", "ct.mha"]
    inputs = ["--input-ss-img", "s.nrrd", "--input-ss-list", "s.txt", "--input-dose", "fine.mha"]
    for arguments in (
        ["convert", "--input", unpacked("tg119/dicom.tar.xz"), *images],
        ["resample", "--input", "dose.mhd", "--fixed", "ct.mha", "--output", "fine.mha"],
        ["dvh", *inputs, "--output-csv", "dvh.csv", "--num-bins", "4000", "--bin-width", "0.02"],
    ):
        subprocess.run([tool("plastimatch"), *arguments], cwd=tmp_path, check=True, capture_output=True)
    table = np.genfromtxt(tmp_path / "dvh.csv", delimiter=",", names=True)
    for name, one in samples.items():
        ours = Distribution(one.operator @ dose_gy, one.volumes_cc)
        theirs = 0.02 * table[name][1:].sum(), 0.02 * np.flatnonzero(table[name] >= 0.95)[-1]
        assert (ours.mean_gy, D95.value(ours)) == pytest.approx(theirs, abs=0.5)


@st.composite
def masks(draw):
    """Their faces often run through the nodes and edges of the dose grids below."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    grid = Grid(100 + 2.0 * np.arange(9), -205 + 4.0 * np.arange(7), 301.5 + 3.0 * np.arange(5))
    noise_zyx = ndimage.gaussian_filter(rng.normal(size=grid.shape_zyx), draw(st.sampled_from([0.5, 1.5])))
    return Mask(grid, np.flatnonzero(noise_zyx > np.median(noise_zyx)))


def dose_grid(step_mm, shift):
    return Grid(*(mm + step_mm * (np.arange(36 // step_mm) + shift) for mm in (99, -207, 300)))


@settings(max_examples=20)
@given(masks(), st.sampled_from([2, 4]), st.sampled_from([0, 0.5]), st.sampled_from([2000, 0]))
def test_points_do_not_jump_when_positions_are_rounded(mask, step_mm, shift, cells):
    grid, rng = dose_grid(step_mm, shift), np.random.default_rng(0)
    moved = Grid(*(axis * (1 + rng.normal(0, 3e-9)) + rng.normal(0, 5e-7) for axis in grid.axes_xyz))
    with (
        patch("rtplugin_converters.sampling.samples.FEWEST_CELLS", cells),
        patch("rtplugin_converters.sampling.points.SMALL_SHAPE_VOXELS", cells),
    ):
        first, second = (sample(structure(mask), each) for each in (grid, moved))
    assert len(first.volumes_cc) == len(second.volumes_cc) and second.outside_cc == 0
    for one, other in (first, second), (second, first):
        assert KDTree(one.points_mm).query(other.points_mm)[0].max() < 2e-3


@settings(max_examples=20)
@given(masks(), st.integers(0, 1000))
def test_extremes_are_those_of_the_interpolated_dose(mask, seed):
    grid = dose_grid(4, -0.25)
    rng = np.random.default_rng(seed)
    dose_gy = np.linalg.norm(nodes_mm(grid) - rng.normal([108, -193, 307], 8), axis=1)  # 1 Gy/mm
    # Every face and node lies on this lattice, so every extreme does.
    box_mm = np.array(list(product(range(-1, 2), range(-2, 3), np.arange(-1.5, 2, 0.5))))
    all_mm = (nodes_mm(mask.grid)[mask.voxels, None] + box_mm).reshape(-1, 3)
    exact_gy = RegularGridInterpolator(grid.axes_xyz[::-1], dose_gy.reshape(grid.shape_zyx))(all_mm[:, ::-1])
    found_gy = sample(structure(mask), grid).operator @ dose_gy
    assert (found_gy.min(), found_gy.max()) == pytest.approx((exact_gy.min(), exact_gy.max()), abs=0.5)


def test_mask_on_a_grid_from_which_the_dose_grid_was_cut():
    cut = Grid(GRID.x_mm[2:7], GRID.y_mm[1:4], GRID.z_mm[1:])
    voxels = np.ravel_multi_index(([0, 1, 3], [2, 1, 3], [3, 4, 6]), GRID.shape_zyx)
    samples = sample(structure(Mask(GRID, voxels)), cut)
    assert (samples.operator @ np.arange(1, cut.size + 1)).tolist() == [0, 3, 45]
    assert samples.outside_cc == pytest.approx(0.06)


def test_samples_are_shared_and_go_with_their_structure(monkeypatch):
    solid, hole = prism(shapely.box(0, 0, 9, 5), 0, 5), prism(shapely.box(0, 0, 2, 5), 0, 5)
    first = weakref.ref(sample(solid, GRID, [hole]))
    assert sample(solid, GRID, [hole]) is first() is not sample(solid, GRID)
    monkeypatch.setattr("rtplugin_converters.sampling.samples.FEWEST_CELLS", 20_000)
    assert len(sample(solid, GRID, [hole]).volumes_cc) > 5 * len(first().volumes_cc)
    del hole
    assert first() is None
