"""Stored worst cases, beside CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import sparse

import rtplugin
from rtplugin import InputError
from rtplugin_converters.case_file import write_case_file
from rtplugin_converters.stored import StoredMatrix, StoredProblem, StoredTerm

RNG = np.random.default_rng(3)
TARGETS, ORGANS = RNG.random((3, 14, 5)), 0.4 * RNG.random((3, 10, 5))  # by scenario


def case_with(kind, counts=(3, 2)):
    members = [
        StoredTerm(name, own, StoredMatrix(name, sparse.csr_array(rows)), (gy,), weight=weight, active=False)
        for target, organ in zip(TARGETS, ORGANS, strict=True)
        for name, own, rows, gy, weight in [
            ("Target", "squared_underdose", target, 50, 0.03),
            ("Organ", "mean_deviation", organ, 4, 0.2),
        ]
    ]
    worst = StoredTerm("Both", kind, members[0].rows, counts, weight=2.0)
    nominal = StoredTerm("Target", "squared_overdose", members[0].rows, (52,), weight=0.1)
    matrix, grid = np.vstack([TARGETS[0], ORGANS[0]]), sitk.Image(2, 3, 4, sitk.sitkUInt8)
    grid.SetSpacing((3, 4, 5))
    case = rtplugin.make_case(matrix, grid, {"Body": grid + 1}, per_fraction=False)
    return replace(case, problem=StoredProblem((worst, *members, nominal)))


@pytest.mark.parametrize(("kind", "largest"), [("worst_case", cp.max), ("soft_worst_case", cp.log_sum_exp)])
def test_a_worst_case_from_a_case_file_has_the_optimum_of_cvxpy(tmp_path, kind, largest):
    write_case_file(case_with(kind), tmp_path / "case.h5")
    plan = rtplugin.optimize(rtplugin.load_case(tmp_path / "case.h5"))

    x = cp.Variable(5, nonneg=True)
    sums = [
        0.03 * cp.sum_squares(cp.pos(50 - target @ x)) / 14 + 0.2 * cp.abs(cp.mean(organ @ x) - 4)
        for target, organ in zip(TARGETS, ORGANS, strict=True)
    ]
    objective = 2 * largest(cp.hstack(sums)) + 0.1 * cp.sum_squares(cp.pos(TARGETS[0] @ x - 52)) / 14
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-9)
    assert plan.status == "optimal" and plan.objective == pytest.approx(optimum, rel=2e-6)
    x.value = plan.fluence
    assert sum(term.weight * term.value for term in plan.terms) == pytest.approx(objective.value, rel=1e-9)


@pytest.mark.parametrize("counts", [(7, 1), (4, 2), (0, 2), (1.5, 2), (3,)])
def test_a_worst_case_that_lacks_its_terms_is_refused(tmp_path, counts):
    write_case_file(case_with("worst_case", counts), tmp_path / "case.h5")
    with pytest.raises(InputError, match=r"case\.h5.*terms/0/parameters"):
        rtplugin.load_case(tmp_path / "case.h5")
