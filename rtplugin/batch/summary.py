"""What a batch says of all its cases: a table of them, the cohort's histograms, and a report."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes

from rtplugin.batch.cache import COHORT_DVH, REPORT, SUMMARY
from rtplugin.batch.manifest import Entry
from rtplugin.batch.work import Done, Failure, Outcome, Verdict
from rtplugin.evaluation.dvh import cumulative_percent, levels_past
from rtplugin.metrics.dose import Distribution
from rtplugin.protocol import Protocol
from rtplugin.protocol.names import name_key
from rtplugin.report.comparison_report import PLAN_STYLES, plan_row
from rtplugin.report.content import Block, Cell, LineStyle, Paragraph, Picture, Report, Section, Table, Tone
from rtplugin.report.figures.canvas import Pixels, pixels_of
from rtplugin.report.figures.panels import PANELS, show_doses, titled_panels
from rtplugin.report.html import render_html
from rtplugin.results.dvh_csv import DOSE_COLUMN, column_title
from rtplugin_converters.geometry import Floats
from rtplugin_converters.part import counted

ALL, STORED = "(all)", "(stored problem)"
MOST_PROTOCOLS = 6  # beyond that, they are taken to be the patients' own
PERCENTILES = {"min": 0, "q1": 25, "median": 50, "q3": 75, "max": 100}

Curves = dict[str, Floats]  # by structure: volume in percent, by (case, dose level)
_TONES: dict[Verdict, Tone] = {"solved": "good", "not optimal": "warn", "failed": "bad", "crashed": "bad"}
_CAPTION = (
    "The median of n solved cases that have dose throughout the structure. The dark band holds their middle "
    "half, and the light one all. Doses are not normalised to a prescription."
)
_FIGURES = ("method", "objective", "gap", "iterations", "solve_seconds", "fractions")
_STATISTICS = ("volume_cc", "min_gy", "mean_gy", "max_gy")
_DELIVERY = ("technique", "machine", "mu", "seconds")
_ASIDES = ("note", "r50_gy")
_COUNTS = ("goals", "goals_met", "limits", "limits_met")
_UNJUDGED = ("goals_undefined", "goals_unchecked", "limits_undefined", "limits_unchecked")
_COLUMNS = ("name", "protocol", "status", *_FIGURES, *_COUNTS, "message", "warnings", *_UNJUDGED)


@dataclass(frozen=True, eq=False)
class Cohort:
    levels_gy: Floats
    groups: dict[str, Curves]  # `ALL`, then each protocol if there are a few


class Spellings(dict[str, str]):
    """One name for a structure across the cases: its protocol's if it is an alias, as first spelled."""

    def of(self, entry: Entry, labels: Iterable[str]) -> dict[str, str]:
        """By label. Two structures of one case never share a name."""
        asked = {label: _as_asked(label, entry.protocol) if entry.protocol else label for label in labels}
        names = {label: self.setdefault(name_key(name), name) for label, name in asked.items()}
        taken = list(names.values())
        return {label: name if taken.count(name) == 1 else label for label, name in names.items()}


def _as_asked(label: str, protocol: Protocol) -> str:
    """A label can name several structures, as "Body minus PTV, Cord" does."""
    parts = re.split("( minus |, )", label) if " minus " in label else [label]
    return "".join(protocol.request_for(part).name for part in parts)


def cohort_of(entries: Sequence[Entry], outcomes: Mapping[str, Outcome]) -> Cohort:
    """Only solved cases count: a plan that stopped early would pass for one of them.

    A structure with any unknown dose has no histogram to add.
    """
    spellings = Spellings()
    doses: dict[str, dict[str, list[Distribution]]] = {ALL: {}}
    maxima_gy: list[float] = []  # exact, unlike those of the histograms
    for entry in entries:
        if isinstance(outcome := outcomes[entry.name], Done) and outcome.verdict == "solved":
            histograms = outcome.result.doses
            maxima_gy += [each.max_gy or 0.0 for each in outcome.result.record.structures.values()]
            for label, name in spellings.of(entry, histograms).items():
                if histograms[label].unknown_cc:
                    continue
                for group in (ALL, entry.protocol_name or STORED):
                    doses.setdefault(group, {}).setdefault(name, []).append(histograms[label])
    if not 2 <= len(doses) - 1 <= MOST_PROTOCOLS:
        doses = {ALL: doses[ALL]}
    # The steps of the hottest case. Those of the others divide them, so nothing is interpolated.
    levels_gy = levels_past(maxima_gy)

    def curves(cases: list[Distribution]) -> Floats:
        return np.array([cumulative_percent(dose, levels_gy) for dose in cases])

    groups = {group: {name: curves(cases) for name, cases in each.items()} for group, each in doses.items()}
    return Cohort(levels_gy, groups)


