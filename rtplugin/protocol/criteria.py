"""Parse goals and limits such as "D95% >= 50 Gy". Errors are `ValueError`s that say what to type."""

import re
from dataclasses import replace
from decimal import Decimal

from rtplugin.metrics import parse_metric
from rtplugin.metrics.base import NUMBER, Metric, number
from rtplugin.metrics.custom import CustomCost
from rtplugin.metrics.dose_volume import in_cc
from rtplugin.metrics.equivalent import Equivalent, checked_alpha_beta
from rtplugin.metrics.indices import Index
from rtplugin.protocol.requests import Criterion, Objective

_SPELLINGS = {
    "≥": ">=",
    "⩾": ">=",
    "≧": ">=",
    "=>": ">=",
    "≤": "<=",
    "⩽": "<=",
    "≦": "<=",
    "=<": "<=",
    "\N{MINUS SIGN}": "-",
    "cm³": "cc",
    "cm3": "cc",
    "cm^3": "cc",
    "㏄": "cc",
    "㏉": "gy",
    "gray": "gy",
    "ccge": "cgy",
    "\N{ZERO WIDTH SPACE}": "",
    "gy²": "gy2",
    "gy^2": "gy2",
    "сгр": "cgy",  # noqa: RUF001
    "гр": "gy",  # noqa: RUF001
    "см3": "cc",  # noqa: RUF001
}
_REWRITES = {
    r"(?<![a-z])ml(?![a-z])": "cc",
    r"gy ?(\(rbe\)|\[rbe\]|[_-]?rbe|e\b)|(?<![a-z])cge\b": "gy",  # doses are compared as they are given
    r"^d ?max ?(?=\( ?0?\.[0-9]+ ?cc ?\))": "d",  # Dmax (0.03cc)
    r"^(dc?|c?v)(?:[ _]?[({\[] ?([0-9.][^()]*?) ?[)}\]]|_(?=[0-9]))": r"\1\2",  # D(0.03cc), V_20Gy
    r"^d ?med\b": "dmedian",
    r"(?<=%) ?(?:of )?(?:the )?(?:rx|prescription|prescribed dose)\b": "",
    r" ?: ?(?=[<>])|(?<=[a-z%])[.;]$": "",
    r"^d ?\( ?(max|min|mean|median) ?\)": r"d\1",
    r" ?\((c?gy|%|cc)\)": r"[\1]",
}
LONGEST = 200  # characters
HIGHEST_BARE_GY = 80  # V90 and V107 are usually percent, and V2000 is cGy
HOTTEST = 1.1  # times the prescription: a bare level beyond that is likelier a percentage
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type ASCII
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_UNITS = {"gy2": "Gy2", "gy": "Gy", "cgy": "cGy", "%": "%", "cc": "cc"}
_UNIT = "|".join(_UNITS)
_ALLOWED = {"Gy": ("gy", "cgy", "%"), "%": ("%", "cc"), "Gy²": ("gy2",)}
# It ends the text of a relative criterion, which so keeps its meaning in a report or a stored result.
_STATED = rf" ?\(prescription ({NUMBER}) ?(c?gy)\)$"
_ALPHA_BETA = rf"(?:alpha[/_ -]?beta|\N{{GREEK SMALL LETTER ALPHA}} ?/ ?β|a/b) ?[=:]? ?({NUMBER})(?: ?gy)?"
# As in "26 Gy EQD2", "BED10", "EQD2_3" and "V20EQD2Gy(2.5)".
_SCALE = rf"[ _]?(?:\bin )?(eqd[ _]?2|bed)(c?gy)?(?:(?:_|(?<=bed))({NUMBER})| ?\(({NUMBER})(?: ?gy)?\))?"


