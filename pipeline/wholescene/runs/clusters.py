"""Chooses where a run's tasks go: local cores, a scheduler, or a cluster that we start and close."""

import importlib
import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import dask.config
from pydantic import Field

from wholescene.chunked.scheduling.supervision import awaited, supervised_by
from wholescene.errors import InputError
from wholescene.io.documents import read_document
from wholescene.methods.settings import StrictModel
from wholescene.redaction import redact
from wholescene.runs.options import ComputeOptions
from wholescene.runs.supervisor import Supervisor, recording_refusals, rejecting_other_versions, require_same_version

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10
_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
_CLASSES = {
    "local": ("distributed", "LocalCluster", ""),
    "slurm": ("dask_jobqueue", "SLURMCluster", "jobqueue"),
    "pbs": ("dask_jobqueue", "PBSCluster", "jobqueue"),
    "kubernetes": ("dask_kubernetes.operator", "KubeCluster", "kubernetes"),
    "gateway": ("dask_gateway", "GatewayCluster", "gateway"),
}


class ClusterFile(StrictModel):
    """`options` go to the back end's class as they stand, or to `Client` for an existing scheduler."""

    version: Literal[1] = Field(1, description="That of the file's format.")
    type: Literal["local", "scheduler", "slurm", "pbs", "kubernetes", "gateway"] = Field(
        description="`local`, `scheduler`, `slurm`, `pbs`, `kubernetes` or `gateway`."
    )
    options: dict[str, Any] = Field({}, description="The arguments of its class, such as `SLURMCluster`.")
    scale: int | None = Field(None, ge=1, description="A number of workers. `--workers` overrides it.")
    adapt: dict[str, Any] | None = Field(
        None, description="The arguments of `adapt`, in place of `scale`. `--workers` overrides it."
    )
    wait_seconds: float = Field(600, gt=0, description="How long the run may be without any worker before it fails.")

    @classmethod
    def named(cls, cluster: str) -> "ClusterFile":
        """Read a cluster file, or take `cluster` for a scheduler's address or its scheduler file."""
        if cluster.lower().endswith((".yaml", ".yml")):
            return cls.parse(read_document(cluster), f"{redact(cluster)}: ")
        key = "scheduler_file" if os.path.isfile(cluster) else "address"
        return cls(type="scheduler", options={key: cluster}, wait_seconds=60)

    @property
    def is_queue(self) -> bool:
        return self.type in ("slurm", "pbs")

    def cluster_class(self) -> Any:
        module, name, extra = _CLASSES[self.type]
        try:
            return getattr(importlib.import_module(module), name)
        except ImportError:
            raise InputError(
                f"A {self.type} cluster needs {module.partition('.')[0]}. Install wholescene's extra '{extra}'."
            ) from None


@contextmanager
def compute_on(options: ComputeOptions) -> Iterator[None]:
    """Run the steps inside on the chosen cores or cluster. A cluster that is started here is closed here."""
    with ExitStack() as stack:
        if options.cluster is None:
            stack.enter_context(dask.config.set({"num_workers": options.workers} if options.workers else {}))
        else:
            chosen, refusals = ClusterFile.named(options.cluster), list[str]()
            client, count = _connect(chosen, options.workers, stack, refusals)
            require_same_version(client)
            topic = stack.enter_context(rejecting_other_versions(client))
            queue = client.cluster if chosen.is_queue else None
            stack.enter_context(supervised_by(Supervisor(client, topic, chosen.wait_seconds, queue, count, refusals)))
            if not client.nthreads():
                log.info("Waiting for the first worker.")
            awaited(lambda: client.wait_for_workers(1))
        yield


def _connect(chosen: ClusterFile, workers: int | None, stack: ExitStack, refusals: list[str]) -> tuple[Any, int | None]:
    """Return the client, and the number of workers to keep if that is fixed."""
    from distributed import Client

    if chosen.type == "scheduler":
        try:
            return stack.enter_context(Client(**{"timeout": _CONNECT_SECONDS, **chosen.options})), None
        except (OSError, ValueError, TypeError) as error:
            where = chosen.options.get("address") or chosen.options.get("scheduler_file")
            raise InputError(
                redact(f"No Dask scheduler answers at {where} ({error}). Check the address, such as tcp://host:8786.")
            ) from None
    count = workers or chosen.scale
    options = chosen.options
    if chosen.type == "local":
        options = _LOOPBACK | {"threads_per_worker": 1, "silence_logs": logging.ERROR} | options
        if count:
            options["n_workers"] = count
    cluster_class = chosen.cluster_class()
    if chosen.is_queue:
        options = options | {"job_cls": recording_refusals(cluster_class.job_cls, refusals)}
    if chosen.type == "kubernetes" and "name" in options and "create_mode" not in options:
        # Two runs would share a cluster of one name, and the first to end would delete it.
        options = options | {"name": f"{options['name']}-{uuid.uuid4().hex[:8]}"}
    try:
        cluster = stack.enter_context(cluster_class(**options))
    except Exception as error:
        raise InputError(
            redact(f"The {chosen.type} cluster does not start ({error}). Check the cluster file's options.")
        ) from None
    if chosen.adapt is not None and not workers:
        cluster.adapt(**{"minimum": 1, **chosen.adapt})
        count = None
    elif count:
        cluster.scale(count)
    client = stack.enter_context(cluster.get_client() if chosen.type == "gateway" else Client(cluster))
    log.info("Started a %s cluster. Its dashboard is at %s", chosen.type, client.dashboard_link)
    return client, count
