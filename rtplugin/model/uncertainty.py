"""The matrices that may occur, and the worst that they can do to each point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rtplugin.model.matrix import PlanningModel, spatial_order
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import Uncertainty
from rtplugin_converters.case import Influence, Source
from rtplugin_converters.errors import InputError
from rtplugin_converters.factored import Factored, stacked
from rtplugin_converters.geometry import Floats
from rtplugin_converters.read import read_case
from rtplugin_solver.linalg.packed import Packed, Sampled


@dataclass(frozen=True, eq=False)
class UncertaintySet:
    """Any mix of `phases` with probabilities within their bounds, plus or minus its spread."""

    phases: Sequence[Factored]
    spreads: Sequence[Factored]  # one for each phase, to be multiplied by `delta`
    delta: float
    least: Floats
    most: Floats
    sources: tuple[Source, ...] = ()
    # Of set-up errors, from weights to the final dose in each. The verdict takes each as a whole.
    shifted: Sequence[Callable[[Floats], Floats]] = ()
    offsets_gy: Sequence[Floats] = ()  # the correction of each one's matrix, if it is known

    def corrected_at(self, x: Floats) -> "UncertaintySet":
        pairs = zip(self.shifted, self.phases[1:], strict=True)
        return replace(self, offsets_gy=[dose(x) - matrix @ x for dose, matrix in pairs])

    def extremes(self, model: PlanningModel, operator: sparse.csr_array, sign: int) -> list[Sampled]:
        """For each phase, the highest matrix of these samples if `sign` is 1, and the lowest if it is -1."""
        if len(self.phases) == 1 and self.spreads[0] is self.phases[0]:
            return [model.packed.sampled(operator * (1 + sign * self.delta))]
        voxels = np.unique(operator.indices)
        voxels = voxels[spatial_order(model.positions_mm(voxels))]
        if self.delta:
            found = [
                Factored.of(phase.product[voxels] + sign * self.delta * spread.product[voxels].astype(float))
                for phase, spread in zip(self.phases, self.spreads, strict=True)
            ]
        else:
            found = [Factored(phase.local[voxels], phase.spread) for phase in self.phases]
        every = stacked(found)
        packed, mixes = Packed(every.local, spread=every.spread), operator[:, voxels]
        each = sparse.eye_array(len(found), format="csr")
        return [Sampled(sparse.kron(each[[phase]], mixes, "csr"), packed) for phase in range(len(found))]

    def worst_mix(self, doses: Floats, sign: int) -> Floats:
        """Probabilities by (phase, point), like `doses`. What is left over goes to the worst phases."""
        order = np.argsort(-sign * doses, axis=0, kind="stable")
        slack = (self.most - self.least)[order]
        extra = np.clip(1 - self.least.sum() - (slack.cumsum(axis=0) - slack), 0, slack)
        mix = np.empty_like(extra)
        np.put_along_axis(mix, order, self.least[order] + extra, axis=0)
        return mix

    def row_doses(self, x: Floats) -> tuple[Floats, Floats]:
        """The dose in each (phase, row of the matrix), and how far it can be off."""
        return np.array([m @ x for m in self.phases]), self.delta * np.array([m @ x for m in self.spreads])


def shifted_labels(label: str) -> list[str]:
    return [f"{label} shifted {sign}{axis}" for sign in "+-" for axis in "xyz"]


def set_up_errors_mm(shift_mm: float) -> Floats:
    """Of the patient: along x, y and z, and then against them."""
    return shift_mm * np.vstack([np.eye(3), -np.eye(3)])


def uncertainty_set(protocol: Protocol, wanted: Uncertainty, influence: Influence) -> UncertaintySet:
    phases = [influence.factors, *map(Factored.of, influence.scenarios if wanted.scenarios else ())]
    if wanted.scenarios and len(phases) == 1:
        raise InputError(
            f"{protocol.source}: the input has one matrix and no scenarios or phases. Add them, or use "
            "`delta`."
        )
    least, most = np.array(wanted.probabilities or [(0.0, 1.0)] * len(phases)).T
    if len(least) != len(phases):
        raise InputError(
            f"{protocol.source}: there are {len(least)} probabilities and {len(phases)} phases. Give one "
            "for each."
        )
    spreads, sources = phases, tuple[Source, ...]()
    if wanted.matrix:
        supplied = read_case([wanted.matrix])
        other, sources = supplied.influence, supplied.sources
        if (
            not other
            or other.matrix.shape != influence.factors.shape
            or not other.grid.coincides_with(influence.grid)
        ):
            raise InputError(
                f"{wanted.matrix} holds no matrix with the grid and beamlets of the plan's. Supply one."
            )
        if other.per_fraction != influence.per_fraction:
            raise InputError(
                f"{wanted.matrix} is not in the unit of the plan's matrix. Use the same format for both."
            )
        spreads = [other.factors] * len(phases)
    if wanted.gamma < 1:
        rng = np.random.default_rng(wanted.seed)
        spreads = [
            Factored.of(
                sparse.csr_array((m.data * (rng.random(m.nnz) < wanted.gamma), m.indices, m.indptr), m.shape)
            )
            for m in (spread.product for spread in spreads)
        ]
    return UncertaintySet(phases, spreads, wanted.delta, least, most, sources)
