"""All our `slpm` steps against HiGHS on the first, each in a process of its own so that its memory shows."""

import multiprocessing
import resource
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import cast

import numpy as np
from scipy import optimize

import rtplugin
from benchmarks.papers.common import Row, UnsolvedError, planned
from benchmarks.papers.tamai import GOALS
from rtplugin.methods.slpm.methods import Goals
from rtplugin.planning.preparation import Preparation
from rtplugin.protocol.load import parse_protocol
from rtplugin_solver.explicit import explicit
from rtplugin_solver.settings import Settings

PROTOCOL = f'method = "slpm"\n{GOALS}'
PATIENCE = 3  # HiGHS is stopped at this many times our time
PEERS = {"HiGHS interior point": "highs-ipm", "HiGHS dual simplex": "highs-ds"}
Run = tuple[list[float], float, float]  # t by step, seconds and peak GB


def highs(cases: Path) -> Iterator[Row]:
    path = cases / "small.mat"
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        ours = pool.apply(_all_steps, [path])
        seconds = ours[1]
        yield _row("rtplugin", ours, seconds)
        for name, method in PEERS.items():
            yield _row(name, pool.apply(_first_step, [path, method, PATIENCE * seconds]), seconds)


def _all_steps(path: Path) -> Run:
    plan = planned(rtplugin.load_case(path), PROTOCOL)
    return cast(list[float], plan.details["t"]), plan.solve_seconds, _peak_gb()


def _first_step(path: Path, method: str, allowed_seconds: float) -> Run:
    task = Preparation(rtplugin.load_case(path)).task(parse_protocol(PROTOCOL), Settings())
    program = explicit(Goals(task).problem())
    assert program
    started = perf_counter()
    found = optimize.linprog(
        program.costs,
        program.matrix,
        program.bounds,
        bounds=np.column_stack([program.lower, program.upper]),
        method=method,
        options={"time_limit": allowed_seconds},
    )
    seconds = perf_counter() - started
    if not found.success and seconds < allowed_seconds:
        raise UnsolvedError(found.message)
    return [found.fun + program.constant] if found.success else [], seconds, _peak_gb()


def _peak_gb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts at the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _row(name: str, run: Run, our_seconds: float) -> Row:
    steps, seconds, peak_gb = run
    more = "" if steps else "> "
    return {
        "Solver": name,
        "t by step": ", ".join(f"{t:.6f}" for t in steps) or "stopped in the first",
        "Time, s": f"{more}{seconds:.1f}",
        "Ratio": f"{more}{seconds / our_seconds:.1f}",
        "Peak, GB": f"{peak_gb:.2f}",
    }
