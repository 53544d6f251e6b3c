"""A surface's plans, their mixes, and the folder that holds them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtplugin.evaluation.assess import assess
from rtplugin.methods.correction import on_final_dose
from rtplugin.methods.task import Task
from rtplugin.methods.terms import judged, term_values
from rtplugin.output.folder import write_weights
from rtplugin.output.staging import staged
from rtplugin.output.swap import files_in
from rtplugin.pareto.sandwich import Sandwich
from rtplugin.planning.preparation import Preparation, require_case, settings_of
from rtplugin.protocol import Protocol
from rtplugin.results.record import PARETO, file_name, versions
from rtplugin.results.result import Plan
from rtplugin_converters.case import Case
from rtplugin_converters.case_file import read_case_file, write_case_file
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.identity import study_sha256, without_identity
from rtplugin_converters.part import named_inputs

FORMAT_VERSION = 1
CASE, FLUENCES = "case.h5", "fluences.npy"
SAME_VALUE = 1e-3  # of a range
UNSTATED_SIZES = {"beamlet_mm": 5.0, "grid_mm": 4.0}  # of the folders that state none, whatever the defaults
OTHER_DOSES = "The plans' doses differ from those on the page. Compute the surface again."
ANONYMOUS = (
    "A surface's folder holds no patient identity, so the mix is written as a new, anonymous study. "
    "To join the patient's own, give it with --study (in Python, study=)."
)


class Axis(NamedTuple):
    structure: str
    term: str
    unit: str


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Plans that trade objectives off. Any mix of them keeps every limit."""

    _case: Case  # as it was given
    _task: Task
    _sandwich: Sandwich
    fluences: Floats  # (plans, beamlets)
    error_bound: float  # some mix comes this near to any plan, as a share of each objective's range
    solve_seconds: float
    _study_sha256: str | None  # of the DICOM study that it was planned on, if any

    def __repr__(self) -> str:
        plans, count = self.values.shape
        return f"<Surface: {plans} plans on {count} objectives, within {self.error_bound:.1%}>"

    @property
    def objectives(self) -> list[Axis]:
        return [Axis(cost.structure, cost.text, cost.metric.unit) for cost in self._task.costs]

    @property
    def values(self) -> Floats:
        """(plans, objectives)."""
        return self._signs * self._sandwich.values

    @property
    def warnings(self) -> list[str]:
        return [*self._case.warnings, *self._task.warnings]

    def mix(self, shares: Sequence[float] | Floats | Mapping[int, float]) -> Plan:
        """A share for each plan, or a dict of some by their index. They are scaled to add up to 1."""
        task, parts = self._task, self._shares(shares)
        fluence = parts @ self.fluences
        x = fluence * task.repeats
        task = on_final_dose(task, x)
        assessment, noticed = assess(task.case, task.influence, x, task.regions)
        terms = term_values(task.costs, x, None)
        distance = self._sandwich.distance(self._signs * [term.value for term in terms])
        if self._study_sha256 and not task.case.dicom:
            noticed.append(ANONYMOUS)
        return Plan(
            case=task.case,
            protocol=task.protocol,
            method="pareto",
            status="mixed",
            fluence=fluence,
            objective=judged(task.costs, x).objective,
            gap=None,
            iterations=0,
            solve_seconds=self.solve_seconds,
            fractions=task.fractions,
            tolerance=task.settings.tolerance,
            threads=task.settings.threads,
            assessment=assessment,
            explanation=f"No plan is better in every objective by more than {distance:.1%} of its range."
            if OTHER_DOSES not in task.warnings
            else "Nothing is proved of this mix, as its surface was computed on other doses.",
            details={"shares": parts.tolist()},
            warnings=(*task.warnings, *noticed),
            terms=terms,
        )

    def navigate(self, bounds: Sequence[float | None]) -> Plan:
        """The mix that is best in the objectives whose bound is None, and no worse than the other bounds."""
        if len(bounds) != len(self._signs):
            raise InputError(f"Give a bound or None for each of the {len(self._signs)} objectives.")
        highest = [
            np.inf if bound is None else s * bound for s, bound in zip(self._signs, bounds, strict=True)
        ]
        if np.isnan(highest).any() or (shares := self._sandwich.shares_within(np.array(highest))) is None:
            raise InputError("No mix keeps these bounds. `values` shows what the plans reach.")
        return self.mix(shares)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the page, `pareto.json`, and all that `load_surface` needs: whole or not at all."""
        from rtplugin.pareto.page import render_page  # plotting is slow to import

        protocol, sandwich = self._task.protocol, self._sandwich
        with staged(Path(folder), overwrite, record=PARETO) as staging:
            page = render_page(self._task, sandwich, self.fluences, self.error_bound, self.warnings)
            (staging / "report.html").write_text(page, encoding="utf-8", errors="replace")
            write_case_file(without_identity(self._case), staging / CASE)
            write_weights(self.fluences, staging / FLUENCES)
            record = {
                "format_version": FORMAT_VERSION,
                "objectives": [axis._asdict() for axis in self.objectives],
                "plans": [{"values": values} for values in self.values.tolist()],
                "error_bound": self.error_bound,
                "planes": [{"weights": w.tolist(), "least": least} for w, least in sandwich.planes],
                "solve_seconds": self.solve_seconds,
                "warnings": self.warnings,
                "protocol": {
                    "name": file_name(protocol.source),
                    "text": protocol.text,
                    "keys": self._keys,
                },
                "study_sha256": self._study_sha256,
                "versions": versions(),
                "files": files_in(staging),
            }
            (staging / PARETO).write_text(json.dumps(record, indent=2) + "\n", encoding="ascii")

    @property
    def _keys(self) -> dict[str, Any]:
        """The protocol's, with the sizes that computed beams had: the fluences fit no others."""
        keys = self._task.protocol.to_dict()
        if not self._case.influence:
            steps_mm = np.concatenate([np.diff(axis) for axis in self._task.influence.grid.axes_xyz])
            keys["beams"]["beamlet_mm"] = self._task.case.beams[0].beamlet_mm
            keys["beams"].setdefault("grid_mm", round(float(steps_mm[0]), 9))
        return keys

    @property
    def _signs(self) -> Floats:
        return np.array([cost.sign for cost in self._task.costs], float)

    def _shares(self, given: Sequence[float] | Floats | Mapping[int, float]) -> Floats:
        count = len(self.fluences)
        if isinstance(given, Mapping):
            if strays := [index for index in given if index not in range(count)]:
                raise InputError(f"There is no plan {strays[0]!r}. They count from 0 to {count - 1}.")
            given = [given.get(index, 0.0) for index in range(count)]
        shares = np.asarray(given)
        if shares.shape != (count,) or shares.dtype.kind not in "iuf":
            raise InputError(f"Give a share for each of the {count} plans, as numbers.")
        if not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
            raise InputError("The shares must be finite and not negative, and one must be above 0.")
        return shares / shares.sum()


