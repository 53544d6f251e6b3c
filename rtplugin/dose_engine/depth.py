"""Radiological depth: the thickness of water that would attenuate as the tissue on the way does."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from rtplugin_converters.geometry import Floats, Grid, Volume, voxel_edges_mm
from rtplugin_solver.linalg.compiled import helper, kernel

AIR = 0.05  # a density
ELECTRON_MM = 4.0
CELL_MM = 2.0  # finer CT voxels are averaged up to this, which keeps the mass along each axis


@dataclass(frozen=True, eq=False)
class Density:
    """Electron density relative to water, in box-shaped cells. There is nothing outside them."""

    edges_xyz: tuple[Floats, ...]
    values_zyx: Floats

    def at(self, points_mm: Floats) -> Floats:
        """In the nearest cell."""
        x, y, z = (np.searchsorted(e[1:-1], c) for e, c in zip(self.edges_xyz, points_mm.T, strict=True))
        return self.values_zyx[z, y, x]

    def trace(self, source_mm: Floats, points_mm: Floats) -> Floats:
        """The depth of each point in mm."""
        return self.along(source_mm, points_mm, np.ones(1))[:, 0]

    def along(self, source_mm: Floats, points_mm: Floats, places: Floats) -> Floats:
        """The depth by (ray, place). Places are rising shares of the way from the source to the point."""
        return _trace(*self.cropped, source_mm, np.ascontiguousarray(points_mm, float), places)

    def on(self, grid: Grid) -> Floats:
        """The mean in each voxel."""
        x, y, z = (
            overlaps(voxel_edges_mm(axis), own).astype(np.float32)
            for axis, own in zip(grid.axes_xyz, self.edges_xyz, strict=True)
        )
        return np.tensordot(z, y @ (self.values_zyx @ x.T), 1)

    @cached_property
    def smoothed(self) -> "Density":
        """What electrons meet round each cell. The air outside does not count, as depth accounts for it."""
        edges, values = self.cropped
        is_within = np.array([ndimage.binary_fill_holes(plane) for plane in values > AIR])
        sigmas = [ELECTRON_MM / np.diff(each).mean() for each in edges[::-1]]
        return Density(edges, ndimage.gaussian_filter(np.where(is_within, values, 1), sigmas, truncate=2))

    @cached_property
    def cropped(self) -> tuple[tuple[Floats, ...], Floats]:
        """The box round all matter, and one layer of air. Noise in the air beyond would only cost time."""
        is_matter = self.values_zyx > AIR
        filled = [np.flatnonzero(is_matter.any(axis=others)) for others in [(0, 1), (0, 2), (1, 2)]]
        x, y, z = spans = [slice(max(each[0] - 1, 0), each[-1] + 2) for each in filled]
        edges = tuple(e[span.start : span.stop + 1] for e, span in zip(self.edges_xyz, spans, strict=True))
        return edges, np.ascontiguousarray(self.values_zyx[z, y, x])


def overlaps(edges: Floats, other_edges: Floats) -> Floats:
    """The share of each cell that lies in each of the others."""
    return np.diff(other_edges.clip(edges[:-1, None], edges[1:, None])) / np.diff(edges)[:, None]


def density_of(ct: Volume, table: Sequence[tuple[float, float]]) -> Density:
    """`table` pairs rising Hounsfield units with densities. Beyond its ends, the end values hold."""
    return averaged(ct.grid, (np.interp(plane, *np.array(table).T) for plane in ct.values_zyx))


def averaged(grid: Grid, planes_yx: Iterable[Floats]) -> Density:
    """From the density in each voxel of the grid, a plane at a time."""
    (x_edges, x_mean), (y_edges, y_mean), (z_edges, z_mean) = map(_merged, grid.axes_xyz)
    planes = [y_mean @ plane @ x_mean.T for plane in planes_yx]
    values = (z_mean @ np.reshape(planes, (len(planes), -1))).astype(np.float32)
    return Density((x_edges, y_edges, z_edges), values.reshape(-1, *planes[0].shape))


def _merged(centres_mm: Floats) -> tuple[Floats, sparse.csr_array]:
    """The edges of groups of voxels, and the matrix that averages over each."""
    edges_mm = voxel_edges_mm(centres_mm.astype(float))
    widths_mm = np.diff(edges_mm)
    size = max(int(CELL_MM / widths_mm.mean() + 1e-6), 1)
    groups = np.arange(len(widths_mm)) // size
    shares = (groups == np.arange(groups[-1] + 1)[:, None]) * widths_mm
    return np.append(edges_mm[:-1:size], edges_mm[-1]), sparse.csr_array(
        shares / shares.sum(axis=1, keepdims=True)
    )


@kernel
def _trace(
    edges: tuple[Floats, ...], density: Floats, source: Floats, points: Floats, places: Floats
) -> Floats:
    """Walk from cell to cell (Siddon 1985)."""
    depths = np.zeros((len(points), len(places)), np.float32)
    xs, ys, zs = edges[0] - source[0], edges[1] - source[1], edges[2] - source[2]
    for number in range(len(points)):
        dx, dy, dz = (
            points[number, 0] - source[0],
            points[number, 1] - source[1],
            points[number, 2] - source[2],
        )
        per_x, per_y, per_z = 1 / (dx or 1e-9), 1 / (dy or 1e-9), 1 / (dz or 1e-9)
        at, end = _within(zs, per_z, *_within(ys, per_y, *_within(xs, per_x, 0.0, places[-1])))
        if at >= end:
            continue
        x, step_x, next_x = _entered(xs, per_x, at)
        y, step_y, next_y = _entered(ys, per_y, at)
        z, step_z, next_z = _entered(zs, per_z, at)
        total, length, place = 0.0, np.sqrt(dx**2 + dy**2 + dz**2), int(np.searchsorted(places, at))
        while True:
            leaves, here = min(next_x, next_y, next_z, end), length * density[z, y, x]
            while place < len(places) and places[place] <= leaves:
                depths[number, place] = total + (places[place] - at) * here
                place += 1
            total, at = total + (leaves - at) * here, leaves
            if leaves >= end:  # so the outermost edges are never passed
                break
            if leaves == next_x:
                x += step_x
                next_x = xs[x + (step_x > 0)] * per_x
            elif leaves == next_y:
                y += step_y
                next_y = ys[y + (step_y > 0)] * per_y
            else:
                z += step_z
                next_z = zs[z + (step_z > 0)] * per_z
        depths[number, place:] = total
    return depths


@helper
def _within(edges: Floats, per_mm: float, start: float, end: float) -> tuple[float, float]:
    """The part of a ray between the outermost edges of one axis, less a trifle against rounding."""
    first, last = edges[0] * per_mm, edges[-1] * per_mm
    return max(start, min(first, last)), min(end, max(first, last) - 1e-12)


@helper
def _entered(edges: Floats, per_mm: float, at: float) -> tuple[int, int, float]:
    """Along one axis: the ray's cell at that place, its direction, and where it leaves the cell."""
    cell = int(np.searchsorted(edges[1:-1], at / per_mm))
    return cell, 1 if per_mm > 0 else -1, edges[cell + (per_mm > 0)] * per_mm
