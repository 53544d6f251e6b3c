"""What leaves the head: from beamlets or control points to a map of MU for each direction."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rtplugin.dose_engine.depth import overlaps
from rtplugin.dose_engine.view import BeamView
from rtplugin.machine.beam import BeamModel
from rtplugin.machine.machine import Machine
from rtplugin_converters.case import Beam
from rtplugin_converters.geometry import Floats
from rtplugin_converters.memory import require_memory
from rtplugin_converters.treatment import MOST_JAW_MM, TreatmentBeam

ANGLE_STEP_DEG = 2.0  # to which the angles of a moving gantry, couch or collimator are rounded
MOST_MOVE_MM, MOST_TURN_DEG = 1.0, 0.5  # in one step of the integration between control points
SHUT_MM = 0.01
TIE = 1e-4  # so that a plan's last decimals do not decide a count or a rounding
BYTES_PER_LEAF = 100  # in each step


@dataclass(frozen=True, eq=False)
class Aperture:
    """The MU that pass each pixel of 1 mm in the isocentre plane, times the jaws' factor."""

    view: BeamView
    model: BeamModel
    corner_mm: Floats  # the lowest u and v, in whole mm
    mu_vu: Floats

    @property
    def edges_mm(self) -> tuple[Floats, Floats]:
        rows, columns = self.mu_vu.shape
        return self.corner_mm[0] + np.arange(columns + 1), self.corner_mm[1] + np.arange(rows + 1)


def of_beamlets(beam: Beam, mu: Floats, model: BeamModel, position: str) -> Aperture:
    """An ideal fluence, with the jaws round it and no leaves."""
    assert beam.positions_mm is not None and beam.beamlet_mm
    squares = np.rint((beam.positions_mm - beam.positions_mm.min(axis=0)) / beam.beamlet_mm).astype(int)
    mu_vu = np.zeros(squares.max(axis=0)[::-1] + 1)
    mu_vu[squares[:, 1], squares[:, 0]] = mu
    lows_mm = beam.positions_mm.min(axis=0) - beam.beamlet_mm / 2
    edges = [
        low + beam.beamlet_mm * np.arange(n + 1) for low, n in zip(lows_mm, mu_vu.shape[::-1], strict=True)
    ]
    across, along = (_pixel_edges(each[0], each[-1]) for each in edges)
    mu_vu = overlaps(along, edges[1]) @ mu_vu @ overlaps(across, edges[0]).T
    factor = model.jaw_factor(*map(np.ptp, edges))
    return Aperture(view_of(beam, position), model, np.array([across[0], along[0]]), factor * mu_vu)


def view_of(beam: Beam | TreatmentBeam, position: str) -> BeamView:
    assert beam.isocentre_mm
    return BeamView(
        beam.isocentre_mm, beam.gantry_deg or 0, beam.couch_deg or 0, position, beam.collimator_deg
    )


