"""The dose of an RTPLAN, whoever planned it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np
from scipy import sparse

from rtplugin.dose_engine.checks import matter_warnings, require_inside
from rtplugin.dose_engine.entrance import beam_fault, enters_at
from rtplugin.dose_engine.final import Treatment
from rtplugin.dose_engine.geometry import with_machine
from rtplugin.dose_engine.kernel import EXPONENTIAL_BEAM, MU_PER_WEIGHT
from rtplugin.dose_engine.patient import Patient, patient_of
from rtplugin.evaluation.evaluation import Calculation, Evaluation
from rtplugin.machine.beam import BeamModel
from rtplugin.machine.machine import Machine, load_machine
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import find_regions
from rtplugin.model.uncertainty import set_up_errors_mm
from rtplugin.planning.bolus import by_bolus
from rtplugin.planning.given_dose import judged
from rtplugin.planning.preparation import GENERIC_BEAM, require_case, settings_of
from rtplugin.protocol import Protocol, ProtocolLike, as_protocol
from rtplugin.protocol.dose_settings import read_dose_settings
from rtplugin.protocol.messages import blaming
from rtplugin.protocol.names import name_key
from rtplugin.protocol.requests import BeamSetup
from rtplugin.protocol.schema import MACHINES, MOST_SHIFT_MM, BeamsTable
from rtplugin_converters.case import Case, Influence, Structure
from rtplugin_converters.dicom.dose import NOT_USED
from rtplugin_converters.dicom.plan import RtPlan, plan_of
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Volume
from rtplugin_converters.part import named_inputs
from rtplugin_converters.sampling import sample
from rtplugin_converters.treatment import TreatmentBeam

UNGUIDED_GRID_MM = 2.5  # where no target tells how fine it must be
SAME_LEAF_MM = 0.1
MOST_ODD_SSDS = 0.25  # of the beams: some may enter through a solid support


def compute_dose(
    case: Case,
    protocol: ProtocolLike | None = None,
    *,
    machine: str | PathLike[str] | None = None,
    grid_mm: float | None = None,
    shift_mm: float | None = None,
    threads: int | None = None,
) -> Evaluation:
    """Compute the dose of the case's RTPLAN over the whole course, and judge it as `evaluate` does.

    The protocol gives densities, goals, and the keys of `[beams]` that shape the dose. `machine`, a name or a
    file, and `grid_mm` take the place of its own. With `shift_mm`, goals are judged in the worst of six
    set-up errors too: along each axis, both ways.
    """
    require_case(case)
    threads, notes = settings_of(0.5, None, threads).threads, list[str]()
    criteria, options = None if protocol is None else as_protocol(protocol), _options(machine, grid_mm)
    if not isinstance(shift_mm, Real | None):
        raise TypeError("shift_mm must be a number.")
    if shift_mm is None:
        shift_mm = criteria.uncertainty.shift_mm if criteria and criteria.uncertainty else 0.0
    if not 0 <= shift_mm <= MOST_SHIFT_MM:
        raise InputError(f"The shift is {shift_mm:g} mm. Give one from 0 to {MOST_SHIFT_MM}.")
    plan = plan_of(case, notes)
    notes += plan.schedule.notes
    rules = _rules(case, plan, criteria, notes)
    setup = rules.beams or BeamSetup()
    setup = replace(setup, grid_mm=options.grid_mm or setup.grid_mm)
    fractions = _fractions(plan, criteria)
    beams = [each.beam for each in plan.schedule.beams]

    named = options.machine and (options.machine if options.machine in MACHINES else Path(options.machine))
    linac = _machine(named or _machine_of(criteria), beams, notes)
    notes += _other_machines(plan, linac)
    case = with_machine(case, named or (criteria.machine if criteria else MACHINES[0]))
    models = [_model(beam, linac, setup, plan.name) for beam in beams]
    calibration = _calibration(case, rules, notes)
    patient, targets_mm = _patient(case, plan, rules, setup, notes)
    notes += _misplaced(patient, plan)

    treatments = []
    for met, numbers in by_bolus(patient, plan, rules, setup, notes):
        for number in numbers:
            if fault := beam_fault(met, beams[number], models[number], linac, targets_mm):
                raise InputError(f"{plan.name}: {beams[number].name} {fault}")
        treatments.append((Treatment(met.cone(threads), linac, patient.position), numbers))
    course = [_scaled(beam, calibration * count) for beam, count in zip(beams, fractions, strict=True)]

    def dose_at(error_mm: Floats) -> Floats:
        moved = [replace(b, isocentre_mm=tuple((b.isocentre_mm - error_mm).tolist())) for b in course]
        return np.sum(
            [own.dose([moved[n] for n in each], [models[n] for n in each]) for own, each in treatments],
            axis=0,
        )

    dose_gy, shifted_gy = dose_at(np.zeros(3)), [dose_at(mm) for mm in set_up_errors_mm(shift_mm) if shift_mm]

    is_generic = linac.generic or setup.kernel == "exponential"
    warnings = [each for each in case.warnings if not each.startswith(NOT_USED)]
    computed = replace(
        case,
        structures=case.structures if _solids(case) else _found(patient),
        dose=Volume(patient.grid, np.reshape(dose_gy, patient.grid.shape_zyx)),
        dose_is_effective=False,
        fractions=fractions[0] if plan.schedule.groups == 1 else None,
        warnings=(*warnings, *([GENERIC_BEAM] if is_generic else []), *notes),
    )
    calculation = Calculation(plan, linac.name, is_generic, float(shift_mm))
    return replace(judged(computed, None, criteria, shifted_gy), calculation=calculation, is_in_case=False)


def _options(machine: str | PathLike[str] | None, grid_mm: float | None) -> BeamsTable:
    if not (isinstance(machine, str | PathLike | None) and isinstance(grid_mm, Real | None)):
        raise TypeError("machine must be a name or a path, and grid_mm a number.")
    keys = {"machine": machine and str(machine), "grid_mm": grid_mm and float(grid_mm)}
    with blaming("The options"):
        return BeamsTable.model_validate({key: value for key, value in keys.items() if value is not None})


def _rules(case: Case, plan: RtPlan, given: Protocol | None, notes: list[str]) -> Protocol:
    """What shapes the dose: the protocol, or if it says nothing of that, what a plan of ours holds."""
    asked = given.structures if given else ()
    if not plan.settings or (given and (given.beams or any(each.density is not None for each in asked))):
        return given or Protocol("the protocol", "", "weighted", ())
    notes.append("The grid, the densities and any `mu_per_weight` are those that the plan was made with.")
    stored = read_dose_settings(plan.settings, f"The settings in {plan.name}")
    own = stored.structures
    is_same = not case.dicom or case.dicom.structure_set_uid == plan.origin.structure_set_uid
    if not (is_same and case.structures) and all(each.density is None for each in own):
        own = ()
    taken = {name_key(name) for each in own for name in each.names}
    return replace(
        stored,
        source=given.source if given else stored.source,
        structures=(*own, *(each for each in asked if name_key(each.name) not in taken)),
    )


def _fractions(plan: RtPlan, protocol: Protocol | None) -> list[int]:
    """Of each beam."""
    fallback = protocol.fractions if protocol and plan.schedule.groups == 1 else None
    counts = [each.fractions or fallback or 0 for each in plan.schedule.beams]
    if not all(counts):
        raise InputError(
            f"{plan.name}: MU are for one fraction, and it does not say how many there are. With one "
            "fraction group, put a line such as `fractions = 25` at the top of a protocol."
        )
    return counts


def _machine_of(protocol: Protocol | None) -> str | Path | None:
    """If the protocol names one."""
    if protocol is None:
        return None
    with suppress(InputError):
        keys = protocol.to_dict()
        if not any("machine" in keys.get(table, ()) for table in ("beams", "delivery")):
            return None
    return protocol.machine


def _machine(named: str | Path | None, beams: Sequence[TreatmentBeam], notes: list[str]) -> Machine:
    planned = [beam.points.boundaries_mm for beam in beams if beam.points and beam.points.leaves_mm.size]

    def fits(machine: Machine) -> bool:
        own_mm = machine.boundaries_mm
        return all(len(mm) == len(own_mm) and np.abs(mm - own_mm).max() <= SAME_LEAF_MM for mm in planned)

    machines = [load_machine(each) for each in ([named] if named else MACHINES)]
    machine = next(filter(fits, machines), machines[0])
    if not named:
        why = "whose leaves are the plan's" if planned and fits(machine) else "the default"
        notes.append(f"No machine was named, so the dose is that of {machine.name}, {why}.")
    if not fits(machine):
        notes.append(
            f"The plan's leaves are not those of {machine.name}. They keep their widths, and get that "
            "machine's transmission and tips."
        )
    return machine


def _other_machines(plan: RtPlan, used: Machine) -> list[str]:
    """A plan of ours names its machine, and does not hold that machine's file."""
    names = {each.beam.points.machine for each in plan.schedule.beams if each.beam.points} - {used.name}
    if not (plan.is_ours and names):
        return []
    return [
        f"The plan was made for the machine {min(names)}, and is computed with {used.name}. For the planned "
        "dose, name that machine or its file."
    ]


