"""Whether a matrix and a patient belong together, as far as their positions can tell."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from rtplugin_converters.case import Influence, Lookup, Scattered, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Contours, Floats, Grid, Mask, Shape, Volume, voxel_edges_mm
from rtplugin_converters.part import Part, listed

Box = tuple[Floats, Floats]  # the lowest and the highest corner, as x, y, z
SAME_CT_MM = 0.1


def check_overlap(influence: Influence, label: str, anatomy: Part, ct: Part) -> list[str]:
    grid, dosed_zyx = influence.grid, _dosed_voxels(influence)
    reached = _reached(anatomy.case.structures, influence, dosed_zyx)
    if reached and not any(reached.values()):
        patient = f"any structure in {anatomy.label}"
    elif not reached and ct.case.ct and not _is_dosed(_extent(ct.case.ct.grid), grid, dosed_zyx):
        patient = f"the CT in {ct.label}"
    else:
        missed = [structure for structure, has_dose in reached.items() if not has_dose]
        return [f"The matrix gives no dose to the target '{s.name}'." for s in missed if s.role == "target"]
    raise InputError(
        f"The matrix in {label} does not overlap the patient: its grid spans {_span(grid)}, and none of its "
        f"dose falls in {patient}. Give the matrix that was computed for this study."
    )


def check_same_ct(matrix: Part, ct: Part) -> list[str]:
    computed_on = matrix.computed_on or (matrix.case.ct.grid if matrix.case.ct else None)
    if not (computed_on and ct.case.ct) or _same_extent(computed_on, ct.case.ct.grid):
        return []
    return [
        f"The matrix in {matrix.label} was computed on a CT that spans {_span(computed_on)}, but "
        f"the CT in {ct.label} spans {_span(ct.case.ct.grid)}. Check that they belong together."
    ]


def check_same_anatomy(matrix: Part, anatomy: Part) -> list[str]:
    """Structures that came with the matrix show where it takes the patient to be."""
    if anatomy is matrix or not matrix.case.influence:
        return []
    own, used = (
        {s.name.casefold(): s.shape for s in part.case.structures if s.shape.volume_cc > 0}
        for part in (matrix, anatomy)
    )
    shifts_mm = [np.linalg.norm(_middle(own[name]) - _middle(used[name])) for name in own.keys() & used]
    voxel_mm = np.linalg.norm([np.diff(voxel_edges_mm(a)).max() for a in matrix.case.influence.grid.axes_xyz])
    if not shifts_mm or np.median(shifts_mm) <= voxel_mm:
        return []
    return [
        f"The structures in {matrix.label} lie about {np.median(shifts_mm):.0f} mm from those of the same "
        f"name in {anatomy.label}, so the dose may be misplaced. Check that they belong together."
    ]


def check_images(ct: Part, structures: Sequence[Structure], dose: Volume | None) -> list[str]:
    """Images cite no frame of reference, and one that was saved from a bare array has lost its position."""
    if ct.case.ct is None:
        return []
    grid = ct.case.ct.grid
    filled = {f"'{s.name}'": s.shape for s in structures if isinstance(s.shape, Mask) and len(s.shape.voxels)}
    grids = {name: mask.grid for name, mask in filled.items()}
    if dose:
        grids["the dose"] = dose.grid
    moved = [
        n
        for n, g in grids.items()
        if sorted(g.shape_zyx) == sorted(grid.shape_zyx) and not _same_extent(g, grid)
    ]
    whole = np.broadcast_to(True, grid.shape_zyx)
    outside = [name for name, mask in filled.items() if not _is_dosed(next(_boxes(mask)), grid, whole)]
    lost = [name for name in moved if _starts_at_zero(grids[name])] or (
        outside if len(outside) == len(filled) else []
    )
    if lost:
        raise InputError(
            f"The image of {listed(lost)} spans {_span(grids[lost[0]])}, and the CT in {ct.label} spans "
            f"{_span(grid)}. Give this patient's images, saved with their origin, spacing and direction."
        )
    faults = {"Outside the CT": outside, "As many voxels as the CT, but in another place": moved}
    return [f"{fault}: {listed(names)}. Check their position." for fault, names in faults.items() if names]


def require_position(label: str, grid: Grid, others: Iterable[Grid]) -> None:
    """Raises if the grid is that of a bare array which was taken from one of the others."""
    alike = [other for other in others if sorted(other.shape_zyx) == sorted(grid.shape_zyx)]
    if alike and _is_bare(grid) and not any(map(_is_bare, alike)):
        raise InputError(
            f"{label} has no origin or spacing, unlike another image of its size. Give it its position, as "
            "with CopyInformation."
        )


def _is_bare(grid: Grid) -> bool:
    """Whether it has steps of 1 mm from the origin, as an image has by default."""
    return all(np.array_equal(np.sort(np.abs(axis)), np.arange(len(axis))) for axis in grid.axes_xyz)


def _starts_at_zero(grid: Grid) -> bool:
    return all(0 in axis[[0, -1]] for axis in grid.axes_xyz)


def _middle(shape: Shape) -> Floats:
    corners = np.array(list(_boxes(shape)))
    return (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2


def _dosed_voxels(influence: Influence) -> NDArray[np.bool_]:
    dosed_rows = np.diff(influence.matrix.indptr) > 0
    match influence.layout:
        case Lookup(rows_zyx):
            return dosed_rows[rows_zyx] & (rows_zyx >= 0)
        case Scattered() as layout:
            return layout.inside_zyx
    return dosed_rows.reshape(influence.grid.shape_zyx)


def _reached(
    structures: Sequence[Structure], influence: Influence, dosed_zyx: NDArray[np.bool_]
) -> dict[Structure, bool]:
    """Whether each structure that could get dose does."""
    if isinstance(layout := influence.layout, Scattered):
        starts = influence.matrix.indptr
        runs = {structure: layout.rows.get(structure.number) for structure in structures}
        return {structure: starts[run.stop] > starts[run.start] for structure, run in runs.items() if run}
    return {
        structure: any(_is_dosed(box, influence.grid, dosed_zyx) for box in _boxes(structure.shape))
        for structure in structures
        if structure.shape.volume_cc > 0
    }


def _boxes(shape: Shape) -> Iterator[Box]:
    """Boxes that together enclose the shape."""
    if isinstance(shape, Contours):
        for slab in shape.slabs:
            left, front, right, back = slab.area.bounds
            yield np.array([left, front, slab.bottom_mm]), np.array([right, back, slab.top_mm])
    else:
        axes = list(zip(map(voxel_edges_mm, shape.grid.axes_xyz), shape.indices_xyz, strict=True))
        yield (
            np.array([edges[i.min()] for edges, i in axes]),
            np.array([edges[i.max() + 1] for edges, i in axes]),
        )


def _is_dosed(box: Box, grid: Grid, dosed_zyx: NDArray[np.bool_]) -> bool:
    x, y, z = (
        slice(np.searchsorted(edges[1:], low, side="right"), np.searchsorted(edges[:-1], high))
        for edges, low, high in zip(map(voxel_edges_mm, grid.axes_xyz), *box, strict=True)
    )
    return bool(dosed_zyx[z, y, x].any())


def _same_extent(first: Grid, second: Grid) -> bool:
    """A CT that was resampled on import still ends within a voxel of where it did."""
    if first.shape_zyx == second.shape_zyx:
        return first.coincides_with(second, SAME_CT_MM)
    for ours, theirs in zip(first.axes_xyz, second.axes_xyz, strict=True):
        voxel_mm = max(np.diff(voxel_edges_mm(axis)).max() for axis in (ours, theirs))
        if np.abs(ours[[0, -1]] - theirs[[0, -1]]).max() > voxel_mm + SAME_CT_MM:
            return False
    return True


def _extent(grid: Grid) -> Box:
    low, high = np.array([voxel_edges_mm(axis)[[0, -1]] for axis in grid.axes_xyz]).T
    return low, high


def _span(grid: Grid) -> str:
    spans = (f"{axis} {low:g} to {high:g}" for axis, low, high in zip("xyz", *_extent(grid), strict=True))
    return f"{', '.join(spans)} mm"
