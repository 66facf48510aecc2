"""A job file: which methods to run on which scenes. It is checked whole before any work."""

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, Field

from wholescene.errors import InputError
from wholescene.io.documents import BACKSLASHES, read_document
from wholescene.io.locations import is_virtual
from wholescene.io.outputs.stored import is_plain_name
from wholescene.methods.registry import METHODS
from wholescene.methods.settings import Settings, is_repeated, unknown_name
from wholescene.redaction import redact
from wholescene.runs.areas.dates import check_pattern
from wholescene.runs.clusters import ClusterFile
from wholescene.runs.options import ComputeOptions, OutputOptions, SceneOptions
from wholescene.stores import storage
from wholescene.units import Metres

JOINED_FILES = ("before", "rasters")
"""Settings whose files, where each scene has its own, can be joined as the scenes are."""
OTHER_DATES = "other"
_PLACEHOLDERS = ("{folder}", "{stem}")
SearchKey = Literal[
    "collections", "ids", "bbox", "intersects", "datetime", "query", "filter", "sortby", "max_items", "limit", "method"
]


class JobFile(SceneOptions, ComputeOptions):
    version: Literal[1] = Field(1, description="That of the file's format.")
    input: str | list[str] = Field(
        min_length=1, description="A scene, a folder, a pattern, an archive, STAC, or a list of those."
    )
    output: str = Field(min_length=1, description="A folder or bucket of the job's own.")
    steps: list[Any] = Field(
        min_length=1, description="Methods, each alone or with its options under it. `name` lets one appear twice."
    )
    mosaic: bool = Field(False, description="Join all inputs into one scene, which any new tile redoes.")
    asset: str | list[str] | None = Field(
        None, description="The STAC asset, by key or pattern; or a list of single-band assets."
    )
    search: dict[SearchKey, Any] | None = Field(
        None, description=f"What to ask a STAC API for: {', '.join(get_args(SearchKey))}."
    )
    sign: str | Callable[[str], str] | None = Field(
        None, description="`planetary-computer`, or a signing service's address."
    )
    fit: Literal["adjoining", "each", "once"] = Field(
        "adjoining", description="Which scenes share a fit: `adjoining` tiles; all, with `once`; or none, with `each`."
    )
    districts: str | None = Field(None, description="Polygons to sum the areas over.")
    district_field: str | None = Field(None, description="The field that names them.")
    buffer: Metres | None = Field(None, gt=0, description="The metres by which to widen them.")
    period: Literal["day", "month", "year", "any"] = Field(
        "day", description="The span within which scenes are of one date: `day`, `month`, `year` or `any`."
    )
    date_pattern: Annotated[str | None, AfterValidator(check_pattern)] = Field(
        None, description="Where a path has its date, by `%Y`, `%y`, `%m`, `%d` and `%j`, with `*` for any text."
    )


@dataclass(frozen=True)
class Step:
    """`name` is the step's folder."""

    name: str
    method: str
    settings: Settings
    outputs: OutputOptions = field(default_factory=OutputOptions)
    checksums: Mapping[str, int] = field(default_factory=dict)
    models: Mapping[str, str] = field(default_factory=dict)
    """For the dates that have a model of their own."""

    def record(self) -> dict[str, Any]:
        """Return its settings, with the other options that the job file gives it."""
        settings = self.settings.record() | self.outputs.model_dump(exclude_none=True)
        if self.models:
            others = {OTHER_DATES: settings["model"]} if settings["model"] else {}
            settings["model"] = {date: redact(file) for date, file in self.models.items()} | others
        return settings

    @property
    def files_of_each_scene(self) -> list[str]:
        return [key for key in self.settings.file_fields() if _is_template(getattr(self.settings, key))]

    def for_tiles(self, location: str, around: Sequence[str]) -> Settings:
        """Like `for_scene`, but with the rasters that go with the tiles `around` it as mosaics."""
        settings, others = self.for_scene(location), [self.for_scene(each) for each in around]

        def tiles(own: Any, theirs: Sequence[Any]) -> Any:
            if isinstance(own, list):
                return [tiles(*each) for each in zip(own, zip(*theirs, strict=True), strict=True)]
            there = [each for each in dict.fromkeys(theirs) if each == own or is_virtual(each) or os.path.exists(each)]
            return there if len(there) > 1 else own

        keys = [key for key in self.files_of_each_scene if key in JOINED_FILES and others]
        joined = {key: tiles(getattr(settings, key), [getattr(each, key) for each in others]) for key in keys}
        if isinstance(joined.get("rasters"), list) and not isinstance(self.settings.rasters, list):  # type: ignore[attr-defined]
            joined["rasters"] = [joined["rasters"]]
        return settings.model_copy(update=joined) if joined else settings

    def for_scene(self, location: str) -> Settings:
        """Fill in {folder} and {stem}, by which a step names a file that goes with each scene."""
        folder, _, name = location.partition("?")[0].rpartition("/")
        files = {key: getattr(self.settings, key) for key in self.settings.file_fields()}
        places = {"{folder}": folder, "{stem}": os.path.splitext(name)[0]}
        own = {key: _filled(value, places) for key, value in files.items() if _is_template(value)}
        return self.settings.model_copy(update=own) if own else self.settings