def parse_goal(
    text: str, prescription_gy: float | None = None, alpha_beta_gy: float | None = None
) -> Criterion:
    try:
        plain, scale, stated_gy = _without_scale(_plain(text))
        goal = _parse(text, plain, prescription_gy)
        if not scale:
            return goal
        if goal.prescription_gy:
            raise ValueError(f"a percentage of a prescription is ambiguous in {scale}. Give the dose in Gy")
        metric = _in_scale(goal.metric, scale, stated_gy or alpha_beta_gy)
        stated = "" if stated_gy else f" (alpha/beta {alpha_beta_gy:.12g} Gy)"  # so that it keeps its meaning
        return replace(goal, text=goal.text + stated, metric=metric)
    except ValueError as error:
        raise ValueError(f'in "{text:.{LONGEST}}", {error}') from None


def parse_normalisation(text: str, prescription_gy: float | None) -> Criterion:
    """As a lower bound, which the scaled plan just meets."""
    if len(sides := re.split(r"==?|\N{FULLWIDTH EQUALS SIGN}", text)) != 2 or re.search("[<>≤≥]", text):
        raise ValueError(f'in "{text:.{LONGEST}}", there must be one equals sign, as in "D95% = 50 Gy"')
    try:
        goal = parse_goal(">=".join(sides), prescription_gy)
    except ValueError as error:
        raise ValueError(str(error).replace(">=", "=")) from None
    point = goal.metric.on_histogram(goal.bound, 1.0)
    if isinstance(goal.metric, Equivalent) or not (goal.metric.is_homogeneous or point) or goal.level <= 0:
        raise ValueError(f'in "{text}", a plan is scaled to a physical dose above 0: use D, V, Dmean or Dmax')
    return replace(goal, text=goal.text.replace(">=", "="))


def parse_sufficient(goal: Criterion, sufficient: str | float) -> float:
    stricter = _with_bound(goal, sufficient, "sufficient")
    if stricter is None or goal.excess(stricter) > 0:
        raise ValueError(f'the `sufficient` of "{goal.text}" must be in its unit, and at least as strict')
    return stricter


def parse_variation(goal: Criterion, variation: str | float) -> float:
    looser = _with_bound(goal, variation, "variation")
    # Far below a lower bound, it was most likely meant as the distance from it.
    if looser is None or goal.excess(looser) < 0 or looser < goal.bound / 2:
        raise ValueError(
            f'the `variation` of "{goal.text}" must be a looser bound on its metric, and not far below it'
        )
    return looser


def _with_bound(goal: Criterion, other: str | float, key: str) -> float | None:
    """From a number in the unit in which the goal was typed, a bound or a criterion. None if it is unlike."""
    typed = f"{other:.12g}" if isinstance(other, float | int) else other.strip()
    plain, scale, _ = _without_scale(_plain(goal.text))
    metric = goal.metric.of if isinstance(goal.metric, Equivalent) else goal.metric
    try:
        *signed, typed = re.split("([<>])=? ?", _plain(typed), maxsplit=1)
        name, sign = signed or ("", "")
        bound = rf"([<>])=? ?-?{NUMBER}" + ("" if re.fullmatch(rf"-?{NUMBER}", typed) else ".*")
        text = re.sub(bound, lambda found: f"{sign or found[1]}= {typed}", plain, count=1)
        plain, own_scale, _ = _without_scale(_plain(re.sub("^[^<>]*", lambda own: name or own[0], text)))
        changed = _parse(text, plain, goal.prescription_gy)
    except ValueError as error:
        raise ValueError(f'in the `{key}` of "{goal.text}", {error}') from None
    is_like = (changed.metric, changed.upper) == (metric, goal.upper) and own_scale in ("", scale)
    return changed.bound if is_like else None


