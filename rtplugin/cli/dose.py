"""`rtplugin dose`."""

from pathlib import Path
from typing import Annotated

import typer

import rtplugin
from rtplugin.cli.dvh import show_evaluation
from rtplugin.cli.options import Output, Overwrite, Select, Threads, protocol_apart


def dose(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH", help="Files, folders and zip archives with an RTPLAN, and a CT or structures."
        ),
    ],
    output: Output,
    protocol_file: Annotated[
        Path | None, typer.Option("--protocol", "-p", metavar="FILE", help="Densities, and goals to check.")
    ] = None,
    machine: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE", help="By default the protocol's, or the bundled one with the plan's leaves."
        ),
    ] = None,
    grid_mm: Annotated[float | None, typer.Option(metavar="MM", help="The step of the dose grid.")] = None,
    shift_mm: Annotated[
        float | None, typer.Option(metavar="MM", help="Judge goals under set-up errors of this size too.")
    ] = None,
    select: Select = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Compute the dose of a photon RTPLAN, whoever planned it, and report on it."""
    from rtplugin.cli.progress import stage
    from rtplugin.output.folder import check_report_folder
    from rtplugin.protocol import as_protocol

    paths, protocol_file = protocol_apart(paths, protocol_file)
    protocol = as_protocol(protocol_file) if protocol_file else None
    check_report_folder(output, overwrite, has_dose=True)
    with stage("Reading"):
        case = rtplugin.load_case(*paths, select=select or ())
    with stage("Computing the dose"):
        computed = rtplugin.compute_dose(
            case, protocol, machine=machine, grid_mm=grid_mm, shift_mm=shift_mm, threads=threads
        )
    with stage("Writing"):
        computed.save(output, overwrite=overwrite)
    show_evaluation(computed, output)
