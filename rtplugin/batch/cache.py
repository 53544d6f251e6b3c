"""`batch.json`: which results in the output folder are this batch's, and what each was made from."""

import json
import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, TypeAdapter

import rtplugin
from rtplugin.output.destination import check_destination, disk_errors
from rtplugin.output.swap import STAGING_PREFIX, new_file, recover
from rtplugin.results.record import RESULT
from rtplugin_converters.errors import InputError
from rtplugin_converters.read import sha256

FORMAT_VERSION = 1
OWN_FILES = ("batch.json", "summary.csv", "cohort_dvh.csv", "report.html")
CACHE, SUMMARY, COHORT_DVH, REPORT = OWN_FILES


@dataclass(frozen=True)
class Stamp:
    fingerprint: str  # of all that the result depends on
    result_sha256: str  # of its `result.json`

    def is_of(self, folder: Path) -> bool:
        return (folder / RESULT).is_file() and sha256(folder / RESULT) == self.result_sha256


_RECEIPT, _Receipt = f"{STAGING_PREFIX}saved-", TypeAdapter(tuple[str, Stamp])


class _Content(BaseModel):
    format_version: int
    versions: dict[str, str]
    finished: dict[str, Stamp]
    started: list[str]
    files: list[str]
    run: str = ""  # the latest


class Cache:
    """Every change is on disk at once, so a batch can be stopped at any time."""

    def __init__(self, folder: Path) -> None:
        """Refuses a folder that is neither empty nor an earlier batch."""
        self.folder, self.run, content = folder, "", _read(folder)
        self.finished, self.started, self._files = content.finished, set(content.started), content.files
        for name in {SUMMARY, COHORT_DVH, REPORT} - set(self._files):
            if os.path.lexists(folder / name):
                raise InputError(f"{folder / name}: is in the way, and is no part of the batch. Move it.")

    def start(self, name: str) -> None:
        """The summary goes, as it is about to be out of date."""
        with disk_errors(self.folder):
            for stale in {SUMMARY, COHORT_DVH, REPORT} & set(self._files):
                (self.folder / stale).unlink(missing_ok=True)
        self._files = []
        self.started.add(name)
        self.save()

    def finish(self, name: str, stamp: Stamp) -> None:
        self.started.discard(name)
        self.finished[name] = stamp
        self.save()

    def publish(self, files: Mapping[str, bytes]) -> None:
        self._files = list(files)
        self.save()
        for name, content in files.items():
            self._write(name, content)

    def save(self) -> None:
        content = _Content(
            format_version=FORMAT_VERSION,
            versions={"rtplugin": rtplugin.__version__},
            finished=self.finished,
            started=sorted(self.started),
            files=self._files,
            run=self.run,
        )
        self._write(CACHE, json.dumps(content.model_dump(), indent=2).encode() + b"\n")

    def take_over(self) -> None:
        """From now on, the workers of earlier runs save nothing."""
        self.run = uuid.uuid4().hex
        self.save()
        self.tidy()

    def tidy(self) -> None:
        """Put right what killed workers left, and take in the results that were saved without our hearing."""
        with disk_errors(self.folder):
            for name in {*self.started, *self.finished, *OWN_FILES}:
                with suppress(InputError):  # its case will say so
                    recover(self.folder / name)
            for path in list(self.folder.glob(f"{_RECEIPT}*")):
                with suppress(ValueError, FileNotFoundError):  # its worker went no further
                    name, stamp = _Receipt.validate_json(path.read_bytes())
                    if stamp != self.finished.get(name) and stamp.is_of(self.folder / name):
                        self.finish(name, stamp)
                path.unlink(missing_ok=True)

    def _write(self, name: str, content: bytes) -> None:
        with disk_errors(self.folder), new_file(self.folder / name) as path:
            path.write_bytes(content)


@dataclass(frozen=True)
class Permit:
    """What a worker may replace in a case's folder, for as long as its run is the latest."""

    run: str
    earlier: Stamp | None = None
    overwrite: bool = False

    def check(self, folder: Path) -> None:
        record = folder / RESULT
        if self.overwrite or not record.exists() or (self.earlier and self.earlier.is_of(folder)):
            return
        if not (folder.parent / f"{_RECEIPT}{sha256(record)}").exists():  # of an attempt in this run
            raise InputError(
                f"{folder}: holds a result that this batch did not write. "
                "Move it, or replace it with --overwrite."
            )

    def use(self, folder: Path, stamp: Stamp) -> None:
        """Just before saving a result. The receipt tells it from a foreign one, should the reply be lost."""
        if _read(folder.parent).run != self.run:
            raise InputError(f"{folder.parent}: a later batch has taken it over. Run one at a time there.")
        self.check(folder)
        (folder.parent / f"{_RECEIPT}{stamp.result_sha256}").write_bytes(
            _Receipt.dump_json((folder.name, stamp))
        )


def _read(folder: Path) -> _Content:
    path = folder / CACHE
    if not path.is_file():
        check_destination(folder, overwrite=False, record=CACHE)
        return _Content(format_version=FORMAT_VERSION, versions={}, finished={}, started=[], files=[])
    try:
        stored = json.loads(path.read_bytes())
        if (version := stored["format_version"]) <= FORMAT_VERSION:
            return _Content.model_validate(stored)
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path}: is damaged, or was not written by rtplugin. Restore it, or choose another folder."
        ) from error
    raise InputError(
        f"{path}: has format_version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade rtplugin."
    )
