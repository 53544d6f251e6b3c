"""`rtplugin plan` and `rtplugin demo`."""

from pathlib import Path
from typing import Annotated

import typer

import rtplugin
from rtplugin.cli import options
from rtplugin.cli.console import say
from rtplugin_converters.errors import InputError


def plan(
    paths: options.Inputs,
    output: options.Output,
    protocol_file: options.ProtocolFile = None,
    tolerance: options.Tolerance = 1e-6,
    time_limit: options.TimeLimit = None,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    warm_start: options.WarmStart = None,
    select: options.Select = None,
    dose_bits: options.DoseBits = 16,
    ct_planes: options.CtPlanes = False,
    beam_doses: options.BeamDoses = False,
    wishlist: Annotated[
        bool, typer.Option("--wishlist", help="Solve the input's stored priorities, not its weights.")
    ] = False,
    trots: Annotated[
        bool, typer.Option("--trots", help="Also write a convex wish-list as a weighted TROTS problem.")
    ] = False,
) -> None:
    """Optimise a plan, and write its RTDOSE and report. With no protocol, solve the input's own problem.

    Exit status: 0 solved; 2 bad usage or input; 3 no optimal plan.
    """
    from rtplugin.cli.progress import SolverDisplay, stage
    from rtplugin.cli.steps import deliver, read
    from rtplugin.output.export import Export
    from rtplugin.output.weighted_sum import require_weighted_sum

    paths, protocol_file = options.protocol_apart(paths, protocol_file)
    protocol = rtplugin.load_protocol(protocol_file) if protocol_file else None
    if wishlist and protocol:
        raise InputError("--wishlist solves the input's own problem. Leave it out, or the protocol.")
    protocol = rtplugin.Protocol.from_dict({"method": "wishlist"}) if wishlist else protocol
    if trots:
        require_weighted_sum(protocol)
    export = Export(dose_bits, ct_planes, beam_doses)
    case = read(paths, select, output, overwrite, export)
    with stage("Optimising") as status:
        result = rtplugin.optimize(
            case,
            protocol,
            tolerance=tolerance,
            time_limit=time_limit,
            threads=threads,
            warm_start=warm_start,
            progress=SolverDisplay(status),
        )
    deliver(result, output, overwrite, export, trots)


def demo(output: options.Output = Path("rtplugin-demo"), overwrite: options.Overwrite = False) -> None:
    """Plan the bundled sample phantom."""
    sample = sample_folder()
    plan([sample / "dicom", sample / "dij.mat"], output, sample / "protocol.toml", overwrite=overwrite)
    say(f"The sample's DICOM, matrix and protocols are in {sample}")


def sample_folder() -> Path:
    """Inside the package when it came from a wheel, beside it in a checkout."""
    package = Path(rtplugin.__file__).parent
    installed = package / "sample_data"
    return installed if installed.is_dir() else package.parent / "sample_data"
