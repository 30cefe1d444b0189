"""Training the mask network: each iteration makes new remixes, and takes gradient steps on crops of them."""

import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, add_up, power
from torchsep.kernels.signal.stft import Stft
from torchsep.models.voice.cues import BANDS, RATE, STFT, SUBFRAMES, MidSide, find_cues, to_bands
from torchsep.models.voice.mask_net import MaskNet, MaskNetWeights
from torchsep.models.voice.stems import VOICE_AND_MUSIC
from torchsep.runtime.devices import whole_or_in_blocks
from torchsep.runtime.options import option
from torchsep.training import muon
from torchsep.training.checkpoints import Tensors
from torchsep.training.corpus import Clip, Corpus
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.trainer import Trainer, Training
from torchsep.training.voice.multitracks import Excerpts, Multitrack, find_multitracks
from torchsep.training.voice.remix import remix

CROP_FRAMES, REMIXES_AT_ONCE = 96, 4
# An error this far under the mixture is as good as none, so instrumentals and solos do not swamp the rest.
ERROR_FLOOR = 0.02
# The weight of a second error, in which quiet bands count for more: consonants have little energy.
WHITENED_SHARE = 0.25
WARM_UP_SHARE, DECAY_SHARE, MAX_GRADIENT = 0.02, 0.75, 5.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MaskNetLearner(Trainer):
    """Each iteration makes `remixes` songs, and learns from `crops` stretches of each, `batch` at a time."""

    kind = "mask-net"
    fixed_analysis = RATE, STFT

    iterations: int = option(110, low=1)
    remixes: int = option(64, low=1)
    crops: int = option(3, low=1)
    batch: int = option(3, low=1)
    learning_rate: float = option(0.008, low=0, high=1)
    width: int = option(8, low=1, high=64)

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        songs = find_multitracks(clips)
        return Corpus(clips, VOICE_AND_MUSIC, songs, [[clip.path.name for clip in song.voices] for song in songs])

    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> MaskNetWeights:
        return MaskNetWeights(fit_mask_net(self, corpus.units, training))

    def steps(self, corpus: Corpus, processes: Processes) -> int:
        return len(corpus.units) + self.iterations


def example(mixture: Tensor, voice: Tensor) -> tuple[Tensor, Tensor]:
    """For (item, 2, sample): the cues, and the moments |x|^2, Re(x conj(s)) and |s|^2 as (item, 3, 2, frame, band)."""
    excerpt = MidSide.of(mixture)
    heard, sung = excerpt.spectrum, excerpt.analyse(voice)
    moments = to_bands(torch.stack([power(heard), (heard * sung.conj()).real, power(sung)], 1))
    return find_cues(excerpt), moments * torch.cat([moments.new_full((count,), width) for count, width in BANDS])


def loss(masks: Tensor, moments: Tensor) -> Tensor:
    """(item,), in decibels: the error |m x - s|^2 of masks (item, 2, frame, band) against the mixture's energy."""
    heard, shared, sung = moments.unbind(1)
    errors, energies = (masks * (masks * heard - 2 * shared) + sung).sum((1, 2)), heard.sum((1, 2)) + FLOOR
    whitening = (energies + 1e-4 * energies.mean(-1, keepdim=True)) ** -0.6

    def decibels(weights: Tensor | float) -> Tensor:
        return 10 * ((weights * errors).sum(-1) / (weights * energies).sum(-1) + ERROR_FLOOR).log10()

    return decibels(1).lerp(decibels(whitening), WHITENED_SHARE)


