"""Examples as the network learns from them, and the error of its filters."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR, add_up
from torchsep.models.network import masks
from torchsep.models.network.cues import Bands, find_cues
from torchsep.models.network.grid import SUBFRAMES, Grid
from torchsep.models.network.unet import Design
from torchsep.models.spatial.mid_side import MidSide
from torchsep.training.network.studio import TrainingScene

# The second error is of magnitudes to the power COMPRESSION, in which quiet points count for more, as they do to the
# ear. PHASE_SHARE of it is of complex values. Powers under LEAST_POWER are silence.
COMPRESSION, PHASE_SHARE, LEAST_POWER = 0.3, 0.3, 1e-7


class Example(NamedTuple):
    """With a first axis of items once they are stacked."""

    cues: Tensor  # (plane, frame, band)
    powers: Tensor  # |M|^2, |S|^2 and Re(M conj(S)) of the mixture, (3, 1, STFT frame, band)
    moments: Tensor  # (1 + term, scored stem, STFT frame, band)
    sums: Tensor  # (scored stem, stem): the estimates that make up each true one

    def crop(self, start: int, frames: int) -> "Example":
        fine = slice(SUBFRAMES * start, SUBFRAMES * (start + frames))
        return Example(
            self.cues[:, start : start + frames], self.powers[..., fine, :], self.moments[..., fine, :], self.sums
        )


def make_example(scene: TrainingScene, design: Design, sample_rate: int) -> Example:
    """Of two stems only the first is scored, since the other's error is the same."""
    turned, scored = MidSide.of(scene.mixture, design.grid.stft(sample_rate)), design.stems if design.stems > 2 else 1
    bands, sums = Bands(turned.spectrum, design.grid), torch.eye(design.stems)
    if scene.joined:
        sums[list(scene.joined)] = 0
        sums[scene.joined[0], list(scene.joined)] = 1
    return Example(
        find_cues(bands, design.cues),
        torch.stack([bands.mid, bands.side, bands.in_phase]).unsqueeze(1),
        masks.moments(bands, turned.analyse(scene.stems[:scored]), design.terms),
        uploaded(sums[:scored], scene.mixture),
    )


def loss(found: masks.Masks, batch: Example, grid: Grid, compressed_share: float, floor: float) -> Tensor:
    """(item,), in decibels: the mean over the stems of |estimate - truth|^2 against the mixture's energy.

    An error under `floor` is as good as none, so that solos and silent stems do not swamp the rest.
    """
    found = {term: (batch.sums @ x.flatten(-2)).unflatten(-1, x.shape[-2:]) for term, x in found.items()}
    (mid, side, in_phase), (truth, *products) = batch.powers.unbind(1), batch.moments.unbind(1)
    estimate, mixture = masks.energy(found, mid, side, in_phase), mid + side
    shared = add_up(mask * product for mask, product in zip(found.values(), products, strict=True))

    def decibels(errors: Tensor, whole: Tensor) -> Tensor:
        return 10 * (errors.sum(-1) / (whole.sum(-1) + FLOOR) + floor).log10()

    widths = grid.widths(mid)
    errors = decibels((estimate - 2 * shared + truth).sum(-2) * widths, mixture.sum(-2) * widths)
    if compressed_share:
        estimate, truth = estimate.clamp_min(0) + LEAST_POWER, truth + LEAST_POWER
        ours, theirs, whole = ((x.log() * (COMPRESSION / 2)).exp() for x in (estimate, truth, mixture + LEAST_POWER))
        misaligned = 1 - (shared + LEAST_POWER) * (estimate * truth).rsqrt()
        squares = (ours - theirs).square() + ours * (2 * PHASE_SHARE * theirs) * misaligned
        errors = errors.lerp(decibels(squares.sum(-2), whole.square().sum(-2)), compressed_share)
    known = batch.sums.amax(-1)
    return (errors * known).sum(-1) / known.sum(-1)
