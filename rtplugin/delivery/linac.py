"""From a task to the fields of a machine, and from its ideal plan to the plan that those deliver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtplugin.delivery.field import Field
from rtplugin.delivery.restoration import Held, IdealDose, Restoration, is_kept
from rtplugin.delivery.technique import Modulated
from rtplugin.dose_engine.aim import misaimed
from rtplugin.dose_engine.final import DeliveredDose, Treatment
from rtplugin.dose_engine.geometry import Geometry, with_machine
from rtplugin.dose_engine.kernel import MU_PER_WEIGHT
from rtplugin.machine.machine import load_machine
from rtplugin.methods.dose_volume.ranks import Entry, usual_ranks
from rtplugin.methods.dose_volume.safeguards import dose_ceilings
from rtplugin.methods.dose_volume.tails import always_holds
from rtplugin.methods.task import Outcome, Task
from rtplugin.model.criteria import (
    Constraint,
    prescription_ends,
    region_criteria,
)
from rtplugin.model.matrix import PlanningModel
from rtplugin.results.delivery import Delivery
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.part import named_inputs
from rtplugin_converters.treatment import ControlPoints, is_particles, open_field

CORRECTIONS = 3  # of the dose, after the last round, until it keeps the limits
LIKELY_CGY_PER_MU = 0.2, 5.0  # at the hottest point of an open field
LEAST_BEAM_MU = 1.0


class Linac(ABC):
    """Checks, before any solving, that the machine can give the task's beams."""

    def __init__(self, task: Task, geometry: Geometry | None) -> None:
        assert task.protocol.delivery
        self.task, self.geometry, self.setup = task, geometry, task.protocol.delivery
        setup = self.setup
        self.machine = geometry.machine if geometry else load_machine(task.protocol.machine)
        task.case = with_machine(task.case, task.protocol.machine)
        _require_photon_beams(task)
        # The solver's weights are for the whole course.
        self.mu_per_x = (setup.mu_per_weight or MU_PER_WEIGHT) / (task.fractions or 1)
        self._lay_out()
        _require_calibration(task)
        task.warnings += _unlikely_output(task, setup.mu_per_weight) if setup.mu_per_weight else []

    @property
    def columns(self) -> int:
        """Of a fluence to start from."""
        return self.task.columns

    def ideal_weights(self, start: Floats) -> Floats:
        """Those that lie on the task's own beamlets."""
        return start

    def delivered(self, ideal: Task, outcome: Outcome) -> tuple[Task, Outcome, Delivery]:
        """The task on the fields' own matrix, and the outcome with the delivered weights."""
        self.task = ideal
        task, x, delivery = self._fitted(outcome)
        if self.setup.mu_per_weight or self.machine.generic:
            whose = (
                "the given `mu_per_weight`"
                if self.setup.mu_per_weight
                else "a generic beam of 1 cGy for each MU"
            )
            task.warnings.append(f"The MU belong to {whose}, and are those of no commissioned machine.")
        task.warnings += [
            f"Beam {number} has {beam.mu:.2g} MU, too few for a linac to give. The plan may do without it."
            for number, beam in enumerate(delivery.beams, 1)
            if round(beam.mu, 1) < LEAST_BEAM_MU
        ]
        constraints = [
            (old.typed, new.typed) for old, new in zip(_wishes(self.task), _wishes(task), strict=True)
        ]
        lost = [new for old, new in constraints if is_kept(old, outcome.solution.x) and not is_kept(new, x)]
        broken = [limit for limit in _limits(task, outcome) if not is_kept(limit, x)]
        return task, _told(task, outcome, x, lost, broken), delivery

    @abstractmethod
    def _lay_out(self) -> None:
        """Find the fields, or raise `InputError`."""

    @abstractmethod
    def _fitted(self, outcome: Outcome) -> tuple[Task, Floats, Delivery]: ...

    def _task(self, lit: Case) -> Task:
        """With that case's beams and matrix. On a new matrix, it has only the criteria on the dose."""
        old, case = self.task, replace(self.task.case, beams=lit.beams, influence=lit.influence)
        task = replace(old, case=case, history=list(old.history), _goals_missed=None)
        if case.influence and case.influence is not old.influence:
            task.model = PlanningModel(case.influence, old.settings.threads)
            task.regions = [replace(region, model=task.model) for region in old.regions]
            task.criteria = [
                *(each for region in task.regions for each in region_criteria(region)),
                *(dose_ceilings(replace(task, warnings=[])) if old.protocol.safeguards else ()),
            ]
        return task

    def _restoration(self, task: Task, outcome: Outcome, ideal: IdealDose) -> Restoration:
        constraints = list(zip(_wishes(self.task), _wishes(task), strict=True))
        return Restoration(task, ideal, _held(self.task, outcome, constraints), _limits(task, outcome))

    def _delivery(self, fields: Sequence[Field], points: Sequence[ControlPoints]) -> Delivery:
        pairs = list(zip(fields, points, strict=True))
        return Delivery(
            self.setup.technique,
            self.machine.name,
            tuple(field.treatment_beam(own) for field, own in pairs),
            tuple(field.seconds(own) for field, own in pairs),
        )

    def _on_final_dose(
        self,
        task: Task,
        plan: Modulated,
        fields: Sequence[Field],
        restoration: Restoration,
        schedule: Sequence[int],
        steps: int,
        is_fitted: bool = True,
    ) -> tuple[Task, Floats, Delivery]:
        """After each count of rounds, the dose of the control points corrects that of the matrix."""
        assert self.geometry
        patient, model = self.geometry.patient, self.geometry.engine.model
        treatment = Treatment(patient.cone(task.settings.threads), self.machine, patient.position)
        times = MU_PER_WEIGHT / self.mu_per_x  # a `mu_per_weight` of the user's own calibrates the beam anew

        def corrected(values: Floats) -> tuple[tuple[float, ...], Floats, Floats]:
            beams, x = self._delivery(fields, plan.control_points(values)).beams, plan.delivered(values)
            dose_gy = times * treatment.dose(beams, [model] * len(beams))
            restoration.correct(dose_gy[task.model.dosed] - task.model.packed @ x)
            return restoration.score(x), values, dose_gy

        tried = list[tuple[tuple[float, ...], Floats, Floats]]()
        for rounds in (*schedule, *[schedule[-1]] * CORRECTIONS):
            if len(tried) >= len(schedule) and not tried[-1][0][0]:  # the further ones are for broken limits
                break
            plan.values = restoration.restored(plan, rounds, steps, is_fitted)
            tried.append(corrected(plan.values))
            if not any(tried[-1][0][:-1]) or task.is_out_of_time:
                break
        # Scaling down mends a small excess over a limit, so that counts last.
        _, values, dose_gy = min(
            tried, key=lambda each: (each[0][0] > 0.01, *each[0][1:-1], each[0][0], each[0][-1])
        )
        restoration.correct(dose_gy[task.model.dosed] - task.model.packed @ plan.delivered(values))
        for _ in range(CORRECTIONS):
            if (factor := restoration.dimming(plan.delivered(values))) < 1:
                _, values, dose_gy = corrected(plan.dimmed(values, factor**1.2))
        x, delivery = plan.delivered(values), self._delivery(fields, plan.control_points(values))
        columns, influence = [beam.columns for beam in task.case.beams], task.influence
        final = DeliveredDose(treatment, delivery.beams, model, columns, influence.factors, x, dose_gy, times)
        task = task.with_offset(dose_gy - influence.factors @ x)
        task.case = replace(task.case, influence=replace(influence, final=final))
        return task, x, delivery


