"""Digital phantoms, none of them symmetric."""

import numpy as np
import SimpleITK as sitk

import rtplugin

STEPS_MM = (3.0, 2.5, 4.0)


def coordinates(size=(88, 80, 20), steps_mm=STEPS_MM):
    """x, y and z of an image that is centred on the origin."""
    axes = [step * (np.arange(count) - (count - 1) / 2) for count, step in zip(size, steps_mm, strict=True)]
    return np.meshgrid(*axes[::-1], indexing="ij")[::-1]


def image(values, steps_mm=STEPS_MM, tilt_deg=0):
    made = sitk.GetImageFromArray(values.astype(np.uint8 if values.dtype == bool else np.float32))
    sin, cos = np.sin(np.radians(tilt_deg)), np.cos(np.radians(tilt_deg))
    turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    made.SetSpacing(steps_mm)
    made.SetDirection(turn.ravel().tolist())
    made.SetOrigin((turn @ (-(np.array(values.shape[::-1]) - 1) / 2 * steps_mm)).tolist())
    return made


def phantom(hounsfield, steps_mm=STEPS_MM, tilt_deg=0, **masks):
    images = {name: image(mask, steps_mm, tilt_deg) for name, mask in masks.items()}
    return rtplugin.make_case(ct=image(hounsfield, steps_mm, tilt_deg), masks=images)


def open_fields(structures=(), **beams):
    """A protocol for `rtplugin.evaluate`, or one whose optimum has every weight at 1."""
    return {
        "beams": {"position": "HFS", "beamlet_mm": 10, "grid_mm": 6, **beams},
        "fluence": {"max": 1},
        "structures": {"PTV": {"objectives": [{"maximize": "Dmean"}]}, **dict(structures)},
    }


def open_dose(case, structures=(), **beams):
    """The mean in the PTV, at unit weights."""
    rows = rtplugin.Planner(case).structure_matrix("PTV", open_fields(structures, **beams))
    return np.average(rows.matrix.sum(axis=1), weights=rows.volumes_cc)
