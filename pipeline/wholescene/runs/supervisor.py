"""Keeps a cluster supplied with workers of this version, and fails if none join."""

import importlib.metadata
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from wholescene.errors import ClusterError, InputError
from wholescene.redaction import redact
from wholescene.version import __version__

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_CHECKS = 1.0
_RESTART_SECONDS = 5.0
"""A job that has had no worker for so long has ended. Its nanny would have started another by then."""
_REMEDY = "Install the same version on the scheduler and on every worker."


def _version_mismatch(version: object) -> str:
    found = f"wholescene {version}" if isinstance(version, str) else "no wholescene"
    return f"{found}, and this machine has {__version__}"


def require_same_version(client: Any) -> None:
    # The probe is the standard library's, so that it also runs where wholescene is missing.
    try:
        version = client.run_on_scheduler(importlib.metadata.version, "wholescene")
    except importlib.metadata.PackageNotFoundError:
        version = None
    found = client.run(importlib.metadata.version, "wholescene", on_error="return")
    for name, own in [
        *((f"The worker {address}", each) for address, each in found.items()),
        ("The scheduler", version),
    ]:
        if own != __version__:
            raise InputError(f"{name} has {_version_mismatch(own)}. {_REMEDY}")


@contextmanager
def rejecting_other_versions(client: Any) -> Iterator[str]:
    """Keep workers of another version from joining. Yields the event topic on which each arrival is logged."""
    from distributed import WorkerPlugin

    topic, wanted = f"wholescene-{uuid.uuid4().hex}", __version__

    # It is defined here, so that it is pickled by value and runs where wholescene is missing.
    class VersionCheck(WorkerPlugin):
        async def setup(self, worker: Any) -> None:
            import importlib.metadata

            found = next((each.version for each in importlib.metadata.distributions(name="wholescene")), None)
            await worker.scheduler.log_event(topic=topic, msg=[worker.address, str(worker.name), found])
            if found != wanted:
                await worker.close(reason=f"it has wholescene {found}, and the running client has {wanted}")

    client.register_plugin(VersionCheck(), name=topic)
    try:
        yield topic
    finally:
        with suppress(Exception):  # the cluster may be gone
            client.unregister_worker_plugin(topic)


class Supervisor:
    """A check to call periodically. `queue` is a dask-jobqueue cluster, and `refusals` its submission errors."""

    def __init__(self, client: Any, topic: str, seconds: float, queue: Any, count: int | None, refusals: list[str]):
        self.client, self.topic, self.seconds = client, topic, seconds
        self.queue, self.count, self.refusals = queue, count, refusals
        self._checked, self._last_had_workers = -_SECONDS_BETWEEN_CHECKS, time.monotonic()
        self._jobs_seen: dict[Any, float] = {}
        self._rejections: list[str] = []
        self._known: set[str] = set()

    def __call__(self) -> None:
        if (now := time.monotonic()) - self._checked < _SECONDS_BETWEEN_CHECKS:
            return
        self._checked = now
        try:
            workers, events = self.client.nthreads(), self.client.get_events(self.topic)
        except Exception as error:
            if now - self._last_had_workers > self.seconds or self.client.status == "closed":
                raise ClusterError(redact(f"The scheduler is lost ({error}). The same command resumes.")) from None
            return
        arrived = {address: (name, version) for _, (address, name, version) in events if address not in self._known}
        self._known |= set(arrived)
        for address, (_, version) in arrived.items():
            if version != __version__:
                self._rejections.append(
                    f"The worker {address} has {_version_mismatch(version)}, so it was turned away."
                )
                log.warning("%s", self._rejections[-1])
        if self.queue is not None:
            self._resubmit(now, {name for name, version in arrived.values() if version == __version__})
        if workers:
            self._last_had_workers = now
        elif self.refusals:
            raise ClusterError(
                redact(f"The queue refused a job ({self.refusals[-1]}). Check the cluster file's options.")
            )
        elif now - self._last_had_workers > self.seconds:
            remedy = (
                f"{self._rejections[-1]} {_REMEDY}" if self._rejections else "Check its queue and the workers' logs."
            )
            raise ClusterError(
                f"No worker joined the cluster within {self.seconds:g} s. {remedy} The same command resumes."
            )

    def _resubmit(self, now: float, arrived: set[str]) -> None:
        """Replace the jobs that the queue has ended, as at their walltime. Dask does not notice those."""
        present = arrived | {str(each.name) for each in list(self.queue.scheduler.workers.values())}
        for job, spec in list(self.queue.worker_spec.items()):
            if present & {f"{job}{ending}" for ending in spec.get("group", [""])}:
                self._jobs_seen[job] = now
        ended = [job for job, seen in self._jobs_seen.items() if now - seen > _RESTART_SECONDS]
        for job in ended:
            del self._jobs_seen[job]
        if ended := [job for job in ended if job in self.queue.worker_spec]:
            log.info("The queue has ended %d of the workers' jobs, which are submitted again.", len(ended))
            self.refusals.clear()
            with suppress(RuntimeError):  # a refusal is kept
                self.queue.sync(self.queue.scale_down, ended)
            if self.count:
                self.queue.scale(self.count)


def recording_refusals(job_class: Any, refusals: list[str]) -> Any:
    """Return a job class that appends its submission errors to `refusals`. dask-jobqueue only logs them."""
    from distributed.core import Status

    class Job(job_class):
        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, OSError, ValueError) as error:
                refusals.append(" ".join(str(error).rpartition("stderr:")[2].split()) or " ".join(str(error).split()))
                self.status = Status.failed  # or else the cluster cannot be closed
                raise

    return Job
