"""A beam's beamlets behind a machine's leaves, and the fluence that leaves let through."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rtplugin.machine.machine import Machine
from rtplugin.metrics.complexity import LeafRows, leaf_rows
from rtplugin_converters.case import Beam
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_converters.treatment import ControlPoints, TreatmentBeam

SAME_MM, DECIMALS = 0.02, 3  # the second is of a leaf's position in mm


@dataclass(frozen=True, eq=False)
class Field:
    """The rectangle that the leaves work in, as strips of cells.

    A strip is a row of beamlets with the leaf pairs that cover it, or a pair with the rows that it covers. A
    cell is a beamlet wide. The beam may have beamlets beside the rectangle, which only get leakage.
    """

    beam: Beam
    rows: LeafRows
    machine: Machine

    @property
    def cell_mm(self) -> float:
        assert self.beam.beamlet_mm
        return self.beam.beamlet_mm

    @cached_property
    def x_edges_mm(self) -> Floats:
        return self._edges_mm(self.rows.x_mm)

    @cached_property
    def y_edges_mm(self) -> Floats:
        return self._edges_mm(self.rows.y_mm)

    @property
    def width_mm(self) -> float:
        return float(np.ptp(self.x_edges_mm))

    @cached_property
    def strip_of_row(self) -> Integers:
        return np.searchsorted(self._cuts_mm, self.rows.y_mm)

    @cached_property
    def pairs(self) -> Integers:
        """Those that cover the rectangle."""
        ends_mm, (low_mm, *_, high_mm) = self.machine.boundaries_mm, self.y_edges_mm
        return np.flatnonzero((ends_mm[1:] > low_mm + SAME_MM) & (ends_mm[:-1] < high_mm - SAME_MM))

    @cached_property
    def strip_of_pair(self) -> Integers:
        return np.searchsorted(self._cuts_mm, self.machine.boundaries_mm[self.pairs] + 2 * SAME_MM)

    @cached_property
    def may_open(self) -> NDArray[np.bool_]:
        """By (strip, cell): whether the matrix knows the dose."""
        return self.by_strip((self.rows.columns_yx < 0).astype(float)) == 0

    def by_strip(self, values_yx: Floats) -> Floats:
        """The mean over each strip's rows."""
        _, firsts, counts = np.unique(self.strip_of_row, return_index=True, return_counts=True)
        return np.add.reduceat(values_yx, firsts) / counts[:, None]

    def fluence_matrix(self, columns: int) -> sparse.csr_array:
        """From the MU for which each cell is open, then the field's MU, to the MU of each beamlet."""
        y, x = np.nonzero(self.rows.columns_yx >= 0)
        own, through = self.beam.columns, self.machine.transmission
        cells = np.ravel_multi_index((self.strip_of_row[y], x), self.may_open.shape)
        values = np.repeat([1 - through, through], [len(y), len(own)])
        places = np.append(self.rows.columns_yx[y, x], own), np.pad(cells, (0, len(own)))
        places[1][len(y) :] = self.may_open.size
        return sparse.csr_array((values, places), (columns, self.may_open.size + 1))

    def control_points(self, mu: Floats, strips_mm: Floats, mu_per_minute: float) -> ControlPoints:
        """From the beam's edges by (point, bank, strip). The other pairs are parked at the -X edge."""
        strips_mm = strips_mm - self._tips_mm
        machine, left_mm = self.machine, strips_mm[:, 0].round(DECIMALS)
        right_mm = np.maximum(strips_mm[:, 1], left_mm + machine.least_gap_mm).round(DECIMALS)
        parked_mm = (self.x_edges_mm[0] + np.array([[0.0], [machine.parked_gap_mm]])).round(DECIMALS)
        leaves_mm = np.full((len(mu), 2, len(machine.boundaries_mm) - 1), parked_mm)
        leaves_mm[..., self.pairs] = np.stack([left_mm, right_mm], axis=1)[..., self.strip_of_pair]
        is_dynamic = bool(np.diff(leaves_mm, axis=0)[np.diff(mu) > 0].any())
        return ControlPoints(mu, leaves_mm, machine.boundaries_mm, mu_per_minute, machine.name, is_dynamic)

    def opened(self, points: ControlPoints) -> Floats:
        """By interval: the MU for which each cell is open, as an exact mean over its width; then all MU."""
        pairs = self.pairs[np.unique(self.strip_of_pair, return_index=True)[1]]
        passed = ((points.leaves_mm + self._tips_mm)[..., pairs, None] - self.x_edges_mm[:-1]) / self.cell_mm
        share = passed.clip(0, 1)
        integral, moves = share * (passed - share / 2), np.diff(passed, axis=0)
        mean = np.divide(np.diff(integral, axis=0), moves, out=share[:-1].copy(), where=np.abs(moves) > 1e-9)
        shares = np.pad((mean[:, 1] - mean[:, 0]).reshape(len(mean), -1), ((0, 0), (0, 1)), constant_values=1)
        return np.diff(points.mu)[:, None] * shares.clip(0)

    def seconds(self, points: ControlPoints) -> float:
        """Each interval lasts as long as its MU, its slowest leaf or the gantry needs."""
        travel_mm = np.abs(np.diff(points.leaves_mm, axis=0)).max(axis=(1, 2))
        beam_on = 60 * np.diff(points.mu) / points.mu_per_minute
        turn_deg = 0.0 if points.gantry_deg is None else np.abs(np.diff(points.gantry_deg))
        moving = np.maximum(
            travel_mm / self.machine.leaf_mm_per_second, turn_deg / self.machine.gantry_deg_per_second
        )
        return float(np.maximum(beam_on, moving).sum())

    def treatment_beam(self, points: ControlPoints) -> TreatmentBeam:
        beam, machine = self.beam, self.machine
        assert beam.gantry_deg is not None and beam.couch_deg is not None and beam.isocentre_mm
        place = beam.gantry_deg, beam.couch_deg, beam.isocentre_mm
        x_jaws_mm = _jaws_mm(self.x_edges_mm, machine.x_jaw_overtravel_mm) if machine.x_jaws else None
        jaws_mm = x_jaws_mm, _jaws_mm(self.y_edges_mm, machine.y_jaw_overtravel_mm)
        energy_mv, is_flattened = beam.energy_mv, beam.is_flattened
        if not (energy_mv or machine.generic or machine.beams[1:]):  # a given matrix can be of no other beam
            energy_mv, is_flattened = machine.beam().energy_mv, machine.beam().flattened
        return TreatmentBeam(*place, *jaws_mm, True, energy_mv, points, beam.collimator_deg, is_flattened)

    @property
    def _tips_mm(self) -> Floats:
        """By bank: from a leaf's position to the edge of the beam."""
        return self.machine.leaf_offset_mm * np.array([[-1.0], [1.0]])

    def _edges_mm(self, centres_mm: Floats) -> Floats:
        return (centres_mm[0] + self.cell_mm * (np.arange(len(centres_mm) + 1) - 0.5)).round(DECIMALS)

    @cached_property
    def _cuts_mm(self) -> Floats:
        """Between strips: the edges that rows and pairs have in common."""
        inner_mm = self.y_edges_mm[1:-1]
        return inner_mm[np.abs(inner_mm[:, None] - self.machine.boundaries_mm).min(axis=1) <= SAME_MM]


