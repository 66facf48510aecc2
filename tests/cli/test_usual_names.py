import json

import numpy as np
import pytest

import wholescene as ws
from helpers import write_raster


@pytest.mark.parametrize("command", [(), ("targets",), ("outline",), ("view",)])
def test_help_lists_flags_without_a_value(cli, command):
    shown = cli(*command, "--help").out
    assert "--help" in shown and "bool" not in shown.lower() and "--vectors  " not in shown * (command != ("view",))


def test_both_names_of_a_setting_mean_the_same_run(cli, tmp_path):
    cube = ws.SyntheticCube((30, 40))
    scene, spectra = cube.scene(), cube.spectra()
    settings = ws.targets(scene, spectra, paper=True, endmembers=3, clusters=2).attrs["settings"]
    assert (settings["published"], settings["members"]) == (True, 3)
    with pytest.raises(ws.InputError, match="same setting"):
        ws.targets(scene, spectra, members=3, endmembers=4)

    town = write_raster(tmp_path / "town.tif", ws.SyntheticTown(size=128).scene().values[:3])
    assert cli("building-shadows", town, "--paper", "--direction-cell", 99, "-o", tmp_path / "a").status == 0
    record = (tmp_path / "a/run.json").read_text()
    assert json.loads(record)["settings"]["district_size"] == 99
    assert cli("building-shadows", town, "--published", "--district-size", 99, "-o", tmp_path / "a").status == 0
    assert (tmp_path / "a/run.json").read_text() == record
    ws.run({"input": town, "output": tmp_path / "job", "steps": [{"cover": {"paper": True}}]})
    assert json.loads((tmp_path / "job/town/cover/run.json").read_text())["settings"]["published"]


def test_scores_have_their_usual_names():
    scores = ws.evaluate(np.array([[1, 1, 1, 0, 0]] * 2, np.uint8), np.array([[0, 1, 1, 0, 0]] * 2, np.uint8))
    assert [scores[name] for name in ("iou", "f1", "area_error")] == pytest.approx([2 / 3, 0.8, 0.5])
    assert (scores["quality"], scores["f"]) == (scores["iou"], scores["f1"])
