"""From a case and a protocol, or the problem stored in the case, to a method's task."""

from dataclasses import replace

from converters.case import Case, Influence, Scattered, Structure
from converters.errors import InputError
from converters.part import named_inputs
from converters.sampling.rows import sample_rows
from rtplugin.beams.room import set_up
from rtplugin.derived import with_derived
from rtplugin.methods.start import least_squares_start
from rtplugin.methods.stored import stored_wishes
from rtplugin.methods.task import Task
from rtplugin.methods.wishes import Wish, fluence_wishes, region_wishes
from rtplugin.model import PlanningModel
from rtplugin.protocol.model import BeamSetup, Protocol
from rtplugin.protocol.suitability import BY_GOALS
from rtplugin.regions import Region, find_regions
from rtplugin.uncertainty import uncertainty_set
from solver.settings import Settings
from solver.solve import Watcher

GENERIC_BEAM = "The dose is that of a generic research beam, not of a commissioned machine."


class Preparation:
    """What the tasks on one case share. It is made anew only when a protocol's beams or recipes change."""

    def __init__(self, case: Case) -> None:
        require_structures(case)
        self._case = case
        self._lit: tuple[object, Case, PlanningModel, list[str]] | None = None
        self._outlined: tuple[object, tuple[Structure, ...]] | None = None
        self._stored: list[Wish] = []

    def task(self, protocol: Protocol | None, settings: Settings, progress: Watcher | None = None) -> Task:
        case, model, warnings = self._irradiated(protocol, settings.threads)
        influence, inputs, stored = model.influence, named_inputs(case), None if protocol else case.problem
        if protocol is None and stored is None:
            raise InputError(
                f"No protocol was given, and no problem is stored in {inputs}. Name a protocol with -p. "
                "`rtplugin inspect PATH... --protocol > protocol.toml` writes one to start from."
            )
        protocol = protocol or Protocol(f"the problem stored in {inputs}", "", "weighted", ())
        fractions = fractions_of(case, influence, protocol, warnings)
        repeats, columns = influence.repeats(fractions), influence.factors.shape[1]
        regions = regions_of(self._with_derived(protocol), model, protocol, warnings)
        if stored and not self._stored:
            self._stored = stored_wishes(case, model, stored, inputs)
        wishes = [
            *(self._stored if stored else ()),
            *(w for region in regions for w in region_wishes(region)),
        ]
        wishes += fluence_wishes(protocol, case.beams, columns, repeats)
        for structure in case.structures:  # the evaluation needs them all, and they are remembered
            sample_rows(structure, influence)
        for region in regions:
            if region.request.dose or (region.request.goals and protocol.method in BY_GOALS):
                _ = region.rows  # the clock starts with the model in memory

        wanted = protocol.uncertainty
        uncertainty = uncertainty_set(protocol, wanted, influence) if wanted else None
        if uncertainty:
            case = replace(case, sources=(*case.sources, *uncertainty.sources))
        if influence.scenarios and not stored and not (wanted and wanted.scenarios):
            warnings.append(
                "Only the nominal scenario is planned. `[uncertainty]` under `slpm` can use the others."
            )
        task = Task(case, protocol, model, regions, wishes, fractions, repeats, settings, progress, warnings)
        task.uncertainty = uncertainty
        if protocol.start == "least_squares":
            task.start = least_squares_start(regions, case.beams, columns)
        return task

    def _irradiated(self, protocol: Protocol | None, threads: int) -> tuple[Case, PlanningModel, list[str]]:
        case, warnings = self._case, list[str]()
        setup = protocol.beams if protocol and not case.influence else None
        key = protocol and setup and (setup, _anatomy(protocol), [r.is_target for r in protocol.structures])
        if self._lit is None or self._lit[0] != key:
            self._lit = None  # two matrices may not fit
            if protocol and setup:
                case = _with_beams(case, protocol, setup, threads, warnings)
            influence = _influence(case, named_inputs(case))
            self._lit = (
                key,
                case,
                PlanningModel(influence, threads),
                [GENERIC_BEAM] * influence.generic + warnings,
            )
        _, case, model, warnings = self._lit
        return (
            case,
            model,
            warnings + (unused_beams(case, protocol) if protocol and self._case.influence else []),
        )

    def _with_derived(self, protocol: Protocol) -> Case:
        """Only regions hold derived structures: the plan's case stays the patient of its RTSTRUCT."""
        if self._outlined is None or self._outlined[0] != _anatomy(protocol):
            self._outlined = _anatomy(protocol), with_derived(self._case, protocol).structures
        return replace(self._case, structures=self._outlined[1])


def _anatomy(protocol: Protocol) -> list[object]:
    return [(r.names, r.exclude, r.recipe, r.optional) for r in protocol.structures]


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
    outlined: Case, model: PlanningModel, protocol: Protocol, warnings: list[str]
) -> tuple[Region, ...]:
    derived = [request.name for request in protocol.structures if request.recipe]
    if derived and isinstance(model.influence.layout, Scattered):
        raise InputError(
            f"{protocol.source}: the matrix has dose only at sampled points of the input's own structures, "
            f'so none for the derived "{derived[0]}". Remove it; `exclude` can still cut a structure.'
        )
    return find_regions(outlined, model, protocol, warnings)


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
