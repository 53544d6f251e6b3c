"""Make `dicom/` and `dij.mat`. From the checkout: python -m sample_data.make_sample [FOLDER]"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy import io, sparse

from rtplugin.dose_engine.depth import density_of
from rtplugin.dose_engine.engine import Engine, on_grid
from rtplugin.dose_engine.kernel import Kernel
from rtplugin.dose_engine.lattice import gaussian
from rtplugin.dose_engine.view import SOURCE_AXIS_MM
from rtplugin.protocol.requests import Aim, BeamSetup
from rtplugin_converters.case import Beam, Influence
from rtplugin_converters.dicom.export import write_study
from rtplugin_converters.geometry import Floats, Grid
from sample_data.phantom import CT_GRID, body, make_phantom, target

DOSE_GRID = Grid(-141.0 + 4.5 * np.arange(65), -106.0 + 4.0 * np.arange(51), -46.0 + 6.0 * np.arange(19))
SETUP = BeamSetup(tuple(map(Aim, (0, 50, 105, 155, 205, 255, 310))), beamlet_mm=10, margin_mm=2)
FRACTIONS = 25
SMALLEST_ENTRY_GY = 1e-3
MAT_HEADER = b"MATLAB 5.0 MAT-file, the rtplugin sample".ljust(116)  # SciPy's own holds the date


def _primary_only(depth_mm: Floats, distance_mm: Floats, density: Floats) -> list[Floats]:
    build_up = -np.expm1(-depth_mm / 3.6)
    return [build_up * np.exp(-0.0035 * depth_mm) * (SOURCE_AXIS_MM / distance_mm) ** 2]


NARROW = Kernel(gaussian(3.5, 21), (), _primary_only)  # scatter would make the file several times larger


def make_sample(folder: Path) -> None:
    phantom = make_phantom()
    assert phantom.ct is not None
    write_study(phantom, folder / "dicom", seed="rtplugin sample")
    outlines = [shapely.force_3d(target(z).segmentize(1), z) for z in CT_GRID.z_mm]
    target_points_mm = shapely.get_coordinates(outlines, include_z=True)
    engine = Engine(density_of(phantom.ct, SETUP.density), target_points_mm, SETUP, NARROW)
    z, y, x = np.meshgrid(DOSE_GRID.z_mm, DOSE_GRID.y_mm, DOSE_GRID.x_mm, indexing="ij")
    inside = np.ravel([shapely.contains_xy(body(at).buffer(2), x[0], y[0]) for at in DOSE_GRID.z_mm])
    points_mm = np.column_stack([x.ravel(), y.ravel(), z.ravel()])[inside]
    beams, matrix = engine.fields(SETUP.aims, points_mm)
    influence = Influence(on_grid(matrix, np.flatnonzero(inside), DOSE_GRID), DOSE_GRID, per_fraction=True)
    workspace = {"dij": _dij(influence, beams), "stf": _stf(beams), "pln": _pln(beams)}
    with (folder / "dij.mat").open("wb") as file:
        io.savemat(file, workspace, do_compression=True)
        file.seek(0)
        file.write(MAT_HEADER)


def _dij(influence: Influence, beams: tuple[Beam, ...]) -> dict[str, Any]:
    rays = np.array([len(beam.columns) for beam in beams])
    cell = np.empty((1, 1), dtype=object)
    cell[0, 0] = _compact_in_matrad_order(influence)
    return {
        "doseGrid": _grid(influence.grid),
        "ctGrid": _grid(CT_GRID),
        "physicalDose": cell,
        "numOfBeams": float(len(beams)),
        "numOfScenarios": 1.0,
        "numOfRaysPerBeam": rays.astype(float),
        "totalNumOfRays": float(rays.sum()),
        "totalNumOfBixels": float(rays.sum()),
        "beamNum": np.repeat(1.0 + np.arange(len(beams)), rays)[:, None],
        "rayNum": np.concatenate([1.0 + np.arange(count) for count in rays])[:, None],
        "bixelNum": np.ones((rays.sum(), 1)),
    }


def _compact_in_matrad_order(influence: Influence) -> sparse.csc_array:
    """matRad numbers voxels with y fastest. Three digits of each entry keep the file small."""
    rows = np.arange(influence.grid.size).reshape(influence.grid.shape_zyx).transpose(0, 2, 1).ravel()
    matrix = influence.matrix[rows].tocsc()
    matrix.data = np.where(matrix.data < SMALLEST_ENTRY_GY, 0, matrix.data).astype(np.float16).astype(float)
    matrix.eliminate_zeros()
    return matrix


def _grid(grid: Grid) -> dict[str, Any]:
    axes = {"x": grid.x_mm, "y": grid.y_mm, "z": grid.z_mm}
    return {
        **axes,
        "resolution": {name: round(axis[1] - axis[0], 6) for name, axis in axes.items()},
        "dimensions": [float(len(axes[name])) for name in "yxz"],
        "numOfVoxels": float(grid.size),
    }


def _stf(beams: tuple[Beam, ...]) -> np.ndarray:
    return _struct_array([_stf_beam(beam) for beam in beams])


def _stf_beam(beam: Beam) -> dict[str, Any]:
    assert beam.positions_mm is not None
    return {
        "gantryAngle": np.float64(beam.gantry_deg),
        "couchAngle": beam.couch_deg,
        "isoCenter": beam.isocentre_mm,
        "bixelWidth": np.float64(beam.beamlet_mm),
        "radiationMode": "photons",
        "SAD": SOURCE_AXIS_MM,
        "numOfRays": float(len(beam.columns)),
        "numOfBixelsPerRay": np.ones(len(beam.columns)),
        "totalNumOfBixels": float(len(beam.columns)),
        "ray": _struct_array([{"rayPos_bev": [u, 0.0, v], "energy": 6.0} for u, v in beam.positions_mm]),
    }


def _pln(beams: tuple[Beam, ...]) -> dict[str, Any]:
    return {
        "radiationMode": "photons",
        "machine": "Generic",
        "numOfFractions": float(FRACTIONS),
        "propStf": {
            "gantryAngles": np.array([beam.gantry_deg for beam in beams], dtype=float),
            "couchAngles": np.zeros(len(beams)),
            "isoCenter": np.array([beam.isocentre_mm for beam in beams]),
            "bixelWidth": beams[0].beamlet_mm,
        },
    }


def _struct_array(elements: list[dict[str, Any]]) -> np.ndarray:
    fields = [(name, object) for name in elements[0]]
    return np.array([tuple(element.values()) for element in elements], dtype=fields)


if __name__ == "__main__":
    make_sample(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
