"""From a task to the fields of a machine, and from its ideal plan to the plan that those deliver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtplugin.delivery.apertures import Apertures, near_ideal, with_flash, without_hinges
from rtplugin.delivery.field import Field
from rtplugin.delivery.technique import Modulated
from rtplugin.dose_engine.aim import misaimed
from rtplugin.dose_engine.final import DeliveredDose, Treatment
from rtplugin.dose_engine.geometry import Geometry, with_machine
from rtplugin.dose_engine.kernel import MU_PER_WEIGHT
from rtplugin.evaluation.assess import is_met
from rtplugin.machine.machine import load_machine
from rtplugin.methods.goals.goal import Goal
from rtplugin.methods.goals.methods import ranked_goals
from rtplugin.methods.goals.preferences import SmoothPreferences
from rtplugin.methods.goals.pursuit import Pursuit
from rtplugin.methods.goals.safeguards import dose_ceilings
from rtplugin.methods.goals.step import PREFERENCE_COST, Step
from rtplugin.methods.goals.wishlist import Wishlist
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
MU_COST = 4e-3  # among the preferences, of one MU for each Gy, as a share of the prescription
LIKELY_CGY_PER_MU = 0.2, 5.0  # at the hottest point of an open field
LEAST_BEAM_MU = 1.0
LEAST_SCALE = 0.8  # of a plan that is normalised


class Linac(ABC):
    """Checks, before any solving, that the machine can give the task's beams."""

    def __init__(self, task: Task, geometry: Geometry | None) -> None:
        assert task.protocol.delivery
        self.geometry, self.setup = geometry, (setup := task.protocol.delivery)
        self.machine = geometry.machine if geometry else load_machine(task.protocol.machine)
        if any(each.normalize for each in task.protocol.structures):  # so that the MU can be scaled down
            least = {
                key: getattr(self.machine, key) / LEAST_SCALE
                for key in ("least_segment_mu", "least_mu_per_deg")
            }
            self.machine = self.machine.model_copy(update=least)
        self.task = replace(task, case=with_machine(task.case, task.protocol.machine))
        _require_photon_beams(task)
        # The solver's weights are for the whole course.
        self.mu_per_x = (setup.mu_per_weight or MU_PER_WEIGHT) / (task.fractions or 1)
        self._lay_out()
        _require_calibration(task)
        task.warnings.extend(_unlikely_output(task, setup.mu_per_weight) if setup.mu_per_weight else [])

    @property
    def columns(self) -> int:
        """Of a fluence to start from."""
        return self.task.columns

    def ideal_weights(self, start: Floats) -> Floats:
        """Those that lie on the task's own beamlets."""
        return start

    def delivered(self, ideal: Task, outcome: Outcome) -> tuple[Task, Outcome, Delivery | None]:
        """The task on the fields' own matrix, and the outcome with the delivered weights.

        Leaves that break a limit are not given out: the ideal fluence then stays.
        """
        self.task = ideal
        said = len(ideal.warnings)
        task, x, delivery = self._fitted(outcome)
        if broken := [each for each in _limits(task, outcome) if not is_met(each.asked, each.value(x))]:
            del ideal.warnings[said:]
            remark = (
                f"No leaves were found that keep {_named(broken)}, so this is the ideal fluence. Allow more "
                f"segments, MU or time, or relax that. {outcome.remark}"
            )
            solution = replace(outcome.solution, status="time_limit" if ideal.is_out_of_time else "stalled")
            return ideal, replace(outcome, solution=solution, remark=remark.strip()), None
        if self.setup.mu_per_weight or self.machine.generic:
            whose = (
                "the given `mu_per_weight`"
                if self.setup.mu_per_weight
                else "a generic beam of 1 cGy for each MU"
            )
            task.warnings.append(f"The MU belong to {whose}, and are those of no commissioned machine.")
        task.warnings.extend(
            f"Beam {number} has {beam.mu:.2g} MU, too few for a linac to give. The plan may do without it."
            for number, beam in enumerate(delivery.beams, 1)
            if round(beam.mu, 1) < LEAST_BEAM_MU
        )
        pairs = zip(_goals(ideal), _goals(task), strict=True)
        lost = [new for old, new in pairs if _is_met(old, outcome.solution.x) and not _is_met(new, x)]
        return task, _told(task, outcome, x, lost), delivery

    @abstractmethod
    def _lay_out(self) -> None:
        """Find the fields, or raise `InputError`."""

    @abstractmethod
    def _fitted(self, outcome: Outcome) -> tuple[Task, Floats, Delivery]: ...

    def _task(self, lit: Case) -> Task:
        """With that case's beams and matrix. On a new matrix, it has only the criteria on the dose."""
        old, case = self.task, replace(self.task.case, beams=lit.beams, influence=lit.influence)
        if not case.influence or case.influence is old.influence:
            return replace(old, case=case)
        model = PlanningModel(
            case.influence, old.settings.threads, others=old.model.others, is_partial=old.model.is_partial
        )
        regions = [replace(region, model=model) for region in old.regions]
        criteria = [each for region in regions for each in region_criteria(region)]
        criteria += dose_ceilings(model, regions, []) if old.protocol.safeguards else []
        return replace(old, case=case, model=model, regions=regions, criteria=criteria, start=None)

    def _delivery(self, fields: Sequence[Field], points: Sequence[ControlPoints]) -> Delivery:
        pairs = list(zip(fields, points, strict=True))
        return Delivery(
            self.setup.technique,
            self.machine.name,
            tuple(field.treatment_beam(own) for field, own in pairs),
            tuple(field.seconds(own) for field, own in pairs),
        )

    def _optimised(
        self, task: Task, outcome: Outcome, plan: Modulated, fields: Sequence[Field], rounds: int, steps: int
    ) -> tuple[Task, Floats, Delivery]:
        """From the plan's first values. With a dose engine, the new task has their final dose."""
        ideal_gy = self.task.influence.dose(outcome.solution.x)[task.model.dosed]
        times = MU_PER_WEIGHT / self.mu_per_x  # a `mu_per_weight` of the user's own calibrates the beam anew
        geometry, treatment = self.geometry, None
        task = task.with_offset(self.task.model.offset_gy)  # the ideal dose's is a good first guess
        if geometry:
            patient = geometry.patient
            treatment = Treatment(patient.cone(task.settings.threads), self.machine, patient.position)

        def final_gy(values: Floats) -> Floats:
            assert geometry and treatment
            beams = self._delivery(fields, plan.control_points(values)).beams
            return times * treatment.dose(beams, [geometry.engine.model] * len(beams))

        goals = [without_hinges(goal, ideal_gy) for goal in _kept_goals(self.task, task, outcome)]
        limits = [without_hinges(limit, ideal_gy) for limit in _limits(task, outcome)]
        preferences = near_ideal(task, ideal_gy)
        if task.protocol.safeguards and task.protocol.pursues_goals and not task.has_costs:
            preferences = SmoothPreferences(task, smooths=False)
            goals += preferences.extremes()
        if geometry and len(pairs := geometry.flash_pairs(task.case.beams)):
            preferences = with_flash(preferences, pairs, plan.delivered(plan.values), float(ideal_gy.max()))
        plan.mu_cost = PREFERENCE_COST * MU_COST * (task.fractions or 1)
        apertures = Apertures(plan, rounds, steps, final_gy if treatment else None)
        pursuit = Pursuit(replace(task, criteria=limits, start=None), apertures, plan.values)
        (wishes := Wishlist(pursuit, goals, preferences, preferences)).meet()
        pursuit = wishes.pursuit
        for _ in range(CORRECTIONS if treatment else 1):
            if treatment:
                pursuit.correct()
            _, values, pursuit.task = pursuit.normalised(Step(pursuit.task, goals, None))
            if (values := pursuit.within_limits(values)) is pursuit.values:
                break
            pursuit.values = values
        x, delivery = pursuit.x, self._delivery(fields, plan.control_points(pursuit.values))
        if not (geometry and treatment):
            return task, x, delivery
        dose_gy, influence = apertures.final_gy(task, pursuit.values), task.influence
        columns = [beam.columns for beam in task.case.beams]
        final = DeliveredDose(
            treatment, delivery.beams, geometry.engine.model, columns, influence.factors, x, dose_gy, times
        )
        case = replace(task.case, influence=replace(influence, final=final))
        return replace(task.with_offset(task.model.correction_to(dose_gy, x)), case=case), x, delivery


