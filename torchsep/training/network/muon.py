"""The Muon optimiser (Jordan et al. 2024), with Adam for the weights that it does not suit.

`torch.optim.Muon` needs torch 2.9 and takes no convolutions. The state here is plain tensors, which a checkpoint holds.
"""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsep.training.checkpoints import Tensors

MOMENTUM, SECOND_MOMENTUM, WEIGHT_DECAY, ADAM_RATE = 0.93, 0.99, 0.05, 0.2
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


def first_state(weights: Mapping[str, Tensor]) -> Tensors:
    return {
        f"{kind}/{name}": torch.zeros_like(weight) for name, weight in weights.items() for kind in ("mean", "square")
    }


@torch.no_grad()
def step(
    weights: Mapping[str, Tensor], gradients: Tensors, state: Tensors, rate: float, count: int, bfloat16: bool
) -> None:
    """Update the weights and the state in place, for the `count`-th time."""
    alike = defaultdict[torch.Size, list[tuple[Tensor, Tensor]]](list)
    for name, weight in weights.items():
        gradient = gradients[name]
        direction = gradient.lerp(state[f"mean/{name}"].lerp_(gradient, 1 - MOMENTUM), MOMENTUM)
        matrix = direction.reshape(len(direction), -1)
        if "weight" in name and min(matrix.shape) > 4:
            alike[matrix.shape].append((weight, matrix.bfloat16() if bfloat16 else matrix))
        else:
            square = state[f"square/{name}"].lerp_(gradient.square(), 1 - SECOND_MOMENTUM)
            weight.addcdiv_(direction, (square / (1 - SECOND_MOMENTUM**count)).sqrt() + 1e-8, value=-rate * ADAM_RATE)
    for (rows, columns), pairs in alike.items():
        for (weight, _), even in zip(pairs, orthogonalised(torch.stack([matrix for _, matrix in pairs])), strict=True):
            weight.mul_(1 - rate * WEIGHT_DECAY).sub_(
                even.reshape(weight.shape), alpha=rate * max(1, rows / columns) ** 0.5
            )


def orthogonalised(matrices: Tensor) -> Tensor:
    """(matrix, row, column), with all singular values brought near 1."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return orthogonalised(matrices.mT).mT
    linear, cubic, quintic = NEWTON_SCHULZ
    matrices = matrices / (torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), matrices, beta=linear)
    return matrices
