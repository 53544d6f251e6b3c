"""pyRadPlan's TG-119 case with its own objectives: its solvers beside ours, judged by its own evaluation.

python -m benchmarks.hosts
"""

from collections.abc import Callable
from time import perf_counter
from typing import Annotated, Any, NamedTuple

import numpy as np
import pyRadPlan
import typer
from pyRadPlan.optimization.problems import NonLinearFluencePlanningProblem
from pyRadPlan.optimization.solvers import get_available_solvers

import rtplugin.hosts.pyradplan  # noqa: F401
from rtplugin_converters.geometry import Floats


class Workspace(NamedTuple):
    ct: Any
    cst: Any
    stf: Any
    dij: Any
    pln: Any

    def with_options(self, **options: object) -> "Workspace":
        return self._replace(pln=self.pln.model_copy(update={"prop_opt": options}))


def tg119(gantry_deg: list[float], beamlet_mm: float, voxel_mm: tuple[float, float, float]) -> Workspace:
    ct, cst = pyRadPlan.load_tg119()
    pln = pyRadPlan.PhotonPlan(machine="Generic", dose_convention="total")  # its objectives ask for 50 Gy
    pln.prop_stf = {
        "gantry_angles": gantry_deg,
        "couch_angles": [0.0] * len(gantry_deg),
        "bixel_width": beamlet_mm,
    }
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict(zip("xyz", voxel_mm, strict=True))}}
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    return Workspace(ct, cst, stf, pyRadPlan.calc_dose_influence(ct, cst, stf, pln), pln)


def host_objective(workspace: Workspace, **options: object) -> Callable[[Floats], float]:
    """The function that pyRadPlan hands to its own solvers."""
    *objects, pln = workspace.with_options(solver="scipy", max_iter=1, display=False, **options)
    problem = NonLinearFluencePlanningProblem(pln)
    problem.solve(*objects)
    return lambda weights: float(problem.solver.objective(weights))


def main(
    beams: int = 5,
    beamlet_mm: float = 10,
    voxel_mm: Annotated[float, typer.Option(help="Of the dose grid.")] = 5,
) -> None:
    workspace = tg119((np.arange(beams) * 360 / beams).tolist(), beamlet_mm, (voxel_mm, voxel_mm, voxel_mm))
    evaluate = host_objective(workspace)
    runs: dict[str, dict[str, object]] = {"rtplugin": {"problem": "rtplugin"}}
    runs |= {name: {"solver": name, "display": False} for name in get_available_solvers()}
    for options in runs.values():  # import and compile off the clock
        brief = {"max_iter": 2} if "solver" in options else {}
        pyRadPlan.fluence_optimization(*workspace.with_options(**options, **brief))
    print(f"{workspace.dij.total_num_of_bixels} beamlets\n")
    print("| Solver | Objective | Iterations | Seconds | Ratio |\n|---|--:|--:|--:|--:|")
    seconds = {}
    for name, options in runs.items():
        info, started = dict[str, object](), perf_counter()
        result = pyRadPlan.fluence_optimization(*workspace.with_options(**options), opt_info=info)
        seconds[name] = perf_counter() - started
        objective, ratio = evaluate(result.fluence), seconds[name] / seconds["rtplugin"]
        print(f"| {name} | {objective:.7g} | {info['num_iter']} | {seconds[name]:.1f} | {ratio:.1f} |")


if __name__ == "__main__":
    typer.run(main)
