"""A case, a protocol and a number of beams to the best plan that a search finds."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np

from rtplugin.angles.cache import Cache, Spent
from rtplugin.angles.candidates import Candidates, Choice, apart_deg, candidates_for
from rtplugin.angles.searches import ANNEALERS, SEARCHES, Walker
from rtplugin.angles.trial import Trial
from rtplugin.planning.planner import Planner
from rtplugin.planning.preparation import settings_of, unused_beams
from rtplugin.protocol import Protocol, ProtocolLike, as_protocol
from rtplugin.protocol.names import match_name, suggest
from rtplugin.results.result import Plan
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError
from rtplugin_solver.clock import clock

USUAL_SECONDS = 60.0
FINALISTS, DISTINCT_DEG = 3, 3.0
MARGIN = 1.2  # on the time of a full solve, which varies with the angles
LEAST_SEARCH_SHARE, LEAST_SOLVE_SECONDS = 0.25, 1.0
UNPROVED = 1e-4  # of the objective: a solve that was cut short must not win a tie with an optimal one


def search_angles(
    case: Case,
    protocol: ProtocolLike,
    beams: int,
    *,
    search: str = "exchange",
    time_limit: float | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    step_deg: float | None = None,
    uniform_steps: bool = False,
    tolerance: float = 1e-6,
    threads: int | None = None,
    progress: Callable[[int, float, float], None] | None = None,
) -> Plan:
    """Choose `beams` gantry angles, or that many of the beams in the case's matrix, and plan with them.

    The equispaced set and the best that are found are solved to `tolerance`. `time_limit` is in seconds, for
    the whole call but compiling. The search also ends after so many `evaluations`; with neither, after a
    minute. `progress` is told the evaluations so far, the seconds and the best estimate. Only bad input
    raises, as `InputError`.
    """
    started = clock()
    protocol = as_protocol(protocol).plannable()
    protocol.refuse(("background", "reference", "shift_mm"), "a search of angles")
    if protocol.delivery:
        raise InputError(
            f"{protocol.source}: angles are searched with ideal fluences. Remove [delivery] for the search, "
            "and then plan with it and the angles found."
        )
    name = _search_named(search, tuned=step_deg is not None or uniform_steps)
    threads = settings_of(tolerance, None, threads).threads
    counts, amounts = (beams, seed, 1 if evaluations is None else evaluations), (time_limit, step_deg)
    if not (
        all(isinstance(n, Integral) for n in counts) and all(isinstance(n, Real | None) for n in amounts)
    ):
        raise TypeError(
            "beams, seed and evaluations must be whole numbers, and time_limit and step_deg numbers."
        )
    if not all(limit is None or 0 < limit < math.inf for limit in (time_limit, evaluations, step_deg)):
        raise InputError("The time limit, the evaluations and the step must each be finite and above 0.")
    if seed < 0:
        raise InputError(f"The seed is {seed}. Give 0 or more.")
    warnings = list[str]()
    candidates, starts = candidates_for(case, protocol, beams, warnings)
    trial = Trial(candidates, protocol, starts[0])
    deadline = started + (time_limit or math.inf)
    full = FullSolves(candidates, protocol, tolerance, threads, deadline)
    full.add(starts[0])  # first, so that there is a plan, and we know how long one takes
    equispaced = full.best.objective

    def tell(cache: Cache) -> None:
        if progress:
            progress(len(cache.values), cache.seconds, min(cache.values.values()))

    seconds = full.spare if time_limit else math.inf if evaluations else USUAL_SECONDS
    cache = Cache(candidates, trial, seconds, evaluations or math.inf, tell)
    with suppress(Spent):
        first = min(map(np.array, starts), key=cache)
        rng = np.random.default_rng(seed)
        SEARCHES[name](Walker(cache, first, rng, step_deg or Walker.step_deg, uniform_steps))
    searched = {
        "search": name,
        "seed": seed,
        "evaluations": len(cache.values),
        "search_seconds": cache.seconds,
    }
    shortcomings = cache.shortcomings(has_time_limit=time_limit is not None)

    finalists = _finalists(cache)
    for choice in [*finalists[:1], *starts, *finalists[1:]]:
        full.add(choice)
    if finalists and finalists[0] not in full.tried:
        shortcomings.append("The time limit came before the search's best set was planned. Allow more time.")
    plan = full.best
    details = {
        "gantry": [beam.gantry_deg for beam in plan.case.beams],
        "couch": [beam.couch_deg for beam in plan.case.beams],
        "equispaced_objective": equispaced,
    }
    unused = unused_beams(plan.case, protocol)  # each solve was handed the matrix that these keys made
    return replace(
        plan,
        details={**plan.details, **details, **searched},
        warnings=(*(each for each in plan.warnings if each not in unused), *warnings, *shortcomings),
    )


def _search_named(search: str, tuned: bool) -> str:
    name = match_name(search, SEARCHES)
    if name is None:
        raise InputError(f'There is no search "{search}". {suggest(search, SEARCHES)}')
    if tuned and name not in ANNEALERS:
        raise InputError(f"The search {name} has no steps to set. Leave them, or use {', '.join(ANNEALERS)}.")
    return name


def _finalists(cache: Cache) -> list[Choice]:
    """Estimates err, so several sets that really differ get a full solve."""
    found: list[Choice] = []
    for choice in cache.ranking:
        distances = (
            apart_deg(np.array(choice)[:, None], np.array(other)).min(axis=1).max() for other in found
        )
        if math.isfinite(cache.values[choice]) and min(distances, default=math.inf) >= DISTINCT_DEG:
            found.append(choice)
        if len(found) == FINALISTS:
            break
    return found


@dataclass(eq=False)
class FullSolves:
    """Plans sets on their whole matrix before a deadline. Only the best is kept, as each holds its matrix."""

    candidates: Candidates
    protocol: Protocol
    tolerance: float
    threads: int
    deadline: float
    best: Plan = field(init=False)
    tried: set[Choice] = field(default_factory=set)
    seconds: float = 0.0  # that the last took
    overhead: float = 0.0  # of those, outside the solver

    @property
    def left(self) -> float:
        return self.deadline - clock()

    @property
    def spare(self) -> float:
        """The seconds for a search. Up to half of what is left goes to closing solves, and there is one."""
        each = MARGIN * self.seconds
        count = min(max(self.left / 2 // each, 1), FINALISTS)
        return max(self.left - count * each, LEAST_SEARCH_SHARE * self.left, 1e-9)

    def add(self, choice: Choice) -> None:
        """The search's best set is worth a solve that may be cut short; those after it are not."""
        needed = MARGIN * (self.overhead if len(self.tried) < 2 else self.seconds)
        if choice in self.tried or (self._has_plan and self.left < needed):
            return
        started = clock()
        plan = self.candidates.planned(choice, self._solve, self.threads)
        self.seconds = clock() - started
        self.overhead = self.seconds - plan.solve_seconds
        if not self.tried or _merit(plan) < _merit(self.best):
            self.best = plan
        self.tried.add(choice)

    @property
    def _has_plan(self) -> bool:
        return bool(self.tried) and self.best.fluence is not None

    def _solve(self, case: Case) -> Plan:
        """Until there is a plan, the deadline gives way."""
        planner, seconds = Planner(case), (self.left - self.overhead / 2) / MARGIN
        seconds = seconds if self._has_plan else max(seconds, LEAST_SOLVE_SECONDS)
        while True:
            plan = planner.optimize(
                self.protocol, tolerance=self.tolerance, time_limit=seconds, threads=self.threads
            )
            if self._has_plan or plan.fluence is not None or plan.status != "time_limit":
                return plan
            seconds *= 2


def _merit(plan: Plan) -> tuple[list[tuple[int, float]], list[float]]:
    """Less is better. Ranked goals count first: their misses in rank order, and then their values."""
    if plan.objective is None:
        return [(0, math.inf)], []
    misses, values = defaultdict[int, float](float), defaultdict[int, float](float)
    for goal in (goal for goal in plan.wishlist if not math.isnan(goal.reached)):
        sums, sign = (values, -1) if goal.met else (misses, 1)
        sums[goal.priority] += sign * abs(goal.reached - goal.asked)
    ranked = [values[rank] for rank in sorted(values)] if plan.method == "wishlist" else []
    objective = plan.objective + (0 if plan.is_solved else UNPROVED * abs(plan.objective))
    return [(-rank, misses[rank]) for rank in sorted(misses)], [*ranked, objective]
