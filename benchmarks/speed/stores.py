"""An unchanged archive on S3, checked again. The store is moto on loopback, with a delay before each answer."""

import json
import logging
import multiprocessing
import os
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import s3fs
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from benchmarks.common import table
from benchmarks.speed.measuring import command_cost
from benchmarks.speed.operations import COMMAND, write_small_scene

SCENES, LATENCY = 1000, 0.02


def _serve(ports, folders, latency, requests):
    store = DomainDispatcherApplication(create_backend_app)
    backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
    backend.create_bucket("archive", "us-east-1")

    def delayed(*request):
        with requests.get_lock():
            requests.value += 1
        time.sleep(latency.value)
        return store(*request)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, delayed, threaded=True)
    ports.put(server.port)
    threading.Thread(target=server.serve_forever).start()
    for folder in iter(folders.get, None):
        for path in filter(Path.is_file, folder.rglob("*")):
            backend.put_object("archive", path.relative_to(folder.parent).as_posix(), path.read_bytes())
        folders.task_done()


@contextmanager
def emulated_s3():
    """Point every client at a server of our own.

    Yield a function that copies a folder to its bucket, and its latency and count of requests as shared values.
    """
    context, before = multiprocessing.get_context("spawn"), dict(os.environ)
    ports, latency, requests = context.Queue(), context.Value("d"), context.Value("i")
    folders = context.JoinableQueue()

    def load(folder):
        folders.put(folder)
        folders.join()

    server = context.Process(target=_serve, args=(ports, folders, latency, requests), daemon=True)
    server.start()
    try:
        for name in [name for name in before if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(
            AWS_ENDPOINT_URL=f"http://127.0.0.1:{ports.get(timeout=120)}",
            AWS_ACCESS_KEY_ID="dummy",
            AWS_SECRET_ACCESS_KEY="dummy",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_EC2_METADATA_DISABLED="true",
            AWS_SHARED_CREDENTIALS_FILE=os.devnull,
            AWS_CONFIG_FILE=os.devnull,
        )
        yield load, latency, requests
    finally:
        server.kill()
        os.environ.clear()
        os.environ.update(before)


def rows(folder, load, latency, requests):
    def run(output):
        job = {"input": "s3://archive/scenes", "output": output, "steps": ["cover"]}
        (folder / "job.yaml").write_text(json.dumps(job))
        requests.value = 0
        return command_cost(*COMMAND, "run", folder / "job.yaml").seconds

    (folder / "scenes").mkdir()
    for number in range(SCENES):
        write_small_scene(folder / f"scenes/{number}.tif")
    load(folder / "scenes")
    # moto would take an hour over a first run, so that writes to the disk and lists no folder.
    with patch.dict(os.environ, GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
        run(str(folder / "out"))
    load(folder / "out")
    for name, latency.value in (
        ("Copied there, so that each scene is checked in full; no latency", 0),
        ("Then", LATENCY),
    ):
        seconds, count = run("s3://archive/out"), requests.value
        assert len(json.loads(s3fs.S3FileSystem().cat("archive/out/job.json"))["unchanged"]) == SCENES
        yield name, f"{seconds:.1f}", count


def main():
    with tempfile.TemporaryDirectory() as folder, emulated_s3() as server:
        title = f"{SCENES:,} small scenes on S3, with {1000 * LATENCY:.0f} ms of latency"
        table(title, ["", "Seconds", "Requests"], rows(Path(folder), *server))