def of_control_points(
    beam: TreatmentBeam, model: BeamModel, machine: Machine, position: str
) -> Iterator[Aperture]:
    """One for each direction of the beam. The machine gives the leaves' transmission and tips."""
    points = beam.points
    assert points
    count, wide_open = len(points.mu), (-np.inf, np.inf)
    fixed_jaws = np.broadcast_to([beam.x_jaws_mm or wide_open, beam.y_jaws_mm], (count, 2, 2))
    jaws_mm = np.clip(fixed_jaws if points.jaws_mm is None else points.jaws_mm, -MOST_JAW_MM, MOST_JAW_MM)
    moving = points.gantry_deg, points.couch_deg, points.collimator_deg
    fixed = beam.gantry_deg, beam.couch_deg, beam.collimator_deg
    angles_deg = np.column_stack(
        [np.full(count, f) if m is None else m for f, m in zip(fixed, moving, strict=True)]
    )
    machine = machine if beam.x_jaws_mm else machine.model_copy(update={"x_jaws": False})
    leaves_mm, boundaries_mm = points.leaves_mm, points.boundaries_mm
    if not leaves_mm.size:  # as one pair that is out of sight
        boundaries_mm = np.array([-MOST_JAW_MM, MOST_JAW_MM])
        leaves_mm = np.broadcast_to(2 * boundaries_mm[:, None], (count, 2, 1))

    moves = [
        np.abs(np.diff(each, axis=0)).reshape(count - 1, -1).max(axis=1)
        for each in (leaves_mm, jaws_mm, angles_deg)
    ]
    steps = np.max([moves[0] / MOST_MOVE_MM, moves[1] / MOST_MOVE_MM, moves[2] / MOST_TURN_DEG], axis=0)
    steps = (np.ceil(steps - TIE).clip(min=1) * (np.diff(points.mu) > 0)).astype(int)
    require_memory(BYTES_PER_LEAF * steps.sum() * leaves_mm[0].size, "The leaves' motion")
    interval = np.repeat(np.arange(count - 1), steps)
    share = (np.arange(len(interval)) - (steps.cumsum() - steps)[interval] + 0.5) / steps[interval]

    def between(values: Floats, some: slice | np.ndarray = slice(None)) -> Floats:
        first, way = values[interval[some]], share[some].reshape(-1, *[1] * (values.ndim - 1))
        return first + way * (values[interval[some] + 1] - first)

    turns, exact_deg = np.abs(np.diff(angles_deg, axis=0))[interval] > TIE, between(angles_deg)
    rounded_deg = np.where(turns, ANGLE_STEP_DEG * np.rint(exact_deg / ANGLE_STEP_DEG + TIE), exact_deg)
    directions, owners = np.unique(rounded_deg % 360, axis=0, return_inverse=True)
    for number, (gantry_deg, couch_deg, collimator_deg) in enumerate(directions.tolist()):
        own = np.flatnonzero(owners.ravel() == number)
        mu = (np.diff(points.mu) / steps.clip(min=1))[interval[own]]
        passed = _passed(mu, between(leaves_mm, own), between(jaws_mm, own), boundaries_mm, model, machine)
        yield Aperture(
            BeamView(beam.isocentre_mm, gantry_deg, couch_deg, position, collimator_deg), model, *passed
        )


def _passed(
    mu: Floats, leaves_mm: Floats, jaws_mm: Floats, boundaries_mm: Floats, model: BeamModel, machine: Machine
) -> tuple[Floats, Floats]:
    """The corner and the map of some static openings, whose first axis is the step."""
    across, along = (_pixel_edges(jaws_mm[:, axis].min(), jaws_mm[:, axis].max()) for axis in (0, 1))
    is_in_sight = np.diff(boundaries_mm.clip(jaws_mm[:, 1, :1], jaws_mm[:, 1, 1:])) > SHUT_MM
    is_open = is_in_sight & (leaves_mm[:, 1] - leaves_mm[:, 0] > SHUT_MM)
    tips_mm = leaves_mm + machine.leaf_offset_mm * np.array([[-1], [1]])
    left_mm, right_mm = jaws_mm[:, 0, :1], jaws_mm[:, 0, 1:]
    tips_mm = np.stack([tips_mm[:, 0], np.maximum(tips_mm[:, 0], tips_mm[:, 1])], axis=1)
    tips_mm = tips_mm.clip(left_mm[:, None], right_mm[:, None])
    sides_mm = np.diff(jaws_mm)[..., 0]
    if not machine.x_jaws:  # then the leaves are the jaws
        sides_mm[:, 0] = np.where(is_open, tips_mm[:, 1], -np.inf).max(axis=1) - np.where(
            is_open, tips_mm[:, 0], np.inf
        ).min(axis=1)
    mu = mu * [model.jaw_factor(*each) for each in sides_mm.clip(min=0).tolist()]

    mu_vu, pairs = np.zeros((len(along) - 1, len(across) - 1)), leaves_mm.shape[2]
    windows_mm, owners = np.unique(jaws_mm[:, 1].round(1), axis=0, return_inverse=True)
    for number in range(len(windows_mm)):
        own = owners.ravel() == number
        window_mm = np.average(jaws_mm[own, 1], axis=0, weights=mu[own])
        opened = _covered(tips_mm[own] - across[0], mu[own], len(across) - 1)
        behind = _covered(jaws_mm[own, 0, :, None] - across[0], mu[own], len(across) - 1)
        rows = (1 - machine.transmission) * opened + machine.transmission * np.repeat(behind, pairs, axis=0)
        mu_vu += overlaps(along, boundaries_mm.clip(*window_mm)) @ rows
        if machine.tongue_mm and pairs > 1:
            # A leaf's side juts out wherever only one of two neighbouring pairs is open.
            lower, upper = tips_mm[own, :, :-1] - across[0], tips_mm[own, :, 1:] - across[0]
            left = np.maximum(lower[:, 0], upper[:, 0])
            right = np.minimum(lower[:, 1], upper[:, 1]).clip(min=left)
            both = _covered(np.stack([left, right], axis=1), mu[own], len(across) - 1)
            sides = np.stack([opened[:-1] - both, opened[1:] - both, 0 * both], axis=1)
            ends_mm = boundaries_mm[1:-1, None] + machine.tongue_mm * np.array([-1, 0, 1])
            shaded = overlaps(along, ends_mm.ravel().clip(*window_mm)) @ sides.reshape(ends_mm.size, -1)[:-1]
            mu_vu -= (1 - machine.transmission) * shaded
    return np.array([across[0], along[0]]), mu_vu


