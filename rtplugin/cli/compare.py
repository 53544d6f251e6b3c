"""`rtplugin compare`."""

from pathlib import Path
from typing import Annotated

import typer

from rtplugin.cli.console import say, tabulate, warn


def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR", help="Two to six result folders.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to create for the report.")
    ] = Path("rtplugin-comparison"),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier comparison there.")
    ] = False,
    gamma_percent: Annotated[float, typer.Option(metavar="%", help="Of the first dose's maximum.")] = 3.0,
    gamma_mm: Annotated[float, typer.Option(metavar="MM", help="The distance to agreement.")] = 2.0,
    gamma_threshold: Annotated[float, typer.Option(metavar="%", help="Lower doses are not judged.")] = 10.0,
) -> None:
    """Put several plans side by side in one report."""
    from rtplugin.cli.progress import stage
    from rtplugin.evaluation.gamma import Criteria
    from rtplugin.output.comparison import cautions, read_results, save_comparison
    from rtplugin.output.destination import check_destination
    from rtplugin.report.comparison_report import plan_row
    from rtplugin.results.record import COMPARISON

    criteria = Criteria(gamma_percent, gamma_mm, gamma_threshold)
    with stage("Reading"):
        results = read_results(folders, criteria)
    check_destination(output, overwrite, COMPARISON)
    with stage("Writing"):
        save_comparison(results, criteria, output, overwrite)
    tabulate(["Folder", "Method", "Status", ">Goals met", ">Limits kept"], map(plan_row, results))
    for result in results:
        if result.gamma:
            say(f"Gamma of {result.name} ({criteria}): {result.gamma.pass_percent:.1f} % pass.")
    warn(cautions(results))
    say(f"Report: {output / 'report.html'}", "bold")
