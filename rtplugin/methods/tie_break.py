"""Among the optimal plans of a model that heeds only its worst case, the one with the least stray dose."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from converters.geometry import Floats
from converters.sampling.rows import sample_rows
from rtplugin.methods.task import Task
from solver.problem import Hinges, Linear, Problem
from solver.solution import Solution

# Shares of the tolerance: for the optimum, for what the tie-break may cost, and for the tie-break's own gap.
FOR_OPTIMUM, FOR_PREFERENCE, FOR_ITS_GAP = 0.2, 0.7, 0.007
Preference = Linear | Hinges


def tighter(task: Task) -> float:
    """The tolerance for a solve that `finished` will follow."""
    return FOR_OPTIMUM * task.settings.tolerance


def finished(
    task: Task,
    problem: Problem,
    optimum: Solution,
    preferences: Sequence[Hinges] = (),
    solve: Callable[[Problem, float], Solution] | None = None,
) -> Solution:
    """Add the stray dose to the objective, so lightly that it cannot cost more than the tolerance.

    A limit on the objective would leave the solver almost no interior; this leaves all of it.
    """
    if optimum.status != "optimal" or not task.breaks_ties:
        return optimum
    terms: list[Preference] = [Linear(_mean_dose_outside_targets(task)), *preferences]
    size = max(abs(optimum.objective), problem.negligible)
    before = _value(terms, optimum.x)
    if not before > 0:
        return optimum
    weight = FOR_PREFERENCE * task.settings.tolerance * size / before
    second = replace(
        problem,
        objective=[*problem.objective, *(_scaled(term, weight) for term in terms)],
        resume=optimum.checkpoint,
    )
    found = (solve or task.solve)(second, FOR_ITS_GAP * task.settings.tolerance)

    objective = found.objective - weight * _value(terms, found.x)
    gap = max(optimum.gap + (objective - optimum.objective) / size, 0.0)
    if not (found.feasible and gap <= task.settings.tolerance):
        task.warnings.append(
            "The plan is optimal, but the last step, which lowers stray dose, did not finish."
        )
        return optimum
    return replace(found, status="optimal", objective=objective, gap=gap, prices=optimum.prices)


def _mean_dose_outside_targets(task: Task) -> Floats:
    """For each beamlet; over the body or, if there is none, over all other structures."""
    targets = [region.structure for region in task.regions if region.is_target]
    others = [structure for structure in task.case.structures if structure not in targets]
    volumes = np.zeros(task.influence.factors.shape[0])
    for structure in [other for other in others if other.role == "body"] or others:
        samples = sample_rows(structure, task.influence, targets)
        volumes += samples.volumes_cc @ samples.operator
    return volumes @ task.influence.matrix / (volumes.sum() or 1.0)


def _value(terms: Sequence[Preference], x: Floats) -> float:
    return sum(
        float(np.sum(term.costs * x))
        if isinstance(term, Linear)
        else float(term.weights @ np.maximum(term.rows.sign * (term.rows.matrix @ x) + term.rows.offset, 0))
        for term in terms
    )


def _scaled(term: Preference, factor: float) -> Preference:
    return (
        Linear(factor * term.costs)
        if isinstance(term, Linear)
        else replace(term, weights=factor * term.weights)
    )