def _misplaced(patient: Patient, plan: RtPlan) -> list[str]:
    """An image with another origin or position gives a dose that looks sound. Only the SSDs tell."""
    stated_mm = plan.surface_distances_mm
    beams = {each.beam.name: each.beam for each in plan.schedule.beams if each.beam.name in stated_mm}
    odd = [name for name, beam in beams.items() if not enters_at(patient, beam, stated_mm[name])]
    if len(odd) <= MOST_ODD_SSDS * len(beams):
        return []
    return [
        f"In {len(odd)} of {len(beams)} beams, the patient's surface is not at the SSD that the plan states. "
        "Check that this is the planned CT, with its own origin and patient position."
    ]


def _model(beam: TreatmentBeam, machine: Machine, setup: BeamSetup, source: str) -> BeamModel:
    if setup.kernel == "exponential":
        return EXPONENTIAL_BEAM
    if not (energy_mv := beam.energy_mv or setup.energy_mv):
        raise InputError(f"{source}: {beam.name} states no energy. Give `energy_mv` under [beams].")
    with blaming(f"{source}, {beam.name}"):
        return machine.beam(energy_mv, beam.is_flattened)


def _calibration(case: Case, protocol: Protocol, notes: list[str]) -> float:
    """As in planning, `mu_per_weight` calibrates our own beams anew, unless it is that of a given matrix."""
    if not (protocol.delivery and (mu_per_weight := protocol.delivery.mu_per_weight)):
        return 1.0
    if case.influence or not protocol.beams:
        notes.append("`mu_per_weight` is not used: it is that of a given matrix, and not of [beams].")
        return 1.0
    notes.append(f"`mu_per_weight` multiplies the dose of each MU by {MU_PER_WEIGHT / mu_per_weight:.4g}.")
    return MU_PER_WEIGHT / mu_per_weight


