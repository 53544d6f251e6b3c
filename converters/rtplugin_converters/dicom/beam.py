"""One beam of an RTPLAN (PS3.3 C.8.8.14). What a `TreatmentBeam` cannot hold is refused by name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom import Dataset

from rtplugin_converters.dicom.files import numbers
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import MOST_JAW_MM, SOURCE_AXIS_MM, ControlPoints, TreatmentBeam

MODIFIERS = {"Wedge": "a wedge", "Block": "a block", "Compensator": "a compensator"}
FLUENCES = ("OPTIMAL", "ACTUAL", "TOTAL_ACTUAL")  # Eclipse stores those of the leaves as compensators
OUT_OF_THE_BEAM = ("GRATICULE", "RETICLE", "IMAGE_DETECTOR")
TILTS = {
    "TableTopPitchAngle": "a table-top pitch",
    "TableTopRollAngle": "a table-top roll",
    "TableTopEccentricAngle": "an eccentric table-top rotation",
    "GantryPitchAngle": "a gantry pitch",
}
PLACES = ("IsocenterPosition", *(f"TableTop{way}Position" for way in ("Vertical", "Longitudinal", "Lateral")))
# The direction in which each angle rises (IEC 61217).
RISING = {"Gantry": "CW", "PatientSupport": "CC", "BeamLimitingDevice": "CC"}
DEVICES = {"X": "X", "ASYMX": "X", "Y": "Y", "ASYMY": "Y", "MLCX": "MLCX", "MLCY": "MLCY"}
SAME_DEG, SAME_MM, SHORT_STEP_DEG = 0.05, 0.1, 20.0
MOST_POINTS, MOST_PAIRS, FARTHEST_MM = 10_000, 500, 500.0
FASTEST_FLATTENED = 1000.0  # MU a minute


def word(dataset: Dataset, keyword: str) -> str:
    return str(dataset.get(keyword) or "").strip().upper()


def read_beam(beam: Dataset, mu: float, name: str) -> TreatmentBeam:
    """The text of its `InputError` follows the beam's name."""
    points = list(beam.get("ControlPointSequence") or [])
    _require_plain_photons(beam, points)
    if not 2 <= len(points) <= MOST_POINTS or beam.get("NumberOfControlPoints") not in (None, len(points)):
        raise _invalid(
            f"{len(points):,} control points, of {beam.get('NumberOfControlPoints')} that it counts"
        )
    _require_steady(points)
    shares = _shares(beam, points)
    is_on = np.diff(shares) > 0
    angles = gantry_deg, couch_deg, collimator_deg = [_angles_deg(beam, part, is_on) for part in RISING]
    positions_mm = _positions_mm(beam, points)
    jaws_mm, leaves_mm, boundaries_mm = _collimation(beam, positions_mm, len(points))
    if "MLCY" in positions_mm:  # as leaves along X, in a collimator that has turned further
        collimator_deg += 90
        jaws_mm = np.stack([jaws_mm[:, 1], -jaws_mm[:, 0, ::-1]], axis=1)
        leaves_mm, boundaries_mm = leaves_mm[..., ::-1], -boundaries_mm[::-1]
    if leaves_mm.size and np.isinf(jaws_mm[:, 1]).any():
        jaws_mm[:, 1] = boundaries_mm[[0, -1]]
    _require_field(jaws_mm, leaves_mm)

    def moves(values: Floats, least: float = 0.0) -> bool:
        return bool((np.abs(np.diff(values.clip(-1e9, 1e9), axis=0))[is_on] > least).any())

    def if_it_changes(values: Floats) -> Floats | None:
        return values if (values != values[0]).any() else None

    if word(beam, "BeamType") == "STATIC" and len(points) > 2 and moves(leaves_mm, SAME_MM):
        raise _invalid("the type STATIC, and leaves that move while it is on")
    rate = float(points[0].get("DoseRateSet") or 0)
    motion = ControlPoints(
        mu * shares,
        leaves_mm,
        boundaries_mm,
        rate,
        str(beam.get("TreatmentMachineName") or ""),
        any(map(moves, (leaves_mm, jaws_mm, *angles))),
        *map(if_it_changes, (gantry_deg, collimator_deg, couch_deg, jaws_mm)),
    )
    (left, right), (low, high) = jaws_mm[0].tolist()
    x, y, z = _stated(points, "IsocenterPosition", 3, is_needed=True)[0].tolist()
    energies_mv = _stated(points, "NominalBeamEnergy")
    return TreatmentBeam(
        float(gantry_deg[0] % 360),
        float(couch_deg[0] % 360),
        (x, y, z),
        (left, right) if np.isfinite(left) else None,
        (low, high),
        True,
        float(energies_mv[0, 0]) if energies_mv.any() else None,
        motion,
        float(collimator_deg[0] % 360),
        _is_flattened(beam, rate),
        name,
    )


def _unmodelled(what: str) -> InputError:
    return InputError(f"has {what}, which the dose engine does not model.")


