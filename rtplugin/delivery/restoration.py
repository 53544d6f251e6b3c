"""Quasi-Newton steps on the leaves and MU, until the delivered dose keeps what the ideal one kept."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from rtplugin.delivery.technique import Modulated
from rtplugin.evaluation.assess import is_met
from rtplugin.methods.dose_volume.goal import Goal
from rtplugin.methods.dose_volume.safeguards import ENOUGH_GY, ORGAN_COST, TYPICAL_MISS_GY
from rtplugin.methods.dose_volume.search import GOAL_MARGIN, PREFERENCE_COST, SPARE_SHARE
from rtplugin.methods.task import Task
from rtplugin.metrics.dose import Distribution
from rtplugin.model.criteria import Constraint
from rtplugin_converters.geometry import Floats
from rtplugin_solver.functions.squares import Squares
from rtplugin_solver.linalg.packed import Sampled
from rtplugin_solver.problem import Estimate, Hinges, Limit, Linear, Problem, Scalar, Smooth, SumLimit, Term

RANK_COST, MOST_COST = 3.0, 30.0  # of a miss, beside the same in the next rank and in the last
# Once a goal above the last rank stays lost, the costs are cubed, so that the last rank gives way.
INSISTING_ROUNDS = 8
# Before that, lower goals that the ideal dose misses anyway keep only this share of their cost.
YIELDING, FREED_STIFFNESS = 0.15, 10.0
# Of the penalties, round by round. Soft ones let the leaves travel far, and stiff ones make the goals hold.
SOFTEST, STIFFENING, STIFFEST = 0.3, 2.5, 1000.0
HIGH_DOSE = 0.9  # of the highest: where a problem names no target, this is one
LEAST_GAIN = 0.1  # of the distance from the ideal dose, for which a round is followed by another
DIMMINGS, CLEAR_GY = 4, 0.5
MOST_VOXELS = 15_000  # outside the targets, at which each step reads the dose
IdealDose = Callable[[Sampled], Floats]  # at some rows


class Held(NamedTuple):
    constraint: Constraint
    rank: int  # from 0
    was_met: bool  # or else its bound is near what the ideal dose reached


class Restoration:
    def __init__(
        self, task: Task, ideal: IdealDose, held: Sequence[Held], limits: Sequence[Constraint]
    ) -> None:
        self.task, self.ideal, self.limits = task, ideal, limits
        self.held = {Goal(each.constraint): each for each in held}
        self.distance = self._distance(0.0)
        self._guess: Estimate | None = None
        self._stiffness, self._has_insisted = SOFTEST, False
        ranks = 1 + max((each.rank for each in held), default=0)
        self._costs = np.minimum(RANK_COST ** np.arange(ranks)[::-1], MOST_COST)
        self._lost_rank = ranks

    def correct(self, missed_gy: Floats) -> None:
        """From now on, add this to the dose at the packed matrix's rows."""

        def corrected(constraint: Constraint) -> Constraint:
            return replace(
                constraint, rows=replace(constraint.rows, offset=constraint.rows.matrix.operator @ missed_gy)
            )

        held = [each._replace(constraint=corrected(each.constraint)) for each in self.held.values()]
        self.held, self.limits = (
            {Goal(each.constraint): each for each in held},
            [*map(corrected, self.limits)],
        )
        self.distance = self._distance(missed_gy)

    def restored(self, plan: Modulated, rounds: int, steps: int, is_fitted: bool = True) -> Floats:
        """The best values: within the limits, then by goals met in each rank, then by misses.

        First values that are not yet fitted to the ideal dose yield to any round, whatever they keep.
        """
        tried = [self._descended(plan, rounds, steps, is_fitted)]
        lost = np.flatnonzero(tried[0][0][1:-2])
        if len(lost) and any(self._gives_way(each, lost[0]) for each in self._firm()):
            self._lost_rank, self._guess, self._stiffness = int(lost[0]), None, FREED_STIFFNESS
            plan.values = tried[0][1]
            tried.append(self._descended(plan, INSISTING_ROUNDS, steps))
        if any(min(score for score, _ in tried)[1 : len(self._costs)]) and not self._has_insisted:
            self._costs, self._has_insisted = self._costs**3, True
            tried.append(self._descended(plan, INSISTING_ROUNDS, steps))
        return min(tried, key=lambda each: each[0])[1]

    def _firm(self) -> list[Held]:
        return [each for each in self.held.values() if not self._gives_way(each, self._lost_rank)]

    def _cost(self, held: Held) -> float:
        return float(self._costs[held.rank]) * (YIELDING if self._gives_way(held, self._lost_rank) else 1.0)

    def _gives_way(self, held: Held, lost_rank: int) -> bool:
        """To a lost goal above it. In the last of several ranks, an upper bound also does to its peers."""
        is_least = 0 < held.rank == len(self._costs) - 1 and held.constraint.sign > 0
        return not held.was_met and held.rank + is_least > lost_rank

    def _descended(
        self, plan: Modulated, rounds: int, steps: int, is_fitted: bool = True
    ) -> tuple[tuple[float, ...], Floats]:
        x = plan.feed_back()
        best_score, best = self._judged(plan, x)
        best_score = best_score if is_fitted else (math.inf, *best_score[1:])
        costs, stated = dict[Scalar, float](), dict[Goal, list[Limit]]()
        for goal, each in self.held.items():
            goal.miss = Scalar(TYPICAL_MISS_GY, -ENOUGH_GY * (goal.criterion.metric.unit == "Gy"))
            costs[goal.miss] = self._cost(each)
            stated[goal] = self._smooth(goal)
        hard = [Goal(limit) for limit in self.limits]
        for goal in hard:
            goal.miss = None
            stated[goal] = self._smooth(goal)
        terms: list[Term] = [Linear(scalars=costs), *self.distance]
        start = replace(self._guess or Estimate(x, [miss.lower for miss in costs]), x=x)
        with self.task.descent(Problem(len(x), terms, [*chain(*stated.values())], start=start)) as descent:
            assert descent
            descent.aim_inside(GOAL_MARGIN, GOAL_MARGIN)
            for done in range(rounds):
                if self.task.seconds >= self.task.settings.time_limit:
                    break
                descent.stiffen(self._stiffness)
                self._stiffness = min(STIFFENING * self._stiffness, STIFFEST)
                pressure = descent.pressure()
                for goal in (goal for goal in stated if goal.is_on_points):
                    span = descent.span_of(stated[goal][0])
                    descent.waived[span] = goal.given_up(pressure[span], 1 - SPARE_SHARE / max(done - 2, 1))
                descent.round(steps, parameters=plan)
                descent.move_to(x := plan.feed_back())
                earlier, (score, values) = best_score, self._judged(plan, x)
                if score < best_score:
                    best_score, best = score, values
                # A round that came nearer but broke something is followed by stiffer ones, which mend that.
                if not any(earlier[:-1]) and score[-1] >= (1 - LEAST_GAIN) * earlier[-1]:
                    break
            self._guess = descent.estimate()
        return best_score, best

    def dimming(self, x: Floats) -> float:
        """The factor that brings the dose just under every upper limit on it."""
        ceilings = [limit for limit in self.limits if limit.sign > 0 and limit.metric.unit == "Gy"]
        factors = [c.bound / value * (1 - 2e-4) for c in ceilings if (value := c.value(x)) > c.bound > 0]
        return min(factors, default=1.0)

    def _judged(self, plan: Modulated, x: Floats) -> tuple[tuple[float, ...], Floats]:
        values = plan.values
        for _ in range(DIMMINGS):  # leakage may not fall in proportion
            if (factor := self.dimming(x)) == 1:
                break
            x = plan.delivered(values := plan.dimmed(values, factor**1.2))
        return self.score(x), values

    def score(self, x: Floats) -> tuple[float, ...]:
        """All but its last number are 0 once everything holds."""
        broken = sum(limit.excess(x) for limit in self.limits if not is_kept(limit, x))
        lost = [(goal, each) for goal, each in self.held.items() if not is_kept(each.constraint, x)]
        counts, misses_gy = np.zeros((2, len(self._costs)))
        for goal, each in lost:
            counts[each.rank] += each.was_met
            misses_gy[each.rank] += max(goal.missed_by(x), 0)
        # Among equal counts, a clearly smaller miss outweighs all lower ranks.
        counts[:-1] += 1 - 1 / (1 + misses_gy[:-1] // CLEAR_GY)
        misses = float(misses_gy @ RANK_COST ** -np.arange(len(counts)))
        distance = sum(term.function.value(term.matrix @ x + term.offset) for term in self.distance)
        return (broken, *counts.tolist(), misses, distance)

    def _distance(self, missed_gy: Floats | float) -> list[Smooth]:
        """Squares of the change from the ideal dose: any in the targets, and a rise elsewhere."""
        packed = self.task.model.packed
        ideal_gy, shares = self.ideal(packed.whole()), np.zeros((2, packed.rows))
        for region in self.task.regions:
            shares[int(region.is_target)] += region.rows.shares @ region.rows.matrix.operator
        if not shares[1].any():
            shares[1] = ideal_gy >= HIGH_DOSE * ideal_gy.max()
        is_target = shares[1] > 0
        elsewhere = _thinned(~is_target * (shares[0] / max(shares[0].sum(), 1) + 1 / packed.rows))
        parts = [
            (is_target, 0.0, shares[1] / shares[1].sum()),
            (elsewhere > 0, -np.inf, ORGAN_COST * elsewhere),
        ]
        return [
            Smooth(
                packed.whole()[own],
                Squares(low, 0.0, weights[own]),
                PREFERENCE_COST,
                (missed_gy - ideal_gy)[own],
            )
            for own, low, weights in parts
            if own.any()
        ]

    def _smooth(self, goal: Goal) -> list[Limit]:
        """The steps cannot take hinges. For a tail's mean, no point may worsen by more than the tail may."""
        limits, rows, sign = goal.limits(), goal.rows, goal.sign
        terms: list[Term] = [term for limit in limits if isinstance(limit, SumLimit) for term in limit.terms]
        if not any(isinstance(term, Hinges) for term in terms):
            return limits
        tail = goal.criterion.metric.tail(sign > 0, goal.constraint.bound, rows.volumes_cc.sum())
        if tail is None:
            return []
        ideal = Distribution(self.ideal(rows.matrix), rows.volumes_cc)
        signed = ideal if sign > 0 else ideal.negated()
        levels_gy = np.maximum(signed.dose_gy, signed.lowest_in_hottest(tail.share * signed.volume_cc))
        levels_gy -= goal.criterion.excess(goal.criterion.metric.value(ideal))
        offset, scalars = sign * rows.offset - levels_gy, {goal.miss: -1.0} if goal.miss else {}
        return [replace(rows.beyond(sign, 0.0), offset=offset, scalars=scalars)]


def _thinned(weights: Floats) -> Floats:
    """Light voxels give their weight to one of their neighbours, so that at most `MOST_VOXELS` have any."""
    if np.count_nonzero(weights) <= MOST_VOXELS:
        return weights
    least = weights.sum() / MOST_VOXELS
    return least * np.diff(weights.cumsum() // least, prepend=0)


def is_kept(constraint: Constraint, x: Floats) -> bool:
    return is_met(constraint.asked, constraint.value(x))
