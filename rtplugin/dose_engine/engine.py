"""From a CT and a target to the beamlets of some beams, and their dose at any points."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rtplugin.dose_engine.depth import Density
from rtplugin.dose_engine.flash import Flash
from rtplugin.dose_engine.grid import BEAMLET_MM
from rtplugin.dose_engine.kernel import EXPONENTIAL_BEAM, Kernel
from rtplugin.dose_engine.lattice import Lattice, Profile, Rows, b_spline, covering, scatter_nodes, unfilled
from rtplugin.dose_engine.view import BeamView
from rtplugin.machine.beam import BeamModel
from rtplugin.protocol.requests import Aim, BeamSetup
from rtplugin_converters.case import Beam
from rtplugin_converters.factored import Factored, side_by_side
from rtplugin_converters.geometry import Floats, Grid, Integers
from rtplugin_converters.memory import require_memory
from rtplugin_converters.treatment import MOST_JAW_MM

Field = tuple[Beam, Factored]  # a beam, and its columns of the matrix
BYTES_PER_ENTRY = 8
BLOCK_POINTS = 8192  # their rows stay in the processor's cache while each beam adds to them


@dataclass(frozen=True, eq=False)
class _Aimed:
    """A beam before its dose is computed."""

    view: BeamView
    points_uv: Floats
    parts: list[tuple[Lattice, Profile]]  # the beamlets, then the nodes of each Gaussian of scatter
    spread: sparse.csr_array

    @cached_property
    def counts(self) -> Integers:
        """Of the entries that it adds to each point's row."""
        return np.sum([lattice.count(self.points_uv, profile) for lattice, profile in self.parts], axis=0)

    @property
    def beamlets(self) -> Lattice:
        return self.parts[0][0]

    @cached_property
    def sides_mm(self) -> Floats:
        return np.ptp(self.beamlets.positions_mm, axis=0) + self.beamlets.width_mm


