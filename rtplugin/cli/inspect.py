"""`rtplugin inspect`."""

import json
from typing import Annotated

import typer

import rtplugin
from rtplugin.cli.console import warn
from rtplugin.cli.options import Inputs, Select
from rtplugin_converters.errors import InputError


def inspect(
    paths: Inputs,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
    protocol: Annotated[bool, typer.Option("--protocol", help="Print a protocol to start from.")] = False,
    select: Select = None,
) -> None:
    """Show what the files hold."""
    if as_json and protocol:
        raise InputError("--json and --protocol print different things. Choose one.")
    from rtplugin.cli.progress import stage

    with stage("Reading"):
        case = rtplugin.load_case(*paths, select=select or ())

    from rtplugin.cli.inventory import inventory, show_inventory
    from rtplugin.cli.starter import starter_protocol

    if protocol:
        typer.echo(starter_protocol(case).encode(), nl=False)  # TOML is UTF-8, whatever the locale
    elif as_json:
        typer.echo(json.dumps(inventory(case), indent=2))
    else:
        show_inventory(case)
    warn(case.warnings)
