"""`rtplugin commission`."""

from pathlib import Path
from typing import Annotated

import typer

from rtplugin.cli.console import say, tabulate, warn
from rtplugin.cli.options import Threads
from rtplugin_converters.errors import InputError


def commission(
    beam: Annotated[
        Path, typer.Argument(metavar="BEAM.toml", help="Names the scans of one beam, and gives its output.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="MACHINE.toml", help="The machine file to create.")
    ],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier machine and page.")
    ] = False,
    threads: Threads = None,
) -> None:
    """Fit a machine to scans in water, with a page of measured beside computed curves."""
    from rtplugin.cli.progress import stage
    from rtplugin.commissioning import files
    from rtplugin.commissioning.fit import fit_beam
    from rtplugin.commissioning.page import page
    from rtplugin.commissioning.request import read_request
    from rtplugin_converters.resources import available_threads

    with stage("Reading"):
        request = read_request(beam, files.default_name(output))
    files.check_targets(output, overwrite, [beam, *request.inputs])
    with stage("Fitting"):
        fit = fit_beam(request, threads or available_threads())
    with stage("Writing"):
        if fit.misses:
            place, miss = fit.misses[0]
            raise InputError(
                f"{beam}: the fit misses {len(fit.misses)} of MPPG 5's tolerances, so no machine is written. "
                f"The worst is {miss} in {place}, where {miss.limit} is allowed. Look for scans or factors "
                f"that contradict the others in {files.save_rejected(page(fit), output)}"
            )
        files.save_machine(request.machine_with(fit.model), page(fit), output, overwrite)
    tabulate(
        ["Region", ">Worst difference", ">Tolerance", "In"],
        [[each.region, str(each), each.limit, place] for place, each in fit.worst],
    )
    warn(fit.notes)
    say(f"Wrote {output}, with {request.name}. Curves: {files.page_of(output)}", "bold")
