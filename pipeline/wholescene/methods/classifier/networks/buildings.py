"""The network that segments the building at a seed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import conditioning_vector, input_planes
from wholescene.kernels.classifying.seed_planes import size_trait
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.calibrating import calibrate
from wholescene.methods.classifier.networks.runtime import run_shipped


@dataclass(frozen=True)
class BuildingNetwork:
    """The network for one scene's `calibration`. It takes the bands that have the `roles`."""

    calibration: Calibration
    roles: tuple[str, ...]
    is_grey: bool

    @classmethod
    def of(cls, scene: Scene) -> Self:
        return cls(calibrate(scene, scene.colour_roles), scene.colour_roles, scene.is_grey)

    def logits(self, values: Array, seeds: Array, metres: float) -> Array:
        """Return the logits of the seeded building and of any building, as (2, y, x). `seeds` are `seed_planes`."""
        planes = np.concatenate([seeds, input_planes(values, self.calibration, self.roles)])
        traits = np.append(
            conditioning_vector(self.calibration, self.roles) * np.float32(not self.is_grey), size_trait(metres)
        )
        return run_shipped("outline.onnx", planes=planes, traits=traits)["logits"]
