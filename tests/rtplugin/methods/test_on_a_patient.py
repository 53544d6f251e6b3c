"""Degenerate problems, which phantoms lack: beamlets at the skin, and structures that share points."""

import pytest

import rtplugin
from rtplugin_solver.preconditioner import Preconditioner

BEAMS = {"gantry": [7, 47, 87, 127, 167, 207, 247, 287, 327], "beamlet_mm": 10, "grid_mm": 6}
DOSES = {
    "PTV70": {"dose": [35, 70, 70, 82]},
    "PTV63": {"dose": [38, 63, 70, 82]},
    "PTV56": {"dose": [31, 56, 70, 90]},
    "LeftParotid": {"dose": [0, 0, 25, 100]},
    "RightParotid": {"dose": [0, 0, 21, 100]},
    "possible_dose_mask": {"dose": [0, 0, 40, 100], "exclude": ["PTV70", "PTV63", "PTV56"]},
}


@pytest.fixture(scope="module")
def case(outside_data):
    return rtplugin.load_case(outside_data / "openkbp" / "pt_318")


@pytest.mark.parametrize(("method", "most"), [("surprise", 20), ("possibilistic", 20), ("flexible", 60)])
def test_the_fuzzy_models_neither_cycle_nor_multiply_out_every_row(case, method, most, monkeypatch):
    exact_rows, update = [], Preconditioner.update

    def spy(self, matrix, recipe, **options):
        exact_rows.append(recipe.stiff_rows)
        update(self, matrix, recipe, **options)

    monkeypatch.setattr(Preconditioner, "update", spy)
    # One solve of the matrix, to the full tolerance. The correction has tests of its own.
    monkeypatch.setattr("rtplugin.dose_engine.geometry.IdealDose", lambda *_: None)
    protocol = {"method": method, "fractions": 35, "beams": BEAMS, "structures": DOSES}
    plan = rtplugin.optimize(case, protocol, threads=1)
    assert plan.is_solved and plan.iterations <= most
    assert max(exact_rows) < 10


@pytest.mark.parametrize("limit", ["LTCP(67Gy, 0.5) <= 1", "SqUnder(67Gy) <= 1 Gy2"])
def test_a_limit_on_underdose_makes_a_target(case, limit):
    structures = {"PTV70": {"limits": limit}, "possible_dose_mask": {"objectives": {"minimize": "Dmean"}}}
    protocol = {"fractions": 35, "beams": BEAMS | {"gantry": [10, 130, 250]}, "structures": structures}
    plan = rtplugin.optimize(case, protocol, tolerance=1e-3, threads=1)
    assert plan.status == "optimal" and plan.metric("PTV70", "D50%") > 66
