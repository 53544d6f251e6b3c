"""The beam's eye view, at any gantry and couch angle (IEC 61217) and for any patient position."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import SOURCE_AXIS_MM

UNSEEN_MM = 1e6  # the u and v of whatever lies behind the source

# By DICOM's PatientPosition: the directions in the patient that point to the gantry, and up.
_HEAD, _LEFT, _BACK = np.array([0, 0, 1]), np.array([1, 0, 0]), np.array([0, 1, 0])
POSITIONS = {
    first + lying: (to_gantry, up)
    for first, to_gantry in {"HF": _HEAD, "FF": -_HEAD}.items()
    for lying, up in {"S": -_BACK, "P": _BACK, "DL": -_LEFT, "DR": _LEFT}.items()
}


@dataclass(frozen=True)
class BeamView:
    """Gantry 0 shines from above. The couch turns anticlockwise, seen from above.

    For a patient who lies head first and supine, gantry 90 shines from the left; with the couch at 90, from
    the feet. A point's (u, v) is where its ray crosses the isocentre plane, along the collimator's X and Y.
    The collimator turns anticlockwise, seen from the source.
    """

    isocentre_mm: tuple[float, float, float]
    gantry_deg: float
    couch_deg: float = 0.0
    position: str = "HFS"
    collimator_deg: float = 0.0

    @cached_property
    def source_mm(self) -> Floats:
        return np.array(self.isocentre_mm) + SOURCE_AXIS_MM * self.axes[2]

    def project(self, points_mm: Floats) -> Floats:
        along_axes = (points_mm - self.source_mm) @ self.axes.T
        ahead_mm = -along_axes[..., 2:]
        return np.where(
            ahead_mm > 1, along_axes[..., :2] * SOURCE_AXIS_MM / np.maximum(ahead_mm, 1), UNSEEN_MM
        )

    @cached_property
    def axes(self) -> Floats:
        """The collimator's X, Y and Z, as rows in patient coordinates. Z points to the source."""
        to_gantry, up = POSITIONS[self.position]
        table_top = np.array([np.cross(to_gantry, up), to_gantry, up])
        sin, cos = np.sin(np.radians(self.couch_deg)), np.cos(np.radians(self.couch_deg))
        room = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ table_top
        sin, cos = np.sin(np.radians(self.gantry_deg)), np.cos(np.radians(self.gantry_deg))
        gantry = np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]]) @ room
        sin, cos = np.sin(np.radians(self.collimator_deg)), np.cos(np.radians(self.collimator_deg))
        return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ gantry
