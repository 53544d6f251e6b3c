"""The parts of a patient that a protocol speaks of, each with its own points."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rtplugin.metrics.dose import DoseRows
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.statistics import Mean
from rtplugin.model.matrix import PlanningModel
from rtplugin.protocol import Protocol
from rtplugin.protocol.names import suggest
from rtplugin.protocol.prescriptions import Prescribed, prescribed
from rtplugin.protocol.requests import Criterion, StructureRequest
from rtplugin.structures.matching import find_structure
from rtplugin_converters.case import Case, Scattered, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import voxel_edges_mm
from rtplugin_converters.sampling import Samples
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_converters.sampling.scattered import rows_of_others_inside

LEAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Region:
    """A structure without the parts that the protocol excludes."""

    label: str
    structure: Structure
    request: StructureRequest  # as a method is given it
    samples: Samples
    model: PlanningModel
    excluded: Sequence[Structure] = ()
    checked: StructureRequest | None = None  # as it was typed
    prescribed: Prescribed = field(default_factory=Prescribed)  # to a target

    @property
    def rows(self) -> DoseRows:
        """Built on first use: a region that is only reported needs none."""
        return self.model.rows(self.samples)

    @cached_property
    def foreign_rows(self) -> DoseRows | None:
        """Where each structure has its own sampled points: those of other structures that lie in this one."""
        layout = self.model.influence.layout
        if not isinstance(layout, Scattered):
            return None
        rows = rows_of_others_inside(self.structure, layout, self.excluded)
        return self.model.rows(self.model.voxels(rows)) if len(rows) else None

    @property
    def volume_cc(self) -> float:
        return float(self.samples.volumes_cc.sum())

    @property
    def voxel_cc(self) -> float:
        if self.model.influence.layout:
            return float(self.samples.volumes_cc.mean())
        steps_mm = [np.diff(voxel_edges_mm(axis)).mean() for axis in self.model.influence.grid.axes_xyz]
        return float(np.prod(steps_mm)) / 1000

    @property
    def asked_gy(self) -> float:
        return self.request.asked_gy

    @property
    def course_share(self) -> float:
        """Of what is asked for, the most that a background leaves to the new course."""
        least_gy = np.min(self.model.others.at(self.samples).background_gy)
        return max(1 - float(least_gy) / (self.asked_gy or np.inf), LEAST_SHARE)

    @property
    def is_target(self) -> bool:
        return self.request.is_target


def find_regions(
    case: Case, model: PlanningModel, protocol: Protocol, warnings: list[str]
) -> tuple[Region, ...]:
    """`case` holds the protocol's derived structures: see `with_derived`."""

    def find(name: str) -> Structure | None:
        return find_structure(name, case, protocol)

    try:
        requests = [each.in_fractions(protocol.fractions or case.fractions) for each in protocol.structures]
    except ValueError as error:
        raise InputError(f"{protocol.source}: {error}.") from None
    wanted = [(each, find(each.name), [*filter(None, map(find, each.exclude))]) for each in requests]
    warnings += protocol.warnings
    regions = []
    for request, structure, excluded in wanted:
        if structure and (region := region_of(structure, excluded, request.physical, model)):
            own = prescribed(request, region.volume_cc, requests, protocol.prescription_gy)
            regions.append(
                replace(region, request=_after_background(region), checked=request, prescribed=own)
            )
        elif request.optional:
            warnings.append(f'The optional structure "{request.name}" is missing or empty, and is left out.')
        elif structure and not structure.shape.volume_cc:
            raise InputError(
                f'{protocol.source}: the structure "{request.name}" is empty, or has only points, lines or '
                "contours that cancel. Contour it, or plan without it."
            )
        else:
            raise empty(protocol.source, request.name)
    if protocol.structures and not regions:
        choice = suggest("", [structure.name for structure in case.structures])
        raise InputError(f"{protocol.source}: the input has none of its structures. {choice}")
    return tuple(regions)


def _after_background(region: Region) -> StructureRequest:
    """A mean in EQD2 or BED is the sum of the courses' means, so the new course gets what is left."""

    def left(criterion: Criterion) -> Criterion:
        metric = criterion.typed and criterion.typed.metric
        if not (criterion.typed and isinstance(metric, Equivalent) and isinstance(metric.of, Mean)):
            return criterion
        earlier_gy = metric.of_background(region.model.others.at(region.samples))
        used_gy, enough_gy = (
            float(np.average(earlier_gy, weights=region.samples.volumes_cc)),
            criterion.typed.sufficient,
        )
        sufficient = enough_gy and metric.physical_gy(enough_gy - used_gy)
        return replace(
            criterion, bound=metric.physical_gy(criterion.typed.bound - used_gy), sufficient=sufficient
        )

    request = region.request
    if not region.model.others.has_background:
        return request
    return replace(request, goals=tuple(map(left, request.goals)), limits=tuple(map(left, request.limits)))


def region_of(
    structure: Structure, excluded: Sequence[Structure], request: StructureRequest, model: PlanningModel
) -> Region | None:
    """None if it is empty."""
    label = structure.name + (" minus " + ", ".join(other.name for other in excluded) if excluded else "")
    samples = sample_rows(structure, model.influence, excluded)
    return Region(label, structure, request, samples, model, excluded) if len(samples.volumes_cc) else None


def empty(source: str, name: str) -> InputError:
    return InputError(
        f'{source}: the structure "{name}" is empty once its exclusions are made, or the matrix has no rows '
        "for it. Contour it, or plan without it."
    )
