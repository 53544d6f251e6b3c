"""From a case and a protocol, or the problem stored in the case, to a method's task."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtplugin.dose_engine.geometry import Geometry, set_up
from rtplugin.dose_engine.grid import BEAMLET_MM
from rtplugin.methods.goals.safeguards import dose_ceilings
from rtplugin.methods.log import Log
from rtplugin.methods.start import least_squares_start
from rtplugin.methods.task import Task
from rtplugin.model.criteria import (
    Constraint,
    Cost,
    Criteria,
    fluence_criteria,
    region_criteria,
)
from rtplugin.model.matrix import PlanningModel
from rtplugin.model.regions import Region, find_regions
from rtplugin.model.stored import (
    assumptions,
    split_goals,
    start_regions,
    stored_criteria,
    with_goals_as_limits,
)
from rtplugin.model.uncertainty import UncertaintySet, set_up_errors_mm, uncertainty_set
from rtplugin.planning.other_doses import with_other_doses
from rtplugin.protocol import Protocol
from rtplugin.protocol.names import find_name
from rtplugin.protocol.requests import BeamSetup
from rtplugin.structures.derived import with_derived
from rtplugin_converters.case import Case, Influence, Scattered, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.factored import Factored
from rtplugin_converters.geometry import Floats
from rtplugin_converters.part import named_inputs
from rtplugin_converters.resources import available_threads
from rtplugin_converters.sampling.rows import sample_rows
from rtplugin_converters.stored import StoredProblem
from rtplugin_solver.settings import Settings
from rtplugin_solver.solve import ProgressCallback

DOSE_NOT_USED = "The dose in the input is not used. To plan on top of it, name it as the `background`."
GENERIC_BEAM = "The dose is that of a generic research beam, not of a commissioned machine."


class StructureMatrix(NamedTuple):
    """`matrix @ plan.fluence` is the dose in Gy, over the whole course, at a structure's sample points."""

    matrix: sparse.csr_array
    volumes_cc: Floats  # that each point stands for
    points_mm: Floats  # (points, 3), as x, y, z


