"""An RTPLAN. Its beams are read only when they are asked for, so that no fault in them stops other work."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pydicom import Dataset, uid

from rtplugin_converters.case import Case, DicomOrigin
from rtplugin_converters.dicom.beam import read_beam, word
from rtplugin_converters.dicom.choice import HOW, MOST_SHOWN, Candidate
from rtplugin_converters.dicom.files import DicomFile, parsing, text_of
from rtplugin_converters.dicom.origin import origin_of, patient_in
from rtplugin_converters.dicom.references import cited_structure_sets
from rtplugin_converters.errors import InputError
from rtplugin_converters.part import listed, named_inputs
from rtplugin_converters.patient import require_one_patient
from rtplugin_converters.treatment import Planned, Schedule

PLAN_CLASSES = (uid.RTPlanStorage, uid.RTIonPlanStorage)
UNREAD = "An RTPLAN is not used. "
SETTINGS_BLOCK = 0x3011, "rtplugin"  # private; its first element is TOML
IMAGING = ("SETUP", "OPEN_PORTFILM", "TRMT_PORTFILM")
MOST_MU, MOST_FRACTIONS, MOST_BEAMS = 1e6, 1000, 1000
SSDS_MM = 300.0, 6000.0  # any other is a placeholder


@dataclass(frozen=True, eq=False, repr=False)
class RtPlan:
    candidate: Candidate

    def __str__(self) -> str:
        """With one folder, as an archive's own is a temporary one."""
        labels = (f'"{label}"' for label in self.candidate.labels[:1])
        return f"{Path(*self._file.path.parts[-2:])} ({', '.join([*labels, f'UID {self.uid}'])})"

    @property
    def uid(self) -> str:
        return self.candidate.uid

    @property
    def name(self) -> str:
        """For errors, and never for results: it may be the patient's."""
        return self._file.path.name

    @property
    def origin(self) -> DicomOrigin:
        """With the structure set that it cites."""
        header = origin_of([self._file], None, []).header
        return DicomOrigin(header, min(cited_structure_sets(self._file), default=None))

    @property
    def is_ours(self) -> bool:
        return text_of(self._file, "Manufacturer") == "rtplugin"

    @property
    def settings(self) -> str:
        """Those with which we computed its dose, if we did."""
        with parsing(Path(self.name)):
            try:
                return bytes(self._file.dataset.private_block(*SETTINGS_BLOCK)[0].value).decode()
            except KeyError:
                return ""

    @cached_property
    def schedule(self) -> Schedule:
        """Raises `InputError` unless all its dose is that of photon beams that we can model."""
        with parsing(Path(self.name)):
            try:
                return _schedule(self._file.dataset)
            except InputError as fault:
                raise InputError(f"{self.name}: {fault}") from None

    @property
    def surface_distances_mm(self) -> dict[str, float]:
        """By a beam's name, the SSD of its first control point, if that is stated."""
        with parsing(Path(self.name)):
            return {
                _name(beam): mm
                for beam in self._file.dataset.get("BeamSequence") or []
                for point in (beam.get("ControlPointSequence") or [])[:1]
                if SSDS_MM[0] < (mm := float(point.get("SourceToSurfaceDistance") or 0)) < SSDS_MM[1]
            }

    @property
    def _file(self) -> DicomFile:
        return self.candidate.first


def plan_of(case: Case, notes: list[str]) -> RtPlan:
    """The one that belongs to the case's anatomy."""
    if not case.plans:
        unread = [each.removeprefix(UNREAD) for each in case.warnings if each.startswith(UNREAD)]
        raise InputError(unread[0] if unread else f"There is no RTPLAN in {named_inputs(case)}. Add it.")
    frame, drawn = _frame(case.dicom), case.dicom and case.dicom.structure_set_uid
    plans = [plan for plan in case.plans if not frame or _frame(plan.origin) in (frame, "")]
    if not plans:
        raise InputError(
            f"{case.plans[0].name} lies in another frame of reference than the patient in "
            f"{named_inputs(case)}, so its isocentre means nothing there. Give its own CT."
        )
    if len(plans) > 1:
        raise InputError(f"There are {len(plans)} plans: {'; '.join(map(str, plans[:MOST_SHOWN]))}. {HOW}")
    plan, cited = plans[0], plans[0].origin.structure_set_uid
    if case.dicom:
        stated = (named_inputs(case), case.dicom), (plan.name, plan.origin)
        require_one_patient((name, patient_in(origin.header)) for name, origin in stated)
    if len(case.plans) > 1:
        notes.append(
            f"Of the {len(case.plans)} plans, only one lies in this frame of reference, and is used."
        )
    if not (frame and _frame(plan.origin)) and not (drawn and drawn == cited):
        notes.append("The plan or the patient names no frame of reference; check that they belong together.")
    elif drawn and cited and drawn != cited:
        notes.append("The plan was made on another structure set than the one used.")
    return plan


