"""`result.json`, written and read: what a script needs to judge a plan, and to repeat the run.

Every release must read the files of the releases before it, so a key is only ever added, with a default.
"""

import json
import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any

import numpy as np
from pydantic import AliasChoices, Field, TypeAdapter, ValidationError

from rtplugin.evaluation.assessment import Check, Tally, Unchecked
from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.evaluation.indices import Indices
from rtplugin.metrics.base import Span
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.statistics import Max, Mean, Min
from rtplugin.results.delivery import Delivery
from rtplugin.results.result import Plan
from rtplugin.version import __version__
from rtplugin_converters.case import Source
from rtplugin_converters.dicom.export.base import installed_version
from rtplugin_converters.errors import InputError

FORMAT_VERSION = 1
# The records that list a folder's files.
RESULT, COMPARISON, PARETO = "result.json", "comparison.json", "pareto.json"
EVALUATED = "evaluated"  # the status of a dose that was given, not planned
REMEDY = "Restore the file, or plan again."
_PACKAGES = ("numpy", "scipy", "numba", "pydicom", "shapely", "h5py", "matplotlib")
Json = dict[str, Any]


@dataclass(frozen=True)
class KnownDose:
    min_gy: float
    mean_gy: float
    max_gy: float


@dataclass(frozen=True)
class Statistics:
    volume_cc: Annotated[float, Field(gt=0)]
    min_gy: float | None  # each is None if unknown dose leaves it undefined
    mean_gy: float | None
    max_gy: float | None
    unknown_cc: float = 0.0
    known: KnownDose | None = None  # in the rest, if there are both


@dataclass(frozen=True, kw_only=True)
class StoredCheck:
    structure: str
    text: Annotated[str, Field(validation_alias=AliasChoices("goal", "limit"))]
    value: float | None
    worst: float | None = None
    unit: str
    met: bool
    decided: bool = True
    least: float | None = None  # if unknown dose leaves the value undefined
    most: float | None = None
    variation: float | None = None
    within_variation: bool = False

    @property
    def span(self) -> Span | None:
        return None if self.least is None else Span(self.least, math.inf if self.most is None else self.most)


@dataclass(frozen=True)
class StoredDelivery:
    technique: str
    machine: str
    mu: float
    seconds: float
    beams: Sequence[Json] = ()
    ideal_goals: Sequence[float | None] = ()


@dataclass(frozen=True, kw_only=True)
class Record:
    """Keys that are not listed here are passed over, as a later release may have added them."""

    format_version: int
    method: str
    status: str
    explanation: str
    objective: float | None
    gap: float | None
    iterations: int
    solve_seconds: float
    fractions: int | None
    structures: dict[str, Statistics]
    goals: list[StoredCheck]
    limits: list[StoredCheck]
    unchecked: list[Unchecked] = field(default_factory=list)
    conflicts: list[Json] = field(default_factory=list)
    binding: list[Json] = field(default_factory=list)
    terms: list[Json] = field(default_factory=list)
    wishlist: list[Json] = field(default_factory=list)
    reference: Json | None = None
    details: Json
    beams: list[Json] | None = None  # without these, the weights of a computed matrix would mean nothing
    warnings: list[str]
    inputs: list[Source]
    protocol: Json | None = None
    options: Json = field(default_factory=dict)
    versions: dict[str, str]
    files: list[str] = field(default_factory=list)
    indices: dict[str, Indices] = field(default_factory=dict)
    delivery: StoredDelivery | None = None
    correction: list[float] = field(default_factory=list)
    has_background: bool = False  # then every dose here is the sum, and the RTDOSE holds the new course

    @property
    def goal_tally(self) -> Tally:
        return Tally.of("goal", self.goals, self.unchecked)

    @property
    def limit_tally(self) -> Tally:
        return Tally.of("limit", self.limits, self.unchecked)


def record_of(evaluation: Evaluation, files: Sequence[str]) -> Record:
    assessment, protocol = evaluation.assessment, evaluation.protocol
    doses = {entry.label: entry.distribution for entry in (assessment.structures if assessment else ())}
    return Record(
        format_version=FORMAT_VERSION,
        structures={name: _statistics(dose) for name, dose in doses.items()},
        goals=[_stored(check) for check in (assessment.goals if assessment else ())],
        limits=[_stored(check) for check in (assessment.limits if assessment else ())],
        unchecked=list(evaluation.unchecked),
        warnings=list(evaluation.warnings),
        inputs=[Source(file_name(source.name), source.sha256) for source in evaluation.case.sources],
        protocol={"name": file_name(protocol.source), "text": protocol.text} if protocol else None,
        versions=versions(),
        files=list(files),
        has_background=bool(assessment and assessment.course),
        indices=assessment.indices if assessment else {},
        **(_solve(evaluation) if isinstance(evaluation, Plan) else _no_solve(evaluation)),
    )