@dataclass(frozen=True, eq=False)
class Engine:
    density: Density
    target_mm: Floats  # points that fill it
    setup: BeamSetup
    kernel: Kernel
    position: str = "HFS"
    model: BeamModel = EXPONENTIAL_BEAM  # for the fluence off the axis, and the jaws' factor
    flashes: Sequence[Flash] = ()

    @cached_property
    def middle_mm(self) -> tuple[float, float, float]:
        """Of the target's bounding box."""
        x, y, z = (self.target_mm.min(axis=0) + self.target_mm.max(axis=0)) / 2
        return float(x), float(y), float(z)

    @property
    def beamlet_mm(self) -> float:
        return self.setup.beamlet_mm or BEAMLET_MM

    @property
    def margin_mm(self) -> float:
        return max(self.beamlet_mm, BEAMLET_MM) if self.setup.margin_mm is None else self.setup.margin_mm

    def view(self, aim: Aim) -> BeamView:
        isocentre_mm = aim.isocentre_mm or self.middle_mm
        return BeamView(isocentre_mm, aim.gantry_deg, aim.couch_deg, self.position, aim.collimator_deg)

    def field(self, aim: Aim, points_mm: Floats) -> Field:
        (beam,), matrix = self.fields([aim], points_mm)
        return beam, matrix

    def fields(
        self,
        aims: Sequence[Aim],
        points_mm: Floats,
        threads: int = 1,
        beamlets: Sequence[Lattice] = (),
        scatter_of: Sequence[int] = (),
    ) -> tuple[tuple[Beam, ...], Factored]:
        """Gy per unit weight at each point. Rows are counted, then filled in place, to spare a copy.

        Unless each beam's `beamlets` are given, they cover the target. Scatter is so smooth that a beam can
        take that of a neighbour with the same beamlets: `scatter_of` then names one for each.
        """
        with ThreadPoolExecutor(threads) as pool:
            each = pool.map if threads > 1 else map
            aimed = list(each(partial(self._aimed, points_mm), aims, beamlets or repeat(None)))
            lenders = scatter_of or range(len(aimed))
            spread = sparse.block_array(
                [
                    [beam.spread if lender == number else None for lender in lenders]
                    for number, beam in enumerate(aimed)
                    if number in lenders
                ],
                format="csr",
            )
            aimed = [b if n in lenders else replace(b, parts=b.parts[:1]) for n, b in enumerate(aimed)]
            counts = np.sum([*each(attrgetter("counts"), aimed)], axis=0)
            remedy = "Raise `grid_mm` or `beamlet_mm` under [beams], or use fewer beams."
            require_memory(BYTES_PER_ENTRY * float(counts.sum()), "The matrix", remedy)
            local = unfilled(counts, sum(spread.shape))
            _ = self.density.smoothed  # once, and not in each thread
            list(each(partial(self._fill, local, aimed, points_mm), range(0, len(points_mm), BLOCK_POINTS)))
        return _renumbered([self._beam(beam) for beam in aimed]), Factored(local, spread)

    def _aimed(self, points_mm: Floats, aim: Aim, given: Lattice | None) -> _Aimed:
        view = self.view(aim)
        points_uv = view.project(points_mm)
        beamlets = given or self.covering(view)
        parts = [(beamlets, self.kernel.primary)]
        spreads = [sparse.csr_array((0, len(beamlets)), dtype=np.float32)]
        off_axis = self.model.radial(np.hypot(*beamlets.positions_mm.T))[0].astype(np.float32)
        for sigma_mm in self.kernel.scatter_sigmas_mm:
            nodes, spread = scatter_nodes(beamlets, sigma_mm, points_uv)
            parts.append((nodes, b_spline(nodes.width_mm)))
            spreads.append(spread @ sparse.diags_array(off_axis, format="csr"))
        return _Aimed(view, points_uv, parts, sparse.vstack(spreads, format="csr"))

    def covering(self, view: BeamView) -> Lattice:
        width_mm = self.beamlet_mm
        shift_mm = np.array([0, width_mm / 2 * self.setup.has_leaves])
        flash_uv = [each.seen_uv(view, width_mm, self.margin_mm) for each in self.flashes]
        target_uv = np.vstack([view.project(self.target_mm), *flash_uv])
        if len({aim.isocentre_mm for aim in self.setup.aims}) > 1:  # then each beam takes what it can reach
            is_seen = self.is_within_reach(target_uv)
            target_uv = target_uv[is_seen] if is_seen.any() else target_uv
        centred = covering(target_uv - shift_mm, width_mm, self.margin_mm)
        return replace(centred, corner_mm=centred.corner_mm + shift_mm)

    def is_within_reach(self, points_uv: Floats) -> NDArray[np.bool_]:
        return np.abs(points_uv).max(axis=1) <= MOST_JAW_MM - self.margin_mm - self.beamlet_mm

    def _fill(self, local: sparse.csr_array, aimed: list[_Aimed], points_mm: Floats, first: int) -> None:
        """One block of rows, from left to right: the beamlets of every beam, then their nodes."""
        block = slice(first, first + BLOCK_POINTS)
        rows, primary, scatter = Rows(local, local.indptr[:-1][block].copy()), [], []
        densities = self.density.smoothed.at(points_mm[block])
        for beam in aimed:
            strengths = self._strengths(beam, block, points_mm[block], densities)
            parts = [(beam.points_uv[block], *pair) for pair in zip(beam.parts, strengths, strict=False)]
            primary += parts[:1]
            scatter += parts[1:]
        column = 0
        for points_uv, (lattice, profile), strength in primary + scatter:
            lattice.write(points_uv, profile, strength, rows, column)
            column += len(lattice)

    def _strengths(self, beam: _Aimed, block: slice, points_mm: Floats, densities: Floats) -> Floats:
        """By (part of the kernel, point)."""
        is_lit, view = beam.counts[block] > 0, beam.view
        fluence, attenuation = self.model.radial(np.hypot(*beam.points_uv[block][is_lit].T))
        depths_mm = attenuation * self.density.trace(view.source_mm, points_mm[is_lit])
        distances_mm = (view.source_mm - points_mm[is_lit]) @ view.axes[2]
        strengths = np.zeros((1 + len(self.kernel.scatter_sigmas_mm), len(points_mm)))
        strengths[:, is_lit] = self.kernel.strengths(depths_mm, distances_mm, densities[is_lit])
        strengths[0, is_lit] *= fluence
        return self.model.jaw_factor(*beam.sides_mm) * strengths

    def _beam(self, aimed: _Aimed) -> Beam:
        view, beamlets = aimed.view, aimed.beamlets
        place = view.gantry_deg, view.couch_deg, view.isocentre_mm
        return Beam(
            np.arange(len(beamlets)),
            *place,
            beamlets.width_mm,
            beamlets.positions_mm,
            collimator_deg=view.collimator_deg,
        )


def on_grid(matrix: Factored, voxels: Integers, grid: Grid) -> Factored:
    """With an empty row for each voxel but these, which rise. The entries are not copied."""
    local = matrix.local
    starts = np.zeros(grid.size + 1, local.indptr.dtype)
    starts[voxels + 1] = np.diff(local.indptr)
    entries = local.data, local.indices, starts.cumsum(out=starts)
    return Factored(sparse.csr_array(entries, (grid.size, local.shape[1])), matrix.spread)


def joined(fields: Sequence[Field]) -> tuple[tuple[Beam, ...], Factored]:
    """The fields side by side, with their columns numbered anew."""
    return _renumbered([beam for beam, _ in fields]), side_by_side([matrix for _, matrix in fields])


def _renumbered(beams: Sequence[Beam]) -> tuple[Beam, ...]:
    ends = np.cumsum([0, *(len(beam.columns) for beam in beams)])
    return tuple(replace(beam, columns=np.arange(*ends[i : i + 2])) for i, beam in enumerate(beams))