def _invalid(what: str) -> InputError:
    return InputError(f"has {what}. Export the plan again.")


def _require_plain_photons(beam: Dataset, points: Sequence[Dataset]) -> None:
    if (radiation := word(beam, "RadiationType")) != "PHOTON":
        raise _unmodelled(f"{radiation.lower():.16} radiation") if radiation else _invalid("no RadiationType")
    counts = {
        kind: max(int(beam.get(f"NumberOf{kind}s") or 0), len(beam.get(f"{kind}Sequence") or []))
        for kind in MODIFIERS
    }
    if wedges := [each for point in points for each in point.get("WedgePositionSequence") or []]:
        # A motorised one may be listed, and stay out.
        counts["Wedge"] = counts["Wedge"] > 1 or any(word(each, "WedgePosition") != "OUT" for each in wedges)
    if len(points) > 2:
        compensators = beam.get("CompensatorSequence") or []
        counts["Compensator"] -= sum(word(each, "CompensatorType") in FLUENCES for each in compensators)
    if kind := next(filter(counts.get, counts), ""):
        raise _unmodelled(MODIFIERS[kind])
    if beam.get("ApplicatorSequence"):
        raise _unmodelled("an applicator or a cone")
    for each in beam.get("GeneralAccessorySequence") or []:
        if word(each, "GeneralAccessoryType") not in OUT_OF_THE_BEAM:
            raise _unmodelled("an accessory in the beam")
    if (unit := word(beam, "PrimaryDosimeterUnit")) not in ("MU", ""):
        raise _unmodelled(f"a meterset in the unit {unit:.16}, not in MU")
    if not abs((mm := float(beam.get("SourceAxisDistance") or SOURCE_AXIS_MM)) - SOURCE_AXIS_MM) <= SAME_MM:
        raise _unmodelled(f"a source-axis distance of {mm:g} mm, not {SOURCE_AXIS_MM:g}")


def _require_steady(points: Sequence[Dataset]) -> None:
    for keyword, what in TILTS.items():
        if (np.abs(_shortest_deg(_stated(points, keyword))) > SAME_DEG).any():
            raise _unmodelled(what)
    for keyword in PLACES:
        values = _stated(points, keyword, 3 if keyword == PLACES[0] else 1)
        if (np.abs(values - values[:1]) > SAME_MM).any():
            raise _unmodelled("an isocentre or a table top that moves within it")
    if len(np.unique(_stated(points, "NominalBeamEnergy"))) > 1:
        raise _unmodelled("an energy that changes within it")


def _is_flattened(beam: Dataset, mu_per_minute: float) -> bool:
    for mode in beam.get("PrimaryFluenceModeSequence") or []:
        if word(mode, "FluenceMode") == "STANDARD":
            return True
        if "FFF" not in (name := word(mode, "FluenceModeID")):
            raise _unmodelled(f'the fluence mode "{name or "NON_STANDARD":.16}"')
        return False
    return mu_per_minute <= FASTEST_FLATTENED


def _numbers(dataset: Dataset, keyword: str, count: int | None) -> Floats:
    try:
        return numbers(dataset, keyword, Path(), count)
    except ValueError:
        raise _invalid(f"no valid {keyword}") from None


def _stated(points: Sequence[Dataset], keyword: str, count: int = 1, is_needed: bool = False) -> Floats:
    """By (point, value), from the first point that states it. It holds until the next one does."""
    rows: list[Floats] = []
    for point in points:
        if point.get(keyword) not in (None, "") or (is_needed and not rows):
            rows.append(_numbers(point, keyword, count))
        elif rows:
            rows.append(rows[-1])
    return np.reshape(rows, (-1, count))


def _shares(beam: Dataset, points: Sequence[Dataset]) -> Floats:
    """Of the beam's MU, up to each point."""
    keyword = "CumulativeMetersetWeight"
    if len(points) == 2 and not _stated(points, keyword).size:
        return np.array([0.0, 1.0])
    weights = np.concatenate([_numbers(point, keyword, 1) for point in points])
    final = float(beam.get("FinalCumulativeMetersetWeight") or weights[-1])
    shares = weights / final if final > 0 else 0 * weights
    if not (abs(shares[0]) <= 1e-6 and abs(shares[-1] - 1) <= 1e-3 and np.diff(shares).min() >= -1e-6):
        raise _invalid("meterset weights that do not rise from 0 to the final weight")
    return np.maximum.accumulate(shares) / shares.max()


def _shortest_deg(turns_deg: Floats) -> Floats:
    return (turns_deg + 180) % 360 - 180


