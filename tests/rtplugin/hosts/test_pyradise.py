import shutil
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import SimpleITK as sitk

import rtplugin
from rtplugin import InputError
from rtplugin.protocol import parse_protocol
from tests.conftest import unavailable
from tests.end_to_end.command import DICOM, MATRIX, PROTOCOL, result_in
from tests.test_manual import example

if find_spec("pyradise"):
    from pyradise.data import IntensityImage, SegmentationImage, Subject
    from pyradise.process import FilterPipeline, OrientationFilter, OrientationFilterParams

    from rtplugin.hosts.pyradise import PlanFilter, PlanFilterParams, to_case

IMPOSSIBLE = """
[structures.PTV]
objectives = [{ minimize = "Dmean" }]
limits = ["Dmean >= 50 Gy"]

[structures.Body]
limits = ["Dmean <= 0.01 Gy"]
"""


@pytest.fixture(scope="module")
def study():
    if not find_spec("pyradise"):
        unavailable("the extra `pyradise` is not installed (docs/guides/hosts.md)")
    return rtplugin.load_case(DICOM, MATRIX)


@pytest.fixture
def subject(study):
    """The sample patient, with the CT as SimpleITK reads it and each contour filled on its voxels."""
    import shapely

    reader = sitk.ImageSeriesReader()
    ct = sitk.ReadImage(reader.GetGDCMSeriesFileNames(str(DICOM)))
    images, grid = [IntensityImage(ct, "CT")], study.ct.grid
    for structure in study.structures:
        inside = np.zeros(grid.shape_zyx, np.uint8)
        for slab in structure.shape.slabs:
            plane = shapely.contains_xy(slab.area, *np.meshgrid(grid.x_mm, grid.y_mm))
            inside[np.abs(grid.z_mm - slab.z_mm).argmin()] = plane
        mask = sitk.GetImageFromArray(inside)
        mask.CopyInformation(ct)
        images.append(SegmentationImage(mask, structure.name))
    return Subject("phantom", images, {"influence": MATRIX})


def planned(subject, protocol=PROTOCOL):
    return FilterPipeline((PlanFilter(),), (PlanFilterParams(protocol),)).execute(subject)


def test_a_tilted_subject_is_resampled(study):
    mask = sitk.Image((12, 10, 8), sitk.sitkUInt8)
    mask.SetDirection((0.8, 0.6, 0, -0.6, 0.8, 0, 0, 0, 1))
    mask[2:9, 3:8, 1:4] = 1
    ct = sitk.Cast(mask, sitk.sitkInt16)
    case = to_case(Subject("tilted", [IntensityImage(ct, "CT"), SegmentationImage(mask, "PTV")]))
    shape = case.structures[0].shape
    centre_mm = [axis[i].mean() for axis, i in zip(shape.grid.axes_xyz, shape.indices_xyz, strict=True)]
    assert centre_mm == pytest.approx(mask.TransformIndexToPhysicalPoint((5, 5, 2)), abs=0.2)
    assert case.ct.values_zyx[0, 0, 0] < -1000 and "Tilted" in case.warnings[0]


def test_a_subject_becomes_a_case(subject, study):
    case = to_case(subject)
    assert case.ct.grid.coincides_with(study.ct.grid)
    assert np.array_equal(case.ct.values_zyx, study.ct.values_zyx)
    assert (case.fractions, len(case.beams)) == (study.fractions, len(study.beams))
    assert [s.name for s in case.structures] == [s.name for s in study.structures]
    for ours, drawn in zip(case.structures, study.structures, strict=True):
        assert ours.shape.volume_cc == pytest.approx(drawn.shape.volume_cc, rel=0.15)


def test_the_subject_outranks_the_anatomy_beside_its_matrix(subject, study):
    subject.add_data_by_key("influence", replace(study, structures=study.structures[:1]))
    case = to_case(subject)
    assert len(case.structures) == len(study.structures)
    assert any(warning.startswith("The subject's CT is used") for warning in case.warnings)


