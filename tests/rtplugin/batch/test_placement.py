import math
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import rtplugin
from benchmarks.angles import PROTOCOL, phantom
from rtplugin.batch.memory import beams_estimate, memory_estimate
from rtplugin.batch.workers import Worker, place
from rtplugin.dose_engine.geometry import set_up
from rtplugin.protocol import parse_protocol
from tests.end_to_end.command import DICOM, MATRIX

SMALL, LARGE = Worker("small", 1, 2, "one", 64), Worker("large", 1, 8, "two", 64)
LOCAL = [Worker(address, 1, math.inf, "here", 10) for address in "abc"]


def test_a_case_goes_to_the_smallest_worker_that_holds_it():
    assert place({"light": 1}, {}, [LARGE, SMALL]) == {"light": SMALL}
    assert place({"light": 1, "heavy": 5}, {}, [SMALL, LARGE]) == {"light": SMALL, "heavy": LARGE}


def test_a_heavy_case_waits_for_its_worker_while_a_light_one_passes():
    assert place({"heavy": 5, "light": 1}, {"large": 3}, [SMALL, LARGE]) == {"light": SMALL}


def test_workers_on_one_machine_share_its_memory():
    assert set(place({"a": 6, "b": 5, "c": 3}, {}, LOCAL)) == {"a", "c"}


def test_a_case_that_fits_nowhere_runs_alone():
    assert place({"huge": 99}, {}, [SMALL, LARGE]) == {"huge": LARGE}
    assert set(place({"huge": 99, "light": 1}, {}, LOCAL)) == {"huge"}
    assert place({"huge": 99}, {"a": 1}, LOCAL) == place({"light": 1}, {"a": 99}, LOCAL) == {}


@given(
    st.lists(st.integers(0, 30), min_size=1, max_size=6),
    st.lists(
        st.tuples(st.sampled_from([1, 4, math.inf]), st.sampled_from("xy"), st.integers(1, 12)), min_size=1
    ),
)
def test_an_idle_cluster_always_takes_a_case_and_no_worker_two(needs, kinds):
    workers = [Worker(str(index), 1, *kind) for index, kind in enumerate(kinds)]
    placed = place({str(index): need for index, need in enumerate(needs)}, {}, workers)
    assert 0 < len(placed) == len(set(placed.values()))


@pytest.mark.parametrize("suffix", [".mat", ".h5", ".npz"])
def test_compression_does_not_hide_a_large_case(tmp_path, suffix):
    values, packed, plain = np.zeros(500_000), tmp_path / f"packed{suffix}", tmp_path / "plain.npy"
    np.save(plain, values)
    if suffix == ".mat":
        savemat(packed, {"dij": values}, do_compression=True)
    elif suffix == ".npz":
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(plain)
    else:
        with h5py.File(packed, "w") as file:
            file.create_dataset("matrix/data", data=values, compression="gzip")
    assert packed.stat().st_size < values.nbytes / 50
    assert memory_estimate([packed]) == pytest.approx(memory_estimate([plain]), abs=1e4)


def test_a_matrix_that_has_yet_to_be_computed_counts_by_its_size():
    def protocol(beamlet_mm, gantry):
        return parse_protocol(
            PROTOCOL.replace("beamlet_mm = 40", f"beamlet_mm = {beamlet_mm}, gantry = {gantry}")
        )

    case, coarse, fine = phantom(), protocol(20, [10, 130]), protocol(3, [0, 70, 140, 210, 280])
    geometry, aims = set_up(case, coarse, coarse.beams), coarse.beams.aims
    matrix = geometry.irradiated(aims).influence.factors
    assert geometry.matrix_size(aims) == (pytest.approx(matrix.local.nnz, rel=0.05), matrix.shape[1])
    assert 8 * matrix.local.nnz < beams_estimate(case, coarse) < beams_estimate(case, fine) / 3 < 2e8
    assert beams_estimate(rtplugin.load_case(DICOM, MATRIX), fine) == 0
