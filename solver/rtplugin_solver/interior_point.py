"""Mehrotra's predictor-corrector method with Gondzio's centrality correctors, from any interior start."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rtplugin_solver import line_search
from rtplugin_solver.arrays import Vector
from rtplugin_solver.certificate import Certificate, Certifier
from rtplugin_solver.iterate import Iterate
from rtplugin_solver.kkt import KktSystem
from rtplugin_solver.newton import Newton, Shifts
from rtplugin_solver.path import Path
from rtplugin_solver.settings import Settings
from rtplugin_solver.standard_form import StandardForm
from rtplugin_solver.start import Sizes
from rtplugin_solver.working_set import WorkingSet

TO_BOUNDARY = 0.99
# What a solve may leave in the dual residual, as a share of the complementarity plus a part of that residual.
PREDICTOR_ERROR, CORRECTOR_ERROR, IMBALANCE_LEFT = 30.0, 0.5, 0.1
REGULARISATION = 0.1  # of the constraints, as a share of the feasibility tolerance
CORRECTORS, LONG_ENOUGH, WORTH_KEEPING = 8, 0.9, 1.02
HOPED_FACTOR, HOPED_GAIN, CENTRED = 1.3, 0.7, 10.0
RECENTRING = 0.3  # the least target of a plain step, as a share of the complementarity
WEIGHTS = (1.0, 0.7, 0.45, 0.25, 0.12, 1.5, 0.0)  # of a corrector


class InteriorPoint:
    def __init__(self, whole: StandardForm, sizes: Sizes, settings: Settings) -> None:
        self.certifier = Certifier(whole, sizes)
        self.path = Path(whole, sizes, self.certifier.unbounded_columns, settings)
        self.sizes = sizes
        self._regularisation = REGULARISATION * settings.feasibility * sizes.inequalities

    def steps(
        self, form: StandardForm, iterate: Iterate, shortcuts: bool
    ) -> Iterator[tuple[Newton, Certificate]]:
        """Judge the iterate, step, and so on without end."""
        kkt, working_set = (
            KktSystem(form.stack, len(self.sizes.inequalities), shortcuts),
            WorkingSet(self.sizes),
        )
        while True:
            form, iterate = working_set.widened(form, iterate)
            newton = Newton(form, iterate, self._regularisation[form.chosen])
            certificate = self.certifier.judge(newton)
            yield newton, certificate

            kkt.update(newton)
            direction, length = self._predictor_corrector(newton, kkt, certificate)
            primal, dual = iterate.steps(direction, TO_BOUNDARY)
            primal = line_search.backtrack(newton, direction, primal, length, self.sizes)
            if form.curved and line_search.Merit(newton, direction, iterate.mu).rejects(primal):
                direction, primal, dual = self._recentred(newton, kkt)
            iterate, self.path.last_step = iterate.moved(primal, dual, direction), min(primal, dual)

            iterate = replace(iterate, point=form.point(iterate.point.v))  # so that rounding cannot add up
            kkt.observe(direction, iterate.mu)
            if certificate.calls_for_refinement:
                form.refine(iterate.point)

    def _predictor_corrector(
        self, newton: Newton, kkt: KktSystem, certificate: Certificate
    ) -> tuple[Iterate, float]:
        iterate = newton.iterate
        levers, imbalance = self.path.imbalance(newton)
        allowed = PREDICTOR_ERROR * (iterate.mu + IMBALANCE_LEFT * imbalance) / levers
        predictor, _ = kkt.solve(np.zeros_like(iterate.slacks), allowed, Shifts())
        steps = iterate.steps(predictor)
        target = self.path.target(newton, iterate.moved(*steps, predictor).mu, imbalance, certificate)
        enough = self.path.enough(newton, certificate)
        target = max(target, min(enough, iterate.mu / 2))

        # A predictor that is soon blocked says little about a whole step, so its second order is damped.
        reach = min(steps)
        missed = (iterate.slacks + predictor.slacks) * (iterate.multipliers + predictor.multipliers)
        targets = target - np.sqrt(reach) * missed
        shifts = self.path.shifts(newton, target, line_search.bend(newton, predictor, reach)[1:] / reach)
        allowed = CORRECTOR_ERROR * (target + IMBALANCE_LEFT * imbalance) / levers
        return _centred(iterate, target, targets, lambda aims: kkt.solve(aims, allowed, shifts))

    def _recentred(self, newton: Newton, kkt: KktSystem) -> tuple[Iterate, float, float]:
        """A plain Newton step towards the central path, and its primal and dual lengths.

        Where a cost has little curvature, the predictor flies far, and its correctors lead uphill.
        """
        iterate, (levers, imbalance) = newton.iterate, self.path.imbalance(newton)
        target = float(np.clip(imbalance, RECENTRING * iterate.mu, iterate.mu))
        targets, shifts = np.full_like(iterate.slacks, target), self.path.shifts(newton, target, np.zeros(1))
        direction, _ = kkt.solve(targets, CORRECTOR_ERROR * target / levers, shifts)
        primal, dual = iterate.steps(direction, TO_BOUNDARY)
        return direction, line_search.Merit(newton, direction, target).least(primal), dual


def _centred(
    iterate: Iterate, target: float, targets: Vector, solve: Callable[[Vector], tuple[Iterate, float]]
) -> tuple[Iterate, float]:
    """Look ahead along the direction, and correct the pairs that would stray from the target there.

    Each correction gets the weight that allows the longest step (Colombo and Gondzio 2008).
    """
    plain, length = solve(targets)
    best, steps = plain, iterate.steps(plain)
    for _ in range(CORRECTORS):
        if min(steps) > LONG_ENOUGH:
            break
        primal, dual = (min(HOPED_FACTOR * step + HOPED_GAIN, 1.0) for step in steps)
        ahead = iterate.moved(primal, dual, best)
        products = ahead.slacks * ahead.multipliers
        strays = np.clip(products, target / CENTRED, target * CENTRED) - products
        corrected, its_length = solve(targets + np.maximum(strays, -CENTRED * target))
        correction = corrected.moved(-1, -1, plain)
        candidate = best.moved(
            _best_weight(iterate.slacks, best.slacks, correction.slacks),
            _best_weight(iterate.multipliers, best.multipliers, correction.multipliers),
            correction,
        )
        if np.prod(longer := iterate.steps(candidate)) < WORTH_KEEPING * np.prod(steps):
            break
        best, steps, length = candidate, longer, max(length, its_length)
    return best, length


def _best_weight(values: Vector, changes: Vector, correction: Vector) -> float:
    """The first of `WEIGHTS` for the correction with which the values stay positive the longest."""
    blocks = values + changes + max(WEIGHTS) * np.minimum(correction, 0) < 0
    rates = (changes[blocks] + np.outer(WEIGHTS, correction[blocks])) / values[blocks]
    return WEIGHTS[int(rates.min(axis=1, initial=-1).argmax())]
