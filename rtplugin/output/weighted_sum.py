"""The weighted sum for which a convex wish-list's plan is optimal (Breedveld 2009), as a stored problem."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from rtplugin.metrics.base import Metric
from rtplugin.metrics.statistics import Extreme
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.protocol import Protocol
from rtplugin.results.result import Plan
from rtplugin.structures.derived import with_derived
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError
from rtplugin_converters.factored import Factored
from rtplugin_converters.stored import StoredMatrix, StoredProblem, StoredTerm, TermKind

KINDS = ("mean", "min", "max", "geud", "ltcp")
ROWS_PER_POINT = 8  # on average, where points of unequal volume are repeated to stand for equal ones
DRIFT = 1e-3  # of a goal's value: how much worse it may be in the weighted sum's optimum


def require_weighted_sum(protocol: Protocol | None) -> None:
    """Needs no plan, so call it before solving."""
    if protocol is None or protocol.method != "wishlist":
        raise InputError(
            "Only a wish-list can be written as a TROTS problem. `rtplugin convert` writes a case."
        )
    if protocol.safeguards or any(vars(protocol.fluence).values()):
        raise InputError(
            f"{protocol.source}: a TROTS file cannot state safeguards or [fluence]. Set safeguards = false, "
            "and remove that table."
        )
    if protocol.delivery:
        raise InputError(f"{protocol.source}: a TROTS file cannot state leaves. Remove [delivery].")
    for request in protocol.structures:
        named = [(c.text, c.metric) for c in (*request.goals, *request.limits)]
        named += [(objective.text, objective.metric) for objective in request.objectives]
        concave = [goal.text for goal in request.goals if not goal.is_convex]
        if foreign := concave + [text for text, metric in named if metric.kind not in KINDS]:
            raise InputError(
                f'{protocol.source}: a TROTS file cannot state "{foreign[0]}". Use Dmean, Dmax <=, Dmin >=, '
                "gEUD or LTCP."
            )


def as_weighted_sum(plan: Plan) -> Case:
    """Each goal also stays a limit, just beyond what it reached, as a linear sum alone has other optima."""
    require_weighted_sum(plan.protocol)
    case = plan.case
    if not plan.is_solved:
        raise InputError("Only a plan that was solved has weights to write as a TROTS problem.")
    if case.problem and not plan.protocol.structures:
        terms = [term for term in case.problem.terms if term.active]
    else:
        terms = list(_terms(plan))
    others = [term for term in terms if term.is_limit or (plan.protocol.structures and term.priority is None)]
    goals = sorted((t for t in terms if t not in others), key=lambda t: max(t.priority or 0, 0) or np.inf)
    for term, told in zip(goals, plan.wishlist, strict=True):
        per_stored = 100 if term.kind == "smooth_dvh" else 1
        others.append(replace(term, weight=per_stored * (told.weight or 0.0), priority=told.priority))
        if told.held is not None:
            drift = DRIFT * abs(told.reached)
            bound = min(max(told.held, told.reached - drift), told.reached + drift)
            others.append(
                replace(term, is_limit=True, bound=bound / per_stored, priority=None, sufficient=None)
            )
    problem = (
        replace(case.problem, terms=tuple(others))
        if case.problem and not plan.protocol.structures
        else StoredProblem(tuple(others))
    )
    return replace(case, problem=problem, weights=plan.fluence, fractions=plan.fractions, dose=None)


def _terms(plan: Plan) -> Iterator[StoredTerm]:
    case, protocol = plan.case, plan.protocol
    assert case.influence
    last = max(goal.priority for goal in plan.wishlist)
    for region in find_regions(with_derived(case, protocol), PlanningModel(case.influence), protocol, []):
        repeats = case.influence.repeats(plan.fractions)
        for limit in region.request.limits:
            yield replace(_term(region, limit.metric, limit.upper, repeats), is_limit=True, bound=limit.bound)
        for objective in region.request.objectives:
            yield replace(
                _term(region, objective.metric, objective.minimise, repeats), weight=objective.weight
            )
        for goal in region.request.goals:
            term = _term(region, goal.metric, goal.upper, repeats)
            yield replace(term, bound=goal.bound, priority=goal.priority or last, sufficient=goal.sufficient)


def _term(region: Region, metric: Metric, minimise: bool, repeats: int) -> StoredTerm:
    """TROTS counts every row alike."""
    samples, factors = region.samples, region.model.influence.factors
    operator, shares = samples.operator, samples.volumes_cc / samples.volumes_cc.sum()
    if metric.kind == "mean":
        operator = sparse.csr_array((shares @ operator)[None])
    elif not isinstance(metric, Extreme) and np.ptp(shares) > 1e-9 * shares.max():
        count = ROWS_PER_POINT * len(shares)
        operator = operator[np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)]
    matrix = Factored(sparse.csr_array(repeats * operator @ factors.local), factors.spread).product
    kind = cast(TermKind, "extreme" if isinstance(metric, Extreme) else metric.kind)
    parameters = (metric.parameter, *metric.shape) if kind in ("geud", "ltcp") else ()
    name = f"{region.label} (mean)" if kind == "mean" else region.label
    return StoredTerm(region.label, kind, StoredMatrix(name, matrix), parameters, minimise)
