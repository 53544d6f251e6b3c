"""How the targets of a case lie to one another, and so which part of an isodose is each one's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from rtplugin.structures.shapes import inside
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Floats, Grid, voxel_edges_mm
from rtplugin_converters.sampling import Samples

Flags = NDArray[np.bool_]
CROPPED_MM = 3.0  # the usual gap where one target is cut away from another
OVERLAP_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Lesion:
    structure: Structure
    samples: Samples  # of all of it
    grid: Grid  # of the dose
    prescription_gy: float = 0.0  # none if the protocol leaves it out

    def distances_mm(self, points_mm: Floats, farthest_mm: float = np.inf) -> Floats:
        return self._tree.query(points_mm, distance_upper_bound=farthest_mm)[0]

    def touches(self, other: "Lesion") -> bool:
        """As far as the dose grid can tell."""
        gap_mm = max(CROPPED_MM, *(np.diff(voxel_edges_mm(axis)).max() for axis in self.grid.axes_xyz))
        small, large = sorted((self, other), key=lambda each: len(each.samples.points_mm))
        return bool(np.isfinite(large.distances_mm(small.samples.points_mm, 1.01 * gap_mm)).any())

    def lies_in(self, other: "Lesion") -> bool:
        """With most of its volume, as a CTV does in its PTV."""
        few = slice(None, None, len(self.samples.points_mm) // OVERLAP_POINTS + 1)
        is_inside = inside(other.structure.shape, self.samples.points_mm[few])
        return bool(np.average(is_inside, weights=self.samples.volumes_cc[few]) > 0.5)

    @cached_property
    def voxels_zyx(self) -> tuple[NDArray[np.intp], ...]:
        """Those of the dose grid that hold its points."""
        axes = zip(self.grid.axes_xyz, self.samples.points_mm[~self.samples.is_outside].T, strict=True)
        return tuple(np.searchsorted(voxel_edges_mm(axis)[1:-1], mm) for axis, mm in axes)[::-1]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.samples.points_mm, balanced_tree=False)


@dataclass(frozen=True, eq=False)
class Territory:
    """A target with its boosts, among the case's other targets."""

    target: Lesion
    lesions: Sequence[Lesion]

    @cached_property
    def boosts(self) -> list[Lesion]:
        """The targets of higher prescription that touch it or one another, which its isodose must enclose."""
        higher = [each for each in self.lesions if each.prescription_gy > self.target.prescription_gy]
        joined = [self.target]
        for member in joined:
            joined += [each for each in higher if each not in joined and each.touches(member)]
        return sorted(joined[1:], key=lambda each: -each.prescription_gy)

    def own_part(self, is_hot_zyx: Flags, level_gy: float) -> Flags:
        """Of the voxels within an isodose.

        A connected piece that reaches only other lesions is theirs. One that reaches several, or none, is
        shared out by distance among those whose prescription asks for that dose.
        """
        if not self._others:
            return is_hot_zyx
        pieces, count = ndimage.label(is_hot_zyx, np.ones((3, 3, 3)))

        def reached(lesions: Sequence[Lesion]) -> Flags:
            return np.isin(np.arange(count + 1), np.concatenate([pieces[e.voxels_zyx] for e in lesions]))

        ours = reached(self._members)
        is_own_zyx = is_hot_zyx & (ours | ~reached(self._others))[pieces]
        for rival in (each for each in self._rivals if each.prescription_gy >= level_gy):
            z, y, x = np.nonzero(is_own_zyx & (~ours | reached([rival]))[pieces])
            grid = self.target.grid
            points_mm = np.column_stack([grid.x_mm[x], grid.y_mm[y], grid.z_mm[z]])
            own_mm = np.min([each.distances_mm(points_mm) for each in self._members], axis=0)
            is_nearer = rival.distances_mm(points_mm) < own_mm
            for member in self._members:
                is_nearer[is_nearer] = ~inside(member.structure.shape, points_mm[is_nearer])
            is_own_zyx[z, y, x] = ~is_nearer
        return is_own_zyx

    @property
    def _members(self) -> list[Lesion]:
        return [self.target, *self.boosts]

    @cached_property
    def _others(self) -> list[Lesion]:
        """Not the target of lower dose round a boost: what spills into that counts against the boost."""
        return [
            each
            for each in self.lesions
            if each not in self._members
            and (each.prescription_gy >= self.target.prescription_gy or not each.touches(self.target))
        ]

    @cached_property
    def _rivals(self) -> list[Lesion]:
        """The others that are not the same lesion in another outline, such as its GTV or a union."""
        return [
            each
            for each in self._others
            if each.prescription_gy and not any(each.lies_in(m) or m.lies_in(each) for m in self._members)
        ]
