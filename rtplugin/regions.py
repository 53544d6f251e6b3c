"""The parts of a patient that a protocol speaks of, each with its own points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from converters.case import Case, Scattered, Structure
from converters.errors import InputError
from converters.geometry import voxel_edges_mm
from converters.sampling import Samples
from converters.sampling.rows import sample_rows
from converters.sampling.scattered import rows_of_others_inside
from rtplugin.derived import find_structure
from rtplugin.model import DoseRows, PlanningModel
from rtplugin.protocol.model import Protocol, StructureRequest
from rtplugin.protocol.names import suggest


@dataclass(frozen=True, eq=False)
class Region:
    """A structure without the parts that the protocol excludes."""

    label: str
    structure: Structure
    request: StructureRequest
    samples: Samples
    model: PlanningModel
    excluded: Sequence[Structure] = ()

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
    def voxel_cc(self) -> float:
        if self.model.influence.layout:
            return float(self.samples.volumes_cc.mean())
        steps_mm = [np.diff(voxel_edges_mm(axis)).mean() for axis in self.model.influence.grid.axes_xyz]
        return float(np.prod(steps_mm)) / 1000

    @property
    def asked_gy(self) -> float:
        return self.request.asked_gy

    @property
    def is_target(self) -> bool:
        return self.request.is_target


def find_regions(
    case: Case, model: PlanningModel, protocol: Protocol, warnings: list[str]
) -> tuple[Region, ...]:
    """`case` holds the protocol's derived structures: see `with_derived`."""

    def find(name: str) -> Structure | None:
        return find_structure(name, case.structures, protocol)

    wanted = [
        (request, find(request.name), [*filter(None, map(find, request.exclude))])
        for request in protocol.structures
    ]
    regions = []
    for request, structure, excluded in wanted:
        if structure and (region := region_of(structure, excluded, request, model)):
            regions.append(region)
        elif request.optional:
            warnings.append(f'The optional structure "{request.name}" is missing or empty, and is left out.')
        else:
            raise empty(protocol.source, request.name)
    if protocol.structures and not regions:
        choice = suggest("", [structure.name for structure in case.structures])
        raise InputError(f"{protocol.source}: the input has none of its structures. {choice}")
    return tuple(regions)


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
