"""Clinical goals on OpenKBP's head-and-neck patients, with nine beams of 5 mm beamlets.

python -m benchmarks.patients PATIENT    # again with a `Planner`, with more points, and from a case file
"""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated
from unittest.mock import patch

import numpy as np
import typer
from scipy import sparse

import rtplugin
from rtplugin.dose_engine.geometry import set_up
from rtplugin.protocol.load import parse_protocol
from rtplugin.results.result import GoalProgress, Plan
from rtplugin_converters.case import Case
from rtplugin_converters.case_file import write_case_file
from rtplugin_converters.sampling import samples
from rtplugin_solver.outcome import Progress

EXAMPLES = Path(__file__).parents[1] / "examples"
GOALS = (EXAMPLES / "head_and_neck_goals.toml").read_text()
CUT, ROWS_AT_A_TIME = 2e-4, 4096  # of the largest entry: this leaves rows as wide as a usual engine's
EDIT = ("Dmean <= 26 Gy", "Dmean <= 23.4 Gy")
app = typer.Typer()


def planned(case: Case, protocol: str = GOALS) -> tuple[Plan, float]:
    """With the seconds of solving until a plan first met every goal, or else until the end."""
    steps = list[Progress]()
    plan = rtplugin.optimize(case, parse_protocol(protocol), progress=steps.append)
    first = (s.seconds for s in steps if isinstance(s, GoalProgress) and s.goals_met == s.goals)
    return plan, next(first, plan.solve_seconds)


def met(plan: Plan) -> int:
    return sum(goal.met for goal in plan.assessment.goals) if plan.assessment else 0


def multiplied_out(case: Case, cut: float = CUT) -> Case:
    """With our engine's matrix as an ordinary one, without its smallest entries."""
    protocol = parse_protocol(GOALS)
    assert protocol.beams
    lit = set_up(case, protocol, protocol.beams).irradiated(protocol.beams.aims, 2)
    assert lit.influence
    local, spread = lit.influence.factors.local, lit.influence.factors.spread
    count, least, blocks = spread.shape[1], cut * local[:, : spread.shape[1]].max(), []
    blurred, dosed = spread.toarray(), np.flatnonzero(np.diff(local.indptr))
    for rows in np.array_split(dosed, -(-len(dosed) // ROWS_AT_A_TIME)):
        dense = local[rows][:, :count].toarray() + local[rows][:, count:] @ blurred
        blocks.append(sparse.csr_array(dense * (dense > least)))
    rows, starts = sparse.vstack(blocks, format="csr"), np.zeros(local.shape[0] + 1, np.int32)
    starts[dosed + 1] = np.diff(rows.indptr)
    matrix = sparse.csr_array(
        (rows.data, rows.indices, starts.cumsum(dtype=np.int32)), (local.shape[0], count)
    )
    return replace(lit, influence=replace(lit.influence, held=matrix))


@app.command()
def parts(patient: Path, cut: Annotated[float, typer.Option(help="Of the largest entry.")] = CUT) -> None:
    case = rtplugin.load_case(patient)

    def show(name: str, plan: Plan, first: float | None = None) -> None:
        points = (
            sum(len(s.distribution.dose_gy) for s in plan.assessment.structures) if plan.assessment else 0
        )
        print(
            f"{name}: {plan.status} in {plan.solve_seconds:.1f} s, {met(plan)} goals met"
            f"{'' if first is None else f' after {first:.1f} s'}, {points:,} points",
            flush=True,
        )

    planner = rtplugin.Planner(case)
    show("Cold", planner.optimize(parse_protocol(GOALS)))
    show(
        "Parotids 10 % lower, at 1e-3", planner.optimize(parse_protocol(GOALS.replace(*EDIT)), tolerance=1e-3)
    )
    with patch.object(samples, "FEWEST_CELLS", 40 * samples.FEWEST_CELLS):
        show("More points", *planned(case))
    with TemporaryDirectory() as folder:
        write_case_file(multiplied_out(case, cut), Path(folder) / "case.h5")
        given = rtplugin.load_case(Path(folder) / "case.h5")
    assert given.influence
    show(f"A case file with {given.influence.matrix.nnz:,} entries", *planned(given))


if __name__ == "__main__":
    app()
