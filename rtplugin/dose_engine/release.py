"""Where an aperture's photons release their energy: the first half of the collapsed cone."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.fluence import Aperture
from rtplugin.machine.beam import DEPTH_STEP_MM, DEPTHS_MM, BeamModel
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import SOURCE_AXIS_MM
from rtplugin_solver.linalg.compiled import helper, kernel

WIDE_STEP_MM, WIDE_REACH_MM = 8.0, 480.0  # of the maps of head scatter and stray electrons
RAY_STEP_MM, OUTER_RAY_STEP_MM = 2.0, 16.0  # at least, within the jaws and beyond them
ARC_RAY_STEP_MM = 5.0  # at most
SAMPLING_BLUR = 0.4  # of a voxel: the least sigma with which its centre stands for all of it
PIXEL_VARIANCE = 0.25  # mm2, of averaging over pixels and interpolating between them
RADII_MM = np.arange(700.0)


class Tables(NamedTuple):
    """A beam model, as the loops read it."""

    by_depth: Floats  # what stays on the ray, then each component that spreads, then stray electrons
    by_radius: Floats  # the fluence and the attenuation

    @classmethod
    def of(cls, model: BeamModel) -> "Tables":
        on_ray = sum((model.released(each) for each in model.components if not each.range_mm), 0 * DEPTHS_MM)
        spreading = [model.released(each) for each in model.components if each.range_mm]
        electrons = sum(share * np.exp(-DEPTHS_MM / range_mm) for share, _, range_mm in model.stray_electrons)
        columns = [on_ray, *spreading, model.gy_per_mu * electrons]
        return cls(
            np.column_stack(columns).astype(np.float32),
            np.column_stack(model.radial(RADII_MM)).astype(np.float32),
        )


class Rays(NamedTuple):
    """An aperture's fluence and the depth along a fan of its rays."""

    frame: Floats  # the collimator's axes, then the source
    primary_vu: Floats
    wide_vu: Floats  # head scatter, then stray electrons; it may be empty
    depths_vut: Floats
    # The first pixel's centre; then the ends and step of the fan's fine part, and the rays before that.
    lattice_uv: Floats
    distances_mm: Floats  # along the axis: the first, and the step


def wide_maps(aperture: Aperture) -> Floats:
    """Head scatter, then stray electrons, by (v, u, kind)."""
    model, nodes_mm = aperture.model, np.arange(-WIDE_REACH_MM, WIDE_REACH_MM + 1, WIDE_STEP_MM)[:, None]

    def blurred(sigma_mm: float) -> Floats:
        across, along = (
            np.exp(-(((nodes_mm - edges[:-1] - 0.5) / sigma_mm) ** 2) / 2)
            / (math.sqrt(2 * math.pi) * sigma_mm)
            for edges in aperture.edges_mm
        )
        return along @ aperture.mu_vu @ across.T

    scatter_vu = sum(share * blurred(sigma_mm) for share, sigma_mm in model.head_scatter)
    shares, sigmas_mm, _ = np.transpose(model.stray_electrons)
    electrons_vu = blurred(float(sigmas_mm @ shares / shares.sum()) if shares.any() else 100)
    return np.dstack([scatter_vu, electrons_vu])


def traced(
    aperture: Aperture,
    wide_vu: Floats | None,
    density: Density,
    corners_mm: Floats,
    voxel_mm: float,
    is_of_arc: bool,
) -> Rays:
    """For points in the box with these corners. Without `wide_vu`, nothing passes beyond the jaws.

    An arc needs fewer rays, as its angles even out what lies between them.
    """
    model, view = aperture.model, aperture.view
    sigma_mm = max(model.source_sigma_mm, SAMPLING_BLUR * voxel_mm * bool(model.source_sigma_mm))
    border = math.ceil(3.5 * sigma_mm) + 1
    blur_mm = math.sqrt(max(sigma_mm**2 - PIXEL_VARIANCE, 0))
    primary_vu = ndimage.gaussian_filter(
        np.pad(aperture.mu_vu.astype(np.float32), border), blur_mm, truncate=3.5, mode="constant"
    )

    step_mm = min(max(voxel_mm, RAY_STEP_MM), 2 * RAY_STEP_MM)
    apart_mm = min(2 * step_mm, ARC_RAY_STEP_MM) if is_of_arc else step_mm
    distances_mm = ((view.source_mm - corners_mm) @ view.axes[2]).clip(min=100)
    steps_mm = np.arange(distances_mm.min(), distances_mm.max() + 2 * step_mm, 0.75 * step_mm)
    seen_uv = view.project(corners_mm).clip(-WIDE_REACH_MM, WIDE_REACH_MM)
    lattice, fan = [], []
    for edges_mm, seen_mm in zip(aperture.edges_mm, seen_uv.T, strict=True):
        low_mm, high_mm = np.clip([edges_mm[0] - border, edges_mm[-1] + border], seen_mm.min(), seen_mm.max())
        gaps = (
            math.ceil((high_mm - low_mm) / apart_mm - 1e-6) + 1
        )  # even on both sides, as a mirrored beam's are
        low_mm, high_mm = (low_mm + high_mm) / 2 + np.array([-0.5, 0.5]) * gaps * apart_mm
        fine_mm = np.linspace(low_mm, high_mm, gaps + 1)
        before, after = (
            np.arange(1, 0 if wide_vu is None else gap / OUTER_RAY_STEP_MM + 2)
            for gap in (low_mm - seen_mm.min(), seen_mm.max() - high_mm)
        )
        fan.append(
            np.r_[low_mm - OUTER_RAY_STEP_MM * before[::-1], fine_mm, fine_mm[-1] + OUTER_RAY_STEP_MM * after]
        )
        lattice.append((edges_mm[0] - border + 0.5, low_mm, fine_mm[-1], apart_mm, len(before)))
    through_mm = view.isocentre_mm + fan[0][:, None] * view.axes[0] + fan[1][:, None, None] * view.axes[1]
    depths = density.along(view.source_mm, through_mm.reshape(-1, 3), steps_mm / SOURCE_AXIS_MM)
    return Rays(
        np.vstack([view.axes, view.source_mm]).astype(np.float32),
        primary_vu,
        (np.empty((0, 0, 2)) if wide_vu is None else wide_vu).astype(np.float32),
        depths.reshape(len(fan[1]), len(fan[0]), -1),
        np.array(lattice, np.float32),
        np.array([steps_mm[0], steps_mm[1] - steps_mm[0]], np.float32),
    )


