"""Chooses where a run's tasks go: local cores, a scheduler, or a cluster that we start and close."""

from collections.abc import Iterator
from contextlib import contextmanager

import dask.config

from wholescene.errors import InputError
from wholescene.redaction import redact
from wholescene.runs.options import ComputeOptions

_CONNECT_SECONDS = 10


@contextmanager
def compute_on(options: ComputeOptions) -> Iterator[None]:
    if options.cluster is None:
        with dask.config.set(num_workers=options.workers):
            yield
        return
    from distributed import Client

    try:
        client = Client(options.cluster, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {redact(options.cluster)}. Check the address, such as tcp://host:8786."
        ) from None
    with client:
        yield
