"""A dose-influence matrix whose wide, smooth part is kept as a product of two sparse factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from converters.geometry import Floats
from converters.memory import require_memory

BYTES_PER_ENTRY = 16  # a value and its index, in the product and in the sum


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

    @cached_property
    def product(self) -> sparse.csr_array:
        """With nodes this is nearly dense, so nothing in planning asks for it."""
        if not self.spread.shape[0]:
            return self.local
        beamlets = self.shape[1]
        entries = np.count_nonzero(np.diff(self.local.indptr)) * beamlets
        require_memory(BYTES_PER_ENTRY * float(entries), "Multiplying out the matrix")
        identity = sparse.eye_array(beamlets, dtype=self.spread.dtype)
        return self.local @ sparse.vstack([identity, self.spread], format="csr")