def fields_of(beam: Beam, machine: Machine, name: str, is_computed: bool) -> list[Field]:
    """One, or several side by side if it is wider than the leaves' span. `name` begins an error."""
    whole = Field(beam, leaf_rows(beam, name), machine)
    _require_reach(whole, name)
    cells, most = len(whole.rows.x_mm), max(int((machine.span_mm + SAME_MM) / whole.cell_mm), 1)
    fields = []
    for part in np.array_split(whole.rows.columns_yx, -(-cells // most), axis=1):
        if (is_own := np.isin(beam.columns, part)).any():
            assert beam.positions_mm is not None
            own = replace(beam, columns=beam.columns[is_own], positions_mm=beam.positions_mm[is_own])
            fields.append(Field(own, leaf_rows(own, name), machine))
            _require_fit(fields[-1], name, is_computed)
    return fields


def _jaws_mm(edges_mm: Floats, overtravel_mm: float) -> tuple[float, float]:
    """Where a jaw cannot reach the field's edge, the leaves shield the rest."""
    return min(edges_mm[0], overtravel_mm), max(edges_mm[-1], -overtravel_mm)


def _require_reach(field: Field, name: str) -> None:
    machine = field.machine
    for way, edges_mm, reach_mm in [
        ("along", field.x_edges_mm, machine.overtravel_mm),
        ("across", field.y_edges_mm, machine.boundaries_mm[-1]),
    ]:
        if (far_mm := np.abs(edges_mm).max()) > reach_mm + SAME_MM:
            raise InputError(
                f"{name} is too wide for {machine.name}: it reaches {far_mm:g} mm from the axis {way} the "
                f"leaves, and they {reach_mm:g} mm. Move the isocentre, or choose another `machine`."
            )


def _require_fit(field: Field, name: str, is_computed: bool) -> None:
    machine = field.machine
    if ((np.bincount(field.strip_of_row) > 1) & (np.bincount(field.strip_of_pair) > 1)).any():
        widths = " and ".join(f"{mm:g}" for mm in sorted({mm for _, mm in machine.leaves}))
        divisor = "Set `beamlet_mm` to a width that divides the distance of every leaf's edge from the axis"
        remedy = divisor if is_computed else "Compute the matrix on rows that do"
        raise InputError(
            f"{name} has beamlets of {field.cell_mm:g} mm whose edges, from {field.y_edges_mm[0]:g} mm, do "
            f"not fit the leaves of {machine.name}, of {widths} mm. {remedy}, or choose another `machine`."
        )
    if not machine.least_opening_mm < field.width_mm <= machine.span_mm + SAME_MM:
        raise InputError(
            f"{name} has a field {field.width_mm:g} mm wide, which the leaves of {machine.name} cannot form. "
            "Use another beamlet size."
        )
