"""A protocol that does not suit its method is refused with the remedy."""

from pathlib import Path

import pytest

from rtplugin.protocol import parse_protocol
from rtplugin.protocol.requests import Uncertainty
from rtplugin_converters.errors import InputError

DOSE, GOAL = "structures.T.dose = [40, 50, 60]", 'structures.T.goals = "D95% >= 50 Gy"'
LIMIT, MEAN = 'structures.T.limits = "Dmin >= 50 Gy"', 'structures.O.objectives = { minimize = "Dmean" }'
SIMPLEX = 'solver = "simplex"'


def organ_goal(text, extra=""):
    return f'{GOAL}; structures.O.goals = {{ goal = "{text}"{extra} }}'


def uncertain(table):
    return f"{GOAL}; uncertainty = {{ {table} }}"


@pytest.mark.parametrize(
    ("lines", "cause", "remedy"),
    [
        (f'method = "slpm"; {LIMIT}', "needs `goals`", '"D95% >= 50 Gy"'),
        (f'method = "cvar"; {DOSE}', "no use for `dose`", 'method = "surprise"'),
        (LIMIT, "nothing to optimise", "Give the target a `dose`"),
        ('structures.O.goals = "Dmax <= 9 Gy"', "nothing asks for dose", '"D95% >= 50 Gy"'),
        (f'method = "flexible"; {GOAL}', "needs a `dose`", "dose = ["),
        (f'method = "possibilistic"; {LIMIT}', "needs a `dose`", "dose = ["),
        (f'method = "elastic"; {GOAL}', "needs `limits`", "limits = ["),
        (f'method = "weighted"; {GOAL}', "nothing to optimise", "objectives = ["),
        ('structures.T.limits = "V20Gy <= 30 %"', "not convex", "Move it to `goals`"),
        (organ_goal("gEUD(8) >= 5 Gy"), "not convex", "Remove it"),
        (organ_goal("gEUD(8) <= 5 Gy", ", penalty = 1"), "takes no penalty", "Use Dmean"),
        (organ_goal("gEUD(8) <= 5 Gy") + "; uncertainty.delta = 0.1", "or uncertainty", "Use Dmean"),
        (organ_goal("Dmax <= 5 Gy", ", threshold_gy = 3"), "without `penalty`", "Add one"),
        (organ_goal("Dmax <= 5 Gy", ", scale = 0"), "goals.scale", "above 0"),
        (organ_goal("Dmax <= 5 Gy", ", scale = 2") + f"; {DOSE}", "only checks goals", 'method = "slpm"'),
        (f"{GOAL}; structures.T.scale = 2", "belongs to one goal", "scale = 2 }"),
        (f"{GOAL}; structures.O.goals = {{ scale = 2 }}", "O.goals: there is no `goal`", "goal = "),
        (f"{GOAL}; structures.T.weight = 2", "has no effect", "`scale`"),
        (f'method = "flexible"; {DOSE}; structures.T.weight = 2', "has no effect", "Remove it"),
        (f'method = "cvar"; steps = 3; {GOAL}', "no use for `steps`", 'method = "slpm"'),
        (f"safeguards = true; {DOSE}", "no use for `safeguards`", 'method = "slpm"'),
        (f"uncertainty.delta = 0.1; {DOSE}", "no use for `uncertainty`", 'method = "slpm"'),
        (f'analysis = "absolute"; {GOAL}', "no use for `analysis`", 'method = "elastic"'),
        (f"voxel_sum = true; {GOAL}", "no use for `voxel_sum`", "Remove it"),
        (f"super_pixels.size = 4; {DOSE}", "no use for `super_pixels`", 'method = "weighted"'),
        (f"super_pixels.size = 4; {MEAN}", "Dmin and Dmax `limits`", "Remove it"),
        (f"super_pixels.size = 1; {MEAN}; {LIMIT}", "super_pixels.size", "above 1"),
        (f"{SIMPLEX}; {DOSE}", "needs a linear model", "Remove that line"),
        (f"{SIMPLEX}; {GOAL}; fluence.smoothness = 1", "needs a linear model", "Remove that line"),
        (f"{SIMPLEX}; {organ_goal('gEUD(8) <= 5 Gy')}", "needs a linear model", "Remove that line"),
        (f'{SIMPLEX}; start = "least_squares"; {GOAL}', "no use for `start`", "Remove one"),
        (f'solver = "simplx"; {GOAL}', "no solver", 'Did you mean "simplex"?'),
        (uncertain(""), "nothing is uncertain", "Set `shift_mm`"),
        (uncertain("delta = 2"), "uncertainty.delta", "below 1"),
        (uncertain("delta = 0.1, steps = 2"), "unknown key", "top of the file"),
        (uncertain("scenarios = true, delta = 0, gamma = 0.5"), "without `delta`", "Add that"),
        (uncertain('matrix = "m.mat"'), "without `delta`", "Add that"),
        (uncertain('delta = 0.1, matrix = ""'), "`matrix` is empty", "Name a file"),
        (uncertain("delta = 0.1, seed = 3"), "without `gamma`", "Add that"),
        (uncertain("scenarios = true, spread = 0.1"), "without `probabilities`", "Add that"),
        (uncertain("scenarios = false, probabilities = [0.5, 0.5]"), "of the scenarios", "Remove"),
        (uncertain("probabilities = [0.5, 0.3]"), "cannot sum to one, only to 0.8.", "widen `spread`"),
        (uncertain("probabilities = [0.7, 0.6], spread = 0.1"), "between 1.1 and 1.5", "Change them"),
        (uncertain("probabilities = [0.5, 0.5], spread = [0, 0, 0]"), "`spread`", "one for each"),
    ],
)
def test_refusal(lines, cause, remedy):
    with pytest.raises(InputError) as error:
        parse_protocol(lines.replace("; ", "\n"), "p.toml")
    message = str(error.value)
    assert message.startswith("p.toml: ") and cause in message and remedy in message


def test_the_keys_of_slpm_are_read():
    lines = organ_goal("Dmax <= 5 Gy", ", scale = 2, penalty = 3, threshold_gy = 4")
    lines += '; Steps = 7; safeguards = false; [Uncertainty]; delta = 0.02; matrix = "m.mat"; gamma = 0.5'
    lines += "; seed = 9; probabilities = [0.75, 0.25]; spread = 0.5"
    protocol = parse_protocol(lines.replace("; ", "\n"), folder=Path("study"))
    [goal] = protocol.structures[1].goals
    assert (goal.scale, goal.penalty, goal.threshold_gy) == (2, 3, 4)
    assert (protocol.steps, protocol.safeguards) == (7, False)
    assert protocol.uncertainty == Uncertainty(
        0.02, Path("study/m.mat"), 0.5, 9, True, ((0.25, 1), (0, 0.75))
    )
