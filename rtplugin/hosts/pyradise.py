"""A pyradise `Subject` as a `Case`, and a filter that plans it."""

from rtplugin.hosts import require_host

require_host("pyradise")

from collections import Counter
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pyradise.data import IntensityImage, Subject
from pyradise.process import Filter, FilterParams

from rtplugin.evaluation.dvh import cumulative_percent, dose_levels_gy
from rtplugin.hosts.planning import plan_or_raise
from rtplugin.protocol import ProtocolLike, as_protocol
from rtplugin_converters.arrays import is_tilted, mask_of, tilt_notes, volume_of
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import UNSCANNED_HU, Volume
from rtplugin_converters.merge import merge
from rtplugin_converters.part import Part, listed, role_of, with_unique_names
from rtplugin_converters.read import read_case

__all__ = ["PlanFilter", "PlanFilterParams", "to_case"]

INFLUENCE, DVH, PLAN = "influence", "dvh", "plan"  # keys of the subject's data
DOSE = "RTDOSE"


def to_case(subject: Subject) -> Case:
    """The subject's CT and segmentations, with the matrix that its data holds as "influence", if any."""
    warnings: list[str] = []
    images = [*_images(subject, "CT"), *subject.segmentation_images]
    if any(is_tilted(one.get_image_data(as_sitk=True)) for one in images):
        warnings += tilt_notes(["the subject"])
    structures = with_unique_names(_structures(subject), warnings)
    anatomy = Case(structures, ct=_ct(subject, warnings), warnings=tuple(warnings))
    parts = [Part("the subject", anatomy, original="subject's")]
    if (given := subject.get_data_by_key(INFLUENCE)) is None:
        return merge(parts)
    if not isinstance(given, Case | str | PathLike):
        raise InputError(f'The subject\'s "{INFLUENCE}" is a {type(given).__name__}. Give a path or a Case.')
    matrix = given if isinstance(given, Case) else read_case([Path(given)])
    label = listed([source.name for source in matrix.sources]) or f'the subject\'s "{INFLUENCE}"'
    return replace(merge([*parts, Part(label, matrix)]), sources=matrix.sources)


@dataclass
class PlanFilterParams(FilterParams):
    protocol: ProtocolLike
    tolerance: float = 1e-6
    time_limit: float | None = None
    threads: int | None = None


class PlanFilter(Filter):
    """Adds the dose as an image of modality RTDOSE, and "dvh" and "plan" to the subject's data."""

    def execute(self, subject: Subject, params: PlanFilterParams | None) -> Subject:
        if params is None:
            raise InputError(
                "PlanFilter has no protocol. Add it to the pipeline with PlanFilterParams(path)."
            )
        if _images(subject, DOSE) or {DVH, PLAN} & subject.get_data().keys():
            raise InputError(f'The subject already has an {DOSE} image, a "{DVH}" or a "{PLAN}". Remove it.')
        protocol, case = as_protocol(params.protocol), to_case(subject)
        if not (case.influence or protocol.beams):
            raise InputError(
                f'The subject has no dose-influence matrix. Use subject.add_data_by_key("{INFLUENCE}", '
                "path), or put [beams] in the protocol to compute one."
            )
        if not (case.influence or case.ct):
            raise InputError("[beams] needs a CT. Give the subject an image of modality CT.")
        plan = plan_or_raise(
            case, protocol, tolerance=params.tolerance, time_limit=params.time_limit, threads=params.threads
        )
        assert plan.assessment is not None
        dose = sitk.Cast(plan.dose, sitk.sitkFloat32)
        image = IntensityImage(dose, DOSE)
        self._register_tracked_data(image, dose, dose, params)
        subject.add_image(image)
        levels_gy = dose_levels_gy(plan.assessment)
        curves = {s.label: cumulative_percent(s.distribution, levels_gy) for s in plan.assessment.structures}
        subject.add_data({DVH: {"dose_gy": levels_gy, "volume_percent": curves}, PLAN: plan})
        return subject

    def execute_inverse(
        self, subject: Subject, transform_info: object, target_image: object = None
    ) -> Subject:
        return subject

    @staticmethod
    def is_invertible() -> bool:
        return False


def _structures(subject: Subject) -> list[Structure]:
    drawings = Counter(image.get_organ(as_str=True) for image in subject.segmentation_images)
    structures = []
    for number, image in enumerate(subject.segmentation_images, 1):
        organ, labels = image.get_organ(as_str=True), image.get_image_data(as_sitk=True)
        name = f"{organ} ({image.get_annotator(as_str=True)})" if drawings[organ] > 1 else organ
        values = sitk.GetArrayViewFromImage(labels)
        if len(np.unique(values[values != 0])) > 1:
            raise InputError(f"The segmentation '{name}' holds several labels. Give one image per structure.")
        structures.append(Structure(name.strip(), number, mask_of(labels, name), role_of(organ, None)))
    return structures


def _ct(subject: Subject, warnings: list[str]) -> Volume | None:
    images = _images(subject, "CT")
    if len(images) > 1:
        raise InputError(f"The subject has {len(images)} images of modality CT. Keep one.")
    if images:
        return volume_of(images[0].get_image_data(as_sitk=True), "The subject's CT", UNSCANNED_HU)
    if subject.intensity_images:
        warnings.append("None of the subject's images has the modality CT, so none is used.")
    return None


def _images(subject: Subject, modality: str) -> list[IntensityImage]:
    return [
        image for image in subject.intensity_images if image.get_modality(as_str=True).upper() == modality
    ]