def learn(
    network: MaskNet, state: Tensors, batch: Sequence[Tensor], rate: float, count: int, training: Training
) -> Tensor:
    """One step on this process's cues and moments, with the gradient of all processes. Returns its own mean loss."""
    weights = dict(network.named_parameters())

    def slope(parts: list[slice]) -> tuple[Tensor, Tensor]:
        errors, gradients = [], []
        for items in parts:
            with torch.enable_grad():
                errors.append(loss(network(batch[0][items]), batch[1][items]).sum() / len(batch[0]))
                gradients.append(
                    torch.cat([part.flatten() for part in torch.autograd.grad(errors[-1], list(weights.values()))])
                )
        return add_up(errors), add_up(gradients)

    error, gradient = whole_or_in_blocks(slope, batch[0], "set a smaller model.width")
    gradient = training.processes.add_up({"gradient": gradient})["gradient"] / training.processes.size
    pieces = (gradient / (gradient.norm() / MAX_GRADIENT).clamp_min(1)).split(
        [weight.numel() for weight in weights.values()]
    )
    gradients = {name: piece.view(weight.shape) for (name, weight), piece in zip(weights.items(), pieces, strict=True)}
    muon.step(weights, gradients, state, rate, count)
    return error.detach()


def fit_mask_net(learner: MaskNetLearner, songs: Sequence[Multitrack], training: Training) -> Tensors:
    """The weights, on the CPU. It ticks for each song, and for each iteration.

    Every process reads all songs, since any voice may meet any music, and makes its share of remixes and batches.
    """
    processes, checkpoints = training.processes, training.checkpoints
    remixes, batch = (math.ceil(count / processes.size) for count in (learner.remixes, learner.batch))
    steps = math.ceil(remixes * learner.crops / batch)
    done, saved = checkpoints.latest() if checkpoints else (0, {})
    weights = {name: value for name, value in saved.items() if "/" not in name}
    network = MaskNet.holding(weights or _first_weights(learner.width, training.seed), training.like)
    state = {name: saved[name] for name in saved.keys() - weights} or muon.first_state(network.state_dict())
    if done:
        log.info("resuming after iteration %d of %d", done, learner.iterations)
    with closing(Store(training.budget_bytes)) as store:
        excerpts = Excerpts(songs, store, training.tick)
        for iteration in range(learner.iterations):
            if iteration >= done:
                rng, errors = np.random.default_rng([training.seed, iteration, processes.rank]), []
                examples = _examples(excerpts, remixes, rng, training.like)
                order = np.resize(
                    np.concatenate([rng.permutation(remixes) for _ in range(learner.crops)]), (steps, batch)
                )
                for count, chosen in enumerate(order, iteration * steps + 1):
                    progress = (count - 0.5) / (learner.iterations * steps)
                    rate = learner.learning_rate * min(1, progress / WARM_UP_SHARE, (1 - progress) / DECAY_SHARE)
                    crops = zip(*(_crop(examples[index], rng) for index in chosen), strict=True)
                    errors.append(learn(network, state, [torch.stack(part) for part in crops], rate, count, training))
                log.debug("iteration %d: a loss of %.2f dB", iteration + 1, torch.stack(errors).mean())
                if checkpoints:
                    checkpoints.save(iteration + 1, network.state_dict() | state, Store(0))
            training.tick()
    return {name: value.float().cpu() for name, value in network.state_dict().items()}


def _first_weights(width: int, seed: int) -> Tensors:
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        return dict(MaskNet(width).state_dict())


def _examples(excerpts: Excerpts, count: int, rng: np.random.Generator, like: Tensor) -> list[tuple[Tensor, Tensor]]:
    examples: list[tuple[Tensor, Tensor]] = []
    for first in range(0, count, REMIXES_AT_ONCE):
        pairs = [remix(excerpts, rng, like) for _ in range(min(REMIXES_AT_ONCE, count - first))]
        examples += zip(*example(*map(torch.stack, zip(*pairs, strict=True))), strict=True)
    return examples


def _crop(whole: tuple[Tensor, Tensor], rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    cues, moments = whole
    start = rng.integers(moments.shape[-2] // SUBFRAMES - CROP_FRAMES + 1)
    return cues[:, start : start + CROP_FRAMES], moments[..., SUBFRAMES * start : SUBFRAMES * (start + CROP_FRAMES), :]
