"""What attenuates, against depths in closed form."""

import re

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.uid import MRImageStorage
from shapely import Point

import rtplugin
from rtplugin.dose_engine.geometry import set_up
from rtplugin.dose_engine.matter import matter_of
from rtplugin.output.conversion import save_case
from rtplugin.protocol import as_protocol
from rtplugin_converters.case import Structure
from rtplugin_converters.geometry import Contours, Grid, Slab, Volume
from tests.converters.input_files import CT_X, CT_Y, CT_Z, FRAME, box, item, save, write_ct, write_structures

# The CT is water throughout, from -11 to 13 in x and from 3.5 to 30.5 in y.
ROIS = {
    "Outline": ("EXTERNAL", (-9, 9.5, 11, 27.5)),
    "Tumour": ("CTV", (-3, 21, 4, 26)),
    "Lung": ("AVOIDANCE", (-5, 12.2, 6, 17.2)),
    "Wax": ("BOLUS", (-7, -2.5, 9, 9.5)),
}
TARGET = {"Tumour": {"objectives": [{"maximize": "Dmean"}]}}


def study(folder, ct=True, types=(), **stated):
    for path in write_ct(folder).iterdir() if ct else ():
        image = pydicom.dcmread(path)
        image.PixelData = np.full_like(image.pixel_array, 1024).tobytes()
        image.save_as(path)
    rois = [(name, [box(*corners, z) for z in CT_Z]) for name, (_, corners) in ROIS.items()]
    dataset = pydicom.dcmread(write_structures(folder / "rs.dcm", rois))
    dataset.RTROIObservationsSequence = [
        item(
            ReferencedROINumber=10 * number,
            RTROIInterpretedType=dict(types).get(name, kind),
            ROIPhysicalPropertiesSequence=[
                item(ROIPhysicalProperty=f"REL_{of}_DENSITY", ROIPhysicalPropertyValue=value)
                for of, value in stated.get(name, {}).items()
            ],
        )
        for number, (name, (kind, _)) in enumerate(ROIS.items(), 1)
    ]
    dataset.save_as(folder / "rs.dcm")
    return rtplugin.load_case(folder)


def protocol(structures, **beams):
    beams = {"gantry": 0, "beamlet_mm": 20, **beams}
    return {"beams": beams, "fluence": {"max": 1}, "structures": TARGET | structures}


def geometry(case, structures=None, **beams):
    asked = as_protocol(protocol(structures or {}, **beams))
    return set_up(case, asked, asked.beams)


def depth_mm(*arguments, **beams):
    """Straight down to y = 24.5."""
    density = geometry(*arguments, **beams).engine.density
    return pytest.approx(density.trace(np.array([0.5, -1000, 1]), np.array([[0.5, 24.5, 1]]))[0], abs=1e-4)


def test_stated_densities_replace_the_ct_and_reach_beyond_it(tmp_path):
    case = study(tmp_path, Wax={"MASS": 3, "ELEC": 1.5}, Lung={"MASS": 0.2})
    assert depth_mm(case) == 12 * 1.5 + 10 + 5 * 0.2
    assert depth_mm(case, {"wax": {"density": 0}}) == 10 + 5 * 0.2
    assert '"Wax" 1.5 (as the input states)' in geometry(case).warnings[0]


@pytest.mark.parametrize("order", [1, -1])
def test_the_smaller_structure_wins_and_may_be_derived(tmp_path, order):
    dense = {"Outline": {"density": 2}, "Lung": {"density": 0.2}}
    dense["Core"] = {"margin": {"of": "Lung", "mm": -1.5}, "density": 4}
    assert depth_mm(study(tmp_path), dict([*dense.items()][::order])) == 6 + 10 * 2 + 3 * 0.2 + 2 * 4


@settings(max_examples=15)
@given(st.floats(-20, 20), st.floats(1, 15), st.floats(-9, 3), st.floats(0.5, 12))
def test_a_structure_anywhere_adds_its_own_mass(x_mm, radius_mm, bottom_mm, height_mm):
    shape = Contours((Slab(bottom_mm, bottom_mm, bottom_mm + height_mm, Point(x_mm, 9).buffer(radius_mm)),))
    air = Volume(Grid(CT_X, CT_Y, CT_Z), np.full((len(CT_Z), len(CT_Y), len(CT_X)), -1000))
    air.values_zyx[0, 0, 0] = -400  # or it would pass for a placeholder
    case = rtplugin.Case((Structure("Tumour", 1, shape, density=20),), ct=air)
    asked = as_protocol(protocol({}))
    density = matter_of(case, asked, asked.beams).density
    mass = np.einsum("zyx,x,y,z", density.values_zyx, *map(np.diff, density.edges_xyz))
    assert -0.1 < mass - 20_000 * shape.volume_cc < 0.6 * 15 + 0.1


