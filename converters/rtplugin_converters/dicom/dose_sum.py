"""Doses added up: of a plan's fraction groups, beams and brachytherapy setups, if none is missing."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydicom import Dataset

from rtplugin_converters.dicom.dose_grid import MOST_REFINED_VOXELS, read_dose_grid
from rtplugin_converters.dicom.files import DicomFile, parsing, text_of
from rtplugin_converters.dicom.references import cited_in_groups, cited_plan
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import SAME_POSITION_MM, Floats, Grid, Volume, voxel_edges_mm
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import counted, listed

REMEDY = "Export the dose of the whole plan."
TREATING = ("TREATMENT", "", None)  # so is a beam that does not say, lest its dose go missing unnoticed
KINDS = {"FRACTION": "fraction group", "BEAM": "beam", "BRACHY": "application setup"}  # by summation type
CITATIONS = {
    "BEAM": ("ReferencedBeamSequence", "ReferencedBeamNumber"),
    "BRACHY": ("ReferencedBrachyApplicationSetupSequence", "ReferencedBrachyApplicationSetupNumber"),
}
BYTES_PER_VOXEL = 32


class Delivery(NamedTuple):
    """A beam or an application setup within a fraction group, or a whole group. None is unstated."""

    summation: str
    group: int | None
    number: int | None = None

    def overlaps(self, other: "Delivery") -> bool:
        return self == other or (
            self.group == other.group and "FRACTION" in (self.summation, other.summation)
        )


@dataclass(frozen=True)
class Course:
    fractions: int | None = None  # several groups have no one number of them
    deliveries: tuple[Delivery, ...] = ()  # those that give dose
    groups: int = 0


def summation(file: DicomFile) -> str:
    return text_of(file, "DoseSummationType").upper() or "PLAN"


def group_of(dose: DicomFile) -> int | None:
    groups = cited_in_groups(dose, "ReferencedFractionGroupNumber")
    return groups.pop() if len(groups) == 1 else None


def course_of(plan: DicomFile | None) -> Course:
    if plan is None:
        return Course()
    with parsing(plan.path):
        groups = plan.dataset.get("FractionGroupSequence") or []
        count = int(groups[0].get("NumberOfFractionsPlanned") or 0) if len(groups) == 1 else 0
        described = plan.dataset.get("BeamSequence") or plan.dataset.get("IonBeamSequence") or []
        idle = {b.BeamNumber for b in described if b.get("TreatmentDeliveryType") not in TREATING}
        deliveries = [
            one
            for group in groups
            if len(groups) == 1 or group.get("NumberOfFractionsPlanned") != 0
            for one in _deliveries(group, int(group.get("FractionGroupNumber") or 0) if groups[1:] else None)
            if not (one.summation == "BEAM" and one.number in idle)
        ]
    return Course(count if count > 0 else None, tuple(deliveries), len(groups))


def _deliveries(group: Dataset, number: int | None) -> list[Delivery]:
    return [
        Delivery(kind, number, int(item[keyword].value))
        for kind, (sequence, keyword) in CITATIONS.items()
        for item in group.get(sequence) or []
    ] or ([] if number is None else [Delivery("FRACTION", number)])


def plan_dose(files: Sequence[DicomFile], course: Course, notes: list[str]) -> Volume:
    """From the files of one plan: its whole dose, or that of each of its parts."""
    if summation(files[0]) not in KINDS:
        return read_dose_grid(files, notes)
    pieces: dict[frozenset[Delivery], list[DicomFile]] = {}
    for file in files:
        pieces.setdefault(_covered(file, course), []).append(file)
    covered = [one for some in pieces for one in some]
    doses = f"The doses {listed([file.path for file in files])}"
    if not all(pieces) or sum(one.overlaps(other) for one in covered for other in covered) > len(covered):
        raise InputError(f"{doses} are not one for each {KINDS[summation(files[0])]} of one plan. {REMEDY}")
    if missing := [one for one in course.deliveries if not any(map(one.overlaps, covered))]:
        raise InputError(f"{doses} lack the plan's {_named(missing, covered)}. {REMEDY}")

    counts = Counter(summation(first) for first, *_ in pieces.values())
    if counts == {"FRACTION": 1}:
        notes.append(
            f"{files[0].path.name} is the dose of a fraction group, and is taken as the whole course. Some "
            "programs, matRad among them, store a single fraction that way: check its level."
        )
    elif len(pieces) > 1 or not course.deliveries:
        parts = " and ".join(counted(count, f"{KINDS[kind]} dose") for kind, count in counts.items())
        unchecked = "" if course.deliveries else " No RTPLAN lists them: check that none is missing."
        notes.append(f"The dose is the sum of {parts}.{unchecked}")
    return summed((read_dose_grid(planes, notes) for planes in pieces.values()), notes)


def require_none_lost(files: Sequence[DicomFile], course: Course, unusable: Sequence[DicomFile]) -> None:
    """Where no RTPLAN lists a plan's parts, a dose that cannot be used still shows that its part exists."""
    if course.deliveries or summation(files[0]) not in KINDS:
        return
    covered = [one for file in files for one in _covered(file, course)]

    def may_be_covered(part: Delivery) -> bool:
        return any(
            part.overlaps(one._replace(group=part.group) if None in (part.group, one.group) else one)
            for one in covered
        )

    for file in unusable:
        is_kin = summation(file) in KINDS and cited_plan(file) == cited_plan(files[0])
        if is_kin and not all(map(may_be_covered, _covered(file, course))):
            raise InputError(
                f"The doses {listed([one.path for one in files])} lack the {KINDS[summation(file)]} of "
                f"{file.path.name}, which cannot be used. {REMEDY}"
            )


