"""How well a fitted beam predicts fields that had no part in its fit.

python -m benchmarks.commission DATA/beams           the measured beams, and the bundled one against MPPG's
python -m benchmarks.commission BEAM.toml...         your own, or those of benchmarks.simulated_scans
python -m benchmarks.commission DATA/beams --bundle  fits the bundled beam anew
"""

import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

import rtplugin.machine
from rtplugin.commissioning.agreement import Region
from rtplugin.commissioning.files import machine_text
from rtplugin.commissioning.fit import calibrated, compared, curves_of, fit_beam
from rtplugin.commissioning.request import REFERENCE_MM, Request, read_request
from rtplugin.machine.beam import BeamModel
from rtplugin.machine.machine import load_machine
from rtplugin_converters.resources import available_threads
from rtplugin_converters.scans import Kind

TABLES = ("tpr.dat", "of.dat", "primflu.dat", "params.dat")
ELEKTA = ["mcc/pymedphys/06MV_05x05.mcc", "mcc/pymedphys/06MV_10x10.mcc"]
MEASURED: dict[str, tuple[list[str], dict]] = {
    "Synergy": ([f"synergy/{name}" for name in TABLES], {"ssd_mm": 900, "depth_mm": 100}),
    "Artiste": ([f"artiste/{name}" for name in TABLES], {"ssd_mm": 950, "depth_mm": 50}),
    # It has no output factors. These are the Artiste's, so that there are some, and none is judged.
    "MPPG": (
        ["mppg/P06_Open_OPD_2.ASC", "mppg/P06_Open_OPP.ASC"],
        {"ssd_mm": 950, "depth_mm": 50, "factors": [[20, 0.836], [100, 1], [400, 1.1065]]},
    ),
}
ORIGIN = """\
# A typical 6 MV beam, which benchmarks/commission.py fits to two Elekta linacs: the Synergy of
# github.com/e0404/photonPencilBeamKernelCalc (MIT), and scans of github.com/pymedphys/pymedphys (Apache-2.0).
"""
COLUMNS = ("Depth dose, %", "Output, %", "Profile, %", "Tail, % of the axis", "Penumbra, mm")


def request_for(data: Path, names: Sequence[str], output: dict) -> Request:
    keys = {"like": "millennium120", "energy_mv": 6, "scans": [str(data.resolve() / name) for name in names]}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "beam.toml")
        path.write_text(tomli_w.dumps(keys | {"output": output | {"gy_per_mu": 0.008}}), encoding="utf-8")
        return read_request(path, "Linac")


def only(request: Request, sides_mm: set[float]) -> Request:
    scans = [scan for scan in request.scans if scan.sides_mm[0] in sides_mm]
    factors = [row for row in request.factors if round(row[0]) in {*sides_mm, REFERENCE_MM}]
    return replace(request, scans=scans, factors=factors)


def sides_of(request: Request) -> set[float]:
    return {scan.sides_mm[0] for scan in request.scans} | {round(side_mm) for side_mm, _ in request.factors}


def errors(model: BeamModel, request: Request) -> list[float]:
    """The greatest of each of `COLUMNS`. The computed profiles are not blurred by the detector."""
    curves = [replace(each, probe=replace(each.probe, blur_mm=0)) for each in curves_of(request)]
    agreements, outputs = compared(model, curves, request, available_threads())
    found: list[list[float]] = [
        [],
        [o.differences[0].value for o in outputs if o.side_mm != REFERENCE_MM],
        [],
        [],
        [],
    ]
    for each in agreements:
        columns = {Region.HIGH_DOSE: 2 if each.curve.probe.kind == Kind.PROFILE else 0, Region.TAIL: 3}
        for difference in each.differences:
            scale = each.peak if difference.region == Region.TAIL else 1
            found[columns.get(difference.region, 4)].append(scale * difference.value)
    return [max(map(abs, each), default=np.nan) for each in found]


def left_out(request: Request) -> list[float]:
    """Two fits. Each lacks every other field of 30 to 300 mm, but for the one that is calibrated."""
    everything = sides_of(request)
    tried = sorted(side for side in everything if 30 <= side <= 300 and side != REFERENCE_MM)
    halves = [set(tried[first::2]) for first in (0, 1)]
    models = [fit_beam(only(request, everything - half), available_threads()).model for half in halves]
    found = [errors(model, only(request, half)) for model, half in zip(models, halves, strict=True)]
    return np.fmax.reduce(found).tolist()


def show(name: str, values: Sequence[float]) -> None:
    print(
        f"| {name} | {' | '.join('' if np.isnan(each) else f'{each:.1f}' for each in values)} |", flush=True
    )


def bundle(data: Path) -> None:
    tables, output = MEASURED["Synergy"]
    fit = fit_beam(request_for(data, tables + ELEKTA, output), available_threads())
    assert not fit.misses
    text = machine_text({"beams": [calibrated(fit.model, 0.01, 985, 15).model_dump()]})
    (Path(rtplugin.machine.__file__).parent / "bundled/generic_beam.toml").write_text(ORIGIN + text, "utf-8")


def main(arguments: Sequence[str]) -> None:
    data = Path(arguments[0])
    if "--bundle" in arguments:
        return bundle(data)
    print(f"| Beam | {' | '.join(COLUMNS)} |\n|---|{'--:|' * len(COLUMNS)}")
    if not data.is_dir():
        for path in map(Path, arguments):
            show(path.stem, left_out(read_request(path, "Linac")))
        return None
    requests = {name: request_for(data, *each) for name, each in MEASURED.items()}
    for name, request in requests.items():
        show(name, left_out(request))
    usual = only(requests["MPPG"], {side for side in sides_of(requests["MPPG"]) if 30 <= side <= 300})
    return show("The bundled beam against MPPG", errors(load_machine("millennium120").beam(), usual))


if __name__ == "__main__":
    main(sys.argv[1:])
