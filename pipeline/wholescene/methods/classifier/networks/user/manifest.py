"""How to feed a user's network, and what its outputs mean."""

from typing import Literal

from pydantic import Field, field_validator

from wholescene.methods.settings import StrictModel

OutputKind = Literal["logits", "softmax", "sigmoid", "sigmoid_logits", "labels"]


class Manifest(StrictModel):
    """What is stated of a network, by the user or in its file. A value goes in as (value × scale − mean) / std."""

    version: Literal[1] = 1
    bands: list[str] | None = Field(None, min_length=1, description="Roles, names or numbers from 1, in its order.")
    scale: float | None = Field(None, gt=0)
    mean: list[float] | None = Field(None, min_length=1)
    std: list[float] | None = Field(None, min_length=1)
    pixel_size: float | None = Field(None, gt=0, description="In metres.")
    window: int | None = Field(None, ge=8, le=4096)
    overlap: float | None = Field(None, ge=0, le=0.9, description="As a share of the window.")
    classes: dict[int, str] | None = Field(None, description="Names by code, or a list of them from the code 0.")
    head: int | None = Field(None, ge=1, description="Which of several outputs, from 1.")
    outputs: OutputKind | None = None
    threshold: float | None = Field(None, ge=0, lt=1, description="The probability from which a sigmoid means yes.")

    @field_validator("bands", "mean", "std", mode="before")
    @classmethod
    def _as_texts(cls, value: object) -> object:
        listed = value.split(",") if isinstance(value, str) else [value] if isinstance(value, int | float) else value
        return [str(each).strip() for each in listed] if isinstance(listed, list | tuple) else listed

    @field_validator("std")
    @classmethod
    def _positive(cls, value: list[float] | None) -> list[float] | None:
        if value and min(value) <= 0:
            raise ValueError("Each must be over 0")
        return value

    @field_validator("classes", mode="before")
    @classmethod
    def _by_code(cls, value: object) -> object:
        listed = value.split(",") if isinstance(value, str) else value
        return dict(enumerate(map(str, listed))) if isinstance(listed, list) else listed

    def over(self, other: "Manifest") -> "Manifest":
        """Return this manifest, with its unset fields filled from the `other`."""
        return other.model_copy(update={key: value for key, value in self if value is not None})