def test_outside_the_body_only_a_bolus_counts(tmp_path):
    assert depth_mm(case := study(tmp_path / "a"), air_outside_body=True) == 21  # as far as the CT shows it
    assert 'bolus "Wax" has no density' in geometry(case).warnings[0]
    assert depth_mm(case, {"Wax": {"density": 0.5}}, air_outside_body=True) == 12 * 0.5 + 15
    case = study(tmp_path / "b", types={"Wax": "CONTROL", "Outline": "ORGAN"})
    assert depth_mm(case, {"Body": {"aliases": "Outline"}}, air_outside_body=True) == 15


def test_the_ct_wins_over_a_planning_systems_defaults_unless_the_protocol_says_otherwise(tmp_path):
    stated = {"Outline": {"ELEC": 1}, "Tumour": {"ELEC": 1}, "Lung": {"ELEC": 0.35}, "Wax": {"ELEC": 1.5}}
    case = study(tmp_path, **stated)
    assert depth_mm(case) == 12 * 1.5 + 15
    assert depth_mm(case, {"Lung": {"density": "Stated"}}) == 12 * 1.5 + 10 + 5 * 0.35
    assert depth_mm(case, {"Wax": {"density": "CT"}}) == 21
    assert depth_mm(study(tmp_path / "no ct", ct=False, **stated)) == 12 * 1.5 + 10 + 5 * 0.35


def test_water_on_the_skin_counts_among_defaults_whatever_its_name(tmp_path):
    stated = {"Outline": {"ELEC": 1}, "Tumour": {"ELEC": 1}, "Wax": {"ELEC": 1}}
    assert depth_mm(study(tmp_path, types={"Wax": "ORGAN"}, **stated)) == 12 + 15


def test_a_true_override_counts_among_defaults(tmp_path):
    case = study(tmp_path, Outline={"ELEC": 1}, Tumour={"ELEC": 1}, Lung={"ELEC": 3.7})
    assert depth_mm(case) == 16 + 5 * 3.7
    with pytest.raises(rtplugin.InputError, match='states no density for "Wax"'):
        geometry(case, {"Wax": {"density": "stated"}})


def test_a_planner_computes_anew_when_a_density_changes(tmp_path):
    planner = rtplugin.Planner(study(tmp_path))
    doses = [planner.structure_matrix("Tumour", protocol({"Outline": {"density": d}})) for d in (2, 9, 2)]
    first, denser, again = (each.matrix.sum() for each in doses)
    assert denser < 0.8 * first and again == first


def test_an_mr_is_planned_with_bulk_densities(tmp_path):
    save(tmp_path / "in/mr.dcm", MRImageStorage, FrameOfReferenceUID=FRAME, PatientPosition="FFS")
    case, bulk = study(tmp_path / "in", ct=False, Wax={"ELEC": 1}), {"Outline": {"density": 1}}
    with pytest.raises(rtplugin.InputError, match=re.escape('density = 1 under [structures."Outline"]')):
        geometry(case)
    assert depth_mm(case, bulk) == 27 and geometry(case, bulk).engine.position == "FFS"
    scanned = study(tmp_path / "ct", Wax={"ELEC": 1})
    plans = [rtplugin.optimize(each, protocol(bulk, air_outside_body=True)) for each in (case, scanned)]
    assert plans[0].metric("Tumour", "Dmean") == pytest.approx(plans[1].metric("Tumour", "Dmean"), rel=0.005)


def test_types_and_densities_survive_the_case_file_and_export(tmp_path):
    case = study(tmp_path / "in", Wax={"ELEC": 1.02, "MASS": 1.05}, Lung={"ELEC": 0}, Tumour={"ELEC": 1000})
    assert "density stated for 'Tumour' is not read" in case.warnings[0]
    save_case(case, tmp_path / "case.h5", "hdf5", False)
    save_case(rtplugin.load_case(tmp_path / "case.h5"), tmp_path / "out", "dicom", False)
    written = pydicom.dcmread(tmp_path / "out/rtstruct.dcm").RTROIObservationsSequence
    assert [each.RTROIInterpretedType for each in written] == [kind for kind, _ in ROIS.values()]
    assert [
        {
            p.ROIPhysicalProperty: p.ROIPhysicalPropertyValue
            for p in each.get("ROIPhysicalPropertiesSequence", [])
        }
        for each in written
    ] == [{}, {}, {"REL_ELEC_DENSITY": 0}, {"REL_ELEC_DENSITY": 1.02, "REL_MASS_DENSITY": 1.05}]


@pytest.mark.parametrize("density", [-1000, 1050])
def test_a_density_in_another_unit_is_refused(density):
    with pytest.raises(rtplugin.InputError, match="relative to water"):
        as_protocol(protocol({"Lung": {"density": density}}))
