"""From a name in a protocol to the case's structure."""

from collections.abc import Sequence

from rtplugin.protocol import Protocol
from rtplugin.protocol.messages import encoding_note
from rtplugin.protocol.names import match_name, name_key, suggest
from rtplugin.protocol.organs import Organ, may_be_meant, organ_of
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError


class Derived(Structure):
    """No RTSTRUCT holds it, so no DICOM object may cite its number."""


def find_structure(name: str, case: Case, protocol: Protocol) -> Structure | None:
    """By that name, an alias, or another name of its organ. None if it is missing, and may be."""
    request, by_name = protocol.request_for(name), {each.name: each for each in case.structures}
    found = [by_name[match] for match in _matches(name, case, protocol) if match in by_name]
    filled = [structure for structure in found if structure.shape.volume_cc > 0]
    if len(filled) > 1:  # empty ones do not count: a clinic's template leaves some that nobody contoured
        raise InputError(
            f'{protocol.source}: "{request.name}" is ambiguous, as the input has both "{filled[0].name}" and '
            f'"{filled[1].name}". Keep only one of them among its name and `aliases`.'
        )
    if filled:
        return filled[0]
    if request.optional:
        _require_no_likely_one(name, case, protocol)
        return next(iter(found), None)
    if unusable := next((roi for roi in case.unusable if roi.name in _matches(name, case, protocol)), None):
        raise InputError(
            f'{protocol.source}: the structure "{unusable.name}" cannot be used, as it {unusable.cause}. '
            "Export it again, or set optional = true under its name."
        )
    if found:
        return found[0]
    sought = " or ".join(f'"{each}"' for each in _names(name, protocol))
    likely = [each for each in by_name if may_be_meant(name, each)]
    remedy = f'Did you mean "{likely[0]}"?' if len(likely) == 1 else suggest(name, by_name)
    remedy += "" if sought.isascii() else encoding_note(protocol.encoding)
    raise InputError(f"{protocol.source}: the input has no structure {sought}. {remedy}")


def _names(name: str, protocol: Protocol) -> Sequence[str]:
    names = protocol.request_for(name).names
    return names if match_name(name, names) else (name, *names)


def _matches(name: str, case: Case, protocol: Protocol) -> list[str]:
    """The input's names for it, with those of empty and unusable structures. What was typed comes first."""
    request, names = protocol.request_for(name), _names(name, protocol)
    every = [each.name for each in case.structures] + [each.name for each in case.unusable]
    filled = {each.name for each in case.structures if each.shape.volume_cc > 0}
    is_defined = bool(match_name(name, request.names))
    if not is_defined and (own := match_name(name, filled)):
        return [own]
    typed = list(dict.fromkeys(filter(None, (match_name(each, every) for each in names))))
    if request.recipe or filled.intersection(typed):
        return typed
    # Where two of the protocol's structures are one organ, only the first of them gets it.
    organs = {
        organ for organ in map(organ_of, names) if organ and protocol.owner_of(organ) in (None, request)
    }
    taken = {name_key(each) for other in protocol.structures for each in other.names}
    outlines = [each.name for each in case.structures if each.interpreted_type == "EXTERNAL"]
    return typed + [
        each
        for each in every
        if name_key(each) not in taken
        and each not in typed
        and (Organ("Body") if each in outlines else organ_of(each)) in organs
    ]


def _require_no_likely_one(name: str, case: Case, protocol: Protocol) -> None:
    """An optional structure must not go unchecked only because the clinic spells it another way."""
    request = protocol.request_for(name)
    if request.recipe:
        return
    likely = [
        structure.name
        for structure in case.structures
        if structure.shape.volume_cc > 0 and any(may_be_meant(each, structure.name) for each in request.names)
    ]
    for other in protocol.structures if likely else ():
        for mention in (other.name, *other.exclude, *(other.recipe.sources if other.recipe else ())):
            likely = [each for each in likely if each not in _matches(mention, case, protocol)]
    if likely:
        raise InputError(
            f'{protocol.source}: the optional structure "{request.name}" is missing or empty, and the '
            f'input\'s "{likely[0]}" is not used. If that is the one, add it to the `aliases`, or to a '
            "`union` if it is a part. If not, list it as an optional structure with no goals."
        )
