"""The `rtplugin` command. Commands import the numerical libraries when they run, so `--help` is instant."""

import atexit
import gc
from typing import Annotated

import typer

from rtplugin import __version__
from rtplugin.cli.angles import angles
from rtplugin.cli.batch import batch
from rtplugin.cli.commission import commission
from rtplugin.cli.compare import compare
from rtplugin.cli.convert import convert
from rtplugin.cli.dose import dose
from rtplugin.cli.dvh import dvh
from rtplugin.cli.failures import plain_failures
from rtplugin.cli.inspect import inspect
from rtplugin.cli.pareto import mix, pareto
from rtplugin.cli.plan import demo, plan
from rtplugin.cli.send import send

COMMANDS = (demo, plan, pareto, mix, angles, inspect, dose, dvh, convert, compare, batch, send, commission)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,  # usage errors stay plain lines, like every other message
    pretty_exceptions_enable=False,  # a traceback with local variables could show patient identity
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in COMMANDS:
    app.command()(plain_failures()(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"rtplugin {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """From DICOM and a dose-influence matrix to an optimal plan, its RTDOSE and a report.

    For research. Not a medical device. Start with `rtplugin demo`.
    """


def main() -> None:
    atexit.register(gc.freeze)  # or Python spends a second collecting the libraries after the work is done
    gc.set_threshold(100_000)  # and a tenth of a short command looking through them for cycles
    app(prog_name="rtplugin")
