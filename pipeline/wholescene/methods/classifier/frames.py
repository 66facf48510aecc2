"""Under a fit, the network's blocks count from the corner of the scene that the fit was made on.

So a part of that scene, or one that has grown since, gets the same map where it has the same surroundings.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from wholescene.chunked.window import Window
from wholescene.io.frames import frame_on
from wholescene.io.scene import Scene
from wholescene.methods.classifier.networks.calibrating import working_factor
from wholescene.methods.classifier.networks.default import HALO, STRIDE

_REACH_BLOCKS = HALO + STRIDE + 24
"""The network's halo and lattice, and the halos of the steps after it."""


def network_reach(pixel_size: float) -> int:
    """Return how many pixels away the imagery may still change a pixel's class."""
    return _REACH_BLOCKS * working_factor(pixel_size)


def lattice_step(pixel_size: float) -> int:
    return STRIDE * working_factor(pixel_size)


def on_lattice(window: Window, frame: Window, step: int) -> Window:
    return window.relative_to(frame).aligned(step).shift(*frame[:2])


def on_fitted_frame(scene: Scene, fit: Mapping[str, Any]) -> Scene:
    """Pad the scene with surroundings of nodata, up to the nearest corner on the lattice of the fit's frame."""
    if (frame := frame_on(fit.get("frame"), scene.grid)) is None or scene.surroundings()[0] is not scene:
        return scene
    whole = Window.whole(scene.grid.shape)
    if (padded := on_lattice(whole, frame, lattice_step(scene.pixel_size))) == whole:
        return scene
    part = scene.window(padded).part(whole.relative_to(padded))
    return replace(scene, raw=replace(part.raw, grid=scene.raw.grid))


def framed_part(scene: Scene, window: Window, frame: Window) -> Scene:
    """Return a window of the scene, with surroundings that end at the frame unless the window reaches beyond it."""
    wide, inner, _ = scene.surroundings()
    window, frame = (each.shift(*inner[:2]) for each in (window, frame))
    domain = frame if frame.holds(window) else frame.union(Window.whole(wide.grid.shape))
    outer = window.grow(network_reach(scene.pixel_size)).clip(domain).union(window)
    outer = on_lattice(outer, frame, lattice_step(scene.pixel_size))
    return wide.window(outer).part(window.relative_to(outer))
