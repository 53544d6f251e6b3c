"""A region's rows in the worst case, generated as they are needed."""

import numpy as np
from scipy import sparse

from rtplugin.model.matrix import spatial_order
from rtplugin.model.regions import Region
from rtplugin.model.uncertainty import UncertaintySet
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_solver.linalg.packed import Sampled


class WorstRows:
    """`matrix` has one or more rows for each point; `points` says whose each is, and rises."""

    def __init__(self, region: Region, sign: int, uncertainty: UncertaintySet | None) -> None:
        self.sign, self.uncertainty = sign, uncertainty
        if uncertainty is None:
            self.phases, self.shares = [region.rows.matrix], region.rows.shares
            self._offset = region.rows.offset + 0 * self.shares
        else:
            samples, order = region.samples, spatial_order(region.samples.points_mm)
            self.phases = uncertainty.extremes(region.model, samples.operator[order], sign)
            self.shares = samples.volumes_cc[order] / samples.volumes_cc.sum()
            offset_gy = region.model.offset_gy
            self._offset = 0 * self.shares if offset_gy is None else samples.operator[order] @ offset_gy
            self._offset += region.model.others.at(samples, order).background_gy
        self.points: Integers = np.arange(len(self.shares))
        self.matrix = self.phases[0]
        if len(self.phases) > 1:
            mixes = self._mixes(self.points, self._worst(np.ones(self.matrix.shape[1]))[1])
            self.matrix = Sampled(mixes, self.matrix.packed)

    @property
    def offset(self) -> Floats:
        return self._offset[self.points]

    def doses(self, x: Floats) -> Floats:
        """The worst dose at each point."""
        return self._worst(x)[0] + self._offset

    def hidden(self, x: Floats) -> Floats:
        """By how much each point's worst dose is worse than its rows so far show."""
        if len(self.phases) == 1:
            return np.zeros(len(self.shares))
        starts = np.searchsorted(self.points, np.arange(len(self.shares)))
        return self.sign * self._worst(x)[0] - np.maximum.reduceat(self.sign * (self.matrix @ x), starts)

    def add(self, points: Integers, x: Floats) -> None:
        """Give these points the rows that are worst for `x`."""
        owners = np.append(self.points, points)
        order = np.argsort(owners, kind="stable")
        mixes = sparse.vstack([self.matrix.operator, self._mixes(points, self._worst(x)[1])], format="csr")
        self.matrix, self.points = Sampled(mixes[order], self.matrix.packed), owners[order]

    def _worst(self, x: Floats) -> tuple[Floats, Floats]:
        doses = np.array([phase @ x for phase in self.phases])
        mix = self.uncertainty.worst_mix(doses, self.sign) if self.uncertainty else np.ones_like(doses)
        return (mix * doses).sum(axis=0), mix

    def _mixes(self, points: Integers, mix: Floats) -> sparse.csr_array:
        pairs = zip(mix, self.phases, strict=True)
        parts = [sparse.diags_array(p[points]) @ phase.operator[points] for p, phase in pairs]
        return sparse.csr_array(sum(parts[1:], parts[0]))
