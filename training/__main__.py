"""Train the classifier's network, and write its weights."""

from functools import partial
from pathlib import Path

import torch
from torch.nn import functional

from training.examples import FIRST_CHANCES, LATER_CHANCES, Examples
from training.network import Network
from training.optimising import Stage, main
from training.sources import LABELS
from wholescene.kernels.classifying.tone_planes import PLANES, TRAITS

SHIPPED = Path(__file__).parents[1] / "pipeline/wholescene/methods/classifier/network.npz"
LOSS_WEIGHTS = torch.tensor([1.0, 1.6, 1.0, 0.6, 0.3, 0.3])
STAGES = (
    Stage(partial(Examples, chances=FIRST_CHANCES), 4500, 8, 4, 4e-3, 0.05, False),
    Stage(partial(Examples, chances=LATER_CHANCES), 14_000, 8, 4, 2.5e-3, 0.0, True),
)


def losses_of(logits, labels, known):
    errors = functional.binary_cross_entropy_with_logits(logits, labels, known, reduction="none")
    return dict(zip(LABELS, errors.view(-1, 32, len(LABELS)).mean(dim=0).mean(dim=0) * LOSS_WEIGHTS, strict=True))


if __name__ == "__main__":
    main(partial(Network, PLANES + TRAITS, len(LABELS)), STAGES, losses_of, SHIPPED)
