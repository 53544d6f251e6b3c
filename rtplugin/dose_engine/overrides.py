"""Which structures have a density in place of the CT's."""

import re
from collections.abc import Sequence
from functools import reduce

import numpy as np

from rtplugin.protocol import Protocol
from rtplugin.structures.derived import bodies
from rtplugin.structures.matching import find_structure
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Contours
from rtplugin_converters.sampling.slabs import as_contours, difference

DEVICES = ("BOLUS", "SUPPORT", "FIXATION")
DEVICE_NAME = re.compile(r"bolus|couch|table", re.IGNORECASE)
OVERRIDE_NAME = re.compile(r"overr|art[ei]fact|dens", re.IGNORECASE)
LUNG_NAME = re.compile(r"lung|long|poumon|pulm|polmon", re.IGNORECASE)
WATER_WITHIN, LUNG_DENSITIES = 0.06, (0.15, 0.5)
MOSTLY = 0.8  # of a volume


def overrides(case: Case, protocol: Protocol, has_ct: bool, notes: list[str]) -> dict[Structure, float]:
    """From the smallest structure to the largest. Between equals, the protocol's comes first."""
    solids = [structure for structure in case.structures if structure.shape.volume_cc > 0]
    typed = {
        find_structure(request.name, case, protocol): request.density
        for request in protocol.structures
        if request.density is not None
    }
    unused = _defaults(solids, bodies(solids, protocol)) if has_ct else []
    densities, words = {}, []
    for each in sorted(solids, key=lambda each: (round(each.shape.volume_cc, 6), each not in typed)):
        choice = typed.get(each, "ct" if each in unused else "stated")
        density = None if choice == "ct" else _stated(each) if isinstance(choice, str) else choice
        if density is not None:
            densities[each] = density
            source = " (as the input states)" if each.density is not None else " (the input's mass density)"
            words.append(f'"{each.name}" {density:g}{source if choice == "stated" else ""}')
        elif typed.get(each) == "stated":
            raise InputError(
                f'{protocol.source}: the input states no density for "{each.name}". Give a number.'
            )
    if words:
        notes.append(f"The dose is computed with these densities, relative to water: {', '.join(words)}.")
    if names := [f'"{each.name}"' for each in unused if each not in typed]:
        notes.append(
            f"The CT is used in {', '.join(names)}: their stated densities are a planning system's defaults. "
            'To use one, put density = "stated" under its name.'
        )
    return densities


def is_bolus(structure: Structure) -> bool:
    is_untyped = structure.role == "other" and not structure.interpreted_type
    return structure.interpreted_type == "BOLUS" or (is_untyped and "bolus" in structure.name.casefold())


def _stated(structure: Structure) -> float | None:
    return structure.mass_density if structure.density is None else structure.density


def _defaults(solids: Sequence[Structure], outlines: Sequence[Structure]) -> list[Structure]:
    """XiO gives every structure the density of water or lung, whether or not that replaces the CT.

    Other systems state only true overrides, and seldom for the whole body.
    """
    tissues = [
        each for each in solids if not (each.interpreted_type in DEVICES or DEVICE_NAME.search(each.name))
    ]
    stating = [(each, density) for each in tissues if (density := _stated(each)) is not None]
    is_water = {each: np.isclose(density, 1, rtol=0, atol=WATER_WITHIN) for each, density in stating}
    if not (any(is_water.get(each) for each in outlines) or len(stating) == len(tissues) > 2):
        return []
    return [
        each
        for each, density in stating
        if is_water[each]
        or (LUNG_NAME.search(each.name) and LUNG_DENSITIES[0] <= density <= LUNG_DENSITIES[1])
        if not (OVERRIDE_NAME.search(each.name) or _lies_outside(each, outlines))
    ]


def _lies_outside(structure: Structure, outlines: Sequence[Structure]) -> bool:
    """As a bolus does, whatever its name."""
    slabs = as_contours(structure.shape).slabs
    some = Contours(slabs[:: len(slabs) // 4 + 1])
    rest = reduce(difference, (as_contours(each.shape) for each in outlines), some)
    return bool(outlines) and structure.role != "target" and rest.volume_cc > MOSTLY * some.volume_cc
