"""The final dose: the energy that all beams release is spread along fixed directions, scaled by density.

Each component of the kernel falls as `exp(-r / range) / r**2` (Ahnesjö 1989), and depends on the angle to
the ray as a polynomial of the second degree. So any number of rays add up to nine moments in each voxel,
the kernel tilts with them, and each direction is swept once. The sweep takes diamond differences, which
keep the energy and the kernel's width on any grid, uneven ones too.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import islice, product

import numpy as np

from rtplugin.dose_engine.depth import AIR, Density
from rtplugin.dose_engine.fluence import ANGLE_STEP_DEG, Aperture, by_direction, summed
from rtplugin.dose_engine.release import Rays, Tables, release, traced, wide_maps
from rtplugin.machine.beam import BeamModel, Component
from rtplugin_converters.geometry import Floats, Grid, Integers, voxel_edges_mm
from rtplugin_converters.memory import require_memory
from rtplugin_solver.linalg.compiled import kernel
from rtplugin_solver.linalg.lanes import LANES
from rtplugin_solver.linalg.vectors import load, repeated, store, total

DIVISIONS = 4  # of an octant's side, which gives one direction for each of `LANES`, and 128 in all
MOST_IN_SECTOR = 7  # directions of an arc, which share the kernel's tilt and the head scatter
NEIGHBOUR_COSINE = np.cos(np.radians(1.1 * ANGLE_STEP_DEG))
MOMENTS = 9
PAIRS = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])
OCTANTS = list(product((1, -1), repeat=3))
BLOCK_POINTS = 16_384


@dataclass(frozen=True, eq=False)
class CollapsedCone:
    density: Density
    grid: Grid
    dosed: Integers  # the voxels whose dose is wanted
    threads: int = 1

    def dose(self, apertures: Sequence[Aperture]) -> Floats:
        """Gy in each voxel of the grid."""
        dose_gy = np.zeros(self.grid.size)
        with ThreadPoolExecutor(self.threads) as pool:
            for model in {id(each.model): each.model for each in apertures}.values():
                own = [each for each in apertures if each.model is model and each.mu_vu.any()]
                dose_gy[self._voxels] += self._of_one_beam(model, own, pool)
        wanted_gy = np.zeros(self.grid.size)
        wanted_gy[self.dosed] = dose_gy[self.dosed].clip(min=0)
        return wanted_gy

    def _of_one_beam(
        self, model: BeamModel, apertures: Sequence[Aperture], pool: ThreadPoolExecutor
    ) -> Floats:
        tables, points = Tables.of(model), self._points_mm
        spreading = [each for each in model.components if each.range_mm]
        needed = 4.0 * len(points) * (MOMENTS * len(spreading) + len(OCTANTS) + 8)
        require_memory(needed, "The final dose", "Raise `grid_mm`.")
        dose_gy, moments = np.zeros(len(points)), np.zeros((len(spreading), len(points), MOMENTS), np.float32)
        blocks = [slice(first, first + BLOCK_POINTS) for first in range(0, len(points), BLOCK_POINTS)]

        def add(sectors: list[list[Rays]], block: slice) -> None:
            for fans in sectors:
                released = np.zeros((len(points[block]), 1 + len(spreading)), np.float32)
                for fan in fans:
                    release(released, points[block], fan, tables, model.source_sigma_mm > 0)
                dose_gy[block] += released[:, 0]
                source_mm = np.mean([fan.frame[3] for fan in fans], axis=0)
                _add_moments(moments, block.start, released, points[block] - source_mm)

        sectors = _sectors(by_direction(apertures))
        while fans := list(
            pool.map(self._fans, islice(sectors, self.threads))
        ):  # all would not fit in memory
            list(pool.map(partial(add, fans), blocks))
        for component, own in zip(spreading, moments, strict=True):
            dose_gy += sum(pool.map(partial(self.swept, component, own), OCTANTS))
        return dose_gy

    def _fans(self, directions: Sequence[list[Aperture]]) -> list[Rays]:
        """Of one sector. Head scatter is so smooth that the middle direction can carry that of all."""
        sector = [*map(summed, directions)]
        wide: list[Floats | None] = [None] * len(sector)
        wide[len(sector) // 2] = np.sum([*map(wide_maps, sector)], axis=0)
        place = self.density, self._corners_mm, self._step_mm
        return [traced(each, own, *place, len(sector) > 1) for each, own in zip(sector, wide, strict=True)]

    def swept(self, component: Component, moments: Floats, signs: tuple[int, ...]) -> Floats:
        """The dose from one octant. The moments are of the rays' directions: each axis, then `PAIRS`."""
        cosines, weights = octant()
        ways = cosines * signs
        pairs = 7.5 * component.legendre * ways[:, PAIRS[:, 0]] * ways[:, PAIRS[:, 1]] * (1, 1, 1, 2, 2, 2)
        pairs[:, :3] += 1 - 2.5 * component.legendre
        # By row: the source of each direction for each moment, then its cosines, then its weight.
        table = np.vstack([3 * component.cosine * ways.T, pairs.T, cosines.T, weights]).astype(
            np.float32, order="C"
        )
        rates = (2 * component.range_mm / np.diff(voxel_edges_mm(axis)) for axis in self.grid.axes_xyz)
        return _sweep(
            self._density_zyx,
            self._numbers_zyx,
            moments,
            table,
            *(r.astype(np.float32) for r in rates),
            np.array(signs),
        )

    @cached_property
    def _density_zyx(self) -> Floats:
        return self.density.on(self.grid)

    @cached_property
    def _voxels(self) -> Integers:
        """Those that release energy, or get dose."""
        is_used = self._density_zyx.ravel() > AIR / 2
        is_used[self.dosed] = True
        return np.flatnonzero(is_used)

    @cached_property
    def _numbers_zyx(self) -> Integers:
        numbers = np.full(self.grid.size, -1, np.int32)
        numbers[self._voxels] = np.arange(len(self._voxels))
        return numbers.reshape(self.grid.shape_zyx)

    @cached_property
    def _points_mm(self) -> Floats:
        z, y, x = np.unravel_index(self._voxels, self.grid.shape_zyx)
        return np.column_stack([self.grid.x_mm[x], self.grid.y_mm[y], self.grid.z_mm[z]]).astype(np.float32)

    @cached_property
    def _corners_mm(self) -> Floats:
        return np.array(list(product(*(axis[[0, -1]] for axis in self.grid.axes_xyz))))

    @cached_property
    def _step_mm(self) -> float:
        return float(max(np.diff(voxel_edges_mm(axis)).min() for axis in self.grid.axes_xyz))


