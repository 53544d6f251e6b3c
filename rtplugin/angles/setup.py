"""Which beams a case and a protocol leave to choose from, and where a search starts."""

import numpy as np

from converters.case import Case
from converters.errors import InputError
from converters.part import named_inputs
from rtplugin.angles.candidates import Candidates, Choice, ComputedBeams, GivenBeams
from rtplugin.beams.room import set_up
from rtplugin.derived import with_derived
from rtplugin.methods.setup import regions_of, require_structures, unused_beams
from rtplugin.model import PlanningModel
from rtplugin.protocol.model import BeamSetup, Protocol
from rtplugin.uncertainty import uncertainty_set

MOST_COMPUTED = 72


def candidates_for(
    case: Case, protocol: Protocol, beams: int, warnings: list[str]
) -> tuple[Candidates, list[Choice]]:
    """With the equispaced set, and then the protocol's own if it has that many beams."""
    require_structures(case)
    if protocol.uncertainty and protocol.uncertainty.matrix:
        raise InputError(
            f"{protocol.source}: the `matrix` under [uncertainty] is for one set of beams, so it cannot "
            "serve a search. Remove it."
        )
    starts = [np.arange(beams) * 360 / max(beams, 1)]
    candidates: Candidates
    if case.influence:
        if not 1 <= beams < len(case.beams):
            raise InputError(
                f"The matrix in {named_inputs(case)} has {len(case.beams)} beams, so there is no choice of "
                f"{beams}. Ask for fewer, or leave the matrix out to search over all angles."
            )
        warnings += unused_beams(case, protocol)
        regions = regions_of(with_derived(case, protocol), PlanningModel(case.influence), protocol, [])
        candidates = GivenBeams(case, case.influence, regions)
    else:
        setup = protocol.beams or BeamSetup()
        if not 1 <= beams <= MOST_COMPUTED:
            raise InputError(f"A search places 1 to {MOST_COMPUTED} beams, not {beams}.")
        if len(set(setup.couch_deg)) > 1:
            raise InputError(f"{protocol.source}: a search turns only the gantry. Give one `couch` angle.")
        if len(setup.gantry_deg) == beams:
            starts.append(np.array(setup.gantry_deg))
        elif setup.gantry_deg:
            warnings.append(f"The protocol's `gantry` is not used: its number of angles is not {beams}.")
        room = set_up(case, protocol, setup)
        candidates = ComputedBeams(room.case, room.unlit, room.regions, room, setup.couch_deg[0])
    if protocol.uncertainty:  # trials leave scenarios out, so only the closing solves would miss them
        uncertainty_set(protocol, protocol.uncertainty, candidates.influence)
    return candidates, [candidates.nearest(start) for start in starts]
