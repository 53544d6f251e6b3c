"""From a goals table to the keys that a TOML protocol would have. Raises `ValueError`."""

import re
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

from rtplugin.metrics.base import NUMBER, number
from rtplugin.protocol.criteria import LONGEST
from rtplugin.protocol.names import name_key
from rtplugin.protocol.organs import reading_of, says_target
from rtplugin.protocol.sheet import COMPARISON, SIGNS, Layout, Row, titled
from rtplugin.protocol.shorthand import any_goal, variation_bound, with_sign
from rtplugin.protocol.table import at

GOALS = Layout(
    {
        "structure": "(structure|roi|organ)(s| name| id)?|name( of structure)?|oars?|organs? at risk",
        "goal": "(clinical |dose |planning )?(goal|constraint|objective)s?|criterion|criteria"
        "|per[ -]protocol",
        "metric": "(dose |dvh |dosimetric )?(metric|parameter)|dvh objective",
        "comparison": "comparison|operator|op|relation|sign",
        "value": "value|bound|evaluator|dose",
        "limit": "limit|limits|dose limit",
        "unit": "unit|units",
        "kind": "kind|type",
        "prescription": "prescription|prescription dose|prescribed dose|rx",
        "aliases": "aliases|alias",
        "optional": "optional",
        "alpha/beta": r"alpha[ /-]?beta( ratio)?|\N{GREEK SMALL LETTER ALPHA} ?/ ?β|a/b",
        "scale": "scale",
        "priority": "priority|prio|rank",
        "sufficient": "sufficient",
        "variation": "(acceptable |allowed |minor )?(variation|deviation)( acceptable| allowed)?|acceptable",
    },
    ({"structure"}, {"goal", "metric", "limit"}),
    "Structure and Goal, or with Structure, Metric, Comparison, Value and Unit",
)
KINDS = {"goal": "goals", "soft": "goals", "limit": "limits", "hard": "limits"}
FLAGS = {"yes": True, "true": True, "x": True, "1": True, "no": False, "false": False, "0": False}
BLANKS = ("-", "--", "\N{EN DASH}", "\N{EM DASH}", "n/a", "none")  # for no goal, limit or variation
MOST_ROWS = 1000
SECTION = (
    r"target|organ|\boars?\b|risk|tissue|structures|volumes|goals|constraints|objectives|serial|parallel"
)
ROLE = r"targets?|[pcgi]tv|oar|organ( at risk)?|serial|parallel|body|external"  # as a Type
ORGAN = r"oars?|organs? at risk|serial|parallel"  # as a Type, or over the names
OFTEN_TARGETS = ("Brain", "Breast", "Chestwall", "Pancreas", "SeminalVes")
METRIC = r"(dc?|c?v)[ _(]*[0-9.]|d?[ _]?(mean|median|(max|min)(imum)?)\b"
COURSE = r"(?i)(.{1,30}?gy.{0,6}?) ?(?:in|/|,) ?([0-9]{1,4}) ?(?:fractions?|fx?|#)"
NEXT_CRITERION = r"(?i)(?:(?<=gy)|(?<=%)|(?<=cc))[;,]? (?:and )?(?=[dvcm])"
THOUSANDS = "[\u00a0\u202f'\u2019]"  # French and Swiss marks, which are never decimal ones
Keys = dict[str, Any]


def parse_goals_table(text: str, warnings: list[str]) -> Keys:
    (above, below), keys = GOALS.read(text), Keys()
    for line in above:
        with at(line.place):
            _read_above(line.filled, keys)
    rows = [(line, row) for line in below for row in _one_criterion_each(_by_column(line)) if row]
    if len(rows) > MOST_ROWS:
        raise ValueError(f"the table has more than {MOST_ROWS:,} rows. Keep those for one plan")

    structures: dict[str, Keys] = {}
    firsts: dict[str, tuple[str, str]] = {}  # each structure's first spelling, and its sheet
    name = sheet = ""
    # Among bounds, a Limit of 1 or 0 is one too.
    has_bounds = any(name_key(row.get("limit", "no")) not in FLAGS for _, row in rows)
    flags = {word: flag for word, flag in FLAGS.items() if not (has_bounds and word.isdigit())}
    for (line, row), following in zip_longest(rows, [row for _, row in rows[1:]]):
        # Merged cells are saved as one full cell and empty ones.
        name, sheet = row.get("structure", name if sheet == line.sheet else ""), line.sheet
        is_bare = row.keys() == {"structure"} and not re.search(rf"{COMPARISON}|[=?] ?[0-9]", name)
        if is_bare and (following or structures):
            is_over = not following or following.get("structure", name) != name
            if is_over and not re.search(SECTION, name_key(name)):
                warnings.append(f'{line.place}: "{name:.60}" has no goal, and is taken as a title.')
            continue
        if following and _is_section(row):
            name = ""
            continue
        with at(line.place):
            if not name:
                raise ValueError("the Structure is empty. Name it")
            first, first_sheet = firsts.setdefault(name_key(name), (name, sheet))
            if first_sheet != sheet:
                raise ValueError(
                    f'"{name:.60}" also has goals on the sheet "{first_sheet}", perhaps for another plan. '
                    "Hide one of the sheets, or put the rows on one"
                )
            _read_row(row, line.columns, flags, _is_organ(name, line), structures.setdefault(first, {}))
    if not structures:
        raise ValueError("the table has no goals. Add a row for each, below the heading")
    return keys | {"structures": structures}


