"""The way in: a problem and settings to a solution."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from rtplugin_solver.clock import clock
from rtplugin_solver.descent import Descent
from rtplugin_solver.feasibility import least_violation
from rtplugin_solver.linalg.packed import Sampled
from rtplugin_solver.linalg.threads import start_threads
from rtplugin_solver.outcome import Progress, Status
from rtplugin_solver.problem import Hinges, Problem, Rows, Smooth, SumLimit
from rtplugin_solver.run import Run
from rtplugin_solver.settings import Settings
from rtplugin_solver.solution import Solution
from rtplugin_solver.standard_form import StandardForm
from rtplugin_solver.start import even_start

ProgressCallback = Callable[[Progress], None]


def solve(
    problem: Problem, settings: Settings | None = None, on_progress: ProgressCallback | None = None
) -> Solution:
    log = Log(settings or Settings(), on_progress)
    # Overflow far from the optimum is expected, and ends in a shorter step or in a stall.
    with start_threads(log.settings.threads) as threads, np.errstate(all="ignore"):
        run = Run(problem, log.settings, threads, log.glance)
        log.record(run)
        tested = False
        while True:
            if run.seems_infeasible and not tested:
                tested = True
                relaxed = least_violation(run.form, run.sizes, log.history[0].violation)
                trial = Run(relaxed, log.settings, threads, log.glance)
                if _proves_infeasible(trial, run, log):
                    return run.solution("infeasible", tuple(log.history))
                if not log.limit_reached:
                    run.restart(trial.x)
            if run.takes_shortcuts and run.verdict == "stalled" and problem.needs_proof and problem.restarts:
                run.restart_plainly()
            if status := _side_of_cutoff(run) or run.verdict or log.limit_reached:
                return run.solution(status, tuple(log.history))
            run.advance()
            log.record(run)


@contextmanager
def descend(
    problem: Problem,
    settings: Settings,
    on_progress: ProgressCallback | None = None,
    margins: tuple[float, float] = (0.0, 0.0),
) -> Iterator[Descent | None]:
    """For a caller that steers the quasi-Newton steps itself. None if they do not suit the problem."""
    log = Log(settings, on_progress)
    with start_threads(settings.threads) as threads, np.errstate(all="ignore"):
        form = StandardForm(problem, threads, rounded=True)
        yield Descent(form, *even_start(form), log.glance, margins) if Descent.suits(form) else None


def memory_needed(problem: Problem) -> float:
    """Bytes, for the panels that are still to be made, in two layers, and two squares in single precision."""
    sums = [problem.objective, *(limit.terms for limit in problem.limits if isinstance(limit, SumLimit))]
    users = [term.rows if isinstance(term, Hinges) else term for terms in sums for term in terms]
    matrices = {id(u.matrix): u.matrix for u in [*users, *problem.limits] if isinstance(u, Rows | Smooth)}
    entries = sum(matrix.nnz for matrix in matrices.values() if not isinstance(matrix, Sampled))
    return 12.0 * entries + 8.0 * problem.columns**2


def _side_of_cutoff(run: Run) -> Status | None:
    cutoff, latest = run.form.problem.cutoff, run.latest
    if cutoff is None:
        return None
    if latest.violation <= run.settings.feasibility and latest.objective < cutoff:
        return "optimal"
    return "infeasible" if run.form.convex and latest.bound > cutoff else None


def _proves_infeasible(trial: Run, run: Run, log: "Log") -> bool:
    while not (trial.verdict or log.limit_reached):
        trial.advance()
        log.record(run)
        if trial.takes_shortcuts and trial.verdict == "stalled":
            trial.restart_plainly()
        if trial.latest.bound > log.settings.feasibility and trial.gap < 1:
            return trial.form.convex
        if trial.found_feasible and trial.latest.objective < 0:
            break
    return False


@dataclass
class Log:
    settings: Settings
    on_progress: ProgressCallback | None
    started: float = field(default_factory=clock)
    history: list[Progress] = field(default_factory=list)

    def record(self, run: Run) -> None:
        seconds = clock() - self.started
        gap = run.gap if run.form.convex else np.inf
        progress = Progress(len(self.history), seconds, run.latest.objective, gap, run.latest.violation)
        self.history.append(progress)
        if self.on_progress:
            self.on_progress(progress)

    def glance(self, objective: float) -> bool:
        """Pass on the progress of a head start, which has no iterations. Returns whether time is up."""
        seconds = clock() - self.started
        if self.on_progress:
            self.on_progress(
                Progress(0, seconds, objective, np.inf, 0.0 if np.isfinite(objective) else np.inf)
            )
        return seconds >= self.settings.time_limit

    @property
    def limit_reached(self) -> Status | None:
        if self.history[-1].seconds >= self.settings.time_limit:
            return "time_limit"
        return "iteration_limit" if len(self.history) > self.settings.iteration_limit else None
