"""A saved plan, read back as `rtplugin dvh` reads it and as outside programs do."""

import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import shapely
import SimpleITK as sitk
from scipy import ndimage, sparse

import rtplugin
from rtplugin.evaluation.assess import assess
from rtplugin.metrics.dose_volume import DoseAtPercent
from rtplugin.metrics.statistics import Mean
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import find_regions
from rtplugin.output.dicom import write_dicom
from rtplugin.output.export import Export
from rtplugin.output.rounding import stored_dose
from rtplugin.planning.given_dose import evaluate
from rtplugin.protocol.load import parse_protocol
from rtplugin.report.dose_sections import STATISTICS
from rtplugin.structures.derived import with_derived
from rtplugin_converters.case import Case, Influence, Lookup, Structure
from rtplugin_converters.dicom.export import DoseLayout, write_study
from rtplugin_converters.geometry import Grid, Mask, Volume, voxel_edges_mm
from rtplugin_converters.sampling.interpolation import trilinear
from tests.converters.test_sampling import nodes_mm
from tests.end_to_end.command import DICOM, MATRIX
from tests.rtplugin.output.made_plans import made_plan

CT = Grid(-101.3 + 250 / 128 * np.arange(22), 40.1 + 2.2 * np.arange(18), -310 + 2.5 * np.arange(12))
COARSE = Grid(-102 + 11 / 3 * np.arange(13), 39.5 + 4.0 * np.arange(11), -311 + 4.0 * np.arange(9))
PROTOCOL = """
[structures.PTV]
dose = [1, 50, 90]
limits = ["Dmin >= 1 Gy", "Dmax <= 90 Gy", "Dmean >= 1 Gy", "MOH10% <= 90 Gy", "MOC5% >= 1 Gy"]
goals = ["D95% >= 1 Gy", "D2% <= 90 Gy"]
[structures.Cord]
exclude = ["PTV"]
limits = ["Dmax <= 90 Gy", "Dmean <= 90 Gy"]
goals = ["D0.1cc <= 90 Gy", "V20Gy <= 99 %"]
[structures.Both]
union = ["PTV", "Cord"]
limits = ["Dmin >= 0.01 Gy"]
[structures.Shell]
ring = { of = "PTV", from_mm = 1, to_mm = 4 }
limits = ["Dmax <= 90 Gy"]
"""


def blobs(grid):
    """A ball with a hollow, and a rod that cuts it."""
    x, y, z = (nodes_mm(grid) - [-83, 57, -297]).T
    radius_mm = np.sqrt(x * x + y * y + z * z)
    inside = {"PTV": (radius_mm > 3.5) & (radius_mm < 10), "Cord": np.hypot(x - 9, y - 5 + z / 4) < 5}
    return tuple(
        Structure(name, number, Mask(grid, np.flatnonzero(voxels)))
        for number, (name, voxels) in enumerate(inside.items(), 1)
    )


def case_on(dose_grid, mask_grid=CT, seed=0):
    noise = np.random.default_rng(seed).uniform(0.95, 1.05, dose_grid.size)
    dose_gy = 60 * noise * np.exp(-(((nodes_mm(dose_grid) - [-85, 55, -296]) / 15) ** 2).sum(axis=1))
    influence = Influence(sparse.csr_array(dose_gy[:, None]), dose_grid, per_fraction=False)
    return Case(blobs(mask_grid), influence, Volume(CT, np.zeros(CT.shape_zyx)))


def assessed(case, protocol):
    regions = find_regions(with_derived(case, protocol), PlanningModel(case.influence), protocol, [])
    return assess(case, case.influence, np.ones(case.influence.factors.shape[1]), regions)[0]


def binding_plan(case, text=PROTOCOL):
    """Every bound is moved to where the dose has it, and a little beyond, as the solver leaves it."""
    protocol = parse_protocol(text)
    loose = assessed(case, protocol)
    values = {id(check.criterion): check.value for check in (*loose.limits, *loose.goals)}

    def tight(criteria):
        slack = [1e-8 * (each.metric.unit == "Gy") * (-1 if each.upper else 1) for each in criteria]
        return tuple(replace(c, bound=values[id(c)] * (1 + s)) for c, s in zip(criteria, slack, strict=True))

    requests = [replace(r, limits=tight(r.limits), goals=tight(r.goals)) for r in protocol.structures]
    protocol = replace(protocol, structures=tuple(requests))
    return made_plan(case=case, protocol=protocol, assessment=assessed(case, protocol))


def saved(plan, folder, **options):
    return write_dicom(plan, plan.assessment, folder, Export(**options))


