"""What a worker does for a case, and what comes back. Only paths and summaries cross the network."""

import hashlib
import json
import os
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal, TypeVar

import rtplugin
from rtplugin.batch.cache import Permit, Stamp
from rtplugin.batch.manifest import Entry
from rtplugin.batch.memory import beams_estimate, memory_estimate
from rtplugin.output.destination import check_destination
from rtplugin.output.dicom import study_in_use
from rtplugin.output.export import Export
from rtplugin.output.staging import staged
from rtplugin.planning.planner import OUT_OF_TIME
from rtplugin.report.compared import Compared, read_result
from rtplugin.results.record import RESULT
from rtplugin_converters.archive import Archives
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError
from rtplugin_converters.read import DATA_SUFFIXES, format_of, sha256
from rtplugin_converters.search import Search

Verdict = Literal["solved", "not optimal", "failed", "crashed"]
T = TypeVar("T")


@dataclass(frozen=True)
class Options:
    """Those of `rtplugin plan` that change a result."""

    tolerance: float = 1e-6
    time_limit: float | None = None
    dose_bits: int = 16
    ct_planes: bool = False
    beam_doses: bool = False


@dataclass(frozen=True)
class Done:
    result: Compared
    stamp: Stamp
    skipped: bool = False  # an earlier run made it

    @property
    def verdict(self) -> Verdict:
        return "solved" if self.result.record.status in ("optimal", "locally_optimal") else "not optimal"

    def __str__(self) -> str:
        record = self.result.record
        words = ["stopped at the time limit" if record.status == "time_limit" else record.status]
        if OUT_OF_TIME in record.warnings:
            words.append("but reached the time limit")
        if self.skipped:
            words.append("unchanged")
        return ", ".join(words).replace("_", " ")


@dataclass(frozen=True)
class Failure:
    message: str
    traceback: str = ""  # only for a bug

    @property
    def verdict(self) -> Verdict:
        return "crashed" if self.traceback else "failed"

    def __str__(self) -> str:
        return f"{self.verdict}. {self.message}\n{self.traceback}".strip()


Outcome = Done | Failure


@dataclass(frozen=True)
class Pending:
    """A case that has yet to be planned."""

    fingerprint: str
    memory_bytes: float


def _data_files(path: Path, archives: Archives) -> list[Path]:
    """Those that reading would use or refuse. A note beside them changes nothing."""
    return [
        file
        for file, is_named in Search(archives).files(path).items()
        if file.is_file() and (is_named or file.name.lower().endswith(DATA_SUFFIXES) or format_of(file))
    ]


@dataclass(frozen=True)
class Work:
    entry: Entry
    folder: Path
    options: Options

    def review(self, permit: Permit) -> Done | Pending:
        """The earlier result if it still holds, and otherwise what is needed to place the case."""
        found, earlier = self._pending(), permit.earlier
        if earlier and earlier.fingerprint == found.fingerprint and earlier.is_of(self.folder):
            with suppress(InputError):  # a damaged result is made again
                result = read_result(self.folder, self.entry.name)
                if all((self.folder / name).is_file() for name in result.record.files):
                    return Done(result, earlier, skipped=True)
        check_destination(self.folder, overwrite=True)
        permit.check(self.folder)
        return found

    def beams_memory(self) -> float:
        """In bytes. Only the anatomy tells how large a computed matrix will be."""
        assert self.entry.protocol
        return beams_estimate(self._case(), self.entry.protocol)

    def _pending(self) -> Pending:
        """The fingerprint goes by content, so copying or moving the cohort does not change it."""
        entry, archives, every_file = self.entry, Archives(), set[Path]()

        def described(path: Path) -> list[tuple[str, str]]:
            """JSON calls this for every path, whether it is an input or the protocol names it."""
            every_file.update(files := _data_files(path, archives))
            # Names count, since some formats and `select` go by them.
            names = (Path(os.path.relpath(archives.as_given(str(file)), path.parent)) for file in files)
            return sorted(zip(map(Path.as_posix, names), map(sha256, files), strict=True))

        protocol = asdict(replace(entry.protocol, _typed=None)) if entry.protocol else None
        facts = [rtplugin.__version__, asdict(self.options), entry.inputs, entry.select, protocol]
        with archives:
            try:
                fingerprint = hashlib.sha256(json.dumps(facts, default=described).encode()).hexdigest()
            except InputError as fault:
                raise InputError(archives.as_given(str(fault))) from None
            return Pending(fingerprint, memory_estimate(every_file))

    def plan(self, permit: Permit, threads: int) -> Done:
        """The steps of `rtplugin plan`."""
        entry, options = self.entry, self.options
        # Taken again, since a case can wait for hours after its review, and be edited meanwhile.
        fingerprint = self._pending().fingerprint
        export = Export(options.dose_bits, options.ct_planes, options.beam_doses)
        export.check(case := self._case())
        plan = rtplugin.optimize(
            case, entry.protocol, tolerance=options.tolerance, time_limit=options.time_limit, threads=threads
        )

        def check(staging: Path) -> None:
            permit.use(self.folder, done.stamp)

        with staged(self.folder, True, study_in_use(case, self.folder), check=check) as staging:
            plan.save(staging, **asdict(export))
            done = Done(read_result(staging, entry.name), Stamp(fingerprint, sha256(staging / RESULT)))
        return done

    def _case(self) -> Case:
        return rtplugin.load_case(*self.entry.inputs, select=self.entry.select)


def guarded(step: Callable[..., T], *arguments: object) -> T | Failure:
    """A case fails alone. Dask would also write a raised error to its logs, with the case's paths."""
    try:
        return step(*arguments)
    except InputError as error:
        return Failure(str(error))
    except MemoryError:
        return Failure("There is not enough memory for this case. Give a worker more, or use fewer workers.")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return Failure(
            f"{place}{error.strerror or error}. Check the path, its permissions and the free space."
        )
    except Exception as error:
        return Failure(f"A bug in rtplugin ({type(error).__name__}: {error}).", traceback.format_exc())
