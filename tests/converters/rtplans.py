"""RTPLANs, written by code that the product does not share."""

import numpy as np
import pydicom
from pydicom import Dataset, uid

from rtplugin_converters.dicom.study import read_study

MILLENNIUM = np.r_[-200:-100:10, -100:100:5, 100:201:10].astype(float)
OPEN = {"X": [-20, 30], "Y": [-15, 25]}


def item(**values):
    made = Dataset()
    for keyword, value in values.items():
        if isinstance(value, np.ndarray | tuple):
            value = np.round(np.ravel(value), 4).tolist()
        setattr(made, keyword, value)
    return made


def point(weight, devices=None, **values):
    positions = [
        item(RTBeamLimitingDeviceType=kind, LeafJawPositions=np.array(mm, float))
        for kind, mm in (devices or {}).items()
    ]
    listed = {"BeamLimitingDevicePositionSequence": positions} if positions else {}
    return item(CumulativeMetersetWeight=round(float(weight), 8), **listed, **values)


def beam(points=None, boundaries=MILLENNIUM, first=(), **values):
    """Only its first point states the angles, the isocentre and the energy: `first`, or else the usual."""
    points = points or [point(0, OPEN), point(1)]
    usual = {"NominalBeamEnergy": 6, "IsocenterPosition": (0, 0, 0)}
    for part in ("Gantry", "BeamLimitingDevice", "PatientSupport"):
        usual |= {f"{part}Angle": 0, f"{part}RotationDirection": "NONE"}
    points[0].update(
        item(**{key: value for key, value in usual.items() if key not in points[0]} | dict(first))
    )
    for index, each in enumerate(points):
        each.ControlPointIndex = index
    devices = []
    for each in points[0].BeamLimitingDevicePositionSequence:
        kind, pairs = each.RTBeamLimitingDeviceType, len(each.LeafJawPositions) // 2
        leaves = {"LeafPositionBoundaries": np.array(boundaries, float)} if "MLC" in kind else {}
        devices.append(item(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=pairs, **leaves))
    usual = {
        "BeamType": "DYNAMIC" if len(points) > 2 else "STATIC",
        "RadiationType": "PHOTON",
        "TreatmentDeliveryType": "TREATMENT",
        "FinalCumulativeMetersetWeight": points[-1].CumulativeMetersetWeight,
        "NumberOfControlPoints": len(points),
    }
    return item(**usual | values, BeamLimitingDeviceSequence=devices, ControlPointSequence=points)


def group(fractions, mu_by_number):
    """In falling order, so that a reader must match by number."""
    cited = [item(ReferencedBeamNumber=n, BeamMeterset=mu) for n, mu in sorted(mu_by_number.items())[::-1]]
    return item(NumberOfFractionsPlanned=fractions, NumberOfBeams=len(cited), ReferencedBeamSequence=cited)


def write_plan(path, beams=None, mu=100, fractions=1, position="HFS", **values):
    beams = [beam()] if beams is None else beams
    for number, each in enumerate(beams, 1):
        each.BeamNumber = number
    metersets = dict(enumerate(mu if isinstance(mu, list) else [mu] * len(beams), 1))
    usual = {
        "SOPClassUID": uid.RTPlanStorage,
        "SOPInstanceUID": uid.generate_uid(),
        "Modality": "RTPLAN",
        "BeamSequence": beams,
        "FractionGroupSequence": [group(fractions, metersets)],
        "PatientSetupSequence": [item(PatientSetupNumber=1, PatientPosition=position)],
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    pydicom.dcmwrite(path, item(**usual | values), implicit_vr=True, little_endian=True)
    return path


def arc(start_deg, turn_deg, count, rng, half_mm=(60, 50), **first):
    """Leaves that wander, within jaws that only the first point states."""
    middles = 0.6 * half_mm[0] * np.sin(np.arange(count)[:, None] / 6 + rng.normal(0, 0.4, 60).cumsum())
    halves = rng.uniform(0.1, 0.4, 60) * half_mm[0]
    weights = np.append(0, rng.uniform(0.5, 1.5, count - 1).cumsum())
    angles = np.round((start_deg + np.linspace(0, turn_deg, count)) % 360, 3)
    jaws = {"ASYMX": [-half_mm[0], half_mm[0]], "ASYMY": [-half_mm[1], half_mm[1]]}
    points = [
        point(weight, (jaws if not weight else {}) | {"MLCX": [mm - halves, mm + halves]}, GantryAngle=angle)
        for weight, angle, mm in zip(weights, angles.tolist(), middles, strict=True)
    ]
    return beam(points, first={"GantryRotationDirection": "CW" if turn_deg > 0 else "CC", **first})


def beams_in(path):
    """As the product reads them."""
    return [each.beam for each in read_study([path]).case.plans[0].schedule.beams]
