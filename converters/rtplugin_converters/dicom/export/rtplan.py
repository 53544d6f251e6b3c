"""The plan that a dose must refer to, with its beams (PS3.3 C.8.8.12 to 14)."""

from collections.abc import Sequence
from pathlib import Path

from pydicom import Dataset
from pydicom.uid import RTPlanStorage, RTStructureSetStorage

from rtplugin_converters.case import DicomOrigin, Structure
from rtplugin_converters.dicom.export.base import NOTICE, Stamp, item, new_object, reference, save
from rtplugin_converters.dicom.export.values import decimal, decimals, long_string
from rtplugin_converters.dicom.plan import SETTINGS_BLOCK
from rtplugin_converters.treatment import SOURCE_AXIS_MM, TreatmentBeam


def write_rtplan(
    origin: DicomOrigin,
    path: Path,
    *,
    fractions: int | None,
    description: str = "",
    position: str | None = None,
    beams: Sequence[TreatmentBeam] = (),
    settings: str = "",
    prescription: tuple[str, float] | None = None,
    boluses: Sequence[Structure] = (),
) -> str:
    """Returns the plan's UID. `settings` are those with which its dose was computed.

    `prescription` is a target's name and its dose in Gy. Every beam has all `boluses`.
    """
    stamp = Stamp()
    plan = new_object(origin.header, stamp, RTPlanStorage, "RTPLAN")
    plan.RTPlanLabel = "RESEARCH ONLY"
    plan.RTPlanDescription = f"{NOTICE} {description}".strip()
    plan.RTPlanDate, plan.RTPlanTime = stamp.date, stamp.time
    plan.PlanIntent = "RESEARCH"
    plan.ApprovalStatus = "UNAPPROVED"
    plan.RTPlanGeometry = "PATIENT" if origin.structure_set_uid else "TREATMENT_DEVICE"
    if origin.structure_set_uid:
        plan.ReferencedStructureSetSequence = [reference(RTStructureSetStorage, origin.structure_set_uid)]
    if position:  # gantry angles depend on it
        plan.PatientSetupSequence = [
            item(PatientSetupNumber=1, PatientPosition=position, SetupTechnique="ISOCENTRIC")
        ]
    plan.FractionGroupSequence = [
        item(
            FractionGroupNumber=1,
            NumberOfFractionsPlanned=fractions,
            NumberOfBeams=len(beams),
            NumberOfBrachyApplicationSetups=0,
        )
    ]
    if beams:
        numbered = list(enumerate(beams, 1))
        plan.BeamSequence = [_beam(number, beam, bool(position), boluses) for number, beam in numbered]
        plan.FractionGroupSequence[0].ReferencedBeamSequence = [
            item(ReferencedBeamNumber=number, **({"BeamMeterset": decimal(beam.mu)} if beam.points else {}))
            for number, beam in numbered
        ]
    if prescription:
        _prescribe(plan, *prescription, beams, fractions)
    if settings:
        text = settings.encode()
        plan.private_block(*SETTINGS_BLOCK, create=True).add_new(0, "OB", text + b" " * (len(text) % 2))
    save(plan, path)
    return str(plan.SOPInstanceUID)


def _prescribe(
    plan: Dataset, name: str, dose_gy: float, beams: Sequence[TreatmentBeam], fractions: int | None
) -> None:
    """A site has no point at which to compute a beam's dose, so the beams share it by their MU."""
    plan.DoseReferenceSequence = [
        item(
            DoseReferenceNumber=1,
            DoseReferenceStructureType="SITE",
            DoseReferenceDescription=long_string(name),
            DoseReferenceType="TARGET",
            TargetPrescriptionDose=decimal(dose_gy),
        )
    ]
    if fractions and (all_mu := sum(beam.mu for beam in beams)):
        for beam, cited in zip(beams, plan.FractionGroupSequence[0].ReferencedBeamSequence, strict=True):
            cited.BeamDose = decimal(dose_gy / fractions * beam.mu / all_mu)


