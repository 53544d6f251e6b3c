"""The problem that an input file states, as objectives and limits."""

from functools import cache

import numpy as np
from scipy import sparse

from converters.case import Case
from converters.errors import InputError
from converters.stored import StoredMatrix, StoredProblem, StoredRegion, StoredTerm
from rtplugin.methods.quantities import DoseQuantity, FluenceQuantity, Quantity
from rtplugin.methods.wishes import Aim, Demand, Wish
from rtplugin.model import DoseRows, PlanningModel, spatial_order
from rtplugin.protocol.metrics import is_convex, metric_name
from rtplugin.protocol.model import Metric, MetricKind, StructureRequest
from rtplugin.regions import empty, region_of
from solver.linalg.packed import Packed
from solver.linalg.threads import start_threads

STEEPNESS = 5.0  # of a smoothed dose-volume term that states none
NOT_CONVEX_BUT_SMOOTH = ("smooth_percent_at_dose", "squared_geud_deviation")


def stored_wishes(case: Case, model: PlanningModel, problem: StoredProblem, source: str) -> list[Wish]:
    if problem.obstacles:
        raise InputError(problem.obstacles[0])
    by_number = {structure.number: structure for structure in case.structures}

    @cache
    def dose_rows(rows: StoredMatrix | StoredRegion) -> DoseRows:
        if isinstance(rows, StoredMatrix):
            return _in_spatial_order(rows, model.threads)
        structure, excluded = by_number[rows.structure], [by_number[number] for number in rows.exclude]
        if region := region_of(structure, excluded, StructureRequest(structure.name), model):
            return region.rows
        raise empty(source, structure.name)

    wishes = []
    for term in problem.terms:
        if term.active and (term.is_limit or term.weight):
            if term.kind == "quadratic" and isinstance(term.rows, StoredMatrix):
                quantity: Quantity = _quadratic(term.rows)
            else:
                quantity = DoseQuantity(dose_rows(term.rows), _metric(term, dose_rows(term.rows)))
            wishes.append(_wish(term, quantity, source))
    if not any(isinstance(wish, Aim) for wish in wishes):
        raise InputError(f"The problem stored in {source} has no objective. Name a protocol with -p.")
    return wishes


def _wish(term: StoredTerm, quantity: Quantity, source: str) -> Wish:
    sign = 1 if term.minimise else -1
    if isinstance(quantity, FluenceQuantity):
        name, solvable = "quadratic", term.minimise and quantity.matrix.diagonal().min() >= 0
    else:
        name = metric_name(quantity.metric)
        solvable = is_convex(quantity.metric, term.minimise) or quantity.metric.kind in NOT_CONVEX_BUT_SMOOTH
    if not solvable or (term.weight < 0 and not term.is_limit):
        raise InputError(
            f'The problem stored in {source} is not convex in its term {name} for "{term.name}". Change that '
            "term, or name a protocol with -p."
        )
    label = term.rows.name if isinstance(term.rows, StoredMatrix) and not _is_dose(term) else term.name
    per_stored = 100 if term.kind == "smooth_dvh" else 1  # a share there, percent here
    if term.is_limit:
        bound = term.bound * per_stored
        text = f"{name} {'<=' if term.minimise else '>='} {bound:g} {quantity.unit}".strip()
        return Demand(label, text, quantity, sign, bound)
    text = f"{'minimize' if term.minimise else 'maximize'} {name}"
    return Aim(label, text, quantity, sign, term.weight / per_stored)


def _is_dose(term: StoredTerm) -> bool:
    return isinstance(term.rows, StoredRegion) or term.rows.content == "dose"


def _metric(term: StoredTerm, rows: DoseRows) -> Metric:
    first, *others = term.parameters or (0.0,)
    match term.kind:
        case "extreme" | "mean" | "quadratic":
            kind: MetricKind = (
                "mean"
                if term.kind == "mean" or rows.matrix.shape[0] == 1
                else "max"
                if term.minimise
                else "min"
            )
            return Metric(kind, of_dose=_is_dose(term))
        case "smooth_dvh":
            return Metric("smooth_percent_at_dose", first + sum(others[1:2]), (*others, STEEPNESS)[:1])
    return Metric(term.kind, first, tuple(others))


def _in_spatial_order(stored: StoredMatrix, thread_count: int) -> DoseRows:
    count = stored.matrix.shape[0]
    order = np.arange(count) if stored.points_mm is None else spatial_order(stored.points_mm)
    with start_threads(thread_count) as threads:
        matrix = Packed(stored.matrix, order, threads=threads).whole()
    return DoseRows(matrix, np.ones(count), 0.0 if stored.offset is None else stored.offset[order])


def _quadratic(stored: StoredMatrix) -> FluenceQuantity:
    matrix = stored.matrix.astype(float)
    costs = 0.0 if stored.offset is None else stored.offset
    return FluenceQuantity(sparse.csr_array((matrix + matrix.T) / 2), costs, stored.constant)
