"""A quick estimate of the objective that a set of beams can reach."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rtplugin.angles.candidates import Candidates, Choice, apart_deg
from rtplugin.dose_engine.engine import joined
from rtplugin.methods.goals.methods import ranked_goals
from rtplugin.methods.goals.preferences import SmoothPreferences
from rtplugin.methods.goals.pursuit import Beamlets, Pursuit, open_fields
from rtplugin.methods.goals.safeguards import guarded_regions
from rtplugin.methods.goals.step import Step
from rtplugin.methods.task import Task
from rtplugin.methods.terms import judged
from rtplugin.metrics.statistics import Max
from rtplugin.model.criteria import fluence_criteria, region_criteria
from rtplugin.model.matrix import PlanningModel, spatial_order
from rtplugin.model.regions import Region
from rtplugin.model.uncertainty import uncertainty_set
from rtplugin.planning.preparation import fractions_of
from rtplugin.protocol import Protocol
from rtplugin.protocol.methods import METHODS
from rtplugin.protocol.requests import Criterion, StructureRequest
from rtplugin_converters.case import Beam, Case, Influence
from rtplugin_converters.factored import Factored
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.sampling import Samples
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_solver.problem import Estimate
from rtplugin_solver.settings import Settings

TOLERANCE = 1e-3
FEWEST_POINTS, MOST_POINTS, PROBE_POINTS = 1500, 4000, 100  # in each region
AFFORDABLE_ENTRIES, POINTS_PER_BEAMLET = 500_000, 2
CACHED_FIELDS = 128
NEAR_DEG = 20.0  # for a beam that has moved farther, the best set's fluence is a worse start than none
UNSETTLED_GY = 1.5  # a search from no start overrates a miss by up to this, so a close one is repeated
PROVEN_SHARE = 0.05  # the weight of the miss that a plan has reached, beside that which the search expects

Found = tuple[float, Estimate]  # an objective, and the weights that give it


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
        # Whose objective is the worst miss.
        method = "slpm" if protocol.method == "wishlist" else protocol.method
        self.searches = protocol.safeguards and protocol.ranks_goals
        self.protocol = replace(protocol, method=method, safeguards=False, uncertainty=box)

        aimed_at = [region for region in regions if region.is_target] or regions
        targets = KDTree(np.concatenate([region.samples.points_mm for region in aimed_at]))
        probe = candidates.fields_at([thinned(aimed_at[0].samples, targets, PROBE_POINTS)])
        points = _points_for(joined([probe(place) for place in typical])[1], len(regions))
        counts = [min(points, _voxels(region)) if self.searches else points for region in regions]
        samples = [thinned(r.samples, targets, count) for r, count in zip(regions, counts, strict=True)]
        self.field = lru_cache(CACHED_FIELDS)(candidates.fields_at(samples))
        ends = np.cumsum([0, *(len(each.volumes_cc) for each in samples)])
        rows = sparse.eye_array(ends[-1], format="csr")
        self.regions = [
            replace(region, samples=replace(own, operator=rows[first:end]))
            for region, own, first, end in zip(regions, samples, ends[:-1], ends[1:], strict=True)
        ]
        self._best, self._weights = math.inf, dict[float, tuple[Beam, Floats]]()
        self._estimate = Estimate(np.empty(0))

    def __call__(self, choice: Choice, seconds: float = math.inf) -> float:
        """Infinite if no optimum is found in that time, as when these beams cannot keep the limits."""
        beams, matrix = joined([self.field(place) for place in choice])
        task = self._task(beams, matrix, Settings(TOLERANCE, time_limit=seconds))
        guess = np.concatenate([*map(self._guess, choice, beams)]) if self._weights else None
        value, estimate = self._by_goals(task, choice, guess) or self._by_method(task, guess)
        if value < self._best:
            self._best, self._estimate = value, estimate
            self._weights = {
                p: (beam, estimate.x[beam.columns]) for p, beam in zip(choice, beams, strict=True)
            }
        return value

    def _by_method(self, task: Task, guess: Floats | None) -> Found:
        task = replace(task, start=None if guess is None else Estimate(guess))
        solution = METHODS[self.protocol.method].function(task).solution
        return solution.objective if solution.status == "optimal" else math.inf, Estimate(solution.x)

    def _by_goals(self, task: Task, choice: Choice, guess: Floats | None) -> Found | None:
        """Ranked goals too are judged by their worst miss. None if the quick search does not serve."""
        if not self.searches or self.protocol.solver == "simplex":
            return None
        moves_deg = (apart_deg(np.array([*self._weights]), place).min() for place in choice)
        if guess is not None and max(moves_deg) <= NEAR_DEG:
            # The points are the same, and so the multipliers.
            return _searched(replace(task, start=replace(self._estimate, x=guess)))
        found = _searched(task)
        if found and 0 < found[0] < self._best + UNSETTLED_GY:
            return _searched(replace(task, start=found[1])) or found
        return found

    def _task(self, beams: tuple[Beam, ...], matrix: Factored, settings: Settings) -> Task:
        case, whole, protocol = self.candidates.case, self.candidates.influence, self.protocol
        case = replace(case, structures=(), beams=beams)  # the rows are points, which only the regions know
        influence = Influence(matrix, whole.grid, whole.per_fraction)
        repeats = whole.repeats(self.fractions)
        model = PlanningModel(influence, is_ordered=True)
        regions = [replace(region, model=model) for region in self.regions]
        criteria = [each for region in regions for each in region_criteria(region)]
        criteria += fluence_criteria(protocol, beams, matrix.shape[1], repeats)
        box = uncertainty_set(protocol, protocol.uncertainty, influence) if protocol.uncertainty else None
        parts = case, protocol, model, regions, criteria, self.fractions, repeats, settings
        return Task(*parts, uncertainty=box, breaks_ties=False)

    def _guess(self, place_deg: float, beam: Beam) -> Floats:
        """The fluence map of the nearest beam in the best set."""
        nearest = min(self._weights, key=lambda other: float(apart_deg(other, place_deg)))
        known, weights = self._weights[nearest]
        if nearest == place_deg:
            return weights
        if known.positions_mm is None or beam.positions_mm is None:
            return np.full(len(beam.columns), weights.mean())
        return weights[KDTree(known.positions_mm).query(beam.positions_mm)[1]]


def _searched(task: Task) -> Found | None:
    """The worst miss by the quasi-Newton search, and the protocol's own costs. None if a limit breaks."""
    goals = [replace(goal, priority=1) for goal in ranked_goals(task, indices=False)]
    pursuit = Pursuit(task, Beamlets(), task.start.x if task.start else open_fields(task))
    pursuit.search(Step(task, goals, SmoothPreferences(task), shares_misses=True))
    estimate = pursuit.estimate
    if not (estimate and len(estimate.scalars) > len(goals) and pursuit.meets([])):
        return None
    if task.is_out_of_time:
        return math.inf, estimate
    # The best plan is scaled down to its hottest point. The misses that the search is settling on vary less.
    t, reached = max(estimate.scalars[: len(goals) + 1]), max(goal.miss(pursuit.x) for goal in goals)
    own = (
        judged(task.costs, estimate.x).objective
        + task.protocol.fluence.cost / task.repeats * estimate.x.sum()
    )
    return t + PROVEN_SHARE * (reached - t) + float(own), estimate


