"""A patient of OpenKBP-Opt (Babier et al. 2022), or of OpenKBP, which has no matrix."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np
from scipy import sparse

from rtplugin_converters.blocks import checked_block, renumbered, side_by_side
from rtplugin_converters.case import Beam, Case, Influence, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.folder import Folder
from rtplugin_converters.geometry import Floats, Grid, Integers, Mask, Volume
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import Part, role_of, with_unique_names
from rtplugin_converters.text import read_text

SIDE = 128  # voxels
CT_OF_WATER = 1000  # the files do not say; fat and muscle peak near 915 and 1040
MATRIX, BEAMLETS, VOXEL_SIZE = "dij.npz", "beamlet_indices.csv", "voxel_dimensions.csv"
BODY = "possible_dose_mask"
NOT_STRUCTURES = {"ct", "dose", "beamlet_indices", "voxel_dimensions"}
ORGANS = {"brainstem", "spinalcord", "leftparotid", "rightparotid", "esophagus", "larynx", "mandible"}
USUAL_NAMES = {*NOT_STRUCTURES, *ORGANS, "ptv56", "ptv63", "ptv70", BODY}
TABLE_FILE = re.compile(r"(.+)\.csv", re.IGNORECASE)
COPIES = 3  # of the unpacked arrays, at the peak of reading
NOMINAL_BEAMLET_MM = 5.0  # the files count rows and columns of a fluence map, and give no size
PARSER_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, TokenError, EOFError, OSError),
    *(ValueError, TypeError, LookupError, AttributeError, RuntimeError, MemoryError),
)
VOXEL_HEADER = re.compile(r'\s*"*[,;\t]\s*"?data\b', re.IGNORECASE)


def is_openkbp(path: Path) -> bool:
    """A table with a usual name counts even without its header, so that a damaged one is not skipped."""
    if path.name.casefold() in (MATRIX, BEAMLETS, VOXEL_SIZE):
        return True
    return TABLE_FILE.fullmatch(path.name) is not None and (
        _has_voxel_header(path)
        or (
            path.stem.casefold() in USUAL_NAMES
            and any(other.name.casefold() == VOXEL_SIZE for other in path.parent.iterdir())
        )
    )


def read_openkbp(paths: Sequence[Path]) -> Part:
    folder = Folder("OpenKBP-Opt", paths)
    remedy = (
        "Give the patient's whole folder, or save a matrix of your own as a case file "
        "(docs/reference/case-file.md)."
    )
    grid, numbers = _grid(folder.require(VOXEL_SIZE, remedy))
    masks = {
        match[1]: np.unique(
            numbers[_voxel_indices(_read_table(path, 1, has_header=True)[:, 0], grid.size, path)]
        )
        for match, path in sorted(folder.matching(TABLE_FILE), key=lambda found: found[0][1].casefold())
        if match[1].casefold() not in NOT_STRUCTURES
    }
    ct, dose = (_values(path, numbers) if (path := folder.get(f"{n}.csv")) else None for n in ("ct", "dose"))

    influence, beams, warnings = None, tuple[Beam, ...](), []
    if path := folder.get(MATRIX):
        influence = Influence(_read_matrix(path, numbers), grid, per_fraction=False)
        if not any(role_of(name, None) == "body" and name.casefold() != BODY for name in masks):
            masks["Body"] = np.flatnonzero(np.diff(influence.matrix.indptr))
        if path := folder.get(BEAMLETS):
            beams = _read_beams(path, influence.factors.shape[1])
            warnings.append(
                f"{path.name} gives no beamlet size. Fluence maps are drawn as if it were "
                f"{NOMINAL_BEAMLET_MM:g} mm; the dose does not depend on it."
            )
    structures = [
        Structure(
            name, number, Mask(grid, voxels), role_of(name, "organ" if name.casefold() in ORGANS else None)
        )
        for number, (name, voxels) in enumerate(masks.items(), 1)
    ]
    case = Case(
        with_unique_names(structures, warnings),
        influence,
        None if ct is None else Volume(grid, (ct - CT_OF_WATER).astype(np.float32).reshape(grid.shape_zyx)),
        beams,
        warnings=tuple(warnings),
        dose=None if dose is None else Volume(grid, dose.reshape(grid.shape_zyx)),
    )
    return Part(folder.label, case, computed_on=grid)


def _grid(path: Path) -> tuple[Grid, Integers]:
    """The axes run to the back, to the left and to the feet. There is no origin: voxel 0 is put at ours."""
    sizes_mm = _read_table(path, 1, has_header=False)[:, 0]
    if len(sizes_mm) != 3 or sizes_mm.min() <= 0:
        raise InputError(f"{path} should hold three lines, each a size in mm above 0. Download it again.")
    back, left, feet = np.outer(sizes_mm, np.arange(SIDE))
    return renumbered(left, back, 0 - feet, slowest_first="yxz")


def _values(path: Path, numbers: Integers) -> Floats:
    indices, listed = _read_table(path, 2, has_header=True).T
    if not _has_voxel_header(path):  # only the header tells the indices from the values
        raise InputError(f"{path} should start with the line ',data'. Download it again.")
    values = np.zeros(len(numbers))
    values[numbers[_voxel_indices(indices, len(numbers), path)]] = listed
    return values


def _read_matrix(path: Path, rows: Integers) -> sparse.csr_array:
    """`rows` is our number for each of OpenKBP's voxels."""
    return side_by_side([checked_block(_load(path, len(rows)), path, rows)])


