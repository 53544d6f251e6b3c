"""The problems that are timed, exactly as the planning methods state them."""

from pathlib import Path
from unittest.mock import patch

import rtplugin
from rtplugin.methods.task import Task
from rtplugin.planning.preparation import Preparation
from rtplugin.protocol.load import parse_protocol
from rtplugin.protocol.methods import METHODS
from rtplugin_converters.resources import available_threads
from rtplugin_solver.problem import Problem
from rtplugin_solver.settings import Settings
from rtplugin_solver.solution import Solution

PRESCRIPTIONS = """
structures.OuterTarget.dose = [40, 50, 60]
structures.Core.dose = [0, 0, 10, 40]
structures.BODY.dose = [0, 0, 30, 60]
"""
HEAD_AND_NECK = """
beams.gantry = [0, 40, 80, 120, 160, 200, 240, 280, 320]
[structures]
PTV70 = { dose = [35, 70, 84] }
PTV63 = { dose = [30, 63, 70, 84], optional = true }
PTV56 = { dose = [25, 56, 63, 84], optional = true }
Brainstem = { dose = [0, 0, 30, 75], optional = true }
SpinalCord = { dose = [0, 0, 25, 65], optional = true }
LeftParotid = { dose = [0, 0, 20, 100], optional = true }
RightParotid = { dose = [0, 0, 20, 100], optional = true }
possible_dose_mask = { dose = [0, 0, 40, 100], exclude = ["PTV70", "PTV63", "PTV56"] }
"""  # for `surprise` on a patient's folder
PROTOCOLS = {
    "surprise": PRESCRIPTIONS,
    "flexible": 'method = "flexible"' + PRESCRIPTIONS,
    "possibilistic": 'method = "possibilistic"' + PRESCRIPTIONS,
    "weighted": """
        structures.OuterTarget.limits = ["Dmin >= 47.5 Gy", "Dmax <= 56 Gy"]
        structures.Core.objectives = { minimize = "Dmean" }
        structures.BODY = { objectives = { minimize = "Dmean" }, limits = "Dmax <= 56 Gy" }
    """,
    "cvar": """
        method = "cvar"
        structures.OuterTarget.goals = ["D95% >= 50 Gy", "D10% <= 55 Gy"]
        structures.Core.goals = "D10% <= 25 Gy"
    """,
    "stored": "",
}
PROTOCOLS["slpm"] = PROTOCOLS["cvar"].replace("cvar", "slpm")


class Stated(Exception):
    """Carries a method's first problem out of it."""


def first_problem(path: Path, model: str) -> Problem:
    def intercept(task: Task, problem: Problem, tolerance: float | None = None) -> Solution:
        raise Stated(problem)

    text = HEAD_AND_NECK if path.is_dir() else PROTOCOLS[model]
    task = Preparation(rtplugin.load_case(path)).task(
        parse_protocol(text) if text else None, Settings(threads=available_threads())
    )
    try:
        with patch.object(Task, "solve", intercept):
            METHODS[task.protocol.method].function(task)
    except Stated as stated:
        return stated.args[0]
    raise AssertionError("the method solved nothing")
