"""From TOML, a goals table or a dict to a checked `Protocol`, or to one message that says what to change."""

import re
import reprlib
import textwrap
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from rtplugin.metrics.penalties import ReferenceDeviation
from rtplugin.protocol.goals_table import GOALS, holds_goals, parse_goals_table
from rtplugin.protocol.messages import blaming, toml_fault
from rtplugin.protocol.methods import GOALS_ALONE, METHODS
from rtplugin.protocol.names import name_key
from rtplugin.protocol.organs import Organ, organ_of
from rtplugin.protocol.plausibility import cgy_warnings
from rtplugin.protocol.portpy import criteria_as_toml, is_json
from rtplugin.protocol.references import reference_faults
from rtplugin.protocol.requests import (
    BeamSetup,
    DeliverySetup,
    Fluence,
    StructureRequest,
    SuperPixels,
    Uncertainty,
)
from rtplugin.protocol.schema import MACHINES, ProtocolTable
from rtplugin.protocol.sheet import COMPARISON
from rtplugin.protocol.suitability import default_method, nonconvex_limits, unsuitable
from rtplugin.protocol.text import Typed, read_typed
from rtplugin_converters.errors import InputError

FROM_DICT = "protocol"
NO_STRUCTURE = (
    "the protocol is empty or names no structure. "
    "`rtplugin inspect PATH... --protocol` prints one to start from."
)
DEEPEST = 12  # of a dict's nesting; one that holds itself has no end
MOST_VALUES = 20_000
LONGEST = 1000  # of a text, a list or a table
# Python's TOML reader takes minutes over a key with very many dots.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\."""
_DEEP_KEY = rf"(?m)(?:^|[\[{{,])(?:{_KEY_PART}){{{DEEPEST}}}"


