"""From TOML or a goals table to a checked `Protocol`, or to one message that says what to change."""

import textwrap
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from converters.errors import InputError
from rtplugin.protocol.goals_table import parse_goals_table
from rtplugin.protocol.messages import blaming, toml_fault
from rtplugin.protocol.model import Fluence, Protocol, SuperPixels
from rtplugin.protocol.references import reference_faults
from rtplugin.protocol.schema import ProtocolTable
from rtplugin.protocol.sheet import is_sheet
from rtplugin.protocol.suitability import default_method, unsuitable
from rtplugin.protocol.text import read_text


def load_protocol(path: str | PathLike[str]) -> Protocol:
    """Read and check a TOML protocol or a CSV goals table. Raises `InputError` if anything in it is wrong."""
    return parse_protocol(read_text(Path(path)), Path(path).name, Path(path).parent)


def load_criteria(path: str | PathLike[str]) -> Protocol:
    """A protocol by which a dose is only judged. It need not suit a method, or ask for any dose."""
    return _parse(read_text(Path(path)), Path(path).name, Path(path).parent)[0]


def parse_protocol(text: str, source: str = "protocol", folder: Path = Path()) -> Protocol:
    """Check a protocol's text. `source` names it in messages, and its paths start in `folder`."""
    protocol, keys = _parse(text, source, folder)
    if reason := unsuitable(protocol, keys):
        raise InputError(f"{source}: {reason}")
    return protocol


def _parse(text: str, source: str, folder: Path) -> tuple[Protocol, set[str]]:
    """The protocol, and the keys that were typed at its top."""
    with blaming(source):
        toml = _parse_toml(text, source)
        table = typed = _validated(parse_goals_table(text) if toml is None else toml)
        if typed.goals_table:
            path = folder / typed.goals_table
            goals = read_text(path)
            with blaming(path.name):
                table = typed.joined(_validated(parse_goals_table(goals)))
            # A result holds all that is needed to repeat it.
            text = f"{text.rstrip()}\n\n" + textwrap.indent(f"{path.name} held:\n{goals}", "# ")
        protocol = _protocol(table, text, source, folder)
        if toml is not None:
            typed.refuse_idle_prescriptions(protocol)
        if fault := next(reference_faults(protocol), None):
            raise ValueError(fault)
    return protocol, table.model_fields_set


def _parse_toml(text: str, source: str) -> dict[str, Any] | None:
    """None for a goals table."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if source.lower().endswith((".csv", ".tsv")) or is_sheet(text):
            return None
        raise ValueError(toml_fault(error, text)) from None


def _validated(keys: dict[str, Any]) -> ProtocolTable:
    return ProtocolTable.model_validate(keys, context=ProtocolTable.model_fields)


def _protocol(table: ProtocolTable, text: str, source: str, folder: Path) -> Protocol:
    if not table.structures:
        raise ValueError(
            "the protocol is empty or names no structure. "
            "`rtplugin inspect PATH... --protocol` prints one to start from."
        )
    structures = tuple(each.parsed(name, table.prescription_gy) for name, each in table.structures.items())
    method = table.method or default_method(structures)
    is_by_goals = not table.method and method == "slpm"
    safeguards = is_by_goals if table.safeguards is None else table.safeguards
    return Protocol(
        source=source,
        text=text,
        method=method,
        structures=structures,
        fractions=table.fractions,
        fluence=Fluence(**dict(table.fluence)),
        voxel_sum=table.voxel_sum,
        start=table.start,
        solver=table.solver,
        steps=table.steps,
        safeguards=safeguards,
        searches=is_by_goals and safeguards,
        analysis=table.analysis,
        uncertainty=table.uncertainty.parsed(folder) if table.uncertainty else None,
        super_pixels=SuperPixels(**dict(table.super_pixels)) if table.super_pixels else None,
        beams=table.beams.parsed() if table.beams else None,
    )