def parse_objective(text: str, minimise: bool, weight: float) -> Objective:
    verb = "minimize" if minimise else "maximize"
    try:
        plain, scale, _ = _without_scale(_plain(text))
        if scale:
            raise ValueError(f"an objective is in physical dose. Leave out {scale}, or state a goal")
        metric = parse_metric(plain)
    except ValueError as error:
        raise ValueError(f'in "{text:.{LONGEST}}", {error}') from None
    if not metric.is_convex(minimise):
        raise ValueError(
            f'to {verb} "{text}" is not convex, so no optimum could be proved. Minimize Dmax, Dmean, MOH, a '
            "penalty or gEUD(a) with a >= 1; maximize Dmin, Dmean, MOC or gEUD(a) with a <= 1"
        )
    return Objective(f"{verb} {text.strip()}", metric, minimise, weight)


def parse_quantity(text: str, alpha_beta_gy: float | None = None) -> tuple[Metric, float]:
    """A metric with no bound, and the factor that turns its value into any unit asked for in brackets."""
    plain, scale, stated_gy = _without_scale(_plain(text))
    name, unit = _without_bracket(plain)
    if re.fullmatch(rf"c?v ?{NUMBER} ?%", name):
        raise ValueError("a dose in % has a meaning only in a protocol. Give it in Gy or cGy, as in V47.5Gy")
    metric = parse_metric(_with_level_unit(name, None))
    if unit and (unit not in _ALLOWED.get(metric.unit, ()) or (unit, metric.unit) == ("%", "Gy")):
        raise ValueError(f"the metric cannot be given in {_UNITS[unit]}")
    metric = in_cc(metric) if unit == "cc" else metric
    metric = _in_scale(metric, scale, stated_gy or alpha_beta_gy) if scale else metric
    return metric, 100.0 if unit == "cgy" else 1.0


def _without_scale(plain: str) -> tuple[str, str, float | None]:
    """The rest, then "EQD2", "BED" or nothing, and any alpha/beta."""
    marks, ratios = re.findall(_SCALE, plain), re.findall(_ALPHA_BETA, plain)
    if not (marks or ratios):
        return plain, "", None
    scales = {"BED" if mark[0] == "bed" else "EQD2" for mark in marks}
    ratios_gy = {number(each) for each in (*ratios, *(n for mark in marks for n in mark[2:])) if each}
    if len(scales) != 1 or len(ratios_gy) > 1:
        raise ValueError('name either EQD2 or BED, with one alpha/beta, as in "Dmean <= 26 Gy EQD2"')
    rest = re.sub(_SCALE, r"\2", re.sub(_ALPHA_BETA, "", plain))
    rest = re.sub(r"[(\[][ ,;]*[)\]]", "", rest).strip(" _,;:")
    rest = re.sub(r"^\(([^<>]*)\)", r"\1", rest)  # EQD2(Dmax)
    return _plain(rest), scales.pop(), checked_alpha_beta(ratios_gy.pop()) if ratios_gy else None


def _in_scale(metric: Metric, scale: str, alpha_beta_gy: float | None) -> Equivalent:
    if not (metric.is_dose_volume or metric.is_homogeneous):
        raise ValueError(f"the metric has no {scale}. Use Dmean, Dmin, Dmax, D, V, gEUD, MOH or MOC")
    if not alpha_beta_gy:
        raise ValueError(
            f'{scale} needs an alpha/beta. Add "(alpha/beta 3 Gy)" to it, or give the structure one: '
            "`alpha_beta_gy = 3` in TOML, or an Alpha/beta column in a goals table"
        )
    return Equivalent(of=metric, scale=scale, alpha_beta_gy=alpha_beta_gy)


def _without_bracket(plain: str) -> tuple[str, str | None]:
    bracket = re.search(rf" ?\[ ?({_UNIT}) ?\]$", plain)
    return (plain[: bracket.start()], bracket[1]) if bracket else (plain, None)


def _with_level_unit(name: str, prescription_gy: float | None) -> str:
    """V20 is V20Gy."""
    bare = re.fullmatch(rf"c?v ?({NUMBER})", name)
    highest_gy = min(HIGHEST_BARE_GY, HOTTEST * (prescription_gy or HIGHEST_BARE_GY))
    return f"{name}gy" if bare and number(bare[1]) <= highest_gy else name


