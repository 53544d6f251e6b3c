"""Plans made without a solver, on the asymmetric specimen in a linear dose ramp."""

from dataclasses import replace

import numpy as np
import shapely

from rtplugin.evaluation.assessment import Assessment, Check, StructureDose
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.dose_volume import DoseAtPercent, PercentAtDose
from rtplugin.metrics.statistics import Max
from rtplugin.protocol import Protocol
from rtplugin.protocol.requests import Criterion
from rtplugin.results.result import Conflict, Plan
from rtplugin_converters.case import Beam, Source
from rtplugin_converters.dicom.export.outlines import slabs_of
from rtplugin_solver.outcome import Progress
from tests.converters.dicom.export.specimens import CT_GRID, coordinates, ramp, specimen


def structure_dose(structure):
    x, y, z = coordinates(CT_GRID)
    inside = sum(shapely.contains_xy(s.area, x, y) & (z == s.z_mm) for s in slabs_of(structure.shape)) > 0
    dose = Distribution(ramp(CT_GRID).values_zyx[inside], np.full(inside.sum(), 0.015))
    return StructureDose(structure.name, structure, dose, target=structure.role == "target")


def check(entry, text, metric, upper, bound):
    value = metric.value(entry.distribution)
    return Check(entry.label, Criterion(text, metric, upper, bound), value, (value <= bound) == upper)


def made_plan(names=("Ring", "Wedge", "Empty"), **changes):
    positions = np.array([(x, y) for y in (-5.0, 0, 5) for x in (-10.0, -5, 0, 5)])
    beams = tuple(Beam(12 * i + np.arange(12), 70.0 * i, 0.0, None, 5.0, positions) for i in range(2))
    case = replace(specimen(names), beams=beams, sources=(Source("dij.mat", "ab" * 32),))
    ring, wedge = map(structure_dose, case.structures[:2])
    goals = (
        check(ring, "D95% >= 20 Gy", DoseAtPercent(95), False, 20),
        check(wedge, "V40Gy <= 10%", PercentAtDose(40), True, 10),
    )
    limits = (check(wedge, "Dmax <= 55 Gy", Max(), True, 55),)
    part = replace(ring, label="Ring minus Wedge", whole=False)
    plan = Plan(
        case=case,
        protocol=Protocol("/home/someone/protocol.toml", 'method = "surprise"\n', "surprise", ()),
        method="surprise",
        status="optimal",
        fluence=np.arange(24.0),
        objective=0.25,
        gap=4e-7,
        iterations=8,
        solve_seconds=1.5,
        fractions=25,
        tolerance=1e-6,
        threads=2,
        assessment=Assessment(ramp(), (ring, part, wedge), goals, limits),
        history=(
            Progress(0, 0, np.inf, np.inf, 1),
            *(Progress(i, i / 8, 0.25 + 2.0**-i, 8.0**-i, 0) for i in range(1, 8)),
        ),
    )
    return replace(plan, **changes)


def infeasible_plan():
    return made_plan(
        status="infeasible",
        fluence=None,
        objective=None,
        gap=None,
        assessment=None,
        explanation="Two limits contradict each other.",
        conflicts=(Conflict("Wedge", "Dmax <= 5 Gy", 12.5),),
    )
