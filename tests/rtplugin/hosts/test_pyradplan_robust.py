from importlib.util import find_spec

import numpy as np
import pytest

from rtplugin import InputError

if find_spec("pyRadPlan"):
    from pyRadPlan.optimization import objectives as host
    from pyRadPlan.scenarios import ScenarioSet

    from benchmarks.hosts import host_objective
    from rtplugin.hosts.pyradplan import to_case
    from tests.rtplugin.hosts.phantom import (
        PHASES,
        X,
        image,
        ours,
        phantom,
        theirs,
        with_objectives,
        with_usual_objectives,
    )

pytestmark = pytest.mark.filterwarnings("ignore")  # advice on these rough plans, and the host's own
EXACT = {"max_approximation": "none"}
HONOURED = [
    ("expected_value", {}),
    ("expected_quantity", {}),
    ("objective_worst_case", EXACT),
    ("composite_worst_case", EXACT),
]


def assert_solved(workspace, **options):
    """By pyRadPlan's own evaluation, and beside its own solver."""
    (result, plan), evaluate = ours(workspace, **options), host_objective(workspace, **options)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(evaluate(result.fluence), rel=1e-5)
    assert plan.objective == pytest.approx(sum(term.weight * term.value for term in plan.terms), rel=1e-6)
    assert plan.objective <= evaluate(theirs(workspace, max_iter=30, **options).fluence)
    return plan


def with_matrices(workspace, matrices, scenarios):
    slots = np.empty(len(matrices), object)
    slots[:] = matrices
    dij = workspace.dij.model_copy(update={"physical_dose": slots, "let_dose": None, "scenarios": scenarios})
    return workspace._replace(dij=dij)


@pytest.mark.parametrize(("robustness", "options"), HONOURED)
def test_robust_objectives_have_the_hosts_value(either, robustness, options):
    assert_solved(with_usual_objectives(either, robustness=robustness), **options)


@pytest.mark.parametrize("robustness", ["objective_worst_case", "composite_worst_case"])
def test_worst_cases_are_softened_by_default_as_in_the_host(protons, robustness):
    assert_solved(with_usual_objectives(protons, robustness=robustness))


def test_operators_mix_and_variance_has_the_hosts_value(either):
    plan = assert_solved(
        with_objectives(
            either,
            Target=[
                host.SquaredMimicking(d_ref=image(50 + 0.2 * X), priority=700, robustness="PROB"),
                host.Variance(priority=900),
                host.SquaredUnderdosing(d_min=48, priority=300, robustness="COWC"),
            ],
            Core=[host.EUD(k=0.25, priority=9, robustness="COWC"), host.MeanDose(robustness="STOCH")],
        ),
        **EXACT,
    )
    assert len(plan.terms) == 6 and all(term.value > 0 for term in plan.terms)


@pytest.fixture(scope="module")
def breathing(protons):
    return phantom("protons", PHASES)


@pytest.mark.parametrize(
    "robustness", ["none", "expected_value", "expected_quantity", "composite_worst_case"]
)
def test_each_phase_has_its_own_contours(breathing, robustness):
    plan = assert_solved(with_usual_objectives(breathing, robustness=robustness), **EXACT)
    first = breathing.cst.vois[1].scenario_indices(0)
    assert np.array_equal(plan.case.structures[1].shape.voxels, first)


def test_a_derived_scenario_is_its_mix_of_the_others(protons):
    derived = ScenarioSet.from_points(
        ["setup"],
        {"setup": [[4, 0, 0], [0, 0, 0], [0, -3, 5], [1, -2, 4]]},
        weights=[0.1, 0.3, 0.2, 0.4],
        bases=[None, None, None, {"coefficients": {0: 0.25, 2: 0.75}}],
    )
    mixed = with_matrices(protons, [*protons.dij.physical_dose, None], derived)
    assert_solved(with_usual_objectives(mixed, robustness="expected_value"))


def test_with_one_scenario_robust_objectives_are_nominal(protons):
    single = with_matrices(protons, [protons.dij.physical_dose[1]], None)
    robust = with_usual_objectives(single, robustness="objective_worst_case")
    robust.cst.vois[1].objectives.append(host.Variance())
    nominal = ours(with_usual_objectives(protons))[1]
    assert assert_solved(robust).objective == pytest.approx(nominal.objective, rel=1e-5)


@pytest.mark.parametrize(
    ("robustness", "options", "cause"),
    [
        ("VWWC", {}, "has the robustness 'voxel_worst_case'"),
        ("VWWC_INV", {}, "has the robustness 'voxel_worst_case_inverted'"),
        ("COWC", {"max_approximation": "pnorm"}, "has the max_approximation 'pnorm'"),
    ],
)
def test_other_robustness_is_refused_by_name(photons, robustness, options, cause):
    with pytest.raises(InputError, match=f"'Squared Deviation' on 'Target' {cause}"):
        ours(with_usual_objectives(photons, robustness=robustness), **options)


def test_scenarios_without_weights_serve_only_nominal_objectives(protons):
    bare = with_matrices(protons, protons.dij.physical_dose, None)
    assert_solved(with_usual_objectives(bare))
    for objective in host.Variance(), host.MeanDose(robustness="STOCH"):
        assert "attach_scenarios" in to_case(*with_objectives(bare, Core=[objective])).problem.obstacles[0]
