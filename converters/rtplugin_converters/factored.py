"""A dose-influence matrix whose wide, smooth part is kept as a product of two sparse factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.memory import require_memory

BLOCK_ENTRIES = 2_000_000  # of the product, made at a time


@dataclass(frozen=True, eq=False)
class Factored:
    """The dose of weights `x` is `local @ concatenate([x, spread @ x])`. Neither has a negative entry.

    `spread` blurs the fluence on a coarse lattice of nodes. An ordinary matrix has no nodes.
    """

    local: sparse.csr_array  # (rows, beamlets + nodes)
    spread: sparse.csr_array  # (nodes, beamlets)

    @classmethod
    def of(cls, matrix: "sparse.csr_array | Factored") -> "Factored":
        if isinstance(matrix, Factored):
            return matrix
        return cls(matrix, sparse.csr_array((0, matrix.shape[1]), dtype=matrix.dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return self.local.shape[0], self.spread.shape[1]

    def __matmul__(self, x: Floats) -> Floats:
        return self.local @ np.concatenate([x, self.spread @ x])

    def columns(self, beamlets: Integers) -> "Factored":
        """These beamlets, and the nodes that they reach."""
        spread = self.spread[:, beamlets]
        nodes = np.flatnonzero(np.diff(spread.indptr))
        return Factored(self.local[:, np.append(beamlets, self.shape[1] + nodes)], spread[nodes])

    @cached_property
    def product(self) -> sparse.csr_array:
        """With nodes this is nearly dense, so nothing in planning asks for it."""
        if not self.spread.shape[0]:
            return self.local
        rows, beamlets = self.shape
        most = int(np.count_nonzero(np.diff(self.local.indptr))) * beamlets
        index_type = np.dtype(sparse.get_index_dtype(maxval=most))
        require_memory(most * (self.local.dtype.itemsize + index_type.itemsize), "Multiplying out the matrix")
        values, columns = np.empty(most, self.local.dtype), np.empty(most, index_type)
        starts = np.zeros(rows + 1, index_type)
        identity = sparse.eye_array(beamlets, dtype=self.spread.dtype)
        right, step = sparse.vstack([identity, self.spread], format="csr"), BLOCK_ENTRIES // beamlets + 1
        for first in range(0, rows, step):
            block = (self.local[first : first + step] @ right).tocsc().tocsr()  # the quickest way to sort
            entries = slice(starts[first], starts[first] + block.nnz)
            values[entries], columns[entries] = block.data, block.indices
            starts[first + 1 : first + step + 1] = starts[first] + block.indptr[1:]
        return sparse.csr_array((values[: starts[-1]], columns[: starts[-1]], starts), self.shape)


def side_by_side(matrices: Sequence[Factored]) -> Factored:
    """The beamlets of each in turn."""
    spread = sparse.block_diag([each.spread for each in matrices], format="csr")
    blocks = [each.local for each in matrices]
    if spread.shape[0]:
        blocks = [each.local[:, : each.shape[1]] for each in matrices]
        blocks += [each.local[:, each.shape[1] :] for each in matrices]
    return Factored(sparse.hstack(blocks, format="csr"), spread)


def stacked(matrices: Sequence[Factored]) -> Factored:
    """The rows of each in turn, for the same beamlets."""
    beamlets = sparse.vstack([each.local[:, : each.shape[1]] for each in matrices], format="csr")
    nodes = sparse.block_diag([each.local[:, each.shape[1] :] for each in matrices], format="csr")
    spread = sparse.vstack([each.spread for each in matrices], format="csr")
    return Factored(sparse.hstack([beamlets, nodes], format="csr"), spread)
