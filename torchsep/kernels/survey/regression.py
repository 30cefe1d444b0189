"""Linear regression on sparse activations (Schmidt and Olsson 2007; Rapaport 2011, section 2.6)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.codebooks import dictionary
from torchsep.kernels.planes import FLOOR

ENCODING_STEPS = 50


def regressors(magnitudes: Tensor, bases: Tensor, sparsity: float, reach: int) -> Tensor:
    """The activations of eq. 2.42 in each frame and `reach` frames to either side, (..., frame, regressor)."""
    activations = dictionary.flat_start(magnitudes := magnitudes + FLOOR, bases)
    for _ in range(ENCODING_STEPS):
        activations = dictionary.activation_step(magnitudes, activations, bases, "frobenius", sparsity=sparsity)
    return pad(activations, (0, 0, reach, reach)).unfold(-2, 2 * reach + 1, 1).flatten(-2)


def ridge(gram: Tensor, cross: Tensor, penalty: float) -> Tensor:
    """The W that minimises |Y - G W|^2 + penalty m |W|^2, from G'G and G'Y. m is the mean of the diagonal of G'G."""
    loading = penalty * gram.diagonal().mean() + FLOOR
    return torch.linalg.solve(gram + loading * torch.eye(len(gram), dtype=gram.dtype, device=gram.device), cross)
