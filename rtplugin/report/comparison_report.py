"""Several stored plans in one report. A plan has one colour and one letter throughout."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from string import ascii_uppercase

import numpy as np

from rtplugin.evaluation.gamma import Criteria
from rtplugin.protocol.methods import METHODS
from rtplugin.report.charts.dvh import overlay_chart
from rtplugin.report.colours import spare_colours
from rtplugin.report.compared import Compared
from rtplugin.report.compared_checks import NOTHING, check_rows, stored_span
from rtplugin.report.content import Block, Cell, LineStyle, Live, Paragraph, Picture, Report, Section, Table
from rtplugin.report.dose_sections import (
    PLANES_HINT,
    STATISTICS,
    UNKNOWN_CURVES,
    indices_section,
    planes_caption,
    statistics_cells,
    warnings_section,
)
from rtplugin.report.figures.panels import PANELS, draw_overlay
from rtplugin.report.figures.planes import draw_planes
from rtplugin.report.method_figures import method_figures
from rtplugin.report.viewer.planes import planes_data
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


def comparison_report(results: Sequence[Compared], cautions: Sequence[str], criteria: Criteria) -> Report:
    letters = ascii_uppercase[: len(results)]
    labels = list(dict.fromkeys(label for result in results for label in result.doses))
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
        Section("Dose distribution", _planes(results, criteria)),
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


def plan_row(result: Compared) -> list[str]:
    """The folder, method and status, then the goals met and limits kept."""
    record = result.record
    goals, limits = (str(each) if each.asked else "" for each in (record.goal_tally, record.limit_tally))
    is_of_fluence = record.status == "optimal" and record.delivery
    is_robust = any(goal.worst is not None for goal in record.goals)
    only_checks = record.goals and record.method in METHODS and METHODS[record.method].pursues != "goals"
    return [
        result.name,
        record.method,
        "leaves of an optimal fluence" if is_of_fluence else record.status.replace("_", " "),
        goals + (", in the worst case" if is_robust else "") + (", only checked" if only_checks else ""),
        limits,
    ]


def _mark(index: int, name: str = "") -> Cell:
    return Cell(f"{ascii_uppercase[index]} {name}".strip(), style=PLAN_STYLES[index])


def _plans(results: Sequence[Compared]) -> Table:
    rows = [
        (_mark(index), *map(Cell, plan_row(result)), Cell(str(result.record.fractions or "")))
        for index, result in enumerate(results)
    ]
    header = ("Plan", "Folder", "Method", "Status", "Own goals met", "Own limits kept", "Fractions")
    return Table(header, rows, numeric=(4, 5, 6))


def _checks(results: Sequence[Compared], letters: str) -> list[Block]:
    tables = [
        Table(("Structure", title, *letters, "Better"), rows, numeric=range(2, 2 + len(letters)))
        for title, rows in (("Goal", check_rows(results, "goals")), ("Limit", check_rows(results, "limits")))
        if rows
    ]
    note = "In brackets: not asked of that plan."
    if not all(result.is_exact for result in results if result.doses):
        note += " An older result has only its histogram, which may be too coarse to decide: that shows as ?."
    if any(goal.worst is not None for result in results for goal in result.record.goals):
        note += " * The worst case under that plan's uncertainty. All else, in brackets too, is nominal."
    return [*tables, Paragraph(note if tables else "None were set.", "muted")]


def _histograms(results: Sequence[Compared], labels: Sequence[str]) -> list[Block]:
    key = [_mark(index, result.name) for index, result in enumerate(results) if result.doses]
    plans = [(result.doses, style) for result, style in zip(results, PLAN_STYLES, strict=False)]
    caption = "Cumulative."
    if any(dose.unknown_cc for result in results for dose in result.doses.values()):
        caption += UNKNOWN_CURVES
    pages = [draw_overlay(labels[start : start + PANELS], plans) for start in range(0, len(labels), PANELS)]
    drawn = {each.label: each.style for result in results if result.scene for each in result.scene.outlines}
    spare = spare_colours([style.colour for style in drawn.values()])
    styles = {label: drawn.get(label) or LineStyle(next(spare)) for label in labels}
    doses = {
        letter: result.doses for letter, result in zip(ascii_uppercase, results, strict=False) if result.doses
    }
    return [Picture(pages, caption, key, overlay_chart(doses, styles))]


def _planes(results: Sequence[Compared], criteria: Criteria) -> list[Block]:
    """On the anatomy of the first result that has any."""
    having = [
        (letter, each, each.scene)
        for letter, each in zip(ascii_uppercase, results, strict=False)
        if each.scene
    ]
    blocks: list[Block] = []
    if having:
        scenes = [scene for *_, scene in having]
        anatomy = max(scenes, key=lambda scene: (bool(scene.ct), bool(scene.outlines)))
        boxes_mm = np.vstack([scene.box_mm for scene in scenes if scene.outlines] or [anatomy.box_mm])
        anatomy = replace(anatomy, box_mm=np.array([boxes_mm.min(axis=0), boxes_mm.max(axis=0)]))
        gammas = [each.gamma.image if each.gamma else None for _, each, _ in having[1:]]
        data = planes_data(anatomy, [(letter, [scene.dose]) for letter, _, scene in having], gammas)
        top_gy = max(scene.top_gy for scene in scenes)
        pages = [draw_planes(replace(anatomy, dose=scene.dose), top_gy) for scene in scenes]
        caption = f"Plans {', '.join(letter for letter, *_ in having)}. {planes_caption(anatomy)}"
        hint = (
            f"{PLANES_HINT} A difference under 1% of that dose is not painted, and a gamma that fails is red."
        )
        key = [Cell(each.label, style=each.style) for each in anatomy.outlines]
        blocks.append(Picture(pages, caption, key, Live("planes", data, hint)))
    rows = [
        (_mark(index), Cell(f"{g.pass_percent:.1f} %"), Cell(f"{g.points:,}"), Cell(f"{g.uncovered:,}"))
        for index, each in enumerate(results)
        if (g := each.gamma)
    ]
    if rows:
        header = ("Plan", f"Gamma against A: {criteria}", "Points judged", "Beyond its grid")
        blocks.append(Table(header, rows, numeric=(1, 2, 3)))
    if lacking := [each.name for each in results if each.doses and not each.scene]:
        blocks.append(
            Paragraph(f"Not drawn, for want of a dose grid on this patient: {', '.join(lacking)}.", "muted")
        )
    return blocks


def _statistics(results: Sequence[Compared], labels: Sequence[str]) -> list[Block]:
    rows = []
    for label in labels:
        having = [(index, result) for index, result in enumerate(results) if label in result.doses]
        for index, result in having:
            values = [stored_span(result, label, metric) for metric in STATISTICS.values()]
            cells = statistics_cells(result.record.structures[label].volume_cc, values)
            rows.append((Cell(label if index == having[0][0] else ""), _mark(index), *cells))
    header = ("Structure", "Plan", "Volume (cc)", *STATISTICS)
    note = "Of an older result, a dose at a volume that was no goal comes from its histogram, to half a bin."
    notes = [] if all(each.is_exact for each in results if each.doses) else [Paragraph(note, "muted")]
    return [Table(header, rows, numeric=range(2, len(header))), *notes]


def _indices(results: Sequence[Compared], labels: Sequence[str]) -> Section:
    targets = [
        ((Cell(label), _mark(index)), result.record.indices[label])
        for label in labels
        for index, result in enumerate(results)
        if label in result.record.indices
    ]
    return indices_section(("Target", "Plan"), targets)


def _delivery(results: Sequence[Compared]) -> list[Block]:
    rows = []
    for index, result in enumerate(results):
        if leaves := result.record.delivery:
            names = Cell(leaves.technique.replace("_", " ")), Cell(leaves.machine)
            rows.append((_mark(index), *names, Cell(f"{leaves.mu:,.0f}"), Cell(f"{leaves.seconds:,.0f}")))
    table = Table(("Plan", "Technique", "Machine", "MU", "Time (s)"), rows, numeric=(3, 4))
    note = "For one fraction. The objectives and gaps of these plans are those of their ideal fluences."
    return [table, Paragraph(note, "muted")] if rows else []


def _solver(results: Sequence[Compared], letters: str) -> list[Block]:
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


def _inputs(results: Sequence[Compared]) -> Table:
    users: dict[tuple[str, str], list[str]] = {}
    for letter, result in zip(ascii_uppercase, results, strict=False):
        for source in result.record.inputs:
            users.setdefault((source.name, source.sha256), []).append(letter)
    rows = [(Cell(name), Cell(", ".join(used)), Cell(sha256)) for (name, sha256), used in users.items()]
    return Table(("Input", "Plans", "SHA-256"), rows)
