"""The sections that any assessed dose has, whoever planned it."""

from collections.abc import Iterable, Mapping, Sequence

from rtplugin.evaluation.assessment import Assessment, Check, StructureDose, Unchecked
from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.evaluation.indices import Indices
from rtplugin.metrics.base import Span
from rtplugin.metrics.dose_volume import DoseAtPercent
from rtplugin.metrics.indices import INDICES
from rtplugin.metrics.statistics import Max, Mean, Min
from rtplugin.report.charts.dvh import dvh_chart
from rtplugin.report.checks import amount, is_robust, margin, stretch
from rtplugin.report.colours import line_styles
from rtplugin.report.content import Block, Cell, Listing, Live, Paragraph, Picture, Section, Table
from rtplugin.report.figures.dvh import draw_dvh
from rtplugin.report.figures.planes import draw_planes
from rtplugin.report.scene import WASH_FROM_PERCENT, Scene
from rtplugin.report.viewer.planes import planes_data
from rtplugin.results.record import file_name, versions

_INTERPOLATED = (
    "The input has dose at sampled voxels only. The histograms and statistics come from those. This picture "
    "and the RTDOSE are interpolated between them, so a viewer's histograms will differ."
)
_BANDS = (
    " Lines are the nominal dose. Under the protocol's uncertainty, a curve stays within its band, whose "
    "edges have every point at its lowest and at its highest dose."
)
_SHIFTS = " Lines are the nominal dose. A band holds the curves of the six set-up errors."
PLANES_HINT = (
    "Click or drag to move the cross, and turn the wheel for the next slice. On a plane, the arrow keys and "
    "Page Up and Down do the same. A ring marks the hottest point."
)
UNKNOWN_CURVES = (
    " Where the dose in part of a structure is unknown, its curve is the volume known to get each dose, and "
    "so a lower bound."
)
_INDICES = (
    "The isodose is the one that the target's coverage goal names, or else its prescription. TV is the "
    "target with its boosts, PIV its own part of the patient's volume within the isodose, and TV_PIV their "
    "overlap. Paddick: TV_PIV² / (TV PIV). RTOG: PIV / TV. HI: (D2% - D98%) / D50%. GI: the volume at half "
    "the isodose, over PIV. R50%: the volume at half the prescription, over TV."
)
INDEX_TITLES = ("Isodose (Gy)", *(index.title for index in INDICES))
STATISTICS = {
    "Min": Min(),
    "D98%": DoseAtPercent(98),
    "D95%": DoseAtPercent(95),
    "D50%": DoseAtPercent(50),
    "Mean": Mean(),
    "D2%": DoseAtPercent(2),
    "Max": Max(),
}


def goals_section(
    assessment: Assessment, unchecked: Sequence[Unchecked] = (), *, elastic: bool = False
) -> Section:
    """Under `elastic`, a limit that is not kept has been stretched on purpose."""
    styles, robust = line_styles(assessment.structures), is_robust(assessment)
    rows: list[Sequence[Cell]] = [
        (
            Cell(check.structure, style=styles.get(check.structure)),
            Cell(kind, "muted"),
            Cell(check.criterion.text),
            Cell(amount(check, check.value)),
            *([Cell(amount(check, check.worst))] if robust else []),
            Cell(amount(check, margin(check), "+")),
            _result(check, elastic and kind == "Limit"),
        )
        for kind, checks in (("Goal", assessment.goals), ("Limit", assessment.limits))
        for check in checks
    ]
    values = ("Nominal", "Worst case", "Margin") if robust else ("Reached", "Margin")
    rows += [
        (
            Cell(each.structure),
            Cell(each.kind.capitalize(), "muted"),
            Cell(each.criterion),
            *[Cell("")] * len(values),
            Cell("Not checked", "warn"),
        )
        for each in unchecked
    ]
    table = Table(("Structure", "Kind", "Criterion", *values, "Result"), rows, range(3, 3 + len(values)))
    blocks: list[Block] = [table if rows else Paragraph("None were set.", "muted")]
    if robust:
        note = "A goal's margin and result refer to its worst case. Limits hold for the nominal dose only."
        blocks.append(Paragraph(note, "muted"))
    return Section("Goals and limits", blocks)


def warnings_section(warnings: Sequence[str]) -> Section:
    return Section("Warnings", [Paragraph(warning, "warn") for warning in warnings])


