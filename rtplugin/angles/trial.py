"""A quick estimate of the objective that a set of beams can reach."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from converters.case import Beam, Case, Influence
from converters.factored import Factored
from converters.geometry import Floats, Integers
from converters.sampling.rows import sample_rows
from rtplugin.angles.candidates import Candidates, Choice, apart_deg
from rtplugin.angles.thinning import thinned
from rtplugin.beams.engine import joined
from rtplugin.methods import METHODS
from rtplugin.methods.dose_volume.safeguards import guarded_regions
from rtplugin.methods.setup import fractions_of
from rtplugin.methods.task import Task
from rtplugin.methods.wishes import fluence_wishes, region_wishes
from rtplugin.model import PlanningModel
from rtplugin.protocol.model import Criterion, Metric, Protocol, StructureRequest
from rtplugin.protocol.suitability import BY_GOALS
from rtplugin.regions import Region
from rtplugin.uncertainty import uncertainty_set
from solver.problem import Estimate
from solver.settings import Settings

TOLERANCE = 1e-3
FEWEST_POINTS, MOST_POINTS, PROBE_POINTS = 1500, 4000, 100  # in each region
AFFORDABLE_ENTRIES, POINTS_PER_BEAMLET = 500_000, 2
CACHED_FIELDS = 128


class Trial:
    """Solves loosely, at a sample of the points, from the weights of the best set so far."""

    def __init__(self, candidates: Candidates, protocol: Protocol, typical: Choice) -> None:
        self.candidates, case, influence = candidates, candidates.case, candidates.influence
        self.fractions = fractions_of(case, influence, protocol, [])
        regions = [region for region in candidates.regions if _steers(region.request, protocol)]
        if protocol.safeguards:
            model = PlanningModel(influence)
            voxels = model.dosed if len(model.dosed) else _in_structures(case, influence)
            regions += [_capped(*pair) for pair in guarded_regions(model, candidates.regions, voxels)]
        box = protocol.uncertainty
        box = replace(box, scenarios=False, probabilities=()) if box and box.delta else None
        self.protocol = replace(protocol, safeguards=False, searches=False, uncertainty=box)

        aimed_at = [region for region in regions if region.is_target] or regions
        targets = KDTree(np.concatenate([region.samples.points_mm for region in aimed_at]))
        probe = candidates.fields_at([thinned(aimed_at[0].samples, targets, PROBE_POINTS)])
        points = _points_for(joined([probe(place) for place in typical])[1], len(regions))
        samples = [thinned(region.samples, targets, points) for region in regions]
        self.field = lru_cache(CACHED_FIELDS)(candidates.fields_at(samples))
        ends = np.cumsum([0, *(len(each.volumes_cc) for each in samples)])
        rows = sparse.eye_array(ends[-1], format="csr")
        self.regions = [
            replace(region, samples=replace(own, operator=rows[first:end]))
            for region, own, first, end in zip(regions, samples, ends[:-1], ends[1:], strict=True)
        ]
        self._best, self._weights = math.inf, dict[float, tuple[Beam, Floats]]()

    def __call__(self, choice: Choice, seconds: float = math.inf) -> float:
        """Infinite if no optimum is found in that time, as when these beams cannot keep the limits."""
        beams, matrix = joined([self.field(place) for place in choice])
        task = self._task(beams, matrix, Settings(TOLERANCE, time_limit=seconds))
        if self._weights:
            task.start = Estimate(np.concatenate([*map(self._guess, choice, beams)]))
        solution = METHODS[self.protocol.method](task).solution
        if solution.status != "optimal":
            return math.inf
        if solution.objective < self._best:
            self._best = solution.objective
            self._weights = {
                p: (beam, solution.x[beam.columns]) for p, beam in zip(choice, beams, strict=True)
            }
        return solution.objective

    def _task(self, beams: tuple[Beam, ...], matrix: Factored, settings: Settings) -> Task:
        case, whole, protocol = self.candidates.case, self.candidates.influence, self.protocol
        influence = Influence(matrix, whole.grid, whole.per_fraction)
        repeats = whole.repeats(self.fractions)
        model = PlanningModel(influence, is_ordered=True)
        regions = [replace(region, model=model) for region in self.regions]
        wishes = [wish for region in regions for wish in region_wishes(region)]
        wishes += fluence_wishes(protocol, beams, matrix.shape[1], repeats)
        task = Task(case, protocol, model, regions, wishes, self.fractions, repeats, settings)
        task.breaks_ties = False
        if protocol.uncertainty:
            task.uncertainty = uncertainty_set(protocol, protocol.uncertainty, influence)
        return task

    def _guess(self, place_deg: float, beam: Beam) -> Floats:
        """The fluence map of the nearest beam in the best set."""
        nearest = min(self._weights, key=lambda other: float(apart_deg(other, place_deg)))
        known, weights = self._weights[nearest]
        if nearest == place_deg:
            return weights
        if known.positions_mm is None or beam.positions_mm is None:
            return np.full(len(beam.columns), weights.mean())
        return weights[KDTree(known.positions_mm).query(beam.positions_mm)[1]]


def _in_structures(case: Case, influence: Influence) -> Integers:
    """The voxels that can get dose, for a matrix that is yet to be computed."""
    return np.unique(
        np.concatenate([sample_rows(each, influence).operator.indices for each in case.structures])
    )


def _points_for(probe: Factored, regions: int) -> int:
    """As many as are cheap, and never so few that the beamlets could steer round each one."""
    affordable = AFFORDABLE_ENTRIES * probe.shape[0] // (regions * probe.local.nnz + 1)
    return max(min(affordable, MOST_POINTS), FEWEST_POINTS, POINTS_PER_BEAMLET * probe.shape[1])


def _steers(request: StructureRequest, protocol: Protocol) -> bool:
    pursued_goals = request.goals and protocol.method in BY_GOALS
    return bool(request.dose or request.limits or request.objectives or pursued_goals)


def _capped(region: Region, ceiling_gy: float) -> Region:
    ceiling = Criterion("a safeguard", Metric("max"), upper=True, bound=ceiling_gy)
    return replace(region, request=StructureRequest(region.label, limits=(ceiling,)))
