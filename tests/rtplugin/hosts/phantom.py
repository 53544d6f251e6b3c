"""A small, lopsided patient in pyRadPlan's own objects, with matrices from its own engines."""

import numpy as np
import pyRadPlan
import SimpleITK as sitk
from pyRadPlan.cst import create_cst, create_voi
from pyRadPlan.ct import create_ct
from pyRadPlan.optimization import objectives as host
from pyRadPlan.scenarios import CTPhaseUncertainty, ScenarioSet

from benchmarks.hosts import Workspace

FRACTIONS = 25
ORIGIN_MM, SPACING_MM = (-70, -40, -30), (4, 5, 6)
Z, Y, X = np.indices((14, 22, 32)) * np.reshape(SPACING_MM[::-1], (3, 1, 1, 1))
Z, Y, X = Z + ORIGIN_MM[2], Y + ORIGIN_MM[1], X + ORIGIN_MM[0]
BODY = ((X + 8) / 58) ** 2 + ((Y - 12) / 48) ** 2 < 1
STRUCTURES = [
    ("Core", "OAR", (X + 16) ** 2 + (Y - 20) ** 2 < 11**2),
    ("Target", "TARGET", ((X - 4) / 18) ** 2 + ((Y - 6) / 14) ** 2 + ((Z - 10) / 15) ** 2 < 1),
    ("BODY", "EXTERNAL", BODY),
]
# The nominal one is not the first.
SHIFTS = ScenarioSet.from_points(
    ["setup"], {"setup": [[4, 0, 0], [0, 0, 0], [0, -3, 5]]}, weights=[0.2, 0.5, 0.3]
)
PHASES = ScenarioSet.from_points(
    [CTPhaseUncertainty(phases=[0, 1], probabilities=[0.6, 0.4])], {"ct_phase": [0, 1]}
)


def image(values, phases=1):
    """Each later phase lies one voxel further along x."""
    if phases > 1:
        return sitk.JoinSeries([image(np.roll(values, phase, axis=2)) for phase in range(phases)])
    made = sitk.GetImageFromArray(values)
    made.SetOrigin(ORIGIN_MM)
    made.SetSpacing(SPACING_MM)
    return made


def phantom(radiation, scenarios="nomScen", **fields):
    phases = 2 if scenarios is PHASES else 1
    ct = create_ct(cube_hu=image(np.where(BODY, 0, -1000).astype(np.float32), phases))
    vois = [
        create_voi(name=name, voi_type=kind, ct_image=ct, mask=image(inside.astype(np.uint8), phases))
        for name, kind, inside in STRUCTURES
    ]
    cst, gantry_deg = create_cst(vois, ct), [20.0, 130.0, 250.0][: 3 if radiation == "photons" else 2]
    pln = (pyRadPlan.PhotonPlan if radiation == "photons" else pyRadPlan.IonPlan)(
        radiation_mode=radiation,
        num_of_fractions=FRACTIONS,
        dose_convention="total",
        scenarios=scenarios,
        prop_stf={"gantry_angles": gantry_deg, "couch_angles": [0.0] * len(gantry_deg), "bixel_width": 12},
        prop_dose_calc={"dose_grid": {"resolution": {"x": 6, "y": 7, "z": 8}}},
        **fields,
    )
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    return Workspace(ct, cst, stf, pyRadPlan.calc_dose_influence(ct, cst, stf, pln), pln)


def with_objectives(workspace, **by_name):
    vois = [voi.model_copy(update={"objectives": by_name.get(voi.name, [])}) for voi in workspace.cst.vois]
    return workspace._replace(cst=workspace.cst.model_copy(update={"vois": vois}))


def with_usual_objectives(workspace, gy=1, **robustness):
    """`gy` stands for 1 Gy over the whole course. The body's objective is never robust."""
    return with_objectives(
        workspace,
        Target=[host.SquaredDeviation(d_ref=50 * gy, priority=1000, **robustness)],
        Core=[
            host.SquaredOverdosing(d_max=15 * gy, priority=300, **robustness),
            host.MeanDose(d_ref=2 * gy, f_diff="linear", priority=3, **robustness),
        ],
        BODY=[host.SquaredOverdosing(d_max=30 * gy, priority=100)],
    )


def with_plan(workspace, **fields):
    return workspace._replace(pln=workspace.pln.model_copy(update=fields))


def ours(workspace, **options):
    """pyRadPlan's result, and our plan."""
    info = {}
    result = pyRadPlan.fluence_optimization(
        *workspace.with_options(problem="rtplugin", **options), opt_info=info
    )
    return result, info["result_info"]["plan"]


def theirs(workspace, **options):
    return pyRadPlan.fluence_optimization(*workspace.with_options(solver="scipy", display=False, **options))
