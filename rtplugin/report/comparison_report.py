"""Several stored plans in one report. A plan has one colour and one letter throughout."""

from collections.abc import Callable, Sequence
from datetime import datetime
from string import ascii_uppercase

from rtplugin.protocol.methods import METHODS
from rtplugin.report.compared_checks import NOTHING, check_rows, stored_span
from rtplugin.report.content import Block, Cell, LineStyle, Paragraph, Picture, Report, Section, Table
from rtplugin.report.dose_sections import (
    STATISTICS,
    UNKNOWN_CURVES,
    indices_section,
    statistics_cells,
    warnings_section,
)
from rtplugin.report.figures.panels import PANELS, draw_overlay
from rtplugin.report.method_figures import method_figures
from rtplugin.results.dvh_csv import StoredResult
from rtplugin.results.record import Record
from rtplugin_converters.part import counted

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#7b3294", "#c59a00", "#444444")
PLAN_STYLES = [LineStyle(colour, dashed=index % 2 == 1) for index, colour in enumerate(_COLOURS)]
_SOLVER_FIGURES: dict[str, Callable[[Record], str | None]] = {
    "Objective": lambda record: None if record.objective is None else f"{record.objective:.7g}",
    "Relative gap": lambda record: "not proved" if record.gap is None else f"{record.gap:.1e}",
    "Iterations": lambda record: str(record.iterations),
    "Time": lambda record: f"{record.solve_seconds:.1f} s",
}


def comparison_report(results: Sequence[StoredResult], cautions: Sequence[str]) -> Report:
    letters = ascii_uppercase[: len(results)]
    labels = list(dict.fromkeys(label for result in results for label in result.histograms))
    own_warnings = [
        f"{letter}: {warning}"
        for letter, result in zip(letters, results, strict=True)
        for warning in result.record.warnings
    ]
    sections = [
        Section("Plans", [_plans(results)]),
        warnings_section(cautions),
        Section("Goals and limits", _checks(results, letters)),
        Section("Dose-volume histograms", _histograms(results, labels)),
        Section("Dose statistics (Gy)", _statistics(results, labels)),
        _indices(results, labels),
        Section("Delivery", _delivery(results)),
        Section("Solver", _solver(results, letters)),
        Section("The plans' own warnings", warnings_section(own_warnings).blocks),
        Section("Provenance", [_inputs(results)]),
    ]
    headline = f"{counted(len(results), 'result')} compared"
    verdict = (
        Paragraph(f"{headline} · {counted(len(cautions), 'warning')}", "warn")
        if cautions
        else Paragraph(headline)
    )
    summary = "Made from the stored results; nothing was planned again. Doses are for the whole course."
    return Report("Plan comparison", f"{datetime.now():%Y-%m-%d %H:%M}", verdict, summary, sections)


def plan_row(result: StoredResult) -> list[str]:
    """The folder, method and status, then the goals met and limits kept."""
    record = result.record
    goals, limits = (str(each) if each.asked else "" for each in (record.goal_tally, record.limit_tally))
    is_of_fluence = record.status == "optimal" and record.delivery
    only_checks = record.goals and record.method in METHODS and METHODS[record.method].pursues != "goals"
    return [
        result.name,
        record.method,
        "leaves of an optimal fluence" if is_of_fluence else record.status.replace("_", " "),
        f"{goals}, only checked" if only_checks else goals,
        limits,
    ]


def _mark(index: int, name: str = "") -> Cell:
    return Cell(f"{ascii_uppercase[index]} {name}".strip(), style=PLAN_STYLES[index])


def _plans(results: Sequence[StoredResult]) -> Table:
    rows = [
        (_mark(index), *map(Cell, plan_row(result)), Cell(str(result.record.fractions or "")))
        for index, result in enumerate(results)
    ]
    header = ("Plan", "Folder", "Method", "Status", "Own goals met", "Own limits kept", "Fractions")
    return Table(header, rows, numeric=(4, 5, 6))


