"""A small phantom, and readers of an RTPLAN that share no code with the product."""

from copy import deepcopy

import numpy as np
import pydicom

import rtplugin
from rtplugin.output.dicom import write_dicom
from rtplugin.output.export import Export
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.geometry import Grid, Mask, Volume

GRID = Grid(*(8.0 * np.arange(count) + first for count, first in ((24, -90), (16, -50), (10, -30))))
TARGET_MM, ISOCENTRE_MM = np.array([22.0, -2, 14]), [-6.0, 24, -12]
# Leaf speed in mm/s, least gap, span and transmission
MACHINES = {
    "Millennium120": (25, 0.5, 150, 0.015),
    "HD120": (25, 0.5, 150, 0.012),
    "Agility": (35, 3.5, 200, 0.004),
}
OFFSETS_MM = {"Millennium120": 0.8, "HD120": 0.35, "Agility": 0}  # by which each tip widens an opening


def phantom(radii_mm=(22, 17, 13), centre_mm=TARGET_MM):
    z, y, x = np.meshgrid(GRID.z_mm, GRID.y_mm, GRID.x_mm, indexing="ij")
    points_mm = np.stack([x, y, z], axis=-1)
    is_target = np.linalg.norm((points_mm - centre_mm) / radii_mm, axis=-1) <= 1
    is_cord = (np.hypot(x - 14, y - 34) <= 9) & ~is_target
    shapes = {"PTV": is_target, "Cord": is_cord, "Body": np.ones(x.shape, bool)}
    roles = ("target", "organ", "body")
    return Case(
        tuple(
            Structure(name, number, Mask(GRID, np.flatnonzero(mask)), role)
            for number, ((name, mask), role) in enumerate(zip(shapes.items(), roles, strict=True), 1)
        ),
        ct=Volume(GRID, np.zeros(x.shape, np.int16)),
    )


def protocol(delivery, **beams):
    return {
        "fractions": 25,
        "beams": {"gantry": [10, 130, 250], "beamlet_mm": 10, "grid_mm": 8, "position": "HFS"} | beams,
        "delivery": delivery,
        "structures": {
            "PTV": {"goals": ["D95% >= 47.5 Gy", "D2% <= 55 Gy"]},
            "Cord": {"limits": ["Dmax <= 15 Gy"]},
        },
    }


def planned(delivery, case=None, **beams):
    return rtplugin.optimize(case or phantom(), protocol(delivery, **beams), tolerance=1e-3, threads=1)


def rtplan_of(plan, folder):
    write_dicom(plan, plan.assessment, folder, Export())
    return pydicom.dcmread(folder / "rtplan.dcm")


def positions(point):
    devices = point.get("BeamLimitingDevicePositionSequence", [])
    return {each.RTBeamLimitingDeviceType: np.array(each.LeafJawPositions, float) for each in devices}


def boundaries(beam):
    [mlc] = (each for each in beam.BeamLimitingDeviceSequence if each.RTBeamLimitingDeviceType == "MLCX")
    return np.array(mlc.LeafPositionBoundaries, float)


def motion(rtplan, beam):
    """Cumulative MU, and the leaves by (point, bank, pair)."""
    cited = rtplan.FractionGroupSequence[0].ReferencedBeamSequence
    [mu] = (each.BeamMeterset for each in cited if each.ReferencedBeamNumber == beam.BeamNumber)
    points = beam.ControlPointSequence
    shares = (
        np.array([p.CumulativeMetersetWeight for p in points], float) / beam.FinalCumulativeMetersetWeight
    )
    return mu * shares, np.array([positions(point)["MLCX"].reshape(2, -1) for point in points])


def faults(rtplan):
    """What dciodvfy does not look for."""
    group, found = rtplan.FractionGroupSequence[0], []
    numbers = [beam.BeamNumber for beam in rtplan.BeamSequence]
    cited = [each.ReferencedBeamNumber for each in group.ReferencedBeamSequence]
    if not (len(set(numbers)) == len(numbers) == group.NumberOfBeams and cited == numbers):
        return ["beam numbers"]
    for beam in rtplan.BeamSequence:
        points = beam.ControlPointSequence
        pairs = {d.RTBeamLimitingDeviceType: d.NumberOfLeafJawPairs for d in beam.BeamLimitingDeviceSequence}
        weights = np.array([point.CumulativeMetersetWeight for point in points], float)
        stated = [(name, values) for point in points for name, values in positions(point).items()]
        has_counts = all(len(values) == 2 * pairs[name] for name, values in stated)
        holds = {
            "point count": [p.ControlPointIndex for p in points] == [*range(beam.NumberOfControlPoints)],
            "weights": weights[0] == 0 and weights[-1] == beam.FinalCumulativeMetersetWeight,
            "falling weights": np.diff(weights).min() >= 0,
            "first point": {*positions(points[0])} == {*pairs} and "GantryAngle" in points[0],
            "angles": all(0 <= point.get("GantryAngle", 0) < 360 for point in points),
            "leaf count": has_counts and len(boundaries(beam)) == pairs["MLCX"] + 1,
            "crossed leaves": not has_counts
            or all(np.diff(v.reshape(2, -1), axis=0).min() >= 0 for _, v in stated),
        }
        found += [name for name, is_true in holds.items() if not is_true]
    return found


