"""A PortPy folder to a `Case`."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtplugin_converters.case import Case, Influence, Lookup, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.folder import Folder
from rtplugin_converters.geometry import Grid, Mask, Volume
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import Part, listed, role_of, with_unique_names
from rtplugin_converters.portpy.arrays import find_array
from rtplugin_converters.portpy.beams import BEAM_FILE, choose_beams, read_matrix
from rtplugin_converters.portpy.metadata import Criteria, Ct, Roi, Voxels, parse
from rtplugin_converters.text import read_text

PATIENT_FILE = re.compile(
    r"(CT|StructureSet|OptimizationVoxels)_(MetaData\.json|Data\.h5)|PlannerBeams\.json",
    re.IGNORECASE,
)
CRITERIA, PARAMETERS = ("pres_per_fraction_gy", "num_of_fractions", "criteria"), ("objective_functions",)
BYTES_PER_VOXEL = 32  # the CT, the map of rows, one mask being read, and the voxels of all structures
SAME_MM = 0.02  # the JSON files round to hundredths


def is_portpy(path: Path) -> bool:
    is_named = PATIENT_FILE.fullmatch(path.name) or BEAM_FILE.fullmatch(path.name)
    return bool(is_named) or _has_keys(path, CRITERIA) or _has_keys(path, PARAMETERS)


def configuration_among(paths: Sequence[Path]) -> list[Path]:
    """The criteria files or, failing those, the files of optimisation parameters."""
    files = [path for path in paths if path.is_file()]
    return [f for f in files if _has_keys(f, CRITERIA)] or [f for f in files if _has_keys(f, PARAMETERS)]


def read_portpy(paths: Sequence[Path]) -> Part:
    criteria = [path for path in paths if _has_keys(path, CRITERIA)]  # these two may lie anywhere
    parameters = [path for path in paths if path not in criteria and _has_keys(path, PARAMETERS)]
    notes = [
        f"{path.name} holds PortPy's optimisation parameters, which are not read. State them in a protocol."
        for path in parameters
    ]
    fractions = _fractions(criteria, notes)
    if not (own := [path for path in paths if path not in (*criteria, *parameters)]):
        return Part(listed([path.name for path in paths]), Case(fractions=fractions, warnings=tuple(notes)))
    folder = Folder("PortPy", own)
    ct_file = folder.require("CT_MetaData.json")
    ct = parse(ct_file, Ct)
    grid = _grid(ct, ct_file)
    warnings: list[str] = []
    infos, unread = choose_beams(folder, warnings)
    image = Volume(grid, find_array(folder, ct.image, grid.shape_zyx).read())
    structures = with_unique_names(_structures(folder, grid), warnings)
    case = Case(structures, ct=image, fractions=fractions)
    warnings += notes
    if infos:
        dose_grid, layout = _layout(folder, ct, grid)
        matrix, beams = read_matrix(folder, infos, row_count=int(layout.rows_zyx.max()) + 1)
        case = replace(case, influence=Influence(matrix, dose_grid, True, layout=layout), beams=beams)
        warnings.append(
            f"The matrix in {folder.label} is PortPy's sparse one, which drops the small entries that "
            "scatter gives. Doses are lower than with its full matrix, above all outside the beams."
        )
    return Part(folder.label, replace(case, warnings=tuple(warnings)), grid, unread=tuple(unread))


def _has_keys(path: Path, keys: Sequence[str]) -> bool:
    if path.suffix.lower() != ".json":
        return False
    head = read_text(path, most_bytes=100_000)
    return all(f'"{key}"' in head for key in keys)


def _grid(ct: Ct, path: Path) -> Grid:
    if not np.allclose(ct.direction, np.eye(3).ravel(), atol=1e-4):
        raise InputError(
            f"{path} gives the direction {ct.direction}, but only an unturned, head-first supine CT can be "
            "placed. Export the patient in that position."
        )
    require_memory(BYTES_PER_VOXEL * math.prod(ct.size_xyz), f"The CT in {path}")
    axes = zip(ct.origin_xyz_mm, ct.resolution_xyz_mm, ct.size_xyz, strict=True)
    return Grid(*(first + step * np.arange(count) for first, step, count in axes))


def _structures(folder: Folder, grid: Grid) -> list[Structure]:
    structures = []
    for number, roi in enumerate(parse(folder.require("StructureSet_MetaData.json"), list[Roi]), 1):
        voxels = np.flatnonzero(find_array(folder, roi.mask, grid.shape_zyx).read() > 0)
        structures.append(Structure(roi.name.strip(), number, Mask(grid, voxels), role_of(roi.name, None)))
    return structures


def _layout(folder: Folder, ct: Ct, grid: Grid) -> tuple[Grid, Lookup]:
    """The CT's grid, cut down to the calculation box: the voxels that have a row."""
    path = folder.require("OptimizationVoxels_MetaData.json")
    voxels = parse(path, Voxels)
    stated = (
        voxels.ct_origin_xyz_mm or ct.origin_xyz_mm,
        voxels.ct_voxel_resolution_xyz_mm or ct.resolution_xyz_mm,
    )
    if not np.allclose(stated, (ct.origin_xyz_mm, ct.resolution_xyz_mm), rtol=0, atol=SAME_MM):
        raise InputError(f"{path} describes another CT than CT_MetaData.json. Give one patient's files.")
    stored = find_array(folder, voxels.row_map, grid.shape_zyx)
    rows_zyx = stored.indices(stored.read(), -1, grid.size, "row")
    has_row = rows_zyx >= 0
    if not has_row.any():
        raise stored.error("gives no voxel a row")
    used = (np.flatnonzero(has_row.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    # A grid needs two voxels along each axis to know their size.
    z, y, x = (slice(min(i[0], max(i[-1] - 1, 0)), max(i[-1] + 1, 2)) for i in used)
    return Grid(grid.x_mm[x], grid.y_mm[y], grid.z_mm[z]), Lookup(rows_zyx[z, y, x].copy())


def _fractions(paths: Sequence[Path], warnings: list[str]) -> int | None:
    counts = {parse(path, Criteria).num_of_fractions for path in paths}
    if len(counts) > 1:
        raise InputError(f"{listed(paths)} give different numbers of fractions. Give only one of them.")
    warnings += [
        f"Only the number of fractions is read from {path.name}, unless it is given with -p."
        for path in paths
    ]
    return counts.pop() if counts else None
