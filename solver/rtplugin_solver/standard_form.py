"""A problem flattened into the arrays that the method works on.

With `v = [x, scalars]` and `rows = A @ x` for the stacked matrices `A`:

    minimise sums[0]  subject to  sums[1:] <= 0,  hard inequalities <= 0,  lower <= v <= upper

Each sum is a smooth part plus weighted hinges. The inequalities are affine: hinges first, then hard ones.
A form can be restricted to a working set of the hard ones, which gives a relaxation of the whole.
Unless they are `rounded`, `LargestSums` add scalars, hinges and sums, which follow the problem's own.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from rtplugin_solver.arrays import Dense, Indices, Vector
from rtplugin_solver.hinges import HingeTable
from rtplugin_solver.largest_sums import Epigraph, Rounded
from rtplugin_solver.linalg.stack import Stack
from rtplugin_solver.linalg.threads import Threads
from rtplugin_solver.problem import (
    Estimate,
    Hinges,
    LargestSums,
    Limit,
    Linear,
    Problem,
    Quadratic,
    Rows,
    Scalar,
    Smooth,
    SumLimit,
    Term,
)

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Point:
    """Variables, or a change in them, beside their product with the stacked matrices."""

    v: Vector
    rows: Vector

    def moved(self, step: float, direction: "Point") -> "Point":
        return Point(self.v + step * direction.v, self.rows + step * direction.rows)


class StandardForm:
    def __init__(self, problem: Problem, threads: Threads, *, rounded: bool = False) -> None:
        self.problem = problem
        self.columns = problem.columns
        self.sum_limits = sum_limits = [limit for limit in problem.limits if isinstance(limit, SumLimit)]
        sums = [problem.objective, *(limit.terms for limit in sum_limits)]
        self.smooth = list(_owned(sums, Smooth))
        self.convex = all(term.function.convex for _, term in self.smooth)
        self.quadratics = list(_owned(sums, Quadratic))
        self.curved = bool(self.smooth or self.quadratics)
        linear, hinges = list(_owned(sums, Linear)), list[tuple[int | Indices, Hinges]](_owned(sums, Hinges))
        self.has_own_hinges = any(term.weights.any() for _, term in hinges)
        self.rounded = [(owner, Rounded(term)) for owner, term in _owned(sums, LargestSums) if rounded]
        largest = [] if rounded else list(_owned(sums, LargestSums))
        firsts = np.cumsum([len(sums), *(len(term.blocks) for _, term in largest)]).tolist()
        for (_, each), first in zip(largest, firsts, strict=False):
            hinges.append((first + each.groups, Hinges(Rows(each.matrix), np.ones(len(each.groups)))))
        self.hard = [limit for limit in problem.limits if isinstance(limit, Rows)]
        self.groups = [term.rows for _, term in hinges] + self.hard
        self.hinges = HingeTable(hinges, firsts[-1])
        self.picked = self.hinges.picked + [_not_waived(limit) for limit in self.hard]

        self._always = [term.matrix for _, term in self.smooth] + [term.rows.matrix for _, term in hinges]
        self._always += self.hinges.differences
        self.stack = Stack([*self._always, *(limit.matrix for limit in self.hard)], problem.columns, threads)
        paired = [self.stack.rows_of(matrix) for matrix in self.hinges.differences]
        self.difference_rows = slice(paired[0].start, paired[-1].stop) if paired else slice(0)
        ties = [term.scalars for _, term in linear] + [group.scalars for group in self.groups]
        self.scalars = list(dict.fromkeys(scalar for tie in ties for scalar in tie))
        self.own_variables = self.columns + len(self.scalars)
        self.epigraphs = [
            self._epigraph(*each, slice(*ends)) for each, ends in zip(largest, pairwise(firsts), strict=True)
        ]
        self.lower = np.append(np.zeros(self.columns), [scalar.lower for scalar in self.scalars])
        self.upper = np.append(
            np.zeros(self.columns) + problem.upper, [scalar.upper for scalar in self.scalars]
        )

        self.constants = np.zeros(firsts[-1])
        self.constants[1 : len(sums)] = [-limit.bound for limit in sum_limits]
        self.costs = np.zeros((firsts[-1], len(self.lower)))
        for epigraph in self.epigraphs:
            epigraph.enter(self.costs)
        for owner, term in linear:
            self.constants[owner] += term.constant
            self.costs[owner, : self.columns] += term.costs
            self.costs[owner, self.columns :] += [term.scalars.get(scalar, 0.0) for scalar in self.scalars]

        self._flatten_inequalities()
        self.whole = self
        self.chosen: Indices = np.arange(len(self.offsets))  # among the inequalities of the whole

    def _epigraph(self, owner: int, term: LargestSums, sums: slice) -> Epigraph:
        first_top = self.columns + len(self.scalars)
        first_hinge = int((self.hinges.owners[self.hinges.of_row] < sums.start).sum())
        self.scalars += [Scalar(lower=0.0) for _ in range(term.blocks[-1] + 1)]
        tops = slice(first_top, self.columns + len(self.scalars))
        return Epigraph(owner, term, tops, slice(first_hinge, first_hinge + len(term.groups)), sums)

    def with_tops(self, own: Vector) -> Vector:
        """The problem's own variables, then the least tops that they allow."""
        tops = (each.term.largest(own[: self.columns]) for each in self.epigraphs)
        return np.concatenate([own, *(np.where(each > 0, each, 1.0) for each in tops)])

    def restricted(self, chosen: Indices) -> "StandardForm":
        """With only these inequalities of the whole, which rise and include all hinges."""
        whole, form = self.whole, copy(self)
        ends = np.searchsorted(chosen, [0, *(span.stop for span in whole.spans)]).tolist()
        form.chosen, form.spans = chosen, [slice(*pair) for pair in pairwise(ends)]
        form.offsets, form.signs, form.ties = whole.offsets[chosen], whole.signs[chosen], whole.ties[chosen]
        form._ties_transposed = form.ties.T.tocsr()
        # The rows of smooth terms and hinges stand first, and keep their places.
        always = max((whole.stack.rows_of(matrix).stop for matrix in self._always), default=0)
        sources = whole.sources[chosen]
        is_read = np.arange(whole.stack.rows) < always
        is_read[sources] = True
        form.stack, form.sources = (
            whole.stack.restricted(np.flatnonzero(is_read)),
            is_read.cumsum()[sources] - 1,
        )
        return form

    @property
    def hard_spans(self) -> list[slice]:
        return self.spans[len(self.groups) - len(self.hard) :]

    def _flatten_inequalities(self) -> None:
        counts = [len(picked) for picked in self.picked]
        ends = np.cumsum(counts, dtype=int)
        self.spans = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
        total = sum(counts)
        self.offsets, self.signs, self.sources = np.empty(total), np.empty(total), np.empty(total, int)
        self.group_ties = ties = np.zeros((len(self.groups), len(self.scalars)))
        for group, picked, span, tie in zip(self.groups, self.picked, self.spans, ties, strict=True):
            self.offsets[span] = np.broadcast_to(group.offset, group.matrix.shape[0])[picked]
            self.signs[span], self.sources[span] = group.sign, self.stack.rows_of(group.matrix).start + picked
            tie[:] = [group.scalars.get(scalar, 0.0) for scalar in self.scalars]
        self.ties = sparse.csr_array(ties)[np.repeat(np.arange(len(counts)), counts).astype(int)]
        self._ties_transposed = self.ties.T.tocsr()

    def point(self, v: Vector, *, exact: bool = True) -> Point:
        return Point(v, self.stack.times(v[: self.columns], exact=exact))

    def inequality_change(self, direction: Point) -> Vector:
        change = self.signs * direction.rows[self.sources]
        return change + self.ties @ direction.v[self.columns :] if self.scalars else change

    def inequalities(self, point: Point) -> Vector:
        return self.inequality_change(point) + self.offsets

    def by_row(self, values: Vector) -> Vector:
        """Add up values of the inequalities by the stacked row that each is on."""
        return np.bincount(self.sources, values, self.stack.rows).astype(float, copy=False)

    def gradient(
        self, on_inequalities: Vector, on_differences: Vector | float = 0.0, *, exact: bool = True
    ) -> Vector:
        """The gradient in `v` of `on_inequalities @ inequalities`, and likewise of hinges' differences."""
        on_rows = self.by_row(self.signs * on_inequalities)
        on_rows[self.difference_rows] = on_differences
        in_x = self.stack.transposed_times(on_rows, exact=exact)
        return np.concatenate([in_x, self.in_scalars(on_inequalities)])

    def in_scalars(self, on_inequalities: Vector) -> Vector:
        return self._ties_transposed @ on_inequalities

    def by_limit(self, on_rows: Vector, on_sums: Vector) -> dict[Limit, float]:
        """The sum of each one's multipliers."""
        found: dict[Limit, float] = dict(zip(self.sum_limits, on_sums.tolist(), strict=False))
        return found | {
            limit: float(on_rows[s].sum()) for limit, s in zip(self.hard, self.hard_spans, strict=True)
        }

    def estimate(self, v: Vector, on_inequalities: Vector, on_sums: Vector) -> Estimate:
        """A point and its multipliers, in the terms of the problem."""
        whole, on_whole = self.whole, np.zeros(len(self.whole.offsets))
        on_whole[self.chosen] = on_inequalities
        on_whole[self.hinges.rows] /= self.hinges.by_row(self.hinges.costs(on_sums))
        by_group = [np.zeros(group.matrix.shape[0]) for group in whole.groups]
        for known, picked, span in zip(by_group, whole.picked, whole.spans, strict=True):
            known[picked] = on_whole[span]
        scalars, on_sums = v[self.columns : self.own_variables], on_sums[: len(self.sum_limits)]
        hinged = len(whole.groups) - len(whole.hard)
        return Estimate(
            v[: self.columns], scalars.tolist(), by_group[hinged:], on_sums.tolist(), by_group[:hinged]
        )

    def guessed_multipliers(self) -> tuple[Vector, Vector]:
        """Of the whole's inequalities and sums, as in `estimate`. They are zero where no guess fits."""
        guess = self.problem.start or Estimate(np.empty(0))
        on_rows, on_sums = np.zeros(len(self.offsets)), np.zeros(len(self.constants) - 1)
        hinged = len(self.groups) - len(self.hard)
        for part, guessed in (slice(hinged), guess.on_hinges), (slice(hinged, None), guess.on_rows):
            if [len(each) for each in guessed] == [group.matrix.shape[0] for group in self.groups[part]]:
                for span, picked, known in zip(self.spans[part], self.picked[part], guessed, strict=True):
                    on_rows[span] = known[picked]
        if len(guess.on_sums) == len(on_sums):
            on_sums[:] = guess.on_sums
        on_rows[self.hinges.rows] *= self.hinges.by_row(self.hinges.costs(on_sums))
        return on_rows, on_sums

    def argument(self, term: Smooth, point: Point) -> Vector:
        return point.rows[self.stack.rows_of(term.matrix)] + term.offset

    def smooth_sums(self, point: Point, *, exact: bool = False) -> Vector:
        """Each sum without its hinges."""
        values = self.constants + self.costs @ point.v
        for owner, term in self.smooth:
            measure = term.function.exact if exact else term.function.value
            values[owner] += term.weight * measure(self.argument(term, point))
        x = point.v[: self.columns]
        for owner, quadratic in self.quadratics:
            values[owner] += x @ (quadratic.matrix @ x) / 2
        for owner, rounded in self.rounded:
            values[owner] += rounded.value(x, exact=exact)
        return values

    def refine(self, point: Point) -> None:
        self.smooth = [
            (owner, replace(term, function=term.function.refined(self.argument(term, point))))
            for owner, term in self.smooth
        ]

    def expand(self, point: Point, *, first: int = 0) -> "Expansion":
        """Only the sums from the `first` on have their smooth terms' gradients."""
        gradients = self.costs.copy()
        on_rows: dict[int, Vector] = {}
        curvatures = []
        for owner, term in (each for each in self.smooth if each[0] >= first):
            rows = self.stack.rows_of(term.matrix)
            slope, second, coupling, direction = term.function.derivatives(self.argument(term, point))
            on_rows.setdefault(owner, np.zeros(self.stack.rows))[rows] += term.weight * slope
            curvatures.append(Curvature(owner, rows, term.weight * second, term.weight * coupling, direction))
        for owner, values in on_rows.items():
            gradients[owner, : self.columns] += self.stack.transposed_times(values)
        for owner, quadratic in self.quadratics:
            gradients[owner, : self.columns] += quadratic.matrix @ point.v[: self.columns]
        for owner, rounded in self.rounded:
            gradients[owner, : self.columns] += rounded.gradient(point.v[: self.columns])
        return Expansion(self.smooth_sums(point), gradients, curvatures, self.inequalities(point))


@dataclass(frozen=True, eq=False)
class Curvature:
    """A smooth term's Hessian in its rows, as in `Derivatives`, and the sum that it belongs to."""

    owner: int
    rows: slice
    diagonal: Vector
    coupling: float
    direction: Vector | None


@dataclass(frozen=True, eq=False)
class Expansion:
    """The problem to second order at one point."""

    sums: Vector  # without their hinges
    gradients: Dense  # one row per sum
    curvatures: list[Curvature]
    inequalities: Vector


def _not_waived(limit: Rows) -> Indices:
    return np.arange(limit.matrix.shape[0]) if limit.waived is None else np.flatnonzero(~limit.waived)


def _owned(sums: Sequence[Sequence[Term]], kind: type[T]) -> Iterator[tuple[int, T]]:
    return ((owner, term) for owner, terms in enumerate(sums) for term in terms if isinstance(term, kind))
