"""A dose that a user gives: checked against the patient, and placed in space."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.results.result import Plan
from rtplugin_converters.arrays import (
    entry_fault,
    grids_of,
    is_tilted,
    tilt_notes,
    volume_of,
)
from rtplugin_converters.case import Case
from rtplugin_converters.dicom.dose import NOT_USED
from rtplugin_converters.dicom.origin import patient_in
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Volume, voxel_edges_mm
from rtplugin_converters.images.files import suffix_of
from rtplugin_converters.images.read import read_dose
from rtplugin_converters.memory import require_memory
from rtplugin_converters.overlap import check_images, require_position
from rtplugin_converters.part import Part, named_inputs
from rtplugin_converters.patient import require_one_patient
from rtplugin_converters.read import read_case
from rtplugin_converters.ripple import without_ripple

if TYPE_CHECKING:
    from SimpleITK import Image

DoseLike: TypeAlias = "Image | NDArray[np.number] | Evaluation | str | PathLike[str]"
BYTES_PER_SAMPLE = 250
LIKELY_CGY = 500.0


def read_given(case: Case, dose: DoseLike, warnings: list[str]) -> Case:
    """The dose, with what its source says of its fractions and its kind."""
    if isinstance(dose, Evaluation):
        _require_same_patient(case, dose.case, "the given plan")
        volume = _volume(case, dose.dose, warnings)
        if dose.assessment and dose.assessment.interpolated:
            warnings.append(
                "The plan has dose only at sampled points, and its image is interpolated between them. "
                "For its own values, give its `fluence`."
            )
        is_effective = dose.case.dose_is_effective and not isinstance(dose, Plan)
        return Case(dose=volume, fractions=dose.fractions, dose_is_effective=is_effective)
    if not isinstance(dose, str | PathLike):
        return Case(dose=_volume(case, dose, warnings))
    path = Path(dose)
    other = read_dose(path, case) if suffix_of(path) and path.is_file() else read_case([path])
    _require_same_patient(case, other, path.name)
    warnings += [each for each in other.warnings if each not in warnings]
    volume = dose_of(replace(other, structures=case.structures))
    warnings += [] if other.dicom else _position_notes(case, volume)
    return other


def _volume(case: Case, dose: "Image | NDArray[np.number]", warnings: list[str]) -> Volume:
    if isinstance(dose, np.ndarray):
        grids = [grid for grid in grids_of(case) if grid.shape_zyx == dose.shape]
        if not grids or not grids[0].coincides_with(grids[-1]):
            raise InputError(
                f"The dose has the shape {dose.shape}, which does not tell its grid: in z, y, x order it "
                "must be that of either the matrix or the CT. Give a SimpleITK image."
            )
        if any(grid.is_reordered for grid in grids):
            raise InputError(
                "The input's axes are flipped, exchanged or tilted, so an array does not tell where its dose "
                "lies. Give a SimpleITK image: GetImageFromArray, then CopyInformation from its grid's image."
            )
        volume = Volume(grids[0], dose)
    elif hasattr(dose, "GetDirection"):
        volume = volume_of(dose, "The dose")
        if is_tilted(dose):
            warnings += tilt_notes(["the dose"])
        warnings += _position_notes(case, volume)
    else:
        raise TypeError(
            f"The dose is a {type(dose).__name__}. Give a SimpleITK image, a NumPy array, a path or a plan, "
            "and any protocol as protocol=."
        )
    values = volume.values_zyx
    require_doses(np.abs(values) if values.dtype.kind in "if" else values, "The dose")
    return without_ripple(volume, "The dose", warnings)


def _position_notes(case: Case, dose: Volume) -> list[str]:
    require_position("The dose", dose.grid, grids_of(case))
    return check_images(Part(named_inputs(case), case), (), dose)


def _require_same_patient(case: Case, other: Case, label: str) -> None:
    if not (case.dicom and other.dicom):
        return
    stated = ("the case", case.dicom.header), (f"The dose in {label}", other.dicom.header)
    require_one_patient((name, patient_in(header)) for name, header in stated)
    frames = {each.header.get("FrameOfReferenceUID") for each in (case.dicom, other.dicom)}
    if len(frames - {None, ""}) > 1:
        raise InputError(
            f"The dose in {label} lies in another frame of reference than the case. Give this patient's."
        )


def require_doses(values: NDArray[np.number], label: str) -> None:
    if fault := entry_fault(values) if values.dtype.kind in "iuf" else "holds no real numbers":
        raise InputError(f"{label} {fault}. Give numbers that are finite and not negative.")


def dose_of(case: Case) -> Volume:
    inputs = named_inputs(case)
    if case.dose is None:
        faults = [warning.removeprefix(NOT_USED) for warning in case.warnings if warning.startswith(NOT_USED)]
        remedy = "compute the RTPLAN's with `rtplugin dose`" if case.plans else "an image named 'dose'"
        raise InputError(
            " ".join(faults[-3:]) or f"There is no dose in {inputs}. Add the RTDOSE, or {remedy}."
        )
    largest_cc = max((structure.shape.volume_cc for structure in case.structures), default=0.0)
    if not largest_cc:
        raise InputError(f"There is no structure with any volume in {inputs}. Add the RTSTRUCT, or masks.")
    grid = case.dose.grid
    grid_cc = np.prod([np.ptp(voxel_edges_mm(axis)) for axis in grid.axes_xyz]) / 1000
    samples = grid.size * min(largest_cc / grid_cc, 1)
    require_memory(
        BYTES_PER_SAMPLE * samples, f"Sampling the dose in {inputs}", "Export a coarser dose grid."
    )
    return case.dose
