"""The Muon optimiser (Jordan et al. 2024), with Adam for the weights that it does not suit.

`torch.optim.Muon` needs torch 2.9 and takes no convolutions. The state here is plain tensors, which a checkpoint holds.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsep.training.learners import Tensors

MOMENTUM, SECOND_MOMENTUM, WEIGHT_DECAY, ADAM_RATE = 0.93, 0.99, 0.05, 0.2
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


def first_state(weights: Mapping[str, Tensor]) -> Tensors:
    return {
        f"{kind}/{name}": torch.zeros_like(weight) for name, weight in weights.items() for kind in ("mean", "square")
    }


@torch.no_grad()
def step(weights: Mapping[str, Tensor], gradients: Tensors, state: Tensors, rate: float, count: int) -> None:
    """Update the weights and the state in place, for the `count`-th time."""
    for name, weight in weights.items():
        gradient = gradients[name]
        direction = gradient.lerp(state[f"mean/{name}"].lerp_(gradient, 1 - MOMENTUM), MOMENTUM)
        matrix = direction.reshape(len(direction), -1)
        if "weight" in name and min(matrix.shape) > 4:
            scale = max(1, matrix.shape[0] / matrix.shape[1]) ** 0.5
            weight.mul_(1 - rate * WEIGHT_DECAY).sub_(orthogonalised(matrix).reshape(weight.shape), alpha=rate * scale)
        else:
            square = state[f"square/{name}"].lerp_(gradient.square(), 1 - SECOND_MOMENTUM)
            weight.addcdiv_(direction, (square / (1 - SECOND_MOMENTUM**count)).sqrt() + 1e-8, value=-rate * ADAM_RATE)


def orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with all its singular values brought near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    (linear, cubic, quintic), matrix = NEWTON_SCHULZ, matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