F: Any = np.float32  # constants in single precision keep the loops in it


@helper
def _cell(place: float, count: int) -> tuple[int, float]:
    """The node before a place among so many, and the weight of the next. Beyond the ends, those hold."""
    place = min(max(place, F(0)), F(count - 1.001))
    node: Any = np.uint32(place)
    return node, place - F(node)


@helper
def _ray(mm: float, lattice: Floats, count: int) -> tuple[int, float]:
    within = min(max(mm, lattice[1]), lattice[2])
    return _cell(
        lattice[4] + (within - lattice[1]) / lattice[3] + (mm - within) * F(1 / OUTER_RAY_STEP_MM), count
    )


@helper
def _mixed(first: float, second: float, weight: float) -> float:
    return first + weight * (second - first)


@kernel
def release(released: Floats, points: Floats, rays: Rays, tables: Tables, falls_off: bool) -> None:
    """Add to each point the dose that stays on the ray, then the source of each other component."""
    frame, primary, wide, depths, lattice = (
        rays.frame,
        rays.primary_vu,
        rays.wide_vu,
        rays.depths_vut,
        rays.lattice_uv,
    )
    by_depth, by_radius, parts = tables.by_depth, tables.by_radius, released.shape[1]
    faint = F(1e-5) * primary.max()
    for n in range(len(points)):
        x, y, z = points[n, 0] - frame[3, 0], points[n, 1] - frame[3, 1], points[n, 2] - frame[3, 2]
        ahead = max(-(x * frame[2, 0] + y * frame[2, 1] + z * frame[2, 2]), F(100))
        shrunk = F(SOURCE_AXIS_MM) / ahead
        u = (x * frame[0, 0] + y * frame[0, 1] + z * frame[0, 2]) * shrunk
        v = (x * frame[1, 0] + y * frame[1, 1] + z * frame[1, 2]) * shrunk
        (i, a), (j, b) = (
            _cell(u - lattice[0, 0], primary.shape[1]),
            _cell(v - lattice[1, 0], primary.shape[0]),
        )
        fluence = _mixed(
            _mixed(primary[j, i], primary[j, i + 1], a),
            _mixed(primary[j + 1, i], primary[j + 1, i + 1], a),
            b,
        )
        if not (len(wide) or fluence > faint):
            continue

        (i, a), (j, b) = _ray(u, lattice[0], depths.shape[1]), _ray(v, lattice[1], depths.shape[0])
        k, c = _cell((ahead - rays.distances_mm[0]) / rays.distances_mm[1], depths.shape[2])
        depth = _mixed(
            _mixed(
                _mixed(depths[j, i, k], depths[j, i, k + 1], c),
                _mixed(depths[j, i + 1, k], depths[j, i + 1, k + 1], c),
                a,
            ),
            _mixed(
                _mixed(depths[j + 1, i, k], depths[j + 1, i, k + 1], c),
                _mixed(depths[j + 1, i + 1, k], depths[j + 1, i + 1, k + 1], c),
                a,
            ),
            b,
        )
        r, c = _cell(np.sqrt(u * u + v * v), len(by_radius))
        fluence, electrons = fluence * _mixed(by_radius[r, 0], by_radius[r + 1, 0], c), F(0)
        if len(wide):
            i, a = _cell((u + F(WIDE_REACH_MM)) * F(1 / WIDE_STEP_MM), wide.shape[1])
            j, b = _cell((v + F(WIDE_REACH_MM)) * F(1 / WIDE_STEP_MM), wide.shape[0])
            fluence += _mixed(
                _mixed(wide[j, i, 0], wide[j, i + 1, 0], a),
                _mixed(wide[j + 1, i, 0], wide[j + 1, i + 1, 0], a),
                b,
            )
            electrons = _mixed(
                _mixed(wide[j, i, 1], wide[j, i + 1, 1], a),
                _mixed(wide[j + 1, i, 1], wide[j + 1, i + 1, 1], a),
                b,
            )

        inverse_square = shrunk * shrunk if falls_off else F(1)
        d, c = _cell(depth * by_radius[r, 1] * F(1 / DEPTH_STEP_MM), len(by_depth))
        released[n, 0] += inverse_square * electrons * _mixed(by_depth[d, parts], by_depth[d + 1, parts], c)
        for part in range(parts):
            released[n, part] += (
                inverse_square * fluence * _mixed(by_depth[d, part], by_depth[d + 1, part], c)
            )
