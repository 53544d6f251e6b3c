"""Reading the stored problem."""

import math
from collections.abc import Collection, Sequence
from typing import Literal, get_args

from rtplugin_converters.case_file.influence import read_matrix
from rtplugin_converters.case_file.section import LARGEST, Section
from rtplugin_converters.stored import (
    WORST_CASES,
    StoredMatrix,
    StoredProblem,
    StoredRegion,
    StoredTerm,
    TermKind,
)

CONTENTS: tuple[Literal["dose", "fluence", "quadratic"], ...] = ("dose", "fluence", "quadratic")
PARAMETER_COUNTS: dict[TermKind, tuple[int, ...]] = {
    **dict.fromkeys(get_args(TermKind), (1,)),
    "extreme": (0,),
    "mean": (0,),
    "quadratic": (0,),
    "ltcp": (2,),
    "smooth_dvh": (1, 2, 3),
    "squared_geud_deviation": (2,),
    "max_dvh": (2, 3),
    "min_dvh": (2, 3),
    **dict.fromkeys(WORST_CASES, (2,)),
}


def read_problem(section: Section, numbers: Collection[int], column_count: int | None) -> StoredProblem:
    """`numbers` are those of the case's structures."""
    matrices = [_matrix(one, column_count) for one in section.sections("matrices")]
    start_doses_gy: tuple[tuple[int, float], ...] = ()
    if "start_structures" in section:
        structures = _structures(section, "start_structures", numbers)
        doses_gy = section.floats("start_doses_gy", (len(structures),)).tolist()
        start_doses_gy = tuple(zip(structures, doses_gy, strict=True))
    sections = section.sections("terms")
    terms = tuple(_term(one, matrices, numbers) for one in sections)
    for place, term in enumerate(terms):
        if term.kind in WORST_CASES:
            _check_worst_case(sections[place], terms[place + 1 :])
    return StoredProblem(
        terms=terms,
        obstacles=section.texts("obstacles") if "obstacles" in section else (),
        start_doses_gy=start_doses_gy,
    )


def _matrix(section: Section, column_count: int | None) -> StoredMatrix:
    matrix = read_matrix(section)
    rows, columns = matrix.shape
    content = section.choice("content", CONTENTS)
    if column_count not in (None, columns):
        raise section.error("matrix", f"has {columns} columns, and the case has {column_count} beamlets")
    if content == "quadratic" and rows != columns:
        raise section.error("matrix", "is not square")
    return StoredMatrix(
        name=section.text("name"),
        matrix=matrix,
        content=content,
        offset=section.floats("offset", (rows,)) if "offset" in section else None,
        constant=section.number("constant") if "constant" in section else 0.0,
        points_mm=section.floats("points_mm", (rows, 3)) if "points_mm" in section else None,
    )


def _term(section: Section, matrices: Sequence[StoredMatrix], numbers: Collection[int]) -> StoredTerm:
    kind, rows = section.choice("kind", tuple(PARAMETER_COUNTS)), _rows(section, matrices, numbers)
    if (kind == "quadratic") != (isinstance(rows, StoredMatrix) and rows.content == "quadratic"):
        raise section.error("kind", "must be quadratic if its matrix is, and only then")
    parameters = tuple(section.floats("parameters").tolist()) if "parameters" in section else ()
    if len(parameters) not in PARAMETER_COUNTS[kind]:
        raise section.error("parameters", f"has {len(parameters)} values, which does not suit {kind}")
    is_limit = "is_limit" in section and section.flag("is_limit")
    return StoredTerm(
        name=section.text("name"),
        kind=kind,
        rows=rows,
        parameters=parameters,
        minimise="minimise" not in section or section.flag("minimise"),
        is_limit=is_limit,
        bound=section.number("bound") if is_limit or "bound" in section else 0.0,
        weight=section.number("weight") if "weight" in section else 1.0,
        active="active" not in section or section.flag("active"),
        priority=section.integer("priority") if "priority" in section else None,
        sufficient=section.number("sufficient") if "sufficient" in section else None,
    )


def _check_worst_case(section: Section, later: Sequence[StoredTerm]) -> None:
    count = math.prod(section.integers("parameters", 1, len(later)).tolist())
    if sum(not (t.active or t.is_limit or t.kind in WORST_CASES) for t in later[:count]) < count:
        raise section.error("parameters", f"asks for {count} inactive objectives to follow, and fewer do")


def _rows(
    section: Section, matrices: Sequence[StoredMatrix], numbers: Collection[int]
) -> StoredMatrix | StoredRegion:
    if "matrix" in section:
        return matrices[section.integer("matrix", 0, len(matrices) - 1)]
    if (structure := section.integer("structure")) not in numbers:
        raise section.error("structure", f"is {structure}, the number of no structure")
    return StoredRegion(structure, _structures(section, "exclude", numbers) if "exclude" in section else ())


def _structures(section: Section, name: str, numbers: Collection[int]) -> tuple[int, ...]:
    named = tuple(section.integers(name, -LARGEST, LARGEST).tolist())
    if unknown := [number for number in named if number not in numbers]:
        raise section.error(name, f"holds {unknown[0]}, the number of no structure")
    return named