def holds_goals(text: str) -> bool:
    """Whether a sheet seems to, under whatever heading. To pass over it would drop them unseen."""
    cells = [name_key(cell) for cell in re.split(r'[;"\n]', text) if 0 < len(cell) <= LONGEST]
    signs = (
        r"(d[ _]?)?(mean|median|max|min)(imum)?( dose)?( ?\W.*)?",
        rf"(dc?|c?v)[ _(]*{NUMBER} ?(%|cc|c?gy).*",
        rf".*{COMPARISON}[0-9.,]* ?(c?gy|%|cc).*",
        r"(structure|roi|organ|oar)s?( name| at risk)?",
    )
    has_sign = any(re.fullmatch(pattern, cell) for cell in cells for pattern in signs)
    return GOALS.fits(text) or (has_sign and bool(re.search("[0-9]", text)))


def _is_organ(name: str, row: Row) -> bool:
    """Whether it is surely no target."""
    if says_target(name):
        return False
    said = (row.heading[row.columns.index("structure")], *row.under("kind"))
    is_known = reading_of(name).organ not in ("", *OFTEN_TARGETS)
    return is_known or any(re.fullmatch(ORGAN, name_key(each)) for each in said)


def _by_column(row: Row) -> dict[str, str]:
    found = {}
    for key, cell, title in zip(row.columns, row.cells, row.heading, strict=False):
        if name_key(title) == "type" and name_key(cell) not in KINDS:  # of the structure, or of the goal
            if re.fullmatch(ROLE, name_key(cell)):
                continue
            if re.match(METRIC, name_key(cell)) and {"metric", "goal"}.isdisjoint(row.columns):
                key = "metric"
        is_blank = key in ("goal", "limit", "variation") and name_key(cell) in BLANKS
        if cell and key and key != "comment" and not is_blank:
            found[key] = _with_unit(cell, title)
    return found


def _one_criterion_each(row: dict[str, str]) -> list[dict[str, str]]:
    """A cell may list several."""
    for key in {"goal", "limit"}.intersection(row):
        parts = re.split(NEXT_CRITERION, row[key])
        is_alone = row.keys().isdisjoint(
            {"goal", "limit", "metric", "comparison", "value", "variation"} - {key}
        )
        if is_alone and all(re.search(COMPARISON, part) for part in parts):
            return [row | {key: part} for part in parts]
    return [row]


def _is_section(row: dict[str, str]) -> bool:
    """Its title stands in the first column, or in the middle, whatever the heading there."""
    text, *others = row.values()
    is_words = not others and not re.search(f"[0-9{SIGNS}]", text) and "aliases" not in row
    return is_words and bool(re.search(SECTION, name_key(text)))


def _with_unit(cell: str, title: str) -> str:
    return f"{cell} {titled(title)[1]}".strip() if cell[-1:].isdigit() else cell


def _read_above(cells: list[str], keys: Keys) -> None:
    """A title is passed over, but not what looks like a goal or a setting."""
    title, *values = cells if len(cells) > 1 else re.split(r" ?[:=] ?", cells[0], maxsplit=1)
    setting, value = titled(title)[0], _with_unit(" ".join(values), title)
    if re.fullmatch(GOALS.titles["prescription"], setting):
        if course := re.fullmatch(COURSE, value):
            _state(keys, "fractions", int(course[2]))
        _state(keys, "prescription_gy", _dose_gy(course[1] if course else value))
    elif re.fullmatch(r"(.* of )?fractions?", setting):
        if not re.fullmatch(r"[0-9]{1,4}", value):
            raise ValueError(f'the fractions must be a whole number, not "{value:.60}"')
        _state(keys, "fractions", int(value))
    elif re.search(COMPARISON, " ".join(cells)):
        raise ValueError("a goal stands above the heading. Move it below")


def _criteria(
    row: dict[str, str], columns: list[str | None], flags: Keys, completed: Callable[[str], str]
) -> list[tuple[str, str]]:
    """The text and the usual kind of each. A Limit is a hard one only if the goals have another column."""
    # Beside a Metric, the Goal holds the bound.
    order = ("metric", "comparison", "goal") if "metric" in row else ("goal", "comparison")
    text, limit = " ".join(row[column] for column in (*order, "value") if column in row), row.get("limit", "")
    is_whole = "value" in row or {"metric", "goal"} <= row.keys() or not limit or name_key(limit) in flags
    text = completed(text) if is_whole or re.search(COMPARISON, text) else text
    has_bound = re.search(COMPARISON, text)
    if not limit or (has_bound and name_key(limit) in flags):
        return [(text, "limit" if flags.get(name_key(limit)) else "goal")]
    start = text[: has_bound.end() - 1].strip() if has_bound else text
    metric = start.rstrip(f"{SIGNS}= ")
    if re.match(f"[^{SIGNS}=]+[{SIGNS}]", limit):
        start = ""
    elif re.search(f"[{SIGNS}]", limit):
        start = metric
    is_apart = has_bound or "value" in columns or ("goal" in columns and ("metric" in columns or not text))
    return [(text, "goal")] * bool(has_bound) + [
        (completed(f"{start} {limit}".strip()), "limit" if is_apart else "goal")
    ]


