"""Sliding window (Spirou and Chui 1994): both leaves of a pair sweep from -X to +X while the beam is on."""

import math
from collections.abc import Sequence

import numpy as np

from rtplugin.delivery.field import Field
from rtplugin.delivery.technique import Modulation, PullBack, positive_gradients, shared, without_leakage
from rtplugin.protocol.requests import DeliverySetup
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import ControlPoints

SPEED_USED = 0.995  # so that rounding a position cannot break the limit
POINTS_PER_CELL, FEWEST_POINTS, MOST_POINTS = 1.5, 20, 300  # the first while a leaf crosses at full speed
RATE_STEPS, NEARLY_BEST = 6, 0.8
TRAVEL_SHARE = 0.15  # of the open MU: if time is free, the rate falls, to half, until travel takes no more
# A quantile of the strips' positive gradients, and the first bound on them.
USUAL_STRIP, HEADROOM = 0.75, 1.15
ROUNDING, SHARPNESS = 0.15, 12  # of the kinks: at no change between cells, and at that bound


class SlidingWindow:
    rounds, steps = 12, 20

    def __init__(self, fields: Sequence[Field], setup: DeliverySetup) -> None:
        """A lower dose rate spends fewer MU on the leaves' travel, and more time."""
        self.fields, top = fields, fields[0].machine.mu_per_minute
        rates = [math.floor(top * step / RATE_STEPS) for step in range(RATE_STEPS, 0, -1)]
        left = {
            rate: min(setup.max_mu or math.inf, (setup.max_seconds or math.inf) * rate / 60)
            - sum(_travel_mu(field, rate) for field in fields)
            for rate in rates
        }
        best_mu = max(left.values())
        self.mu_per_minute = next((rate for rate in rates if left[rate] >= NEARLY_BEST * best_mu), rates[0])
        self.rates = [
            rate for rate in rates if top / 2 <= rate < self.mu_per_minute and not setup.max_seconds
        ]
        self.open_mu = left[self.mu_per_minute] * (1 - 1e-7)  # what is left for the positive gradients

    def modulations(self, wanted_mu: Sequence[Floats]) -> list[Modulation]:
        """A few rough strips would set the MU, and so the leakage, of a whole field. Their peaks are cut."""
        needs_mu = [float(np.quantile(positive_gradients(wanted), USUAL_STRIP)) for wanted in wanted_mu]
        for rate in self.rates:
            if sum(_travel_mu(field, self.mu_per_minute) for field in self.fields) > TRAVEL_SHARE * sum(
                needs_mu
            ):
                self.mu_per_minute = rate
        allowed_mu = shared(needs_mu, self.open_mu)
        return [
            Sweep(
                field, wanted, float(np.clip(need_mu, min(1, most_mu), most_mu)), most_mu, self.mu_per_minute
            )
            for field, wanted, need_mu, most_mu in zip(
                self.fields, wanted_mu, needs_mu, allowed_mu, strict=True
            )
        ]


