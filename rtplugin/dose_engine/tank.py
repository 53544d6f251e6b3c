"""Open fields in a tank of water, or in slabs, by the engine that computes patients."""

from collections.abc import Sequence

import numpy as np

from rtplugin.dose_engine.collapsed_cone import CollapsedCone
from rtplugin.dose_engine.depth import Density, overlaps
from rtplugin.dose_engine.fluence import Aperture
from rtplugin.dose_engine.view import BeamView
from rtplugin.machine.beam import BeamModel
from rtplugin_converters.geometry import Floats, Grid, Volume
from rtplugin_converters.treatment import SOURCE_AXIS_MM

HALF_WIDTH_MM, DEEPEST_MM = 320.0, 420.0
FINE_MM, WIDEST_MM, GROWTH = 1.5, 12.0, 0.12  # steps grow by this share of their distance from an edge


def open_field(
    model: BeamModel,
    jaws_mm: Sequence[float],
    ssd_mm: float,
    threads: int = 1,
    deepest_mm: float = DEEPEST_MM,
) -> Volume:
    """Gy for each MU, within the jaws X1, X2, Y1 and Y2.

    The grid's x and z run along the collimator's X and Y, and its y is the depth.
    """
    near, far = ssd_mm / SOURCE_AXIS_MM, (ssd_mm + deepest_mm) / SOURCE_AXIS_MM
    x_mm, z_mm = (
        _graded(-HALF_WIDTH_MM, HALF_WIDTH_MM, [sorted((near * mm, far * mm)) for mm in pair], FINE_MM * each)
        for pair, each in ((jaws_mm[:2], 1), (jaws_mm[2:], 1))
    )
    grid = Grid(x_mm, _graded(0, deepest_mm, [(0, 6 + 3 * model.energy_mv)], FINE_MM, 0.04), z_mm)
    sides_mm = np.array([-2 * HALF_WIDTH_MM, 2 * HALF_WIDTH_MM])
    water = Density((sides_mm, np.array([0, 2 * deepest_mm]), sides_mm), np.ones((1, 1, 1), np.float32))
    cone = CollapsedCone(water, grid, np.arange(grid.size), threads)
    dose_gy = cone.dose([rectangle(model, jaws_mm, BeamView((0, SOURCE_AXIS_MM - ssd_mm, 0), 0))])
    return Volume(grid, dose_gy.reshape(grid.shape_zyx))


def rectangle(model: BeamModel, jaws_mm: Sequence[float], view: BeamView) -> Aperture:
    """One MU."""
    pairs_mm = np.reshape(jaws_mm, (2, 2)).astype(float)
    across, along = (np.arange(np.floor(low), np.ceil(high) + 0.5) for low, high in pairs_mm)
    mu_vu = overlaps(along, pairs_mm[1]) @ overlaps(across, pairs_mm[0]).T
    return Aperture(
        view, model, np.array([across[0], along[0]]), model.jaw_factor(*np.diff(pairs_mm)[:, 0]) * mu_vu
    )


def _graded(
    low_mm: float, high_mm: float, spans_mm: Sequence[Sequence[float]], fine_mm: float, growth: float = GROWTH
) -> Floats:
    """Centres that are `fine_mm` apart within the spans."""
    places_mm = np.arange(low_mm, high_mm, 0.25)
    away_mm = np.min([np.abs(places_mm - places_mm.clip(span[0], span[1])) for span in spans_mm], axis=0)
    counts = np.append(0, (0.25 / np.minimum(fine_mm + growth * away_mm, WIDEST_MM)).cumsum())
    cells = round(counts[-1])
    return np.interp((np.arange(cells) + 0.5) * counts[-1] / cells, counts, np.append(places_mm, high_mm))