def _limits(task: Task, outcome: Outcome) -> list[Constraint]:
    if task.protocol.method == "elastic":  # whose limits give, as goals do
        return []
    ends = [end for region in task.regions for end in prescription_ends(region, vertical=False)]
    return [each for each in task.stated_constraints if each.metric.of_dose] + ends * bool(outcome.implied)


def _require_photon_beams(task: Task) -> None:
    case = task.case
    needs = f"{task.protocol.source}: [delivery] needs photon beams with their geometry"
    matrix = f"the matrix in {named_inputs(case)}"
    if any(map(is_particles, case.beams)):
        raise InputError(f"{needs}, and {matrix} is of protons or other particles. Remove that table.")
    owners = np.bincount(
        np.concatenate([[], *(b.columns for b in case.beams)]).astype(int), None, task.columns
    )
    if not all(map(open_field, case.beams)) or (owners != 1).any():
        raise InputError(
            f"{needs}, and {matrix} lacks some angles, isocentre, or size or position of its beamlets. Add "
            "them, as matRad's `stf` does, or leave the matrix out and use [beams]."
        )
    if not (task.influence.generic or task.influence.final) and (fault := misaimed(case)):
        raise InputError(f"{needs}, and in {matrix} {fault}")


def _require_calibration(task: Task) -> None:
    source, setup = task.protocol.source, task.protocol.delivery
    assert setup
    if task.fractions is None:
        raise InputError(
            f"{source}: MU are for one fraction, and the input does not say how many there are. Put a line "
            "such as `fractions = 25` at the top of the protocol."
        )
    if setup.mu_per_weight is None and not (task.influence.generic or task.influence.final):
        raise InputError(
            f"{source}: the matrix in {named_inputs(task.case)} has no calibration in monitor units. Under "
            "[delivery], set `mu_per_weight` to the MU that a beamlet weight of 1 stands for."
        )


