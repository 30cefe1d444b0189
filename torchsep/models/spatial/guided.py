"""El Chami's mixture with a prior over time: guided source separation (Boeddeker et al. 2018).

Each talker's cluster may take points only during their turns, and one more cluster takes the noise at any time. The
turns tell which cluster is whose in every bin, so nothing needs aligning.

    shapes (..., freq, 1, talker + 1, M^2)        posteriors (..., freq, 1, talker + 1, frame)
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.kernels.spatial import ild_ipd
from torchsep.kernels.spatial.ild_ipd import Clusters, Cues
from torchsep.models.activity import widened
from torchsep.models.spatial import clustering
from torchsep.runtime.fitting import Fitting

# The prior of a talker outside their turns.
OUTSIDE = 1e-12
# A turn is lengthened by this much before and after, for a start under someone else's words and for the reverberation.
MARGIN_SECONDS = (0.5, 0.6)
# Outside their turns, a talker is heard where they have the share HEARD of the clear points over HEARD_SECONDS. Those
# must be the share ENOUGH of all points, or it is chance.
HEARD, ENOUGH, HEARD_SECONDS, LISTENING_STEPS = 0.2, 0.03, 0.25, 4
# What a cluster was on the excerpts counts as this much of a block's sound.
HELD_SECONDS = 3.0


class Guide(NamedTuple):
    """What is known beforehand."""

    turns: Tensor  # (..., talker, frame), from 0 to 1
    clear: Tensor  # (..., freq, 1, frame), how far each point stands out from the noise
    frame_rate: float
    reach: int  # of the bins that are each other's neighbours
    held: Tensor | None  # the shapes that were fitted to other audio


def fit_guided(cues: Cues, guide: Guide, iterations: int, fitting: Fitting) -> tuple[Tensor, Tensor]:
    """The shapes and the posteriors, after `iterations` steps under the given turns and as many under those heard."""
    allowed, shapes = _allowed(guide.turns, guide.frame_rate), guide.held
    if shapes is None:  # a cluster starts from where its talker is alone
        alone = guide.turns * (1.01 - (guide.turns.sum(-2, keepdim=True) - guide.turns).clamp_max(1))
        memberships = torch.cat([alone.unsqueeze(-3) * guide.clear, 1 - guide.clear], -2)
        shapes = ild_ipd.from_posteriors(cues, memberships.unsqueeze(-3)).shapes
    shapes, _ = _iterate(cues, shapes, allowed, guide, iterations, fitting)
    allowed = allowed.maximum(_allowed(_heard(cues, shapes, guide), guide.frame_rate))
    return _iterate(cues, shapes, allowed, guide, iterations, fitting)


def _allowed(turns: Tensor, frame_rate: float) -> Tensor:
    """The priors (..., talker + 1, frame)."""
    return pad(widened(turns, *(round(frame_rate * x) for x in MARGIN_SECONDS)) + OUTSIDE, (0, 0, 0, 1), value=1)


def _iterate(
    cues: Cues, shapes: Tensor, allowed: Tensor, guide: Guide, iterations: int, fitting: Fitting
) -> tuple[Tensor, Tensor]:
    """El Chami's basic step. Within the turns, a point's prior also follows what the bins around it hear."""
    priors = allowed[..., None, None, :, :].expand(*shapes.shape[:-1], -1).clone()
    for _ in range(iterations):
        joint, total, closeness = ild_ipd.expect(cues, _evenly(shapes), priors)
        posteriors = joint.div_(total)
        shapes = ild_ipd.from_posteriors(cues, closeness.mul_(posteriors)).shapes
        if guide.held is not None:  # which keeps a talker who says little here
            seconds = (cues.weights @ posteriors.mT).mT * (posteriors.shape[-1] / guide.frame_rate)
            shapes = torch.lerp(guide.held, shapes, seconds / (seconds + HELD_SECONDS))
        priors = clustering.priors_from_neighbours(cues, posteriors, guide.reach, allowed)
        fitting.tick()
    return shapes, posteriors


def _heard(cues: Cues, shapes: Tensor, guide: Guide) -> Tensor:
    """Where each talker sounds (..., talker, frame), by EM on priors that each frame shares among all its bins."""
    even = ild_ipd.posteriors(cues, _evenly(shapes)).squeeze(-3)
    priors = torch.ones_like(even[..., :1, :, :])
    for _ in range(LISTENING_STEPS):
        weights = guide.clear / (even * priors).sum(-2, keepdim=True)
        counts = smooth((even * weights).sum(-3, keepdim=True) * priors, HEARD_SECONDS * guide.frame_rate) + FLOOR
        priors = counts / counts.sum(-2, keepdim=True)
    return ((priors > HEARD) & (counts > ENOUGH * even.shape[-3])).to(even.dtype)[..., 0, :-1, :]


def _evenly(shapes: Tensor) -> Clusters:
    return Clusters(shapes, torch.ones_like(shapes[..., 0]))
