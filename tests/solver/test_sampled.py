"""Rows that are read from a matrix held once, against the same rows multiplied out."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rtplugin_solver import head_start, newton_solver, preconditioner
from rtplugin_solver.functions.squares import Squares
from rtplugin_solver.linalg.packed import Packed
from rtplugin_solver.linalg.stack import Stack
from rtplugin_solver.linalg.threads import ONE_THREAD
from rtplugin_solver.problem import Estimate, Linear, Problem, Rows, Scalar, Smooth, SumLimit
from rtplugin_solver.settings import Settings
from rtplugin_solver.solve import solve
from tests.solver.random_problems import outside_optimum

COLUMNS, VOXELS, POINTS = 60, 150, 900


def line_of_tissue(seed):
    """Narrow beamlets with wide scatter, read between shuffled voxels: the rows, and the dense matrix."""
    rng, places = np.random.default_rng(seed), np.linspace(0, COLUMNS, VOXELS)
    primary = np.maximum(2 - np.abs(places[:, None] - np.arange(COLUMNS)), 0) * rng.uniform(0.8, 1.2, COLUMNS)
    on_nodes = np.maximum(1 - np.abs(places[:, None] / 10 - np.arange(7)), 0)
    spread = 0.05 * np.exp(-(((10 * np.arange(7)[:, None] - np.arange(COLUMNS)) / 15) ** 2))
    at, order = np.sort(rng.uniform(2, VOXELS - 3, POINTS)), rng.permutation(VOXELS)
    between = np.maximum(1 - np.abs(at[:, None] - np.arange(VOXELS)), 0)
    local = sparse.csr_array(np.hstack([primary, on_nodes])[order])
    packed = Packed(local, np.argsort(order), sparse.csr_array(spread))
    return packed.sampled(sparse.csr_array(between[:, order])), between @ (primary + on_nodes @ spread)


@settings(max_examples=10)
@given(seed=st.integers(0, 999))
def test_products(seed):
    (rows, dense), rng = line_of_tissue(seed), np.random.default_rng(seed)
    x, y = rng.random(COLUMNS), rng.random(POINTS) * (rng.random(POINTS) < 0.1)
    stack, filled = Stack([rows], COLUMNS, ONE_THREAD), np.empty((POINTS, COLUMNS))
    stack.fill_dense(stack.operator, np.ones(stack.columns), filled)
    assert rows @ x == pytest.approx(dense @ x, rel=1e-13)
    assert rows.transposed_times(y) == pytest.approx(y @ dense, rel=1e-12)
    assert stack.restricted(np.flatnonzero(y)).times(x) == pytest.approx(dense[y > 0] @ x, rel=1e-13)
    assert stack.normal(y)(x) == pytest.approx(y * (dense @ x) @ dense, rel=1e-5)
    np.testing.assert_allclose(filled, dense, rtol=1e-5)
    np.testing.assert_allclose(rows.tocsr().toarray(), dense, rtol=1e-12)
    assert (stack.column_maxima(y) <= (1 + 1e-6) * (y * dense.T).max(axis=1)).all()  # the proof relies on it


@pytest.mark.parametrize("is_smooth", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_clarabels_and_every_row_holds(monkeypatch, seed, is_smooth):
    monkeypatch.setattr(preconditioner, "ALWAYS_EXACT", 0)  # so that this small problem is approximated
    monkeypatch.setattr(preconditioner, "BANDED_ORDER", 0)
    monkeypatch.setattr(head_start, "OVERRUN", np.inf)  # and keeps its head start, however poor
    (rows, dense), miss = line_of_tissue(seed), Scalar(1.0, lower=0.0)
    target, organ, waived = np.arange(100, 500), np.arange(510, POINTS), np.arange(400) % 50 == 7

    def problem(matrix):
        limits = [
            Rows(matrix[target], -1, 60.0, {miss: -1.0}, waived),
            Rows(matrix[target], 1, -64.0),
            Rows(matrix[organ], 1, -35.0),
            SumLimit([Linear(dense[organ].mean(axis=0))], 12.0),
        ]
        objective = [Linear(dense.mean(axis=0), scalars={miss: 3.0})]
        even = Smooth(matrix[target], Squares(61, 61, np.full(400, 1 / 400)))
        return Problem(
            COLUMNS, objective + [even] * is_smooth, limits, start=Estimate(np.ones(COLUMNS), [0.0])
        )

    solution, plain = solve(problem(rows)), problem(sparse.csr_array(dense))
    floor = replace(plain.limits[0], matrix=plain.limits[0].matrix[~waived], waived=None)
    optimum = outside_optimum(replace(plain, limits=[floor, *plain.limits[1:]]))[1]
    assert solution.status == "optimal" and solution.objective == pytest.approx(optimum, rel=2e-6)
    assert (dense[organ] @ solution.x).max() <= 35 + 1e-6 and (dense[target] @ solution.x).max() <= 64 + 1e-6
    assert all(map(np.all, solution.estimate.on_rows[1:])) != is_smooth  # a head start leaves rows out


def band_of_dose(rows):
    target = rows[np.arange(100, 500)]
    limits = [Rows(target, -1, 60.0), Rows(rows, 1, -64.0)]
    return Problem(
        COLUMNS, [Smooth(rows[np.arange(510, POINTS)], Squares(0, 0, np.full(390, 1 / 390)))], limits
    )


def test_a_head_start_that_is_given_up_leaves_the_same_optimum(monkeypatch):
    rows, dense = line_of_tissue(1)
    monkeypatch.setattr(head_start, "OVERRUN", -np.inf)
    solution, optimum = solve(band_of_dose(rows)), outside_optimum(band_of_dose(sparse.csr_array(dense)))[1]
    assert solution.status == "optimal" and solution.objective == pytest.approx(optimum, rel=2e-6)
    assert all(map(np.all, solution.estimate.on_rows))


def test_slow_conjugate_gradients_go_on_where_the_plainest_factor_is_dearer(monkeypatch):
    recipes, update = [], preconditioner.Preconditioner.update

    def spy(self, matrix, recipe, **options):
        recipes.append(recipe)
        update(self, matrix, recipe, **options)
        self.plain_operations *= dearness

    monkeypatch.setattr(preconditioner.Preconditioner, "update", spy)
    monkeypatch.setattr(preconditioner, "ALWAYS_EXACT", 0)
    monkeypatch.setattr(newton_solver, "MOST_ITERATIONS", 1)
    for dearness in (0, 1000):
        recipes.clear()
        assert solve(band_of_dose(line_of_tissue(1)[0]), Settings(1e-3)).status == "optimal"
        assert (newton_solver.RECIPES[-1] in recipes) == (dearness == 0)


def test_a_million_columns_are_packed():
    x = np.arange(1e6)
    assert np.array_equal(Packed(sparse.eye_array(len(x), format="csr")[::-1]) @ x, x[::-1])