def _checks(results: Sequence[StoredResult], letters: str) -> list[Block]:
    tables = [
        Table(("Structure", title, *letters), rows, numeric=range(2, 2 + len(letters)))
        for title, rows in (("Goal", check_rows(results, "goals")), ("Limit", check_rows(results, "limits")))
        if rows
    ]
    note = "In brackets: not asked of that plan, and read from its stored histogram."
    if any(goal.worst is not None for result in results for goal in result.record.goals):
        note += " * The worst case under that plan's uncertainty. All else in this report is nominal."
    return [*tables, Paragraph(note if tables else "None were set.", "muted")]


def _histograms(results: Sequence[StoredResult], labels: Sequence[str]) -> list[Block]:
    key = [_mark(index, result.name) for index, result in enumerate(results) if result.histograms]
    plans = [(result.histograms, style) for result, style in zip(results, PLAN_STYLES, strict=False)]
    caption = "Cumulative; one panel per structure."
    if any(dose.unknown_cc for result in results for dose in result.histograms.values()):
        caption += UNKNOWN_CURVES
    return [
        Picture(draw_overlay(labels[start : start + PANELS], plans), caption, key)
        for start in range(0, len(labels), PANELS)
    ]


def _statistics(results: Sequence[StoredResult], labels: Sequence[str]) -> list[Block]:
    rows = []
    for label in labels:
        having = [(index, result) for index, result in enumerate(results) if label in result.histograms]
        for index, result in having:
            values = [stored_span(result, label, metric) for metric in STATISTICS.values()]
            cells = statistics_cells(result.record.structures[label].volume_cc, values)
            rows.append((Cell(label if index == having[0][0] else ""), _mark(index), *cells))
    header = ("Structure", "Plan", "Volume (cc)", *STATISTICS)
    note = "Min, Mean and Max are exact. The others come from the stored histogram, to half of its bin."
    return [Table(header, rows, numeric=range(2, len(header))), Paragraph(note, "muted")]


def _indices(results: Sequence[StoredResult], labels: Sequence[str]) -> Section:
    targets = [
        ((Cell(label), _mark(index)), result.record.indices[label])
        for label in labels
        for index, result in enumerate(results)
        if label in result.record.indices
    ]
    return indices_section(("Target", "Plan"), targets)


def _delivery(results: Sequence[StoredResult]) -> list[Block]:
    rows = []
    for index, result in enumerate(results):
        if leaves := result.record.delivery:
            names = Cell(leaves.technique.replace("_", " ")), Cell(leaves.machine)
            rows.append((_mark(index), *names, Cell(f"{leaves.mu:,.0f}"), Cell(f"{leaves.seconds:,.0f}")))
    table = Table(("Plan", "Technique", "Machine", "MU", "Time (s)"), rows, numeric=(3, 4))
    note = "For one fraction. The objectives and gaps of these plans are those of their ideal fluences."
    return [table, Paragraph(note, "muted")] if rows else []


def _solver(results: Sequence[StoredResult], letters: str) -> list[Block]:
    columns = [
        {name: shown(result.record) for name, shown in _SOLVER_FIGURES.items()}
        # Of a figure that has a value for each step, a narrow column holds the last.
        | {name: value.split(", ")[-1] for name, value, _ in method_figures(result.record.details)}
        for result in results
    ]
    rows = [
        (Cell(name), *(Cell(text) if (text := column.get(name)) else NOTHING for column in columns))
        for name in dict.fromkeys(name for column in columns for name in column)
    ]
    note = "Objectives can be compared only between plans of the same method and protocol."
    return [Table(("", *letters), rows, numeric=range(1, 1 + len(letters))), Paragraph(note, "muted")]


def _inputs(results: Sequence[StoredResult]) -> Table:
    users: dict[tuple[str, str], list[str]] = {}
    for letter, result in zip(ascii_uppercase, results, strict=False):
        for source in result.record.inputs:
            users.setdefault((source.name, source.sha256), []).append(letter)
    rows = [(Cell(name), Cell(", ".join(used)), Cell(sha256)) for (name, sha256), used in users.items()]
    return Table(("Input", "Plans", "SHA-256"), rows)