@dataclass(frozen=True, repr=False)
class Protocol:
    """What a planner asks for. Make one with `load_protocol` or `Protocol.from_dict`."""

    source: str = field(compare=False)  # the file's name, for messages
    text: str = field(compare=False)  # the file's content, for repeating the run
    method: str
    structures: tuple[StructureRequest, ...]
    fractions: int | None = None
    fluence: Fluence = field(default_factory=Fluence)
    voxel_sum: bool = False  # add up over voxels, as the papers do, instead of averaging
    start: str = "even"
    solver: str = "interior_point"
    steps: int = 5
    safeguards: bool = False
    analysis: str = "average"
    uncertainty: Uncertainty | None = None
    super_pixels: SuperPixels | None = None
    beams: BeamSetup | None = None
    has_goals_alone: bool = False  # then `slpm` was not named, and the engine for goals takes its place
    _typed: "_AsRead | None" = field(default=None, compare=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)
    encoding: str = field(default="", compare=False)  # of the file, if it had to be guessed
    prescription_gy: float | None = None  # for the targets that have none of their own
    delivery: DeliverySetup | None = None
    machine: str | Path = MACHINES[0]
    background: Path | None = None  # a dose that was given before; goals and limits apply to the sum
    background_fractions: int | None = None
    reference: Path | None = None  # a dose to mimic

    @staticmethod
    def from_dict(values: Mapping[str, Any]) -> "Protocol":
        """`values` has the keys of a TOML protocol. Raises `InputError` if anything in it is wrong."""
        if not isinstance(values, Mapping):
            raise TypeError(f"Give a dict with the keys of a protocol, not a {type(values).__name__}.")
        protocol = as_protocol(values)
        structures = protocol.structures
        only_judges = not any(each.is_target for each in structures) or any(nonconvex_limits(structures))
        return protocol if only_judges and "method" not in values else protocol.plannable()

    def to_dict(self) -> dict[str, Any]:
        """A new dict of the keys that were given, from which `from_dict` makes an equal protocol."""
        if self._typed is None:
            raise InputError(f"{self.source}: its fields were set directly, so it has no keys to give.")
        table, folder = self._typed
        values = table.model_dump(exclude_unset=True, exclude={"goals_table"}, warnings=False)
        for name in table.idle_prescriptions(self.structures):
            del (values["structures"][name] if name else values)["prescription_gy"]
        for structure in values.get("structures", {}).values():
            if "goals" in structure:
                structure["goals"] = [goal if len(goal) > 1 else goal["goal"] for goal in structure["goals"]]
        if table.uncertainty and table.uncertainty.matrix:
            values["uncertainty"]["matrix"] = folder / table.uncertainty.matrix
        values |= {key: path for key in ("background", "reference") if (path := getattr(self, key))}
        for key in ("beams", "delivery"):
            if isinstance(self.machine, Path) and "machine" in values.get(key, ()):
                values[key]["machine"] = self.machine
        return _plain(values)

    def __repr__(self) -> str:
        names = textwrap.shorten(", ".join(each.name for each in self.structures), 80, placeholder=" ...")
        return f"<Protocol {self.source!r}: {self.method}; {names or 'no structures'}>"

    @property
    def function(self) -> Callable[[Any], Any]:
        """From a task to its outcome."""
        return (GOALS_ALONE if self.has_goals_alone else METHODS[self.method]).function

    @property
    def ranks_goals(self) -> bool:
        return self.has_goals_alone or self.method == "wishlist"

    @property
    def pursues_goals(self) -> bool:
        """Other methods only check them."""
        return METHODS[self.method].pursues == "goals"

    def request_for(self, name: str) -> StructureRequest:
        """What is asked of the structure with this name, alias or organ, which may be nothing."""
        return self._requests.get(name_key(name)) or self.owner_of(organ_of(name)) or StructureRequest(name)

    def owner_of(self, organ: Organ | None) -> StructureRequest | None:
        """The first structure that is named as this organ, and not derived."""
        return self._owners.get(organ) if organ else None

    @cached_property
    def _owners(self) -> dict[Organ | None, StructureRequest]:
        drawn = (each for each in reversed(self.structures) if not each.recipe)
        return {organ_of(name): each for each in drawn for name in each.names}

    @cached_property
    def _requests(self) -> dict[str, StructureRequest]:
        return {name_key(name): each for each in reversed(self.structures) for name in each.names}

    def refuse(self, keys: Sequence[str], user: str) -> None:
        """Raises `InputError` if it has one of these keys, which that command cannot honour."""
        for key in keys:
            if any(getattr(each, key, None) for each in (self, self.uncertainty, *self.structures)):
                raise InputError(f"{self.source}: {user} cannot take `{key}`. Remove it, or use `plan`.")

    def plannable(self) -> "Protocol":
        """Itself, or an `InputError`. Only to judge a dose by, it need not suit a method or ask for dose."""
        fault = next(nonconvex_limits(self.structures), "")
        if not self.structures and self.method != "wishlist" and self._typed:  # which solves the input's own
            fault = NO_STRUCTURE
        if not fault and self._typed:
            fault = unsuitable(self._typed.table, METHODS[self.method], self.structures)
        if fault:
            raise InputError(f"{self.source}: {fault}")
        return self


class _AsRead(NamedTuple):
    table: ProtocolTable
    folder: Path  # where its paths start


ProtocolLike = Protocol | Mapping[str, Any] | str | PathLike[str]


def load_protocol(path: str | PathLike[str]) -> Protocol:
    """Read and check a TOML protocol or a goals table. Raises `InputError` if anything in it is wrong."""
    return as_protocol(path).plannable()


def parse_protocol(text: str, source: str = "protocol", folder: Path = Path()) -> Protocol:
    """Check a protocol's text. `source` names it in messages, and its paths start in `folder`."""
    return _parse(Typed(text), source, folder).plannable()


