"""`rtplugin send`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from rtplugin.cli.console import results, say
from rtplugin.cli.options import seconds_up_to
from rtplugin_converters.errors import InputError

LONGEST_TIMEOUT_S = 86_400


def _host(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[0-9A-Fa-f.:]*(%\w+)?", text.strip()):
        raise typer.BadParameter("give a host name or an IP address, with no port and no scheme.")
    return text.strip()


def _title(text: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", text.strip()):
        raise typer.BadParameter("give 1 to 16 ASCII characters, with no backslash.")
    return text.strip()


def send(
    paths: Annotated[
        list[Path], typer.Argument(metavar="DIR", help="Result folders, or any DICOM folders and files.")
    ],
    host: Annotated[str, typer.Option(metavar="H", callback=_host, help="The receiver's name or address.")],
    port: Annotated[int, typer.Option(metavar="P", min=1, max=65535, help="Its DICOM port.")],
    ae_title: Annotated[str, typer.Option(metavar="T", callback=_title, help="Its AE title.")],
    calling_ae_title: Annotated[
        str, typer.Option(metavar="T", callback=_title, help="The AE title that it knows us by.")
    ] = "RTPLUGIN",
    timeout: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            callback=seconds_up_to(LONGEST_TIMEOUT_S),
            help="The longest wait for each answer.",
        ),
    ] = 30,
) -> None:
    """Send one patient's DICOM files to an archive or a planning system."""
    from rtplugin.output import network

    receiver = network.Receiver(host, port, ae_title, calling_ae_title, timeout)
    objects, failures = network.find_objects(paths), []
    for receipt in network.send(objects, receiver):
        say(f"{receipt.path}: {receipt.status}", "" if receipt.stored else "red", results)
        if not receipt.stored:
            failures.append(receipt)
    if failures:
        raise InputError(
            f"{receiver} confirmed {len(objects) - len(failures)} of {len(objects)} objects. "
            f"{failures[0].path.name} was {failures[0].status}. Look in the receiver's log, then send again."
        )
    say(f"{receiver} stored {len(objects)} of {len(objects)} objects.", "bold")
