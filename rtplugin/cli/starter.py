"""A protocol with a case's own structure names, and goals that suit what each structure is."""

import re
from collections.abc import Sequence

from rtplugin.protocol.organs import TARGET, organ_of, reading_of
from rtplugin_converters.case import Case, Scattered, Structure
from rtplugin_converters.errors import InputError

_TARGET_NAMES = ("ptv", "target", "itv", "ctv", "gtv", "tumou?r")  # the likeliest to be prescribed to first
# Aids to planning, and things that are no part of the patient.
_AID_NAMES = (
    r"couch|table|bolus|marker|fiducial|beekley|wire|clip|seed|scar\b|isocent|contrast|art[ei]fact|density"
    r"|override|^z|^_|(?<![a-z])(old|bb|air|iso|dose|nodes?)(?![a-z])"
)
_AID_TYPES = (
    "MARKER",
    "ISOCENTER",
    "SUPPORT",
    "FIXATION",
    "BOLUS",
    "CONTRAST_AGENT",
    "REGISTRATION",
    "DOSE_REGION",
)
_SMALLEST_CC = 0.05  # a cochlea is larger, and a marker smaller
_USUAL_GY, _FRACTION_GY, _LOWEST_GY, _HIGHEST_GY = 50.0, 2.0, 12.0, 85.0
_UNKNOWN_ORGAN_SHARE, _LUNG_DENSITY = 0.5, 0.26

# Usual tolerances at 2 Gy a fraction. These hold throughout the organ, even where a target overlaps it.
_SERIAL = {
    "SpinalCord": "Dmax <= 45 Gy",
    "SpinalCanal": "Dmax <= 50 Gy",
    "CaudaEquina": "Dmax <= 50 Gy",
    "Brainstem": "Dmax <= 54 Gy",
    "OpticChiasm": "Dmax <= 54 Gy",
    "OpticNrv": "Dmax <= 54 Gy",
}
_OTHERS = {
    "Brain": "Dmax <= 60 Gy",
    "Eye": "Dmax <= 45 Gy",
    "Lens": "Dmax <= 10 Gy",
    "Cochlea": "Dmean <= 45 Gy",
    "Bone_Mandible": "Dmax <= 70 Gy",
    "Cavity_Oral": "Dmean <= 40 Gy",
    "Parotid": "Dmean <= 26 Gy",
    "Parotids": "Dmean <= 26 Gy",
    "Glnd_Submand": "Dmean <= 39 Gy",
    "Larynx": "Dmean <= 45 Gy",
    "Musc_Constrict": "Dmean <= 50 Gy",
    "BrachialPlex": "Dmax <= 66 Gy",
    "Esophagus": "Dmean <= 34 Gy",
    "Lung": "Dmean <= 20 Gy",
    "Lungs": "V20Gy <= 35 %",
    "Heart": "Dmean <= 20 Gy",
    "Breast": "Dmean <= 5 Gy",
    "Liver": "Dmean <= 28 Gy",
    "Kidney": "Dmean <= 18 Gy",
    "Kidneys": "Dmean <= 18 Gy",
    "Stomach": "Dmax <= 54 Gy",
    "Duodenum": "Dmax <= 54 Gy",
    "Bowel": "V45Gy <= 195 cc",
    "Spc_Bowel": "V45Gy <= 195 cc",
    "Bowel_Small": "Dmax <= 54 Gy",
    "Rectum": "V50Gy <= 50 %",
    "Bladder": "V65Gy <= 50 %",
    "Femur_Head": "Dmax <= 52 Gy",
    "PenileBulb": "Dmean <= 50 Gy",
}

_HEADER = """\
# A protocol to start from. Its doses are placeholders: put in your own, as whole-course Gy.
# Those of the organs are usual at 2 Gy a fraction, and far too high for a few large fractions.
#   goals = ["D95% >= 47.5 Gy"]   pursued together; those that conflict share the miss
#   limits = ["Dmax <= 45 Gy"]    never broken
"""
_BEAMS = """
# The input has no matrix, so one is computed for a generic research beam. If you have one, remove this.
[beams]
gantry = [0, 51, 103, 154, 206, 257, 309]
"""
_POSITION = '# position = "HFS"  # the input does not say how the patient lies\n'


def starter_protocol(case: Case) -> str:
    usable = [structure for structure in case.structures if _can_be_planned(structure, case)]
    if not usable:
        raise InputError(
            "the input has no structure with any volume, so there is nothing to prescribe to. "
            "Add the RTSTRUCT, or the file that holds the structures."
        )
    targets = _targets(usable)
    top_gy = max(targets.values())
    body = max(
        (each for each in usable if each.role == "body"), key=lambda s: s.shape.volume_cc, default=None
    )
    is_bulk = bool(body and not (case.ct or case.influence))  # then densities stand in for the CT
    top = _HEADER + _stored_problem(case) + _fractions(case, top_gy) + f"prescription_gy = {top_gy:g}\n"
    if is_bulk or (case.ct and not case.influence):
        top += _BEAMS if case.position else _BEAMS + _POSITION
    sections = [top, *(_target_section(target, dose_gy, top_gy) for target, dose_gy in targets.items())]
    guessing = not any(structure.role == "organ" for structure in case.structures)
    for structure in (each for each in case.structures if each not in targets):
        if structure not in usable:
            sections.append(f"# {_heading(structure)} is empty, or the matrix has no rows for it.\n")
        elif structure is not body and (reason := _why_no_goal(structure, guessing)):
            sections.append(f"# {_heading(structure)} has no goal: {reason}.\n")
        else:
            sections.append(_organ_section(structure, list(targets), top_gy, is_bulk))
    return "\n".join(sections)


