"""`ct` and `cst`: the image, and the structures as voxels of it."""

from dataclasses import replace

import numpy as np

from rtplugin_converters.case import Role, Structure
from rtplugin_converters.geometry import Grid, Integers, Mask, Volume
from rtplugin_converters.matlab import Value
from rtplugin_converters.matrad.grids import implied_grid, shape_yxz, stated_grid, voxel_numbers
from rtplugin_converters.part import role_of, with_unique_names
from rtplugin_converters.patient import Patient, patient_from

ROLES: dict[str, Role] = {"TARGET": "target", "OAR": "organ", "EXTERNAL": "body", "IGNORED": "other"}
NAME, TYPE, VOXELS, PROPERTIES, OBJECTIVES = 1, 2, 3, 4, 5  # columns of cst


def read_ct(ct: Value, computed_on: Grid | None, warnings: list[str]) -> tuple[Grid, Volume | None]:
    """Old files hold densities only, and then give a grid but no image."""
    cubes = ct.get("cubeHU")
    phases = (cubes or ct.field("cube")).elements()
    cube = phases[0]
    if len(cube.shape) != 3:
        raise cube.error("is not a three-dimensional image")
    grid = stated_grid(ct)
    if grid is None:
        # matRad's default origin has changed between versions; the matrix records the one that was used.
        is_recorded = computed_on and shape_yxz(computed_on) == cube.shape
        grid = computed_on if computed_on and is_recorded else implied_grid(ct, cube.shape)
    if shape_yxz(grid) != cube.shape:
        raise cube.error(f"has the size {cube.shape}, but ct.y, ct.x and ct.z give {shape_yxz(grid)}")
    if len(phases) > 1:
        warnings.append(f"{ct.path.name} has {len(phases)} CT phases; only the first is read.")
    if not cubes:
        warnings.append(f"{ct.path.name} has densities but no Hounsfield units, so its CT is not read.")
        return grid, None
    values_zyx = np.ascontiguousarray(cube.array().transpose(2, 0, 1), dtype=np.float32)
    if not np.isfinite(values_zyx).all():
        raise cube.error("holds NaN or infinite values")
    return grid, Volume(grid, values_zyx)


def read_patient(ct: Value) -> Patient:
    """matRad's DICOM import keeps the header of a slice, in which a name is a struct."""
    headers = [*filter(None, map(ct.get, ("dicomMeta", "dicomInfo")))]

    def stated(keyword: str) -> str:
        values = [*filter(None, (header.get(keyword) for header in headers))][:1]
        parts = [part for one in values for part in (one, one.get("FamilyName"), one.get("GivenName"))]
        return "^".join(part.text() for part in parts if part and part.is_text)

    return patient_from(stated)


def read_structures(cst: Value, grid: Grid, warnings: list[str]) -> tuple[Structure, ...]:
    """Structures keep all their voxels: matRad's overlap priorities belong to its objectives."""
    ours, structures = voxel_numbers(grid), []
    for index, row in enumerate(table_rows(cst)):
        name, phases = row[NAME].text().strip(), row[VOXELS].elements()
        theirs = phases[0].integers(1, grid.size) - 1 if phases else np.empty(0, dtype=int)
        structures.append(
            Structure(
                name=name,
                number=index + 1,
                shape=Mask(grid, _distinct(ours[theirs])),
                role=role_of(name, ROLES.get(row[TYPE].text().strip().upper())),
                colour_rgb=_colour(row[PROPERTIES]) if len(row) > PROPERTIES else None,
            )
        )
    return with_unique_names(structures, warnings)


def table_rows(cst: Value) -> list[list[Value]]:
    cells, count = cst.elements(), cst.shape[0]
    if len(cst.shape) != 2 or cst.shape[1] <= VOXELS or len(cells) != np.prod(cst.shape):
        raise cst.error("is not a cell table with a row for each structure")
    return [
        [replace(cell, name=f"cst{{{row + 1},{column}}}") for column, cell in enumerate(cells[row::count], 1)]
        for row in range(count)
    ]


def _distinct(voxels: Integers) -> Integers:
    """As `np.unique`, which hashes and is far slower on millions of voxels."""
    rising = np.sort(voxels)
    return rising[np.diff(rising, prepend=-1) > 0]


def _colour(properties: Value) -> tuple[int, int, int] | None:
    colour = properties.get("visibleColor")
    if not colour:
        return None
    red, green, blue = (round(255 * level) for level in np.clip(colour.numbers(3), 0, 1).tolist())
    return red, green, blue
