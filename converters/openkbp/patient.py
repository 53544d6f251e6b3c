"""An OpenKBP folder to a `Case`."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from converters.case import Beam, Case, Influence, Structure
from converters.errors import InputError
from converters.folder import Folder
from converters.geometry import Floats, Grid, Integers, Mask, Volume
from converters.openkbp.matrix import NOMINAL_BEAMLET_MM, read_beams, read_matrix
from converters.openkbp.tables import has_voxel_header, read_table, voxel_indices
from converters.part import Part, role_of, with_unique_names
from converters.voxel_order import renumbered

SIDE = 128  # voxels
CT_OF_WATER = 1000  # the files do not say; fat and muscle peak near 915 and 1040
MATRIX, BEAMLETS, VOXEL_SIZE = "dij.npz", "beamlet_indices.csv", "voxel_dimensions.csv"
BODY = "possible_dose_mask"
NOT_STRUCTURES = {"ct", "dose", "beamlet_indices", "voxel_dimensions"}
ORGANS = {"brainstem", "spinalcord", "leftparotid", "rightparotid", "esophagus", "larynx", "mandible"}
USUAL_NAMES = {*NOT_STRUCTURES, *ORGANS, "ptv56", "ptv63", "ptv70", BODY}
TABLE_FILE = re.compile(r"(.+)\.csv", re.IGNORECASE)


def is_openkbp(path: Path) -> bool:
    """A table with a usual name counts even without its header, so that a damaged one is not skipped."""
    if path.name.casefold() in (MATRIX, BEAMLETS, VOXEL_SIZE):
        return True
    return TABLE_FILE.fullmatch(path.name) is not None and (
        has_voxel_header(path)
        or (
            path.stem.casefold() in USUAL_NAMES
            and any(other.name.casefold() == VOXEL_SIZE for other in path.parent.iterdir())
        )
    )


def read_openkbp(paths: Sequence[Path]) -> Part:
    folder = Folder("OpenKBP-Opt", paths)
    remedy = (
        "Give the patient's whole folder, or save a matrix of your own as a case file (docs/case-file.md)."
    )
    grid, numbers = _grid(folder.require(VOXEL_SIZE, remedy))
    masks = {
        match[1]: np.unique(
            numbers[voxel_indices(read_table(path, 1, has_header=True)[:, 0], grid.size, path)]
        )
        for match, path in sorted(folder.matching(TABLE_FILE), key=lambda found: found[0][1].casefold())
        if match[1].casefold() not in NOT_STRUCTURES
    }
    ct, dose = (_values(path, numbers) if (path := folder.get(f"{n}.csv")) else None for n in ("ct", "dose"))

    influence, beams, warnings = None, tuple[Beam, ...](), []
    if path := folder.get(MATRIX):
        influence = Influence(read_matrix(path, numbers), grid, per_fraction=False)
        if not any(role_of(name, None) == "body" and name.casefold() != BODY for name in masks):
            masks["Body"] = np.flatnonzero(np.diff(influence.matrix.indptr))
        if path := folder.get(BEAMLETS):
            beams = read_beams(path, influence.factors.shape[1])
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
    sizes_mm = read_table(path, 1, has_header=False)[:, 0]
    if len(sizes_mm) != 3 or sizes_mm.min() <= 0:
        raise InputError(f"{path} should hold three lines, each a size in mm above 0. Download it again.")
    back, left, feet = np.outer(sizes_mm, np.arange(SIDE))
    return renumbered(left, back, 0 - feet, slowest_first="yxz")


def _values(path: Path, numbers: Integers) -> Floats:
    indices, listed = read_table(path, 2, has_header=True).T
    if not has_voxel_header(path):  # only the header tells the indices from the values
        raise InputError(f"{path} should start with the line ',data'. Download it again.")
    values = np.zeros(len(numbers))
    values[numbers[voxel_indices(indices, len(numbers), path)]] = listed
    return values