def _read_beams(path: Path, column_count: int) -> tuple[Beam, ...]:
    table = _read_table(path, 3, has_header=True)
    if len(table) != column_count:
        raise InputError(
            f"{path} lists {len(table)} beamlets, but dij.npz has {column_count}. Give one patient's files."
        )
    across_and_up = table[:, [1, 0]] * [1, -1]
    middle = (across_and_up.min(axis=0) + across_and_up.max(axis=0)) / 2
    positions_mm = NOMINAL_BEAMLET_MM * (across_and_up - middle)
    labels = np.unique(table[:, 2])
    # Labels are angles unless they could be a count. No two beams of a real plan lie under 5 degrees apart.
    are_angles = len(labels) > 1 and np.diff(labels).min() >= 5 and np.ptp(labels) < 360
    beams = []
    for label in labels.tolist():
        columns = np.flatnonzero(table[:, 2] == label)
        beams.append(Beam(columns, label if are_angles else None, positions_mm=positions_mm[columns]))
    return tuple(beams)


def _load(path: Path, row_count: int) -> sparse.csc_array:
    try:
        with zipfile.ZipFile(path) as archive:
            require_memory(COPIES * sum(entry.file_size for entry in archive.infolist()), f"Reading {path}")
        matrix = sparse.load_npz(path)  # never unpickles
        if hasattr(matrix, "check_format"):  # the other formats check their indices when they are made
            matrix.check_format(full_check=True)
    except (InputError, PermissionError):
        raise
    except PARSER_ERRORS as error:
        raise InputError(
            f"{path} is cut short, has an index out of range, or is no matrix that scipy.sparse.save_npz "
            "wrote. Download it again."
        ) from error
    if matrix.ndim != 2 or matrix.shape[0] != row_count or matrix.shape[1] > row_count:
        raise InputError(
            f"{path} has the shape {matrix.shape}, but needs {row_count} rows, one a voxel, and a column "
            "for each beamlet. Download it again."
        )
    if matrix.dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers. Download it again.")
    return sparse.csc_array(matrix)


def _has_voxel_header(path: Path) -> bool:
    return VOXEL_HEADER.match(read_text(path, most_bytes=64)) is not None


def _read_table(path: Path, columns: int, *, has_header: bool) -> Floats:
    """(lines, columns) finite numbers, from pandas or a spreadsheet.

    A table with no header has one column, so its commas are decimal."""
    text = read_text(path).replace('"', "")
    separator = next((mark for mark in ";\t" if mark in text), "," if has_header else ";")
    if separator != ",":
        text = text.replace(",", ".")
    padding = f"{separator} "
    lines = [line.strip(padding) for line in text.splitlines()]
    first = next((number for number, line in enumerate(lines) if line), None)
    if first is None:
        raise InputError(f"{path} is empty. Download it again.")
    if has_header and re.match(r"[^\W\d]", lines[first]):
        lines[first] = ""
    if (table := _numbers(lines, separator, columns)) is None:
        number = next(n for n, line in enumerate(lines, 1) if _numbers([line], separator, columns) is None)
        count = "one number" if columns == 1 else f"{columns} numbers"
        raise InputError(f"{path}: line {number} should hold {count}. Download the file again.")
    return table


def _numbers(lines: list[str], separator: str, columns: int) -> Floats | None:
    """None unless every line is empty or holds so many finite numbers."""
    if not any(lines):
        return np.empty((0, columns))
    try:
        table = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == columns and np.isfinite(table).all() else None


def _voxel_indices(values: Floats, count: int, path: Path) -> Integers:
    wrong = (values < 0) | (values >= count) | (values % 1 != 0)
    if wrong.any():
        raise InputError(
            f"{path} lists voxel {values[wrong][0]:.12g}, which is out of range: whole numbers from 0 to "
            f"{count - 1} are needed. Download the file again."
        )
    return values.astype(np.intp)
