"""The page that shows measured beside computed curves."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from rtplugin.commissioning.agreement import (
    SMALL_FIELD_PERCENT,
    SMALL_MM,
    TAIL_PERCENT,
    TAIL_REACH_MM,
    CurveAgreement,
    Difference,
    OutputAgreement,
    Region,
    high_dose,
)
from rtplugin.commissioning.fit import Fit
from rtplugin.report.checks import counted
from rtplugin.report.content import INK, TINT, Cell, LineStyle, Paragraph, Picture, Report, Section, Table
from rtplugin.report.figures.canvas import add_axes, add_title, new_figure, pixels_of
from rtplugin.report.html import render_html
from rtplugin_converters.scans import Kind

METHOD = (
    "Differences are computed less measured, by the engine that computes patients. High dose is judged as a "
    "share of the local dose, beyond the build-up and within the penumbra; in fields under "
    f"{SMALL_MM:g} mm, to {SMALL_FIELD_PERCENT:g} %. The penumbra is judged at 20, 50 and 80 % of its step. "
    f"The tail is judged to {TAIL_REACH_MM:g} mm outside, as a share of the field's greatest dose. "
    "Measured profiles are centred, and computed ones are blurred by the detector. Tissue-phantom "
    "ratios are converted from computed depth doses."
)
KEY = "Dots are measured and lines computed. Below is their difference, with the tolerance in green."


def page(fit: Fit) -> str:
    request, output = fit.request, fit.request.table.output
    verdict = Paragraph("Within the tolerances of MPPG 5", "good")
    if fit.misses:
        verdict = Paragraph(
            f"{counted(len(fit.misses), 'tolerance')} of MPPG 5 missed: no machine is written", "bad"
        )
    summary = (
        f"Fitted to {counted(len(fit.curves), 'scan')} and {counted(len(fit.outputs), 'output factor')}. The "
        f"field of 100 mm gives {output.gy_per_mu:g} Gy per MU at an SSD of {output.ssd_mm:g} mm, "
        f"{output.depth_mm:g} mm deep. The beam's quality (TPR 20/10) is {fit.quality:.3f}."
    )
    worst = [[Cell(each.region), _cell(each), Cell(each.limit), Cell(place)] for place, each in fit.worst]
    groups = defaultdict(list)
    for each in sorted(fit.curves, key=lambda each: (each.curve.probe.sides_mm, each.curve.probe.depth_mm)):
        groups[_title(each)].append(each)
    pictures = [(own[0].curve.probe.runs_down, _curves(title, own)) for title, own in groups.items()]
    scans = [
        [
            Cell(str(each)),
            *(_cell(next((d for d in each.differences if d.region == r), None)) for r in Region),
        ]
        for each in fit.curves
    ]
    sections = [
        Section(
            "The worst differences, for their tolerances",
            [Table(["Region", "Difference", "Tolerance", "In"], worst, (1, 2)), Paragraph(METHOD, "muted")],
        ),
        Section("Warnings", [Paragraph(note, "warn") for note in fit.notes]),
        Section("Output", [_outputs(fit.outputs)]),
        Section("Along the axis", [picture for runs_down, picture in pictures if runs_down]),
        Section("Across the beam", [picture for runs_down, picture in pictures if not runs_down]),
        Section("Each scan", [Table(["Scan", *Region], scans, (1, 2, 3))]),
    ]
    subtitle = f"{request.machine_keys['name']} · {request.name} · {datetime.now():%Y-%m-%d %H:%M}"
    return render_html(Report("Beam model", subtitle, verdict, summary, sections))


def _cell(difference: Difference | None) -> Cell:
    return Cell(str(difference), "plain" if difference.is_within else "bad") if difference else Cell("")


def _outputs(outputs: Sequence[OutputAgreement]) -> Table:
    rows = [
        [
            *map(Cell, (f"{each.side_mm:g}", f"{each.measured:.4f}", f"{each.computed:.4f}")),
            _cell(*each.differences),
        ]
        for each in outputs
    ]
    return Table(["Side (mm)", "Measured", "Computed", "Difference"], rows, range(4))


def _title(each: CurveAgreement) -> str:
    scan = each.curve.scan
    ssd = "" if scan.kind in (Kind.TPR, Kind.FLUENCE) else f", SSD {scan.ssd_mm:g} mm"
    small = f", fields under {SMALL_MM:g} mm" if min(scan.sides_mm) < SMALL_MM else ""
    return f"{scan.kind.capitalize()}{small if scan.runs_down else f', {scan.field}'}{ssd}"


def _curves(title: str, curves: Sequence[CurveAgreement]) -> Picture:
    figure, first = new_figure(3.3), curves[0].curve.probe
    doses, gaps = (add_axes(figure, box, grid=True) for box in ((0.5, 1.3, 6.4, 1.8), (0.5, 0.38, 6.4, 0.8)))
    labels = [
        c.curve.scan.field if first.runs_down else f"{c.curve.probe.depth_mm:g} mm deep" for c in curves
    ]
    shades = np.linspace(0.03, 0.97, len(set(labels)))
    colours = dict(zip(dict.fromkeys(labels), map(to_hex, colormaps["turbo"](shades)), strict=True))
    for label, each in zip(labels, curves, strict=True):
        positions_mm = each.curve.probe.positions_mm
        scale = 100 / (each.computed.max() if first.runs_down else each.peak)
        doses.plot(positions_mm, scale * each.curve.measured, ".", color=colours[label], ms=2.5)
        doses.plot(positions_mm, scale * each.computed, color=colours[label], lw=0.6)
        gaps.plot(positions_mm, each.percent, ".-", color=colours[label], lw=0.6, ms=1.5)
        _shade_tolerance(gaps, each)
    add_title(doses, title)
    doses.set(ylabel="Dose (%)", ylim=(0, None))
    doses.tick_params(labelbottom=False)
    is_small = min(first.sides_mm) < SMALL_MM
    most = 1.15 * max(
        SMALL_FIELD_PERCENT if is_small else TAIL_PERCENT,
        *(np.nan_to_num(np.abs(each.percent)).max() for each in curves),
    )
    gaps.set(xlim=doses.get_xlim(), ylim=(-most, most), ylabel="Difference (%)")
    gaps.set_xlabel("Depth (mm)" if first.runs_down else "Distance from the axis (mm)")
    gaps.axhline(0, color=INK["muted"], lw=0.5)
    key = [Cell(label, style=LineStyle(colour)) for label, colour in colours.items()]
    return Picture([pixels_of(figure)], KEY, key if first.kind != Kind.FLUENCE else ())


def _shade_tolerance(axes: Axes, each: CurveAgreement) -> None:
    probe = each.curve.probe
    high = high_dose(0, min(probe.sides_mm)).tolerance
    for percent, where in ((high, each.is_high), (TAIL_PERCENT, each.is_tail)):
        axes.fill_between(
            probe.positions_mm, -percent, percent, where.tolist(), color=TINT["good"], lw=0, zorder=0
        )
