"""Squares in the isocentre plane, and the share of each in the dose of a point.

Fine squares are the beamlets. Scatter is smooth, so it is computed only at the centres of coarse squares, the
nodes, and interpolated between them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from rtplugin_converters.geometry import Floats, Integers
from rtplugin_solver.linalg.compiled import helper, kernel

CLOSED = -1
STEPS = 1536  # in the table of a profile
SCATTER_SIGMAS = 4  # the reach of scatter from a node


@dataclass(frozen=True, eq=False)
class Profile:
    """How something spreads along u, and likewise along v. All of it falls within reach."""

    reach_mm: float
    cumulative: Floats  # from 0 to 1, in even steps across the reach on both sides


def gaussian(sigma_mm: float, reach_mm: float) -> Profile:
    """Scaled up by what its tails held, so that no dose is lost."""
    below = special.ndtr(np.linspace(-reach_mm, reach_mm, STEPS + 1) / sigma_mm)
    return Profile(reach_mm, (below - below[0]) / (below[-1] - below[0]))


def b_spline(width_mm: float) -> Profile:
    """The shares of a triangle in squares of this width are the weights of a quadratic B-spline."""
    places = np.linspace(-1, 1, STEPS + 1)
    return Profile(width_mm, 0.5 + places - places * np.abs(places) / 2)


@dataclass(frozen=True, eq=False)
class Lattice:
    width_mm: float
    corner_mm: Floats  # the lowest u and v
    is_open_vu: NDArray[np.bool_]  # the open squares are numbered along u, then v

    def __len__(self) -> int:
        return int(np.count_nonzero(self.is_open_vu))

    @property
    def positions_mm(self) -> Floats:
        return self.corner_mm + self.width_mm * (np.argwhere(self.is_open_vu)[:, ::-1] + 0.5)

    def near(self, points_uv: Floats, reach_mm: float) -> "Lattice":
        """With only those squares open that some point reaches."""
        is_near = np.zeros_like(self.is_open_vu)
        _open(is_near, self._in_squares(points_uv), reach_mm / self.width_mm)
        return Lattice(self.width_mm, self.corner_mm, is_near & self.is_open_vu)

    def count(self, points_uv: Floats, profile: Profile) -> Integers:
        """The open squares that each point reaches."""
        before_vu = np.pad(self.is_open_vu.cumsum(axis=0).cumsum(axis=1), (1, 0))
        return _count(before_vu, self._in_squares(points_uv), profile.reach_mm / self.width_mm)

    def write(
        self, points_uv: Floats, profile: Profile, strengths: Floats, rows: "Rows", first_column: int = 0
    ) -> None:
        """Append to each point's row its strength times the share of each open square that it reaches."""
        numbers = self.is_open_vu.cumsum().reshape(self.is_open_vu.shape) - 1
        _write(
            np.where(self.is_open_vu, first_column + numbers, CLOSED),
            self._in_squares(points_uv),
            profile.reach_mm / self.width_mm,
            profile.cumulative,
            strengths,
            rows.ends,
            rows.matrix.indices,
            rows.matrix.data,
        )

    def _in_squares(self, points_uv: Floats) -> Floats:
        return np.ascontiguousarray(
            (points_uv - self.corner_mm) / self.width_mm
        )  # so that each loop compiles once


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a matrix that is being filled."""

    matrix: sparse.csr_array
    ends: Integers  # where the next entry of each goes


def unfilled(counts: Integers, columns: int) -> sparse.csr_array:
    """With room for that many entries in each row."""
    index_type = sparse.get_index_dtype(maxval=int(counts.sum()))
    starts = np.append(0, counts.cumsum()).astype(index_type)
    entries = np.zeros(starts[-1], np.float32), np.zeros(starts[-1], index_type)
    return sparse.csr_array((*entries, starts), (len(counts), columns))


def covering(target_uv: Floats, width_mm: float, margin_mm: float) -> Lattice:
    """The squares that come within the margin of a projected target point, along both u and v.

    One square is centred on the beam's axis.
    """
    first = np.floor((target_uv.min(axis=0) - margin_mm) / width_mm - 0.5)
    corner_mm = (first - 0.5) * width_mm
    across, along = np.floor((target_uv.max(axis=0) + margin_mm - corner_mm) / width_mm).astype(int) + 1
    return Lattice(width_mm, corner_mm, np.ones((along, across), bool)).near(target_uv, margin_mm)


def scatter_nodes(beamlets: Lattice, sigma_mm: float, points_uv: Floats) -> tuple[Lattice, sparse.csr_array]:
    """The nodes, one sigma apart, that these points need, and the blurred fluence by (node, beamlet)."""
    # Interpolating blurs too, with a variance of a quarter of the squared step.
    rest_mm = math.sqrt(3 / 4) * sigma_mm
    blur = gaussian(rest_mm, SCATTER_SIGMAS * rest_mm)
    nodes = covering(beamlets.positions_mm, sigma_mm, blur.reach_mm - sigma_mm / 2).near(points_uv, sigma_mm)
    nodes_uv = nodes.positions_mm
    spread = unfilled(beamlets.count(nodes_uv, blur), len(beamlets))
    beamlets.write(nodes_uv, blur, np.ones(len(nodes)), Rows(spread, spread.indptr[:-1].copy()))
    return nodes, spread


# Below, lengths are in squares, from the lattice's corner.


@helper
def _span(centre: float, reach: float, squares: int) -> tuple[int, int]:
    """The first square within reach along one axis, and the one after the last."""
    first, end = math.ceil(centre - reach) - 1, math.floor(centre + reach) + 1
    return min(max(first, 0), squares), min(max(end, 0), squares)


@kernel
def _open(is_open: np.ndarray, points: Floats, reach: float) -> None:
    for point in range(len(points)):
        for row in range(*_span(points[point, 1], reach, is_open.shape[0])):
            for square in range(*_span(points[point, 0], reach, is_open.shape[1])):
                is_open[row, square] = True


@kernel
def _count(before: Integers, points: Floats, reach: float) -> Integers:
    """`before` holds the number of open squares below and to the left of each corner."""
    counts = np.zeros(len(points), np.int64)
    for point in range(len(points)):
        left, right = _span(points[point, 0], reach, before.shape[1] - 1)
        low, high = _span(points[point, 1], reach, before.shape[0] - 1)
        counts[point] = before[high, right] - before[high, left] - before[low, right] + before[low, left]
    return counts


@helper
def _shares(shares: Floats, centre: float, reach: float, cumulative: Floats) -> tuple[int, int]:
    """Fill in the part of the profile that falls on each square of its span, along one axis."""
    first, end = _span(centre, reach, len(shares))
    below, steps_per_square = 0.0, STEPS / (2 * reach)
    for edge in range(first, end + 1):
        place = min(max((edge - centre) * steps_per_square + STEPS / 2, 0.0), STEPS)
        step = min(int(place), STEPS - 1)
        above = cumulative[step] + (place - step) * (cumulative[step + 1] - cumulative[step])
        if edge > first:
            shares[edge - 1] = max(above - below, 0.0)
        below = above
    return first, end


@kernel
def _write(
    numbers: Integers,
    points: Floats,
    reach: float,
    cumulative: Floats,
    strengths: Floats,
    ends: Integers,
    columns: Integers,
    values: Floats,
) -> None:
    along, across = np.zeros(numbers.shape[0]), np.zeros(numbers.shape[1])
    for point in range(len(points)):
        left, right = _shares(across, points[point, 0], reach, cumulative)
        low, high = _shares(along, points[point, 1], reach, cumulative)
        entry = np.uint64(ends[point])  # unsigned indices need no check for counting from the end
        for row in range(low, high):
            strength = strengths[point] * along[row]
            for place in range(left, right):
                square = np.uint64(place)
                if numbers[row, square] != CLOSED:
                    columns[entry], values[entry] = numbers[row, square], strength * across[square]
                    entry += np.uint64(1)
        ends[point] = entry