def assert_deliverable(rtplan, least_segment_mu=1, least_mu_per_deg=0.1, mu_per_deg_ratio=2):
    assert faults(rtplan) == []
    for beam in rtplan.BeamSequence:
        speed, gap, span, _ = MACHINES[beam.TreatmentMachineName]
        (mu, leaves), first = motion(rtplan, beam), beam.ControlPointSequence[0]
        moves = np.abs(np.diff(leaves, axis=0))
        assert np.diff(leaves, axis=1)[:, 0, moves.any(axis=(0, 1))].min(initial=gap) >= gap - 1e-9
        assert np.ptp(leaves, axis=(0, 2)).max() <= span
        assert ("ASYMX" in positions(first)) == (beam.TreatmentMachineName != "Agility")
        parked_gap, *overtravels = (3.5, 0, 120) if beam.TreatmentMachineName == "Agility" else (0, 20, 100)
        assert np.diff(leaves, axis=1).min() >= parked_gap - 1e-9
        for name, overtravel in zip(("ASYMX", "ASYMY"), overtravels, strict=True):
            assert (positions(first).get(name, np.zeros(2)) * (1, -1) <= overtravel).all()
        if beam.BeamType == "STATIC":
            assert not moves[np.diff(mu) > 0].any() and np.diff(mu)[::2].min() >= least_segment_mu
        elif first.GantryRotationDirection == "NONE":
            assert (moves.max(axis=(1, 2)) <= speed * 60 * np.diff(mu) / first.DoseRateSet).all()
        else:
            angles = np.unwrap([float(point.GantryAngle) for point in beam.ControlPointSequence], period=360)
            assert np.ptp((angles[1:-1] + 180) // 360) == 0  # it does not pass 180 degrees
            rates = np.diff(mu) / np.abs(np.diff(angles))
            assert rates.min() >= least_mu_per_deg
            assert np.abs(np.diff(np.log(rates))).max() <= np.log(mu_per_deg_ratio)


def mu_map(rtplan, beam, beamlets):
    """By pymedphys, with the machine's transmission added, and averaged over each beamlet."""
    from pymedphys import Delivery, metersetmap

    alone, width_mm = deepcopy(rtplan), beamlets.beamlet_mm
    alone.BeamSequence = [own := alone.BeamSequence[beam.BeamNumber - 1]]
    group = alone.FractionGroupSequence[0]
    group.ReferencedBeamSequence = [group.ReferencedBeamSequence[beam.BeamNumber - 1]]
    holders = [(own, "BeamLimitingDeviceSequence")]
    for holder, name in holders + [
        (p, "BeamLimitingDevicePositionSequence") for p in own.ControlPointSequence
    ]:
        setattr(holder, name, [d for d in getattr(holder, name) if d.RTBeamLimitingDeviceType != "ASYMX"])
    delivery = Delivery.from_dicom(alone)
    # It gives a pixel to the nearest leaf's centre, so leaves are split to one width.
    repeats = np.rint(np.diff(boundaries(beam)) / 2.5).astype(int)
    options = {"leaf_pair_widths": (2.5,) * repeats.sum(), "grid_resolution": 0.5, "max_leaf_gap": 200}
    # They also move by half a pixel, so that no pixel straddles two beamlets.
    mlc = (
        np.repeat(delivery.mlc, repeats[::-1], axis=1)
        + np.array([-0.25, 0.25])
        + OFFSETS_MM[beam.TreatmentMachineName]
    )
    opened = metersetmap.calculate(delivery.monitor_units, mlc, delivery.jaw, **options)
    grid = metersetmap.grid(**options)

    def shares(pixels_mm, centres_mm):  # its axes are the negatives of IEC's
        return (
            ((width_mm / 2 - np.abs(-pixels_mm - centres_mm[:, None])) / 0.5 + 0.5).clip(0, 1)
            * 0.5
            / width_mm
        )

    u_mm, v_mm = beamlets.positions_mm.T
    means = ((shares(grid["jaw"], v_mm) @ opened) * shares(grid["mlc"] - 0.25, u_mm)).sum(axis=1)
    through = MACHINES[beam.TreatmentMachineName][3]
    return (1 - through) * means + through * delivery.monitor_units[-1]
