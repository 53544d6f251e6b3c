"""VMAT: the leaves at each control point of an arc, and the MU between them, are variables."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from rtplugin.delivery.field import Field
from rtplugin.delivery.step_and_shoot import OVERLAP
from rtplugin.delivery.technique import ABOVE_LEAST, Modulation, PullBack, capped
from rtplugin.protocol.requests import Arc
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import ControlPoints

POINT_DEG = 2.0  # at most, between control points
SAMPLES = np.array([1, 3, 5, 7]) / 8  # of each interval, at which the leaves are read
WINDOW, SWEEP_DEG, SWEEP_SPEED = 0.5, 24.0, 0.5  # at first: of the field's width, and of the leaves' speed


def gantry_angles(arc: Arc) -> Floats:
    """Of the control points, without a jump at 360."""
    count = math.ceil(abs(arc.turn_deg) / POINT_DEG - 1e-9) + 1
    return np.linspace(arc.start.gantry_deg, arc.start.gantry_deg + arc.turn_deg, count)


def _smoothing(count: int, ratio: float) -> Floats:
    """(I + c D'D)^-1, whose columns fall by at most `ratio` from each row to the next.

    So do its products with any positive values, which keep their sum and stay within their range.
    """
    differences = np.diff(np.eye(count), axis=0)
    return np.linalg.inv(np.eye(count) + ratio / (ratio - 1) ** 2 * differences.T @ differences)


class Rotation(Modulation):
    """Leaves follow the positions that are asked for, as fast as they may. The MU asked for are smoothed.

    `sectors` are the same field on the beamlets of some angles. `mixing` shares each point out among them.
    """

    def __init__(
        self,
        arc: Arc,
        sectors: Sequence[Field],
        mixing: Floats,
        interval_seconds: float,
        most_mu: float,
    ) -> None:
        self.field, self.sectors, self.gantry_deg = sectors[0], sectors, gantry_angles(arc)
        machine, (first_mm, *_, last_mm) = self.field.machine, self.field.x_edges_mm
        points, strips = self.shape = len(self.gantry_deg), len(self.field.may_open)
        self.step_mm, self.most_mu = 0.995 * machine.leaf_mm_per_second * interval_seconds, most_mu
        self.gap_mm, self.last_mm = machine.least_opening_mm, last_mm - machine.least_opening_mm
        times = (np.arange(points - 1)[:, None] + SAMPLES).ravel()
        self._between = sparse.csr_array((1 - np.abs(times[:, None] - np.arange(points))).clip(0))
        self._mixing, self._point_of_sample = sparse.csr_array(mixing), times.round().astype(int)
        self.least_mu = ABOVE_LEAST * machine.least_mu_per_deg * abs(arc.turn_deg) / (points - 1)
        self._smoothing = _smoothing(points - 1, machine.mu_per_deg_ratio)

        # A window sweeps to and fro, so that each part of the field can get more or less.
        room_mm = self.last_mm - first_mm
        sweep = max(SWEEP_DEG / POINT_DEG, (1 - WINDOW) * room_mm / (SWEEP_SPEED * self.step_mm))
        phases = np.abs((np.arange(points) / sweep + 1) % 2 - 1)[:: 1 if arc.turn_deg > 0 else -1]
        passed = (1 - WINDOW) * np.repeat(phases if arc.turn_deg > 0 else 1 - phases, strips)
        top_mu = interval_seconds * machine.mu_per_minute / 60
        counts = [points * strips, points * strips, points - 1]
        self.start = np.concatenate([first_mm + passed * room_mm, WINDOW / (1 - passed), np.ones(points - 1)])
        self.lower = np.repeat([first_mm, 0.0, self.least_mu], counts)
        self.upper = np.repeat([self.last_mm, 1.0, top_mu], counts)
        self.start = self.dimmed(self.start.clip(self.lower, self.upper), 1.0)

    def fluence_matrix(self, columns: int) -> sparse.csr_array:
        return sparse.hstack([sector.fluence_matrix(columns) for sector in self.sectors], format="csr")

    def by_point(self, points: ControlPoints) -> Floats:
        """`Field.opened` for each control point, from halfway since the last to halfway to the next."""
        halves = sparse.csr_array(
            (1 - np.abs(np.arange(2 * len(points.mu) - 1)[:, None] / 2 - np.arange(len(points.mu)))).clip(0)
        )
        leaves_mm = (halves @ points.leaves_mm.reshape(len(points.mu), -1)).reshape(
            -1, *points.leaves_mm.shape[1:]
        )
        opened = self.field.opened(replace(points, mu=halves @ points.mu, leaves_mm=leaves_mm))
        return np.pad(opened, ((1, 1), (0, 0))).reshape(len(points.mu), 2, -1).sum(axis=1)

    def delivered(self, points: ControlPoints) -> Floats:
        return (self._mixing @ self.by_point(points)).ravel()

    def opened(self, values: Floats) -> tuple[Floats, PullBack]:
        left_mm, shares, asked_mu = self._split(values)
        capped_mu, pull_mu = capped(asked_mu, self.least_mu, self.most_mu)
        mu, (leaves_mm, follows) = self._smoothing @ capped_mu, self._leaves_mm(values)
        points, (strips, cells), cell_mm = self.shape[0], self.field.may_open.shape, self.field.cell_mm
        places = (self._between @ leaves_mm.reshape(len(leaves_mm), -1) - self.field.x_edges_mm[0]) / cell_mm
        cell = places.astype(int).clip(0, cells - 1)
        edge = (self._point_of_sample[:, None] * strips + np.tile(np.arange(strips), 2)) * (cells + 1) + cell
        part, signs = places - cell, np.repeat([-1.0, 1.0], strips)
        sample_mu = np.repeat(mu, len(SAMPLES)) / len(SAMPLES)
        signed_mu, size = sample_mu[:, None] * signs, points * strips * (cells + 1)
        on_edges = np.bincount(edge.ravel(), (signed_mu * (1 - part)).ravel(), size)
        on_edges += np.bincount(edge.ravel() + 1, (signed_mu * part).ravel(), size)
        open_mu = -on_edges.reshape(-1, cells + 1).cumsum(axis=1)[:, :-1].reshape(points, -1)

        def pull(gradient: Floats) -> Floats:
            by_point = self._mixing.T @ gradient.reshape(len(self.sectors), -1)
            sums = np.pad(by_point[:, :-1].reshape(-1, cells).cumsum(axis=1), ((0, 0), (1, 0))).ravel()
            slopes = sums[edge + 1] - sums[edge]
            on_samples = (sums[edge] + part * slopes) @ signs + by_point[self._point_of_sample, -1]
            on_mu = pull_mu(on_samples.reshape(-1, len(SAMPLES)).mean(axis=1) @ self._smoothing)
            on_leaves = (self._between.T @ (signed_mu * slopes / cell_mm)).reshape(leaves_mm.shape)
            for point in range(len(on_leaves) - 1, 0, -1):
                on_leaves[point - 1] += (1 - follows[point]) * on_leaves[point]
            on_left, on_right = (on_leaves * follows).swapaxes(0, 1)
            on_values = on_left + on_right * (1 - shares), on_right * (self.last_mm - left_mm), on_mu
            return np.concatenate(on_values, axis=None)

        all_mu = np.bincount(self._point_of_sample, sample_mu)
        return (self._mixing @ np.column_stack([open_mu, all_mu])).ravel(), pull

    def curvatures(self, values: Floats, of_opened: Floats) -> Floats:
        left_mm, _, mu = self._split(values)
        of_cells, cell_mm = of_opened.reshape(len(self.sectors), -1)[:, :-1], self.field.cell_mm
        of_strips = of_cells.reshape(len(self.sectors), *self.field.may_open.shape).mean(axis=(0, 2))
        point_mu = (np.pad(self._smoothing @ mu, (0, 1), "edge") + mu.mean()) / 2
        of_leaves = (of_strips + of_cells.mean()) * (point_mu[:, None] / cell_mm) ** 2
        of_shares = of_leaves * np.maximum(self.last_mm - left_mm, cell_mm) ** 2
        of_mu = np.full(len(mu), OVERLAP * WINDOW * of_cells.sum(axis=1).mean())
        return np.concatenate([of_leaves, of_shares, of_mu], axis=None)

    def dimmed(self, values: Floats, factor: float) -> Floats:
        left_mm, shares, mu = self._split(values)
        return np.concatenate([left_mm, shares, factor * self._capped(mu)], axis=None).clip(
            self.lower, self.upper
        )

    def control_points(self, values: Floats) -> ControlPoints:
        mu = np.append(0.0, self._smoothing @ self._capped(self._split(values)[2])).cumsum()
        points = self.field.control_points(mu, self._leaves_mm(values)[0], self.field.machine.mu_per_minute)
        return replace(points, is_dynamic=True, gantry_deg=self.gantry_deg)

    def _split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        count = 2 * math.prod(self.shape)
        left_mm, shares = values[:count].reshape(2, *self.shape)
        return left_mm, shares, values[count:]

    def _capped(self, asked_mu: Floats) -> Floats:
        return capped(asked_mu, self.least_mu, self.most_mu)[0]

    def _leaves_mm(self, values: Floats) -> tuple[Floats, Floats]:
        """By (point, bank, strip), with the slope of each in its asked position. No gap can shrink."""
        left_mm, shares, _ = self._split(values)
        leaves_mm = np.stack([left_mm, left_mm + self.gap_mm + shares * (self.last_mm - left_mm)], axis=1)
        for point in range(1, len(leaves_mm)):
            asked = (leaves_mm[point] - leaves_mm[point - 1]) / self.step_mm
            leaves_mm[point] = leaves_mm[point - 1] + self.step_mm * np.tanh(asked)
        return leaves_mm, 1 - (np.diff(leaves_mm, axis=0, prepend=leaves_mm[:1]) / self.step_mm) ** 2