def _frame(origin: DicomOrigin | None) -> str:
    with parsing(Path("The patient's record")):
        return str(origin.header.get("FrameOfReferenceUID") or "").strip() if origin else ""


def _schedule(plan: Dataset) -> Schedule:
    groups = list(plan.get("FractionGroupSequence") or [])
    if plan.get("IonBeamSequence") or plan.get("SOPClassUID") == uid.RTIonPlanStorage:
        raise InputError("it is a plan of protons or other ions, which the dose engine does not model.")
    if plan.get("ApplicationSetupSequence") or any(g.get("NumberOfBrachyApplicationSetups") for g in groups):
        raise InputError("it has brachytherapy, which the dose engine does not model.")
    items = plan.get("BeamSequence") or []
    described = {int(each.BeamNumber): each for each in items}
    if len(described) < len(items):
        raise InputError("two of its beams have the same number. Export it again.")
    given = [group for group in groups if len(groups) == 1 or group.get("NumberOfFractionsPlanned") != 0]
    cited = [(group, each) for group in groups for each in group.get("ReferencedBeamSequence") or []]
    if len(cited) > MOST_BEAMS:
        raise InputError(f"it has {len(cited):,} beams, and at most {MOST_BEAMS:,} are read.")
    beams, used = [], []
    for group, reference in cited:
        if (item := described.get(number := int(reference.ReferencedBeamNumber))) is None:
            raise InputError(f"it lists beam {number}, and does not describe it. Export it again.")
        if any(group is each for each in given) and (mu := _mu(reference, item)):
            beams.append(_planned(item, mu, _fractions(group)))
            used.append(item)
    if not beams:
        raise InputError(
            "it has no beam with MU, so it gives no dose. Export it with its metersets; a plan of rtplugin "
            "has them if its protocol has a table [delivery]."
        )
    if lacking := [each for each in items if _lacks_mu(each, [reference for _, reference in cited])]:
        raise InputError(f"{_name(lacking[0])} treats, and has no MU. Export the plan with them.")
    idle = [number for number, item in described.items() if not any(item is each for each in used)]
    notes = [f"Beams that are left out, being for set-up or imaging or having no MU: {listed(idle)}."]
    return Schedule(tuple(beams), len(given), _position(plan, used), tuple(notes if idle else ()))


def _name(beam: Dataset) -> str:
    name = str(beam.get("BeamName") or "").strip()
    return f"beam {int(beam.BeamNumber)}" + (f' ("{name:.64}")' if name else "")


def _mu(reference: Dataset, beam: Dataset) -> float:
    if word(beam, "TreatmentDeliveryType") in IMAGING:
        return 0.0
    if not 0 <= (mu := float(reference.get("BeamMeterset") or 0)) <= MOST_MU:
        raise InputError(f"{_name(beam)} has {mu:g} MU. Export the plan again.")
    return mu


def _lacks_mu(beam: Dataset, references: list[Dataset]) -> bool:
    """Set-up beams may be marked TREATMENT too, but are neither modulated nor said to give dose."""
    own = [each for each in references if each.ReferencedBeamNumber == beam.BeamNumber]
    treats = len(beam.get("ControlPointSequence") or []) > 2 or any(each.get("BeamDose") for each in own)
    is_stated = any(each.get("BeamMeterset") not in (None, "") for each in own)
    return treats and not is_stated and word(beam, "TreatmentDeliveryType") not in IMAGING


def _fractions(group: Dataset) -> int | None:
    if not 0 <= (fractions := int(group.get("NumberOfFractionsPlanned") or 0)) <= MOST_FRACTIONS:
        raise InputError(f"it has {fractions:,} fractions. Export it again.")
    return fractions or None


def _planned(item: Dataset, mu: float, fractions: int | None) -> Planned:
    boluses = frozenset(int(each.ReferencedROINumber) for each in item.get("ReferencedBolusSequence") or [])
    try:
        if word(item, "TreatmentDeliveryType") == "CONTINUATION":
            raise InputError("continues an interrupted treatment. Give the whole plan.")
        if int(item.get("NumberOfBoli") or 0) > len(boluses):
            raise InputError("has a bolus, and does not say which structure that is. Export the plan again.")
        return Planned(read_beam(item, mu, _name(item)), fractions, boluses)
    except InputError as fault:
        raise InputError(f"{_name(item)} {fault}") from None


def _position(plan: Dataset, beams: list[Dataset]) -> str | None:
    setups, numbers = (
        plan.get("PatientSetupSequence") or [],
        {b.get("ReferencedPatientSetupNumber") for b in beams},
    )
    used = [each for each in setups if each.get("PatientSetupNumber") in numbers] or setups
    positions = sorted({word(each, "PatientPosition") for each in used} - {""})
    if len(positions) > 1:
        raise InputError(f"its beams have the patient positions {listed(positions)}. Export a plan for each.")
    return positions[0] if positions else None
