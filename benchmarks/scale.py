"""A generated problem of the size and make-up of a TROTS Head-and-Neck case.

python -m benchmarks.scale
"""

import resource
from time import perf_counter

import numpy as np
from scipy import sparse

from rtplugin.metrics.fluence import differences
from rtplugin.model.matrix import spatial_order
from rtplugin_converters.case import Beam
from rtplugin_converters.geometry import Floats
from rtplugin_converters.resources import available_threads
from rtplugin_solver.functions.exponential import Exponential
from rtplugin_solver.functions.power_mean import PowerMean
from rtplugin_solver.problem import Limit, Linear, Problem, Quadratic, Rows, Scalar, Smooth, SumLimit, Term
from rtplugin_solver.settings import Settings
from rtplugin_solver.solve import solve

BEAMS, ACROSS, ALONG, BEAMLET_MM = 23, 29, 15, (5.0, 10.0)
PER_BEAM = ACROSS * ALONG
COLUMNS = BEAMS * PER_BEAM
POSITIONS_MM = (np.indices((ACROSS, ALONG)).reshape(2, -1).T - [ACROSS // 2, ALONG // 2]) * BEAMLET_MM
BODY_RADIUS_MM, SPREAD_MM, SCATTER_MM, SCATTER, CUTOFF, ATTENUATION_PER_MM = 95, 4.0, 14.0, 0.02, 1e-3, 0.004


def matrix_at(points_mm: Floats) -> sparse.csr_array:
    """Parallel Gaussian beamlets with a scatter tail, through a cylinder of water."""
    points_mm = points_mm[spatial_order(points_mm)]
    blocks = []
    for angle in 2 * np.pi * np.arange(BEAMS) / BEAMS:
        across, onward = (
            points_mm[:, :2] @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        ).T
        depth = onward + np.sqrt(np.maximum(BODY_RADIUS_MM**2 - across**2, 0))
        squares = (across[:, None] - POSITIONS_MM[:, 0]) ** 2 + (
            (points_mm[:, 2:] - POSITIONS_MM[:, 1]) / 1.5
        ) ** 2
        profile = np.exp(-squares / (2 * SPREAD_MM**2)) + SCATTER * np.exp(-squares / (2 * SCATTER_MM**2))
        blocks.append(
            sparse.csr_array((profile > CUTOFF) * profile * np.exp(-ATTENUATION_PER_MM * depth)[:, None])
        )
    return sparse.hstack(blocks, format="csr")


def head_and_neck() -> Problem:
    rng = np.random.default_rng(0)

    def ring(
        count: int, radii_mm: tuple[float, float], degrees: tuple[float, float], z_mm: float
    ) -> sparse.csr_array:
        radius, angle = (
            np.sqrt(rng.uniform(radii_mm[0] ** 2, radii_mm[1] ** 2, count)),
            np.radians(rng.uniform(*degrees, count)),
        )
        return matrix_at(
            np.column_stack([radius * np.cos(angle), radius * np.sin(angle), rng.uniform(-z_mm, z_mm, count)])
        )

    def shares(matrix: sparse.csr_array) -> Floats:
        return np.full(matrix.shape[0], 1 / matrix.shape[0])

    target, cord = ring(5000, (25, 58), (-40, 220), 58), ring(3000, (0, 8), (0, 360), 80)
    organs = [ring(4000, (62, 82), (start, start + 30), 35) for start in range(-30, 330, 60)]
    shells = [ring(4000, (radius, radius + 2), (0, 360), 70) for radius in (65, 73, 81, 90)]
    body, maxima = ring(13000, (0, BODY_RADIUS_MM), (0, 360), 95), [Scalar(30.0) for _ in shells]

    objective: list[Term] = [Smooth(target, Exponential(46, 0.75, shares(target)))]
    objective += [Smooth(rows, PowerMean(a, shares(rows)), 0.02) for rows, a in [(cord, 8), (organs[0], 4)]]
    objective += [Linear(0.01 * shares(organ) @ organ) for organ in organs]
    objective += [Linear(scalars=dict.fromkeys(maxima, 0.005))]
    limits: list[Limit] = [Rows(rows, 1, -48.3) for rows in (target, body, *organs)]
    limits += [
        Rows(cord, 1, -38.0),
        *(Rows(s, scalars={top: -1}) for s, top in zip(shells, maxima, strict=True)),
    ]
    steps = [
        differences([Beam(np.arange(PER_BEAM) + b * PER_BEAM, positions_mm=POSITIONS_MM)], COLUMNS)
        for b in range(BEAMS)
    ]
    limits += [SumLimit([Quadratic(sparse.csr_array(step.T @ step))], 60.0) for step in steps]
    all_steps = sparse.vstack([step[::2] for step in steps], format="csr")
    limits += [Rows(all_steps, sign, -1.5) for sign in (1, -1)]
    return Problem(COLUMNS, objective, limits)


def main() -> None:
    problem = head_and_neck()
    rows = [limit.matrix for limit in problem.limits if isinstance(limit, Rows)]
    height, entries = sum(m.shape[0] for m in rows), sum(m.tocsr().nnz for m in rows)
    print(f"{COLUMNS:,} beamlets, {height:,} rows, {entries:,} non-zeros")
    started = perf_counter()
    solution = solve(problem, Settings(threads=available_threads()))
    seconds, peak_gb = (
        perf_counter() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    )
    print(f"{solution.status}: {solution.iterations} iterations, {seconds:.0f} s, {peak_gb:.1f} GB")


if __name__ == "__main__":
    main()
