"""Scaling a finished plan to its protocol's `normalize`."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from rtplugin.delivery.linac import LEAST_SCALE
from rtplugin.methods.task import Outcome, Task
from rtplugin.metrics.dose import Distribution
from rtplugin.results.delivery import Delivery
from rtplugin_converters.errors import InputError

MOST_SCALE, INSIDE = 100.0, 1e-9  # either way; and above the level, so that a volume at it is counted


def normalised(
    task: Task, outcome: Outcome, delivery: Delivery | None
) -> tuple[Task, Outcome, Delivery | None]:
    """`task` has the final dose of the outcome. Only the new course is scaled, and no background."""
    region = next((each for each in task.regions if each.request.normalize), None)
    if not (region and (asked := region.request.normalize) and outcome.solution.feasible):
        return task, outcome, delivery
    dose, x = region.rows.at(outcome.solution.x), outcome.solution.x
    earlier_gy, point = dose.others.background_gy, asked.metric.on_histogram(asked.bound, dose.volume_cc)

    def excess_gy(factor: float) -> float:
        scaled = Distribution(factor * (dose.dose_gy - earlier_gy) + earlier_gy, dose.volumes_cc)
        is_volume = point and asked.metric.unit != "Gy"
        value_gy = (
            scaled.lowest_in_hottest(point[1] * dose.volume_cc)
            if point and is_volume
            else asked.metric.value(scaled)
        )
        return value_gy - asked.level * (1 + INSIDE)

    cause = f'{task.protocol.source}: the plan cannot be scaled to "{asked.text}" in {region.label}'
    if not excess_gy(1 / MOST_SCALE) < 0 < excess_gy(MOST_SCALE) or (point and point[1] > 1):
        raise InputError(f"{cause}, whatever its factor. Check the dose and the volume.")
    factor = float(brentq(excess_gy, 1 / MOST_SCALE, MOST_SCALE, xtol=1e-14))
    if delivery and factor < LEAST_SCALE:
        raise InputError(
            f"{cause}: {factor:.3g} times its MU may be too few for a linac. Make that dose a goal too."
        )
    if task.model.offset_gy is not None:
        task = task.with_offset(factor * task.model.offset_gy)
    remark = (
        f"The plan was then scaled by {factor:.5g}, to {region.label} {asked.text}. Goals and limits are "
        "judged after that, and the objective and gap are those before."
    )
    outcome = replace(
        outcome,
        solution=replace(outcome.solution, x=factor * x),
        remark=f"{outcome.remark} {remark}".strip(),
        details={**outcome.details, "normalization": factor},
    )
    delivery = delivery and _scaled(delivery, factor)
    setup = task.protocol.delivery
    if delivery and setup:
        caps = {"max_mu": (delivery.mu, setup.max_mu), "max_seconds": (delivery.seconds, setup.max_seconds)}
        task.warnings.extend(
            f"The scaled plan passes {key} = {most:g}."
            for key, (own, most) in caps.items()
            if most and own > most
        )
    return task, outcome.judged_on(task), delivery


def _scaled(delivery: Delivery, factor: float) -> Delivery:
    """With fewer MU the dose rate falls too, so that no leaf has to move faster."""
    beams, seconds = [], []
    for beam, before in zip(delivery.beams, delivery.beam_seconds, strict=True):
        points = beam.points
        assert points
        rate = points.mu_per_minute
        if factor < 1 and points.is_dynamic and not delivery.has_arcs:
            rate = math.floor(factor * rate)
        beams.append(replace(beam, points=replace(points, mu=factor * points.mu, mu_per_minute=rate)))
        added = 60 * beam.mu * (factor / rate - 1 / points.mu_per_minute)
        seconds.append(before + (np.maximum(added, 0) if delivery.has_arcs else added))
    return replace(delivery, beams=tuple(beams), beam_seconds=tuple(map(float, seconds)))
