"""The same CT as an enhanced file, with padding, and with slices that were sent twice."""

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid

from rtplugin_converters.errors import InputError
from rtplugin_converters.read import read_case
from tests.converters.input_files import CT_X, CT_Y, CT_Z, hounsfield, item, write_ct, write_structures

EXPECTED = hounsfield(CT_X, CT_Y[:, None], CT_Z[:, None, None])


def write_enhanced(path, slices, kind=uid.EnhancedCTImageStorage, shift=0):
    """Each frame is stored `shift` higher than the last, and has an intercept to match."""
    slices = [pydicom.dcmread(one) for one in slices]
    dataset = slices[0]
    dataset.SharedFunctionalGroupsSequence = [
        item(
            PlaneOrientationSequence=[item(ImageOrientationPatient=dataset.ImageOrientationPatient)],
            PixelMeasuresSequence=[item(PixelSpacing=dataset.PixelSpacing, SpacingBetweenSlices=2.5)],
            PixelValueTransformationSequence=[item(RescaleSlope=1, RescaleIntercept=-1024)],
        )
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=one.ImagePositionPatient)]) for one in slices
    ]
    for number, group in enumerate(dataset.PerFrameFunctionalGroupsSequence if shift else ()):
        group.PixelValueTransformationSequence = [
            item(RescaleSlope=1, RescaleIntercept=-1024 - shift * number)
        ]
    dataset.PixelData = np.array([one.pixel_array + shift * n for n, one in enumerate(slices)]).tobytes()
    dataset.NumberOfFrames = len(slices)
    dataset.SOPClassUID = dataset.file_meta.MediaStorageSOPClassUID = kind
    del dataset.ImagePositionPatient, dataset.ImageOrientationPatient, dataset.PixelSpacing
    del dataset.RescaleSlope, dataset.RescaleIntercept
    dataset.save_as(path)
    return path


@pytest.mark.parametrize("kind", [uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage])
def test_an_enhanced_ct_is_read_as_simpleitk_reads_it(tmp_path, kind):
    path = write_enhanced(tmp_path / "ct.dcm", sorted(write_ct(tmp_path / "old").iterdir())[::-1], kind)
    case, theirs = read_case([path, write_structures(tmp_path / "rs.dcm")]), sitk.ReadImage(path)
    np.testing.assert_array_equal(case.ct.values_zyx, sitk.GetArrayFromImage(theirs))
    assert [axis[1] for axis in case.ct.grid.axes_xyz] == list(
        theirs.TransformIndexToPhysicalPoint((1, 1, 1))
    )
    assert case.structures[0].shape.volume_cc == pytest.approx(0.3) and not case.warnings


def test_frames_in_any_order_orientation_scaling_and_number_of_files(tmp_path):
    slices = sorted(write_ct(tmp_path / "old", (0, -1, 0, 1, 0, 0)).iterdir())
    one = write_enhanced(tmp_path / "a.dcm", [slices[i] for i in (3, 0, 4)], shift=7)
    other = pydicom.dcmread(write_enhanced(tmp_path / "b.dcm", slices[1:3]))
    other.compress(uid.RLELossless)
    other.save_as(tmp_path / "b.dcm")
    np.testing.assert_array_equal(read_case([one, tmp_path / "b.dcm"]).ct.values_zyx, EXPECTED)
    with pytest.raises(InputError, match=r"frame 1\) and .*frame 3\) are both"):
        read_case([write_enhanced(tmp_path / "c.dcm", [slices[i] for i in (0, 1, 0)])])


