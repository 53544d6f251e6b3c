"""Our dose engine beside pyRadPlan's, on five beams of its TG-119 phantom. Needs the extra `pyradplan`.

python -m benchmarks.engine
"""

from dataclasses import replace
from time import process_time

import numpy as np
import pyRadPlan
from threadpoolctl import threadpool_limits

from benchmarks.hosts import tg119
from rtplugin.dose_engine.geometry import set_up
from rtplugin.hosts.pyradplan import to_case
from rtplugin.protocol.load import parse_protocol
from rtplugin_converters.case import Case
from rtplugin_converters.geometry import Floats
from rtplugin_converters.sampling import sample
from rtplugin_converters.sampling.interpolation import trilinear

GANTRY_DEG, BEAMLET_MM, VOXEL_MM = [0.0, 72.0, 144.0, 216.0, 288.0], 10, 5
PROTOCOL = parse_protocol(f"""
beams = {{ gantry = {GANTRY_DEG}, beamlet_mm = {BEAMLET_MM}, grid_mm = {VOXEL_MM} }}
structures.OuterTarget.dose = [40, 50, 60]
""")


def ours(case: Case) -> Case:
    """From the CT and the structures, with all set-up."""
    assert PROTOCOL.beams
    return set_up(case, PROTOCOL, PROTOCOL.beams).irradiated(PROTOCOL.beams.aims)


def uniform_dose(case: Case, points_mm: Floats) -> Floats:
    assert case.influence
    matrix = case.influence.factors
    return trilinear(case.influence.grid, points_mm) @ (matrix @ np.ones(matrix.shape[1]))


def main() -> None:
    workspace = tg119(GANTRY_DEG, BEAMLET_MM, (VOXEL_MM, VOXEL_MM, VOXEL_MM))
    theirs = to_case(*workspace)
    anatomy = replace(theirs, influence=None, beams=())
    ours(anatomy)  # both have now compiled their loops
    with threadpool_limits(1):
        started = process_time()
        beamlets = pyRadPlan.generate_stf(workspace.ct, workspace.cst, workspace.pln)
        pyRadPlan.calc_dose_influence(workspace.ct, workspace.cst, beamlets, workspace.pln)
        their_seconds, started = process_time() - started, process_time()
        computed = ours(anatomy)
        our_seconds = process_time() - started

    for name, case, seconds in [("pyRadPlan", theirs, their_seconds), ("rtplugin", computed, our_seconds)]:
        assert case.influence
        matrix = case.influence.factors
        entries = matrix.local.nnz + matrix.spread.nnz
        print(f"{name}: {matrix.shape[1]} beamlets, {entries:,} non-zeros, {seconds:.2f} s")
    print(f"Ratio: {their_seconds / our_seconds:.1f}")

    assert theirs.influence
    samples = {each.name: sample(each, theirs.influence.grid) for each in theirs.structures}
    target = samples["OuterTarget"]
    level = {
        case: np.average(uniform_dose(case, target.points_mm), weights=target.volumes_cc)
        for case in (theirs, computed)
    }
    print(f"Mean target dose of unit weights, ours over theirs: {level[computed] / level[theirs]:.3f}")
    for name, points in samples.items():
        host, own = (uniform_dose(case, points.points_mm) / level[case] for case in (theirs, computed))
        errors, volumes_cc = np.abs(own - host), points.volumes_cc
        worst = np.quantile(errors, 0.95, weights=volumes_cc, method="inverted_cdf")
        covariance = np.cov(host, own, aweights=volumes_cc)
        print(
            f"{name}, in shares of each one's mean target dose: "
            f"mean difference {np.average(errors, weights=volumes_cc):.1%}, 95th percentile {worst:.1%}, "
            f"correlation {covariance[0, 1] / np.sqrt(covariance.diagonal().prod()):.4f}"
        )


if __name__ == "__main__":
    main()
