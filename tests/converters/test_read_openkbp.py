import numpy as np
import pytest
from scipy import sparse

from rtplugin_converters.errors import InputError
from rtplugin_converters.read import read_case
from tests.converters.public_files import centres_mm, ramp, write_openkbp


@pytest.fixture
def folder(tmp_path):
    return write_openkbp(tmp_path / "pt_1")


@pytest.mark.parametrize("layout", ["csc", "csr", "coo"])
def test_dose_structures_ct_and_beams_lie_where_the_files_say(folder, layout):
    sparse.save_npz(folder / "dij.npz", sparse.load_npz(folder / "dij.npz").asformat(layout))
    case = read_case([folder])
    target, body = case.structures
    assert (target.role, body.role, case.influence.per_fraction) == ("target", "body", False)
    assert centres_mm(target.shape).tolist() == [[6, 2, -12]]
    assert centres_mm(body.shape).tolist() == [[15, 14, -400], [6, 2, -12]]
    assert case.influence.matrix[body.shape.voxels].toarray().tolist() == [
        [ramp(15, 14, -400), 0, 0],
        [ramp(6, 2, -12), 0, 1],
    ]
    assert case.ct.values_zyx.ravel()[body.shape.voxels].tolist() == [-1000, 40.5]
    assert [(beam.gantry_deg, beam.columns.tolist()) for beam in case.beams] == [(0, [1]), (40, [0, 2])]
    assert case.beams[1].positions_mm.tolist() == [[-5, 5], [5, -5]]


def test_the_possible_dose_mask_is_a_body_beside_the_one_that_the_matrix_gives(folder):
    (folder / "possible_dose_mask.csv").write_text(",data\n5,\n")
    roles = {structure.name: structure.role for structure in read_case([folder]).structures}
    assert roles == {"possible_dose_mask": "body", "PTV70": "target", "Body": "body"}


def test_a_dose_may_hold_a_ripple_but_no_difference(folder):
    (folder / "dose.csv").write_text(",data\n5,60\n6,-0.4\n")
    assert np.unique(read_case([folder]).dose.values_zyx).tolist() == [0, 60]
    (folder / "dose.csv").write_text(",data\n5,60\n6,-40\n")
    with pytest.raises(InputError, match="not a difference"):
        read_case([folder])


def test_beam_numbers_are_not_taken_for_angles(folder):
    (folder / "beamlet_indices.csv").write_text("a,b,c\n1,1,1\n1,2,1\n1,1,2\n")
    assert [beam.gantry_deg for beam in read_case([folder]).beams] == [None, None]


def test_tables_saved_by_a_spreadsheet(folder):
    for path in folder.glob("*.csv"):
        text = path.read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n")
        path.write_bytes(text.encode("utf-16"))
    case = read_case([folder])
    assert centres_mm(case.structures[0].shape).tolist() == [[6, 2, -12]]
    assert case.ct.values_zyx.max() == 40.5


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("PTV70.csv", ",data\n2097152,\n", "2097152, which is out of range"),
        ("PTV70.csv", ",data\n-1,\n", "out of range"),
        ("PTV70.csv", "", "is empty"),
        ("ct.csv", ",data\n5,1\n6", "line 3 should hold 2 numbers"),
        ("ct.csv", "data,\n1040,5\n", "should start with"),
        ("dose.csv", ",data\n5,nan\n", "line 2"),
        ("voxel_dimensions.csv", "2\n0\n1\n", "above 0"),
        ("beamlet_indices.csv", "a,b,c\n1,1,0\n", "1 beamlets, but dij.npz has 3"),
        ("dij.npz", "PK", "cut short"),
    ],
)
def test_bad_files(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_case([folder])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"indices": [0, 128**3, 1]}, "index out of range"),
        ({"data": np.array([1, 2, None])}, "no matrix"),
        ({"data": [1, -2, 3]}, "negative"),
        ({"shape": [128**3 + 1, 3]}, "needs 2097152 rows"),
    ],
)
def test_bad_matrices(folder, changes, message):
    with np.load(folder / "dij.npz") as stored:
        arrays = dict(stored) | changes
    np.savez(folder / "dij.npz", **arrays)
    with pytest.raises(InputError, match=rf"dij\.npz.*{message}"):
        read_case([folder])


def test_memory_is_estimated_first(folder, monkeypatch):
    monkeypatch.setattr("rtplugin_converters.openkbp.COPIES", 1e12)
    with pytest.raises(InputError, match=r"dij\.npz needs about .* GB"):
        read_case([folder])


def test_a_matrix_alone(folder):
    with pytest.raises(InputError, match=r"voxel_dimensions\.csv is missing.*case file"):
        read_case([folder / "dij.npz"])


def test_the_published_patient(outside_data):
    case = read_case([outside_data / "openkbp/pt_318"])
    shapes, dose = {s.name: s.shape for s in case.structures}, case.dose.values_zyx.ravel()
    assert (len(shapes["possible_dose_mask"].voxels), dose.max(), case.warnings) == (25841, 74.339, ())
    for name, count, mean_gy, max_gy, indices in [
        ("PTV70", 2456, 71.2732, 74.339, (54.7, 63.6, 62.1)),
        ("PTV63", 3757, 68.3743, 74.200, (58.9, 62.2, 63.5)),
        ("PTV56", 2582, 61.3820, 72.194, (68.1, 66.8, 67.7)),
        ("LeftParotid", 687, 12.7155, 67.553, (63.9, 77.3, 52.6)),
        ("RightParotid", 528, 23.2374, 71.344, (65.2, 50.4, 55.9)),
    ]:
        inside = dose[shapes[name].voxels]
        assert (len(inside), round(inside.mean(), 4), inside.max()) == (count, mean_gy, max_gy)
        x, y, z = centres_mm(shapes[name]).mean(axis=0)
        assert (y / 3.906, x / 3.906, -z / 3) == pytest.approx(indices, abs=0.05)
