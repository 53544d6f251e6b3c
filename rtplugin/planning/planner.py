"""A case and a protocol to a plan."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import ref

from rtplugin.delivery.arcs import Arcs
from rtplugin.delivery.fixed_beams import FixedBeams
from rtplugin.delivery.linac import Linac
from rtplugin.evaluation.assess import assess
from rtplugin.methods.conflicts import find_conflicts
from rtplugin.methods.correction import Correction, corrected
from rtplugin.methods.explanation import explain
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.terms import judged, term_values, worse_than_stored
from rtplugin.planning.normalise import normalised
from rtplugin.planning.preparation import Preparation, StructureMatrix, settings_of
from rtplugin.planning.warm_start import Earlier, earlier_weights
from rtplugin.protocol import Protocol, ProtocolLike, as_protocol
from rtplugin.results.result import Plan, TermValue
from rtplugin_converters.case import Case, Influence
from rtplugin_converters.geometry import Floats
from rtplugin_solver.outcome import Progress
from rtplugin_solver.problem import Estimate

OUT_OF_TIME = "The time limit was reached, so the last steps may have been cut short. Allow more time."


class _Start(NamedTuple):
    influence: ref[Influence]  # weak, so that a matrix is freed before the next is computed
    estimate: Estimate
    x: Floats
    correction: Correction


class Planner:
    """Plans one case again and again. It prepares the matrix once, and starts each solve from the last."""

    def __init__(self, case: Case) -> None:
        self._preparation = Preparation(case)
        self._last: _Start | None = None
        self._protocol: Protocol | None = None  # of the last plan

    def optimize(
        self,
        protocol: ProtocolLike | None = None,
        *,
        tolerance: float = 1e-6,
        time_limit: float | None = None,
        threads: int | None = None,
        warm_start: Earlier | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Plan:
        """As `rtplugin.optimize`. A `warm_start` takes the place of the last plan."""
        settings = settings_of(tolerance, time_limit, threads)
        if not (progress is None or callable(progress)):
            raise TypeError(f"progress is a {type(progress).__name__}. Give a function of one argument.")
        asked = None if protocol is None else as_protocol(protocol).plannable()
        task = self._preparation.task(asked, settings, progress)
        linac = None
        if delivery := task.protocol.delivery:
            linac = (Arcs if delivery.technique == "vmat" else FixedBeams)(task, self._preparation.geometry)
            task = linac.task
        last = self._last if self._last and self._last.influence() is task.influence else None
        if warm_start is not None:
            weights = earlier_weights(warm_start, linac.columns if linac else task.columns)
            task = replace(
                task, start=Estimate((linac.ideal_weights(weights) if linac else weights) * task.repeats)
            )
        elif last:
            task = replace(task, start=last.estimate)
        known = last and Correction(last.correction.offset_gy)
        task, outcome, correction = corrected(task, task.protocol.function, known)
        self._protocol = asked
        if (solution := outcome.solution).feasible:
            estimate = outcome.restart or solution.estimate or Estimate(solution.x)
            self._last = _Start(ref(task.influence), estimate, solution.x, correction)
        if not linac:
            task, outcome, _ = normalised(task, outcome, None)
        plan = _plan(task, outcome, is_stored=not task.protocol.structures)
        if linac and solution.feasible:
            plan = _delivered(plan, linac, task, outcome)
        if plan.solve_seconds >= settings.time_limit and plan.status != "time_limit":
            return replace(plan, warnings=(*plan.warnings, OUT_OF_TIME))  # as of a tie-break, or of leaves
        return plan

    def structure_matrix(self, structure: str, protocol: ProtocolLike | None = None) -> StructureMatrix:
        """The rows of one structure. Fractions, beams and recipes are by default the last plan's."""
        last = self._last and (self._last.influence(), self._last.x)
        return self._preparation.structure_matrix(
            structure, self._protocol if protocol is None else as_protocol(protocol), last
        )

    def __repr__(self) -> str:
        return f"<Planner of {self._preparation.case!r}>"