class Sweep(Modulation):
    """The variables: each cell's fluence, then the sum of positive gradients that no strip may pass.

    A strip that nears this is scaled down, smoothly.
    """

    def __init__(
        self, field: Field, wanted: Floats, open_mu: float, most_mu: float, mu_per_minute: float
    ) -> None:
        self.field, self.mu_per_minute, self.travel_mu = (
            field,
            mu_per_minute,
            _travel_mu(field, mu_per_minute),
        )
        self.gap_mu = self.travel_mu * field.machine.least_opening_mm / field.width_mm  # passes a shut pair
        self.rounding_mu = ROUNDING * open_mu / wanted.shape[1]
        fluence = _without_peaks(without_leakage(field, wanted, open_mu + self.travel_mu), open_mu)
        self.lower = np.append(np.full(fluence.size, self.gap_mu), open_mu / 10)
        self.upper = np.append(np.where(field.may_open, np.inf, self.gap_mu), most_mu)
        self.start = np.append(fluence, min(HEADROOM * open_mu, most_mu)).clip(self.lower, self.upper)

    def opened(self, values: Floats) -> tuple[Floats, PullBack]:
        asked, open_mu = values[:-1].reshape(self.field.may_open.shape), values[-1]
        changes = np.diff(asked, prepend=0, append=0)
        sizes = np.hypot(changes, self.rounding_mu)
        needs_mu = sizes.sum(axis=1, keepdims=True) / 2 + 1e-12  # never below the true sum
        fullness = (needs_mu / open_mu) ** SHARPNESS
        factors = (1 + fullness) ** (-1 / SHARPNESS)

        def pull(gradient: Floats) -> Floats:
            on_cells = factors * gradient[:-1].reshape(asked.shape)
            on_scale = (on_cells * asked).sum(axis=1, keepdims=True) * fullness / (1 + fullness)
            on_cells += on_scale / needs_mu * np.diff(changes / sizes) / 2
            return np.append(on_cells, gradient[-1] + on_scale.sum() / open_mu)

        return np.append(factors * asked, open_mu + self.travel_mu), pull

    def curvatures(self, values: Floats, of_opened: Floats) -> Floats:
        """Each cell also moves the others of its strip, and the dose at points that may yet bind."""
        of_cells = of_opened[:-1]
        return np.append(of_cells + of_cells.mean(), of_cells @ (values[:-1] / values[-1]) ** 2)

    def dimmed(self, values: Floats, factor: float) -> Floats:
        return (factor * values).clip(self.lower, self.upper)

    def control_points(self, values: Floats) -> ControlPoints:
        """Before a cell, the trailing leaf waits for a rise in fluence, and the leading one for a fall."""
        field, fluence = self.field, self.opened(values)[0][:-1].reshape(self.field.may_open.shape)
        needs_mu, crossing_mu = positive_gradients(fluence), self.travel_mu / len(field.rows.x_mm)
        all_mu = needs_mu.max() + self.travel_mu
        count = int(np.clip(POINTS_PER_CELL * all_mu / crossing_mu, FEWEST_POINTS, MOST_POINTS))
        mu, changes = np.linspace(0, all_mu, count), np.diff(fluence, prepend=0, append=0)
        # A strip with MU to spare crosses slowly where it is wide open, which changes no fluence.
        room = (fluence - self.gap_mu).clip(0) + 1e-3
        spare_mu = (needs_mu.max() - needs_mu)[:, None] * room / room.sum(axis=1)[:, None]
        durations = np.zeros((2, len(fluence), 2 * len(field.x_edges_mm)))
        durations[..., 1::2] = np.clip([changes, -changes], 0, None)
        durations[..., 2::2] = crossing_mu + spare_mu
        stops_mm = np.repeat(field.x_edges_mm, 2)
        left_mm, right_mm = (
            np.transpose([np.interp(mu, times, stops_mm) for times in bank])
            for bank in durations.cumsum(axis=2)
        )
        left_mm = np.minimum(left_mm, stops_mm[-1] - field.machine.least_opening_mm)
        return field.control_points(mu, np.stack([left_mm, right_mm], axis=1), self.mu_per_minute)


def _travel_mu(field: Field, mu_per_minute: float) -> float:
    return mu_per_minute / 60 * field.width_mm / (SPEED_USED * field.machine.leaf_mm_per_second)


def _without_peaks(fluence: Floats, open_mu: float) -> Floats:
    """Each strip cut at the highest of some levels that keeps its positive gradients within `open_mu`."""
    cut = np.zeros_like(fluence)
    for share in np.geomspace(0.01, 1, 60):
        trial = np.minimum(fluence, share * fluence.max(axis=1, keepdims=True))
        cut = np.where(positive_gradients(trial)[:, None] <= open_mu, trial, cut)
    return cut
