"""A `Case` from a matrix and images that are already in memory."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from rtplugin_converters.case import Case, Influence, Lookup, Structure
from rtplugin_converters.dicom.orientation import even_image, resampled, upright
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import UNSCANNED_HU, Floats, Grid, Mask, Volume
from rtplugin_converters.limits import FARTHEST_MM
from rtplugin_converters.merge import merge
from rtplugin_converters.overlap import require_position
from rtplugin_converters.part import GIVEN, Part, listed, role_of, with_unique_names
from rtplugin_converters.sampling.lookup import NO_ROW

if TYPE_CHECKING:
    from SimpleITK import Image

OFFSET_WATER = 800  # no scan is a twentieth dense bone, so this is water on a scale from 0
MOST_REFINED_VOXELS = 500_000  # halving the step loses less of a tilted image, for eight times the voxels


def make_case(
    matrix: sparse.sparray | sparse.spmatrix | NDArray[np.number] | None = None,
    dose_grid: "Image | None" = None,
    masks: "Mapping[str, Image | NDArray[np.number | np.bool_]] | None" = None,
    *,
    per_fraction: bool | None = None,
    ct: "Image | None" = None,
    fractions: int | None = None,
) -> Case:
    """Build a case from SimpleITK images, each of which may have its own grid, and any dose-influence matrix.

    The matrix has a row for each value of `GetArrayFromImage(dose_grid).ravel()`. `per_fraction` says whether
    `matrix @ weights` is Gy per fraction or over the whole course. A structure is where its mask is not zero.
    A mask may be an array that is laid out as `GetArrayFromImage` gives the CT or the dose grid.
    """
    if hasattr(matrix, "GetDirection") or not isinstance(masks, Mapping | None):
        raise TypeError(
            "make_case takes a matrix, its grid and masks by name. With no matrix, use ct= and masks=."
        )
    if matrix is not None and (dose_grid is None or per_fraction not in (True, False)):
        raise TypeError("A matrix needs dose_grid, and per_fraction=True or False.")
    if not all(isinstance(name, str) for name in masks or ()):
        raise TypeError('The keys of masks are the names of the structures. Give text, such as "PTV".')
    grids = {
        label: image for label, image in (("The CT", ct), ("The dose grid", dose_grid)) if image is not None
    }
    for label, image in grids.items():
        _require_image(image, label)
    images = {name: _mask_image(mask, name, list(grids.values())) for name, mask in (masks or {}).items()}
    if fractions is not None and not (isinstance(fractions, Real) and fractions >= 1 and fractions % 1 == 0):
        raise InputError(f"fractions is {fractions!r}. Give a whole number, 1 or more.")
    structures = [
        Structure(name.strip(), number, mask_of(image, name), role_of(name, None))
        for number, (name, image) in enumerate(images.items(), 1)
    ]
    warnings = tilt_notes([name for name, image in (grids | images).items() if is_tilted(image)])
    if shaded := [name for name, mask in (masks or {}).items() if _has_shades(mask)]:
        warnings.append(f"Several labels or shades, all of which count as inside: {listed(shaded)}.")
    if ct is not None and (fault := offset_fault(values_of(ct, "The CT"))):
        if matrix is None:  # the dose would be computed from it
            raise InputError(f"The CT {fault}")
        warnings.append(f"The CT {fault}")
    case = Case(
        structures=with_unique_names(structures, warnings),
        influence=None
        if matrix is None or dose_grid is None
        else _influence(matrix, dose_grid, bool(per_fraction)),
        ct=None if ct is None else volume_of(ct, "The CT", UNSCANNED_HU),
        fractions=None if fractions is None else int(fractions),
        warnings=tuple(warnings),
    )
    own = [one.shape.grid for one in case.structures if isinstance(one.shape, Mask)]
    for name, grid in zip(images, own, strict=True):
        require_position(f"The mask '{name}'", grid, grids_of(case))
    if case.influence:
        require_position("The dose grid", case.influence.grid, [*own, *([case.ct.grid] if case.ct else [])])
    part = Part("the arguments of make_case", case, original="" if case.influence else GIVEN)
    return merge([part])  # which checks that the masks meet the matrix, or else the CT


def grids_of(case: Case) -> list[Grid]:
    return [part.grid for part in (case.influence, case.ct) if part]


def entry_fault(entries: NDArray[np.number]) -> str | None:
    """Why these numbers cannot be doses, as a phrase that follows their name."""
    lowest, highest = entries.min(initial=0), entries.max(initial=0)
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        return "holds NaN or infinite entries"
    return f"holds negative entries, down to {lowest:g}" if lowest < 0 else None


def offset_fault(ct: NDArray[np.number]) -> str | None:
    """Why these are no Hounsfield units, as a phrase that follows their name."""
    if ct.min() >= 0 and np.quantile(ct, 0.95) > OFFSET_WATER:
        return (
            "has nothing below 0, and tissue near 1000: it is not in Hounsfield units. Subtract the value of "
            "water, often 1000 or 1024."
        )
    return None


def _has_shades(mask: "Image | NDArray") -> bool:
    values = mask if isinstance(mask, np.ndarray) else values_of(mask, "A mask")
    inside = values[values != 0]
    return bool((inside != inside[:1]).any())


def _influence(matrix: object, dose_grid: "Image", per_fraction: bool) -> Influence:
    voxels = dose_grid.GetNumberOfPixels()
    try:
        rows = sparse.csr_array(matrix)
    except ValueError:
        raise TypeError(
            "Give the matrix as a SciPy or NumPy array with two axes, of float32 or float64."
        ) from None
    if rows.ndim != 2 or rows.shape[0] != voxels or rows.dtype.kind not in "iuf":
        raise InputError(
            f"The matrix is {rows.dtype} of shape {rows.shape}, and the dose grid has {voxels} "
            "voxels. Give real numbers, with a row for each voxel and a column for each beamlet."
        )
    if fault := entry_fault(rows.data) or (None if rows.data.any() else "holds no dose"):
        raise InputError(f"The matrix {fault}. Compute it again.")
    order = placed(np.arange(voxels).reshape(dose_grid.GetSize()[::-1]), dose_grid, "The dose grid", NO_ROW)
    # Rows stay as they are.
    layout = Lookup(order.values_zyx.astype(np.int32)) if is_tilted(dose_grid) else None
    rows = rows.copy() if layout else rows[order.values_zyx.ravel()]
    rows = rows.astype(np.float32 if rows.dtype == np.float32 else float, copy=False)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return Influence(rows, order.grid, per_fraction, layout=layout)


def _mask_image(mask: "Image | NDArray", name: str, grids: Sequence["Image"]) -> "Image":
    if not isinstance(mask, np.ndarray):
        return mask
    import SimpleITK as sitk

    fitting = [grid for grid in grids if grid.GetSize()[::-1] == mask.shape]
    if not fitting or not fitting[0].IsSameImageGeometryAs(fitting[-1]):
        raise InputError(
            f"The mask '{name}' has the shape {mask.shape}, which does not tell its grid: in z, y, x order "
            "it must be that of either the CT or the dose grid. Give a SimpleITK image."
        )
    if mask.dtype.kind not in "biuf" or not np.isfinite(mask).all():
        raise InputError(f"The mask '{name}' holds values that are no finite numbers. Replace them.")
    image = sitk.GetImageFromArray((mask != 0).astype(np.uint8))
    image.CopyInformation(fitting[0])
    return image


def mask_of(image: "Image", name: str) -> Mask:
    label = f"The mask '{name}'"
    volume = placed((values_of(image, label) != 0).view(np.uint8), image, label)
    return Mask(volume.grid, np.flatnonzero(volume.values_zyx))


def volume_of(image: "Image", label: str, beyond: float = 0) -> Volume:
    """`beyond` fills the corners round a tilted image."""
    return placed(values_of(image, label), image, label, beyond, is_labels=False)


def values_of(image: "Image", label: str) -> NDArray[np.number]:
    _require_image(image, label)
    from SimpleITK import GetArrayFromImage

    values = GetArrayFromImage(image)
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise InputError(f"{label} holds NaN, infinite or complex values. Replace them.")
    return values


def image_of(volume: Volume, dtype: DTypeLike = float) -> "Image":
    """An image's spacing is even, so an uneven axis is interpolated at its finest step."""
    image = even_image(volume.values_zyx.astype(dtype), volume.grid.axes_xyz[::-1])
    image.SetOrigin([float(centres_mm[0]) for centres_mm in volume.grid.axes_xyz])
    return image


