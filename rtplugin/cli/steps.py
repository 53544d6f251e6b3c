"""What `plan` and `angles` do before and after they optimise."""

from dataclasses import asdict
from pathlib import Path

import typer

import rtplugin
from rtplugin.cli.failures import NOT_OPTIMAL
from rtplugin.cli.progress import stage
from rtplugin.cli.summary import summarise
from rtplugin.output.destination import check_destination
from rtplugin.output.export import Export
from rtplugin.results.result import Plan
from rtplugin_converters.case import Case


def read(paths: list[Path], select: list[str] | None, output: Path, overwrite: bool, export: Export) -> Case:
    """What is quick to check comes first, so that a typo costs no wait."""
    check_destination(output, overwrite=overwrite)
    with stage("Reading"):
        case = rtplugin.load_case(*paths, select=select or ())
    export.check(case)
    return case


def deliver(plan: Plan, output: Path, overwrite: bool, export: Export, trots: bool = False) -> None:
    with stage("Writing"):
        plan.save(output, overwrite=overwrite, trots=trots and plan.is_solved, **asdict(export))
    summarise(plan, output)
    if not plan.is_solved:
        raise typer.Exit(NOT_OPTIMAL)
