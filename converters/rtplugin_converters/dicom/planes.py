"""Which contours share a plane, and how thick each plane is. DICOM says neither."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from rtplugin_converters.geometry import Floats, Integers, voxel_edges_mm

SAME_PLANE_MM = 0.02
ROUNDING_MM = 0.15  # positions are written with as little as one decimal
OFF_SLICE_MM = 0.2
SCATTER_MM = 0.45  # the most within a plane, since slices of 0.5 mm are common
WIDE_SCATTER_MM = 1.0  # the most if three planes show it, and so more than the tips of a structure
SCATTER = 0.3  # the most within a plane, as a share of the step
WIDE_STEP_MM = 10.0  # a wider one counts only if four planes keep it, or three that are wider still
WIDEST_STEP_MM = 20.0  # unless the contours are wider still
THICKEST_SLICE_MM = 5.0  # of a planning CT
FINE_STEPS_MM = (0.2, 0.75)  # of which one decimal is a large share
LONGEST_FINE_MM = 1000.0
MOST_LATTICES = 3
GAP = 1.6  # in steps; one that is rounded may be 1.5 times another


@dataclass(frozen=True, eq=False)
class Slicing:
    """The planes of a CT as it was taken, tilted or not."""

    normal: Floats
    depths_mm: Floats  # along the normal, rising


def plane_numbers(depths_mm: Floats, scatter_mm: float) -> Integers:
    """Each contour's plane, counted upwards. Planes are thin against the distances between them."""
    order = np.argsort(depths_mm)
    rising_mm = depths_mm[order]
    gaps_mm = np.diff(rising_mm, prepend=-np.inf)
    for within_mm in [*np.arange(scatter_mm, SAME_PLANE_MM, -0.01), SAME_PLANE_MM]:
        starts = gaps_mm > within_mm
        widths_mm = rising_mm[np.roll(starts, -1)] - rising_mm[starts]
        widest_mm = widths_mm.max()
        is_thin = widest_mm <= min(scatter_mm, SCATTER * (gaps_mm[starts].min() + widest_mm))
        if is_thin and (widths_mm > SCATTER_MM).sum() not in (1, 2):
            break
    return (starts.cumsum() - 1)[np.argsort(order)]


def on_fine_lattices(depths_mm: Floats) -> Iterator[Floats]:
    """The depths on fine, even planes from which they may have been rounded, the likeliest first."""
    from_mm, bin_mm = depths_mm - depths_mm.min(), 0.01
    gaps_mm = np.diff(np.unique(depths_mm))
    if not 2 * FINE_STEPS_MM[0] < from_mm.max() < LONGEST_FINE_MM:
        return
    fine_mm = gaps_mm[gaps_mm <= FINE_STEPS_MM[1]]
    if len(fine_mm) < 0.75 * len(gaps_mm) or np.ptp(fine_mm) <= SAME_PLANE_MM:
        return
    counts = np.bincount(np.round(from_mm / bin_mm).astype(int))
    size = 2 ** (len(counts).bit_length() + 5)
    spectrum, per_mm = np.fft.rfft(counts, size), np.fft.rfftfreq(size, bin_mm)
    heights = np.abs(spectrum) * (per_mm * FINE_STEPS_MM[0] <= 1) * (per_mm * FINE_STEPS_MM[1] >= 1)
    peaks = np.flatnonzero((heights > np.roll(heights, 1)) & (heights >= np.roll(heights, -1)))
    for peak in peaks[np.argsort(-heights[peaks])[:MOST_LATTICES]]:
        numbers = np.round(from_mm * per_mm[peak] + np.angle(spectrum[peak]) / (2 * np.pi))
        even_mm = np.polyval(np.polyfit(numbers, depths_mm, 1), numbers) if np.ptp(numbers) else np.inf
        if np.abs(even_mm - depths_mm).max() <= ROUNDING_MM:
            yield np.asarray(even_mm)


def usual_step_mm(stacks: Sequence[Floats]) -> float | None:
    """The usual distance between neighbours in some stacks of rising positions."""
    steps = np.concatenate([np.empty(0), *map(np.diff, stacks)])
    return lower_median(steps) if len(steps) else None


def lie_on(planes_mm: Floats, slices_mm: Floats) -> bool:
    above = np.searchsorted(slices_mm, planes_mm - OFF_SLICE_MM).clip(max=len(slices_mm) - 1)
    return bool(np.abs(slices_mm[above] - planes_mm).max() <= OFF_SLICE_MM)


def uses_neighbours(planes_mm: Floats, slices_mm: Floats) -> bool:
    """Whether the planes lie on the slices, and some on two that follow each other."""
    return lie_on(planes_mm, slices_mm) and 1 in np.diff(np.searchsorted(slices_mm, planes_mm - OFF_SLICE_MM))


