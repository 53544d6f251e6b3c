"""Several matrices, one below the other, as `operator @ vstack(packed matrices)`.

The packed matrices' rows are called voxels here, and those of the stack rows. Each voxel is computed once,
however many rows read it, and only if one does.
"""

from collections.abc import Callable, Iterable
from copy import copy
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from rtplugin_solver.arrays import Dense, Flags, Indices, Vector
from rtplugin_solver.linalg.packed import Matrix, Packed, Sampled
from rtplugin_solver.linalg.threads import Threads

K = TypeVar("K")


class Block(NamedTuple):
    voxels: slice
    packed: Packed


class Stack:
    def __init__(self, matrices: Iterable[Matrix], columns: int, threads: Threads) -> None:
        self.columns, self.threads = columns, threads
        self._matrices = {id(matrix): matrix for matrix in matrices}  # held, so that each id stays its own
        self._sampled = {key: Sampled.of(matrix, threads) for key, matrix in self._matrices.items()}
        parts = list(self._sampled.values())
        if widths := {part.shape[1] for part in parts} - {columns}:
            raise ValueError(f"a matrix has {widths.pop()} columns where the problem has {columns}")
        spans = _spans({part.packed: part.packed.rows for part in parts})
        self.blocks = [Block(voxels, packed) for packed, voxels in spans.items() if packed.rows]
        self.voxels = sum(packed.rows for packed in spans)
        self._rows = _spans({key: part.shape[0] for key, part in self._sampled.items()})

        def shifted(part: Sampled) -> sparse.csr_array:
            mixes, first = part.operator, spans[part.packed].start
            return sparse.csr_array(
                (mixes.data, mixes.indices + first, mixes.indptr), (part.shape[0], self.voxels), float
            )

        self._adopt(sparse.vstack([sparse.csr_array((0, self.voxels)), *map(shifted, parts)], format="csr"))

    def restricted(self, rows: Indices) -> "Stack":
        """Only these rows, on the same voxels. `rows_of` holds for the matrices before the first gap."""
        stack = copy(self)
        stack._adopt(self.operator[rows])
        return stack

    def _adopt(self, operator: sparse.csr_array) -> None:
        self.operator, self._transposed, self.rows = operator, operator.T, operator.shape[0]
        self.is_mix, self._wanted = np.diff(operator.indptr) > 1, self._marked(operator.indices)
        self.entries = sum(int(packed.row_entries @ self._wanted[voxels]) for voxels, packed in self.blocks)
        self._magnitudes = abs(operator).T if operator.data.min(initial=0) < 0 else self._transposed
        self._totals = np.ones(self.voxels) @ self._magnitudes

    def rows_of(self, matrix: Matrix) -> slice:
        return self._rows[id(matrix)]

    def times(self, x: Vector, *, exact: bool = True) -> Vector:
        return self.operator @ self._at_voxels(x, self._wanted, exact)

    def transposed_times(self, y: Vector, *, exact: bool = True) -> Vector:
        return self._from_voxels(self._transposed @ y, exact)

    def normal(self, weights: Vector) -> Callable[[Vector], Vector]:
        """The product with `A.T @ diag(weights) @ A`, in rounded entries."""
        is_mix = self.is_mix & (weights != 0)
        on_voxels, mixes = self.lumped(weights * ~is_mix), self.operator[is_mix]
        on_mixes, transposed, mixed = weights[is_mix], mixes.T, self._marked(mixes.indices)
        # A voxel that no row mixes with others takes one trip to memory, and any other two.
        alone, on_voxels = on_voxels * ~mixed, on_voxels * mixed
        fused = [(packed, alone[voxels]) for voxels, packed in self.blocks if alone[voxels].any()]

        def times(x: Vector) -> Vector:
            out = sum(
                (packed.normal_times(w, x, self.threads) for packed, w in fused), np.zeros(self.columns)
            )
            if len(on_mixes):
                values = self._at_voxels(x, mixed, exact=False)
                out += self._from_voxels(
                    on_voxels * values + transposed @ (on_mixes * (mixes @ values)), False
                )
            return out

        return times

    def lumped(self, weights: Vector) -> Vector:
        """Weights on voxels at least as stiff as these on rows, and the same where no row is a mix."""
        return self._magnitudes @ (weights * self._totals)

    def column_squares(self, weights: Vector) -> Vector:
        """The diagonal of `A.T @ diag(weights) @ A`, near enough to scale by."""
        parts = [packed.column_squares(w, self.threads) for packed, w in self._by_block(self.lumped(weights))]
        return sum(parts, np.zeros(self.columns))

    def column_maxima(self, weights: Vector) -> Vector:
        """The largest magnitude in each column of `diag(weights) @ A`. A mix counts by its largest part."""
        on_voxels, mixes = np.zeros(self.voxels), self.operator
        np.maximum.at(
            on_voxels, mixes.indices, np.abs(mixes.data) * np.repeat(weights, np.diff(mixes.indptr))
        )
        parts = [packed.column_maxima(w, self.threads) for packed, w in self._by_block(on_voxels)]
        return np.max([np.zeros(self.columns), *parts], axis=0)

    def fill_dense(self, mixes: sparse.csr_array, scale: Vector, out: Dense) -> None:
        """Multiply out these mixes of voxels, in rounded entries and scaled columns, and 0 in any more."""
        parts = self.threads.parts_for(out.size)

        def work(part: int) -> None:
            rows = slice(len(out) * part // parts, len(out) * (part + 1) // parts)
            out[rows] = 0
            for voxels, packed in self.blocks:
                if (own := mixes[rows, voxels]).nnz:
                    packed.add_mixes(own, scale, out[rows])

        self.threads.run(work, parts)

    def has_negatives(self, matrix: Matrix) -> bool:
        sampled = self._sampled[id(matrix)]
        return sampled.packed.has_negatives or sampled.operator.data.min(initial=0) < 0

    def _marked(self, voxels: Indices) -> Flags:
        marks = np.zeros(self.voxels, bool)
        marks[voxels] = True
        return marks

    def _at_voxels(self, x: Vector, wanted: Flags, exact: bool) -> Vector:
        out = np.zeros(self.voxels)
        for voxels, packed in self.blocks:
            if wanted[voxels].any():
                out[voxels] = packed.times(x, self.threads, wanted[voxels], exact=exact)
        return out

    def _from_voxels(self, y: Vector, exact: bool) -> Vector:
        parts = [
            packed.transposed_times(part, self.threads, exact=exact) for packed, part in self._by_block(y)
        ]
        return sum(parts, np.zeros(self.columns))

    def _by_block(self, on_voxels: Vector) -> list[tuple[Packed, Vector]]:
        return [(packed, on_voxels[voxels]) for voxels, packed in self.blocks if on_voxels[voxels].any()]


def _spans(counts: dict[K, int]) -> dict[K, slice]:
    ends = np.cumsum(list(counts.values()), dtype=int).tolist()
    return {key: slice(end - count, end) for (key, count), end in zip(counts.items(), ends, strict=True)}
