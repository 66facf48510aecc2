"""The options that every command shares. Like the methods' settings, they import nothing heavy."""

from pydantic import Field, field_validator

from wholescene.methods.settings import File, StrictModel
from wholescene.units import Metres, Pixels


class SceneOptions(StrictModel):
    """How to read a scene: the options of `open_scene`."""

    bands: str | None = Field(None, description="A role for each band, such as red,green,blue,nir,- (- skips one).")
    pixel_size: Metres | None = Field(None, gt=0, description="A pixel's side in metres, in place of the file's.")
    nodata: float | None = Field(
        None, allow_inf_nan=True, description="The value of missing pixels. nan keeps black areas."
    )
    aoi: File = Field(None, description="Keep only these polygons, or the box west,south,east,north.")
    chunk: Pixels | None = Field(None, ge=1, description="The chunks' side in pixels. No result depends on it.")

    @field_validator("bands", mode="before")
    @classmethod
    def _join_list(cls, value: object) -> object:
        return ",".join(map(str, value)) if isinstance(value, list) else value


class DistrictOptions(StrictModel):
    """Polygons to sum the masks over."""

    districts: File = Field(None, description="Polygons to sum the areas over, in any CRS.")
    district_field: str | None = Field(None, description="The field that names them (default: district, name or id).")
    buffer: Metres | None = Field(None, gt=0, description="Widen them by so much. Lines and points become districts.")


class OutputOptions(StrictModel):
    """What a run writes."""

    layers: str | None = Field(None, description="The layers to make, as in trees,buildings; or 'masks'. Default: all.")
    formats: str | None = Field(None, description="cog, zarr or both, which is the default.")

    @field_validator("layers", "formats", mode="before")
    @classmethod
    def _join_list(cls, value: object) -> object:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    @field_validator("formats")
    @classmethod
    def _known_formats(cls, value: str | None) -> str | None:
        if value is None or (chosen := set(value.lower().replace(",", " ").split())) in ({"both"}, {"cog", "zarr"}):
            return None
        if chosen not in ({"cog"}, {"zarr"}):
            raise ValueError("Choose cog, zarr or both")
        return chosen.pop()

    @property
    def layer_names(self) -> list[str] | None:
        return self.layers.replace(",", " ").split() if self.layers else None


class ComputeOptions(StrictModel):
    """Where the work is done."""

    workers: int | None = Field(None, ge=1, description="Local cores to use (default: all), or workers to start.")
    cluster: str | None = Field(None, description="A scheduler's address, or a cluster file.")
