"""What attenuates: the CT, water in the body beyond it, and the structures that have a density."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from rtplugin.dose_engine.depth import AIR, CELL_MM, Density, averaged, density_of
from rtplugin.dose_engine.overrides import is_bolus, overrides
from rtplugin.dose_engine.scan import Scan
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import BeamSetup
from rtplugin.structures.body import Flags
from rtplugin.structures.derived import bodies
from rtplugin.structures.matching import Derived
from rtplugin.structures.shapes import bounds_mm, inside
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import (
    SAME_POSITION_MM,
    Contours,
    Floats,
    Grid,
    Mask,
    Shape,
    voxel_edges_mm,
)
from rtplugin_converters.memory import require_memory
from rtplugin_converters.part import named_inputs
from rtplugin_converters.sampling.coverage import plane_shares
from rtplugin_converters.sampling.slabs import as_contours, difference

MOST_UNKNOWN = 0.02  # the share of a body that may have no density, where there is no CT
BYTES_PER_VOXEL = 16


class Filling(NamedTuple):
    shape: Contours
    density: float | None  # None leaves the CT's, and makes water of what that does not show


@dataclass(frozen=True, eq=False)
class Matter:
    density: Density
    scan: Scan | None
    bodies: Sequence[Shape]  # the contoured ones
    dense: Sequence[Shape]  # those with a density of their own
    notes: list[str]


def matter_of(case: Case, protocol: Protocol, setup: BeamSetup) -> Matter:
    """`case` holds the derived structures. Where those with a density overlap, the smaller wins."""
    solids = [structure for structure in case.structures if structure.shape.volume_cc > 0]
    notes, inputs, table = list[str](), named_inputs(case), np.array(setup.density).T
    outlines = bodies(solids, protocol)
    drawn = [each.shape for each in outlines if not isinstance(each, Derived)]
    # An export of structures alone has an image of air.
    is_shown = case.ct and np.interp(case.ct.values_zyx.max(), *table) > AIR
    scan = Scan(case.ct, partial(is_inside, drawn)) if case.ct and is_shown else None
    densities = overrides(case, protocol, scan is not None, notes)
    boluses = [each for each in solids if is_bolus(each) and each not in densities]
    notes += [
        f'The bolus "{each.name}" has no density, so it attenuates only as far as a CT shows it. Give it a '
        "`density` in the protocol."
        for each in boluses
    ]
    fillings = [Filling(as_contours(each.shape), density) for each, density in densities.items()]
    dense = [each.shape for each in densities]
    if scan is None and (fillings or not case.ct):
        _require_filled(outlines, fillings, inputs)
        notes.append("There is no CT, so all else is air.")
        density = _painted(_box_round(solids, [*densities]), None, table, _disjoint(fillings))
    elif scan:
        _require_hounsfield(scan, table, inputs)
        beyond = [shape for shape in drawn if _reaches_unscanned(shape, scan)]
        if beyond:
            notes.append("The body reaches beyond what the CT shows, and counts as water there.")
        kept = [each.shape for each in outlines] if setup.air_outside_body else beyond
        fillings += [Filling(_without_holes(shape), None) for shape in kept]
        fillings += [Filling(as_contours(each.shape), None) for each in boluses if setup.air_outside_body]
        grid = _extended(scan.ct.grid, dense + beyond)
        density = _painted(grid, scan, table, _disjoint(fillings), setup.air_outside_body)
    if not ((scan or fillings) and (density.values_zyx > AIR).any()):
        raise InputError(
            f"The {'CT' if case.ct else 'patient'} in {inputs} holds only air. Check that it is in "
            f"Hounsfield units, and `density` in {protocol.source}."
        )
    return Matter(density, scan, drawn, dense, notes)


def is_inside(shapes: Sequence[Shape], points_mm: Floats) -> Flags:
    """Whether each point lies in any of them."""
    return np.any([np.zeros(len(points_mm), bool), *(inside(shape, points_mm) for shape in shapes)], axis=0)


def filled(mask: Mask) -> Flags:
    flags_zyx = np.zeros(mask.grid.shape_zyx, bool)
    flags_zyx.ravel()[mask.voxels] = True
    return flags_zyx


def centres_mm(grid: Grid, flags_zyx: Flags) -> Floats:
    z, y, x = np.nonzero(flags_zyx)
    return np.column_stack([grid.x_mm[x], grid.y_mm[y], grid.z_mm[z]])


def _require_hounsfield(scan: Scan, table: Floats, inputs: str) -> None:
    if fault := scan.fault(table):
        raise InputError(
            f"The values of the CT in {inputs} are not Hounsfield units: {fault}. Rescale it so that air is "
            "-1000 and water 0, or give a `density` table under [beams] for its own numbers."
        )


def _reaches_unscanned(shape: Shape, scan: Scan) -> bool:
    """By more than the rounding of an outline."""
    grid = scan.coarse.grid
    ends_mm = np.array([voxel_edges_mm(axis)[[0, -1]] for axis in scan.ct.grid.axes_xyz])
    if (np.abs(bounds_mm(shape).T - bounds_mm(shape).T.clip(ends_mm[:, :1], ends_mm[:, 1:])) > CELL_MM).any():
        return True
    is_unscanned = scan.unscanned(scan.coarse)
    is_near = is_unscanned & ~ndimage.minimum_filter(is_unscanned, 5)
    return bool(is_inside([shape], centres_mm(grid, is_near)).any())


def _require_filled(outlines: Sequence[Structure], fillings: Sequence[Filling], inputs: str) -> None:
    for body in outlines:
        rest = reduce(difference, (each.shape for each in fillings), as_contours(body.shape))
        if rest.volume_cc > MOST_UNKNOWN * body.shape.volume_cc:
            raise _no_ct(inputs, body.name)
    if not fillings:
        raise _no_ct(inputs)


def _no_ct(inputs: str, body: str = "Body") -> InputError:
    return InputError(
        f"There is no CT in {inputs}, so [beams] does not know what the patient is made of. Add its folder, "
        f'or give the whole body a bulk density: density = 1 under [structures."{body}"].'
    )


def _without_holes(shape: Shape) -> Contours:
    """An outline found by a threshold can leave out the lungs, which are inside the body all the same."""

    def solid(area: shapely.Geometry) -> shapely.Geometry:
        rings = shapely.get_exterior_ring(shapely.get_parts(shapely.get_parts(area)))
        return shapely.union_all(shapely.polygons(rings))

    return Contours(tuple(replace(slab, area=solid(slab.area)) for slab in as_contours(shape).slabs))


def _disjoint(fillings: Sequence[Filling]) -> list[Filling]:
    """Each without those before it."""
    return [
        Filling(reduce(difference, (other.shape for other in fillings[:index]), shape), density)
        for index, (shape, density) in enumerate(fillings)
    ]


def _box_round(solids: Sequence[Structure], dense: Sequence[Structure]) -> Grid:
    """With air on every side but the ends, where the patient may go on beyond the contours."""
    reach_mm, dense_mm = (np.hstack([bounds_mm(each.shape).T for each in some]) for some in (solids, dense))
    counts = np.maximum(np.ceil(np.ptp(dense_mm, axis=1) / CELL_MM - 1e-6), 2)
    steps_mm = np.ptp(dense_mm, axis=1) / counts
    axes = zip(dense_mm.min(axis=1), steps_mm, counts, strict=True)
    x, y, z = (low + step * (np.arange(count) + 0.5) for low, step, count in axes)
    wide_mm = np.hstack([reach_mm - CELL_MM, reach_mm + CELL_MM])
    return Grid(_continued(x, wide_mm[0]), _continued(y, wide_mm[1]), z)


def _extended(grid: Grid, shapes: Sequence[Shape]) -> Grid:
    """A bolus or a couch may lie beyond the scan."""
    if not shapes:
        return grid
    return Grid(*map(_continued, grid.axes_xyz, np.hstack([bounds_mm(shape).T for shape in shapes])))


def _continued(axis_mm: Floats, positions_mm: Floats) -> Floats:
    """At the step of each end, until it holds the positions with a voxel to spare."""
    edges_mm = voxel_edges_mm(axis_mm)

    def beyond(excess_mm: float, step_mm: float) -> Floats:
        return step_mm * np.arange(1, np.ceil(excess_mm / step_mm) + 2 if excess_mm > SAME_POSITION_MM else 1)

    before = beyond(edges_mm[0] - positions_mm.min(), edges_mm[1] - edges_mm[0])
    after = beyond(positions_mm.max() - edges_mm[-1], edges_mm[-1] - edges_mm[-2])
    return np.concatenate([axis_mm[0] - before[::-1], axis_mm, axis_mm[-1] + after])


def _painted(
    grid: Grid, scan: Scan | None, table: Floats, fillings: Sequence[Filling], air_outside: bool = False
) -> Density:
    """A voxel is shared by volume among the fillings, which are disjoint, and the CT, which has the rest."""
    cells = math.prod(min(len(axis), 2 * float(np.ptp(axis)) / CELL_MM + 1) for axis in grid.axes_xyz)
    require_memory(BYTES_PER_VOXEL * cells, "The densities", "Check the extent of the structures.")

    def planes() -> Iterator[Floats]:
        shares = [plane_shares(each.shape, grid) for each in fillings]
        for scanned in _scanned(grid, scan, table):
            rest = np.zeros_like(scanned) if air_outside else np.nan_to_num(scanned)
            plane = rest.copy()
            for (_, density), own in zip(fillings, shares, strict=True):
                for window, share in next(own):
                    within = np.nan_to_num(scanned[window], nan=1.0) if density is None else density
                    plane[window] += share * (within - rest[window])
            yield plane.clip(min=0)

    if scan and not (fillings or air_outside):
        return density_of(scan.ct, table.T.tolist())
    return averaged(grid, planes())


def _scanned(grid: Grid, scan: Scan | None, table: Floats) -> Iterator[Floats]:
    """The CT's densities on each plane of a grid that continues its own, with NaN where it shows nothing."""
    own = scan.ct.grid if scan else grid
    x, y, z = (np.searchsorted(ours, its[0]) for ours, its in zip(grid.axes_xyz, own.axes_xyz, strict=True))
    slices, rows, columns = own.shape_zyx
    for index in range(-z, len(grid.z_mm) - z):
        plane = np.full(grid.shape_zyx[1:], np.nan)
        if scan and 0 <= index < slices:
            is_unscanned = scan.unscanned(scan.ct, slice(index, index + 1))[0]
            densities = np.interp(scan.ct.values_zyx[index], *table)
            plane[y : y + rows, x : x + columns] = np.where(is_unscanned, np.nan, densities)
        yield plane
