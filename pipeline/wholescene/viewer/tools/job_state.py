"""The per-scene state of a job's edits, in `scenes.json`."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from wholescene.io.outputs.stored import read_versioned
from wholescene.stores import storage
from wholescene.viewer.tools.context import ToolContext

_FILE, _FORMAT, _VERSION = "scenes.json", "wholescene edits", 1


def _state_in(folder: Path) -> dict[str, Any]:
    return read_versioned(storage.absolute(folder), _FILE, _FORMAT, _VERSION) or {}


def read_state(context: ToolContext, key: str) -> Any:
    return _state_in(context.edits).get(key)


def write_state(context: ToolContext, key: str, value: Any) -> None:
    state = _state_in(context.edits)
    if state.get(key) != value:
        content = json.dumps(state | {"format": _FORMAT, "version": _VERSION, key: value})
        storage.write_bytes(storage.absolute(context.edits / _FILE), content.encode())


def folders_by_date(edits: Path, scenes: Mapping[str, Sequence[str]]) -> dict[str, Path]:
    """Return each date's folder of edits. One that holds edits stays with its date, or else with its scenes."""
    owners = {each: owner for each in [edits, *sorted(edits.glob("date-*"))] if (owner := _state_in(each).get("owner"))}
    folders = {owner["date"]: folder for folder, owner in reversed(owners.items()) if owner["date"] in scenes}
    for folder, owner in owners.items():
        # A year in the scenes' names becomes their date only once the job has a second one.
        shared = {
            date: len(set(own) & set(owner["scenes"]))
            or int(bool(date) and all(date in name for name in owner["scenes"]))
            for date, own in scenes.items()
            if date not in folders
        }
        if owner["date"] not in scenes and any(shared.values()):
            folders[max(shared, key=shared.__getitem__)] = folder
    unused = {date: edits / re.sub(r"[^\w.-]+", "_", f"date-{date}") for date in scenes}
    return unused | ({} if edits in owners else {min(scenes): edits}) | folders


def record_owner(context: ToolContext, date: str) -> None:
    """Say whose edits a folder holds, once it holds any."""
    if any(context.edits.glob("*.gpkg")):
        names = [context.tile_source.scenes[index].name for index in context.members]
        write_state(context, "owner", {"date": date, "scenes": names})


def unmerged_folders(context: ToolContext, tool: str) -> Iterator[tuple[int, Path]]:
    """Yield each scene's own folder of edits from release 0.2, until it has been merged. It is left unchanged."""
    key = f"merged by {tool}"
    merged = read_state(context, key) or []
    for index in context.members if context.job_edits else ():
        folder = Path(context.job_edits or "", name := context.tile_source.scenes[index].name)
        if folder != context.edits and name not in merged and folder.is_dir():
            yield index, folder
            write_state(context, key, merged := [*merged, name])
