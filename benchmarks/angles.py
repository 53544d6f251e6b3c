"""Every search for beam angles on a phantom like that of Valente (2018), and on the TG-119 study.

python -m benchmarks.angles [STUDY]
"""

import multiprocessing
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, cast

import numpy as np
import typer

import rtplugin
from benchmarks.cases import PRESCRIPTIONS
from benchmarks.papers.common import Row, print_table
from rtplugin.angles.searches import SEARCHES
from rtplugin.protocol.load import parse_protocol
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.geometry import Grid, Mask, Volume
from rtplugin_converters.resources import available_threads

TUMOUR_VOXELS, OTHER_VOXELS = 592, 6531
SEEDS, EVALUATIONS = 3, 150  # the paper's 300 s allowed 60 to 150
PROTOCOL = """
beams = { kernel = "exponential", beamlet_mm = 40, margin_mm = 0, grid_mm = 10 }
structures.Tumour.objectives = { maximize = "MinMean(0.25)" }
structures.Tumour.limits = ["Dmin >= 50 Gy", "Dmax <= 70 Gy"]
structures.Tissue.objectives = { minimize = "MaxMean(0.25)" }
"""
TG119 = f"""
method = "possibilistic"
beams = {{ beamlet_mm = 10, grid_mm = 5 }}
{PRESCRIPTIONS}
structures.BODY.exclude = ["OuterTarget", "Core"]
"""


def phantom() -> Case:
    """A ball of 1 cm voxels. The paper gives no shape for its tumour; ours is a tilted egg, off centre."""
    axis_mm = np.arange(-115.0, 120, 10)
    z, y, x = (each.ravel() for each in np.meshgrid(axis_mm, axis_mm, axis_mm, indexing="ij"))
    body = np.argsort(np.hypot(np.hypot(x - 1, y - 2), z - 0.5), kind="stable")[
        : TUMOUR_VOXELS + OTHER_VOXELS
    ]
    along, across = 0.8 * (x - 22) + 0.6 * (y + 13), 0.8 * (y + 13) - 0.6 * (x - 22)
    tumour = np.argsort(np.hypot(np.hypot(along / 1.3, across), z - 6), kind="stable")[:TUMOUR_VOXELS]
    grid, hounsfield = Grid(axis_mm, axis_mm, axis_mm), np.full(len(x), -1000)
    hounsfield[body] = 0
    structures = (
        Structure("Tumour", 1, Mask(grid, np.sort(tumour)), "target"),
        Structure("Tissue", 2, Mask(grid, np.setdiff1d(body, tumour)), "organ"),
    )
    return Case(structures, ct=Volume(grid, hounsfield.reshape(grid.shape_zyx)))


def on_the_phantom() -> Iterator[Row]:
    """One search at a time on each core."""
    with multiprocessing.get_context("spawn").Pool(available_threads()) as pool:
        runs = {
            (name, beams): [pool.apply_async(_search, (name, beams, seed)) for seed in range(SEEDS)]
            for name in SEARCHES
            for beams in (3, 5)
        }
        for name in SEARCHES:
            row, equispaced, seconds = {"Search": name}, {"Search": "equispaced"}, []
            for beams in (3, 5):
                found, start, each = np.array([run.get() for run in runs[name, beams]]).T
                headings = f"{beams} beams, mean", f"{beams} beams, best"
                row |= dict(zip(headings, [f"{found.mean():.3f}", f"{found.min():.3f}"], strict=True))
                equispaced |= dict.fromkeys(headings, f"{start[0]:.3f}")
                seconds.append(each.mean())
            yield row | {"An evaluation, s": f"{np.mean(seconds):.3f}"}
        yield equispaced | {"An evaluation, s": ""}


def _search(name: str, beams: int, seed: int) -> tuple[float, float, float]:
    """The objective, that of equispaced beams, and the seconds that an evaluation took."""
    plan = rtplugin.search_angles(
        phantom(), parse_protocol(PROTOCOL), beams, search=name, evaluations=EVALUATIONS, seed=seed, threads=1
    )
    if plan.status != "optimal" or plan.objective is None:
        raise RuntimeError(f"{plan.status}: {plan.explanation}")
    details = cast(dict[str, float], plan.details)
    return plan.objective, details["equispaced_objective"], details["search_seconds"] / details["evaluations"]


def on_tg119(study: Path) -> Iterator[Row]:
    case, protocol = rtplugin.load_case(study), parse_protocol(TG119)
    for name in ("exchange", "ASASD", "random"):
        plans = [
            rtplugin.search_angles(case, protocol, 3, search=name, time_limit=30, seed=s)
            for s in range(SEEDS)
        ]
        details = [cast(dict[str, float], plan.details) for plan in plans]
        yield {
            "Search": name,
            "Equispaced": f"{details[0]['equispaced_objective']:.3f}",
            "Found, by seed": ", ".join(f"{plan.objective:.3f}" for plan in plans),
            "Sets tried": f"{np.mean([each['evaluations'] for each in details]):.0f}",
        }


def main(study: Annotated[Path | None, typer.Argument(help="The TG-119 DICOM folder.")] = None) -> None:
    print_table(on_the_phantom())
    if study:
        print()
        print_table(on_tg119(study))


if __name__ == "__main__":
    typer.run(main)
