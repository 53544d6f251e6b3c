"""One run of the method on one problem: its best iterate so far, and whether it is time to stop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.certificate import REACH, Certificate
from rtplugin_solver.descent import Callback, Descent
from rtplugin_solver.head_start import head_start
from rtplugin_solver.interior_point import InteriorPoint
from rtplugin_solver.iterate import Iterate
from rtplugin_solver.linalg.threads import Threads
from rtplugin_solver.newton import Newton
from rtplugin_solver.outcome import Progress, Status
from rtplugin_solver.problem import Limit, Problem
from rtplugin_solver.settings import Settings
from rtplugin_solver.solution import Solution
from rtplugin_solver.standard_form import StandardForm
from rtplugin_solver.start import even_start, first_iterate, guessed_iterate, is_near, unrounded

RESTART_GAP, ROUNDING = 1e4, 1e-20
OVERDONE = 1e-3  # of the tolerance: the complementarity at which a solve that needs no proof gives up
TIE_BREAK = 1e-6  # of its gap: among iterates that only rounding tells apart, the best proved one is kept


@dataclass
class Streak:
    """Counts the iterations since a measure last fell by a good share."""

    share: float
    mark: float = np.inf
    length: int = 0

    def note(self, measure: float) -> None:
        fell = measure < (1 - self.share) * self.mark
        self.mark, self.length = (measure, 0) if fell else (self.mark, self.length + 1)


class Run:
    newton: Newton
    latest: Certificate
    _steps: Iterator[tuple[Newton, Certificate]]
    _no_nearer: Streak
    _no_smaller: Streak
    _no_tighter: Streak

    def __init__(self, problem: Problem, settings: Settings, threads: Threads, callback: Callback) -> None:
        self.settings = settings
        self.form = form = StandardForm(problem, threads)
        self._even, self.sizes = even_start(form)
        self._method = InteriorPoint(form, self.sizes, settings)
        self._begin(*self._first_iterate(callback), settings.shortcuts)
        self._best = self.latest, self.newton

    def advance(self) -> None:
        try:
            self.newton, self.latest = next(self._steps)
        except FloatingPointError:
            self._broke_down = True
            return
        if self._rank(self.latest) <= self._rank(self._best[0]):
            self._best = self.latest, self.newton
        self._no_nearer.note(self.latest.violation + self.latest.beyond_support)
        self._no_smaller.note(self.iterate.mu)
        self._no_tighter.note(self.gap)

    def restart(self, x: Vector) -> None:
        """Begin again at a feasible `x`, with the large multipliers that a narrow feasible set calls for."""
        scalars = self._even.v[self.form.columns : self.form.own_variables]
        point = self.form.point(self.form.with_tops(np.append(x, scalars)))
        self._begin(self.form, first_iterate(self.form, point, self.sizes, RESTART_GAP), self.takes_shortcuts)

    def restart_plainly(self) -> None:
        self._begin(self.form, first_iterate(self.form, self._even, self.sizes), shortcuts=False)

    def _first_iterate(self, callback: Callback) -> tuple[StandardForm, Iterate]:
        whole = self.form
        is_smooth = self.settings.shortcuts and Descent.suits(whole) and not is_near(whole)
        if is_smooth and (ahead := self._head_start(callback)):
            return ahead
        return guessed_iterate(whole, self._even, self.sizes)

    def _head_start(self, callback: Callback) -> tuple[StandardForm, Iterate] | None:
        whole = self.form
        if not whole.epigraphs:
            return head_start(Descent(whole, self._even, self.sizes, callback))
        rounded = StandardForm(whole.problem, whole.stack.threads, rounded=True)
        ahead = head_start(Descent(rounded, *even_start(rounded), callback))
        return unrounded(whole, *ahead) if ahead else None

    def _begin(self, form: StandardForm, iterate: Iterate, shortcuts: bool) -> None:
        self.takes_shortcuts, self._broke_down = shortcuts, False
        self._steps = self._method.steps(form, iterate, shortcuts)
        self._no_nearer, self._no_smaller, self._no_tighter = Streak(0.5), Streak(0.1), Streak(0.1)
        self.newton, self.latest = next(self._steps)

    @property
    def iterate(self) -> Iterate:
        return self.newton.iterate

    @property
    def x(self) -> Vector:
        return self.iterate.point.v[: self.form.columns]

    @property
    def gap(self) -> float:
        return self.latest.gap(self.form.problem.negligible)

    @property
    def found_feasible(self) -> bool:
        return self._is_feasible(self._best[0])

    @property
    def seems_infeasible(self) -> bool:
        if self.found_feasible:  # perhaps only within the tolerance, at the very end of a support
            return self.verdict == "stalled" and self._best[0].violation > 0 and self.form.problem.needs_proof
        is_stuck = self.form.problem.restarts and self._no_nearer.length >= self.settings.suspicion
        return is_stuck or self.verdict is not None

    @property
    def verdict(self) -> Status | None:
        if self._is_optimal(self.latest):
            return "optimal" if self.form.convex else "locally_optimal"
        v = self.iterate.point.v
        if np.max(np.abs(v) / self.sizes.variables) > self.settings.runaway:
            falling = self.latest.objective < -np.sqrt(self.settings.runaway) * self.sizes.sums[0]
            if falling:
                return "unbounded"
        idle = min(self._no_nearer.length, self._no_smaller.length, self._no_tighter.length)
        if self._broke_down or idle >= self.settings.patience or self._is_at_rounding:
            return "stalled"
        return None

    @property
    def _is_at_rounding(self) -> bool:
        problem, least = self.form.problem, ROUNDING * self.sizes.sums[0]
        if not problem.needs_proof:
            least = OVERDONE * self.settings.tolerance * max(abs(self.latest.objective), problem.negligible)
        return not self.latest.complementarity > least

    def solution(self, status: Status, history: tuple[Progress, ...]) -> Solution:
        form = self.form
        certificate, newton = self._best
        iterate, dual = newton.iterate, newton.pairs.split(newton.iterate.multipliers)
        feasible = self.found_feasible and status not in ("infeasible", "unbounded")
        x = np.clip(iterate.point.v, form.lower, form.upper)[: form.columns]
        return Solution(
            status=status,
            feasible=feasible,
            x=np.where(self.sizes.unused, 0.0, x),
            scalars=dict(zip(form.scalars, iterate.point.v[form.columns :].tolist(), strict=True)),
            objective=certificate.objective,
            gap=certificate.gap(form.problem.negligible) if feasible and form.convex else np.inf,
            multipliers=self._multipliers(newton, certificate),
            history=history,
            estimate=newton.form.estimate(iterate.point.v, dual.inequalities, dual.sums),
        )

    def _multipliers(self, newton: Newton, certificate: Certificate) -> dict[Limit, float]:
        at_floor = certificate.bound == self._method.certifier.floor  # where no limit can matter
        form, dual = newton.form, newton.pairs.split(newton.iterate.multipliers * (not at_floor))
        return form.by_limit(dual.inequalities, dual.sums)

    def _is_feasible(self, certificate: Certificate) -> bool:
        return certificate.violation <= self.settings.feasibility and bool(np.isfinite(certificate.objective))

    def _is_optimal(self, certificate: Certificate) -> bool:
        problem = self.form.problem
        gap = certificate.gap(problem.negligible)
        if not problem.needs_proof:
            size = max(abs(certificate.objective), problem.negligible)
            gap = min(gap, max(gap / REACH, certificate.complementarity / size))
        return self._is_feasible(certificate) and gap <= self.settings.tolerance

    def _rank(self, certificate: Certificate) -> tuple[int, float]:
        if self._is_feasible(certificate):
            unproved = min(abs(certificate.objective - certificate.bound), abs(certificate.objective))
            return 0 if self._is_optimal(certificate) else 1, certificate.objective + TIE_BREAK * unproved
        return 2, certificate.violation + certificate.beyond_support
