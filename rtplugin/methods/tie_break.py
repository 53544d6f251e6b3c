"""Among the optimal plans of a model that heeds only its worst case, the one with the least stray dose."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rtplugin.methods.task import Outcome, Task
from rtplugin_converters.case import Scattered, Structure
from rtplugin_converters.geometry import Floats
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_solver.problem import Hinges, Linear, Problem
from rtplugin_solver.solution import Solution

# Shares of the tolerance: for the optimum, for what the tie-break may cost, and for the tie-break's own gap.
FOR_OPTIMUM, FOR_PREFERENCE, FOR_ITS_GAP = 0.2, 0.7, 0.007
ROUGHLY = 0.1  # of the tolerance: a tie-break that stalls this near to its optimum has done its work
NEARNESS = 1e-5  # of the optimum to the tie-break's, beside an even start
CUT_SHORT = "The last solve, which lowers stray dose among the optimal plans, did not finish."
Preference = Linear | Hinges


def tighter(task: Task) -> float:
    """The tolerance for a solve that `finished` will follow."""
    return FOR_OPTIMUM * task.settings.tolerance


def finished(
    task: Task,
    problem: Problem,
    optimum: Solution,
    preferences: Callable[[Task], Sequence[Preference]] | None = None,
    solve: Callable[[Problem, float], Solution] | None = None,
) -> Outcome:
    """Add the stray dose to the objective, so lightly that it cannot cost more than the tolerance.

    A limit on the objective would leave the solver almost no interior; this leaves all of it.
    """
    if optimum.status != "optimal" or not task.breaks_ties:
        return Outcome(optimum)
    terms = preferences(task) if preferences else [Linear(mean_dose_outside_targets(task))]
    size = max(abs(optimum.objective), problem.negligible)
    before = _value(terms, optimum.x)
    if not before > 0:
        return Outcome(optimum)
    weight = FOR_PREFERENCE * task.settings.tolerance * size / before
    second = replace(
        problem,
        objective=[*problem.objective, *(_scaled(term, weight) for term in terms)],
        start=optimum.estimate and replace(optimum.estimate, error=NEARNESS),
        needs_proof=False,  # the first solve's bound proves the result
    )
    found = (solve or task.solve)(second, FOR_ITS_GAP * task.settings.tolerance)

    objective = found.objective - weight * _value(terms, found.x)
    gap = max(optimum.gap + (objective - optimum.objective) / size, 0.0)
    if not (found.feasible and gap <= task.settings.tolerance):
        return Outcome(optimum, remark=f"{CUT_SHORT} Its result is not used.")
    best = replace(found, status="optimal", objective=objective, gap=gap, multipliers=optimum.multipliers)
    return Outcome(
        best,
        remark=""
        if found.status == "optimal" or found.gap < ROUGHLY * task.settings.tolerance
        else CUT_SHORT,
    )


def mean_dose_outside_targets(task: Task) -> Floats:
    """For each beamlet; over the body or, if there is none, over all other structures."""
    targets = [region.structure for region in task.regions if region.is_target]
    others = [structure for structure in task.case.structures if structure not in targets]
    around, influence = [other for other in others if other.role == "body"] or others, task.influence

    def by_row(structure: Structure, exclude: Sequence[Structure] = ()) -> Floats:
        samples = sample_rows(structure, influence, exclude)
        return samples.volumes_cc @ samples.operator

    # Cutting outlines apart is slow, and needless where structures share their rows.
    cut = targets if isinstance(influence.layout, Scattered) else []
    in_targets = np.max([by_row(target) for target in targets], axis=0) if targets else 0.0
    parts = (np.maximum(by_row(structure, cut) - in_targets, 0) for structure in around)
    volumes = sum(parts, np.zeros(influence.factors.shape[0]))
    shares = volumes[task.model.dosed] / (volumes.sum() or 1.0)
    return task.model.packed.whole().transposed_times(shares)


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
