"""How often loosening one bound costs a goal more than its slack, in random pairs of plans. The aim is 2 %.

python -m benchmarks.loosening
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import rtplugin
from rtplugin_converters.case import Case, Influence, Structure
from rtplugin_converters.geometry import Floats, Grid, Mask

SLICES, PAIRS = 50, 4  # and of each


class Wish(NamedTuple):
    structure: str
    text: str  # with a place for the bound
    bound: float
    sign: int  # 1 for an upper bound
    rank: int


def random_slice(rng: np.random.Generator) -> Case:
    """A target, an organ beside it and the rest of a round body, under five fans of broad beamlets."""
    points = np.argwhere(np.ones((27, 27))) - 13.0
    points = points[np.hypot(*points.T) < 13]
    angles = rng.uniform(0, 2 * np.pi) + 2 * np.pi / 5 * np.arange(5)
    along, across = points @ [np.cos(angles), np.sin(angles)], points @ [-np.sin(angles), np.cos(angles)]
    offsets = across[..., None] - np.arange(-7.5, 8, 1.5)
    matrix = (np.exp(0.03 * along[..., None] - offsets**2 / 2) + 0.004).reshape(len(points), -1)
    centre, way = rng.uniform(-1.5, 1.5, 2), rng.uniform(0, 2 * np.pi)
    in_organ = np.hypot(*(points - centre - 7.5 * np.array([np.cos(way), np.sin(way)])).T) < 4.5
    in_target = (np.hypot(*((points - centre) / [5.5, 4.5]).T) < 1) & ~in_organ
    # The voxels lie in a row, structure after structure, beside three empty rows.
    parts = {"T": matrix[in_target], "O": matrix[in_organ], "B": matrix[~in_target & ~in_organ]}
    grid = Grid(10.0 * np.arange(len(points)), np.array([0.0, 10]), np.array([0.0, 10]))
    voxels = np.split(np.arange(len(points)), np.cumsum([in_target.sum(), in_organ.sum()]))
    rows = sparse.csr_array(np.vstack([*parts.values(), np.zeros((3 * len(points), matrix.shape[1]))]))
    structures = tuple(Structure(name, i + 1, Mask(grid, voxels[i])) for i, name in enumerate(parts))
    return Case(structures, Influence(rows, grid, per_fraction=False))


def random_goals(rng: np.random.Generator) -> list[Wish]:
    goals = [
        ("T", "D95% >= {:.2f} Gy", rng.uniform(47, 49), -1),
        ("T", "D5% <= {:.2f} Gy", rng.uniform(51, 56), 1),
        ("O", "Dmean <= {:.2f} Gy", rng.uniform(7, 17), 1),
        ("O", "D30% <= {:.2f} Gy", rng.uniform(8, 22), 1),
        ("B", "D20% <= {:.2f} Gy", rng.uniform(24, 34), 1),
    ]
    return [Wish(*goal, rank) for goal, rank in zip(goals, [1, *rng.integers(1, 4, 4).tolist()], strict=True)]


def planned(case: Case, goals: Sequence[Wish]) -> Floats:
    """The value of each goal."""
    structures: dict[str, Any] = {}
    for name, text, bound, _, rank in goals:
        own = {"goal": text.format(bound), "priority": rank, "sufficient": round(bound, 2)}
        structures.setdefault(name, {"goals": []})["goals"].append(own)
    plan = rtplugin.optimize(case, {"structures": structures}, tolerance=1e-3, threads=1)
    told = {(goal.structure, goal.goal): goal.value for goal in plan.goals}
    return np.array([told[name, text.format(bound)] for name, text, bound, *_ in goals])


def exceptions(seed: int) -> Iterator[Wish]:
    """Down to the first rank that gains: a gain there may rightly cost those below it, or its peers."""
    case, goals = random_slice(rng := np.random.default_rng(seed)), random_goals(rng)
    before = planned(case, goals)
    for index in rng.choice(len(goals), PAIRS, replace=False):
        looser, own = goals.copy(), goals[index]
        looser[index] = own._replace(bound=own.bound + own.sign * rng.uniform(0.5, 2))
        bound, sign, rank = np.array([goal[2:] for goal in looser]).T
        worse = np.maximum(sign * planned(case, looser), sign * bound) - np.maximum(
            sign * before, sign * bound
        )
        is_lost = worse > before * np.where(sign > 0, 0.03, 0.005)
        if is_lost[rank < rank[worse < -0.05].min(initial=np.inf)].any():
            yield own


if __name__ == "__main__":
    found = [(seed, wish) for seed in range(SLICES) for wish in exceptions(seed)]
    for seed, wish in found:
        print(f"Seed {seed}: {wish.structure} {wish.text.format(wish.bound)}")
    print(f"{len(found)} exceptions in {SLICES * PAIRS} pairs")
