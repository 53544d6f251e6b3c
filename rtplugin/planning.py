"""A case and a protocol to a plan."""

import math
from collections.abc import Callable
from typing import NamedTuple
from weakref import ref

from converters.case import Case
from rtplugin.evaluation.assess import assess
from rtplugin.methods import METHODS
from rtplugin.methods.conflicts import find_conflicts
from rtplugin.methods.explanation import explain
from rtplugin.methods.setup import Preparation
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.terms import binding_limits, judged, term_values
from rtplugin.methods.warm_start import Earlier, earlier_weights
from rtplugin.model import PlanningModel
from rtplugin.plan import Plan, TermValue
from rtplugin.protocol.model import Protocol
from solver.outcome import Progress
from solver.problem import Checkpoint, Estimate
from solver.settings import Settings, available_threads


class _Start(NamedTuple):
    model: ref[PlanningModel]  # weak, so that a matrix is freed before the next is computed
    method: str
    estimate: Estimate
    checkpoint: Checkpoint | None


class Planner:
    """Plans one case again and again. It prepares the matrix once, and starts each solve from the last."""

    def __init__(self, case: Case) -> None:
        self._preparation = Preparation(case)
        self._last: _Start | None = None

    def optimize(
        self,
        protocol: Protocol | None = None,
        *,
        tolerance: float = 1e-6,
        time_limit: float | None = None,
        threads: int | None = None,
        warm_start: Earlier | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Plan:
        """As `rtplugin.optimize`. A `warm_start` takes the place of the last plan."""
        settings = Settings(
            tolerance,
            time_limit=math.inf if time_limit is None else time_limit,
            threads=available_threads() if threads is None else threads,
        )
        task = self._preparation.task(protocol, settings, progress)
        if warm_start is not None:
            task.start = Estimate(earlier_weights(warm_start, task.columns) * task.repeats)
        elif self._last and self._last.model() is task.model:
            task.start = self._last.estimate
            task.resume = self._last.checkpoint if self._last.method == task.protocol.method else None
        outcome = METHODS[task.protocol.method](task)
        if (solution := outcome.solution).feasible:
            estimate = solution.estimate or Estimate(solution.x)
            self._last = _Start(ref(task.model), task.protocol.method, estimate, task.early)
        return _plan(task, outcome, is_stored=protocol is None)


def optimize(
    case: Case,
    protocol: Protocol | None = None,
    *,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    threads: int | None = None,
    warm_start: Earlier | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Plan:
    """Find the plan that the protocol asks for. Check its `status`: only bad input raises, as `InputError`.

    With no protocol, solve the problem stored in the case.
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
    case, solution, history = task.case, outcome.solution, tuple(task.history)
    infeasible = solution.status == "infeasible"
    conflicts = find_conflicts(task, [*task.demands, *outcome.implied]) if infeasible else ()
    seconds = task.seconds

    theirs = case.weights * task.repeats if is_stored and case.weights is not None else None
    assessment, terms = None, tuple[TermValue, ...]()
    if solution.feasible:
        assessment, noticed = assess(case, task.influence, solution.x, task.regions, task.uncertainty)
        task.warnings += noticed
        terms = term_values(task.wishes if is_stored else task.aims, solution.x, theirs)
    return Plan(
        case=case,
        protocol=task.protocol,
        method=task.protocol.method,
        status=solution.status,
        fluence=solution.x / task.repeats if solution.feasible else None,
        objective=solution.objective if solution.feasible else None,
        gap=solution.gap if math.isfinite(solution.gap) else None,
        iterations=task.history[-1].iteration,
        solve_seconds=seconds,
        fractions=task.fractions,
        tolerance=task.settings.tolerance,
        threads=task.settings.threads,
        assessment=assessment,
        history=history,
        explanation=" ".join(filter(None, [explain(task, solution, conflicts), outcome.remark])),
        conflicts=conflicts,
        details=outcome.details,
        warnings=tuple(task.warnings),
        terms=terms,
        binding=binding_limits(task.demands, solution) if solution.status == "optimal" else (),
        reference=None if theirs is None else judged(task.wishes, theirs),
    )