@pytest.mark.parametrize(
    ("signed", "stored", "declared"),
    [
        (0, [4000], [("US", 4000)]),
        (0, [63536], [("SS", -2000)]),
        (1, [4000, 4050, 4095], [("SS", 4095), ("SS", 4000)]),
        (1, [-2], [("US", 65534)]),
    ],
)
def test_padding_lies_below_air(tmp_path, signed, stored, declared):
    for path in write_ct(tmp_path).iterdir():
        dataset = pydicom.dcmread(path)
        pixels = dataset.pixel_array.astype("<i2" if signed else "<u2")
        pixels[0, : len(stored)], pixels[1, 0] = stored, 3999
        dataset.update({"PixelData": pixels.tobytes(), "PixelRepresentation": signed, "RescaleIntercept": 0})
        for keyword, value in zip(("PixelPaddingValue", "PixelPaddingRangeLimit"), declared, strict=False):
            dataset.add_new(keyword, *value)
        dataset.save_as(path)
    case = read_case([tmp_path])
    expected = EXPECTED + 1024
    expected[:, 0, : len(stored)], expected[:, 1, 0] = -2000, 3999
    np.testing.assert_array_equal(case.ct.values_zyx, expected)
    assert not case.warnings


def test_padding_within_tissue_is_questioned(tmp_path):
    dataset = pydicom.dcmread(path := write_ct(tmp_path) / "image97")
    dataset.add_new("PixelPaddingValue", "US", int(dataset.pixel_array[4, 5]))
    dataset.save_as(path)
    assert "within tissue in 1 CT slices" in read_case([tmp_path]).warnings[0]


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.RLELossless])
def test_files_sent_twice_count_once_unless_they_differ(tmp_path, syntax):
    write_structures(write_ct(tmp_path) / "rs.dcm")
    for name in ("rs.dcm", "image97"):
        dataset = pydicom.dcmread(tmp_path / name)
        if syntax.is_compressed and "PixelData" in dataset:
            dataset.compress(syntax, generate_instance_uid=False)
            dataset.DerivationDescription = "Lossless compression"
        dataset.file_meta.TransferSyntaxUID, dataset.file_meta.SourceApplicationEntityTitle = syntax, "OTHER"
        dataset.save_as(tmp_path / f"again_{name}")
    np.testing.assert_array_equal(read_case([tmp_path]).ct.values_zyx, EXPECTED)
    for change in ({"RescaleIntercept": -1000}, {"PixelData": bytes(2 * len(CT_X) * len(CT_Y))}):
        dataset = pydicom.dcmread(tmp_path / "image97")
        dataset.update(change)
        dataset.save_as(tmp_path / "again_image97")
        with pytest.raises(InputError, match="both the CT slice"):
            read_case([tmp_path])


@pytest.mark.parametrize(("signed", "padding"), [(0, 65535), (0, 63536), (1, -32768)])
def test_padding_may_lie_beyond_the_stored_bits(tmp_path, signed, padding):
    for path in write_ct(tmp_path).iterdir():
        dataset = pydicom.dcmread(path)
        pixels = np.full(dataset.pixel_array.shape, padding % 4096, "<i2" if signed else "<u2")
        pixels[0] = padding
        dataset.update({"PixelData": pixels.tobytes(), "PixelRepresentation": signed, "RescaleIntercept": 0})
        dataset.update({"BitsStored": 12, "HighBit": 11})
        dataset.add_new("PixelPaddingValue", "SS" if signed else "US", padding)
        dataset.save_as(path)
    values = read_case([tmp_path]).ct.values_zyx
    assert (values[:, 0] == -2000).all() and (values[:, 1:] == padding % 4096).all()


def test_an_archive_may_rewrite_the_clerical_attributes_of_a_copy(tmp_path):
    write_structures(write_ct(tmp_path) / "rs.dcm")
    for name in ("rs.dcm", "image97"):
        dataset = pydicom.dcmread(tmp_path / name)
        dataset.decode()
        dataset.update({"SpecificCharacterSet": "ISO_IR 192", "AccessionNumber": "7", "RetrieveAETitle": "A"})
        dataset.save_as(tmp_path / f"again_{name}")
    np.testing.assert_array_equal(read_case([tmp_path]).ct.values_zyx, EXPECTED)


@pytest.mark.parametrize("padding", [b"\0", bytes(6), b"\r\n"])
def test_a_padded_file_is_not_damaged(tmp_path, padding):
    path = write_structures(write_ct(tmp_path) / "rs.dcm")
    path.write_bytes(path.read_bytes() + padding)
    assert read_case([tmp_path]).structures[0].shape.volume_cc == pytest.approx(0.3)