def _covered(ends: Floats, mu: Floats, pixels: int) -> Floats:
    """The MU by (pair, pixel), from openings by (step, end, pair) that are measured in pixels."""
    pairs, whole = ends.shape[2], np.floor(ends).astype(int)
    places, signed_mu = whole + (pixels + 2) * np.arange(pairs), mu[:, None, None] * np.array([[1], [-1]])
    rises = np.bincount(places.ravel(), (signed_mu * (1 - ends + whole)).ravel(), pairs * (pixels + 2))
    rises += np.bincount(places.ravel() + 1, (signed_mu * (ends - whole)).ravel(), pairs * (pixels + 2))
    return rises.reshape(pairs, -1).cumsum(axis=1)[:, :pixels].clip(min=0)


def _pixel_edges(low_mm: float, high_mm: float) -> Floats:
    return np.arange(math.floor(low_mm), max(math.ceil(high_mm), math.floor(low_mm) + 1) + 0.5)


def by_direction(apertures: Sequence[Aperture]) -> list[list[Aperture]]:
    """Those that share their rays, as two arcs do at each angle."""
    groups = defaultdict(list)
    for each in apertures:
        groups[replace(each.view, collimator_deg=0), id(each.model)].append(each)
    return list(groups.values())


def summed(apertures: Sequence[Aperture]) -> Aperture:
    """Of one direction, in the frame of the first."""
    first = apertures[0]
    if len(apertures) == 1:
        return first
    turns = [
        each.view.axes[:2] @ first.view.axes[:2].T for each in apertures
    ]  # from the first's to their own
    corners_mm = np.vstack(
        [
            np.array([(u, v) for u in each.edges_mm[0][[0, -1]] for v in each.edges_mm[1][[0, -1]]]) @ turn
            for each, turn in zip(apertures, turns, strict=True)
        ]
    ).round(6)
    corner_mm = np.floor(corners_mm.min(axis=0))
    mu_vu = np.zeros((np.ceil(corners_mm.max(axis=0)) - corner_mm).astype(int)[::-1])
    for each, turn in zip(apertures, turns, strict=True):
        offset = turn @ (corner_mm + 0.5) - each.corner_mm - 0.5
        mu_vu += ndimage.affine_transform(
            each.mu_vu, turn[::-1, ::-1], offset[::-1], mu_vu.shape, order=1, mode="grid-constant"
        )
    return replace(first, corner_mm=corner_mm, mu_vu=mu_vu)
