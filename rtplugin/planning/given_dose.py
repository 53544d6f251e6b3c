"""Any dose, judged as a plan of ours would be."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rtplugin.evaluation.assess import assess
from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import find_regions
from rtplugin.model.uncertainty import uncertainty_set
from rtplugin.planning.preparation import Preparation, fractions_of, require_case
from rtplugin.protocol import Protocol, ProtocolLike, as_protocol
from rtplugin.results.result import Plan
from rtplugin.structures.derived import with_derived
from rtplugin_converters.arrays import (
    entry_fault,
    grids_of,
    is_tilted,
    tilt_notes,
    volume_of,
)
from rtplugin_converters.case import Case, Influence
from rtplugin_converters.dicom.dose import NOT_USED
from rtplugin_converters.dicom.origin import patient_in
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Volume, voxel_edges_mm
from rtplugin_converters.images.files import suffix_of
from rtplugin_converters.images.read import read_dose
from rtplugin_converters.memory import require_memory
from rtplugin_converters.overlap import check_images, require_position
from rtplugin_converters.part import Part, named_inputs
from rtplugin_converters.patient import require_one_patient
from rtplugin_converters.read import read_case
from rtplugin_converters.resources import available_threads
from rtplugin_converters.ripple import without_ripple

if TYPE_CHECKING:
    from SimpleITK import Image

DoseLike: TypeAlias = "Image | NDArray[np.number] | Evaluation | str | PathLike[str]"
BYTES_PER_SAMPLE = 250
LIKELY_CGY = 500.0


def evaluate(case: Case, dose: "DoseLike | None" = None, protocol: ProtocolLike | None = None) -> Evaluation:
    """Judge a dose on the case's structures, and by the protocol's goals and limits.

    `dose` is in Gy over the whole course: a SimpleITK image, a file, a plan, or an array in z, y, x order on
    the grid of the matrix or the CT. An array with one axis holds a weight for each beamlet. By default it
    is the case's own dose, or else that of its stored weights.
    """
    require_case(case)
    criteria, warnings = None if protocol is None else as_protocol(protocol), list(case.warnings)
    fractions = (criteria and criteria.fractions) or case.fractions
    if dose is None and case.dose is None and case.weights is not None:
        dose = case.weights.clip(min=0)
    uncertainty, is_partial_zyx = None, None
    if isinstance(dose, np.ndarray) and dose.ndim == 1:
        case, influence, x = _weighted(case, dose, criteria, warnings)
        if criteria and criteria.uncertainty:
            uncertainty = uncertainty_set(criteria, criteria.uncertainty, influence)
    else:
        given = case if dose is None else _given(case, dose, warnings)
        fractions = given.fractions or fractions  # EQD2 is of the fractions in which the dose is given
        case = replace(case, dose=given.dose, dose_is_effective=given.dose_is_effective)
        volume = _dose_of(case)
        influence, x, is_partial_zyx = _as_one_beamlet(volume), np.ones(1), volume.is_partial_zyx
        stated = given.fractions or case.fractions
        if criteria and criteria.fractions and stated not in (None, criteria.fractions):
            warnings.append(
                f"The protocol is for {criteria.fractions} fractions and the input for {stated}. "
                f"The dose is not scaled, and is taken to be given in {fractions}."
            )
        if criteria and not given.fractions and fractions and _converts_doses(criteria):
            warnings.append(
                f"The dose does not state its fractions. EQD2 and BED take all of it as given in {fractions} "
                "equal ones, which is wrong for a sum of courses that differ."
            )
    model = PlanningModel(influence)
    asked = criteria and replace(criteria, fractions=fractions)
    regions = find_regions(with_derived(case, asked), model, asked, warnings) if asked else ()
    assessment, noticed = assess(
        case, influence, x, regions, uncertainty, advises=False, is_partial_zyx=is_partial_zyx
    )
    if (max_gy := assessment.dose.values_zyx.max()) > LIKELY_CGY:
        warnings.append(f"The dose reaches {max_gy:,.0f} Gy. If it is in cGy, divide it by 100.")
    if criteria and criteria.uncertainty and not uncertainty:
        warnings.append(
            "The protocol's uncertainty needs a matrix, so goals are checked on the dose as it is."
        )
    return Evaluation(case, criteria, assessment, (*warnings, *noticed), fractions)


def _converts_doses(protocol: Protocol) -> bool:
    criteria = (each for request in protocol.structures for each in (*request.goals, *request.limits))
    return any(isinstance(each.metric, Equivalent) for each in criteria)


def _weighted(
    case: Case, weights: NDArray[np.number], protocol: Protocol | None, warnings: list[str]
) -> tuple[Case, Influence, Floats]:
    _require_doses(weights, "The array of weights")
    if protocol and protocol.delivery and not case.influence:
        raise InputError(
            f"{protocol.source}: under [delivery], the weights are those of the leaves' own matrix. Give the "
            "plan or its RTDOSE."
        )
    case, model, noticed = Preparation(case).irradiated(protocol, available_threads())
    warnings += noticed
    influence = model.influence
    if len(weights) != (beamlets := influence.factors.shape[1]):
        raise InputError(
            f"There are {len(weights):,} weights, and the matrix has {beamlets:,} beamlets. Give the case "
            "and protocol that they were planned with, or a dose image."
        )
    repeats = influence.repeats(fractions_of(case, influence, protocol, warnings))
    return case, influence, repeats * weights.astype(float)


def _given(case: Case, dose: DoseLike, warnings: list[str]) -> Case:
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
    volume = _dose_of(replace(other, structures=case.structures))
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
    _require_doses(np.abs(values) if values.dtype.kind in "if" else values, "The dose")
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


def _require_doses(values: NDArray[np.number], label: str) -> None:
    if fault := entry_fault(values) if values.dtype.kind in "iuf" else "holds no real numbers":
        raise InputError(f"{label} {fault}. Give numbers that are finite and not negative.")


def _dose_of(case: Case) -> Volume:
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


def _as_one_beamlet(dose: Volume) -> Influence:
    """So that it is sampled by the rules that a matrix is."""
    column = sparse.csr_array(dose.values_zyx.reshape(-1, 1), dtype=float)
    return Influence(column, dose.grid, per_fraction=False)