def _require_image(image: "Image", label: str) -> None:
    is_image = hasattr(image, "GetNumberOfComponentsPerPixel")
    if not is_image or image.GetDimension() != 3 or image.GetNumberOfComponentsPerPixel() != 1:
        raise InputError(f"{label} is not a SimpleITK image with three axes and one value a voxel. Give one.")


def placed(
    values: NDArray[np.number], image: "Image", label: str, beyond: float = 0, is_labels: bool = True
) -> Volume:
    """`values`, which are laid out as the image's are, along the patient's axes."""
    steps = zip(image.GetSpacing()[::-1], values.shape, strict=True)
    lattice = np.array(image.GetOrigin()), _cosines(image), [step * np.arange(count) for step, count in steps]
    if not np.abs([*lattice[0], *(along[-1] for along in lattice[2])]).max() < FARTHEST_MM:
        raise InputError(f"{label} has an impossible origin or spacing. Give them in mm.")
    refinement = 2 if values.size <= MOST_REFINED_VOXELS and beyond != UNSCANNED_HU else 1
    return upright(values, *lattice) or resampled(
        values, *lattice, beyond=beyond, subject=label, refinement=refinement, is_labels=is_labels
    )


def is_tilted(image: "Image") -> bool:
    return upright(np.zeros((1, 1, 1)), np.zeros(3), _cosines(image), [np.zeros(1)] * 3) is None


def tilt_notes(names: Sequence[str]) -> list[str]:
    return [f"Tilted, and resampled along the patient's axes: {listed(names)}."] if names else []


def _cosines(image: "Image") -> Floats:
    """SimpleITK lists axes in the reverse of the array's order, with a direction in each column."""
    return np.reshape(image.GetDirection(), (3, 3)).T[::-1]