def _in_structures(case: Case, influence: Influence) -> Integers:
    """The voxels that can get dose, for a matrix that is yet to be computed."""
    return np.unique(
        np.concatenate([sample_rows(each, influence).operator.indices for each in case.structures])
    )


def _points_for(probe: Factored, regions: int) -> int:
    """As many as are cheap, and never so few that the beamlets could steer round each one."""
    affordable = AFFORDABLE_ENTRIES * probe.shape[0] // (regions * probe.local.nnz + 1)
    return max(min(affordable, MOST_POINTS), FEWEST_POINTS, POINTS_PER_BEAMLET * probe.shape[1])


def _voxels(region: Region) -> int:
    return len(np.unique(region.samples.operator.indices))


def _steers(request: StructureRequest, protocol: Protocol) -> bool:
    pursued_goals = request.goals and protocol.pursues_goals
    return bool(request.dose or request.limits or request.objectives or pursued_goals)


def _capped(region: Region, ceiling_gy: float) -> Region:
    ceiling = Criterion("a safeguard", Max(), upper=True, bound=ceiling_gy)
    return replace(region, request=StructureRequest(region.label, limits=(ceiling,)))


NEAR_MM = 15.0  # dose is high and steep within this of a target, so points are kept more densely there


def thinned(samples: Samples, targets: KDTree, most: int) -> Samples:
    """Evenly spread, and with the volume of those that are left out, so that means stay unbiased."""
    order = spatial_order(samples.points_mm)
    away_mm = targets.query(samples.points_mm[order], eps=0.2)[0]
    chances = _adding_up_to(most, 1 / (1 + away_mm / NEAR_MM) ** 2)
    is_kept = np.diff(np.floor(np.append(0, chances.cumsum()) + 0.5)) > 0
    kept = order[is_kept]
    volumes_cc = samples.volumes_cc[kept] / chances[is_kept]
    volumes_cc *= samples.volumes_cc.sum() / volumes_cc.sum()
    return Samples(samples.operator[kept], volumes_cc, samples.points_mm[kept], 0.0)


def _adding_up_to(total: int, importance: Floats) -> Floats:
    """Chances in proportion to `importance`, except that none is above 1."""
    if len(importance) <= total:
        return np.ones(len(importance))
    falling = np.sort(importance)[::-1]
    factors = (total - np.arange(total)) / falling[::-1].cumsum()[::-1][:total]  # if so many are certain
    return np.minimum(importance * factors[np.argmax(factors * falling[:total] <= 1)], 1)
