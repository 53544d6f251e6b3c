"""Plans of several sites from the examples' goals, with the figures of a plan review and a picture of each.

python -m benchmarks.quality PATIENTS_FOLDER -o PICTURES [--ideal] [SITE or OPENKBP_PATIENT...]

The folder holds `oesophagus`, `lung` and `breast`, and OpenKBP's patients. The other sites are phantoms.
"""

import argparse
import resource
import tomllib
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import rtplugin
from benchmarks import phantoms
from rtplugin.evaluation.evaluation import Evaluation
from rtplugin_converters.case import Case
from rtplugin_converters.geometry import Floats
from rtplugin_converters.sampling import sample

EXAMPLES = Path(__file__).parents[1] / "examples"
SITES: dict[str, tuple[str, Callable[[Path], Case]]] = {
    "oesophagus": ("oesophagus", lambda data: rtplugin.load_case(data / "oesophagus")),
    "prostate": ("prostate_arcs", lambda _: phantoms.pelvis()),
    "lung": ("lung_sbrt", lambda data: phantoms.with_lung_lesion(rtplugin.load_case(data / "lung"))),
    "brain": ("brain_arcs", lambda _: phantoms.brain()),
    "lesion": ("radiosurgery", lambda _: phantoms.lesion()),
    "metastases": ("metastases", lambda _: phantoms.metastases()),
    "breast": ("breast_tangents", lambda data: rtplugin.load_case(data / "breast" / "rtss.dcm")),
}
FAR_MM = 20.0
COLUMNS = "Case|Status|Goals|Paddick|R50|GI|Beyond 2 cm, %|Coldest, %|Hottest, %|MU/Gy|s|GB"


def figures(judged: Evaluation) -> tuple[list[float], Floats, float]:
    """Of the target with the lowest prescription, which holds the others; its points; the highest one."""
    assert judged.assessment
    indices, dose = judged.assessment.indices, judged.assessment.dose
    label = min(indices, key=lambda each: indices[each].prescribed_gy or 0)
    top_gy = max(each.prescribed_gy or 0 for each in indices.values())
    names = [name for name in indices if name.startswith("PTV")]
    targets = [each for each in judged.assessment.structures if each.label in names]
    own_mm = np.vstack([sample(each.structure, dose.grid).points_mm for each in targets])
    z, y, x = np.nonzero(dose.values_zyx > 0.2 * top_gy)
    hot_mm = np.column_stack([dose.grid.x_mm[x], dose.grid.y_mm[y], dose.grid.z_mm[z]])
    is_far = np.isinf(KDTree(own_mm).query(hot_mm, distance_upper_bound=FAR_MM)[0])
    coldest = min(judged.metric(name, "Dmin") / (indices[name].prescribed_gy or 0) for name in names)
    shares = dose.values_zyx[z, y, x][is_far].max(initial=0) / top_gy, coldest, dose.values_zyx.max() / top_gy
    own = indices[label]
    values = [own.conformity_paddick, own.r50, own.gradient, *(100 * each for each in shares)]
    return [np.nan if each is None else float(each) for each in values], own_mm, top_gy


def draw(judged: Evaluation, own_mm: Floats, top_gy: float, path: Path) -> None:
    assert judged.assessment
    dose, middle_mm = judged.assessment.dose, np.median(own_mm, axis=0)
    figure, axes = plt.subplots(1, 3, figsize=(16, 5.5), layout="constrained")
    for plot, (across, up, through) in zip(axes, [(0, 1, 2), (0, 2, 1), (1, 2, 0)], strict=True):
        lines_mm = dose.grid.axes_xyz
        index = np.abs(lines_mm[through] - middle_mm[through]).argmin()
        plane = 100 * dose.values_zyx.take(index, 2 - through) / top_gy
        plot.pcolormesh(lines_mm[across], lines_mm[up], plane, cmap="turbo", vmin=0, vmax=130)
        plot.contour(lines_mm[across], lines_mm[up], plane, [30, 50, 70, 95, 107], colors="w", linewidths=0.6)
        near_mm = own_mm[np.abs(own_mm[:, through] - lines_mm[through][index]) < 1.6]
        plot.plot(near_mm[:, across], near_mm[:, up], "k.", markersize=0.6)
        plot.set(aspect=1, ylim=lines_mm[up][[-1, 0] if up == 1 else [0, -1]])
    figure.savefig(path, dpi=80)
    plt.close(figure)


def show(name: str, judged: Evaluation, status: str, pictures: Path, *more: str) -> None:
    values, own_mm, top_gy = figures(judged)
    draw(judged, own_mm, top_gy, pictures / f"{name}.png")
    missed = [f"{g.structure} {g.goal}: {g.value:.4g}" for g in judged.goals if not g.met]
    cells = [f"{value:.{digits}f}" for value, digits in zip(values, (2, 2, 2, 0, 0, 0), strict=True)]
    goals = f"{len(judged.goals) - len(missed)} of {len(judged.goals)}"
    print("|", " | ".join([name, status, goals, *cells, *more]), "|", "; ".join(missed), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=[*SITES])
    parser.add_argument("-o", dest="pictures", type=Path, required=True)
    parser.add_argument("--ideal", action="store_true", help="without leaves; arcs become fixed beams")
    parser.add_argument("--replace", nargs=2, default=["", ""], help="a text in the example, and another")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_intermixed_args()
    arguments.pictures.mkdir(parents=True, exist_ok=True)
    print(f"| {COLUMNS.replace('|', ' | ')} |\n|---|---|{'--:|' * 10}")
    for name in arguments.names:
        example, read = SITES.get(name, ("head_and_neck_goals", lambda data: rtplugin.load_case(data / name)))  # noqa: B023
        text = (EXAMPLES / f"{example}.toml").read_text().replace(*arguments.replace)
        keys, started = tomllib.loads(text), perf_counter()
        case = read(arguments.data)
        if arguments.ideal and keys.pop("delivery", None) and keys["beams"].pop("arcs", None):
            keys["beams"] = {"gantry": [*range(0, 360, 40)]}
        plan = rtplugin.optimize(case, keys, threads=arguments.threads)
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        assert plan.assessment and plan.fractions, plan.explanation
        course_mu = plan.delivery.mu * plan.fractions if plan.delivery else np.nan
        more = f"{course_mu / figures(plan)[2]:.0f}", f"{perf_counter() - started:.0f}", f"{peak_gb:.1f}"
        show(name, plan, plan.status, arguments.pictures, *more)
        if name not in SITES:
            reference = rtplugin.evaluate(case, protocol=keys)
            show(f"{name}, reference", reference, "", arguments.pictures, "", "", "")


if __name__ == "__main__":
    main()
