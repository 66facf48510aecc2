"""The summaries that steps merge, and their files."""

import io
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.stores.storage import is_remote, read_bytes, write_bytes

Summary: TypeAlias = dict[str, Array]
"""Named arrays: the form of every summary that is merged or stored."""
_parsing = threading.Lock()
"""NumPy reads a header with `ast`, which is not thread-safe before Python 3.11.8 (cpython#106905)."""


@contextmanager
def explaining_loss(location: str) -> Iterator[None]:
    """Say why a temporary file is gone, when a pickled result is read in another process."""
    try:
        yield
    except FileNotFoundError:
        if not re.search(r"/wholescene-[^/]+/[0-9a-f]{32}/", location):
            raise
        raise InputError(
            "This result reads temporary files of a process that has ended, or of an original that is gone. Map the "
            "scene again, and keep the result with ws.save, or compute it before it is pickled."
        ) from None


def read_summary(location: str, names: Sequence[str] | None = None) -> Summary:
    return load_arrays(io.BytesIO(read_bytes(location)) if is_remote(location) else location, names)


def load_arrays(file: str | io.BytesIO, names: Sequence[str] | None = None) -> Summary:
    with np.load(file, allow_pickle=False) as archive, _parsing:
        return {name: archive[name] for name in names or archive.files}


def write_summary(location: str, summary: Summary) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **summary)
    write_bytes(location, content.getvalue())
