"""The beams that a search may choose from: any that the engine can compute, or those of a given matrix.

A search moves points on a circle. Each kind of candidate says which beams those points stand for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rtplugin.dose_engine.engine import Field, joined
from rtplugin.dose_engine.geometry import Geometry, set_up
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region
from rtplugin.model.uncertainty import uncertainty_set
from rtplugin.planning.preparation import regions_of, require_structures, unused_beams
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import Aim, BeamSetup
from rtplugin.results.result import Plan
from rtplugin.structures.derived import with_derived
from rtplugin_converters.case import Beam, Case, Influence
from rtplugin_converters.errors import InputError
from rtplugin_converters.factored import Factored
from rtplugin_converters.geometry import Floats
from rtplugin_converters.part import named_inputs
from rtplugin_converters.sampling import Samples

TESTED_DEG = 5.0
Choice = tuple[float, ...]  # places on the circle, in degrees: rising, and each that of a candidate
Solve = Callable[[Case], Plan]


def apart_deg(these: Floats | float, those: Floats | float) -> Floats:
    difference = np.subtract(these, those)
    return np.abs(difference - 360 * np.rint(difference / 360))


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

    def planned(self, choice: Choice, planner: Solve, threads: int) -> Plan:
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
    geometry: Geometry

    def _aim(self, gantry_deg: float) -> Aim:
        return self.geometry.engine.setup.unturned._replace(gantry_deg=gantry_deg)

    @cached_property
    def places_deg(self) -> Floats:
        """A linac sets no finer angle. Those next to a beam that cannot be given or computed are left out."""
        tested_deg, places_deg = np.arange(0, 360, TESTED_DEG), np.arange(3600) / 10
        faults = [self.geometry.fault(self._aim(angle)) for angle in tested_deg]
        faulty_deg = tested_deg[np.array(faults) != ""]
        places_deg = places_deg[(apart_deg(places_deg[:, None], faulty_deg) >= TESTED_DEG).all(axis=1)]
        if len(places_deg) < MOST_COMPUTED:
            raise InputError(f"{self.geometry.source}: nearly every beam {max(faults)}")
        return places_deg

    def fields_at(self, samples: Sequence[Samples]) -> Callable[[float], Field]:
        points_mm = np.concatenate([each.points_mm for each in samples])
        return lambda place: self.geometry.engine.field(self._aim(place), points_mm)

    def planned(self, choice: Choice, planner: Solve, threads: int) -> Plan:
        plan = planner(self.geometry.irradiated([*map(self._aim, choice)], threads))
        return replace(plan, warnings=(*plan.warnings, *self.geometry.warnings))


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

    def planned(self, choice: Choice, planner: Solve, threads: int) -> Plan:
        """The plan keeps a weight for every column of the input's matrix."""
        beams, whole = tuple(map(self._beam, choice)), self.influence
        columns = np.concatenate([beam.columns for beam in beams])
        renumbered, matrix = joined([(beam, whole.factors.columns(beam.columns)) for beam in beams])
        part = replace(whole, held=matrix, scenarios=tuple(each[:, columns] for each in whole.scenarios))
        plan = planner(replace(self.case, influence=part, beams=renumbered, problem=None, weights=None))
        fluence = None
        if plan.fluence is not None:
            fluence = np.zeros(whole.factors.shape[1])
            fluence[columns] = plan.fluence
        return replace(plan, case=replace(plan.case, influence=whole, beams=beams), fluence=fluence)

    def _beam(self, place_deg: float) -> Beam:
        return self.case.beams[self.places_deg.tolist().index(place_deg)]


MOST_COMPUTED = 72


def candidates_for(
    case: Case, protocol: Protocol, beams: int, warnings: list[str]
) -> tuple[Candidates, list[Choice]]:
    """With the equispaced set, and then the protocol's own if it has that many beams."""
    require_structures(case)
    if protocol.uncertainty and protocol.uncertainty.matrix:
        raise InputError(
            f"{protocol.source}: the `matrix` under [uncertainty] is for one set of beams, so it cannot "
            "serve a search. Remove it."
        )
    starts = [np.arange(beams) * 360 / max(beams, 1)]
    candidates: Candidates
    if case.influence:
        if not 1 <= beams < len(case.beams):
            raise InputError(
                f"The matrix in {named_inputs(case)} has {len(case.beams)} beams, so there is no choice of "
                f"{beams}. Ask for fewer, or leave the matrix out to search over all angles."
            )
        warnings += unused_beams(case, protocol)
        regions = regions_of(with_derived(case, protocol), PlanningModel(case.influence), protocol, [])
        candidates = GivenBeams(case, case.influence, regions)
    else:
        setup = protocol.beams or BeamSetup()
        if not 1 <= beams <= MOST_COMPUTED:
            raise InputError(f"A search places 1 to {MOST_COMPUTED} beams, not {beams}.")
        if len({aim[1:] for aim in setup.aims}) > 1:
            raise InputError(
                f"{protocol.source}: a search turns only the gantry. Give one of each other key."
            )
        if len(setup.aims) == beams:
            starts.append(np.array([aim.gantry_deg for aim in setup.aims]))
        elif setup.aims:
            warnings.append(f"The protocol's `gantry` is not used: its number of angles is not {beams}.")
        geometry = set_up(case, protocol, setup)
        candidates = ComputedBeams(geometry.case, geometry.empty, geometry.regions, geometry)
    if protocol.uncertainty:  # trials leave scenarios out, so only the closing solves would miss them
        uncertainty_set(protocol, protocol.uncertainty, candidates.influence)
    return candidates, [candidates.nearest(start) for start in starts]
