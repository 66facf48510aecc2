"""Large files that the workers put together from stored pieces: in place on a disk, or as an upload in parts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from wholescene.chunked.raster import Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.errors import InputError, StoreError
from wholescene.kernels.jit import Array
from wholescene.stores import storage
from wholescene.stores.buckets import content_type

PART_BYTES = 8 * 2**20
"""S3 wants at least 5 MiB. Parts also begin on whole pages, so that no two machines write to one over NFS."""
_MAX_PARTS = 10_000
"""S3's limit."""


@dataclass(frozen=True)
class Pieces:
    """Each row of `spans` has an index into `folders`, the number that names a file there, a start and a length."""

    folders: Sequence[str]
    spans: Array

    @property
    def size(self) -> int:
        return int(self.spans[:, -1].sum())

    def split(self, size: int) -> list["Pieces"]:
        """Cut into parts of exactly `size` bytes, but for the last."""
        ends = np.cumsum(self.spans[:, -1])
        starts, parts = ends - self.spans[:, -1], []
        for low, high in pairwise([*range(0, self.size, size), self.size]):
            first, last = np.searchsorted(ends, low, "right"), np.searchsorted(starts, high) - 1
            spans = self.spans[first : last + 1].copy()
            spans[0, -2:] += (low - starts[first]) * np.array([1, -1])
            spans[-1, -1] -= ends[last] - high
            parts.append(Pieces(self.folders, spans))
        return parts

    def read(self) -> bytes:
        return b"".join(
            storage.map_concurrently(self._span, self.spans.tolist(), remote=storage.is_remote(self.folders[0]))
        )

    def _span(self, span: Sequence[int]) -> bytes:
        folder, file, start, length = span
        content = storage.read_bytes(f"{self.folders[folder]}/{file}", start, start + length)
        if len(content) != length:
            raise OSError(f"{self.folders[folder]}/{file} is cut short")
        return content


class _Plan(NamedTuple):
    """The workers' jobs for one file. Their `results` are filled in before the file is closed."""

    jobs: Sequence[Callable[[], Any]]
    results: list[Any]


def assemble(step: str, files: Mapping[str, Pieces], via: str) -> None:
    """Write all files in one step. Each appears whole or not at all. On a disk it is written in the folder `via`."""
    with ExitStack() as unfinished:
        plans = [unfinished.enter_context(_opened(location, pieces, via)) for location, pieces in files.items()]
        results = iter(run_tasks(step, _run_job, [job for plan in plans for job in plan.jobs]))
        for plan in plans:
            plan.results.extend(islice(results, len(plan.jobs)))


def _run_job(reader: Reader, job: Callable[[], Any]) -> Any:
    return job()


@contextmanager
def _opened(location: str, pieces: Pieces, via: str) -> Iterator[_Plan]:
    size = PART_BYTES * -(-pieces.size // (PART_BYTES * _MAX_PARTS))
    parts = pieces.split(size)
    if len(parts) == 1:
        yield _Plan([partial(_write_whole, location, via, parts[0])], [])
    elif location.startswith(("s3://", "s3a://")):
        yield from _upload(parts, location)
    elif storage.is_remote(location):  # other stores take no parts, and only this machine sees the path
        with storage.new_file(location, via) as path, path.open("wb") as file:
            file.writelines(part.read() for part in parts)
        yield _Plan([], [])
    else:
        with storage.new_file(location, via) as path:
            with path.open("wb") as file:
                file.truncate(pieces.size)
            yield _Plan([partial(_write_at, str(path), size * index, part) for index, part in enumerate(parts)], [])


def _write_whole(location: str, via: str, part: Pieces) -> None:
    storage.write_bytes(location, part.read(), via=via)


def _write_at(path: str, start: int, part: Pieces) -> None:
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(part.read())


def _upload(parts: Sequence[Pieces], location: str) -> Iterator[_Plan]:
    system, path = storage.filesystem(location, writing=True)
    bucket, key, _ = system.split_path(path)
    # The parts of a killed run would be billed for ever. Listing them needs a permission that some users lack.
    with suppress(OSError, InputError, StoreError):
        for stale in system.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=key).get("Uploads", []):
            if stale["Key"] == key:
                system.call_s3("abort_multipart_upload", Bucket=bucket, Key=key, UploadId=stale["UploadId"])
    upload = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = system.call_s3("create_multipart_upload", **upload, **content_type(location))["UploadId"]
    try:
        plan = _Plan([partial(_send, location, upload, number, part) for number, part in enumerate(parts, 1)], [])
        yield plan
        system.call_s3("complete_multipart_upload", **upload, MultipartUpload={"Parts": plan.results})
    except BaseException:
        with suppress(OSError, InputError, StoreError):
            system.call_s3("abort_multipart_upload", **upload)
        raise


def _send(location: str, upload: dict[str, str], number: int, part: Pieces) -> dict[str, Any]:
    system = storage.filesystem(location, writing=True)[0]
    response = system.call_s3("upload_part", **upload, PartNumber=number, Body=part.read())
    return {"PartNumber": number, "ETag": response["ETag"]}
