"""What the edits of a job's map remember of its scenes, in `scenes.json`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wholescene.chunked.persistence import storage
from wholescene.io.outputs.stored import read_versioned
from wholescene.viewer.tools.context import ToolContext

_FILE, _FORMAT, _VERSION = "scenes.json", "wholescene edits", 1


def read_state(desk: ToolContext, key: str) -> Any:
    return (read_versioned(storage.absolute(desk.edits), _FILE, _FORMAT, _VERSION) or {}).get(key)


def write_state(desk: ToolContext, key: str, value: Any) -> None:
    state = read_versioned(storage.absolute(desk.edits), _FILE, _FORMAT, _VERSION) or {}
    if state.get(key) != value:
        content = json.dumps(state | {"format": _FORMAT, "version": _VERSION, key: value})
        storage.write_bytes(storage.absolute(desk.edits / _FILE), content.encode())


def unmerged_folders(desk: ToolContext, tool: str) -> Iterator[tuple[int, Path]]:
    """Yield each scene's own folder of edits from release 0.2, until it has been merged. It stays as it is."""
    key = f"merged by {tool}"
    merged = read_state(desk, key) or []
    for index in desk.members if desk.job_edits else ():
        folder = Path(desk.job_edits or "", name := desk.atlas.sheets[index].name)
        if folder != desk.edits and name not in merged and folder.is_dir():
            yield index, folder
            write_state(desk, key, merged := [*merged, name])
