"""The planning model: the matrix, held once, from which every structure reads its dose."""

from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from rtplugin.metrics.dose import NO_OTHERS, DoseRows, OtherDoses
from rtplugin_converters.case import Influence, Lookup, Scattered
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.memory import require_memory
from rtplugin_converters.sampling import Samples
from rtplugin_solver.linalg.packed import Packed
from rtplugin_solver.linalg.threads import start_threads

BYTES_PER_ENTRY = 12  # of the panels, in two layers and with their padding


@dataclass(frozen=True, eq=False)
class PlanningModel:
    """Nothing is prepared until it is needed, so a dose that is only judged costs nothing here."""

    influence: Influence
    threads: int = 1
    is_ordered: bool = False  # whether neighbours in space are neighbours in the matrix already
    offset_gy: Floats | None = None  # the correction, which is added to the dose in each row of the matrix
    others: OtherDoses = NO_OTHERS
    is_partial: NDArray[np.bool_] | None = None  # the rows that the background does not reach
    _shared: dict[str, Any] = field(default_factory=dict, repr=False)  # with the models of other offsets
    _rows: WeakKeyDictionary[Samples, DoseRows] = field(
        default_factory=WeakKeyDictionary, init=False, repr=False
    )

    def with_offset(self, offset_gy: Floats | None) -> "PlanningModel":
        return self if offset_gy is self.offset_gy else replace(self, offset_gy=offset_gy)

    @property
    def voxel_offsets(self) -> Floats:
        """In the rows of `packed`."""
        return np.zeros(len(self.dosed)) if self.offset_gy is None else self.offset_gy[self.dosed]

    @property
    def dosed(self) -> Integers:
        """The rows of the matrix that any beamlet reaches, in spatial order."""
        if "dosed" not in self._shared:
            rows = np.flatnonzero(np.diff(self.influence.factors.local.indptr))
            self._shared["dosed"] = rows if self.is_ordered else rows[spatial_order(self.positions_mm(rows))]
        return self._shared["dosed"]

    @property
    def packed(self) -> Packed:
        if "packed" not in self._shared:
            factors = self.influence.factors
            require_memory(BYTES_PER_ENTRY * factors.local.nnz, f"Solving for {factors.shape[1]:,} beamlets")
            with start_threads(self.threads) as threads:
                self._shared["packed"] = Packed(factors.local, self.dosed, factors.spread, threads)
        return self._shared["packed"]

    def correction_to(self, dose_gy: Floats, x: Floats) -> Floats:
        """The constant with which the matrix gives that dose for these weights."""
        offset_gy = dose_gy.copy()
        offset_gy[self.dosed] -= self.packed @ x
        return offset_gy

    def rows(self, samples: Samples) -> DoseRows:
        if self._shared.get("others") is not self.others:
            self._shared.update(others=self.others, sampled=WeakKeyDictionary())
        sampled = self._shared["sampled"]
        if samples not in sampled:
            sampled[samples] = self._sampled(samples)
        if samples not in self._rows:
            self._rows[samples] = self.offset(sampled[samples])
        return self._rows[samples]

    def offset(self, rows: DoseRows) -> DoseRows:
        """The same points, with this model's constant."""
        return rows if self.offset_gy is None else rows.corrected(rows.matrix.operator @ self.voxel_offsets)

    def voxels(self, rows: Integers) -> Samples:
        """These rows of the matrix as they are, each of the same weight."""
        count, height = len(rows), self.influence.factors.shape[0]
        operator = sparse.csr_array((np.ones(count), rows, np.arange(count + 1)), (count, height))
        return Samples(operator, np.ones(count), self.positions_mm(rows), 0.0)

    def positions_mm(self, rows: Integers) -> Floats:
        layout, grid, voxels = self.influence.layout, self.influence.grid, rows
        if isinstance(layout, Scattered):
            return layout.points_mm[rows]
        if isinstance(layout, Lookup):  # any of the voxels that share a row will do
            shared, by_row = layout.rows_zyx.ravel(), np.zeros(self.influence.factors.shape[0], int)
            by_row[shared[shared >= 0]] = np.flatnonzero(shared >= 0)
            voxels = by_row[rows]
        z, y, x = np.unravel_index(voxels, grid.shape_zyx)
        return np.column_stack([grid.x_mm[x], grid.y_mm[y], grid.z_mm[z]])

    def _sampled(self, samples: Samples) -> DoseRows:
        matrix, volumes_cc = self.packed.sampled(samples.operator), samples.volumes_cc
        is_reached = np.diff(matrix.operator.indptr) > 0
        order = np.flatnonzero(is_reached)
        order = order[spatial_order(samples.points_mm[order])]
        if self.others:  # which differ from one point to the next, even where no beamlet reaches
            order = np.append(order, np.flatnonzero(~is_reached))
            others = self.others.at(samples, order)
            return DoseRows(
                matrix[order], volumes_cc[order], others.background_gy, others.background_gy, others
            )
        if is_reached.all():
            return DoseRows(matrix[order], volumes_cc[order])
        unreached_cc = volumes_cc[~is_reached].sum()
        return DoseRows(
            matrix[np.append(order, is_reached.argmin())], np.append(volumes_cc[order], unreached_cc)
        )


def spatial_order(points_mm: Floats) -> Integers:
    return KDTree(points_mm).indices
