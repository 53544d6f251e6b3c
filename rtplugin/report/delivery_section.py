"""The leaves, MU and times of a plan, and its ideal dose beside the delivered one."""

from rtplugin.evaluation.assessment import Assessment, Check
from rtplugin.metrics.statistics import Mean
from rtplugin.report.checks import amount
from rtplugin.report.content import Cell, Live, Paragraph, Picture, Section, Table
from rtplugin.report.figures.leaves import draw_leaves
from rtplugin.report.scene import Scene
from rtplugin.report.viewer.leaves import leaves_data
from rtplugin.results.delivery import Delivery
from rtplugin.results.result import Plan
from rtplugin_converters.treatment import TreatmentBeam


def delivery_section(plan: Plan, scene: Scene | None) -> Section:
    delivery = plan.delivery
    if not (delivery and plan.ideal and plan.ideal.assessment and plan.assessment and scene):
        return Section("Delivery", [])
    caption = (
        "The leaves as the source sees them, in mm at the isocentre. On paper, half of the MU are given."
    )
    data = leaves_data(delivery.beams, plan.case.position or "HFS", scene)
    live = Live("leaves", data, "Yellow is open, the jaws are dark, and the targets have their outlines.")
    tables = [_beams(delivery), _doses(plan.ideal.assessment, plan.assessment)]
    leaves = Picture(draw_leaves(delivery.beams), caption, live=live)
    return Section("Delivery", [Paragraph(delivery.sentence), *tables, leaves])


def _beams(delivery: Delivery) -> Table:
    each = zip(delivery.beams, delivery.beam_seconds, delivery.control_points, strict=True)
    rows = [
        (f"{number}", _gantry(beam), f"{beam.couch_deg:g}°", f"{beam.mu:.1f}", f"{time:.0f} s", f"{count}")
        for number, (beam, time, count) in enumerate(each, 1)
    ]
    header = ["Beam", "Gantry", "Couch", "MU", "Time", "Control points"]
    return Table(header, [[*map(Cell, row)] for row in rows], range(1, len(header)))


def _gantry(beam: TreatmentBeam) -> str:
    if not beam.points or beam.points.gantry_deg is None:
        return f"{beam.gantry_deg:g}°"
    first, *_, last = beam.points.gantry_deg
    return f"{first % 360:g}° to {last % 360:g}°, {'CW' if last > first else 'CC'}"


def _doses(ideal: Assessment, delivered: Assessment) -> Table:
    def value(check: Check) -> Cell:
        text = amount(check, check.value)
        return Cell(f"{text} ✓", "good") if check.met else Cell(f"{text} ✗", "bad")

    rows = [
        [Cell(new.structure), Cell(new.criterion.text), value(old), value(new)]
        for old, new in zip((*ideal.goals, *ideal.limits), (*delivered.goals, *delivered.limits), strict=True)
    ]
    for before, after in zip(ideal.structures, delivered.structures, strict=True):
        means = [Cell(Mean().span(each.distribution).shown("Gy")) for each in (before, after)]
        rows.append([Cell(after.label), Cell("Dmean"), *means])
    return Table(["Structure", "Goal, limit or metric", "Ideal", "Delivered"], rows, (2, 3))