def assert_agrees(plan, *paths):
    ours, theirs = plan.assessment, evaluate(rtplugin.load_case(*paths), None, plan.protocol).assessment
    for one, other in zip(ours.structures, theirs.structures, strict=True):
        for metric in STATISTICS.values():
            expected = metric.value(one.distribution)
            assert metric.value(other.distribution) == pytest.approx(expected, abs=0.01), one.label
    assert [check for check in (*theirs.limits, *theirs.goals) if not check.met] == []


CUT = Grid(CT.x_mm[1:], CT.y_mm[:-1], CT.z_mm)
SAME_PLANES = Grid(COARSE.x_mm, COARSE.y_mm, CT.z_mm)


@pytest.mark.parametrize(
    ("dose_grid", "mask_grid", "bits"),
    [(CT, CT, 16), (CUT, CT, 16), (COARSE, CT, 16), (COARSE, CT, 32), (SAME_PLANES, SAME_PLANES, 16)],
)
def test_the_result_folder_alone(tmp_path, dose_grid, mask_grid, bits):
    plan = binding_plan(case_on(dose_grid, mask_grid))
    assert saved(plan, tmp_path, dose_bits=bits) == []
    assert_agrees(plan, tmp_path)
    if dose_grid is not CUT:
        assert_agrees(plan, tmp_path / "dicom/rtstruct.dcm", tmp_path / "rtdose.dcm")


def test_the_dicom_input_with_the_dose(tmp_path):
    text = PROTOCOL.split("[structures.Both]")[0].replace("Cord", "SpinalCord")
    case = rtplugin.load_case(DICOM, MATRIX)
    matrix = case.influence.matrix
    plan = binding_plan(replace(case, influence=replace(case.influence, held=matrix * 40)), text)
    assert saved(plan, tmp_path) == []
    assert_agrees(plan, DICOM, tmp_path / "rtdose.dcm")


@pytest.mark.parametrize("seed", range(5))
def test_stored_pixels_keep_limits_with_no_tolerance(tmp_path, seed):
    plan = binding_plan(case_on(CT, seed=seed), PROTOCOL.split("[structures.Both]")[0])
    saved(plan, tmp_path)
    file, exact_gy = pydicom.dcmread(tmp_path / "rtdose.dcm"), plan.assessment.dose.values_zyx.ravel()
    assert file.pixel_array.max() * float(file.DoseGridScaling) <= exact_gy.max()
    dose_gy = file.pixel_array.ravel() * np.float32(file.DoseGridScaling)
    assert np.abs(dose_gy - exact_gy).max() < 0.003
    ptv, cord = (structure.shape.voxels for structure in plan.case.structures)
    in_ptv, in_cord = (dose_gy[voxels].astype(float) for voxels in (ptv, np.setdiff1d(cord, ptv)))
    least, most, mean, _, _, cord_most, cord_mean = (c.criterion.bound for c in plan.assessment.limits)
    assert least <= in_ptv.min() and in_ptv.max() <= most and in_ptv.mean() >= mean
    assert in_cord.max() <= cord_most and in_cord.mean() <= cord_mean


def test_a_dose_with_nothing_at_stake_is_rounded_to_the_nearest_step():
    assessment = assessed(case_on(COARSE), parse_protocol(PROTOCOL))
    stored, _ = stored_dose(assessment, DoseLayout())
    assert np.abs(stored.pixels_zyx - assessment.dose.values_zyx / stored.step_gy).max() <= 0.5


def test_what_cannot_agree_is_said(tmp_path):
    warnings = " ".join(saved(binding_plan(case_on(COARSE)), tmp_path, ct_planes=True))
    assert "differs from the plan's" in warnings and "in the plan, but reads" in warnings
    case = case_on(CT)
    shared = replace(case.influence, layout=Lookup(np.arange(CT.size).reshape(CT.shape_zyx)))
    [warning, *_] = saved(binding_plan(replace(case, influence=shared)), tmp_path)
    assert warning.endswith("is not interpolated, in: Shell.")


def test_only_marked_contours_that_are_still_whole_voxels_become_masks(tmp_path):
    case = case_on(CT)
    write_study(case, tmp_path)
    for read, written in zip(rtplugin.load_case(tmp_path).structures, case.structures, strict=True):
        assert read.shape.voxels.tolist() == written.shape.voxels.tolist()
    file = pydicom.dcmread(tmp_path / "rtstruct.dcm")
    del file.StructureSetROISequence[0].ROIGenerationDescription
    edited = file.ROIContourSequence[1].ContourSequence[0]
    edited.ContourData[0] = round(edited.ContourData[0] + 0.3, 3)
    file.save_as(tmp_path / "rtstruct.dcm")
    assert not any(isinstance(each.shape, Mask) for each in rtplugin.load_case(tmp_path).structures)


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_a_mask_full_of_holes_is_read_back_whole(tmp_path, share):
    voxels = np.flatnonzero(np.random.default_rng(0).random(CT.size) < share)
    write_study(Case((Structure("Sponge", 1, Mask(CT, voxels)),)), tmp_path)
    case = rtplugin.load_case(tmp_path)
    assert case.structures[0].shape.voxels.tolist() == voxels.tolist() and case.warnings == ()


