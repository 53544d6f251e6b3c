"""A result folder, read again to be compared."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from rtplugin.evaluation.gamma import Gamma
from rtplugin.metrics.dose import Distribution
from rtplugin.report.scene import Scene, bare_scene
from rtplugin.report.scene_file import SCENE, read_scene
from rtplugin.results.dvh_csv import read_histograms
from rtplugin.results.record import REMEDY, RESULT, Record, read_record
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.read import read_case
from rtplugin_converters.sampling.interpolation import is_within, values_at


@dataclass(frozen=True, eq=False)
class Compared:
    name: str  # what the reader of a comparison knows it by
    record: Record
    doses: dict[str, Distribution]  # by label; empty if there is no plan
    is_exact: bool = False  # whether those are the structures' own points, or else a histogram's bins
    scene: Scene | None = None
    frame: str = ""
    made: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)  # as in `StoredScene`
    gamma: Gamma | None = None  # against the first result

    def dose_in(self, label: str, results: Sequence["Compared"]) -> Distribution | None:
        """Also in a structure that only another result's protocol made."""
        made = next((each.made[label] for each in results if each.scene and label in each.made), None)
        if label in self.doses or not (made and self.scene):
            return self.doses.get(label)
        (points_mm, volumes_cc), dose = made, self.scene.dose
        is_known = is_within(dose.grid, points_mm) & (dose.is_partial_zyx is None)
        return Distribution(values_at(dose, points_mm) * is_known, volumes_cc, is_unknown=~is_known)


def read_result(folder: Path, name: str) -> Compared:
    record = read_record(folder)
    return Compared(name, record, read_histograms(folder / "dvh.csv", record) if record.structures else {})


def with_scene(result: Compared, folder: Path) -> Compared:
    record = result.record
    if result.doses and (path := folder / SCENE).is_file():
        stored = read_scene(path)
        labels = [label.encode(errors="replace").decode() for label in result.doses]
        if labels != list(stored.doses) or not all(
            exact.mean_gy is None or abs(dose.mean_gy - exact.mean_gy) <= 1e-6 * exact.mean_gy
            for dose, exact in zip(stored.doses.values(), record.structures.values(), strict=True)
        ):
            raise InputError(f"{path}: does not agree with {RESULT}. {REMEDY}")
        doses = dict(zip(result.doses, stored.doses.values(), strict=True))
        return replace(
            result, doses=doses, is_exact=True, scene=stored.scene, frame=stored.frame, made=stored.made
        )
    with suppress(InputError):  # older results have at most this
        if result.doses and not record.has_background and (dose := read_case([folder / "rtdose.dcm"]).dose):
            return replace(result, scene=bare_scene(dose))
    return result