class Preparation:
    """What the tasks on one case share. It is made anew only when a protocol's beams or recipes change."""

    def __init__(self, case: Case) -> None:
        require_structures(case)
        self.case = case
        self._matrix: tuple[object, Case, PlanningModel, list[str]] | None = None
        self.geometry: Geometry | None = None  # of the latest task, if its matrix was computed
        self._outlined: tuple[object, tuple[Structure, ...]] | None = None
        self._stored: dict[str, tuple[Criteria, list[Constraint]]] = {}  # by method

    def task(
        self, protocol: Protocol | None, settings: Settings, progress: ProgressCallback | None = None
    ) -> Task:
        case, model, warnings = self.irradiated(protocol, settings.threads)
        influence, inputs = model.influence, named_inputs(case)
        stored = None if protocol and protocol.structures else case.problem
        if not (stored or (protocol and protocol.structures)):
            raise InputError(
                f"No protocol was given, and no problem is stored in {inputs}. Name a protocol with -p. "
                "`rtplugin inspect PATH... --protocol > protocol.toml` writes one to start from."
            )
        protocol = protocol or Protocol(f"the problem stored in {inputs}", "", "weighted", ())
        fractions = fractions_of(case, influence, protocol, warnings)
        repeats, columns = influence.repeats(fractions), influence.factors.shape[1]
        outlined = self._with_derived(protocol)
        model, sources = with_other_doses(model, outlined, protocol, warnings)
        case = replace(case, sources=(*case.sources, *sources))
        if case.dose and not sources:
            warnings.append(DOSE_NOT_USED)
        regions = regions_of(outlined, model, protocol, warnings)
        given, goals = self._stored_criteria(stored, model, protocol) if stored else ([], [])
        criteria = [
            *given,
            *(w for region in regions for w in region_criteria(region)),
            *fluence_criteria(protocol, case.beams, columns, repeats),
        ]
        if influence.followers is None and any(region.request.flash_mm for region in regions):
            raise InputError(
                f"{protocol.source}: `flash_mm` needs beamlets in air, which only [beams] adds. Remove it, "
                f"or leave out the matrix in {inputs}."
            )
        for structure in case.structures:  # the evaluation needs them all, and they are remembered
            sample_rows(structure, influence)
        for region in regions:
            if region.request.dose or (region.request.goals and protocol.pursues_goals):
                _ = region.rows  # the clock starts with the model in memory

        wanted = protocol.uncertainty
        uncertainty = self.uncertainty(protocol, case, regions, settings.threads)
        if uncertainty:
            case = replace(case, sources=(*case.sources, *uncertainty.sources))
        if influence.scenarios and not stored and not (wanted and wanted.scenarios):
            warnings.append(
                "Only the nominal scenario is planned. `[uncertainty]` under `slpm` can use the others."
            )
        start = None
        if protocol.start == "least_squares":
            start = least_squares_start(regions, case.beams, columns)
        if stored:
            warnings += assumptions(stored, inputs)
            is_convex = all(each.metric.is_convex(each.sign > 0) for each in (*criteria, *goals))
            if not (is_convex or start):  # a convex problem has one optimum from any start
                start = least_squares_start(start_regions(case, model, stored), case.beams, columns)
        if protocol.safeguards:
            criteria += dose_ceilings(model, regions, warnings)
        parts = case, protocol, model, regions, criteria, fractions, repeats, settings
        return Task(*parts, Log(progress, warnings), uncertainty, goals, start)

    def uncertainty(
        self, protocol: Protocol, case: Case, regions: Sequence[Region], threads: int
    ) -> UncertaintySet | None:
        """`case` is irradiated. Set-up errors get rows only for the goals of these regions."""
        assert case.influence
        if not (wanted := protocol.uncertainty) or not wanted.shift_mm:
            return uncertainty_set(protocol, wanted, case.influence) if wanted else None
        if self.case.influence or not self.geometry:
            raise InputError(
                f"{protocol.source}: `shift_mm` needs the dose of [beams], and cannot move the matrix in "
                f"{named_inputs(case)}. Leave that out, or give its scenarios."
            )
        read = [np.empty(0, int), *(r.samples.operator.indices for r in regions if r.request.goals)]
        voxels = np.unique(np.concatenate(read))
        moved = [
            self.geometry.shifted(case.beams, mm, voxels, threads) for mm in set_up_errors_mm(wanted.shift_mm)
        ]
        phases = [case.influence.factors, *(each.factors for each in moved)]
        bounds = np.zeros(len(phases)), np.ones(len(phases))
        return UncertaintySet(phases, phases, 0.0, *bounds, shifted=[each.dose for each in moved])

    def structure_matrix(
        self, name: str, protocol: Protocol | None, last: tuple[object, Floats] | None
    ) -> StructureMatrix:
        if protocol and protocol.delivery and not self.case.influence:
            raise InputError(
                f"{protocol.source}: under [delivery], the weights are those of the leaves' own matrix, "
                "which is the plan's `case.influence`. For the ideal one, give a protocol without that table."
            )
        case, model, _ = self.irradiated(protocol, available_threads())
        influence = model.influence
        regions = regions_of(self._with_derived(protocol), model, protocol, []) if protocol else ()
        sampled = {each.name: sample_rows(each, influence) for each in case.structures}
        sampled |= {region.label: region.samples for region in regions}
        filled = [label for label, samples in sampled.items() if len(samples.volumes_cc)]
        samples = sampled[find_name(name, filled, protocol.request_for(str(name)).names if protocol else ())]
        repeats = influence.repeats(fractions_of(case, influence, protocol, []))
        operator = repeats * samples.operator
        if influence.final:  # so that the rows give the final dose of the last plan, or else of open fields
            x = last[1] if last and last[0] is influence else np.ones(influence.factors.shape[1])
            near_gy, final_gy = operator @ (influence.factors @ x), operator @ influence.final(x)
            operator = (
                sparse.diags_array(np.divide(final_gy, near_gy, out=np.ones(len(near_gy)), where=near_gy > 0))
                @ operator
            )
        rows = Factored(sparse.csr_array(operator @ influence.factors.local), influence.factors.spread)
        return StructureMatrix(rows.product, samples.volumes_cc.copy(), samples.points_mm.copy())

    def _stored_criteria(
        self, problem: StoredProblem, model: PlanningModel, protocol: Protocol
    ) -> tuple[Criteria, list[Constraint]]:
        """What holds or costs under every method, and the goals of a wish-list."""
        inputs, method = named_inputs(self.case), protocol.method
        if method not in self._stored:
            if protocol.pursues_goals:
                criteria = stored_criteria(self.case, model, with_goals_as_limits(problem, inputs), inputs)
                self._stored[method] = split_goals(problem, criteria)
            else:
                criteria = stored_criteria(self.case, model, problem, inputs)
                if not any(isinstance(each, Cost) for each in criteria):
                    raise InputError(
                        f"The problem stored in {inputs} has no objective. Name a protocol with -p."
                    )
                self._stored[method] = criteria, []
        return self._stored[method]

    def irradiated(self, protocol: Protocol | None, threads: int) -> tuple[Case, PlanningModel, list[str]]:
        """The case with its own matrix, or else with that of the protocol's beams, and warnings."""
        case, warnings = self.case, list[str]()
        setup = protocol.beams if protocol and not case.influence else None
        if (
            setup and protocol and protocol.uncertainty and setup.margin_mm is None
        ):  # to reach a shifted target
            shift_mm = protocol.uncertainty.shift_mm
            setup = (
                replace(setup, margin_mm=max(setup.beamlet_mm or 0, BEAMLET_MM) + shift_mm)
                if shift_mm
                else setup
            )
        key = protocol and setup and (setup, protocol.machine, _anatomy(protocol), _irradiation(protocol))
        if self._matrix is None or self._matrix[0] != key:
            self._matrix = None  # two matrices may not fit
            if protocol and setup:
                self.geometry = _geometry(case, protocol, setup)
                warnings += self.geometry.warnings
                case = self.geometry.irradiated(setup.aims, threads)
            influence = _influence(case, named_inputs(case))
            self._matrix = (
                key,
                case,
                PlanningModel(influence, threads),
                [GENERIC_BEAM] * influence.generic + warnings,
            )
        _, case, model, warnings = self._matrix
        return (
            case,
            model,
            warnings + (unused_beams(case, protocol) if protocol and self.case.influence else []),
        )

    def _with_derived(self, protocol: Protocol) -> Case:
        """Only regions hold derived structures: the plan's case stays the patient of its RTSTRUCT."""
        if self._outlined is None or self._outlined[0] != _anatomy(protocol):
            self._outlined = _anatomy(protocol), with_derived(self.case, protocol).structures
        return replace(self.case, structures=self._outlined[1])