def _read_row(
    row: dict[str, str], columns: list[str | None], flags: Keys, is_organ: bool, table: Keys
) -> None:
    def completed(typed: str) -> str:
        unit = row.get("unit", "")
        text = typed if typed.endswith(unit) and unit == "%" else f"{typed} {unit}".strip()
        return with_sign(_with_points(text), is_organ)

    has_goal = False
    is_listed = row.keys() <= {"structure", "optional", "aliases"} and "optional" in row
    for text, usual_kind in () if is_listed else _criteria(row, columns, flags, completed):
        if not text:
            raise ValueError(
                f'"{row.get("structure", "the row"):.60}" has no goal. Add one, or remove the row'
            )
        if re.search(r"[^ -<>@-~]", text) and not re.search(f"[{SIGNS}]", text):
            raise ValueError(
                f'"{text:.200}" is no criterion. If a ≤ or ≥ was lost in saving, save it as "CSV UTF-8"'
            )
        kind = _chosen(row.get("kind", usual_kind), KINDS, "Kind")
        any_goal(text)
        extras = _extras(row) if kind == "goals" else {}
        if kind == "goals" and "variation" in row and not has_goal:
            extras["variation"] = variation_bound(_with_points(row["variation"]), text)
        table.setdefault(kind, []).append({"goal": text, **extras} if extras else text)
        has_goal |= kind == "goals"
    if not has_goal and (idle := [key for key in ("scale", "sufficient") if key in row]):
        raise ValueError(
            f"the {idle[0].capitalize()} must be a number above 0 for a goal, and empty for a limit"
        )

    if "prescription" in row:
        _state(table, "prescription_gy", _dose_gy(row["prescription"]))
    if "alpha/beta" in row:
        if not (ratio := re.fullmatch(rf"({NUMBER})\s?(?:gy)?", _with_points(row["alpha/beta"]).lower())):
            raise ValueError(f'the Alpha/beta must be in Gy, such as 3, not "{row["alpha/beta"]:.60}"')
        _state(table, "alpha_beta_gy", number(ratio[1]))
    if "optional" in row:
        _state(table, "optional", _chosen(row["optional"], FLAGS, "Optional"))
    if "aliases" in row:
        table.setdefault("aliases", []).extend(filter(str.strip, re.split(r"[,;|]", row["aliases"])))


def _extras(row: dict[str, str]) -> Keys:
    cells = {key: _with_points(row[key]) for key in ("scale", "priority", "sufficient") if key in row}
    if not re.fullmatch(NUMBER, cells.get("scale", "1")):
        raise ValueError("the Scale must be a number above 0 for a goal, and empty for a limit")
    if not re.fullmatch(r"0{0,9}[1-9][0-9]{0,8}(\.0*)?", cells.get("priority", "1")):
        raise ValueError(
            f'the Priority must be a whole number, 1 for the first rank, not "{row["priority"]:.60}"'
        )
    return {key: cell if key == "sufficient" else number(cell) for key, cell in cells.items()}


def _with_points(text: str) -> str:
    """5,040 and 5.040 may both be thousands, but no dose in Gy or share in % is so large."""
    text = re.sub(rf"(?<=[0-9]){THOUSANDS}(?=[0-9]{{3}}(?![0-9]))", "", text)
    if grouped := re.search(r"(?i)(?<![0-9.,])[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9e]| ?(gy(?![2²^])|%))", text):
        whole, rest = re.split("[.,]", grouped[0])
        decimal = f"{whole}.{rest.rstrip('0') or 0}" if rest.endswith("0") else f"{whole}.{rest}0"
        raise ValueError(f'in "{text:.200}", {grouped[0]} is ambiguous. Write {whole}{rest} or {decimal}')
    return re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)


def _dose_gy(cell: str) -> float:
    if dose := re.fullmatch(rf"({NUMBER})\s?(c?gy)(?: ?\(?rbe\)?)?", _with_points(cell).lower()):
        return number(dose[1], dose[2])
    raise ValueError(f'the prescription must be a dose with its unit, such as 50 Gy, not "{cell:.60}"')


def _chosen(cell: str, choices: dict[str, Any], column: str) -> Any:
    if name_key(cell) not in choices:
        raise ValueError(f'"{cell:.60}" is not known under {column}. Choose from {", ".join(choices)}')
    return choices[name_key(cell)]


def _state(table: Keys, key: str, value: object) -> None:
    if table.setdefault(key, value) != value:
        raise ValueError(f"`{key}` is {value} here, but {table[key]} above. Keep one")
