"""Settings of `unmix`."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from wholescene.methods.settings import SPECTRA_SCALE, SPECTRUM_NAMES, File, Settings, one_or_many

MAX_ENDMEMBERS = 40


class UnmixSettings(Settings):
    """Find a hyperspectral cube's materials, and their share of each pixel."""

    spectra: File = Field(
        None, description="Your own endmembers: a file of spectra, or points or polygons on the cube."
    )
    names: list[str] | None = SPECTRUM_NAMES
    spectra_scale: float | None = SPECTRA_SCALE
    endmembers: int | None = Field(None, ge=2, le=MAX_ENDMEMBERS, description="How many to find. Default: estimated.")
    library: File = Field(None, description="Spectra to name the endmembers by.")
    solver: Literal["scaled", "uclsu", "sclsu", "nclsu", "fclsu"] | None = Field(
        None, description="Default: 'scaled', with a free brightness; or 'fclsu' where no pixel needs that."
    )
    weights: Literal["none", "noise", "pooled", "per-pixel"] | None = Field(
        None, description="Band weights: equal, from the noise, or variance components. Default: one of the first two."
    )
    components: int | None = Field(None, ge=1, description="MNF components to write. Default: one for each endmember.")
    show: list[float] | None = Field(
        None, min_length=3, max_length=3, description="The report's red, green and blue, as band numbers or nanometres."
    )
    vectors: bool = Field(False, description="Also write the dominant materials as GeoPackage polygons.")

    _names_as_list = field_validator("names", mode="before")(one_or_many)

    @field_validator("show", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.spectra is not None and self.endmembers:
            raise ValueError("Give --spectra or --endmembers, not both")
        if self.spectra is None and (self.names or self.spectra_scale):
            raise ValueError("--names and --spectra-scale belong to --spectra")
        return self
