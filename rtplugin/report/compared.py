"""A result folder, read again to be compared."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rtplugin.evaluation.gamma import Gamma
from rtplugin.metrics.dose import Distribution
from rtplugin.report.scene import Scene, bare_scene
from rtplugin.report.scene_file import SCENE, read_scene
from rtplugin.results.dvh_csv import read_histograms
from rtplugin.results.record import REMEDY, RESULT, Record, read_record
from rtplugin_converters.errors import InputError
from rtplugin_converters.read import read_case


@dataclass(frozen=True, eq=False)
class Compared:
    name: str  # what the reader of a comparison knows it by
    record: Record
    doses: dict[str, Distribution]  # by label; empty if there is no plan
    is_exact: bool = False  # whether those are the structures' own points, or else a histogram's bins
    scene: Scene | None = None
    frame: str = ""
    gamma: Gamma | None = None  # against the first result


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
        return replace(result, doses=doses, is_exact=True, scene=stored.scene, frame=stored.frame)
    with suppress(InputError):  # older results have at most this
        if result.doses and not record.has_background and (dose := read_case([folder / "rtdose.dcm"]).dose):
            return replace(result, scene=bare_scene(dose))
    return result
