"""Time to 1e-2, 1e-4 and 1e-6 of the optimum, and peak memory, for us and each peer.

python -m benchmarks.speed CASES [MODEL:CASE ...]
"""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from matplotlib.figure import Figure

from benchmarks.race import TOLERANCE, US, Trace, race
from rtplugin_converters.resources import available_threads

ERRORS = (1e-2, 1e-4, TOLERANCE)
IN_A_ROW = 4  # panels of the plot
SMOOTH_PEERS, LINEAR_PEERS = (
    ("L-BFGS-B", "L-BFGS-B, scaled", "IPOPT, L-BFGS"),
    ("PIQP, dense", "HiGHS", "Clarabel"),
)
PEERS = {"surprise": SMOOTH_PEERS, "stored": ("ipax", "IPOPT")}
WORK = [f"surprise:{case}" for case in ("small", "medium", "large", "protons")]
WORK += [f"{model}:{case}" for case in ("small", "medium") for model in ("weighted", "flexible", "cvar")]
WORK += ["stored:standin_head_and_neck"]


def main(
    cases: Annotated[Path, typer.Argument(help="The folder of CASE.mat files, or of patients.")],
    work: Annotated[list[str] | None, typer.Argument(help="Such as surprise:small; by default, all.")] = None,
    patience: Annotated[float, typer.Option(help="Stop a peer at this many times our time.")] = 20,
    plot: Annotated[Path, typer.Option(help="Where to draw error against time.")] = Path("speed.png"),
    peer: Annotated[list[str] | None, typer.Option(help="Race only these, or with `none` nobody.")] = None,
    threads: int = available_threads(),
) -> None:
    print("| Model | Case | Solver | 1e-2, s | 1e-4, s | 1e-6, s | Ratio | Peak, GB |")
    print("|---|---|---|--:|--:|--:|--:|--:|")
    drawn = {}
    for model, case in (item.split(":") for item in work or WORK):
        path = cases / case if (cases / case).is_dir() else cases / f"{case}.mat"
        traces = {US: (our := race(US, path, model, threads, math.inf, None))}
        optimum = our.points[-1][1]
        for name in (US, *(each for each in PEERS.get(model, LINEAR_PEERS) if not peer or each in peer)):
            if name != US:
                traces[name] = race(name, path, model, threads, patience * our.seconds, optimum)
            print(f"| {model} | {case} | {name} | {_cells(traces[name], our, optimum)} |", flush=True)
        if model == "surprise":
            drawn[case] = traces
            _draw(drawn, plot)


def _cells(trace: Trace, our: Trace, optimum: float) -> str:
    times = [trace.seconds_to(error, optimum) for error in ERRORS]
    if trace is our:
        times[-1] = our.seconds  # with the proof
    ratio = f"{times[-1] / our.seconds:.1f}" if times[-1] else f"> {trace.seconds / our.seconds:.1f}"
    shown = [f"{seconds:.2f}" if seconds else f"> {trace.seconds:.0f}" for seconds in times]
    return " | ".join([*shown, ratio, f"{trace.peak_gb:.2f}"])


def _draw(by_case: dict[str, dict[str, Trace]], path: Path) -> None:
    rows, columns = math.ceil(len(by_case) / IN_A_ROW), min(len(by_case), IN_A_ROW)
    figure = Figure((3.2 * columns, 3.0 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(by_case))]
    for axes, (case, traces) in zip(panels, by_case.items(), strict=True):
        optimum = traces[US].points[-1][1]
        for name, trace in traces.items():
            seconds, objectives = np.reshape(trace.points, (-1, 2)).T
            axes.semilogy(
                seconds,
                np.maximum(objectives / optimum - 1, TOLERANCE),
                label=name,
                lw=2.5 if name == US else 1.2,
            )
        axes.set(title=case, xlabel="Seconds", ylim=(TOLERANCE, 1), xlim=(0, None))
        axes.grid(alpha=0.3)
    figure.supylabel("Relative error of the objective", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    typer.run(main)