def _limits(task: Task, outcome: Outcome) -> list[Constraint]:
    if task.protocol.method == "elastic":  # whose limits give, as goals do
        return []
    ends = [end for region in task.regions for end in prescription_ends(region, vertical=False)]
    return [each for each in task.stated_constraints if each.metric.of_dose] + (
        ends if outcome.implied else []
    )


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


def _goals(task: Task) -> list[Goal]:
    """As they were typed. Under `elastic`, the limits are among them."""
    gives = task.protocol.method == "elastic"
    asked = [Goal(r.label, c, r.rows) for r in task.regions for c in r.request.limits if gives]
    return [Goal(each.structure, each.asked, each.rows) for each in task.goals] + asked


def _is_met(goal: Goal, x: Floats) -> bool:
    return is_met(goal.typed.asked, goal.typed.value(x))


def _kept_goals(ideal: Task, task: Task, outcome: Outcome) -> list[Goal]:
    """Each goal that the ideal dose meets, any other that was pursued near what it reached, and its gains."""
    x, pursues, kept = outcome.solution.x, task.protocol.pursues_goals, []
    improved = {(each.structure, each.goal) for each in outcome.wishlist if each.best is not None}
    for old, new in zip(*(ranked_goals(t) if pursues else _goals(t) for t in (ideal, task)), strict=True):
        old = ideal.on_model(old)
        if not (old.asked.is_convex or old.metric.is_smooth or old.metric.tail(old.sign > 0, old.bound, 1.0)):
            continue
        eased = old.eased(x)
        if not old.is_met(x):
            kept += [replace(each, rows=new.rows, role="pursued") for each in eased if pursues]
        elif (old.structure, old.text) in improved:
            kept += [new, replace(eased[0], rows=new.rows, role="later")]
        else:
            kept.append(new)
    return [goal for goal in kept if not goal.always_holds]


