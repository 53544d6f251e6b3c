"""Zip archives, unpacked into a scratch folder that messages never mention."""

import errno
import re
import shutil
import struct
import zlib
from contextlib import ExitStack
from pathlib import Path
from tempfile import gettempdir
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from rtplugin_converters import limits
from rtplugin_converters.errors import InputError, TemporaryFolderError
from rtplugin_converters.scratch import scratch, sweep, writing_temporarily

BY_HAND = "Unpack it yourself, and give the folder."
_PREFIX = "rtplugin-unpacked-"
_ENCRYPTED = 0x1
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ZIP_ERRORS = (
    BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    ValueError,
    RuntimeError,
    OverflowError,
    OSError,
)


def is_zip(path: Path) -> bool:
    """Spreadsheets and NumPy's files are zip archives too, but hold no input files."""
    if path.suffix.lower() in (".npz", ".xlsx", ".xlsm", ".docx", ".pptx", ".ods", ".odt"):
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"PK\3\4" or path.suffix.lower() == ".zip"


def sweep_unpacked() -> None:
    """Delete what killed processes had unpacked on this machine."""
    sweep(Path(gettempdir()), _PREFIX)


class Archives(ExitStack):
    """What was unpacked is deleted when the `with` block ends."""

    def __init__(self) -> None:
        super().__init__()
        self._origins: dict[Path, Path] = {}
        self._bytes_left = self._files = 0

    def unpack(self, archive: Path, within: int) -> Path:
        """`within` counts the archives that hold this one. They share the outermost one's allowance."""
        limits.require_at_most(within + 1, limits.DEEPEST_ARCHIVE, archive, "levels of archives", BY_HAND)
        if not within:
            self._bytes_left = limits.expanded_bytes(archive.stat().st_size)
        with writing_temporarily():
            if not within:
                sweep_unpacked()
            folder = self.enter_context(scratch(Path(gettempdir()), _PREFIX, 0o700)) / archive.name
            folder.mkdir()
        self._origins[folder] = archive
        with archive.open("rb") as stream, writing_temporarily():
            try:
                with ZipFile(stream) as packed:
                    members = [member for member in packed.infolist() if not member.filename.endswith("/")]
                    self._admit(members, archive, folder)
                    for member in members:
                        with (
                            packed.open(member) as source,
                            _place(member, archive, folder).open("xb") as copy,
                        ):
                            shutil.copyfileobj(source, copy)
            except InputError:
                raise
            except _ZIP_ERRORS as error:
                if isinstance(error, OSError) and error.errno in _NO_ROOM:
                    raise
                raise InputError(f"{archive} is cut short or damaged. Copy or pack it again.") from error
        return folder

    def as_given(self, text: str) -> str:
        """`text` with each scratch folder named as its archive."""
        for folder, archive in reversed(self._origins.items()):
            text = text.replace(str(folder), str(archive))
        return text

    def _admit(self, members: list[ZipInfo], archive: Path, folder: Path) -> None:
        """`zipfile` never yields more than a member declares, but only these two methods stop early."""
        if any(
            m.flag_bits & _ENCRYPTED or m.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for m in members
        ):
            raise InputError(f"{archive} is encrypted, or packed by a method other than deflate. {BY_HAND}")
        self._files += len(members)
        limits.require_at_most(self._files, limits.MOST_FILES, archive, "files", "Give one patient's files.")
        size = sum(member.file_size for member in members)
        limits.require_at_most(size, self._bytes_left, archive, "bytes once unpacked", BY_HAND)
        self._bytes_left -= size
        if size > shutil.disk_usage(folder).free:
            raise TemporaryFolderError(
                f"{archive} holds {size / 1e6:,.1f} MB, too much for the temporary folder {gettempdir()}. "
                "Free some space there, or set TMPDIR to another folder."
            )


def _place(member: ZipInfo, archive: Path, folder: Path) -> Path:
    """Within `folder`, whatever the member is called, and apart from any other of the same name."""
    parts = [re.sub(r'[:*?"<>|\x00-\x1f]', "_", part) for part in re.split(r"[/\\]", member.filename)]
    *parents, name = [part for part in parts if part.strip(". ")] or ["unnamed"]
    limits.require_at_most(len(parents), limits.DEEPEST_FOLDER, archive, "levels of folders", BY_HAND)
    parent = folder.joinpath(*parents)
    parent.mkdir(parents=True, exist_ok=True)
    return parent / (f"{member.header_offset}-{name}" if (parent / name).exists() else name)
