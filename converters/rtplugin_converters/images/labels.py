"""Which table names the labels of an image."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from rtplugin_converters.errors import InputError
from rtplugin_converters.images.files import stem_of, words_of
from rtplugin_converters.images.header import Header
from rtplugin_converters.images.side_files import Label, is_named_after, labels_in, labels_within
from rtplugin_converters.part import listed, role_of

LABEL_WORDS = re.compile(r"\b(label|seg|mask|struct|contour|roi)")
CASE_WORDS = re.compile(r"case|patient|pt|subject|pred\w*")
NNUNET = "dataset.json"


class Tables:
    """Those among the input's files, and those within its images."""

    def __init__(self, paths: Sequence[Path], headers: Sequence[Header]) -> None:
        self._files = {path: labels for path in paths if (labels := labels_in(path))}
        self._within = {one.path: labels_within(one.extensions) for one in headers}
        self._stems = {stem_of(one.path) for one in headers}
        self._used: set[Path] = set()

    @property
    def unused(self) -> list[Path]:
        return [path for path in self._files if path not in self._used]

    def is_for(self, image: Path, values: Collection[int]) -> bool:
        """Whether a table is named after the image, or its own names all these values."""
        is_own = len(values) > 1 and _names_all(self._within[image], values)
        return is_own or any(is_named_after(table, image) for table in self._files)

    def names_all(self, image: Path, values: Collection[int]) -> bool:
        return any(_names_all(labels, values) for labels in (self._within[image], *self._files.values()))

    def names_lone_label(self, image: Path, value: int) -> bool:
        """Whether an image with one label takes its name from a table, and not from its file."""
        words = words_of(image).split()
        is_general = all(LABEL_WORDS.match(word) or word.isdecimal() for word in words)
        is_general |= image.parent.name.lower().startswith("labels")
        # A mask that was cut from a label map often keeps its header, and so its table.
        own = self._within[image]
        if _names_all(own, [value]) and (is_general or len(own) == 1 or value not in (1, 255)):
            return True
        return any(
            is_general or is_named_after(table, image) or self._is_nnunet_case(image, table)
            for table, labels in self._files.items()
            if _names_all(labels, [value])
        )

    def labels_of(self, image: Path, present: Collection[int], label_maps: Collection[Path]) -> list[Label]:
        """Those that are present and have a name."""
        named_after = {path: labels for path, labels in self._files.items() if is_named_after(path, image)}
        own = {image: self._within[image]} if self._within[image] else {}
        # A table with label maps in or under its folder is theirs.
        near = {
            path: labels
            for path, labels in self._files.items()
            if _is_over(path, image) or not any(_is_over(path, other) for other in label_maps)
        }
        whole = {path: labels for path, labels in near.items() if _names_all(labels, present)}
        partial = {path: labels for path, labels in near.items() if path.name != NNUNET}  # which lists all
        return self._agreed(image, named_after or own or whole or partial, present)

    def _agreed(
        self, image: Path, tables: Mapping[Path, list[Label]], present: Collection[int]
    ) -> list[Label]:
        found = {
            path: named
            for path, labels in tables.items()
            if (named := [one for one in labels if set(one.values) & set(present)])
        }
        if len({frozenset((one.name, one.values) for one in named) for named in found.values()}) > 1:
            raise InputError(
                f"The labels of {image} have different names in {listed([*found])}. Give only one table."
            )
        self._used.update(found)
        return next(iter(found.values()), [])

    def _is_nnunet_case(self, image: Path, table: Path) -> bool:
        """nnU-Net names a label map after its case, and the case's first image so with _0000."""
        words = words_of(image).split()
        is_numbered = bool(re.search(r"\d{3}$", stem_of(image))) and role_of(stem_of(image), None) == "other"
        is_case = is_numbered or all(CASE_WORDS.fullmatch(word) or word.isdecimal() for word in words)
        has_twin = f"{stem_of(image)}_0000" in self._stems
        return table.name == NNUNET and (has_twin or (is_case and _is_over(table, image)))


def _is_over(table: Path, image: Path) -> bool:
    return table.absolute().parent in image.absolute().parents


def _names_all(labels: Sequence[Label], values: Collection[int]) -> bool:
    return {value for one in labels for value in one.values} >= set(values)
