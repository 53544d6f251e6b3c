"""The JSON files, as far as planning needs them."""

from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, TypeAdapter, ValidationError

from rtplugin_converters.errors import InputError
from rtplugin_converters.text import read_text

Count = Annotated[int, Field(ge=2, le=100_000)]
T = TypeVar("T")


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Ct(_Record):
    origin_xyz_mm: tuple[float, float, float]
    resolution_xyz_mm: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    size_xyz: tuple[Count, Count, Count] = Field(alias="size_xyz_mm")  # voxels, despite the key
    direction: list[float] = Field(min_length=9, max_length=9)
    image: str = Field(alias="ct_hu_3d_File")


class Roi(_Record):
    name: str
    mask: str = Field(alias="structure_mask_3d_File")


class Voxels(_Record):
    ct_origin_xyz_mm: tuple[float, float, float] | None = None  # these only repeat the CT's
    ct_voxel_resolution_xyz_mm: tuple[float, float, float] | None = None
    row_map: str = Field(alias="ct_to_dose_voxel_map_File")


class PlannerBeams(_Record):
    ids: list[int | str] | int = Field(alias="IDs")  # MATLAB writes a list of one as a number


class Criteria(_Record):
    num_of_fractions: int = Field(ge=1, le=1000)


class Point(_Record):
    x_mm: float
    y_mm: float
    z_mm: float


class Beamlets(_Record):
    x_mm: str = Field(alias="position_x_mm_File")
    y_mm: str = Field(alias="position_y_mm_File")
    width_mm: str = Field(alias="width_mm_File")
    height_mm: str = Field(alias="height_mm_File")


class BeamInfo(_Record):
    gantry_angle: float
    couch_angle: float
    iso_center: Point
    beamlets: Beamlets
    entries: str = Field(alias="influenceMatrixSparse_File")


def parse(path: Path, kind: type[T]) -> T:
    try:
        return TypeAdapter(kind).validate_json(read_text(path))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the text"
        raise InputError(
            f"{path}: {place} is not as PortPy writes it ({first['msg']}). Download it again."
        ) from error
