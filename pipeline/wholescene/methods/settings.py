"""The base of every method's settings, from which its command, job-file keys and run record all come.

Settings modules import nothing heavy, so that `--help` answers at once.
"""

import difflib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from wholescene.errors import InputError
from wholescene.redaction import redact

Kind = TypeVar("Kind")
ALIASES = {"published": "paper", "members": "endmembers", "district_size": "direction_cell", "rasters": "with"}
"""Settings that have a second name, which the manual shows. What is stored keeps the first."""
_MAX_LISTED_NAMES, _SUGGESTED_NAMES = 30, 8
_SCENE_OPTIONS = ("bands", "pixel_size", "nodata", "aoi", "chunk")


@dataclass(frozen=True)
class _FileMarker:
    """Marks a setting that names a file. From Python it may hold the loaded object instead."""


@dataclass(frozen=True)
class _RepeatedMarker:
    """Marks a setting that may name several files."""


@dataclass(frozen=True)
class _NetworkMarker:
    """Marks a setting that describes the user's own network."""


@dataclass(frozen=True)
class _PublishedMarker:
    """Marks a setting that the default profile does not use."""


File = Annotated[Any, _FileMarker()]
Files = Annotated[Any, _FileMarker(), _RepeatedMarker()]
NetworkOnly = Annotated[Kind, _NetworkMarker()]
ClassesSetting = str | dict[str | int, str] | None
PublishedOnly = Annotated[Kind, _PublishedMarker()]
NetworkName = Literal["default", "large"]


def is_published_only(field: FieldInfo) -> bool:
    return _PublishedMarker() in field.metadata


def is_network_only(field: FieldInfo) -> bool:
    return _NetworkMarker() in field.metadata


def is_repeated(field: FieldInfo) -> bool:
    return _RepeatedMarker() in field.metadata


class StrictModel(BaseModel):
    """Data from a user: unknown keys and bad values get a message that names the key."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, ser_json_inf_nan="strings"
    )

    file_or_name_fields: ClassVar[tuple[str, ...]] = ()
    """Settings that name a file only where there is one of that name."""

    def referenced_files(self) -> list[str]:
        """Return the local files that the `file_or_name_fields` name."""
        return []

    @classmethod
    def parse(cls, values: Any, where: str = "") -> Self:
        try:
            return cls.model_validate(cls.by_field_names(values, where) if isinstance(values, dict) else values)
        except ValidationError as error:
            problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            raise InputError(where + cls._explain(problems[0])) from None

    @classmethod
    def by_field_names(cls, values: dict[str, Any], where: str = "") -> dict[str, Any]:
        fields = {alias: name for name, alias in ALIASES.items() if name in cls.model_fields and alias in values}
        for alias, name in fields.items():
            if name in values:
                raise InputError(f"{where}'{alias}' and '{name}' are the same setting. Give one of them.")
        return {fields.get(key, key): value for key, value in values.items()} if fields else values

    @classmethod
    def unknown_key(cls, key: str) -> str:
        if key in _SCENE_OPTIONS and issubclass(cls, Settings):
            return f"'{key}' says how to open the scene: give it to `open_scene`, or at the top of a job file."
        return unknown_name("setting", key, [*cls.model_fields, *filter(None, map(ALIASES.get, cls.model_fields))])

    @classmethod
    def _explain(cls, problem: Any) -> str:
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            return cls.unknown_key(key)
        if problem["type"] == "missing":
            return f"'{key}' is missing."
        reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
        return f"'{key}' cannot be {problem['input']!r:.60}: {reason[0].lower()}{reason[1:]}." if key else f"{reason}."

    @classmethod
    def file_fields(cls) -> list[str]:
        return [name for name, field in cls.model_fields.items() if _FileMarker() in field.metadata]

    def record(self) -> dict[str, Any]:
        """Return the settings as JSON values. An object passed for a file appears as its type's name."""
        files = {name: getattr(self, name) for name in self.file_fields()}
        values = json.loads(self.model_dump_json(exclude=set(files)))
        return values | {name: _recorded_file(value) for name, value in files.items()}


