from importlib.util import find_spec

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from rtplugin import InputError
from rtplugin.protocol import parse_protocol
from tests.test_manual import example

if find_spec("pyRadPlan"):
    from pyRadPlan.core import ComputeCancelledError, ComputeControl, observe_control
    from pyRadPlan.optimization import objectives as host

    from benchmarks.hosts import host_objective
    from rtplugin.hosts.pyradplan import to_case
    from tests.rtplugin.hosts.phantom import (
        FRACTIONS,
        X,
        Z,
        image,
        ours,
        phantom,
        theirs,
        with_objectives,
        with_plan,
        with_usual_objectives,
    )

pytestmark = pytest.mark.filterwarnings("ignore")  # advice on these rough plans, and the host's own
CONVENTIONS = pytest.mark.parametrize(("convention", "gy"), [("total", 1), ("per_fraction", 1 / 25)])
LIMITED = """
[structures.Target]
objectives = [{ maximize = "Dmean" }]
limits = ["Dmax <= 55 Gy"]

[structures.Core]
limits = ["Dmax <= 20 Gy"]
"""


def at(dose_gy):
    return host.SquaredDeviation(d_ref=dose_gy)


def dose_in(result, workspace, name):
    [voi] = [voi for voi in workspace.cst.vois if voi.name == name]
    return sitk.GetArrayFromImage(result.quantities["physical_dose"].values).ravel()[voi.indices_numpy]


def test_the_manuals_example_is_no_worse_than_its_solver_by_its_own_evaluation(
    photons, tmp_path, monkeypatch
):
    usual = with_usual_objectives(photons)
    monkeypatch.chdir(tmp_path)
    names = usual.with_options()._asdict()
    exec(example("guides/hosts.md", "prop_opt"), names)
    result, info = names["result"], names["info"]
    assert np.array_equal(np.load("out/fluence.npy"), result.fluence) and result.fluence.min() >= 0
    evaluate, plan = host_objective(usual), info["result_info"]["plan"]
    assert plan.status == result.info["status"] == "optimal" and result.used_optimizer == "rtplugin"
    assert evaluate(result.fluence) <= evaluate(theirs(usual).fluence)
    assert info["num_iter"] == plan.iterations
    assert info["obj_history"][-1] == pytest.approx(plan.objective, rel=1e-3)

    written = pydicom.dcmread("out/rtdose.dcm")
    course_gy = FRACTIONS * (photons.dij.physical_dose[1] @ result.fluence)
    assert written.pixel_array.ravel() * float(written.DoseGridScaling) == pytest.approx(course_gy, abs=0.01)


@CONVENTIONS
def test_our_dose_is_the_whole_course_and_the_weights_are_one_fractions(either, convention, gy):
    usual = with_usual_objectives(with_plan(either, dose_convention=convention), gy)
    (result, plan), own = ours(usual), theirs(usual, max_iter=60)
    rbe = either.dij.rbe or 1
    assert plan.fractions == FRACTIONS
    assert plan.metric("Target", "Dmean") * rbe == pytest.approx(50, rel=0.05)
    assert sitk.GetArrayFromImage(plan.dose).ravel() == pytest.approx(
        FRACTIONS * (either.dij.physical_dose[1] @ result.fluence), abs=1e-3
    )
    shown_gy = dose_in(result, either, "Target").mean()
    assert shown_gy == pytest.approx(dose_in(own, either, "Target").mean(), rel=2e-3)
    assert shown_gy == pytest.approx(50 * gy / rbe, rel=0.05)


def test_whole_course_objectives_under_the_default_convention_are_refused(photons):
    with pytest.raises(InputError, match=r'25 fractions come to 1250 Gy.*dose_convention = "total"'):
        ours(with_objectives(with_plan(photons, dose_convention="per_fraction"), Target=[at(50)]))


def test_objectives_in_cgy_are_refused(photons):
    for objective in at(5000), host.SquaredMimicking(d_ref=image(np.full(X.shape, 5000.0))):
        with pytest.raises(InputError, match="in cGy, write 50 Gy"):
            ours(with_objectives(photons, Target=[objective]))


