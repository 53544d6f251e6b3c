"""From a dose to its assessment, with faults that the goals and limits may not show."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rtplugin.evaluation.assessment import Assessment, Check, StructureDose
from rtplugin.evaluation.indices import target_doses, why_undefined
from rtplugin.evaluation.row_doses import RowDoses
from rtplugin.metrics.base import Span
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.indices import Index
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region
from rtplugin.model.uncertainty import UncertaintySet
from rtplugin.protocol.requests import Criterion, StructureRequest
from rtplugin.structures.matching import Derived
from rtplugin_converters.case import Case, Influence, Scattered, Structure
from rtplugin_converters.geometry import Floats
from rtplugin_converters.sampling import Samples
from rtplugin_converters.sampling.rows import dose_image, sample_rows

ROUNDING = 1e-6  # of a bound: a plan that sits exactly on it has kept it
HOT_MARGIN = 0.01
RUNAWAY = 2.0  # times the highest dose asked for
COLD = 0.8  # times the dose asked for
LEAST_COLD_CC = 0.01  # less is only a corner of the outline
QUANTILES = 2000
Requested = Sequence[tuple[StructureDose, StructureRequest]]


def assess(
    case: Case,
    influence: Influence,
    x: Floats,
    regions: Sequence[Region],
    uncertainty: UncertaintySet | None = None,
    *,
    advises: bool = True,
    is_partial_zyx: NDArray[np.bool_] | None = None,
    shifted_gy: Sequence[Floats] = (),
) -> tuple[Assessment, list[str]]:
    """The dose in every structure and region, the protocol's checks, and warnings.

    `x` is the weights over the whole course. Advice is of use only where the dose can be planned again.
    `is_partial_zyx` is that of a given dose, which has a row for each voxel.
    `shifted_gy` is the dose in each row under each set-up error.
    """
    model = regions[0].model if regions else PlanningModel(influence)
    course_gy, others = influence.dose(x), model.others
    course = replace(dose_image(influence, course_gy), is_partial_zyx=is_partial_zyx)
    partial = [each.ravel() for each in (is_partial_zyx, model.is_partial) if each is not None]
    row_doses = RowDoses(course_gy, np.any(partial, axis=0) if partial else None, others)
    image = course
    if others.has_background:
        is_partial = None if influence.layout else row_doses.is_partial
        is_partial_zyx = None if is_partial is None else is_partial.reshape(influence.grid.shape_zyx)
        image = replace(
            dose_image(influence, course_gy + others.background_gy), is_partial_zyx=is_partial_zyx
        )
    if uncertainty and uncertainty.shifted:
        shifted_gy, uncertainty = [dose(x) for dose in uncertainty.shifted], None
    is_sampled = isinstance(influence.layout, Scattered)
    targets = target_doses(case, influence, row_doses, image, regions)
    by_structure = {region.structure: region for region in regions}
    entries, checked, warnings = [], [], list[str]()

    by_phase, spreads = uncertainty.row_doses(x) if uncertainty else (np.empty(0), np.empty(0))
    if uncertainty:
        by_phase += row_doses.dose_gy - by_phase[0]  # the correction to the final dose

    def entry_for(
        label: str, structure: Structure, samples: Samples, excluded: Sequence[Structure], target: bool
    ) -> StructureDose:
        nominal = row_doses.at(samples)
        earlier_gy = nominal.others.background_gy
        if unknown_cc := nominal.unknown_cc:
            amount = f"{unknown_cc:,.2f}" if unknown_cc >= 0.1 else f"{unknown_cc:.2g}"
            warnings.append(f"{amount} cc of {label} lie outside the dose grid, so their dose is unknown.")
        shifted = [replace(nominal, dose_gy=samples.operator @ gy + earlier_gy) for gy in shifted_gy]
        band = _envelope([nominal, *shifted]) if shifted else []
        for sign in (-1, 1):
            if uncertainty:
                doses = (by_phase + sign * spreads) @ samples.operator.T
                mixed_gy = (uncertainty.worst_mix(doses, sign) * doses).sum(axis=0)
                band.append(replace(nominal, dose_gy=mixed_gy + earlier_gy))
        target = target or structure.role == "target"
        whole = not excluded and not isinstance(structure, Derived)
        extremes = (band[0], band[1]) if band else None
        return StructureDose(
            label, structure, nominal, whole, target, extremes, tuple(excluded), tuple(shifted)
        )

    for structure in dict.fromkeys([*case.structures, *by_structure]):  # regions may be derived
        region = by_structure.get(structure)
        if region is None or region.excluded:
            samples = sample_rows(structure, influence)
            if len(samples.volumes_cc):
                entries.append(entry_for(structure.name, structure, samples, (), False))
        if region is not None:
            entry = entry_for(region.label, structure, region.samples, region.excluded, region.is_target)
            entries.append(replace(entry, distribution=targets.get(region, entry.distribution)))
            checked.append((entries[-1], region.checked or region.request))

    goals = tuple(check(entry, goal, robust=True) for entry, request in checked for goal in request.goals)
    limits = tuple(check(entry, limit) for entry, request in checked for limit in request.limits)
    doses = {entry.label: entry.distribution for entry in entries}
    for each in (each for each in (*goals, *limits) if not each.decided):
        dose = doses[each.structure]
        cause = f"it has only {dose.volume_cc:.4g} cc"
        if isinstance(each.criterion.metric, Index):
            cause = why_undefined(dose, is_sampled)
        elif each.span:
            cause = "the dose that is known does not decide it"
        warnings.append(
            f'"{each.criterion.text}" of {each.structure} is undefined, as {cause}, and counts as not met.'
        )
    requested = frozenset(region.request.name for region in regions)
    assessment = Assessment(
        image, tuple(entries), goals, limits, is_sampled, requested, None if image is course else course
    )
    if advises:  # beside a background, the hottest dose may well lie in an earlier target
        warnings += [] if others.has_background else _hot_spot(assessment) + _runaway(assessment, checked)
        warnings += _cold_spots(checked)
    return assessment, warnings


def _envelope(doses: Sequence[Distribution]) -> list[Distribution]:
    """The lowest and the highest histogram, at each volume."""
    shares = (np.arange(QUANTILES) + 0.5) / QUANTILES
    curves = [np.quantile(d.dose_gy, shares, weights=d.volumes_cc, method="inverted_cdf") for d in doses]
    volumes_cc = np.full(QUANTILES, doses[0].volume_cc / QUANTILES)
    return [Distribution(edge(curves, axis=0), volumes_cc) for edge in (np.min, np.max)]


def check(entry: StructureDose, criterion: Criterion, *, robust: bool = False) -> Check:
    """It is met only if it would be with any dose where that is unknown."""
    nominal = judged = criterion.metric.span(entry.distribution)
    worst = None
    # No edge of the band is the worst case of an index.
    if robust and entry.band and not isinstance(criterion.metric, Index):
        doses = (entry.distribution, *entry.shifted) if entry.shifted else (entry.band[criterion.upper],)
        judged = max(map(criterion.metric.span, doses), key=lambda span: max(map(criterion.excess, span)))
        worst = judged.value
    kept = [is_met(criterion, end) for end in judged]
    varied = criterion if criterion.variation is None else replace(criterion, bound=criterion.variation)
    is_open = nominal.least < nominal.most or judged.least < judged.most
    return Check(
        entry.label,
        criterion,
        nominal.value,
        all(kept),
        worst,
        span=Span(min(nominal.least, judged.least), max(nominal.most, judged.most)) if is_open else None,
        decided=all(kept) == any(kept) and not math.isnan(judged.least),
        within_variation=not all(kept) and all(is_met(varied, end) for end in judged),
    )


def is_met(criterion: Criterion, value: float) -> bool:
    """Never if the value is undefined."""
    return criterion.excess(value) <= ROUNDING * max(criterion.bound, 1.0)


def _hot_spot(assessment: Assessment) -> list[str]:
    in_targets_gy = [entry.distribution.max_gy for entry in assessment.structures if entry.target]
    values, grid = assessment.dose.values_zyx, assessment.dose.grid
    if not in_targets_gy or values.max() <= max(in_targets_gy) * (1 + HOT_MARGIN):
        return []
    z, y, x = np.unravel_index(values.argmax(), values.shape)
    place = f"{grid.x_mm[x]:.0f}, {grid.y_mm[y]:.0f}, {grid.z_mm[z]:.0f}"
    return [
        f"The hottest dose, {values.max():.1f} Gy at ({place}) mm, lies outside the targets, which reach "
        f"{max(in_targets_gy):.1f} Gy. A Dmax on the body, with the targets excluded, would lower it."
    ]


def _runaway(assessment: Assessment, requested: Requested) -> list[str]:
    asked_gy = max((request.asked_gy for _, request in requested), default=0.0)
    return [
        f"{entry.label} gets up to {entry.distribution.max_gy:.4g} Gy where {asked_gy:g} Gy is asked for, as "
        "too little in the protocol holds the dose down. Limit its Dmax."
        for entry in assessment.structures
        if entry.target and 0 < RUNAWAY * asked_gy < entry.distribution.max_gy
    ]


def cold_floor_gy(request: StructureRequest) -> float:
    """Zero unless it is a target whose lowest dose the protocol leaves open."""
    stated = request.dose or any(c.physical.metric.kind == "min" for c in (*request.limits, *request.goals))
    return 0.0 if stated else COLD * request.asked_gy


def _cold_spots(requested: Requested) -> list[str]:
    warnings = []
    for entry, request in requested:
        dose, floor_gy = entry.distribution.known, cold_floor_gy(request)
        if floor_gy and (cold_cc := dose.volumes_cc[dose.dose_gy < floor_gy].sum()) >= LEAST_COLD_CC:
            warnings.append(
                f"{cold_cc:.3g} cc of {entry.label} get less than {floor_gy:.4g} Gy, and as little as "
                f"{dose.min_gy:.1f} Gy, where {request.asked_gy:g} Gy is asked for. A Dmin would raise that."
            )
    return warnings