def _can_be_planned(structure: Structure, case: Case) -> bool:
    if case.influence and isinstance(case.influence.layout, Scattered):
        return bool(case.influence.layout.rows.get(structure.number))
    return structure.shape.volume_cc > 0


def _targets(usable: Sequence[Structure]) -> dict[Structure, float]:
    """The likeliest, and its like at other doses or as numbered lesions, each with its prescription."""
    ranked = sorted(usable, key=lambda each: (_unlikeliness(each), -each.shape.volume_cc))
    peers = [each for each in ranked if _unlikeliness(each) == _unlikeliness(ranked[0])]
    if dosed := {each: gy for each in peers if _is_target(each) and (gy := _named_gy(each.name))}:
        return dict(sorted(dosed.items(), key=lambda pair: -pair[1]))
    lesions = [each for each in peers if re.fullmatch(rf"(?i){TARGET}[ _-]?[0-9]+", each.name)]
    return dict.fromkeys(lesions or peers[:1], _USUAL_GY)


def _unlikeliness(structure: Structure) -> tuple[bool, ...]:
    """Planning systems often type a PTV as an organ, so its name counts too."""
    words = f"{structure.name} PTV" if structure.interpreted_type == "PTV" else structure.name
    unlike_names = (not re.search(pattern, words, re.IGNORECASE) for pattern in _TARGET_NAMES)
    return _is_aid(structure), not _is_target(structure), structure.role == "body", *unlike_names


def _is_target(structure: Structure) -> bool:
    return structure.role == "target" or bool(
        re.match("|".join(_TARGET_NAMES), structure.name, re.IGNORECASE)
    )


def _is_aid(structure: Structure) -> bool:
    name = structure.name
    if structure.interpreted_type in _AID_TYPES or reading_of(name).is_made:
        return True
    return structure.role != "target" and bool(re.search(_AID_NAMES, name, re.IGNORECASE))


def _named_gy(name: str) -> float:
    """As in PTV70, PTV_5940 and "PTV 0-46 Gy"; 0 if it names none."""
    return max((each for each in reading_of(name).numbers if _LOWEST_GY <= each <= _HIGHEST_GY), default=0.0)


def _why_no_goal(structure: Structure, guessing: bool) -> str:
    if _is_aid(structure):
        return "it seems to be a margin, a marker or another aid"
    if _is_target(structure):
        return "it is a target too. Give it one if it has a prescription of its own"
    if structure.role == "body":
        return "a larger outline is the body"
    if organ_of(structure.name):
        return ""
    if structure.shape.volume_cc < _SMALLEST_CC:
        return "it is as small as a marker"
    return "" if guessing or structure.role == "organ" else "it is not marked as an organ"


def _stored_problem(case: Case) -> str:
    solvable = case.problem and not case.problem.obstacles
    return "# The input also states its own problem. To solve that, plan without -p.\n" if solvable else ""


def _fractions(case: Case, top_gy: float) -> str:
    if case.fractions:
        return f"# fractions = {case.fractions}  # as the input says\n"
    if case.influence and not case.influence.per_fraction:
        return ""
    return f"fractions = {round(top_gy / _FRACTION_GY)}  # a placeholder: the input does not say\n"


def _target_section(target: Structure, dose_gy: float, top_gy: float) -> str:
    note = "" if _is_target(target) else "# A guess: the input marks no structure as a target.\n"
    if dose_gy < top_gy:  # it borders on a higher dose, which a bound on its own would pull down
        return f'{_heading(target)}\nprescription_gy = {dose_gy:g}\ngoals = ["D95% >= 95 %"]\n'
    return f'{note}{_heading(target)}\ngoals = ["D95% >= 95 %", "D2% <= 107 %"]\n'


def _organ_section(structure: Structure, targets: Sequence[Structure], top_gy: float, is_bulk: bool) -> str:
    organ, lines = reading_of(structure.name).organ, [_heading(structure)]
    if structure.role == "body":
        goal = "Dmax <= 107 %"
    elif not (goal := (_SERIAL | _OTHERS).get(organ, "")):
        lines.insert(0, "# No tolerance is known for this name.")
        goal = f"Dmean <= {_UNKNOWN_ORGAN_SHARE * top_gy:.3g} Gy"
    if is_bulk and (structure.role == "body" or organ in ("Lung", "Lungs")):
        lines.append(f"density = {1 if structure.role == 'body' else _LUNG_DENSITY}  # the input has no CT")
    if organ not in _SERIAL:  # a placeholder must not pull a target down, and may lie wholly inside one
        lines += [f"exclude = [{', '.join(_quoted(each.name) for each in targets)}]", "optional = true"]
    return "\n".join([*lines, f'goals = ["{goal}"]\n'])


def _heading(structure: Structure) -> str:
    bare = re.fullmatch(r"[A-Za-z0-9_-]+", structure.name)
    return f"[structures.{structure.name if bare else _quoted(structure.name)}]"


def _quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in escaped) + '"'
