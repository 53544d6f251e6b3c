"""The keys at the top of a protocol file, and its tables other than those of structures."""

import math
import re
from collections.abc import Sequence
from itertools import cycle, pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from rtplugin.protocol.methods import METHODS
from rtplugin.protocol.names import match_name, name_key, suggest
from rtplugin.protocol.requests import (
    Aim,
    Arc,
    BeamSetup,
    DeliverySetup,
    Point,
    StructureRequest,
    Uncertainty,
)
from rtplugin.protocol.structure_table import StructureTable
from rtplugin.protocol.table import (
    Count,
    FilePath,
    NotNegative,
    Positive,
    Prescribed,
    Share,
    Table,
    one_of,
    refuse_repeats,
)
from rtplugin_converters.case import DENSEST

STARTS = ("even", "least_squares")
NEEDS = {"matrix": "delta", "gamma": "delta", "seed": "gamma", "spread": "probabilities"}
ROUNDING = 1e-9
KERNELS = ("6MV", "exponential")
POSITIONS = ("HFS", "HFP", "HFDL", "HFDR", "FFS", "FFP", "FFDL", "FFDR")
TECHNIQUES = ("sliding_window", "step_and_shoot", "vmat")
IDEAL_BEAM_DEG, FEWEST_IDEAL_BEAMS, SHORTEST_ARC_DEG, MOST_ARCS = 40, 3, 20, 8
ARC_COLLIMATORS_DEG = (10, 350, 20, 340, 30, 330, 40, 320)  # so that the leaves' sides leak in no one plane
MACHINES = ("millennium120", "hd120", "agility")
MOST_SHIFT_MM = 30
DEFAULT = BeamSetup()


def _points(value: object) -> object:
    points = value if isinstance(value, list) and all(isinstance(each, list) for each in value) else [value]
    if not points or not all(isinstance(point, list) and len(point) == 3 for point in points):
        raise ValueError("give x, y and z in mm, in DICOM patient coordinates: once, or for each beam")
    return points


def _calibration(pairs: list[list[float]]) -> list[list[float]]:
    form = "such as [[-1000, 0], [0, 1], [3000, 2.5]]"
    if len(pairs) < 2 or any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"give two or more pairs of Hounsfield units and density, {form}")
    if not all(0 <= density <= DENSEST for _, density in pairs):
        raise ValueError(f"the second of each pair is a density relative to water, {form}")
    if any(low[0] >= high[0] for low, high in pairwise(pairs)):
        raise ValueError("the Hounsfield units must rise from each pair to the next")
    return pairs


Angles = Annotated[
    list[Annotated[float, Field(ge=-360, le=360)]],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
]


def _arcs(value: object) -> object:
    arcs = value if isinstance(value, list) and all(isinstance(each, list) for each in value) else [value]
    if not 0 < len(arcs) <= MOST_ARCS or not all(isinstance(arc, list) and len(arc) == 2 for arc in arcs):
        raise ValueError(
            f"give the start and stop of 1 to {MOST_ARCS} arcs, such as [[181, 179], [179, 181]]"
        )
    return arcs


def _machine(name: str) -> str:
    if known := match_name(re.sub(r"[ _-]", "", name), MACHINES):
        return known
    if not name.strip().lower().endswith(".toml"):
        raise ValueError(f'there is no machine "{name}". {suggest(name, MACHINES)} Or name a .toml file')
    return name.strip().replace("\\", "/")


MachineName = Annotated[FilePath, AfterValidator(_machine)]


def _turn_deg(start_deg: float, stop_deg: float) -> float:
    """No gantry passes 180 degrees. An end at 180 itself is reached by the shorter way that is an arc."""
    signed = ((angle + 180) % 360 - 180 for angle in (start_deg, stop_deg))
    starts, stops = ([angle, 180.0] if angle == -180 else [angle] for angle in signed)
    return min(
        (stop - start for start in starts for stop in stops),
        key=lambda turn: (abs(turn) < SHORTEST_ARC_DEG, abs(turn), turn * (stop_deg - start_deg) < 0),
    )


