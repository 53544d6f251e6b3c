"""Every goal and limit of several stored plans, with what each plan reached."""

from collections.abc import Hashable, Sequence
from typing import Literal

from rtplugin.metrics.base import Metric, Span
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.indices import Index
from rtplugin.protocol.criteria import parse_goal
from rtplugin.protocol.requests import Criterion
from rtplugin.report.checks import bounds
from rtplugin.report.content import Cell, Tone
from rtplugin.results.dvh_csv import StoredResult
from rtplugin.results.record import StoredCheck

Kind = Literal["goals", "limits"]
NOTHING = Cell("n/a", "muted")


def check_rows(results: Sequence[StoredResult], kind: Kind) -> list[list[Cell]]:
    """The structure, the criterion, and a cell for each plan."""
    own = [{_meaning(check): check for check in getattr(result.record, kind)} for result in results]
    every: dict[Hashable, StoredCheck] = {}
    for checks in own:
        every |= {key: check for key, check in checks.items() if key not in every}
    structures = [check.structure for check in every.values()]
    rows = [
        [
            Cell(check.structure),
            Cell(check.text),
            *(
                _judged(checks[key]) if key in checks else _not_asked(result, check)
                for result, checks in zip(results, own, strict=True)
            ),
        ]
        for key, check in sorted(every.items(), key=lambda pair: structures.index(pair[1].structure))
    ]
    unchecked = [
        [(each.structure, each.criterion) for each in result.record.unchecked if f"{each.kind}s" == kind]
        for result in results
    ]
    by_texts = {(row[0].text, row[1].text): row for row in rows}
    for column, pairs in enumerate(unchecked, 2):
        for pair in pairs:
            if pair not in by_texts:
                rows.append(by_texts.setdefault(pair, [*map(Cell, pair), *[NOTHING] * len(results)]))
            by_texts[pair][column] = Cell("not checked", "warn")
    return rows


def measured(result: StoredResult, label: str, metric: Metric) -> float:
    return stored_span(result, label, metric).value


def stored_span(result: StoredResult, label: str, metric: Metric) -> Span:
    """Exact if `result.json` has it, and otherwise to the width of a bin of the histogram."""
    exact = result.record.structures[label]
    value = {"min": exact.min_gy, "mean": exact.mean_gy, "max": exact.max_gy}.get(metric.kind)
    if value is not None:
        return Span(value, value)
    span = metric.span(result.histograms[label])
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


def _judged(check: StoredCheck) -> Cell:
    criterion, judged = _criterion(check), check.value if check.worst is None else check.worst
    if check.span:
        text = bounds(check.span, check.unit, check.decided)
        return Cell(f"✓ {text}", "good") if check.met else Cell(f"✗ {text}", "bad")
    if judged is None:
        return NOTHING if check.met else Cell("✗ undefined", "bad")
    # A near miss must not be rounded into a pass.
    digits = next(
        (n for n in range(2, 7) if check.met or not criterion or round(judged - criterion.bound, n)), 6
    )
    text = f"{judged:z.{digits}f} {check.unit}".strip() + ("" if check.worst is None else "*")
    tone: Tone = "good" if check.met else "warn" if check.within_variation else "bad"
    return Cell(f"{'✓' if check.met else '✗'} {text}", tone)


def _not_asked(result: StoredResult, check: StoredCheck) -> Cell:
    criterion = _criterion(check)
    if criterion is None or check.structure not in result.histograms:
        return NOTHING
    if isinstance(criterion.metric, Index):
        stored = getattr(result.record.indices.get(check.structure), criterion.metric.kind, None)
        return NOTHING if stored is None else Cell(f"({stored:.2f})", "muted")
    if isinstance(criterion.metric, Equivalent) and not result.record.fractions:
        return NOTHING
    span = stored_span(result, check.structure, criterion.in_fractions(result.record.fractions).metric)
    return Cell(f"({span.shown(check.unit, 1)})", "muted")
