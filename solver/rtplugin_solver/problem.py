"""How a problem is stated: minimise a sum of terms over `0 <= x <= upper` and a few scalars, under limits.

A matrix is a sparse array, which is packed anew for each solve, or rows that are `Sampled` from one that
is packed already. Terms that share either share its products. No sparse array may hold an entry twice, and
its rows that use the same columns should be neighbours.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from rtplugin_solver.arrays import Flags, Indices, Vector
from rtplugin_solver.functions.base import RowFunction
from rtplugin_solver.linalg.packed import Matrix


@dataclass(frozen=True, eq=False)
class Scalar:
    """A variable beside `x`, such as a maximum or a threshold. `size` is its likely magnitude."""

    size: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Rows:
    """The vector `sign * (matrix @ x) + offset + sum of coefficient * scalar`. As a limit: all <= 0."""

    matrix: Matrix
    sign: float = 1.0
    offset: float | Vector = 0.0
    scalars: Mapping[Scalar, float] = field(default_factory=dict)
    waived: Flags | None = None  # the rows of a limit that need not hold


@dataclass(frozen=True, eq=False)
class Linear:
    """`costs @ x + constant + sum of coefficient * scalar`."""

    costs: float | Vector = 0.0
    constant: float = 0.0
    scalars: Mapping[Scalar, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Smooth:
    """`weight * function(matrix @ x + offset)`. The weight is negative only for a concave function."""

    matrix: Matrix
    function: RowFunction
    weight: float = 1.0
    offset: float | Vector = 0.0


@dataclass(frozen=True, eq=False)
class Hinges:
    """`weights @ maximum(rows, 0)`, with no negative weight.

    With `shared`, which rises, row `i` belongs to hinge `shared[i]`, which takes the largest of its rows.
    """

    rows: Rows
    weights: Vector
    shared: Indices | None = None


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`x @ matrix @ x / 2`, for a symmetric positive semidefinite matrix."""

    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class LargestSums:
    """Add up `maximum(matrix @ x, 0)` in each group of rows; then `weight` times each block's largest group.

    Unlike `Hinges`, it allows quasi-Newton steps. The weight is positive.
    """

    matrix: sparse.csr_array
    groups: Indices  # of each row; they rise from 0 and skip no number
    blocks: Indices  # of each group, likewise
    weight: float = 1.0

    def sums(self, x: Vector) -> Vector:
        return np.bincount(self.groups, np.maximum(self.matrix @ x, 0)).astype(float, copy=False)

    def by_block(self, sums: Vector) -> Vector:
        return np.maximum.reduceat(sums, np.flatnonzero(np.diff(self.blocks, prepend=-1)))

    def largest(self, x: Vector) -> Vector:
        return self.by_block(self.sums(x))


Term = Linear | Smooth | Hinges | Quadratic | LargestSums


@dataclass(frozen=True, eq=False)
class SumLimit:
    """`sum of terms <= bound`."""

    terms: Sequence[Term]
    bound: float = 0.0


Limit = Rows | SumLimit


@dataclass(frozen=True, eq=False)
class Estimate:
    """A guess at the optimum and its multipliers. Parts that do not fit the problem are ignored."""

    x: Vector
    scalars: Sequence[float] = ()
    on_rows: Sequence[Vector] = ()  # for each limit on rows, one for every row of its matrix
    on_sums: Sequence[float] = ()
    on_hinges: Sequence[Vector] = ()  # likewise for each `Hinges`, as shares of a hinge's cost
    error: float = 0.1  # how far off it may be, as a share of what an even start is


@dataclass(frozen=True, eq=False)
class Problem:
    columns: int
    objective: Sequence[Term]
    limits: Sequence[Limit] = ()
    upper: float | Vector = np.inf  # positive
    negligible: float = 1e-3  # the gap is relative to the objective, or to this if that is larger
    start: Estimate | None = None
    # The solve may end once the optimum's side of this is known: `optimal` if below, `infeasible` if above.
    cutoff: float | None = None
    # Without that, the complementarity may stand in for a gap that the bound's rounding keeps from falling,
    # and a stall is final.
    needs_proof: bool = True
    restarts: bool = True  # from afar, after a stall. That is many times slower.
