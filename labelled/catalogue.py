"""Where the labelled scenes are, which are open, and which were trained on.

Training also uses `world/open`, `world/years` and `naip/more`, which are open. Nothing is trained on `world/scoring`.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from scipy.cluster.hierarchy import fclusterdata

import wholescene as ws

DATA = Path(os.environ.get("WHOLESCENE_DATA", Path(__file__).parents[2] / "shared" / "data"))
FLAIR = DATA / "flair"
FLAIR_BANDS = {"RGB": "red,green,blue,-,-", "RGB + NIR": "red,green,blue,nir,-"}
AISD = {name: (DATA / f"aisd/{name}.tif", DATA / f"aisd/{name}_reference.tif") for name in ("austin1", "tyrol-e2")}
OPEN = ("flair", "herault", "france", "naip")
"""How the names of the scenes start whose licence allows training on them. Of NAIP only the folder `more` is used."""
HELD_OUT = ("herault-mall", "france-03", "france-09", "france-11", "france-14")
"""The open scenes that the network is not trained on."""
FLAIR_TRAINED_COLUMNS = 1792
"""The network that outlines buildings is not trained on flair east of this."""
POINTS = Path(__file__).parent / "check_points"
REFERENCES = {
    "vegetation": "vegetation",
    "trees": "tree",
    "buildings": "building",
    "water": "water",
    "shadow": "shadow",
}
"""Each mask, and the name of its reference in a scene's folder."""
MIN_SHARE = 0.02
"""A class is scored in a scene of which it covers this much."""
_PAN_PAIRS = {
    "rotterdam1": ("rotterdam/ms1", "rotterdam/pan1"),
    "rotterdam2": ("rotterdam/ms2", "rotterdam/pan2"),
    "utm49n-town": ("utm49n-town/ms", "utm49n-town/pan"),
}


@dataclass
class Labelled:
    name: str
    path: Path
    bands: str | None = None
    pan: Path | None = None
    references: dict = field(default_factory=dict)

    @property
    def is_open(self):
        return self.name.startswith(OPEN)

    @property
    def is_trained_on(self):
        return self.is_open and not self.name.startswith("naip") and self.name.split()[0] not in HELD_OUT

    @property
    def title(self):
        return self.name + " †" * self.is_trained_on

    def open(self):
        return ws.open_scene(self.path, bands=self.bands)

    def truth(self, layer, shape):
        """Return a mask's reference, from a raster or check points, with 255 where it says nothing."""
        if (points := POINTS / f"{self.name.split()[0]}.csv").exists() and layer == "shadow":
            truth, table = np.full(shape, 255, np.uint8), pd.read_csv(points)
            truth[table.row, table.column] = table.shadow
            return truth
        if layer in self.references:
            with rasterio.open(self.references[layer]) as file:
                return file.read(1)
        return None


def scenes():
    for bands, roles in FLAIR_BANDS.items():
        name = "flair" + " (RGB)" * (bands == "RGB")
        yield Labelled(name, FLAIR / "mosaic.vrt", roles, references={"vegetation": FLAIR / "vegetation_reference.tif"})
    for folder in (*sorted(DATA.glob("scenes/*")), *sorted(DATA.glob("world/scoring/*"))):
        references = {layer: path for layer, name in REFERENCES.items() if (path := folder / f"{name}.tif").exists()}
        pan = folder / "pan.tif" if (folder / "pan.tif").exists() else None
        if folder.name.startswith("herault"):
            yield Labelled(f"{folder.name} (RGB)", folder / "scene.tif", "red,green,blue,-", references=references)
        yield Labelled(folder.name, folder / "scene.tif", None, pan, references)
    for name, (image, reference) in AISD.items():
        yield Labelled(name, image, references={"shadow": reference})
    for image in sorted(DATA.glob("aisd/unlabelled/*.tif")):
        yield Labelled(image.stem, image)
    for name, files in _PAN_PAIRS.items():
        bands, pan = (DATA / f"pan_ms/{each}.tif" for each in files)
        yield Labelled(name, bands, "blue,green,red,nir", pan)
    for image in sorted(DATA.glob("naip/*.tif")):
        yield Labelled(f"naip-{image.stem}", image)


def named(*names):
    found = {scene.name: scene for scene in scenes()}
    return [found[name] for name in names]


def herault_tiles(*, held_out):
    """Return the paths of Hérault's tiles. Every third place, from west to east, is held out of the ground head."""
    paths = sorted(DATA.glob("world/herault/???.tif"))
    corners = np.array([rasterio.open(path).bounds[:2] for path in paths])
    places = fclusterdata(corners, 600, "distance")
    chosen = sorted(set(places), key=lambda place: corners[places == place, 0].min())[1::3]
    return [path for path, place in zip(paths, places, strict=True) if (place in chosen) == held_out]


def usgs_tiles(*, held_out):
    """Tiles with neighbouring numbers are often cut from one picture, so every other run of 17 numbers is held out."""
    paths = sorted(DATA.glob("world/unlabelled/usgs/*.jpg"))
    return [path for path in paths if int(path.stem[-2:]) // 17 % 2 == held_out]


def iou(mask, truth):
    """Nodata in a mask counts as a no."""
    mask, known = np.asarray(mask) == 1, truth != 255
    return float(np.sum(mask & (truth == 1)) / max(np.sum(known & (mask | (truth == 1))), 1))
