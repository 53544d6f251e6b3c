"""The patient, study and frame of reference of a CT and a structure set, which must agree."""

from collections.abc import Collection, Iterable, Sequence
from copy import deepcopy
from pathlib import Path

from pydicom import DataElement, Dataset, config

from rtplugin_converters.case import DicomOrigin
from rtplugin_converters.dicom.files import DicomFile, parsing, text_of
from rtplugin_converters.dicom.references import cited_images, frames_of_reference
from rtplugin_converters.errors import InputError
from rtplugin_converters.patient import Patient, patient_from

HEADER = (
    *("SpecificCharacterSet", "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate"),
    *("PatientSex", "PatientIdentityRemoved", "DeidentificationMethod", "DeidentificationMethodCodeSequence"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "StudyDescription", "AccessionNumber"),
    *("ReferringPhysicianName", "FrameOfReferenceUID", "PositionReferenceIndicator", "PatientPosition"),
)


def patient_in(dataset: Dataset, path: Path = Path("The patient's record")) -> Patient:
    with parsing(path):
        return patient_from(dataset.get)


def patients_of(files: Iterable[DicomFile]) -> list[tuple[object, Patient]]:
    return [(file.path, patient_in(file.dataset, file.path)) for file in files]


def origin_of(
    slices: Sequence[DicomFile],
    structure_set: DicomFile | None,
    warnings: list[str],
    dose_frames: Collection[str] = (),
) -> DicomOrigin:
    """Of a structure set's frames, the CT's counts, or else the dose's, or else that of most ROIs."""
    source = slices[0] if slices or not structure_set else structure_set
    header = Dataset()
    with parsing(source.path):
        for keyword in HEADER:
            if keyword in source.dataset:
                header.add(deepcopy(source.dataset[keyword]))
    if not structure_set:
        return DicomOrigin(header, None)

    frames = frames_of_reference(structure_set)
    ct_frame = text_of(source, "FrameOfReferenceUID") if slices else ""
    if ct_frame and frames and ct_frame not in frames:
        other = f"the CT in {source.path.parent}"
        raise InputError(
            f"{structure_set.path} has structures in another frame of reference than {other}, so their "
            "positions cannot be compared. Give a structure set and the CT on which it was drawn."
        )
    if slices and not (frames and ct_frame):
        warnings.append(
            "The CT or the structure set names no frame of reference; check that they belong together."
        )
    with parsing(structure_set.path):
        if frames and not ct_frame:
            rois = structure_set.dataset.get("StructureSetROISequence") or []
            named = [str(roi.get("ReferencedFrameOfReferenceUID")) for roi in rois]
            header.FrameOfReferenceUID = max(
                sorted(frames.intersection(dose_frames) or frames), key=named.count
            )
    images = cited_images(structure_set)
    if slices and (absent := images - {text_of(file, "SOPInstanceUID") for file in slices}):
        warnings.append(
            f"{len(absent)} of the {len(images)} images that the structure set cites are not in the CT, "
            "which may be incomplete or saved anew. The contours are placed by their coordinates."
        )
    return DicomOrigin(header, text_of(structure_set, "SOPInstanceUID") or None)


def take_position(origin: DicomOrigin, structure_set: DicomFile, images: Sequence[DicomFile]) -> None:
    """With no CT, the images on which the structures were drawn, such as an MR, tell how the patient lay."""
    frames = frames_of_reference(structure_set)
    in_frame = [image for image in images if text_of(image, "FrameOfReferenceUID") in frames]
    positions = {text_of(image, "PatientPosition").upper() for image in in_frame} - {""}
    if len(positions) == 1:
        origin.header.add(
            DataElement("PatientPosition", "CS", positions.pop(), validation_mode=config.IGNORE)
        )
