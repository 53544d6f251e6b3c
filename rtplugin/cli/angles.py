"""`rtplugin angles`."""

from importlib import import_module
from time import perf_counter
from typing import Annotated

import typer

import rtplugin
from rtplugin.cli import options

SEARCH_HELP = "exchange, random, or one of Valente's: SA, ASA, SD, HM, AHM, SASD, ASASD."
WRITING = 1.5  # times as long as loading the libraries and the case, which gauges the machine and the case


def angles(
    paths: options.Inputs,
    output: options.Output,
    beams: Annotated[int, typer.Option(metavar="N", min=1, help="How many beams to choose.")],
    protocol_file: options.ProtocolFile = None,
    search: Annotated[str, typer.Option(metavar="NAME", help=SEARCH_HELP)] = "exchange",
    time_limit: options.SearchTimeLimit = None,
    evaluations: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after this many sets, for a repeatable run.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the search's random numbers.")] = 0,
    step: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="Of annealing; by default 45.")
    ] = None,
    uniform_steps: Annotated[
        bool, typer.Option("--uniform-steps", help="Anneal with uniform steps, not normal ones.")
    ] = False,
    tolerance: options.Tolerance = 1e-6,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    select: options.Select = None,
    dose_bits: options.DoseBits = 16,
    ct_planes: options.CtPlanes = False,
    beam_doses: options.BeamDoses = False,
) -> None:
    """Search for gantry angles, or for the best beams of a given matrix, then plan with them.

    Exit status: 0 solved; 2 bad usage or input; 3 no optimal plan.
    """
    started = perf_counter()
    from rtplugin.cli.progress import SearchDisplay, stage
    from rtplugin.cli.steps import deliver, read
    from rtplugin.output.export import Export

    paths, protocol_file = options.protocol_apart(paths, protocol_file)
    if protocol_file is None:
        raise typer.BadParameter("give the protocol to plan by.", param_hint="'--protocol' / '-p'")
    protocol = rtplugin.load_protocol(protocol_file)
    export = Export(dose_bits, ct_planes, beam_doses)
    case = read(paths, select, output, overwrite, export)
    if time_limit:
        for module in ("angles.search", "report.files", "report.plan_report"):
            import_module(f"rtplugin.{module}")  # now, so that no import is left for after the deadline
        time_limit = max(time_limit - (1 + WRITING) * (perf_counter() - started), 1e-9)
    with stage("Searching") as status:
        result = rtplugin.search_angles(
            case,
            protocol,
            beams,
            search=search,
            time_limit=time_limit,
            evaluations=evaluations,
            seed=seed,
            step_deg=step,
            uniform_steps=uniform_steps,
            tolerance=tolerance,
            threads=threads,
            progress=SearchDisplay(status),
        )
    deliver(result, output, overwrite, export)