def dose_sections(assessment: Assessment, scene: Scene) -> list[Section]:
    styles = line_styles(assessment.structures)
    key = {entry: Cell(entry.label, style=styles[entry.label]) for entry in assessment.structures}
    markers = (
        " Triangles mark goals and limits, and point to the side on which the curve must pass; "
        "hollow ones are not met."
    )
    dvh = Picture(
        [draw_dvh(assessment, styles)],
        f"Cumulative, for the whole course{' with its background' if assessment.course else ''}."
        + (
            _SHIFTS
            if any(entry.shifted for entry in key)
            else _BANDS
            if any(entry.band for entry in key)
            else ""
        )
        + (UNKNOWN_CURVES if any(entry.distribution.unknown_cc for entry in key) else "")
        + (markers if assessment.goals or assessment.limits else ""),
        [Cell(entry.curve_label, style=styles[entry.label]) for entry in key],
        dvh_chart(assessment, styles),
    )
    statistics = Table(
        ("Structure", "Volume (cc)", *STATISTICS),
        [(name, *_statistics(entry)) for entry, name in key.items()],
        numeric=range(1, len(STATISTICS) + 2),
    )
    planes = Picture(
        [draw_planes(scene)],
        planes_caption(scene) + (" This is the sum with the background." if assessment.course else ""),
        [name for entry, name in key.items() if entry.has_outline],
        Live("planes", planes_data(scene, [("Dose", [scene.dose])]), PLANES_HINT),
    )
    return [
        Section("Dose-volume histogram", [dvh]),
        Section("Dose statistics (Gy)", [statistics]),
        indices_section(
            ("Target",),
            [((Cell(label, style=styles[label]),), each) for label, each in assessment.indices.items()],
        ),
        Section(
            "Dose distribution",
            [planes, *([Paragraph(_INTERPOLATED, "warn")] if assessment.interpolated else [])],
        ),
    ]


def planes_caption(scene: Scene) -> str:
    return (
        f"Dose from {WASH_FROM_PERCENT}% of {scene.reference_gy:.4g} Gy, with isodose lines"
        f"{', over the CT' if scene.ct else ' and no CT'}. Positions are DICOM patient coordinates."
    )


def indices_section(titles: Sequence[str], targets: Sequence[tuple[Sequence[Cell], Indices]]) -> Section:
    """`titles` head the cells that name each target."""
    header = (*titles, *INDEX_TITLES)
    rows = [(*names, *map(Cell, index_texts(indices))) for names, indices in targets]
    notes = index_notes({" ".join(cell.text for cell in names): indices for names, indices in targets})
    blocks: list[Block] = [Table(header, rows, numeric=range(len(titles), len(header)))]
    blocks += [Paragraph(note, "muted") for note in (*notes, _INDICES)]
    return Section("Target indices", blocks if rows else [])


def index_texts(indices: Indices) -> list[str]:
    values = (getattr(indices, index.kind) for index in INDICES)
    return [f"{indices.prescription_gy:.4g}", *("undefined" if v is None else f"{v:.3f}" for v in values)]


def index_notes(targets: Mapping[str, Indices]) -> list[str]:
    return [
        f"Indices of {name} are undefined, as {each.note}." for name, each in targets.items() if each.note
    ]


def provenance_sections(evaluation: Evaluation) -> list[Section]:
    protocol, sources = evaluation.protocol, evaluation.case.sources
    text = protocol.text.strip() if protocol else ""
    inputs = Table(("Input", "SHA-256"), [(Cell(file_name(s.name)), Cell(s.sha256)) for s in sources])
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    named = f"Protocol: {file_name(protocol.source)}. " if protocol else ""
    note = Paragraph(f"{named}Software: {software}.", "muted")
    return [
        Section("Protocol", [Listing(text)] if text else []),
        Section("Provenance", [inputs, note] if sources else [note]),
    ]


def statistics_cells(volume_cc: float, doses_gy: Iterable[Span]) -> list[Cell]:
    volume = f"{volume_cc:.2f}" if volume_cc >= 0.1 else f"{volume_cc:.2g}"
    return [Cell(volume), *(Cell(dose_gy.shown()) for dose_gy in doses_gy)]


def _result(check: Check, may_stretch: bool) -> Cell:
    if check.met:
        return Cell("✓ Met", "good")
    if check.within_variation:
        return Cell("✗ Variation acceptable", "warn")
    return Cell(stretch(check), "warn") if may_stretch and not check.span else Cell("✗ Not met", "bad")


def _statistics(entry: StructureDose) -> list[Cell]:
    dose = entry.distribution
    return statistics_cells(dose.volume_cc, (each.span(dose) for each in STATISTICS.values()))
