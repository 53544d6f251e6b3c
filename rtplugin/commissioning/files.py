"""The machine file and its page, each written whole or not at all."""

import json
import os
import re
from collections.abc import Collection, Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w

from rtplugin.output.destination import disk_errors
from rtplugin.output.swap import nearest_existing, new_file, recover
from rtplugin_converters.errors import InputError


def default_name(output: Path) -> str:
    """Within what DICOM allows a machine's name."""
    return re.sub(r"[^-\w]", "_", output.stem, flags=re.ASCII)[:16]


def page_of(output: Path) -> Path:
    return output.with_suffix(".html")


def check_targets(output: Path, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: the name of a machine file must end in .toml.")
    for target in (output, page_of(output)):
        with disk_errors(target):
            recover(target)
            _require_free(target, overwrite, inputs)


def _require_free(target: Path, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    parent = nearest_existing(Path(os.path.realpath(target)).parent)
    if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
        raise InputError(f"{target}: {parent} is no folder that can be written to. Choose another place.")
    if not target.exists():
        return
    if not target.is_file() or any(map(target.samefile, inputs)):
        cause = "is among the inputs, which are never replaced" if target.is_file() else "is not a file"
        raise InputError(f"{target}: {cause}. Choose another name.")
    if not overwrite:
        raise InputError(f"{target}: already exists. Choose another name, or replace it with --overwrite.")


def save_machine(keys: Mapping[str, Any], page: str, output: Path, overwrite: bool) -> None:
    """Both are staged before either appears, and the machine comes last."""
    with (
        disk_errors(output),
        new_file(output, partial(_require_free, output, overwrite)) as machine_file,
        new_file(page_of(output), partial(_require_free, page_of(output), overwrite)) as page_file,
    ):
        machine_file.write_text(machine_text(keys), encoding="utf-8")
        page_file.write_text(page, encoding="utf-8", errors="replace")


def save_rejected(page: str, output: Path) -> Path:
    """Under a new name, so that the page of a machine that is in use stays."""
    names = (output.with_suffix(f".rejected-{number}.html") for number in count(1))
    target = next(name for name in names if not os.path.lexists(name))
    with disk_errors(target), new_file(target, partial(_require_free, target, False)) as page_file:
        page_file.write_text(page, encoding="utf-8", errors="replace")
    return target


def machine_text(keys: Mapping[str, Any]) -> str:
    """With a line for each row of a table, where the library would take one for each number."""

    def lines(table: Mapping[str, Any]) -> str:
        return "".join(
            f"{key} = [\n{''.join(f'    {json.dumps(row)},{chr(10)}' for row in value)}]\n"
            if isinstance(value, list)
            else tomli_w.dumps({key: value})
            for key, value in table.items()
            if key != "beams"
        )

    return "\n[[beams]]\n".join(map(lines, [keys, *keys["beams"]]))
