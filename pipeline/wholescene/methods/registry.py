"""The list of methods. A method's module is imported only when it runs."""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.change.settings import ChangeSettings
from wholescene.methods.classify.settings import ClassifySettings
from wholescene.methods.cover.settings import CoverSettings
from wholescene.methods.outlines.settings import OutlineSettings
from wholescene.methods.pansharpening.settings import PansharpenSettings
from wholescene.methods.segmentation.settings import SegmentSettings
from wholescene.methods.settings import Settings
from wholescene.methods.shadows.settings import ShadowSettings
from wholescene.methods.targets.settings import TargetSettings
from wholescene.methods.unmixing.settings import UnmixSettings


class Cost(NamedTuple):
    """The default profile's cost, for a job's plan. Bytes are per pixel of a town at 0.2 m, and per target."""

    passes: int
    task_megabytes: int
    output_bytes: float
    scratch_bytes: float


@dataclass(frozen=True)
class Method:
    """A command's name and its settings. The function of that name is in `method.py` beside the settings."""

    name: str
    settings: type[Settings]
    cost: Cost
    makes_masks: bool = True
    function: str = ""
    """The function to call instead, where the public function of the command's name returns no layers."""

    def load(self) -> Callable[..., Any]:
        return getattr(self._module(), self.function or self.name.replace("-", "_"))

    def fitter(self) -> Callable[[Any, Any], Any] | None:
        """Return the module's `fit(scene, settings)`, if it has one: what it fits, without mapping the scene."""
        return getattr(self._module(), "fit", None)

    def _module(self) -> Any:
        return importlib.import_module(f"{self.settings.__module__.rpartition('.')[0]}.method")

    def apply(self, scene: Any, settings: Settings, layers: list[str] | None = None) -> Any:
        """Call the function. The scene goes to its first parameter that is no setting.

        A function that can save work by knowing which `layers` are wanted has that parameter too.
        """
        function, keywords = self.load(), dict(settings)
        name, *others = (each for each in inspect.signature(function).parameters if each not in keywords)
        return function(**{name: scene}, **keywords, **dict.fromkeys(others, layers))


METHODS = {
    method.name: method
    for method in (
        Method("cover", CoverSettings, Cost(1, 400, 4.6, 7.7)),
        Method("classify", ClassifySettings, Cost(1, 400, 0.8, 1.5)),
        Method("segment", SegmentSettings, Cost(2, 300, 0.6, 2.9), makes_masks=False),
        Method("shadows", ShadowSettings, Cost(4, 400, 2.0, 7.6)),
        Method("building-shadows", BuildingShadowSettings, Cost(9, 550, 0.8, 7.1)),
        Method("targets", TargetSettings, Cost(2, 250, 15.0, 19.0)),
        Method("unmix", UnmixSettings, Cost(3, 250, 120.0, 120.0)),
        Method("outline", OutlineSettings, Cost(3, 450, 0.1, 5.0), makes_masks=False),
        Method(
            "pansharpen", PansharpenSettings, Cost(1, 250, 200.0, 100.0), makes_masks=False, function="pansharpened"
        ),
        Method("change", ChangeSettings, Cost(2, 400, 0.6, 3.8)),
    )
}