def _beams_along(arc: Arc) -> list[Aim]:
    count = max(math.ceil(abs(arc.turn_deg) / IDEAL_BEAM_DEG), FEWEST_IDEAL_BEAMS)
    return [arc.at(arc.start.gantry_deg + arc.turn_deg * (index + 0.5) / count) for index in range(count)]


class BeamsTable(Table):
    gantry: Angles = []
    couch: Angles = [0.0]
    collimator: Angles | None = None
    machine: MachineName | None = None
    energy_mv: Positive | None = None
    flattened: bool | None = None
    beamlet_mm: Annotated[float, Field(ge=1, le=100)] | None = None
    margin_mm: Annotated[float, Field(ge=0, le=100)] | None = None
    grid_mm: Annotated[float, Field(ge=1, le=20)] | None = None
    isocentre_mm: Annotated[list[list[float]], BeforeValidator(_points)] | None = None
    kernel: Annotated[
        str,
        BeforeValidator(lambda v: v.replace(" ", "") if isinstance(v, str) else v),
        one_of("kernel", KERNELS),
    ] = DEFAULT.kernel
    density: Annotated[list[list[float]], AfterValidator(_calibration)] | None = None
    position: Annotated[str, one_of("position", POSITIONS)] | None = None
    air_outside_body: bool = False
    arcs: Annotated[list[Angles], BeforeValidator(_arcs)] = []

    def parsed(self, has_leaves: bool = False) -> BeamSetup:
        starts_deg = [start for start, _ in self.arcs] or self.gantry or [0.0]
        points: list[Point | None] = [(x, y, z) for x, y, z in self.isocentre_mm or ()]
        turns_deg = self.collimator or (ARC_COLLIMATORS_DEG if self.arcs else [0.0])
        each = zip(starts_deg, cycle(self.couch), cycle(turns_deg), cycle(points or [None]))
        aims = [
            Aim(gantry % 360.0, couch % 360.0, turn % 360.0, point) for gantry, couch, turn, point in each
        ]
        arcs = tuple(Arc(aim, _turn_deg(*ends)) for aim, ends in zip(aims, self.arcs, strict=False))
        # Arcs that differ only in their collimator have the same ideal beams. Those stay unturned by default,
        # as beamlets that lie askew to an organ spare it less than leaves can.
        along = {aim._replace(collimator_deg=0.0): aim for arc in arcs[::-1] for aim in _beams_along(arc)}
        ideal = sorted(along.values() if self.collimator else along, key=lambda aim: aim[:2])
        return BeamSetup(
            aims=tuple(ideal if arcs else aims * bool(self.gantry)),
            unturned=aims[0]._replace(gantry_deg=0.0),
            beamlet_mm=self.beamlet_mm,
            margin_mm=self.margin_mm,
            grid_mm=self.grid_mm,
            kernel=self.kernel,
            density=tuple((hounsfield, density) for hounsfield, density in self.density or DEFAULT.density),
            position=self.position,
            air_outside_body=self.air_outside_body,
            has_leaves=has_leaves,
            arcs=arcs,
            energy_mv=self.energy_mv,
            flattened=self.flattened,
        )

    @model_validator(mode="after")
    def _one_of_each_beam(self) -> Self:
        if self.arcs and self.gantry:
            raise ValueError("there are both `gantry` angles and `arcs`. Keep one")
        for key in ("couch", "collimator", "isocentre_mm"):
            if (own := getattr(self, key)) is not None and len(own) not in (
                1,
                len(self.gantry or self.arcs) or 1,
            ):
                raise ValueError(f"give one `{key}` for all beams, or one for each `gantry` angle or arc")
        for number, arc in enumerate(self.parsed().arcs, 1):
            if abs(arc.turn_deg) < SHORTEST_ARC_DEG:
                raise ValueError(
                    f"arc {number} turns only {abs(arc.turn_deg):g} degrees, as no gantry passes 180. Two "
                    "full arcs are [[181, 179], [179, 181]]"
                )
        aims = self.parsed().aims
        if twice := next((aim for aim in aims if aims.count(aim) > 1), None):
            raise ValueError(f"{twice} is there twice. Keep one")
        return self


