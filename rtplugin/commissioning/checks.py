"""Whether the scans suffice and agree, before any fit. Faults raise `ValueError`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtplugin.commissioning.agreement import SMALL_MM
from rtplugin.commissioning.curves import Curve, sides
from rtplugin.commissioning.parameters import simulated
from rtplugin.commissioning.request import REFERENCE_MM, Request
from rtplugin.commissioning.surrogate import Surrogate
from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans import Kind

QUALITY_DEPTHS_MM = np.array([100.0, 200.0])
# Typical ratios of 200 to 100 mm by energy, and how far below and above them a beam may lie.
TYPICAL_QUALITY = [4, 6, 8, 10, 15, 18, 25], [0.63, 0.672, 0.71, 0.735, 0.762, 0.778, 0.8]
FLATTENED_SPAN, UNFLATTENED_SPAN = (-0.03, 0.03), (-0.07, 0.02)
MOST_QUALITY_GAP = 0.045  # between two depth doses of one beam, as a share
CONE_MM = 29.0  # from this radius on, a profile tells whether there is a flattening filter
MOST_LEVEL_FALL, LEAST_CONE_FALL = 0.0011, 0.0005  # for each mm of that radius
# Shares of a typical linac's output factor. Real ones lie within 2 % of it, and those measured in air 7 %.
ODD_OUTPUT, FLATTEST_OUTPUT, SMALL_FIELD_LEEWAY = 0.035, 0.05, 4.0


def require_enough(request: Request, curves: Sequence[Curve]) -> None:
    sizes = {tuple(sorted(curve.probe.sides_mm)) for curve in _deep(curves)}
    missing = {
        f"depth doses down to 200 mm in two field sizes or more (it has {len(sizes)})": len(sizes) < 2,
        f"a profile of a field of {REFERENCE_MM:g} mm or more": widest_mm(curves) < 0.45 * REFERENCE_MM,
        "a profile that crosses the field's edge": any(c.probe.kind == Kind.DIAGONAL for c in curves)
        and not (has_penumbra(curves) or request.penumbra_fwhm_mm),
        f"under [output], `factors` for a field other than {REFERENCE_MM:g} mm": len(request.factors) < 2,
    }
    if any(missing.values()):
        lacking = "; ".join(what for what, is_missing in missing.items() if is_missing)
        left_out = f". {request.notes[0]}" if request.notes else ""
        raise ValueError(f"there are too few measurements. Add {lacking}{left_out}")


def has_penumbra(curves: Sequence[Curve]) -> bool:
    return any(sides(curve) for curve in curves if curve.probe.kind == Kind.PROFILE)


def widest_mm(curves: Sequence[Curve]) -> float:
    """The radius in the isocentre plane up to which a scan lies within its field."""
    across = [curve.probe for curve in curves if not curve.probe.runs_down]
    return max((min(np.abs(p.positions_mm).max(), p.edge_mm) / p.magnification for p in across), default=0)


def extrapolations(request: Request, curves: Sequence[Curve]) -> list[str]:
    """Where the model rests on a typical beam alone."""
    spans_mm = [
        [min(curve.probe.sides_mm) for curve in _deep(curves)],
        [side_mm for side_mm, _ in request.factors],
    ]
    least_mm, most_mm = max(map(min, spans_mm)), min(2 * widest_mm(curves), *map(max, spans_mm))
    notes = []
    if least_mm > 40 or most_mm < 290:
        notes.append(
            f"The measurements cover fields of {least_mm:.0f} to {most_mm:.0f} mm. Beyond those, the "
            "model is that of a typical linac, and is not checked."
        )
    if not (has_penumbra(curves) or request.penumbra_fwhm_mm):
        notes.append(
            "No scan gives the penumbra, so it is a typical one. Add profiles, or matRad's params.dat."
        )
    return notes


def measured_quality(request: Request, curves: Sequence[Curve]) -> float:
    """The tissue-phantom ratio of 200 to 100 mm in a field of 100 mm, which must suit the stated energy."""
    deep = sorted(
        _deep(curves), key=lambda curve: abs(np.log(np.prod(curve.probe.sides_mm) / REFERENCE_MM**2))
    )
    surrogate = Surrogate([replace(curve.probe, positions_mm=QUALITY_DEPTHS_MM) for curve in deep])
    measured = np.array([np.interp(QUALITY_DEPTHS_MM, c.probe.positions_mm, c.measured) for c in deep])
    # Each curve is carried over to that field and set-up by the simulated beam that is most like the first.
    estimates = []
    for own, model in simulated():
        ratios = measured / surrogate(model).reshape(-1, 2)
        estimates.append((abs(ratios[0, 1] / ratios[0, 0] - 1), own * ratios[:, 1] / ratios[:, 0]))
    qualities = min(estimates, key=lambda each: each[0])[1]

    for curve, each in zip(deep, qualities, strict=True):
        if min(curve.probe.sides_mm) >= 30 and abs(each / qualities[0] - 1) > MOST_QUALITY_GAP:
            raise ValueError(
                f"{curve.scan} contradicts {deep[0].scan}: they give beam qualities (TPR 20/10) of "
                f"{each:.2f} and {qualities[0]:.2f}. Check that they are of one beam, and their set-up"
            )
    span = FLATTENED_SPAN if request.table.flattened else UNFLATTENED_SPAN
    low, high = np.interp(request.table.energy_mv, *TYPICAL_QUALITY) + np.array(span)
    if not low <= qualities[0] <= high:
        raise ValueError(
            f"{deep[0].scan} gives a beam quality (TPR 20/10) of {qualities[0]:.3f}, and {request.name} has "
            f"{low:.3f} to {high:.3f}. Check `energy_mv` and `flattened`, and that the scans are of that beam"
        )
    return float(qualities[0])


def require_stated_filter(request: Request, curves: Sequence[Curve]) -> None:
    """Down to 110 mm, a profile is level with the filter, and a cone without it."""
    across = [curve for curve in curves if not curve.probe.runs_down and curve.probe.depth_mm <= 110]
    for curve in across:
        radius_mm = min(0.6 * widest_mm([curve]), 100)
        folded = curve.folded
        level = np.interp(radius_mm * curve.probe.magnification, folded.probe.positions_mm, folded.measured)
        fall = (1 - level) / max(radius_mm, 1)
        is_odd = fall > MOST_LEVEL_FALL if request.table.flattened else fall < LEAST_CONE_FALL
        if radius_mm >= CONE_MM and is_odd:
            raise ValueError(
                f"{curve.scan} has {100 * level:.0f} % of its central dose {radius_mm:.0f} mm from the axis, "
                f"which is not so in a beam {'with' if request.table.flattened else 'without'} a flattening "
                "filter. Check `flattened`, and that the scans are of that beam"
            )


def odd_outputs(request: Request, typical: Floats) -> list[str]:
    """The jaws' factors would absorb any output, so only a typical linac's can show that one is wrong.

    The water alone makes most of its rise with the field, and no head undoes that.
    """
    sides_mm, factors = np.transpose(request.factors)
    gaps = (factors / typical - 1) / np.where(sides_mm < SMALL_MM, SMALL_FIELD_LEEWAY, 1)
    flatter = gaps * np.sign(REFERENCE_MM - sides_mm)
    is_contradictory = flatter.max() > FLATTEST_OUTPUT
    worst = flatter.argmax() if is_contradictory else np.abs(gaps).argmax()
    fault = (
        f"field of {sides_mm[worst]:g} mm has an output of {factors[worst]:g}, where a linac with these "
        f"depth doses has about {typical[worst]:.2f}. Check that the sides are in mm, and that the factors "
        f"were measured in water, {request.table.output.depth_mm:g} mm deep"
    )
    if is_contradictory:
        raise ValueError(f"the {fault}")
    return [f"The {fault}."] if abs(gaps[worst]) > ODD_OUTPUT else []


def unmeasured_leaves(request: Request) -> list[str]:
    keys = [f"`{key}`" for key in ("transmission", "leaf_offset_mm") if key not in request.machine_keys]
    if not keys:
        return []
    return [
        f"Scans cannot give the leaves' {' and '.join(keys)}. Set your linac's own: a typical value can be "
        "several percent off in a modulated plan."
    ]


def _deep(curves: Sequence[Curve]) -> list[Curve]:
    return [c for c in curves if c.probe.runs_down and c.probe.positions_mm[-1] >= QUALITY_DEPTHS_MM[1] - 5]
