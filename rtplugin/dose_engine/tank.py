"""Open fields in a tank of water, by the engine that computes patients."""

from collections.abc import Sequence

import numpy as np

from rtplugin.dose_engine.collapsed_cone import CollapsedCone
from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.fluence import Aperture
from rtplugin.dose_engine.view import BeamView
from rtplugin.machine.beam import BeamModel
from rtplugin_converters.geometry import Floats, Grid, Volume
from rtplugin_converters.treatment import SOURCE_AXIS_MM

HALF_WIDTH_MM, DEEPEST_MM = 320.0, 420.0
FINE_MM, WIDEST_MM = 1.5, 16.0
GROWTH, DEPTH_GROWTH = 0.2, 0.05  # steps grow by this share of their distance from a fine part
STEPS_ACROSS = 30  # the field's side over the step, at an edge that need not be sharp


def open_field(
    model: BeamModel,
    jaws_mm: Sequence[float],
    ssd_mm: float,
    threads: int = 1,
    deepest_mm: float = DEEPEST_MM,
    sharp: Sequence[bool] = (True, True, True, True),
) -> Volume:
    """Gy for each MU, within the jaws X1, X2, Y1 and Y2. The penumbra is true only at those that are `sharp`.

    The grid's x and z run along the collimator's X and Y, and its y is the depth.
    """
    near, far = ssd_mm / SOURCE_AXIS_MM, (ssd_mm + deepest_mm) / SOURCE_AXIS_MM
    sides_mm = np.repeat(np.diff(jaws_mm)[::2], 2)
    steps_mm = np.where(sharp, FINE_MM, np.maximum(sides_mm / STEPS_ACROSS, FINE_MM))
    edges = [(*sorted((near * mm, far * mm)), step) for mm, step in zip(jaws_mm, steps_mm, strict=True)]
    x_mm, z_mm = (
        _graded(-HALF_WIDTH_MM, HALF_WIDTH_MM, [(0, 0, FINE_MM), *pair], GROWTH)
        for pair in (edges[:2], edges[2:])
    )
    grid = Grid(x_mm, _graded(0, deepest_mm, [(0, 6 + 2 * model.energy_mv, FINE_MM)], DEPTH_GROWTH), z_mm)
    walls_mm = np.array([-2 * HALF_WIDTH_MM, 2 * HALF_WIDTH_MM])
    water = Density((walls_mm, np.array([0, 2 * deepest_mm]), walls_mm), np.ones((1, 1, 1), np.float32))
    # A wide voxel's centre stands for all of it only if the edge is as wide.
    ramps_mm = np.where(steps_mm > FINE_MM, 1.5 * steps_mm, 1).tolist()
    aperture = rectangle(model, jaws_mm, BeamView((0, SOURCE_AXIS_MM - ssd_mm, 0), 0), ramps_mm)
    dose_gy = CollapsedCone(water, grid, np.arange(grid.size), threads).dose([aperture])
    return Volume(grid, dose_gy.reshape(grid.shape_zyx))


def rectangle(
    model: BeamModel, jaws_mm: Sequence[float], view: BeamView, ramps_mm: Sequence[float] = (1, 1, 1, 1)
) -> Aperture:
    """One MU. Each edge rises over a ramp, and one that is a pixel wide is sharp."""
    pairs_mm, corner_mm, shares = np.reshape(jaws_mm, (2, 2)), [], []
    for (low, high), (rise, fall) in zip(pairs_mm, np.reshape(ramps_mm, (2, 2)), strict=True):
        centres_mm = np.arange(np.floor(low - rise / 2 + 0.5), np.ceil(high + fall / 2 - 0.5)) + 0.5
        past_low, past_high = (centres_mm - low) / rise + 0.5, (centres_mm - high) / fall + 0.5
        shares.append(past_low.clip(0, 1) - past_high.clip(0, 1))
        corner_mm.append(centres_mm[0] - 0.5)
    factor = model.jaw_factor(*np.diff(pairs_mm)[:, 0])
    return Aperture(view, model, np.array(corner_mm), factor * np.outer(shares[1], shares[0]))


def _graded(low_mm: float, high_mm: float, spans: Sequence[Sequence[float]], growth: float) -> Floats:
    """Centres of voxels. A span is its two ends, and the step between them."""
    places_mm = np.arange(low_mm, high_mm, 0.25)
    steps_mm = [
        step + growth * np.abs(places_mm - places_mm.clip(first, last)) for first, last, step in spans
    ]
    counts = np.append(0, (0.25 / np.min(steps_mm, axis=0).clip(max=WIDEST_MM)).cumsum())
    cells = round(counts[-1])
    return np.interp((np.arange(cells) + 0.5) * counts[-1] / cells, counts, np.append(places_mm, high_mm))
