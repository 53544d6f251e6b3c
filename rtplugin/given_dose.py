"""A dose that came with the input, judged as a plan of ours would be."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from converters.case import Case, Influence
from converters.dicom.dose import NOT_USED
from converters.errors import InputError
from converters.geometry import Volume, voxel_edges_mm
from converters.memory import require_memory
from converters.part import named_inputs
from rtplugin.derived import with_derived
from rtplugin.evaluation.assess import assess
from rtplugin.evaluation.assessment import Assessment
from rtplugin.evaluation.dose_warnings import dose_warnings
from rtplugin.model import PlanningModel
from rtplugin.protocol.model import Protocol
from rtplugin.regions import find_regions

BYTES_PER_SAMPLE = 250


@dataclass(frozen=True, eq=False)
class GivenDose:
    case: Case
    protocol: Protocol | None
    assessment: Assessment
    warnings: tuple[str, ...]


def evaluate(case: Case, protocol: Protocol | None = None) -> GivenDose:
    influence, warnings = _as_one_beamlet(_dose_of(case)), list(case.warnings)
    regions = (
        find_regions(with_derived(case, protocol), PlanningModel(influence), protocol, warnings)
        if protocol
        else ()
    )
    assessment, noticed = assess(case, influence, np.ones(1), regions)
    by_label = {entry.label: entry for entry in assessment.structures}
    advice = dose_warnings(assessment, [(by_label[region.label], region.request) for region in regions])
    warnings += [warning for warning in noticed if warning not in advice]  # there is nothing to plan again
    if protocol and protocol.uncertainty:
        warnings.append(
            "The protocol's uncertainty needs a matrix, so goals are checked on the dose as it is."
        )
    if protocol and protocol.fractions and case.fractions not in (None, protocol.fractions):
        warnings.append(
            f"The protocol is for {protocol.fractions} fractions and the input for {case.fractions}. "
            "The dose is not scaled."
        )
    return GivenDose(case, protocol, assessment, tuple(warnings))


def _dose_of(case: Case) -> Volume:
    inputs = named_inputs(case)
    if case.dose is None:
        faults = [warning.removeprefix(NOT_USED) for warning in case.warnings if warning.startswith(NOT_USED)]
        raise InputError(" ".join(faults[-3:]) or f"There is no dose in {inputs}. Add the RTDOSE.")
    largest_cc = max((structure.shape.volume_cc for structure in case.structures), default=0.0)
    if not largest_cc:
        raise InputError(f"There is no structure with any volume in {inputs}. Add the RTSTRUCT.")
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
