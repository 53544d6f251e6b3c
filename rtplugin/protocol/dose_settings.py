"""The part of a protocol that shapes the computed dose. An RTPLAN of ours holds it, as TOML."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import tomli_w

from rtplugin.protocol.load import Protocol, as_protocol
from rtplugin_converters.errors import InputError

# None of them names a file.
KEYS = {"beams": ("grid_mm", "kernel", "density", "air_outside_body"), "delivery": ("mu_per_weight",)}
OF_STRUCTURES = (
    *("aliases", "optional", "exclude", "density"),
    *("margin", "ring", "union", "difference", "prefer_input"),
)
MOST_CHARACTERS = 100_000


def dose_settings(protocol: Protocol) -> str:
    """Empty if its keys are not known."""
    try:
        values = protocol.to_dict()
    except InputError:
        return ""
    targets = [each.name for each in protocol.structures if each.is_target]
    return tomli_w.dumps({"targets": targets, **_kept(values)})


def read_dose_settings(text: str, source: str) -> Protocol:
    try:
        stored = tomllib.loads(text[:MOST_CHARACTERS])
        values = _kept(stored)
        for name in stored["targets"]:
            values["structures"][name]["objectives"] = [{"maximize": "Dmean"}]
        return replace(as_protocol(values), source=source)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{source} cannot be read. Give the protocol that it was planned with.") from None


def _kept(values: Mapping[str, Any]) -> dict[str, Any]:
    def only(table: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if key in keys}

    structures = {name: only(table, OF_STRUCTURES) for name, table in values.get("structures", {}).items()}
    return {name: only(values.get(name, {}), keys) for name, keys in KEYS.items()} | {
        "structures": structures
    }
