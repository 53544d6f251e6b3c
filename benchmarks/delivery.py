"""Ranked goals on OpenKBP's head-and-neck patients, under each technique of delivery.

python -m benchmarks.delivery PATIENT... [--segments N] [--max-mu MU] [--only PLAN]
"""

import resource
import tomllib
from pathlib import Path
from time import process_time
from typing import Any
from unittest.mock import patch

import typer

import rtplugin
from benchmarks.patients import GOALS
from rtplugin.delivery.linac import Linac

SERIAL = ("SpinalCord", "Brainstem")
app = typer.Typer()


def ranked(**tables: dict[str, Any]) -> dict[str, Any]:
    """The cord and brainstem first, then the targets, then the rest."""
    protocol = tomllib.loads(GOALS) | tables
    for name, table in protocol["structures"].items():
        priority = 1 if name in SERIAL else 2 if name.startswith("PTV") else 3
        table["goals"] = [{"goal": goal, "priority": priority} for goal in table["goals"]]
    return protocol


def cells(patient: Path, protocol: dict[str, Any]) -> list[str]:
    case, started, ideal_seconds, delivered = (
        rtplugin.load_case(patient),
        process_time(),
        0.0,
        Linac.delivered,
    )

    def timed(*arguments: Any) -> Any:
        nonlocal ideal_seconds
        ideal_seconds = process_time() - started
        return delivered(*arguments)

    with patch.object(Linac, "delivered", timed):
        plan = rtplugin.optimize(case, protocol, threads=1)
    assert plan.delivery and plan.ideal, plan.explanation
    serial = [goal for goal in plan.goals if goal.structure in SERIAL]
    checks = plan.ideal.goals, plan.goals, serial
    return [
        plan.status,
        *(f"{sum(goal.met for goal in some)} of {len(some)}" for some in checks),
        ", ".join(f"{goal.structure} {goal.value:.1f}" for goal in plan.goals if not goal.met),
        f"{plan.delivery.mu:,.0f}",
        *(f"{s:.0f}" for s in (plan.delivery.seconds, ideal_seconds, process_time() - started)),
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f}",
    ]


@app.command()
def reach(patients: list[Path], segments: int = 120, max_mu: float = 2000, only: str = "") -> None:
    titles = ["Patient", "Plan", "Status", "Ideal goals", "Delivered goals", "Cord and brainstem", "Missed"]
    titles += ["MU", "Delivery, s", "Ideal, processor s", "In all, processor s", "Peak so far, GB"]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    plans: dict[str, dict[str, Any]] = {
        "Sliding window": {"delivery": {"technique": "sliding_window", "max_mu": max_mu}},
        "Step and shoot": {"delivery": {"technique": "step_and_shoot", "max_segments": segments}},
        "Two arcs": {"delivery": {"technique": "vmat"}, "beams": {"arcs": [[181, 179], [179, 181]]}},
    }
    for patient in patients:
        for name, tables in plans.items():
            if only.lower() in name.lower():
                print(
                    f"| {' | '.join([patient.name, name, *cells(patient, ranked(**tables))])} |", flush=True
                )


if __name__ == "__main__":
    app()
