"""Step and shoot: segments are fitted to the fluence one by one; then their leaves and MU are variables."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from rtplugin.delivery.field import Field
from rtplugin.delivery.technique import (
    ABOVE_LEAST,
    Modulation,
    PullBack,
    capped,
    positive_gradients,
    shared,
    without_leakage,
)
from rtplugin.protocol.requests import DeliverySetup
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.treatment import ControlPoints

USUAL_SEGMENTS, MOST_SEGMENTS = 15, 100  # of a field
LEVELS = np.linspace(0.08, 0.9, 12)  # the MU that are tried, as shares of the most that is missing
FORBIDDEN = -1e9
MOVING_SHARE = 0.5  # of `max_seconds`
OVERLAP = 4.0  # cells give dose to the same voxels, so a segment's curvature exceeds the sum of theirs


class StepAndShoot:
    rounds, steps = 12, 30

    def __init__(self, fields: Sequence[Field], setup: DeliverySetup) -> None:
        """Each move between segments is allowed the time to cross the widest field."""
        self.fields, self.machine = fields, fields[0].machine
        self.seconds, self.most_mu = setup.max_seconds or math.inf, setup.max_mu or math.inf
        self.move_seconds = max(field.width_mm for field in fields) / self.machine.leaf_mm_per_second
        moves = (setup.max_segments or USUAL_SEGMENTS * len(fields)) - len(fields)
        self.moves = int(min(moves, MOVING_SHARE * self.seconds / self.move_seconds))
        self.open_mu = self._allowed_mu(self.moves)

    def modulations(self, wanted_mu: Sequence[Floats]) -> list[Modulation]:
        fits = [
            Fit(field, without_leakage(field, wanted, float(np.median(positive_gradients(wanted)))))
            for field, wanted in zip(self.fields, wanted_mu, strict=True)
        ]
        moves = 0
        while moves < self.moves and (best := max(fits, key=lambda fit: fit.gain)).gain:
            if min(sum(fit.mu.sum() for fit in fits), self.most_mu) > self._in_time_mu(moves + 1):
                break  # the time for another move would be taken from MU that the segments need
            best.add()
            moves += 1
        allowed_mu = shared([fit.mu.sum() for fit in fits], self._allowed_mu(moves), fits[0].least_mu)
        return [Segments(fit, most_mu) for fit, most_mu in zip(fits, allowed_mu, strict=True)]

    def _in_time_mu(self, moves: int) -> float:
        return (self.seconds - moves * self.move_seconds) * self.machine.mu_per_minute / 60

    def _allowed_mu(self, moves: int) -> float:
        return min(self.most_mu, self._in_time_mu(moves)) * (1 - 1e-7)


class Fit:
    """Segments of whole cells whose sum is near a fluence, by least squares."""

    def __init__(self, field: Field, fluence: Floats) -> None:
        self.field, self.fluence, self.least_mu = field, fluence, ABOVE_LEAST * field.machine.least_segment_mu
        self.ends, self.mu = np.zeros((0, 2, len(fluence)), int), np.zeros(0)  # by (segment, bank, strip)
        self._propose()
        self.add()

    def add(self) -> None:
        self.ends, self.mu = np.append(self.ends, [self._ends], axis=0), np.append(self.mu, self._mu)
        missing = self._missing()
        for index, mu in enumerate(self.mu):
            missing += mu * self._is_open(self.ends[index])
            self.ends[index] = self._best_openings(missing, mu)[0]
            missing -= mu * self._is_open(self.ends[index])
        shapes = self._is_open(self.ends).reshape(len(self.mu), -1).T
        self.mu = optimize.nnls(shapes, self.fluence.ravel(), maxiter=100 * len(self.mu))[0]
        self._propose()

    def _propose(self) -> None:
        missing = self._missing()
        levels_mu = np.maximum(LEVELS * missing.max(), self.least_mu)
        ends, gains = self._best_openings(missing, levels_mu[:, None, None])
        self._ends, self._mu = ends[gains.argmax()], levels_mu[gains.argmax()]
        self.gain = gains.max() * self.field.cell_mm**2 * (len(self.mu) < MOST_SEGMENTS)

    def _missing(self) -> Floats:
        return self.fluence - np.tensordot(self.mu, self._is_open(self.ends), 1)

    def _is_open(self, ends: Integers) -> Floats:
        cells = np.arange(self.fluence.shape[1])
        return 1.0 * ((ends[..., 0, :, None] <= cells) & (cells < ends[..., 1, :, None]))

    def _best_openings(self, missing: Floats, mu: Floats | float) -> tuple[Integers, Floats]:
        """In each strip, the run of cells that lowers the squares most, or the best place to stay shut."""
        gains = np.where(self.field.may_open, mu * (2 * missing - mu), FORBIDDEN)
        sums = np.insert(gains.cumsum(axis=-1), 0, 0, axis=-1)
        rises = sums - np.minimum.accumulate(sums, axis=-1)
        right = rises.argmax(axis=-1)
        left = np.where(np.arange(sums.shape[-1]) <= right[..., None], sums, np.inf).argmin(axis=-1)
        shut = gains.argmax(axis=-1)[..., None, :]
        ends = np.where((right > left)[..., None, :], np.stack([left, right], axis=-2), shut)
        return ends, rises.max(axis=-1).sum(axis=-1)


class Segments(Modulation):
    """The variables: each left leaf's position, the share of its room that the right one opens, the MU."""

    def __init__(self, fit: Fit, most_mu: float) -> None:
        self.field = field = fit.field
        self.least_mu, self.most_mu = fit.least_mu, most_mu
        count = min((fit.mu >= self.least_mu).sum(), most_mu / self.least_mu)
        kept = np.sort(np.argsort(-fit.mu)[: max(int(count), 1)])
        ends, mu = fit.ends[kept], np.maximum(fit.mu[kept], self.least_mu)
        order = np.argsort(ends.mean(axis=(1, 2)), kind="stable")  # from left to right, for short moves
        ends, mu, edges_mm = ends[order], mu[order], field.x_edges_mm
        # A leaf stays within the run of known cells that it starts in.
        cells, is_unknown, starts = np.arange(len(edges_mm) - 1), ~field.may_open, ends[:, 0, :, None]
        low_mm = edges_mm[np.where(is_unknown & (cells < starts), cells + 1, 0).max(axis=-1)]
        high_mm = edges_mm[np.where(is_unknown & (cells > starts), cells, len(cells)).min(axis=-1)]
        self.gap_mm = field.machine.least_opening_mm
        self.last_mm = np.maximum(high_mm - self.gap_mm, edges_mm[0])
        low_mm = np.minimum(low_mm, self.last_mm)
        left_mm = np.minimum(edges_mm[ends[:, 0]], self.last_mm)
        shares = (edges_mm[ends[:, 1]] - self.gap_mm - left_mm) / np.maximum(self.last_mm - left_mm, 1e-9)
        self.start = _joined(left_mm, shares.clip(0, 1), mu)
        self.lower = _joined(low_mm, 0 * shares, np.full(len(mu), self.least_mu))
        self.upper = _joined(self.last_mm, np.ones(shares.shape), np.full(len(mu), np.inf))

    def opened(self, values: Floats) -> tuple[Floats, PullBack]:
        left_mm, shares, asked_mu = self._split(values)
        (mu, pull_mu), places = capped(asked_mu, self.least_mu, self.most_mu), self._places(values)
        covers = self._covers(places)

        def pull(gradient: Floats) -> Floats:
            on_cells = gradient[:-1].reshape(covers.shape[1:])
            on_left, on_right = self._at(on_cells, places) * mu[:, None] / self.field.cell_mm
            on_mu = pull_mu(np.tensordot(covers, on_cells, 2) + gradient[-1])
            return _joined(on_right * (1 - shares) - on_left, on_right * (self.last_mm - left_mm), on_mu)

        return np.append(np.tensordot(mu, covers, 1), mu.sum()), pull

    def curvatures(self, values: Floats, of_opened: Floats) -> Floats:
        of_cells = of_opened[:-1].reshape(self.field.may_open.shape)
        left_mm, _, mu = self._split(values)
        places, cell_mm = self._places(values), self.field.cell_mm
        of_left, of_right = (self._at(of_cells, places) + of_cells.mean()) * (mu[:, None] / cell_mm) ** 2
        room_mm = np.maximum(self.last_mm - left_mm, cell_mm)
        return _joined(
            of_left, of_right * room_mm**2, OVERLAP * np.tensordot(self._covers(places), of_cells, 2)
        )

    def dimmed(self, values: Floats, factor: float) -> Floats:
        left_mm, shares, mu = self._split(values)
        return _joined(left_mm, shares, np.maximum(factor * self._mu(mu), self.least_mu))

    def control_points(self, values: Floats) -> ControlPoints:
        """Two for each segment, so that no MU are given while the leaves move."""
        mu = np.repeat(np.append(0.0, self._mu(self._split(values)[2]).cumsum()), 2)[1:-1]
        strips_mm = np.repeat(self._leaves_mm(values).swapaxes(0, 1), 2, axis=0)
        return self.field.control_points(mu, strips_mm, self.field.machine.mu_per_minute)

    def _split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        left_mm, shares = values[: 2 * self.last_mm.size].reshape(2, *self.last_mm.shape)
        return left_mm, shares, values[2 * self.last_mm.size :]

    def _mu(self, asked_mu: Floats) -> Floats:
        return capped(asked_mu, self.least_mu, self.most_mu)[0]

    def _leaves_mm(self, values: Floats) -> Floats:
        """By (bank, segment, strip)."""
        left_mm, shares, _ = self._split(values)
        return np.array([left_mm, left_mm + self.gap_mm + shares * (self.last_mm - left_mm)])

    def _places(self, values: Floats) -> Floats:
        return (self._leaves_mm(values) - self.field.x_edges_mm[0]) / self.field.cell_mm

    def _covers(self, places: Floats) -> Floats:
        """The open share by (segment, strip, cell)."""
        left, right = (places[..., None] - np.arange(self.field.may_open.shape[1])).clip(0, 1)
        return right - left

    @staticmethod
    def _at(of_cells: Floats, places: Floats) -> Floats:
        strips, cells = of_cells.shape
        return of_cells[np.arange(strips), places.astype(int).clip(0, cells - 1)]


def _joined(*parts: Floats) -> Floats:
    return np.concatenate(parts, axis=None)
