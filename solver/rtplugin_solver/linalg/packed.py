"""A matrix that is held once, and the rows that are read from it.

Products are exact by default. With `exact=False` they use the entries rounded to single precision, which
halves the memory to be read, and is enough for a search direction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from rtplugin_solver.arrays import Dense, Flags, Indices, Vector
from rtplugin_solver.linalg import kernels
from rtplugin_solver.linalg.panels import Panels, as_panels
from rtplugin_solver.linalg.threads import ONE_THREAD, Threads, start_threads

LARGE = 0.04  # of a row's largest entry


class Packed:
    """The rows `order` of `local @ vstack([identity, spread])`, as panels. Neighbours should follow on."""

    def __init__(
        self,
        local: sparse.csr_array,
        order: Indices | None = None,
        spread: sparse.csr_array | None = None,
        threads: Threads = ONE_THREAD,
    ) -> None:
        self.local, self.order = local, np.arange(local.shape[0]) if order is None else order
        self.panels, self._rest = as_panels(local, self.order, threads)
        self.spread = Packed(spread, threads=threads) if spread is not None and spread.shape[0] else None
        self.rows, self.columns = len(self.order), local.shape[1] - (self.spread.rows if self.spread else 0)
        self.row_entries = np.repeat(np.diff(self.panels.starts), np.diff(self.panels.rows))
        self._all = np.ones(self.rows, bool)
        self._large: Flags | None = None
        self._thread_count = threads.count
        self._last: tuple[Vector, Vector] = np.zeros(self.columns), np.zeros(self.rows)

    def __matmul__(self, x: Vector) -> Vector:
        """The last product is kept, since one plan is usually read at many sets of rows."""
        last = self._last
        if not np.array_equal(x, last[0]):
            with start_threads(self._thread_count) as threads:
                self._last = last = np.array(x, float), self.times(x, threads)
        return last[1]

    def sampled(self, operator: sparse.csr_array) -> "Sampled":
        """`operator` has a column for each row of `local`. Rows that were left out count as zero."""
        places = np.arange(self.rows)
        renumber = sparse.csr_array(
            (np.ones(self.rows), (self.order, places)), (self.local.shape[0], self.rows)
        )
        return Sampled(operator @ renumber, self)

    def whole(self) -> "Sampled":
        return Sampled(sparse.eye_array(self.rows, format="csr"), self)

    @cached_property
    def has_negatives(self) -> bool:
        return self.panels.values.min(initial=0) < 0 or bool(self.spread and self.spread.has_negatives)

    def large_columns(self, threads: Threads) -> Flags:
        """For each of `panels.columns`: whether it holds a large entry. No node does."""
        if self._large is None:
            large, parts = (
                np.zeros(len(self.panels.columns), bool),
                threads.parts_for(len(self.panels.values)),
            )
            threads.run(
                lambda n: kernels.mark_large(self.panels, self.columns, LARGE, large, n, parts), parts
            )
            self._large = large
        return self._large

    def times(
        self, x: Vector, threads: Threads, wanted: Flags | None = None, *, exact: bool = True
    ) -> Vector:
        """Only the rows that are wanted are sure to be filled in."""
        wanted = self._all if wanted is None else wanted
        x, out, parts = self._with_nodes(x, threads, exact), np.zeros(self.rows), self._parts(wanted, threads)

        def work(part: int) -> None:
            for panels in self._layers(exact):
                kernels.add_product(panels, wanted, x, out, part, parts)

        threads.run(work, parts)
        return out

    def transposed_times(self, y: Vector, threads: Threads, *, exact: bool = True) -> Vector:
        out, on_nodes = self._by_column(kernels.add_transposed, threads, y, exact=exact)
        return out + self.spread.transposed_times(on_nodes, threads, exact=exact) if self.spread else out

    def normal_times(self, weights: Vector, x: Vector, threads: Threads) -> Vector:
        """`A.T @ diag(weights) @ A @ x`, with rounded entries."""
        x = self._with_nodes(x, threads, exact=False)
        out, on_nodes = self._by_column(kernels.add_normal, threads, weights, x)
        return out + self.spread.transposed_times(on_nodes, threads, exact=False) if self.spread else out

    def column_squares(self, weights: Vector, threads: Threads) -> Vector:
        """The diagonal of that matrix, without the cross terms of the nodes."""
        out, on_nodes = self._by_column(kernels.add_squares, threads, weights)
        return out + self.spread.column_squares(on_nodes, threads) if self.spread else out

    def column_maxima(self, weights: Vector, threads: Threads) -> Vector:
        """Of the rounded entries. With nodes, a lower bound."""
        out, on_nodes = self._by_column(kernels.raise_maxima, threads, weights, join=np.maximum)
        return np.maximum(out, self.spread.column_maxima(on_nodes, threads)) if self.spread else out

    def add_mixes(self, operator: sparse.csr_array, scale: Vector, out: Dense) -> None:
        """`out += operator @ A * scale`, with rounded entries, in the first columns of `out`."""
        indptr, indices = (each.astype(np.int64) for each in (operator.indptr, operator.indices))
        spread = self.spread.panels if self.spread else self.panels._replace(rows=self.panels.rows[:1])
        panels = np.searchsorted(self.panels.rows, indices, side="right") - 1
        kernels.add_mixes(
            self.panels, spread, indptr, indices, panels, operator.data.astype(float), scale, out
        )

    def _with_nodes(self, x: Vector, threads: Threads, exact: bool) -> Vector:
        x = np.ascontiguousarray(x, float)
        return np.concatenate([x, self.spread.times(x, threads, exact=exact)]) if self.spread else x

    def _by_column(
        self,
        kernel: Callable[..., None],
        threads: Threads,
        y: Vector,
        *more: Vector,
        exact: bool = False,
        join: np.ufunc = np.add,
    ) -> tuple[Vector, Vector]:
        """For the columns, and for the nodes."""
        parts = self._parts(y != 0, threads)

        def work(part: int) -> Vector:
            out = np.zeros(self.local.shape[1])
            for panels in self._layers(exact):
                kernel(panels, y, *more, out, part, parts)
            return out

        out = join.reduce(threads.run(work, parts))
        return out[: self.columns], out[self.columns :]

    def _layers(self, exact: bool) -> list[Panels]:
        return [self.panels, self._rest] if exact and self._rest else [self.panels]

    def _parts(self, wanted: Flags, threads: Threads) -> int:
        return threads.parts_for(len(self.panels.values) * int(np.count_nonzero(wanted)) // max(self.rows, 1))


@dataclass(frozen=True, eq=False)
class Sampled:
    """The matrix `operator @ packed`, never formed: a row costs only its few entries of `operator`."""

    operator: sparse.csr_array
    packed: Packed

    @classmethod
    def of(cls, matrix: "Matrix", threads: Threads = ONE_THREAD) -> "Sampled":
        return matrix if isinstance(matrix, Sampled) else Packed(matrix, threads=threads).whole()

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.packed.columns

    def __matmul__(self, x: Vector) -> Vector:
        return self.operator @ (self.packed @ x)

    def __getitem__(self, rows: Indices | Flags) -> "Sampled":
        return Sampled(self.operator[rows], self.packed)

    def transposed_times(self, y: Vector) -> Vector:
        return self.packed.transposed_times(y @ self.operator, ONE_THREAD)

    def mixed(self, mixing: sparse.csr_array) -> "Sampled":
        """`mixing @ self`."""
        return Sampled(mixing @ self.operator, self.packed)

    def tocsr(self) -> sparse.csr_array:
        """Multiplied out, for solvers other than ours."""
        packed, mixes = self.packed, self.operator
        in_local = sparse.csr_array(
            (mixes.data, packed.order[mixes.indices], mixes.indptr), (mixes.shape[0], packed.local.shape[0])
        )
        rows = in_local @ packed.local
        if packed.spread:
            return rows[:, : packed.columns] + rows[:, packed.columns :] @ packed.spread.local
        return rows


Matrix: TypeAlias = sparse.csr_array | Sampled