def spread(curves: Floats) -> dict[str, Floats]:
    """Over the cases, at each dose level."""
    percentiles = np.percentile(curves, list(PERCENTILES.values()), axis=0)
    return {"mean": curves.mean(axis=0), **dict(zip(PERCENTILES, percentiles, strict=True))}


def summary_files(entries: Sequence[Entry], outcomes: Mapping[str, Outcome]) -> dict[str, bytes]:
    cohort = cohort_of(entries, outcomes)
    sections = [
        Section("Cases", [_cases(entries, outcomes)]),
        Section("Not solved", _faults(entries, outcomes)),
        Section("Cohort dose-volume histograms", _histograms(cohort)),
        Section("The plans' own warnings", _warnings(entries, outcomes)),
    ]
    gravest = max((outcome.verdict for outcome in outcomes.values()), key=list(_TONES).index)
    verdict = Paragraph(headline(outcomes.values()), _TONES[gravest])
    note = f"Each case's folder holds its own report. The numbers are in {SUMMARY} and {COHORT_DVH}."
    report = Report("Cohort", f"{datetime.now():%Y-%m-%d %H:%M}", verdict, note, sections)
    return {
        SUMMARY: _summary_csv(entries, outcomes),
        COHORT_DVH: _cohort_csv(cohort),
        REPORT: render_html(report).encode(errors="replace"),
    }


def headline(outcomes: Iterable[Outcome]) -> str:
    """Such as "5 cases: 3 solved, 1 not optimal, 1 failed"."""
    counts = Counter(outcome.verdict for outcome in outcomes)
    shares = [f"{counts[verdict]} {verdict}" for verdict in _TONES if counts[verdict]]
    return f"{counted(counts.total(), 'case')}: {', '.join(shares)}"


def _cases(entries: Sequence[Entry], outcomes: Mapping[str, Outcome]) -> Table:
    rows = []
    for entry in entries:
        outcome = outcomes[entry.name]
        texts = plan_row(outcome.result)[1:] if isinstance(outcome, Done) else ["", outcome.verdict, "", ""]
        method, status, *met = texts
        named = (entry.name, entry.protocol_name or STORED, method)
        rows.append([*map(Cell, named), Cell(status, _TONES[outcome.verdict]), *map(Cell, met)])
    return Table(("Case", "Protocol", "Method", "Status", "Goals met", "Limits kept"), rows, numeric=(4, 5))


def _faults(entries: Sequence[Entry], outcomes: Mapping[str, Outcome]) -> list[Block]:
    def cause(outcome: Outcome) -> str:
        return outcome.message if isinstance(outcome, Failure) else outcome.result.record.explanation

    unsolved = [entry.name for entry in entries if outcomes[entry.name].verdict != "solved"]
    return [Paragraph(f"{name}: {cause(outcomes[name])}") for name in unsolved]


def _warnings(entries: Sequence[Entry], outcomes: Mapping[str, Outcome]) -> list[Block]:
    """Each once, as most cases of a cohort have the same ones."""
    names: dict[str, list[str]] = {}
    for entry in entries:
        if isinstance(outcome := outcomes[entry.name], Done):
            for warning in outcome.result.record.warnings:
                names.setdefault(warning, []).append(entry.name)
    return [Paragraph(f"{', '.join(cases)}: {warning}", "warn") for warning, cases in names.items()]


def _histograms(cohort: Cohort) -> list[Block]:
    shown = {group: curves for group, curves in cohort.groups.items() if group != ALL} or cohort.groups
    styles = PLAN_STYLES[: len(shown)]
    key = [Cell(group, style=style) for group, style in zip(shown, styles, strict=True) if group != ALL]
    names, groups = list(cohort.groups[ALL]), list(zip(shown.values(), styles, strict=True))
    return [
        Picture([_figure(names[start : start + PANELS], cohort.levels_gy, groups)], _CAPTION, key)
        for start in range(0, len(names), PANELS)
    ]


