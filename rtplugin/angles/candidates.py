"""The beams that a search may choose from: any that the engine can compute, or those of a given matrix.

A search moves points on a circle. Each kind of candidate says which beams those points stand for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from converters.case import Beam, Case, Influence
from converters.factored import Factored
from converters.geometry import Floats
from converters.sampling import Samples
from rtplugin.beams.engine import Field, joined
from rtplugin.beams.room import Room
from rtplugin.plan import Plan
from rtplugin.regions import Region

Choice = tuple[float, ...]  # places on the circle, in degrees: rising, and each that of a candidate
Planner = Callable[[Case], Plan]


def apart_deg(these: Floats | float, those: Floats | float) -> Floats:
    return np.abs((np.subtract(these, those) + 180) % 360 - 180)


@dataclass(frozen=True, eq=False)
class Candidates:
    case: Case
    influence: Influence
    regions: Sequence[Region]

    @property
    def places_deg(self) -> Floats:
        raise NotImplementedError

    def fields_at(self, samples: Sequence[Samples]) -> Callable[[float], Field]:
        """A function from a place to its beam's dose at these samples, one after the other."""
        raise NotImplementedError

    def planned(self, choice: Choice, planner: Planner, threads: int) -> Plan:
        """On the whole matrix of these beams."""
        raise NotImplementedError

    def nearest(self, angles_deg: Floats) -> Choice:
        """No candidate is taken twice."""
        distances = apart_deg(angles_deg[:, None], self.places_deg)
        taken = []
        for row in distances:
            taken.append(int(row.argmin()))
            distances[:, taken[-1]] = math.inf
        return tuple(np.sort(self.places_deg[taken]).tolist())


@dataclass(frozen=True, eq=False)
class ComputedBeams(Candidates):
    room: Room
    couch_deg: float

    @cached_property
    def places_deg(self) -> Floats:
        return np.arange(3600) / 10  # a linac sets no finer angle

    def fields_at(self, samples: Sequence[Samples]) -> Callable[[float], Field]:
        points_mm = np.concatenate([each.points_mm for each in samples])
        return lambda place: self.room.engine.field(place, self.couch_deg, points_mm)

    def planned(self, choice: Choice, planner: Planner, threads: int) -> Plan:
        angles_deg = [(place, self.couch_deg) for place in choice]
        plan = planner(self.room.irradiated(angles_deg, threads))
        return replace(plan, warnings=(*plan.warnings, *self.room.warnings(angles_deg)))


@dataclass(frozen=True, eq=False)
class GivenBeams(Candidates):
    @cached_property
    def places_deg(self) -> Floats:
        """The gantry angles if they tell the beams apart, and otherwise even steps in their order."""
        gantry = np.array([beam.gantry_deg or 0.0 for beam in self.case.beams], float) % 360
        if len(set(gantry)) == len(gantry):
            return gantry
        return gantry.argsort(kind="stable").argsort() * 360 / len(gantry)

    def fields_at(self, samples: Sequence[Samples]) -> Callable[[float], Field]:
        operator = sparse.vstack([each.operator for each in samples], format="csr")
        whole = self.influence.factors
        rows = operator.astype(whole.local.dtype) @ whole.local
        sampled = Factored(rows.tocsc(), whole.spread)  # whose columns are quick to take

        def field(place_deg: float) -> Field:
            beam = self._beam(place_deg)
            part = sampled.columns(beam.columns)
            return beam, replace(part, local=part.local.tocsr())

        return field

    def planned(self, choice: Choice, planner: Planner, threads: int) -> Plan:
        """The plan keeps a weight for every column of the input's matrix."""
        beams, whole = tuple(map(self._beam, choice)), self.influence
        columns = np.concatenate([beam.columns for beam in beams])
        renumbered, matrix = joined([(beam, whole.factors.columns(beam.columns)) for beam in beams])
        part = replace(whole, matrix=matrix, scenarios=tuple(each[:, columns] for each in whole.scenarios))
        plan = planner(replace(self.case, influence=part, beams=renumbered, problem=None, weights=None))
        fluence = None
        if plan.fluence is not None:
            fluence = np.zeros(whole.factors.shape[1])
            fluence[columns] = plan.fluence
        return replace(plan, case=replace(plan.case, influence=whole, beams=beams), fluence=fluence)

    def _beam(self, place_deg: float) -> Beam:
        return self.case.beams[self.places_deg.tolist().index(place_deg)]