def optimize(
    case: Case,
    protocol: ProtocolLike | None = None,
    *,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    threads: int | None = None,
    warm_start: Earlier | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Plan:
    """Find the plan that the protocol asks for. Check its `status`: only bad input raises, as `InputError`.

    The protocol may be a path or a dict. With none, solve the problem stored in the case.
    `tolerance` is the relative gap that counts as optimal, and `time_limit` is in seconds. `progress` is
    called after each step. `warm_start` is an earlier plan on the same matrix, or its result folder.
    """
    return Planner(case).optimize(
        protocol,
        tolerance=tolerance,
        time_limit=time_limit,
        threads=threads,
        warm_start=warm_start,
        progress=progress,
    )


def _plan(task: Task, outcome: Outcome, is_stored: bool) -> Plan:
    case, solution, history = task.case, outcome.solution, tuple(task.log.history)
    infeasible = solution.status == "infeasible"
    stated = [each for each in task.constraints if each.limits]
    conflicts = find_conflicts(task, stated, outcome.implied) if infeasible else ()
    seconds = task.seconds

    theirs = case.weights * task.repeats if is_stored and case.weights is not None else None
    reference = None if theirs is None or task.stored_goals else judged(task.criteria, theirs)
    task.warnings.extend(worse_than_stored(solution, reference) if reference else [])
    assessment, noticed, terms = None, list[str](), tuple[TermValue, ...]()
    if solution.feasible:
        assessment, noticed = assess(case, task.influence, solution.x, task.regions, task.uncertainty)
        terms = term_values(task.criteria if is_stored else task.costs, solution.x, theirs)
    return Plan(
        case=case,
        protocol=task.protocol,
        method=task.protocol.method,
        status=solution.status,
        fluence=solution.x / task.repeats if solution.feasible else None,
        objective=solution.objective if solution.feasible else None,
        gap=solution.gap if math.isfinite(solution.gap) else None,
        iterations=task.log.history[-1].iteration,
        solve_seconds=seconds,
        fractions=task.fractions,
        tolerance=task.settings.tolerance,
        threads=task.settings.threads,
        assessment=assessment,
        history=history,
        explanation=" ".join(filter(None, [explain(task, solution, conflicts), outcome.remark])),
        conflicts=conflicts,
        details=outcome.details,
        warnings=(*task.warnings, *noticed),
        terms=terms,
        wishlist=outcome.wishlist,
        binding=outcome.binding,
        correction=outcome.correction,
        reference=reference,
    )


def _delivered(ideal: Plan, linac: Linac, ideal_task: Task, ideal_outcome: Outcome) -> Plan:
    task, outcome, delivery = linac.delivered(ideal_task, ideal_outcome)
    if delivery:
        task, outcome, delivery = normalised(task, outcome, delivery)
    x, is_stored = outcome.solution.x, not task.protocol.structures
    if delivery is None:
        return replace(ideal, status=outcome.solution.status, explanation=outcome.remark)
    assessment, noticed = assess(task.case, task.case.influence or task.influence, x, task.regions)
    terms = term_values(task.criteria if is_stored else task.costs, x, None)  # arcs have none on the fluence
    return replace(
        ideal,
        case=task.case,
        status=outcome.solution.status,
        fluence=x / task.repeats,
        solve_seconds=task.seconds,
        assessment=assessment,
        explanation=" ".join(filter(None, [explain(task, ideal_outcome.solution, ()), outcome.remark])),
        warnings=(*task.warnings, *noticed),
        terms=tuple(
            replace(old, value=new.value, exact=new.exact)
            for old, new in zip(ideal.terms, terms, strict=False)
        ),
        gap=None if delivery.has_arcs else ideal.gap,
        wishlist=outcome.wishlist,
        details=outcome.details,
        delivery=delivery,
        ideal=ideal,
    )
