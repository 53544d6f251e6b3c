"""A case of the CORT data set (Craft et al. 2014): a folder with a file for each beam and structure."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from rtplugin_converters.blocks import BYTES_PER_ENTRY, checked_block, renumbered, side_by_side
from rtplugin_converters.case import Beam, Case, Influence, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.folder import Folder
from rtplugin_converters.geometry import Floats, Grid, Integers, Mask
from rtplugin_converters.matlab import Value, load
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import Part, listed, role_of, with_unique_names
from rtplugin_converters.text import read_text

GRID_FILE = re.compile(r"CTVOXEL_INFO.*\.txt", re.IGNORECASE)
STRUCTURE_FILE = re.compile(r"(.*)_VOILIST\.mat", re.IGNORECASE)
ANGLES_FILE = re.compile(r"GantryCouchAngles\.mat", re.IGNORECASE)  # repeats what the beams' names say
_ANGLE = r"(-?\d+(?:\.\d+)?)"
BEAM_FILE = re.compile(rf"Gantry{_ANGLE}_Couch{_ANGLE}_(D|BEAMINFO|beamletSol)\.mat", re.IGNORECASE)
STORED_BYTES_PER_ENTRY = 4  # a low guess, for a beam that does not state its number of entries
MM_PER_CM = 10.0
TO_DICOM_MM = MM_PER_CM * np.array([1, -1, -1])  # for a patient lying head first and supine
BYTES_PER_VOXEL = 16


@dataclass(frozen=True)
class VoxelInfo:
    """CTVOXEL_INFO.txt: the grid, in cm along CERR's axes (to the left, to the front, to the feet)."""

    counts: tuple[float, ...]
    first_cm: tuple[float, ...]
    steps_cm: tuple[float, ...]
    isocentre_mm: tuple[float, float, float]

    def grid(self) -> tuple[Grid, Integers]:
        """With our number for each of CORT's voxels."""
        axes = zip(TO_DICOM_MM, self.first_cm, self.steps_cm, self.counts, strict=True)
        x, y, z = (scale * (first + step * np.arange(count)) for scale, first, step, count in axes)
        return renumbered(x, y, z, slowest_first="zxy")


@dataclass(frozen=True)
class BeamFiles:
    gantry_deg: float
    couch_deg: float
    matrix: Path | None
    info: Path | None
    solution: Path | None


def is_cort(path: Path) -> bool:
    """The names are part of the format: nothing else tells a structure's name or a matrix's angles."""
    return any(name.fullmatch(path.name) for name in (GRID_FILE, STRUCTURE_FILE, BEAM_FILE, ANGLES_FILE))


def read_cort(paths: Sequence[Path]) -> Part:
    folder = Folder("CORT", paths)
    info = _voxel_info(folder)
    grid, numbers = info.grid()
    warnings: list[str] = []
    case = Case(with_unique_names(_structures(folder, grid, numbers), warnings))

    found = _beam_files(folder)
    if absent := [f"{beam.gantry_deg:g}/{beam.couch_deg:g}" for beam in found if not beam.matrix]:
        warnings.append(
            f"{folder.label} has no Gantry*_D.mat for the beams at gantry/couch {listed(absent)}, "
            "so they are left out."
        )
    if files := {beam.matrix: beam for beam in found if beam.matrix}:
        matrix, beams = _read_matrix(files, numbers, info.isocentre_mm, folder.label)
        case = replace(case, influence=Influence(matrix, grid, per_fraction=False), beams=beams)
        solutions = {beam.solution: beam for beam in found if beam.solution}
        if list(solutions.values()) == list(files.values()):  # part of a plan is no plan
            pairs = zip(solutions, beams, strict=True)
            weights = [_variable(path, "beamx").numbers(len(beam.columns)) for path, beam in pairs]
            case = replace(case, weights=np.concatenate(weights))
    return Part(folder.label, replace(case, warnings=tuple(warnings)))


def _voxel_info(folder: Folder) -> VoxelInfo:
    paths = [path for _, path in folder.matching(GRID_FILE)] or [folder.require("CTVOXEL_INFO.txt")]
    first, *others = {_read_voxel_info(path) for path in paths}
    if others:
        raise InputError(f"{listed(paths)} describe different grids. Give the files of one CORT case.")
    return first