@dataclass(frozen=True)
class Job:
    """A job with all its paths absolute."""

    file: JobFile
    steps: list[Step]
    location: str | None = None

    @property
    def scene_options(self) -> SceneOptions:
        return SceneOptions.parse({key: getattr(self.file, key) for key in SceneOptions.model_fields})

    @classmethod
    def load(cls, source: Any) -> "Job":
        """Read a job file, whose paths count from its own folder, or take a dict of the same form."""
        if isinstance(source, dict):
            return cls.parse(source, "The job: ", os.getcwd())
        location = storage.absolute(source)
        return replace(
            cls.parse(read_document(source), f"{redact(source)}: ", location.rpartition("/")[0]), location=location
        )

    @classmethod
    def parse(cls, content: dict[str, Any], where: str, base: str) -> "Job":
        file = JobFile.parse(_plain(content), where)
        inputs = [file.input] if isinstance(file.input, str) else file.input
        paths: dict[str, Any] = {
            "input": [_resolve(each, base) for each in inputs],
            "output": _resolve(file.output, base),
        }
        if file.search is not None:
            if not any(each.startswith(("http://", "https://")) for each in inputs):
                raise InputError(f"{where}'search' needs the address of a STAC API as 'input'.")
            # YAML reads a date as one, and the search takes text.
            paths["search"] = json.loads(json.dumps(file.search, default=lambda moment: moment.isoformat()))
        if file.districts:
            paths["districts"] = _existing(file.districts, base, f"{where}'districts'")
        if isinstance(file.aoi, str) and any(map(str.isalpha, file.aoi.replace("e", ""))):
            paths["aoi"] = _existing(file.aoi, base, f"{where}'aoi'")
        if file.cluster and file.cluster.lower().endswith((".yaml", ".yml", ".json")):
            paths["cluster"] = _existing(file.cluster, base, f"{where}'cluster'")
            ClusterFile.named(paths["cluster"])
        steps = [_step(entry, f"{where}step {number}: ", base) for number, entry in enumerate(file.steps, 1)]
        if file.mosaic and any(step.for_scene("") is not step.settings for step in steps):
            raise InputError(
                f"{where}a mosaic is one scene, so {{folder}} and {{stem}} have no meaning. Name one file, "
                "folder or pattern."
            )
        names = [step.name.casefold() for step in steps]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{where}two steps are called '{repeated[0]}'. Give one a 'name' of its own.")
        return cls(file.model_copy(update=paths), steps)


def _plain(content: dict[Any, Any]) -> dict[str, Any]:
    """Accept keys as the command line spells them, and paths as objects."""

    def text(value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return {
        str(key).replace("-", "_"): list(map(text, value)) if isinstance(value, list) else text(value)
        for key, value in content.items()
    }


def _step(entry: Any, where: str, base: str) -> Step:
    entry = {entry: None} if isinstance(entry, str) else entry
    key, given = next(iter(entry.items())) if isinstance(entry, dict) and len(entry) == 1 else (None, "")
    if not isinstance(given, dict | None):
        raise InputError(f"{where}write a step as '- cover', or with its settings as '- cover: {{vectors: true}}'.")
    method, values = str(key).replace("_", "-"), _plain(given or {})
    if method not in METHODS:
        raise InputError(where + unknown_name("method", method, list(METHODS)))
    name = str(values.pop("name", method))
    if not is_plain_name(name) or "." in name:
        raise InputError(f"{where}'name' cannot be {name!r}: it names a folder, so use letters, digits and dashes.")
    outputs = OutputOptions.parse({key: values.pop(key, None) for key in OutputOptions.model_fields}, where)
    if outputs.formats == "zarr":
        raise InputError(f"{where}a job's mosaics are made of COGs. Give 'formats: cog', or leave it out.")
    models = {}
    if isinstance(values.get("model"), dict) and method != "classify":
        models = {str(date): _existing(file, base, f"{where}'model'") for date, file in values["model"].items()}
        values["model"] = models.pop(OTHER_DATES, None)
    settings = METHODS[method].settings.parse(values, where)
    files: dict[str, Any] = {
        key: [_existing(each, base, f"{where}'{key}'") for each in value]
        if isinstance(value, list) and is_repeated(type(settings).model_fields[key])
        else _existing(value, base, f"{where}'{key}'")
        for key in settings.file_fields()
        if (value := getattr(settings, key)) is not None
    }
    if _is_template(files.get("samples")):
        raise InputError(f"{where}all scenes share one model, so give one file of 'samples' for all.")
    for key in settings.file_or_name_fields:
        value = getattr(settings, key) or ""
        if ("." in value or "/" in value) and os.path.exists(beside := os.path.join(base, os.path.expanduser(value))):
            files[key] = storage.absolute(beside)
    return Step(name, method, settings.model_copy(update=files), outputs, models=models)


def _filled(value: Any, places: dict[str, str]) -> Any:
    if isinstance(value, list):
        return [_filled(each, places) for each in value]
    return re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], value)


def _is_template(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_template, value))
    return isinstance(value, str) and any(mark in value for mark in _PLACEHOLDERS)


def _resolve(location: str, base: str) -> str:
    location = os.path.expanduser(location)
    if is_virtual(location) or location.startswith("{folder}"):
        return location
    if re.search(r"[\x00-\x1f\x85\u2028\u2029]", location):
        raise InputError(f"The path {location!r} holds a control character. {BACKSLASHES}")
    if os.sep == "/" and not os.path.exists(os.path.join(base, location)):
        if re.match(r"[A-Za-z]:[\\/]|\\\\", location):
            raise InputError(
                f"{location} is a Windows path, and this machine has no such drive. Give the path here, with "
                "forward slashes."
            )
        location = location.replace("\\", "/")
    return storage.absolute(
        location if os.path.isabs(location) or location.startswith("file://") else f"{base}/{location}"
    )


def _existing(value: Any, base: str, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key} must be a file's path.")
    location = _resolve(value, base)
    if not (
        _is_template(location)
        or is_virtual(location)
        or os.path.exists(location)
        or os.path.exists(location.rpartition("#")[0])
    ):
        raise InputError(f"{key} names {location}, which does not exist. Paths count from the job file's folder.")
    return location
