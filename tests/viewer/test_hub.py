"""The viewer behind a proxy, and in a real JupyterLab."""

import json
import os
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from driving import fetch

import wholescene as ws
from helpers import wait_for, write_raster


def status(viewer, host, origin=None, **more):
    headers = {"Host": host, "Origin": origin or f"https://{host}", **more}
    return fetch(viewer.url, "ask/described", {}, **headers)[0]


def test_only_the_hubs_own_origin_is_trusted(town, monkeypatch):
    monkeypatch.setenv("JUPYTERHUB_SERVICE_PREFIX", "/user/ana%40uni/")
    with ws.view(town.path) as viewer:
        path = f"/user/ana%40uni/proxy/{urlsplit(viewer.url).port}"
        assert f'src="{path}/?viewer_token=' in viewer._repr_html_()
        passed = {"X-Forwarded-Context": path}
        assert (
            status(viewer, "other.example") == status(viewer, "hub.example", "https://other.example", **passed) == 403
        )
        assert status(viewer, "other.example", token=False, **passed) == 403
        assert status(viewer, "hub.example", **passed) == 200
        assert status(viewer, "other.example", **passed) == status(viewer, "hub.example", "null", **passed) == 403
        assert b"The token is right" in fetch(viewer.url, "", Host="other.example")[1]


def test_another_proxy_is_a_setting(town):
    with ws.view(town.path, proxy="https://ide.example/ports/{port}") as viewer:
        own = urlsplit(viewer.url).netloc
        assert viewer.proxied_url.startswith(f"https://ide.example/ports/{own.split(':')[1]}/?")
        assert status(viewer, "other.example") == status(viewer, own, "https://other.example") == 403
        assert status(viewer, "ide.example") == status(viewer, own, "https://ide.example") == 200
    for wrong in ("javascript:alert(1)", "/{nothing}/"):
        with pytest.raises(ws.InputError, match="proxy's address"):
            ws.view(town.path, proxy=wrong)


def test_edits_go_to_the_working_folder_unless_they_lie_beside_the_imagery(town, tmp_path, monkeypatch):
    for name in ("archive", "work"):
        (tmp_path / name).mkdir()
    scene = write_raster(tmp_path / "archive/a.tif", town.pixels[:3])
    monkeypatch.chdir(tmp_path / "work")
    with ws.view(scene) as viewer:
        assert viewer.edits.parent == tmp_path / "work"
    (tmp_path / "archive/a.tif-edits").mkdir()
    with ws.view(scene) as viewer:
        assert viewer.edits == tmp_path / "archive/a.tif-edits"


@pytest.fixture
def lab(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = {
        "ServerApp.ip": "127.0.0.1",
        "ServerApp.port": port,
        "ServerApp.base_url": "/user/ana/",
        "ServerApp.allow_remote_access": True,
        "ServerApp.root_dir": tmp_path,
        "IdentityProvider.token": "lab",
        "LabApp.news_url": "",
        "LabApp.extension_manager": "readonly",
        "LabApp.check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
    }
    own = {f"JUPYTER_{name}_DIR": str(tmp_path / f".{name}") for name in ("CONFIG", "DATA", "RUNTIME")}
    words = [
        sys.executable,
        "-m",
        "jupyterlab",
        "--no-browser",
        "--allow-root",
        *(f"--{k}={v}" for k, v in options.items()),
    ]
    with subprocess.Popen(words, env=os.environ | own, stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: list((tmp_path / ".RUNTIME").glob("jpserver*.json")))
            # Browsers take any name under localhost for loopback, and the viewer does not.
            yield f"http://hub.localhost:{port}/user/ana/"
        finally:
            server.terminate()


def test_a_notebook_under_a_hubs_base_url(browser, lab, town, tmp_path):
    cells = [
        f"import wholescene as ws\nresult = ws.cover({str(town.path)!r})\nresult",
        "ws.save(result, 'run')",
        "ws.view('run')",
    ]
    cells = [
        {"cell_type": "code", "metadata": {}, "source": each, "outputs": [], "execution_count": None} for each in cells
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python"}}
    (tmp_path / "a.ipynb").write_text(
        json.dumps({"cells": cells, "metadata": kernel, "nbformat": 4, "nbformat_minor": 4})
    )
    page, elsewhere = browser.new_page(viewport={"width": 1300, "height": 1700}), []
    page.set_default_timeout(240_000)
    page.on("request", lambda each: each.url.startswith((lab, "data:", "blob:")) or elsewhere.append(each.url))
    page.goto(f"{lab}lab/tree/a.ipynb?token=lab")
    page.get_by_text("| Idle").wait_for()
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.get_by_text("Run All Cells", exact=True).click()
    frame = page.frame_locator("iframe[title=wholescene]")
    frame.locator("canvas[data-layer=imagery][data-state=whole]").first.wait_for()
    assert not frame.locator("aside").is_visible()
    assert all(each.bounding_box()["height"] < 500 for each in page.locator(".jp-OutputArea").all()[:2])
    frame.get_by_role("button", name="Panel").click()
    frame.get_by_role("tab", name="Correct").click()
    frame.locator("#map").click()
    frame.get_by_text("1 sample", exact=True).wait_for()
    assert (tmp_path / "run-edits/samples.gpkg").exists()
    assert not elsewhere
