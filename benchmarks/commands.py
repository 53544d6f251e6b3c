"""Whole commands, from the files to the report, beside another installation such as the last release.

python -m benchmarks.commands OTHER_RTPLUGIN WORK CASE...
"""

import math
import re
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Annotated

import typer

from benchmarks.cases import PROTOCOLS
from benchmarks.patients import EXAMPLES, GOALS

ARCS = 'arcs = [[181, 179], [179, 181]]\n[delivery]\ntechnique = "vmat"'
WORKS = {
    "goals": ("plan", GOALS),
    "ranked": ("plan", (EXAMPLES / "head_and_neck_wishlist.toml").read_text()),
    "arcs": ("plan", re.sub("gantry = .*", ARCS, GOALS)),
    "pareto": ("pareto", (EXAMPLES / "head_and_neck_pareto.toml").read_text()),
    "slpm": ("plan", PROTOCOLS["slpm"]),
}


def timed(program: list[str], work: str, case: Path, limit: float) -> tuple[float, str]:
    """The seconds, and the line that says what was reached."""
    command, protocol = WORKS[work]
    with TemporaryDirectory() as folder:
        (path := Path(folder, "protocol.toml")).write_text(protocol)
        arguments, started = [command, str(case.resolve()), "-p", str(path), "-o", "out"], perf_counter()
        try:
            said = subprocess.check_output(
                [*program, *arguments], stderr=subprocess.STDOUT, cwd=folder, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return math.inf, f"stopped at {limit:g} s"
        return perf_counter() - started, re.findall(r"Goals met: \d+ of \d+|\d+ plans in .*", said)[-1]


def main(
    other: Annotated[Path, typer.Argument(help="Its `rtplugin` program. Run both once before, to compile.")],
    work: Annotated[str, typer.Argument(help=", ".join(WORKS))],
    cases: list[Path],
    limit: Annotated[float, typer.Option(help="Seconds for one command.")] = 600,
) -> None:
    print("| Case | Ours, s | Reached | The other, s | Reached |\n|---|--:|---|--:|---|")
    programs, seconds = ([sys.executable, "-m", "rtplugin"], [str(other.resolve())]), []
    for case in cases:
        both = [timed(program, work, case, limit) for program in programs]
        seconds.append([each for each, _ in both])
        print(f"| {case.name} | {' | '.join(f'{s:.1f} | {said}' for s, said in both)} |", flush=True)
    print(f"| Median | {' | | '.join(f'{median(each):.1f}' for each in zip(*seconds, strict=True))} | |")


if __name__ == "__main__":
    typer.run(main)
