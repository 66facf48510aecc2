"""The scenes that a job names, each with a name for its folder."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from wholescene.errors import InputError
from wholescene.io.imagery.band_files import ancillary_files, band_groups, shared_name
from wholescene.io.imagery.listing import archive_root, image_files, is_collection
from wholescene.io.locations import first_part
from wholescene.redaction import redact, unsigned
from wholescene.runs.areas.dates import date_by_pattern
from wholescene.runs.jobs.catalogues import catalogue_items, is_catalogue
from wholescene.runs.jobs.job_file import JobFile
from wholescene.runs.single.fingerprints import fingerprint

log = logging.getLogger(__name__)

RESERVED = {"fitted", "history", "mosaics"}


@dataclass(frozen=True)
class Entry:
    """`source` is what `open_scene` takes. `facts` are a STAC item's properties."""

    name: str
    source: Any = field(repr=False)
    facts: dict[str, Any] = field(default_factory=dict)
    fault: str = ""
    tiles: list[str] = field(default_factory=list, repr=False)
    """The names of a mosaic's tiles."""
    date: str = ""
    """As the job's figures name it. It is known where the scenes have been compared."""
    stated_date: str = ""
    """What the job's `date_pattern` finds."""

    @property
    def location(self) -> str:
        """The scene's first file."""
        return first_part(self.source)

    @property
    def taken(self) -> str | None:
        return self.stated_date or self.facts.get("datetime") or self.facts.get("start_datetime")


def list_scenes(job: JobFile) -> list[Entry]:
    entries = [entry for location in job.input for entry in _entries(location, job)]
    entries = list({fingerprint(entry.source): entry for entry in entries}.values())
    if not entries and (job.search is None or job.mosaic):
        raise InputError(f"{redact(job.input[0])} holds no scenes. Check the job's 'input'.")
    if job.mosaic:
        if faulty := [entry for entry in entries if entry.fault]:
            raise InputError(f"{faulty[0].name}: {faulty[0].fault}")
        return [Entry("mosaic", [entry.source for entry in entries], tiles=[entry.name for entry in entries])]
    entries = [replace(entry, name=_folder_name(entry.name)) for entry in _dated(entries, job.date_pattern)]
    taken = Counter([*RESERVED, *(entry.name.casefold() for entry in entries)])
    named: dict[str, Entry] = {}
    for entry in entries:
        name = (
            f"{entry.name}-{fingerprint(unsigned(entry.location))[:6]}"
            if taken[entry.name.casefold()] > 1
            else entry.name
        )
        if name.casefold() in named:
            raise InputError(
                f"Two scenes would both be called '{name}': {redact(entry.location)} is given twice, or its addresses "
                "differ only in what looks like a signature or a key. List it once, or give each its own file name."
            )
        named[name.casefold()] = replace(entry, name=name)
    return list(named.values())


def _dated(entries: list[Entry], pattern: str | None) -> list[Entry]:
    if pattern is None:
        return entries
    entries = [replace(each, stated_date=date_by_pattern(pattern, redact(each.location))) for each in entries]
    if missed := [each.location for each in entries if not each.stated_date and not each.fault]:
        message = f"'date_pattern' finds no date in {len(missed)} of the scenes, such as {redact(missed[0])}."
        if len(missed) == len(entries):
            raise InputError(f"{message} Write it as the paths are, as in ortho_*_%Y%m%d.")
        log.warning("%s They are dated as without it.", message)
    return entries


def _entries(location: str, job: JobFile) -> Iterator[Entry]:
    if is_catalogue(location) or (job.search is not None and location.startswith("http")):
        yield from (
            Entry(*item) for item in catalogue_items(location, job.asset, job.search, has_bands=bool(job.bands))
        )
    elif is_collection(location):
        # Names count from where a pattern starts, so that they stay the same as the archive grows.
        root = location if os.path.isdir(location) else re.split(r"[^/]*[*?\[]", location)[0]
        root = archive_root(location) if os.path.isfile(location) else root
        # A pattern may reach into the job's own results.
        all_inside = f"{root}/".startswith(f"{job.output}/")
        notes: list[str] = []
        paths = [path for path in image_files(location, notes) if all_inside or not path.startswith(f"{job.output}/")]
        for note in notes:
            log.warning("%s", note)
        groups = band_groups(paths)
        yield from (Entry(shared_name(group).removeprefix(root.rstrip("/")).lstrip("/"), group) for group in groups)
        grouped = {path for group in groups for path in group.values()} | set(ancillary_files(groups, paths))
        for path in paths:
            if path not in grouped:
                yield Entry(os.path.splitext(path.removeprefix(root).lstrip("/"))[0], path)
    else:
        yield Entry(os.path.splitext(location.partition("?")[0].rstrip("/").rpartition("/")[2])[0], location)


def _folder_name(name: str) -> str:
    """Names come from users' files, so remove anything that could alter a path or clash with the job's files."""
    return re.sub(r"[^\w\-]+", "_", name).strip("_")[:100] or "scene"
