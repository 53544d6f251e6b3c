"""The Newton matrix `A.T D A + quadratics + diagonal + low rank`, bordered by the scalars."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rtplugin_solver.arrays import Dense, Indices, Vector
from rtplugin_solver.linalg.blas import syrk
from rtplugin_solver.standard_form import Curvature, StandardForm


@dataclass(frozen=True, eq=False)
class NewtonMatrix:
    form: StandardForm
    on_rows: Vector  # the weights on the stack's rows, beside those of the inequalities
    theta: Vector
    barrier: Vector
    outer: Dense
    couplings: list[tuple[float, Vector]]
    quadratic: sparse.csr_array | None
    is_bordered: bool = True  # without that, no row ties `x` to the scalars

    @classmethod
    def of(
        cls,
        form: StandardForm,
        curvatures: list[Curvature],
        sum_multipliers: Vector,
        theta: Vector,
        on_differences: Vector,
        barrier: Vector,
        outer: Dense,
    ) -> "NewtonMatrix":
        on_rows, couplings = np.zeros(form.stack.rows), []
        on_rows[form.difference_rows] = on_differences
        for term in curvatures:
            on_rows[term.rows] += sum_multipliers[term.owner] * term.diagonal
            if term.direction is not None:
                direction = np.zeros(form.stack.rows)
                direction[term.rows] = term.direction
                along = form.stack.transposed_times(direction, exact=False)
                couplings.append((sum_multipliers[term.owner] * term.coupling, along))
        weighted = [sum_multipliers[owner] * term.matrix for owner, term in form.quadratics]
        quadratic = sum(weighted[1:], weighted[0]) if weighted else None
        return cls(form, on_rows, theta, barrier, outer, couplings, quadratic)

    @cached_property
    def row_weights(self) -> Vector:
        return self.on_rows + self.form.by_row(self.form.signs**2 * self.theta)

    @cached_property
    def borders(self) -> Dense:
        form, ties = self.form, self.form.ties.T.tocsr()
        borders = np.zeros((len(form.scalars), len(self.barrier)))
        borders[:, form.columns :] = (ties @ sparse.diags_array(self.theta) @ form.ties).toarray()
        for index in np.flatnonzero(np.diff(ties.indptr) * self.is_bordered):
            borders[index] = form.gradient(self.theta * ties[[index]].toarray()[0], exact=False)
        return borders

    @cached_property
    def diagonal(self) -> Vector:
        form = self.form
        in_x = form.stack.column_squares(self.row_weights)
        in_x += 0 if self.quadratic is None else self.quadratic.diagonal()
        on_scalars = self.borders[:, form.columns :].diagonal()
        return np.append(in_x, on_scalars) + self.barrier + (self.outer**2).sum(axis=0)

    @property
    def is_proximal(self) -> bool:
        """Whether a quadratic term holds every column by itself, which bounds the condition number."""
        quadratic = self.quadratic
        return quadratic is not None and bool(
            np.all(1.99 * quadratic.diagonal() > abs(quadratic).sum(axis=1))
        )

    @cached_property
    def _rows_times(self) -> Callable[[Vector], Vector]:
        return self.form.stack.normal(self.row_weights)

    def times(self, v: Vector) -> Vector:
        x, scalars = np.split(v, [self.form.columns])
        in_x = self._rows_times(x) + scalars @ self.borders[:, : len(x)]
        for coupling, along in self.couplings:
            in_x += coupling * (along @ x) * along
        if self.quadratic is not None:
            in_x += self.quadratic @ x
        return np.append(in_x, self.borders @ v) + self.barrier * v + (self.outer @ v) @ self.outer

    def add_all_but_rows(self, out: Dense, kept: Indices, scale: Vector) -> None:
        """Add all but `A.T D A`, on the variables `kept` and scaled on both sides, to an upper triangle.

        All scalars are among those kept. The couplings within smooth terms are left out: they are few and
        negative, so they could only spoil the factorisation.
        """
        form = self.form
        columns = kept[: len(kept) - len(form.scalars)]
        out[:, len(columns) :] = (self.borders * scale)[:, kept].T * scale[form.columns :]
        if self.quadratic is not None:
            part = sparse.triu(self.quadratic[columns][:, columns])
            out[part.row, part.col] += part.data * scale[columns[part.row]] * scale[columns[part.col]]
        if len(self.outer):
            syrk(np.ascontiguousarray((self.outer * scale)[:, kept], out.dtype), out, add=True)
        out[np.diag_indices(len(kept))] += (self.barrier * scale**2)[kept]
