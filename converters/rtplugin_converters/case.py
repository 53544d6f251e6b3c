"""The `Case`: what every reader produces and every writer and planning method consumes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from textwrap import shorten
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from scipy import sparse

from rtplugin_converters.factored import Factored
from rtplugin_converters.geometry import Floats, Grid, Integers, Shape, Volume
from rtplugin_converters.stored import StoredProblem

if TYPE_CHECKING:
    from rtplugin_converters.dicom.plan import RtPlan

Role = Literal["target", "organ", "body", "other"]
DENSEST = 25.0  # relative to water, and more than any metal


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    name: str  # unique within a case, whatever the letter case
    number: int  # the DICOM ROI number
    shape: Shape
    role: Role = "other"
    colour_rgb: tuple[int, int, int] | None = None
    interpreted_type: str = ""  # DICOM's finer word for its role, such as CTV or BOLUS
    density: float | None = None  # of electrons, relative to water, if the input states one
    mass_density: float | None = None  # likewise

    def __repr__(self) -> str:
        return f"<Structure {self.name!r}: {self.role}, {self.shape.volume_cc:.4g} cc>"


@dataclass(frozen=True)
class Unusable:
    """A structure that the input lists, but whose shape cannot be read."""

    name: str
    cause: str  # a clause that follows "it"


@dataclass(frozen=True, eq=False, repr=False)
class Beam:
    columns: Integers  # of the influence matrix
    gantry_deg: float | None = None
    couch_deg: float | None = None
    isocentre_mm: tuple[float, float, float] | None = None
    beamlet_mm: float | None = None
    positions_mm: Floats | None = None  # (columns, 2) in the isocentre plane; spots may share a position
    radiation: str | None = None  # in lower case, such as "photons" or "protons", if the input says
    collimator_deg: float = 0.0  # the positions turn with it
    energy_mv: float | None = None
    is_flattened: bool = True

    def __repr__(self) -> str:
        return f"<Beam: gantry {self.gantry_deg}, couch {self.couch_deg}, {len(self.columns):,} beamlets>"


@dataclass(frozen=True, eq=False)
class Lookup:
    """Several voxels of the grid share a row."""

    rows_zyx: Integers  # -1 where there is none


@dataclass(frozen=True, eq=False)
class Scattered:
    """Each structure has its own run of rows, at sampled points. The dose between them is interpolated."""

    points_mm: Floats  # (rows, 3), as x, y, z
    rows: Mapping[int, range]  # by structure number; a structure may have none
    inside_zyx: NDArray[np.bool_]  # the voxels of the grid that may have dose


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """Dose per unit weight, finite and not negative, with one column per beamlet.

    The dose is exported on `grid`. Without a `layout`, the matrix has one row per voxel of it.
    """

    held: sparse.csr_array | Factored  # read it as `factors` or as `matrix`
    grid: Grid
    per_fraction: bool  # whether `matrix @ weights` is Gy per fraction or Gy over the whole course
    scenarios: tuple[sparse.csr_array, ...] = ()  # under errors or in other phases; each shaped like `matrix`
    layout: Lookup | Scattered | None = None
    generic: bool = False  # computed for a beam that models no commissioned machine
    # From weights to the dose in each row, where the matrix only comes near that. No file holds it.
    final: Callable[[Floats], Floats] | None = None
    # Pairs of computed columns. The first is empty, as its dose is in the second, whose weight it takes.
    followers: Integers | None = None

    def completed(self, x: Floats) -> Floats:
        """With the weights of the `followers`."""
        if self.followers is None or not len(self.followers):
            return x
        x = x.copy()
        x[self.followers[:, 0]] = x[self.followers[:, 1]]
        return x

    def dose(self, weights: Floats) -> Floats:
        return self.final(weights) if self.final else self.factors @ weights

    @cached_property
    def factors(self) -> Factored:
        return Factored.of(self.held)

    @property
    def matrix(self) -> sparse.csr_array:
        """For computed beams, this is many times larger than `factors`."""
        return self.factors.product

    def repeats(self, fractions: int | None) -> int:
        """The times that its weights are delivered in a course."""
        return fractions if fractions and self.per_fraction else 1

    def __repr__(self) -> str:
        return f"<Influence: {self.factors.shape[0]:,} rows, {self.factors.shape[1]:,} beamlets>"


@dataclass(frozen=True, eq=False, repr=False)
class DicomOrigin:
    """What ties our output to the study that it was planned on."""

    header: Dataset  # patient, study and frame-of-reference attributes; never logged
    structure_set_uid: str | None

    def __repr__(self) -> str:
        return "<DicomOrigin>"


@dataclass(frozen=True)
class Source:
    """An input as the user named it, without its parent folders, and the SHA-256 of what was read from it."""

    name: str
    sha256: str


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """One patient. Any part may be missing, as the files that were read allow."""

    structures: tuple[Structure, ...] = ()
    influence: Influence | None = None
    ct: Volume | None = None
    beams: tuple[Beam, ...] = ()
    fractions: int | None = None
    dicom: DicomOrigin | None = None
    sources: tuple[Source, ...] = ()
    warnings: tuple[str, ...] = ()
    problem: StoredProblem | None = None
    weights: Floats | None = None  # a solution that came with the matrix, in its unit
    dose: Volume | None = None  # from an RTDOSE, in whole-course Gy
    dose_is_effective: bool = False  # `dose` is biologically weighted, not physical
    patient_position: str | None = None  # as DICOM's, such as "HFS", where `dicom` states none
    unusable: tuple[Unusable, ...] = ()
    plans: tuple["RtPlan", ...] = ()  # all that were not ruled out by a selection

    @property
    def position(self) -> str | None:
        """How the patient lies, if that is known."""
        stated = self.dicom.header.get("PatientPosition") if self.dicom else None
        return str(stated or "").strip().upper() or (self.patient_position or "").strip().upper() or None

    def __repr__(self) -> str:
        names = shorten(", ".join(each.name for each in self.structures), 80, placeholder=" ...")
        parts = {
            f"{len(self.structures)} structures ({names})": self.structures,
            "a CT": self.ct,
            f"{self.influence.factors.shape[1] if self.influence else 0:,} beamlets": self.influence,
            "a stored problem": self.problem,
            "a dose": self.dose,
            "an RTPLAN": self.plans,
        }
        return f"<Case: {', '.join(text for text, part in parts.items() if part) or 'empty'}>"