def as_protocol(given: ProtocolLike) -> Protocol:
    """Whether it can be planned is left to `Protocol.plannable`."""
    if isinstance(given, Protocol):
        return given
    if isinstance(given, Mapping):
        with blaming(FROM_DICT):
            text = tomli_w.dumps(_plain(given))  # so that the result records a file that repeats the run
        return _parse(Typed(text), FROM_DICT, Path())
    if not isinstance(given, str | PathLike):
        raise TypeError(f"The protocol is a {type(given).__name__}. Give a Protocol, a path or a dict.")
    return _parse(read_typed(Path(given), holds_goals), Path(given).name, Path(given).parent)


def is_protocol(path: Path) -> bool:
    """Whether a file that is named among the inputs is meant as one, sound or not."""
    if not path.is_file():
        return False
    if path.suffix.lower() in (".toml", ".xlsx", ".xlsm", ".xls", ".ods"):
        return True
    try:
        text = read_typed(path, GOALS.fits).text
    except InputError:
        return False
    is_table = GOALS.fits(text) or (path.suffix.lower() in (".csv", ".tsv") and re.search(COMPARISON, text))
    return bool(is_table or re.search(r"(?im)^[ \t]*+\[?structures[.\]]", text))


def _plain(value: object, place: tuple[str, ...] = (), seen: Iterator[int] | None = None) -> Any:
    """Only what TOML can hold, in sizes that are quick to check. A key whose value is None is left out."""
    seen, where = seen or count(), ".".join(filter(None, place)) or "it"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, PathLike):
        value = str(value)
    if next(seen) > MOST_VALUES or _is_too_large(value):
        raise ValueError(f"{where:.100} is far longer than a protocol needs. Shorten it")
    if isinstance(value, str) and re.search(r"[\ud800-\udfff]", value):
        raise ValueError(f"{where:.100} holds {value!a:.60}, which is not valid Unicode. Decode or retype it")
    if isinstance(value, str | bool | int | float):
        return value
    if len(place) < DEEPEST and isinstance(value, list | tuple | range):
        return [_plain(member, (*place, ""), seen) for member in value]
    if len(place) < DEEPEST and isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {
            _plain(key, place, seen): _plain(each, (*place, key), seen)
            for key, each in value.items()
            if each is not None
        }
    raise ValueError(
        f"{where:.100} holds {reprlib.repr(value):.60}. Give text, numbers, lists, and dicts whose keys "
        "are text"
    )


def _is_too_large(value: object) -> bool:
    if isinstance(value, str | list | tuple | range):
        return bool(value[LONGEST:])
    return (
        len(value) > LONGEST if isinstance(value, Mapping) else isinstance(value, int) and abs(value) > 1e300
    )


def _parse(given: Typed, source: str, folder: Path) -> Protocol:
    text, encoding, warnings = given.text, given.encoding, list(given.warnings)
    with blaming(source, encoding):
        text = criteria_as_toml(text, warnings) if is_json(text) else text
        toml = _parse_toml(text, source)
        table = typed = _validated(parse_goals_table(text, warnings) if toml is None else toml)
        if typed.goals_table:
            path = _path(folder, typed.goals_table)
            goals = read_typed(path, holds_goals)
            encoding, noticed = encoding or goals.encoding, list(goals.warnings)
            with blaming(path.name, goals.encoding):
                table = typed.joined(_validated(parse_goals_table(goals.text, noticed)))
            warnings += [f"{path.name}: {warning}" for warning in noticed]
            # A result holds all that is needed to repeat it.
            text = f"{text.rstrip()}\n\n" + textwrap.indent(f"{path.name} held:\n{goals.text}", "# ")
        protocol = _protocol(table, folder, text, source)
        for name in table.idle_prescriptions(protocol.structures) if toml is not None else ():
            owner = typed.structures.get(name) if name else typed
            if owner and owner.prescription_gy:  # a table may state one in every row
                raise ValueError(
                    f"the `prescription_gy`{f' of {name}' if name else ''} has no effect, as it is no "
                    "target's. Remove it, or "
                    'state a dose as a percentage of it, as in "D95% >= 95 %"'
                )
        if fault := next(reference_faults(protocol.structures), None):
            raise ValueError(fault)
        warnings += cgy_warnings(protocol.structures)
    name = Path(source).name  # results repeat the warnings, and a folder may name the patient
    return replace(protocol, warnings=tuple(f"{name}: {each}" for each in warnings), encoding=encoding)


