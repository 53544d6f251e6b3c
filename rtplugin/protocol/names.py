"""Match the names that people type to the names that exist."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable

from rtplugin.protocol.organs import organ_of
from rtplugin_converters.errors import InputError


def name_key(name: str) -> str:
    """Equal for names that differ only in letter case, outer spaces or Unicode form."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip()


def match_name(name: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `name` stands for. An exact match wins."""
    matches = [candidate for candidate in candidates if name_key(candidate) == name_key(name)]
    return name if name in matches else next(iter(matches), None)


def find_name(name: str, structures: Collection[str], aliases: Iterable[str] = ()) -> str:
    """For a structure that a Python user names."""
    if not isinstance(name, str):
        raise TypeError(f"The structure is a {type(name).__name__}. Give its name.")
    if found := next(filter(None, (match_name(each, structures) for each in (name, *aliases))), None):
        return found
    if len(same := [each for each in structures if organ_of(name) and organ_of(each) == organ_of(name)]) == 1:
        return same[0]
    raise InputError(f'There is no structure "{name}" with any volume. {suggest(name, structures)}')


def suggest(name: str, candidates: Iterable[str]) -> str:
    """A sentence that offers the nearest candidate or, if none is near, all of them."""
    by_key = {name_key(candidate): candidate for candidate in candidates}
    typed = name_key(name)
    nearest = difflib.get_close_matches(typed, by_key, n=1) or [key for key in by_key if typed in key]
    if typed and len(nearest) == 1:
        return f'Did you mean "{by_key[nearest[0]]}"?'
    if not by_key:
        return "There are none to choose from."
    return "Choose from " + ", ".join(f'"{candidate}"' for candidate in by_key.values()) + "."
