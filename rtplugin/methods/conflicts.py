"""Why there is no plan: the irreducible sets of limits that cannot hold together, and a way out of them all.

A floor is a limit that zero weights break, and a ceiling one that they keep. Every conflict has a floor.
"""

import math
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from converters.geometry import Floats
from rtplugin.methods.quantities import DoseQuantity
from rtplugin.methods.task import Task
from rtplugin.methods.wishes import Demand
from rtplugin.plan import Conflict
from solver.feasibility import relaxed
from solver.problem import Linear, Problem, Scalar
from solver.solution import Solution

# These three are relative to the stretch, or in Gy if that is below 1 Gy.
TOLERANCE, GOOD_ENOUGH, ROUGH = 2e-4, 1e-3, 5e-2
NO_STRETCH_GY, TYPICAL_STRETCH_GY = 1e-3, 10.0
FIRM_COST = 100.0  # of a Gy, beside a Gy of any other limit
FIRM_ROOM_GY = 0.02  # aimed for, so that a rough solve ends inside the firm limits
ROUNDING = 1e-7  # of a bound
MARGIN, DIGITS = 2e-3, 3  # of a suggested bound, so that it leaves the solver some room
HOMOGENEOUS = ("min", "max", "mean", "min_mean", "max_mean", "hottest_mean", "coldest_mean", "geud")


class UnsolvedError(Exception):
    """One of the solves stopped early, so nothing more is proved."""


def find_conflicts(task: Task, demands: Sequence[Demand]) -> tuple[Conflict, ...]:
    """The members of one conflict after another. Bounds are suggested only if the search came to its end."""
    found: list[dict[Demand, float]] = []
    suggested: dict[Demand, float] = {}
    with suppress(UnsolvedError):
        search = Search(Subsets(task, demands))
        for members in search.conflicts():
            found.append({m: search.subsets.shortfall(m, _without(members, m)) for m in members})
        suggested = search.suggestions()
    return tuple(
        Conflict(member.structure, member.text, shortfall, member.quantity.unit, group, suggested.get(member))
        for group, shortfalls in enumerate(found, 1)
        for member, shortfall in shortfalls.items()
    )


@dataclass(frozen=True, eq=False)
class Witness:
    """A plan, which proves that the limits it keeps can hold together."""

    values: Mapping[Demand, float]
    kept: Collection[Demand] = ()  # to the solver's accuracy, whatever the values say

    @cached_property
    def broken(self) -> set[Demand]:
        return {d for d in self.values if d not in self.kept and self.excess(d) > ROUNDING * abs(d.bound)}

    def excess(self, demand: Demand) -> float:
        return demand.sign * (self.values[demand] - demand.bound)


