"""One step towards ranked goals as a problem for the solver, and the order in which plans are better."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from scipy import sparse

from rtplugin.evaluation.assess import is_met
from rtplugin.methods.goals.goal import Goal
from rtplugin.methods.task import Task
from rtplugin.model.criteria import Constraint
from rtplugin.results.result import Binding
from rtplugin_converters.geometry import Floats
from rtplugin_solver.arrays import Flags
from rtplugin_solver.feasibility import relaxed
from rtplugin_solver.functions.sigmoid import Sigmoid
from rtplugin_solver.problem import Limit, Linear, Problem, Quadratic, Scalar, Smooth, SumLimit, Term

TYPICAL_MISS_GY = 10.0
ROOM = 2e-3  # of its level: a goal that is met by this much is pushed no further
# The cost of a Gy of miss, beside one in the last rank that is pursued.
RANK_COST, MOST_COST = 3.0, 30.0  # for each rank above that, if several are pursued at once; and at most
HELD_COST = 20.0  # times that, where a goal cannot be held strictly as the dose is still being corrected
SHARED_COST = 0.9  # of all misses together, beside the worst
PREFERENCE_COST, LATER_COST = 0.003, 0.02  # so low that neither keeps a goal from being met
PROXIMAL_GY = 2000.0  # among the preferences, of a change of every weight by the usual one
MENDED, MOST_MENDED = 5e-4, 0.2  # of a bound: how far inside it scaling aims, and from how far outside
NAMED_RATE = 0.01  # the least multiplier of a blocker

Preferences = Callable[[Task, float, bool], Sequence[Term]]  # for a weight, and whether the step `is_late`


@dataclass(frozen=True, eq=False)
class Step:
    task: Task
    goals: Sequence[Goal]
    preferences: Preferences | None
    weight: float = PREFERENCE_COST  # of those
    later_cost: float = LATER_COST
    held_cost: float = HELD_COST
    is_late: bool = False  # after the first phase, when the goals are met as far as they can be
    is_closing: bool = False  # then the protocol's own costs count
    shares_misses: bool = False  # then the worst miss counts, and not their sum
    power: float = 0.0  # of the sigmoid that stands for a volume that is improved, if any
    kept: Floats | None = None  # weights: no held goal may be missed by more than it is with these
    near: Floats | None = None  # likewise any goal, by a typical miss: unbounded, it derails Newton's steps

    def having(self, *roles: str) -> list[Goal]:
        return [goal for goal in self.goals if goal.role in roles]

    @cached_property
    def misses(self) -> dict[Goal, Scalar]:
        """Every step has one for each goal, so that it can start the next."""
        return {goal: self._miss(goal) for goal in self.goals}

    def problem(self, excluded: Mapping[Goal, Flags | None]) -> tuple[Problem, dict[Goal, Limit]]:
        """With the limit that states each goal."""
        task, costs = self.task, {miss: self._cost(goal) for goal, miss in self.misses.items()}
        own, limits = dict[Goal, Limit](), list[Limit]()
        for goal, miss in self.misses.items():
            limit, *ties = self._on_task[goal].stated(excluded.get(goal))
            own[goal] = relaxed(limit, miss, goal.asked.scale)
            limits += [own[goal], *ties]
        if self.shares_misses and (pursued := [self.misses[goal] for goal in self.having("pursued")]):
            worst = Scalar(TYPICAL_MISS_GY, min(miss.lower for miss in pursued))
            limits += [SumLimit([Linear(scalars={miss: 1.0, worst: -1.0})]) for miss in pursued]
            costs[worst] = 1.0
        # So that the gap is relative to the misses, or to the values that are improved.
        constant = -sum(cost * miss.lower for miss, cost in costs.items() if miss.lower > -math.inf)
        constant += sum(goal.sign * goal.level / goal.asked.scale for goal in self.having("improved"))
        terms: list[Term] = [Linear(constant=constant, scalars=costs), *self._volumes()]
        if self.preferences:
            terms += self.preferences(task, self.weight, self.is_late)
        if self.near is not None and self.preferences and not task.has_costs:
            terms += _proximal(self.near, PROXIMAL_GY * self.weight)
        negligible = min([1.0, *(abs(goal.level) or 1.0 for goal in self.having("pursued", "improved"))])
        return task.problem(terms, limits, negligible, costs=self.is_closing), own

    def excluded_at(self, x: Floats) -> dict[Goal, Flags | None]:
        return {goal: own.excluded_at(x) for goal, own in self._on_task.items()}

    def score(self, x: Floats) -> tuple[float, ...]:
        """Lower is better: the limits, the held goals, then each rank's count of misses and their sum."""
        limits = [(each, each.value(x)) for each in self.task.constraints]
        broken = sum(each.asked.excess(value) for each, value in limits if not is_met(each.asked, value))
        goals = [self._on_task[goal] for goal in self.having("held", "improved", "pursued")]
        misses = {goal: max(goal.miss(x), 0.0) for goal in goals if not goal.is_met(x)}
        score = [broken, sum(miss for goal, miss in misses.items() if goal.role != "pursued")]
        for priority in sorted({goal.priority for goal in self.having("pursued")}):
            own = [miss for g, miss in misses.items() if (g.role, g.priority) == ("pursued", priority)]
            score += [max(own, default=0.0)] if self.shares_misses else [len(own), sum(own)]
        improved = [goal for goal in goals if goal.role == "improved"]
        if improved and not self.power:
            return (*score, sum(goal.miss(x) for goal in improved))
        return (*score, *(goal.asked.worse * goal.value(x) for goal in improved))

    def is_met(self, score: tuple[float, ...]) -> bool:
        """Whether a plan of that score keeps the limits, and meets every goal that is held or pursued."""
        improved = len(self.having("improved"))
        return not any(score[: len(score) - (improved if self.power else min(improved, 1))])

    def miss(self, goal: Goal, x: Floats) -> float:
        return self._on_task[goal].miss(x)

    def cost(self, x: Floats) -> float:
        """Of the misses. Unlike the score, it forgives a held goal that is barely missed."""
        return sum(self._cost(goal) * max(own.miss(x), 0.0) for goal, own in self._on_task.items())

    def mending_factors(self, x: Floats) -> list[float]:
        """By each of which the dose would just keep a limit or a goal that it narrowly misses."""
        doses = [(c.sign, c.bound, c.value(x)) for c in self.task.constraints if c.metric.unit == "Gy"]
        for goal in (self._on_task[goal] for goal in self.having("held", "pursued")):
            doses.append((goal.sign, goal.level, goal.level + goal.sign * goal.miss(x) * goal.asked.scale))
        return [
            level / value * (1 - sign * MENDED)
            for sign, level, value in doses
            if 0 < sign * (value - level) < MOST_MENDED * level
        ]

    def by_bound(self, limits: Mapping[Goal, Limit], found: Mapping[Limit, float]) -> dict[Constraint, float]:
        """The multipliers that were found, for each goal and each limit."""
        pairs = [
            *limits.items(),
            *((each, limit) for each in self.task.constraints for limit in each.limits[:1]),
        ]
        return {bound: found.get(limit, 0.0) for bound, limit in pairs}

    def blockers(self, goal: Goal, multipliers: Mapping[Constraint, float], x: Floats) -> tuple[Binding, ...]:
        """What holds its rank back, the strongest first. Peers that are missed too come last."""
        rates = dict[tuple[bool, str, str, str], float]()  # a goal can be held in two ways
        for other, multiplier in multipliers.items():
            role = other.role if isinstance(other, Goal) else "held"
            if other is not goal and role in ("held", "pursued"):
                own = self.task.on_model(other)
                is_missed = role == "pursued" and not is_met(own.asked, own.value(x))
                key = is_missed, other.structure, other.text, other.physical_unit
                rates[key] = rates.get(key, 0.0) + goal.asked.scale * multiplier
        order = sorted((key for key in rates if rates[key] > NAMED_RATE), key=lambda k: (k[0], -rates[k]))
        return tuple(Binding(key[1], key[2], rates[key], key[3]) for key in order)

    @cached_property
    def _on_task(self) -> dict[Goal, Goal]:
        """With the task's correction of the dose, and its margins."""
        return {goal: self.task.tightened(self.task.on_model(goal)) for goal in self.goals}

    def _miss(self, goal: Goal) -> Scalar:
        is_dose = goal.metric.unit == "Gy" or goal.metric.is_dose_volume
        size = TYPICAL_MISS_GY if is_dose else abs(goal.level) or 1.0
        room = ROOM * (abs(goal.level) or 1.0) / goal.asked.scale
        is_strict = not self.task.influence.final
        if goal.role == "improved":
            lower = -room if self._is_smoothed(goal) else -math.inf
            return Scalar(size, lower, 0.0 if is_strict else math.inf)
        if goal.role == "held" and self.kept is not None:
            return Scalar(size, -room, max(self._on_task[goal].miss(self.kept) + room / 10, 0.0))
        most = math.inf if self.near is None else max(self._on_task[goal].miss(self.near), 0.0) + size
        return Scalar(size, -room, 0.0 if goal.role == "held" and is_strict else most)

    def _cost(self, goal: Goal) -> float:
        if goal.role == "later":
            return self.later_cost
        if goal.role == "improved":
            return 1.0
        peers = self.having(goal.role)
        cost = min(RANK_COST ** len({g.priority for g in peers if g.priority > goal.priority}), MOST_COST)
        if goal.role == "pursued":
            return SHARED_COST / len(peers) * goal.asked.scale / self._widest if self.shares_misses else cost
        if self.task.influence.final:
            return self.held_cost * cost
        if not (self.is_closing and self.preferences):
            return 0.0
        return LATER_COST if self.having("pursued") else 1.0  # to regain its room, but not from a missed goal

    @cached_property
    def _widest(self) -> float:
        return max(goal.asked.scale for goal in self.goals)

    def _is_smoothed(self, goal: Goal) -> bool:
        return bool(self.power) and goal.role == "improved" and goal.spares_volume

    def _volumes(self) -> list[Term]:
        """Each counts as a typical miss at its bound."""
        terms: list[Term] = []
        for goal in filter(self._is_smoothed, self._on_task.values()):
            assert goal.tail
            volume = Sigmoid(goal.level, self.power, goal.rows.shares / max(goal.tail.share, NAMED_RATE))
            terms.append(Smooth(goal.rows.matrix, volume, TYPICAL_MISS_GY, goal.rows.offset))
        return terms


def _proximal(x: Floats, cost: float) -> list[Term]:
    """Half the squared distance from `x`. The correction of the dose holds only near where it was made."""
    curvature = cost / (x @ x or 1.0)
    return [Quadratic(curvature * sparse.eye_array(len(x), format="csr")), Linear(-curvature * x, cost / 2)]
