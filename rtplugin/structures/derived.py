"""From the recipes in a protocol to structures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtplugin.protocol import Protocol
from rtplugin.protocol.names import match_name
from rtplugin.protocol.references import building_order
from rtplugin.protocol.requests import Recipe
from rtplugin.structures.body import found_body
from rtplugin.structures.matching import Derived, find_structure
from rtplugin.structures.shapes import bounds_mm, cropped, difference, intersection, margin, union
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats, Shape, voxel_edges_mm
from rtplugin_converters.part import role_of


def bodies(structures: Sequence[Structure], protocol: Protocol) -> list[Structure]:
    """Those that the input marks as the body, or the protocol calls it."""
    return [
        each
        for each in structures
        if "body" in (each.role, role_of(protocol.request_for(each.name).name, None))
        and each.interpreted_type != "BOLUS"
        and each.shape.volume_cc > 0
    ]


def with_derived(case: Case, protocol: Protocol) -> Case:
    """The case with the protocol's derived structures after its own, in place of any derived before.

    If none is the body, that is found in the CT. An optional one that would be empty is left out.
    """
    structures = [structure for structure in case.structures if not isinstance(structure, Derived)]
    if case.ct and not bodies(structures, protocol) and (outline := found_body(case.ct)).volume_cc > 0:
        taken = [each.name for each in structures] + [r.name for r in protocol.structures if r.recipe]
        name = "Body in CT" if match_name("Body", taken) else "Body"
        structures.append(Derived(name, 1 + max((s.number for s in structures), default=0), outline, "body"))
    for request, recipe in building_order(protocol.structures):
        if twin := match_name(request.name, [structure.name for structure in structures]):
            if recipe.prefer_input:
                continue
            raise InputError(
                f'{protocol.source}: the input already has a structure "{twin}". Give the derived one '
                f"another name, or remove its `{recipe.operation}` to use the input's."
            )
        shape = _built(recipe, replace(case, structures=tuple(structures)), protocol)
        if shape and shape.volume_cc > 0:
            number = 1 + max(structure.number for structure in structures)
            structures.append(Derived(request.name, number, shape))
        elif not request.optional:
            raise InputError(
                f'{protocol.source}: the derived structure "{request.name}" is empty for this patient. '
                f"Change its `{recipe.operation}`, or set optional = true."
            )
    # A margin round an organ that runs to the end of the scan would reach where no dose can be known.
    aids = [s for s in structures if isinstance(s, Derived) and not protocol.request_for(s.name).is_target]
    if aids and (box_mm := _patient_box_mm(case)) is not None:
        structures = [replace(s, shape=cropped(s.shape, box_mm)) if s in aids else s for s in structures]
    return replace(case, structures=tuple(structures))


def _patient_box_mm(case: Case) -> Floats | None:
    """Round all that the input holds. None if neither a CT nor a body tells where the patient ends."""
    solids = [each for each in case.structures if each.shape.volume_cc and not isinstance(each, Derived)]
    if not (case.ct or any(each.role == "body" for each in solids)):
        return None
    given = None if case.influence and case.influence.generic else case.influence
    grids = [each.grid for each in (case.ct, case.dose, given) if each]
    corners = [np.transpose([voxel_edges_mm(axis)[[0, -1]] for axis in grid.axes_xyz]) for grid in grids]
    corners_mm = np.vstack([*corners, *(bounds_mm(each.shape) for each in solids)])
    return np.array([corners_mm.min(axis=0), corners_mm.max(axis=0)])


def _built(recipe: Recipe, case: Case, protocol: Protocol) -> Shape | None:
    parts = [_shape_of(name, case, protocol) for name in recipe.parts]
    present = [part for part in parts if part]
    if recipe.operation == "union":
        return union(present) if present else None
    if (first := parts[0]) is None:
        return None
    if recipe.operation == "difference":
        return difference(first, present[1:])
    shape = margin(first, recipe.to_mm)
    if recipe.operation == "ring":
        shape = difference(shape, [margin(first, recipe.from_mm)])
    if recipe.within is None:
        return shape
    bounds = _shape_of(recipe.within, case, protocol)
    return intersection(shape, bounds) if bounds else None


def _shape_of(name: str, case: Case, protocol: Protocol) -> Shape | None:
    """None for an optional structure that is missing or empty."""
    structure = find_structure(name, case, protocol)
    if structure and structure.shape.volume_cc > 0:
        return structure.shape
    if protocol.request_for(name).optional:
        return None
    raise InputError(
        f'{protocol.source}: the structure "{name}" is empty, so nothing can be derived from it. Contour it, '
        "or set optional = true under its name."
    )
