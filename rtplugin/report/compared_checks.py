"""Every goal and limit of several stored plans, with what each plan reached."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from string import ascii_uppercase
from typing import Literal

from rtplugin.evaluation.assess import is_met
from rtplugin.evaluation.dvh import levels_past
from rtplugin.metrics.base import Metric, Span
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.indices import Homogeneity, Index
from rtplugin.metrics.penalties import ReferenceDeviation
from rtplugin.protocol.criteria import parse_goal
from rtplugin.protocol.requests import Criterion
from rtplugin.report.checks import bounds
from rtplugin.report.compared import Compared
from rtplugin.report.content import Cell, Tone
from rtplugin.results.record import StoredCheck

Kind = Literal["goals", "limits"]
NOTHING = Cell("n/a", "muted")


def check_rows(results: Sequence[Compared], kind: Kind) -> list[list[Cell]]:
    """The structure, the criterion, a cell for each plan, and the letter of the best."""
    own = [{_meaning(check): check for check in getattr(result.record, kind)} for result in results]
    every: dict[Hashable, StoredCheck] = {}
    for checks in own:
        every |= {key: check for key, check in checks.items() if key not in every}
    structures = [check.structure for check in every.values()]
    rows = []
    for key, check in sorted(every.items(), key=lambda pair: structures.index(pair[1].structure)):
        found = [
            checks.get(key) or _checked(result, check, result.dose_in(check.structure, results))
            for result, checks in zip(results, own, strict=True)
        ]
        cells = [
            _judged(each, key in checks) if each else NOTHING for each, checks in zip(found, own, strict=True)
        ]
        rows.append([Cell(check.structure), Cell(check.text), *cells, _better(check, found)])
    unchecked = [
        [(each.structure, each.criterion) for each in result.record.unchecked if f"{each.kind}s" == kind]
        for result in results
    ]
    by_texts = {(row[0].text, row[1].text): row for row in rows}
    for column, pairs in enumerate(unchecked, 2):
        for pair in pairs:
            if pair not in by_texts:
                rows.append(
                    by_texts.setdefault(pair, [*map(Cell, pair), *[NOTHING] * len(results), Cell("")])
                )
            by_texts[pair][column] = Cell("not checked", "warn")
    return rows


def measured(result: Compared, label: str, metric: Metric) -> float:
    return stored_span(result, label, metric).value


def stored_span(result: Compared, label: str, metric: Metric) -> Span:
    """As in `result.json`, if that has it: each metric has one value. A histogram is good to its bins."""
    exact, record = result.record.structures[label], result.record
    for check in (c for c in (*record.goals, *record.limits) if c.structure == label and c.value is not None):
        if (own := _criterion(check)) and own.metric == metric:
            return Span(check.value or 0.0, check.value or 0.0)
    value = {"min": exact.min_gy, "mean": exact.mean_gy, "max": exact.max_gy}.get(metric.kind)
    if value is not None:
        return Span(value, value)
    span = metric.span(result.doses[label])
    is_max = metric.kind == "max"  # the file rounds away the last few points
    return span._replace(least=max(span.least, exact.known.max_gy)) if is_max and exact.known else span


def _criterion(check: StoredCheck) -> Criterion | None:
    try:
        return parse_goal(check.text)
    except ValueError:  # a later release may know more metrics
        return None


def _meaning(check: StoredCheck) -> Hashable:
    """The same for every spelling."""
    c = _criterion(check)
    return check.structure, (c.metric, c.upper, round(c.bound, 9)) if c else check.text


def _judged(check: StoredCheck, is_asked: bool) -> Cell:
    cell = _verdict(check)
    return cell if is_asked or cell is NOTHING else replace(cell, text=f"({cell.text})")


def _verdict(check: StoredCheck) -> Cell:
    criterion, judged = _criterion(check), check.value if check.worst is None else check.worst
    if check.span:
        text = bounds(check.span, check.unit, check.decided)
        return Cell(f"✓ {text}", "good") if check.met else Cell(f"✗ {text}", "bad")
    if judged is None:
        return NOTHING if check.met else Cell("✗ undefined", "bad")
    if not check.decided:
        return Cell(f"? {judged:z.2f} {check.unit}".strip(), "warn")
    # A near miss must not be rounded into a pass.
    digits = next(
        (n for n in range(2, 7) if check.met or not criterion or round(judged - criterion.bound, n)), 6
    )
    text = f"{judged:z.{digits}f} {check.unit}".strip() + ("" if check.worst is None else "*")
    tone: Tone = "good" if check.met else "warn" if check.within_variation else "bad"
    return Cell(f"{'✓' if check.met else '✗'} {text}", tone)


def _checked(result: Compared, check: StoredCheck, dose: Distribution | None) -> StoredCheck | None:
    """Another plan's goal, on this one. None if what is stored cannot tell."""
    criterion, record, is_own = _criterion(check), result.record, check.structure in result.doses
    if criterion is None or dose is None or isinstance(metric := criterion.metric, ReferenceDeviation):
        return None
    if isinstance(metric, Index) and not isinstance(metric, Homogeneity):
        if (value := getattr(record.indices.get(check.structure), metric.kind, None)) is None:
            return None
        span = Span(value, value)
    elif isinstance(metric, Equivalent):
        if not record.fractions or (record.has_background and not dose.others.background_fractions):
            return None
        span = (metric := criterion.in_fractions(record.fractions).metric).span(dose)
    else:
        span = stored_span(result, check.structure, metric) if is_own else metric.span(dose)
    ends = list(span)
    if (
        is_own and not result.is_exact and not isinstance(metric, Index) and span == metric.span(dose)
    ):  # from bins
        half_gy = levels_past(each.max_gy for each in result.doses.values())[1] / 2
        ends += [
            e
            for s in (-1, 1)
            for e in metric.span(replace(dose, dose_gy=(dose.dose_gy + s * half_gy).clip(0)))
        ]
    kept, is_open = [is_met(criterion, end) for end in ends], span.least < span.most
    return StoredCheck(
        structure=check.structure,
        text=check.text,
        value=None if math.isnan(span.value) else span.value,
        unit=check.unit,
        met=all(kept),
        decided=all(kept) == any(kept),
        least=span.least if is_open else None,
        most=span.most if is_open else None,
    )


def _better(check: StoredCheck, found: Sequence[StoredCheck | None]) -> Cell:
    """By the nominal values, as they are shown."""
    criterion = _criterion(check)
    excess = {
        letter: criterion.excess(round(each.value, 2))
        for letter, each in zip(ascii_uppercase, found, strict=False)
        if criterion and each and each.value is not None
    }
    best = [letter for letter, own in excess.items() if own == min(excess.values())]
    return Cell("" if len(excess) < 2 else "Equal" if len(best) == len(excess) else ", ".join(best))
