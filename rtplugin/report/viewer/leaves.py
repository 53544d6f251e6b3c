"""Every control point of a plan, for `leaves.js`."""

from collections.abc import Sequence

import numpy as np

from rtplugin.dose_engine.view import BeamView
from rtplugin.report.charts.look import Json
from rtplugin.report.scene import Scene
from rtplugin.report.viewer.planes import outline_data, packed
from rtplugin_converters.treatment import SOURCE_AXIS_MM, TreatmentBeam


def leaves_data(beams: Sequence[TreatmentBeam], position: str, scene: Scene) -> Json:
    return {
        "beams": [_beam(beam, position) for beam in beams],
        "targets": [outline_data(each) for each in scene.outlines if each.role == "target"],
        "sourceMm": SOURCE_AXIS_MM,
    }


def _beam(beam: TreatmentBeam, position: str) -> Json:
    points = beam.points
    assert points
    gantry_deg = np.full(len(points.mu), beam.gantry_deg) if points.gantry_deg is None else points.gantry_deg
    views = [
        BeamView(beam.isocentre_mm, deg, beam.couch_deg, position, beam.collimator_deg) for deg in gantry_deg
    ]
    return {
        "isArc": points.gantry_deg is not None,
        "gantry": gantry_deg.tolist(),
        "couch": beam.couch_deg,
        "collimator": beam.collimator_deg,
        "isocentre": beam.isocentre_mm,
        "axes": [view.axes.round(6).tolist() for view in views],
        "xJaws": beam.x_jaws_mm,
        "yJaws": beam.y_jaws_mm,
        "mu": points.mu.tolist(),
        "boundaries": points.boundaries_mm.tolist(),
        "leaves": packed(points.leaves_mm, "<f4"),
    }