class Subsets:
    """Answers questions about subsets of the limits, from earlier solves where it can."""

    def __init__(self, task: Task, demands: Sequence[Demand]) -> None:
        self.task, self.demands = task, demands
        self._witnesses: list[Witness] = []
        self._clashes: list[set[Demand]] = []
        self._best: dict[Hashable, tuple[float, float]] = {}  # a quantity's best value, and its error
        idle = self._note(np.zeros(task.columns))
        self.floors = [demand for demand in demands if demand in idle.broken]
        self._note(np.full(task.columns, min(task.upper, 1.0)))

    def witnesses(self, group: Collection[Demand]) -> list[Witness]:
        """The plans so far that keep these limits."""
        return [witness for witness in self._witnesses if witness.broken.isdisjoint(group)]

    def can_hold(self, group: Sequence[Demand], *, may_conflict: bool = False) -> bool:
        """With `may_conflict`, a solve goes on to the floor's shortfall, which would be asked for next."""
        if self.witnesses(group):
            return True
        if any(clash <= set(group) for clash in self._clashes):
            return False
        floors = [demand for demand in group if demand in self.floors]
        if may_conflict and len(floors) == 1:
            self.shortfall(floors[0], _without(group, *floors))
        else:
            self._least_stretch(group, [], cutoff=0.0)
        if not (holds := bool(self.witnesses(group))):
            self._clashes.append(set(group))
        return holds

    def shortfall(self, member: Demand, held: Sequence[Demand]) -> float:
        """How far the member must give while the others, which can hold, do."""
        for value, error in self._estimates(member, held):
            shortfall = member.sign * (value - member.bound)
            if shortfall > NO_STRETCH_GY and error <= GOOD_ENOUGH * max(shortfall, 1):
                return shortfall
        solution = self._least_stretch([member], held)
        if (shortfall := solution.objective) > NO_STRETCH_GY:
            value = member.bound + member.sign * shortfall
            self._best[_question(member, held)] = value, solution.gap * max(shortfall, 1)
        return shortfall

    def compromise(self, firm: Sequence[Demand], *, strict: bool) -> tuple[Witness, dict[Demand, float]]:
        """The plan with about the least sum of stretches of the other limits, and the multipliers there.

        Unless `strict`, the firm limits give too, at a high cost. That makes the first iterate feasible.
        """
        giving = _without(self.demands, *firm)
        # With no upper bound, the barrier first drives the stretches far out.
        most = 1 + 2 * min(sum(max(w.excess(d), 0) for d in giving) for w in self.witnesses(firm))
        stretches = {demand: Scalar(TYPICAL_STRETCH_GY, 0.0, most) for demand in giving}
        costs = dict.fromkeys(stretches.values(), 1.0)
        if firm and not strict:
            costs[shared := Scalar(TYPICAL_STRETCH_GY, -FIRM_ROOM_GY, most)] = FIRM_COST
            stretches |= dict.fromkeys(firm, shared)
        held = firm if strict else []
        solution, prices = self._solve(costs, stretches, held, ROUGH)
        return self._note(solution.x, held), prices

    def _estimates(self, member: Demand, held: Sequence[Demand]) -> Iterator[tuple[float, float]]:
        if best := self._best.get(_question(member, held)):
            yield best
        if len(held) == 1 and self.task.upper == np.inf and all(map(_is_homogeneous, [member, *held])):
            # The best plan for the other limit, scaled until that holds, is the best for this one.
            value, error = self._best.get(_question(held[0], [member]), (0.0, 0.0))
            if value > error:
                scaled = member.bound * held[0].bound / value
                yield scaled, scaled * error / (value - error)

    def _least_stretch(
        self, giving: Sequence[Demand], held: Sequence[Demand], cutoff: float | None = None
    ) -> Solution:
        stretch = Scalar(TYPICAL_STRETCH_GY, lower=0.0 if cutoff is None else cutoff - 1)
        solution, _ = self._solve({stretch: 1.0}, dict.fromkeys(giving, stretch), held, TOLERANCE, cutoff)
        if solution.feasible:
            self._note(solution.x, [*held, *giving] if solution.objective <= NO_STRETCH_GY else held)
        return solution

    def _solve(
        self,
        costs: Mapping[Scalar, float],
        stretches: Mapping[Demand, Scalar],
        held: Sequence[Demand],
        tolerance: float,
        cutoff: float | None = None,
    ) -> tuple[Solution, dict[Demand, float]]:
        task = self.task
        if task.seconds >= task.settings.time_limit:
            raise UnsolvedError
        stated = {demand: relaxed(demand.limits[0], stretch) for demand, stretch in stretches.items()}
        stated |= {demand: demand.limits[0] for demand in held}
        limits = [*stated.values(), *(tie for demand in stated for tie in demand.limits[1:])]
        problem = Problem(task.columns, [Linear(scalars=costs)], limits, task.upper, 1.0, cutoff=cutoff)
        solution = task.solve(problem, tolerance)
        is_cut_off = cutoff is not None and solution.status == "infeasible"
        if not (solution.status == "optimal" or is_cut_off or solution.gap <= GOOD_ENOUGH):
            raise UnsolvedError
        return solution, {demand: solution.prices[limit] for demand, limit in stated.items()}

    def _note(self, x: Floats, kept: Sequence[Demand] = ()) -> Witness:
        """Remember the plan, and those of its multiples that just reach a floor."""
        values = {demand: demand.quantity.value(x) for demand in self.demands}
        self._witnesses.append(witness := Witness(values, kept))
        for k in [d.bound / v for d, v in values.items() if d.sign < 0 < v and _is_homogeneous(d)]:
            if 0 < k * x.max() <= self.task.upper:
                scaled = {
                    d: k * v if _is_homogeneous(d) else d.quantity.value(k * x) for d, v in values.items()
                }
                self._witnesses.append(Witness(scaled))
        return witness


