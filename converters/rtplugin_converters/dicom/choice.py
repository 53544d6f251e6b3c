"""Choosing among several CT series, structure sets, plans or doses. Never by order or by date."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rtplugin_converters.dicom.files import DicomFile, text_of
from rtplugin_converters.errors import InputError

MOST_SHOWN = 24
HOW = "Choose one with --select (in Python, select=) and its file, folder, label or UID."
_LABELS = ("StructureSetLabel", "StructureSetName", "RTPlanLabel", "RTPlanName", "SeriesDescription")


@dataclass(frozen=True, eq=False)
class Candidate:
    files: Sequence[DicomFile]
    uid: str
    plan: DicomFile | None = None  # a dose also goes by the names of its plan

    @property
    def first(self) -> DicomFile:
        return self.files[0]

    @property
    def labels(self) -> list[str]:
        named = [file for file in (self.plan, self.first) if file]
        return [*dict.fromkeys(filter(None, (text_of(file, label) for file in named for label in _LABELS)))]

    @property
    def file_name(self) -> str:
        """For reports, which hold neither UIDs nor the folders above the input."""
        return f"that of {self.first.path.name}" if len(self.files) > 1 else self.first.path.name

    def __str__(self) -> str:
        facts = [f'"{label}"' for label in self.labels[:1]]
        if len(self.files) > 1:
            facts += [f"one of {len(self.files)} files", f"UID {self.uid or 'missing'}"]
        return f"{self.first.path} ({', '.join(facts)})" if facts else str(self.first.path)

    def answers_to(self, selector: str) -> bool:
        plans = [self.plan] if self.plan else []
        names = [self.uid, *self.labels, *(text_of(plan, "SOPInstanceUID") for plan in plans)]
        is_named = _folded(selector) in map(_folded, filter(None, names))
        paths = (path for file in (*self.files, *plans) for path in (file.path, *file.copies))
        return is_named or any(_is_in_path(selector, path) for path in paths)


def selected(
    kinds: Sequence[list[Candidate]], selectors: Sequence[str], several: Sequence[list[Candidate]] = ()
) -> list[list[Candidate]]:
    """A selector narrows each kind of which it names something, and leaves the others alone.

    Of the kinds in `several`, each selector may add what it names.
    """
    narrowed = list(kinds)
    for selector in selectors:
        matches = [[one for one in kind if one.answers_to(selector)] for kind in kinds]
        if not any(matches):
            raise InputError(
                f'--select "{selector}" names no CT series, structure set, plan or dose. These were found: '
                f"{shown([one for kind in kinds for one in kind]) or 'none'}. {HOW}"
            )
        for index, named in enumerate(matches):
            if named and not set(named) & set(narrowed[index]):
                if any(kinds[index] is kind for kind in several):
                    narrowed[index] = [*narrowed[index], *named]
                    continue
                raise InputError(
                    f'--select "{selector}" names {shown(named)}, but an earlier one names '
                    f"{shown(narrowed[index])}. Select one of each kind."
                )
            narrowed[index] = [one for one in narrowed[index] if one in named or not named]
    return narrowed


def preferring(candidates: list[Candidate], fits: Callable[[Candidate], bool]) -> list[Candidate]:
    return list(filter(fits, candidates)) or candidates


def only(candidates: Sequence[Candidate], plural: str, otherwise: str = "") -> Candidate | None:
    if len(candidates) > 1:
        raise InputError(
            f"There are {len(candidates)} {plural}: {shown(candidates)}. {HOW} {otherwise}".strip()
        )
    return candidates[0] if candidates else None


def shown(candidates: Sequence[Candidate]) -> str:
    more = len(candidates) - MOST_SHOWN
    return "; ".join(map(str, candidates[:MOST_SHOWN])) + (f"; and {more} more" if more > 0 else "")


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().casefold()


def _is_in_path(selector: str, path: Path) -> bool:
    """Whole names only. An archive is unpacked elsewhere, so the folders above it are not compared."""
    wanted = [part for part in re.split(r"[/\\]", _folded(selector)) if part not in ("", ".", "..")]
    wanted = wanted[max((i for i, part in enumerate(wanted) if part.endswith(".zip")), default=0) :]
    return bool(wanted) and f"/{'/'.join(wanted)}/" in f"/{_folded(path.absolute().as_posix())}/"