def _beam(number: int, beam: TreatmentBeam, has_setup: bool, boluses: Sequence[Structure]) -> Dataset:
    points = beam.points
    devices = [item(RTBeamLimitingDeviceType=name, NumberOfLeafJawPairs=1) for name in _jaws(beam)]
    if points:
        devices.append(item(RTBeamLimitingDeviceType="MLCX", NumberOfLeafJawPairs=points.leaves_mm.shape[2]))
        devices[-1].add(decimals("LeafPositionBoundaries", points.boundaries_mm.tolist()))
    shares = (points.mu / beam.mu).tolist() if points else [0.0, 1.0]
    dataset = item(
        BeamNumber=number,
        BeamName=f"Beam {number}",
        BeamType="DYNAMIC" if points and points.is_dynamic else "STATIC",
        RadiationType="PHOTON" if beam.is_photon else None,
        TreatmentMachineName=points.machine if points else None,
        TreatmentDeliveryType="TREATMENT",
        BeamLimitingDeviceSequence=devices,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=len(boluses),
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight="1",
        NumberOfControlPoints=len(shares),
        ControlPointSequence=[_control_point(beam, index, share) for index, share in enumerate(shares)],
    )
    if boluses:
        dataset.ReferencedBolusSequence = [item(ReferencedROINumber=each.number) for each in boluses]
    if has_setup:
        dataset.ReferencedPatientSetupNumber = 1
    if points or beam.energy_mv:
        dataset.PrimaryDosimeterUnit, dataset.SourceAxisDistance = "MU", decimal(SOURCE_AXIS_MM)
    if beam.energy_mv:
        mode = (
            {"FluenceMode": "STANDARD"}
            if beam.is_flattened
            else {"FluenceMode": "NON_STANDARD", "FluenceModeID": "FFF"}
        )
        dataset.PrimaryFluenceModeSequence = [item(**mode)]
    if not points:
        dataset.BeamDescription = "The jaws round an ideal fluence, with no leaves or MU. Not deliverable."
    return dataset


def _control_point(beam: TreatmentBeam, index: int, share: float) -> Dataset:
    """Jaws are repeated, as some readers look for them in every point."""
    points, positions_mm = beam.points, _jaws(beam)
    if points:
        positions_mm["MLCX"] = points.leaves_mm[index].ravel().tolist()
    dataset = item(
        ControlPointIndex=index,
        CumulativeMetersetWeight=decimal(share),
        BeamLimitingDevicePositionSequence=[],
    )
    for name, values in positions_mm.items():
        dataset.BeamLimitingDevicePositionSequence.append(device := item(RTBeamLimitingDeviceType=name))
        device.add(decimals("LeafJawPositions", values))
    if points and points.gantry_deg is not None:
        angle_deg, *following = points.gantry_deg[index : index + 2].tolist()
        _set_angle(
            dataset,
            "Gantry",
            angle_deg,
            "NONE" if not following else "CW" if following[0] > angle_deg else "CC",
        )
    elif not index:
        _set_angle(dataset, "Gantry", beam.gantry_deg)
    if index:
        return dataset
    _set_angle(dataset, "BeamLimitingDevice", beam.collimator_deg)
    _set_angle(dataset, "PatientSupport", beam.couch_deg)
    _set_angle(dataset, "TableTopEccentric", 0.0)
    for axis in ("Vertical", "Longitudinal", "Lateral"):
        setattr(dataset, f"TableTop{axis}Position", None)
    dataset.IsocenterPosition = [decimal(mm) for mm in beam.isocentre_mm]
    if beam.energy_mv:
        dataset.NominalBeamEnergy = decimal(beam.energy_mv)
    if points:
        dataset.DoseRateSet = decimal(points.mu_per_minute)
    return dataset


def _set_angle(dataset: Dataset, part: str, angle_deg: float, direction: str = "NONE") -> None:
    setattr(dataset, f"{part}Angle", decimal(round(angle_deg, 6) % 360))
    setattr(dataset, f"{part}RotationDirection", direction)


def _jaws(beam: TreatmentBeam) -> dict[str, Sequence[float]]:
    return {name: jaws for name, jaws in (("ASYMX", beam.x_jaws_mm), ("ASYMY", beam.y_jaws_mm)) if jaws}
