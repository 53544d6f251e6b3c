"""Formats that are a folder of files with fixed names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from rtplugin_converters.errors import InputError


class Folder:
    """One patient's files, by name in any letter case. No file that was not given can be reached."""

    def __init__(self, format_name: str, paths: Sequence[Path]) -> None:
        self._format_name = format_name
        self._files: dict[str, Path] = {}
        for path in paths:
            if (twin := self._files.setdefault(path.name.casefold(), path)) != path:
                raise InputError(f"{twin} and {path} belong to two {format_name} patients. Give only one.")
        self.path = min((path.parent for path in paths), key=lambda parent: len(parent.parts))
        self.label = self.path.resolve().name

    def get(self, name: str) -> Path | None:
        return self._files.get(name.casefold())

    def require(self, name: str, remedy: str = "Give the patient's whole folder.") -> Path:
        if path := self.get(name):
            return path
        raise InputError(f"{name} is missing from the {self._format_name} files in {self.path}. {remedy}")

    def matching(self, pattern: re.Pattern[str]) -> Iterator[tuple[re.Match[str], Path]]:
        for path in self._files.values():
            if match := pattern.fullmatch(path.name):
                yield match, path
