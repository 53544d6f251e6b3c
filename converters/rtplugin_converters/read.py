"""Files and folders, in any order, to one `Case`."""

import hashlib
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rtplugin_converters.archive import Archives
from rtplugin_converters.case import Case, Source
from rtplugin_converters.errors import InputError, TemporaryFolderError
from rtplugin_converters.formats import DICOM, FORMATS, IMAGES, Format
from rtplugin_converters.further import lacking, with_further
from rtplugin_converters.identity import with_plain_names
from rtplugin_converters.merge import merge
from rtplugin_converters.overlap import check_images
from rtplugin_converters.part import Part, listed
from rtplugin_converters.search import Search

# A file so named that no reader knows is damaged, and skipping it could lose a slice.
DATA_SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.suffixes)
# How a pickle starts: with its protocol from 2 on, and before that with a dictionary, a list or a class.
PICKLE_START = re.compile(rb"\x80[\x02-\x05]|\([dl]p\d\n|[}\]]q[\x00\x01]|c[\w.]+\n\w+\n(p\d\n|q[\x00\x01])")
FORMATS_HINT = "`rtplugin inspect --help` lists the formats."


def read_case(paths: Sequence[Path], select: Sequence[str] = (), sum_plans: bool = False) -> Case:
    """Read whatever `paths` hold. Any part of the case may be missing, but not all.

    `select` chooses among several CT series, structure sets or doses.
    """
    if not paths:
        raise InputError("No input was given. Name the files or folders of one patient.")
    archives = Archives()
    with archives:
        try:
            case = _read([Path(path) for path in paths], select, sum_plans, Search(archives))
        except InputError as fault:
            fault.args = (archives.as_given(str(fault)),)
            raise
        except OSError as error:
            place = archives.as_given(str(error.filename or listed(paths)))
            raise InputError(
                f"{place} cannot be read: {error.strerror}. Check the path and its permissions."
            ) from error
    return replace(case, warnings=tuple(map(archives.as_given, case.warnings)))


def _read(paths: Sequence[Path], select: Sequence[str], sum_plans: bool, search: Search) -> Case:
    files: dict[Format, dict[Path, Path]] = {each: {} for each in FORMATS}
    given, has_own_images = [], False
    for path in paths:
        recognised = list(_recognised_files(path, search))
        if not recognised:
            raise InputError(f"{path} holds no file of a known format. Check the path; {FORMATS_HINT}")
        for each, file in recognised:
            files[each].setdefault(file.resolve(), file)
        formats = {each for each, _ in recognised}
        has_own_images |= IMAGES in formats and DICOM not in formats
        given.append((path, [file for _, file in recognised]))
    if select and not files[DICOM]:
        raise InputError(f"--select chooses among DICOM files, and {listed(paths)} holds none. Leave it out.")

    parts: dict[Format, Part] = {}
    for each in FORMATS:
        if not (found := sorted(files[each].values())):
            continue
        if each is IMAGES:  # which come last
            parts |= _with_images(parts, found, has_own_images)
        elif each is DICOM:
            parts[each] = each.call(each.reader, found, select, sum_plans)
        else:
            parts[each] = each.call(each.reader, found)
    case = merge(list(parts.values()))
    unread = {file for part in parts.values() for file in part.unread}
    sources = [_source(path, [file for file in found if file not in unread]) for path, found in given]
    skipped = search.skipped
    notes = [f"Not read, being no input of a known format: {listed(skipped)}."] if skipped else []
    case = replace(case, sources=tuple(sources), warnings=(*case.warnings, *notes))
    return with_plain_names(case, [*(file for _, found in given for file in found), *map(Path, skipped)])


def _with_images(
    parts: dict[Format, Part], files: Sequence[Path], are_given_apart: bool
) -> dict[Format, Part]:
    """Masks join DICOM's structures. Images that lie in a DICOM export only add what it lacks."""
    cases = [part.case for part in parts.values()]
    grids = [one.grid for case in cases for one in (case.ct, case.influence, case.dose) if one]
    dicom, warnings = parts.get(DICOM), list[str]()
    if not (dicom and dicom.case.structures):
        return {IMAGES: IMAGES.call(IMAGES.reader, files, grids)}
    try:
        images = IMAGES.call(IMAGES.reader, files, grids)
        masks = images.case.structures
        if not are_given_apart:
            images, masks = replace(images, original=""), lacking(dicom.case, masks, "the images", warnings)
            check_images(dicom, masks, None)
    except InputError as fault:
        if are_given_apart or isinstance(fault, TemporaryFolderError):
            raise
        unused = Case(warnings=(f"The images among the DICOM files are not used. {fault}",))
        return {IMAGES: Part("", unused, unread=tuple(files))}
    joined = with_further(dicom.case, masks, images.label, "Rename its mask, or leave it out.", warnings)
    return {
        DICOM: replace(dicom, case=replace(joined, warnings=(*joined.warnings, *warnings)), further=masks),
        IMAGES: replace(images, case=replace(images.case, structures=())),
    }


def _recognised_files(path: Path, search: Search) -> Iterator[tuple[Format, Path]]:
    for file, is_named in search.files(path).items():
        if file.is_file() and (found := format_of(file)):
            yield found, file
        elif file.is_file() and _is_pickle(file):
            raise InputError(
                f"{file} is a Python pickle, which is never opened, since loading one can run any code. "
                "Leave it out. If it holds a matrix, as OpenTPS's do, load it in the program that wrote it "
                "and save it as an rtplugin case file (docs/reference/case-file.md)."
            )
        elif is_named or file.name.lower().endswith(DATA_SUFFIXES):
            if file.stat().st_size == 0:
                raise InputError(f"{file} is empty. Copy or export it again.")
            if file.name.lower().endswith(DATA_SUFFIXES) and not _is_whole(file):
                raise InputError(f"{file} is damaged, or of no known format. Export it again; {FORMATS_HINT}")
            raise InputError(f"{file} is of no known format for a patient. Leave it out; {FORMATS_HINT}")
        elif file.suffix.lower() != ".toml":
            search.skipped.append(file.name)


def format_of(file: Path) -> Format | None:
    return next((each for each in FORMATS if each.call(each.recogniser, file)), None)


def _source(path: Path, files: Sequence[Path]) -> Source:
    """The hash of a folder, archive or index is that of its files' sorted hashes: names do not matter."""
    if path.is_file() and files in ([], [path]):
        return Source(path.name, sha256(path))
    name = path.resolve().name if path.is_dir() else path.name
    return Source(name, hashlib.sha256("".join(sorted(map(sha256, files))).encode()).hexdigest())


def sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _is_whole(file: Path) -> bool:
    """As another program's HDF5 or NumPy file is."""
    import h5py

    with suppress(OSError), h5py.File(file):
        return True
    return zipfile.is_zipfile(file)


def _is_pickle(file: Path) -> bool:
    with file.open("rb") as stream:
        return PICKLE_START.match(stream.read(256)) is not None
