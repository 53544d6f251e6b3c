"""Whether a given matrix has its dose where its beams are said to point."""

import numpy as np

from rtplugin.dose_engine.fluence import view_of
from rtplugin.dose_engine.view import POSITIONS
from rtplugin.model.matrix import PlanningModel
from rtplugin_converters.case import Case

TRIED = 16  # beamlets of each beam
SHARPNESS = 4  # the power of the dose that weighs a beamlet's centre, so that its scatter does not count


def misaimed(case: Case, allowed_mm: float = 4.0) -> str:
    """A clause with the remedy, or nothing if they agree. Every beam must have its whole geometry."""
    position = case.position or "HFS"
    if position not in POSITIONS:
        return f"the patient position {position} is none of {', '.join(POSITIONS)}. Correct it."
    assert case.influence
    picks = [np.unique(np.linspace(0, len(b.columns) - 1, TRIED).astype(int)) for b in case.beams]
    columns = np.concatenate([beam.columns[pick] for beam, pick in zip(case.beams, picks, strict=True)])
    doses = case.influence.factors.local[:, columns].astype(float).power(SHARPNESS).T.tocsr()
    rows, totals = np.unique(doses.indices), doses.sum(axis=1)
    moments = doses[:, rows] @ PlanningModel(case.influence).positions_mm(rows)
    voxel_mm = max(np.diff(axis).max(initial=0) for axis in case.influence.grid.axes_xyz)
    first = 0
    for number, (beam, pick) in enumerate(zip(case.beams, picks, strict=True), 1):
        assert beam.isocentre_mm and beam.positions_mm is not None and beam.beamlet_mm
        lit = np.flatnonzero(totals[first : first + len(pick)])
        view = view_of(beam, position)
        found_mm = view.project(moments[first + lit] / totals[first + lit, None])
        off_mm = np.median(np.linalg.norm(found_mm - beam.positions_mm[pick[lit]], axis=1)) if len(lit) else 0
        if off_mm > max(allowed_mm, beam.beamlet_mm / 2, voxel_mm / 2):
            return (
                f"the dose of beam {number} lies {off_mm:,.0f} mm from where its isocentre, angles and "
                f"beamlet positions put it for a patient who lies {position}. State them in DICOM patient "
                "and IEC 61217 coordinates, with the collimator at 0. Before release 3.1, matRad's "
                "isocentre was in others."
            )
        first += len(pick)
    return ""
