"""The results of scenes that are no longer in a job's input."""

from collections.abc import Collection

from wholescene.chunked.persistence import folders
from wholescene.io.outputs.stored import RECORD, is_plain_name, read_record
from wholescene.runs.jobs.archive import RESERVED
from wholescene.runs.jobs.scene_work import MAP, SUMMARY
from wholescene.runs.jobs.stac import ITEM
from wholescene.runs.single.folder import HIDDEN, OVERVIEW
from wholescene.stores import storage


def stale_scenes(output: str, current: Collection[str]) -> list[str]:
    others = sorted(name for name in storage.names_in(output) - {*current, *RESERVED} if "." not in name)
    found = storage.map_concurrently(storage.exists, [f"{output}/{name}/{SUMMARY}" for name in others])
    return [name for name, is_scene in zip(others, found, strict=True) if is_scene]


def remove_scene(folder: str) -> None:
    """Remove what the job wrote there. The user's own files stay, with their folders."""
    for step in filter(is_plain_name, storage.names_in(folder)):
        if record := read_record(f"{folder}/{step}"):
            for name in (*record["outputs"], OVERVIEW, HIDDEN, RECORD):
                folders.clear(f"{folder}/{step}/{name}")
            _remove_if_empty(f"{folder}/{step}")
    for name in (ITEM, MAP, SUMMARY):
        storage.remove(f"{folder}/{name}")
    _remove_if_empty(folder)


def _remove_if_empty(folder: str) -> None:
    if not storage.names_in(folder):
        storage.remove(folder)
