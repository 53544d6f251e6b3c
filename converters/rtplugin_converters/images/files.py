"""Image files by name."""

import re
from pathlib import Path

from rtplugin_converters.formats import IMAGES
from rtplugin_converters.text import decoded

DATA_FILE = re.compile(rb"^[ \t]*(?:ElementDataFile[ \t]*[=:]|data ?file:)[ \t]*(.*?)\s*$", re.M | re.I)
PACKED = re.compile(rb"^CompressedData\s*[=:]\s*[Tt1]", re.M)
HEADER_BYTES = 1_000_000


def suffix_of(path: Path) -> str:
    """Empty if it is no image's."""
    return next((suffix for suffix in IMAGES.suffixes if path.name.lower().endswith(suffix)), "")


def stem_of(path: Path) -> str:
    return path.name[: -len(suffix)] if (suffix := suffix_of(path)) else path.stem


def words_of(path: Path) -> str:
    """Those of its name, in lower case."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])(?!Gy)|(?<=[^\W\d])(?=\d)|(?<=\d)(?=[^\W\d])|[\W_]+", " ", stem_of(path)
    )
    return spaced.lower().strip()


def data_file(header: Path) -> str | None:
    """The name of the file that holds its voxels, if that is another."""
    if suffix_of(header) not in (".nrrd", ".nhdr", ".mha", ".mhd") or not header.is_file():
        return None
    with header.open("rb") as stream:
        found = DATA_FILE.search(stream.read(HEADER_BYTES))
    return decoded(found[1])[0] if found and found[1].upper() != b"LOCAL" else None
