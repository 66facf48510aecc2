"""What a job that nobody watches needs: signatures, logs, a history, and care for Windows."""

import json
import logging.handlers
import os
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import numpy as np
import psutil
import pytest
import rasterio
import zarr

import wholescene as ws
from helpers import NORTH, WEST, Ranges, assert_refused, command, read_raster, serving, write_raster
from wholescene.io.imagery.listing import image_files
from wholescene.redaction import unsigned
from wholescene.runs.jobs.signing import signer
from wholescene.runs.single import folder
from wholescene.stores import storage


@pytest.fixture
def job(town, tmp_path):
    (tmp_path / "tiles").mkdir()
    for name in "ab":
        write_raster(
            tmp_path / f"tiles/{name}.tif", town.pixels[:3, :64, :64], tags={"DATETIME": "2021-06-01T01:30:00+02:00"}
        )
    content = {"input": str(tmp_path / "tiles"), "output": str(tmp_path / "out"), "steps": ["shadows"]}
    (tmp_path / "job.yaml").write_text(json.dumps(content))
    return content


class _Signing(Ranges):
    """Serves images only with the signature that is in the file `valid`, and items and /sign with that one."""

    def do_GET(self):
        address, valid = urlsplit(self.path), Path(self.directory, "valid").read_text()
        query, root = parse_qs(address.query), f"http://{self.headers['Host']}"
        if address.path.endswith(".tif"):
            return super().do_GET() if query.get("sig") == [valid] else self.send_error(403)
        answer = item_at(root, valid) if address.path == "/item.json" else {"href": f"{query['href'][0]}?sig={valid}"}
        self.send_response(200)
        self.send_header("Content-Length", str(len(content := json.dumps(answer).encode())))
        self.end_headers()
        return self.wfile.write(content * (self.command == "GET"))

    def do_HEAD(self):
        is_valid = f"sig={Path(self.directory, 'valid').read_text()}" in self.path
        return self.do_GET() if ".tif?" not in self.path else super().do_HEAD() if is_valid else self.send_error(403)


def item_at(root, signature):
    links, assets = [{"rel": "self", "href": f"{root}/item.json"}], {"image": {"href": f"{root}/a.tif?sig={signature}"}}
    return {"type": "Feature", "id": "a", "properties": {}, "links": links, "assets": assets}


@pytest.mark.parametrize("way", ["item", "service", "function", "none"])
def test_an_expired_address_is_signed_again_or_else_the_scene_keeps_its_result(job, tmp_path, way):
    (valid := tmp_path / "tiles/valid").write_text("first")
    with serving(tmp_path / "tiles", _Signing) as root:
        item = item_at(root, "first") | ({} if way == "item" else {"links": []})
        (tmp_path / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": [item]}))
        sign = {"service": f"{root}/sign", "function": lambda href: f"{href}?sig={valid.read_text()}"}.get(way)
        job |= {"input": tmp_path / "items.json", "sign": sign}
        assert ws.run(job)["done"] == ["a"]
        valid.write_text("second")
        record = ws.run(job)
        assert (record["unchanged"], record["kept"]) == (([], ["a"]) if way == "none" else (["a"], []))
        assert "./a/item.json" in (tmp_path / "out/collection.json").read_text()
        assert ws.run(job | {"pixel_size": 0.4})["done"] == ["a"] * (way != "none")


def test_the_planetary_computer_signs_through_its_own_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "planetary_computer", SimpleNamespace(sign_url=lambda href: f"{href}?sig=1"))
    assert signer("planetary-computer")("https://a/b.tif") == "https://a/b.tif?sig=1"
    with pytest.raises(ws.InputError, match="'sign' cannot be"):
        signer("os.system")


def test_scenes_that_differ_in_their_query_get_folders_of_their_own(job, tmp_path):
    assert unsigned("http://a/b.tif?sheet=A&sv=1&se=2&sp=r&sig=x").rstrip("&") == "http://a/b.tif?sheet=A"
    with serving(tmp_path / "tiles") as root:
        assert len(ws.run(job | {"input": [f"{root}/a.tif?sheet={each}" for each in "AB"]})["done"]) == 2
        with pytest.raises(ws.InputError, match="both be called"):
            ws.run(job | {"input": [f"{root}/a.tif?key={each}" for each in "AB"]})


def test_the_json_log_names_scenes_and_steps_and_the_job_keeps_a_history(cli, job, tmp_path):
    (tmp_path / "tiles/b.tif").write_text("no image")
    done = cli("run", tmp_path / "job.yaml", "--log-format", "json")
    lines = [json.loads(line) for line in done.err.splitlines()]
    assert done.status == 1 and all(line["time"].endswith("+00:00") for line in lines)
    assert [(line["scene"], line["retryable"]) for line in lines if line["level"] == "error"] == [("b", False)]
    assert ("a", "shadows") in [(line["scene"], line["step"]) for line in lines if "seconds" in line]
    refused = cli("--log-format", "json", "run", tmp_path / "absent.yaml")
    assert (json.loads(refused.err)["exit_status"], json.loads(refused.err)["retryable"]) == (2, False)
    (tmp_path / "tiles/b.tif").unlink()
    assert [(run["status"], run["done"]) for run in ws.run(job)["history"]] == [("failed", 1), ("finished", 0)]


