"""The inverse of a matrix that is close to the Newton matrix and cheaper to build.

The soft rows go into a Cholesky factor. It may be in single precision, and treat columns that sit at a bound
by their diagonal alone. The rows' weights are lumped on their voxels, whose small entries may be left out,
and whose old weight is kept for as long as the new one is near it.

A few stiff rows then correct that by Woodbury's formula. Many join the factor instead.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from rtplugin_solver.arrays import Dense, Flags, Indices, Vector
from rtplugin_solver.linalg import blas, kernels
from rtplugin_solver.linalg.cholesky import Cholesky
from rtplugin_solver.linalg.gram import Gram
from rtplugin_solver.linalg.scratch import Scratch
from rtplugin_solver.linalg.stack import Stack
from rtplugin_solver.newton_matrix import NewtonMatrix
from rtplugin_solver.stiff_rows import StiffRows

T = TypeVar("T")
THREADED_ORDER = 1000  # smaller matrices are factorised faster by one thread
BANDED_ORDER = 1500  # for fewer columns, no band is sought
MOST_SINGLE = 1e5  # the stiffness, beside the factor, up to which single precision serves the correction
RIDGE_GROWTH, RIDGE_PER_ROUNDING = 30, 20
DRIFT = 2.0  # the factor by which a weight may be off
MOST_DRIFTED = 0.4  # the share of voxels that is worth amending
SPARE = 0.5  # columns with this part of the least share are taken in too, as they may be wanted soon
LEAST_HELD = 0.95  # the share of the wanted columns that the voxels' part must have
NEARLY_ALL = 0.98  # of the columns
ALWAYS_EXACT = 500  # so many rows cost too little to be approximated
FEW = 0.45  # stiff rows for each column
LEAST_SOFT = 1e-11  # of its diagonal entry: what a column that only stiff rows hold gets in the factor


class Recipe(NamedTuple):
    precision: type[np.floating]
    ridge: float  # added to the unit diagonal, to outweigh rounding
    least_share: float  # of its diagonal entry that a column must owe to anything but its bounds
    stiff_rows: float  # the most, for each column
    stand_out: float = 2.0  # how much heavier those are than the rest


class Preconditioner:
    def __init__(self, stack: Stack) -> None:
        self.columns, self.threads = stack.columns, stack.threads
        self._gram = Gram(stack)
        self._memory = [Scratch() for _ in range(4)]
        self._recipe: Recipe | None = None
        self._share: Vector = np.empty(0)
        self._correction: tuple[Dense, Cholesky] | None = None
        self.is_fresh, self.is_whole = True, False
        self.operations = self.plain_operations = 0.0  # of a fresh build, and of one with every row exact

    def update(self, matrix: NewtonMatrix, recipe: Recipe, *, afresh: bool = False) -> None:
        stack = matrix.form.stack
        is_rough = stack.is_mix | (stack.operator @ self._gram.is_rough != 0)
        stiff = StiffRows(
            matrix,
            is_rough,
            max(recipe.stiff_rows * self.columns, ALWAYS_EXACT),
            recipe.stand_out,
            self.columns >= BANDED_ORDER,
        )
        soft, is_apart = stiff.soft, 0 < len(stiff) <= FEW * self.columns and recipe.least_share > 0
        whole = np.where(matrix.diagonal > 0, matrix.diagonal, 1.0)
        self._diagonal = soft.diagonal + LEAST_SOFT * whole if is_apart else whole
        self._share = share = 1 - matrix.barrier / self._diagonal
        share[self.columns :] = np.inf
        wanted, useful = share >= recipe.least_share, share >= recipe.least_share * SPARE
        weights = stack.lumped(soft.row_weights)
        self.is_fresh = afresh or recipe != self._recipe or not self._amend(weights, wanted)
        if self.is_fresh:
            self._build(weights, recipe, useful)
        elif matrix.form.scalars and soft.is_bordered:  # an exact border would not suit the old weights
            lag = np.divide(self._weights - weights, weights, out=np.zeros_like(weights), where=weights > 0)
            soft = replace(soft, theta=soft.theta * (1 + ((stack.operator != 0) @ lag)[matrix.form.sources]))
        self._places = np.flatnonzero(useful[self._held]).astype(np.uint32)
        self.kept, order = self._held[self._places], len(self._places)
        self.is_whole = order >= NEARLY_ALL * len(share) and not soft.row_weights[is_rough].any()
        self._scale = np.where(
            np.isin(np.arange(len(share)), self.kept), self._scale_held, self._diagonal**-0.5
        )

        ridge = recipe.ridge
        while not self._factorise(soft, None if is_apart else stiff, ridge):
            if not self.is_fresh:
                return self.update(matrix, recipe, afresh=True)
            ridge *= RIDGE_GROWTH
            if ridge > len(self.kept):
                raise FloatingPointError("the Newton matrix is not finite")
        self.operations = self._voxel_operations + self._factor.operations
        self.operations += len(stiff) * order * (len(stiff) + order / 2 if is_apart else order)
        self.plain_operations = np.count_nonzero(matrix.row_weights[is_rough]) * float(self.columns) ** 2
        self._correction = self._woodbury(stiff) if is_apart else None

    def operations_under(self, recipe: Recipe) -> float:
        """Of the factorisation, with the columns that this recipe would keep."""
        order = int((self._share >= recipe.least_share * SPARE).sum())
        return (order / len(self.kept)) ** 3 * self._factor.operations if len(self.kept) else order**3 / 3

    def solve(self, residual: Vector) -> Vector:
        vector = residual * self._scale
        vector[self.kept] = self._factor.forward(vector[self.kept])
        if self._correction:
            rows, factor = self._correction
            rounded = vector.astype(rows.dtype)
            along = np.concatenate(self._by_rows(rows, lambda own: rows[own] @ rounded), dtype=float)
            weights = factor.backward(factor.forward(along)).astype(rows.dtype)
            vector -= sum(self._by_rows(rows, lambda own: weights[own] @ rows[own]))
        vector[self.kept] = self._factor.backward(vector[self.kept])
        return vector * self._scale

    @cached_property
    def _banded_order(self) -> Indices:
        return self._gram.column_order()

    def _build(self, weights: Vector, recipe: Recipe, wanted: Flags) -> None:
        order = np.arange(len(wanted))
        if self.columns >= BANDED_ORDER and wanted[: self.columns].any():
            order[: self.columns] = self._banded_order
        self._recipe, self._held = recipe, order[wanted[order]]
        self._scale_held, self._weights = self._diagonal**-0.5, weights
        self._voxels_part = self._memory[0].array((len(self._held),) * 2, recipe.precision)
        self._voxels_part[:] = 0
        self._voxel_operations = self._add_voxels(weights)

    def _amend(self, weights: Vector, wanted: Flags) -> bool:
        """Bring up to date the voxels that have drifted, unless building afresh is as good."""
        drifted = (weights > DRIFT * self._weights) | (DRIFT * weights < self._weights)
        columns_fit = wanted[self._held].sum() >= LEAST_HELD * wanted.sum()
        if not columns_fit or drifted.sum() > MOST_DRIFTED * np.count_nonzero(weights):
            return False
        self._add_voxels(drifted * (weights - self._weights))
        self._weights[drifted] = weights[drifted]
        return True

    def _add_voxels(self, weights: Vector) -> float:
        columns = self._held[self._held < self.columns]
        return (
            self._gram.add_voxels(self._voxels_part, weights, columns, self._scale_held)
            if len(columns)
            else 0.0
        )

    def _factorise(self, soft: NewtonMatrix, stiff: StiffRows | None, ridge: float) -> bool:
        kept, precision = self.kept, self._voxels_part.dtype.type
        upper = self._memory[1].array((len(kept),) * 2, precision)
        kernels.take_triangle(self._voxels_part, self._places, upper)
        soft.add_all_but_rows(upper, kept, self._scale)
        diagonal, least = upper.diagonal(), (self._diagonal * self._scale**2)[kept]
        with self._blas(len(kept)):
            for piece in self._pieces(stiff) if stiff else ():
                blas.syrk(piece.take(kept, axis=1), upper, add=True)
            upper[np.diag_indices(len(kept))] += np.where(diagonal > ridge * least, ridge * diagonal, least)
            self._factor = Cholesky(upper, len(soft.form.scalars))
        return self._factor.exists

    def _pieces(self, stiff: StiffRows) -> Iterator[Dense]:
        for first in range(0, len(stiff), THREADED_ORDER):
            shape = min(THREADED_ORDER, len(stiff) - first), len(self._scale)
            stiff.fill(first, self._scale, piece := self._memory[2].array(shape, self._voxels_part.dtype))
            yield piece

    def _woodbury(self, stiff: StiffRows) -> tuple[Dense, Cholesky]:
        """The rows `G`, with the factor divided out, and the factor of `I + G @ G.T`."""
        rows = self._memory[2].array((len(stiff), len(self._scale)), self._voxels_part.dtype)
        stiff.fill(0, self._scale, rows)
        part = self._memory[3].array((len(rows), len(self.kept)), rows.dtype)
        rows.take(self.kept, axis=1, out=part, mode="clip")
        with self._blas(len(self.kept)):
            self._factor.divide(part)
        kernels.put_columns(part, self.kept, rows)
        if rows.dtype != float and np.einsum("ij,ij->i", rows, rows).max() > MOST_SINGLE:
            single, rows = rows, self._memory[3].array(rows.shape, float)
            self._by_rows(rows, lambda own: np.copyto(rows[own], single[own]))
        products = np.empty((len(rows),) * 2, rows.dtype)
        with self._blas(len(self._scale)):
            blas.row_products(rows, products)
            products = products.astype(float, copy=False)
            ridge = RIDGE_PER_ROUNDING * np.finfo(rows.dtype).eps
            products[np.diag_indices(len(rows))] = 1 + (1 + float(ridge)) * products.diagonal()
            factor = Cholesky(products, len(rows))
        if not factor.exists:
            raise FloatingPointError("the Newton matrix is not finite")
        return rows, factor

    def _by_rows(self, rows: Dense, work: Callable[[slice], T]) -> list[T]:
        count, parts = len(rows), self.threads.parts_for(rows.size)
        return self.threads.run(lambda n: work(slice(count * n // parts, count * (n + 1) // parts)), parts)

    def _blas(self, order: int) -> AbstractContextManager[object]:
        return self.threads.lent_to_blas() if order >= THREADED_ORDER else nullcontext()
