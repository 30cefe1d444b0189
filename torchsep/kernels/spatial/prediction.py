"""Late reverberation, as what a spectrum's earlier frames predict of it (Nakatani et al. 2010)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.fused import fusable
from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial.demixing import by_bin

# The torch form takes this many bins at a time on a CPU, since their stacked frames are `taps` times as large.
CPU_BINS = 32


@fusable
def delayed_prediction(
    target: Tensor, regressors: Tensor, variances: Tensor, delay: int, taps: int, loading: float, groups: int = 1
) -> Tensor:
    """The weighted least-squares prediction of (..., channel, frame, freq) from earlier frames of other rows.

    With y_t the `taps` frames of `regressors` (..., row, frame, freq) from t - delay back, and `variances` l_t
    (..., frame, freq), it is G^H y_t for G = (sum y y^H / l)^-1 sum y x^H / l. The diagonal is raised by the share
    `loading`. Returns the part of it from each of `groups` equal runs of rows, (..., group, channel, frame, freq).
    """

    def predict(bins: slice) -> Tensor:
        now, rows, weights = (by_bin(x[..., bins]) for x in (target, regressors, variances.unsqueeze(-3)))
        frames = rows.shape[-1]
        past = pad(rows, (delay + taps - 1, 0)).unfold(-1, frames, 1)[..., :taps, :].flatten(-3, -2)
        weighted = past / weights
        covariance = weighted @ past.mH
        covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + loading).add_(FLOOR)
        filters = torch.linalg.solve_ex(covariance, weighted @ now.mH).result
        filters, past = (matrix.unflatten(-2, (groups, -1)) for matrix in (filters, past))
        return (filters.mH @ past).movedim(-4, -1)

    count = target.shape[-1]
    size = CPU_BINS if target.is_cpu else frame_blocks(count, taps * regressors[..., 0].numel(), target)[0].stop
    return torch.cat(spread(predict, [slice(start, start + size) for start in range(0, count, size)]), -1)
