"""`rtplugin dvh`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import rtplugin
from rtplugin.cli.console import say, tabulate, warn
from rtplugin.cli.options import Output, Overwrite, Select, protocol_apart

if TYPE_CHECKING:
    from rtplugin.evaluation.evaluation import Evaluation


def dvh(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH",
            help="Files, folders and zip archives with structures, a dose and perhaps a CT.",
        ),
    ],
    output: Output,
    protocol_file: Annotated[
        Path | None, typer.Option("--protocol", "-p", metavar="FILE", help="Goals and limits to check.")
    ] = None,
    select: Select = None,
    overwrite: Overwrite = False,
    sum_plans: Annotated[
        bool, typer.Option("--sum-plans", help="Add the doses of all plans, or of those selected.")
    ] = False,
) -> None:
    """Report the dose-volume histograms of an existing dose, whoever planned it."""
    from rtplugin.cli.progress import stage
    from rtplugin.output.folder import check_report_folder
    from rtplugin.planning.given_dose import evaluate
    from rtplugin.protocol import as_protocol

    paths, protocol_file = protocol_apart(paths, protocol_file)
    protocol = as_protocol(protocol_file) if protocol_file else None
    check_report_folder(output, overwrite)
    with stage("Reading"):
        case = rtplugin.load_case(*paths, select=select or (), sum_plans=sum_plans)
    with stage("Sampling"):
        given = evaluate(case, protocol=protocol)
    with stage("Writing"):
        given.save(output, overwrite=overwrite)
    show_evaluation(given, output)


def show_evaluation(given: "Evaluation", output: Path) -> None:
    from rtplugin.cli.summary import show_checks, show_indices
    from rtplugin.report.dose_sections import STATISTICS, statistics_cells

    assert given.assessment
    rows = []
    for entry in given.assessment.structures:
        dose = entry.distribution
        cells = statistics_cells(
            dose.volume_cc, (STATISTICS[key].span(dose) for key in ("Min", "Mean", "Max"))
        )
        rows.append([entry.label, *(cell.text for cell in cells)])
    tabulate(["Structure", ">Volume (cc)", ">Min (Gy)", ">Mean (Gy)", ">Max (Gy)"], rows)
    show_checks("Goal", given.assessment.goals, given.goal_tally)
    show_checks("Limit", given.assessment.limits, given.limit_tally)
    show_indices(given.assessment)
    warn(given.warnings)
    say(f"Report: {output / 'report.html'}", "bold")
