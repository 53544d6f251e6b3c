"""A linac with its multileaf collimator, as a TOML file describes it."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from rtplugin.machine.beam import BeamModel
from rtplugin.protocol.messages import blaming, toml_fault
from rtplugin.protocol.names import match_name, name_key, suggest
from rtplugin.protocol.schema import MACHINES
from rtplugin.protocol.table import NotNegative, Positive, Table, refuse_repeats
from rtplugin.protocol.text import read_typed
from rtplugin_converters.geometry import Floats

FORMAT_VERSION = 2  # 1 has no beams and no offset, and states no version
MOST_PAIRS = 500


def _name(name: str) -> str:
    if not (name.strip() and len(name.encode()) <= 16 and name.isprintable()) or "\\" in name:
        raise ValueError("DICOM allows a machine's name 1 to 16 plain characters, and no backslash")
    return name.strip()


def _leaves(runs: list[list[float]]) -> list[list[float]]:
    is_sound = all(len(run) == 2 and run[0] >= 1 and run[0] % 1 == 0 and 1 <= run[1] <= 100 for run in runs)
    if not (is_sound and 2 <= sum(run[0] for run in runs) <= MOST_PAIRS):
        raise ValueError(
            "give numbers of pairs with their width in mm, such as [[10, 10], [40, 5], [10, 10]]"
        )
    return runs


def _distinct(beams: list[BeamModel]) -> list[BeamModel]:
    refuse_repeats([each.name for each in beams])
    return beams


class Machine(Table):
    """Lengths are in the isocentre plane."""

    name: Annotated[str, AfterValidator(_name)]
    leaves: Annotated[list[list[float]], AfterValidator(_leaves)]
    leaf_mm_per_second: Annotated[float, Field(ge=5, le=1000)]
    mu_per_minute: Annotated[float, Field(ge=30, le=10_000)]
    gantry_deg_per_second: Annotated[float, Field(gt=0, le=100)]
    least_gap_mm: Annotated[float, Field(ge=0, le=10)]
    span_mm: Annotated[float, Field(ge=50)]  # between the leaves of one bank
    overtravel_mm: Annotated[float, Field(gt=0)]  # beyond the axis
    transmission: Annotated[float, Field(ge=0, le=0.1)]
    x_jaws: bool
    leaf_offset_mm: Annotated[float, Field(ge=-2, le=3)] = 0.0  # by which each rounded tip widens an opening
    tongue_mm: Annotated[float, Field(ge=0, le=0.45)] = 0.0  # by which a leaf's bare side narrows an opening
    parked_gap_mm: Annotated[float, Field(ge=0, le=10)] = 0.0  # of the pairs beside a field
    x_jaw_overtravel_mm: NotNegative = 20.0
    y_jaw_overtravel_mm: NotNegative = 100.0
    least_segment_mu: Positive = 1.0
    least_mu_per_deg: Positive = 0.1
    mu_per_deg_ratio: Annotated[float, Field(ge=1.01)] = 2.0  # at most, between neighbouring intervals
    beams: Annotated[list[BeamModel], Field(min_length=1), AfterValidator(_distinct)]
    generic: bool = Field(False, exclude=True)  # whether its beams are the bundled ones

    @classmethod
    def remedy(cls, key: str, value: object) -> str:
        return suggest(key, [each for each in cls.model_fields if each != "generic"])

    def beam(self, energy_mv: float | None = None, flattened: bool | None = None) -> BeamModel:
        """The first that fits. Raises `ValueError`."""
        for each in self.beams:
            if energy_mv in (None, each.energy_mv) and flattened in (None, each.flattened):
                return each
        wanted = " ".join(
            filter(None, [f"{energy_mv:g} MV" if energy_mv else "", "FFF" if flattened is False else ""])
        )
        raise ValueError(
            f"the machine {self.name} has no beam of {wanted or 'that kind'}, only "
            f"{' and '.join(each.name for each in self.beams)}. Fit one with `rtplugin commission`"
        )

    @property
    def least_opening_mm(self) -> float:
        """The narrowest that a moving pair lets the beam through."""
        return max(self.least_gap_mm + 2 * self.leaf_offset_mm, 0.0)

    @property
    def boundaries_mm(self) -> Floats:
        counts, widths_mm = np.transpose(self.leaves)
        ends_mm = np.append(0.0, np.repeat(widths_mm, counts.astype(int)).cumsum())
        return ends_mm - ends_mm[-1] / 2


def load_machine(machine: str | Path) -> Machine:
    """One of `MACHINES`, or a file, which may be `like` one of those."""
    path = machine if isinstance(machine, Path) else _bundled(machine)
    with blaming(path.name):
        return machine_of(file_keys(path))


def machine_of(stated: dict[str, Any]) -> Machine:
    """From the keys of a file. Raises `ValueError`."""
    keys = dict(stated)
    if (version := keys.pop("format_version", 1)) not in (1, FORMAT_VERSION):
        raise ValueError(f"its format_version is {version!r}. Upgrade rtplugin")
    if "generic" in keys:
        raise ValueError('unknown key "generic". A machine has the generic beam if it has no [[beams]]')
    if (like := keys.pop("like", None)) is not None:
        if not (known := match_name(str(like), MACHINES)):
            raise ValueError(f'there is no machine "{like}". {suggest(str(like), MACHINES)}')
        keys = file_keys(_bundled(known)) | keys
    keys = file_keys(_bundled("generic_beam")) | keys | {"generic": "beams" not in keys}
    if missing := [
        key for key, field in Machine.model_fields.items() if field.is_required() and key not in keys
    ]:
        raise ValueError(f'`{missing[0]}` is missing. Add it, or a line such as like = "{MACHINES[0]}"')
    return Machine.model_validate(keys)


def _bundled(name: str) -> Path:
    return Path(__file__).parent / "bundled" / f"{name}.toml"


def file_keys(path: Path) -> dict[str, Any]:
    """Of a TOML file, with those at the top in lower case. Raises `ValueError`."""
    text = read_typed(path, lambda _: False).text
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(toml_fault(error, text)) from None
    refuse_repeats(list(keys))
    return {name_key(key): value for key, value in keys.items()}
