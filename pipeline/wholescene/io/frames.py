"""A fit's frame: the grid of the scene that it was made on."""

from typing import Any

from affine import Affine

from wholescene.chunked.window import Window
from wholescene.io.grid import Grid


def frame_record(grid: Grid) -> dict[str, Any] | None:
    if grid.transform is None or grid.is_flipped or not grid.crs:
        return None
    return {"transform": list(grid.transform[:6]), "shape": list(grid.shape)}


def frame_on(record: Any, grid: Grid) -> Window | None:
    """Return a recorded frame as a window of `grid`, if their pixels coincide and they overlap."""
    try:
        frame = Grid((int(record["shape"][0]), int(record["shape"][1])), Affine(*record["transform"]))
    except (TypeError, KeyError, IndexError, ValueError):  # the fit is older, or has no place
        return None
    if grid.transform is None or grid.is_flipped or (corner := frame.offset_in(grid)) is None:
        return None
    window = Window.whole(frame.shape).shift(*corner)
    return None if window.clip(Window.whole(grid.shape)).is_empty else window
