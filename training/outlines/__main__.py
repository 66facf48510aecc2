"""Train the network that outlines buildings, and write its weights."""

from functools import partial

import torch
from torch.nn import functional

from training.outlines.examples import Examples
from training.outlines.network import Network
from training.outlines.optimising import Stage, main
from wholescene.kernels.classifying.input_planes import PLANES, TRAITS
from wholescene.kernels.classifying.seed_planes import SEED_PLANES, WINDOW

INPUTS = {"planes": torch.zeros(1, SEED_PLANES + PLANES, WINDOW, WINDOW), "traits": torch.zeros(1, TRAITS + 1, 1, 1)}
STAGES = (Stage(Examples, 2000, 16, 6, 4e-3, 0.05, False), Stage(Examples, 10_000, 16, 6, 2.5e-3, 0.0, True))


def losses_of(logits, labels, known):
    """Weight small and large buildings equally, and add a soft IoU loss, since outlines are scored by IoU."""
    errors = functional.binary_cross_entropy_with_logits(logits, labels, known, reduction="none")
    probabilities, truth = torch.sigmoid(logits[..., 0]) * known[..., 0], labels[..., 0] * known[..., 0]
    areas, intersection = truth.sum(dim=(1, 2)), (probabilities * truth).sum(dim=(1, 2))
    ious = (intersection + 1) / (probabilities.sum(dim=(1, 2)) + areas - intersection + 1)
    return {
        "object": (errors[..., 0].sum(dim=(1, 2)) / (areas + 600)).mean(),
        "overlap": (1 - ious).mean(),
        "building": errors[..., 1].mean(),
    }


if __name__ == "__main__":
    main(partial(Network, SEED_PLANES + PLANES + TRAITS + 1, 2), STAGES, losses_of, INPUTS)