def test_a_note_in_a_jobs_log_names_its_scene(cli, job, tmp_path):
    notes = [line for line in cli("run", tmp_path / "job.yaml").err.splitlines() if line.startswith("Note")]
    assert notes and all(line.startswith(("Note on a: ", "Note on b: ")) for line in notes)


def test_items_and_stores_say_where_and_when_they_are(job, tmp_path):
    ws.run(job)
    item = json.loads((tmp_path / "out/a/item.json").read_text())
    assert item["properties"]["datetime"] == "2021-05-31T23:30:00Z"
    asset = item["assets"]["shadows/shadow.tif"] | {"href": str(layer := tmp_path / "out/a/shadows/shadow.tif")}
    (tmp_path / "items.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": [item | {"assets": {"shadow": asset}}]})
    )
    with rasterio.open(f'STACIT:"{tmp_path}/items.json"') as file:
        assert (file.crs.to_epsg(), file.transform.c) == (32632, WEST)
        np.testing.assert_array_equal(file.read(1), read_raster(layer))
    stated = zarr.open_group(tmp_path / "out/a/shadows/result.zarr", mode="r").attrs
    assert (stated["proj:code"], stated["spatial:transform"]) == ("EPSG:32632", [0.3, 0, WEST, 0, -0.3, NORTH])


def test_a_disk_whose_locks_guard_one_machine_gets_a_lease(tmp_path, monkeypatch):
    mounts = [
        SimpleNamespace(mountpoint="/", opts="rw"),
        SimpleNamespace(mountpoint=str(tmp_path.resolve()), opts="rw,localflock"),
    ]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    with folder.claim_folder(tmp_path / "run", "a", overwrite=False):
        assert os.listdir(tmp_path / "run/.wholescene") == ["lock.lease"]


def test_no_file_is_open_or_deep_when_a_run_is_published(tmp_path, monkeypatch):
    cube, seen, publish = ws.SyntheticCube((20, 60)), [], folder.RunFolder.publish

    def looking(self, record):
        assert not [each for each in psutil.Process().open_files() if "staged" in each.path]
        return publish(self, record)

    monkeypatch.setattr(folder.RunFolder, "publish", looking)
    monkeypatch.setattr(storage, "rename", lambda *paths: seen.extend(map(str, paths)) or os.replace(*paths))
    write_raster(tmp_path / "cube.tif", cube.scene().values)
    write_raster(tmp_path / "truth.tif", cube.truth().values)
    cube.spectra().to_csv(tmp_path / "spectra.csv")
    steps = [{"targets": {"spectra": tmp_path / "spectra.csv", "reference": tmp_path / "truth.tif"}}]
    assert ws.run({"input": tmp_path / "cube.tif", "output": tmp_path / "out", "steps": steps})["done"]
    assert max(map(len, seen)) - len(str(tmp_path / "out/cube/targets")) <= folder.DEEPEST_PATH


def test_a_path_that_windows_would_refuse_is_named(cli, town, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "longest_path", lambda: 259)
    assert_refused(cli("cover", town.path, "-o", tmp_path / ("x" * 160)), "shorter")


def test_a_rename_is_tried_again_while_another_program_holds_the_file(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, os.replace

    def held(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", held)
    storage.write_bytes(str(tmp_path / "file"), b"whole")
    assert (tmp_path / "file").read_bytes() == b"whole" and not refusals


def test_a_pattern_on_a_missing_drive_is_refused(monkeypatch):
    monkeypatch.setattr(os.path, "isdir", lambda path: False)
    with pytest.raises(ws.InputError, match="drive"):
        image_files("/tiles/*.tif")


@pytest.mark.slow
def test_a_console_with_a_code_page_prints_any_name(job, tmp_path):
    shutil.move(tmp_path / "tiles/a.tif", tmp_path / "تهران.tif")
    done = command("info", tmp_path / "تهران.tif", env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert done.returncode == 0 and "\\u062a" in done.stdout


def test_a_scene_whose_summary_is_empty_is_not_dropped(town, tmp_path):
    job = {"input": write_raster(tmp_path / "a.tif", town.pixels[:3, :64, :64]), "output": tmp_path / "out"}
    ws.run(job := job | {"steps": ["cover"]})
    (tmp_path / "out/a/scene.json").write_text("{}")
    assert ws.run(job)["done"] == ["a"]


def test_a_job_in_python_prints_a_note_once_unless_logging_is_set_up(job, capsys, monkeypatch):
    log = logging.getLogger("wholescene")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", False)
    ws.run(job)
    notes = capsys.readouterr().err.splitlines()
    assert len(notes) == len({note.partition(": ")[2] for note in notes}) > 0
    assert all(note.startswith("Note") for note in notes) and not log.handlers

    log.addHandler(own := logging.handlers.BufferingHandler(100))
    ws.run(job | {"output": f"{job['output']}-again"})
    assert not capsys.readouterr().err
    assert sum(record.levelno == logging.WARNING for record in own.buffer) > len(notes)


def test_the_report_names_the_scenes_of_a_note_unless_all_have_it(job, town):
    write_raster(f"{job['input']}/c.tif", town.pixels[:3, :64, :64], crs=None, transform=None)
    ws.run(job)
    page = Path(job["output"], "report.html").read_text()
    assert re.search(r">c: [^<]*has no pixel size", page)
    assert ">The three bands have no roles" in page