def _angles_deg(beam: Dataset, part: str, is_on: np.ndarray) -> Floats:
    """With no jump at 360. A point's direction holds for the interval that follows it."""
    points, directions = beam.ControlPointSequence, [""]
    angles_deg = _stated(points, f"{part}Angle", is_needed=True)[:, 0]
    for point in points[:-1]:
        directions.append(word(point, f"{part}RotationDirection") or directions[-1])
    signs = {"CW": -1, "CC": -1, RISING[part]: 1}
    ways = np.array([signs.get(each, 0) for each in directions[1:]])
    turns_deg = _shortest_deg(np.diff(angles_deg))
    if len(points) > 2:  # a short step is never most of a turn the other way, whatever its direction says
        is_directed = is_on & (np.abs(turns_deg) > SHORT_STEP_DEG)
    else:  # between equal angles, a gantry with a direction makes a whole turn
        is_arc = part == "Gantry" and word(beam, "BeamType") == "DYNAMIC" and bool(ways.any())
        is_directed = (np.abs(turns_deg) > SAME_DEG) | is_arc
    if (is_directed & ((ways == 0) | ((part != "Gantry") & (ways * turns_deg < 0)))).any():
        raise _invalid(f"a {part}Angle that changes against its {part}RotationDirection")
    turns_deg = np.where(is_directed & (ways * turns_deg <= 0), turns_deg + 360 * ways, turns_deg)
    return (angles_deg[0] + np.append(0, turns_deg.cumsum())).round(6)


def _positions_mm(beam: Dataset, points: Sequence[Dataset]) -> dict[str, Floats]:
    """Of each device, by (point, bank, pair)."""

    def by_kind(devices: Sequence[Dataset] | None) -> dict[str, Dataset]:
        names = [word(each, "RTBeamLimitingDeviceType") for each in devices or []]
        if sum(name.startswith("MLC") for name in names) > 1:
            raise _unmodelled("stacked leaves, in more than one layer")
        if unknown := {*names} - {*DEVICES}:
            raise _unmodelled(f'a collimator of the type "{min(unknown):.16}"')
        if len({DEVICES[name] for name in names}) < len(names):
            raise _unmodelled("two pairs of jaws along one axis")
        return {DEVICES[name]: each for name, each in zip(names, devices or [], strict=True)}

    listed = by_kind(beam.get("BeamLimitingDeviceSequence"))
    stated = [by_kind(point.get("BeamLimitingDevicePositionSequence")) for point in points]
    if missing := {*listed}.union(*stated) - {*stated[0]}:
        raise _invalid(f"no first position of its {min(missing)} collimator")
    positions_mm = {}
    for kind in stated[0]:
        rows: list[Floats] = []
        for devices in stated:
            count = len(rows[0]) if rows else 2 if kind in "XY" else None
            rows.append(_numbers(devices[kind], "LeafJawPositions", count) if kind in devices else rows[-1])
        if len(rows[0]) % 2 or len(rows[0]) > 2 * MOST_PAIRS or np.abs(rows).max() > FARTHEST_MM:
            raise _invalid("no valid LeafJawPositions")
        positions_mm[kind] = np.reshape(rows, (len(points), 2, -1))
    return positions_mm


def _collimation(beam: Dataset, positions_mm: dict[str, Floats], count: int) -> tuple[Floats, Floats, Floats]:
    """The jaws, the leaves and their boundaries, as `ControlPoints` has them."""
    wide_open = np.tile([[-np.inf], [np.inf]], (count, 1, 1))
    jaws_mm = np.stack([positions_mm.get(axis, wide_open)[..., 0] for axis in "XY"], axis=1)
    if not (kind := next((each for each in positions_mm if each.startswith("MLC")), "")):
        return jaws_mm, np.empty((count, 2, 0)), np.empty(0)
    devices = beam.get("BeamLimitingDeviceSequence") or []
    device = next((each for each in devices if word(each, "RTBeamLimitingDeviceType") == kind), Dataset())
    boundaries_mm = _numbers(device, "LeafPositionBoundaries", positions_mm[kind].shape[2] + 1)
    if np.diff(boundaries_mm).min() <= 0 or np.abs(boundaries_mm).max() > FARTHEST_MM:
        raise _invalid("LeafPositionBoundaries that do not rise")
    return jaws_mm, positions_mm[kind], boundaries_mm


def _require_field(jaws_mm: Floats, leaves_mm: Floats) -> None:
    if (np.diff(jaws_mm) < 0).any() or (np.diff(leaves_mm, axis=1) < -5 * SAME_MM).any():
        raise _invalid("jaws or leaves that cross")
    if not np.diff(jaws_mm).min(axis=1).any():
        raise _invalid("MU, and jaws that never open")
    reach_mm = np.abs(jaws_mm).max(axis=(0, 2))
    if leaves_mm.size:
        reach_mm[0] = min(reach_mm[0], np.abs(leaves_mm).max())
    if np.isinf(reach_mm).any():
        raise _invalid("neither jaws nor leaves along one axis")
    if reach_mm.max() > 1.05 * MOST_JAW_MM:
        raise _unmodelled(f"a field that reaches {reach_mm.max():g} mm from its axis, over {MOST_JAW_MM:g}")
