"""Any dose, judged as a plan of ours would be."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rtplugin.evaluation.assess import assess
from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.planning.dose_input import LIKELY_CGY, DoseLike, dose_of, read_given, require_doses
from rtplugin.planning.other_doses import with_other_doses
from rtplugin.planning.preparation import Preparation, fractions_of, require_case
from rtplugin.protocol import Protocol, ProtocolLike, as_protocol
from rtplugin.structures.derived import with_derived
from rtplugin_converters.case import Case, Influence
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Volume
from rtplugin_converters.resources import available_threads


def evaluate(case: Case, dose: "DoseLike | None" = None, protocol: ProtocolLike | None = None) -> Evaluation:
    """Judge a dose on the case's structures, and by the protocol's goals and limits.

    `dose` is in Gy over the whole course: a SimpleITK image, a file, a plan, or an array in z, y, x order on
    the grid of the matrix or the CT. An array with one axis holds a weight for each beamlet. By default it
    is the case's own dose, or else that of its stored weights.
    """
    return judged(case, dose, protocol)


def judged(
    case: Case, dose: "DoseLike | None", protocol: ProtocolLike | None, shifted_gy: Sequence[Floats] = ()
) -> Evaluation:
    """`shifted_gy` is the same dose under each set-up error."""
    require_case(case)
    criteria, warnings = None if protocol is None else as_protocol(protocol), list(case.warnings)
    fractions = (criteria and criteria.fractions) or case.fractions
    is_in_case = dose is None
    if dose is None and case.dose is None and case.weights is not None:
        dose = case.weights.clip(min=0)
    uncertainty, is_partial_zyx, fluence = None, None, None
    if isinstance(dose, np.ndarray) and dose.ndim == 1:
        preparation, fluence = Preparation(case), dose.astype(float)
        case, influence, x = _weighted(preparation, dose, criteria, warnings)
        if criteria and criteria.uncertainty:
            uncertainty = preparation.uncertainty(criteria, case, (), available_threads())
    else:
        given = case if dose is None else read_given(case, dose, warnings)
        fractions = given.fractions or fractions  # EQD2 is of the fractions in which the dose is given
        case = replace(case, dose=given.dose, dose_is_effective=given.dose_is_effective)
        volume = dose_of(case)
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
    regions: Sequence[Region] = ()
    if criteria:
        asked = replace(criteria, fractions=fractions)
        outlined = with_derived(case, asked)
        model, sources = with_other_doses(PlanningModel(influence), outlined, asked, warnings)
        case = replace(case, sources=(*case.sources, *sources))
        regions = find_regions(outlined, model, asked, warnings)
        if any(each.normalize for each in criteria.structures):
            warnings.append("`normalize` scales only a plan as it is made. This dose is judged as it is.")
    assessment, noticed = assess(
        case,
        influence,
        x,
        regions,
        uncertainty,
        advises=False,
        is_partial_zyx=is_partial_zyx,
        shifted_gy=shifted_gy,
    )
    if (max_gy := assessment.dose.values_zyx.max()) > LIKELY_CGY:
        warnings.append(f"The dose reaches {max_gy:,.0f} Gy. If it is in cGy, divide it by 100.")
    if criteria and criteria.uncertainty and not (uncertainty or shifted_gy):
        warnings.append(
            "The protocol's uncertainty needs a matrix, so goals are checked on the dose as it is."
        )
    return Evaluation(
        case, criteria, assessment, (*warnings, *noticed), fractions, fluence=fluence, is_in_case=is_in_case
    )


def _converts_doses(protocol: Protocol) -> bool:
    criteria = (each for request in protocol.structures for each in (*request.goals, *request.limits))
    return any(isinstance(each.metric, Equivalent) for each in criteria)


def _weighted(
    preparation: Preparation, weights: NDArray[np.number], protocol: Protocol | None, warnings: list[str]
) -> tuple[Case, Influence, Floats]:
    require_doses(weights, "The array of weights")
    if protocol and protocol.delivery and not preparation.case.influence:
        raise InputError(
            f"{protocol.source}: under [delivery], the weights are those of the leaves' own matrix. Give the "
            "plan or its RTDOSE."
        )
    case, model, noticed = preparation.irradiated(protocol, available_threads())
    warnings += noticed
    influence = model.influence
    if len(weights) != (beamlets := influence.factors.shape[1]):
        raise InputError(
            f"There are {len(weights):,} weights, and the matrix has {beamlets:,} beamlets. Give the case "
            "and protocol that they were planned with, or a dose image."
        )
    repeats = influence.repeats(fractions_of(case, influence, protocol, warnings))
    return case, influence, repeats * weights.astype(float)


def _as_one_beamlet(dose: Volume) -> Influence:
    """So that it is sampled by the rules that a matrix is."""
    column = sparse.csr_array(dose.values_zyx.reshape(-1, 1), dtype=float)
    return Influence(column, dose.grid, per_fraction=False)
