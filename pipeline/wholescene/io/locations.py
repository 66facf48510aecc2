"""Paths and URLs: how they are told apart, and how a change in what they hold is noticed."""

import os
import re
from pathlib import Path
from typing import TypeAlias

from wholescene.chunked.storage import is_remote
from wholescene.errors import InputError
from wholescene.redaction import redact

Location: TypeAlias = str | os.PathLike[str]


def is_virtual(location: str) -> bool:
    """Tell URLs, GDAL's virtual files and subdataset names from plain paths."""
    named = is_remote(location) or location.startswith(("/vsi", "<VRTDataset")) or re.match(r"[A-Z0-9_]{3,}:", location)
    return bool(named) and not os.path.exists(location)


def existing_file(location: Location, what: str) -> Path:
    path = Path(location).expanduser()
    if not path.exists():
        raise InputError(f"{redact(location)}: there is no such {what}. Check the path.")
    return path


def stamp(location: str) -> str:
    """Return a text that changes when a local file does."""
    try:
        status = os.stat(location)
    except OSError:
        return ""
    return f"{status.st_size}-{status.st_mtime_ns}"
