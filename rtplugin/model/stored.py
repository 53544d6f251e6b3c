"""The problem that an input file states, as objectives and limits."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from rtplugin.metrics import METRICS
from rtplugin.metrics.base import Metric
from rtplugin.metrics.dose import DoseRows
from rtplugin.metrics.dose_volume_penalties import LimitedPercentAtDose
from rtplugin.metrics.fluence import FluenceQuadratic
from rtplugin.metrics.penalties import SmoothPercentAtDose
from rtplugin.metrics.statistics import Max, Mean, Min
from rtplugin.model.criteria import Constraint, Cost, Criteria
from rtplugin.model.matrix import PlanningModel, spatial_order
from rtplugin.model.regions import Region, empty, region_of
from rtplugin.model.worst_case import WorstCase
from rtplugin.protocol.requests import Criterion, Objective, Prescription, StructureRequest
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError
from rtplugin_converters.part import listed
from rtplugin_converters.sampling.nearest import nearest_voxels
from rtplugin_converters.stored import WORST_CASES, StoredMatrix, StoredProblem, StoredRegion, StoredTerm
from rtplugin_solver.linalg.packed import Packed
from rtplugin_solver.linalg.threads import start_threads

STEEPNESS = 5.0  # of a smoothed dose-volume term that states none


def stored_criteria(case: Case, model: PlanningModel, problem: StoredProblem, source: str) -> Criteria:
    if problem.obstacles:
        raise InputError(problem.obstacles[0])
    by_number = {structure.number: structure for structure in case.structures}
    of_weights = cache(DoseRows.of_weights)  # packed only if a term needs them

    @cache
    def dose_rows(rows: StoredMatrix | StoredRegion) -> DoseRows:
        if isinstance(rows, StoredMatrix):
            return _in_spatial_order(rows, model.threads)
        structure, excluded = by_number[rows.structure], [by_number[number] for number in rows.exclude]
        influence = model.influence
        voxels = None if influence.layout else nearest_voxels(structure, influence.grid, excluded)
        if voxels is not None and len(voxels):
            return model.rows(model.voxels(voxels))
        if region := region_of(structure, excluded, StructureRequest(structure.name), model):
            return region.rows
        raise empty(source, structure.name)

    def criterion(term: StoredTerm) -> Cost | Constraint:
        metric: Metric
        if term.kind in WORST_CASES:
            scenarios = [
                [cost for cost in map(criterion, terms) if isinstance(cost, Cost)]
                for terms in problem.scenarios_of(term)
            ]
            metric = WorstCase(scenarios=scenarios, is_softened=term.kind == "soft_worst_case")
        elif term.kind == "quadratic" and isinstance(term.rows, StoredMatrix):
            metric = _quadratic(term.rows)
        else:
            return _criterion(term, _metric(term, dose_rows(term.rows)), dose_rows(term.rows), source)
        return _criterion(term, metric, of_weights(model.influence.factors.shape[1]), source)

    return [criterion(term) for term in problem.terms if term.active and (term.is_limit or term.weight)]


def start_regions(case: Case, model: PlanningModel, problem: StoredProblem) -> list[Region]:
    """The structures of the stored start, each asking for its dose."""
    by_number = {structure.number: structure for structure in case.structures}
    regions = (
        region_of(by_number[number], (), StructureRequest("", Prescription(*[dose_gy] * 4)), model)
        for number, dose_gy in problem.start_doses_gy
    )
    return [region for region in regions if region]


def assumptions(problem: StoredProblem, source: str) -> list[str]:
    names = [t.name for t in problem.terms if t.active and t.kind == "smooth_dvh" and len(t.parameters) == 1]
    assumed = (
        f"{source} states no steepness for the smoothed DVH terms of {listed([*dict.fromkeys(names)])}, "
        f"so {STEEPNESS:g} is assumed. Published values may rest on another: give it as the second parameter."
    )
    return [assumed] if names else []


def split_goals(problem: StoredProblem, criteria: Criteria) -> tuple[Criteria, list[Constraint]]:
    """The limits, and the objectives as ranked goals. `criteria` come from `with_goals_as_limits`."""
    limits, goals = [], []
    for term, each in zip((term for term in problem.terms if term.active), criteria, strict=True):
        assert isinstance(each, Constraint)
        if term.is_limit:
            limits.append(each)
        else:
            sufficient = None if term.sufficient is None else term.sufficient * _per_stored(term)
            if sufficient is not None and each.sign * (sufficient - each.bound) > 0:
                sufficient = each.bound
            asked = replace(each.asked, priority=max(term.priority or 0, 0) or None, sufficient=sufficient)
            goals.append(Constraint(each.structure, asked, each.rows))
    return limits, goals


def with_goals_as_limits(problem: StoredProblem, source: str) -> StoredProblem:
    if not problem.obstacles and not any(t.active and not t.is_limit and t.priority for t in problem.terms):
        raise InputError(
            f"The problem stored in {source} has no priorities, so it is no wish-list. Give goals."
        )
    return replace(problem, terms=tuple(replace(term, is_limit=term.active) for term in problem.terms))


def _per_stored(term: StoredTerm) -> int:
    return 100 if term.kind == "smooth_dvh" else 1  # a share there, percent here


def _criterion(term: StoredTerm, metric: Metric, rows: DoseRows, source: str) -> Cost | Constraint:
    if term.kind in ("max_dvh", "min_dvh", *WORST_CASES):
        is_solvable = term.minimise
    elif term.kind == "percent_at_dose":
        is_solvable = term.is_limit
    else:
        is_solvable = metric.is_convex(term.minimise) or metric.is_smooth
    if not is_solvable or (term.weight < 0 and not term.is_limit):
        raise InputError(
            f'The problem stored in {source} is not convex in its term {metric.name} for "{term.name}". '
            "Change that term, or name a protocol with -p."
        )
    label = term.rows.name if isinstance(term.rows, StoredMatrix) and not _is_dose(term) else term.name
    per_stored = _per_stored(term)
    if term.is_limit:
        bound = term.bound * per_stored
        text = f"{metric.name} {'<=' if term.minimise else '>='} {bound:g} {metric.unit}".strip()
        return Constraint(label, Criterion(text, metric, term.minimise, bound), rows)
    text = f"{'minimize' if term.minimise else 'maximize'} {metric.name}"
    return Cost(label, Objective(text, metric, term.minimise, term.weight / per_stored), rows)


def _is_dose(term: StoredTerm) -> bool:
    return isinstance(term.rows, StoredRegion) or term.rows.content == "dose"


def _metric(term: StoredTerm, rows: DoseRows) -> Metric:
    first, *others = term.parameters or (0.0,)
    match term.kind:
        case "extreme" | "mean" | "quadratic":
            is_mean = term.kind == "mean" or rows.matrix.shape[0] == 1
            return (Mean if is_mean else Max if term.minimise else Min)(of_dose=_is_dose(term))
        case "smooth_dvh":
            return SmoothPercentAtDose(first + sum(others[1:2]), ((*others, STEEPNESS)[0], first))
        case "percent_at_dose":
            return LimitedPercentAtDose(first)
    return METRICS[term.kind](first, tuple(others))


def _in_spatial_order(stored: StoredMatrix, thread_count: int) -> DoseRows:
    count = stored.matrix.shape[0]
    order = np.arange(count) if stored.points_mm is None else spatial_order(stored.points_mm)
    with start_threads(thread_count) as threads:
        matrix = Packed(stored.matrix, order, threads=threads).whole()
    return DoseRows(matrix, np.ones(count), 0.0 if stored.offset is None else stored.offset[order])


def _quadratic(stored: StoredMatrix) -> Metric:
    matrix = stored.matrix.astype(float)
    costs = 0.0 if stored.offset is None else stored.offset
    return FluenceQuadratic(
        matrix=sparse.csr_array((matrix + matrix.T) / 2), costs=costs, constant=stored.constant
    )
