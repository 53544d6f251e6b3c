"""Measured beam data: w2CAD, RFA300, PTW .mcc and matRad's tables, told apart by their content."""

from pathlib import Path

from rtplugin_converters.errors import InputError
from rtplugin_converters.limits import require_at_most
from rtplugin_converters.scans.asc import read_rfa300, read_w2cad
from rtplugin_converters.scans.matrad import is_matrad, read_matrad
from rtplugin_converters.scans.mcc import read_mcc
from rtplugin_converters.scans.scan import BeamData, Kind, Scan
from rtplugin_converters.text import read_text

__all__ = ["BeamData", "Kind", "Scan", "read_beam_data"]

MOST_BYTES = 20_000_000
READERS = {"$STOM": read_w2cad, "%SCN": read_rfa300, "BEGIN_SCAN": read_mcc}  # by a word that starts a line


def read_beam_data(path: Path) -> BeamData:
    if not path.is_file():
        cause = (
            "is a folder. Name each file in it" if path.is_dir() else "there is no such file. Check the path"
        )
        raise InputError(f"{path}: {cause}.")
    require_at_most(path.stat().st_size, MOST_BYTES, path, "bytes", "Is it a file of scans?")
    text = read_text(path).upper().replace("\r\n", "\n").replace("\r", "\n")
    lines = [(place, line.strip()) for place, line in enumerate(text.split("\n"), 1) if line.strip()]
    words = {line.split()[0] for _, line in lines}
    reader = next((each for mark, each in READERS.items() if mark in words), None)
    if not (reader or is_matrad(lines)):
        raise InputError(
            f"{path}: this is not w2CAD, RFA300, PTW .mcc or one of matRad's tables. Export it as one."
        )
    try:
        return (reader or read_matrad)(path.name, lines)
    except ValueError as error:
        raise InputError(f"{path}: {error}{'' if str(error).endswith('?') else '.'}") from None
