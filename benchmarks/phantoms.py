"""Sites of which no public patient could be found, and a lesion painted into a real lung."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rtplugin_converters.case import Case, Structure
from rtplugin_converters.geometry import Grid, Mask, Volume
from rtplugin_converters.part import role_of
from rtplugin_solver.arrays import Flags

BONE_HU, LESION_HU = 700, 30
LUNG_LESION_MM = (85.0, -10.0, 66.0)  # in the healthy lung of the NSCLC-Radiomics patient


class Space:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.z, self.y, self.x = np.meshgrid(grid.z_mm, grid.y_mm, grid.x_mm, indexing="ij", sparse=True)

    def ellipsoid(self, centre_mm: tuple[float, ...], radii_mm: tuple[float, ...] | float) -> Flags:
        parts = zip((self.x, self.y, self.z), centre_mm, np.broadcast_to(radii_mm, 3), strict=True)
        return sum(((axis - centre) / radius) ** 2 for axis, centre, radius in parts) <= 1  # type: ignore

    def structures(self, masks: Mapping[str, Flags]) -> tuple[Structure, ...]:
        return tuple(
            Structure(name, number, Mask(self.grid, np.flatnonzero(mask)), role_of(name, None))
            for number, (name, mask) in enumerate(masks.items(), 1000)
        )

    def case(self, masks: Mapping[str, Flags], is_bone: Flags) -> Case:
        hounsfield = np.where(masks["Body"], np.where(is_bone, BONE_HU, 0), -1000).astype(np.int16)
        return Case(self.structures(masks), ct=Volume(self.grid, hounsfield), patient_position="HFS")


def pelvis() -> Case:
    space = Space(Grid(np.arange(-190.0, 191, 2), np.arange(-120.0, 121, 2), np.arange(-90.0, 91, 2.5)))
    rectum = space.ellipsoid((3, 42, 5), (17, 16, 1e3)) & (np.abs(space.z - 5) < 55)
    prostate = space.ellipsoid((2, 5, 0), (25, 21, 24)) & ~rectum
    masks = {
        "Body": space.ellipsoid((0, 0, 0), (180, 110, 1e4)),
        "PTV": space.ellipsoid((2, 4, 0), (32, 27, 31)) | space.ellipsoid((4, 18, 28), (27, 13, 15)),
        "Rectum": rectum,
        "Bladder": space.ellipsoid((-2, -24, 42), (38, 30, 30)) & ~prostate,
        "Femur_Head_L": space.ellipsoid((92, 8, 8), 24),
        "Femur_Head_R": space.ellipsoid((-88, 6, 10), 24),
    }
    return space.case(masks, masks["Femur_Head_L"] | masks["Femur_Head_R"])


def head(lesions: Mapping[str, tuple[tuple[float, ...], tuple[float, ...] | float]]) -> Case:
    """Each lesion has its centre and its radii."""
    space = Space(Grid(np.arange(-80.0, 81), np.arange(-100.0, 101), np.arange(-120.0, 91)))
    body = space.ellipsoid((0, 0, 0), (74, 94, 84)) | space.ellipsoid((0, 15, -60), (50, 55, 500)) & (
        space.z < 0
    )
    brain = space.ellipsoid((0, 0, 5), (62, 82, 66))
    masks = {
        "Body": body,
        "Brain": brain,
        "Brainstem": space.ellipsoid((0, 12, -32), (12, 12, 28)),
        **{name: space.ellipsoid(*place) for name, place in lesions.items()},
    }
    return space.case(masks, space.ellipsoid((0, 0, 5), (68, 88, 73)) & ~brain & (space.z > -35))


def brain() -> Case:
    """30 cc, beside the brainstem."""
    return head({"PTV": ((27, 14, 2), (18, 23, 17.3))})


def lesion() -> Case:
    """4 cc."""
    return head({"PTV": ((-24, -18, 22), (9.5, 11, 9.2))})


def metastases() -> Case:
    return head({"PTV1": ((-24, -18, 22), 9), "PTV2": ((22, 25, 30), 8.5), "PTV3": ((10, -30, 0), 8)})


def with_lung_lesion(case: Case, gtv_mm: float = 12.5, margin_mm: float = 5) -> Case:
    """By default the PTV has 22 cc."""
    assert case.ct
    space = Space(case.ct.grid)
    gtv, ptv = (space.ellipsoid(LUNG_LESION_MM, mm) for mm in (gtv_mm, gtv_mm + margin_mm))
    return replace(
        case,
        ct=replace(case.ct, values_zyx=np.where(gtv, LESION_HU, case.ct.values_zyx)),
        structures=(
            *(each for each in case.structures if each.role != "target"),
            *space.structures({"GTV": gtv, "PTV": ptv}),
        ),
    )