class DeliveryTable(Table):
    technique: Annotated[
        str,
        BeforeValidator(lambda v: re.sub(r"[ -]", "_", v.strip()) if isinstance(v, str) else v),
        one_of("technique", TECHNIQUES),
    ] = TECHNIQUES[0]
    machine: MachineName | None = None
    max_mu: Positive | None = None
    max_segments: Count | None = None
    max_seconds: Positive | None = None
    mu_per_weight: Positive | None = None

    def parsed(self) -> DeliverySetup:
        return DeliverySetup(**{key: value for key, value in self if key != "machine"})

    @model_validator(mode="after")
    def _every_key_has_a_use(self) -> Self:
        if self.max_segments and self.technique != "step_and_shoot":
            raise ValueError('`max_segments` has no effect. Remove it, or set technique = "step_and_shoot"')
        return self


class UncertaintyTable(Table):
    delta: Annotated[float, Field(ge=0, lt=1)] = 0.0
    matrix: FilePath | None = None
    gamma: Annotated[float, Field(gt=0, le=1)] = 1.0
    seed: Annotated[int, Field(ge=0)] = 0
    scenarios: bool = False
    shift_mm: Annotated[float, Field(ge=0, le=MOST_SHIFT_MM)] = 0.0
    probabilities: list[Share] = []
    spread: Annotated[list[Share], BeforeValidator(lambda v: v if isinstance(v, list) else [v])] = [0.0]

    def parsed(self, folder: Path) -> Uncertainty:
        matrix, bounds = folder / self.matrix if self.matrix else None, self._bounds()
        has_phases = self.scenarios or bool(bounds)
        return Uncertainty(self.delta, matrix, self.gamma, self.seed, has_phases, bounds, self.shift_mm)

    def _bounds(self) -> tuple[tuple[float, float], ...]:
        spreads = self.spread * len(self.probabilities) if len(self.spread) == 1 else self.spread
        if len(spreads) != len(self.probabilities):
            raise ValueError("`spread` must be one number, or one for each probability")
        return tuple((max(p - s, 0), min(p + s, 1)) for p, s in zip(self.probabilities, spreads, strict=True))

    @model_validator(mode="after")
    def _every_key_has_a_use(self) -> Self:
        typed = self.model_fields_set
        for key, needed in NEEDS.items():
            if key in typed and not (needed in typed and getattr(self, needed)):
                raise ValueError(f"`{key}` has no effect without `{needed}`. Add that")
        if self.shift_mm and (self.delta or self.scenarios or self.probabilities):
            raise ValueError("`shift_mm` makes scenarios of its own. Remove the other keys")
        if not (self.delta or self.scenarios or self.probabilities or self.shift_mm):
            raise ValueError(
                "nothing is uncertain. Set `shift_mm`, `delta`, `scenarios = true` or `probabilities`"
            )
        if self.probabilities and "scenarios" in typed and not self.scenarios:
            raise ValueError("`probabilities` are those of the scenarios. Remove `scenarios = false`")
        if self.matrix == "":
            raise ValueError("`matrix` is empty. Name a file, or remove the line")
        return self

    @model_validator(mode="after")
    def _can_sum_to_one(self) -> Self:
        if bounds := self._bounds():
            least, most = map(sum, zip(*bounds, strict=True))
            if not least - ROUNDING <= 1 <= most + ROUNDING:
                reach = f"{least:g}" if least == most else f"between {least:g} and {most:g}"
                raise ValueError(
                    f"the probabilities cannot sum to one, only to {reach}. Change them, or widen `spread`"
                )
        return self


