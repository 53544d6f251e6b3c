"""A case and a protocol to a surface, by one weighted solve after another (Craft et al. 2006)."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral, Real

import numpy as np

from rtplugin.methods.conflicts import find_conflicts
from rtplugin.methods.correction import Correction, corrected
from rtplugin.methods.explanation import explain
from rtplugin.methods.goals.safeguards import dose_ceilings
from rtplugin.methods.task import Outcome, Task
from rtplugin.model.criteria import Cost
from rtplugin.pareto.sandwich import LEAST_WEIGHT, Sandwich
from rtplugin.pareto.surface import Surface
from rtplugin.planning.preparation import Preparation, settings_of
from rtplugin.protocol import Protocol, ProtocolLike, as_protocol
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.identity import study_sha256
from rtplugin_solver.problem import Estimate, Linear

FEWEST, MOST = 2, 8  # objectives
USUAL_ERROR, PLANS_PER_OBJECTIVE = 0.05, 15
TOLERANCE, SOLVES_SHARE = 1e-3, 0.2  # each solve's gap, as a share of the ranges, or of the error asked for
ANCHOR_WEIGHT = 0.03  # of the other objectives, beside one alone: with less, a corrected dose runs wild
LIFT = 2.0  # ranges added to a sum: the solver's first steps refine it relative to its size, so less far


class NoPlanError(InputError):
    """The input is sound, but a solve found no optimum."""


def pareto_surface(
    case: Case,
    protocol: ProtocolLike,
    *,
    plans: int | None = None,
    error: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: Callable[[int, float, float], None] | None = None,
) -> Surface:
    """Trade the protocol's `objectives` off, under its `limits`. Its goals are only checked.

    It ends after so many `plans`, or once the proved `error` is reached, as a share of each objective's
    range; with neither, at 5 %. `progress` is told the plans so far, the seconds and the error.
    Raises `InputError` for bad input, and if the limits leave no plan.
    """
    asked = trade_off(as_protocol(protocol))
    asked.refuse(("background", "reference", "normalize"), "a Pareto surface")
    if not (isinstance(plans, Integral | None) and isinstance(error, Real | None)):
        raise TypeError("plans must be a whole number, and error a number.")
    if error is not None and not 0 < error < 1:
        raise InputError(f"The error is {error}. Give a share above 0 and below 1, such as 0.05.")
    enough = error or (USUAL_ERROR if plans is None else TOLERANCE / SOLVES_SHARE)
    task = Preparation(case).task(
        asked, settings_of(SOLVES_SHARE * min(enough, USUAL_ERROR), time_limit, threads)
    )
    if "safeguards" not in asked.to_dict() and not asked.safeguards:
        task = replace(
            task, criteria=[*task.criteria, *dose_ceilings(task.model, task.regions, task.warnings)]
        )
    count = _require_count(len(task.costs), asked)
    if plans is not None and plans < count:
        raise InputError(f"{count} objectives need at least as many plans, not {plans}.")
    search, most = Search(task), plans or PLANS_PER_OBJECTIVE * count

    def tell(gap: float) -> None:
        if progress:
            progress(len(search.fluences), task.seconds, gap)

    search.add(np.array([cost.weight for cost in task.costs]), is_needed=True)
    sizes = np.abs(search.sandwich.best)
    sizes = np.maximum(sizes, 1e-2 * sizes.max()) if sizes.any() else np.ones(count)
    least = ANCHOR_WEIGHT if search.task.influence.final else LEAST_WEIGHT
    for own in np.eye(count):
        tell(np.inf)
        search.add(np.maximum(own, least) / sizes, is_needed=True)
    if most == count:  # the first plan has only set the scale
        del search.sandwich.values[0], search.fluences[0]
    gap, weights, shares = search.sandwich.widest_gap()
    while gap > enough and len(search.fluences) < most and not task.is_out_of_time:
        tell(gap)
        if not search.add(weights, shares):
            break
        gap, weights, shares = search.sandwich.widest_gap()
    found = f"{len(search.fluences)} of {plans} plans" if plans else f"{len(search.fluences)} plans"
    if task.is_out_of_time:
        task.warnings.append(f"The time limit stopped the search after {found}. Allow more time.")
    elif gap > enough and len(search.fluences) < most:
        task.warnings.append(f"The search ended after {found}, as the next solve found no optimum.")
    elif gap > enough and plans is None:
        task.warnings.append(f"An error of {enough:.1%} was not reached. Allow more plans.")
    fluences = np.array(search.fluences)
    return Surface(case, task, search.sandwich, fluences, gap, task.seconds, study_sha256(case))


def trade_off(protocol: Protocol) -> Protocol:
    """Under the method `weighted`. Needs no case, so call it before reading one."""
    _require_count(sum(len(request.objectives) for request in protocol.structures), protocol)
    if protocol.delivery:
        raise InputError(f"{protocol.source}: a surface mixes ideal fluences. Remove [delivery].")
    fluence = protocol.fluence
    if fluence.cost or fluence.smoothness or fluence.spg_cost or protocol.super_pixels:
        raise InputError(
            f"{protocol.source}: a surface trades only `objectives` off. Remove `super_pixels`, and `cost`, "
            "`smoothness` and `spg_cost` under [fluence]; `max_roughness` or `max_spg` can take their place."
        )
    if protocol.method == "weighted":
        return protocol.plannable()
    values = protocol.to_dict()
    if "method" in values or protocol.method != "slpm":  # which a `dose` or a `priority` would have chosen
        raise InputError(
            f"{protocol.source}: a surface trades only `objectives` off. "
            "Remove `method`, `dose` and `priority`."
        )
    return replace(as_protocol(values | {"method": "weighted"}), source=protocol.source).plannable()


def _require_count(count: int, protocol: Protocol) -> int:
    if not FEWEST <= count <= MOST:
        raise InputError(
            f"{protocol.source}: a Pareto surface needs from two to eight objectives, and there are {count}. "
            'Write each as in objectives = [{ minimize = "Dmean" }].'
        )
    return count


class Search:
    def __init__(self, task: Task) -> None:
        self.task, self.sandwich = task, Sandwich()
        self.fluences: list[Floats] = []
        self._corrections: list[Correction] = []
        self._solved: list[tuple[Estimate, Floats, Floats]] = []  # with its values and its weights

    def add(self, weights: Floats, shares: Floats | None = None, *, is_needed: bool = False) -> bool:
        """Solve for these weights, from that mix or else the best plan. Returns whether that worked."""
        task, sandwich = self.task, self.sandwich
        is_scaled = len(sandwich.values) > len(weights)
        weights = weights / (weights @ sandwich.ranges if is_scaled else 1.0)
        if is_scaled:  # a smaller weight could not narrow the gap, and would only let the fluence run wild
            weights = np.maximum(weights, task.settings.tolerance / sandwich.ranges)
        # Without the best values, and with a sum of 1 over the ranges, the gap is a share of those.
        offset, size = (float(weights @ sandwich.best) - LIFT, 1 + LIFT) if is_scaled else (0.0, 1.0)
        negligible = size if self._solved else 1e-3

        def solved(own: Task) -> Outcome:
            problem = own.problem([Linear(constant=-offset)], negligible=negligible)
            solution = own.solve(problem, task.settings.tolerance / size)
            if problem.start and solution.status in ("unbounded", "infeasible"):  # a far start can mislead
                solution = own.solve(replace(problem, start=None), task.settings.tolerance / size)
            return Outcome(solution)

        costs = [
            Cost(cost.structure, replace(cost.asked, weight=float(weight)), cost.rows)
            for cost, weight in zip(task.costs, weights, strict=True)
        ]
        start, known = self._start(weights, shares) if self._solved else (task.start, None)
        final, outcome, correction = corrected(
            replace(task, criteria=[*costs, *task.constraints], start=start), solved, known
        )
        solution = proof = outcome.solution
        if solution.status == "locally_optimal" and outcome.correction:  # a trust region bounds nothing
            proof = solved(replace(final, start=solution.estimate)).solution
        if not (proof.status == "optimal" or (proof.feasible and size * proof.gap < USUAL_ERROR)):
            conflicts = find_conflicts(final, final.constraints) if solution.status == "infeasible" else ()
            if is_needed:
                why = explain(task, solution, conflicts).replace(" This is the best plan found.", "")
                if solution.status == "stalled" and any(cost.sign < 0 for cost in task.costs):
                    why += " Or nothing holds a maximised dose down: then add an upper limit, such as a Dmax."
                raise NoPlanError(f"{task.protocol.source}: there is no surface. {why}")
            return False
        least = proof.objective - proof.gap * max(abs(proof.objective), negligible)
        sandwich.values.append(np.array([cost.sign * cost.value(solution.x) for cost in final.costs]))
        sandwich.planes.append((weights, min(least + offset, float(weights @ sandwich.values[-1]))))
        self._corrections.append(correction)
        self.fluences.append(solution.x / task.repeats)
        self._solved.append((solution.estimate or Estimate(solution.x), sandwich.values[-1], weights))
        return True

    def _start(self, weights: Floats, shares: Floats | None) -> tuple[Estimate, Correction]:
        """The mix of the earlier solves, with their multipliers in the scale of these weights."""
        earlier, values, earlier_weights = zip(*self._solved, strict=True)
        if shares is None:
            shares = np.eye(len(earlier))[np.argmin(values @ weights)]
        sizes = np.abs(values)
        sums = (sizes * earlier_weights).sum(axis=1)
        factors = shares * (sizes @ weights) / np.where(sums > 0, sums, 1.0)
        estimate = Estimate(
            shares @ [each.x for each in earlier],
            (shares @ [each.scalars for each in earlier]).tolist(),
            [factors @ rows for rows in zip(*(each.on_rows for each in earlier), strict=False)],
            [factors @ sums for sums in zip(*(each.on_sums for each in earlier), strict=False)],
        )
        offsets = [
            share * each.offset_gy
            for share, each in zip(shares, self._corrections, strict=True)
            if each.offset_gy is not None
        ]
        return estimate, replace(
            self._corrections[-1], offset_gy=np.sum(offsets, axis=0) if offsets else None
        )
