"""1,008 seeded convex problems, custom costs among them: none stalls, and all agree with Clarabel."""

import numpy as np
import pytest
from scipy import sparse

from rtplugin_solver.problem import Problem
from rtplugin_solver.solve import solve
from tests.solver.random_problems import Patient, outside_optimum
from tests.solver.test_outside_solver import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")
SEEDS = 12
# Another unit of weight makes these other problems.
IN_WEIGHTS = {
    "surprise with a cost and a bound",
    "quadratic",
    "quadratic as a limit",
}


def changed(patient, change):
    patient.target, patient.organ, patient.body = (
        sparse.csr_array(change(each.toarray())) for each in (patient.target, patient.organ, patient.body)
    )
    patient.columns = patient.target.shape[1]
    return patient


KINDS = {
    "plain": lambda seed: Patient(seed),
    "twin columns": lambda seed: changed(Patient(seed), lambda m: np.hstack([m, m[:, :5]])),
    "twin rows": lambda seed: changed(Patient(seed), lambda m: np.vstack([m, m[::2]])),
    "badly scaled": lambda seed: changed(Patient(seed), lambda m: m * np.logspace(-4, 4, m.shape[1])),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", MODELS)
def test_sweep(model, kind):
    for seed in range(SEEDS):
        # Clarabel is given the same problem in good units, where it can be trusted.
        is_scaled = kind == "badly scaled" and model not in IN_WEIGHTS
        ours = KINDS["plain" if kind == "badly scaled" and not is_scaled else kind](1000 * len(kind) + seed)
        theirs = KINDS["plain" if kind == "badly scaled" else kind](1000 * len(kind) + seed)
        status, optimum = outside_optimum(Problem(theirs.columns, *MODELS[model](theirs)))
        solution = solve(Problem(ours.columns, *MODELS[model](ours)))
        assert solution.status == status, seed
        if status == "optimal":
            assert solution.objective == pytest.approx(optimum, rel=2e-6, abs=1e-7), seed