def _plain(text: str) -> str:
    if len(text) > LONGEST:
        raise ValueError(f"there are more than {LONGEST} characters. Write one short criterion")
    plain = " ".join(text.translate(_FULL_WIDTH | _SUBSCRIPTS).lower().split())
    for spelling, standard in _SPELLINGS.items():
        plain = plain.replace(spelling, standard)
    for pattern, standard in _REWRITES.items():
        plain = re.sub(pattern, standard, plain)
    if re.search(r"[0-9],[0-9]", plain):
        raise ValueError(
            "a comma in a number is ambiguous. Write 50.4 or 5040, a space after any other comma, "
            "and one criterion per string"
        )
    return plain


def _parse(text: str, plain: str, prescription_gy: float | None) -> Criterion:
    text = text.strip()
    if stated := re.search(_STATED, plain):
        plain, prescription_gy = plain[: stated.start()], number(stated[1], stated[2])
    sides = re.split(r" ?([<>])=? ?", plain)
    if len(sides) != 3:
        raise ValueError('there must be one comparison, <= or >=, as in "D95% >= 50 Gy"')
    left, sign, right = sides

    name, in_brackets = _without_bracket(left)
    if level := re.fullmatch(rf"(c?v) ?({NUMBER}) ?%", name):
        name = f"{level[1]}{_share(level[2], prescription_gy)!r}gy"
    metric = parse_metric(_with_level_unit(name, prescription_gy))
    bound = re.fullmatch(rf"(-?{NUMBER}) ?({_UNIT})?", right)
    if isinstance(metric, CustomCost):
        if not bound:
            raise ValueError("the bound must be a number")
    elif not bound or bound[1].startswith("-"):
        raise ValueError("the bound must be a number that is not negative, in Gy, cGy, % or cc")
    unit = _agreed_unit(metric, in_brackets, bound[2])
    is_share = unit == "%" and metric.unit == "Gy"
    value = _share(bound[1], prescription_gy) if is_share else number(bound[1], unit)
    if unit == metric.unit == "%" and value > 100:
        raise ValueError("a volume cannot exceed 100 %")
    if unit == "cc":
        metric = in_cc(metric)
    upper = (sign == "<") != metric.falls
    if isinstance(metric, Index):
        metric.check_bound(upper, value)
    if not (level or is_share):
        if stated:
            raise ValueError("no dose is a percentage, so the prescription has no effect. Remove it")
        return Criterion(text, metric, upper, value)
    text += "" if stated else f" (prescription {prescription_gy:.12g} Gy)"
    return Criterion(text, metric, upper, value, prescription_gy=prescription_gy)


def _share(percent: str, prescription_gy: float | None) -> float:
    if not prescription_gy:
        raise ValueError(
            "a dose in % needs a prescription. Give the dose in Gy or cGy, as in V20Gy, or state one: "
            "`prescription_gy = 50` in TOML, or a Prescription column in a goals table"
        )
    # Decimal, so that 95 % of 50.4 Gy is exactly the number that 47.88 Gy is.
    return number(str(Decimal(percent) * Decimal(str(prescription_gy)) / 100))


def _agreed_unit(metric: Metric, in_brackets: str | None, after_bound: str | None) -> str:
    if in_brackets and after_bound and in_brackets != after_bound:
        raise ValueError(f"the units {_UNITS[in_brackets]} and {_UNITS[after_bound]} disagree. Keep one")
    unit = in_brackets or after_bound
    if not metric.unit:
        if unit:
            raise ValueError(
                f"the metric has no unit. Leave out {_UNITS[unit]}" + ", as in 0.8 for 80 %" * (unit == "%")
            )
        return ""
    allowed = _ALLOWED[metric.unit]
    if unit is None or unit not in allowed:
        raise ValueError("the bound needs the unit " + " or ".join(_UNITS[name] for name in allowed))
    return unit
