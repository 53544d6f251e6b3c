"""Writing a case file: the case as a tree of plain values, and that tree as HDF5."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse

from rtplugin_converters.case import Case, Influence, Lookup, Scattered, Structure
from rtplugin_converters.case_file.read import FORMAT, VERSION
from rtplugin_converters.case_file.space import AXES
from rtplugin_converters.dicom.files import parsing
from rtplugin_converters.geometry import Grid, Mask, Volume
from rtplugin_converters.memory import require_memory
from rtplugin_converters.stored import StoredMatrix, StoredProblem, StoredTerm

Tree = Mapping[str, object]


def write_case_file(case: Case, path: Path) -> list[str]:
    """Returns what it leaves out."""
    origin = case.dicom
    with parsing(path):
        dicom = origin and {"header_json": origin.header.to_json(), **_fields(origin, "structure_set_uid")}
    tree = {
        "format": FORMAT,
        "format_version": VERSION,
        **_fields(case, "fractions", "weights", "patient_position"),
        "influence": case.influence and _influence(case.influence),
        "ct": case.ct and _volume(case.ct),
        "dose": case.dose and _volume(case.dose),
        "dose_is_effective": case.dose_is_effective or None,
        "structures": [_structure(structure) for structure in case.structures],
        "beams": [
            _fields(
                beam,
                "columns",
                "gantry_deg",
                "couch_deg",
                "isocentre_mm",
                "beamlet_mm",
                "positions_mm",
                "radiation",
                "collimator_deg",
                "energy_mv",
                "is_flattened",
            )
            for beam in case.beams
        ],
        "problem": case.problem and _problem(case.problem),
        "dicom": dicom,
        "sources": [_fields(source, "name", "sha256") for source in case.sources],
        "unusable": [_fields(roi, "name", "cause") for roi in case.unusable] or None,
        "warnings": _texts(case.warnings),
    }
    require_memory(_size(tree), f"Writing {path.name}")
    encoded = BytesIO()  # HDF5 crashes the interpreter if it meets a full disk itself
    with h5py.File(encoded, "w") as file:
        _store(tree, file)
    path.write_bytes(encoded.getbuffer())
    return (
        ["A case file holds no RTPLAN. To compute its dose, give it beside this file."] if case.plans else []
    )


def _size(value: object) -> int:
    if isinstance(value, dict | list):
        return sum(map(_size, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def _fields(owner: object, *names: str) -> Tree:
    """By name, so that a new field of the model cannot slip into version 1."""
    return {name: getattr(owner, name) for name in names}


def _grid(grid: Grid) -> Tree:
    return _fields(grid, *AXES)


def _volume(volume: Volume) -> Tree:
    return {**_grid(volume.grid), "values_zyx": volume.values_zyx}


def _matrix(matrix: sparse.csr_array) -> Tree:
    return {"matrix": _fields(matrix, "format", "shape", "data", "indices", "indptr")}


def _influence(influence: Influence) -> Tree:
    tree = {**_grid(influence.grid), **_matrix(influence.matrix), "per_fraction": influence.per_fraction}
    tree["scenarios"] = [_matrix(scenario) for scenario in influence.scenarios]
    match influence.layout:
        case Lookup() as layout:
            tree |= _fields(layout, "rows_zyx")
        case Scattered() as layout:
            tree |= _fields(layout, "points_mm", "inside_zyx")
            runs = [(number, rows.start, rows.stop) for number, rows in layout.rows.items()]
            tree["structure_rows"] = np.array(runs, dtype=np.int64).reshape(-1, 3)
    return tree


def _structure(structure: Structure) -> Tree:
    tree, shape = _fields(structure, "name", "number", "role", "colour_rgb"), structure.shape
    tree = {**tree, **_fields(structure, "density", "mass_density")}
    tree["interpreted_type"] = structure.interpreted_type or None
    if isinstance(shape, Mask):
        return {**tree, **_grid(shape.grid), "voxels": shape.voxels}
    areas = np.empty(len(shape.slabs), dtype=h5py.vlen_dtype(np.uint8))
    for index, slab in enumerate(shape.slabs):
        areas[index] = np.frombuffer(slab.area.wkb, np.uint8)
    levels_mm = np.array([(slab.z_mm, slab.bottom_mm, slab.top_mm) for slab in shape.slabs]).reshape(-1, 3)
    return {**tree, "levels_mm": levels_mm, "areas_wkb": areas}


def _problem(problem: StoredProblem) -> Tree:
    matrices = list(dict.fromkeys(term.rows for term in problem.terms if isinstance(term.rows, StoredMatrix)))
    return {
        "matrices": [
            {**_matrix(one.matrix), **_fields(one, "name", "content", "offset", "constant", "points_mm")}
            for one in matrices
        ],
        "terms": [_term(term, matrices) for term in problem.terms],
        "obstacles": _texts(problem.obstacles),
        "start_structures": tuple(number for number, _ in problem.start_doses_gy),
        "start_doses_gy": tuple(dose_gy for _, dose_gy in problem.start_doses_gy),
    }


def _term(term: StoredTerm, matrices: list[StoredMatrix]) -> Tree:
    tree = {
        **_fields(term, "name", "kind", "parameters", "minimise", "is_limit", "bound", "weight"),
        **_fields(term, "active", "priority", "sufficient"),
    }
    if isinstance(term.rows, StoredMatrix):
        return {**tree, "matrix": matrices.index(term.rows)}
    return {**tree, **_fields(term.rows, "structure", "exclude")}


def _texts(texts: tuple[str, ...]) -> np.ndarray | None:
    return np.array([_storable(text) for text in texts], dtype=h5py.string_dtype()) if texts else None


def _storable(text: str) -> str:
    """HDF5 text has no NUL, and a file's name need not be valid Unicode."""
    return text.replace("\0", " ").encode(errors="replace").decode()


def _store(tree: Tree, group: h5py.Group) -> None:
    for name, value in tree.items():
        match value:
            case np.ndarray() if value.size and value.dtype != object:
                # Doses hardly shrink, so packing them would only cost time.
                is_packed = value.dtype.kind != "f" or value.ndim == 3
                packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True} if is_packed else {}
                group.create_dataset(name, data=value, fletcher32=True, **packing)
            case np.ndarray():
                dataset = group.create_dataset(name, value.shape, value.dtype)
                for index, element in enumerate(value):
                    dataset[index] = element
            case None | []:
                pass
            case dict():
                _store(value, group.create_group(name))
            case list():
                _store({str(index): one for index, one in enumerate(value)}, group.create_group(name))
            case _:
                group.attrs[name] = _storable(value) if isinstance(value, str) else value
