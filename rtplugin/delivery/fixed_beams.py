"""Fixed beams, whose leaves are fitted to the ideal fluence of each."""

import math
from dataclasses import replace

import numpy as np

from rtplugin.delivery.field import Field, fields_of
from rtplugin.delivery.linac import Linac
from rtplugin.delivery.sliding_window import SlidingWindow
from rtplugin.delivery.step_and_shoot import StepAndShoot
from rtplugin.delivery.technique import ABOVE_LEAST, Modulated
from rtplugin.dose_engine.geometry import Geometry
from rtplugin.dose_engine.lattice import Lattice
from rtplugin.evaluation.assess import is_met
from rtplugin.methods.task import Outcome, Task
from rtplugin.metrics.complexity import positive_gradients
from rtplugin.model.criteria import (
    Constraint,
    fluence_criteria,
    fluence_limit,
)
from rtplugin.protocol.requests import Aim
from rtplugin.results.delivery import Delivery
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats

TECHNIQUES: dict[str, type[SlidingWindow | StepAndShoot]] = {
    "sliding_window": SlidingWindow,
    "step_and_shoot": StepAndShoot,
}
LEAKAGE_LEFT_OUT = "What leaks through the leaves beside the matrix's beamlets is not in the dose."


class FixedBeams(Linac):
    def _lay_out(self) -> None:
        """It also limits the task's fluence to the MU that are allowed."""
        task, geometry, setup, source = self.task, self.geometry, self.setup, self.task.protocol.source
        self.fields = [
            field
            for number, beam in enumerate(task.case.beams, 1)
            for field in fields_of(beam, self.machine, f"{source}: beam {number}", geometry is not None)
        ]
        if (setup.max_segments or math.inf) < len(self.fields):
            raise InputError(
                f"{source}: {len(self.fields)} fields need as many segments. Raise `max_segments`."
            )
        open_mu = TECHNIQUES[setup.technique](self.fields, setup).open_mu
        caps = {"max_mu": setup.max_mu, "max_seconds": setup.max_seconds}
        text = " and ".join(f"{key} = {value:g}" for key, value in caps.items() if value)
        if open_mu <= ABOVE_LEAST * self.machine.least_segment_mu * len(self.fields):
            raise InputError(
                f"{source}: the leaves cannot even cross their fields and give each "
                f"{self.machine.least_segment_mu:g} MU within {text}. Allow more."
            )
        self.limit: Constraint | None = None
        if text:
            metric = positive_gradients([field.beam for field in self.fields], task.columns, 1, source)
            metric = replace(metric, term=replace(metric.term, weight=self.mu_per_x))
            self.limit = fluence_limit(
                f"SPG <= {open_mu:.6g} MU (from {text})", metric, open_mu, task.columns
            )
            self.task = replace(task, criteria=[*task.criteria, self.limit])
        self.rectangles = [self._rectangle(field, geometry) for field in self.fields] if geometry else []

    def ideal_weights(self, delivered: Floats) -> Floats:
        return delivered[self._places()]

    @property
    def columns(self) -> int:
        return sum(map(len, self.rectangles)) or self.task.columns

    def _fitted(self, outcome: Outcome) -> tuple[Task, Floats, Delivery]:
        fields, old = self._fields(), self.task
        beams = tuple(field.beam for field in fields)
        if self.geometry:
            aims = [
                Aim(b.gantry_deg or 0.0, b.couch_deg or 0.0, b.collimator_deg, b.isocentre_mm) for b in beams
            ]
            task = self._task(self.geometry.irradiated(aims, old.settings.threads, self.rectangles))
            task = replace(
                task, criteria=[*task.criteria, *fluence_criteria(old.protocol, beams, task.columns, 1)]
            )
        else:
            task = self._task(replace(old.case, beams=beams))
        ideal = np.zeros(task.columns)
        ideal[self._places()] = outcome.solution.x
        technique = TECHNIQUES[self.setup.technique](fields, self.setup)
        wanted_mu = [field.by_strip(field.rows.fluence_yx(ideal * self.mu_per_x)) for field in fields]
        plan = Modulated(technique.modulations(wanted_mu), task.columns, self.mu_per_x)
        task, x, delivery = self._optimised(task, outcome, plan, fields, technique.rounds, technique.steps)
        task.warnings.extend(self._warnings(task, x))
        return task, x, delivery

    def _rectangle(self, field: Field, geometry: Geometry) -> Lattice:
        """The field. With no X jaws, the leaves leak across the whole patient."""
        cell_mm, (left_mm, *_, right_mm) = field.cell_mm, field.x_edges_mm
        before = after = 0
        if not self.machine.x_jaws:
            low_mm, high_mm = geometry.shadow_mm(field.beam)
            reach_mm = self.machine.boundaries_mm[-1]
            before = max(math.ceil((left_mm - max(low_mm, -reach_mm)) / cell_mm), 0)
            after = max(math.ceil((min(high_mm, reach_mm) - right_mm) / cell_mm), 0)
        rows, cells = field.rows.columns_yx.shape
        corner_mm = np.array([left_mm - before * cell_mm, field.y_edges_mm[0]])
        return Lattice(cell_mm, corner_mm, np.ones((rows, before + cells + after), bool))

    def _fields(self) -> list[Field]:
        fields, first = [], 0
        for field, rectangle in zip(self.fields, self.rectangles, strict=False):
            columns = first + np.arange(len(rectangle))
            beam = replace(field.beam, columns=columns, positions_mm=rectangle.positions_mm)
            before = round((field.x_edges_mm[0] - rectangle.corner_mm[0]) / field.cell_mm)
            columns_yx = columns.reshape(rectangle.is_open_vu.shape)[
                :, before : before + len(field.rows.x_mm)
            ]
            fields.append(Field(beam, replace(field.rows, columns_yx=columns_yx), self.machine))
            first += len(rectangle)
        return fields or self.fields

    def _places(self) -> np.ndarray:
        """Of the task's beamlets, among the delivered ones."""
        places = np.arange(self.task.columns)
        for old, new in zip(self.fields, self._fields(), strict=True):
            places[old.rows.columns_yx[old.rows.columns_yx >= 0]] = new.rows.columns_yx[
                old.rows.columns_yx >= 0
            ]
        return places

    def _warnings(self, task: Task, x: Floats) -> list[str]:
        found = [LEAKAGE_LEFT_OUT] * (self.geometry is None)
        if extra := len(self.fields) - len(self.task.case.beams):
            found.append(
                f"Beams wider than the leaves' span of {self.machine.span_mm:g} mm are split into abutting "
                f"fields, which adds {extra}."
            )
        own = [each for each in task.constraints if not each.metric.of_dose and each is not self.limit]
        passed = [each.text for each in own if not is_met(each.asked, each.value(x))]
        passed += [f"max = {task.protocol.fluence.max}"] * bool(x.max() > task.upper)
        return found + [f"The ideal fluence keeps {text}, and the delivered one does not." for text in passed]
