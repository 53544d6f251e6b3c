"""A user's script that follows the manual of release c648a62. Run it in an empty folder.

Never change it to suit the package.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import rtplugin
from rtplugin import Case, InputError, Plan, Protocol, load_case, load_protocol, make_case, optimize

STORED = Path(__file__).with_name("stored")

# Names and import paths
assert rtplugin.__version__ and issubclass(InputError, ValueError)
assert {"Case", "Evaluation", "InputError", "Plan", "Planner", "Protocol"} <= set(rtplugin.__all__)
assert {"evaluate", "load_surface", "pareto_surface", "register_cost"} <= set(rtplugin.__all__)
assert find_spec("rtplugin.hosts.pyradplan") and find_spec("rtplugin.hosts.pyradise")
with pytest.raises(InputError):
    load_case("no such file")

# Cases and protocols
case, protocol = load_case(STORED / "case.h5"), load_protocol(path=STORED / "protocol.toml")
assert isinstance(case, Case) and isinstance(protocol, Protocol) and not case.warnings
assert Protocol.from_dict(protocol.to_dict()).to_dict()["structures"]["Cord"]["dose"] == [0, 0, 15, 45]
for select in ("rtstruct.dcm", ["rtstruct.dcm"]):
    assert isinstance(load_case(STORED / "result/dicom", select=select, sum_plans=False), Case)

# A plan
steps = []
plan = optimize(case, protocol, tolerance=1e-7, time_limit=600, threads=1, progress=steps.append)
assert isinstance(plan, Plan) and (plan.method, plan.status, plan.is_solved) == ("surprise", "optimal", True)
assert plan.objective == pytest.approx(0.175488, rel=1e-5) and plan.gap <= 1e-7
assert plan.iterations == steps[-1].iteration and 0 < steps[-1].seconds <= plan.solve_seconds
assert [(each.structure, each.goal, each.met, each.unit) for each in plan.goals] == [
    ("PTV", "D95% >= 45 Gy", True, "Gy"),
    ("PTV", "D2% <= 40 Gy", False, "Gy"),
]
assert plan.metric("PTV", "D95%") == plan.goals[0].value == pytest.approx(48.04, abs=0.02)
assert plan.dvh("PTV").volume_cc == pytest.approx(0.72) and plan.dvh("PTV").volume_percent[-1] == 0
influence = plan.case.influence
assert sitk.GetArrayFromImage(plan.dose).ravel() == pytest.approx(25 * influence.matrix @ plan.fluence)
assert influence.factors @ plan.fluence == pytest.approx(influence.matrix @ plan.fluence)
Path("out").mkdir()
plan.save(folder="out", overwrite=True, dose_bits=32, ct_planes=True, beam_doses=True, trots=False)
assert all(Path("out", name).is_file() for name in ("rtdose.dcm", "report.pdf", "beams/rtdose_003.dcm"))
for earlier in (plan, "out", Path("out")):
    again = optimize(case=case, protocol=protocol, warm_start=earlier)
    assert again.objective == pytest.approx(plan.objective, rel=1e-5)

# A planner, its rows, and any dose
planner = rtplugin.Planner(case)
assert planner.optimize(STORED / "protocol.toml").objective == pytest.approx(plan.objective, rel=1e-5)
matrix, volumes_cc, points_mm = planner.structure_matrix("Cord")
assert volumes_cc @ (matrix @ plan.fluence) / volumes_cc.sum() == pytest.approx(plan.metric("Cord", "Dmean"))
halved = rtplugin.evaluate(case, dose=plan.fluence / 2, protocol=protocol)
assert halved.goals[0].value == pytest.approx(plan.goals[0].value / 2)

# The stored problem, and limits that conflict
conflict = {"PTV": {"dose": [40, 50, 60], "limits": ["Dmin >= 45 Gy"]}, "Body": {"limits": ["Dmax <= 30 Gy"]}}
own, failed = optimize(case), optimize(case, {"structures": conflict})
assert own.is_solved and (failed.status, failed.fluence, failed.objective) == ("infeasible", None, None)
assert "Dmax <= 30 Gy" in failed.explanation

# A case from SciPy and SimpleITK
target, ct = np.zeros((4, 7, 9), np.uint8), sitk.Cast(plan.dose * 0, sitk.sitkInt16)
target[1:3, 2:4, 3:6] = 1
made = make_case(
    matrix=influence.matrix, dose_grid=plan.dose, masks={"T": target}, per_fraction=True, ct=ct, fractions=25
)
mean_gy = sitk.GetArrayFromImage(plan.dose)[target == 1].mean()
assert rtplugin.evaluate(made, plan.fluence).metric("T", "Dmean") == pytest.approx(mean_gy)

# A surface
objectives = {
    "PTV": {"objectives": {"minimize": "SqDev(50Gy)"}, "limits": "Dmean >= 49 Gy"},
    "Cord": {"objectives": {"minimize": "Dmean"}},
}
options = {"plans": 3, "error": 0.01, "time_limit": 600, "threads": 1, "progress": None}
surface = rtplugin.pareto_surface(case, {"structures": objectives}, **options)
assert (surface.values.shape, surface.fluences.shape, len(surface.objectives)) == ((3, 2), (3, 15), 2)
assert surface.mix([0, 1, 0]).metric("Cord", "Dmean") == pytest.approx(surface.values[1, 1])
assert surface.navigate([None, 5]).metric("Cord", "Dmean") <= 5 + 1e-6 and 0 < surface.error_bound < 1

# Beam angles
told = []
chosen = rtplugin.search_angles(
    case=case,
    protocol=protocol,
    beams=2,
    search="SA",
    time_limit=600,
    evaluations=3,
    seed=1,
    step_deg=120,
    uniform_steps=True,
    tolerance=1e-5,
    threads=1,
    progress=lambda evaluations, seconds, best: told.append(evaluations),
)
assert chosen.is_solved and chosen.objective >= plan.objective and told and chosen.details
