"""The Muon optimiser in float32. PyTorch's works in bfloat16, which most processors only emulate."""

import torch

_MOMENTUM = 0.95
_POLYNOMIAL = (3.4445, -4.7750, 2.0315)
"""Five Newton-Schulz iterations with it bring every singular value near one (Jordan and others)."""
_ADAM_RMS = 0.2
"""The root mean square of one of Adam's steps, so that one learning rate suits both."""


def orthogonalised(matrix):
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    first, third, fifth = _POLYNOMIAL
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    # The iterations run on the Gram matrix, which is far smaller than a layer's filters.
    gram, product = matrix @ matrix.T, (identity := torch.eye(len(matrix)))
    for _ in range(5):
        factor = first * identity + third * gram + fifth * gram @ gram
        gram, product = factor @ gram @ factor, factor @ product
    return product @ matrix


class Muon(torch.optim.Optimizer):
    def __init__(self, matrices, learning_rate, weight_decay):
        super().__init__(matrices, {"lr": learning_rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        for matrix in (each for each in group["params"] if each.grad is not None):
            momentum = (
                self.state[matrix].setdefault("trend", torch.zeros_like(matrix)).lerp_(matrix.grad, 1 - _MOMENTUM)
            )
            step = orthogonalised(matrix.grad.lerp(momentum, _MOMENTUM).flatten(1))
            step = step.reshape(matrix.shape) * _ADAM_RMS * max(step.shape) ** 0.5
            matrix -= group["lr"] * (step + group["weight_decay"] * matrix)