class FluenceTable(Table):
    max: Positive | None = None
    cost: NotNegative = 0.0
    smoothness: NotNegative = 0.0
    max_roughness: Positive | None = None
    spg_cost: NotNegative = 0.0
    max_spg: Positive | None = None


class SuperPixelTable(Table):
    size: Annotated[int, Field(gt=1)] = 8
    rounds: Count | None = None


class ProtocolTable(Table):
    method: Annotated[str, one_of("method", tuple(METHODS))] | None = None
    start: Annotated[str, one_of("start", STARTS)] = "even"
    fractions: Count | None = None
    prescription_gy: Prescribed | None = None
    goals_table: Annotated[FilePath, Field(min_length=1)] | None = None
    background: Annotated[FilePath, Field(min_length=1)] | None = None
    background_fractions: Count | None = None
    reference: Annotated[FilePath, Field(min_length=1)] | None = None
    voxel_sum: bool = False
    fluence: FluenceTable = FluenceTable.model_construct()
    solver: Annotated[str, one_of("solver", ("interior_point", "simplex"))] = "interior_point"
    steps: Count = 5
    safeguards: bool | None = None
    analysis: Annotated[str, one_of("analysis", ("average", "absolute"))] = "average"
    uncertainty: UncertaintyTable | None = None
    super_pixels: SuperPixelTable | None = None
    beams: BeamsTable | None = None
    delivery: DeliveryTable | None = None
    structures: dict[str, StructureTable] = {}

    @field_validator("structures")
    @classmethod
    def _distinct_names(cls, structures: dict[str, StructureTable]) -> dict[str, StructureTable]:
        refuse_repeats(list(structures))
        for name in structures:
            if not name.strip():
                raise ValueError("a structure has no name. Name it, as in [structures.PTV]")
        return structures

    @model_validator(mode="after")
    def _arcs_are_vmat(self) -> Self:
        has_arcs, is_vmat = (
            bool(self.beams and self.beams.arcs),
            bool(self.delivery and self.delivery.technique == "vmat"),
        )
        if has_arcs and not is_vmat:
            raise ValueError('`arcs` need a table [delivery] with technique = "vmat". Add that')
        if is_vmat and not has_arcs:
            raise ValueError('technique = "vmat" needs `arcs` under [beams], such as arcs = [[181, 179]]')
        return self

    def machine(self, folder: Path) -> str | Path:
        """One serves the dose and the leaves, whichever table names it."""
        names = {table.machine for table in (self.beams, self.delivery) if table and table.machine}
        if len(names) > 1:
            raise ValueError("[beams] and [delivery] name different machines. One serves both, so keep one")
        name = names.pop() if names else MACHINES[0]
        return name if name in MACHINES else folder / name

    def idle_prescriptions(self, requests: Sequence[StructureRequest]) -> list[str]:
        """The structures whose `prescription_gy` nothing refers to, with "" for the one at the top."""
        is_used = [
            r.may_be_target or any(c and c.prescription_gy for c in (*r.goals, *r.limits, r.normalize))
            for r in requests
        ]
        scopes: list[tuple[str, ProtocolTable | StructureTable, bool]]
        scopes = [
            ("", self, any(is_used)),
            *zip(self.structures, self.structures.values(), is_used, strict=True),
        ]
        return [name for name, table, used in scopes if table.prescription_gy and not used]

    def _joined(self, key: str, other: Self) -> object:
        if key != "structures":
            return super()._joined(key, other)
        structures = dict(self.structures)
        owners = {name_key(each): name for name, own in structures.items() for each in (name, *own.aliases)}
        for name, table in other.structures.items():
            owner = owners.get(name_key(name), name)
            structures[owner] = structures[owner].joined(table) if owner in structures else table
        return structures