def _summary_csv(entries: Sequence[Entry], outcomes: Mapping[str, Outcome]) -> bytes:
    spellings = Spellings()
    rows = [
        {"name": entry.name, "protocol": entry.protocol_name} | _cells(entry, outcomes[entry.name], spellings)
        for entry in entries
    ]
    titles = list(dict.fromkeys([*_COLUMNS, *(title for row in rows for title in row)]))
    return _csv([titles, *([row.get(title) for title in titles] for row in rows)])


def _cells(entry: Entry, outcome: Outcome, spellings: Spellings) -> dict[str, object]:
    if isinstance(outcome, Failure):
        return {"status": outcome.verdict, "message": outcome.message}
    record = outcome.result.record
    cells: dict[str, object] = {figure: getattr(record, figure) for figure in ("status", *_FIGURES)}
    cells |= {"message": record.explanation, "warnings": " ".join(record.warnings)}
    if record.delivery:
        cells |= {f"delivery_{key}": getattr(record.delivery, key) for key in _DELIVERY}
    names = spellings.of(entry, record.structures)
    kinds = (("goals", record.goals, record.goal_tally), ("limits", record.limits, record.limit_tally))
    for kind, checks, tally in kinds if names else ():
        cells |= {kind: len(checks), f"{kind}_met": tally.met, f"{kind}_unchecked": len(tally.unchecked)}
        cells[f"{kind}_undefined"] = sum(not check.decided for check in checks)
        for check in checks:
            title = f"{names.get(check.structure, check.structure)}: {check.text}"
            unit = f" [{check.unit}]" if check.unit else ""  # a dose may have been typed in cGy or in %
            cells[title + unit] = check.value
            if check.worst is not None:
                cells[f"{title} (worst case){unit}"] = check.worst
    for label, statistics in record.structures.items():
        keys = _STATISTICS + (("unknown_cc",) if statistics.unknown_cc else ())
        cells |= {f"{names[label]}: {key}": getattr(statistics, key) for key in keys}
    for label, indices in record.indices.items():
        cells |= {
            f"{names[label]}: {key}": value for key, value in vars(indices).items() if key not in _ASIDES
        }
    return cells


def _cohort_csv(cohort: Cohort) -> bytes:
    titles = [f"{statistic}_percent" for statistic in ("mean", *PERCENTILES)]
    rows: list[Sequence[object]] = [["protocol", "structure", "cases", DOSE_COLUMN, *titles]]
    for group, structures in cohort.groups.items():
        for name, curves in structures.items():
            for numbers in zip(cohort.levels_gy, *spread(curves).values(), strict=True):
                rows.append([group, name, len(curves), *(float(f"{number:.6g}") for number in numbers)])
    return _csv(rows)


def _csv(rows: Iterable[Sequence[object]]) -> bytes:
    titles, *body = rows
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(title if title == DOSE_COLUMN else column_title(str(title)) for title in titles)
    table.writerows([column_title(cell) if isinstance(cell, str) else cell for cell in row] for row in body)
    # As in `dvh.csv`, a byte-order mark only where Excel needs one.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _figure(names: list[str], levels_gy: Floats, groups: list[tuple[Curves, LineStyle]]) -> Pixels:
    # Even a count of 0 is shown, to keep the key's order.
    counts = {name: ", ".join(str(len(curves.get(name, ()))) for curves, _ in groups) for name in names}
    figure, panels = titled_panels([f"{name} (n = {counts[name]})" for name in names])
    for name, axes in zip(names, panels, strict=True):
        _draw_panel(axes, levels_gy, [(curves[name], style) for curves, style in groups if name in curves])
    return pixels_of(figure)


def _draw_panel(axes: Axes, levels_gy: Floats, groups: Sequence[tuple[Floats, LineStyle]]) -> None:
    for curves, style in groups:
        percent = spread(curves)
        for low, high, alpha in (("min", "max", 0.13), ("q1", "q3", 0.27)):
            axes.fill_between(levels_gy, percent[low], percent[high], color=style.colour, alpha=alpha, lw=0)
        axes.plot(levels_gy, percent["median"], style.line, color=style.colour, lw=1.2)
    every = np.vstack([curves for curves, _ in groups])
    right_gy = max(levels_gy[every.max(axis=0) > 0][-1], 0.1 * levels_gy[-1])
    show_doses(axes, levels_gy[every.min(axis=0) > 99.999][-1], right_gy)
