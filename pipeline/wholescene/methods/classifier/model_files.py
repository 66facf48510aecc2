"""Models as JSON files. Loading one runs no code."""

import json
from typing import Any, TypeVar

from wholescene.errors import InputError
from wholescene.io.text import read_content
from wholescene.methods.settings import StrictModel
from wholescene.redaction import redact
from wholescene.stores import storage
from wholescene.typing import Location

Model = TypeVar("Model", bound=StrictModel)

_COMMANDS = {"wholescene cover model": ("train", "cover"), "wholescene class model": ("classify", "classify")}
"""The command that makes each format, and the one that applies it."""
_MAX_FILE_BYTES = 128 * 2**20


def write_model(content: dict[str, Any], path: Location) -> None:
    storage.write_bytes(storage.absolute(path), json.dumps(content, separators=(",", ":")).encode())


def read_model(kind: type[Model], source: Any, stated_format: str, version: int) -> Model:
    """Read a model from a file or from its parsed content, and check its format and version."""
    name = "The model" if isinstance(source, dict | StrictModel) else redact(source)
    try:
        if isinstance(source, StrictModel):
            source = source.model_dump(include={"format"})
        content = source if isinstance(source, dict) else json.loads(read_content(source, _MAX_FILE_BYTES))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError, TypeError):
        content = None
    found = str(content.get("format")) if isinstance(content, dict) else None
    if found != stated_format:
        title = stated_format.removeprefix("wholescene ")
        if found in _COMMANDS:
            raise InputError(f"{name} is not a {title}. Give it to `wholescene {_COMMANDS[found][1]}`.")
        raise InputError(
            f"{name} is not a {title}, or is cut short. Make one with `wholescene {_COMMANDS[stated_format][0]}`."
        )
    assert content is not None
    if content.get("version") not in range(1, version + 1):
        raise InputError(
            f"{name} has format version {content.get('version')}, and this release reads up to {version}. "
            "Upgrade wholescene."
        )
    return kind.parse(content, f"{name} is damaged, so train it again. ")
