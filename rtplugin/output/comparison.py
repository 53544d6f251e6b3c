"""Several result folders to one folder with a report on them all."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path

from rtplugin.evaluation.gamma import Criteria, gamma_of
from rtplugin.output.staging import staged
from rtplugin.output.swap import files_in
from rtplugin.report.compared import Compared, read_result, with_scene
from rtplugin.report.comparison_report import comparison_report
from rtplugin.report.files import write_report
from rtplugin.results.record import COMPARISON, EVALUATED, RESULT, versions
from rtplugin_converters.errors import InputError

FORMAT_VERSION = 1
MOST_PLANS = 6  # as many columns as a page holds, and as many lines as an eye tells apart
_SAME_VOLUME = 0.05  # another dose grid or file format changes a volume by a few percent


def read_results(paths: Sequence[Path], criteria: Criteria) -> list[Compared]:
    """One that is of the first one's patient gets its gamma. Any other is not drawn."""
    named = (path.parent if path.name == RESULT and path.is_file() else path for path in paths)
    folders = list({os.path.realpath(folder): folder for folder in named}.values())
    results = [
        with_scene(read_result(folder, name), folder)
        for folder, name in zip(folders, _names(folders), strict=True)
    ]
    if not 2 <= len(results) <= MOST_PLANS:
        raise InputError(f"name from 2 to {MOST_PLANS} different result folders, not {len(results)}.")
    if not any(result.doses for result in results):
        raise InputError(
            f"none of {', '.join(map(str, folders))} holds a plan, so there is no dose to compare. "
            "Their own reports say why."
        )
    first, *others = results
    shown = next(result for result in results if result.doses)
    others = [
        replace(each, scene=None) if each.doses and _difference(shown, each) else each for each in others
    ]
    return [
        first,
        *(
            replace(each, gamma=gamma_of(first.scene.dose, each.scene.dose, criteria))
            if first.scene and each.scene
            else each
            for each in others
        ),
    ]


def cautions(results: Sequence[Compared]) -> list[str]:
    """What would mislead someone who takes these for optimal plans of one patient."""
    first, *others = (result for result in results if result.doses)
    found = [
        f"{first.name} and {other.name} seem to be plans of different patients, or of different contours: "
        f"{reason}. Their doses cannot be compared like for like."
        for other in others
        if (reason := _difference(first, other))
    ]
    if len({result.record.has_background for result in (first, *others)}) > 1:
        sums = ", ".join(result.name for result in results if result.record.has_background)
        found.append(f"The dose of {sums} includes a background, and that of the others does not.")
    has_leaves = any(result.record.delivery for result in results)
    for result in results:
        status = result.record.status.replace("_", " ")
        if not result.doses:
            found.append(f"{result.name} holds no plan ({status}). {result.record.explanation}".strip())
        elif not status.endswith("optimal") and status not in (EVALUATED, "mixed"):
            found.append(f"{result.name} is not optimal ({status}).")
        if result.doses and status != EVALUATED and has_leaves and not result.record.delivery:
            found.append(f"{result.name} is an ideal fluence, which flatters it beside a plan with leaves.")
    return found


def save_comparison(results: Sequence[Compared], criteria: Criteria, folder: Path, overwrite: bool) -> None:
    warnings = cautions(results)
    with staged(folder, overwrite, record=COMPARISON) as staging:
        write_report(comparison_report(results, warnings, criteria), staging)
        record = {
            "format_version": FORMAT_VERSION,
            "plans": [result.name for result in results],
            "gamma": [
                {"plan": each.name, "pass_percent": each.gamma and each.gamma.pass_percent}
                | {"points": each.gamma.points if each.gamma else 0, **asdict(criteria)}
                for each in results[1:]
            ],
            "warnings": warnings,
            "versions": versions(),
            "files": files_in(staging),
        }
        (staging / COMPARISON).write_text(json.dumps(record, indent=2) + "\n", encoding="ascii")


def _names(folders: Sequence[Path]) -> list[str]:
    """As few of the last parts of each path as tell them apart."""
    parts = [Path(os.path.normpath(folder.absolute())).parts for folder in folders]
    depth = next(n for n in count(1) if len({each[-n:] for each in parts}) == len(set(parts)))
    return [Path(*each[-depth:]).as_posix() for each in parts]


def _difference(first: Compared, second: Compared) -> str:
    """Results hold no identity, and patients may share an input file, so anatomy has to tell."""
    if first.frame and second.frame and first.frame != second.frame:
        return "they lie in different frames of reference"
    one, other = first.record, second.record
    volumes_cc = {label.casefold(): entry.volume_cc for label, entry in one.structures.items()}
    shared = [
        (label, volumes_cc[label.casefold()], entry.volume_cc)
        for label, entry in other.structures.items()
        if label.casefold() in volumes_cc
    ]
    if not shared:
        return "they have no structure in common"
    unlike = [(label, a, b) for label, a, b in shared if abs(a - b) > _SAME_VOLUME * max(a, b)]
    if 2 * len(unlike) < len(shared):
        return ""
    label, a, b = unlike[0]
    example = f"{label} ({a:.1f} and {b:.1f} cc)"
    return f"{len(unlike)} of {len(shared)} structures differ in volume, such as {example}"
