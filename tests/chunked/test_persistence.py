import gc
import os
import pickle
import time

import dask
import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import wholescene as ws
from helpers import wait_for
from wholescene.chunked.persistence import assembly, folders
from wholescene.chunked.persistence.assembly import Pieces, assemble
from wholescene.stores import storage


@pytest.fixture(params=["disk", "s3"])
def location(request, tmp_path):
    if request.param == "disk":
        return str(tmp_path)
    request.getfixturevalue("bucket")
    return "s3://open"


def stored_pieces(folder, size, count, seed=0):
    draw = np.random.default_rng(seed)
    files = [draw.bytes(size) for _ in range(3)]
    for number, content in enumerate(files):
        storage.write_bytes(f"{folder}/{number}", content)
    spans = np.column_stack([draw.integers(0, limit, count) for limit in (1, 3, size // 2, size // 2)])
    spans[:, -1] += 1
    return Pieces([folder], spans), b"".join(files[file][start : start + length] for _, file, start, length in spans)


@given(st.integers(1, 30), st.integers(1, 90))
def test_parts_are_of_one_size_and_hold_every_byte_once(tmp_path, count, size):
    pieces, expected = stored_pieces(str(tmp_path), 40, count, size)
    assert [part.read() for part in pieces.split(size)] == [
        expected[at : at + size] for at in range(0, len(expected), size)
    ]


def test_files_of_several_parts_appear_whole_or_not_at_all(location):
    pieces, expected = stored_pieces(f"{location}/pieces", 6_000_000, 12)
    assert len(expected) > 2 * assembly.PART_BYTES
    files = {"whole": (pieces, expected)} | {
        name: stored_pieces(f"{location}/{name}", size, 12, seed=1)
        for name, size in [("small", 40), ("next", 4_000_000)]
    }
    assemble("Writing", {f"{location}/out/{name}": own for name, (own, _) in files.items()}, location)
    assert all(storage.read_bytes(f"{location}/out/{name}") == content for name, (_, content) in files.items())
    storage.write_bytes(f"{location}/pieces/1", bytes(3_000_000))
    with pytest.raises(OSError, match="cut short"):
        assemble("Writing", {f"{location}/out/broken": pieces}, location)
    assert storage.names_in(f"{location}/out") == set(files)


def test_the_upload_of_a_killed_run_is_given_up(bucket):
    bucket.call_s3("create_multipart_upload", Bucket="open", Key="whole")
    assemble("Writing", {"s3://open/whole": stored_pieces("s3://open/pieces", 6_000_000, 12)[0]}, "")
    assert not bucket.call_s3("list_multipart_uploads", Bucket="open").get("Uploads")


def test_folders_are_replaced_and_cleared_and_their_neighbours_stay(location, monkeypatch):
    monkeypatch.setattr(folders, "_FILES_PER_TASK", 2)
    names = [".meta", "a/.meta", "a/0.0", "a/0.1", "a/1.0", "b/c/0"]
    for name in (*(f"new/{name}" for name in names), "store/old", "store2/kept"):
        storage.write_bytes(f"{location}/{name}", name.encode())
    folders.replace(f"{location}/new", f"{location}/store", f"{location}/spare")
    assert [storage.read_bytes(f"{location}/store/{name}") for name in names] == [
        f"new/{name}".encode() for name in names
    ]
    assert not storage.exists(f"{location}/store/old")
    folders.clear(f"{location}/store")
    assert not storage.exists(f"{location}/store") and storage.exists(f"{location}/store2/kept")


def test_clearing_follows_no_link(tmp_path):
    storage.write_bytes(f"{tmp_path}/theirs/kept", b"")
    (tmp_path / "work").mkdir()
    for link in ("work/link", "top"):
        os.symlink(tmp_path / "theirs", tmp_path / link)
        folders.clear(str(tmp_path / link.partition("/")[0]))
    assert [path.name for path in sorted(tmp_path.rglob("*"))] == ["theirs", "kept"]


def scratch_files(folder):
    return [name for _, _, names in os.walk(folder) for name in names if name != ".scratch"]


def test_scratch_goes_with_the_last_layer_that_reads_it(town, tmp_path):
    with dask.config.set({"wholescene.scratch": str(tmp_path)}):
        layer = ws.segment(town.path).segments[:100]
        gc.collect()
        assert scratch_files(tmp_path) and layer.max() > 1
        del layer
        gc.collect()
        wait_for(lambda: not scratch_files(tmp_path), 20)


def test_scratch_outlasts_a_result_that_was_pickled(town):
    pickled = pickle.dumps(ws.segment(town.path))
    gc.collect()
    assert pickle.loads(pickled).segments.max() > 1


def test_scratch_outlasts_the_tasks_that_a_cluster_still_runs(town, cluster, tmp_path):
    with Client(cluster), dask.config.set({"wholescene.scratch": str(tmp_path)}):
        persisted = ws.segment(town.path).segments
        busy = Client.current().map(time.sleep, [2.0, 2.01], priority=10)
        persisted = persisted.persist()
        gc.collect()
        assert not all(each.done() for each in busy) and persisted.max() > 1
        wait_for(lambda: gc.collect() is None or not scratch_files(tmp_path), 20, 0.2)
