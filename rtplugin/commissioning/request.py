"""beam.toml, and the files that it names."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from rtplugin.machine.beam import BeamModel, beam_name
from rtplugin.machine.machine import FORMAT_VERSION, Machine, file_keys, load_machine, machine_of
from rtplugin.protocol.messages import blaming
from rtplugin.protocol.names import suggest
from rtplugin.protocol.schema import MACHINES, MachineName
from rtplugin.protocol.table import FilePath, Table
from rtplugin_converters.errors import InputError
from rtplugin_converters.scans import Kind, Scan, read_beam_data

REFERENCE_MM = 100.0  # the side of the field that is calibrated
SMALLEST_MM = 10.0  # a narrower field depends on more than the model holds
FACTOR_NOISE = 0.005
MOST_FILES, MOST_SCANS, MOST_FIELDS = 500, 500, 60
LEAF_KEYS = [key for key in Machine.model_fields if key not in ("beams", "generic")]


def _factors(rows: list[list[float]]) -> list[list[float]]:
    if not all(len(row) == 2 and 0 < row[0] <= 500 and 0.05 <= row[1] <= 1.5 for row in rows):
        raise ValueError(
            "give pairs of a side in mm and an output, such as [[50, 0.9], [100, 1], [200, 1.1]]"
        )
    for side_mm, factor in rows:
        if side_mm == REFERENCE_MM and abs(factor - 1) > 5e-4:
            raise ValueError(f"the field of 100 mm has {factor:g}. Divide all factors by that")
    rows = sorted([[REFERENCE_MM, 1.0], *(row for row in rows if row[0] != REFERENCE_MM)])
    for (narrow_mm, low), (wide_mm, high) in pairwise(rows):
        if high < low - FACTOR_NOISE or (narrow_mm == wide_mm and high > low + FACTOR_NOISE):
            raise ValueError(
                f"{low:g} in a field of {narrow_mm:g} mm contradicts {high:g} in one of {wide_mm:g} mm, as "
                "output rises with the field. Check them, and that the sides are in mm"
            )
    return rows


class OutputTable(Table):
    ssd_mm: Annotated[float, Field(ge=500, le=1500)]
    depth_mm: Annotated[float, Field(ge=10, le=300)]
    gy_per_mu: Annotated[float, Field(ge=1e-3, le=0.03)]
    factors: Annotated[list[list[float]], AfterValidator(_factors)] | None = None


class BeamTable(Table):
    like: MachineName | None = None
    energy_mv: Annotated[float, Field(ge=4, le=25)]
    flattened: bool = True
    scans: Annotated[list[FilePath], Field(max_length=MOST_FILES)]
    detector_radius_mm: Annotated[float, Field(ge=0, le=5)] | None = None
    output: OutputTable

    @classmethod
    def remedy(cls, key: str, value: object) -> str:
        return suggest(key, [*cls.model_fields, *LEAF_KEYS])


@dataclass(frozen=True, eq=False)
class Request:
    path: Path
    table: BeamTable
    machine_keys: dict[str, Any]  # of the file to write, with any earlier beams
    inputs: list[Path]
    scans: list[Scan]
    factors: list[list[float]]
    penumbra_fwhm_mm: float | None  # matRad's stand-in for profiles
    notes: list[str]

    @property
    def name(self) -> str:
        return beam_name(self.table.energy_mv, self.table.flattened)

    def machine_with(self, model: BeamModel) -> dict[str, Any]:
        """It takes the place of an earlier beam of its name."""
        beams = {BeamModel.model_validate(each).name: each for each in self.machine_keys["beams"]}
        return self.machine_keys | {"beams": list((beams | {model.name: model.model_dump()}).values())}


def read_request(path: Path, default_name: str) -> Request:
    with blaming(str(path)):
        keys = file_keys(path)
        leaves = {key: keys.pop(key) for key in LEAF_KEYS if key in keys}
        table = BeamTable.model_validate(keys, context=[*LEAF_KEYS, *BeamTable.model_fields])
        machine_keys = {"format_version": FORMAT_VERSION, "name": default_name}
        machine_keys |= _earlier(table.like, path.parent) | leaves
        beams = machine_keys.pop("beams", [])
        machine_of(machine_keys)

    paths = [path.parent / name.strip().replace("\\", "/") for name in table.scans]
    inputs = list({each.resolve(): each for each in paths}.values())
    scans, notes, tabled = [], [], []
    parameters: dict[str, float] = {}
    for each in inputs:
        data = read_beam_data(each)
        left_out = data.left_out + [(str(scan), why) for scan in data.scans if (why := _misfit(scan, table))]
        usable = [scan for scan in data.scans if not _misfit(scan, table)]
        if left_out and not usable:
            raise InputError(
                f"{each}: no scan of it can be fitted, as the first {left_out[0][1]}. Remove it from `scans` "
                f"in {path.name}, or correct the keys there."
            )
        scans += usable
        notes += [f"{scan} is left out, as it {why}." for scan, why in left_out]
        tabled += data.factors
        parameters |= data.parameters

    with blaming(str(path)):
        _check_parameters(parameters, table)
        factors = table.output.factors or _factors(tabled)
        notes += [
            f"The output of the field of {side_mm:g} mm is left out, as it is under {SMALLEST_MM:g} mm wide."
            for side_mm, _ in factors
            if side_mm < SMALLEST_MM
        ]
        factors = [row for row in factors if row[0] >= SMALLEST_MM]
        fields = {(scan.sides_mm, scan.ssd_mm) for scan in scans}
        if len(scans) > MOST_SCANS or len(fields) + len(factors) > MOST_FIELDS:
            raise ValueError(
                f"give at most {MOST_SCANS} scans, and {MOST_FIELDS} fields in scans and factors together"
            )
    machine_keys["beams"] = beams
    return Request(path, table, machine_keys, inputs, scans, factors, parameters.get("fwhm_gauss"), notes)


def _earlier(like: str | None, folder: Path) -> dict[str, Any]:
    """An earlier file's keys are copied, so that the new one stands alone."""
    if like is None or like in MACHINES:
        return {"like": like} if like else {}
    load_machine(folder / like)
    return file_keys(folder / like) | {"format_version": FORMAT_VERSION}


def _misfit(scan: Scan, table: BeamTable) -> str:
    if scan.energy_mv not in (None, table.energy_mv):
        return f"is of {scan.energy_mv:g} MV, not {table.energy_mv:g} MV"
    if scan.flattened not in (None, table.flattened):
        return "has a flattening filter" if scan.flattened else "has no flattening filter"
    if scan.kind == Kind.DIAGONAL and scan.sides_mm[0] != scan.sides_mm[1]:
        return "is a diagonal of an oblong field"
    if min(scan.sides_mm) < SMALLEST_MM:
        return f"is of a field under {SMALLEST_MM:g} mm wide"
    return ""


def _check_parameters(parameters: dict[str, float], table: BeamTable) -> None:
    stated = {"photon_energy": ("energy_mv", table.energy_mv)}
    if not table.output.factors:  # then they are those of matRad's table
        stated["dose_reference_ssd"] = "ssd_mm", table.output.ssd_mm
        stated["dose_reference_depth"] = "depth_mm", table.output.depth_mm
    for theirs, (key, value) in stated.items():
        if parameters.get(theirs, value) != value:
            raise ValueError(f"`{key}` is {value:g}, but matRad's {theirs} is {parameters[theirs]:g}")
    if not 1 <= parameters.get("fwhm_gauss", 5) <= 15:
        raise ValueError("matRad's fwhm_gauss must be from 1 to 15 mm")