def _parse_toml(text: str, source: str) -> dict[str, Any] | None:
    """None for a goals table."""
    if source.lower().endswith((".xlsx", ".xlsm")):
        return None
    try:
        if re.search(_DEEP_KEY, text):
            raise ValueError(f"a key has more than {DEEPEST} parts")
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if source.lower().endswith((".csv", ".tsv")) or GOALS.fits(text):
            return None
        raise ValueError(toml_fault(error, text)) from None


def _validated(keys: dict[str, Any]) -> ProtocolTable:
    return ProtocolTable.model_validate(_plain(keys), context=ProtocolTable.model_fields)


def _path(folder: Path, typed: str) -> Path:
    return folder / typed.strip().replace("\\", "/")


def _require_uses(table: ProtocolTable, structures: Sequence[StructureRequest]) -> None:
    mimics = any(isinstance(metric, ReferenceDeviation) for each in structures for metric in each.metrics)
    if mimics and not table.reference:
        raise ValueError(
            'a metric needs a reference. Put a line such as reference = "dose.nii.gz" at the top'
        )
    if table.reference and not mimics:
        raise ValueError('`reference` has no effect. Add objectives = [{ minimize = "SqDev(reference)" }]')
    if table.background and not structures:
        raise ValueError("`background` needs structures with goals or limits. Add them")
    if table.background_fractions and not table.background:
        raise ValueError("`background_fractions` has no effect without `background`. Add that")
    if len(scaled := [each.name for each in structures if each.normalize]) > 1:
        raise ValueError(
            f"{scaled[0]} and {scaled[1]} both have `normalize`. A plan has one scale, so keep one"
        )


def _protocol(table: ProtocolTable, folder: Path, text: str, source: str) -> Protocol:
    if not (table.structures or table.method == "wishlist" or table.beams or table.fractions):
        raise ValueError(NO_STRUCTURE)
    structures = tuple(each.parsed(name, table.prescription_gy) for name, each in table.structures.items())
    _require_uses(table, structures)
    method = table.method or default_method(structures)
    is_by_goals = structures and (method == "wishlist" or (method == "slpm" and not table.method))
    is_the_papers = (table.uncertainty and not table.uncertainty.shift_mm) or any(
        goal.penalty for each in structures for goal in each.goals
    )
    safeguards = bool(is_by_goals) if table.safeguards is None else table.safeguards
    return Protocol(
        source=source,
        text=text,
        method=method,
        structures=structures,
        fractions=table.fractions,
        fluence=Fluence(**dict(table.fluence)),
        voxel_sum=table.voxel_sum,
        start=table.start,
        solver=table.solver,
        steps=table.steps,
        safeguards=safeguards,
        has_goals_alone=method == "slpm" and not (table.method or is_the_papers),
        analysis=table.analysis,
        uncertainty=table.uncertainty.parsed(folder) if table.uncertainty else None,
        super_pixels=SuperPixels(**dict(table.super_pixels)) if table.super_pixels else None,
        beams=table.beams.parsed(table.delivery is not None) if table.beams else None,
        delivery=table.delivery.parsed() if table.delivery else None,
        machine=table.machine(folder),
        background=_path(folder, table.background) if table.background else None,
        background_fractions=table.background_fractions,
        reference=_path(folder, table.reference) if table.reference else None,
        prescription_gy=table.prescription_gy if any(each.may_be_target for each in structures) else None,
        _typed=_AsRead(table, folder),
    )
