"""Arguments and options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from rtplugin_converters.errors import InputError
from rtplugin_converters.formats import FORMATS


def _relative_gap(value: float) -> float:
    if not 0 < value < 1:
        raise typer.BadParameter("give a relative gap above 0 and below 1, such as 1e-6.")
    return value


def _seconds(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("give a number of seconds above 0.")
    return value


def seconds_up_to(longest: int) -> Callable[[float], float]:
    def checked(seconds: float) -> float:
        if not 0 < seconds <= longest:
            raise typer.BadParameter(f"give a number of seconds above 0, up to {longest}.")
        return seconds

    return checked


def _bits(value: int) -> int:
    if value not in (16, 32):
        raise typer.BadParameter("give 16 or 32.")
    return value


def protocol_apart(paths: list[Path], named: Path | None) -> tuple[list[Path], Path | None]:
    """The inputs and the protocol, which may stand among them without -p."""
    from rtplugin.protocol.load import is_protocol
    from rtplugin_converters.portpy.patient import configuration_among

    found = [path for path in paths if is_protocol(path)]
    if not (found or named):  # beside a protocol, PortPy's criteria only give the number of fractions
        found = configuration_among(paths)
    protocols = list({path.resolve(): path for path in filter(None, [*found, named])}.values())
    if len(protocols) > 1:
        raise InputError(f"{protocols[0]} and {protocols[1]} are both protocols. Give one.")
    return [path for path in paths if path not in found], next(iter(protocols), None)


Inputs = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH",
        help="Files, folders and zip archives of one patient, in any order: "
        f"{', '.join(name for each in FORMATS for name in (each.name, *each.also))}.",
    ),
]
Select = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="Among several CT series, structure sets, plans or doses, the one with this file, folder, "
        "label or UID. May be repeated.",
    ),
]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The result folder to create.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")]
_PROTOCOL = typer.Option(
    "--protocol", "-p", metavar="FILE", help="The prescription: TOML, or a goals table in CSV or Excel."
)
ProtocolFile = Annotated[Path | None, _PROTOCOL]
Tolerance = Annotated[
    float,
    typer.Option(metavar="GAP", callback=_relative_gap, help="The relative gap that counts as optimal."),
]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", callback=_seconds, help="Stop solving after this long.")
]
SearchTimeLimit = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS", callback=_seconds, help="For all but compiling; by default, a search of 60."
    ),
]
Threads = Annotated[int | None, typer.Option(metavar="N", min=1, help="Cores to use; by default, all.")]
DoseBits = Annotated[int, typer.Option(metavar="16|32", callback=_bits, help="Bits a voxel in the RTDOSE.")]
CtPlanes = Annotated[bool, typer.Option("--ct-planes", help="Write the RTDOSE on the planes of the CT.")]
BeamDoses = Annotated[bool, typer.Option("--beam-doses", help="Also write an RTDOSE for each beam.")]
WarmStart = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Start from the result of an earlier plan on the same matrix."),
]