def test_a_pipeline_adds_a_dose_that_lies_on_the_reoriented_patient(subject, tmp_path):
    pipeline = FilterPipeline()
    pipeline.add_filter(OrientationFilter(), OrientationFilterParams("ASR"))
    pipeline.add_filter(PlanFilter(), PlanFilterParams(PROTOCOL))
    subject = pipeline.execute(subject)
    plan, dvh = subject.get_data_by_key("plan"), subject.get_data_by_key("dvh")
    assert plan.status == "optimal"
    dose = subject.get_image_by_modality("RTDOSE").get_image_data()
    means_gy = {}
    for organ in ("PTV", "SpinalCord", "Heart", "Lung_L", "Lung_R"):
        mask = subject.get_image_by_organ(organ).get_image_data()
        doses = sitk.GetArrayFromImage(sitk.Resample(dose, mask))[sitk.GetArrayFromImage(mask) > 0]
        means_gy[organ] = np.trapezoid(dvh["volume_percent"][organ], dvh["dose_gy"]) / 100
        assert means_gy[organ] == pytest.approx(doses.mean(), abs=0.3)
    assert means_gy["PTV"] == pytest.approx(51, abs=1)
    subject.playback_transform_tapes()
    assert subject.get_image_by_modality("RTDOSE").get_image_data().GetOrigin() == dose.GetOrigin()
    with pytest.raises(InputError, match="already has"):
        planned(subject)


def test_the_manuals_example(subject, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(MATRIX, "dij.mat")
    shutil.copy(PROTOCOL, "protocol.toml")
    subject.remove_additional_data()
    exec(example("guides/hosts.md", "PlanFilter"), {"subject": subject})
    assert result_in(tmp_path / "out")["status"] == "optimal"


def test_conflicting_limits_leave_the_subject_as_it_was(subject):
    with pytest.raises(InputError, match="No plan keeps"):
        planned(subject, parse_protocol(IMPOSSIBLE))
    assert len(subject.intensity_images) == 1 and list(subject.get_data()) == ["influence"]


def test_a_subject_without_a_matrix_is_told_how_to_get_one(subject):
    subject.remove_additional_data()
    assert to_case(subject).influence is None
    with pytest.raises(InputError, match="add_data_by_key"):
        planned(subject)


def test_beams_in_the_protocol_stand_in_for_a_matrix(subject):
    subject.remove_additional_data()
    protocol = parse_protocol(
        "structures.PTV.dose = [30, 50, 70]\nbeams = { gantry = 90, beamlet_mm = 20, grid_mm = 8 }\n"
        "fluence.max = 120"  # or beamlets beside the target would be turned up for their scatter
    )
    with pytest.warns(UserWarning) as warned:
        dose = planned(subject, protocol).get_image_by_modality("RTDOSE").get_image_data()
    assert any("generic research beam" in str(warning.message) for warning in warned)
    means_gy = {}
    for organ in ("PTV", "Lung_L", "Lung_R"):
        mask = subject.get_image_by_organ(organ).get_image_data()
        doses = sitk.GetArrayFromImage(sitk.Resample(dose, mask))
        means_gy[organ] = doses[sitk.GetArrayFromImage(mask) > 0].mean()
    assert means_gy["PTV"] == pytest.approx(50, abs=2) and means_gy["Lung_L"] > 1.3 * means_gy["Lung_R"]
    with pytest.raises(InputError, match="modality CT"):
        planned(Subject("no CT", list(subject.segmentation_images)), protocol)


def test_an_uneven_dose_grid_gives_an_even_image(subject, study):
    grid = study.influence.grid
    uneven = replace(grid, z_mm=np.append(grid.z_mm[:-1], grid.z_mm[-1] + 2))
    case = rtplugin.Case(influence=replace(study.influence, grid=uneven), fractions=study.fractions)
    subject.add_data_by_key("influence", case)
    dose = planned(subject).get_image_by_modality("RTDOSE").get_image_data(as_sitk=True)
    last_mm = dose.TransformIndexToPhysicalPoint([size - 1 for size in dose.GetSize()])
    assert dose.GetOrigin() == pytest.approx([axis[0] for axis in uneven.axes_xyz])
    assert last_mm[2] == pytest.approx(uneven.z_mm[-1], abs=dose.GetSpacing()[2])


def test_an_organ_that_was_drawn_twice_keeps_both(subject):
    first = subject.get_image_by_organ("Heart")
    subject.add_image(SegmentationImage(first.get_image_data(), "Heart", "Model"))
    names = [s.name for s in to_case(subject).structures if s.name.startswith("Heart")]
    assert len(names) == 2 and "Heart (Model)" in names and "Heart" not in names


def test_a_label_map_is_not_taken_for_one_structure(subject):
    heart, target = (subject.get_image_by_organ(organ).get_image_data() for organ in ("Heart", "PTV"))
    subject.add_image(SegmentationImage(heart + 2 * target, "Both"))
    with pytest.raises(InputError, match="'Both' holds several labels"):
        to_case(subject)