class Settings(StrictModel):
    """The settings of a public function."""

    def unused_setting_warnings(self) -> list[str]:
        """Say which of the settings that were given have no effect."""
        return []

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the settings among a public function's `locals()`."""
        return cls.parse({name: arguments[name] for name in cls.model_fields})


class ProfileSettings(Settings):
    """The choice of profile."""

    published: bool = Field(False, description="Use the paper's own method, whose map needs no network.")

    def _unused_defaults(self) -> dict[str, Any]:
        """Return the settings that the chosen profile does not use, with their defaults."""
        fields = {} if self.published else type(self).model_fields
        return {name: each.default for name, each in fields.items() if is_published_only(each)}

    def record(self) -> dict[str, Any]:
        unused = self._unused_defaults()
        return {name: value for name, value in super().record().items() if name not in unused}

    def unused_setting_warnings(self) -> list[str]:
        changed = [name for name, default in self._unused_defaults().items() if getattr(self, name) != default]
        if self.published and getattr(self, "network", None):
            return ["--network has no effect with --paper."]
        return [f"--{name.replace('_', '-')} has no effect without --paper." for name in changed]


class MethodSettings(ProfileSettings):
    """The settings of every method that maps a scene."""

    vectors: bool = Field(False, description="Also write masks and segments as GeoPackage polygons.")


FITTED = Field(None, description="An earlier run's folder or fit, to use in place of a new fit.")


class ReusableSettings(MethodSettings):
    """The settings of a method whose fit to one scene can serve others."""

    fitted: File = FITTED


NETWORK = Field(
    None, description="'large' is more accurate and far slower, and needs the extra 'large'. Default: the model's."
)
PAN = Field(None, description="A finer panchromatic band. The results are then on its grid.")
FIELD = Field(None, description="The field that holds the classes (default: class, name or label).")
CLASSES = Field(
    None,
    description="Names for words or codes, as in forest=trees,3=road. Those of one name merge, and - leaves one out.",
)
SPECTRUM_NAMES = Field(None, description="A spectrum to use, by name; repeat it for more. Default: all.")
SPECTRA_SCALE = Field(None, gt=0, description="Multiply the spectra by this to match the cube.")
ALWAYS_VECTORS = Field(False, description="The GeoPackage is always written.", json_schema_extra={"hidden": True})
"""`vectors` for a method whose main result is vectors. Its command accepts the flag, and does not list it."""


def one_or_many(value: object) -> object:
    return [value] if isinstance(value, str) else value or None


def unknown_name(kind: str, name: str, known: list[str]) -> str:
    """Say that a name is unknown, and what may have been meant."""
    if len(known) > _MAX_LISTED_NAMES:
        return f"There is no {kind} '{name}'. The nearest are: {', '.join(map(repr, _nearest(name, known)))}."
    close = difflib.get_close_matches(name, known, n=1)
    advice = f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known)}."
    return f"There is no {kind} '{name}'. {advice}"


def _nearest(name: str, known: list[str]) -> list[str]:
    """Return the known names that match most of `name`. A spectral library's names are long, and users type a part."""

    def likeness(other: str) -> tuple[int, float]:
        matcher = difflib.SequenceMatcher(None, name.casefold(), other.casefold())
        return sum(block.size for block in matcher.get_matching_blocks() if block.size > 1), matcher.ratio()

    return sorted(known, key=likeness, reverse=True)[:_SUGGESTED_NAMES]


def _recorded_file(file: Any) -> Any:
    if isinstance(file, list | tuple):
        return list(map(_recorded_file, file))
    if isinstance(file, str | os.PathLike):
        return redact(os.fspath(file))
    return None if file is None else f"<{type(file).__name__}>"