def write_record(record: Record, path: Path) -> None:
    content = _strict(asdict(record))
    for kind in ("goal", "limit"):
        checks = content[f"{kind}s"]
        checks[:] = [{kind if key == "text" else key: value for key, value in c.items()} for c in checks]
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="ascii")


def read_record(folder: Path) -> Record:
    path = folder / RESULT
    if not path.is_file():
        cause = (
            f"holds no {RESULT}" if folder.is_dir() else "is a file" if folder.exists() else "does not exist"
        )
        cause = "is itself a comparison" if (folder / COMPARISON).is_file() else cause
        raise InputError(f"{folder}: {cause}. Name the folders that `rtplugin plan` wrote.")
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
        if version <= FORMAT_VERSION:
            return TypeAdapter(Record).validate_python(content)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: `{key}` is missing or damaged. {REMEDY}") from error
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: is damaged, or was not written by rtplugin. {REMEDY}") from error
    raise InputError(
        f"{path}: has format_version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade rtplugin."
    )


def versions() -> dict[str, str]:
    libraries = {name: installed_version(name) for name in _PACKAGES}
    return {"rtplugin": __version__, "python": platform.python_version(), **libraries}


def file_name(path: str) -> str:
    """Folders may say whose result it is, or on which computer it was made."""
    return PureWindowsPath(path).name or path  # splits at either kind of slash


def _solve(plan: Plan) -> Json:
    same = ("method", "status", "explanation", "objective", "gap", "iterations", "solve_seconds", "fractions")
    keys = ["gantry_deg", "couch_deg", "collimator_deg", "isocentre_mm", "beamlet_mm", "positions_mm"]
    if plan.delivery:
        keys.append("columns")
    beams = [{key: getattr(beam, key) for key in keys} for beam in plan.case.beams]
    return {
        **{key: getattr(plan, key) for key in same},
        **{
            key: [asdict(each) for each in getattr(plan, key)]
            for key in ("conflicts", "binding", "terms", "wishlist")
        },
        "reference": plan.reference and asdict(plan.reference),
        "details": dict(plan.details),
        "beams": beams if plan.is_computed or plan.delivery else None,
        "correction": list(plan.correction),
        "delivery": plan.delivery and _delivery(plan.delivery, plan.ideal),
        "options": {"tolerance": plan.tolerance, "threads": plan.threads},
    }


def _delivery(delivery: Delivery, ideal: Plan | None) -> StoredDelivery:
    each = zip(delivery.beams, delivery.control_points, delivery.beam_seconds, strict=True)
    beams = [
        {"number": number, "mu": beam.mu, "control_points": points, "seconds": seconds}
        for number, (beam, points, seconds) in enumerate(each, 1)
    ]
    goals = [goal.value for goal in ideal.goals] if ideal else []
    return StoredDelivery(delivery.technique, delivery.machine, delivery.mu, delivery.seconds, beams, goals)


def _no_solve(given: Evaluation) -> Json:
    nothing = {"explanation": "", "objective": None, "gap": None, "iterations": 0, "solve_seconds": 0.0}
    details: Json = {"machine": given.calculation.machine} if given.calculation else {}
    if given.calculation and given.calculation.shift_mm:
        details["shift_mm"] = given.calculation.shift_mm
    return {**nothing, "method": "dvh", "status": EVALUATED, "fractions": given.fractions, "details": details}


def _statistics(dose: Distribution) -> Statistics:
    least, mean, most = (metric.span(dose).value for metric in (Min(), Mean(), Max()))
    part = dose.known
    known = KnownDose(part.min_gy, part.mean_gy, part.max_gy) if dose.unknown_cc and part.volume_cc else None
    return Statistics(dose.volume_cc, least, mean, most, dose.unknown_cc, known)


def _stored(check: Check) -> StoredCheck:
    return StoredCheck(
        structure=check.structure,
        text=check.criterion.text,
        value=check.value,
        worst=check.worst,
        unit=check.criterion.metric.unit,
        met=check.met,
        decided=check.decided,
        least=check.span.least if check.span else None,
        most=check.span.most if check.span else None,
        variation=check.criterion.variation,
        within_variation=check.within_variation,
    )


def _strict(value: object) -> Any:
    """Plain Python values, with null for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
