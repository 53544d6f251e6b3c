"""The contours of one ROI, as a filled area on each plane."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import NDArray
from pydicom import Dataset
from scipy.spatial import KDTree

from rtplugin_converters import limits
from rtplugin_converters.dicom.files import PARSER_ERRORS, DicomFile, numbers
from rtplugin_converters.dicom.fill import even_odd, fill, overlap_partly
from rtplugin_converters.dicom.planes import (
    GAP,
    ROUNDING_MM,
    SAME_PLANE_MM,
    SCATTER_MM,
    WIDE_SCATTER_MM,
    joined_planes,
    on_fine_lattices,
    plane_numbers,
)
from rtplugin_converters.dicom.tilted_contours import AXIAL, plane_axes
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Integers

CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
FLAT_MM = 0.31  # allows for coordinates with one decimal, and for noise in the cosines across a body
NEARLY_PARALLEL = 0.997  # a cosine; small contours are flat in almost any direction
LARGE = 0.7  # of the largest area in a plane
SAME_AREA = 0.9  # the share that the ends of a thin stack have in common
UNEVEN_MM = 0.11  # more than one decimal can make of an even step
NOTABLE = 0.005  # of the area of all planes


class UnusableError(Exception):
    """Why one ROI cannot be read, as a clause that follows "it"."""


@dataclass(frozen=True, eq=False)
class Outlines:
    normal: Floats  # of the planes; `areas` are in the coordinates of its `plane_axes`
    depths_mm: Floats  # of each contour, along the normal
    areas: Sequence[shapely.Geometry]  # of each contour
    scatter_mm: float = WIDE_SCATTER_MM  # how far the depths of one plane's contours may differ
    is_xor: bool = False  # otherwise a contour that was exported twice counts once

    @cached_property
    def _numbers(self) -> Integers:
        numbers = plane_numbers(self.depths_mm, self.scatter_mm)
        if numbers.any() or np.ptp(self.depths_mm) <= ROUNDING_MM:
            return numbers
        # What is thinner than a plane's scatter is still a stack if its ends lie over each other.
        apart = plane_numbers(self.depths_mm, SAME_PLANE_MM)
        ends = [shapely.union_all(np.array(self.areas)[apart == end]) for end in (0, apart.max())]
        return apart if (ends[0] & ends[1]).area >= SAME_AREA * shapely.area(ends).max() else numbers

    @cached_property
    def _planes(self) -> list[list[int]]:
        planes: dict[int, dict[object, int]] = {}
        keys = range(len(self.areas)) if self.is_xor else shapely.to_wkb(shapely.normalize(self.areas))
        for contour, plane in enumerate(self._numbers.tolist()):
            planes.setdefault(plane, {}).setdefault(keys[contour], contour)
        distinct = [[*planes[plane].values()] for plane in sorted(planes)]
        return distinct if self.is_xor else [*map(self._without_rounded_copies, distinct)]

    def _without_rounded_copies(self, contours: list[int]) -> list[int]:
        """Taken for holes, they would leave only a sliver."""
        if len(contours) == 1:
            return contours
        areas = [self.areas[i] for i in contours]
        distances_mm, nearest = KDTree(bounds := shapely.bounds(areas)).query(bounds, k=2, p=np.inf)
        copies = {
            max(one, other)
            for one, other in nearest[distances_mm[:, 1] < UNEVEN_MM].tolist()
            if (areas[one] ^ areas[other]).area < UNEVEN_MM / 2 * areas[one].length
        }
        return [contour for place, contour in enumerate(contours) if place not in copies]

    @cached_property
    def planes_mm(self) -> Floats:
        """Rising. A plane lies at the lowest of its large contours, so rounding cannot choose in a pair."""
        sizes = shapely.area(self.areas)
        return np.array(
            [self.depths_mm[own][sizes[own] >= LARGE * sizes[own].max()].min() for own in self._planes]
        )

    @cached_property
    def plane_areas(self) -> list[shapely.Geometry]:
        return [even_odd([self.areas[i] for i in own]) for own in self._planes]

    @property
    def is_ambiguous(self) -> bool:
        """Contours cross or repeat, which some programs unite and others cancel."""
        return any(overlap_partly([self.areas[i] for i in own]) for own in self._planes if len(own) > 1)

    @property
    def may_have_stray_holes(self) -> bool:
        """Planes within their neighbours alternate with others, or one is squeezed into a single step."""
        if not len(inner := self._inner_planes):
            return False
        spans_mm = self.planes_mm[inner + 1] - self.planes_mm[inner - 1]
        return 2 in np.diff(inner) or spans_mm.min() < GAP * np.median(np.diff(self.planes_mm))

    @property
    def has_broken_part(self) -> bool:
        """Pieces that meet nothing in the neighbouring planes lie over each other."""
        lone = self._lone_pieces
        ones, others = shapely.STRtree(lone).query(lone, "intersects")
        overlap = (ones != others) & ~shapely.touches(lone[ones], lone[others])
        return self._is_notable(lone[np.unique(ones[overlap])])

    def on_fine_planes(self) -> "Outlines":
        """Under a fine step, rounding parts a hole from its plane, and makes some steps look like gaps."""
        even = (replace(self, depths_mm=depths_mm) for depths_mm in on_fine_lattices(self.depths_mm))
        # Contours that are alike would count as copies if they met on one plane.
        whole = [one for one in even if sum(map(len, one._planes)) >= sum(map(len, self._planes))]
        return min([*whole, self], key=lambda one: (one._roughness, one._unevenness)) if whole else self

    @property
    def _unevenness(self) -> float:
        gaps_mm = np.diff(self.planes_mm)
        return float(np.abs(gaps_mm / np.median(gaps_mm) - 1).sum().round(3)) if len(gaps_mm) else np.inf

    @property
    def _roughness(self) -> float:
        """The share of the area that changes from plane to plane. Contours on wrong planes raise it."""
        areas = self.plane_areas
        changed = shapely.area(shapely.symmetric_difference(areas[:-1], areas[1:])).sum()
        return float(changed / total) if (total := shapely.area(areas).sum()) else np.inf

    def with_holes_on_planes(self) -> "Outlines":
        """Holes that lie off their planes make planes of their own, each closer to the same neighbour."""
        gaps_mm = np.diff(self.planes_mm)
        if not (gaps_mm < WIDE_SCATTER_MM).any() or len(holes := self._inner_planes) < 2:
            return self
        areas, below_mm, above_mm = self.plane_areas, gaps_mm[holes - 1], gaps_mm[holes]
        side = 1 if above_mm[0] < below_mm[0] else -1
        if (side * (below_mm - above_mm)).min() < UNEVEN_MM and not self._alternate(holes):
            return self
        for end, inwards, offset_mm in ((0, 1, above_mm[0]), (len(gaps_mm), -1, below_mm[-1])):
            is_as_far = abs(gaps_mm[min(end, end + inwards)] - offset_mm) < UNEVEN_MM
            if end + 2 * inwards in holes and is_as_far and _is_within(areas[end], areas[end + inwards]):
                holes, side = np.append(holes, end), inwards  # it has one neighbour, which settles the side
        depths_mm = self.depths_mm.copy()
        for hole, plane in zip(holes.tolist(), (holes + side).tolist(), strict=True):
            if plane < 0 or gaps_mm[min(hole, plane)] >= WIDE_SCATTER_MM:
                return self
            if not _is_within(areas[hole], areas[plane]):
                return self
            depths_mm[self._numbers == hole] = self.planes_mm[plane]
        return replace(self, depths_mm=depths_mm)

    def _alternate(self, planes: Integers) -> bool:
        """Every second plane is much smaller than its neighbours, which no anatomy is."""
        sizes = shapely.area(self.plane_areas)
        are_small = sizes[planes] < LARGE * np.minimum(sizes[planes - 1], sizes[planes + 1])
        return bool(are_small.all() and np.median(np.diff(planes)) == 2)

    def parts(self, step_mm: float) -> list["Outlines"]:
        """Itself or, if parts that lie side by side have planes or steps of their own, those."""
        if len(gaps_mm := np.diff(self.planes_mm)) < 3:
            return [self]
        near = np.flatnonzero(gaps_mm < GAP * gaps_mm.min())
        interleave = not any(self.plane_areas[i].intersects(self.plane_areas[i + 1]) for i in near)
        if not (interleave or len(near) < len(gaps_mm) or self._is_notable(self._lone_pieces)):
            return [self]
        shadows = shapely.get_parts(shapely.union_all(self.areas))
        contours, met = shapely.STRtree(shadows).query(shapely.point_on_surface(self.areas), "intersects")
        if len(shadows) == 1 or len(contours) != len(self.areas):
            return [self]
        groups = [contours[met == shadow] for shadow in np.unique(met)]
        if not (interleave and all(len(self._only(own).planes_mm) > 1 for own in groups)):
            groups = [own for own in groups if self._has_wider_step(own, step_mm)]
            groups.append(np.setdiff1d(contours, np.concatenate([contours[:0], *groups])))
        return [self._only(own) for own in groups if len(own)]

    def _only(self, contours: Integers) -> "Outlines":
        return replace(self, depths_mm=self.depths_mm[contours], areas=[self.areas[i] for i in contours])

    def _has_wider_step(self, contours: Integers, step_mm: float) -> bool:
        """Whether these contours, read alone, join across planes of the others, or at a wider step."""
        numbers = self._numbers[contours]
        if len(planes := np.unique(numbers)) < 3:
            return False
        areas = [shapely.union_all([self.areas[i] for i in contours[numbers == plane]]) for plane in planes]
        joined = joined_planes(self.planes_mm[planes], areas, step_mm)
        is_wide = np.diff(self.planes_mm[planes])[joined] >= GAP * np.diff(self.planes_mm).min()
        return bool((np.diff(planes)[joined] > 1).any() or (joined.any() and is_wide.all()))

    @cached_property
    def _inner_planes(self) -> Integers:
        """Those that are smaller than both of their neighbours, and lie within one."""
        areas, sizes = self.plane_areas, shapely.area(self.plane_areas)
        small = np.flatnonzero(sizes[1:-1] < np.minimum(sizes[:-2], sizes[2:])) + 1
        return small[[any(_is_within(areas[i], areas[i + side]) for side in (-1, 1)) for i in small.tolist()]]

    @cached_property
    def _lone_pieces(self) -> NDArray[np.object_]:
        """Those that meet nothing in the planes before and after theirs."""
        pieces, planes = shapely.get_parts(self.plane_areas, return_index=True)
        padded = np.array([None, *self.plane_areas, None])
        lone = ~shapely.intersects(pieces, padded[planes])
        lone[lone] = ~shapely.intersects(pieces[lone], padded[planes[lone] + 2])
        return np.asarray(pieces[lone])

    def _is_notable(self, pieces: NDArray[np.object_]) -> bool:
        return bool(shapely.area(pieces).sum() > NOTABLE * shapely.area(self.plane_areas).sum())


def _is_within(inner: shapely.Geometry, outer: shapely.Geometry) -> bool:
    return bool(shapely.contains_properly(outer, inner))


def read_outlines(contours: Sequence[Dataset], ct_normal: Floats, file: DicomFile) -> Outlines | None:
    """None if no contour encloses an area. Raises `UnusableError`."""
    lines = [
        _vertices(contour, file)
        for contour in contours
        if kind_of(contour) in CLOSED and contour.get("NumberOfContourPoints") != 0
    ]
    if not (lines := [line for line in lines if len(line) >= 3]):
        return None
    normal = _normal(lines, ct_normal)
    axes = plane_axes(normal)
    areas = np.array([fill(line @ axes[:2].T) for line in lines])
    if not (filled := shapely.area(areas) > 0).any():
        return None
    is_xor = CLOSED[1] in map(kind_of, contours)
    outlines = Outlines(normal, _depths_mm(lines, normal)[filled], list(areas[filled]), SAME_PLANE_MM, is_xor)
    outlines = outlines.with_holes_on_planes()
    if all(np.abs(line[:, 2] - line[:, 2].round(1)).max() < 1e-4 for line in lines):
        outlines = outlines.on_fine_planes()
    return replace(outlines, scatter_mm=WIDE_SCATTER_MM)


def kind_of(contour: Dataset) -> str:
    return str(contour.get("ContourGeometricType") or CLOSED[0]).upper()


def _vertices(contour: Dataset, file: DicomFile) -> Floats:
    try:
        vertices = numbers(contour, "ContourData", file.path).reshape(-1, 3)
    except (InputError, *PARSER_ERRORS) as error:
        raise UnusableError("has a contour with no valid ContourData") from error
    if np.abs(vertices).max() > limits.FARTHEST_MM:
        raise UnusableError("has a point over 100 m away")
    if len(vertices) > (most := limits.MOST_CONTOUR_POINTS):
        raise UnusableError(f"has over {most:,} points in a contour, which is the limit")
    # A scribble crosses itself about as often as the square of this ratio, and each crossing costs time.
    length_mm = np.linalg.norm(np.diff(vertices, axis=0), axis=1).sum()
    if length_mm > limits.MOST_WINDING * np.ptp(vertices, axis=0).max():
        raise UnusableError(f"has a contour over {limits.MOST_WINDING} times as long as wide")
    return vertices


def _depths_mm(lines: Sequence[Floats], normal: Floats) -> Floats:
    return np.array([(along.min() + along.max()) / 2 for along in (line @ normal for line in lines)])


def _normal(lines: Sequence[Floats], ct_normal: Floats) -> Floats:
    """The CT's, the axial one or the contours' own: whichever puts them on the fewest planes."""
    centred = np.concatenate([line - line.mean(axis=0) for line in lines])
    spreads, directions = np.linalg.eigh(centred.T @ centred)
    own = directions[:, 0] * (-1 if directions[2, 0] < 0 else 1)
    is_line = spreads[1] <= 1e-9 * spreads[2]
    flat = [
        normal
        for normal in (ct_normal, AXIAL, own)
        if (is_line or abs(normal @ own) >= NEARLY_PARALLEL)
        and all(np.ptp(line @ normal) <= FLAT_MM for line in lines)
    ]
    if not flat:
        raise UnusableError("has contours that are not flat, or not parallel")
    return min(flat, key=lambda normal: plane_numbers(_depths_mm(lines, normal), SCATTER_MM).max())