def _anatomy(protocol: Protocol) -> list[object]:
    return [(r.names, r.exclude, r.recipe, r.optional) for r in protocol.structures]


def _irradiation(protocol: Protocol) -> list[object]:
    return [(r.is_target, r.density, r.flash_mm) for r in protocol.structures]


def settings_of(tolerance: float, time_limit: float | None, threads: int | None) -> Settings:
    seconds = math.inf if time_limit is None else time_limit
    threads = available_threads() if threads is None else threads
    if not (isinstance(tolerance, Real) and isinstance(seconds, Real) and isinstance(threads, Integral)):
        raise TypeError("tolerance and time_limit must be numbers, and threads a whole number.")
    try:
        return Settings(float(tolerance), time_limit=float(seconds), threads=int(threads))
    except ValueError as error:
        raise InputError(f"{str(error).capitalize()}.") from None


def require_case(case: object) -> None:
    if not isinstance(case, Case):
        raise TypeError(f"The case is a {type(case).__name__}. Give what load_case or make_case returns.")


def require_structures(case: Case) -> None:
    require_case(case)
    if not case.structures:
        inputs = named_inputs(case)
        raise InputError(f"There are no structures in {inputs}. Add the RTSTRUCT, or masks.")


def unused_beams(case: Case, protocol: Protocol) -> list[str]:
    keys = {"[beams]": protocol.beams, "`density`": any(r.density is not None for r in protocol.structures)}
    cause = f"is not used: there is a dose-influence matrix in {named_inputs(case)}."
    return [f"{key} {cause}" for key, is_typed in keys.items() if is_typed]


def _geometry(case: Case, protocol: Protocol, setup: BeamSetup) -> Geometry:
    if not setup.aims:
        raise InputError(
            f"{protocol.source}: [beams] has no angles. Add, say, gantry = [0, 72, 144, 216, 288], or let "
            "`rtplugin angles` find them."
        )
    return set_up(case, protocol, setup)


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


def fractions_of(
    case: Case, influence: Influence, protocol: Protocol | None, warnings: list[str]
) -> int | None:
    fractions = (protocol and protocol.fractions) or case.fractions
    if fractions is None and influence.per_fraction:
        raise InputError(
            f"{protocol.source if protocol else named_inputs(case)}: the matrix is dose per fraction, and "
            "the input does not say how many fractions there are. Put a line such as `fractions = 25` at the "
            "top of a protocol."
        )
    if case.fractions and fractions != case.fractions:
        warnings.append(f"The protocol's {fractions} fractions are used, not the input's {case.fractions}.")
    return fractions