def on_slices(planes_mm: Floats, slices_mm: Floats, joined: NDArray[np.bool_]) -> Floats | None:
    """Rows of (z, bottom, top) of each plane's nearest slice, unless the planes have a step of their own."""
    edges_mm = voxel_edges_mm(slices_mm)
    nearest = np.searchsorted(edges_mm, planes_mm) - 1
    if len(slices_mm) < 2 or nearest[0] < 0 or nearest[-1] >= len(slices_mm) or not np.diff(nearest).all():
        return None
    if (np.diff(nearest)[joined] > 1).any():
        return None
    joined = joined | (np.diff(nearest) == 1)
    steps_mm, drifts_mm = np.diff(planes_mm)[joined], np.diff(planes_mm - slices_mm[nearest])[joined]
    if len(steps_mm) and np.ptp(steps_mm) <= ROUNDING_MM and abs(drifts_mm.sum()) > ROUNDING_MM:
        return None
    return np.column_stack([slices_mm[nearest], edges_mm[nearest], edges_mm[nearest + 1]])


def joined_planes(planes_mm: Floats, areas: Sequence[shapely.Geometry], step_mm: float) -> NDArray[np.bool_]:
    """Whether each plane and the next belong to one part. `step_mm` is the CT's, or the structure set's."""
    gaps_mm = np.diff(planes_mm)
    is_usual = gaps_mm <= max(WIDEST_STEP_MM, step_mm)
    widths_mm = 2 * shapely.minimum_bounding_radius(areas)
    is_squat = gaps_mm <= np.maximum(widths_mm[:-1], widths_mm[1:])
    possible = is_usual | is_squat
    if not possible.any():
        return possible
    own_mm = lower_median(gaps_mm[is_usual if is_usual.any() else possible])
    joined = gaps_mm < GAP * (own_mm if own_mm < GAP * step_mm else step_mm)

    # A wider step counts if it repeats. Where it is a whole number of slices, it may as well be a row of
    # gaps, as between seeds, so the contours must also lie over each other, or lean by at most 45 degrees.
    runs = np.cumsum(~alike(gaps_mm, np.append(0, gaps_mm[:-1])))
    is_own = alike(gaps_mm, own_mm)
    whole_slices = np.abs(gaps_mm - step_mm * np.round(gaps_mm / step_mm)) <= ROUNDING_MM
    fewest = np.where(is_own, 1 + whole_slices, 3)
    fewest = np.where(gaps_mm > WIDE_STEP_MM + ROUNDING_MM, 3 - (is_own & is_squat), fewest)
    for run in np.unique(runs[possible & ~joined]):
        gaps = np.flatnonzero(is_own if is_own[runs == run].all() else runs == run)
        if len(gaps) < fewest[gaps[0]]:
            continue
        follow = [shapely.dwithin(areas[i], areas[i + 1], gaps_mm[i]) for i in gaps.tolist()]
        if not whole_slices[gaps[0]] or np.mean(follow) > 0.5:
            joined[gaps] = True
            joined |= is_own[gaps[0]] & (gaps_mm < own_mm)
    return joined


def irregular_steps(planes_mm: Floats, areas: Sequence[shapely.Geometry]) -> NDArray[np.bool_]:
    """Where planes keep no even step, a wide distance between two that overlap is no sign of a gap."""
    if len(gaps_mm := np.diff(planes_mm)) < 2:
        return np.zeros(len(gaps_mm), bool)
    is_finest = alike(gaps_mm, gaps_mm.min())
    finest_mm = gaps_mm[is_finest].mean()
    widest_mm = np.clip(2 * lower_median(gaps_mm), WIDE_STEP_MM, WIDEST_STEP_MM) + ROUNDING_MM
    are_near = (gaps_mm <= widest_mm) & shapely.intersects(areas[:-1], areas[1:])
    others_mm = gaps_mm[are_near & ~is_finest]
    is_even = alike(others_mm, finest_mm * np.round(others_mm / finest_mm)).all()
    return are_near & (len(others_mm) > 1 and not is_even)


def by_spacing(planes_mm: Floats, joined: NDArray[np.bool_], step_mm: float) -> Floats:
    """Rows of (z, bottom, top): slabs meet halfway, and reach half a step past an end or into a gap."""
    gaps_mm = np.diff(planes_mm)
    steps_mm = gaps_mm[joined]
    if len(steps_mm):
        step_mm = float(steps_mm[alike(steps_mm, lower_median(steps_mm))].mean())
    open_mm = np.concatenate([[np.inf], gaps_mm, [np.inf]])
    known_mm = np.pad(np.where(joined, gaps_mm, 0), 1)
    own_mm = np.maximum(known_mm[:-1], known_mm[1:])
    own_mm = np.where((own_mm == 0) | alike(own_mm, step_mm), step_mm, own_mm)
    below_mm, above_mm = (
        np.where(known_mm[side] > 0, known_mm[side], np.minimum(own_mm, open_mm[side]))
        for side in (slice(-1), slice(1, None))
    )
    return np.column_stack([planes_mm, planes_mm - below_mm / 2, planes_mm + above_mm / 2])


def alike(steps_mm: Floats, others_mm: Floats | float) -> NDArray[np.bool_]:
    return np.abs(steps_mm - others_mm) <= np.maximum(ROUNDING_MM, 0.05 * steps_mm)


def lower_median(values: Floats) -> float:
    return float(np.quantile(values, 0.5, method="lower"))
