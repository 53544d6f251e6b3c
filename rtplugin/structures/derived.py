"""From the names and recipes in a protocol to structures."""

from collections.abc import Sequence
from dataclasses import replace

from rtplugin.protocol import Protocol
from rtplugin.protocol.messages import encoding_note
from rtplugin.protocol.names import match_name, suggest
from rtplugin.protocol.references import building_order
from rtplugin.protocol.requests import Recipe
from rtplugin.structures.body import found_body
from rtplugin.structures.shapes import difference, intersection, margin, union
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Shape
from rtplugin_converters.part import role_of


def find_structure(name: str, case: Case, protocol: Protocol) -> Structure | None:
    """By that name or any of its aliases. None if it is missing or unusable, and the protocol allows that."""
    request, by_name = (
        protocol.request_for(name),
        {structure.name: structure for structure in case.structures},
    )
    names = request.names if request.aliases else (name,)
    found = [by_name[match] for each in names if (match := match_name(each, by_name))]
    if len(found) > 1:  # a clinic's template leaves structures that nobody contoured
        found = [structure for structure in found if structure.shape.volume_cc > 0] or found[:1]
    if len(found) > 1:
        raise InputError(
            f'{protocol.source}: "{request.name}" is ambiguous, as the input has both "{found[0].name}" and '
            f'"{found[1].name}". Keep only one of them among its name and `aliases`.'
        )
    causes = {roi.name: roi.cause for roi in case.unusable}
    unusable = next(filter(None, (match_name(each, causes) for each in names)), None)
    if unusable and not request.optional and not any(structure.shape.volume_cc for structure in found):
        raise InputError(
            f'{protocol.source}: the structure "{unusable}" cannot be used, as it {causes[unusable]}. '
            "Export it again, or set optional = true under its name."
        )
    if found or request.optional:
        return found[0] if found else None
    sought = " or ".join(f'"{each}"' for each in names)
    remedy = suggest(name, by_name) + ("" if sought.isascii() else encoding_note(protocol.encoding))
    raise InputError(f"{protocol.source}: the input has no structure {sought}. {remedy}")


class Derived(Structure):
    """No RTSTRUCT holds it, so no DICOM object may cite its number."""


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
    return replace(case, structures=tuple(structures))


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
