"""A protocol's `background` and `reference`, read onto the rows of a matrix."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtplugin.metrics.dose import Distribution, OtherDoses
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.indices import Index
from rtplugin.metrics.penalties import PointwisePenalty, ReferenceDeviation
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.planning.dose_input import LIKELY_CGY, read_given
from rtplugin.protocol import Protocol
from rtplugin.results.record import RESULT, read_record
from rtplugin_converters.case import Case, Source
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Volume
from rtplugin_converters.part import counted
from rtplugin_converters.read import read_case
from rtplugin_converters.sampling.interpolation import is_within, values_at

LEAST_FRACTION_GY, SAME_VOLUME = 0.3, 0.05  # at the hottest point; and as a share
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
        judged = [region for region in regions if region.request.metrics or region.request.dose]
        dose_gy, is_partial = _on_rows(dose, points_mm, judged, path)
        fractions = _fractions(given, path, protocol, warnings)
        others, sources = OtherDoses(dose_gy, fractions, background=dose), [*given.sources]
        warnings += _told(others, judged, case)
    if path := protocol.reference:
        given, dose = _read(case, path, "reference", protocol, warnings)
        asked_gy = max(max(r.asked_gy, r.prescribed.dose_gy) for r in regions)
        least_gy = max(
            LEAST_SHARE * asked_gy, LEAST_FRACTION_GY * (protocol.fractions or case.fractions or 0)
        )
        if (max_gy := float(dose.values_zyx.max())) <= least_gy:
            raise InputError(
                f"{path}: reaches only {max_gy:.3g}, which is too little for this prescription or these "
                "fractions. Give the reference in Gy over the whole course."
            )
        users = [
            r
            for r in regions
            if any(isinstance(m, ReferenceDeviation) for m in (r.checked or r.request).metrics)
        ]
        others = replace(others, reference_gy=_on_rows(dose, points_mm, users, path)[0])
        sources += given.sources
    return replace(model, others=others, is_partial=is_partial), sources


def _told(others: OtherDoses, regions: list[Region], case: Case) -> Iterator[str]:
    dose = others.background
    assert dose
    fractions, max_gy = others.background_fractions, float(dose.values_zyx.max())
    given = f", given in {counted(fractions, 'fraction')}" if fractions else ""
    yield f"Every dose is the sum with a background of up to {max_gy:.4g} Gy{given}. No RTDOSE holds that."
    if fractions and max_gy < LEAST_FRACTION_GY * fractions:
        yield "That is very little for so many fractions. Check that the background is of its whole course."
    if (
        case.dose
        and dose.grid.coincides_with(case.dose.grid)
        and np.allclose(dose.values_zyx, case.dose.values_zyx, atol=0.01)
    ):
        yield "The background is the input's own dose. If that is what is judged, it counts twice."
    for region in regions:
        own, request = others.at(region.samples), region.checked or region.request
        alone = Distribution(np.asarray(own.background_gy), region.samples.volumes_cc, others=own)
        for each in (
            c
            for c in (*request.goals, *request.limits)
            if c.upper and not isinstance(c.metric, Index | PointwisePenalty)
        ):
            if each.excess(value := each.metric.value(alone)) > 0:
                yield f"The background alone misses {region.label} {each.text}, with {value:.4g}."


def _read(case: Case, path: Path, key: str, protocol: Protocol, warnings: list[str]) -> tuple[Case, Volume]:
    folder = path if path.is_dir() else path.parent
    is_result = (folder / RESULT).is_file() and (path.is_dir() or path.name == "rtdose.dcm")
    try:
        whole = folder if path.name == "dose.csv" else path  # OpenKBP's means nothing by itself
        given = read_given(case, folder / "rtdose.dcm" if is_result else whole, warnings)
        if is_result and (record := read_record(folder)).has_background and key == "background":
            if _converts(protocol):
                raise InputError(f"{path} is a sum of courses, which cannot be converted to EQD2 or BED.")
            from rtplugin.report.scene_file import SCENE, read_scene  # plotting is slow to import

            warnings.append("The background had a background of its own, and both are counted.")
            given = replace(given, dose=read_scene(folder / SCENE).scene.dose)
        elif is_result:
            given = replace(given, fractions=record.fractions)
    except InputError as error:
        raise InputError(f"The `{key}` of {protocol.source}: {error}") from error
    volumes_cc = {each.name.casefold(): each.shape.volume_cc for each in case.structures}
    pairs = [(s.shape.volume_cc, own) for s in given.structures if (own := volumes_cc.get(s.name.casefold()))]
    if not (case.dicom and given.dicom) and 2 * sum(abs(a - b) > SAME_VOLUME * b for a, b in pairs) > len(
        pairs
    ):
        raise InputError(f"{path}: is of another patient, as most of its structures have other volumes.")
    assert given.dose
    if (max_gy := given.dose.values_zyx.max()) > LIKELY_CGY:
        raise InputError(f"{path}: reaches {max_gy:,.0f}, so it is not in Gy. Give the {key} in Gy.")
    return given, given.dose


def _on_rows(
    dose: Volume, points_mm: Floats, regions: list[Region], path: Path
) -> tuple[Floats, NDArray[np.bool_] | None]:
    """And the rows where it is unknown. Those that a covered structure reads take the edge's value."""

    def is_beyond(mm: Floats) -> NDArray[np.bool_]:
        beyond, partial = ~is_within(dose.grid, mm), dose.is_partial_zyx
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


def _converts(protocol: Protocol) -> bool:
    return any(isinstance(metric, Equivalent) for each in protocol.structures for metric in each.metrics)


def _fractions(given: Case, path: Path, protocol: Protocol, warnings: list[str]) -> int | None:
    """An RTDOSE does not state them. Its RTPLAN does, and may lie beside it."""
    stated, typed = given.fractions, protocol.background_fractions
    if given.dicom and not stated and _converts(protocol):
        with suppress(InputError):
            stated = read_case([path.parent], [str(path)]).fractions
    if stated and typed and stated != typed:
        warnings.append(
            f"The protocol's {typed} fractions are used for the background, not its own {stated}."
        )
    if not (fractions := typed or stated) and _converts(protocol):
        raise InputError(
            f"{protocol.source}: EQD2 and BED need the fractions of the background, and {path.name} "
            "states none. Put a line such as `background_fractions = 25` at the top."
        )
    return fractions