@pytest.mark.parametrize(
    ("convention", "gy", "apply_overlap"), [("total", 1, True), ("per_fraction", 1 / 25, False)]
)
def test_every_honoured_objective_has_the_hosts_value(either, convention, gy, apply_overlap):
    mixed = with_objectives(
        with_plan(either, dose_convention=convention),
        Target=[
            host.SquaredUnderdosing(d_min=47 * gy, priority=9),
            host.SquaredMimicking(d_ref=image((48 + 0.2 * X - 0.1 * Z) * gy), priority=5),
            host.MeanDose(d_ref=60 * gy, f_diff="linear", priority=0.3),
        ],
        Core=[
            host.EUD(k=0.25, priority=0.5),
            host.EUD(k=0.5, f_diff="linear", priority=0.2),
            host.MaxDVH(priority=0),
        ],
        BODY=[host.SquaredOverdosing(d_max=20 * gy, priority=40), host.MeanDose(d_ref=gy, priority=7)],
    )
    evaluate = host_objective(mixed, apply_overlap=apply_overlap)
    before = [objective.model_copy() for voi in mixed.cst.vois for objective in voi.objectives]
    result, plan = ours(mixed, apply_overlap=apply_overlap)
    assert plan.status == "optimal" and len(plan.terms) == 7 and all(term.value > 0 for term in plan.terms)
    assert plan.objective == pytest.approx(evaluate(result.fluence), rel=1e-5)
    assert before == [objective for voi in mixed.cst.vois for objective in voi.objectives]


@pytest.mark.parametrize(("most", "least"), [(10, 95), (0, 100), (37.5, 50)])
def test_objectives_that_are_not_convex_have_the_hosts_value(either, most, least):
    mixed = with_objectives(
        either,
        Target=[host.MinDVH(d=50, v_min=least, priority=90), host.EUD(eud_ref=45, k=0.1, priority=50)],
        Core=[host.MaxDVH(d=0, v_max=most, priority=20)],
        BODY=[host.MeanDose(priority=1)],
    )
    result, plan = ours(mixed)
    assert plan.status == "locally_optimal" and all(term.value > 0 for term in plan.terms)
    assert plan.objective == pytest.approx(host_objective(mixed)(result.fluence), rel=1e-5)


@pytest.mark.parametrize(
    ("core", "options", "target_gy"),
    [
        ("physical_dose", {}, 50 / 1.1),
        ("physical_dose", {"convert_dose_objectives": False}, 50),
        ("rbe_x_dose", {}, 50),  # the host then takes the target's physical dose at its word
    ],
)
def test_a_constant_rbe_weights_the_objectives_that_the_host_weights(protons, core, options, target_gy):
    mixed = with_objectives(protons, Target=[at(50)], Core=[host.MeanDose(priority=0.01, quantity=core)])
    with pytest.warns(UserWarning, match="Multiply them by 1.1"):
        result, plan = ours(mixed, **options)
    assert plan.terms[-1].term == f"minimize SqDev({target_gy:g}Gy)"
    assert plan.objective == pytest.approx(host_objective(mixed, **options)(result.fluence), rel=1e-4)


@pytest.mark.usefixtures("protons")
def test_a_variable_rbe_is_refused_unless_physical_dose_is_asked_for():
    usual = with_usual_objectives(phantom("protons", bio_model="MCN"))
    with pytest.raises(InputError, match="'Squared Deviation' on 'Target' is of rbe_x_dose"):
        ours(usual)
    with pytest.warns(UserWarning, match="variable RBE"):
        result, plan = ours(usual, convert_dose_objectives=False)
    evaluate = host_objective(usual, convert_dose_objectives=False)
    assert plan.objective == pytest.approx(evaluate(result.fluence), rel=1e-5)


def test_objectives_that_we_cannot_honour_are_refused_by_name(photons):
    class Halved(host.SquaredDeviation):
        def compute_objective(self, values):
            return super().compute_objective(values) / 2

    others = ("let", "let_dose", "effect", "alpha_dose", "sqrt_beta_dose", "rbe_x_dose")
    awkward = with_objectives(
        photons,
        Target=[host.DoseUniformity(), Halved()],
        Core=[host.EUD(eud_ref=9, f_diff="linear")],
        BODY=[host.MeanDose(quantity=quantity) for quantity in others],
    )
    with pytest.raises(InputError) as refusal:
        ours(awkward)
    phrases = ["'Dose Uniformity' on 'Target'", "'Squared Deviation' on 'Target'", "'EUD' on 'Core'"]
    for phrase in phrases + [f"'Mean Dose' on 'BODY' is of {quantity}," for quantity in others]:
        assert phrase in str(refusal.value)


