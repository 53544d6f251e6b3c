"""Arcs, fitted to the ideal dose of fixed beams along them.

The steps interpolate between matrices at a few angles. What that misses of the final dose is fed back.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from rtplugin.delivery.field import Field, fields_of
from rtplugin.delivery.linac import Linac
from rtplugin.delivery.technique import ABOVE_LEAST, Modulated
from rtplugin.delivery.vmat import Rotation, gantry_angles
from rtplugin.dose_engine.final import DeliveredDose
from rtplugin.dose_engine.geometry import Geometry
from rtplugin.dose_engine.lattice import Lattice
from rtplugin.methods.task import Outcome, Task
from rtplugin.protocol.requests import Arc
from rtplugin.results.delivery import Delivery
from rtplugin_converters.errors import InputError
from rtplugin_converters.factored import Factored
from rtplugin_converters.geometry import Floats
from rtplugin_converters.part import named_inputs
from rtplugin_converters.treatment import ControlPoints

SECTOR_DEG, SHARING_SECTORS = 10.0, 5  # so many share one matrix of scatter
USUAL_SECONDS = 150.0  # for a full turn
WEIGHT_PER_GY = 4.0  # of the highest dose: the time that is not set allows the MU of so much open beam
NEARLY_ALL = 0.95  # of the MU that are allowed
ROUNDS, STEPS = 7, 40


class Arcs(Linac):
    def _lay_out(self) -> None:
        task, setup, source = self.task, self.setup, self.task.protocol.source
        if self.geometry is None:
            raise InputError(
                f"{source}: arcs need the dose at every angle, which the matrix in {named_inputs(task.case)} "
                "does not have. Leave it out, so that [beams] computes the dose."
            )
        self.engine, self.arcs = self.geometry.engine, self.geometry.engine.setup.arcs
        turn_deg = sum(abs(arc.turn_deg) for arc in self.arcs)
        least_mu = ABOVE_LEAST**2 * self.machine.least_mu_per_deg * turn_deg
        if (setup.max_mu or math.inf) < least_mu:
            raise InputError(
                f"{source}: the arcs need {math.ceil(least_mu)} MU, at the machine's least of "
                f"{self.machine.least_mu_per_deg:g} for each degree. Raise `max_mu`, or shorten them."
            )
        least_seconds = max(
            turn_deg / self.machine.gantry_deg_per_second, 60 * least_mu / self.machine.mu_per_minute
        )
        self.seconds = setup.max_seconds or max(USUAL_SECONDS * turn_deg / 360, least_seconds)
        if self.seconds < least_seconds:
            raise InputError(
                f"{source}: the gantry needs {least_seconds:.1f} s for the arcs. Raise `max_seconds`."
            )
        self.sectors = [[arc.at(angle) for angle in _sectors_deg(arc)] for arc in self.arcs]
        self.aims = list(dict.fromkeys(aim for own in self.sectors for aim in own))
        self._outline(self.geometry)
        if any(
            (task.protocol.fluence.max, task.protocol.fluence.max_roughness, task.protocol.fluence.max_spg)
        ):
            task.warnings.append("The bounds under [fluence] hold for the ideal dose, and not for the arcs.")

    @property
    def columns(self) -> int:
        raise InputError(
            f"{self.task.protocol.source}: an arc has no beamlet weights, so it takes no warm start."
        )

    def _outline(self, geometry: Geometry) -> None:
        """Each arc's field, and one lattice that holds them all."""
        fields, cell_mm = [self._field(number) for number in range(len(self.arcs))], self.engine.beamlet_mm
        x_mm = np.concatenate([field.rows.x_mm for field in fields])
        y_mm = np.concatenate([field.rows.y_mm for field in fields])
        if not self.machine.x_jaws:
            reach_mm = self.machine.boundaries_mm[-1]
            x_mm = np.append(
                x_mm, np.clip([*map(geometry.shadow_mm, self.task.case.beams)], -reach_mm, reach_mm)
            )
        low, high = np.rint(np.array([x_mm.min(), x_mm.max()]) / cell_mm).astype(int)
        corner_mm = np.array([low * cell_mm, y_mm.min()]) - cell_mm / 2
        self.lattice = Lattice(
            cell_mm, corner_mm, np.ones((round(np.ptp(y_mm) / cell_mm) + 1, high - low + 1), bool)
        )
        self.fields = [self._on_lattice(field) for field in fields]

    def _field(self, number: int) -> Field:
        """Round all that the arc sees. If that is too wide, an isocentre's arcs take its sides in turn."""
        views, cell_mm = map(self.engine.view, self.sectors[number]), self.engine.beamlet_mm
        seen_mm = np.vstack([self.engine.covering(view).positions_mm for view in views])
        x_mm, y_mm = (np.arange(axis.min(), axis.max() + cell_mm / 2, cell_mm) for axis in seen_mm.T)
        most = max(int(self.machine.span_mm / cell_mm), 1)
        isocentres = [arc.start.isocentre_mm for arc in self.arcs]
        if (spare := len(x_mm) - most) > 0:
            self.task.warnings.append(
                f"The targets are wider than the leaves' span of {self.machine.span_mm:g} mm, so arc "
                f"{number + 1} sees only a part of them at some angles."
            )
            if isocentres.count(own := isocentres[number]) > 1:
                skipped = spare * (isocentres[:number].count(own) % 2)
            else:
                skipped = np.clip(np.abs(x_mm).argmin() - most // 2, 0, spare)
            x_mm = x_mm[skipped : skipped + most]
        positions_mm = np.array([*product(y_mm, x_mm)])[:, ::-1]
        beam = replace(
            self.task.case.beams[0], columns=np.arange(len(positions_mm)), positions_mm=positions_mm
        )
        return fields_of(beam, self.machine, f"{self.task.protocol.source}: arc {number + 1}", True)[0]

    def _on_lattice(self, field: Field) -> Field:
        corner_mm = np.array([field.x_edges_mm[0], field.y_edges_mm[0]])
        before, below = np.rint((corner_mm - self.lattice.corner_mm) / field.cell_mm).astype(int)
        columns_yx = np.arange(len(self.lattice)).reshape(self.lattice.is_open_vu.shape)
        rows_yx = columns_yx[below : below + len(field.rows.y_mm)]
        own_yx = rows_yx[:, before : before + len(field.rows.x_mm)]
        beam = replace(field.beam, columns=(own_yx if self.machine.x_jaws else rows_yx).ravel())
        return Field(beam, replace(field.rows, columns_yx=own_yx), self.machine)

    def _fitted(self, outcome: Outcome) -> tuple[Task, Floats, Delivery]:
        assert self.geometry
        old, lattices = self.task, [self.lattice] * len(self.aims)
        task = self._task(
            self.geometry.irradiated(self.aims, old.settings.threads, lattices, self._scatter_of())
        )
        rows = task.model.dosed
        ideal_gy = old.influence.dose(outcome.solution.x)[rows]
        if not self.setup.max_seconds:
            needed_mu = WEIGHT_PER_GY * float(ideal_gy.max()) * self.mu_per_x
            self.seconds = max(self.seconds, 60 * needed_mu / self.machine.mu_per_minute)
        rotations = [self._rotation(number) for number in range(len(self.arcs))]
        plan = Modulated(rotations, task.columns, self.mu_per_x)
        is_high = ideal_gy >= ideal_gy.max() / 2
        first_gy = (task.model.packed @ plan.delivered(plan.values))[is_high]
        plan.values = plan.dimmed(plan.values, ideal_gy[is_high].sum() / first_gy.sum())

        beams = [
            replace(
                task.case.beams[self.aims.index(own[0])],
                gantry_deg=arc.start.gantry_deg,
                columns=np.array([number]),
                positions_mm=None,
            )
            for number, (arc, own) in enumerate(zip(self.arcs, self.sectors, strict=True))
        ]
        fields = [replace(field, beam=beam) for field, beam in zip(self.fields, beams, strict=True)]
        task, _, delivery = self._optimised(task, outcome, plan, fields, ROUNDS, STEPS)
        final = task.case.influence and task.case.influence.final
        assert isinstance(final, DeliveredDose)

        # Each arc is one column, which has a share of the whole dose by its MU.
        x = np.array([beam.mu for beam in delivery.beams]) / self.mu_per_x
        matrix = Factored.of(sparse.csr_array(np.outer(final.dose_gy, np.ones(len(x)) / x.sum())))
        final = replace(final, columns=[beam.columns for beam in beams], matrix=matrix, x=x)
        influence = replace(task.influence, held=matrix, final=final)
        task = self._task(
            replace(task.case, influence=influence, beams=tuple(replace(b, beamlet_mm=None) for b in beams))
        )
        task.warnings.extend(
            self._warnings([beam.points for beam in delivery.beams if beam.points], rotations)
        )
        return task, x, delivery

    def _scatter_of(self) -> list[int]:
        """For each aim, the middle one of its run of sectors."""
        lenders = dict[int, int]()
        for own in self.sectors:
            fresh = [number for number in dict.fromkeys(map(self.aims.index, own)) if number not in lenders]
            for run in np.array_split(fresh, max(-(-len(fresh) // SHARING_SECTORS), 1)):
                lenders |= {int(number): int(run[len(run) // 2]) for number in run}
        return [lenders[number] for number in range(len(self.aims))]

    def _warnings(self, points: Sequence[ControlPoints], rotations: Sequence[Rotation]) -> list[str]:
        """Time is shared equally, so it is short once most MU are given in intervals that have no more."""
        mu = np.concatenate([np.diff(own.mu) for own in points])
        top_mu = np.concatenate([np.full(each.shape[0] - 1, each.upper[-1]) for each in rotations])
        caps_mu = {}
        if self.setup.max_mu and mu.sum() >= NEARLY_ALL * self.setup.max_mu:
            caps_mu["max_mu"] = self.setup.max_mu
        if mu[mu >= NEARLY_ALL * top_mu].sum() > mu.sum() / 2:
            caps_mu["max_seconds"] = top_mu.sum()
        return [
            f"The arcs are held back by the {most_mu:,.0f} MU that `{key}` allows, which the ideal dose does "
            "not heed. If the targets get too little, raise it."
            for key, most_mu in caps_mu.items()
        ]

    def _rotation(self, number: int) -> Rotation:
        arc, field = self.arcs[number], self.fields[number]
        own = np.array([*map(self.aims.index, self.sectors[number])])
        mixing = (1 - np.abs(_sectors_deg(arc)[:, None] - gantry_angles(arc)) / SECTOR_DEG).clip(0)
        sectors = [
            Field(
                replace(field.beam, columns=first + field.beam.columns),
                replace(field.rows, columns_yx=first + field.rows.columns_yx),
                self.machine,
            )
            for first in own * len(self.lattice)
        ]
        share = (1 - 1e-7) * abs(arc.turn_deg) / sum(abs(each.turn_deg) for each in self.arcs)
        interval_seconds = share * self.seconds / (mixing.shape[1] - 1)
        most_mu = share * (self.setup.max_mu or math.inf)
        return Rotation(arc, sectors, mixing, interval_seconds, most_mu)


def _sectors_deg(arc: Arc) -> Floats:
    """The angles between which the dose of its control points is interpolated."""
    low, high = np.sort(gantry_angles(arc)[[0, -1]]) / SECTOR_DEG
    return SECTOR_DEG * np.arange(math.floor(low), math.ceil(high) + 1)
