"""Seeded random cases, sound and degenerate, and the means to state a model on them in CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import sparse

from tests.rtplugin.methods.tiny import plan_for, tiny_case
from tests.solver.random_problems import Patient

FLAWS = ("none", "duplicate rows", "empty rows and columns", "ties", "tiny unit")
each_flaw = pytest.mark.parametrize("flaw", FLAWS)
seeds = st.integers(0, 10**6)


class Trial:
    """A target T of 31 voxels, an organ O of 17 and a body B of 43. Some plan gives T 46 to 54 Gy."""

    def __init__(self, seed, flaw="none"):
        patient = Patient(seed)
        target, organ, body = (m.toarray() for m in (patient.target, patient.organ, patient.body))
        if flaw == "duplicate rows":
            target[16:], organ[9:], body[:4] = target[:15], organ[:8], target[:4]
        elif flaw == "empty rows and columns":
            organ[::5], body[::3] = 0, 0
            target, organ, body = (np.pad(m, [(0, 0), (1, 1)]) for m in (target, organ, body))
        elif flaw == "ties":
            target, organ, body = (np.tile(m.round(), 2) for m in (target, organ, body))
        self.rows, self.rng = {"T": target, "O": organ, "B": body}, patient.rng
        self.unit = 1e-6 if flaw == "tiny unit" else 1.0
        self.case = tiny_case(4, **{name: self.unit * rows for name, rows in self.rows.items()})
        self.x = cp.Variable(target.shape[1], nonneg=True)
        self.dose = {name: rows @ self.x for name, rows in self.rows.items()}

    def plan(self, protocol):
        return plan_for(self.case, protocol)

    def solved(self, protocol):
        """The plan, with `x` set to its weights so that every expression can be evaluated there."""
        plan = self.plan(protocol)
        assert plan.status == "optimal" and plan.gap <= 1e-6
        assert "is not used" not in plan.explanation
        self.x.value = 4 * self.unit * plan.fluence
        return plan

    def shaken(self, share):
        """The matrices with each entry off by up to that share."""
        return {name: m * self.rng.uniform(1 - share, 1 + share, m.shape) for name, m in self.rows.items()}

    def add_phases(self, count):
        """Returns the matrices of all phases, the nominal one first."""
        phases = [self.rows, *(self.shaken(0.15) for _ in range(count))]
        scenarios = tuple(self.as_case(rows).influence.matrix for rows in phases[1:])
        self.case = replace(self.case, influence=replace(self.case.influence, scenarios=scenarios))
        return phases

    def as_case(self, rows):
        return tiny_case(4, **{name: self.unit * matrix for name, matrix in rows.items()})

    def by_structure(self, matrix):
        """The inverse of `as_case`."""
        ends = np.cumsum([len(rows) for rows in self.rows.values()])
        return dict(
            zip(self.rows, np.split(sparse.csr_array(matrix).toarray() / self.unit, ends), strict=False)
        )


def least(objective, limits=(), solver=cp.SCIPY):
    """Infinite if infeasible. SciPy's solver is HiGHS."""
    with np.errstate(invalid="ignore"):
        return cp.Problem(cp.Minimize(objective), list(limits)).solve(solver)


def close(value):
    return pytest.approx(value, rel=2e-6, abs=2e-6)
