"""The dose that is reported for some weights, where a matrix only comes near it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rtplugin.dose_engine.collapsed_cone import CollapsedCone
from rtplugin.dose_engine.fluence import of_beamlets, of_control_points
from rtplugin.dose_engine.kernel import MU_PER_WEIGHT
from rtplugin.machine.beam import BeamModel
from rtplugin.machine.machine import Machine
from rtplugin_converters.case import Beam
from rtplugin_converters.factored import Factored
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import TreatmentBeam


@dataclass(frozen=True, eq=False)
class IdealDose:
    """Of any fluence, with no leaves."""

    cone: CollapsedCone
    beams: Sequence[Beam]
    model: BeamModel
    position: str
    _last: list[Floats] = field(default_factory=list)  # weights and their dose, soon asked for again

    def __call__(self, x: Floats) -> Floats:
        if not (self._last and np.allclose(x, self._last[0], rtol=1e-14, atol=0)):
            apertures = [
                of_beamlets(beam, MU_PER_WEIGHT * x[beam.columns], self.model, self.position)
                for beam in self.beams
            ]
            self._last[:] = x.copy(), self.cone.dose(apertures)
        return self._last[1]


@dataclass(frozen=True, eq=False)
class Treatment:
    """Control points on one machine, for one patient."""

    cone: CollapsedCone
    machine: Machine
    position: str

    def dose(self, beams: Sequence[TreatmentBeam], models: Sequence[BeamModel]) -> Floats:
        """Of one fraction."""
        pairs = zip(beams, models, strict=True)
        return self.cone.dose(
            [each for pair in pairs for each in of_control_points(*pair, self.machine, self.position)]
        )


@dataclass(frozen=True, eq=False)
class DeliveredDose:
    """That of control points, at the weights `x` that they give. The matrix adds any other change."""

    treatment: Treatment
    beams: Sequence[TreatmentBeam]
    model: BeamModel
    columns: Sequence[np.ndarray]  # of each beam
    matrix: Factored
    x: Floats
    dose_gy: Floats
    times: float  # that a fraction's dose counts

    def __call__(self, x: Floats) -> Floats:
        factors = [x[own].sum() / self.x[own].sum() for own in self.columns]
        if np.ptp(factors) <= 1e-12:
            return factors[0] * self.dose_gy + self.matrix @ (x - factors[0] * self.x)
        dose_gy, rest = np.zeros(len(self.dose_gy)), x.copy()
        for beam, own, factor in zip(self.beams, self.columns, factors, strict=True):
            if factor:
                dose_gy += factor * self.times * self.treatment.dose([beam], [self.model])
                rest[own] -= factor * self.x[own]
        return (dose_gy + self.matrix @ rest).clip(min=0)