def _covered(dose: DicomFile, course: Course) -> frozenset[Delivery]:
    """What a dose leaves unsaid, the plan supplies if there is only one answer."""
    kind, group = summation(dose), None if course.groups == 1 else group_of(dose)
    if kind == "FRACTION":
        return frozenset([Delivery(kind, group)])
    numbers: set[int | None] = {*cited_in_groups(dose, *CITATIONS[kind])}
    if kind == "BRACHY" and not numbers:
        numbers = {None}
    planned = [one for one in course.deliveries if one.summation == kind]
    covered = []
    for number in numbers:
        fitting = [one for one in planned if number in (None, one.number)]
        fitting = [one for one in fitting if one.group == group] or fitting
        covered.append(fitting[0] if len(fitting) == 1 else Delivery(kind, group, number))
    return frozenset(covered)


def _named(missing: Sequence[Delivery], covered: Sequence[Delivery]) -> str:
    def name(one: Delivery) -> str:
        part, group = f"{KINDS[one.summation]} {one.number}", f"fraction group {one.group}"
        if one.group is None:
            return part
        return f"{part} of {group}" if one.number is not None and one.group in begun else group

    begun = {one.group for one in covered}
    return listed([*dict.fromkeys(map(name, missing))])


def summed(parts: Iterable[Volume], notes: list[str]) -> Volume:
    totals: dict[Grid, np.ndarray] = {}
    partial: dict[Grid, np.ndarray] = {}
    for part in parts:
        grid = next((grid for grid in totals if grid.coincides_with(part.grid)), part.grid)
        totals[grid] = totals.get(grid, 0.0) + part.values_zyx
        if part.is_partial_zyx is not None:
            partial[grid] = partial.get(grid, False) | part.is_partial_zyx
    doses = [
        Volume(grid, values_zyx, is_partial_zyx=partial.get(grid)) for grid, values_zyx in totals.items()
    ]
    if len(doses) == 1:
        return doses[0]
    notes.append(
        "The doses that are added lie on different grids, and are interpolated on one that covers them all. "
        "Beyond the grid of any one, the sum is only a lower bound."
    )
    axes = [*zip(*(dose.grid.axes_xyz for dose in doses), strict=True)]
    grid = Grid(*(_common_axis(own, refines=False) for own in axes))
    if grid.size <= MOST_REFINED_VOXELS:
        grid = Grid(*(_common_axis(own, refines=True) for own in axes))
    require_memory(BYTES_PER_VOXEL * grid.size, "Adding the doses", "Export them on one grid.")
    total, is_partial_zyx = np.zeros(grid.shape_zyx), np.zeros(grid.shape_zyx, bool)
    for dose in doses:
        x, y, z = map(_interpolation, dose.grid.axes_xyz, grid.axes_xyz)
        total += np.tensordot(z, y @ dose.values_zyx @ x.T, axes=1)
        is_whole = np.ones(dose.grid.shape_zyx) if dose.is_partial_zyx is None else ~dose.is_partial_zyx
        is_partial_zyx |= np.tensordot(z, y @ is_whole @ x.T, axes=1) < 1 - 1e-6
    return Volume(grid, total, is_partial_zyx=is_partial_zyx)


def _common_axis(axes_mm: Sequence[Floats], refines: bool) -> Floats:
    """The finest, continued over the others. Its step is halved if their nodes fall between its own."""
    edges_mm = [voxel_edges_mm(axis) for axis in axes_mm]
    step_mm, start_mm = min(
        (float(np.median(np.diff(edges))), axis[0]) for edges, axis in zip(edges_mm, axes_mm, strict=True)
    )
    places = (np.concatenate(axes_mm) - start_mm) / step_mm
    if refines and np.abs(places - places.round()).max() * step_mm > SAME_POSITION_MM:
        step_mm /= 2
    reach_mm = np.concatenate(edges_mm) - start_mm
    first, last = reach_mm.min() - SAME_POSITION_MM, reach_mm.max() + SAME_POSITION_MM
    return start_mm + step_mm * np.arange(np.ceil(first / step_mm), np.floor(last / step_mm) + 1)


def _interpolation(own_mm: Floats, wanted_mm: Floats) -> Floats:
    """A matrix. As in sampling, the outermost half voxel takes the edge value, and beyond it is nothing."""
    low_mm, *_, high_mm = voxel_edges_mm(own_mm)
    within = (low_mm - SAME_POSITION_MM <= wanted_mm) & (wanted_mm <= high_mm + SAME_POSITION_MM)
    return np.transpose([within * np.interp(wanted_mm, own_mm, node) for node in np.eye(len(own_mm))])
