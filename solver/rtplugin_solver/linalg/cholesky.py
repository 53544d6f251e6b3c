"""A Cholesky factor `U.T @ U` that skips the zeros outside a band, with a few full columns at its end.

Coplanar beams overlap only where their beamlets are at about the same height. In that order, the band is a
fraction of the matrix.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from rtplugin_solver.arrays import Dense, Indices, Vector
from rtplugin_solver.linalg import blas
from rtplugin_solver.linalg.compiled import kernel

BLOCK = 192
NARROW = 0.6  # of the work on a full matrix: with more than that, one call to LAPACK is quicker


class Cholesky:
    def __init__(self, upper: Dense, full_columns: int = 0) -> None:
        """Overwrites the upper triangle. Check `exists`."""
        self.upper, self._band = upper, len(upper) - full_columns
        self._ends = _ends_of_rows(upper, self._band)
        self.operations = float(np.sum((self._ends - np.arange(len(upper))) ** 2.0))
        if self.operations > NARROW * len(upper) ** 3 / 3:
            self._band, self._ends = len(upper), np.full(len(upper), len(upper))
            self._blocks = [(slice(0, len(upper)), slice(0))]
        else:
            stops = [min(first + BLOCK, self._band) for first in range(0, self._band, BLOCK)]
            self._blocks = [
                (slice(n * BLOCK, stop), slice(stop, self._ends[stop - 1])) for n, stop in enumerate(stops)
            ]
        self.exists = self._factorise()

    def forward(self, vector: Vector) -> Vector:
        """`inverse(U.T) @ vector`, in place."""
        _forward(self.upper, self._ends, self._band, vector)
        return vector

    def backward(self, vector: Vector) -> Vector:
        """`inverse(U) @ vector`, in place."""
        _backward(self.upper, self._ends, self._band, vector)
        return vector

    def divide(self, rows: Dense) -> None:
        """`forward` on each row. They have the factor's precision."""
        upper, band = self.upper, self._band
        self._divide_by_band(rows)
        if band < len(upper):
            blas.subtract_product(rows[:, :band], upper[:band, band:], rows[:, band:])
            blas.divide(rows[:, band:], upper[band:, band:])

    def _divide_by_band(self, rows: Dense) -> None:
        for block, beyond in self._blocks:
            blas.divide(rows[:, block], self.upper[block, block])
            blas.subtract_product(rows[:, block], self.upper[block, beyond], rows[:, beyond])

    def _factorise(self) -> bool:
        upper, band = self.upper, self._band
        for block, beyond in self._blocks:
            if not blas.potrf(upper[block, block]):
                return False
            blas.divide_left(upper[block, block], upper[block, beyond])
            blas.syrk(upper[block, beyond], upper[beyond, beyond], -1.0, add=True)
        if band == len(upper):
            return True
        border = np.array(upper[:band, band:].T, order="C")
        self._divide_by_band(border)
        upper[:band, band:] = border.T
        blas.syrk(upper[:band, band:], upper[band:, band:], -1.0, add=True)
        return blas.potrf(upper[band:, band:])


def narrow_order(groups: sparse.csr_array) -> Indices:
    """An order in which the columns that share a group stand together: that of the Fiedler vector."""
    count = groups.shape[1]
    sizes = groups.sum(axis=1)
    roots = np.sqrt(groups.T @ np.ones(len(sizes)) + 1e-9)

    def walk(vector: Vector) -> Vector:
        vector = vector - roots * (roots @ vector) / (roots @ roots)
        return groups.T @ (groups @ (vector / roots) / np.maximum(sizes, 1)) / roots

    start = np.random.default_rng(0).standard_normal(count)
    try:
        _, vectors = eigsh(
            LinearOperator((count, count), walk, dtype=float), 1, v0=start, tol=1e-3, maxiter=20
        )
    except ArpackNoConvergence:
        return np.arange(count)
    return np.argsort(vectors[:, 0] / roots, kind="stable")


@kernel
def _ends_of_rows(upper: Dense, band: int) -> Indices:
    """Where each row of the factor ends, but for the full columns."""
    ends, end = np.full(len(upper), len(upper)), 0
    for i in range(band):
        end, line = max(end, i + 1), upper[i]
        for j in range(band - 1, end - 1, -1):
            if line[np.uint64(j)] != 0:
                end = j + 1
                break
        ends[i] = end
    return ends


@kernel
def _forward(upper: Dense, ends: Indices, band: int, vector: Vector) -> None:
    """Four rows at a time, as the stores would otherwise take longer than reading the factor."""
    order = len(vector)
    for first in range(0, order, 4):
        stop = min(first + 4, order)
        for i in range(first, stop):
            vector[i] /= upper[i, i]
            for k in range(i + 1, stop):
                vector[k] -= vector[i] * upper[i, k]
        if stop < order:
            a, b, c, d = vector[first], vector[first + 1], vector[first + 2], vector[first + 3]
            lines, end = upper[first:stop], ends[stop - 1]
            for left, right in (stop, end), (max(band, end), order):
                for j in range(np.uint64(left), np.uint64(right)):
                    vector[j] -= a * lines[0, j] + b * lines[1, j] + c * lines[2, j] + d * lines[3, j]


@kernel
def _backward(upper: Dense, ends: Indices, band: int, vector: Vector) -> None:
    for i in range(len(vector) - 1, -1, -1):
        line, total = upper[i], 0.0
        for j in range(np.uint64(i + 1), np.uint64(ends[i])):
            total += line[j] * vector[j]
        for j in range(np.uint64(max(band, ends[i])), np.uint64(len(vector))):
            total += line[j] * vector[j]
        vector[i] = (vector[i] - total) / line[i]