def _unlikely_output(task: Task, mu_per_weight: float) -> list[str]:
    weights = np.zeros(task.columns)
    weights[max((beam.columns for beam in task.case.beams), key=len)] = 1
    cgy_per_mu = 100 * float((task.influence.factors @ weights).max()) / mu_per_weight
    if LIKELY_CGY_PER_MU[0] <= cgy_per_mu <= LIKELY_CGY_PER_MU[1]:
        return []
    return [
        f"With mu_per_weight = {mu_per_weight:g}, an open field gives up to {cgy_per_mu:.3g} cGy for each "
        "MU, where a linac gives about 1. Check that value: all MU depend on it."
    ]


def _wishes(task: Task) -> list[Constraint]:
    constraints = [
        Constraint(region.label, goal, region.rows)
        for region in task.regions
        for goal in (*region.request.pursued, *region.request.limits * (task.protocol.method == "elastic"))
        if not always_holds(goal, region.volume_cc)
    ]
    return [*constraints, *task.stored_goals]


def _held(task: Task, outcome: Outcome, constraints: Sequence[tuple[Constraint, Constraint]]) -> list[Held]:
    """Each goal that the ideal dose meets, and any other that was pursued, near what it reached."""
    x, pursues = outcome.solution.x, task.protocol.pursues_goals
    priorities = {(each.structure, each.goal): each.priority for each in outcome.wishlist} or {
        (each.constraint.structure, each.constraint.text): each.priority
        for each in (usual_ranks(task) if pursues else ())
    }
    order, held = sorted({*priorities.values()}), []
    for old, new in constraints:
        rank = (
            order.index(priorities[key]) if (key := (old.structure, old.text)) in priorities else len(order)
        )
        can_steer = (
            old.asked.is_convex or old.metric.is_smooth or old.metric.tail(old.sign > 0, old.bound, 1.0)
        )
        if can_steer and is_kept(old, x):
            held.append(Held(new, rank, True))
        elif can_steer and pursues and math.isfinite(value := old.value(x)):
            entry = Entry(new, rank, None)
            if not always_holds(
                (eased := entry.at(entry.with_slack(value))).asked, new.rows.volumes_cc.sum()
            ):
                held.append(Held(eased, rank, False))
    return held


def _told(
    task: Task, outcome: Outcome, x: Floats, lost: Sequence[Constraint], broken: Sequence[Constraint]
) -> Outcome:
    def named(constraints: Sequence[Constraint]) -> str:
        return "; ".join(f"{each.structure} {each.text}" for each in constraints)

    solution, constraints = (
        outcome.solution,
        {(each.structure, each.text): each.typed for each in _wishes(task)},
    )
    beams = task.protocol.beams
    has_arcs = beams and beams.arcs
    whose = f" of {len(beams.aims)} fixed beams along the arcs" if beams and has_arcs else ""
    sentences = [
        f"The dose is that of the leaves, which are fitted to the ideal fluence{whose} and are not proved "
        "optimal. The objective, the gap and the method's own figures are those of the ideal fluence, whose "
        f"status is {solution.status.replace('_', ' ')}."
    ]
    sentences += [f"Of that fluence: {outcome.remark}"] * bool(outcome.remark)
    sentences += [f"The ideal dose meets these goals, and the delivered one does not: {named(lost)}."] * bool(
        lost
    )
    sentences += [f"The delivered dose breaks these limits: {named(broken)}."] * bool(broken)
    status, is_late = solution.status, task.seconds >= task.settings.time_limit
    if is_late and solution.is_solved:
        sentences.append("The time limit came before the leaves were fitted. Allow more time.")
    if solution.is_solved and (lost or broken or has_arcs) and is_late:
        status = "time_limit"
    elif solution.is_solved and broken:
        status = "stalled"
    elif solution.is_solved and has_arcs:
        status = "locally_optimal"
    wishlist = tuple(
        replace(goal, reached=constraint.value(x), met=is_kept(constraint, x))
        if (constraint := constraints.get((goal.structure, goal.goal)))
        else goal
        for goal in outcome.wishlist
    )
    solution = replace(solution, x=x, status=status)
    return replace(outcome, solution=solution, remark=" ".join(sentences), wishlist=wishlist)
