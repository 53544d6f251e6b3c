"""From a case and a protocol, or the problem stored in the case, to a method's task."""

from collections.abc import Callable
from dataclasses import replace

from converters.case import Case, Influence, Scattered
from converters.errors import InputError
from converters.part import named_inputs
from rtplugin.beams.room import set_up
from rtplugin.derived import with_derived
from rtplugin.methods.start import least_squares_start
from rtplugin.methods.stored import stored_wishes
from rtplugin.methods.task import Task
from rtplugin.methods.wishes import fluence_wishes, region_wishes
from rtplugin.protocol.model import BeamSetup, Protocol
from rtplugin.protocol.suitability import BY_GOALS
from rtplugin.regions import Region, find_regions
from rtplugin.uncertainty import uncertainty_set
from solver.outcome import Progress
from solver.settings import Settings

GENERIC_BEAM = "The dose is that of a generic research beam, not of a commissioned machine."


def prepare(
    case: Case,
    protocol: Protocol | None,
    settings: Settings,
    progress: Callable[[Progress], None] | None = None,
) -> Task:
    inputs = named_inputs(case)
    warnings = list[str]()
    require_structures(case)
    if protocol and case.influence:
        warnings += unused_beams(case, protocol)
    elif protocol and protocol.beams:
        case = _with_beams(case, protocol, protocol.beams, settings.threads, warnings)
    influence = _influence(case, inputs)
    if influence.generic:
        warnings.insert(0, GENERIC_BEAM)
    columns = influence.factors.shape[1]
    stored = None if protocol else case.problem
    if protocol is None and stored is None:
        raise InputError(
            f"No protocol was given, and no problem is stored in {inputs}. Name a protocol with -p. "
            "`rtplugin inspect PATH... --protocol > protocol.toml` writes one to start from."
        )
    protocol = protocol or Protocol(f"the problem stored in {inputs}", "", "weighted", ())
    fractions = fractions_of(case, influence, protocol, warnings)
    repeats = influence.repeats(fractions)
    regions = regions_of(case, influence, protocol, warnings)
    wishes = stored_wishes(case, influence, stored, inputs) if stored else []
    wishes += [wish for region in regions for wish in region_wishes(region)]
    wishes += fluence_wishes(protocol, case.beams, columns, repeats)
    for region in regions:
        if region.request.dose or (region.request.goals and protocol.method in BY_GOALS):
            _ = region.rows  # the clock starts with the structure matrices in memory

    uncertainty = uncertainty_set(protocol, protocol.uncertainty, influence) if protocol.uncertainty else None
    if uncertainty:
        case = replace(case, sources=(*case.sources, *uncertainty.sources))
    if influence.scenarios and not stored and not (protocol.uncertainty and protocol.uncertainty.scenarios):
        warnings.append(
            "Only the nominal scenario is planned. `[uncertainty]` under `slpm` can use the others."
        )
    task = Task(
        case,
        protocol,
        influence,
        regions,
        wishes,
        fractions,
        repeats,
        settings,
        progress,
        warnings,
        uncertainty,
    )
    if protocol.start == "least_squares":
        task.start = least_squares_start(regions, case.beams, columns)
    return task


def require_structures(case: Case) -> None:
    if not case.structures:
        inputs = named_inputs(case)
        raise InputError(f"There are no structures in {inputs}. Add the DICOM folder with the RTSTRUCT.")


def unused_beams(case: Case, protocol: Protocol) -> list[str]:
    cause = f"[beams] is not used: there is a dose-influence matrix in {named_inputs(case)}."
    return [cause] if protocol.beams else []


def _with_beams(case: Case, protocol: Protocol, setup: BeamSetup, threads: int, warnings: list[str]) -> Case:
    if not setup.gantry_deg:
        raise InputError(
            f"{protocol.source}: [beams] has no angles. Add, say, gantry = [0, 72, 144, 216, 288], or let "
            "`rtplugin angles` find them."
        )
    room = set_up(case, protocol, setup)
    warnings += room.warnings(setup.angles_deg)
    return room.irradiated(setup.angles_deg, threads)


def _influence(case: Case, inputs: str) -> Influence:
    if case.influence is None:
        raise InputError(
            f"There is no dose-influence matrix in {inputs}. Add the file that holds it, or put [beams] in "
            "a protocol to compute one."
        )
    return case.influence


def regions_of(
    case: Case, influence: Influence, protocol: Protocol, warnings: list[str]
) -> tuple[Region, ...]:
    """Only these hold derived structures: the plan's case stays the patient that its RTSTRUCT describes."""
    derived = [request.name for request in protocol.structures if request.recipe]
    if derived and isinstance(influence.layout, Scattered):
        raise InputError(
            f"{protocol.source}: the matrix has dose only at sampled points of the input's own structures, "
            f'so none for the derived "{derived[0]}". Remove it; `exclude` can still cut a structure.'
        )
    return find_regions(with_derived(case, protocol), influence, protocol, warnings)


def fractions_of(case: Case, influence: Influence, protocol: Protocol, warnings: list[str]) -> int | None:
    fractions = protocol.fractions or case.fractions
    if fractions is None and influence.per_fraction:
        raise InputError(
            f"{protocol.source}: the matrix is dose per fraction, and the input does not say how many "
            "fractions there are. Put a line such as `fractions = 25` at the top of a protocol."
        )
    if case.fractions and fractions != case.fractions:
        warnings.append(f"The protocol's {fractions} fractions are used, not the input's {case.fractions}.")
    return fractions
