"""Reading the matrix, the layout of its rows and the beams of its columns."""

import numpy as np
from scipy import sparse

from rtplugin_converters.arrays import entry_fault
from rtplugin_converters.case import Beam, Influence, Lookup, Scattered
from rtplugin_converters.case_file.section import LARGEST, Section
from rtplugin_converters.case_file.space import read_grid
from rtplugin_converters.geometry import Grid
from rtplugin_converters.memory import require_memory

BYTES_PER_ENTRY = 32  # while a full or column-wise matrix becomes a row-wise one


def read_influence(section: Section) -> Influence:
    grid, matrix = read_grid(section), _dose_matrix(section)
    if not matrix.data.any():
        raise section.error("matrix", "holds no dose")
    scenarios = []
    for scenario in section.sections("scenarios"):
        scenarios.append(_dose_matrix(scenario))
        if scenarios[-1].shape != matrix.shape:
            raise scenario.error("matrix", f"does not have the nominal matrix's shape, {matrix.shape}")
    layout = _layout(section, grid, matrix.shape[0])
    return Influence(matrix, grid, section.flag("per_fraction"), tuple(scenarios), layout)


def read_matrix(owner: Section) -> sparse.csr_array:
    """The member `matrix`: full, or compressed by rows or by columns."""
    if not owner.is_group("matrix"):
        full = owner.array("matrix", (None, None))
        require_memory(BYTES_PER_ENTRY * int(np.count_nonzero(full)), f"Reading {owner.path}")
        return sparse.csr_array(_as_floats(full))
    section = owner.section("matrix")
    rows, columns = section.integers("shape", 0, LARGEST, (2,)).tolist()
    by_rows = section.choice("format", ("csr", "csc")) == "csr"
    lines, length = (rows, columns) if by_rows else (columns, rows)
    values = _as_floats(section.array("data"))
    indices = section.integers("indices", 0, length - 1, values.shape)
    starts = section.integers("indptr", 0, len(values), (lines + 1,))
    if starts[0] != 0 or starts[-1] != len(values) or (np.diff(starts) < 0).any():
        raise section.error("indptr", f"does not rise from 0 to {len(values)}")
    index_type = sparse.get_index_dtype(maxval=max(len(values), rows, columns))
    parts = values, indices.astype(index_type, copy=False), starts.astype(index_type, copy=False)
    if not by_rows:
        require_memory(BYTES_PER_ENTRY / 2 * (len(values) + rows), f"Reading {owner.path}")
    matrix = (sparse.csr_array if by_rows else sparse.csc_array)(parts, shape=(rows, columns)).tocsr()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def read_beams(root: Section, column_count: int) -> tuple[Beam, ...]:
    beams = tuple(_beam(section, column_count) for section in root.sections("beams"))
    if beams and np.bincount(np.concatenate([beam.columns for beam in beams])).max() > 1:
        raise root.error("beams", "lists a column twice")
    return beams


def _as_floats(values: np.ndarray) -> np.ndarray:
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def _dose_matrix(owner: Section) -> sparse.csr_array:
    matrix = read_matrix(owner)
    if fault := entry_fault(matrix.data):
        raise owner.error("matrix", fault)
    return matrix


def _layout(section: Section, grid: Grid, row_count: int) -> Lookup | Scattered | None:
    if "rows_zyx" in section:
        return Lookup(section.integers("rows_zyx", -1, row_count - 1, grid.shape_zyx))
    if "points_mm" not in section:
        if row_count != grid.size:
            raise section.error("matrix", f"has {row_count} rows, but its grid has {grid.size} voxels")
        return None
    runs = section.integers("structure_rows", -LARGEST, LARGEST, (None, 3)).tolist()
    rows = {number: range(start, stop) for number, start, stop in runs}
    if len(rows) < len(runs) or not all(0 <= start <= stop <= row_count for _, start, stop in runs):
        raise section.error("structure_rows", "repeats a structure, or has rows out of range")
    inside_zyx = section.array("inside_zyx", grid.shape_zyx).astype(bool, copy=False)
    return Scattered(section.floats("points_mm", (row_count, 3)), rows, inside_zyx)


def _beam(section: Section, column_count: int) -> Beam:
    columns, isocentre_mm = section.integers("columns", 0, column_count - 1), None
    if not len(columns):
        raise section.error("columns", "is empty")
    if "isocentre_mm" in section:
        x, y, z = section.floats("isocentre_mm", (3,)).tolist()
        isocentre_mm = x, y, z
    gantry_deg, couch_deg, beamlet_mm, energy_mv = (
        section.number(name) if name in section else None
        for name in ("gantry_deg", "couch_deg", "beamlet_mm", "energy_mv")
    )
    positions_mm = section.floats("positions_mm", (len(columns), 2)) if "positions_mm" in section else None
    radiation = section.text("radiation").strip().lower() if "radiation" in section else None
    collimator_deg = section.number("collimator_deg") if "collimator_deg" in section else 0.0
    is_flattened = "is_flattened" not in section or section.flag("is_flattened")
    place = gantry_deg, couch_deg, isocentre_mm
    return Beam(columns, *place, beamlet_mm, positions_mm, radiation, collimator_deg, energy_mv, is_flattened)
