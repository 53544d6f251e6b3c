"""What one DICOM object says about the others to which it belongs."""

from pydicom import Dataset

from rtplugin_converters.dicom.files import DicomFile, parsing, text_of

_SERIES = ("ReferencedFrameOfReferenceSequence", "RTReferencedStudySequence", "RTReferencedSeriesSequence")


def cited(file: DicomFile | None, *keywords: str) -> set[str]:
    """The values of the last keyword, in every item of the nested sequences that the others name."""
    if file is None:
        return set()
    items: list[Dataset] = [file.dataset]
    with parsing(file.path):
        for sequence in keywords[:-1]:
            items = [inner for item in items for inner in item.get(sequence) or []]
        return {str(value) for item in items if (value := item.get(keywords[-1])) not in (None, "")}


def frames_of_reference(structure_set: DicomFile) -> set[str]:
    """The frames that the ROIs name, or failing that, those that the file names."""
    return cited(structure_set, "StructureSetROISequence", "ReferencedFrameOfReferenceUID") or (
        cited(structure_set, "FrameOfReferenceUID") | cited(structure_set, _SERIES[0], "FrameOfReferenceUID")
    )


def cited_series(drawing: DicomFile) -> set[str]:
    """By a structure set or a segmentation."""
    return cited(drawing, *_SERIES, "SeriesInstanceUID") or cited(
        drawing, "ReferencedSeriesSequence", "SeriesInstanceUID"
    )


def cited_images(structure_set: DicomFile) -> set[str]:
    return cited(structure_set, *_SERIES, "ContourImageSequence", "ReferencedSOPInstanceUID")


def cited_structure_sets(file: DicomFile | None) -> set[str]:
    return cited(file, "ReferencedStructureSetSequence", "ReferencedSOPInstanceUID")


def cited_plans(dose: DicomFile) -> set[str]:
    return cited(dose, "ReferencedRTPlanSequence", "ReferencedSOPInstanceUID")


def cited_plan(dose: DicomFile) -> str:
    """Empty for a sum of plans, which must not pass for the dose of any one of them."""
    plans = cited_plans(dose)
    is_sum = len(plans) > 1 or text_of(dose, "DoseSummationType").upper() == "MULTI_PLAN"
    return "" if is_sum else next(iter(plans), "")


def cited_in_groups(dose: DicomFile, *keywords: str) -> set[int]:
    """The numbers of fraction groups, or of their beams or application setups."""
    with parsing(dose.path):
        return {
            *map(int, cited(dose, "ReferencedRTPlanSequence", "ReferencedFractionGroupSequence", *keywords))
        }
