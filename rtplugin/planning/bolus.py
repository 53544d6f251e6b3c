"""A bolus lies on the patient only for the beams of an RTPLAN that cite it."""

from collections import defaultdict
from dataclasses import replace

from rtplugin.dose_engine.matter import matter_of
from rtplugin.dose_engine.overrides import is_bolus
from rtplugin.dose_engine.patient import Patient
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import BeamSetup
from rtplugin.structures.matching import Derived, find_structure
from rtplugin_converters.case import Structure
from rtplugin_converters.dicom.plan import RtPlan
from rtplugin_converters.errors import InputError
from rtplugin_converters.part import listed
from rtplugin_converters.treatment import TreatmentBeam


def by_bolus(
    patient: Patient, plan: RtPlan, protocol: Protocol, setup: BeamSetup, notes: list[str]
) -> list[tuple[Patient, list[int]]]:
    """The patient as some beams meet them, with those beams' places.

    The beams of our own plans have all, though those of earlier releases cite none.
    """
    case, planned = patient.case, plan.schedule.beams
    typed = {find_structure(r.name, case, protocol) for r in protocol.structures if r.density is not None}
    cited = {n: _bolus(patient, plan, n, each.beam, typed) for each in planned for n in each.boluses}
    boluses = set(cited.values())
    dense = [s for s in case.structures if s.interpreted_type == "BOLUS" and s.shape in patient.matter.dense]
    unused = [each for each in dense if not (plan.is_ours or each in typed or each in boluses)]
    if unused:
        notes.append(f"No beam has the bolus {listed([each.name for each in unused])}, so it is left out.")
    numbers = defaultdict(list)
    for number, each in enumerate(planned):
        numbers[frozenset(boluses.union(unused) - {cited[n] for n in each.boluses})].append(number)

    def without(absent: frozenset[Structure]) -> Patient:
        if not absent:
            return patient
        requests = [r for r in protocol.structures if find_structure(r.name, case, protocol) not in absent]
        bare = replace(case, structures=tuple(each for each in case.structures if each not in absent))
        return replace(patient, matter=matter_of(bare, replace(protocol, structures=tuple(requests)), setup))

    return [(without(absent), own) for absent, own in numbers.items()]


def _bolus(
    patient: Patient, plan: RtPlan, number: int, beam: TreatmentBeam, typed: set[Structure | None]
) -> Structure:
    drawn = (
        each for each in patient.case.structures if each.shape.volume_cc and not isinstance(each, Derived)
    )
    found = [each for each in drawn if each.number == number and (is_bolus(each) or each.role == "other")]
    if not found:
        raise InputError(
            f"{plan.name}: {beam.name} has a bolus, ROI {number}, which is no bolus among the structures. "
            "Give the RTSTRUCT that it was planned on."
        )
    if not (found[0].shape in patient.matter.dense or found[0] in typed):
        raise InputError(
            f'{plan.name}: {beam.name} has the bolus "{found[0].name}", whose density is not stated. Give it '
            'a `density` in a protocol, or density = "ct" if the CT shows it.'
        )
    return found[0]
