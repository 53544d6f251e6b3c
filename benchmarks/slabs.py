"""The lung phantom on which the tests compare the final dose with stored simulations."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from rtplugin.dose_engine.collapsed_cone import CollapsedCone
from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.fluence import Aperture
from rtplugin.dose_engine.tank import rectangle
from rtplugin.dose_engine.view import BeamView
from rtplugin.machine.beam import BeamModel
from rtplugin_converters.geometry import Floats, Grid, voxel_edges_mm

STORED = Path(__file__).parent.parent / "tests/rtplugin/dose_engine/simulated.json"
LUNG_MM, LUNG_DENSITY, BALL_MM, TUMOUR_DEPTH_MM = (30, 130), 0.26, 10, 80
SIDES_MM, DEPTHS_MM = (20, 30, 40, 50), (36, 80, 124, 136, 160)
ACROSS_MM = np.arange(-79.0, 80, 2)
GRID = Grid(ACROSS_MM, np.arange(1.0, 200, 2), ACROSS_MM)
Z, Y, X = np.meshgrid(GRID.z_mm, GRID.y_mm, GRID.x_mm, indexing="ij", sparse=True)
RADII_MM = np.sqrt(X**2 + (Y - TUMOUR_DEPTH_MM) ** 2 + Z**2)
OBLIQUE = [(20, 0, 0), (130, 25, 30), (215, 340, 70), (290, 60, 15)]  # gantry, couch and collimator
Engine = Callable[[Density, Sequence[Aperture]], Floats]  # gives the dose on `GRID`


def phantom(has_lung: bool, has_tumour: bool = False) -> Density:
    is_lung = has_lung & (LUNG_MM[0] < Y) & (LUNG_MM[1] > Y) & ~(has_tumour & (RADII_MM < BALL_MM))
    edges_mm = tuple(map(voxel_edges_mm, GRID.axes_xyz))
    return Density(edges_mm, np.where(is_lung, LUNG_DENSITY, 1).astype(np.float32))


def field(model: BeamModel, side_mm: float, gantry: float = 0, couch: float = 0, turn: float = 0) -> Aperture:
    view = BeamView((0, TUMOUR_DEPTH_MM, 0), gantry, couch, "HFS", turn)
    return rectangle(model, [-side_mm / 2, side_mm / 2] * 2, view)


def single_field(engine: Engine, model: BeamModel, side_mm: float) -> dict[str, float]:
    """The dose on the axis and in the tumour, over that in water."""
    fields = [field(model, side_mm)]
    water, lung, tumour = (
        engine(each, fields) for each in (phantom(False), phantom(True), phantom(True, True))
    )
    is_near = np.maximum(np.abs(X), np.abs(Z)) < side_mm / 4
    places = {f"{mm} mm deep": (lung, is_near & (np.abs(Y - mm) < 4)) for mm in DEPTHS_MM}
    places |= {"tumour": (tumour, RADII_MM < BALL_MM), "its middle": (tumour, RADII_MM < 0.6 * BALL_MM)}
    return {name: float(dose[where].sum() / water[where].sum()) for name, (dose, where) in places.items()}


def oblique_fields(engine: Engine, model: BeamModel) -> dict[str, float]:
    """Likewise in the tumour, and in the lung round it."""
    fields = [field(model, 34, *angles) for angles in OBLIQUE]
    water, tumour = (engine(each, fields) for each in (phantom(False), phantom(True, True)))
    places = {"tumour": RADII_MM < BALL_MM, "its margin of 5 mm": np.abs(RADII_MM - BALL_MM - 2.5) < 2.5}
    return {name: float(tumour[where].sum() / water[where].sum()) for name, where in places.items()}


def computed(density: Density, apertures: Sequence[Aperture]) -> Floats:
    return CollapsedCone(density, GRID, np.arange(GRID.size)).dose(apertures).reshape(GRID.shape_zyx)


CASES: dict[str, Callable[[Engine, BeamModel], dict[str, float]]] = {
    **{f"{mm} mm field": partial(single_field, side_mm=mm) for mm in SIDES_MM},
    "four oblique fields": oblique_fields,
}
