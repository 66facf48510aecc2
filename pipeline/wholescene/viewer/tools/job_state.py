"""The per-scene state of a job's edits, in `scenes.json`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wholescene.chunked.persistence import storage
from wholescene.io.outputs.stored import read_versioned
from wholescene.viewer.tools.context import ToolContext

_FILE, _FORMAT, _VERSION = "scenes.json", "wholescene edits", 1


def read_state(context: ToolContext, key: str) -> Any:
    return (read_versioned(storage.absolute(context.edits), _FILE, _FORMAT, _VERSION) or {}).get(key)


def write_state(context: ToolContext, key: str, value: Any) -> None:
    state = read_versioned(storage.absolute(context.edits), _FILE, _FORMAT, _VERSION) or {}
    if state.get(key) != value:
        content = json.dumps(state | {"format": _FORMAT, "version": _VERSION, key: value})
        storage.write_bytes(storage.absolute(context.edits / _FILE), content.encode())


def unmerged_folders(context: ToolContext, tool: str) -> Iterator[tuple[int, Path]]:
    """Yield each scene's own folder of edits from release 0.2, until it has been merged. It is left unchanged."""
    key = f"merged by {tool}"
    merged = read_state(context, key) or []
    for index in context.members if context.job_edits else ():
        folder = Path(context.job_edits or "", name := context.tile_source.scenes[index].name)
        if folder != context.edits and name not in merged and folder.is_dir():
            yield index, folder
            write_state(context, key, merged := [*merged, name])