def _named(bounds: Sequence[Constraint]) -> str:
    return "; ".join(f"{each.structure} {each.text}" for each in bounds)


def _told(task: Task, outcome: Outcome, x: Floats, lost: Sequence[Goal]) -> Outcome:
    solution, beams = outcome.solution, task.protocol.beams
    has_arcs = beams and beams.arcs
    whose = f" of {len(beams.aims)} fixed beams along the arcs" if beams and has_arcs else ""
    sentences = [
        f"The dose is that of the leaves, which are fitted to the ideal fluence{whose} and are not proved "
        "optimal. The objective, the gap and the method's own figures are those of the ideal fluence, whose "
        f"status is {solution.status.replace('_', ' ')}."
    ]
    if outcome.remark:
        sentences.append(f"Of that fluence: {outcome.remark}")
    if lost:
        sentences.append(f"The ideal dose meets these goals, and the delivered one does not: {_named(lost)}.")
    status = solution.status
    if task.is_out_of_time and solution.is_solved:
        sentences.append("The time limit came before the leaves were fitted. Allow more time.")
    if solution.is_solved and (lost or has_arcs) and task.is_out_of_time:
        status = "time_limit"
    elif solution.is_solved and (has_arcs or any(not goal.asked.is_convex for goal in lost)):
        status = "locally_optimal"
    solution = replace(solution, x=x, status=status)
    return replace(outcome, solution=solution, remark=" ".join(sentences)).judged_on(task)
