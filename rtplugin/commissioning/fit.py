"""The fit: least squares on the surrogate, which the engine corrects after each round (space mapping)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, optimize
from threadpoolctl import threadpool_limits

from rtplugin.commissioning import checks
from rtplugin.commissioning.agreement import (
    ROUNDED_MM,
    SMALL_MM,
    CurveAgreement,
    Difference,
    OutputAgreement,
    Region,
)
from rtplugin.commissioning.curves import Curve, curve_of
from rtplugin.commissioning.parameters import MOST_SPREADS, Parameters
from rtplugin.commissioning.probes import Probe, in_tank
from rtplugin.commissioning.request import REFERENCE_MM, Request
from rtplugin.commissioning.surrogate import Surrogate
from rtplugin.machine.beam import BeamModel
from rtplugin.protocol.messages import blaming
from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans import Kind

CORRECTIONS, MOST_STEPS = 2, 25
DIGITS = 5
PRIOR_WEIGHT = 2.5  # as the curves share errors too: of the detector, and of the model
# What a measurement may miss by, in dose and in position. The points of a curve share their errors.
DEPTH_DOSE_NOISE, PROFILE_NOISE, TAIL_NOISE, OUTPUT_NOISE = 0.002, 0.003, 0.002, 0.001
SCATTER_NOISE = 0.03  # of a tail's own dose: detectors differ in their response to soft photons
DEPTH_NOISE_MM, ACROSS_NOISE_MM = 0.7, 0.25
DEPTH_DOSE_POINTS, PROFILE_POINTS = 24, 8  # as which a curve counts
SMALL_FIELD_NOISE = 4.0  # times as much


@dataclass(frozen=True, eq=False)
class Fit:
    request: Request
    model: BeamModel
    quality: float
    curves: list[CurveAgreement]
    outputs: list[OutputAgreement]
    notes: list[str]

    @property
    def differences(self) -> list[tuple[str, Difference]]:
        """The worst for its tolerance comes first."""
        both: list[CurveAgreement | OutputAgreement] = [*self.curves, *self.outputs]
        found = [(str(each), difference) for each in both for difference in each.differences]
        return sorted(found, key=lambda each: -abs(each[1].value) / each[1].tolerance)

    @property
    def worst(self) -> list[tuple[str, Difference]]:
        """For each region that was measured."""
        by_region = {each[1].region: each for each in reversed(self.differences)}
        return [by_region[region] for region in Region if region in by_region]

    @property
    def misses(self) -> list[tuple[str, Difference]]:
        return [each for each in self.differences if not each[1].is_within]


def fit_beam(request: Request, threads: int) -> Fit:
    table = request.table
    with blaming(str(request.path)):
        curves = curves_of(request)
        checks.require_enough(request, curves)
        checks.require_stated_filter(request, curves)
        quality = checks.measured_quality(request, curves)
    stated = table.model_dump(include={"energy_mv", "flattened"}) | table.output.model_dump(
        exclude={"factors"}
    )
    fwhm_mm = None if checks.has_penumbra(curves) else request.penumbra_fwhm_mm
    parameters = Parameters(stated, quality, checks.widest_mm(curves), fwhm_mm)
    with blaming(str(request.path)):
        typical_gy = Surrogate(_output_probes(request))(parameters.model(np.zeros(parameters.count)))
        notes = request.notes + checks.odd_outputs(request, _outputs(typical_gy, request))
    notes += checks.extrapolations(request, curves) + checks.unmeasured_leaves(request)
    with threadpool_limits(1):
        model = _fitted(parameters, [curve.folded for curve in curves], request, threads)
        model = calibrated(model, table.output.gy_per_mu, table.output.ssd_mm, table.output.depth_mm)
        agreements = compared(model, curves, request, threads)
    return Fit(request, model, quality, *agreements, notes)


def curves_of(request: Request) -> list[Curve]:
    return [curve_of(scan, request.table.detector_radius_mm) for scan in request.scans]


def compared(
    model: BeamModel, curves: Sequence[Curve], request: Request, threads: int
) -> tuple[list[CurveAgreement], list[OutputAgreement]]:
    probes = [curve.probe for curve in curves] + _output_probes(request)
    doses = _by_engine(model, probes, request.table.output.ssd_mm, threads)
    outputs = _outputs(np.concatenate(doses), request)
    return (
        [
            CurveAgreement(c, c.normalised(dose), _peak(model, c.probe))
            for c, dose in zip(curves, doses, strict=False)
        ],
        [OutputAgreement(*each) for each in np.column_stack([request.factors, outputs]).tolist()],
    )


def _peak(model: BeamModel, probe: Probe) -> float:
    """The greatest dose on the axis, over that at a profile's depth."""
    if probe.kind not in (Kind.PROFILE, Kind.DIAGONAL):
        return 1.0
    axis = Probe(Kind.DEPTH_DOSE, probe.sides_mm, probe.ssd_mm, np.r_[probe.depth_mm, 10:41:5])
    doses = Surrogate([axis])(model)
    return float(doses.max() / doses[0])


