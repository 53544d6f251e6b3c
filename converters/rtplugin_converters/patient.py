"""Whether files are of one patient, as far as they say. No message repeats what they say."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations, product
from unicodedata import combining, normalize

from rtplugin_converters.errors import InputError

TAGS = {"PatientID": "0010|0020", "PatientName": "0010|0010", "PatientBirthDate": "0010|0030"}
# What de-identification leaves in place of a value.
BLANK = re.compile(r"anon(ym\w*?)?(patient)?|deidentified|removed|unknown|none|na|noname|noid|x*")
TRUE_DATE = re.compile(r"(?!190[01]0101)(19|20)\d{6}")


@dataclass(frozen=True, repr=False)
class Patient:
    """Free of letter case, accents and punctuation. What a file does not state is empty."""

    id: str = ""
    names: tuple[tuple[str, ...], ...] = ()  # the words of the name, in each script
    birth_date: str = ""

    def difference(self, other: "Patient") -> str | None:
        """What both state, and state differently."""
        agree = [_is_same_name(*pair) for pair in product(self.names, other.names)]
        differs = {
            "IDs": len({self.id, other.id} - {""}) > 1,
            "names": agree and not any(agree),
            "birth dates": len({self.birth_date, other.birth_date} - {""}) > 1,
        }
        return next(filter(differs.get, differs), None)


def patient_from(value_of: Callable[[str], object]) -> Patient:
    """`value_of` takes a DICOM keyword."""
    id_, name, date = (str(value_of(keyword) or "") for keyword in TAGS)
    id_, date = "".join(_words(id_)).lstrip("0"), "".join(_words(date))
    untitled = ("^".join(group.split("^")[:3]) for group in name.split("="))  # no prefix or suffix
    names = [tuple(word for word in _words(group) if not BLANK.fullmatch(word)) for group in untitled]
    return Patient(
        "" if BLANK.fullmatch(id_) else id_,
        tuple(words for words in names if not BLANK.fullmatch("".join(words))),
        date if TRUE_DATE.fullmatch(date) else "",
    )


def require_one_patient(
    stated: Iterable[tuple[object, Patient]], remedy: str = "Give the files of one patient."
) -> None:
    """Each patient comes with the file that states it."""
    files: dict[Patient, object] = {}
    for file, patient in stated:
        files.setdefault(patient, file)
    for one, other in combinations(files, 2):
        if what := one.difference(other):
            raise InputError(
                f"{files[other]} is of another patient than {files[one]}: their {what} differ. {remedy}"
            )


def _words(text: str) -> list[str]:
    plain = "".join(letter for letter in normalize("NFKD", text.casefold()) if not combining(letter))
    return re.findall(r"[^\W_]+", plain)


def _is_same_name(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """Systems drop a middle name, keep only an initial, change the order, and spell an umlaut with an e."""
    ours, theirs = ([re.sub("(?<=[aou])e", "", word) for word in words] for words in (one, other))
    return "".join(ours) == "".join(theirs) or _is_part(ours, theirs) or _is_part(theirs, ours)


def _is_part(short: list[str], full: list[str]) -> bool:
    initials = {word[0] for word in full if word not in short and word.isalpha()}
    return set(short) <= {*full, *initials} and not set(short).isdisjoint(full)