def _sectors(directions: Sequence[list[Aperture]]) -> Iterator[list[list[Aperture]]]:
    """Runs of an arc's directions. Any other direction is a sector of its own."""
    sector: list[list[Aperture]] = []
    for own in directions:
        view, last = own[0].view, (sector or [own])[-1][0].view
        is_next = (view.axes * last.axes).sum(axis=1).min() > NEIGHBOUR_COSINE
        if len(sector) == MOST_IN_SECTOR or not (is_next and view.isocentre_mm == last.isocentre_mm):
            yield sector
            sector = []
        sector.append(own)
    if sector:
        yield sector


@cache
def octant() -> tuple[Floats, Floats]:
    """The middles of equal triangles on a face of an octahedron, and each one's share of the sphere."""
    cells = [(i, j) for i in range(DIVISIONS) for j in range(DIVISIONS - i)]
    upright = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in cells]
    inverted = [[(i + 1, j), (i, j + 1), (i + 1, j + 1)] for i, j in cells if i + j < DIVISIONS - 1]
    corners = np.array(upright + inverted, float)
    corners = np.dstack([corners, DIVISIONS - corners.sum(axis=2)])
    a, b, c = (corners / np.linalg.norm(corners, axis=2, keepdims=True)).swapaxes(0, 1)
    solid_angles = 2 * np.arctan2(
        np.abs((a * np.cross(b, c)).sum(axis=1)), 1 + (a * b + b * c + c * a).sum(axis=1)
    )
    return (a + b + c) / np.linalg.norm(a + b + c, axis=1, keepdims=True), solid_angles / (4 * np.pi)


@kernel
def _add_moments(moments: Floats, first: int, released: Floats, rays: Floats) -> None:
    for n in range(len(rays)):
        length = np.sqrt(rays[n, 0] * rays[n, 0] + rays[n, 1] * rays[n, 1] + rays[n, 2] * rays[n, 2])
        x, y, z = rays[n, 0] / length, rays[n, 1] / length, rays[n, 2] / length
        basis = (x, y, z, x * x, y * y, z * z, x * y, x * z, y * z)
        for part in range(len(moments)):
            for moment in range(MOMENTS):
                moments[part, first + n, moment] += released[n, 1 + part] * basis[moment]


@kernel
def _sweep(
    density: Floats,
    numbers: Integers,
    moments: Floats,
    table: Floats,
    x_rates: Floats,
    y_rates: Floats,
    z_rates: Floats,
    signs: Integers,
) -> Floats:
    """The dose from one octant's directions. A rate is twice the range over the width of a voxel."""
    slices, rows, columns = density.shape
    dose, zero = np.zeros(len(moments), np.float32), repeated(0)
    from_z, from_y = np.zeros((rows * columns, LANES), np.float32), np.zeros((columns, LANES), np.float32)
    for z in range(slices):
        k = z if signs[2] > 0 else slices - 1 - z
        c, from_y[:] = repeated(z_rates[k]) * load(table, MOMENTS + 2), 0
        for y in range(rows):
            j = y if signs[1] > 0 else rows - 1 - y
            b, by_x = repeated(y_rates[j]) * load(table, MOMENTS + 1), zero
            for x in range(columns):
                i = x if signs[0] > 0 else columns - 1 - x
                number, mass, source = (
                    numbers[k, j, np.uint64(i)],
                    repeated(density[k, j, np.uint64(i)]),
                    zero,
                )
                if number >= 0:
                    for moment in range(MOMENTS):
                        source = source + repeated(moments[number, moment]) * load(table, moment)
                a = repeated(x_rates[np.uint64(i)]) * load(table, MOMENTS)
                by_y, by_z, share = (
                    load(from_y, i),
                    load(from_z, j * columns + i),
                    repeated(1) / (mass + a + b + c),
                )
                mean = (mass * source + b * by_y + c * by_z) * share + a * share * by_x
                by_x = mean + mean - by_x
                store(from_y, i, mean + mean - by_y)
                store(from_z, j * columns + i, mean + mean - by_z)
                if number >= 0:
                    dose[number] = total(mean * load(table, MOMENTS + 3))
    return dose
