import re
from itertools import permutations
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from rtplugin import InputError, load_case, make_case
from rtplugin_converters.case_file import write_case_file
from rtplugin_converters.sampling import sample
from tests.converters.input_files import dose, hounsfield

MANUAL = Path(__file__).parents[2] / "docs/guides/matrix.md"
SIZE = (5, 4, 3)


def image(function, direction=(1, 0, 0, 0, 1, 0, 0, 0, 1), origin=(-4, 3, 1)):
    """`function` at the positions that SimpleITK itself gives the voxels."""
    result = sitk.Image(SIZE, sitk.sitkFloat64)
    result.SetOrigin(origin)
    result.SetSpacing((2, 3, 2.5))
    result.SetDirection(direction)
    for index in np.ndindex(SIZE):
        result[index] = float(function(*result.TransformIndexToPhysicalPoint(index)))
    return result


directions = st.builds(
    lambda order, signs: (np.eye(3)[list(order)] * signs).ravel().tolist(),
    st.sampled_from(list(permutations(range(3)))),
    st.tuples(*[st.sampled_from([-1, 1])] * 3),
)


@given(directions, directions)
def test_every_axis_order_and_direction(of_dose, of_ct):
    dose_grid, ct = image(dose, of_dose), image(hounsfield, of_ct, (-5, 2, 0))
    mask = image(lambda *_: 0, of_dose)
    mask[3, 1, 0] = 1
    matrix = sparse.csc_matrix(np.outer(sitk.GetArrayFromImage(dose_grid), [1, 2]))
    case = make_case(matrix, dose_grid, {"PTV": mask}, ct=ct, per_fraction=False)
    x, y, z = case.influence.grid.axes_xyz
    assert case.influence.matrix @ [0, 1] == pytest.approx(2 * dose(x, y[:, None], z[:, None, None]).ravel())
    assert all((np.diff(axis) > 0).all() for axis in (x, y, z))
    x, y, z = case.ct.grid.axes_xyz
    assert case.ct.values_zyx == pytest.approx(hounsfield(x, y[:, None], z[:, None, None]))
    [point] = sample(case.structures[0], case.influence.grid).points_mm
    assert point == pytest.approx(mask.TransformIndexToPhysicalPoint((3, 1, 0)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"matrix": np.ones((2, 60))}, "row for each voxel"),
        ({"matrix": np.full((60, 2), np.nan)}, "NaN"),
        ({"matrix": -np.ones((60, 2))}, "negative"),
        ({"matrix": np.zeros((60, 2))}, "no dose"),
        ({"masks": {"PTV": np.ones(SIZE)}}, "does not tell its grid"),
        ({"masks": {"PTV": [1]}}, "'PTV' is not a SimpleITK image"),
        ({"masks": {"PTV": image(dose, origin=(500, 0, 0))}}, "does not overlap"),
        ({"masks": {"PTV": sitk.Image(SIZE, sitk.sitkUInt8) + 1}}, "'PTV' has no origin"),
        ({"dose_grid": sitk.Image(SIZE, sitk.sitkUInt8), "ct": image(hounsfield)}, "grid has no origin"),
        ({"fractions": 0}, "1 or more"),
    ],
)
def test_bad_arguments(change, cause):
    arguments = {"matrix": np.ones((60, 2)), "dose_grid": image(dose), "masks": {}, "per_fraction": True}
    with pytest.raises(InputError, match=cause):
        make_case(**arguments | change)


def test_the_documented_recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flipped = (-1, 0, 0, 0, -1, 0, 0, 0, 1)
    images = {"dose": dose, "ct": hounsfield, "PTV": lambda x, y, z: x > -7, "Cord": lambda x, y, z: x < -9}
    for name, function in images.items():
        sitk.WriteImage(image(function, flipped), f"{name}.nrrd")
    halves = [sitk.GetArrayFromImage(image(images[name], flipped)).ravel() for name in ("PTV", "Cord")]
    sparse.save_npz("dij.npz", sparse.csr_array(np.column_stack(halves)))
    Path("protocol.toml").write_text(
        "[structures.PTV]\ndose = [40, 50, 60]\n[structures.Cord]\ndose = [5, 10, 15]\n"
    )
    recipe = re.findall(r"```python.*?\n(.*?)```", MANUAL.read_text(), re.S)[0]
    exec(recipe, {})
    assert len(recipe.splitlines()) <= 10
    assert np.load("out/fluence.npy") == pytest.approx([50 / 25, 10 / 25], rel=1e-2)
    written = pydicom.dcmread("out/rtdose.dcm")
    assert written.ImagePositionPatient == [-12, -6, 1]
    assert written.pixel_array[0, 0] * written.DoseGridScaling == pytest.approx([10, 10, 0, 50, 50], abs=0.1)


def test_a_mask_file_that_lost_its_position_is_not_put_on_the_matrix(tmp_path):
    case = make_case(np.ones((60, 2)), image(dose), {}, per_fraction=True)
    write_case_file(case, tmp_path / "case.h5")
    sitk.WriteImage(sitk.Image(SIZE, sitk.sitkUInt8) + 1, tmp_path / "PTV.nrrd")
    with pytest.raises(InputError, match=r"PTV\.nrrd has no geometry"):
        load_case(tmp_path / "case.h5", tmp_path / "PTV.nrrd")
