"""`rtplugin pareto` and `rtplugin mix`."""

import math
import re
from pathlib import Path
from typing import Annotated

import typer

import rtplugin
from rtplugin.cli import options
from rtplugin.cli.console import say, tabulate, warn
from rtplugin.cli.failures import NOT_OPTIMAL
from rtplugin_converters.errors import InputError


def pareto(
    paths: options.Inputs,
    output: options.Output,
    protocol_file: options.ProtocolFile = None,
    plans: Annotated[int | None, typer.Option(metavar="N", min=2, help="Stop after this many plans.")] = None,
    error: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Stop at this proved error; by default 0.05.")
    ] = None,
    time_limit: options.TimeLimit = None,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    select: options.Select = None,
) -> None:
    """Trade two to eight objectives off, and write a page on which to slide between the plans.

    Exit status: 0 done; 2 bad usage or input; 3 no plan.
    """
    from rtplugin.cli.progress import Display, stage
    from rtplugin.output.destination import check_destination
    from rtplugin.pareto.approximate import NoPlanError, trade_off
    from rtplugin.protocol import as_protocol
    from rtplugin.results.record import PARETO

    paths, protocol_file = options.protocol_apart(paths, protocol_file)
    if protocol_file is None:
        raise typer.BadParameter("give the protocol with the objectives.", param_hint="'--protocol' / '-p'")
    protocol = trade_off(as_protocol(protocol_file))
    check_destination(output, overwrite, PARETO)
    with stage("Reading"):
        case = rtplugin.load_case(*paths, select=select or ())
    with stage("Optimising") as status:
        display = Display(status)

        def show(count: int, seconds: float, gap: float) -> None:
            bound = f", error {gap:.1%}" if math.isfinite(gap) else ""
            display.show(f"Plan {count}, {seconds:.1f} s{bound}", seconds)

        try:
            surface = rtplugin.pareto_surface(
                case,
                protocol,
                plans=plans,
                error=error,
                time_limit=time_limit,
                threads=threads,
                progress=show,
            )
        except NoPlanError as cause:
            say(str(cause), "red")
            raise typer.Exit(NOT_OPTIMAL) from None
    with stage("Writing"):
        surface.save(output, overwrite=overwrite)
    say(
        f"{len(surface.values)} plans in {surface.solve_seconds:.1f} s, proved to lie within "
        f"{surface.error_bound:.1%} of the surface.",
        "bold green",
    )
    rows = [
        (axis.structure, axis.term, *(f"{value:.2f} {axis.unit}" for value in (values.min(), values.max())))
        for axis, values in zip(surface.objectives, surface.values.T, strict=True)
    ]
    tabulate(["Structure", "Objective", ">From", ">To"], rows)
    warn(surface.warnings)
    say(f"Report: {output / 'report.html'}", "bold")


def mix(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `rtplugin pareto` wrote.")],
    shares: Annotated[list[str], typer.Argument(metavar="PLAN=SHARE", help="As its page shows them.")],
    output: options.Output,
    study: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PATH", help="The DICOM that was planned on, for the patient's identity. May be repeated."
        ),
    ] = None,
    select: options.Select = None,
    overwrite: options.Overwrite = False,
    dose_bits: options.DoseBits = 16,
    ct_planes: options.CtPlanes = False,
    beam_doses: options.BeamDoses = False,
) -> None:
    """Export a mix of a Pareto surface's plans as an ordinary result."""
    from rtplugin.cli.progress import stage
    from rtplugin.cli.steps import deliver
    from rtplugin.metrics.base import NUMBER
    from rtplugin.output.destination import check_destination
    from rtplugin.output.export import Export

    parts: dict[int, float] = {}
    for text in shares:
        if not (found := re.fullmatch(rf"([0-9]{{1,6}})=({NUMBER})", text)) or int(found[1]) in parts:
            raise InputError(f'"{text}" is no share of a further plan. Write, say, 0=0.25 3=0.75.')
        parts[int(found[1])] = float(found[2])
    if select and not study:
        raise InputError("--select chooses within --study. Give both, or neither.")
    check_destination(output, overwrite)
    with stage("Reading"):
        patient = rtplugin.load_case(*study, select=select or ()) if study else None
        surface = rtplugin.load_surface(folder, study=patient)
    deliver(surface.mix(parts), output, overwrite, Export(dose_bits, ct_planes, beam_doses))