def calibrated(model: BeamModel, gy_per_mu: float, ssd_mm: float, depth_mm: float) -> BeamModel:
    """Scaled to give that dose there in the reference field, and rounded for a file."""
    reference = Probe(Kind.DEPTH_DOSE, (REFERENCE_MM, REFERENCE_MM), ssd_mm, np.array([depth_mm]))
    [[dose_gy]] = in_tank(model, [reference], 1)
    keys: dict[str, Any] = dict(model) | {"gy_per_mu": gy_per_mu, "ssd_mm": ssd_mm, "depth_mm": depth_mm}
    for key in ("kernel", "stray_electrons"):
        keys[key] = [[share * model.gy_per_mu / dose_gy, *rest] for share, *rest in keys[key]]
    rounded = np.vectorize(lambda value: float(f"{value:.{DIGITS}g}"))
    return BeamModel.model_validate(
        {key: value if isinstance(value, bool) else rounded(value).tolist() for key, value in keys.items()}
    )


def _fitted(parameters: Parameters, curves: Sequence[Curve], request: Request, threads: int) -> BeamModel:
    probes = [curve.probe for curve in curves] + _output_probes(request)
    surrogate, counts = Surrogate(probes), [len(curve.measured) for curve in curves]
    starts, points = np.cumsum([0, *counts[:-1]]), sum(counts)
    on_normal = np.concatenate([curve.on_normal for curve in curves])
    sides_mm, factors = np.transpose(request.factors)
    measured = np.concatenate([*(curve.measured for curve in curves), factors])
    noise = np.concatenate(
        [*map(_noise, curves), OUTPUT_NOISE * np.where(sides_mm < SMALL_MM, SMALL_FIELD_NOISE, 1)]
    )

    def residuals(x: Floats, correction: Floats) -> Floats:
        doses = correction * surrogate(parameters.model(x))
        normals = np.repeat(np.add.reduceat(doses[:points] * on_normal, starts), counts)
        return np.r_[
            (np.r_[doses[:points] / normals, _outputs(doses, request)] - measured) / noise, PRIOR_WEIGHT * x
        ]

    x, correction = np.zeros(parameters.count), np.ones(len(measured))
    for done in range(1 + CORRECTIONS):
        if done:
            model = parameters.model(x)
            exact = _by_engine(model, probes, request.table.output.ssd_mm, threads)
            correction = np.concatenate(exact) / surrogate(model)
        x = optimize.least_squares(
            residuals,
            x,
            bounds=(-MOST_SPREADS, MOST_SPREADS),
            ftol=3e-3,
            max_nfev=MOST_STEPS,
            args=(correction,),
        ).x
    return parameters.model(x)


def _noise(curve: Curve) -> Floats:
    probe, measured = curve.probe, curve.measured
    positions_mm = probe.positions_mm
    slopes = np.abs(np.gradient(measured, positions_mm))
    if probe.runs_down:
        # Near the surface, detectors disagree. Beyond the maximum, a shift only rescales the curve.
        is_rising = np.arange(len(measured)) < measured.argmax()
        noise = np.hypot(DEPTH_DOSE_NOISE * measured.clip(min=0.05), DEPTH_NOISE_MM * slopes * is_rising)
        noise += 0.05 * np.exp(-positions_mm / 2)
    else:
        noise = np.where(
            positions_mm < probe.edge_mm, PROFILE_NOISE, TAIL_NOISE + SCATTER_NOISE * measured.clip(0, 0.3)
        )
        noise = np.hypot(noise, ACROSS_NOISE_MM * ndimage.maximum_filter1d(slopes, 3))
        noise += (
            0.01
            * (probe.kind != Kind.PROFILE)
            * (positions_mm > min(ROUNDED_MM * probe.magnification, probe.edge_mm - 20))
        )
    counted = DEPTH_DOSE_POINTS if probe.runs_down else PROFILE_POINTS
    noise *= SMALL_FIELD_NOISE if min(probe.sides_mm) < SMALL_MM else 1
    return noise * np.sqrt(max(len(measured) / counted, 1))


def _output_probes(request: Request) -> list[Probe]:
    output = request.table.output
    return [
        Probe(Kind.DEPTH_DOSE, (s, s), output.ssd_mm, np.array([output.depth_mm])) for s, _ in request.factors
    ]


def _outputs(doses: Floats, request: Request) -> Floats:
    """From doses that end with those of `_output_probes`."""
    sides_mm = [side_mm for side_mm, _ in request.factors]
    own = doses[-len(sides_mm) :]
    return own / own[sides_mm.index(REFERENCE_MM)]


def _by_engine(model: BeamModel, probes: Sequence[Probe], ssd_mm: float, threads: int) -> list[Floats]:
    """A TPR would take a tank for each depth, so the surrogate carries it over from one at this SSD."""
    fixed = {p: replace(p, kind=Kind.DEPTH_DOSE, ssd_mm=ssd_mm) if p.kind == Kind.TPR else p for p in probes}
    in_water = [probe for probe in probes if probe.kind != Kind.FLUENCE]
    doses = dict(zip(in_water, in_tank(model, [fixed[probe] for probe in in_water], threads), strict=True))
    for probe in probes:
        if probe.kind == Kind.TPR:
            doses[probe] *= np.divide(*Surrogate([probe, fixed[probe]])(model).reshape(2, -1))
        elif probe.kind == Kind.FLUENCE:
            doses[probe] = Surrogate([probe])(model)
    return [doses[probe] for probe in probes]
