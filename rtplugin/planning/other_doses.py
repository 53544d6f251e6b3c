"""A protocol's `background` and `reference`, read onto the rows of a matrix."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtplugin.metrics.dose import OtherDoses
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.penalties import ReferenceDeviation
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.planning.dose_input import LIKELY_CGY, read_given
from rtplugin.protocol import Protocol
from rtplugin_converters.case import Case, Source
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Volume, voxel_edges_mm
from rtplugin_converters.read import read_case
from rtplugin_converters.sampling.interpolation import values_at

LEAST_SHARE = 0.2  # of the dose that is asked for: a reference that stays below it is in another unit


def with_other_doses(
    model: PlanningModel, case: Case, protocol: Protocol, warnings: list[str]
) -> tuple[PlanningModel, list[Source]]:
    """And their files. `case` holds the protocol's derived structures."""
    if not (protocol.background or protocol.reference):
        return model, []
    regions = find_regions(case, model, protocol, [])
    points_mm = model.positions_mm(np.arange(model.influence.factors.shape[0]))
    others, is_partial, sources = OtherDoses(), None, list[Source]()
    if path := protocol.background:
        given, dose = _read(case, path, "background", protocol, warnings)
        dose_gy, is_partial = _on_rows(
            dose, points_mm, [r for r in regions if r.request.metrics or r.request.dose], path
        )
        others, sources = OtherDoses(dose_gy, _fractions(given, path, protocol)), [*given.sources]
    if path := protocol.reference:
        given, dose = _read(case, path, "reference", protocol, warnings)
        asked_gy = max(max(r.asked_gy, r.prescribed.dose_gy) for r in regions)
        if (max_gy := float(dose.values_zyx.max())) <= LEAST_SHARE * asked_gy:
            raise InputError(
                f"{path}: reaches only {max_gy:.3g}, where {asked_gy:g} Gy is asked for. Give the "
                "reference in Gy over the whole course."
            )
        users = [
            r
            for r in regions
            if any(isinstance(m, ReferenceDeviation) for m in (r.checked or r.request).metrics)
        ]
        others = replace(others, reference_gy=_on_rows(dose, points_mm, users, path)[0])
        sources += given.sources
    return replace(model, others=others, is_partial=is_partial), sources


def _read(case: Case, path: Path, key: str, protocol: Protocol, warnings: list[str]) -> tuple[Case, Volume]:
    try:
        given = read_given(case, path, warnings)
    except InputError as error:
        raise InputError(f"The `{key}` of {protocol.source}: {error}") from error
    assert given.dose
    if (max_gy := given.dose.values_zyx.max()) > LIKELY_CGY:
        raise InputError(f"{path}: reaches {max_gy:,.0f}, so it is not in Gy. Give the {key} in Gy.")
    return given, given.dose


def _on_rows(
    dose: Volume, points_mm: Floats, regions: list[Region], path: Path
) -> tuple[Floats, NDArray[np.bool_] | None]:
    """And the rows where it is unknown. Those that a covered structure reads take the edge's value."""
    ends_mm = np.transpose([voxel_edges_mm(axis)[[0, -1]] for axis in dose.grid.axes_xyz])

    def is_beyond(mm: Floats) -> NDArray[np.bool_]:
        beyond = (np.abs(mm - mm.clip(*ends_mm)) > 1e-3).any(axis=1)
        partial = dose.is_partial_zyx
        return beyond if partial is None else beyond | (values_at(Volume(dose.grid, 1.0 * partial), mm) > 0)

    is_unknown = is_beyond(points_mm)
    for region in regions:
        samples = region.samples
        if (missing_cc := samples.volumes_cc[is_beyond(samples.points_mm)].sum()) > 1e-4 * region.volume_cc:
            digits = max(1, 1 - math.floor(math.log10(missing_cc)))
            raise InputError(
                f"{path}: does not cover {missing_cc:,.{digits}f} cc of {region.label}. Export it on a "
                "larger grid, or ask nothing of that structure."
            )
        is_unknown[samples.operator.indices] = False
    return np.where(is_unknown, 0, values_at(dose, points_mm)), is_unknown if is_unknown.any() else None


def _fractions(given: Case, path: Path, protocol: Protocol) -> int | None:
    """An RTDOSE does not state them. Its RTPLAN does, and may lie beside it."""
    fractions = protocol.background_fractions or given.fractions
    if fractions or not any(isinstance(m, Equivalent) for each in protocol.structures for m in each.metrics):
        return fractions
    with suppress(InputError):
        fractions = read_case([path.parent], [str(path)]).fractions if given.dicom else None
    if not fractions:
        raise InputError(
            f"{protocol.source}: EQD2 and BED need the fractions of the background, and {path.name} "
            "states none. Put a line such as `background_fractions = 25` at the top."
        )
    return fractions