class Search:
    """Finds a conflict, sets one of its members aside, and looks again."""

    def __init__(self, subsets: Subsets) -> None:
        self.subsets, self.demands, self.floors = subsets, subsets.demands, subsets.floors
        self._found: list[list[Demand]] = []
        self._rest: Sequence[Demand] = ()  # what can hold once a member of each conflict is set aside
        # A ceiling above every floor is seldom what a planner would give up, so it holds if it can.
        top = max((floor.bound for floor in self.floors if floor.sign < 0), default=np.inf)
        firm = [demand for demand in self.demands if demand in self.floors or demand.bound >= top]
        choices = (held for held in (firm, self.floors) if len(held) < len(self.demands))
        held = next(filter(subsets.can_hold, choices), [])
        self._compromise, self._prices = subsets.compromise(held, strict=False)

    def conflicts(self) -> Iterator[list[Demand]]:
        def most_stretched(members: Sequence[Demand]) -> Demand:
            return max(members, key=lambda m: (m not in self.floors, self._compromise.excess(m)))

        for floor in sorted(self.floors, key=self._suspicion, reverse=True):
            yield from self._sweep([floor, *_without(self.demands, *self.floors)], most_stretched)
        # What is left takes several floors at once.
        self._rest = yield from self._sweep(self.demands, most_stretched)
        yield from self._sweep(self.demands, lambda members: members[0])  # a floor

    def suggestions(self) -> dict[Demand, float]:
        """New bounds for members of conflicts, with which one plan keeps every limit."""
        plan = self._compromise
        if self._found and not plan.broken <= {member for found in self._found for member in found}:
            plan, _ = self.subsets.compromise(self._rest, strict=True)
        return {demand: _with_room(plan.values[demand], demand.sign) for demand in plan.broken}

    def _sweep(
        self, pool: Sequence[Demand], set_aside: Callable[[Sequence[Demand]], Demand]
    ) -> Generator[list[Demand], None, Sequence[Demand]]:
        """Yields the new conflicts, and returns the rest of the pool."""
        while True:
            members = next((found for found in self._found if set(found) <= set(pool)), None)
            if members is None:
                if (members := self._irreducible(pool)) is None:
                    return pool
                self._found.append(members)
                yield members
            pool = _without(pool, set_aside(members))

    def _irreducible(self, pool: Sequence[Demand]) -> list[Demand] | None:
        """Add limits that the best plan so far breaks until they clash, then delete the needless ones.

        Limits that can hold are shown to in a few iterations, so only the last solve is a long one.
        """
        group: list[Demand] = []
        while self.subsets.can_hold(group, may_conflict=True):
            known = self.subsets.witnesses(group)
            broken = min(([d for d in pool if d in witness.broken] for witness in known), key=len)
            if not broken:
                return None
            group.append(max(broken, key=self._suspicion))
        for candidate in group[-2::-1]:
            if not self.subsets.can_hold(others := _without(group, candidate)):
                group = others
        return [demand for demand in dict.fromkeys([*self.floors, *self.demands]) if demand in group]

    def _suspicion(self, demand: Demand) -> tuple[bool, float]:
        return demand in self.floors, self._prices[demand] * abs(self._compromise.values[demand])


def _without(demands: Sequence[Demand], *dropped: Demand) -> list[Demand]:
    return [demand for demand in demands if demand not in dropped]


def _question(member: Demand, held: Sequence[Demand]) -> Hashable:
    """Leaves out the member's bound, so that a `Dmin` and the low end of a prescription share an answer."""
    quantity = member.quantity
    measured = (quantity.rows, quantity.metric) if isinstance(quantity, DoseQuantity) else quantity
    return measured, member.sign, frozenset(held)


def _is_homogeneous(demand: Demand) -> bool:
    """Whether twice the weights give twice the value."""
    quantity = demand.quantity
    return (
        isinstance(quantity, DoseQuantity)
        and quantity.metric.kind in HOMOGENEOUS
        and not np.any(quantity.rows.offset)
    )


def _with_room(value: float, sign: int) -> float:
    """A round bound a little beyond the value."""
    if value == 0:
        return 0.0
    scale = 10.0 ** (DIGITS - 1 - math.floor(math.log10(abs(value))))
    return float(f"{sign * math.ceil((sign * value + MARGIN * abs(value)) * scale) / scale:.{DIGITS}g}")