def test_empty_placeholders_are_no_objectives(photons):
    imported = with_objectives(photons, Core=[host.MeanDose()])
    imported.cst.vois[0].objectives.extend([None, [], np.empty(0)])
    assert len(to_case(*imported).problem.terms) == 1


@CONVENTIONS
def test_a_protocols_limits_hold_in_the_hosts_own_dose(photons, tmp_path, convention, gy):
    (tmp_path / "limited.toml").write_text(LIMITED)
    replaced = with_usual_objectives(with_plan(photons, dose_convention=convention), robustness="VWWC")
    result, plan = ours(replaced, protocol=tmp_path / "limited.toml")
    core_gy, target_gy = (dose_in(result, photons, name) / gy for name in ("Core", "Target"))
    assert 18 < core_gy.max() <= 20  # the limit binds on the surface, beyond the voxels' centres
    assert target_gy.max() == pytest.approx(55, rel=0.01)
    assert target_gy.mean() == pytest.approx(-plan.objective, rel=0.01)


def test_a_protocol_with_other_fractions_than_the_hosts_is_refused(photons):
    with pytest.raises(InputError, match=r"pln\.num_of_fractions = 5"):
        ours(photons, protocol=parse_protocol("fractions = 5\n" + LIMITED))


def test_conflicting_limits_raise_and_are_named(photons):
    impossible = parse_protocol(
        LIMITED.replace("Dmax <= 55", "Dmean >= 50").replace("max <= 20", "mean <= 0.01")
    )
    with pytest.raises(InputError, match=r"Core Dmean <= 0.01 Gy"):
        ours(photons, protocol=impossible)


def test_live_objects_become_a_case(either):
    case, dij = to_case(*either), either.dij
    assert {s.name: s.role for s in case.structures} == {"Core": "organ", "Target": "target", "BODY": "body"}
    for structure, voi in zip(case.structures, either.cst.vois, strict=True):
        centre = [
            axis[i].mean() for axis, i in zip(case.ct.grid.axes_xyz, structure.shape.indices_xyz, strict=True)
        ]
        assert centre == pytest.approx(voi.center_of_mass) and structure.colour_rgb == voi.color
    grid = dij.dose_grid
    for mine, theirs_mm in zip(case.influence.grid.axes_xyz, (grid.x, grid.y, grid.z), strict=True):
        assert mine == pytest.approx(theirs_mm)
    for mine, number in zip((case.influence.matrix, *case.influence.scenarios), (1, 0, 2), strict=True):
        assert (mine != dij.physical_dose[number]).nnz == 0
    assert [beam.gantry_deg for beam in case.beams[:2]] == [20, 130]
    assert np.array_equal(np.concatenate([b.columns for b in case.beams]), range(dij.total_num_of_bixels))
    rays = either.stf.beams[1].rays
    assert case.beams[1].positions_mm == pytest.approx(
        np.array([ray.ray_pos_bev[[0, 2]] for ray in rays for _ in ray.beamlets])
    )


def test_a_matrix_that_has_lost_its_origin_is_refused(photons):
    lost = photons.dij.ct_grid.model_copy(update={"origin": np.zeros(3)})
    with pytest.raises(InputError, match="misplaced"):
        to_case(*photons._replace(dij=photons.dij.model_copy(update={"ct_grid": lost})))


@pytest.mark.parametrize("key", ["max_iter", "solver", "p_norm", "evaluate_all_scenarios"])
def test_nothing_in_prop_opt_is_ignored(photons, key):
    with pytest.raises(InputError, match=f"no use for pln.prop_opt\\['{key}'"):
        ours(photons, **{key: 5})


def test_objectives_are_needed(photons):
    with pytest.raises(InputError, match="No structure of cst has an objective"):
        ours(photons)


def test_the_hosts_stop_button_stops_us(photons):
    control = ComputeControl()
    control.request_stop()
    with observe_control(control), pytest.raises(ComputeCancelledError):
        ours(with_usual_objectives(photons))
