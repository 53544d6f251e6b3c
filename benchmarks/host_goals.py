"""pyRadPlan's solvers beside ours, on one patient's goals and the same matrix. Needs the extra `pyradplan`.

python -m benchmarks.host_goals PATIENT
"""

from pathlib import Path
from time import perf_counter

import numpy as np
import pyRadPlan
import SimpleITK as sitk
import typer
from pyRadPlan.cst import create_cst, create_voi
from pyRadPlan.ct import create_ct
from pyRadPlan.dij import create_dij
from pyRadPlan.optimization import objectives as host
from pyRadPlan.optimization.solvers import get_available_solvers
from pyRadPlan.stf import Beam, SteeringInformation

import rtplugin
from benchmarks.patients import GOALS, met, multiplied_out, planned
from rtplugin.evaluation.assess import assess
from rtplugin.model.regions import Region
from rtplugin.planning.preparation import Preparation
from rtplugin.protocol.load import parse_protocol
from rtplugin_converters.case import Case
from rtplugin_converters.geometry import Floats
from rtplugin_converters.sampling import sample
from rtplugin_solver.settings import Settings

LEAST_FILL = 0.02  # of a voxel: the goals are judged as far as the surface, so every voxel there counts
# Penalties only approach their bounds, so they aim inside the goals.
MARGIN_GY, TARGET, EVEN, ORGAN, MEAN, BODY, CEILING_GY = 1.5, 3000.0, 100.0, 3000.0, 30.0, 100.0, 72.0


def objectives_for(region: Region) -> list[object]:
    found, volume_cc = list[object](), region.samples.volumes_cc.sum()
    for goal in region.request.goals:
        percent = goal.metric.parameter * (100 / volume_cc if goal.metric.kind == "dose_at_cc" else 1)
        if goal.metric.kind == "mean":
            found.append(host.MeanDose(d_ref=0.0, f_diff="linear", priority=MEAN))
        elif goal.upper:
            found.append(host.MaxDVH(d=goal.bound - MARGIN_GY, v_max=percent, priority=ORGAN))
        else:
            found.append(host.MinDVH(d=goal.bound + MARGIN_GY, v_min=percent, priority=TARGET))
            found.append(host.SquaredDeviation(d_ref=goal.bound / 0.95, priority=EVEN))
    return found


def theirs(case: Case, regions: list[Region], solver: str) -> tuple[Floats, float]:
    """It reads structures at whole voxels."""
    assert case.influence
    grid, count = case.influence.grid, case.influence.matrix.shape[1]
    steps_mm = [float(axis[1] - axis[0]) for axis in grid.axes_xyz]

    def image(values: np.ndarray) -> sitk.Image:
        made = sitk.GetImageFromArray(values.reshape(grid.shape_zyx))
        made.SetSpacing(steps_mm)
        return made

    ct, vois = create_ct(cube_hu=image(np.zeros(grid.size, np.float32))), []
    wanted = {region.structure: objectives_for(region) for region in regions}
    wanted |= {
        s: [host.SquaredOverdosing(d_max=CEILING_GY, priority=BODY)]
        for s in case.structures
        if s.role == "body"
    }
    for structure, objectives in wanted.items():
        points = sample(structure, grid)
        filled_cc = points.volumes_cc @ points.operator
        mask = image((filled_cc > LEAST_FILL * filled_cc.max()).astype(np.uint8))
        kind = "TARGET" if structure.role == "target" else "OAR"
        vois.append(
            create_voi(name=structure.name, voi_type=kind, ct_image=ct, mask=mask, objectives=objectives)
        )
    places, numbers = ct.grid, np.arange(count)
    dij = create_dij(
        dose_grid=places,
        ct_grid=places,
        physical_dose=np.array([case.influence.matrix.tocsc()], dtype=object),
        num_of_beams=1,
        bixel_num=numbers,
        ray_num=numbers,
        beam_num=0 * numbers,
    )
    pln = pyRadPlan.PhotonPlan(machine="Generic", num_of_fractions=1)
    pln.prop_opt = {"solver": solver, "display": False, "apply_overlap": False}
    beam = Beam.model_construct(radiation_mode="photons")  # all that its optimiser reads of the beams
    stf, cst = SteeringInformation.model_construct(beams=[beam]), create_cst(vois, ct)
    started = perf_counter()
    weights = pyRadPlan.fluence_optimization(ct, cst, stf, dij, pln).fluence
    return np.asarray(weights, float), perf_counter() - started


def main(patient: Path) -> None:
    case = multiplied_out(rtplugin.load_case(patient))
    task = Preparation(case).task(parse_protocol(GOALS), Settings())
    plan, first = planned(case)
    print(
        f"rtplugin: {met(plan)} goals met after {first:.1f} s, {plan.status} after {plan.solve_seconds:.1f} s"
    )
    for solver in get_available_solvers():
        weights, seconds = theirs(case, list(task.regions), solver)
        goals = assess(case, task.influence, weights, task.regions)[0].goals
        missed = [f"{goal.structure} {goal.value:.1f}" for goal in goals if not goal.met]
        print(
            f"pyRadPlan, {solver}: {seconds:.0f} s, a ratio of {seconds / plan.solve_seconds:.1f}; "
            f"{len(goals) - len(missed)} of {len(goals)} goals met, missed: {missed}",
            flush=True,
        )


if __name__ == "__main__":
    typer.run(main)
