"""Triton kernels, which cuda.py launches.

Tensors are contiguous, and each input comes with the stride of its batch axis. Products are float32, never TF32.
"""

from torchsep.kernels.fused.gpu.demixing import gain_slopes, iterative_projection, row_slopes
from torchsep.kernels.fused.gpu.gsmm import gsmm_frames, gsmm_states
from torchsep.kernels.fused.gpu.nmf import kl_activations, kl_bases, normalise, rescale
from torchsep.kernels.fused.gpu.rooms import full_rank_statistics, ild_ipd, update_shapes
from torchsep.kernels.fused.gpu.stereo import lgm, mnmf_activations, mnmf_bases

__all__ = [
    "full_rank_statistics",
    "gain_slopes",
    "gsmm_frames",
    "gsmm_states",
    "ild_ipd",
    "iterative_projection",
    "kl_activations",
    "kl_bases",
    "lgm",
    "mnmf_activations",
    "mnmf_bases",
    "normalise",
    "rescale",
    "row_slopes",
    "update_shapes",
]
