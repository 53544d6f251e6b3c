"""The stiffest rows of a Newton matrix, which a preconditioner must have exactly.

Where a row is a mix of voxels, or is wide, the others can be approximated. As the method converges, the rows
at their bounds come to outweigh those by many orders of magnitude.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rtplugin_solver.arrays import Dense, Flags, Indices, Vector
from rtplugin_solver.newton_matrix import NewtonMatrix


class StiffRows:
    """`matrix` is `soft` plus the sum of the outer products of these rows, but for the border of `soft`."""

    def __init__(
        self, matrix: NewtonMatrix, is_rough: Flags, most: float, stand_out: float, is_banded: bool
    ) -> None:
        """`is_rough` marks the stack's rows that would be approximated. Limited sums would fill a band.

        A stiff row weighs `stand_out` times as much as the heaviest that there is no room for.
        """
        form, self._stack = matrix.form, matrix.form.stack
        sources = np.append(np.arange(len(is_rough)), form.sources)
        weights = np.append(matrix.on_rows, matrix.theta * form.signs**2)
        rough = np.flatnonzero(is_rough[sources] & (weights > 0))
        stiff = _heaviest(rough, weights[rough], most, stand_out)
        self.soft, self._outer = matrix, matrix.outer[:0]
        on_rows, inequalities = stiff[stiff < len(is_rough)], stiff[stiff >= len(is_rough)] - len(is_rough)
        if len(rough) or (is_banded and len(matrix.outer)):
            soft_rows, theta = matrix.on_rows.copy(), matrix.theta.copy()
            soft_rows[on_rows], theta[inequalities] = 0, 0
            # An exact border beside approximate rows could make the factor indefinite.
            is_exact = not theta[is_rough[form.sources]].any()
            self.soft = replace(
                matrix, on_rows=soft_rows, theta=theta, outer=self._outer, is_bordered=is_exact
            )
            self._outer = matrix.outer
        roots = np.sqrt(matrix.theta[inequalities])
        factors = np.append(np.sqrt(matrix.on_rows[on_rows]), roots * form.signs[inequalities])
        self._mixes = sparse.csr_array(sparse.diags_array(factors) @ self._stack.operator[sources[stiff]])
        self._ties = np.zeros((len(stiff), len(form.scalars)))
        self._ties[len(on_rows) :] = form.ties[inequalities].toarray() * roots[:, None]

    def __len__(self) -> int:
        return len(self._ties) + len(self._outer)

    def fill(self, first: int, scale: Vector, out: Dense) -> None:
        """With the rows from that one on, on all variables, each of those scaled."""
        rows, columns = slice(first, first + len(out)), self._stack.columns
        count = len(self._ties[rows])
        self._stack.fill_dense(self._mixes[rows], scale[:columns], out[:count])
        out[:count, columns:] = self._ties[rows] * scale[columns:]
        out[count:] = self._outer[max(first - len(self._ties), 0) :][: len(out) - count] * scale


def _heaviest(rows: Indices, weights: Vector, most: float, stand_out: float) -> Indices:
    if len(rows) <= most:
        return rows
    return rows[weights > stand_out * np.partition(weights, -int(most) - 1)[-int(most) - 1]]
