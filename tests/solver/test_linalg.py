import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rtplugin_solver.linalg.gram import Gram
from rtplugin_solver.linalg.stack import Stack
from rtplugin_solver.linalg.threads import ONE_THREAD, start_threads


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("precision", "error"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_products_match_dense_ones(threads, precision, error):
    rng = np.random.default_rng(0)
    matrices = [
        sparse.random_array((rows, 310), density=0.6, format="csr", rng=rng, dtype=dtype)
        for rows, dtype in [(2900, np.float64), (0, np.float64), (777, np.float32)]
    ]
    dense = sparse.vstack(matrices).toarray()
    x, scale = rng.uniform(0.5, 2, (2, 310))
    weights = rng.random(len(dense)) * (rng.random(len(dense)) < 0.7)
    kept = np.flatnonzero(rng.random(310) < 0.8)
    with start_threads(threads) as pool:
        stack = Stack(matrices, 310, pool)
        assert stack.times(x) == pytest.approx(dense @ x, rel=1e-13)
        assert stack.transposed_times(weights) == pytest.approx(weights @ dense, rel=1e-13)
        assert stack.normal(weights)(x) == pytest.approx(weights * (dense @ x) @ dense)
        assert stack.column_maxima(weights) == pytest.approx((weights * dense.T).max(axis=1))
        assert stack.column_squares(weights) == pytest.approx(weights @ dense**2)
        out = np.zeros((len(kept), len(kept)), precision)
        Gram(stack).add_voxels(out, weights, kept, scale)
    part = (dense.astype(np.float32) * scale)[:, kept]
    np.testing.assert_allclose(np.triu(out), np.triu(part.T * weights @ part), rtol=error)


@settings(max_examples=40)
@given(rows=st.integers(1, 70), columns=st.integers(1, 50), seed=st.integers(0, 999))
def test_a_row_of_any_length_takes_nothing_from_the_next(rows, columns, seed):
    """The vector loops run on past the end of a row. Rows of very different sizes would show that."""
    rng = np.random.default_rng(seed)
    dense = rng.random((rows, columns)) * (rng.random((rows, columns)) < rng.random((rows, 1)))
    dense *= 1e6 ** rng.integers(0, 3, (rows, 1))
    x, y = rng.random(columns), rng.random(rows) * (rng.random(rows) < 0.6)
    stack, filled = Stack([sparse.csr_array(dense)], columns, ONE_THREAD), np.empty(dense.shape, np.float32)
    stack.fill_dense(stack.operator, np.ones(stack.columns), filled)
    np.testing.assert_allclose(stack.times(x), dense @ x, rtol=1e-13)
    np.testing.assert_allclose(stack.transposed_times(y), y @ dense, rtol=1e-13)
    np.testing.assert_allclose(stack.normal(y)(x), y * (dense @ x) @ dense, rtol=1e-6)
    np.testing.assert_allclose(filled, dense, rtol=1e-6)
