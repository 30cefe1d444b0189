"""Classifying and estimating under one risk (Abramson and Cohen 2008; Rapaport 2011, section 2.4).

    power (..., frame, freq)    posterior (..., frame, joint state)    wiener (joint state, freq)

In each frame a source is present or absent. Its squared error costs `miss` times as much if it is wrongly called
absent, and `false_alarm` times as much if it is wrongly called present. While it is absent, the aim is not silence
but the mixture times `residue`, which is also the estimate where it is called absent.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR


class Costs(NamedTuple):
    miss: float
    false_alarm: float
    residue: float


def least_risk(
    power: Tensor, posterior: Tensor, present: Tensor, wiener: Tensor, total: Tensor, costs: Costs
) -> Tensor:
    """One source's mask (..., frame, freq), under the decision whose expected cost is lower.

    `present` (joint state,) is 1 where the source sounds, and `total` (joint state, freq) is the mixture's variance.
    """
    sounding = posterior * present
    there, gone = sounding.sum(-1, keepdim=True), (posterior - sounding).sum(-1, keepdim=True)
    mean, squares, variance = (sounding @ table for table in (wiener, wiener.square(), wiener * (1 - wiener) * total))

    def error(mask: Tensor | float) -> Tensor:
        return (squares - 2 * mask * mean + mask**2 * there) * power + variance

    against = costs.false_alarm * gone
    kept = (mean + against * costs.residue) / (there + against + FLOOR)
    risk_of_keeping = (error(kept) + against * (kept - costs.residue).square() * power).sum(-1, keepdim=True)
    return torch.where(risk_of_keeping <= costs.miss * error(costs.residue).sum(-1, keepdim=True), kept, costs.residue)