def outside_reading(path, shape, parts):
    """SimpleITK places and interpolates the RTDOSE, on a lattice of equal cells that fill the structure."""
    image = sitk.Cast(sitk.ReadImage(path), sitk.sitkFloat32) * float(pydicom.dcmread(path).DoseGridScaling)
    inside_zyx = np.zeros(shape.grid.shape_zyx, np.uint8)
    inside_zyx.flat[shape.voxels] = 1
    [box] = ndimage.find_objects(inside_zyx)
    fine_zyx = np.kron(inside_zyx[box], np.ones((parts,) * 3, np.uint8))
    edges_mm = [voxel_edges_mm(axis)[part] for axis, part in zip(shape.grid.axes_xyz, box[::-1], strict=True)]
    steps_mm = [(axis[1] - axis[0]) / parts for axis in shape.grid.axes_xyz]
    fine = sitk.GetImageFromArray(fine_zyx)
    fine.SetSpacing(steps_mm)
    fine.SetOrigin([edges[0] + step / 2 for edges, step in zip(edges_mm, steps_mm, strict=True)])
    dose_gy = sitk.GetArrayFromImage(sitk.Resample(image, fine))[fine_zyx > 0].astype(float)
    return dose_gy.mean(), *np.percentile(dose_gy, [5, 98])


def assert_near_outside_reading(plan, path, masks, parts):
    metrics = Mean(), DoseAtPercent(95), DoseAtPercent(2)
    ours = {e.label: [m.value(e.distribution) for m in metrics] for e in plan.assessment.structures}
    errors_gy = {
        name: np.subtract(ours[name], outside_reading(path, mask, parts[name])).round(3).tolist()
        for name, mask in masks.items()
    }
    assert (np.abs(list(errors_gy.values())) <= [0.1, 0.3, 0.3]).all(), json.dumps(errors_gy)
    print(errors_gy)


def test_a_real_patient(outside_data, tmp_path):
    """The published dose, moved to a grid of 4 mm as `[beams]` has one."""
    folder = outside_data / "openkbp/pt_318"
    case = rtplugin.load_case(folder)
    grid = Grid(*(np.arange(axis[20], axis[-20], 4.0) for axis in case.ct.grid.axes_xyz))
    dose_gy = trilinear(case.dose.grid, nodes_mm(grid)) @ case.dose.values_zyx.ravel()
    case = replace(case, influence=Influence(sparse.csr_array(dose_gy[:, None]), grid, per_fraction=False))
    text = PROTOCOL.split("[structures.Both]")[0].replace("PTV", "PTV70").replace("Cord", "RightParotid")
    plan = binding_plan(case, text)
    assert saved(plan, tmp_path) == []
    assert_agrees(plan, folder, tmp_path / "rtdose.dcm")  # and not the folder's own dose
    masks = {structure.name: structure.shape for structure in case.structures}
    assert_near_outside_reading(plan, tmp_path / "rtdose.dcm", masks, dict.fromkeys(masks, 4))


def test_tg119(unpacked, outside_data, tmp_path):
    case = rtplugin.load_case(unpacked("tg119/dicom.tar.xz"), outside_data / "tg119/dij.mat")
    dose_gy = case.influence.matrix @ np.linspace(0.5, 1.5, case.influence.matrix.shape[1]) ** 2
    column = sparse.csr_array(55 * dose_gy[:, None] / dose_gy.max())
    case = replace(case, influence=Influence(column, case.influence.grid, per_fraction=False), beams=())
    plan = binding_plan(case, '[structures.OuterTarget]\ndose = [1, 50, 90]\nlimits = "Dmin >= 1 Gy"')
    saved(plan, tmp_path)
    masks = {}
    for structure, pixel_mm in zip(case.structures, (0.25, 0.25, 2), strict=True):
        slabs = structure.shape.slabs
        left, front, right, back = shapely.total_bounds([slab.area for slab in slabs]) + pixel_mm / 2
        x_mm, y_mm = np.arange(left, right, pixel_mm), np.arange(front, back, pixel_mm)
        inside_zyx = [shapely.contains_xy(slab.area, x_mm, y_mm[:, None]) for slab in slabs]
        grid = Grid(x_mm, y_mm, np.array([slab.z_mm for slab in slabs]))
        masks[structure.name] = Mask(grid, np.flatnonzero(inside_zyx))
    assert_near_outside_reading(
        plan, tmp_path / "rtdose.dcm", masks, {"Core": 2, "OuterTarget": 2, "BODY": 1}
    )