def load_surface(folder: str | PathLike[str], *, study: Case | None = None) -> Surface:
    """Read a folder that `Surface.save` or `rtplugin pareto` wrote.

    It holds no patient identity. Its mixes take that from `study`, the DICOM on which it was planned.
    """
    if study is not None:
        require_case(study)
    place = Path(folder).parent if Path(folder).is_file() else Path(folder)
    if not (path := place / PARETO).is_file():
        raise InputError(f"{folder}: holds no {PARETO}. Name the folder that `rtplugin pareto` wrote.")
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: has format_version {record['format_version']}. Upgrade rtplugin.")
        stated, fluences = record["protocol"], np.load(place / FLUENCES, allow_pickle=False)
        keys = stated["keys"]
        if "beams" in keys:
            keys["beams"] = UNSTATED_SIZES | keys["beams"]
        protocol = replace(Protocol.from_dict(keys), source=stated["name"], text=stated["text"])
        case = read_case_file([place / CASE]).case
        planned_on = record.get("study_sha256") or study_sha256(case)
        if study is not None:
            _require_same_study(study, planned_on, folder)
            case = replace(case, dicom=study.dicom)
        task = Preparation(case).task(protocol, settings_of(1e-3, None, None))
        signs = np.array([cost.sign for cost in task.costs])
        planes = [(np.array(plane["weights"], float), float(plane["least"])) for plane in record["planes"]]
        sandwich = Sandwich([signs * plan["values"] for plan in record["plans"]], planes)
        fits = fluences.shape == (len(sandwich.values), task.columns) and {len(w) for w, _ in planes} == {
            len(signs)
        }
        if not (fits and 0 <= fluences.min() <= fluences.max() < np.inf):
            raise ValueError
        now = [[c.sign * c.value(x) for c in on_final_dose(task, x).costs] for x in fluences * task.repeats]
        if not (np.abs(np.subtract(now, sandwich.values)) <= SAME_VALUE * sandwich.ranges).all():
            task.warnings.append(OTHER_DOSES)
            sandwich.values = list(np.array(now))
        error_bound, seconds = float(record["error_bound"]), float(record["solve_seconds"])
        return Surface(case, task, sandwich, fluences, error_bound, seconds, planned_on)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{folder}: is damaged or incomplete. Run `rtplugin pareto` again.") from error


def _require_same_study(study: Case, planned_on: str | None, folder: str | PathLike[str]) -> None:
    if planned_on is None:
        raise InputError(f"{folder}: was not planned on DICOM, so it joins no study. Leave the study out.")
    if study_sha256(study) != planned_on:
        raise InputError(
            f"{folder}: was planned on another patient, study or structure set than {named_inputs(study)}. "
            "Give the input that `rtplugin pareto` had; the matrix is not needed."
        )
