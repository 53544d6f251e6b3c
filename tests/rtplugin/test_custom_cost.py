"""A user's own cost function, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import SimpleITK as sitk

import rtplugin
from rtplugin.metrics import METRICS
from tests.test_manual import ROOT, blocks


class Huber:
    def __init__(self, dose_gy, width_gy, offset=0.0):
        self.dose_gy, self.width_gy, self.offset = dose_gy, width_gy, offset

    def value(self, dose_gy):
        excess = dose_gy - self.dose_gy
        return self.slope(dose_gy) * (excess - self.slope(dose_gy) / 4) + self.offset

    def slope(self, dose_gy):
        return 2 * np.clip(dose_gy - self.dose_gy, -self.width_gy, self.width_gy)

    def curvature(self, dose_gy):
        return 2.0 * (abs(dose_gy - self.dose_gy) < self.width_gy)


@pytest.fixture(autouse=True)
def _forget_costs():
    before = set(METRICS)
    yield
    for kind in set(METRICS) - before:
        del METRICS[kind]


@pytest.fixture(scope="module")
def small():
    rng, grid = np.random.default_rng(3), sitk.Image((6, 5, 4), sitk.sitkUInt8)
    inside = np.zeros((4, 5, 6), np.uint8)
    inside[:2, 1:, :4] = 1
    matrix = rng.random((120, 12)) ** 3 * (0.3 + inside.reshape(-1, 1))
    masks = {"PTV": sitk.GetImageFromArray(inside), "Rest": sitk.GetImageFromArray(1 - inside)}
    masks["Body"] = masks["PTV"] + masks["Rest"]
    return rtplugin.Planner(rtplugin.make_case(matrix, grid, masks, per_fraction=False))


@pytest.mark.parametrize("offset", [0, -200])
def test_the_optimum_is_that_of_cvxpy(small, offset):
    rtplugin.register_cost(Huber)
    plan = small.optimize(
        {
            "structures": {
                "PTV": {"objectives": [{"minimize": f"Huber(5000 cGy, 2, {offset})"}]},
                "Rest": {"limits": ["huber(0Gy, 5) <= 60"]},
            }
        }
    )
    x, (ptv, rest) = cp.Variable(12, nonneg=True), map(small.structure_matrix, ("PTV", "Rest"))

    def mean(rows, dose_gy, width_gy):
        return rows.volumes_cc @ cp.huber(rows.matrix @ x - dose_gy, width_gy) / rows.volumes_cc.sum()

    optimum = cp.Problem(cp.Minimize(mean(ptv, 50, 2) + offset), [mean(rest, 0, 5) <= 60]).solve(cp.CLARABEL)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(optimum, rel=1e-5)
    assert plan.metric("Rest", "Huber(0Gy, 5)") == pytest.approx(60, rel=1e-4)


@pytest.mark.parametrize("kind", ["limits", "goals"])
def test_a_bound_may_be_negative(small, kind):
    rtplugin.register_cost(Huber)
    target = {"objectives": [{"minimize": "Huber(50Gy, 2)"}]}
    shifted, plain = (
        small.optimize({"structures": {"PTV": target, "Rest": {kind: [text]}}})
        for text in ("Huber(0Gy, 5, -200) <= -140", "Huber(0Gy, 5) <= 60")
    )
    assert shifted.objective == pytest.approx(
        plain.objective, rel=1e-4 if kind == "limits" else 1e-2
    )  # by its room
    assert shifted.status == plain.status
    assert shifted.metric("Rest", "Huber(0Gy, 5, -200)") == pytest.approx(-140, rel=1e-3)


def test_the_guides_example_agrees_with_cvxpy(small):
    [example] = [code for *_, code in blocks(ROOT / "docs/guides/python.md") if "register_cost" in code]
    exec(example, names := {"rtplugin": rtplugin, "planner": small})
    x, (ptv, body) = cp.Variable(12, nonneg=True), map(small.structure_matrix, ("PTV", "Body"))
    cost = cp.mean(cp.huber(ptv.matrix @ x - 50, 2)) + 0.5 * cp.mean(body.matrix @ x)  # of equal voxels
    assert names["plan"].status == "optimal"
    assert names["plan"].objective == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), rel=1e-5
    )


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"slope": lambda self, d: Huber.slope(self, d) / 2}, "slope of Wrong is not the derivative"),
        ({"curvature": lambda self, d: 1 + 0 * d}, "curvature of Wrong is not the derivative"),
        (
            {
                "value": lambda s, d: np.sin(d),
                "slope": lambda s, d: np.cos(d),
                "curvature": lambda s, d: -np.sin(d),
            },
            "not convex",
        ),
        ({"value": lambda self, d: np.log(d)}, "not finite at 0 Gy"),
        ({"value": lambda self, d: d.mean()}, "one number for each dose"),
        ({"__init__": lambda self, level: None}, r"Wrong\(level\)"),
    ],
)
def test_a_function_that_would_make_the_proof_false_is_refused(parts, words):
    rtplugin.register_cost(type("Wrong", (Huber,), parts))
    with pytest.raises(rtplugin.InputError, match=words):
        rtplugin.Protocol.from_dict({"structures": {"PTV": {"objectives": [{"minimize": "Wrong(50Gy, 2)"}]}}})


@pytest.mark.parametrize("name", ["Dmean", "SqDev", "gEUD", "LTCP"])
def test_built_in_names_are_kept(name):
    with pytest.raises(rtplugin.InputError, match="built-in"):
        rtplugin.register_cost(type(name, (Huber,), {}))


class Over:
    def __init__(self, dose_gy, weight=1.0):
        self.dose_gy, self.weight = dose_gy, weight

    def value(self, dose_gy):
        return self.slope(dose_gy) * (dose_gy - self.dose_gy) / 2

    def slope(self, dose_gy):
        return self.curvature(dose_gy) * (dose_gy - self.dose_gy)

    def curvature(self, dose_gy):
        return 2 * self.weight * (dose_gy > self.dose_gy)


@pytest.mark.parametrize(
    ("cost", "warns"),
    [("Over(3000Gy)", True), ("Over(3000)", True), ("Over(3000 cGy)", False), ("Over(30Gy, 1000)", False)],
)
def test_a_cost_that_holds_nothing_down_names_cgy(cost, warns):
    rtplugin.register_cost(Over)
    for keys in ({"objectives": {"minimize": cost}}, {"limits": f"{cost} <= 1"}):
        warnings = rtplugin.Protocol.from_dict({"structures": {"Cord": keys}}).warnings
        assert ["write 30 Gy" in each for each in warnings] == [True] * warns


def test_a_protocol_outlives_registering_its_cost_again():
    """As when a notebook's cell is run twice."""
    values = {"structures": {"PTV": {"objectives": [{"minimize": "Huber(50Gy, 2)"}]}}}
    rtplugin.register_cost(Huber)
    protocol = rtplugin.Protocol.from_dict(values)
    rtplugin.register_cost(Huber)
    assert protocol.to_dict() == values


def test_a_plan_passes_between_processes(small):
    rtplugin.register_cost(Huber)
    plan = small.optimize({"structures": {"PTV": {"objectives": [{"minimize": "Huber(50Gy, 2)"}]}}})
    copy = pickle.loads(pickle.dumps(plan))
    assert copy.protocol == plan.protocol
    assert small.optimize(copy.protocol).objective == pytest.approx(plan.objective, rel=1e-5)