def _structures(folder: Folder, grid: Grid, numbers: Integers) -> list[Structure]:
    structures = []
    files = sorted(folder.matching(STRUCTURE_FILE), key=lambda found: found[0][1].casefold())
    for number, (match, path) in enumerate(files, 1):
        name = match[1].strip()
        voxels = np.unique(numbers[_variable(path, "v").integers(1, grid.size) - 1])
        role = role_of(name, "target" if "target" in name.casefold() else None)
        structures.append(Structure(name, number, Mask(grid, voxels), role))
    return structures


def _beam_files(folder: Folder) -> list[BeamFiles]:
    """By rising gantry angle, then couch angle."""
    found = defaultdict[tuple[float, float], dict[str, Path]](dict)
    for match, path in folder.matching(BEAM_FILE):
        found[float(match[1]), float(match[2])][match[3].casefold()] = path
    return [
        BeamFiles(*angles, files.get("d"), files.get("beaminfo"), files.get("beamletsol"))
        for angles, files in sorted(found.items())
    ]


def _read_matrix(
    files: dict[Path, BeamFiles], rows: Integers, isocentre_mm: tuple[float, float, float], label: str
) -> tuple[sparse.csr_array, tuple[Beam, ...]]:
    """`files` holds the beams by their matrix's file. `rows` is our number for each of CORT's voxels."""
    require_memory(
        BYTES_PER_ENTRY * sum(_entries(path, beam.info) for path, beam in files.items()),
        f"Reading the {len(files)} beams of {label}",
        "Keep only the Gantry*_D.mat files of the beams that you want.",
    )
    beams: list[Beam] = []

    def block(path: Path, beam: BeamFiles) -> sparse.csc_array:
        stored = _variable(path, "D")
        if stored.shape[0] != len(rows):
            raise stored.error(
                f"has {stored.shape[0]} rows, but the grid has {len(rows)} voxels", "Give one case's files."
            )
        matrix = checked_block(stored.matrix(), path, rows)
        columns = sum(len(earlier.columns) for earlier in beams) + np.arange(matrix.shape[1])
        positions_mm = _positions_mm(beam.info, len(columns)) if beam.info else None
        width_mm = _pitch_mm(positions_mm) if positions_mm is not None else None
        beams.append(Beam(columns, beam.gantry_deg, beam.couch_deg, isocentre_mm, width_mm, positions_mm))
        return matrix

    matrix = side_by_side(block(path, beam) for path, beam in files.items())
    return matrix, tuple(beams)


def _variable(path: Path, name: str) -> Value:
    if value := load(path, [name]).get(name):
        return value
    raise InputError(f"{path} has no variable {name}, which a CORT file of that name holds. Leave it out.")


def _entries(matrix: Path, info: Path | None) -> float:
    stated = load(info, ["numberNonZerosDij"]).get("numberNonZerosDij") if info else None
    return stated.number() if stated else matrix.stat().st_size / STORED_BYTES_PER_ENTRY


def _positions_mm(info: Path, count: int) -> Floats:
    return MM_PER_CM * np.column_stack([_variable(info, axis).numbers(count) for axis in "xy"])


def _pitch_mm(positions_mm: Floats) -> float | None:
    """The side of a beamlet, if they are square."""
    steps_mm = {float(np.diff(np.unique(axis.round(3))).min(initial=np.inf)) for axis in positions_mm.T}
    sides_mm = {round(step, 2) for step in steps_mm if step < np.inf}
    return sides_mm.pop() if len(sides_mm) == 1 else None


def _read_voxel_info(path: Path) -> VoxelInfo:
    lines = [line.rpartition("=") for line in read_text(path).casefold().splitlines()]

    def numbers(pattern: str, what: str, count: int = 1) -> list[float]:
        try:
            (text,) = {value.strip() for label, _, value in lines if re.search(pattern, label)}
            values = [float(value) for value in text.split(",")]
        except ValueError:
            values = []
        if len(values) != count or not np.isfinite(values).all():
            raise InputError(f"{path} has no single readable line for the {what}. Download it again.")
        return values

    counts, first_cm, steps_cm = (
        tuple(numbers(rf"(?=.*\b{axis}\b).*{label}", f"{label} in {axis}")[0] for axis in "xyz")
        for label in ("number of voxels", "position", "voxel size")
    )
    if any(count < 2 or count % 1 for count in counts) or 0 in steps_cm:
        raise InputError(f"{path} needs two or more voxels, of some size, on each axis. Download it again.")
    require_memory(BYTES_PER_VOXEL * math.prod(counts), f"The grid in {path}", "Check its numbers of voxels.")
    x, y, z = (TO_DICOM_MM * numbers("isocent", "isocentre", 3)).tolist()
    return VoxelInfo(counts, first_cm, steps_cm, (x, y, z))