def _patient(
    case: Case, plan: RtPlan, protocol: Protocol, setup: BeamSetup, notes: list[str]
) -> tuple[Patient, Floats]:
    """With points that fill the targets."""
    position = plan.schedule.position or case.position
    if case.position not in (None, position):
        notes.append(f"The patient was scanned {case.position}, and is treated {position}, as the plan says.")
    has_targets = any(r.is_target for r in protocol.structures) or any(
        s.role == "target" for s in _solids(case)
    )
    setup = setup if has_targets or setup.grid_mm else replace(setup, grid_mm=UNGUIDED_GRID_MM)
    anatomy = replace(case, dicom=None, patient_position=position, influence=None, dose=None)
    patient = patient_of(anatomy, protocol, setup)
    empty = Influence(sparse.csr_array((patient.grid.size, 0)), patient.grid, False)
    # Fractions matter only to the goals, which are not judged here.
    regions = find_regions(patient.case, PlanningModel(empty), replace(protocol, fractions=1), [])
    require_inside(regions, patient.matter, named_inputs(case))
    notes += patient.warnings + matter_warnings(patient.matter, np.array(setup.density).T, regions)
    targets = [region.samples for region in regions if region.is_target]
    targets = targets or [sample(each, patient.grid) for each in _solids(case) if each.role == "target"]
    return patient, np.vstack([np.empty((0, 3)), *(each.points_mm for each in targets)])


def _scaled(beam: TreatmentBeam, factor: float) -> TreatmentBeam:
    assert beam.points
    return replace(beam, points=replace(beam.points, mu=factor * beam.points.mu))


def _solids(case: Case) -> list[Structure]:
    return [each for each in case.structures if each.shape.volume_cc > 0]


def _found(patient: Patient) -> tuple[Structure, ...]:
    """The body that the CT shows, so that there is something to report on."""
    bodies = [each for each in _solids(patient.case) if each.role == "body"]
    return tuple(Structure(each.name, each.number, each.shape, each.role) for each in bodies)
