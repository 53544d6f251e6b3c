"""Scratch folders that a later run can clear away if their process was killed.

The owner holds a lock on a file inside, which the system releases however the process ends.
"""

import errno
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from rtplugin_converters.errors import TemporaryFolderError

_LOCK, CONTENT = "lock", "content"
_DIGITS = 12


@contextmanager
def scratch(parent: Path, prefix: str, mode: int = 0o777) -> Iterator[Path]:
    """A new, empty folder, which is deleted when the block ends."""
    while True:  # a sweep may take the folder before we have locked it
        folder = parent / f"{prefix}{secrets.token_hex(_DIGITS // 2)}"
        try:
            with locked(folder, mode) as is_ours:
                if is_ours:
                    (folder / CONTENT).mkdir(mode)
                    yield folder / CONTENT
                    return
        finally:
            try:
                _delete(folder, by_default=True)
            except KeyboardInterrupt:
                _delete(folder, by_default=True)
                raise


@contextmanager
def writing_temporarily() -> Iterator[None]:
    """Round what writes to the temporary folder, so that its failure is not taken for the input's."""
    try:
        yield
    except OSError as error:
        place = f" {tempfile.tempdir}" if tempfile.tempdir else ""
        raise TemporaryFolderError(
            f"The temporary folder{place} cannot be written: {error.strerror}. Free some space there, or set "
            "TMPDIR to another folder."
        ) from error


def sweep(parent: Path, prefix: str) -> None:
    """Delete the scratch folders that no living process owns."""
    with suppress(OSError):
        for folder in list(parent.glob(prefix + "[0-9a-f]" * _DIGITS)):
            _delete(folder, by_default=False)


def _delete(folder: Path, by_default: bool) -> None:
    with suppress(OSError), locked(folder, 0o700, by_default) as is_ours:
        if is_ours:
            shutil.rmtree(folder / CONTENT, ignore_errors=True)


@contextmanager
def locked(folder: Path, mode: int = 0o777, by_default: bool = True) -> Iterator[bool]:
    """Whether we have the folder to ourselves; `by_default` where the file system has no locks.

    It is made if need be, and removed afterwards if it is empty.
    """
    lock, is_ours = FileLock(folder / _LOCK, blocking=False), False
    with suppress(FileExistsError):
        folder.mkdir(mode)
    try:
        yield (is_ours := not folder.is_symlink() and _acquire(lock, by_default))
    finally:
        if is_ours:
            with suppress(OSError):  # on Windows, the release deletes it
                (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()


def _acquire(lock: BaseFileLock, by_default: bool) -> bool:
    try:
        lock.acquire()
    except (Timeout, FileNotFoundError):  # it has an owner, or that has just removed the folder
        return False
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        return by_default
    return True
