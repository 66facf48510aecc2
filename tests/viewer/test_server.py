"""Whom the server answers, and what it refuses."""

import signal
import socket
import subprocess
from urllib.parse import urlsplit

import psutil
import pytest
from driving import fetch

import wholescene as ws
from helpers import COMMAND, assert_refused


@pytest.fixture
def viewer(town, tmp_path):
    with ws.view(town.path, edits=tmp_path / "edits") as running:
        yield running


PATHS = {"": None, "leaflet.js": None, "tiles/imagery/0/0/0/0": None, "ask/described": {}, "tools/outline/undo": {}}


def test_only_its_own_page_with_the_token_is_answered(viewer):
    strangers = [
        {"token": False},
        {"Origin": "http://example.com"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "example.com"},
        {"Sec-Fetch-Site": "cross-site"},
    ]
    for path, body in PATHS.items():
        assert fetch(viewer.url, path, body)[0] == 200
        assert [fetch(viewer.url, path, body, **each)[0] for each in strangers] == [403] * len(strangers)
        assert fetch(viewer.url[:-1] + "%C3%A9", path, body)[0] == 403
    framed = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}
    assert fetch(viewer.url, "", **framed)[0] == 200 and viewer.url in viewer._repr_html_()


def test_it_listens_on_loopback_until_it_is_closed(viewer):
    port = urlsplit(viewer.url).port

    def listening():
        own = psutil.Process().net_connections()
        return [each.laddr.ip for each in own if each.laddr.port == port and each.status == "LISTEN"]

    assert listening() == ["127.0.0.1"]
    viewer.close()
    assert not listening()


@pytest.mark.parametrize(
    "path", ["../server.py", "..%2Fserver.py", "town.tif", "/etc/hostname", "tiles/imagery/99/0/0/0"]
)
def test_no_file_can_be_named(viewer, path):
    assert fetch(viewer.url, path)[0] == 404


@pytest.mark.parametrize(
    ("path", "body", "words"),
    [
        ("tools/outline/draw", b"{", "not JSON"),
        ("tools/outline/draw", b'{"points": [[NaN, 1]]}', "points"),
        ("tools/outline/draw", {"points": [[-50, -50]]}, "outside the scene"),
        ("tools/outline/draw", {"points": []}, "outside the scene"),
        ("tools/outline/accept", {"number": 7}, "Choose an outline"),
        ("tools/outline/save", {}, "no outline"),
        ("tools/outline/_state", {}, "no such action"),
        ("tools/outline/open", {"scene": 1}, "no such scene"),
        ("ask/readings", {"points": [[1, 1]], "layers": ["9"]}, "no such layer"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(viewer, path, body, words):
    status, content = fetch(viewer.url, path, body)
    assert status == 400 and words in content.decode() and not viewer.edits.exists()


def test_bad_input_is_refused_before_anything_listens(cli, town, tmp_path):
    ws.save(ws.ndvi(town.path), tmp_path / "run")
    (tmp_path / "half/.wholescene").mkdir(parents=True)
    assert_refused(cli("view", tmp_path / "missing.tif"), "no such file")
    assert_refused(cli("view", tmp_path / "half"), "has not finished")
    assert_refused(cli("view", tmp_path / "run", "--edits", tmp_path / "run"), "holds a run")
    assert_refused(cli("view", town.path, "--scene", town.path), "needs no --scene")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert_refused(cli("view", town.path, "--port", taken.getsockname()[1]), "cannot be used")


@pytest.mark.slow
def test_the_command_opens_the_browser_and_stops_quietly(town, tmp_path, monkeypatch):
    browser = tmp_path / "browser"
    browser.write_text('#!/bin/sh\necho "opened $1"\n')
    browser.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(browser))
    with subprocess.Popen([*COMMAND, "view", town.path], stdout=subprocess.PIPE, text=True) as server:
        try:
            url, _, opened = (server.stdout.readline().strip() for _ in range(3))
            assert opened == f"opened {url}" and fetch(url, "")[0] == 200
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0
