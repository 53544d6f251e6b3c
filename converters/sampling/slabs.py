"""Any shape as a stack of slabs, and the difference of two stacks."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import shapely

from converters.geometry import Contours, Mask, Shape, Slab, voxel_edges_mm
from converters.sampling.memo import remembered

NO_THICKNESS_MM = 1e-6
NO_AREA_MM2 = 1e-9


def as_contours(shape: Shape) -> Contours:
    """A mask becomes the exact outline of its voxels."""
    return shape if isinstance(shape, Contours) else _traced(shape)


@remembered
def _traced(shape: Mask) -> Contours:
    if not len(shape.voxels):
        return Contours(())
    x, y, z = shape.indices_xyz
    x_edges, y_edges, z_edges = map(voxel_edges_mm, shape.grid.axes_xyz)
    first = np.flatnonzero(np.append(True, np.diff(shape.voxels) != 1) | (x == 0))
    last = np.append(first[1:], len(x)) - 1
    runs = shapely.box(x_edges[x[first]], y_edges[y[first]], x_edges[x[last] + 1], y_edges[y[first] + 1])
    planes, starts = np.unique(z[first], return_index=True)
    return Contours(
        tuple(
            Slab(
                float(shape.grid.z_mm[k]), float(z_edges[k]), float(z_edges[k + 1]), shapely.union_all(boxes)
            )
            for k, boxes in zip(planes, np.split(runs, starts[1:]), strict=True)
        )
    )


def difference(kept: Contours, removed: Contours) -> Contours:
    """A slab is split wherever one of `removed` begins or ends within it."""
    slabs = []
    for slab in kept.slabs:
        cutters = [s for s in removed.slabs if s.bottom_mm < slab.top_mm and s.top_mm > slab.bottom_mm]
        levels = [z for part in (slab, *cutters) for z in (part.bottom_mm, part.top_mm)]
        for bottom, top in pairwise(np.unique(np.clip(levels, slab.bottom_mm, slab.top_mm)).tolist()):
            middle, area = (bottom + top) / 2, slab.area
            for cutter in cutters:
                if cutter.bottom_mm <= middle < cutter.top_mm:
                    area = area.difference(cutter.area)
            if top - bottom > NO_THICKNESS_MM and area.area > NO_AREA_MM2:
                slabs.append(replace(slab, z_mm=middle, bottom_mm=bottom, top_mm=top, area=area))
    return Contours(tuple(slabs))
